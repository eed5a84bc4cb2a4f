"""Formulas as lists of steps, which NumPy or JAX can run. No text of a file is ever executed."""

import operator
from collections.abc import Callable, Mapping
from functools import cache, reduce
from itertools import pairwise
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array

from jaxpop.process.definition import Params
from jaxpop.process.monomials import Factor, Monomial

# An operation and its operands, which are earlier steps by position. A leaf has its value instead.
Step = tuple[str, Any]
Program = tuple[Step, ...]
LEAVES = ("number", "species", "parameter", "time")
ANY_NUMBER = range(2**31)
_MOST_FACTORS, _MOST_PARTS = 8, 64  # of a law of mass action, and of its constant

_CIRCULAR = {"sin": "csc", "cos": "sec", "tan": "cot", "sinh": "csch", "cosh": "sech"}
_CIRCULAR |= {"tanh": "coth"}
RELATIONS = {"eq": "eq", "neq": "ne", "gt": "gt", "geq": "ge", "lt": "lt", "leq": "le"}


class Steps:
    """A pool of distinct steps, from which programs are cut; a value is its position in it."""

    def __init__(self, steps: Program = ()) -> None:
        self._steps = list(steps)
        self._places = {step: place for place, step in enumerate(steps)}

    def add(self, name: str, operands: Any) -> int:
        """The position of a step, which is added if it is new."""
        if (name, operands) not in self._places:
            self._places[name, operands] = len(self._steps)
            self._steps.append((name, operands))
        return self._places[name, operands]

    def include(self, program: Program, instead: Mapping[Step, Program] | None = None) -> int:
        """The position of a program's value, with other programs in place of some leaves."""
        places: list[int] = []
        for name, operands in program:
            if name not in LEAVES:
                places.append(self.add(name, tuple(places[operand] for operand in operands)))
            elif instead and (name, operands) in instead:
                places.append(self.include(instead[name, operands]))
            else:
                places.append(self.add(name, operands))
        return places[-1]

    def program(self, last: int) -> Program:
        """The steps that one value needs, renumbered."""
        needed, waiting = {last}, [last]
        while waiting:
            name, operands = self._steps[waiting.pop()]
            fresh = set() if name in LEAVES else set(operands) - needed
            needed |= fresh
            waiting += fresh
        order = {old: new for new, old in enumerate(sorted(needed))}
        return tuple(
            (name, operands if name in LEAVES else tuple(order[old] for old in operands))
            for name, operands in (self._steps[old] for old in order)
        )


def substituted(program: Program, kind: str, meanings: Mapping[str, Program]) -> Program:
    """The program with others in place of some of its species, or of its parameters."""
    instead = {(kind, name): meanings[name] for name in names_in(program, kind) if name in meanings}
    if not instead:
        return program
    steps = Steps()
    return steps.program(steps.include(program, instead))


@cache
def operations(xp: Any) -> dict[str, tuple[Callable[..., Any], range]]:
    """Each MathML operator in NumPy or `jax.numpy`, with the numbers of operands it takes."""
    gamma = (scipy.special if xp is np else jax.scipy.special).gamma

    def fold(pair: Callable[[Any, Any], Any], empty: float) -> Callable[..., Any]:
        return lambda *values: reduce(pair, values) if values else xp.asarray(empty)

    def logic(pair: Callable[[Any, Any], Any], empty: bool) -> Callable[..., Any]:
        return lambda *values: 1.0 * reduce(pair, values, xp.asarray(empty))

    def chain(holds: Callable[[Any, Any], Any]) -> Callable[..., Any]:
        return lambda *values: 1.0 * reduce(operator.and_, (holds(*p) for p in pairwise(values)))

    def piecewise(*parts: Any) -> Any:
        value = parts[-1] if len(parts) % 2 else xp.asarray(np.nan)
        for place in reversed(range(0, len(parts) - 1, 2)):
            value = xp.where(parts[place + 1] != 0, parts[place], value)
        return value

    def root(degree: Any, x: Any) -> Any:
        odd = degree % 2 == 1
        return xp.where(odd & (x < 0), -1, 1) * xp.where(odd, xp.abs(x), x) ** (1 / degree)

    def log(base: Any, x: Any) -> Any:
        return xp.where(base == 10, xp.log10(x), xp.log(x) / xp.log(base))

    def factorial(x: Any) -> Any:
        return xp.where(x == xp.floor(x), xp.round(gamma(x + 1)), gamma(x + 1))

    def spacing(x: Any) -> Any:
        precision = xp.finfo(x.dtype)
        return xp.clip(xp.abs(x) * precision.eps, precision.tiny, precision.max)

    unary = {"abs": xp.abs, "exp": xp.exp, "ln": xp.log, "floor": xp.floor, "ceiling": xp.ceil}
    unary |= {"factorial": factorial, "not": lambda x: 1.0 * (x == 0)}
    # Not MathML: the times just after and before another, for a trigger such as time > 25.
    unary |= {"above": lambda x: x + spacing(x), "below": lambda x: x - spacing(x)}
    for name, reciprocal in _CIRCULAR.items():
        direct, inverse = getattr(xp, name), getattr(xp, f"arc{name}")
        unary |= {name: direct, reciprocal: lambda x, f=direct: 1 / f(x)}
        unary |= {f"arc{name}": inverse, f"arc{reciprocal}": lambda x, f=inverse: f(1 / x)}
    binary = {"divide": operator.truediv, "power": operator.pow, "root": root, "log": log}
    binary |= {"rem": xp.fmod, "quotient": lambda a, b: xp.round((a - xp.fmod(a, b)) / b)}
    binary |= {"implies": lambda a, b: 1.0 * ((a == 0) | (b != 0))}
    table: dict[str, tuple[Callable[..., Any], range]] = {
        "plus": (fold(operator.add, 0.0), ANY_NUMBER),
        "times": (fold(operator.mul, 1.0), ANY_NUMBER),
        "minus": (lambda a, b=None: -a if b is None else a - b, range(1, 3)),
        "min": (fold(xp.minimum, np.inf), ANY_NUMBER[1:]),
        "max": (fold(xp.maximum, -np.inf), ANY_NUMBER[1:]),
        "and": (logic(xp.logical_and, True), ANY_NUMBER),
        "or": (logic(xp.logical_or, False), ANY_NUMBER),
        "xor": (logic(xp.logical_xor, False), ANY_NUMBER),
        "piecewise": (piecewise, ANY_NUMBER[1:]),
    }
    table |= {name: (function, range(1, 2)) for name, function in unary.items()}
    table |= {name: (function, range(2, 3)) for name, function in binary.items()}
    for name, short in RELATIONS.items():
        table[name] = chain(getattr(operator, short)), ANY_NUMBER[2:]
    return table


def run(program: Program, xp: Any, x: Mapping[str, Any], p: Params, t: Any) -> Any:
    """The value of the last step."""
    return step_values(program, xp, x, p, t)[-1]


def step_values(program: Program, xp: Any, x: Mapping[str, Any], p: Params, t: Any) -> list[Any]:
    """The value of every step."""
    table = operations(xp)
    values: list[Any] = []
    for name, operands in program:
        if name in ("species", "parameter"):
            value = xp.asarray((x if name == "species" else p)[operands], dtype=float)
        elif name in LEAVES:
            value = xp.asarray(t if name == "time" else operands, dtype=float)
        elif name == "power" and (exponent := _small_whole(program[operands[1]])) is not None:
            value = values[operands[0]] ** exponent  # multiplied out, so X¹ counts as linear
        else:
            value = table[name][0](*(values[place] for place in operands))
        values.append(value)
    return values


def _small_whole(step: Step) -> int | None:
    return int(step[1]) if step[0] == "number" and step[1] in range(-64, 65) else None


def is_linear(program: Program) -> bool:
    """Whether it is a sum of species times coefficients, plus a constant, and free of time."""
    degrees: list[int] = []  # in the species, with 2 for anything that is not linear
    for name, operands in program:
        if name in LEAVES:
            degree = {"species": 1, "time": 2}.get(name, 0)
        else:
            parts = [degrees[place] for place in operands]
            if name in ("plus", "minus"):
                degree = max(parts, default=0)
            else:
                scales = name == "times" or (name == "divide" and parts[1] == 0)
                degree = sum(parts) * (1 if scales else 2)
        degrees.append(min(degree, 2))
    return degrees[-1] < 2


def names_in(program: Program, kind: str) -> list[str]:
    """The species, or the parameters, that it reads."""
    return [value for name, value in program if name == kind]


class KineticLaw(eqx.Module):
    """A reaction's rate. Equal laws compare equal, so reading a file again recompiles nothing."""

    program: Program = eqx.field(static=True)

    def __call__(self, x: Mapping[str, Array], p: Params, t: Array) -> Array:
        return run(self.program, jnp, x, p, t)

    def monomial(self) -> Monomial | None:
        """The law as one of mass action, if it is."""
        terms: list[Monomial] = []
        for name, operands in self.program:
            term = _monomial(self.program, terms, name, operands)
            if (
                term is None
                or len(term.factors) > _MOST_FACTORS
                or len(term.constant) > _MOST_PARTS
            ):
                return None
            terms.append(term)
        return terms[-1]


def _monomial(program: Program, terms: list[Monomial], name: str, operands: Any) -> Monomial | None:
    if name in ("number", "parameter"):
        return Monomial(((operands, 1),))
    if name == "species":
        return Monomial((), (Factor(operands),))
    if name == "times":
        return reduce(Monomial.times, (terms[place] for place in operands), Monomial())
    if name == "divide" and (inverse := terms[operands[1]].to_the(-1)) is not None:
        return terms[operands[0]].times(inverse)
    if name == "power" and (exponent := _small_whole(program[operands[1]])) is not None:
        return terms[operands[0]].to_the(exponent)
    if name == "minus" and [program[place][0] for place in operands] == ["species", "number"]:
        return Monomial((), (Factor(program[operands[0]][1], program[operands[1]][1]),))
    return None
