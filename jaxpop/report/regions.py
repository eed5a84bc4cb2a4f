"""A picture of the regions of stochastic stability."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpop.report.canvas import GREY, axes, legend, literal
from jaxpop.support.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxpop.limits.regions import StabilityRegions

_COLOURS = {"S₂ beyond M": "#dcecf5", "S₂": "#56b4e9", "S": "#000000", "S₁": "#e69f00"}
_ABOVE = {
    "loc": "lower left",
    "bbox_to_anchor": (0, 1),
    "ncols": 4,
    "handlelength": 0.8,
    "handletextpad": 0.3,
    "columnspacing": 0.8,
}


def plot_regions(regions: "StabilityRegions", *, ax: "Axes | None" = None) -> "Axes":
    """S₁, S and S₂ in the plane of two species, darker within M; for one species, ΔH.

    Args:
        regions: From `jaxpop.limits.stability_regions`, for one or two free species.
        ax: Where to draw.
    """
    free = _free_species(regions.states)
    if len(free) not in (1, 2):
        raise InputError(
            f"These regions have {len(free)} free species and a plot shows one or two. "
            "Take slices of regions.to_xarray() instead."
        )
    ax = axes(ax)
    members = (regions.s2 & ~regions.m, regions.s2 & regions.m, regions.s, regions.s1)
    draw = _draw_line if len(free) == 1 else _draw_plane
    entries = draw(ax, regions, free, dict(zip(_COLOURS, members, strict=True)))
    ax.set_xlabel(literal(regions.species[free[0]]))
    ax.locator_params("x" if len(free) == 1 else "both", integer=True, nbins=5)
    legend(ax, dict(reversed(entries.items())), **_ABOVE)
    return ax


def _free_species(states: np.ndarray) -> list[int]:
    """The species whose counts are not fixed by those before them and the conserved totals."""
    moves = (states - states[0]).astype(float)
    products = moves.T @ moves
    free: list[int] = []
    for index in range(states.shape[1]):
        if np.linalg.matrix_rank(products[:, [*free, index]]) > len(free):
            free.append(index)
    return free


def _draw_line(
    ax: "Axes", regions: "StabilityRegions", free: list[int], members: dict[str, np.ndarray]
) -> dict[str, Any]:
    counts = regions.states[:, free[0]]
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set_ylabel("ΔH")
    return {
        name: ax.plot(counts[chosen], regions.variation[chosen], ".", color=_COLOURS[name])[0]
        for name, chosen in members.items()
        if chosen.any()
    }


def _draw_plane(
    ax: "Axes", regions: "StabilityRegions", free: list[int], members: dict[str, np.ndarray]
) -> dict[str, Any]:
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Patch

    counts = regions.states[:, free]
    low, high = counts.min(axis=0), counts.max(axis=0)
    across, up = (counts - low).T
    picture = np.zeros((up.max() + 1, across.max() + 1, 4), np.float32)
    for name, chosen in members.items():
        picture[up[chosen], across[chosen]] = to_rgba(_COLOURS[name])
    extent = (low[0] - 0.5, high[0] + 0.5, low[1] - 0.5, high[1] + 0.5)
    ax.imshow(picture, origin="lower", extent=extent, aspect="auto", interpolation="nearest")
    ax.set_ylabel(literal(regions.species[free[1]]))
    return {name: Patch(color=_COLOURS[name]) for name, chosen in members.items() if chosen.any()}
