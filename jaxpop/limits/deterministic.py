"""The deterministic limit alone, which costs one equation for each species."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxpop.limits.flow import drift
from jaxpop.limits.path import is_usable_path, path_complaint, real_start
from jaxpop.numerics.ode import Solver, solve_ode
from jaxpop.numerics.refusals import one_or_nan
from jaxpop.process.agenda import Agenda, check_interventions, refuse_triggers
from jaxpop.process.arguments import (
    as_arrays,
    is_concrete,
    least_steps,
    output_times,
    starting_time,
)
from jaxpop.process.definition import Params, Process
from jaxpop.process.jumps import refuse_moving_jumps
from jaxpop.process.network import Network, tabulate
from jaxpop.process.pulses import safe_stride
from jaxpop.support.errors import JaxpopWarning

if TYPE_CHECKING:
    import xarray


class DeterministicPath(eqx.Module):
    """The populations in the limit of large numbers.

    Attributes:
        species: Names along the species axis.
        times: The times of the first axis.
        mean: The populations, as in `LinearNoise`.
        ok: False where the solver failed or a rate was unusable; outside jit a warning says so.
    """

    species: tuple[str, ...] = eqx.field(static=True)
    times: Float[Array, " time"]
    mean: Float[Array, "time species"]
    ok: Bool[Array, ""]

    def to_xarray(self) -> "xarray.Dataset":
        """The path with named axes."""
        import xarray

        return xarray.Dataset(
            {"mean": (("time", "species"), np.asarray(self.mean)), "ok": bool(self.ok)},
            coords={"time": np.asarray(self.times), "species": list(self.species)},
        )


def deterministic_path(
    process: Process,
    start: Mapping[str, ArrayLike],
    times: ArrayLike,
    *,
    params: Params | None = None,
    start_time: ArrayLike = 0.0,
    solver: Solver | None = None,
) -> DeterministicPath:
    """The `mean` of `linear_noise`, which takes the same arguments, without its covariance."""
    origin, begin = real_start(process, start), starting_time(start_time)
    refuse_triggers(process, "deterministic_path")
    check_interventions(process, params or {}, is_whole=False, start_time=begin)
    network = tabulate(process, params or {})
    grid, params = output_times(times, begin), as_arrays(params)
    path = _integrate(process if network is None else network, origin, begin, grid, params, solver)
    if is_concrete(path) and not path.ok:
        failed = ~np.isfinite(path.mean).all(axis=1)
        warnings.warn(path_complaint(failed, grid), JaxpopWarning, stacklevel=2)
    return refuse_moving_jumps(path, process, params, begin, grid) if network is None else path


@eqx.filter_jit
def _integrate(
    model: Process | Network,
    start: Array,
    start_time: Array,
    times: Array,
    params: Params,
    solver: Solver | None,
) -> DeterministicPath:
    agenda, min_steps, stride = Agenda.of(model, params, is_whole=False), 1, None
    if isinstance(model, Process):
        min_steps = least_steps(model, params, len(times) if model.interventions else 1)
        stride = safe_stride(model, params, solver.max_step if solver else None)

    def field(t: Array, state: Array) -> Array:
        if isinstance(model, Network):
            return model.drift(model.rates(state))
        return drift(model, state, params, t)

    def solve(state: Array, begin: Array, ends: Array) -> Array:
        is_going = jnp.isfinite(state).all() & jnp.all(jnp.diff(ends, prepend=begin) >= 0)
        ends = jnp.where(is_going, ends, begin)
        saved, _ = solve_ode(
            field, state, ends, solver, start=begin, min_steps=min_steps, stride=stride
        )
        return saved * one_or_nan(is_going)

    def intervene(state: Array, row: Array) -> Array:
        keep, add = agenda.effect(row, len(state))
        return keep * state + add

    mean = agenda.follow(solve, intervene, start, start_time, times)
    is_usable = is_usable_path(model, params, start, start_time, mean, times)
    return DeterministicPath(model.species, times, mean, is_usable & jnp.isfinite(mean).all())
