"""What a simulation returns: the paths, or a summary that is built a chunk at a time."""

from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpop.simulation.status import Status
from jaxpop.support.notebook import table_html, with_interval

if TYPE_CHECKING:
    import xarray

Values = np.ndarray | Array


class Paths(eqx.Module):
    """Simulated paths: NumPy arrays from a plain call, JAX arrays under `jit` or `vmap`.

    A path that failed holds -1 from the first time it did not reach.

    Attributes:
        species: Names along the species axis.
        events: Names along the event axis.
        times: The output times.
        populations: Whole numbers, [replicate, time, species].
        event_counts: Events since the start, [replicate, time, event]; None unless asked for.
        status: A `Status` code for each replicate.
        first_replicate: The index of the first path.
    """

    species: tuple[str, ...] = eqx.field(static=True)
    events: tuple[str, ...] = eqx.field(static=True)
    times: Float[Values, " time"]
    populations: Int[Values, "replicate time species"]
    event_counts: Int[Values, "replicate time event"] | None
    status: Int[Values, " replicate"]
    first_replicate: Any = 0

    @property
    def ok(self) -> Bool[Values, " replicate"]:
        """Whether each path reached the last time."""
        return self.status == Status.OK

    def _repr_html_(self) -> str | None:
        """None, which leaves the plain form, for paths under `vmap` or if none finished."""
        import pandas

        if self.populations.ndim != 3 or not self.ok.any():
            return None
        finished = np.asarray(self.populations)[np.asarray(self.ok)]
        numbers = np.stack([finished.mean(axis=0), *np.quantile(finished, [0.025, 0.975], axis=0)])
        cells = [[with_interval(*each) for each in row] for row in np.moveaxis(numbers, 0, -1)]
        table = pandas.DataFrame(cells, columns=list(self.species))
        table.insert(0, "time", np.asarray(self.times), allow_duplicates=True)
        title = (
            f"The mean and the middle 95% of the {len(finished):,} paths, of {len(self.status):,}, "
            "that reached the last time. jaxpop.report.plot_paths draws them."
        )
        return table_html(title, table)

    def to_xarray(self) -> "xarray.Dataset":
        """The paths with named axes."""
        import xarray

        status = np.asarray(self.status)
        flags = {
            "flag_values": np.array(list(Status), status.dtype),
            "flag_meanings": " ".join(code.name for code in Status),
        }
        variables: dict[str, Any] = {
            "populations": (("replicate", "time", "species"), np.asarray(self.populations)),
            "status": ("replicate", status, flags),
            "ok": ("replicate", status == Status.OK),
        }
        coords = {
            "replicate": int(self.first_replicate) + np.arange(len(status)),
            "time": np.asarray(self.times),
            "species": list(self.species),
        }
        if self.event_counts is not None:
            counts = np.asarray(self.event_counts)
            variables["event_counts"] = (("replicate", "time", "event"), counts)
            coords["event"] = list(self.events)
        return xarray.Dataset(variables, coords)


class PathSummary(eqx.Module):
    """Statistics of the paths that reached the last time; NaN where there are too few.

    Attributes:
        species: Names along the species axis.
        times: The output times.
        mean: Mean population, [time, species], as are the next four.
        sd: Sample standard deviation.
        minimum: Smallest population.
        maximum: Largest population.
        extinct: Share of paths on which the population is 0.
        status_counts: The number of paths with each `Status` code.
    """

    species: tuple[str, ...] = eqx.field(static=True)
    times: Float[Values, " time"]
    mean: Float[Values, "time species"]
    sd: Float[Values, "time species"]
    minimum: Float[Values, "time species"]
    maximum: Float[Values, "time species"]
    extinct: Float[Values, "time species"]
    status_counts: Int[Values, " status"]

    @property
    def ok(self) -> Bool[Values, ""]:
        """Whether every path reached the last time."""
        return self.status_counts[..., 1:].sum(axis=-1) == 0

    def to_xarray(self) -> "xarray.Dataset":
        """The statistics with named axes."""
        import xarray

        names = ("mean", "sd", "minimum", "maximum", "extinct")
        return xarray.Dataset(
            {name: (("time", "species"), np.asarray(getattr(self, name))) for name in names}
            | {"status_counts": ("status", np.asarray(self.status_counts))},
            coords={
                "time": np.asarray(self.times),
                "species": list(self.species),
                "status": [code.name for code in Status],
            },
        )


class RunningMoments(NamedTuple):
    """Running statistics. `xp` is NumPy, for float64 on the host, or jax.numpy under `jit`."""

    tally: Any
    mean: Any
    squares: Any
    minimum: Any
    maximum: Any
    zeros: Any

    @classmethod
    def of(cls, populations: Values, status: Values, xp: ModuleType) -> "RunningMoments":
        """The statistics of one chunk. Padding has a status that is no code."""
        tally = (status[:, None] == xp.arange(len(Status))).sum(axis=0)
        values, ok = populations.astype(float), (status == Status.OK)[:, None, None]
        mean = xp.sum(values, axis=0, where=ok) / xp.maximum(tally[0], 1)
        return cls(
            tally,
            mean,
            xp.sum((values - mean) ** 2, axis=0, where=ok),
            xp.min(values, axis=0, where=ok, initial=np.inf),
            xp.max(values, axis=0, where=ok, initial=-np.inf),
            xp.sum(values == 0, axis=0, where=ok),
        )

    def merge(self, other: "RunningMoments", xp: ModuleType) -> "RunningMoments":
        """The statistics of both, by the pairwise update of Chan, Golub and LeVeque."""
        tally, shift = self.tally + other.tally, other.mean - self.mean
        share = other.tally[0] / xp.maximum(tally[0], 1)
        return RunningMoments(
            tally,
            self.mean + share * shift,
            self.squares + other.squares + shift**2 * share * self.tally[0],
            xp.minimum(self.minimum, other.minimum),
            xp.maximum(self.maximum, other.maximum),
            self.zeros + other.zeros,
        )

    def summary(self, species: tuple[str, ...], times: Values, xp: ModuleType) -> PathSummary:
        """The finished summary."""
        count = xp.where(self.tally[0] > 0, self.tally[0], np.nan)
        mean, minimum, maximum = (
            xp.where(count > 0, values, np.nan)
            for values in (self.mean, self.minimum, self.maximum)
        )
        sd = xp.sqrt(self.squares / xp.where(count > 1, count - 1, np.nan))
        return PathSummary(
            species, times, mean, sd, minimum, maximum, self.zeros / count, self.tally
        )
