"""How a sheet is read, as text for a terminal."""

from collections.abc import Iterator
from typing import Any

from jaxpop.report import wording
from jaxpop.report.terminal import bullets, paragraph, table, text_column

_MOST_ROWS = 60
_MOST_SUSPECTS = 15
_FATES = {
    "n": ["Insects"],
    "emerged": ["Emerged"],
    "died": ["Died"],
    "developing": ["Still", "developing"],
    "not_emerged": ["Dead or", "developing"],
}


def inspection_text(found: dict[str, Any], width: int = 80) -> str:
    """What `inspect_sheet` found, all but the command to run."""
    blocks = [
        bullets(f"How {wording.printable(found['source'])} is read", found["reading"], width),
        bullets("Columns", _columns(found), width),
        _groups(found["groups"], width),
        bullets(f"Suspect rows: {found['suspect_count']:,}", _suspects(found), width),
        bullets("Warnings", found["warnings"], width),
    ]
    if found["suggested"]:
        guesses = ", ".join("--" + role.replace("_", "-") for role in found["suggested"])
        blocks.append(paragraph(f"Guessed from the headings, so check them: {guesses}.", width))
    return "\n\n".join(block for block in blocks if block)


def _columns(found: dict[str, Any]) -> Iterator[str]:
    for column in found["columns"][:_MOST_ROWS]:
        roles = [
            f"--{role}"
            for role, value in found["roles"].items()
            if column["name"] in (value if isinstance(value, list) else [value])
        ]
        examples = ", ".join(text[:30] for text in column["examples"]) or "(empty)"
        yield f"{column['name']}{''.join(f' [{role}]' for role in roles)}: {examples}"
    if (others := len(found["columns"]) - _MOST_ROWS) > 0:
        yield f"and {others:,} more"


def _groups(groups: list[dict[str, Any]], width: int) -> str:
    if not groups:
        return ""
    shown = groups[:_MOST_ROWS]
    labels = [
        text_column(name, (wording.label(group["group"][name]) for group in shown))
        for name in shown[0]["group"]
    ]
    counts = [
        (heading, [f"{group[fate]:,}" for group in shown])
        for fate, heading in _FATES.items()
        if fate == "emerged" or any(group[fate] for group in groups)
    ]
    part = f" (the first {len(shown)} of {len(groups):,}; --json lists all)"
    return table("Fates in each group" + part * (len(shown) < len(groups)), labels, counts, width)


def _suspects(found: dict[str, Any]) -> Iterator[str]:
    for suspect in found["suspect_rows"][:_MOST_SUSPECTS]:
        yield "Row {row}, column '{column}': '{value}' {problem}. {remedy}".format(**suspect)
    if len(found["suspect_rows"]) > _MOST_SUSPECTS:
        yield "--json lists more."
