"""The one entry point for drawing paths."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, overload

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxpop.numerics.integers import ceil_divide, rounded_up
from jaxpop.numerics.refusals import warn_of_derivative
from jaxpop.process.arguments import is_concrete
from jaxpop.process.definition import Params, Process
from jaxpop.simulation.batch import Method
from jaxpop.simulation.chunks import (
    NO_GRADIENT,
    CallerIsTracing,
    cut,
    largest_chunk,
    run_chunks,
    sample_chunk,
)
from jaxpop.simulation.exact import Gillespie
from jaxpop.simulation.job import (
    Job,
    Varying,
    count_replicates,
    method_warning,
    prepare,
    require_mesh,
    whole_number,
)
from jaxpop.simulation.results import Paths, PathSummary, RunningMoments
from jaxpop.simulation.status import Status, describe_failures
from jaxpop.support.errors import InputError, JaxpopWarning
from jaxpop.support.progress import progress

Start = Mapping[str, ArrayLike]


@overload
def simulate(
    process: Process, start: Start, times: Any, *, summary: Literal[False] = False, **options: Any
) -> Paths: ...
@overload
def simulate(
    process: Process, start: Start, times: Any, *, summary: Literal[True], **options: Any
) -> PathSummary: ...
def simulate(  # type: ignore[misc]
    process: Process,
    start: Start,
    times: ArrayLike,
    *,
    key: PRNGKeyArray,
    params: Params | None = None,
    start_time: ArrayLike = 0.0,
    replicates: int | None = None,
    method: Method | None = None,
    count_events: bool = False,
    per_replicate: Params | None = None,
    first_replicate: int = 0,
    summary: bool = False,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    show_progress: bool = True,
) -> Paths | PathSummary:
    """Draw paths of a process. Works under `jit` and `vmap`.

    A path depends on the key and its index, not on the chunks, cores or devices that run it. A
    plain call uses every core, and warns if any path fails; under `jit` look at `ok`.

    Args:
        process: The process.
        start: Whole numbers by species, each one number or one for each replicate. Species left
            out are 0.
        times: When to record the populations, in rising order.
        key: A JAX random key.
        params: Passed to the rates.
        start_time: The t of the start. To go on from a record, give its time and a new key.
        replicates: Number of paths; by default 1, or as many as have values of their own.
        method: `Gillespie()`, the default, or a fixed-step method such as `PoissonLeap(step)`.
        count_events: Also record how often each event has happened.
        per_replicate: Parameters with a value for each replicate along their first axis. They
            take the place of those in `params`.
        first_replicate: Index of the first path, to continue a run made with the same key.
        summary: Keep running statistics, not paths, so that memory does not grow.
        chunk_size: Most paths in one chunk; by default set from the size of a path's records.
        mesh: Devices to share each chunk among, on this host or several.
        show_progress: Show a bar during a large run, if standard error is a terminal.

    Returns:
        `Paths`, with `populations` [replicate, time, species], `event_counts`, `ok` and `status`;
        or with `summary` a `PathSummary`.
    """
    method = Gillespie() if method is None else method
    job, varying = prepare(
        process,
        start,
        times,
        params,
        per_replicate,
        key,
        method,
        count_events,
        start_time,
        may_tabulate=True,
    )
    job, varying = warn_of_derivative((job, varying), NO_GRADIENT)
    if summary and count_events:
        raise InputError("A summary holds no event counts; add a species that the event raises.")
    require_mesh(mesh)
    run = _Replicates(
        job,
        varying,
        first_replicate,
        count_replicates(replicates, varying, first_replicate),
        None if chunk_size is None else whole_number("chunk_size", chunk_size, least=1),
        mesh,
    )
    if is_concrete((job, varying, first_replicate)):
        if message := method_warning(job, varying):
            warnings.warn(message, JaxpopWarning, stacklevel=2)
        with suppress(CallerIsTracing):
            result, tally = run.summarise(show_progress) if summary else run.keep(show_progress)
            if tally[1:].any():
                fate = "They are left out." if summary else "Their counts are -1 from then on."
                warnings.warn(f"{describe_failures(tally)} {fate}", JaxpopWarning, stacklevel=2)
            return result
    return run.summarise_traced() if summary else run.keep_traced()


@dataclass(frozen=True)
class _Replicates:
    job: Job
    varying: Varying
    first: Any
    replicates: int
    chunk_size: int | None
    mesh: Mesh | None

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def keep(self, show_progress: bool) -> tuple[Paths, np.ndarray]:
        shape = (self.replicates, len(self.job.times), self.job.rows)
        try:
            records = np.empty(shape, jnp.result_type(int))
        except MemoryError as error:
            raise InputError(
                f"The paths hold {np.prod(shape, dtype=float):.2g} counts, more than fit in "
                "memory. Use summary=True, or fewer times or replicates."
            ) from error
        status = np.empty(self.replicates, np.int32)

        def store(begin: int, new_records: np.ndarray, new_status: np.ndarray) -> None:
            place = slice(begin, begin + len(new_status))
            records[place], status[place] = new_records, new_status

        for _ in self._chunks(store, show_progress):
            pass
        tally = np.bincount(status, minlength=len(Status))
        return self._paths(np.asarray(self.job.times), records, status), tally

    def summarise(self, show_progress: bool) -> tuple[PathSummary, np.ndarray]:
        parts = self._chunks(
            lambda _, records, status: RunningMoments.of(records, status, np), show_progress
        )
        moments = next(parts)
        for part in parts:
            moments = moments.merge(part, np)
        times = np.asarray(self.job.times)
        return moments.summary(self.job.process.species, times, np), moments.tally

    def keep_traced(self) -> Paths:
        size = rounded_up(self.replicates, self.devices)
        records, status = self._traced_chunk(0, self.replicates, size)
        return self._paths(self.job.times, records[: self.replicates], status[: self.replicates])

    def summarise_traced(self) -> PathSummary:
        everyone = rounded_up(self.replicates, self.devices)
        size = min(everyone, largest_chunk(self.job.counts_kept, self.chunk_size, self.devices))

        def add(index: Any, moments: RunningMoments) -> RunningMoments:
            count = jnp.minimum(size, self.replicates - index * size)
            records, status = self._traced_chunk(index * size, count, size)
            status = jnp.where(jnp.arange(size) < count, status, -1)
            return moments.merge(RunningMoments.of(records, status, jnp), jnp)

        none = RunningMoments.of(
            jnp.zeros((1, len(self.job.times), self.job.rows)), jnp.array([-1]), jnp
        )
        moments = lax.fori_loop(0, ceil_divide(self.replicates, size), add, none)
        return moments.summary(self.job.process.species, self.job.times, jnp)

    def _traced_chunk(self, begin: Any, count: Any, size: int) -> Any:
        position = jnp.asarray(self.first + begin, np.int32), jnp.asarray(count, np.int32)
        return sample_chunk(self.job, cut(self.varying, begin, size), *position, size, self.mesh)

    def _chunks(self, digest: Any, show_progress: bool) -> Any:
        plan = int(self.first), self.replicates, self.chunk_size, self.mesh
        chunks = run_chunks(self.job, self.varying, *plan, digest)
        is_one_chunk = self.replicates <= largest_chunk(self.job.counts_kept, self.chunk_size, 1)
        if is_one_chunk or not show_progress:
            yield from (part for _, part in chunks)
            return
        with progress("Simulating", self.replicates) as advance:
            for count, part in chunks:
                advance(count)
                yield part

    def _paths(self, times: Any, records: Any, status: Any) -> Paths:
        process, species = self.job.process, len(self.job.process.species)
        counts = records[..., species:] if self.job.count_events else None
        populations = records[..., :species]
        return Paths(
            process.species, process.event_names, times, populations, counts, status, self.first
        )
