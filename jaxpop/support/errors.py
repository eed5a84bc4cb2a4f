"""The error and the warning that jaxpop raises for its users.

Messages name options as flags, such as `--date-order`. An error holds those options as data, and a
layer that takes them in another form says so in its attributes. Nobody edits a message.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

# Quoted text is the user's own, and is matched only to be passed over.
_OPTION = re.compile(
    r"""(?<!\w)(?:'[^'\n]*'|"[^"\n]*")|(?<![\w-])--(?P<name>[a-z]+(?:-[a-z]+)*)"""
    r"(?: (?P<value>[CFK]|tenths|dmy|mdy|ymd|point|comma|merge|distinct|\d+)\b)?"
)


def options_in(message: str) -> tuple[str, ...]:
    """The options that a message names, with underscores as in keywords."""
    names = (found["name"] for found in _OPTION.finditer(message))
    return tuple(dict.fromkeys(name.replace("-", "_") for name in names if name))


def spelled(message: str, typed_as: Mapping[str, str]) -> str:
    """A message with its options as the user types them.

    In a form such as `--weather-option unit=UNIT`, a value in the message takes the place of UNIT.
    """

    def spell(found: re.Match[str]) -> str:
        form = typed_as.get((found["name"] or "").replace("-", "_"))
        if form is None or found["value"] is None:
            return form or found[0]
        before, equals, _ = form.partition("=")
        return f"{before}{equals or ' '}{found['value']}"

    return _OPTION.sub(spell, message)


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy; the command exits with 2.

    Attributes:
        message: The text as it was raised.
        options: The options that it names, led by the one at fault.
        typed_as: What the user types for an option, where that is not its own flag.
        keywords: The options that a caller in Python can give, as keywords.
        keywords_of: The function that takes those, if it is not the one that was called.
    """

    def __init__(self, message: object = "", *details: object, option: str | None = None) -> None:
        super().__init__(message, *details)
        self.message = str(message)
        self.options = tuple(dict.fromkeys(filter(None, (option, *options_in(self.message)))))
        self.typed_as: dict[str, str] = {}
        self.keywords: tuple[str, ...] = ()
        self.keywords_of: str | None = None

    @property
    def option(self) -> str | None:
        """The option at fault, or else the first that could mend the fault."""
        return next(iter(self.options), None)

    def for_command(self) -> str:
        """The message for a user of the command line."""
        return spelled(self.message, self.typed_as)

    def __str__(self) -> str:
        known = {keyword.rstrip("_"): keyword for keyword in self.keywords}  # such as class_
        named = [f"{known[o]}=" for o in self.options if o in known and o not in self.typed_as]
        if not named:
            return self.for_command()
        through = f", through {self.keywords_of}" if self.keywords_of else ""
        return f"{self.for_command()} (In Python{through}: {', '.join(named)})"


@contextmanager
def taking_keywords(*keywords: str) -> Iterator[None]:
    """Tell an `InputError` which keywords the function that was called takes."""
    try:
        yield
    except InputError as error:
        error.keywords += keywords
        raise


class JaxpopWarning(UserWarning):
    """A result was returned, but part of it cannot be trusted as it stands."""
