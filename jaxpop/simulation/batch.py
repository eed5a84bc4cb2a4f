"""What a sampler is given, and what it must do."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxpop.numerics.streams import Streams
from jaxpop.process.definition import Params, Process, event_rate
from jaxpop.simulation.ledger import Accounts, Ledger
from jaxpop.support.errors import InputError

T = TypeVar("T")
Lanes = Float[Array, " lane"]
Populations = Float[Array, "species lane"]


class Batch(eqx.Module):
    """Paths of one process, side by side. Arrays keep the paths (lanes) on their last axis.

    Attributes:
        process: The process.
        shared: Parameters common to all paths.
        own: Parameters with a value for each path, on their first axis.
        start: The starting populations.
        streams: One random stream for each path.
        begin: The time at which they start.
        is_start: False if they go on from an earlier batch, and so have met any intervention at 0.
    """

    process: Process
    shared: dict[str, Any]
    own: dict[str, Any]
    start: Populations
    streams: Streams
    begin: Float[ArrayLike, ""] = 0.0
    is_start: Bool[ArrayLike, ""] = True

    @property
    def size(self) -> int:
        """The number of paths."""
        return self.start.shape[1]

    def take(self, paths: Int[Array, " lane"]) -> "Batch":
        """The chosen paths; an index past the end gives the last."""
        paths = jnp.minimum(paths, self.size - 1)
        own, streams = jax.tree.map(lambda values: values[paths], (self.own, self.streams))
        return replace(self, own=own, start=self.start[:, paths], streams=streams)

    def each(self, function: Callable[..., T], *arrays: Any) -> T:
        """Apply `function(params, *arrays)` to each path; lanes are last, going in and out."""

        def one(own: Params, arrays: tuple[Any, ...]) -> T:
            return function({**self.shared, **own}, *arrays)

        return jax.vmap(one, in_axes=(0, -1), out_axes=-1, axis_size=self.size)(self.own, arrays)

    def rates(self, populations: Populations | list[Lanes], t: Float[Array, "..."]) -> list[Lanes]:
        """The rate of each event. They stay apart so that XLA fuses them into what uses them."""
        return self.each(self.path_rates, list(populations), jnp.broadcast_to(t, (self.size,)))

    def path_rates(self, params: Params, populations: list[Array], t: Array) -> list[Array]:
        """The rate of each event on one path."""
        named = dict(zip(self.process.species, populations, strict=True))
        return [event_rate(event, named, params, t) for event in self.process.events]

    def first_params(self) -> Params:
        """The parameters of the first path."""
        return {**self.shared, **jax.tree.map(lambda values: values[0], self.own)}


class Method(eqx.Module):
    """A way to draw paths."""

    _takes_tables: ClassVar[bool] = False  # whether a batch's process may be a `Network`

    def _check(self, process: Process, params: Params, own: Params) -> None:
        """Raise `InputError` if the method cannot run this process.

        Called once before the run, outside `jit` unless the caller's own; `own` holds the
        parameters that have a value for each replicate.
        """

    def _warning(
        self, process: Process, params: Params, start: np.ndarray, times: np.ndarray
    ) -> str:
        """A warning, or nothing, about a plain call's first path. `times` begin with the start."""
        return ""

    def _padded(self, paths: int) -> int:
        """The size of a batch that holds `paths`; rounding it keeps the compilations few."""
        return 1 << (paths - 1).bit_length()

    @abstractmethod
    def _sample(
        self, batch: Batch, count: Int[Array, ""], times: Float[Array, " time"], count_events: bool
    ) -> tuple[Int[Array, "path time row"], Int[Array, " path"]]:
        """The records and status of the first `count` paths; the rest are padding.

        A record's rows are the species and then, with `count_events`, the events.
        """

    def _sample_scored(
        self,
        ledger: Ledger,
        batch: Batch,
        count: Int[Array, ""],
        times: Float[Array, " time"],
        count_events: bool,
    ) -> tuple[Int[Array, "path time row"], Int[Array, " path"], Accounts]:
        """The same paths as `_sample`, with what the ledger asks for."""
        raise no_score(self)


def no_score(method: Method) -> InputError:
    """The refusal of a sampler whose paths have no probability to differentiate."""
    return InputError(
        f"There is no gradient through {type(method).__name__}. Use Gillespie, PoissonLeap or "
        "MultinomialLeap."
    )


def sample_accounts(
    method: Method, ledger: Ledger, batch: Batch, count: Array, times: Array, count_events: bool
) -> tuple[Int[Array, "path time row"], Int[Array, " path"], Accounts]:
    """Paths and their accounts, which are empty and cost nothing if no value is moving."""
    if ledger.moving:
        return method._sample_scored(ledger, batch, count, times, count_events)
    empty = Accounts(*(jnp.zeros((batch.size, *[0] * axes)) for axes in (1, 2, 3)))
    return *method._sample(batch, count, times, count_events), empty


def row_changes(process: Process, count_events: bool) -> Int[np.ndarray, "event row"]:
    """What each event adds to each row of a record."""
    tallies = [np.eye(len(process.events), dtype=int)] if count_events else []
    return np.hstack([process.incidence, *tallies])


def starting_rows(batch: Batch, count_events: bool) -> Float[Array, "row lane"]:
    """The starting populations, above event counts of zero."""
    return jnp.pad(batch.start, ((0, count_events * len(batch.process.event_names)), (0, 0)))


def on_cpu() -> bool:
    """Whether JAX computes on the CPU, where few lanes keep the work in cache."""
    return jax.default_backend() == "cpu"
