"""Each group's result: its estimates, what its sheet shows, its check and its pictures' data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxpop.inference.engine.batches import take
from jaxpop.inference.engine.diagnostics import Draws
from jaxpop.inference.estimates import Estimate
from jaxpop.inference.fitting import check, messages, pictures, sandwich
from jaxpop.inference.fitting.candidates import FitBatch
from jaxpop.inference.fitting.cohorts import exposed_cohorts
from jaxpop.inference.fitting.intervals import HIGH, LEVELS, LOW, NUDGE, Numbers, Profiled
from jaxpop.inference.fitting.options import LIFE_STAGES_MODEL
from jaxpop.inference.fitting.sampling import pooled, samples_whole_stages
from jaxpop.inference.model.choices import MOST_STAGES
from jaxpop.inference.model.course import (
    COLUMNS,
    EFFECTIVE_STAGES,
    HAZARD,
    MEAN_TIME,
    SD_TIME,
    STAGES,
)
from jaxpop.inference.model.totals import SteadyCohorts
from jaxpop.inference.results.fits import (
    AGE_LEVELS,
    PLAIN_QUANTITIES,
    GroupFit,
    LifeStages,
    Phase,
    Unfinished,
)
from jaxpop.inference.schemes.base import Scheme, Source
from jaxpop.inference.schemes.end_points import EndPoints
from jaxpop.inference.schemes.plain_intervals import plain_intervals
from jaxpop.observations.cells import Outcome
from jaxpop.support.errors import InputError

ACCURACY = 0.01  # in log-likelihood, of a table's series
_CLEAR_LEAD = 2.0  # in log-likelihood, of one order of two runs over the other
_POOL = 200  # posterior draws, or new vials, that the replicates of a check are drawn from
_TAIL = 0.01  # of the survivors past the end of observation, from which the estimates rest on it
# The check of a joint fit sets aside a direction only if this group has over half the say in it.
_SHARED_SAY = 0.25 / np.sqrt(0.5)


def as_estimate(numbers: Sequence[float]) -> Estimate:
    """From a value, a low and a high, each NaN if it is not known."""
    return Estimate(*(x if np.isfinite(x) else None for x in numbers))


def blank_result(group: Scheme, batch: FitBatch, is_evidence: bool = False) -> GroupFit:
    """A group's result before any fit: all there is if nobody finished the first life stage."""
    records, outline = batch.records, group.outline
    names = [*COLUMNS, *AGE_LEVELS]
    rows = [
        dict.fromkeys(names, Estimate()),
        *(dict.fromkeys(COLUMNS, Estimate()) for _ in records.life_stages),
    ]
    all_died = outline.size * (outline.counts["died"] == outline.size)
    stopped_in = 1 + np.count_nonzero(outline.finished) if records.life_stages else 0
    for row, size in ((0, all_died), (stopped_in, outline.lost)):
        if size:
            # Clopper and Pearson's exact interval for no successes.
            rows[row]["survival"] = Estimate(0.0, 0.0, 1 - 0.025 ** (1 / size))
    about = None
    if records.layout is not None and records.life_stages:
        about = LifeStages(
            records.layout, group.is_composite, outline.finished.tolist(), records.last_stage
        )
    return GroupFit(
        group=group.label,
        n=outline.size,
        counts=outline.counts,
        model=model_name(batch.options.law, batch),
        log_likelihood=None,
        estimates=rows[0],
        identified=False,
        warnings=messages.unfinished(outline, records.life_stages, is_evidence),
        phases=[
            Phase(name, row, _observed(group, place))
            for place, (name, row) in enumerate(zip(records.life_stages, rows[1:], strict=True))
        ],
        life_stages=about,
        deaths=batch.options.deaths or "cascade",
        observed=_observed(group, None),
        deaths_by_age=pictures.deaths_by_age(group),
    )


def model_name(law: str, batch: FitBatch) -> str:
    """What a result calls a duration law."""
    return LIFE_STAGES_MODEL if law == "uniform" and batch.records.life_stages else law


def natural_draws(
    quantities: np.ndarray, profiled: Profiled, row: int
) -> Float[np.ndarray, "... condition row 7"]:
    """The summaries of draws, with survival in place of the hazard."""
    marks = profiled.solution.likelihood.marks.split(quantities)["summaries"]
    values = np.maximum(np.exp(marks) - profiled.solution.problems.floors[row], 0.0)
    values[..., HAZARD] = np.exp(-values[..., HAZARD])
    values[..., STAGES] = values[..., STAGES].round(8)
    return values


def credible_where_known(drawn: Float[np.ndarray, "draw ..."], profiled: np.ndarray) -> np.ndarray:
    """Medians and central intervals, blank wherever a number would come from the prior alone."""
    levels = np.quantile(drawn, [0.5, 0.025, 0.975], axis=0, method="inverted_cdf")
    return np.where(np.isnan(profiled), np.nan, np.moveaxis(levels, 0, -1))


@dataclass(frozen=True, eq=False)
class Assembly:
    """All that was found for one problem of a solution, from which its groups' results come."""

    profiled: Profiled
    row: int
    numbers: Numbers
    draws: Draws | None

    @property
    def failures(self) -> list[str]:
        """What went wrong in the computation. Any of them means that the fit has not converged."""
        solution, points = self.profiled.solution, self.profiled.rounded.points
        said = [messages.NOT_CONVERGED] * (
            not (solution.converged[self.row] and points.converged[self.row])
        )
        said += [messages.UNRESOLVED] * (not is_resolved(solution, self.profiled.batch)[self.row])
        if self.draws is not None and not self.draws.is_trustworthy:
            said.append(self.draws.diagnostics.summary)
        return said

    @cached_property
    def cohorts(self) -> list[Any]:
        """Each condition's estimate, then the nudged, then any posterior draws."""
        return self.profiled.cohorts(self.row, *(pooled(self.draws) if self.draws else ()))

    @cached_property
    def drawn(
        self,
    ) -> tuple[
        Float[np.ndarray, "draw condition row 7"], Float[np.ndarray, "draw condition level"]
    ]:
        """The summaries and the ages under each posterior draw."""
        assert self.draws is not None
        each = [cohorts.at(np.s_[1 + len(self.profiled.columns) :]) for cohorts in self.cohorts]
        is_timed = ~np.isnan(self.numbers.ages).all(axis=(1, 2))
        ages = np.full((self.draws.diagnostics.draws, len(each), len(LEVELS)), np.nan)
        for place in np.flatnonzero(is_timed):
            ages[:, place] = each[place].ages_at(LEVELS)
        if isinstance(each[0], SteadyCohorts):
            return natural_draws(pooled(self.draws)[1], self.profiled, self.row), ages
        summaries = np.stack([cohorts.summaries() for cohorts in each], axis=1)
        summaries[..., HAZARD] = np.exp(-summaries[..., HAZARD])
        return summaries, ages

    def result(self, place: int, rng: np.random.Generator, vials_differ: bool) -> GroupFit:
        """The result of one condition."""
        batch, solution = self.profiled.batch, self.profiled.solution
        group = batch.experiments[solution.rows[self.row]].conditions[place]
        outline, law, is_shared = group.outline, solution.specification.law, batch.options.is_shared
        fit, failures = blank_result(group, batch, is_shared), self.failures
        log_likelihood = self._log_likelihood(place)
        if not np.isfinite(log_likelihood):
            return replace(fit, converged=False, warnings=[messages.NOT_CONVERGED])
        fit = replace(
            fit,
            model=model_name(law.name, batch),
            log_likelihood=log_likelihood,
            converged=not failures,
            diagnostics=self.draws.diagnostics if self.draws else None,
        )
        said = (
            []
            if is_shared
            else failures + [messages.INTERVAL_NOT_FOUND] * (not self.profiled.found[self.row])
        )
        if batch.options.check_replicates and batch.records.layout != "means":
            fit = self._checked(fit, group, place, rng, vials_differ)
        if not outline.finished.any():
            return replace(fit, warnings=said + fit.warnings)

        fit = self._with_estimates(fit, group, place)
        if outline.finished.all():
            estimate = self.cohorts[place].at([0])
            fit = pictures.with_course(
                fit, estimate, outline, solution.problems.places_deaths[self.row]
            )
            fit = replace(fit, unfinished=_unfinished(group, estimate))
        if solution.problems.exposure is not None and fit.estimates["mean_time"].value is None:
            said.append(messages.WEATHER_ENDS)
        if (
            solution.order_lead[self.row] < _CLEAR_LEAD
            and solution.problems.places_deaths[self.row]
        ):
            said += [messages.ORDER_IN_DOUBT] * (not fit.life_stages)
        is_rounded = any(
            each.is_whole and (not each.total or law.runs > 2) for each in batch.stages
        )
        samples_real = is_rounded and not (
            samples_whole_stages(batch) and not batch.stages[0].total
        )
        return replace(
            fit,
            warnings=said + fit.warnings,
            notes=messages.group_notes(fit, outline, batch, samples_real),
        )

    def _log_likelihood(self, place: int) -> float:
        """The sum of each insect's log-probability, with that of the ages at death."""
        solution, batch = self.profiled.solution, self.profiled.batch
        units = solution.likelihood.quantities.split(
            self.profiled.rounded.points.quantities[self.row]
        )["units"]
        dating = batch.log_dating[solution.rows[self.row]]
        own_dating = dating[place] if len(dating) == len(self.numbers.ages) else 0.0
        return float(units[solution.problems.owner[self.row] == place].sum() + own_dating)

    def _with_estimates(self, fit: GroupFit, group: Scheme, place: int) -> GroupFit:
        law, records = self.profiled.solution.specification.law, self.profiled.batch.records
        summaries, ages = take(self.numbers, place)
        if isinstance(group, EndPoints):
            _lift_cap(summaries[0], group)
        batch = self.profiled.batch
        if batch.options.is_auto and batch.has_own_deaths and not batch.options.is_shared:
            _take_in_plain_intervals(Numbers(summaries, ages), group, batch)
        if self.draws is not None:
            profiled = summaries
            summaries = credible_where_known(self.drawn[0][:, place], profiled)
            ages = credible_where_known(self.drawn[1][:, place], ages)
            if not law.has_real_stages:  # it is sampled at one E, unlike its profile
                summaries[0, :2, LOW] = profiled[0, :2, LOW]

        def named(row: np.ndarray, blank: dict[str, Estimate]) -> dict[str, Estimate]:
            known = zip(COLUMNS, row.tolist(), np.isnan(row).all(axis=-1), strict=True)
            return blank | {name: as_estimate(own) for name, own, is_blank in known if not is_blank}

        estimates = named(summaries[0], fit.estimates) | dict(
            zip(AGE_LEVELS, map(as_estimate, ages.tolist()), strict=True)
        )
        nothing = dict.fromkeys(COLUMNS, Estimate())
        if fit.life_stages:
            rows = summaries[1:] if len(fit.phases) > 1 else summaries
            phases = [
                replace(x, estimates=named(row, x.estimates))
                for x, row in zip(fit.phases, rows, strict=False)
            ]
            identified = all(messages.is_identified(phase.estimates) for phase in phases)
        else:
            names = pictures.run_names(self.cohorts[place]) if law.runs > 1 else []
            phases = [
                Phase(name, named(row, nothing))
                for name, row in zip(names, summaries[1:], strict=False)
            ]
            identified = messages.is_identified(estimates)
        classes = []
        for number, row in enumerate(
            summaries[len(summaries) - law.classes :] if law.classes > 1 else []
        ):
            own = {"share": row[HAZARD], "mean_time": row[MEAN_TIME], "stages": row[STAGES]}
            name = records.classes[number] if records.classes else f"class {number + 1}"
            classes.append(Phase(name, {key: as_estimate(x.tolist()) for key, x in own.items()}))
        return replace(
            fit, estimates=estimates, phases=phases, classes=classes, identified=identified
        )

    def _checked(
        self, fit: GroupFit, group: Scheme, place: int, rng: np.random.Generator, vials_differ: bool
    ) -> GroupFit:
        source, said = self._source(place, rng), []
        try:
            replicates = group.replicates(source, self.profiled.batch.options.check_replicates)
        except InputError as error:
            said.append(f"The check was drawn directly, and not by check_method, because {error}.")
            replicates = group.replicates(
                replace(source, simulate=None), self.profiled.batch.options.check_replicates
            )
        if replicates is None:
            return replace(
                fit,
                warnings=fit.warnings + [messages.TOO_MANY_TO_CHECK] * bool(group.outline.last_age),
            )
        checked, bands = check.compare(replicates)
        if checked.is_poor and replicates.whole > 1:
            checked = replace(checked, misfit=check.name_misfit(checked, bands, vials_differ))
        about = fit.life_stages and replace(fit.life_stages, bands=bands)
        return replace(fit, check=checked, life_stages=about, warnings=fit.warnings + said)

    def _source(self, place: int, rng: np.random.Generator) -> Source:
        profiled, options = self.profiled, self.profiled.batch.options
        solution, nudged, cohorts = profiled.solution, len(profiled.columns), self.cohorts[place]
        has_vials, rows = solution.specification.has_vials, np.arange(1 + len(profiled.columns))
        if has_vials:
            cohorts = self._with_new_vials(place, rng)
        elif self.draws is not None:
            drawn = np.linspace(len(rows), len(rows) + self.draws.diagnostics.draws - 1, _POOL)
            cohorts = cohorts.at(np.append(rows, drawn.astype(int)))
        slopes = np.zeros((solution.problems.observed.terms.counts.shape[-1], 0))
        if not options.is_shared:
            slopes = sandwich.term_slopes(solution, self.row)[place][:, profiled.columns]

        def simulate(size: int, times: np.ndarray, count: int) -> np.ndarray:
            courses = take(cohorts.courses, rng.choice(source.pool, count))
            return check.simulated_cohorts(rng, courses, options.check_method, size, times)

        say = _SHARED_SAY if options.is_shared else 1.0
        by_events = None if options.check_method is None else simulate
        source = Source(
            rng,
            cohorts,
            nudged,
            NUDGE,
            slopes,
            say,
            has_vials,
            profiled.batch.has_own_deaths,
            by_events,
        )
        return source

    def _with_new_vials(self, place: int, rng: np.random.Generator) -> Any:
        """The estimate and the nudged, and then the estimate in each of some new vials."""
        count, values = 1 + len(self.profiled.columns), self.profiled.rounded.values[self.row]
        standard = rng.standard_normal((_POOL, 2))
        effects = self.profiled.solution.parameters.layout.split(values)["vial_sd"] * np.vstack(
            [standard, -standard]
        )
        factors = np.vstack([np.ones((count, 2)), np.exp(effects)])
        rows = np.append(np.arange(count), np.zeros(len(effects), int))
        cohorts = self.cohorts[place].at(rows)
        if isinstance(cohorts, SteadyCohorts):
            return SteadyCohorts(cohorts.law, cohorts.courses.scaled(*factors.T))
        solution, batch = self.profiled.solution, self.profiled.batch
        nudged = self.profiled.nudged_values(self.row)[rows]
        return exposed_cohorts(solution, batch, nudged, factors, [place])[0]


def is_resolved(solution: Any, batch: FitBatch) -> np.ndarray:
    """Whether the tables' series are long enough at each problem's maximum."""
    error = solution.likelihood.quantities.split(solution.maxima.points.quantities).get(
        "error", 0.0
    )
    totals = np.array([each.total for each in batch.stages])
    return ~np.greater(error, ACCURACY) & (totals <= batch.most_stages[solution.rows]).all(axis=-1)


def _observed(group: Scheme, life_stage: int | None) -> dict[str, float | None]:
    return {
        name: float(x) if np.isfinite(x) else None
        for name, x in zip(PLAIN_QUANTITIES, group.plain(life_stage), strict=True)
    }


def _unfinished(group: Scheme, estimate: Any) -> Unfinished | None:
    """What was seen by the end of observation, if the fit has insects emerging after it."""
    end_points = group.end_points()
    if end_points is None or end_points.schedule.plain.is_finished:
        return None
    plain, end = end_points.schedule.plain, end_points.schedule.last_age
    emerged = estimate.shares(np.array([end]))[0].item()
    left = 1 - emerged / max(estimate.survival().item(), 1e-300)
    if not left > _TAIL:
        return None
    share, mean = (float(x) if np.isfinite(x) else None for x in (plain.emerged, plain.mean_time))
    quantities = [
        name
        for name in (*COLUMNS, *AGE_LEVELS)
        if end_points.tells_survival or name not in ("survival", "mortality")
    ]
    return Unfinished(end, share, mean, left, quantities)


def _take_in_plain_intervals(numbers: Numbers, group: Scheme, batch: FitBatch) -> None:
    """Widen one group's intervals, for its whole life and each life stage, to hold the sheet's."""

    def widen(own: Float[np.ndarray, "... 3"], ends: Float[np.ndarray, "... 2"]) -> None:
        own[..., LOW] = np.minimum(own[..., LOW], ends[..., 0])
        own[..., HIGH] = np.maximum(own[..., HIGH], ends[..., 1])

    life_stages = range(len(batch.stages) * (len(batch.stages) > 1))
    fits_spread = not any(each.total for each in batch.stages)
    for row, life_stage in zip(numbers.summaries, [None, *life_stages], strict=False):
        end_points = group.end_points(life_stage)
        if end_points is None:
            continue
        plain = plain_intervals(end_points.schedule, LEVELS.tolist(), batch.records.names_vials)
        if plain is None:
            continue
        widen(row[MEAN_TIME], plain.mean_time)
        if life_stage is None:
            widen(numbers.ages, plain.ages)
        if fits_spread:
            widen(row[SD_TIME], plain.sd_time)
            widen(row[EFFECTIVE_STAGES], plain.effective_stages)


def _lift_cap(numbers: Float[np.ndarray, "7 3"], group: EndPoints) -> None:
    """Where E is unbounded, let the mean time reach the edges of the interval all emerged in.

    The cap on E leaves a least spread, which alone keeps the mean from them.
    """
    emerged = take(group.cells, (group.cells.outcome == Outcome.EMERGED) & (group.cells.count > 0))
    edges = emerged.lo.max(), emerged.hi.min()
    if np.isnan(numbers[STAGES, 0]) and edges[0] <= edges[1]:
        for end, edge, outer in zip((LOW, HIGH), edges, (min, max), strict=True):
            if abs(numbers[MEAN_TIME, end] - edge) < 5 * edge / np.sqrt(MOST_STAGES):
                numbers[MEAN_TIME, end] = outer(numbers[MEAN_TIME, end], edge)
