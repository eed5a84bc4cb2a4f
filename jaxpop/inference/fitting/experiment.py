"""An experiment: the conditions that one set of parameters is fitted to, and the units in them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpop.inference.fitting import regimes
from jaxpop.inference.fitting.options import FitOptions
from jaxpop.inference.fitting.regimes import Regime
from jaxpop.inference.model import design
from jaxpop.inference.model.curves import Span
from jaxpop.inference.model.exposure import WeatherSteps
from jaxpop.inference.results.shared import TARGETS, Effect, Label
from jaxpop.inference.schemes.base import Outline, Scheme
from jaxpop.inference.schemes.sheets import Records, Sheet, condition_columns, records_of
from jaxpop.observations.values.labels import PLAUSIBLE_CELSIUS
from jaxpop.support.errors import InputError

_SAMPLES = 16  # temperatures that stand for a cohort's weather
_SURVEYED = 2.0  # times the last age seen, over which the rates that decide survival are summed


@dataclass(frozen=True, eq=False)
class Experiment:
    """A group on its own, or the groups of a joint fit.

    Attributes:
        label: The values of the `by` columns that set it apart from the rest of the sheet.
        effects: The columns of the formula for each of `TARGETS`.
        temperature: The column of the chambers' temperatures, if there is one.
        settings: Each condition's chamber: its temperature and its swing. None outdoors.
        regimes: What each condition met, unless all were at steady temperatures.
        chambers: A number for each condition, which those in one chamber or batch share.
    """

    conditions: list[Scheme]
    label: dict[str, Label] = field(default_factory=dict)
    effects: dict[str, list[Effect]] = field(default_factory=lambda: {x: [] for x in TARGETS})
    temperature: str | None = None
    settings: Float[np.ndarray, "condition 2"] | None = None
    regimes: list[list[Regime]] | None = None
    chambers: Int[np.ndarray, " condition"] = field(default_factory=lambda: np.zeros(1, int))

    @property
    def is_outdoors(self) -> bool:
        """Whether the temperatures are a record's."""
        return self.regimes is not None and self.settings is None

    @cached_property
    def is_steady(self) -> Bool[np.ndarray, " condition"]:
        """Which conditions were at one temperature throughout."""
        if self.regimes is None:
            return np.ones(len(self.conditions), bool)
        return np.array([all(each.is_steady for each in own) for own in self.regimes])

    @cached_property
    def outline(self) -> Outline:
        """Of all the conditions together."""
        each = [condition.outline for condition in self.conditions]
        if len(each) == 1:
            return each[0]
        finished = self.finished.sum(axis=0)
        entered = np.append(sum(x.size for x in each), finished[:-1])

        def typical(name: str) -> np.ndarray:
            guesses = np.where(self.finished > 0, [getattr(x, name) for x in each], np.nan)
            return np.nanmedian(guesses, axis=0)

        return replace(
            each[0],
            counts={fate: sum(x.counts[fate] for x in each) for fate in each[0].counts},
            finished=finished,
            is_fitted=finished > 0,
            is_seen=np.any([x.is_seen for x in each], axis=0),
            places_deaths=any(x.places_deaths for x in each),
            times=typical("times"),
            # Few stages forgive a curve that starts wide of some conditions.
            stages=np.clip(typical("stages") / 2, 1.5, 20),
            hazards=np.log((np.maximum(entered, finished) + 1) / (finished + 0.5)),
        )

    @cached_property
    def finished(self) -> Int[np.ndarray, "condition life_stage"]:
        """How many finished each life stage."""
        return np.array([condition.outline.finished for condition in self.conditions])

    @cached_property
    def times(self) -> Float[np.ndarray, "condition life_stage"]:
        """A first guess at each mean time, or NaN where nobody finished."""
        return np.where(self.finished > 0, [x.outline.times for x in self.conditions], np.nan)

    @cached_property
    def vials(self) -> list[tuple[int, int, Scheme]]:
        """Each vial's condition, its number in the sheet and its records."""
        each = enumerate(self.conditions)
        return [(place, *vial) for place, own in each for vial in own.by_vial().items()]

    @cached_property
    def designs(self) -> tuple[Float[np.ndarray, "condition effect"], ...]:
        """The design of each of `TARGETS`."""
        labels = [condition.label for condition in self.conditions]
        return tuple(design.design_matrix(self.effects[target], labels) for target in TARGETS)

    @cached_property
    def temperatures(self) -> Float[np.ndarray, "condition sample"]:
        """Each one's temperature, or even quantiles of what it met up to its mean emergence."""
        if self.regimes is None:
            return (
                np.zeros((len(self.conditions), 1))
                if self.settings is None
                else self.settings[:, :1]
            )
        levels = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        until = [condition.outline.times.sum() for condition in self.conditions]
        return np.array(
            [_quantiles(*pair, levels) for pair in zip(self.regimes, until, strict=True)]
        )

    @cached_property
    def tested_temperatures(self) -> Float[np.ndarray, " temperature"]:
        """The chambers' settings and extremes, or even steps over all but the rarest weather."""
        if self.regimes is None:
            return np.unique(self.temperatures)
        every = [each for own in self.regimes for each in own]
        if self.settings is not None:
            celsius, swing = self.settings.T
            moved_to = [x.steps.temperatures[-1] for x in every if x.moved_at < x.steps.ages[-1]]
            return np.unique([*celsius, *(celsius - swing), *(celsius + swing), *moved_to])
        hours = [np.diff(np.minimum(x.steps.ages, x.records.outline.last_age)) for x in every]
        met = np.concatenate([each.steps.temperatures for each in every])
        ends = np.quantile(met, [0.01, 0.99], weights=np.concatenate(hours), method="inverted_cdf")
        return np.unique(np.linspace(ends[0], ends[1], _SAMPLES))

    @cached_property
    def rise(self) -> Float[np.ndarray, "life_stage 2"]:
        """The coldest and the hottest temperature at which each life stage was finished."""
        levels = (0, 1) if self.regimes is None else (0.1, 0.9)
        return np.array([np.quantile(self.temperatures[x > 0], levels) for x in self.finished.T])

    @cached_property
    def spans(self) -> list[Span]:
        """Only a steady temperature is known to allow development, so others give a narrow span."""
        ends = self.rise
        if self.regimes is not None:
            usual = np.median(self.temperatures[self.finished[:, 0] > 0]) + np.array([-1.0, 1.0])
            steady = (self.temperatures[self.is_steady & (x > 0), 0] for x in self.finished.T)
            ends = np.array([np.quantile(np.append(own, usual), [0, 1]) for own in steady])
        # Whoever finished the last life stage finished them all, so its middle suits every one.
        reference = float(ends[-1].mean())
        each = zip(ends.tolist(), self.outline.times.tolist(), strict=True)
        return [Span(cold, hot, reference, time) for (cold, hot), time in each]

    def designs_along(self, label: dict[str, Label], temperatures: np.ndarray) -> list[np.ndarray]:
        """One treatment's designs at other temperatures. A level goes by the nearest tested."""
        tested, column = self.tested_temperatures, str(self.temperature)
        factors = [x for own in self.effects.values() for effect in own for x in effect.factors]
        if any(factor.column == column and factor.kind != "value" for factor in factors):
            temperatures = tested[np.abs(temperatures[:, None] - tested).argmin(axis=-1)]
        labels = [label | {column: t} for t in temperatures.tolist()]
        return [design.design_matrix(self.effects[target], labels) for target in TARGETS]

    def exposed_units(self, has_vials: bool, has_own_deaths: bool) -> list["ExposedUnit"]:
        """Each regime of each condition, or each of their vials."""
        assert self.regimes is not None
        latest, units = max(condition.outline.last_age for condition in self.conditions), []
        for place, (condition, own) in enumerate(zip(self.conditions, self.regimes, strict=True)):
            last_age, found = condition.outline.last_age or latest, {}
            for regime in own:
                end = regime.steps.ages[-1]
                parts = regime.records.by_vial()
                for number, part in (parts if has_vials else {min(parts): regime.records}).items():
                    part = part.under_record(min(end, regimes.LOOKAHEAD * last_age), has_own_deaths)
                    survey = min(end, _SURVEYED * last_age)
                    found[number] = ExposedUnit(part, place, regime.steps, survey)
            units += [found[number] for number in sorted(found)]  # as `vials` are
        return units


class ExposedUnit(NamedTuple):
    """Records with one history of temperatures, their condition, and how far to survey it."""

    records: Scheme
    owner: int
    steps: WeatherSteps
    horizon: float


def split_sheet(sheet: Sheet, options: FitOptions) -> tuple[Records, list[Experiment]]:
    """The sheet's groups and, for a joint fit, one experiment for each value of the `by` columns
    that the model does not use."""
    resolve = _resolver(condition_columns(sheet))
    used = [resolve(name) for name in options.columns]
    start_column = sheet.start_column if options.weather else None
    temperature = options.temperature and resolve(options.temperature)
    columns = tuple(dict.fromkeys([*sheet.by, *used, *filter(None, [start_column])]))
    records = records_of(sheet, columns, temperature)
    if sheet.roles.get("moved_at") and not temperature:
        raise InputError(
            "--moved-at needs --temperature, the column of temperatures before a move."
        )
    if not options.is_shared:
        return records, []
    if options.vial_effects and not records.names_vials:
        raise InputError("--vial-effects needs --cohort, the column that names each vial.")
    swing, site = (name and resolve(name) for name in (options.swing, options.site))

    def setting(group: Scheme) -> tuple[float, float]:
        return _setting(group.label, str(temperature), swing)

    if sheet.roles.get("moved_at"):
        parts = (regimes.split_by_moves(x, records.vials, *setting(x)) for x in records.groups)
        records = replace(records, groups=[group for own in parts for group in own])

    def under_temperatures(experiment: Experiment) -> Experiment:
        groups, settings = experiment.conditions, None
        if temperature:
            settings, day = np.array(list(map(setting, groups))), regimes.day_length(sheet.roles)
            chambers = list(map(setting, groups))
            met = [
                regimes.in_chamber(x, records.vials, *setting(x), day)
                for x in groups
                if swing or sheet.roles.get("moved_at")
            ]
        else:
            start = str(start_column)
            chambers = [(x.label[start], x.label.get(site)) for x in groups]  # type: ignore[arg-type,misc]
            met = [
                [regimes.outdoors(options.weather, x, start, site, _whose(x.label))] for x in groups
            ]
        is_steady = all(len(own) == 1 and own[0].is_steady for own in met)
        if is_steady and met:
            settings = np.array([(own[0].steps.temperatures[0], 0.0) for own in met])
        numbers = np.array([chambers.index(each) for each in chambers])
        changing = None if is_steady else met
        return replace(experiment, settings=settings, regimes=changing, chambers=numbers)

    # With vial effects alone, the groups stay apart in all but the spread between their vials.
    shares_spread = not (options.is_thermal or options.formulas)
    apart = [] if shares_spread else [name for name in sheet.by if name not in used]
    members: dict[tuple, list[Scheme]] = {}
    for group in records.groups:
        members.setdefault(tuple(group.label[column] for column in apart), []).append(group)
    experiments = []
    for key, groups in members.items():
        labels = [group.label for group in groups]
        effects = {x: design.separate_effects(labels) if shares_spread else [] for x in TARGETS}
        effects |= {
            x: design.effects_of(own, labels, resolve) for x, own in options.formulas.items()
        }
        if options.model == "free" or any(each.total for each in options.stage_choices):
            effects["stages"] = []  # groups that would each have their own E all take one
        if not groups[0].outline.is_mortal:
            _refuse_mortality(options, records)
            effects["mortality"] = []
        experiment = Experiment(groups, dict(zip(apart, key, strict=True)), effects, temperature)
        experiments.append(under_temperatures(experiment) if options.is_thermal else experiment)
        _check(experiments[-1], options, records.life_stages)
    return records, experiments


def describe(label: Mapping[str, Any]) -> str:
    """Such as `temperature 22, food 55`."""
    return ", ".join(f"{column} {value}" for column, value in label.items())


def _resolver(known: list[str]) -> Callable[[str], str]:
    """The reader is lenient about case and spacing in a column's name."""

    def bare(name: str) -> str:
        return "".join(filter(str.isalnum, str(name).casefold()))

    def resolve(name: str) -> str:
        matches = [name] if name in known else [own for own in known if bare(own) == bare(name)]
        if len(matches) != 1:
            raise InputError(f"Write the column {name!r} as the sheet does: {', '.join(known)}.")
        return matches[0]

    return resolve


def _refuse_mortality(options: FitOptions, records: Records) -> None:
    if options.mortality_formula or options.mortality_choices == ("u-shaped",):
        cause = "Only those that emerged are listed"
        cause = "Samples show only the living" if records.layout == "samples" else cause
        raise InputError(
            f"{cause}, so mortality cannot be modelled. Leave out --mortality-formula and "
            "--mortality-curve, or give the deaths or --initial."
        )


def _whose(label: Mapping[str, Any]) -> str:
    return f"the cohort with {describe(label)}"


def _setting(label: Mapping[str, Any], temperature: str, swing: str | None) -> tuple[float, float]:
    """A chamber's temperature and its swing."""
    (coldest, hottest), celsius = PLAUSIBLE_CELSIUS, label[temperature]
    if not design.is_number(celsius) or not coldest <= celsius <= hottest:
        raise InputError(
            f"Column {temperature!r} holds {celsius!r}, which is not a temperature in °C. Write "
            "plain numbers in °C, or leave those rows out with --drop."
        )
    reach = label[swing] if swing else 0.0
    if not design.is_number(reach) or not 0 <= reach <= min(celsius - coldest, hottest - celsius):
        raise InputError(
            f"Column {swing!r} holds {reach!r}, which is no --swing. Write how many °C the cycle "
            "goes either side of the temperature, and 0 for a constant one."
        )
    return float(celsius), float(reach)


def _quantiles(own: Sequence[Regime], until: float, levels: np.ndarray) -> np.ndarray:
    """Of the temperatures that some regimes' insects met up to an age."""
    hours = [x.weight * np.diff(np.minimum(x.steps.ages, until)) + 1e-12 for x in own]
    met = np.concatenate([each.steps.temperatures for each in own])
    return np.quantile(met, levels, weights=np.concatenate(hours), method="inverted_cdf")


def _check(experiment: Experiment, options: FitOptions, life_stages: Sequence[str]) -> None:
    """Refuse what the experiment cannot identify."""
    where = f" with {describe(experiment.label)}" if experiment.label else ""
    unfinished = np.flatnonzero(~experiment.finished.any(axis=0))
    name = life_stages[unfinished[0] if unfinished.size else -1] if life_stages else None
    finishing = f"finished {name!r}" if name else "emerged"
    other_way = ", or that life stage" * (len(life_stages) > 1)
    if unfinished.size:
        raise InputError(
            f"Nobody {finishing}{where}, so there is nothing to fit jointly. Check the columns, or "
            f"leave out those rows with --drop{other_way}."
        )
    if options.vial_effects and len(experiment.vials) < 2:
        raise InputError("--vial-effects needs two vials or more. Check --cohort.")
    if options.weather is not None and len(experiment.tested_temperatures) < 2:
        raise InputError("The weather hardly changes, so it cannot tell a curve. Leave it out.")
    if (column := experiment.temperature) is None:
        return
    for place, (cold, hot) in reversed(list(enumerate(experiment.rise))):
        if cold == hot and experiment.is_steady[experiment.finished[:, place] > 0].all():
            finishing = f"finished {life_stages[place]!r}" if life_stages else "emerged"
            raise InputError(
                f"Insects{where} {finishing} only at {cold:g} °C, and a curve needs two "
                "temperatures or more. Use --by in place of --temperature."
            )
    for effect in experiment.effects["speed"]:
        if effect.term == column and effect.factors[0].kind == "level":
            raise InputError(
                f"The curve already gives each temperature its speed. Take C({column}) out of "
                "--rate-formula."
            )
