"""From the bytes of a text file to its text."""

import codecs
import re

from jaxpop.observations.table import listing, quote
from jaxpop.support.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257)),
    *("cp932", "gb18030", "cp949", "cp950", "cp874", "mac_roman", "cp850"),
]
_WESTERN = set("àáâãäåæçèéêëìíîïñòóôõöøùúûüßœ°µ±×²ºª–—‘’“”…€\xa0")
_SAME_EVERYWHERE = set("°µ±–—‘’“”…\xa0")
_SAMPLE = 200_000


def _declared(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, show."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16, every ASCII character has a zero byte, and always on the same side.
    head = data[:2000]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    has_many_zeros = max(even, odd) > len(head) / 8
    is_one_sided = min(even, odd) < max(even, odd) / 4
    if has_many_zeros and is_one_sided:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(data: bytes) -> str:
    lines = dict.fromkeys(line for line in data[: 50 * _SAMPLE].splitlines() if not line.isascii())
    sample = b"\n".join(list(lines)[:2000])[:_SAMPLE]
    wide = re.sub(r"[\x00-\x7f]+", "", sample.decode(errors="replace"))
    if wide.count("\ufffd") < len(wide) / 4:
        return "utf-8"  # but for a few bytes, whose line is then named
    # Detectors need prose. A few accents among digits are far likelier Western than they think.
    text = sample.decode("cp1252", errors="replace")
    letters = {letter.lower() if letter != "µ" else letter for letter in text if letter > "\x7f"}
    if letters <= _WESTERN and not re.search(r"[^\x00-\x7f]{3}", text):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES, preemptive_behaviour=False).best()
    return best.encoding if best else "cp1252"


def _decode_as(data: bytes, encoding: str, source: str) -> str:
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{source} is not {encoding} text: see line {line}. Give the right --encoding, or save "
            "it as CSV UTF-8 or xlsx."
        ) from None
    except (LookupError, ValueError):
        raise InputError(
            f"--encoding {quote(encoding)} is not known. Try utf-8, utf-16, cp1252 or cp1250."
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(
            f"{source} is not a text file or a workbook. Save it as CSV or xlsx, or give "
            "--encoding."
        )
    return text


def decode(data: bytes, encoding: str | None, source: str) -> tuple[str, str, list[str]]:
    """The text, its encoding, and a warning if that was a guess which could alter a name."""
    if encoding := encoding or _declared(data):
        return _decode_as(data, encoding, source), encoding, []
    try:
        data.decode()
    except UnicodeDecodeError:
        encoding = "latin-1" if b"\x00" in data.rstrip(b"\x00") else _code_page(data)
    else:
        return _decode_as(data, "utf-8", source), "utf-8", []
    text = _decode_as(data, encoding, source)
    words = dict.fromkeys(re.split(r"[\s,;|\"]+", text[:_SAMPLE]))
    doubtful = [w for w in words if any(c > "\x7f" and c not in _SAME_EVERYWHERE for c in w)]
    if not doubtful and len(text) <= _SAMPLE:
        return text, encoding, []
    examples = (
        f" If {listing(list(map(quote, doubtful[:3])))} is misspelt" if doubtful else " If not"
    )
    warning = f"{source} does not state its encoding, and seems to be {encoding}.{examples}, give"
    return text, encoding, [f"{warning} --encoding."]
