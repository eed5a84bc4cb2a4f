"""Columns that count events since the row before.

The linear-noise and master filters carry each such count as one more species, a *tally*, which they
set back to 0 at every row. The samplers count events themselves.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpop.inference.series.observed import Observed
from jaxpop.process.definition import Event, Params, Process, Rate

# New cases in random order rise this many times and never fall in under 1 series in 700.
_LEAST_RISES = 5


class _Untallied(eqx.Module):
    """A rate that sees only the species that it was written for."""

    rate: Rate
    species: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, populations: Mapping[str, Array], params: Params, t: Array) -> Any:
        return self.rate({name: populations[name] for name in self.species}, params, t)


def tallies(columns: Sequence[Observed]) -> dict[str, tuple[str, ...]]:
    """The name of each tally, with the events that it counts."""
    return {_tally(column): column.events for column in columns if column.events}


def with_tallies(process: Process, columns: Sequence[Observed]) -> Process:
    """The process with its tallies after its own species."""
    if not (counted := tallies(columns)):
        return process
    events = [
        Event(
            event.name,
            event.change | {name: 1 for name, own in counted.items() if event.name in own},
            _Untallied(event.rate, process.species),
        )
        for event in process.events
    ]
    return Process([*process.species, *counted], events, process.interventions)


def tallied_places(tallied: Process, column: Observed) -> Int[np.ndarray, " place"]:
    """What a column sums, among the species of `with_tallies`."""
    return np.array([tallied.species.index(name) for name in column.species or [_tally(column)]])


def record_places(process: Process, column: Observed) -> Int[np.ndarray, " place"]:
    """What a column sums, in a sampler's record: the species, then the events."""
    events = [len(process.species) + process.event_names.index(name) for name in column.events]
    return np.array([*map(process.species.index, column.species), *events])


def running_total_warnings(
    process: Process, columns: Mapping[str, Observed], counts: Float[np.ndarray, "... time column"]
) -> list[str]:
    """Warn of each column that is taken as fresh counts with noise, but looks like their total."""
    messages = []
    for index, (name, column) in enumerate(columns.items()):
        rows = counts[..., index].reshape(-1, counts.shape[-2])
        changes = np.concatenate([np.diff(row[~np.isnan(row)]) for row in rows])
        if (changes < 0).any() or (changes > 0).sum() < _LEAST_RISES:
            continue
        if column.events:
            messages.append(
                f"Column {name!r} never falls, as a running total would not, but it is read as the "
                "events since the row before. If it is a total, give its differences."
            )
        elif column.noise != "exact":
            gains = process.incidence[:, record_places(process, column)].sum(axis=1)
            if (gains >= 0).all():
                events = [process.event_names[event] for event in np.flatnonzero(gains)]
                messages.append(
                    f"Column {name!r} looks like a running total. Noise on the total makes the "
                    f"intervals too narrow: give its differences, as Observed(events={events})."
                )
    return messages


def _tally(column: Observed) -> str:
    return f"new {' + '.join(column.events)}"
