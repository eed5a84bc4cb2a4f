"""What goes to standard output and standard error."""

import shutil
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import typer

from jaxpop.cli.startup import forget_unreadable_entry
from jaxpop.support.errors import JaxpopWarning


def width() -> int:
    """Columns to fill: the terminal's, within what is comfortable to read."""
    return min(max(shutil.get_terminal_size().columns, 40), 110)


def say(message: str, stream: TextIO | None = None) -> None:
    """Print text that may hold a user's own, keeping its lines."""
    from jaxpop.report.wording import printable

    print("\n".join(map(printable, message.split("\n"))), file=stream)


def tell(message: str) -> None:
    """Say something on standard error, after all that standard output holds."""
    sys.stdout.flush()
    say(message, sys.stderr)


def already_shown(ctx: typer.Context, messages: Collection[str]) -> None:
    """Keep warnings that a command has printed from being told again when it ends."""
    ctx.obj[:] = [message for message in ctx.obj if message not in messages]


def files_written(folder: Path, names: Iterable[str]) -> str:
    """Where the result is."""
    return f"Written to {folder}: {', '.join(names)}."


@contextmanager
def own_warnings() -> Iterator[list[str]]:
    """Collect jaxpop's warnings and drop its dependencies', unless Python was started with -W."""
    collected: list[str] = []
    usual = warnings.showwarning

    def collect(message: Warning | str, category: type[Warning], *where: object) -> None:
        forget_unreadable_entry(str(message))
        if issubclass(category, JaxpopWarning):
            collected.append(str(message))
        elif sys.warnoptions:
            usual(message, category, *where)  # type: ignore[arg-type]

    with warnings.catch_warnings():
        warnings.showwarning = collect  # type: ignore[assignment]
        warnings.simplefilter("always", JaxpopWarning)
        yield collected
