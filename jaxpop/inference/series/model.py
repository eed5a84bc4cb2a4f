"""A process and its series, posed as a likelihood for the optimiser and the sampler."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpop.inference.series.filters import Scores, Track, score_series, sum_scores
from jaxpop.inference.series.observed import Observed
from jaxpop.inference.series.parameters import ProcessParameter
from jaxpop.numerics.forward import differentiate_forwards
from jaxpop.numerics.ode import Solver
from jaxpop.observations.series import CountSeries
from jaxpop.process.agenda import timed_interventions
from jaxpop.process.definition import Process, require_species
from jaxpop.process.interventions import read_setting
from jaxpop.process.lattice import Lattice
from jaxpop.support.errors import InputError

Start = Mapping[str, float | str]


class Given(NamedTuple):
    """What the user holds fixed. `priors` is None for a fit by maximum likelihood."""

    process: Process
    params: dict[str, Any]
    priors: dict[str, Any] | None


class SeriesData(NamedTuple):
    """Every array of a fit: the series, the guess's position, and the arrays within `Given`."""

    tracks: Track
    guess: Float[np.ndarray, " parameter"]
    arrays: list[Any]


@dataclass(frozen=True)
class SeriesModel:
    """Everything but the arrays, so that fits of equal models share one compilation.

    Attributes:
        columns: What each column of counts measures.
        method: The lattice of the master equation, or the solver for linear noise.
        parameters: Those fitted.
        start_names: For each species, the parameter that is its starting number, if any.
        layout: The structure of `Given`.
        constants: Its leaves that are not arrays, with None in the place of each array.
    """

    columns: tuple[Observed, ...]
    method: Lattice | Solver | None
    parameters: tuple[ProcessParameter, ...]
    start_names: tuple[str | None, ...]
    layout: Any
    constants: tuple[Any, ...]

    def given(self, data: SeriesData) -> Given:
        """The user's process, fixed parameters and priors."""
        return self.layout.unflatten(eqx.combine(data.arrays, list(self.constants)))

    def values(self, position: Array | np.ndarray, numbers: Any = jnp) -> dict[str, Any]:
        """The fitted parameters by name."""
        pairs = zip(self.parameters, position, strict=True)
        return {parameter.name: parameter.value(place, numbers) for parameter, place in pairs}

    def scores(self, position: Array, data: SeriesData) -> Scores:
        """The filter's view of every count, with a first axis of series."""
        process, fixed, _ = self.given(data)
        params = fixed | self.values(position)

        def score(track: Track) -> Scores:
            pairs = zip(self.start_names, track.start, strict=True)
            start = jnp.stack([count if name is None else params[name] for name, count in pairs])
            return score_series(
                process, self.columns, self.method, params, track._replace(start=start)
            )

        if isinstance(self.method, Lattice) or len(data.tracks.start) == 1:
            return jax.lax.map(score, data.tracks)
        return jax.vmap(score)(data.tracks)

    def evaluate(self, position: Array, data: SeriesData) -> tuple[Array, Array]:
        """The log-likelihood plus any log-prior; and each parameter's mark, then a `Tally`."""
        totals = differentiate_forwards(lambda: sum_scores(self.scores(position, data)))
        triples = zip(self.parameters, position, data.guess, strict=True)
        marks = [parameter.mark(place, guess) for parameter, place, guess in triples]
        return totals[0] + self.log_prior(position, data), jnp.append(jnp.stack(marks), totals)

    def log_prior(self, position: Array, data: SeriesData) -> Array:
        """The log-density of the position under the priors; 0 if there are none."""
        priors, total = self.given(data).priors, jnp.zeros(())
        if priors is not None:
            for parameter, place, guess in zip(self.parameters, position, data.guess, strict=True):
                total += parameter.log_prior(place, guess, priors.get(parameter.name))
        return total


def split_arrays(given: Given) -> tuple[list[Any], Any, tuple[Any, ...]]:
    """`given` as NumPy arrays, its structure, and its other leaves."""
    leaves, layout = jax.tree.flatten(given)
    arrays, constants = eqx.partition(leaves, eqx.is_array)
    return jax.tree.map(np.asarray, arrays), layout, tuple(constants)


def build_tracks(
    process: Process,
    series: CountSeries,
    columns: dict[str, Observed],
    start: Start | None,
    params: Mapping[str, Any],
) -> Track:
    """The series with their starts. A start that names a parameter holds its present value."""
    counts = series.counts[..., [series.species.index(name) for name in columns]].astype(float)
    times = series.times.astype(float)
    if start is None:
        due = [read_setting(each.time, params) for each in timed_interventions(process)]
        if 0 in due and 0 in times[:, 0]:
            raise InputError(
                "An intervention at t = 0 would act again on a first row that shows its effect. "
                "Leave it out, or give start."
            )
        return _from_first_rows(process, columns, times, counts)
    require_species(process, start, "The starting state")
    if times.min() < 0:
        raise InputError("Some times are before 0, where the process starts. Shift them.")
    numbers = []
    for species in process.species:
        count = start.get(species, 0)
        if isinstance(count, str) and count not in params:
            raise InputError(f"The start of {species!r} is {count!r}; give that name a guess.")
        number = np.asarray(params[count] if isinstance(count, str) else count, dtype=float)
        is_count = np.all((number >= 0) & (number < np.inf))
        if number.shape not in ((), times.shape[:1]) or not is_count:
            raise InputError(
                f"The start of {species!r} is {count!r}. Give a number of 0 or more, one for each "
                f"of the {len(times)} series, or a parameter's name."
            )
        numbers.append(np.broadcast_to(number, len(times)))
    return Track(np.stack(numbers, axis=1), np.zeros(len(times)), times, counts)


def _from_first_rows(
    process: Process, columns: dict[str, Observed], times: np.ndarray, counts: np.ndarray
) -> Track:
    starts = []
    for species in process.species:
        exact = [column == Observed(species) for column in columns.values()]
        if not any(exact) or np.isnan(counts[:, 0, exact.index(True)]).any():
            raise InputError(
                f"Without start, each series begins at its first row, but that has no exact count "
                f"of {species!r}. Give start, with a parameter's name for an unknown number."
            )
        starts.append(counts[:, 0, exact.index(True)])
    if times.shape[1] < 2 or np.isnan(counts[:, 1:]).all():
        raise InputError("There are no counts after the first row. Give start, or more rows.")
    return Track(np.stack(starts, axis=1), times[:, 0], times[:, 1:], counts[:, 1:])
