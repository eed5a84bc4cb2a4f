"""A fit of named life stages, in pictures and in words."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpop.inference.results import Band, GroupFit
from jaxpop.report import wording
from jaxpop.report.canvas import RED, axes, legend, svg_address
from jaxpop.report.plots import age_label
from jaxpop.support.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BESIDE: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "handlelength": 1.0}
_CAPTIONS = {
    "milestones": (
        "Running totals at each milestone.",
        "Dots are yours, lines the model's. 95% of simulated repeats fall in the shading.",
    ),
    "counts": (
        "The share in each stage.",
        "Dots are yours, lines the model's. 95% of simulated repeats fall within the bars.",
    ),
}


def plot_life_stages(
    group: GroupFit, *, ax: "Axes | None" = None, unit: str | None = None
) -> "Axes":
    """Each life stage as seen (dots), as fitted (lines), and in 95% of replicates.

    Milestones are drawn as running totals, and counts as the share in each stage.

    Args:
        group: One of the `groups` of a fit of life stages.
        ax: Where to draw.
        unit: The unit of time for the axis label, such as `day`.
    """
    about, check = group.life_stages, group.check
    if about is None or check is None:
        raise InputError(
            f"The fit of {wording.group_name(group)} has no checked life stages to draw; see its "
            "warnings, and leave check_replicates above 0."
        )
    from matplotlib import colormaps

    ax, names = axes(ax), [phase.name for phase in group.phases]
    is_totals = about.layout == "milestones"
    names = [f"end of {name}" for name in names] if is_totals else [*names, str(about.last_stage)]
    colours = colormaps["viridis"](np.linspace(0.1, 0.55 if len(names) < 4 else 0.9, len(names)))
    series: list[tuple[str, Band, Any]] = list(zip(names, about.bands, colours, strict=False))
    series += [("died" if is_totals else "dead", check.died, RED)] if check.died else []
    entries = {}
    for place, (name, band, colour) in enumerate(series):
        scale = 1 if is_totals else 100
        seen, fitted, low, high = scale * np.array(
            [band.observed, band.fitted, band.low, band.high]
        )
        course: Any = (check.times, fitted)
        if is_totals:
            ax.fill_between(check.times, low, high, color=colour, alpha=0.18, linewidth=0)
        else:
            ax.vlines(check.times, low, high, color=colour, alpha=0.3, linewidth=3)
            if group.occupancy:
                course = group.occupancy.times, scale * np.array(group.occupancy.shares)[:, place]
        ax.plot(*course, color=colour, linewidth=1.2)
        marker, size = "s" if colour is RED else "o", 3.5 if len(seen) <= 40 else 2
        # A stage may itself be called "dead".
        label = name + " " * (name in entries)
        entries[label] = ax.plot(check.times, seen, marker, color=colour, markersize=size)[0]
    legend(ax, entries, **_BESIDE)
    ax.set_xlim(0, 1.03 * check.times[-1])
    ax.set_xlabel(age_label(unit))
    ax.set_ylabel("Insects so far" if is_totals else "Share (%)")
    return ax


def stage_pictures(group: GroupFit, unit: str | None) -> Iterator[tuple[str, str, str]]:
    """The address, title and caption of a group's picture, if it has one."""
    from matplotlib.figure import Figure

    if group.life_stages and group.check:
        figure = Figure(figsize=(6.4, 2.9), layout="constrained")
        plot_life_stages(group, ax=figure.add_subplot(), unit=unit)
        is_totals = group.life_stages.layout == "milestones"
        yield svg_address(figure), *_CAPTIONS["milestones" if is_totals else "counts"]


def stage_story(group: GroupFit, unit: str | None) -> str:
    """What was seen of a group, and how long its phases take."""
    about = group.life_stages
    assert about is not None
    insects, last = wording.counted(group.n, "insect"), wording.printable(about.last_stage)
    names = [wording.printable(phase.name) for phase in group.phases]
    if about.layout == "means":
        parts = [f"{n:,} for {name}" for n, name in zip(about.finished, names, strict=True)]
    elif about.layout == "milestones":
        parts = [f"{n:,} finished {name}" for n, name in zip(about.finished, names, strict=True)]
    else:
        verb = "were found as" if about.layout == "samples" else "reached"
        parts = [f"{group.counts['emerged']:,} {verb} {last}"]
    parts += [f"{group.counts['died']:,} died on the way"] * bool(group.counts["died"])
    opening = "The means are of so many insects:" if about.layout == "means" else f"Of {insects},"
    said = f"{opening} {', '.join(parts)}."
    means = [phase.estimates["mean_time"].value for phase in group.phases]
    lengths = [f"{n} {wording.number(t)}" for n, t in zip(names, means, strict=True) if t]
    if not group.converged or not lengths:
        return said
    opening = "By the model" if wording.verdict(group).word != "poor" else "By a poor model"
    return (
        f"{said} {opening}, the mean time in each phase, in {wording.unit_of('mean_time', unit)}, "
        f"is: {', '.join(lengths)}."
    )
