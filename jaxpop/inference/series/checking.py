"""Checking a fit against exact simulations of the same experiment."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpop.inference.series.incidence import record_places
from jaxpop.inference.series.model import SeriesData, SeriesModel
from jaxpop.inference.series.observed import draw_counts
from jaxpop.numerics.integers import ceil_divide
from jaxpop.support.errors import InputError, JaxpopWarning

if TYPE_CHECKING:
    import xarray

_POSTERIOR_DRAWS = 50


@dataclass(frozen=True, eq=False)
class SeriesCheck:
    """The counts beside replicates of the experiment. A small `p_value` marks a poor model.

    Attributes:
        columns: Names along the column axis.
        times: The times of the counts.
        observed: The counts; NaN where missing.
        simulated: Replicates with the same times, observation noise and gaps.
        residuals: Each count less its prediction from the earlier ones, in standard deviations.
        p_values: For each column, two-sided tests of the residuals' `mean`, of their `spread`
            and of the `memory` of each for the one before, against the replicates'.
    """

    columns: tuple[str, ...]
    times: Float[np.ndarray, "series time"]
    observed: Float[np.ndarray, "series time column"]
    simulated: Float[np.ndarray, "replicate series time column"]
    residuals: Float[np.ndarray, "series time column"]
    p_values: dict[str, dict[str, float]]
    p_value: float

    def to_xarray(self) -> "xarray.Dataset":
        """The counts, replicates and residuals, with named axes."""
        import xarray

        axes = ("series", "check", "column")
        return xarray.Dataset(
            {
                "observed": (axes, self.observed),
                "simulated": (("replicate", *axes), self.simulated),
                "residuals": (axes, self.residuals),
            },
            coords={"time": (axes[:2], self.times), "column": list(self.columns)},
            attrs={"p_value": self.p_value},
        )


def check_by_simulation(
    model: SeriesModel,
    data: SeriesData,
    names: tuple[str, ...],
    position: np.ndarray,
    draws: dict[str, np.ndarray] | None,
    replicates: int,
    seed: int,
    method: Any,
) -> SeriesCheck:
    """Replicate the experiment at `position`, or at posterior `draws`, and rank the data."""
    if not isinstance(replicates, int | np.integer) or replicates < 20:
        raise InputError(f"replicates must be a whole number of 20 or more, not {replicates}.")
    generator = np.random.default_rng(seed)
    batches = [model.values(position, np)]
    if draws is not None:
        total = len(next(iter(draws.values())))
        picks = generator.integers(total, size=min(replicates, _POSTERIOR_DRAWS))
        batches = [{name: values[pick] for name, values in draws.items()} for pick in picks]
    size = ceil_divide(replicates, len(batches))
    observed = data.tracks.counts
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(seed), len(batches))
        simulated = np.concatenate(
            [
                _replicate(model, data, values, size, key, generator, method)
                for values, key in zip(batches, keys, strict=True)
            ]
        )[:replicates]
        simulated = np.where(np.isnan(observed), np.nan, simulated)
        residuals = np.asarray(_residuals(model, position, data, np.stack([observed, *simulated])))
    residuals = np.where(np.isnan(observed), np.nan, residuals)
    p_values, p_value = _rank(residuals, names)
    return SeriesCheck(
        names, data.tracks.times, observed, simulated, residuals[0], p_values, p_value
    )


def _replicate(
    model: SeriesModel,
    data: SeriesData,
    values: dict[str, Any],
    size: int,
    key: PRNGKeyArray,
    generator: np.random.Generator,
    method: Any,
) -> Float[np.ndarray, "replicate series time column"]:
    from jaxpop.simulation.run import simulate

    process, fixed, _ = model.given(data)
    params = fixed | values
    has_events = any(column.events for column in model.columns)
    paths = []
    for index, (counts, origin, times, _) in enumerate(zip(*data.tracks, strict=True)):
        start = {
            species: round(float(count if name is None else params[name]))
            for species, name, count in zip(process.species, model.start_names, counts, strict=True)
        }
        result = simulate(
            process,
            start,
            times,
            params=params,
            start_time=origin,
            key=jax.random.fold_in(key, index),
            replicates=size,
            method=method,
            count_events=has_events,
        )
        if not np.all(result.ok):
            raise InputError(
                "The fitted process could not be simulated to the last time, so it cannot be "
                "checked. If it has too many events, pass a leap as check(method=...)."
            )
        records = [result.populations]
        if result.event_counts is not None:
            records.append(np.diff(result.event_counts, axis=1, prepend=0))
        paths.append(np.concatenate(records, axis=-1, dtype=float))
    stacked = np.stack(paths, axis=1)
    counted = [stacked[..., record_places(process, each)].sum(axis=-1) for each in model.columns]
    pairs = zip(model.columns, counted, strict=True)
    return np.stack([draw_counts(column, total, params, generator) for column, total in pairs], -1)


@partial(jax.jit, static_argnums=0)
def _residuals(model: SeriesModel, position: Array, data: SeriesData, tables: Array) -> Array:
    def of(counts: Array) -> Array:
        return model.scores(
            position, data._replace(tracks=data.tracks._replace(counts=counts))
        ).residual

    return jax.lax.map(of, tables)


def _rank(
    residuals: Float[np.ndarray, "table series time column"], names: tuple[str, ...]
) -> tuple[dict[str, dict[str, float]], float]:
    """Two-sided p-values of the first table among the rest, and one p-value for them all."""
    from scipy.stats import rankdata

    failed = (np.isnan(residuals) != np.isnan(residuals[0])).any(axis=(1, 2, 3))
    if failed.any():
        warnings.warn(
            f"The filter failed on {failed.sum()} replicates, which the p-values leave out.",
            JaxpopWarning,
            stacklevel=4,
        )
    # Rounding lets a column that a conserved total fixes tie with its replicates.
    usable = np.nan_to_num(residuals[~failed]).round(6)
    statistics = {
        "mean": usable.sum(axis=(1, 2)),
        "spread": (usable**2).sum(axis=(1, 2)),
        "memory": (usable[:, :, 1:] * usable[:, :, :-1]).sum(axis=(1, 2)),
    }
    table = np.stack(list(statistics.values()), axis=-1)
    depth = np.minimum(rankdata(table, "max", axis=0), rankdata(-table, "max", axis=0))
    each = np.minimum(2 * depth[0] / len(table), 1)
    p_values = {
        name: dict(zip(statistics, row.tolist(), strict=True))
        for name, row in zip(names, each, strict=True)
    }
    # The most extreme statistic is itself ranked among the replicates', which allows for testing
    # several. Ties are broken by the largest deviation, or no p-value could be small.
    scores = np.abs(table - table.mean(axis=0)) / np.maximum(table.std(axis=0), 1e-12)
    extremity = -depth.min(axis=(1, 2)) - 1 / (2 + scores.max(axis=(1, 2)))
    return p_values, float(np.mean(extremity >= extremity[0]))
