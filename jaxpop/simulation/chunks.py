"""Cut a run into chunks, and spread them over cores or devices."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Int

from jaxpop.numerics.integers import ceil_divide, rounded_up
from jaxpop.numerics.refusals import warn_of_derivative
from jaxpop.numerics.threads import map_on_threads
from jaxpop.process.agenda import Agenda
from jaxpop.process.arguments import intervals, is_concrete
from jaxpop.simulation.batch import Batch, on_cpu, sample_accounts
from jaxpop.simulation.job import Job, Varying
from jaxpop.simulation.ledger import Ledger
from jaxpop.simulation.status import MISSING, Status, count_limit
from jaxpop.support.cores import usable_cores

T = TypeVar("T")
Chunk = tuple[Int[Array, "path time row"], Int[Array, " path"]]

# For one core or one accelerator: the most paths in a chunk, and the most counts in its records.
_CPU_CHUNK = (2**12, 2**22)
_ACCELERATOR_CHUNK = (2**17, 2**26)
_LEAST_FOR_A_THREAD = 32

NO_GRADIENT = (
    "Simulated paths are whole numbers, so their gradient is 0 and not that of their mean. Use "
    "jaxpop.expectation, or jax.lax.stop_gradient if the paths are meant to be held fixed."
)


class CallerIsTracing(Exception):
    """A rate closes over a value that the caller's `vmap` or `grad` is tracing."""


@eqx.filter_jit
def sample_chunk(
    job: Job,
    varying: Varying,
    first: ArrayLike,
    count: ArrayLike,
    size: int,
    mesh: Mesh | None,
    ledger: Ledger | None = None,
) -> tuple:
    """Paths `first`, `first + 1`, ...: `count` of them, padded to `size`.

    With a ledger, its rates stand in for the job's, and its `Accounts` follow the `Chunk`.
    """
    if mesh is None:
        return _sample(job, ledger, varying, first, count, size)
    arrays, rest = eqx.partition((job, ledger), eqx.is_array)
    axes, share = mesh.axis_names, size // mesh.size
    # Sharding is this function's own affair, whatever kind of axes the caller's mesh has.
    mesh = Mesh(mesh.devices, axes)

    def on_device(arrays: tuple, varying: Varying, first: Any, count: Any) -> tuple:
        offset = lax.axis_index(axes) * share
        own = jnp.clip(count - offset, 0, share)
        job, ledger = eqx.combine(arrays, rest)
        return _sample(job, ledger, varying, first + offset, own, share)

    whole, split = PartitionSpec(), PartitionSpec(axes)
    chunk = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(whole, split, whole, whole),
        out_specs=split,
        check_vma=False,
    )(arrays, varying, first, count)
    if mesh.is_multi_process:
        return lax.with_sharding_constraint(chunk, NamedSharding(mesh, whole))
    return chunk


def _sample(
    job: Job, ledger: Ledger | None, varying: Varying, first: Any, count: Any, size: int
) -> tuple:
    if ledger is None:
        # Values that a rate closes over are out of the caller's sight, and so are watched here.
        own = jax.tree.map(lambda values: values[0], varying.params)
        nobody = jnp.zeros(len(job.process.species))
        rates = jax.make_jaxpr(lambda: job.process.rates(nobody, job.params | own))()
        warn_of_derivative(rates.consts, NO_GRADIENT)
    else:
        job = replace(job, process=ledger.rates.process(), params={})
    start = jnp.tile(jnp.asarray(job.start, float)[:, None], size)
    if varying.start:
        places = np.array([job.process.species.index(name) for name in varying.start])
        start = start.at[places].set(jnp.array(list(varying.start.values()), float))
    # Traced arguments could not be refused, so their faults go in the status.
    begins, ends = intervals(job.times, job.start_time)
    has_times = jnp.all(begins <= ends) & (ends[-1] - begins[0] < jnp.inf)
    has_start = (start >= 0) & (start < count_limit(start.dtype)) & (start == jnp.floor(start))
    is_usable = has_times & has_start.all(axis=0)
    streams = job.root.child(first + jnp.arange(size))
    begin, times = (jnp.where(has_times, part, 0) for part in (begins[0], job.times))
    start = jnp.where(is_usable, start, 0)
    batch = Batch(job.process, job.params, varying.params, start, streams, begin)
    if job.process.interventions:
        is_usable &= batch.each(lambda params: Agenda.of(job.process, params).is_usable)
    order = batch, jnp.asarray(count), times, job.count_events
    records, status, *accounts = (
        job.method._sample(*order)
        if ledger is None
        else sample_accounts(job.method, ledger, *order)
    )
    return (
        jnp.where(is_usable[:, None, None], records, MISSING),
        jnp.where(is_usable, status, np.int32(Status.BAD_INPUT)),
        *accounts,
    )


def cut(varying: Varying, begin: Any, size: int) -> Varying:
    """The values for `size` paths from `begin`, padded with the last."""
    xp = np if is_concrete((varying, begin)) else jnp
    return jax.tree.map(lambda x: xp.take(x, begin + xp.arange(size), axis=0, mode="clip"), varying)


def largest_chunk(kept: int, chunk_size: int | None, devices: int) -> int:
    """The most paths to run at once, each keeping so many numbers: a multiple of `devices`."""
    if chunk_size is not None:
        return rounded_up(chunk_size, devices)
    paths, counts = _CPU_CHUNK if on_cpu() else _ACCELERATOR_CHUNK
    fitting = max(counts // kept, 1)
    return devices * min(paths, 1 << (fitting.bit_length() - 1))


def run_chunks(
    job: Job,
    varying: Varying,
    first: int,
    replicates: int,
    chunk_size: int | None,
    mesh: Mesh | None,
    digest: Callable[[int, np.ndarray, np.ndarray], T],
) -> Iterator[tuple[int, T]]:
    """Yield, in order, each chunk's size and `digest(position, records, status)`."""
    devices = 1 if mesh is None else mesh.size
    workers = usable_cores() if mesh is None and on_cpu() else 1
    workers = max(min(workers, replicates // _LEAST_FOR_A_THREAD), 1)
    largest = largest_chunk(job.counts_kept, chunk_size, devices)
    # Even chunks, as many for each worker, so that all finish together.
    rounds = ceil_divide(replicates, workers * largest)
    each = ceil_divide(replicates, workers * rounds)
    size = devices * job.method._padded(ceil_divide(each, devices))
    if chunk_size is not None:
        size = min(size, largest)
    if mesh is not None:
        # Arrays on one device cannot enter a computation on others.
        job = jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) else x, job)

    def launch(begin: int, count: int) -> Chunk:
        position = np.int32(first + begin), np.int32(count)
        return sample_chunk(job, cut(varying, begin, size), *position, size, mesh)

    def work(begin: int) -> tuple[int, T]:
        count = min(each, replicates - begin)
        chunk = launch(begin, count)
        if not is_concrete(chunk):
            raise CallerIsTracing
        return count, digest(begin, *(np.asarray(values)[:count] for values in chunk))

    begins = range(0, replicates, each)
    # An empty chunk compiles once for all threads, and raises any error in the caller's.
    if workers > 1 and not is_concrete(launch(0, 0)):
        raise CallerIsTracing
    yield from map_on_threads(work, begins, workers, is_compiled=True, most_waiting=2 * workers)
