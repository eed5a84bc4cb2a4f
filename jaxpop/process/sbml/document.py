"""From a file to a libsbml model. Its size is measured first: libsbml crashes on deep nesting."""

import codecs
import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

from jaxpop.process.sbml import limits
from jaxpop.support.errors import InputError
from jaxpop.support.limits import check_limit

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (b"<\x00", "utf-16-le"),
    (b"\x00<", "utf-16-be"),
)
_DECLARATION = re.compile(r"\A\s*<\?xml\s[^>]{0,200}>")
_PROSE = ("notes", "annotation")
# Packages that leave the mathematics alone, even where a file marks them as required.
_DRAWING = ("layout", "render", "groups")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/")


def import_libsbml() -> Any:
    """The optional dependency."""
    try:
        import libsbml
    except ImportError as error:
        raise InputError("Reading SBML needs libsbml: pip install python-libsbml") from error
    return libsbml


def read_document(path: Path) -> Any:
    """The libsbml document, which must outlive every object taken from it."""
    libsbml = import_libsbml()
    document = libsbml.readSBMLFromString(_Screen().run(_text(path)))
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and error.getPackage() not in _DRAWING:
            detail = error.getMessage().strip().splitlines()[-1].strip()[:300]
            raise InputError(
                f"Line {error.getLine()} is not valid SBML: {error.getShortMessage()}. {detail}"
            )
    if document.getModel() is None:
        raise InputError("It holds no <model>.")
    return document


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror}. Check the path.") from None
    check_limit(len(data), limits.FILE_BYTES, "It has {} bytes or more", "Remove its annotations.")
    if not data.strip():
        raise InputError("It is empty. Export the model again as SBML.")
    if data.startswith((b"PK", b"\x1f\x8b", b"BZh")):
        raise InputError("It is an archive. Unpack it, and give the SBML file inside.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    # Identifiers and numbers are ASCII, so a code page can only garble names and notes, which
    # are not read. The declaration goes because editors often leave it untrue.
    text = data.decode(encoding, errors="replace").rstrip("\x00\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n")  # as XML does, so lines can be counted
    return _DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), text)


class _Screen:
    """One pass over the XML that enforces the limits and drops notes, annotations and drawings.

    Each goes whole, up to the next tag: Level 2 forbids an empty <notes>.
    """

    def __init__(self) -> None:
        self._parser = expat.ParserCreate("utf-8", " ")
        self._parser.StartDoctypeDeclHandler = self._refuse_doctype
        self._parser.StartNamespaceDeclHandler = self._count_namespace
        self._parser.StartElementHandler = self._open
        self._parser.EndElementHandler = self._close
        self._depth = self._elements = self._components = self._attributes = self._namespaces = 0
        self._formula_depth: int | None = None  # None outside a <math>
        self._elements_before_formula = 0
        self._skipped_depth: int | None = None
        self._cuts: list[tuple[int, int]] = []
        self._cut_from: int | None = None

    def run(self, text: str) -> str:
        """The text for libsbml, with every line where it was."""
        data = text.encode()
        try:
            self._parser.Parse(data, True)
        except expat.ExpatError as error:
            raise InputError(
                f"It is not well-formed XML: {error}. Export the model again as SBML."
            ) from None
        parts, position = [b'<?xml version="1.0" encoding="UTF-8"?>'], 0
        for begin, end in self._cuts:
            parts += [data[position:begin], b"\n" * data.count(b"\n", begin, end)]
            position = end
        return b"".join([*parts, data[position:]]).decode()

    def _refuse_doctype(self, *_: Any) -> None:
        raise InputError("It has a DOCTYPE, which SBML does not use. Remove it and its entities.")

    def _count_namespace(self, *_: Any) -> None:
        self._namespaces += 1

    def _open(self, qualified: str, attributes: dict[str, str]) -> None:
        tag, depth = qualified.rpartition(" ")[2], self._depth
        self._depth += 1
        self._check(depth + 1, limits.NESTING, "is nested {} elements deep", "Flatten it.")
        size, self._namespaces = len(attributes) + self._namespaces, 0
        if self._skipped_depth is not None:
            return
        self._end_cut()
        if depth and self._formula_depth is None and _is_skipped(qualified):
            self._skipped_depth, self._cut_from = depth, self._parser.CurrentByteIndex
            return
        self._elements += 1
        self._components += self._formula_depth is None
        self._attributes += size
        smaller = "Use a smaller model."
        self._check(size, limits.ATTRIBUTES, "has {} attributes", "Remove some.")
        self._check(self._elements, limits.ELEMENTS, "brings it to {} elements", smaller)
        self._check(self._components, limits.COMPONENTS, "brings it to {} components", smaller)
        self._check(self._attributes, limits.ALL_ATTRIBUTES, "brings it to {} attributes", smaller)
        if depth == 0:
            _require_readable(tag, attributes)
        if self._formula_depth is not None:
            size = self._elements - self._elements_before_formula
            what = "has a formula of {} elements or more"
            self._check(size, limits.FORMULA_ELEMENTS, what, "Split it with assignment rules.")
        elif tag == "math":
            self._formula_depth, self._elements_before_formula = depth, self._elements

    def _close(self, _: str) -> None:
        depth = self._depth = self._depth - 1
        if self._formula_depth == depth:
            self._formula_depth = None
        if self._skipped_depth is None:
            self._end_cut()
        elif self._skipped_depth == depth:
            self._skipped_depth = None

    def _end_cut(self) -> None:
        if self._cut_from is None:
            return
        # Neighbours become one cut, so that the list is no longer than the elements kept.
        is_adjacent = self._cuts and self._cuts[-1][1] == self._cut_from
        begin = self._cuts.pop()[0] if is_adjacent else self._cut_from
        self._cuts.append((begin, self._parser.CurrentByteIndex))
        self._cut_from = None

    def _check(self, size: int, limit: int, what: str, remedy: str) -> None:
        if size > limit:
            check_limit(size, limit, f"Line {self._parser.CurrentLineNumber} {what}", remedy)


def _is_skipped(qualified: str) -> bool:
    package = _PACKAGE.match(qualified)
    return qualified.rpartition(" ")[2] in _PROSE or bool(package and package[1] in _DRAWING)


def _require_readable(root: str, attributes: dict[str, str]) -> None:
    if root != "sbml":
        raise InputError(f"It is XML but not SBML: it begins with <{root[:40]}>.")
    if attributes.get("level", "").strip().lstrip("+0") not in ("2", "3"):
        raise InputError("It is not SBML Level 2 or 3. Convert it to Level 3.")
    for name, value in attributes.items():
        if name.endswith(" required") and value.strip() in ("true", "1"):
            namespace = name.split()[0].rstrip("/")  # ends in .../PACKAGE/version1
            package = namespace.split("/")[-2:][0][:40]
            if package not in _DRAWING:
                raise InputError(
                    f"It needs the SBML package {package!r}, which is not supported. "
                    "Flatten it to core SBML."
                )
