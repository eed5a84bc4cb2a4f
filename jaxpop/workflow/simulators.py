"""What `jaxpop simulate` draws from: a catalogue model, an SBML file or a saved fit."""

import inspect
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxpop
from jaxpop.cascade.cohorts import draw_cohorts
from jaxpop.inference.forecast.fitted import fitted_course, interval_chances, nearly_done
from jaxpop.inference.results import Fit, GroupFit
from jaxpop.inference.results.saved import FIT_FILE, read_fit
from jaxpop.process import catalogue
from jaxpop.report import wording
from jaxpop.simulation.status import Status, describe_failures
from jaxpop.support.errors import InputError, JaxpopWarning
from jaxpop.support.files import file_checksum, locate
from jaxpop.workflow.simulation_options import METHODS, SimulationOptions, named_values

Piece = dict[str, Any]

_USUAL_END = 10.0
_MOST_INSECTS = 10**12


@dataclass(frozen=True)
class Simulator:
    """A model that is ready to be drawn from. A process is a single group with no label.

    Attributes:
        draw: Given the index of the first path and a count, `populations` [replicate, group,
            time, species], `status`, the texts of any `warnings`, and perhaps `event_counts`.
        events: The events that are counted.
    """

    name: str
    manner: str
    checksum: str | None
    times: np.ndarray
    species: Sequence[str]
    draw: Callable[[int, int], Piece]
    events: Sequence[str] = ()
    labels: list[dict[str, Any]] = field(default_factory=lambda: [{}])
    time_name: str = "Time"
    is_cohort: bool = False
    start: dict[str, Any] = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def find_simulator(model: str, options: SimulationOptions) -> Simulator:
    """A catalogue's name comes before a path, which `./` marks as one."""
    build = catalogue._MODELS.get(model.lower().replace("_", "-"))
    settings = named_values("--set", options.set)
    if build is not None:
        _require_counts(model, options)
        return _process(model, None, _from_catalogue(model, build, settings), options)
    path = Path(model).expanduser()
    if path.is_dir() or (path.suffix.lower() == ".json" and path.exists()):
        _require_counts(model, options)
        return _saved_fit(path, options)
    if not path.exists():
        raise InputError(
            f"{model} is neither a file, a folder nor a model of the catalogue. Name an SBML "
            f"file, a saved fit, or one of: {', '.join(catalogue._MODELS)}."
        )
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls", ".ods"):
        raise InputError(
            f"{model} is a sheet, not a model. Fit it with `jaxpop fit FILE --out DIR`, and then "
            "simulate DIR."
        )
    with _collected_warnings() as messages:
        process, start, params = jaxpop.read_sbml(
            path, individuals_per_unit=options.individuals_per_unit
        )
    _require_known(path.name, settings, params)
    for name, value in settings.items():
        _require_single(name, value)
    simulator = _process(
        path.name, file_checksum(path), (process, start, params | settings), options
    )
    simulator.warnings.extend(messages)
    if settings or options.initial:
        simulator.notes.append(
            "Starting numbers that --initial does not give stay as in the file, even where it "
            "works them out from values that you changed."
        )
    return simulator


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """Keeps back jaxpop's warnings for the record. The list is filled as the block ends."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxpopWarning)
        yield texts
    texts += [str(each.message) for each in caught if issubclass(each.category, JaxpopWarning)]


def _require_counts(model: str, options: SimulationOptions) -> None:
    if options.individuals_per_unit is not None:
        raise InputError(
            f"--individuals-per-unit is for SBML files; {model} counts individuals already. "
            "Remove it."
        )


def _require_known(model: str, settings: Mapping[str, Any], known: Mapping[str, Any]) -> None:
    for name in settings.keys() - known.keys():
        raise InputError(
            f"--set names {name!r}, which {model} does not have. It has: "
            f"{', '.join(known) or 'no parameters'}. Starting numbers go in --initial."
        )


def _require_single(name: str, value: Any) -> None:
    if isinstance(value, list):
        raise InputError(f"{name} takes one number, not {len(value)}. Write decimals with a point.")


def _from_catalogue(
    name: str, build: Callable[..., catalogue.Model], settings: dict[str, Any]
) -> catalogue.Model:
    keywords = inspect.signature(build).parameters
    _require_known(name, settings, keywords)
    for keyword, value in settings.items():
        if keywords[keyword].annotation in (int, float, int | None):
            _require_single(keyword, value)
        elif isinstance(keywords[keyword].default, tuple):
            settings[keyword] = np.atleast_1d(value).tolist()
    return build(**settings)


def _process(
    name: str, checksum: str | None, model: catalogue.Model, options: SimulationOptions
) -> Simulator:
    if options.keep:
        raise InputError(f"--keep chooses groups of a saved fit, and {name} has none. Remove it.")
    process, start, params = model
    initial = named_values("--initial", options.initial)
    for species, value in initial.items():
        _require_single(species, value)
    start, times = start | initial, options.times(_USUAL_END)
    class_name, manner = METHODS[options.method]
    given = {"step": options.step, "max_events": options.max_events}
    method = getattr(jaxpop, class_name)(**{key: x for key, x in given.items() if x is not None})

    def draw(first: int, count: int) -> Piece:
        with _collected_warnings() as messages:
            paths = jaxpop.simulate(
                process,
                start,
                times,
                params=params,
                key=jax.random.key(options.seed),
                replicates=count,
                first_replicate=first,
                method=method,
                count_events=options.count_events,
            )
        # Failed paths are counted over the whole run, not piece by piece.
        failures = describe_failures(np.bincount(paths.status, minlength=len(Status)))
        piece = {
            "populations": paths.populations[:, None],
            "status": paths.status,
            "warnings": np.array([text for text in messages if failures not in text], dtype=str),
        }
        return piece | ({"event_counts": paths.event_counts} if options.count_events else {})

    return Simulator(
        name,
        manner + (f" of {options.step:g}" if options.step else ""),
        checksum,
        times,
        process.species,
        draw,
        process.event_names if options.count_events else (),
        start={key: np.asarray(value).tolist() for key, value in start.items()},
        parameters={key: np.asarray(value).tolist() for key, value in params.items()},
    )


def _saved_fit(path: Path, options: SimulationOptions) -> Simulator:
    for flag, is_given in (
        ("--set", options.set),
        ("--method", options.method != "gillespie"),
        ("--max-events", options.max_events),
        ("--count-events", options.count_events),
    ):
        if is_given:
            raise InputError(
                f"{flag} does not apply to a saved fit, whose cohorts are drawn exactly from its "
                "estimates. Remove it, or simulate the catalogue's `cascade`."
            )
    fit = read_fit(path)
    chosen = _kept(fit.groups, options.keep)
    groups = [group for group in chosen if group.cascade and group.converged]
    if fit.joint and not any(group.cascade for group in fit.groups):
        raise InputError(
            f"{path} was fitted under changing temperatures, so it has no fixed rates. Forecast "
            "from it with `jaxpop predict`."
        )
    if not groups:
        raise InputError(f"No group chosen from {path} has a fit to simulate; see its report.")
    courses = [fitted_course(group) for group in groups]
    sizes = [_cohort_size(options.initial) or group.n for group in groups]
    times = options.times(_round_up(max(map(nearly_done, courses))))
    chances = [interval_chances(course, times) for course in courses]
    # A group's cohorts stay the same whichever others are kept.
    places = [fit.groups.index(group) for group in groups]

    def draw(first: int, count: int) -> Piece:
        key, populations = jax.random.fold_in(jax.random.key(options.seed), first), []
        for place, size, (emerges, dies) in zip(places, sizes, chances, strict=True):
            new = draw_cohorts(jax.random.fold_in(key, place), size, times, emerges, dies, count)
            emerged, died = np.cumsum([new.emerged, new.died], axis=-1)
            populations.append(np.stack([size - emerged - died, emerged, died], axis=-1))
        return {
            "populations": np.stack(populations, axis=1),
            "status": np.zeros(count, np.int32),
            "warnings": np.array([], dtype=str),
        }

    unit = wording.time_unit(fit)
    size = f"{sizes[0]:,} insects" if len(set(sizes)) == 1 else "as many insects as its group"
    return Simulator(
        f"The fit of {fit.provenance.source}",
        f"each a cohort of {size}",
        file_checksum(locate(path, FIT_FILE) if path.is_dir() else path),
        times,
        ("developing", "emerged", "died"),
        draw,
        labels=[group.group for group in groups],
        time_name=f"Age ({unit}s)" if unit else "Age",
        is_cohort=True,
        notes=_cohort_notes(fit, groups),
        warnings=_cohort_warnings(fit, chosen, groups),
    )


def _kept(groups: Sequence[GroupFit], pairs: Sequence[str]) -> list[GroupFit]:
    """The groups that have, in each column named, one of the values given for it."""
    wanted: dict[str, list[str]] = {}
    for pair in pairs:
        column, _, value = (part.strip() for part in pair.partition("="))
        present = [wording.label(group.group[column]) for group in groups if column in group.group]
        if value not in present:
            choices = {f"{k}={wording.label(x)}": 0 for g in groups for k, x in g.group.items()}
            raise InputError(
                f"--keep {pair} matches no group. "
                + (f"Choose from: {', '.join([*choices][:40])}." if choices else "Remove it.")
            )
        wanted.setdefault(column, []).append(value)
    return [
        group
        for group in groups
        if all(wording.label(group.group[column]) in values for column, values in wanted.items())
    ]


def _cohort_size(initial: Sequence[str]) -> int | None:
    if not initial:
        return None
    try:
        (size,) = map(float, initial)
    except ValueError:
        size = math.nan
    if not (1 <= size <= _MOST_INSECTS and size.is_integer()):
        raise InputError(
            "With a saved fit, --initial is the number of insects in a cohort, such as "
            f"--initial 100; not {' '.join(initial)}."
        )
    return int(size)


def _round_up(time: float) -> float:
    """To a multiple of half its leading power of ten: 23 becomes 25, and 260 becomes 300."""
    unit = 10.0 ** math.floor(math.log10(time)) / 2
    return unit * math.ceil(time / unit)


def _cohort_notes(fit: Fit, groups: Sequence[GroupFit]) -> list[str]:
    notes = [
        "Cohorts are drawn from each group's best-fitting model. They differ by chance alone: "
        "the uncertainty of the estimates is not in them."
    ]
    if any(group.estimates["survival"].value is None for group in groups):
        notes.append("The data did not tell survival, so only insects that emerge are simulated.")
    elif any(group.check and group.check.died is None for group in groups):
        notes.append("No death was dated, so the ages at death are the model's assumption.")
    if groups[0].life_stages:
        notes.append(f"To emerge is to finish the last phase, {groups[0].phases[-1].name}.")
    if any(model.has_vials for model in fit.joint):
        notes.append("Each cohort is a typical vial: differences between vials are not drawn.")
    return notes


def _cohort_warnings(fit: Fit, chosen: Sequence[GroupFit], drawn: Sequence[GroupFit]) -> list[str]:
    kinds = {
        "Left out, as nobody emerged or the fit failed": [g for g in chosen if g not in drawn],
        "Drawn from a fit that is poor or rests on few data": [
            group for group in drawn if wording.verdict(group).sound is False
        ],
    }
    remarks = (wording.Remark(text, [*map(fit.groups.index, some)]) for text, some in kinds.items())
    return [
        f"{remark.text}: {wording.whom(fit, remark) or 'every group'}."
        for remark in remarks
        if remark.groups
    ]
