"""Carrying a law forward in time: uniformization for fixed rates, an ODE solver otherwise."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpop.master.generator import Generator, build_generator
from jaxpop.master.intervening import intervened_law
from jaxpop.numerics.ode import Stride
from jaxpop.process.agenda import Agenda
from jaxpop.process.arguments import least_steps, uses_time
from jaxpop.process.definition import Params, Process
from jaxpop.process.lattice import Lattice
from jaxpop.process.pulses import safe_stride, step_through


class Advanced(NamedTuple):
    """A law after an interval, with what it lost at the limits and to unusable rates.

    `overdrawn` is the mean number of events that did not happen for want of individuals. All four
    are NaN where the interval needed too many steps.
    """

    law: Float[Array, " state"]
    lost: Float[Array, ""]
    stuck: Float[Array, ""]
    overdrawn: Float[Array, ""]


_Leg = Callable[[Array, Array, Array], Advanced]


def propagator(
    process: Process,
    lattice: Lattice,
    start: Float[Array, " species"],
    params: Params,
    *,
    interval_count: int,
    max_steps: int,
    max_step: float | None = None,
) -> Callable[[Array, Array, Array, Array], Advanced]:
    """A function `(law, t0, t1, is_start)` that solves the master equation; forward mode only."""
    (states, exists), agenda = lattice.states(start), Agenda.of(process, params)

    def generator_at(t: Array | float) -> Generator:
        return build_generator(process, lattice, states, exists, params, t)

    least = least_steps(process, params, interval_count)
    stride = safe_stride(process, params, max_step)

    def integrate(law: Array, t0: Array, t1: Array) -> Advanced:
        min_steps = jnp.maximum(least, jax.lax.stop_gradient(t1 - t0) / (max_step or jnp.inf))
        return _integrate(generator_at, law, t0, t1, stride, min_steps, max_steps)

    leg = integrate if uses_time(process, params) else _uniformization(generator_at(0.0), max_steps)

    def advance(so_far: Advanced, t0: Array, t1: Array) -> Advanced:
        law, *more = leg(so_far.law, t0, t1)
        return Advanced(law, *map(jnp.add, so_far[1:], more))

    def intervene(so_far: Advanced, row: Array) -> Advanced:
        law, lost = intervened_law(process, lattice, states, agenda, row, so_far.law)
        return so_far._replace(law=law, lost=so_far.lost + lost)

    def cross(law: Array, t0: Array, t1: Array, is_start: Array) -> Advanced:
        first = Advanced(law, *jnp.zeros(3, law.dtype))
        return agenda.cross(advance, intervene, first, t0, t1, is_start)

    return cross


def _uniformization(generator: Generator, max_steps: int) -> _Leg:
    """p exp(Qt) as a Poisson mixture of powers of I + Q/Λ, in which nothing is subtracted."""
    # The mixture is exact for any Λ above the exit rates, so Λ has no derivative.
    fastest = jax.lax.stop_gradient(generator.exit_rate.max())
    clock = jnp.where(fastest > 0, fastest, 1)
    arrivals = generator.arrivals / clock
    leak, overdraw = generator.leak / clock, generator.overdraw / clock
    stay = 1 - generator.exit_rate / clock
    reach = generator.reach
    precision = jnp.finfo(stay.dtype)
    # Rounding errors add up step by step, and float32 cannot afford as many.
    max_steps = min(max_steps, int(0.02 / precision.eps))
    deviations = 9 if precision.bits == 64 else 6

    may_overdraw = overdraw.any()

    def count_overdraws(padded: Array) -> Array:
        return overdraw @ jax.lax.stop_gradient(padded[reach:-reach])

    def tick(padded: Array, lost: Array, overdrawn: Array) -> tuple[Array, Array, Array]:
        law = padded[reach:-reach]
        moved = stay * law + generator.inflow(arrivals, padded)
        # Most processes never overdraw, and are spared a pass over the states.
        more = jax.lax.cond(may_overdraw, count_overdraws, lambda _: 0 * clock, padded)
        return jnp.pad(moved, reach), lost + leak @ law, overdrawn + more

    def advance(law: Array, t0: Array, t1: Array) -> Advanced:
        ticks = clock * (t1 - t0)
        mean = jax.lax.stop_gradient(ticks)
        first = jnp.floor(jnp.maximum(mean - deviations * jnp.sqrt(mean), 0))
        last = mean + deviations * jnp.sqrt(mean) + 2 * deviations
        feasible = (last <= max_steps) & jnp.isfinite(law.sum())

        def add_term(carry: tuple) -> tuple:
            count, weight, power, mixture = carry
            # Weights start from 1 at the first that matters: exp(-ticks) would underflow.
            used = jnp.where(count >= first, weight, 0)
            mixture = jax.tree.map(lambda so_far, term: so_far + used * term, mixture, power)
            weight = jnp.where(count >= first, weight * ticks / (count + 1), weight)
            return count + 1, weight, tick(*power), mixture

        zero = jnp.zeros((), law.dtype)
        power = (jnp.pad(law, reach), zero, zero)
        *_, (padded, lost, overdrawn) = jax.lax.while_loop(
            lambda carry: feasible & (carry[0] <= last),
            add_term,
            (zero, zero + 1, power, jax.tree.map(jnp.zeros_like, power)),
        )
        total = padded.sum() + lost
        scale = jnp.where(feasible, law.sum() / jnp.where(total > 0, total, 1), jnp.nan)
        after = scale * padded[reach:-reach]
        stuck = jnp.where(generator.broken, after, 0)
        return Advanced(after - stuck, scale * lost, stuck.sum(), scale * overdrawn)

    return advance


def _integrate(
    generator_at: Callable[[Array], Generator],
    law: Array,
    t0: Array,
    t1: Array,
    stride: Stride | None,
    min_steps: Array,
    max_steps: int,
) -> Advanced:
    def field(t: Array, extended: Array) -> Array:
        generator = generator_at(t)
        law = jnp.where(generator.broken, 0, extended[:-3])
        inflow = generator.inflow(generator.arrivals, jnp.pad(law, generator.reach))
        # While a state's rates are unusable, what is there drains away as stuck.
        drain = jnp.where(generator.broken, extended[:-3], 0) / jnp.where(t1 > t0, t1 - t0, 1)
        change = inflow - generator.exit_rate * law - drain
        tallies = [generator.leak @ law, drain.sum(), generator.overdraw @ law]
        return jnp.append(change, jnp.stack(tallies))

    atol = float(jnp.finfo(law.dtype).eps) ** 0.85 / 100
    final = step_through(
        field,
        jnp.pad(law, (0, 3)),
        t0,
        t1,
        stride,
        rtol=1e-9,
        atol=atol,
        min_steps=min_steps,
        max_steps=max_steps,
    )
    # The solver's own error, which is below atol, can take either sign.
    final = jnp.where(final < 0, 0, final)
    return Advanced(final[:-3], *final[-3:])
