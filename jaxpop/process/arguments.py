"""Checks of the arguments that every solver of a process takes."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxpop.numerics.internals import used_inputs
from jaxpop.numerics.refusals import is_concrete
from jaxpop.process.definition import Params, Process
from jaxpop.support.errors import InputError

# Forced where a rate uses t: between even outputs, two to a pulse that is a hundredth of the run.
_LEAST_STEPS_IN_RUN, _LEAST_STEPS_IN_INTERVAL = 200, 4


def as_arrays(params: Params | None) -> dict[str, Any]:
    """The parameters with Python numbers as arrays, so that new values do not recompile."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, int | np.integer | np.ndarray) and _is_beyond_int32(leaf):
            return jnp.asarray(np.asarray(leaf, float))
        return jnp.asarray(leaf) if isinstance(leaf, Real | np.ndarray) else leaf

    return jax.tree.map(convert, dict(params or {}))


def _is_beyond_int32(values: int | np.integer | np.ndarray) -> bool:
    array = np.asarray(values)
    is_signed = isinstance(values, int) or array.dtype.kind == "i"
    return is_signed and bool(np.any(np.abs(array) >= 2**31))


def starting_time(start_time: Any) -> Any:
    """One finite number, as an array."""
    value = np.asarray(start_time) if is_concrete(start_time) else jnp.asarray(start_time)
    is_number = value.ndim == 0 and value.dtype.kind in "iuf"
    if not is_number or (is_concrete(value) and not np.isfinite(value)):
        raise InputError(
            f"start_time must be one number, not {start_time!r}. Use jax.vmap to run over many."
        )
    return value.astype(float)


def output_times(times: ArrayLike, start_time: ArrayLike = 0.0) -> Float[Array, " time"]:
    """One time or several as a vector, refused unless finite and in order from the start."""
    values = np.asarray(times, dtype=float) if is_concrete(times) else jnp.asarray(times, float)
    if values.ndim > 1 or values.size == 0:
        raise InputError(f"times has shape {values.shape}; give a list of one or more times.")
    values = values.reshape(-1)
    if is_concrete((values, start_time)):
        gaps = np.diff(values, prepend=start_time)
        if not (np.isfinite(values).all() and (gaps >= 0).all()):
            raise InputError(
                "times must be finite and in rising order; the process starts at "
                f"{np.asarray(start_time):g}."
            )
    return jnp.asarray(values, dtype=float)


def intervals(
    times: Float[Array, " time"], start_time: ArrayLike = 0.0
) -> tuple[Float[Array, " time"], Float[Array, " time"]]:
    """Where the interval that ends at each time begins and ends."""
    return jnp.concatenate([jnp.full(1, start_time, times.dtype), times[:-1]]), times


def is_first(times: Float[Array, " time"]) -> Bool[Array, " time"]:
    """Which interval begins at the start."""
    return jnp.arange(len(times)) == 0


def reads(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether a JAX function's result depends on any array of its argument."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    used = used_inputs(jaxpr)
    return any(used[len(used) - len(jax.tree.leaves(argument)) :])


def uses_time(process: Process, params: Params) -> bool:
    """Whether any rate reads its argument t."""
    populations = jnp.zeros(len(process.species))
    return reads(lambda t: process.rates(populations, params, t), jnp.zeros(()))


def least_steps(process: Process, params: Params, interval_count: int) -> int:
    """Steps to force in each interval, so that a slow change in a rate hides no pulse."""
    if not uses_time(process, params):
        return 1
    return max(_LEAST_STEPS_IN_INTERVAL, _LEAST_STEPS_IN_RUN // interval_count)


def require_fixed_rates(process: Process, params: Params, subject: str) -> None:
    """Refuse a process that changes with time, for which `subject` has no meaning."""
    if process.interventions:
        raise InputError(
            f"This process has interventions, so it has no {subject}. Leave them out, as in "
            "Process(process.species, process.events), or follow the process through time."
        )
    if uses_time(process, params):
        raise InputError(
            f"A rate of this process depends on t, so it has no {subject}. "
            "Hold t fixed in the rate, or follow the process through time."
        )
