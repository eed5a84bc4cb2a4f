"""The rates of a batch, parted into what depends on t alone and the rest.

A *signal* is a value on the way to a rate that depends on t and on shared parameters only, such as
a speed of development under the weather. Signals are the same on every path, so they can be bounded
once for all. The parting is read from the rates' trace, in which work that several events repeat,
such as finding the temperature, is also merged.
"""

from collections.abc import Callable, Sequence
from enum import IntFlag
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array, Float

from jaxpop.numerics.enclosure import WHOLE_CALLS, enclose
from jaxpop.numerics.fusion import apart
from jaxpop.numerics.quick import LARGEST_ANGLE, quick_line, quick_wave
from jaxpop.numerics.refusals import is_concrete
from jaxpop.numerics.traces import as_traced, called
from jaxpop.process.definition import Params
from jaxpop.simulation.batch import Batch, Lanes, on_cpu


class _Source(IntFlag):
    FIXED = 0
    TIME = 1
    OWN = 2
    STATE = 4


class _Node(NamedTuple):
    """An operation, with its operands and results by number."""

    equation: JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class Forcing:
    """Built while tracing, outside any loop, where it computes all that is fixed."""

    def __init__(self, batch: Batch, end: Float[Array, ""]) -> None:
        self._sources: list[_Source] = []
        self._fixed: dict[int, Any] = {}
        self._seen: dict[Any, tuple[int, ...]] = {}
        self._nodes: list[_Node] = []
        self._names = list(batch.own)

        def rates(t: Array, populations: list[Array], own: list[Array]) -> list[Array]:
            params = {**batch.shared, **dict(zip(self._names, own, strict=True))}
            return batch.path_rates(params, populations, t)

        own = [batch.own[name][0] for name in self._names]
        traced = jax.make_jaxpr(rates)(end, list(batch.start[:, 0]), own)
        self._time = self._new(_Source.TIME)
        self._locals = [self._new(_Source.STATE) for _ in batch.start]
        self._locals += [self._new(_Source.OWN) for _ in own]
        self._rates = self._add(traced, [self._time, *self._locals])

        self._timed = [node for node in self._nodes if self._source(node.inputs) == _Source.TIME]
        self._rest = [node for node in self._nodes if self._source(node.inputs) != _Source.TIME]
        read = [*(value for node in self._rest for value in node.inputs), *self._rates]
        self._signals = [x for x in dict.fromkeys(read) if self._sources[x] == _Source.TIME]
        self._quick: dict[tuple[int, ...], Callable[[Array], Array]] = {}
        self.may_be_quick = jnp.array(True)
        if on_cpu():
            self._find_quick_forms(jnp.asarray(batch.begin, float), end)

    def signals(self, t: Array) -> list[Array]:
        """Their values."""
        return self._run(self._timed, {self._time: t}, self._signals)

    def rates(self, params: Params, x: Sequence[Array], signals: Sequence[Array]) -> list[Array]:
        """One path's rates, given the signals."""
        values = [*x, *(params[name] for name in self._names), *signals]
        known = dict(zip(self._locals + self._signals, values, strict=True))
        return self._run(self._rest, known, self._rates)

    def signals_at(self, t: Lanes, *, is_quick: bool) -> list[Array]:
        """Their values at each lane's time, lanes last. `is_quick` is right if `may_be_quick`."""
        known = self._fixed | {self._time: t}
        for equation, inputs, outputs in self._timed:
            if is_quick and outputs in self._quick:
                results = [self._quick[outputs](known[inputs[0]])]
            else:
                axes = [None if value in self._fixed else -1 for value in inputs]
                results = jax.vmap(partial(as_traced, equation), [axes], -1)(
                    [known[x] for x in inputs]
                )
            known.update(zip(outputs, results, strict=True))
        return [known[value] for value in self._signals]

    def _run(self, nodes: list[_Node], known: dict[int, Any], wanted: Sequence[int]) -> list[Any]:
        known = self._fixed | known
        for equation, inputs, outputs in nodes:
            results = as_traced(equation, [known[value] for value in inputs])
            known.update(zip(outputs, results, strict=True))
        return [known[value] for value in wanted]

    def _new(self, source: _Source) -> int:
        self._sources.append(source)
        return len(self._sources) - 1

    def _source(self, values: Sequence[int]) -> _Source:
        source = _Source.FIXED
        for value in values:
            source |= self._sources[value]
        return source

    def _constant(self, value: Any, kind: Any) -> int:
        key: Any = id(value)
        if is_concrete(value) and not jnp.issubdtype(kind.dtype, jax.dtypes.extended):
            value = np.asarray(value, kind.dtype)
            key = value.dtype, value.shape, value.tobytes()
        if key not in self._seen:
            self._seen[key] = (self._new(_Source.FIXED),)
            self._fixed[self._seen[key][0]] = value
        return self._seen[key][0]

    def _add(self, traced: ClosedJaxpr, arguments: Sequence[int]) -> list[int]:
        """Take in a trace's operations, each only once, and number its results."""
        jaxpr = traced.jaxpr
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, traced.consts, strict=True):
            known[variable] = self._constant(value, variable.aval)

        def read(x: Any) -> int:
            return self._constant(x.val, x.aval) if isinstance(x, Literal) else known[x]

        for equation in jaxpr.eqns:
            results = self._operation(equation, tuple(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def _operation(self, equation: JaxprEqn, inputs: tuple[int, ...]) -> Sequence[int]:
        source, inner = self._source(inputs), called(equation)
        # The user's own jitted functions are opened, to find the signals and the sines in them.
        is_whole = equation.params.get("name") in WHOLE_CALLS or equation.primitive.name != "jit"
        if inner is not None and _Source.TIME in source and not is_whole:
            return self._add(inner, inputs)
        key: Any = equation.primitive, inputs, tuple(equation.params.items())
        try:
            hash(key)
        except TypeError:
            key = object()
        if key not in self._seen:
            outputs = self._seen[key] = tuple(self._new(source) for _ in equation.outvars)
            if source == _Source.FIXED:
                results = as_traced(equation, [self._fixed[value] for value in inputs])
                self._fixed.update(zip(outputs, results, strict=True))
            else:
                self._nodes.append(_Node(equation, inputs, outputs))
        return self._seen[key]

    def _find_quick_forms(self, begin: Array, end: Array) -> None:
        """Note, by their results, the operations on t that have a quicker form."""
        angles = []
        for equation, inputs, outputs in self._timed:
            kind: Any = equation.outvars[0].aval
            name = equation.primitive.name
            table: list[Any] = [self._fixed.get(value) for value in inputs[1:]]
            is_line = equation.params.get("name") == "_interp" and len(table) == 2
            if is_line and kind.shape == () and all(part is not None for part in table):
                self._quick[outputs] = quick_line(partial(_first_result, equation, table), *table)
            elif name in ("sin", "cos") and kind.dtype == np.float64:
                self._quick[outputs] = partial(apart, partial(quick_wave, name))
                angles.append(inputs[0])
        bounds = enclose(lambda t: self._run(self._timed, {self._time: t}, angles), begin, end)
        for bound in jax.tree.leaves(bounds):
            self.may_be_quick &= jnp.all(jnp.abs(bound) < LARGEST_ANGLE)


def _first_result(equation: JaxprEqn, rest: list[Any], x: Array) -> Array:
    return as_traced(equation, [x, *rest])[0]
