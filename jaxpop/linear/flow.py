"""Integration of the characteristic equations (Solari & Natiello 2014, eqs. 12, 34 and 43).

They run backwards in time, from the moment of observation to the start.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, PyTree

from jaxpop.linear.individual import slopes
from jaxpop.numerics.ode import Solver, solve_ode
from jaxpop.process.arguments import least_steps
from jaxpop.process.branching import Branching
from jaxpop.process.definition import Params


def solve_with_rates(
    branching: Branching,
    params: Params,
    field: Callable[[Float[Array, "source slot"], PyTree], PyTree],
    initial: PyTree,
    begin: Float[Array, ""],
    times: Float[Array, " time"],
    solver: Solver | None,
    *,
    backwards: bool = False,
) -> tuple[PyTree, Bool[Array, ""]]:
    """Solve dy/dτ = field(rates, y) in elapsed time τ; NaN if it fails or meets a faulty rate."""
    sign, solver = -1 if backwards else 1, solver or Solver()

    # The faults are integrated, so that a rate is checked wherever the solver reads it.
    def watched(clock: Array, state: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        rates, fault = branching.rates(params, sign * clock)
        return field(rates, state[0]), fault

    in_order = jnp.all(sign * jnp.diff(times, prepend=begin) >= 0) & jnp.isfinite(times).all()
    # Where the rates allow, the clock starts at 0, so that it can resolve a fast first change.
    origin = 0 if branching.varies else begin
    (states, faults), ok = solve_ode(
        watched,
        (initial, 0.0),
        sign * (jnp.where(in_order, times, begin) - origin),
        solver,
        start=sign * begin if branching.varies else 0.0,
        min_steps=least_steps(branching.process, params, 1) if branching.varies else 1,
    )
    # A rate that swings down to 0 may pass it by a rounding error.
    ok &= in_order & (jnp.abs(faults[-1]) <= (solver.tolerances()[1] if branching.varies else 0))
    poison = jnp.where(ok, 1, jnp.nan)  # a factor, so that derivatives are NaN too
    return jax.tree.map(lambda state: state * poison, states), ok


def in_populations(
    branching: Branching,
    params: Params,
    solver: Solver | None,
    size: Float[Array, ""],
    start_time: Float[Array, ""],
    t: Float[Array, "..."],
    z_less_one: Inexact[Array, "... event"],
    y_less_one: Inexact[Array, "... species"],
) -> tuple[Inexact[Array, "... source"], Bool[Array, "..."]]:
    """The state of `individual.slopes`, with z marking events and y the populations at t.

    Starting from w = y is the projection of Lemma 13, without its division by y. `size` is the
    power that w will be raised to, and tightens the absolute tolerance to match.
    """

    @partial(jnp.vectorize, signature="(),(e),(n)->(s),()")
    def solve(t: Array, z_less_one: Array, y_less_one: Array) -> tuple[Array, Array]:
        both = jnp.concatenate([z_less_one, y_less_one])
        reach = jnp.abs(jax.lax.stop_gradient(both)).max()
        gain = jnp.clip(jnp.nan_to_num(size), 1, 1e6) / jnp.where(
            reach > 0, reach.clip(1e-12, 1), 1
        )

        def field(rates: Array, state: Array) -> Array:
            return gain * slopes(branching, rates, z_less_one, state / gain)

        initial = gain * jnp.append(both[len(z_less_one) :], 0)
        states, ok = solve_with_rates(
            branching, params, field, initial, t, start_time[None], solver, backwards=True
        )
        return states[0] / gain, ok

    return solve(t, z_less_one, y_less_one)


def in_events(
    branching: Branching,
    params: Params,
    solver: Solver | None,
    start_time: Float[Array, ""],
    t: Float[Array, "..."],
    z: Inexact[Array, "... event"],
) -> tuple[Inexact[Array, "... source"], Inexact[Array, "... event"], Bool[Array, "..."]]:
    """The same state from eq. 20, with the solution f of eq. 34."""
    incidence = branching.process.incidence

    @partial(jnp.vectorize, signature="(),(e)->(s),(e),()")
    def solve(t: Array, z: Array) -> tuple[Array, Array, Array]:
        def field(rates: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            f = state[0]
            pull = (rates * (z * f - 1)[branching.events]).sum(axis=1)
            return f * (incidence @ pull[:-1]), pull

        initial = jnp.ones_like(z), jnp.zeros(len(branching.slots), z.dtype)
        (f, logarithms), ok = solve_with_rates(
            branching, params, field, initial, t, start_time[None], solver, backwards=True
        )
        return jnp.append(jnp.expm1(logarithms[0, :-1]), logarithms[0, -1]), f[0], ok

    return solve(t, z)
