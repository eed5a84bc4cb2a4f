"""Progress of long work, on standard error and only where that is a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Lock

_SHOWING = Lock()


@contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Show a bar (a pulse without `total`); yields a function that advances it by a count.

    Work within other work shows no bar of its own, as two would write over each other.
    """
    if sys.stderr is None or not sys.stderr.isatty() or _SHOWING.locked():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    with _SHOWING, bar:
        task = bar.add_task(escape(description), total=total)
        yield lambda done: bar.advance(task, done)
