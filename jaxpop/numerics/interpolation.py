"""`np.interp` for many tables at once, which lie along the first axis and broadcast."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int


def _last_below(
    x: Float[np.ndarray, "query ..."], ascending: Float[np.ndarray, "point ..."]
) -> Int[np.ndarray, "query ..."]:
    """The index of the last point that is under each x, or 0 if none is."""
    read, last = _reader(ascending), len(ascending) - 1
    below = np.zeros((len(x), *np.broadcast_shapes(x.shape[1:], ascending.shape[1:])), np.intp)
    for bit in reversed(range(last.bit_length())):
        trial = np.minimum(below + (1 << bit), last)
        np.copyto(below, trial, where=read(trial) < x)
    return below


def interpolate(
    x: Float[np.ndarray, "query ..."],
    ascending: Float[np.ndarray, "point ..."],
    values: Float[np.ndarray, "point ..."],
) -> Float[np.ndarray, "query ..."]:
    """The values at x, on straight lines. Of equal points, the first counts."""
    below = _last_below(x, ascending)
    ends = np.stack([below, np.minimum(below + 1, len(values) - 1)])
    (early, late), (before, after) = _reader(ascending)(ends), _reader(values)(ends)
    part = np.clip(x - early, 0, late - early) / np.maximum(late - early, 1e-300)
    return before + part * (after - before)


def _reader(tables: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Each table at its own index. Flat indices are several times as fast as tuples of them."""
    flat, count = tables.ravel(), math.prod(tables.shape[1:])
    offsets = np.arange(count).reshape(tables.shape[1:])
    return lambda index: flat.take(index * count + offsets)
