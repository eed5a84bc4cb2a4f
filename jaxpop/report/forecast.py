"""A forecast as text and as a picture."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpop.inference.forecast.result import PERCENTS
from jaxpop.inference.results import Estimate
from jaxpop.report import wording
from jaxpop.report.canvas import SERIES, axes, house_style, legend, literal
from jaxpop.report.terminal import Column, bullets, paragraph, table, text_column
from jaxpop.support.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxpop.inference.forecast.result import Forecast

_MOST_ROWS = 40
_MOST_BANDED = 2  # life stages, beyond which their bands would hide each other


def forecast_text(forecast: "Forecast", width: int = 80) -> str:
    """Survival and the dates of 10, 50 and 90%, with both kinds of interval."""
    shown = forecast.cases.iloc[:_MOST_ROWS]
    labels = [text_column(str(name), map(_label, shown[name])) for name in shown]
    hidden = len(forecast.cases) - len(shown)
    blocks = [bullets("What it rests on", forecast.reading, width)] + [
        table(title, labels, _columns(forecast, outcomes, ends), width)
        for title, outcomes, ends in (
            *(
                (f"Expected at the end of {wording.printable(name)}", outcomes, [1, 2])
                for name, outcomes in list(forecast.milestones.items())[:-1]
            ),
            ("Expected, with the uncertainty of the fit", forecast.outcomes, [1, 2]),
            (f"One cohort of {forecast.size:,}, adding its own luck", forecast.outcomes, [3, 4]),
        )
    ]
    key = f"{hidden:,} more cases are not shown. " * bool(hidden) + (
        f"Brackets hold 95% intervals; {wording.UNKNOWN} is what cannot be told. The percentages "
        "emerged are of those that survive."
    )
    blocks += [paragraph(key, width), bullets("Warnings", forecast.warnings, width)]
    return "\n\n".join(block for block in blocks if block)


def plot_forecast(
    forecast: "Forecast", *, ax: "Axes | None" = None, case: int | None = None
) -> "Axes":
    """The share emerged over time in the first eight cases, or in each life stage in one case.

    The dark band is the 95% interval from the fit, and the pale one holds 95% of cohorts. Of
    three life stages or more, only the share emerged has them.

    Args:
        forecast: What `jaxpop.predict` returned.
        ax: Where to draw.
        case: The row of `forecast.cases` whose life stages to draw.
    """
    if case is not None and not 0 <= case < len(forecast.cases):
        raise InputError(f"The cases are numbered from 0 to {len(forecast.cases) - 1}, not {case}.")
    ax = axes(ax)
    if case is not None:
        return _plot_life_stages(forecast, case, ax)
    entries = {}
    shown = forecast.cases.iloc[: len(SERIES)]
    varying = [name for name in shown if shown[name].nunique() > 1] or list(shown)
    for place, colour in enumerate(SERIES[: len(shown)]):
        name = ", ".join(f"{column} {_label(shown[column].iloc[place])}" for column in varying)
        entries[name] = _draw_share(ax, forecast, place, forecast.emerged, colour)
    _label_axes(ax, forecast, "Emerged (% of the cohort)")
    if any(entries):
        cases = len(forecast.cases)
        title = f"The first {len(shown)} of {cases:,} cases" if cases > len(shown) else None
        legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1), title=title)
    return ax


def save_forecast_picture(forecast: "Forecast", path: Path) -> None:
    """Write `plot_forecast` as a PNG, without a screen; with life stages, the first case's too."""
    from matplotlib.figure import Figure

    with house_style():
        has_stages, is_alone = bool(forecast.life_stages), len(forecast.cases) == 1
        cases = [0] if has_stages and is_alone else [None, 0] if has_stages else [None]
        figure = Figure(figsize=(8, 4 * len(cases)), layout="constrained")
        for ax, case in zip(figure.subplots(len(cases), squeeze=False)[:, 0], cases, strict=True):
            plot_forecast(forecast, ax=ax, case=case)
        key = f"Dark band: uncertainty of the fit. Pale band: 95% of cohorts of {forecast.size:,}."
        figure.axes[0].set_title(key, loc="left", fontsize=9)
        figure.savefig(path, dpi=130, metadata={"Software": None})


def _plot_life_stages(forecast: "Forecast", case: int, ax: "Axes") -> "Axes":
    from matplotlib import colormaps

    colours = colormaps["viridis"](np.linspace(0.1, 0.85, len(forecast.life_stages)))
    has_bands = len(colours) <= _MOST_BANDED
    entries = {
        f"as {name}": _draw_share(ax, forecast, case, shares, colour, has_bands)
        for (name, shares), colour in zip(forecast.life_stages.items(), colours, strict=True)
    }
    entries["emerged"] = _draw_share(ax, forecast, case, forecast.emerged, SERIES[1])
    _label_axes(ax, forecast, "Share of the starting cohort (%)")
    labels = (f"{name} {_label(own.iloc[case])}" for name, own in forecast.cases.items())
    title = "\n".join(map(literal, labels))
    legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1), title=title, alignment="left")
    return ax


def _draw_share(
    ax: "Axes",
    forecast: "Forecast",
    case: int,
    series: np.ndarray,
    colour: Any,
    has_bands: bool = True,
) -> Any:
    """One share of one case with its two bands, for as long as insects are emerging."""
    from matplotlib import dates

    # The flat end of a curve would squeeze its rise.
    slowest = forecast.emerged[case, :, 1]
    rising = np.flatnonzero(np.diff(slowest) > 0.002 * np.fmax.reduce(slowest))
    count = int(1.15 * rising[-1]) + 3 if rising.size else len(slowest)
    shares, times = 100 * series[case, :count], forecast.ages[:count]
    if forecast.is_dated:
        times = dates.date2num(forecast.cases["start"].iloc[case]) + times
    for ends, strength in ((shares[:, 3:], 0.13), (shares[:, 1:3], 0.25)) if has_bands else ():
        ax.fill_between(times, *ends.T, color=colour, alpha=strength, linewidth=0)
    return ax.plot(times, shares[:, 0], color=colour)[0]


def _label_axes(ax: "Axes", forecast: "Forecast", share: str) -> None:
    from matplotlib import dates

    if forecast.is_dated:
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(maxticks=8, minticks=3))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        ax.set_xlabel(f"Age ({wording.unit_of('mean_time', forecast.unit)})")
    ax.set(ylim=(0, 100), ylabel=share)


def _label(value: Any) -> str:
    if hasattr(value, "isoformat"):
        return str(value).removesuffix(" 00:00:00").removesuffix(":00")
    return wording.label(value.item() if isinstance(value, np.generic) else value)


def _columns(forecast: "Forecast", outcomes: np.ndarray, ends: list[int]) -> list[Column]:
    columns: list[Column] = []
    event = "emerged" if outcomes is forecast.outcomes else "finished"
    for place, heading in enumerate(["Survival", *(f"{x}% {event}" for x in PERCENTS)]):
        numbers = outcomes[:_MOST_ROWS, place][:, [0, *ends]]
        quantity = "mean_time" if place else "survival"
        unit = wording.unit_of(quantity, forecast.unit)
        if place and forecast.is_dated:
            unit, parts = "date", list(map(_date_parts, forecast.cases["start"], numbers))
        else:
            parts = [wording.estimate_parts(Estimate(*row), quantity) for row in numbers.tolist()]
        size = max(1, *(len(interval) for _, interval in parts))
        columns.append(([heading, unit], [f"{value} {rest:{size}}" for value, rest in parts]))
    return columns


def _date_parts(start: Any, ages: np.ndarray) -> tuple[str, str]:
    """The day during which each age is reached."""
    moments = [start + np.timedelta64(int(86400 * x), "s") if x == x else None for x in ages]
    value, low, high = (f"{x.day} {x:%b}" if x else wording.UNKNOWN for x in moments)
    return value, "" if low == high == wording.UNKNOWN else f"({low}–{high})"
