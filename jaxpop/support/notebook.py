"""How a result shows in a notebook."""

from collections.abc import Iterable
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas

_MOST_ROWS, _MOST_WARNINGS = 30, 10


def table_html(title: str, table: "pandas.DataFrame", warnings: Iterable[str] = ()) -> str:
    """A line of text, a table and any warnings. Users' text is neither markup nor mathematics."""
    messages = list(dict.fromkeys(warnings))
    if (more := len(messages) - _MOST_WARNINGS) > 0:
        messages[_MOST_WARNINGS:] = [f"And {more:,} more warnings."]
    items = "".join(f"<li>{escape(text)}</li>" for text in messages)
    rows = table.to_html(index=False, max_rows=_MOST_ROWS, na_rep="?", border=0)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(title)}</p>{rows}'
        f"{f'<ul>{items}</ul>' if items else ''}</div>"
    )


def with_interval(value: float | None, low: float | None, high: float | None) -> str:
    """Such as `12.3 (11.9 to 12.8)`, with ? for None or NaN."""
    shown = ["?" if x is None or x != x else f"{x:.4g}" for x in (value, low, high)]
    return shown[0] if shown[1:] == ["?", "?"] else "{} ({} to {})".format(*shown)
