"""One quantity across all the groups of a fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from jaxpop.inference.results import Estimate, Fit, GroupFit
from jaxpop.report import wording
from jaxpop.report.canvas import BLUE, SERIES, axes, legend, literal, log_axis
from jaxpop.support.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_NAMED = 40


def plot_estimates(fit: Fit, quantity: str = "mean_time", *, ax: "Axes | None" = None) -> "Axes":
    """Each group's estimate and 95% interval; hollow where the fit is poor or in doubt.

    A numeric grouping column, such as temperature, becomes the horizontal axis. An interval
    with no bound on one side runs off the plot, dotted.

    Args:
        fit: The fit.
        quantity: `mean_time`, `sd_time`, `survival`, `effective_stages`, `age_10`, `age_50`,
            `age_90`, `stages`, `rate` or `mortality`.
        ax: Where to draw.
    """
    if quantity not in wording.TITLES:
        raise InputError(f"Cannot plot {quantity!r}; use one of {', '.join(wording.TITLES)}.")
    ax = axes(ax)
    unit = wording.unit_of(quantity, wording.time_unit(fit))
    title = wording.TITLES[quantity] + (f", {unit}" if unit else "")
    column, limits = gradient_column(fit), _limits(fit.groups, quantity)
    if column is not None:
        _along_gradient(ax, fit, column, quantity, limits)
        ax.set(xlabel=literal(column), ylabel=title, ylim=limits)
    else:
        _in_rows(ax, fit, quantity, limits)
        ax.set(xlabel=title, xlim=limits)
    which: Literal["x", "y"] = "x" if column is None else "y"
    if quantity.endswith("stages"):
        log_axis(ax, which, limits)
    ax.grid(axis=which, color="#e8e8e8")
    ax.set_axisbelow(True)
    return ax


def gradient_column(fit: Fit) -> str | None:
    """The first numeric grouping column that leaves few enough series to tell by colour."""
    for column in wording.group_columns(fit):
        values = {group.group.get(column) for group in fit.groups}
        numeric = len(values) > 1 and all(type(value) in (int, float) for value in values)
        if numeric and len(_series(fit, column)) <= len(SERIES):
            return column
    return None


def _series(fit: Fit, column: str) -> dict[str, list[GroupFit]]:
    series: dict[str, list[GroupFit]] = {}
    for group in fit.groups:
        others = [wording.label(value) for name, value in group.group.items() if name != column]
        series.setdefault(" / ".join(others), []).append(group)
    return series


def _numbers(groups: Sequence[GroupFit], quantity: str) -> np.ndarray:
    """Rows of value, low and high, with NaN for what is unknown."""
    estimates = [group.estimates.get(quantity, Estimate()) for group in groups]
    table = np.array([(each.value, each.low, each.high) for each in estimates], dtype=float)
    scale = 100 if quantity == "survival" else 1
    return scale * np.where(np.isfinite(table), table, np.nan).reshape(-1, 3).T


def _limits(groups: Sequence[GroupFit], quantity: str) -> tuple[float, float]:
    if quantity == "survival":
        return -3, 103
    numbers = _numbers(groups, quantity)
    if np.isnan(numbers).all():
        return 1, 10
    if quantity.endswith("stages"):
        return max(np.nanmin(numbers), 0.01) / 1.5, np.nanmax(numbers) * 1.5
    # One vague group's interval should not flatten all the others.
    values, highest = numbers[0], np.nanmax(numbers)
    reach = np.inf if np.isnan(values).all() else 2 * np.nanmax(values)
    top = min(highest, reach) or highest or 1  # never 0, which would leave the axis no length
    bottom = np.nanmin(numbers)
    return (0.9 * bottom if bottom > top / 2 else 0), 1.08 * top


def _along_gradient(
    ax: "Axes", fit: Fit, column: str, quantity: str, limits: tuple[float, float]
) -> None:
    levels = np.unique(np.array([group.group[column] for group in fit.groups], dtype=float))
    series = _series(fit, column)
    nudge = min(0.012 * np.ptp(levels), 0.5 * np.diff(levels).min() / len(series))
    entries = {}
    for index, (name, groups) in enumerate(series.items()):
        places = np.array([group.group[column] for group in groups], dtype=float)
        places += nudge * (index - (len(series) - 1) / 2)
        order = places.argsort()
        values = _numbers(groups, quantity)[0]
        ax.plot(places[order], values[order], color=SERIES[index], linewidth=0.8, alpha=0.5)
        entries[name] = _marks(ax, groups, places, quantity, limits, SERIES[index], upright=True)
    ticks = [f"{level:g}" for level in levels]
    if np.diff(levels).min() / np.ptp(levels) > 0.032 * (max(map(len, ticks)) + 1):  # room for each
        ax.set_xticks(levels, ticks)
    ax.set_xlim(levels[0] - 0.07 * np.ptp(levels), levels[-1] + 0.07 * np.ptp(levels))
    if len(series) > 1:
        title = " / ".join(name for name in wording.group_columns(fit) if name != column)
        above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
        columns = max(1, min(4, 36 // (max(map(len, series)) + 4)))
        spacing = {"handletextpad": 0.1, "columnspacing": 0.8}
        legend(ax, entries, title=literal(title), ncols=columns, **above, **spacing)


def _in_rows(ax: "Axes", fit: Fit, quantity: str, limits: tuple[float, float]) -> None:
    rows = np.arange(1, len(fit.groups) + 1)
    _marks(ax, fit.groups, rows, quantity, limits, BLUE, upright=False)
    ax.set_ylim(len(rows) + 0.7, 0.3)
    if len(rows) > MOST_NAMED:
        ax.set_ylabel("Row of the table")
        return
    names = [wording.short_name(group) for group in fit.groups]
    ax.set_yticks(rows, [literal(name if len(name) <= 28 else f"{name[:27]}…") for name in names])


def _marks(
    ax: "Axes",
    groups: Sequence[GroupFit],
    places: np.ndarray,
    quantity: str,
    limits: tuple[float, float],
    colour: str,
    *,
    upright: bool,
) -> object:
    """Dots and bars for one series; returns its legend entry."""
    value, low, high = _numbers(groups, quantity)
    bars = ax.vlines if upright else ax.hlines
    closed, half_open = ~np.isnan(low + high), np.isnan(low) != np.isnan(high)
    low, high = np.nan_to_num(low, nan=limits[0]), np.nan_to_num(high, nan=limits[1])
    bars(places[closed], low[closed], high[closed], color=colour, linewidth=1.2)
    bars(places[half_open], low[half_open], high[half_open], color=colour, lw=1.2, linestyle=":")
    doubted = np.array([wording.verdict(group).sound is False for group in groups], dtype=bool)
    size = 4.5 if len(groups) <= MOST_NAMED else 2
    for chosen, face in ((doubted, "white"), (~doubted, colour)):
        points = (places[chosen], value[chosen]) if upright else (value[chosen], places[chosen])
        (dots,) = ax.plot(*points, "o", color=colour, markerfacecolor=face, markersize=size)
    return dots
