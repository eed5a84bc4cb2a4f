"""The spellings of one date or time of day, taken apart without deciding what is ambiguous."""

import datetime
import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from jaxpop.observations.table import Cell

# English, Spanish, Portuguese, French, Italian, German and Dutch, without accents.
_MONTH_NAMES = (
    "january enero janeiro janvier gennaio januar januari janner",
    "february febrero fevereiro fevrier febbraio februar februari",
    "march marzo marco mars marz maerz mrz maart mrt",
    "april abril avril aprile",
    "may mayo maio mai maggio mei",
    "june junio junho juin giugno juni",
    "july julio julho juillet luglio juli",
    "august agosto aout augustus",
    "september septiembre setiembre setembro septembre settembre",
    "october octubre outubro octobre ottobre oktober",
    "november noviembre novembro novembre",
    "december diciembre dezembro decembre dicembre dezember",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # juin or juillet
}
_ROMAN = ("i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?:^|,? (?:at )?|(?<=\d)t)(\d{1,2})(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r" ?(?:([ap])\.? ?m\.?)? ?(z|utc|gmt|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?)?$"
)
_NUMERIC = re.compile(r"(\d{1,4}) ?([-/._]) ?(\d{1,2}) ?\2 ?(\d{1,4})\.?")
_NUMERIC_YEARLESS = re.compile(r"(\d{1,2})/(\d{1,2})|(\d{1,2})\. ?(\d{1,2})\.")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")
_EAST_ASIAN = re.compile(r"(?:(\d{4}) ?[年년] ?)?(\d{1,2}) ?[月월] ?(\d{1,2}) ?[日일]")
_EPOCH = datetime.date(1970, 1, 1).toordinal()
DAY = 86400
LEAP_YEAR = 2000  # stands in for a year that was left out, so that 29 February is a date

Day = tuple[int | None, int, int]


class Written(NamedTuple):
    """A date as it was written.

    Attributes:
        days: Its (year, month, day) under each order that gives a real date; under the key ""
            if the spelling leaves no doubt. The year is None if it was left out.
        seconds: Time of day.
        offset: Seconds ahead of UTC, if stated.
    """

    days: dict[str, Day]
    seconds: float = 0.0
    offset: float | None = None

    def midnight(self, order: str, default_year: int = LEAP_YEAR) -> float:
        """Seconds from 1970 to the start of its day under an order; NaN if that gives no date."""
        if not (found := self.days.get("") or self.days.get(order)):
            return math.nan
        year, month, day = found
        return epoch_seconds(year or default_year, month, day)


def epoch_seconds(year: int, month: int, day: int) -> float:
    """Seconds from 1970 to the start of a day; NaN if there is no such day."""
    try:
        return float((datetime.date(year, month, day).toordinal() - _EPOCH) * DAY)
    except ValueError:
        return math.nan


def _year(text: str) -> int:
    if len(text) == 2:
        return int(text) + (2000 if int(text) < 69 else 1900)  # as strptime reads %y
    return int(text) if len(text) == 4 else 0


def _real(days: dict[str, Day]) -> dict[str, Day]:
    return {
        order: (year, month, day)
        for order, (year, month, day) in days.items()
        if (year is None or 1700 <= year <= 2200)
        and math.isfinite(epoch_seconds(year or LEAP_YEAR, month, day))
    }


def _named_month(text: str) -> dict[str, Day]:
    text = "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de|del)\b", " ", text)
    if not re.fullmatch(r"[a-z0-9 ,./'_-]+", text):
        return {}
    parts = re.findall(r"[a-z]+|\d+", text)
    words = [part for part in parts if part.isalpha()]
    digits = [part for part in parts if not part.isalpha()]
    if len(words) != 1 or len(digits) not in (1, 2) or any(len(part) > 4 for part in digits):
        return {}
    month = _MONTHS.get(words[0])
    if words[0] in _ROMAN and len(parts) == 3 and parts[1] == words[0]:  # as on specimen labels
        month = _ROMAN.index(words[0]) + 1
    if month is None:
        return {}
    if len(digits) == 1:
        return {"": (None, month, int(digits[0]))}
    day, year = reversed(digits) if len(digits[0]) == 4 else digits
    return {"": (_year(year), month, int(day))}


def _candidates(text: str) -> dict[str, Day]:
    if match := _NUMERIC.fullmatch(text):
        first, _, second, third = match.groups()
        year_first = (_year(first), int(second), int(third))
        if len(first) > 2:
            return {"": year_first}
        return {
            "dmy": (_year(third), int(second), int(first)),
            "mdy": (_year(third), int(first), int(second)),
            "ymd": year_first,
        }
    if match := _NUMERIC_YEARLESS.fullmatch(text):
        one, two = (int(part) for part in match.groups() if part)
        return {"dmy": (None, two, one), "mdy": (None, one, two), "ymd": (None, one, two)}
    if match := _COMPACT.fullmatch(text) or _EAST_ASIAN.fullmatch(text):
        return {"": (int(match[1]) if match[1] else None, int(match[2]), int(match[3]))}
    return _named_month(text)


@lru_cache(maxsize=4096)
def _days(text: str) -> dict[str, Day]:
    return _real(_candidates(_WEEKDAY.sub("", text)))


def _clock(match: re.Match[str]) -> tuple[float, float | None] | None:
    hour, minute = int(match[1]), int(match[2] or 0)
    second = float((match[3] or "0").replace(",", "."))
    if match[4]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if match[4] == "p" else 0)
    seconds = hour * 3600 + minute * 60 + second
    if minute > 59 or second >= 61 or seconds > DAY:
        return None
    if not match[5]:
        return seconds, None
    digits = re.sub(r"\D", "", match[5]).ljust(4, "0")
    offset = int(digits[:2]) * 3600 + int(digits[2:]) * 60
    return seconds, -offset if "-" in match[5] else offset


def parse_clock(value: Cell) -> float | None:
    """Seconds since midnight, for a cell that holds a time of day alone."""
    match = _CLOCK.fullmatch(value.lower()) if isinstance(value, str) else None
    clock = _clock(match) if match else None
    return clock[0] if clock else None


def parse_date(value: Cell) -> Written | None:
    """Take a cell apart as a date; None if it is none."""
    if isinstance(value, datetime.datetime):
        seconds = value.hour * 3600 + value.minute * 60 + value.second + value.microsecond / 1e6
        offset = value.utcoffset()
        days = _real({"": (value.year, value.month, value.day)})
        ahead = None if offset is None else offset.total_seconds()
        return Written(days, round(seconds, 3), ahead) if days else None
    if isinstance(value, float):
        if not 19_000_000 < value < 21_000_000:  # only a number such as 20240531 can be one
            return None
        value = repr(value).removesuffix(".0")
    if not 3 <= len(value) <= 60:
        return None
    text = (value if value.isascii() else unicodedata.normalize("NFKC", value)).lower()
    text = text.removeprefix("'")
    clock: tuple[float, float | None] | None = (0.0, None)
    if match := _CLOCK.search(text):
        text, clock = text[: match.start()], _clock(match)
    days = _days(text)
    return Written(days, *clock) if days and clock else None
