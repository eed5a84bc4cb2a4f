"""Integration of the characteristic equations (Solari & Natiello 2014, eqs. 12, 34 and 43).

They run backwards in time, from the moment of observation to the start.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import prod

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PyTree

from jaxpop.linear.individual import power, slopes
from jaxpop.numerics.forward import differentiate_forwards
from jaxpop.numerics.ode import Solver, solve_ode, tolerances
from jaxpop.numerics.refusals import one_or_nan
from jaxpop.process.agenda import Agenda
from jaxpop.process.arguments import is_concrete, least_steps
from jaxpop.process.branching import Branching
from jaxpop.process.definition import Params, Process
from jaxpop.process.pulses import safe_stride

# Limits on the two factors by which `_solve_group` magnifies the state.
_LARGEST_SIZE, _LEAST_DEPARTURE = 1e6, 1e-12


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
    stride, min_steps, most_fault = None, 1, 0.0
    if branching.varies:
        stride = safe_stride(branching.process, params, solver.max_step, backwards=backwards)
        min_steps = least_steps(branching.process, params, 1)
        # A rate that swings down to 0 may pass it by a rounding error.
        _, most_fault = tolerances(solver)
    (states, faults), ok = solve_ode(
        watched,
        (initial, 0.0),
        sign * (jnp.where(in_order, times, begin) - origin),
        solver,
        start=sign * begin if branching.varies else 0.0,
        min_steps=min_steps,
        smooth=not branching.varies and len(times) == 1,
        stride=stride,
    )
    ok &= in_order & (jnp.abs(faults[-1]) <= most_fault)
    return jax.tree.map(lambda state: state * one_or_nan(ok), states), ok


def in_populations(
    branching: Branching,
    params: Params,
    solver: Solver | None,
    size: Float[Array, ""],
    start_time: Float[Array, ""],
    t: Float[Array, "..."],
    z_less_one: Inexact[Array, "... event"],
    y_less_one: Inexact[Array, "... species"],
) -> tuple[Inexact[Array, "... source"], Inexact[Array, "..."], Bool[Array, ""]]:
    """The state of `individual.slopes`, with z marking events and y the populations at t.

    It is followed by the generating function of those released, which may be 0 and so has no log.

    Starting from w = y is the projection of Lemma 13, without its division by y. `size` is the
    power that w will be raised to, and tightens the absolute tolerance to match.
    """

    def solve(inputs: tuple, together: bool) -> tuple[Array, Array]:
        process, params, size, start_time, t, z, y = inputs
        group = partial(_solve_group, replace(branching, process=process), params, solver)
        return _in_groups(partial(group, size, start_time), t, z, y, together)

    # One system for many arguments is several times quicker than vmap, unless it needs a
    # Jacobian in all of them: for an implicit step, or for a derivative in the arguments.
    explicit = solver is None or not solver.stiff

    @eqx.filter_custom_jvp
    def solve_all(inputs: tuple) -> tuple[Array, Array]:
        return solve(inputs, explicit)

    @solve_all.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        *_, z_tangent, y_tangent = tangents[0]
        together = explicit and z_tangent is None and y_tangent is None
        return eqx.filter_jvp(partial(solve, together=together), primals, tangents)

    inputs = branching.process, params, size, start_time, t, z_less_one, y_less_one
    # A custom rule sees only its arguments, and would give a captured value no gradient.
    is_captured = _captures_tracer(branching.process, params)
    states, ok = solve(inputs, False) if is_captured else solve_all(inputs)
    return states[..., :-1], states[..., -1], ok


def _captures_tracer(process: Process, params: Params) -> bool:
    """Whether a rate closes over a traced value, in place of reading it from the parameters."""
    nobody = np.zeros(len(process.species))
    traced = eqx.filter_make_jaxpr(Process.rates)(process, nobody, params)[0]
    return not is_concrete(traced.consts)


def _in_groups(
    solve: Callable[[Array, Array, Array], tuple[Array, Array]],
    t: Array,
    z: Array,
    y: Array,
    together: bool,
) -> tuple[Array, Array]:
    """Map `solve` over the times, giving it each argument alone or all that share a time."""
    shape = np.broadcast_shapes(t.shape, z.shape[:-1], y.shape[:-1])
    t = t.reshape((1,) * (len(shape) - t.ndim) + t.shape)
    # The axes along which t is constant go last, and become the members of a group.
    shared = [axis for axis in range(len(shape)) if together and t.shape[axis] == 1]
    separate = [axis for axis in range(len(shape)) if axis not in shared]
    order = separate + shared
    sizes = [shape[axis] for axis in order]
    groups, members = prod(shape[axis] for axis in separate), prod(shape[axis] for axis in shared)

    def grouped(values: Inexact[Array, "... mark"]) -> Inexact[Array, "group mark member"]:
        moved = jnp.broadcast_to(values, (*shape, values.shape[-1])).transpose(*order, len(shape))
        return moved.reshape(groups, members, values.shape[-1]).swapaxes(1, 2)

    times = grouped(t[..., None])[:, 0, 0] if members else jnp.zeros(groups)
    if groups == 1:
        states, ok = solve(times[0], grouped(z)[0], grouped(y)[0])
    else:
        states, ok = jax.vmap(solve)(times, grouped(z), grouped(y))
    rows = y.shape[-1] + 2  # the species, the arrivals and those released
    states = states.swapaxes(-1, -2).reshape(*sizes, rows)
    return states.transpose(*np.argsort(order), len(shape)), ok.all()


def _solve_group(
    branching: Branching,
    params: Params,
    solver: Solver | None,
    size: Float[Array, ""],
    start_time: Float[Array, ""],
    t: Float[Array, ""],
    z_less_one: Inexact[Array, "event argument"],
    y_less_one: Inexact[Array, "species argument"],
) -> tuple[Inexact[Array, "source+1 argument"], Bool[Array, ""]]:
    both, agenda = jnp.concatenate([z_less_one, y_less_one]), Agenda.of(branching.process, params)
    size = size + agenda.add.sum()
    # Solving for gain × (w - 1) tightens the absolute tolerance: by the power that w is raised to,
    # which multiplies its error, and for arguments so near 1 that w - 1 is itself minute.
    departure = jnp.abs(jax.lax.stop_gradient(both)).max(axis=0)
    departure = jnp.where(departure > 0, departure.clip(_LEAST_DEPARTURE, 1), 1)
    gain = jnp.clip(jnp.nan_to_num(size), 1, _LARGEST_SIZE) / departure

    def field(rates: Array, state: Array) -> Array:
        return gain * slopes(branching, rates[..., None], z_less_one, state * (1 / gain))

    def advance(carried: tuple[Array, Array], later: Array, earlier: Array) -> tuple[Array, Array]:
        state, released = carried
        states, _ = solve_with_rates(
            branching, params, field, gain * state, later, earlier[None], solver, backwards=True
        )
        return states[0] / gain, released

    def intervene(carried: tuple[Array, Array], row: Array) -> tuple[Array, Array]:
        """Each one released brings a factor w; one that is culled leaves 1 in place of w."""
        state, released = carried
        keep, add = agenda.effect(row, len(state))
        places = np.array(agenda.places, int)
        return keep[:, None] * state, released * power(state[places], add[places, None]).prod(0)

    def solve() -> Array:
        final = jnp.pad(y_less_one, ((0, 1), (0, 0))).astype(both.dtype), jnp.ones_like(both[0])
        carried = agenda.cross(advance, intervene, final, start_time, t, True, backwards=True)
        return jnp.vstack(carried)

    states = differentiate_forwards(solve) if branching.process.interventions else solve()
    return states, ~jnp.isnan(states).any()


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
            f, _ = state
            log_w_slopes = (rates * (z * f - 1)[branching.events]).sum(axis=1)
            return f * (incidence @ log_w_slopes[:-1]), log_w_slopes

        initial = jnp.ones_like(z), jnp.zeros(len(branching.slots), z.dtype)
        (f, logarithms), ok = solve_with_rates(
            branching, params, field, initial, t, start_time[None], solver, backwards=True
        )
        return jnp.append(jnp.expm1(logarithms[0, :-1]), logarithms[0, -1]), f[0], ok

    return solve(t, z)
