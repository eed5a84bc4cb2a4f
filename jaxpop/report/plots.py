"""Pictures of one group's fit."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpop.inference.results import Band, Check, Estimate, GroupFit, Occupancy, StageCurve
from jaxpop.report.canvas import BLUE, GREY, RED, axes, legend, literal, log_axis
from jaxpop.report.wording import group_name, known
from jaxpop.support.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SLOW = "slow stage"
_ABOVE: dict[str, Any] = {
    "loc": "lower left",
    "bbox_to_anchor": (-0.06, 1),
    "borderaxespad": 0,
    "handlelength": 1.0,
    "handletextpad": 0.4,
    "columnspacing": 0.7,
    "ncols": 4,
}


def plot_emergence(
    group: GroupFit, *, cumulative: bool = True, ax: "Axes | None" = None, unit: str | None = None
) -> "Axes":
    """Running totals of emergences and deaths: seen (dots), fitted (line), 95% of replicates.

    Args:
        group: One of a fit's `groups`.
        cumulative: If false, what was new at each check: seen (bars) and fitted (dots), with
            dated deaths below the axis.
        ax: Where to draw.
        unit: The unit of time for the axis label, such as `day`.
    """
    check = _required(group, group.check, "check by simulation")
    ax = axes(ax)
    (_running_totals if cumulative else _new_events)(ax, check)
    ax.set_xlabel(age_label(unit))
    ax.locator_params(nbins=6, steps=[1, 2, 5, 10], axis="x")
    ax.locator_params(nbins=5, steps=[1, 2, 5, 10], integer=True, axis="y")
    return ax


def plot_stages(group: GroupFit, *, ax: "Axes | None" = None) -> "Axes":
    """Support for each number of stages E, relative to the best, with the 95% interval shaded.

    Args:
        group: One of a fit's `groups`.
        ax: Where to draw.
    """
    curve = _required(group, group.stage_curve, "profile or posterior of the stages")
    ax = axes(ax)
    stages, support = _relative_support(curve)
    estimate = group.estimates.get(curve.quantity, Estimate())
    low = estimate.low if known(estimate.low) else stages[0]
    high = estimate.high if known(estimate.high) else stages[-1]
    supported = stages[support > 0.003]
    limits = (min(supported[0], low) / 1.25, max(supported[-1], high) * 1.25)
    ax.plot(stages, support, color=BLUE, marker="o" if len(supported) < 6 else "", markersize=3)
    entries: dict[str, Any] = {}
    if known(estimate.value):
        entries["estimate"] = ax.plot([estimate.value] * 2, [0, 1], color=GREY, linewidth=1)[0]
    if known(estimate.low) or known(estimate.high):
        inside = np.concatenate([[low], stages[(stages > low) & (stages < high)], [high]])
        heights = np.interp(np.log(inside), np.log(stages), support)
        entries["95% interval"] = ax.fill_between(inside, heights, color=BLUE, alpha=0.2, lw=0)
    if entries:
        legend(ax, entries, **_ABOVE)
    log_axis(ax, "x", limits)
    ax.set_xlabel("Number of stages" if curve.quantity == "stages" else "Effective stages")
    measure = "Likelihood" if curve.kind == "profile" else "Probability"
    ax.set(ylim=(0, 1.05), yticks=[0, 0.5, 1], ylabel=f"{measure} (best = 1)")
    return ax


def plot_occupancy(group: GroupFit, *, ax: "Axes | None" = None, unit: str | None = None) -> "Axes":
    """The share of a cohort in each run of stages, emerged and dead, by age.

    Args:
        group: One of a fit's `groups`.
        ax: Where to draw.
        unit: The unit of time for the axis label, such as `day`.
    """
    from matplotlib import colormaps

    occupancy = _required(group, group.occupancy, "stage occupancy")
    ax = axes(ax)
    ends = {"emerged": BLUE, "dead": RED, "died": RED}
    runs = [name for name in occupancy.labels if name not in ends]
    greens = colormaps["YlGn"](np.linspace(0.2, 0.85, len(runs)))
    colours = dict(zip(runs, map(tuple, greens), strict=True)) | ends
    shares = 100 * np.asarray(occupancy.shares).T
    # The latest stage lies at the bottom, so the picture reads from left to right.
    is_dead = [colours[name] == RED for name in occupancy.labels]  # those go on top
    order = sorted(range(len(shares)), key=lambda index: (is_dead[index], -index))
    names = [occupancy.labels[index] for index in order]
    areas = ax.stackplot(occupancy.times, shares[order], colors=[colours[n] for n in names], lw=0)
    drawn = dict(zip(names, areas, strict=True))
    entries = {"early": drawn[runs[0]], "late": drawn[runs[-1]]}
    if len(runs) == 1:
        entries = {"developing": drawn[runs[0]]}
    elif group.deaths == "own" or group.classes:
        entries = {name: drawn[name] for name in runs}
    elif _SLOW in runs:
        entries = {"slow" if name == _SLOW else "others": drawn[name] for name in runs}
    entries |= {name: drawn[name] for name in ends if name in drawn and _any(occupancy, name)}
    is_crowded = sum(map(len, entries)) > 26
    legend(ax, entries, **_ABOVE | ({"fontsize": 7, "handlelength": 0.7} if is_crowded else {}))
    ax.set(xlim=(0, occupancy.times[-1]), ylim=(0, 100), yticks=[0, 25, 50, 75, 100])
    ax.set(xlabel=age_label(unit), ylabel="Share of the cohort (%)")
    ax.locator_params(nbins=6, steps=[1, 2, 5, 10], axis="x")
    return ax


def plot_deaths(group: GroupFit, *, ax: "Axes | None" = None, unit: str | None = None) -> "Axes":
    """The sheet's own mortality by age, beside the steady risk that gives the same survival."""
    deaths, ax = _required(group, group.deaths_by_age, "dated deaths"), axes(ax)
    edges, steady = [0.0, *deaths.ages], group.estimates["mortality"].value
    entries = {"seen": ax.stairs(deaths.mortality, edges, fill=True, color="#eeb084")}
    if known(steady):
        entries["if steady"] = ax.plot([0.0, edges[-1]], [steady] * 2, color=GREY)[0]  # type: ignore[assignment]
    legend(ax, entries, **_ABOVE)
    ax.set(xlim=(0, edges[-1]), ylim=(0, 1.05 * max(*deaths.mortality, steady or 0, 1e-9)))
    ax.set(xlabel=age_label(unit), ylabel=f"Mortality per {literal(unit or 'time unit')}")
    ax.locator_params(nbins=5, steps=[1, 2, 5, 10])
    return ax


def _any(occupancy: Occupancy, name: str) -> bool:
    position = occupancy.labels.index(name)
    return any(row[position] > 0 for row in occupancy.shares)


def _required(group: GroupFit, part: Any, name: str) -> Any:
    if part is None:
        raise InputError(f"The fit of {group_name(group)} has no {name} to draw; see its warnings.")
    return part


def age_label(unit: str | None) -> str:
    """The label of an axis of ages."""
    return f"Age ({literal(unit)}s)" if unit else "Age (in the file's unit of time)"


def _running_totals(ax: "Axes", check: Check) -> None:
    series = {"emerged": (check.emerged, BLUE, "o"), "died": (check.died, RED, "s")}
    entries, top = {}, 1.0
    for name, (band, colour, marker) in series.items():
        if band is not None:
            entries[name] = _draw_band(ax, check.times, band, colour, marker)
            top = max([top, *band.high, *band.observed])
    legend(ax, entries, **_ABOVE)
    ax.set(
        xlim=(0, 1.03 * check.times[-1]), ylim=(-0.02 * top, 1.05 * top), ylabel="Insects so far"
    )


def _new_events(ax: "Axes", check: Check) -> None:
    """Each bar stands at its check, as the sheet has it, and is as wide as the narrower gap."""
    from matplotlib.collections import PolyCollection

    times = np.asarray(check.times)
    gaps = np.diff(times, prepend=0)
    half = 0.42 * np.minimum(gaps, np.append(gaps[1:], gaps[-1]))
    series = {"emerged": (check.emerged, 1, "#8fc1de"), "died": (check.died, -1, "#eeb084")}
    entries: dict[str, Any] = {}
    heights = []
    for name, (band, sign, colour) in series.items():
        if band is None:
            continue
        seen, fitted = sign * np.diff([band.observed, band.fitted], prepend=0)
        corners = [
            [(t - w, 0), (t - w, count), (t + w, count), (t + w, 0)]
            for t, w, count in zip(times, half, seen, strict=True)
            if count != 0
        ]
        entries[name] = ax.add_collection(PolyCollection(corners, facecolor=colour, linewidth=0))
        (dots,) = ax.plot(times, fitted, "o-", color="#1d2327", markersize=2.2, linewidth=0.9)
        heights += [seen, fitted]
    legend(ax, entries | {"model": dots}, **_ABOVE)
    bottom, top = min(0.0, np.min(heights)), max(1.0, np.max(heights))
    busy = np.flatnonzero(np.abs(heights).max(axis=0) > 0.004 * (top - bottom))
    first, last = (busy[0], busy[-1]) if busy.size else (0, -1)
    ax.set_xlim(max(times[first] - 1.5 * gaps[first], 0), times[last] + 1.5 * gaps[last])
    ax.set(ylim=(1.05 * bottom, 1.05 * top), ylabel="Insects found")
    ax.yaxis.set_major_formatter(lambda count, _: f"{abs(count):.0f}")


def _draw_band(ax: "Axes", times: list[float], band: Band, colour: str, marker: str) -> Any:
    ax.fill_between(times, band.low, band.high, color=colour, alpha=0.18, linewidth=0)
    ax.plot(times, band.fitted, color=colour, linewidth=1.2)
    size = 3.5 if len(times) <= 40 else 2
    return ax.plot(times, band.observed, marker, color=colour, markersize=size)[0]


def _relative_support(curve: StageCurve) -> tuple[np.ndarray, np.ndarray]:
    """Stages in order, and support from 0 to 1. A coarse profile is smoothed in log E."""
    stages, first = np.unique(curve.stages, return_index=True)
    values = np.asarray(curve.values, dtype=float)[first]
    if curve.kind == "posterior":
        return stages, values / values.max()
    stages, values = stages[np.isfinite(values)], values[np.isfinite(values)]
    # The signed root of a profile is nearly straight, so it interpolates well.
    root = np.sqrt(values.max() - values) * np.sign(stages - stages[values.argmax()])
    fine = np.union1d(stages, np.geomspace(stages[0], stages[-1], 200))
    return fine, np.exp(-(np.interp(np.log(fine), np.log(stages), root) ** 2))
