"""Pictures of simulated paths."""

from collections.abc import Sequence
from itertools import cycle
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpop.report.canvas import SERIES, axes, legend, literal
from jaxpop.support.errors import InputError

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes

LEVELS = {"low": 0.025, "median": 0.5, "high": 0.975}


def plot_paths(
    paths: Any, species: str | Sequence[str] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Each species' mean (thick line), the middle 95% of the paths, and the first five paths.

    Paths that did not finish are left out, and the plot says how many.

    Args:
        paths: What `simulate` returned, or the dataset of its `to_xarray()`.
        species: Which to draw; by default all.
        ax: Where to draw.
    """
    data = paths.to_xarray() if hasattr(paths, "to_xarray") else paths
    if "populations" not in data or data["populations"].ndim != 3:
        raise InputError(
            "plot_paths needs populations by replicate, time and species. Keep the paths, and "
            "choose one of any other axis with paths.to_xarray().isel(...)."
        )
    known = data["species"].values.tolist()
    chosen = known if species is None else [species] if isinstance(species, str) else list(species)
    if unknown := [name for name in chosen if name not in known]:
        raise InputError(f"{unknown[0]!r} is not a species. Use one of: {', '.join(known)}.")
    finished = data["populations"].sel(species=chosen).isel(replicate=data["ok"].values)
    if not len(finished["replicate"]):
        raise InputError("No path finished, so there is nothing to draw; see paths.status.")
    ax = axes(ax)
    summary = path_levels(finished).assign(mean=finished.mean("replicate"))
    entries = draw_paths(ax, summary, finished)
    legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1), ncols=ceil(len(entries) / 16))
    if failed := int((~data["ok"]).sum()):
        ax.set_title(f"Left out: {failed:,} paths that did not finish", loc="right", size="small")
    return ax


def path_levels(populations: "xarray.DataArray") -> "xarray.Dataset":
    """The `LEVELS` among the replicates, each a number that some path has."""
    found = populations.quantile([*LEVELS.values()], "replicate", method="inverted_cdf")
    return found.assign_coords(quantile=[*LEVELS]).to_dataset("quantile")


def draw_paths(
    ax: "Axes",
    summary: "xarray.Dataset",
    examples: "xarray.DataArray | None",
    colours: Sequence[str] = SERIES,
) -> dict[str, Any]:
    """Draw every species of a summary, whose band is ± `sd` if it has no levels.

    Returns the legend's entries.
    """
    times, entries = summary["time"].values, {}
    for name, colour in zip(summary["species"].values.tolist(), cycle(colours)):
        own = summary.sel(species=name)
        low, high = (
            (own["low"], own["high"])
            if "low" in own
            else (np.maximum(own["mean"] - own["sd"], 0), own["mean"] + own["sd"])
        )
        ax.fill_between(times, low, high, color=colour, alpha=0.16, linewidth=0)
        if examples is not None:
            few = examples.sel(species=name).isel(replicate=slice(5)).transpose("time", ...)
            ax.plot(times, few, color=colour, linewidth=0.5, alpha=0.55)
        (entries[name],) = ax.plot(times, own["mean"], color=colour, linewidth=1.8)
    ax.set(xlabel=literal(summary["time"].attrs.get("long_name", "Time")), ylabel="Number")
    ax.margins(x=0)
    return entries
