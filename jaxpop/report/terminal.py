"""A fit as text for a terminal of 80 columns or more."""

import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from rich.cells import cell_len

from jaxpop.inference.results import Estimate, Fit, GroupFit
from jaxpop.report import wording
from jaxpop.report.joint import joint_listings, joint_notes
from jaxpop.report.wording import printable

Column = tuple[Sequence[str], Sequence[str]]  # the lines of its heading, and its cells

_GAP = "  "


def fit_text(fit: Fit, width: int = 80) -> str:
    """The estimates, the ranking of the models and every warning."""
    blocks = [
        paragraph(f"{fit.provenance.source}: {wording.headline(fit)}.", width),
        bullets("How the file was read", fit.reading, width),
        *_tables(fit, width),
        paragraph(_key(fit), width),
        paragraph(wording.sampling(fit), width),
        bullets("The joint model", joint_notes(fit), width),
        bullets("Notes", _remarks(fit, (group.notes for group in fit.groups)), width),
        bullets(
            "Warnings", [*fit.warnings, *_remarks(fit, (g.warnings for g in fit.groups))], width
        ),
    ]
    return "\n\n".join(block for block in blocks if block)


def paragraph(text: str, width: int, bullet: str = "") -> str:
    """Wrapped text, in which paths and options stay whole."""
    indent = " " * len(bullet)
    return "\n".join(
        textwrap.fill(
            printable(line.strip()),
            width,
            initial_indent=indent if number else bullet,
            subsequent_indent=indent,
            break_on_hyphens=False,
            break_long_words=False,
        )
        for number, line in enumerate(text.split("\n"))
    )


def bullets(title: str, items: Iterable[str], width: int) -> str:
    """A titled list, or nothing if it is empty."""
    lines = [paragraph(item, width, "- ") for item in items]
    return "\n".join([title, *lines]) if lines else ""


def text_column(heading: str, cells: Iterable[object]) -> Column:
    """A column aligned on the left."""
    texts = [printable(cell) for cell in (heading, *cells)]
    size = max(map(cell_len, texts))
    padded = [text + " " * (size - cell_len(text)) for text in texts]
    return padded[:1], padded[1:]


def table(title: str, labels: Sequence[Column], columns: Sequence[Column], width: int) -> str:
    """Columns beside their labels. Too wide a table goes on below, so no number is ever cut."""
    parts: list[list[Column]] = [[]]
    for column in columns:
        if parts[-1] and _width([*labels, *parts[-1], column]) > width:
            parts.append([])
        parts[-1].append(column)
    return f"{title}\n" + "\n\n".join("\n".join(_lines([*labels, *part])) for part in parts)


def _size(column: Column) -> int:
    return max(cell_len(text) for texts in column for text in texts)


def _width(columns: Sequence[Column]) -> int:
    return sum(map(_size, columns)) + len(_GAP) * (len(columns) - 1)


def _lines(columns: Sequence[Column]) -> Iterator[str]:
    depth = max(len(heading) for heading, _ in columns)
    sizes = [_size(column) for column in columns]
    stacks = [
        [*[""] * (depth - len(heading)), *heading, "-" * size, *cells]
        for (heading, cells), size in zip(columns, sizes, strict=True)
    ]
    for row in zip(*stacks, strict=True):
        cells = (
            " " * (size - cell_len(cell)) + cell for cell, size in zip(row, sizes, strict=True)
        )
        yield _GAP.join(cells).rstrip()


def _estimates(heading: list[str], estimates: Iterable[Estimate | None], quantity: str) -> Column:
    parts = [wording.estimate_parts(estimate, quantity) for estimate in estimates]
    size = max(len(interval) for _, interval in parts)
    return heading, [f"{value} {interval:{size}}" if size else value for value, interval in parts]


def _quantities(fit: Fit, *names: str) -> list[Column]:
    unit = wording.time_unit(fit)
    columns = []
    for name in names:
        estimates = [group.estimates.get(name) for group in fit.groups]
        if any(estimate not in (None, Estimate()) for estimate in estimates):
            heading = [wording.TITLES[name], wording.unit_of(name, unit)]
            columns.append(_estimates([line for line in heading if line], estimates, name))
    return columns


def _tables(fit: Fit, width: int) -> Iterator[str]:
    for title, headings, rows, texts in joint_listings(fit) if fit.joint else ():
        cells = list(zip(headings, zip(*rows, strict=True), strict=True))
        numbers: list[Column] = [([heading], own) for heading, own in cells[texts:]]
        yield table(printable(title), [text_column(*x) for x in cells[:texts]], numbers, width)
    if fit.parameters and not fit.joint:
        values = _estimates(["Estimate"], fit.parameters.values(), "")
        yield table("Shared by all groups", [text_column("", fit.parameters)], [values], width)
    if not fit.groups:
        return
    labels = [
        text_column(name, (wording.label(group.group.get(name)) for group in fit.groups))
        for name in wording.group_columns(fit)
    ]
    sizes = (["n"], [f"{group.n:,}" for group in fit.groups])
    verdicts = text_column("Fit", (wording.verdict(group).word for group in fit.groups))
    outcome, moved = _quantities(fit, "mean_time", "sd_time", "survival"), []
    if _width([*labels, sizes, *outcome, verdicts]) > width:
        outcome, moved = _quantities(fit, "mean_time", "survival"), ["sd_time"]
    yield table("Development time and survival", labels, [sizes, *outcome, verdicts], width)
    if fit.groups[0].life_stages:
        yield _life_stages(fit, width)
        return
    models = list(dict.fromkeys(g.model for g in fit.groups if wording.is_fitted(g)))
    ranked = any(len(group.ranking) > 1 for group in fit.groups)
    if cascade := _quantities(fit, *moved, "stages", "rate", "mortality"):
        named = "" if ranked or not models else f" (model: {printable(', '.join(models))})"
        yield table(f"The fitted cascade{named}", labels, cascade, width)
    if ranked:
        title = "Ranking of the models: AIC above the best (up to 2 is a tie) [their stages]"
        yield table(title, labels, _ranking(fit.groups), width)


def _life_stages(fit: Fit, width: int) -> str:
    """A row for each phase of each group."""
    rows = [(group, phase) for group in fit.groups for phase in group.phases]
    labels = [
        text_column(name, (wording.label(group.group.get(name)) for group, _ in rows))
        for name in wording.group_columns(fit)
    ]
    labels.append(text_column("Phase", (phase.name for _, phase in rows)))
    each = replace(fit, groups=[replace(group, estimates=phase.estimates) for group, phase in rows])
    columns = _quantities(each, "mean_time", "sd_time", "survival", "stages", "rate", "mortality")
    return table("Each life stage", labels, columns, width)


def _ranking(groups: Sequence[GroupFit]) -> list[Column]:
    gaps = [wording.aic_gaps(group) for group in groups]
    columns: list[Column] = [text_column("Used", (g.model if g.ranking else "" for g in groups))]
    sizes = {entry.model: entry.parameters for group in groups for entry in group.ranking}
    for model in sorted(sizes, key=sizes.__getitem__):
        cells = ["" if gap.get(model) is None else f"{gap[model]:.1f}" for gap in gaps]
        stages = [{each.model: wording.best_stages(each) for each in g.ranking} for g in groups]
        own = [f"[{each[model]}]" if model in each else "" for each in stages]
        size = max(map(len, own))
        columns.append(
            ([printable(model)], [f"{a} {b:{size}}" for a, b in zip(cells, own, strict=True)])
        )
    return columns


def _key(fit: Fit) -> str:
    return (
        f"Brackets hold 95% intervals; {wording.UNKNOWN} is what the data cannot tell. Stages are "
        f"apparent steps, not instars. Fit: {wording.verdict_key(fit)}."
    )


def _remarks(fit: Fit, texts: Iterable[Sequence[str]]) -> Iterator[str]:
    for remark in wording.gathered(texts):
        groups = wording.whom(fit, remark)
        yield f"[{groups}] {remark.text}" if groups else remark.text
