"""The deterministic limit of a process and the linear noise about it (Pollett 1990, section 3)."""

import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxpop.limits.flow import limit_rates, linearise, product
from jaxpop.limits.gaussian import LinearNoise, chain_intervals, warn_near_zero
from jaxpop.numerics.forward import differentiate_forwards
from jaxpop.numerics.ode import Solver, solve_ode
from jaxpop.numerics.refusals import one_or_nan
from jaxpop.process.agenda import Agenda, check_interventions, refuse_triggers
from jaxpop.process.arguments import (
    as_arrays,
    intervals,
    is_concrete,
    is_first,
    least_steps,
    output_times,
    starting_time,
)
from jaxpop.process.definition import Params, Process, state_vector
from jaxpop.process.jumps import refuse_moving_jumps, warn_of_population_jumps
from jaxpop.process.network import Network
from jaxpop.process.pulses import safe_stride
from jaxpop.support.errors import InputError, JaxpopWarning


def linear_noise(
    process: Process,
    start: Mapping[str, ArrayLike],
    times: ArrayLike,
    *,
    params: Params | None = None,
    start_time: ArrayLike = 0.0,
    solver: Solver | None = None,
) -> LinearNoise:
    """The deterministic path and the Gaussian spread about it, under `jit`, `vmap` and `grad`.

    The moments are exact where every rate is linear in the populations. Otherwise their relative
    error falls as the populations grow, and a warning is given where the spread reaches zero.

    Args:
        process: The process.
        start: Populations by species; those left out are 0.
        times: When to report, in rising order.
        params: Passed to the rates.
        start_time: When the process starts.
        solver: Method and tolerances, such as `Solver(stiff=True)`.

    Returns:
        `mean` [time, species], `covariance`, `sd`, `monodromy`, `near_zero`, `ok` and
        `sample(key, replicates)`.
    """
    origin, params, begin = real_start(process, start), as_arrays(params), starting_time(start_time)
    refuse_triggers(process, "linear_noise")
    check_interventions(process, params, is_whole=False, start_time=begin)
    grid = output_times(times, begin)
    noise = _integrate(process, origin, begin, grid, params, solver)
    if is_concrete(noise) and not noise.ok:
        is_finite = np.isfinite(noise.covariance).all(axis=(1, 2)) & np.isfinite(noise.mean).all(1)
        warnings.warn(path_complaint(~is_finite, grid), JaxpopWarning, stacklevel=2)
    else:
        warn_near_zero(noise)
    return refuse_moving_jumps(noise, process, params, begin, grid)


def real_start(process: Process, start: Mapping[str, ArrayLike]) -> Float[Array, " species"]:
    """The start as a vector, which need not be whole."""
    origin = state_vector(process, start)
    if origin.ndim != 1 or (is_concrete(origin) and not np.all((origin >= 0) & (origin < np.inf))):
        raise InputError(f"The start is {dict(start)}; give each species one number of 0 or more.")
    return origin


def moment_slopes(
    process: Process, params: Params, t: Array, moments: Float[Array, "row species"]
) -> Float[Array, "row species"]:
    """Time derivative of the mean, the covariance and any monodromy matrix, stacked as rows."""
    count = len(process.species)
    change, jacobian, diffusion = linearise(process, moments[0], params, t)
    spread = product(jacobian, moments[1 : 1 + count])
    slopes = [change, spread + spread.T + diffusion]
    if len(moments) > 1 + count:
        slopes.append(product(jacobian, moments[1 + count :]))
    return jnp.vstack(slopes)


@eqx.filter_jit
def _integrate(
    process: Process,
    start: Array,
    start_time: Array,
    times: Array,
    params: Params,
    solver: Solver | None,
) -> LinearNoise:
    warn_of_population_jumps(process, params)
    count, agenda = len(start), Agenda.of(process, params, is_whole=False)
    min_steps = least_steps(process, params, len(times))
    stride = safe_stride(process, params, solver.max_step if solver else None)

    # A state is the mean, and the covariance stacked on the monodromy matrix.
    def field(t: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        slopes = moment_slopes(process, params, t, jnp.vstack(state))
        return slopes[0], slopes[1:]

    def advance(state: tuple[Array, Array], begin: Array, end: Array) -> tuple[Array, Array]:
        going = jnp.isfinite(state[0]).all() & (end >= begin)
        end = jnp.where(going, end, begin)
        saved, _ = solve_ode(
            field, state, end[None], solver, start=begin, min_steps=min_steps, stride=stride
        )
        return jax.tree.map(lambda part: part[0] * one_or_nan(going), saved)

    def intervene(state: tuple[Array, Array], row: Array) -> tuple[Array, Array]:
        mean, matrices = state
        covariance, monodromy = matrices[:count], matrices[count:]
        mean, covariance = agenda.on_moments(row, mean, covariance)
        keep, _ = agenda.effect(row, count)
        return mean, jnp.vstack([covariance, keep[:, None] * monodromy])

    # Each interval starts afresh: sampling needs its own monodromy, and the quotient of two that
    # have decayed would be noise.
    def cross(mean: Array, interval: tuple[Array, ...]) -> tuple[Array, tuple]:
        fresh = jnp.eye(2 * count, count, -count, dtype=start.dtype)  # 0 above the identity
        mean, matrices = agenda.cross(advance, intervene, (mean, fresh), *interval)
        return mean, (mean, matrices[count:], matrices[:count])

    # Reverse mode through a scan drops the solver's own rule, which a second derivative needs.
    means, transitions, innovations = differentiate_forwards(
        lambda: jax.lax.scan(cross, start, (*intervals(times, start_time), is_first(times)))[1]
    )
    usable = is_usable_path(process, params, start, start_time, means, times)
    return chain_intervals(process.species, times, means, transitions, innovations, usable)


def is_usable_path(
    model: Process | Network,
    params: Params,
    start: Float[Array, " species"],
    start_time: Float[Array, ""],
    means: Float[Array, "time species"],
    times: Float[Array, " time"],
) -> Bool[Array, ""]:
    """Whether no rate or population is negative, at the start or at any of the times."""
    visited = jax.lax.stop_gradient(jnp.vstack([start, means]))
    usable_at = jax.vmap(lambda state, t: _is_usable_state(model, state, params, t))
    return usable_at(visited, jnp.append(start_time, times)).all()


def _is_usable_state(process: Any, state: Array, params: Params, t: Array) -> Array:
    """A rate such as x(x - 1) may dip below 0 between whole numbers, but not at the nearest."""
    rates = limit_rates(process, state, params, t)
    whole = process.rates(jnp.round(state), params, t)
    rounding = jnp.sqrt(jnp.finfo(state.dtype).eps) * jnp.abs(rates).max()
    return jnp.all((rates >= -rounding) | (whole >= 0)) & jnp.all(state > -0.5)


def path_complaint(failed: Bool[Any, " time"], times: Float[Array, " time"]) -> str:
    """Why a path is not `ok`, given the times at which it is not finite."""
    if not failed.any():
        return (
            "A rate or a population is negative along the path. Check the parameters, and that "
            "each rate is 0 when its event has nobody to remove."
        )
    return (
        f"The equations could not be solved up to t = {times[failed.argmax()]:g}, and the "
        "result is NaN from there on. Look for a NaN rate or unbounded growth; if the rates differ "
        "by many orders of magnitude pass solver=Solver(stiff=True)."
    )
