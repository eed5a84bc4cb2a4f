"""Each group's result under a joint model: its estimates, its check and its pictures' data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpop.inference import checks, wording
from jaxpop.inference.assembly import unfitted
from jaxpop.inference.groups import Group
from jaxpop.inference.joint import course
from jaxpop.inference.joint.course import UNFINISHED, Population, Steady
from jaxpop.inference.joint.experiment import Experiment, last_age
from jaxpop.inference.joint.record import Response
from jaxpop.inference.profile import Z_95
from jaxpop.inference.results import (
    POOR_FIT,
    QUANTITIES,
    Check,
    Estimate,
    FittedCascade,
    GroupFit,
    Occupancy,
)
from jaxpop.inference.schedule import MOST_CHECKS, Shares, check_times

NUDGE = 1e-3  # of a standard error, for the slopes of a group's quantities
LEVELS = 0.025, 0.975

_STAGES, _RATE, _MORTALITY, _MEAN, _SD, _HAZARD = range(len(QUANTITIES))
_BENT = 0.4  # where the draws' end and the delta method's differ by this share, the draws are used
_UNBOUNDED_STAGES, _UNBOUNDED_TIME = 4000, 20  # a count, and a ratio of an interval's ends
# The check sets aside a direction only if this group has over half the say in it.
_OWN_SAY = 0.25 / np.sqrt(0.5)
_MOST_RESPONSES, _RESPONSE_POINTS = 8, 96


class Rows(NamedTuple):
    """Which of a population's rows are which. Row 0 is the estimate, and row 1 the peak.

    Attributes:
        nudged: The peak, moved a little along each column of its basis.
        draws: What shows the uncertainty.
        vials: The estimate with the effects of new vials.
    """

    nudged: slice
    draws: slice
    vials: slice


class _Fate(NamedTuple):
    """One group under every row: `QUANTITIES`, with the hazard for survival, and its course."""

    summaries: Float[np.ndarray, "6 row"]
    stages: Float[np.ndarray, " row"]
    emerged: Callable[[np.ndarray], Float[np.ndarray, "age row"]]
    totals: Callable[[np.ndarray], Float[np.ndarray, "2 age row"]]
    eventually: Float[np.ndarray, " row"]


@dataclass(frozen=True)
class Conditions:
    """A fitted model under the conditions of its own experiment.

    Attributes:
        widening: What standard errors are multiplied by, where the vials are few.
    """

    experiment: Experiment
    population: Population
    rows: Rows
    is_sampled: bool
    widening: float

    @cached_property
    def cascades(self) -> Steady:
        """At each group's constant temperature."""
        temperatures = self.experiment.temperatures[:, 0]
        return course.steady(self.population, self.experiment.designs, temperatures)

    def group_fit(
        self, place: int, log_likelihood: float, replicates: int, rng: np.random.Generator
    ) -> GroupFit:
        """The result for the group at `place`."""
        group, fate = self.experiment.groups[place], self._fate(place)
        check = (
            self._check(place, fate, replicates, rng) if replicates and last_age(group) else None
        )
        if not group.counts["emerged"]:
            said = f"None of the {group.size} emerged. The joint fit counts that as evidence."
            if group.size * np.nan_to_num(np.exp(-fate.summaries[_HAZARD, 0])) > 3 and (
                group.counts["died"] == group.size
            ):
                said += " It still expects some to, so its mortality fits poorly here."
            bare = unfitted(group, "uniform")
            return replace(bare, log_likelihood=log_likelihood, check=check, warnings=[said])

        estimates = self._estimates(fate.summaries)
        fit = GroupFit(
            group=group.label,
            n=group.size,
            counts=group.counts,
            model="uniform",
            log_likelihood=log_likelihood,
            estimates=estimates,
            identified=wording.is_identified(estimates),
            notes=wording.notes_for(group, "uniform", self.is_sampled),
            check=check,
            occupancy=_occupancy(fate, check_times(group)[-2]),
        )
        if self.experiment.steps is None:
            stages, rate, mortality = ([float(x[place, 0])] for x in self.cascades)
            fit = replace(fit, cascade=FittedCascade(stages, rate, mortality))
        return replace(fit, warnings=self._warnings(fit, np.isnan(fate.summaries[_MEAN, 0])))

    def responses(self, coldest: float, hottest: float) -> list[Response]:
        """The curves of the first few treatments, somewhat past the range of the experiment."""
        experiment, margin = self.experiment, max(0.3 * (hottest - coldest), 4.0)
        grid = np.linspace(coldest - margin, hottest + margin, _RESPONSE_POINTS)
        used = {f.column for own in experiment.effects.values() for e in own for f in e.factors}
        members: dict[tuple, list[int]] = {}
        for place, group in enumerate(experiment.groups):
            label = {k: v for k, v in group.label.items() if k in used - {experiment.temperature}}
            members.setdefault(tuple(label.items()), []).append(place)
        responses = []
        for key, places in list(members.items())[:_MOST_RESPONSES]:
            designs = experiment.designs_along(dict(key), grid)
            cascades = course.steady(self.population, designs, grid)
            speed, survival = cascades.rate / cascades.stages, np.exp(-cascades.hazard)
            seen = [
                [experiment.temperatures[at, 0], np.nan_to_num(1 / experiment.mean_ages[at]), share]
                for at in places
                for share in [experiment.emerged[at] / experiment.groups[at].size]
                if experiment.steps is None
            ]
            bands = self._band(speed), self._band(survival) if experiment.is_mortal else []
            responses.append(Response(dict(key), grid.tolist(), *bands, np.array(seen).tolist()))
        return responses

    def _band(self, values: Float[np.ndarray, "point row"]) -> list[list[float]]:
        low, middle, high = np.quantile(values[:, self.rows.draws], [0.025, 0.5, 0.975], axis=-1)
        return np.stack([middle if self.is_sampled else values[:, 0], low, high]).tolist()

    def _fate(self, place: int) -> _Fate:
        if self.experiment.steps is None:
            own = Steady(*(part[place] for part in self.cascades))
            mean = own.stages / (own.rate + own.mortality + 1e-300)
            return _Fate(
                np.stack([*own, mean, mean / np.sqrt(own.stages), own.hazard]),
                own.stages,
                own.emerged,
                lambda ages: np.stack([np.outer(ages, own.rate), np.outer(ages, own.mortality)]),
                np.exp(-own.hazard),
            )
        ages, temperatures = self.experiment.steps[place]
        designs = [design[place : place + 1] for design in self.experiment.designs]
        steps = temperatures[:, None], np.diff(ages)[:, None]
        found = course.follow(self.population, designs, *steps, keep_totals=True)
        emerged, ages = found.emerged[:, 0], ages[: len(found.emerged)]
        middles, total = (ages[1:] + ages[:-1]) / 2, np.maximum(emerged[-1], 1e-300)
        mean, square = np.stack([middles, middles**2]) @ np.diff(emerged, axis=0) / total
        timing = [mean, np.sqrt(np.maximum(square - mean**2, 0)), np.maximum(-np.log(total), 0)]
        is_open = found.unfinished[0] > UNFINISHED * total
        changing = np.full((2, len(total)), np.nan)
        return _Fate(
            np.vstack([found.stages, changing, np.where(is_open, np.nan, timing)]),
            found.stages[0],
            lambda at: _between(ages, emerged, at),
            lambda at: _between(ages, found.totals[:, :, 0], at).swapaxes(0, 1),
            emerged[-1],
        )

    def _estimates(self, summaries: Float[np.ndarray, "6 row"]) -> dict[str, Estimate]:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            logs = np.log(summaries)
            drawn = np.quantile(logs[:, self.rows.draws], [0.5, *LEVELS], axis=-1, method="nearest")
            numbers = drawn.copy()
            if not self.is_sampled:
                error = np.linalg.norm(logs[:, self.rows.nudged] - logs[:, 1:2], axis=-1) / NUDGE
                reach = Z_95 * error * np.where(np.arange(len(error)) == _STAGES, 1, self.widening)
                delta = logs[:, 1] + np.outer([-1, 1], reach)
                ends = np.where(np.abs(drawn[1:] - delta) > _BENT * reach, drawn[1:], delta)
                numbers = np.stack([logs[:, 0], *np.sort([*ends, logs[:, 0]], axis=0)[::2]])
                numbers[1:][np.isnan(ends)] = np.nan
            numbers = np.exp(numbers)
        if numbers[2, _STAGES] > _UNBOUNDED_STAGES and numbers[1, _STAGES] < numbers[2, _STAGES]:
            numbers[2, [_STAGES, _RATE]] = numbers[1, _SD] = np.nan
        if numbers[2, _MEAN] > _UNBOUNDED_TIME * numbers[1, _MEAN]:
            numbers[2, [_MEAN, _SD]] = np.nan
        numbers[:, _HAZARD] = np.exp(-numbers[[0, 2, 1], _HAZARD])
        if not self.experiment.is_mortal:
            numbers[:, [_MORTALITY, _HAZARD]] = np.nan
        numbers[:, _STAGES] = numbers[:, _STAGES].round(9)
        rows = ([x if np.isfinite(x) else None for x in row] for row in numbers.T.tolist())
        return {name: Estimate(*row) for name, row in zip(QUANTITIES, rows, strict=True)}

    def _check(self, place: int, fate: _Fate, replicates: int, rng: np.random.Generator) -> Check:
        """Replicates of the group, with new vials, from the maximum of the likelihood."""
        experiment, group = self.experiment, self.experiment.groups[place]
        times = check_times(group)
        chances = _interval_chances(group, fate, times)
        slopes = _OWN_SAY * (chances[self.rows.nudged] - chances[1]) / NUDGE
        pool = chances[self.rows.vials] if experiment.has_vials else chances[:1]
        counts = sum(
            rng.multinomial(experiment.units[unit].size, pool[rng.choice(len(pool), replicates)])
            for unit in np.flatnonzero(experiment.owner == place)
        )
        fitted, changes, cohorts = (
            Shares(*np.split(x, 2, axis=-1)) for x in (pool.mean(axis=0), slopes, counts)
        )
        return checks.predictive_check(group, times, fitted, changes, cohorts, rng)

    def _warnings(self, fit: GroupFit, is_cut_short: bool) -> list[str]:
        said = []
        if is_cut_short:
            said.append(
                "The weather ends before the last of these would have emerged, so their mean time "
                "and survival are left blank."
            )
        elif not fit.identified:
            said.append("The data do not bound the timing or its spread; that is left blank.")
        if fit.check and fit.check.p_value is not None and fit.check.p_value < POOR_FIT:
            remedies = ["another --curve"] * (self.population.curve.name != "none")
            remedies += ["fuller formulas"] + ["--vial-effects"] * (not self.experiment.has_vials)
            said.append(
                f"The joint model fits poorly here (p < {POOR_FIT}): experiments simulated from it "
                f"seldom look like this one. Try {', '.join(remedies)}, or separate fits with --by."
            )
        return said


def _between(ages: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Interpolate along the first axis."""
    place = np.interp(wanted, ages, np.arange(len(ages)))
    cell = np.minimum(place.astype(int), len(ages) - 2)
    return values[cell] + ((place - cell) * (values[cell + 1] - values[cell]).T).T


def _interval_chances(group: Group, fate: _Fate, times: np.ndarray) -> Float[np.ndarray, "row n"]:
    """Of emerging in each interval, and then of dying in each; the last interval has no end."""
    emerged = fate.emerged(times[:-1])
    dead = 1 - emerged - course.still_developing(fate.stages, *fate.totals(times[:-1]))
    totals = np.vstack([emerged, fate.eventually]), np.vstack([dead, 1 - fate.eventually])
    chances = np.vstack([np.diff(total, axis=0, prepend=0) for total in totals]).T.clip(1e-300)
    if group.listed_until is not None:
        chances[:, len(times) - 1 :] = 0.0
    return chances / chances.sum(axis=-1, keepdims=True)


def _occupancy(fate: _Fate, horizon: float) -> Occupancy:
    """The share of a cohort in each quarter of its stages."""
    times = np.linspace(0, horizon, MOST_CHECKS)
    ends = fate.stages[0] * np.arange(1, 5)[:, None] / 4
    within = course.still_developing(ends, *fate.totals(times)[..., 0])
    emerged = fate.emerged(times)[:, 0]
    shares = np.vstack([np.diff(within, axis=0, prepend=0), emerged, 1 - emerged - within[-1]])
    labels = [*(f"quarter {number}" for number in range(1, 5)), "emerged", "dead"]
    return Occupancy(times.tolist(), labels, shares.T.clip(0, 1).round(6).tolist())
