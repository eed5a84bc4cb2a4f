"""Exact means and covariances of a linear process, whose equations close at second order."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxpop.linear.arguments import Start, check_process, report_failure, starting_counts, time_span
from jaxpop.linear.flow import solve_with_rates
from jaxpop.numerics.ode import Solver
from jaxpop.numerics.refusals import one_or_nan
from jaxpop.process.agenda import Agenda
from jaxpop.process.arguments import as_arrays, is_concrete
from jaxpop.process.branching import Branching
from jaxpop.process.definition import Params, Process
from jaxpop.process.jumps import refuse_moving_jumps
from jaxpop.support.errors import InputError

if TYPE_CHECKING:
    import xarray


class Moments(eqx.Module):
    """Means and covariances of the populations and of the event counts.

    Attributes:
        species: Names along the species axes.
        events: Names along the event axes.
        times: The times of the first axis.
        mean: Mean populations.
        covariance: Their covariance.
        event_mean: Mean numbers of events since the start.
        event_covariance: Their covariance.
        cross_covariance: Covariance of each population with each event count.
        ok: False, with NaN values, if the solve failed under `jit` or `vmap`.
    """

    species: tuple[str, ...] = eqx.field(static=True)
    events: tuple[str, ...] = eqx.field(static=True)
    times: Float[Array, " time"]
    mean: Float[Array, "time species"]
    covariance: Float[Array, "time species species"]
    event_mean: Float[Array, "time event"]
    event_covariance: Float[Array, "time event event"]
    cross_covariance: Float[Array, "time species event"]
    ok: Bool[Array, ""]

    def to_xarray(self) -> "xarray.Dataset":
        """The moments with named axes; second axes are `other` and `other_event`."""
        import xarray

        axes = {
            "mean": ("time", "species"),
            "covariance": ("time", "species", "other"),
            "event_mean": ("time", "event"),
            "event_covariance": ("time", "event", "other_event"),
            "cross_covariance": ("time", "species", "event"),
            "ok": (),
        }
        species, events = list(self.species), list(self.events)
        names = {"species": species, "other": species, "event": events, "other_event": events}
        return xarray.Dataset(
            {name: (dims, np.asarray(getattr(self, name))) for name, dims in axes.items()},
            coords={"time": np.asarray(self.times), **names},
        )


def moments(
    process: Process,
    start: Start,
    times: ArrayLike,
    *,
    params: Params | None = None,
    start_time: ArrayLike = 0.0,
    solver: Solver | None = None,
) -> Moments:
    """Exact means and covariances of populations and event counts, under `jit`, `vmap`, `grad`.

    Args:
        process: A process whose rates are linear in the populations, plus any constant.
        start: Whole numbers by species; those left out are 0.
        times: When to report, in rising order.
        params: Passed to the rates.
        start_time: When the process starts.
        solver: Method and tolerances, such as `Solver(stiff=True)`.
    """
    counts, params = starting_counts(process, start, has_derivative=True), as_arrays(params)
    grid, begin = time_span(times, start_time)
    if grid.ndim > 1 or grid.size == 0:
        raise InputError(f"times has shape {grid.shape}; give a list of one or more times.")
    grid = grid.reshape(-1)
    if is_concrete(grid) and (np.diff(grid) < 0).any():
        raise InputError("times must be in rising order.")
    check_process(process, params, begin, is_whole=False)
    result = _integrate(process, counts, grid, begin, params, solver)
    report_failure(result.ok, process, params, (grid, begin), "the moments")
    return refuse_moving_jumps(result, process, params, begin, grid)


@eqx.filter_jit
def _integrate(
    process: Process,
    counts: Array,
    times: Array,
    start_time: Array,
    params: Params,
    solver: Solver | None,
) -> Moments:
    branching = Branching.of(process, params)
    species, events = len(process.species), len(process.events)
    # Event counts are treated as further populations, which no rate reads.
    jumps = jnp.vstack([process.incidence.T, jnp.eye(events)])
    sources = np.arange(species + 1)[:, None]

    def field(rates: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        mean, covariance = state
        matrix = jnp.zeros((events, species + 1)).at[branching.events, sources].add(rates)
        coefficients, arrivals = matrix[:, :-1], matrix[:, -1]
        flux = coefficients @ mean[:species] + arrivals
        spread = jumps @ (coefficients @ covariance[:species])
        return jumps @ flux, spread + spread.T + (jumps * flux) @ jumps.T

    initial = jnp.pad(jnp.nan_to_num(counts), (0, events)), jnp.zeros((species + events,) * 2)
    agenda = Agenda.of(process, params, is_whole=False)

    def solve(state: tuple[Array, Array], begin: Array, ends: Array) -> tuple[Array, Array]:
        return solve_with_rates(branching, params, field, state, begin, ends, solver)[0]

    def intervene(state: tuple[Array, Array], row: Array) -> tuple[Array, Array]:
        return agenda.on_moments(row, *state)

    mean, covariance = agenda.follow(solve, intervene, initial, start_time, times)
    ok = jnp.isfinite(covariance).all() & jnp.isfinite(counts).all()
    mean, covariance = mean * one_or_nan(ok), covariance * one_or_nan(ok)
    x, n = slice(species), slice(species, None)
    return Moments(
        species=process.species,
        events=process.event_names,
        times=times,
        mean=mean[:, x],
        covariance=covariance[:, x, x],
        event_mean=mean[:, n],
        event_covariance=covariance[:, n, n],
        cross_covariance=covariance[:, x, n],
        ok=ok,
    )
