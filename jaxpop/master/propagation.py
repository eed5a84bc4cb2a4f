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

# By the bits of a float, the standard deviations of the Poisson law that are summed. The tails
# left out hold under 3e-19 and 2e-9, which is below eps.
_DEVIATIONS = {64: 9, 32: 6}
# Rounding errors add up, by as much as eps a step, so this allows float32 about 170,000 steps.
_MOST_ROUNDING = 0.02
_RTOL = 1e-9
_TALLIES = 3  # the fields of `Advanced` that follow the law


class Advanced(NamedTuple):
    """A law after an interval, with what it lost at the limits and to unusable rates.

    `overdrawn` is the mean number of events that did not happen for want of individuals. All four
    are NaN where the interval needed too many steps.
    """

    law: Float[Array, " state"]
    lost: Float[Array, ""]
    stuck: Float[Array, ""]
    overdrawn: Float[Array, ""]


class _Series(NamedTuple):
    """The Poisson mixture up to a term. `power` and `mixture` are (padded law, lost, overdrawn)."""

    term: Float[Array, ""]
    weight: Float[Array, ""]
    power: tuple[Array, Array, Array]
    mixture: tuple[Array, Array, Array]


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
        more = leg(so_far.law, t0, t1)
        return more._replace(
            lost=so_far.lost + more.lost,
            stuck=so_far.stuck + more.stuck,
            overdrawn=so_far.overdrawn + more.overdrawn,
        )

    def intervene(so_far: Advanced, row: Array) -> Advanced:
        law, lost = intervened_law(process, lattice, states, agenda, row, so_far.law)
        return so_far._replace(law=law, lost=so_far.lost + lost)

    def cross(law: Array, t0: Array, t1: Array, is_start: Array) -> Advanced:
        first = Advanced(law, *jnp.zeros(_TALLIES, law.dtype))
        return agenda.cross(advance, intervene, first, t0, t1, is_start)

    return cross


def _uniformization(generator: Generator, max_steps: int) -> _Leg:
    """p exp(Qt) as a Poisson mixture of powers of I + Q/Λ, in which nothing is subtracted."""
    clock = generator.uniform_rate
    arrivals = generator.arrivals / clock
    leak, overdraw = generator.leak / clock, generator.overdraw / clock
    stay = 1 - generator.exit_rate / clock
    reach = generator.reach
    precision = jnp.finfo(stay.dtype)
    max_steps = min(max_steps, int(_MOST_ROUNDING / precision.eps))
    deviations = _DEVIATIONS[precision.bits]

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
        last = mean + deviations * jnp.sqrt(mean) + 2 * deviations  # a small mean has a long tail
        feasible = (last <= max_steps) & jnp.isfinite(law.sum())

        def add_term(series: _Series) -> _Series:
            count, weight, power, mixture = series
            # Weights start from 1 at the first that matters: exp(-ticks) would underflow.
            used = jnp.where(count >= first, weight, 0)
            mixture = jax.tree.map(lambda so_far, term: so_far + used * term, mixture, power)
            weight = jnp.where(count >= first, weight * ticks / (count + 1), weight)
            return _Series(count + 1, weight, tick(*power), mixture)

        zero = jnp.zeros((), law.dtype)
        power = (jnp.pad(law, reach), zero, zero)
        series = _Series(zero, zero + 1, power, jax.tree.map(jnp.zeros_like, power))
        series = jax.lax.while_loop(lambda now: feasible & (now.term <= last), add_term, series)
        padded, lost, overdrawn = series.mixture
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
        held = extended[:-_TALLIES]
        law = jnp.where(generator.broken, 0, held)
        inflow = generator.inflow(generator.arrivals, jnp.pad(law, generator.reach))
        # While a state's rates are unusable, what is there drains away as stuck.
        drain = jnp.where(generator.broken, held, 0) / jnp.where(t1 > t0, t1 - t0, 1)
        change = inflow - generator.exit_rate * law - drain
        tallies = [generator.leak @ law, drain.sum(), generator.overdraw @ law]
        return jnp.append(change, jnp.stack(tallies))

    atol = float(jnp.finfo(law.dtype).eps) ** 0.85 / 100  # 5e-16 in float64, 1e-8 in float32
    final = step_through(
        field,
        jnp.pad(law, (0, _TALLIES)),
        t0,
        t1,
        stride,
        rtol=_RTOL,
        atol=atol,
        min_steps=min_steps,
        max_steps=max_steps,
    )
    # The solver's own error, which is below atol, can take either sign.
    final = jnp.where(final < 0, 0, final)
    return Advanced(final[:-_TALLIES], *final[-_TALLIES:])
