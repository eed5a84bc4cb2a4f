"""A forecast on a grid, as a map and in a few words."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpop.report.canvas import house_style, literal
from jaxpop.report.terminal import bullets, paragraph

if TYPE_CHECKING:
    from jaxpop.inference.forecast.result import ForecastMap

_EASTWARD = ("lon", "longitude", "x", "rlon", "easting")
_BLANK = "#dddddd"


def map_text(forecast: "ForecastMap", width: int = 80) -> str:
    """How the grid was read, the range of its dates, and any warnings."""
    dates = pd.Series(forecast.to_xarray()["date_50"].sel(bound="value").to_numpy().ravel())
    among = f"{dates.count():,} of {len(dates):,} cases"
    said = f"Half of the survivors emerge within the record in {among}"
    if dates.count():
        said += f", between {dates.min():%Y-%m-%d} and {dates.max():%Y-%m-%d}"
    blocks = [
        bullets("What it rests on", forecast.reading, width),
        paragraph(f"{said}.", width),
        bullets("Warnings", forecast.warnings, width),
    ]
    return "\n\n".join(filter(None, blocks))


def save_map_picture(forecast: "ForecastMap", path: Path) -> None:
    """The date of 50% emergence and its interval's width, for the first treatment and start."""
    from matplotlib import colormaps, dates
    from matplotlib.figure import Figure

    dataset = forecast.to_xarray()
    first = dataset.isel({"treatment": 0, "start": 0}, missing_dims="ignore")
    ages = first["age_50"].isel(dict.fromkeys(first["outside"].dims[:-2], 0))
    value, low, high = (ages.sel(bound=bound) for bound in ("value", "cohort_low", "cohort_high"))
    start = pd.Timestamp(first["start"].to_numpy()[()])
    panels = (
        (value + dates.date2num(start), "viridis", "Date of 50% emergence"),
        (high - low, "magma", f"Days that hold it in 95% of cohorts of {forecast.size:,}"),
    )
    with house_style():
        figure = Figure(figsize=(10, 4.2), layout="constrained")
        for ax, (shown, colours, title) in zip(figure.subplots(1, 2), panels, strict=True):
            mesh = _draw_cells(ax, shown, colormaps[colours].with_extremes(bad=_BLANK))
            ax.set_title(title, loc="left")
            if np.isfinite(shown).any():
                bar = figure.colorbar(mesh, ax=ax)
                if shown is panels[0][0]:
                    bar.ax.yaxis.set_major_locator(dates.AutoDateLocator(minticks=3, maxticks=8))
                    bar.ax.yaxis.set_major_formatter(dates.DateFormatter("%d %b"))
        whose = f", {first['treatment'].item()}" if "treatment" in first.coords else ""
        key = f"From {start:%Y-%m-%d}{whose}. Grey: no weather, or no emergence within it."
        figure.suptitle(literal(key), x=0.01, ha="left", fontsize=9)
        figure.savefig(path, dpi=130, metadata={"Software": None})


def _draw_cells(ax: Any, shown: Any, colours: Any) -> Any:
    """On the grid's own coordinates, where those are numbers in order."""
    for missing in ("cell", "")[shown.ndim :]:
        shown = shown.expand_dims(missing)
    if str(shown.dims[0]).lower() in _EASTWARD:
        shown = shown.T

    def places(axis: str) -> np.ndarray:
        own = shown[axis].to_numpy()
        is_ordered = own.dtype.kind in "fiu" and len(np.unique(np.sign(np.diff(own)))) == 1
        return own if is_ordered else np.arange(len(own))

    rows, columns = shown.dims
    ax.set(xlabel=literal(columns), ylabel=literal(rows))
    return ax.pcolormesh(
        places(columns), places(rows), shown.to_numpy(), cmap=colours, shading="nearest"
    )
