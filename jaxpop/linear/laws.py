"""Probabilities of event counts and populations, by Fourier inversion."""

import warnings
from collections.abc import Mapping
from math import prod
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxpop.linear.arguments import (
    Start,
    TimeSpan,
    check_process,
    report_failure,
    require_names,
    starting_counts,
    time_span,
)
from jaxpop.linear.flow import in_populations
from jaxpop.linear.individual import whole_population
from jaxpop.numerics.ode import Solver
from jaxpop.process.arguments import as_arrays, is_concrete
from jaxpop.process.branching import Branching
from jaxpop.process.definition import Params, Process
from jaxpop.process.jumps import refuse_moving_jumps
from jaxpop.support.errors import InputError, JaxpopWarning

if TYPE_CHECKING:
    import xarray

_LARGEST_GRID = 20_000_000  # probabilities times species and events; about 2 GB while solving
_COMPLEX_STEP = 1e-12  # nothing is subtracted, so it can be small enough to leave no error


class Law(eqx.Module):
    """The joint law of some populations and event counts, at one time or at several.

    Attributes:
        names: What each axis of counts holds: the populations asked for, then the events.
        times: The time, or those of the first axis.
        probabilities: Entry [i, j] is the probability that the first count is i and the second j.
        mean: The exact mean of each count, whatever its limit.
        aliasing: A bound on the probability beyond the limits. That probability is not lost: it
            wraps round onto smaller counts, so this also bounds the sum of the errors it causes.
        ok: False where the aliasing is over the tolerance or the solve failed.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    times: Float[Array, "*time"]
    probabilities: Float[Array, "..."]
    mean: Float[Array, "*time name"]
    aliasing: Float[Array, "*time"]
    ok: Bool[Array, ""]

    def marginal(self, name: str) -> Float[Array, "*time count"]:
        """The law of one of the counts."""
        require_names([name], self.names, "marginal")
        return _marginal(self.probabilities, len(self.names), self.names.index(name))

    def to_xarray(self) -> "xarray.Dataset":
        """The probabilities, with an axis named after each count, and their aliasing."""
        import xarray

        time = ("time",) * self.times.ndim
        sizes = self.probabilities.shape[len(time) :]
        counts = {name: np.arange(size) for name, size in zip(self.names, sizes, strict=True)}
        return xarray.Dataset(
            {
                "probability": ((*time, *self.names), np.asarray(self.probabilities)),
                "aliasing": (time, np.asarray(self.aliasing)),
                "ok": bool(self.ok),
            },
            coords={"time": np.asarray(self.times), **counts},
        )


def law(
    process: Process,
    start: Start,
    t: ArrayLike,
    *,
    populations: Mapping[str, int] | None = None,
    events: Mapping[str, int] | None = None,
    params: Params | None = None,
    start_time: ArrayLike = 0.0,
    tolerance: float | None = None,
    solver: Solver | None = None,
) -> Law:
    """The law of one count, or the joint law of several, under `jit`, `vmap` and `grad`.

    The cost depends on the counts asked for, not on how large the others grow. The error of a
    probability is absolute, of about the solver's tolerance, so far tails are noise.

    Args:
        process: A process whose rates are linear in the populations, plus any constant.
        start: Whole numbers by species; those left out are 0.
        t: One time, or a list of them.
        populations: The species wanted, each with its largest count.
        events: The events wanted, each with its largest count.
        params: Passed to the rates.
        start_time: When the process starts.
        tolerance: The aliasing above which `ok` is False and a warning is given; by default 1e-6
            in float64 and 1e-3 in float32.
        solver: Method and tolerances, such as `Solver(stiff=True)`.
    """
    counts, span = starting_counts(process, start), time_span(t, start_time)
    if span.t.ndim > 1:
        raise InputError(f"t has shape {span.t.shape}; give one time or a list of them.")
    axes = _axes(process, populations or {}, events or {}, span.t.size)
    if tolerance is None:
        tolerance = 1e-6 if counts.dtype == jnp.float64 else 1e-3
    params = as_arrays(params)
    check_process(process, params, span.start_time, is_whole=True)
    result, wrapped, solved = _invert(process, counts, span, params, axes, tolerance, solver)
    report_failure(solved, process, params, span, "the law")
    if is_concrete(result.ok) and not result.ok:
        seen = jax.lax.stop_gradient((wrapped, result.mean))
        warnings.warn(_complaint(axes, *seen), JaxpopWarning, stacklevel=2)
    return refuse_moving_jumps(result, process, params, span.start_time, span.t)


class _Axis(eqx.Module):
    name: str = eqx.field(static=True)
    column: int = eqx.field(static=True)  # among the species followed by the events
    size: int = eqx.field(static=True)


def _axes(process: Process, populations: Mapping, events: Mapping, times: int) -> tuple[_Axis, ...]:
    are_dicts = isinstance(populations, Mapping) and isinstance(events, Mapping)
    if not are_dicts or not (populations or events):
        raise InputError(
            "Name the counts wanted, each with its largest value, as in "
            f"populations={{{process.species[0]!r}: 100}} or "
            f"events={{{process.event_names[0]!r}: 100}}."
        )
    require_names(populations, process.species, "populations")
    require_names(events, process.event_names, "events")
    columns = [process.species.index(name) for name in populations]
    columns += [len(process.species) + process.event_names.index(name) for name in events]
    names = [*populations, *(f"{name} events" if name in populations else name for name in events)]
    limits = [*populations.values(), *events.values()]
    for name, limit in zip(names, limits, strict=True):
        if not is_concrete(limit) or np.ndim(limit) or not (limit >= 0 and limit % 1 == 0):
            raise InputError(f"The largest count of {name!r} must be a fixed whole number.")
    sizes = [int(limit) + 1 for limit in limits]
    most = _LARGEST_GRID // (len(process.species) + len(process.events))
    if times * prod(sizes) > most:
        raise InputError(
            f"That law has {times * prod(sizes):,} probabilities; the limit for this process is "
            f"{most:,}. Ask for fewer counts or times at once, or lower the largest counts."
        )
    return tuple(map(_Axis, names, columns, sizes))


@eqx.filter_jit
def _invert(
    process: Process,
    counts: Array,
    span: TimeSpan,
    params: Params,
    axes: tuple[_Axis, ...],
    tolerance: float,
    solver: Solver | None,
) -> tuple[Law, Array, Array]:
    (t, start_time), species = span, len(process.species)
    sizes = [axis.size for axis in axes]
    # Probabilities are real, so half of the last circle gives the other half.
    turns = [*map(jnp.fft.fftfreq, sizes[:-1]), jnp.fft.rfftfreq(sizes[-1])]
    grid = -2 * np.pi * jnp.stack(jnp.meshgrid(*turns, indexing="ij"), axis=-1)
    # One more argument for each count, just off 1, gives its exact mean as a complex step.
    angles = jnp.vstack([grid.reshape(-1, len(axes)), _COMPLEX_STEP * jnp.eye(len(axes))])
    less_one = jnp.zeros((len(angles), species + len(process.events)), complex)
    less_one = less_one.at[:, [axis.column for axis in axes]].set(jnp.expm1(1j * angles))
    y, z = jnp.split(less_one, [species], axis=1)
    state, released, solved = in_populations(
        Branching.of(process, params), params, solver, counts.sum(), start_time, t[..., None], z, y
    )
    generated = released * whole_population(state, counts)
    values, steps = jnp.split(generated, [grid[..., 0].size], axis=-1)
    spectrum = values.reshape(*t.shape, *grid.shape[:-1])
    probabilities = _inverse_transform(spectrum, sizes)

    # Each wrap takes `size` from a count, so the mean that is missing counts the wraps.
    mean = steps.imag / _COMPLEX_STEP
    seen = [_marginal(probabilities, len(axes), i) @ jnp.arange(n) for i, n in enumerate(sizes)]
    wrapped = jnp.clip((mean - jnp.stack(seen, axis=-1)) / np.array(sizes), 0, 1)
    aliasing = jax.lax.stop_gradient(jnp.minimum(wrapped.sum(axis=-1), 1))
    # Noise below 0 is removed from the values but not from their derivatives.
    probabilities -= jax.lax.stop_gradient(jnp.minimum(probabilities, 0))
    names, ok = tuple(axis.name for axis in axes), jnp.all(aliasing <= tolerance)
    return Law(names, t, probabilities, mean, aliasing, ok), wrapped, solved


def _inverse_transform(spectrum: Array, sizes: list[int]) -> Array:
    """`irfftn`, one axis at a time since XLA transforms at most three at once."""
    for axis in range(-len(sizes), -1):
        spectrum = jnp.fft.ifft(spectrum, axis=axis)
    return jnp.fft.irfft(spectrum, sizes[-1])


def _marginal(probabilities: Array, count: int, kept: int) -> Array:
    return probabilities.sum(axis=tuple(axis - count for axis in range(count) if axis != kept))


def _complaint(axes: tuple[_Axis, ...], wrapped: Array, mean: Array) -> str:
    worst = np.unravel_index(np.argmax(wrapped), wrapped.shape)
    axis = axes[worst[-1]]
    return (
        f"Up to {wrapped[worst]:.3g} of the probability lies above {axis.size - 1} for "
        f"{axis.name!r}, whose mean is {mean[worst]:.4g}, and has wrapped round onto smaller "
        "counts. Raise that largest count."
    )
