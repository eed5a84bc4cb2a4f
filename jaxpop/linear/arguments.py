"""Checks of what the solvers of a linear process are given, and of what they return."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from jaxpop.numerics.ode import require_solved
from jaxpop.numerics.refusals import one_or_nan
from jaxpop.process.agenda import check_interventions, refuse_triggers
from jaxpop.process.arguments import is_concrete
from jaxpop.process.branching import require_sound_rates
from jaxpop.process.definition import Params, Process, held_counts, state_vector
from jaxpop.support.errors import InputError

Start = Mapping[str, ArrayLike]
Marks = Inexact[ArrayLike, "... mark"] | Sequence[complex] | Mapping[str, ArrayLike]

_TIMES_SEARCHED = 2001  # after a failed solve, for a rate that is to blame


class TimeSpan(NamedTuple):
    """The times at which a result is wanted, and the time of the start."""

    t: Float[Array, "..."]
    start_time: Float[Array, ""]


def whole_numbers(values: ArrayLike, subject: str) -> Float[Array, "..."]:
    """Numbers of individuals. A traced one that is not whole, or is negative, becomes NaN."""
    counts = jnp.asarray(values, dtype=float)
    xp = np if is_concrete(counts) else jnp
    seen = xp.asarray(counts)
    whole = (seen >= 0) & (seen < np.inf) & (seen == xp.floor(seen))
    if xp is jnp:
        return counts * one_or_nan(whole)
    if not whole.all():
        raise InputError(f"{subject} holds {seen[~whole][0]:g}; use whole numbers of 0 or more.")
    return counts


def starting_counts(
    process: Process, start: Start, *, has_derivative: bool = False
) -> Float[Array, " species"]:
    """The start as a vector in the process's order. Only results linear in it have a derivative."""
    if not isinstance(start, Mapping) or any(np.ndim(count) for count in start.values()):
        raise InputError(
            f"Give the start as a dict with one number for a species, such as "
            f"{{{process.species[0]!r}: 10}}. Use jax.vmap to run over many starts."
        )
    counts = whole_numbers(state_vector(process, start), "The start")
    return counts if has_derivative else held_counts(counts)


def time_span(t: ArrayLike, start_time: ArrayLike) -> TimeSpan:
    """The final times and the starting time, refused unless finite and in that order."""
    if np.ndim(start_time):
        raise InputError("start_time must be one number. Use jax.vmap to run over many.")
    if is_concrete((t, start_time)):
        elapsed = np.asarray(t, dtype=float) - np.asarray(start_time, dtype=float)
        if not np.all((elapsed >= 0) & (elapsed < np.inf)):
            raise InputError(f"Times must be finite and not before the start, at {start_time}.")
    return TimeSpan(jnp.asarray(t, dtype=float), jnp.asarray(start_time, dtype=float))


def check_process(process: Process, params: Params, start_time: Array, *, is_whole: bool) -> None:
    """Refuse interventions that cannot be used."""
    refuse_triggers(process, "A solver of linear processes")
    check_interventions(process, params, is_whole=is_whole, start_time=start_time)


def marks(values: Marks, names: Sequence[str], symbol: str) -> Inexact[Array, "... mark"]:
    """Arguments of a generating function along the last axis; any not named in a dict are 1."""
    if isinstance(values, Mapping):
        require_names(values, names, symbol)
        parts = (jnp.asarray(values.get(name, 1.0)) for name in names)
        values = jnp.stack(jnp.broadcast_arrays(*parts), axis=-1)
    array = jnp.asarray(values)
    if array.ndim and array.shape[-1] != len(names):
        raise InputError(
            f"{symbol} has shape {array.shape}. Its last axis needs one entry for each of "
            f"{', '.join(names)}; or give a dict by name."
        )
    if is_concrete(array) and not np.isfinite(array).all():
        raise InputError(f"{symbol} holds NaN or infinity; give finite numbers.")
    array = array.astype(complex if jnp.iscomplexobj(array) else float)
    return array if array.ndim else jnp.broadcast_to(array, (len(names),))


def require_names(given: Sequence[str] | Mapping, names: Sequence[str], subject: str) -> None:
    """Refuse any name that is not among `names`."""
    for name in given:
        if name not in names:
            raise InputError(f"{subject} names {name!r}. Use one of: {', '.join(names)}.")


def require_broadcast(t: Array, values: Array) -> None:
    """Refuse times that do not broadcast against the leading axes of the arguments."""
    try:
        np.broadcast_shapes(t.shape, values.shape[:-1])
    except ValueError:
        raise InputError(
            f"Times of shape {t.shape} do not match arguments laid out as {values.shape[:-1]}. "
            "For every pairing, give the times an axis of their own, as in t[:, None]."
        ) from None


def report_failure(
    ok: Bool[Array, "..."], process: Process, params: Params, span: tuple, subject: str
) -> None:
    """Raise for a failed solve, naming the event if its rate is the cause."""
    if not is_concrete(ok) or np.all(ok):
        return
    known = jax.lax.stop_gradient((process, params, span))
    if is_concrete(known):
        process, params, (t, start_time) = known
        require_sound_rates(process, params, np.linspace(start_time, np.max(t), _TIMES_SEARCHED))
    require_solved(ok, subject)
