"""The options of every reader. Nothing here loads pandas, so `--help` can be built from it."""

# ruff: noqa: RUF009 (`_option` returns a `field`)

import datetime
import difflib
import math
import numbers
import re
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields
from typing import Any, Self

from jaxpop.support.errors import InputError, taking_keywords

Pairs = tuple[tuple[str, str], ...]


def flag(name: str) -> str:
    """The command-line spelling of a keyword."""
    return "--" + name.rstrip("_").replace("_", "-")


def _items(value: Any) -> list[Any]:
    return list(value) if hasattr(value, "__iter__") and not isinstance(value, str) else [value]


def _text(value: Any) -> str:
    if not isinstance(value, str | numbers.Real | datetime.date):
        raise ValueError("one name")
    return str(value)


def _texts(value: Any) -> tuple[str, ...]:
    return tuple(dict.fromkeys(_text(item) for item in _items(value)))


def names(value: Any, option: str) -> tuple[str, ...]:
    """An option that takes no column, one or several, as a tuple."""
    try:
        return () if value is None else _texts(value)
    except ValueError:
        raise InputError(f"{flag(option)} must name columns, not {value!r}.") from None


def _pairs(value: Any) -> Pairs:
    if isinstance(value, Mapping):
        return tuple((_text(key), item) for key in value for item in _texts(value[key]))
    pairs = [
        item.split("=", 1) if isinstance(item, str) else _items(item) for item in _items(value)
    ]
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError("of the form NAME=VALUE")
    return tuple((_text(key), _text(item)) for key, item in pairs)


def _value(value: Any) -> str | float:
    """A column's name, a number or a date; which of them is settled against the table."""
    if isinstance(value, numbers.Real):
        if not abs(value) < 1e100:  # type: ignore[operator]
            raise ValueError("a finite number")
        return float(value)
    if isinstance(value, str | datetime.date) or type(value).__name__ == "datetime64":
        return str(value)
    raise ValueError("a column, a number or a date")


def _moments(value: Any) -> tuple[str, ...]:
    try:
        return tuple(str(_value(item)).removesuffix(".0") for item in _items(value))
    except ValueError:
        raise ValueError("ages, dates, weekdays or the word seen") from None


def _duration(value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not 0 <= number < math.inf:
        raise ValueError("a number, 0 or more")
    return number


def _whole(low: int, high: int) -> Callable[[Any], int]:
    def check(value: Any) -> int:
        if not re.fullmatch(r"[0-9]{1,9}", str(value)) or not low <= int(value) <= high:
            raise ValueError(f"a whole number from {low} to {high}")
        return int(value)

    return check


def _choice(*choices: str, **aliases: str) -> Callable[[Any], str]:
    def check(value: Any) -> str:
        word = str(value).lower()
        word = aliases.get(word, word)
        if word not in choices:
            raise ValueError("one of " + ", ".join(map(repr, choices)))
        return word

    return check


def _switch(value: Any) -> bool:
    if isinstance(value, str) or value not in (True, False):
        raise ValueError("True or False")
    return bool(value)


def _delimiter(value: Any) -> str:
    names = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}
    mark = names.get(str(value).lower(), str(value))
    if len(mark) != 1 or mark in '"\r\n\0' or mark.isalnum() or not mark.isascii():
        raise ValueError("one punctuation mark, or tab or space")
    return mark


def _option(check: Callable[[Any], Any], metavar: str, text: str, default: Any = None) -> Any:
    return field(default=default, metadata={"check": check, "metavar": metavar, "help": text})


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """How a file becomes a table, for every reader.

    Each field's `metadata` has its `help` and `metavar`. None always means the default. Fields
    that default to `()` take one value or several; those of pairs also take a mapping.
    """

    sheet: tuple[str, ...] = _option(
        _texts,
        "NAME",
        "Sheet of a workbook, by name, by number from 1, or like 'raw*'. Several are stacked, with "
        "their names in the column sheet.",
        (),
    )
    encoding: str | None = _option(
        _text, "NAME", "Encoding of a text file, such as cp1250. Default: detected."
    )
    delimiter: str | None = _option(
        _delimiter, "MARK", "What separates cells: a mark, tab or space. Default: detected."
    )
    header_row: int | None = _option(
        _whole(1, 10**6), "N", "Row on which the header starts, from 1. Default: detected."
    )
    header_rows: int | None = _option(
        _whole(1, 10), "N", "How many rows the header takes. Default: detected."
    )
    decimal: str | None = _option(
        _choice(".", ",", point=".", dot=".", comma=","),
        "MARK",
        "Decimal mark, point or comma, where the file leaves 1,234 open.",
    )
    date_order: str | None = _option(
        _choice("dmy", "mdy", "ymd"),
        "ORDER",
        "dmy, mdy or ymd, where the file leaves 01/02/24 open.",
    )
    year: int | None = _option(
        _whole(1700, 2200), "YEAR", "Year of dates written without one, such as 21-Jul."
    )
    missing: tuple[str, ...] = _option(
        _texts, "TEXT", "A further spelling of an empty cell, such as -999.", ()
    )
    keep: Pairs = _option(
        _pairs, "COL=VALUE", "Read only rows with this value (or any one given for COL).", ()
    )
    drop: Pairs = _option(_pairs, "COL=VALUE", "Leave out rows with this value.", ())
    fill_down: tuple[str, ...] = _option(
        _texts, "COL", "An empty cell of this column means the same as the one above.", ()
    )
    label_case: str | None = _option(
        _choice("merge", "distinct"),
        "RULE",
        "merge or distinct, for labels that differ only in letter case.",
    )
    skip_bad_rows: bool = _option(
        _switch, "", "Leave out, and list, unreadable or contradictory rows.", False
    )

    def __post_init__(self) -> None:
        for option in fields(self):
            value = getattr(self, option.name)
            try:
                checked = option.default if value is None else option.metadata["check"](value)
            except ValueError as error:
                raise InputError(f"{flag(option.name)} must be {error}, not {value!r}.") from None
            object.__setattr__(self, option.name, checked)

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        """Build from a caller's keywords, naming any that is unknown."""
        known = [option.name for option in fields(cls)]
        # Python reserves the word, so it is `class_=` in a call and either in a mapping.
        keywords = {"class_" if name == "class" else name: keywords[name] for name in keywords}
        for name in keywords:
            if name not in known:
                close = difflib.get_close_matches(name, known, n=1)
                hint = f"Did you mean {close[0]!r}?" if close else f"Use {', '.join(known)}."
                raise InputError(f"There is no option {name!r}. {hint}")
        return cls(**keywords)

    def to_dict(self) -> dict[str, Any]:
        """The options that differ from their defaults, as JSON values that build them again."""
        chosen = {}
        for option in fields(self):
            value = getattr(self, option.name)
            if value != option.default:
                if isinstance(value, tuple):
                    value = [list(item) if isinstance(item, tuple) else item for item in value]
                chosen[option.name] = (
                    value[0] if option.name == "sheet" and not value[1:] else value
                )
        return chosen

    def to_arguments(self) -> list[str]:
        """The same options as command-line arguments, roles first."""
        general = {option.name for option in fields(TableOptions)}
        arguments = []
        for name, value in sorted(self.to_dict().items(), key=lambda item: item[0] in general):
            for item in _items(value):
                if item is True:
                    arguments.append(flag(name))
                    continue
                text = "=".join(item).removeprefix("=") if isinstance(item, list) else str(item)
                text = text.removesuffix(".0") if isinstance(item, float) else text
                text = {"\t": "tab", " ": "space"}.get(text, text)
                arguments += [f"{flag(name)}={text}"] if text[:1] == "-" else [flag(name), text]
        return arguments


@dataclass(frozen=True, kw_only=True)
class Roles(TableOptions):
    """What the columns of a lab sheet mean, together with the options of every table."""

    time: str | None = _option(_text, "COL", "Age or date of the row's event or check.")
    fate: str | None = _option(
        _text, "COL", "What that event was: emerged, died or censored, or a word like them."
    )
    emerged: str | None = _option(_text, "COL", "Age or date of emergence.")
    died: str | None = _option(
        _text, "COL", "Age or date of death; with --count, the number found dead at the check."
    )
    start: str | float | None = _option(
        _value,
        "COL|VALUE",
        "Origin of age: a column, a date, a number, or first for each cohort's first check. Needed "
        "with dates.",
    )
    interval: float | None = _option(
        _duration,
        "D",
        "An event noted at t happened within D before. 0 means exact. Default: 1 for "
        "individuals, since the previous check for counts.",
    )
    checks: tuple[str, ...] = _option(
        _moments,
        "T,T...",
        "Uneven checks of individuals, in place of --interval: their ages, dates or weekdays "
        "(mon,wed,fri), or seen for every time that the sheet notes in the group.",
        (),
    )
    until: str | float | None = _option(
        _value, "T", "End of observation: an age, a date or a column of either."
    )
    count: tuple[str, ...] = _option(
        _texts, "COL", "Rows are checks, and this holds new emergences. Several are summed.", ()
    )
    cohort: tuple[str, ...] = _option(_texts, "COL", "The vial within its group.", ())
    class_: str | None = _option(
        _text, "COL", "Each insect's class, such as its sex. An empty cell is an unknown class."
    )
    individual: str | None = _option(
        _text, "COL", "Each insect has a row at each check, and this column names it."
    )
    initial: str | float | None = _option(
        _value, "N|COL", "Each cohort's starting number; with stage counts, also first."
    )
    cumulative: bool = _option(_switch, "", "Counts are running totals.", False)
    by: tuple[str, ...] = _option(_texts, "COL", "Fit each group on its own.", ())
    wide: bool = _option(
        _switch, "", "Each check has a column of counts or fates, headed by its day or date.", False
    )
    blank_is_zero: bool = _option(
        _switch, "", "An empty cell means that nothing happened, not that no check was made.", False
    )
    fate_words: Pairs = _option(
        _pairs, "WORD=FATE", "Read a word of the fate column as emerged, died or censored.", ()
    )
    moved_at: str | None = _option(
        _text, "COL", "Age or date at which it went to another temperature; empty if it did not."
    )
    moved_to: str | float | None = _option(_value, "COL|VALUE", "That temperature, in °C.")
    conditions: tuple[str, ...] = _option(
        _texts, "COL", "A further column that describes each cohort and defines no group.", ()
    )
    start_dates: bool = _option(
        _switch, "", "Keep each cohort's start date, for rates that follow the weather.", False
    )


def naming_keywords(*keywords: str) -> AbstractContextManager[None]:
    """Have an `InputError` name its options as keywords too: those of `Roles`, and `keywords`."""
    return taking_keywords(*(each.name for each in fields(Roles)), *keywords)
