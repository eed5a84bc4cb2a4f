"""Rates that read NumPy arrays, in a program that uses both precisions.

JAX converts a NumPy array once, and for as long as any trace holds the result it gives that again,
whichever precision is then on (0.10 to 0.12). A table that a rate closes over, first simulated in
float32 and then fitted in float64, would fail on a mismatch of types. So the traces that are kept
get copies.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal
from jaxtyping import Array

from jaxpop.numerics.traces import as_traced, walk

# Most rates read no table, and are spared a second trace once that is known.
_reads_tables: WeakKeyDictionary[Any, bool] = WeakKeyDictionary()


def with_copied_tables(rate: Any, compute: Callable[[], Array]) -> Array:
    """`compute()`, which calls `rate`, on copies of any NumPy arrays that it reads."""
    code = getattr(rate, "func", type(rate))
    with suppress(TypeError):  # not every callable can be a key
        if not _reads_tables.get(code, True):
            return compute()
    traced = jax.make_jaxpr(compute)()
    reads_tables = _holds_numpy(traced)
    with suppress(TypeError):
        _reads_tables[code] = reads_tables
    if not reads_tables:
        return compute()
    copies = [
        np.array(value) if isinstance(value, np.ndarray) else value for value in traced.consts
    ]
    return walk(traced, [], as_traced, copies)[0]


def _holds_numpy(traced: ClosedJaxpr) -> bool:
    inputs = (variable for equation in traced.jaxpr.eqns for variable in equation.invars)
    literals = (variable.val for variable in inputs if isinstance(variable, Literal))
    return any(isinstance(value, np.ndarray) for value in (*traced.consts, *literals))
