"""The arguments of a simulation, checked and in one form."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxpop.numerics.streams import Streams
from jaxpop.process.agenda import check_interventions
from jaxpop.process.arguments import is_concrete, output_times, starting_time
from jaxpop.process.definition import Params, Process, require_process, require_species
from jaxpop.process.network import tabulate
from jaxpop.simulation.batch import Method
from jaxpop.simulation.status import count_limit
from jaxpop.support.errors import InputError

_MOST_REPLICATES = 2**31 - 2**24  # their streams are numbered in 31 bits, padding included


class Job(eqx.Module):
    """What is common to all the paths of a run.

    Attributes:
        process: The process, or its tables.
        method: The sampler.
        params: Parameters with one value for all paths.
        start: Starting populations; 0 where each path has its own.
        start_time: When they start.
        times: The output times.
        root: The stream whose n-th child is the n-th path's.
        count_events: Whether records hold event counts too.
    """

    process: Any
    method: Method
    params: dict[str, Any]
    start: Float[ArrayLike, " species"]
    start_time: Float[ArrayLike, ""]
    times: Float[Array, " time"]
    root: Streams
    count_events: bool = eqx.field(static=True)

    @property
    def rows(self) -> int:
        """The counts in one record."""
        return len(self.process.species) + self.count_events * len(self.process.event_names)

    @property
    def counts_kept(self) -> int:
        """The counts in all the records of one path."""
        return len(self.times) * self.rows


class Varying(eqx.Module):
    """The parameters and starting populations that have a value for each path, on axis 0."""

    params: dict[str, Any]
    start: dict[str, Any]


def prepare(
    process: Process,
    start: Mapping[str, ArrayLike],
    times: ArrayLike,
    params: Params | None,
    per_replicate: Params | None,
    key: PRNGKeyArray,
    method: Method,
    count_events: bool,
    start_time: ArrayLike,
    *,
    may_tabulate: bool,
) -> tuple[Job, Varying]:
    """Check the arguments of `simulate`, and part what is shared from what varies."""
    require_process(process)
    require_method(method)
    for name, given in (("start", start), ("params", params), ("per_replicate", per_replicate)):
        if not isinstance(given, Mapping) and (given is not None or name == "start"):
            raise InputError(f"Give {name} as a dict by name, not as a {type(given).__name__}.")
    require_species(process, start, "The starting state")
    counts = {name: starting_count(name, value) for name, value in start.items()}
    own = {name: _per_replicate(name, values) for name, values in (per_replicate or {}).items()}
    shared = _with_arrays({k: v for k, v in (params or {}).items() if k not in own})
    begin = starting_time(start_time)
    check_interventions(process, shared, start_time=begin, per_replicate=own)
    method._check(process, shared, own)
    network = tabulate(process, shared, own) if may_tabulate and method._takes_tables else None
    common = {name: count for name, count in counts.items() if count.ndim == 0}
    job = Job(
        _with_arrays(process) if network is None else network,
        _with_arrays(method),
        shared,
        (np if is_concrete(common) else jnp).array([common.get(s, 0.0) for s in process.species]),
        begin,
        output_times(times, begin),
        _stream_of(one_key(key)),
        bool(count_events),
    )
    return job, Varying(own, {name: count for name, count in counts.items() if count.ndim == 1})


def method_warning(job: Job, varying: Varying) -> str:
    """The method's warning about the first path, if it has one. Nothing may be traced."""
    own = jax.tree.map(lambda values: values[0], varying)
    pairs = zip(job.process.species, np.asarray(job.start), strict=True)
    counts = np.array([own.start.get(name, shared) for name, shared in pairs], float)
    times = np.append(job.start_time, job.times)
    return job.method._warning(job.process, job.params | own.params, counts, times)


def count_replicates(replicates: int | None, varying: Varying, first: ArrayLike) -> int:
    """The number of paths, on which all the arguments must agree."""
    lengths = {
        f"{source}[{name!r}]": len(leaf)
        for source, values in (("per_replicate", varying.params), ("start", varying.start))
        for name, value in values.items()
        for leaf in jax.tree.leaves(value)
    }
    if replicates is None:
        replicates = next(iter(lengths.values()), 1)
    total = whole_number("replicates", replicates, least=1)
    for source, length in lengths.items():
        if length != total:
            raise InputError(f"{source} has {length} values for {total} replicates; give one each.")
    offset = whole_number("first_replicate", first, least=0) if is_concrete(first) else 0
    if offset + total > _MOST_REPLICATES:
        raise InputError(f"One key gives {_MOST_REPLICATES:,} paths; use another key for more.")
    return total


def whole_number(name: str, value: Any, *, least: int) -> int:
    """`value` as an int, refused unless it is a plain whole number of at least `least`."""
    if not is_concrete(value):
        raise InputError(f"{name} sets a shape, so it cannot be traced; make it a static argument.")
    number = np.asarray(value)
    if number.shape or number.dtype.kind not in "iuf" or not least <= number < np.inf or number % 1:
        raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}.")
    return int(number)


def require_method(method: Any, argument: str = "method") -> None:
    """Refuse anything but a sampler."""
    if not isinstance(method, Method):
        raise InputError(
            f"{argument} is {method!r}; use one such as jaxpop.Gillespie() or "
            "jaxpop.PoissonLeap(0.1)."
        )


def require_mesh(mesh: Any) -> None:
    """Refuse anything but a mesh or None."""
    if mesh is not None and not isinstance(mesh, jax.sharding.Mesh):
        raise InputError("mesh must be a jax.sharding.Mesh, such as Mesh(jax.devices(), 'paths').")


def _with_arrays(tree: Any) -> Any:
    """Python numbers as arrays, so that new values do not recompile; huge integers as floats."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, int) and abs(leaf) < 2**31:
            return np.asarray(leaf)
        return np.asarray(leaf, float) if isinstance(leaf, float | int) else leaf

    return jax.tree.map(convert, tree)


def starting_count(name: str, value: Any) -> Any:
    """One whole number, or one for each path, refused unless this precision can count it."""
    count: Any
    if not is_concrete(value):
        count = jnp.asarray(value, float)
    elif (count := np.asarray(value)).dtype.kind not in "biuf":
        raise InputError(f"The start of {name!r} is {value!r}; give a whole number.")
    if count.ndim > 1:
        raise InputError(
            f"The start of {name!r} has shape {count.shape}; give one number, or one for each "
            "replicate."
        )
    if not is_concrete(count):
        return count
    count = count.astype(float)
    is_whole = np.isfinite(count) & (count >= 0) & (count == np.floor(count))
    if not is_whole.all():
        raise InputError(
            f"The start of {name!r} is {count[~is_whole][0]:g}; give a whole number of 0 or more."
        )
    if (count >= (limit := count_limit(jnp.result_type(float)))).any():
        raise InputError(
            f"The start of {name!r} is {count.max():g}, and this precision counts only to "
            f"{limit:,.0f}. float64 (jax_enable_x64) counts to 9e15."
        )
    return count


def _per_replicate(name: str, values: Any) -> Any:
    array = np.asarray(values) if is_concrete(values) else jnp.asarray(values)
    if isinstance(values, Real) or array.ndim == 0 or array.dtype.kind not in "biuf":
        raise InputError(
            f"per_replicate[{name!r}] must be an array with a value for each replicate. "
            "Put a value that all share in params."
        )
    return array


def one_key(key: Any) -> PRNGKeyArray:
    """`key`, refused unless it is one random key."""
    is_typed = eqx.is_array(key) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    is_raw = eqx.is_array(key) and not is_typed and key.dtype == np.uint32
    if not (is_typed and key.ndim == 0) and not (is_raw and key.ndim == 1):
        raise InputError("key must be one JAX random key, such as jax.random.key(0).")
    return key


_stream_of = jax.jit(Streams.from_key)
