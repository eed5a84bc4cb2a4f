"""A fit as text for a terminal of 80 columns or more."""

import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from rich.cells import cell_len

from jaxpop.inference.results import Estimate, Fit, GroupFit, Phase
from jaxpop.inference.results.fits import AGE_LEVELS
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
        bullets(f"{wording.TAIL} These rest on the model's tail", _unfinished(fit), width),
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


def _estimates(
    heading: list[str],
    estimates: Iterable[Estimate | None],
    quantity: str,
    marks: Sequence[str] = (),
) -> Column:
    parts = [wording.estimate_parts(estimate, quantity) for estimate in estimates]
    if marks:
        parts = [(value, rest + mark) for (value, rest), mark in zip(parts, marks, strict=True)]
    size = max(len(interval) for _, interval in parts)
    return heading, [f"{value} {interval:{size}}" if size else value for value, interval in parts]


def _quantities(fit: Fit, *names: str) -> list[Column]:
    unit = wording.time_unit(fit)
    columns = []
    for name in names:
        estimates = [group.estimates.get(name) for group in fit.groups]
        if any(estimate not in (None, Estimate()) for estimate in estimates):
            heading = [wording.TITLES.get(name, name.capitalize()), wording.unit_of(name, unit)]
            heading = heading[0].split() if name == "effective_stages" else [*filter(None, heading)]
            marks = [wording.tail_mark(group, name) for group in fit.groups]
            columns.append(_estimates(heading, estimates, name, marks))
    return columns


def _tables(fit: Fit, width: int) -> Iterator[str]:
    for title, headings, rows, label_count in joint_listings(fit) if fit.joint else ():
        columns = list(zip(headings, zip(*rows, strict=True), strict=True))
        labels = [text_column(heading, cells) for heading, cells in columns[:label_count]]
        numbers: list[Column] = [([heading], cells) for heading, cells in columns[label_count:]]
        yield table(printable(title), labels, numbers, width)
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
    stages = wording.stages_quantity(fit)
    outcome = _quantities(fit, "mean_time", "survival", stages)
    yield table("Development time and survival", labels, [sizes, *outcome, verdicts], width)
    if spread := _quantities(fit, "sd_time", *AGE_LEVELS):
        yield table("The spread of the ages at emergence", labels, spread, width)
    if any(group.deviation for group in fit.groups):
        own = [wording.change(group.deviation.get("mean_time")) for group in fit.groups]
        title = "Each condition's own mean time against the shared model's"
        yield table(title, labels, [(["Deviation"], own)], width)
    if fit.groups[0].life_stages:
        names = "mean_time", "sd_time", "survival", stages, "stages", "rate", "mortality"
        yield _parts("Each life stage", "Phase", fit, lambda x: x.phases, names, width)
    elif cascade := _quantities(fit, "stages", "rate", "mortality"):
        models = list(dict.fromkeys(g.model for g in fit.groups if wording.is_fitted(g)))
        named = (
            f" (model: {printable(models[0])})" if len(models) == 1 else ", by each group's model"
        )
        yield table(f"The fitted cascade{named}", labels, cascade, width)
    if any(len(group.ranking) > 1 for group in fit.groups):
        title = "Ranking of the models: AIC above the best (up to 2 is a tie) [their stages]"
        yield table(title, labels, _ranking(fit.groups), width)
    elif any(group.classes for group in fit.groups):
        names = "share", "mean_time", "stages"  # type: ignore[assignment]
        yield _parts("Each class", "Class", fit, lambda x: x.classes, names, width)


def _parts(
    title: str,
    heading: str,
    fit: Fit,
    parts_of: Callable[[GroupFit], list[Phase]],
    names: Sequence[str],
    width: int,
) -> str:
    """A row for each life stage, or each class, of each group."""
    rows = [(group, part) for group in fit.groups for part in parts_of(group)]
    labels = [
        text_column(name, (wording.label(group.group.get(name)) for group, _ in rows))
        for name in wording.group_columns(fit)
    ]
    labels.append(text_column(heading, (part.name for _, part in rows)))
    each = [replace(group, estimates=part.estimates, unfinished=None) for group, part in rows]
    columns = _quantities(replace(fit, groups=each), *dict.fromkeys(names))
    return table(title, labels, columns, width)


def _unfinished(fit: Fit) -> Iterator[str]:
    unit = wording.time_unit(fit)
    return _remarks(fit, ([wording.seen_by_end(x, unit)] * bool(x.unfinished) for x in fit.groups))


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
        "apparent steps, not instars; effective stages are (mean ÷ SD)², whatever the model. "
        f"Fit: {wording.verdict_key(fit)}."
    )


def _remarks(fit: Fit, texts: Iterable[Sequence[str]]) -> Iterator[str]:
    for remark in wording.gathered(texts):
        groups = wording.whom(fit, remark)
        yield f"[{groups}] {remark.text}" if groups else remark.text
