"""Why a path ended."""

from enum import IntEnum

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxpop.numerics.fusion import fold

MISSING = -1  # stands for every count of a path from the time it failed


class Status(IntEnum):
    """The codes in `Paths.status`."""

    OK = 0
    BAD_RATE = 1
    NEGATIVE_POPULATION = 2
    OVERFLOW = 3
    TOO_MANY_EVENTS = 4
    STEP_TOO_LONG = 5
    BAD_INPUT = 6


_ADVICE = {
    Status.BAD_RATE: "met a negative, infinite or NaN rate; check the rates and parameters",
    Status.NEGATIVE_POPULATION: (
        "had an event take more individuals than there were; make its rate 0 when it cannot happen"
    ),
    Status.OVERFLOW: (
        "had a count outgrow the whole numbers of this precision (2**24 in float32, 2**53 in "
        "float64); enable jax_enable_x64 or end sooner"
    ),
    Status.TOO_MANY_EVENTS: (
        "reached the cap on events; raise Gillespie(max_events=...) or use PoissonLeap"
    ),
    Status.STEP_TOO_LONG: "had rates that change too fast for the method's step; shorten it",
    Status.BAD_INPUT: "had a start, times, a step or an intervention that cannot be used",
}


def describe_failures(tally: Int[np.ndarray, " status"]) -> str:
    """What went wrong and what to do, given the number of paths with each status."""
    causes = [
        f"{tally[code]:,} {text} ({code.name})" for code, text in _ADVICE.items() if tally[code]
    ]
    return f"{tally[1:].sum():,} of {tally.sum():,} paths stopped early: {'. '.join(causes)}."


def count_limit(dtype: DTypeLike) -> float:
    """The first count to which a float of this type cannot add one."""
    return 2.0 ** (jnp.finfo(dtype).nmant + 1)


def count_faults(state: Float[Array, "row lane"]) -> list[tuple[Status, Bool[Array, " lane"]]]:
    """The faults that counts can show, each with the lanes that have it."""
    limit = count_limit(state.dtype)
    return [
        (Status.OVERFLOW, fold(jnp.logical_or, state >= limit)),
        (Status.NEGATIVE_POPULATION, fold(jnp.logical_or, state < 0)),
    ]
