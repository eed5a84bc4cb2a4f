"""A simulation's summary as a table for the terminal, and as one picture."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpop.report import wording
from jaxpop.report.canvas import BLUE, GREEN, RED, legend, literal
from jaxpop.report.paths import draw_paths
from jaxpop.report.terminal import Column, bullets, paragraph, table, text_column

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

Labels = list[dict[str, Any]]  # each group's value in each grouping column

_MOST_TIMES = 11
_MOST_ROWS = 24
_MOST_SPECIES = 12
_MOST_GROUPS = 40


def simulation_text(
    record: dict[str, Any], summary: "xarray.Dataset", labels: Labels, width: int = 80
) -> str:
    """What was simulated, its summary [group, time, species] at a few times, and the warnings."""
    rows_per_group = max(_MOST_ROWS // len(labels), 1)
    times = _spread(summary.sizes["time"], min(rows_per_group + 1, _MOST_TIMES))
    if len(labels) > 1 and len(times) > 1:
        times = times[1:]  # several groups are shown without their start
    shown = summary.isel(time=times)
    shown = shown.isel(species=_spread(shown.sizes["species"], _MOST_SPECIES))
    rows = [(label, time) for label in labels for time in shown["time"].values]
    left = [text_column(n, (wording.label(label[n]) for label, _ in rows)) for n in labels[0]]
    left.append((["time"], [f"{time:.6g}" for _, time in rows]))
    columns = [_column(shown.sel(species=name), name) for name in shown["species"].values.tolist()]
    band = "middle 95% of the paths" if "low" in shown else "standard deviation"
    title = f"Mean ({band})" + _part(shown, summary, "species")
    settings = (f"{name} {_typed(value)}" for name, value in record["parameters"].items())
    blocks = [
        paragraph(f"{record['model']}: {record['description']}.", width),
        paragraph(f"Parameters: {'; '.join(settings)}." * bool(record["parameters"]), width),
        table(title, left, columns, width),
        bullets("Notes", record["notes"], width),
        bullets("Warnings", record["warnings"], width),
    ]
    return "\n\n".join(block for block in blocks if block)


def simulation_figure(
    title: str, summary: "xarray.Dataset", examples: "xarray.DataArray | None", labels: Labels
) -> "Figure":
    """A panel for each group of a saved fit, or else for each species."""
    from matplotlib.figure import Figure

    axis = "group" if summary.attrs["is_cohort"] else "species"
    places = _spread(summary.sizes[axis], _MOST_GROUPS if axis == "group" else _MOST_SPECIES)
    across = 2 if len(places) == 4 else min(len(places), 4)  # four panels make a square
    down = math.ceil(len(places) / across)
    figure = Figure(figsize=(max(3.1 * across, 6.4), 2.4 * down + 0.9), layout="constrained")
    for number, place in enumerate(places, start=1):
        ax = figure.add_subplot(down, across, number)
        choice: Any = {"group": place} if axis == "group" else {"group": 0, "species": [place]}
        own = None if examples is None else examples.isel(choice)
        colours = (GREEN, BLUE, RED) if axis == "group" else (BLUE,)
        entries = draw_paths(ax, summary.isel(choice), own, colours)
        name = ", ".join(f"{key} {wording.label(x)}" for key, x in labels[choice["group"]].items())
        ax.set_title(literal(name if axis == "group" else next(iter(entries))), size="medium")
        if axis == "group" and number == 1:
            legend(ax, entries, loc="best")
    band = "the middle 95% of the paths" if "low" in summary else "one standard deviation"
    key = f"Thick line: mean. Shading: {band}." + " Thin lines: single paths." * (own is not None)
    figure.suptitle(literal(title) + _part(summary.isel({axis: places}), summary, axis))
    figure.supxlabel(key, size="small")
    return figure


def _spread(count: int, most: int) -> list[int]:
    """At most `most` evenly spaced positions, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round()).astype(int).tolist()


def _part(shown: "xarray.Dataset", whole: "xarray.Dataset", axis: str) -> str:
    some, every = shown.sizes[axis], whole.sizes[axis]
    return f", for {some} of the {every:,} {axis.removesuffix('s')}s" if some < every else ""


def _column(summary: "xarray.Dataset", name: str) -> Column:
    flat = {key: summary[key].transpose("group", "time").values.ravel() for key in summary}
    if "low" in flat:
        ends = zip(flat["low"], flat["high"], strict=True)
        bands = [f"({a:.0f}–{b:.0f})" if wording.known(a) else "" for a, b in ends]
    else:
        bands = [f"({wording.number(sd)})" for sd in flat["sd"]]
    size = max(map(len, bands))
    means = (f"{mean:.1f}" if wording.known(mean) else wording.UNKNOWN for mean in flat["mean"])
    return [wording.printable(name)], [f"{m} {b:{size}}" for m, b in zip(means, bands, strict=True)]


def _typed(value: Any) -> str:
    """As `--set` takes it."""
    values = np.ravel(value)
    return ",".join(f"{each:.6g}" for each in values[:12]) + ",…" * (len(values) > 12)
