"""One way to solve differential equations: Diffrax, with derivatives under error control."""

from collections.abc import Callable
from functools import partial
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxpop.numerics.forward import differentiated_leaves, from_real_parts, real_parts
from jaxpop.support.errors import InputError

Field = Callable[[Array, PyTree], PyTree]
# From a time and the longest step wanted, the longest in which the field hides nothing.
Stride = Callable[[Array, Array], Array]

_TIGHT_RTOL = 1e-7  # below it the longer steps of Dopri8 repay its extra stages
_NEWTON_TOLERANCE = 0.03  # of a step's own, so that the iteration adds little to its error


class Solver(eqx.Module):
    """How differential equations are solved.

    Args:
        stiff: Use an implicit method (Kvaerno5) in place of an explicit one, for rates that
            differ by many orders of magnitude.
        rtol: Relative tolerance of a step; by default 1e-10 in float64 and 1e-5 in float32.
        atol: Absolute tolerance of a step; by default a hundredth of `rtol`.
        max_steps: The solve fails after this many steps.
        max_step: The longest step. It is needed only for a rate whose use of t cannot be bounded,
            which draws a warning.
    """

    stiff: bool = eqx.field(static=True, default=False, kw_only=True)
    rtol: float | None = eqx.field(static=True, default=None, kw_only=True)
    atol: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_steps: int = eqx.field(static=True, default=100_000, kw_only=True)
    max_step: float | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        for name in ("rtol", "atol", "max_steps", "max_step"):
            value = getattr(self, name)
            if value is not None and not value > 0:
                raise InputError(f"The solver's {name} is {value}; it must be positive.")


def tolerances(solver: Solver) -> tuple[float, float]:
    """The relative and absolute tolerance at JAX's present precision."""
    rtol = solver.rtol or (1e-10 if jnp.result_type(float) == jnp.float64 else 1e-5)
    return rtol, solver.atol or rtol / 100


def solve_ode(
    field: Field,
    initial: PyTree,
    times: Float[ArrayLike, " time"],
    solver: Solver | None = None,
    *,
    start: ArrayLike = 0.0,
    min_steps: int = 1,
    smooth: bool = False,
    stride: Stride | None = None,
) -> tuple[PyTree, Bool[Array, ""]]:
    """Solve dy/dt = field(t, y) from y(start) = initial, a tree of real or complex arrays.

    Derivatives of any order and mode come from the sensitivity equations, which share the error
    control: differentiating the steps instead goes wrong wherever y itself stands still. Their
    cost grows with the number of differentiated values that `field` closes over.

    Args:
        field: The right-hand side; it may close over traced arrays.
        initial: The state at `start`.
        times: Where to save the state, in rising order and not before `start`.
        solver: Method and tolerances.
        start: The initial time.
        min_steps: Take at least this many steps, so that a forced field is sampled throughout.
        smooth: Whether the field is analytic, so that a tight tolerance is best met by Dopri8.
        stride: Limits each step by where it begins.

    Returns:
        The states with time as first axis, NaN after a failure, and whether the solve succeeded.
    """
    start, times = jnp.asarray(start, dtype=float), jnp.asarray(times, dtype=float)
    initial = jax.tree.map(lambda leaf: jnp.asarray(leaf) * jnp.ones((), float), initial)

    # Diffrax does not vouch for complex states.
    def real_field(t: Array, parts: list[Array]) -> list[Array]:
        return real_parts(field(t, from_real_parts(parts, initial)), initial)

    parts = real_parts(initial, initial)
    converted = eqx.filter_closure_convert(real_field, start, parts)
    if stride is not None:
        stride = eqx.filter_closure_convert(stride, start, start)
    problem = converted, parts, start
    saved, ok = _solve(problem, times, solver or Solver(), min_steps, smooth, stride)
    return from_real_parts(saved, initial), ok


def clock_tick(t: Array, scale: Array) -> Array:
    """A step that is sure to move the clock on from t, and from any time as large as `scale`."""
    return 2 * jnp.finfo(t.dtype).eps * jnp.maximum(jnp.abs(t), scale)


def finest_step(t: Array, longest: Array) -> Array:
    """The shortest window from t that the clock can still divide into parts: 32 ticks."""
    return 64 * jnp.finfo(t.dtype).eps * jnp.maximum(jnp.abs(t), longest)


def require_solved(ok: Bool[ArrayLike, "*batch"], subject: str) -> None:
    """Raise if a solve failed. Under jit or vmap nothing can be raised, and the values are NaN."""
    if not isinstance(ok, jax.core.Tracer) and not np.all(ok):
        raise InputError(
            f"The equations for {subject} could not be solved. Look for a rate that is NaN or "
            "infinite and for a solution that grows without bound. If the rates differ by many "
            "orders of magnitude use a stiff solver; over a long time raise max_steps."
        )


def _largest(tree: PyTree) -> Array:
    """The maximum norm, so that many quiet components cannot hide the error of one."""
    return jnp.max(jnp.stack([jnp.max(jnp.abs(x), initial=0) for x in jax.tree.leaves(tree)]))


class _Implicit(diffrax.Kvaerno5):
    """Kvaerno5, with Newton's iteration judged by how far it moves the state.

    Diffrax judges it by the slope. Near a stiff equilibrium the slope is all rounding error, so
    the iteration seems to diverge and the steps shrink to those of an explicit method.
    """

    tolerances: tuple[float, float] = eqx.field(static=True, kw_only=True)

    def step(self, terms: Any, t0: Any, t1: Any, y0: PyTree, *rest: Any, **named: Any) -> Any:
        rtol, atol = self.tolerances
        weights = jax.tree.map(lambda y: (t1 - t0) / (atol + rtol * jnp.abs(y)), y0)
        chord = diffrax.VeryChord(0.0, 1.0, norm=jax.tree_util.Partial(_newton_norm, weights))
        return diffrax.Kvaerno5(root_finder=chord).step(terms, t0, t1, y0, *rest, **named)


def _newton_norm(weights: PyTree, change: PyTree) -> Array:
    """A change of slope in units of the tolerance, or 0 if it no longer matters."""
    size = _largest(list(map(jnp.multiply, jax.tree.leaves(weights), jax.tree.leaves(change))))
    return jnp.where(size < _NEWTON_TOLERANCE, 0, size)


class _StrideController(diffrax.PIDController):
    """Cuts each step to a safe stride. The step wanted is kept, to be resumed after a jump."""

    stride: Any = None

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *rest: Any) -> Any:
        _, state = super().init(terms, t0, t1, y0, dt0, *rest)
        return t0 + finest_step(t0, jnp.asarray(self.dtmax)), (state, dt0)

    def adapt_step_size(self, t0: Any, t1: Any, *rest: Any) -> Any:
        y0, y1, args, error, order, (state, wanted) = rest
        tick = clock_tick(t0, jnp.asarray(self.dtmax))
        plain = diffrax.PIDController(
            self.rtol, self.atol, dtmin=tick, dtmax=self.dtmax, norm=self.norm
        )
        keep, begin, end, jumped, state, result = plain.adapt_step_size(
            t0, t1, y0, y1, args, error, order, state
        )
        wanted = jnp.maximum(end - begin, jnp.where(keep, wanted, 0))
        length = jnp.minimum(wanted, self.stride(begin, self.dtmax))
        state = state, jnp.where(length < wanted, wanted, 0)
        return keep, begin, begin + length, jumped, state, result


@eqx.filter_custom_jvp
def _solve(
    problem: Any, times: Array, solver: Solver, min_steps: int, smooth: bool, stride: Stride | None
) -> tuple[PyTree, Array]:
    field, initial, start = problem
    rtol, atol = tolerances(solver)
    longest = jnp.minimum((times[-1] - start) / min_steps, solver.max_step or jnp.inf)
    longest = jnp.where(longest > 0, longest, 1)
    explicit = diffrax.Dopri8() if smooth and rtol < _TIGHT_RTOL else diffrax.Tsit5()
    # No step may meet the tolerance across a jump in a forced field, so the clock's least is kept.
    tick = clock_tick(start, jnp.abs(times[-1]))
    control = diffrax.PIDController if stride is None else partial(_StrideController, stride=stride)
    controller = control(
        rtol, atol, dtmin=tick if min_steps > 1 else None, dtmax=longest, norm=_largest
    )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: field(jnp.asarray(t, start.dtype), y)),
        _Implicit(tolerances=(rtol, atol)) if solver.stiff else explicit,
        t0=start,
        t1=times[-1],
        dt0=longest / 1000,
        y0=initial,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=controller,
        adjoint=diffrax.ForwardMode(),
        max_steps=solver.max_steps,
        throw=False,
    )
    ok = (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(_largest(solution.ys))
    return jax.tree.map(lambda saved: jnp.where(ok, saved, jnp.nan), solution.ys), ok


@_solve.def_jvp
def _solve_jvp(primals: Any, tangents: Any) -> Any:
    problem, times, solver, *options = primals
    field, initial, start = problem
    problem_tangents, time_tangents = tangents[:2]
    point, direction, rebuilt = differentiated_leaves(problem, problem_tangents)

    def carried_back(vector: Array) -> PyTree:
        """The moved problem's state at the unmoved start, to first order."""
        _, state, moved_start = rebuilt(vector)
        slope = field(start, initial)
        return jax.tree.map(lambda y, f: y - (moved_start - start) * f, state, slope)

    def extended(t: Array, both: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        state, sensitivity = both
        slope, push = jax.linearize(lambda vector, y: rebuilt(vector)[0](t, y), point, state)
        return slope, jax.vmap(push, -1, -1)(jnp.eye(point.size, dtype=point.dtype), sensitivity)

    both = initial, jax.jacfwd(carried_back)(point)
    converted = eqx.filter_closure_convert(extended, start, both)
    (states, jacobian), ok = _solve((converted, both, start), times, solver, *options)
    change = jax.tree.map(lambda block: block @ direction, jacobian)
    if time_tangents is not None:
        slopes = jax.vmap(field)(times, states)
        change = jax.tree.map(lambda dy, f: dy + (f.T * time_tangents).T, change, slopes)
    return (states, ok), (change, None)
