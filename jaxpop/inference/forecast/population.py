"""A fit's point estimate as a `Process`, on which a whole population can be built.

A process has whole stages and no memory, so each run of stages is rounded, and its rates are set to
keep the mean time of those that finish it and their share. Deaths of their own become deaths from
each stage. Classes become the one run with their mixture's mean and spread.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpop.cascade.runs import Runs, runs_from
from jaxpop.inference.forecast.ensemble import Ensemble
from jaxpop.inference.forecast.fitted import fitted_course
from jaxpop.inference.forecast.treatments import chosen_treatments, require_mapping
from jaxpop.inference.model.course import EFFECTIVE_STAGES, HAZARD, MEAN_TIME, Course, summaries
from jaxpop.inference.model.durations import find_law
from jaxpop.inference.model.durations.base import LawOptions
from jaxpop.inference.model.links import Conditions, Shared
from jaxpop.inference.results import Fit, GroupFit
from jaxpop.inference.results.shared import JointModel
from jaxpop.process.definition import Event, Params, Process
from jaxpop.process.mass_action import mass_action
from jaxpop.support.errors import InputError, JaxpopWarning

Temperature = Callable[[Array], Any]
# A stage's rates of death and of promotion: two numbers, or a function that gives both at t.
StageRates = tuple[float, float] | Callable[[Array], tuple[Array, Array]]

_NOTABLE_ROUNDING = 0.05  # of the SD of a run's time
_SLOWEST = 1e-9  # of the usual speed: stands for none, and keeps the hazard finite
_NO_DEATHS = "The fitted sheet lists no deaths, so nobody dies in this process. Add a mortality."


class _StageRun(NamedTuple):
    """A run of equal stages, with its mean time and minus the log of its survival."""

    life_stage: int
    stages: float
    time: float
    hazard: float

    @property
    def whole(self) -> int:
        return max(round(self.stages), 1)


def fitted_process(
    fit: Fit,
    temperature: float | Temperature | None,
    treatment: Mapping[str, Any] | None,
    curve: Callable[..., Any] | None,
) -> Process:
    """See `Fit.process`."""
    require_mapping(treatment)
    is_thermal = any(model.curve != "none" for model in fit.joint)
    if is_thermal and not (callable(temperature) or _is_finite(temperature)):
        raise InputError("Give the temperature in °C: a number, or a JAX function of the time t.")
    if not is_thermal and temperature is not None:
        raise InputError(
            "This fit has no thermal curve, so it takes no temperature. Choose a group with "
            "treatment={column: value}, or fit again with the option temperature."
        )
    with jax.enable_x64(True):
        if fit.joint:
            names, runs, rates, messages = _of_joint_fit(fit, temperature, treatment or {}, curve)
        else:
            names, runs, rates, messages = _of_group(_chosen_group(fit, treatment or {}))
    for run in runs:
        if abs(np.sqrt(run.stages / run.whole) - 1) > _NOTABLE_ROUNDING:
            messages.append(
                f"A run of {run.stages:.3g} stages is rounded to {run.whole}, which changes the SD "
                f"of its time by {np.sqrt(run.stages / run.whole) - 1:+.0%}."
            )
    if not fit.converged:
        messages.append("The fit did not converge, so this process cannot be trusted.")
    for message in messages:
        warnings.warn(message, JaxpopWarning, stacklevel=3)
    return _chain(names, runs, rates)


def _is_finite(value: Any) -> bool:
    return isinstance(value, Real) and bool(np.isfinite(float(value)))


def _chosen_group(fit: Fit, wanted: Mapping[str, Any]) -> GroupFit:
    found = [group for group in fit.groups if wanted.items() <= group.group.items()]
    if len(found) != 1:
        labels = ", ".join(str(group.group) for group in fit.groups[:8])
        raise InputError(
            f"treatment={dict(wanted)} matches {len(found)} groups of the fit, and a process needs "
            f"one. Its groups begin: {labels}."
        )
    if found[0].cascade is None:
        raise InputError(f"The group {found[0].group} has no fitted cascade; see its warnings.")
    return found[0]


def _of_group(group: GroupFit) -> tuple[list[str], list[_StageRun], list[StageRates], list[str]]:
    names = [phase.name for phase in group.phases] if group.life_stages else []
    course = fitted_course(group)
    if len(names) > course.runs.stages.shape[1]:  # a plain cascade, with a run for each
        course = course._replace(runs=Runs(*(x.reshape(1, len(names), -1) for x in course.runs)))
    runs, messages = _runs(course)
    if group.estimates["survival"].value is None:
        messages.append(_NO_DEATHS)
    return names, runs, [_steady_rates(run) for run in runs], messages


def _of_joint_fit(
    fit: Fit, temperature: Any, wanted: Mapping[str, Any], curve: Callable[..., Any] | None
) -> tuple[list[str], list[_StageRun], list[StageRates], list[str]]:
    chosen, messages = chosen_treatments(fit, wanted)
    cases = [(model, label) for model, labels in chosen for label in labels]
    if len(cases) != 1:
        raise InputError(
            f"The fit has {len(cases)} treatments here, and a process needs one. Choose it, as in "
            f"treatment={cases[0][1]}."
        )
    ((record, label),) = cases
    is_changing = callable(temperature)
    if is_changing and record.temperature in record.levels:
        raise InputError(
            f"A formula of this fit uses {record.temperature!r}, which has no single value when "
            "it changes. Fit again without it, or give a constant temperature."
        )
    steady = record.reference if is_changing else float(temperature or 0)
    ensemble = Ensemble.of(record, curve, 1, np.random.default_rng(0))
    conditions = ensemble.conditions(
        [label | {str(record.temperature): steady}], np.array([steady])
    )
    course = jax.tree.map(lambda rows: rows[0], ensemble.cohorts(conditions)[0].courses)
    runs, merging = _runs(course)
    messages += merging + [_NO_DEATHS] * (record.mortality_curve == "none")
    if is_changing:
        rates = [_ChangingRates(ensemble, conditions, course, run, temperature) for run in runs]
        return record.life_stages, runs, [*rates], messages
    messages += _range_warnings(record, steady)
    return record.life_stages, runs, [_steady_rates(run) for run in runs], messages


def _range_warnings(record: JointModel, temperature: float) -> list[str]:
    if record.curve == "none":
        return []
    coldest, hottest = record.temperature_range
    if coldest <= temperature <= hottest:
        return []
    return [
        f"{temperature:g} °C is outside the fitted temperatures, {coldest:.3g} to {hottest:.3g} "
        "°C, so the rates are extrapolated."
    ]


def _runs(course: Course) -> tuple[list[_StageRun], list[str]]:
    """The runs of a cohort in order, and a message if its classes had to be merged."""
    classes, life_stages, _ = course.runs.stages.shape
    if classes > 1:
        law = find_law(f"classes:{classes}", LawOptions())
        rows = np.asarray(summaries(law, course, False))[life_stages > 1 :][:life_stages]
        columns = rows[:, [EFFECTIVE_STAGES, MEAN_TIME, HAZARD]].tolist()
        return [_StageRun(place, *row) for place, row in enumerate(columns)], [
            f"The fit has {classes} classes of insects. The process has one, with their mean time, "
            "spread and survival but not their shape."
        ]
    runs = []
    for place in range(life_stages):
        own = Runs(*(np.asarray(part)[0, place] for part in course.runs))
        own = Runs(*(part[own.stages > 0] for part in own))
        hazards = own.hazards
        if course.deaths is not None:
            hazards = course.deaths.hazard[place] * own.times / own.times.sum()
        runs += [
            _StageRun(place, *map(float, row))
            for row in zip(own.stages, own.times, hazards, strict=True)
        ]
    return runs, []


def _steady_rates(run: _StageRun) -> tuple[float, float]:
    _, promotion, death = runs_from(*jnp.array([run.whole, run.time, run.hazard], float))
    return float(death), float(promotion)


class _ChangingRates:
    """A run's rates at t. At any steady temperature they give the fit's mean time and survival.

    It holds plain numbers only, so that every stage's rate traces alike, in either precision.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        conditions: Conditions,
        course: Course,
        run: _StageRun,
        temperature: Temperature,
    ) -> None:
        link: Any = ensemble.model.link
        values = {name: block[0] for name, block in ensemble.values.items()}
        place, record = run.life_stage, ensemble.record
        coefficients = link.curves[0].arguments(values["curve"][place], record.reference)
        self._curve = partial(link.curves[0].function, **jax.tree.map(float, coefficients))
        blocks = "mortality", "mortality_slope", "mortality_curvature"
        plain: Any = {
            name: float(getattr(conditions, name))
            for name in ("reference", "time_scale", "is_mortal")
        }
        self._mortality = partial(
            Shared.mortality,
            {name: float(values[name][place, 0]) for name in blocks},
            conditions._replace(**plain),
        )
        speed, mortality, _ = link.treated(values, conditions)
        self._factors = float(speed[0, place]), float(mortality[0, place])
        self._slowest = _SLOWEST / record.time_scale
        self._has_own_deaths = record.deaths == "own"
        self._stages = float(course.runs.stages[:, place].sum(axis=-1) @ course.shares)
        # A run keeps, at every temperature, the share of its life stage that it has at this one.
        pace, hazard = map(float, self._life_stage(record.reference)[:2])
        self._exits = run.whole / (run.time * pace)
        self._share = run.hazard / (run.whole * hazard) if hazard else 0.0
        self._temperature, self._at = temperature, jax.jit(self._rates)

    def __call__(self, t: Array) -> tuple[Array, Array]:
        return self._at(jnp.asarray(self._temperature(t), float))

    def _life_stage(self, temperature: Any) -> tuple[Array, Array, Array]:
        """One over its mean time, its hazard, and the mortality."""
        speed = self._factors[0] * jnp.maximum(self._curve(temperature), self._slowest)
        mortality, stages = self._factors[1] * self._mortality(temperature), self._stages
        if self._has_own_deaths:
            return speed, mortality / speed, mortality
        hazard = stages * jnp.log1p(mortality / (stages * speed))
        return speed + mortality / stages, hazard, mortality

    def _rates(self, temperature: Array) -> tuple[Array, Array]:
        pace, hazard, mortality = self._life_stage(temperature)
        if self._has_own_deaths:
            # Where development all but stops, and nobody could finish, deaths go on all the same.
            pace = jnp.maximum(pace, self._share * mortality)
        exits, each = self._exits * pace, self._share * hazard
        return exits * -jnp.expm1(-each), exits * jnp.exp(-each)


def _chain(names: Sequence[str], runs: list[_StageRun], rates: list[StageRates]) -> Process:
    """Named as by `Cascade.process`, or with each life stage's name in place of `stage`."""
    stages: list[tuple[str, str, int, StageRates]] = []
    for place, name in enumerate(names or [""]):
        pairs = zip(runs, rates, strict=True)
        own = [each for run, each in pairs if run.life_stage == place for _ in range(run.whole)]
        prefix = f"{name}_" if name else ""
        stages += [(f"{name or 'stage'}_{j}", prefix, j, each) for j, each in enumerate(own)]
    species = [*(stage[0] for stage in stages), "emerged"]
    events = []
    for (here, onward), (_, prefix, index, each) in zip(pairwise(species), stages, strict=True):
        for which, (kind, products) in enumerate((("death", {}), ("promotion", {onward: 1}))):
            name = f"{prefix}{kind}_{index}"
            if callable(each):
                events.append(Event(name, {here: -1} | products, partial(_rate, each, which, here)))
            else:
                events.append(mass_action(name, {here: 1}, products, each[which]))
    return Process(species, events)


def _rate(rates: Any, which: int, stage: str, x: Mapping[str, Array], _: Params, t: Array) -> Array:
    return rates(t)[which] * x[stage]
