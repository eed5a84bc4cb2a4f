"""The rates of a batch, parted into what depends on t alone and the rest.

A *signal* is a value on the way to a rate that depends on t and on shared parameters only, such as
a speed of development under the weather. Signals are the same on every path, so they can be bounded
once for all. The parting is read from the rates' trace.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, Float

from jaxpop.numerics.enclosure import WHOLE_CALLS, enclose
from jaxpop.numerics.fusion import apart
from jaxpop.numerics.quick import LARGEST_ANGLE, quick_line, quick_wave
from jaxpop.numerics.traces import as_traced, merged, walk
from jaxpop.process.definition import Params
from jaxpop.simulation.batch import Batch, Lanes, on_cpu

_SCALINGS = ("add", "sub", "neg", "mul", "div", "select_n", "broadcast_in_dim", "reduce_sum")


class Forcing:
    """Built while tracing and outside any loop, since it computes there all that is fixed.

    Attributes:
        may_be_quick: Whether the quick forms of `signals_at` are right throughout the run.
    """

    def __init__(self, batch: Batch, end: Float[Array, ""]) -> None:
        self._names = list(batch.own)

        def rates(t: Array, populations: list[Array], own: list[Array]) -> list[Array]:
            params = {**batch.shared, **dict(zip(self._names, own, strict=True))}
            return batch.path_rates(params, populations, t)

        first = end, list(batch.start[:, 0]), [batch.own[name][0] for name in self._names]
        traced = merged(jax.make_jaxpr(rates)(*first))
        opened = jax.make_jaxpr(lambda *given: walk(traced, jax.tree.leaves(given), _open))(*first)
        traced = merged(opened)
        self._time, *self._locals = traced.jaxpr.invars
        self._rates = traced.jaxpr.outvars
        # A copy of a NumPy table is free of the precision at which JAX first met it.
        consts = [np.array(x) if isinstance(x, np.ndarray) else x for x in traced.consts]
        self._fixed = dict(zip(traced.jaxpr.constvars, consts, strict=True))
        self._timed: list[JaxprEqn] = []
        self._rest: list[JaxprEqn] = []
        timed, local = {self._time}, set(self._locals)
        for equation in traced.jaxpr.eqns:
            inputs = _variables(equation.invars)
            if not local.isdisjoint(inputs):
                self._rest.append(equation)
                local.update(equation.outvars)
            elif not timed.isdisjoint(inputs):
                self._timed.append(equation)
                timed.update(equation.outvars)
            else:
                results = self._run([equation], {}, equation.outvars)
                self._fixed.update(zip(equation.outvars, results, strict=True))
        read = [*(x for equation in self._rest for x in equation.invars), *self._rates]
        self._signals = [x for x in dict.fromkeys(_variables(read)) if x in timed]

        self._quick: dict[Any, Callable[[Array], Array]] = {}
        self.may_be_quick = jnp.array(True)
        if on_cpu():
            self._find_quick_forms(jnp.asarray(batch.begin, float), end)

    def signals(self, t: Array) -> list[Array]:
        """Their values."""
        return self._run(self._timed, {self._time: t}, self._signals)

    def rates(self, params: Params, x: Sequence[Array], signals: Sequence[Array]) -> list[Array]:
        """One path's rates, given the signals."""
        values = [*x, *(params[name] for name in self._names), *signals]
        known = dict(zip([*self._locals, *self._signals], values, strict=True))
        return self._run(self._rest, known, self._rates)

    def signals_at(self, t: Lanes, *, is_quick: bool) -> list[Array]:
        """Their values at each lane's time, with the lanes last."""
        known = {self._time: t}
        for equation in self._timed:
            values = [self._read(known, x) for x in equation.invars]
            if is_quick and equation.outvars[0] in self._quick:
                results = [self._quick[equation.outvars[0]](values[0])]
            else:
                axes = [None if self._is_fixed(x) else -1 for x in equation.invars]
                results = jax.vmap(partial(as_traced, equation), [axes], -1)(values)
            known.update(zip(equation.outvars, results, strict=True))
        return [known[signal] for signal in self._signals]

    def only_scales_signals(self) -> bool:
        """Whether the rates just add and multiply signals, and so have no pulse that those lack."""
        moving = set(self._signals)
        for equation in self._rest:
            if moving.isdisjoint(_variables(equation.invars)):
                continue
            name, last = equation.primitive.name, _variables(equation.invars[-1:])
            if name not in _SCALINGS or (name == "div" and not moving.isdisjoint(last)):
                return False
            moving.update(equation.outvars)
        return True

    def _is_fixed(self, variable: Any) -> bool:
        return isinstance(variable, Literal) or variable in self._fixed

    def _read(self, known: dict[Any, Any], variable: Any) -> Any:
        if isinstance(variable, Literal):
            return np.asarray(variable.val, variable.aval.dtype)  # type: ignore[attr-defined]
        return self._fixed[variable] if variable in self._fixed else known[variable]

    def _run(self, equations: list[JaxprEqn], known: dict[Any, Any], wanted: Any) -> list[Any]:
        for equation in equations:
            results = as_traced(equation, [self._read(known, x) for x in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [self._read(known, variable) for variable in wanted]

    def _find_quick_forms(self, begin: Array, end: Array) -> None:
        """Note, by their results, the operations on t that have a quicker form."""
        angles = []
        for equation in self._timed:
            result: Any = equation.outvars[0]
            name, (argument, *rest) = equation.primitive.name, equation.invars
            is_line = equation.params.get("name") == "_interp" and len(rest) == 2
            if is_line and result.aval.shape == () and all(map(self._is_fixed, rest)):
                table = [self._read({}, x) for x in rest]
                self._quick[result] = quick_line(partial(_first_result, equation, table), *table)
            elif name in ("sin", "cos") and result.aval.dtype == np.float64:
                self._quick[result] = partial(apart, partial(quick_wave, name))
                angles.append(argument)
        bounds = enclose(lambda t: self._run(self._timed, {self._time: t}, angles), begin, end)
        for bound in jax.tree.leaves(bounds):
            self.may_be_quick &= jnp.all(jnp.abs(bound) < LARGEST_ANGLE)


def _open(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """Write out jitted functions, which may hold signals."""
    if equation.primitive.name == "jit" and equation.params["name"] not in WHOLE_CALLS:
        return walk(equation.params["jaxpr"], inputs, _open)
    return as_traced(equation, inputs)


def _variables(operands: Sequence[Any]) -> list[Any]:
    return [operand for operand in operands if not isinstance(operand, Literal)]


def _first_result(equation: JaxprEqn, rest: list[Any], x: Array) -> Array:
    return as_traced(equation, [x, *rest])[0]
