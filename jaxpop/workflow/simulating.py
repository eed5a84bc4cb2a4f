"""A simulation run in pieces that are kept on disk, so that a killed run resumes."""

import json
import math
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray

import jaxpop
from jaxpop.inference.engine.checkpoint import remembered
from jaxpop.report.paths import LEVELS, path_levels
from jaxpop.simulation.results import Paths, RunningMoments
from jaxpop.simulation.status import Status, describe_failures
from jaxpop.support.errors import InputError
from jaxpop.support.files import explained
from jaxpop.support.progress import progress
from jaxpop.workflow.simulation_options import SimulationOptions
from jaxpop.workflow.simulators import Piece, Simulator, find_simulator

FORMAT = 1
MOST_KEPT = 50_000_000  # numbers in the paths
_PIECE_NUMBERS = 5_000_000
_PIECE_PATHS = 2048  # fewer would leave cores idle
_PIECES = 50
_AXES = ("group", "time", "species")
_RECORDS = ("populations", "event_counts", "status")
_STATISTICS = ("mean", "sd", "minimum", "maximum", "extinct")
_AS_TYPED = {
    "Gillespie(max_events=...)": "--max-events",
    "PoissonLeap": "--method poisson",
    "enable jax_enable_x64 or ": "",
}


@dataclass(frozen=True)
class Simulation:
    """A finished run.

    Attributes:
        record: What was run and how to repeat it, in JSON values.
        summary: Of the paths that finished, [group, time, species].
        paths: Every path, [replicate, group, ...], unless only the summary was asked for.
        labels: Each group's value in each grouping column.
    """

    record: dict[str, Any]
    summary: xarray.Dataset
    paths: xarray.Dataset | None
    labels: list[dict[str, Any]]


def run_simulation(model: str, options: SimulationOptions, kept: Path | None = None) -> Simulation:
    """Simulate in float64. Pieces found in the folder `kept` are not drawn again."""
    with jax.enable_x64(True):
        simulator = find_simulator(model, options)
        record = _record(simulator, options)
        total: RunningMoments | None = None
        parts, messages = [], list(simulator.warnings)
        for piece in _pieces(simulator, options, record, kept):
            moments = RunningMoments._make(piece[name] for name in RunningMoments._fields)
            total = moments if total is None else total.merge(moments, np)
            messages += [text for text in piece["warnings"].tolist() if text not in messages]
            if not options.summary_only:
                parts.append({name: piece[name] for name in _RECORDS if name in piece})
    assert total is not None
    failed = {code.name: int(total.tally[code]) for code in Status if code and total.tally[code]}
    if failed:
        messages.insert(0, _failures(total.tally))
    record |= {"unfinished": failed, "warnings": messages}
    paths = _paths(simulator, parts) if parts else None
    return Simulation(record, _summary(simulator, total, paths), paths, simulator.labels)


def _record(simulator: Simulator, options: SimulationOptions) -> dict[str, Any]:
    paths = f"{options.replicates:,} path{'s' * (options.replicates > 1)}"
    return {
        "format": FORMAT,
        "model": simulator.name,
        "description": f"{paths} up to time {simulator.times[-1]:g}, {simulator.manner}",
        "checksum": simulator.checksum,
        "options": asdict(options),
        "start": simulator.start,
        "parameters": simulator.parameters,
        "versions": {"jaxpop": jaxpop.__version__, "jax": version("jax")},
        "notes": simulator.notes,
    }


def _pieces(
    simulator: Simulator, options: SimulationOptions, record: dict[str, Any], kept: Path | None
) -> Iterator[Piece]:
    """Pieces of one size, so that they share one compilation."""
    wanted = options.replicates
    columns = len(simulator.species) + len(simulator.events)
    per_path = len(simulator.labels) * len(simulator.times) * columns
    if per_path * (1 if options.summary_only else wanted) > MOST_KEPT:
        raise InputError(
            f"The paths would hold {per_path * wanted:,} numbers, and at most {MOST_KEPT:,} are "
            "kept. Raise --every, lower --replicates, or add --summary-only."
        )
    preferred = max(_PIECE_PATHS, wanted // _PIECES)
    most_in_memory = max(_PIECE_NUMBERS // per_path, 1)
    pieces = math.ceil(wanted / min(preferred, most_in_memory))
    size = math.ceil(wanted / pieces)

    def compute(first: int) -> Piece:
        drawn = simulator.draw(first, size)
        messages = drawn.pop("warnings")
        drawn = {name: values[: wanted - first] for name, values in drawn.items()}
        rows = drawn["populations"].reshape(len(drawn["status"]), -1, len(simulator.species))
        totals = RunningMoments.of(rows, drawn["status"], np)._asdict() | {"warnings": messages}
        return totals if options.summary_only else totals | drawn

    identity = json.dumps(record, sort_keys=True)
    is_single = size == wanted  # then the sampler shows its own progress
    with nullcontext(lambda _: None) if is_single else progress("Simulating", wanted) as advance:
        for first in range(0, wanted, size):
            with explained(kept.parent) if kept else nullcontext():
                piece = remembered(
                    None if is_single else kept, (identity, first, size), partial(compute, first)
                )
            yield piece
            advance(size)


def _failures(tally: np.ndarray) -> str:
    text = describe_failures(tally)
    for in_python, typed in _AS_TYPED.items():
        text = text.replace(in_python, typed)
    return f"{text} The summary and the picture leave them out, and so may be biased."


def _paths(simulator: Simulator, parts: list[Piece]) -> xarray.Dataset:
    populations, counts, status = (
        np.concatenate([part.pop(name) for part in parts]) if name in parts[0] else None
        for name in _RECORDS
    )
    assert populations is not None
    assert status is not None
    names = tuple(simulator.species), tuple(simulator.events)
    paths = Paths(*names, simulator.times, populations[:, 0], counts, status).to_xarray()
    return paths.assign(populations=(("replicate", *_AXES), populations))


def _summary(
    simulator: Simulator, total: RunningMoments, paths: xarray.Dataset | None
) -> xarray.Dataset:
    found = total.summary(tuple(simulator.species), simulator.times, np)
    shape = (len(simulator.labels), len(simulator.times), len(simulator.species))
    summary = xarray.Dataset(
        {name: (_AXES, getattr(found, name).reshape(shape)) for name in _STATISTICS},
        {"time": simulator.times, "species": list(simulator.species)},
    )
    if paths is not None:
        finished = finished_paths(paths)
        blank = dict.fromkeys(LEVELS, summary["mean"])
        summary = summary.assign(path_levels(finished) if finished.size else blank)
    summary["time"].attrs["long_name"] = simulator.time_name
    return summary.assign_attrs(is_cohort=simulator.is_cohort)


def finished_paths(paths: xarray.Dataset) -> xarray.DataArray:
    """The populations of the replicates that finished."""
    return paths["populations"] if paths["ok"].all() else paths["populations"][paths["ok"].values]
