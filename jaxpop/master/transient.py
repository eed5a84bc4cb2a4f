"""The law of a process through time, from its master equation."""

import warnings
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpop.master.law import MasterSolution
from jaxpop.master.propagation import Advanced, propagator
from jaxpop.numerics.forward import differentiate_forwards
from jaxpop.process.agenda import check_interventions, refuse_triggers
from jaxpop.process.arguments import (
    as_arrays,
    intervals,
    is_concrete,
    is_first,
    output_times,
    starting_time,
)
from jaxpop.process.definition import Params, Process, held_counts, state_vector
from jaxpop.process.jumps import refuse_moving_jumps
from jaxpop.process.lattice import Lattice, Limits, build_lattice, require_state
from jaxpop.support.errors import InputError, JaxpopWarning

BROKEN_RATE = (
    "The process reaches a state where a rate is negative, infinite or NaN. "
    "Check the parameters and the rates."
)
OVERDRAWN = (
    "events would have taken more individuals than there were, and are left out. Make each rate 0 "
    "when its event cannot happen."
)


def master_equation(
    process: Process,
    start: Mapping[str, ArrayLike],
    times: ArrayLike,
    *,
    params: Params | None = None,
    start_time: ArrayLike = 0.0,
    limits: Limits | None = None,
    tolerance: float = 1e-6,
    max_states: int = 5_000_000,
    max_steps: int = 10_000_000,
    max_step: float | None = None,
) -> MasterSolution:
    """The probability of every state at each time, exact but for what crosses the limits.

    Works under `jit`, `vmap` and `grad`; a gradient costs about one more solution for each
    parameter. An event that would make a population negative does not happen, and is reported.

    Args:
        process: The process.
        start: Whole numbers by species; those left out are 0.
        times: When to report the law, in rising order.
        params: Passed to the rates.
        start_time: When the process starts.
        limits: Each species's largest count, or `(smallest, largest)`. A species that a conserved
            total bounds may be left out. Conserved totals never add to the number of states.
        tolerance: The lost probability, or mean number of events that would overdraw, above which
            `ok` is False and a warning is given.
        max_states: A larger space is refused before any work is done.
        max_steps: Most steps between two times. Fixed rates take about one step for each event
            of the busiest state.
        max_step: The longest step. It is needed only for a rate whose use of t cannot be bounded,
            which draws a warning.

    Returns:
        `probabilities` [time, state], `states`, `mean`, `covariance`, `sd`, `marginal(name)`,
        `lost` [time] and `ok`.
    """
    if max_step is not None and not (isinstance(max_step, int | float) and max_step > 0):
        raise InputError(f"max_step must be a positive number, not {max_step!r}.")
    origin, begin = held_counts(state_vector(process, start)), starting_time(start_time)
    refuse_triggers(process, "master_equation")
    check_interventions(process, params or {}, start_time=begin)
    lattice = build_lattice(process, start, limits, max_states, params)
    grid, params = output_times(times, begin), as_arrays(params)
    require_state(process, lattice, origin)
    solution, stuck, overdrawn = _solve(
        process, lattice, origin, begin, grid, params, tolerance, max_steps, max_step
    )
    if is_concrete(solution) and not solution.ok:
        message = _complaint(solution, float(stuck), max_steps)
        if overdrawn > tolerance and stuck <= 0:
            message = f"On average {overdrawn:.3g} {OVERDRAWN}"
        warnings.warn(message, JaxpopWarning, stacklevel=2)
    return refuse_moving_jumps(solution, process, params, begin, grid)


def point_mass(lattice: Lattice, start: Float[Array, " species"]) -> Float[Array, " state"]:
    """The law that is certain of `start`, or NaN where a traced start is off the lattice."""
    law = jnp.zeros(lattice.size).at[lattice.index(start)].set(1)
    return jnp.where(lattice.contains(start), law, jnp.nan)


@eqx.filter_jit
def _solve(
    process: Process,
    lattice: Lattice,
    start: Float[Array, " species"],
    start_time: Float[Array, ""],
    times: Float[Array, " time"],
    params: Params,
    tolerance: float,
    max_steps: int,
    max_step: float | None,
) -> tuple[MasterSolution, Array, Array]:
    def march() -> Advanced:
        advance = propagator(
            process,
            lattice,
            start,
            params,
            interval_count=len(times),
            max_steps=max_steps,
            max_step=max_step,
        )

        def step(law: Array, interval: tuple[Array, ...]) -> tuple[Array, Advanced]:
            advanced = advance(law, *interval)
            return advanced.law, advanced

        spans = *intervals(times, start_time), is_first(times)
        return jax.lax.scan(step, point_mass(lattice, start), spans)[1]

    path = differentiate_forwards(march)
    lost, stuck, overdrawn = jnp.cumsum(path.lost), path.stuck.sum(), path.overdrawn.sum()
    states, exists = lattice.states(start)
    solution = MasterSolution(
        species=process.species,
        _lattice=lattice,
        states=jnp.where(exists[:, None], states, -1),
        probabilities=path.law,
        ok=(lost[-1] <= tolerance) & (stuck <= 0) & (overdrawn <= tolerance),
        times=times,
        lost=lost,
    )
    return solution, stuck, overdrawn


def _complaint(solution: MasterSolution, stuck: float, max_steps: int) -> str:
    if np.isnan(solution.lost[-1]):
        return (
            f"The master equation needs more steps between two times than max_steps = "
            f"{max_steps:,} or this precision allows, so the result is NaN from there on. Narrow "
            "the limits to leave out the busiest states, raise max_steps, or enable float64."
        )
    if stuck > 0:
        return f"{BROKEN_RATE} Probability {stuck:.3g} went there and is left out."
    return (
        f"Probability {float(solution.lost[-1]):.3g} crossed the limits by t = "
        f"{float(solution.times[-1]):g} and is missing from the result. Widen the limits."
    )
