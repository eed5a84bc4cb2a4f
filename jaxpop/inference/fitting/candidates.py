"""Candidate models of some experiments, posed as problems of one shape for the engine."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxpop.inference.engine.batches import stack
from jaxpop.inference.engine.parameters import Layout, Parameter, ParameterSet
from jaxpop.inference.fitting.experiment import Experiment
from jaxpop.inference.fitting.likelihood import Likelihood, Problem, Vials
from jaxpop.inference.fitting.options import FitOptions, Stages
from jaxpop.inference.fitting.regimes import mixture_of
from jaxpop.inference.model.choices import MOST_STAGES
from jaxpop.inference.model.course import COLUMNS, HAZARD, MORTALITY, count_rows
from jaxpop.inference.model.durations import find_law
from jaxpop.inference.model.durations.base import Blocks, DurationLaw, LawOptions, Room
from jaxpop.inference.model.exposure import Exposure, Mixture, gather_rows
from jaxpop.inference.model.landmarks import LANDMARKS
from jaxpop.inference.model.links import Conditions, Constant, Shared
from jaxpop.inference.model.model import DeathAges, Model, common_parameters, gather_parameters
from jaxpop.inference.results.shared import TARGETS
from jaxpop.inference.schemes.base import Scheme, padded
from jaxpop.inference.schemes.end_points import EndPoints
from jaxpop.inference.schemes.scatter import GRID, OwnEstimates
from jaxpop.inference.schemes.schedule import MOST_CHECKS, Cells, DeathHistogram
from jaxpop.inference.schemes.sheets import Records

_FEWEST_REAL_STAGES = 0.05
_ALWAYS_RESOLVED = 4.0  # stages that a life stage may have, however brief it is
_MOST_DEATH_SETS = 40  # more conditions than this pool their ages at death
_INSECTS_A_VIAL = 15  # past so many, more insects in a vial tell little more of the next vial


class Specification(NamedTuple):
    """What sets one model of an experiment apart from the others that are tried.

    Attributes:
        curve: Which of a shared link's curves is meant.
        mortality_curve: `constant`, `u-shaped`, or `none` where deaths are unknown.
    """

    law: DurationLaw
    link: Constant | Shared = Constant()
    curve: int = 0
    mortality_curve: str = "constant"
    has_vials: bool = False


@dataclass(frozen=True, eq=False)
class FitBatch:
    """Experiments that are fitted together: many groups, each on its own, or one joint fit.

    Attributes:
        precision: Which of the scheme's `orders` the tables have.
        own_estimates: What a joint fit is fitted to, if not the records themselves.
    """

    experiments: Sequence[Experiment]
    records: Records
    options: FitOptions
    precision: int = 0
    own_estimates: OwnEstimates | None = None

    @property
    def scheme(self) -> Scheme:
        """One of the units, all of which were observed alike."""
        return self.records.groups[0]

    @property
    def order(self) -> int:
        """That of the tables' series, if they have one."""
        return self.scheme.orders[self.precision]

    @property
    def has_own_deaths(self) -> bool:
        """Whether the ages at death have a law of their own."""
        return self.options.deaths == "own"

    @property
    def is_protected(self) -> bool:
        """Whether intervals are widened for a wrong model, which the paper's never are."""
        return self.options.is_auto or self.has_own_deaths

    @cached_property
    def stages(self) -> list[Stages]:
        """The choice of E for each life stage."""
        return self.options.stages_of(self.records.life_stages)

    @cached_property
    def most_stages(self) -> Float[np.ndarray, "problem life_stage"]:
        """The largest E that the tables resolve, in the fastest condition."""
        sharpest = self.scheme.resolution(self.order)[1]
        fastest = np.array([np.fmin.reduce(each.times, axis=0) for each in self.experiments])
        with np.errstate(divide="ignore"):
            return np.fmin(_ALWAYS_RESOLVED + (fastest / sharpest) ** 2, MOST_STAGES)

    def law(self, name: str) -> DurationLaw:
        """The law of this name, as it suits these options."""
        knows_classes = bool(self.records.classes)
        return find_law(
            name, LawOptions(self.has_own_deaths, self.options.smoothing, knows_classes)
        )

    def of_outlines(self, name: str) -> np.ndarray:
        """One field of every experiment's outline."""
        return np.array([getattr(each.outline, name) for each in self.experiments])

    @property
    def follows_clocks(self) -> bool:
        """Whether the likelihood follows a changing temperature, and not just its mean rates."""
        is_changing = self.experiments[0].regimes is not None
        return is_changing and self.own_estimates is None and not self.scheme.takes_mean_rates

    def units(self, experiment: Experiment, has_vials: bool) -> tuple[list[Scheme], np.ndarray]:
        """An experiment's units, and each one's condition."""
        if self.follows_clocks:
            exposed = experiment.exposed_units(has_vials, self.has_own_deaths)
            return [each.records for each in exposed], np.array([each.owner for each in exposed])
        if not has_vials:
            return experiment.conditions, np.arange(len(experiment.conditions))
        return [vial for *_, vial in experiment.vials], np.array([x[0] for x in experiment.vials])

    def pose(self, specification: Specification) -> tuple[Likelihood, ParameterSet, Problem]:
        """A candidate's likelihood, its parameters, and a problem for each experiment."""
        # Only with one mortality for all its runs is a life stage an exact change of clock.
        even = self.scheme.needs_even_mortality or (self.follows_clocks and not self.has_own_deaths)
        model = Model(specification.law, specification.link, self.has_own_deaths, even)
        parameters = self.parameters(specification)
        problems = self._with_vials if specification.has_vials else self._without_vials
        curve = np.full(len(self.experiments), specification.curve)
        conditions = problems.conditions._replace(curve=curve)
        problems = problems._replace(bounds=parameters.bounds, conditions=conditions)
        return (
            Likelihood(model, parameters.layout, *self._layouts(model, problems)),
            parameters,
            problems,
        )

    def parameters(self, specification: Specification) -> ParameterSet:
        """The law's and the link's, for each life stage."""
        link, experiment = specification.link, self.experiments[0]
        finished, is_fitted = self.of_outlines("finished"), self.of_outlines("is_fitted")
        times, guesses, hazards = map(self.of_outlines, ("times", "stages", "hazards"))
        is_mortal = self.of_outlines("is_mortal")
        unit = 1 / np.sqrt(finished + 1)
        if specification.has_vials:
            unit = np.maximum(unit, 1 / np.sqrt(_INSECTS_A_VIAL * len(experiment.vials)))
        briefest = self.scheme.resolution(self.order)[0]
        allows_fractions = isinstance(self.scheme, EndPoints) and isinstance(link, Constant)
        allows_fractions &= specification.law.runs == 1

        each_life_stage = []
        for place, choice in enumerate(self.stages):
            fewest = _FEWEST_REAL_STAGES if allows_fractions and not choice.is_whole else 1.0
            own = np.s_[:, place]
            limits = fewest, self.most_stages[own], guesses[own], choice.total
            room = Room(*limits, self._places_deaths, unit[own])
            # Where nobody finished, the data have nothing to say of the law.
            blocks = _held(specification.law.parameters(room), finished[own] == 0)
            if isinstance(link, Constant):
                entered = unit[own] * np.exp(-hazards[own] / 2)
                linked = link.parameters(
                    times[own], briefest, hazards[own], is_mortal, unit[own], entered
                )
                blocks |= _held(linked, ~is_fitted[own])
            else:
                blocks |= _shared_blocks(specification, experiment, place, float(unit[0, place]))
            if self._histograms:
                blocks |= _held({"late": self._late_shares(place, unit[own])}, ~is_fitted[own])
            each_life_stage.append(blocks)
        model = Model(specification.law, link)
        common = common_parameters(model, unit[:, 0], specification.has_vials, is_mortal[0])
        return gather_parameters(each_life_stage, common, self.records.life_stages, len(unit))

    @cached_property
    def log_dating(self) -> Float[np.ndarray, "problem set"]:
        """What the ages of deaths with a law of their own add to each set's log-likelihood."""
        return self._of_histograms(lambda each: each.log_dating).sum(axis=-1)

    @cached_property
    def dating_parameters(self) -> Float[np.ndarray, " problem"]:
        """How many numbers their histograms take from the data."""
        counts = self._of_histograms(
            lambda x: (np.count_nonzero(x.shares) - 1) * (x.log_dating != 0)
        )
        return counts.sum(axis=(1, 2))

    def _of_histograms(self, read: Any) -> np.ndarray:
        if not self._histograms:
            return np.zeros((len(self.experiments), 1, 1))
        return np.array([[list(map(read, own)) for own in sets] for sets in self._histograms])

    @cached_property
    def _places_deaths(self) -> np.ndarray:
        return self.of_outlines("places_deaths") & (
            not (self.has_own_deaths or self.follows_clocks)
        )

    @cached_property
    def _histograms(self) -> list[list[list[DeathHistogram]]]:
        """[problem][set][life stage], or nothing unless deaths have a law of their own."""

        def of_set(conditions: Sequence[Any], life_stage: int) -> DeathHistogram:
            each = [condition.end_points(life_stage) for condition in conditions]
            if len(each) > 1:
                each[0] = replace(each[0], cells=Cells.joined([own.cells for own in each]))
            return each[0].schedule.deaths

        def sets(conditions: list[Scheme]) -> list[list[Scheme]]:
            is_pooled = len(conditions) > _MOST_DEATH_SETS or self.own_estimates is not None
            return [conditions] if is_pooled else [[each] for each in conditions]

        life_stages = range(len(self.stages))
        return [
            [[of_set(own, place) for place in life_stages] for own in sets(experiment.conditions)]
            for experiment in self.experiments
            if self.has_own_deaths
        ]

    def _late_shares(self, life_stage: int, unit: np.ndarray) -> list[Parameter]:
        ranges = self._of_histograms(lambda each: each.late)[:, :, life_stage].transpose(1, 2, 0)
        shares = [Parameter("", low, high, likely, 2 * unit) for low, likely, high in ranges]
        return shares if self.own_estimates is None else [each.held(0.0) for each in shares]

    @cached_property
    def _death_ages(self) -> DeathAges | None:
        if not self._histograms:
            return None
        flat = [each for sets in self._histograms for own in sets for each in own]
        # Bins of no deaths bring them all to one width.
        shares = padded([each.shares for each in flat], 0.0, MOST_CHECKS)
        widths = padded([np.diff(each.ages) for each in flat], 1.0, MOST_CHECKS)
        ages = np.pad(widths.cumsum(axis=-1), ((0, 0), (1, 0)))
        shape = len(self.experiments), len(self._histograms[0]), len(self.stages), -1
        owner = np.arange(len(self.experiments[0].conditions)) % shape[1]
        return DeathAges(ages.reshape(shape), shares.reshape(shape), np.tile(owner, (shape[0], 1)))

    @cached_property
    def _without_vials(self) -> Problem:
        return self._problems(has_vials=False)

    @cached_property
    def _with_vials(self) -> Problem:
        return self._problems(has_vials=True)

    def _problems(self, has_vials: bool) -> Problem:
        """All but the bounds and the curve, which are the candidate's."""
        first, count, exposure, vials = self.experiments[0], len(self.experiments), None, None
        listed = [self.units(each, has_vials) for each in self.experiments]
        units: list[Any] = [unit for own, _ in listed for unit in own]
        owner = listed[0][1]
        if has_vials:
            outlines = [unit.outline for unit in units]
            is_blank = np.array([not (x.finished.any() or x.places_deaths) for x in outlines])
            vials = stack([Vials(is_blank, np.zeros((len(units), 2)))])
        if self.follows_clocks:
            observed, exposure = (stack([part]) for part in self._changing_tables(has_vials))
        elif self.own_estimates is None:
            reached = np.repeat(self.of_outlines("is_fitted").sum(axis=-1), len(owner)).tolist()
            tables = type(self.scheme).tabulate(units, reached, self.order)
            observed = jax.tree.map(lambda x: x.reshape(count, len(owner), *x.shape[1:]), tables)
        else:
            observed = stack([self.own_estimates])

        outlines = [each.outline for own in self.experiments for each in own.conditions]
        floors = np.zeros((len(outlines), len(COLUMNS)))
        floors[:, HAZARD] = [1 / max(each.size, 1) for each in outlines]
        floors[:, MORTALITY] = floors[:, HAZARD] / [each.times.sum() for each in outlines]
        is_thermal = self.options.is_shared
        conditions = Conditions(
            temperatures=np.tile(first.temperatures[:, 0], (count, 1)),
            designs=tuple(np.tile(design, (count, 1, 1)) for design in first.designs),
            curve=np.zeros(count, int),
            reference=np.full(count, first.spans[0].reference if is_thermal else 0.0),
            time_scale=self.of_outlines("times").sum(axis=-1),
            is_mortal=self.of_outlines("is_mortal").astype(float),
        )
        rise = first.rise if is_thermal else np.zeros((len(self.stages), 2))
        return Problem(
            bounds=None,  # type: ignore[arg-type]
            conditions=conditions,
            observed=observed,
            owner=np.tile(owner, (count, 1)),
            exposure=exposure,
            mixture=self._mixture,
            deaths=self._death_ages,
            vials=vials,
            places_deaths=self._places_deaths,
            floors=floors.reshape(count, -1, 1, len(COLUMNS)),
            rise=np.tile(rise, (count, 1, 1)),
        )

    def _changing_tables(self, has_vials: bool) -> tuple[Any, Exposure]:
        units = self.experiments[0].exposed_units(has_vials, self.has_own_deaths)
        records: list[Any] = [each.records for each in units]
        found = type(self.scheme).tabulate_changing(records, self.order, self.has_own_deaths)
        horizons = np.array([each.horizon for each in units]) if found.needs_survey else None
        steps = [each.steps for each in units]
        return found.tables, gather_rows(steps, found.ages, horizons, found.needs_emergence)

    @cached_property
    def _mixture(self) -> Mixture | None:
        experiment, own = self.experiments[0], self.own_estimates
        if experiment.regimes is None or self.follows_clocks:
            return None
        moments = np.full((len(TARGETS), *experiment.finished.shape), np.nan)
        if own is not None:
            moments = np.where(own.is_known & (own.side == 0), np.exp(own.centre), np.nan)
            moments = moments.swapaxes(1, 2)
        return stack([mixture_of(experiment.regimes, moments[0], moments[-1])])

    def _layouts(self, model: Model, problems: Problem) -> tuple[Layout, Layout, Layout]:
        """The `marks`, `course` and `details` of a `Likelihood`."""
        law, life_stages, conditions = model.law, len(self.stages), problems.floors.shape[1]
        marks: dict[str, tuple[int, ...]] = {}
        if isinstance(model.link, Shared):
            marks |= {"values": problems.bounds.low.shape[1:], "vial_sd": (2,)}
            if model.link.is_thermal:
                marks["landmarks"] = life_stages, len(LANDMARKS)
        if problems.exposure is None:
            marks["summaries"] = conditions, count_rows(law, life_stages), len(COLUMNS)
        by_run = conditions, law.classes, life_stages, law.runs
        course: dict[str, tuple[int, ...]] = dict.fromkeys(("stages", "rates", "mortality"), by_run)
        course["shares"] = by_run[:2]
        if problems.deaths is not None:
            course |= dict.fromkeys(("hazard", "late"), (conditions, life_stages))
        if self.own_estimates is not None:
            details = Layout.of(
                spreads=(len(TARGETS), len(GRID), len(self.own_estimates.treatment_grid))
            )
        else:
            units, terms = problems.observed.terms.counts.shape[1:]
            effects = dict.fromkeys(("modes", "variances") if problems.vials else (), (units, 2))
            # With vial effects the terms cost a further evaluation, and are seldom needed.
            is_needed = not problems.vials or self.scheme.is_composite or self.order > 0
            extra = {"terms": (units, terms), "error": ()} if is_needed else {}
            details = Layout.of(units=(units,), **extra, **effects)
        return Layout.of(**marks), Layout.of(**course), details


def _shared_blocks(
    specification: Specification, experiment: Experiment, place: int, unit: float
) -> Blocks:
    """A shared link's parameters for one life stage."""
    link, span, outline = specification.link, experiment.spans[place], experiment.outline
    assert isinstance(link, Shared)
    hazard = max(float(outline.hazards[place]), 0.5 / outline.size)
    shape = specification.mortality_curve
    blocks = link.mortality_parameters(span.time_scale, hazard, outline.size, shape, unit)
    blocks["curve"] = link.curve_parameters(specification.curve, span, unit)
    for target, effects in experiment.effects.items():
        blocks[f"{target}_effect"] = link.effect_parameters(target, effects, unit)
    return blocks


def _held(blocks: Blocks, where: np.ndarray) -> Blocks:
    """The parameters, held at their starts in some problems."""
    if not where.any():
        return blocks
    return {name: [each.held(each.start, where) for each in row] for name, row in blocks.items()}
