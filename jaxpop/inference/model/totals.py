"""What stacks of fitted courses give, as NumPy: running totals, quantiles and simulated lives."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import gammainc, gammaincc, gammaincinv, gammaln, ndtri, softmax, xlogy

from jaxpop.inference.engine.batches import run_each, take
from jaxpop.inference.model.course import Course, Life, each_class
from jaxpop.inference.model.durations.base import DurationLaw
from jaxpop.numerics import gamma_sum
from jaxpop.numerics.integers import ceil_divide

_AGES_AT_ONCE = 8  # one width, so that any number of ages shares a compilation
_MOST_STEPS = 60  # enough for bisection alone
_LAST_NEWTON_STEP = 1e-6  # it leaves an error of about its square, small enough to difference


class Totals(NamedTuple):
    """Some cohorts at some ages.

    Attributes:
        passed: Of those that will ever finish each life stage, the share that has.
        density: Its rate of change.
        developing: The share of the cohort alive and unfinished; only for a single life stage.
    """

    passed: Float[np.ndarray, "cohort age life_stage"]
    density: Float[np.ndarray, "cohort age life_stage"]
    developing: Float[np.ndarray, "cohort age"]


class Histories(NamedTuple):
    """The age at which each insect ended each life stage, and at which it died; inf for never."""

    milestones: Float[np.ndarray, "insect life_stage"]
    death: Float[np.ndarray, " insect"]

    def stages_at(self, ages: Float[np.ndarray, " age"]) -> np.ndarray:
        """[insect, age]: the life stages finished, or one more than there are for the dead."""
        passed = sum(column[:, None] <= ages for column in self.milestones.T)
        return np.where(self.death[:, None] <= ages, self.milestones.shape[1] + 1, passed)

    def counts_at(self, ages: Float[np.ndarray, " age"]) -> np.ndarray:
        """[age, stage]: how many are alive in each life stage, and how many finished them all."""
        left = np.column_stack([np.minimum(self.milestones, self.death[:, None]), self.death])
        # Those gone from one, by death or promotion, include all those gone from the next.
        gone = np.array([np.sort(column).searchsorted(ages, "right") for column in left.T]).T
        return -np.diff(gone, prepend=len(self.death), axis=1)


@dataclass(frozen=True)
class SteadyCohorts:
    """A stack of cohorts, each at a steady temperature."""

    law: DurationLaw
    courses: Course

    def at(self, rows: Any) -> "SteadyCohorts":
        """Some of them."""
        return SteadyCohorts(self.law, take(self.courses, rows))

    def survival(self, milestone: int = -1) -> Float[np.ndarray, " cohort"]:
        """The share of each that ever passes a milestone."""
        hazards = self.courses.runs.hazards.sum(axis=-1)
        if self.courses.deaths is not None:
            hazards = hazards + self.courses.deaths.hazard[:, None]
        passing = np.exp(-np.cumsum(hazards, axis=-1))[..., milestone]
        return (passing * np.asarray(self.courses.shares)).sum(axis=-1)

    def shares(self, ages: np.ndarray, milestone: int = -1) -> tuple[np.ndarray, np.ndarray]:
        """[cohort, age]: the shares that have passed a milestone, and that are `developing`."""
        totals = self.totals(ages)
        return self.survival(milestone)[:, None] * totals.passed[..., milestone], totals.developing

    def passed(self, ages: np.ndarray) -> Float[np.ndarray, "cohort age life_stage"]:
        """Of those that will ever finish each life stage, the share that has."""
        return self.totals(ages).passed

    def histories(self, rng: np.random.Generator, row: int, size: int) -> Histories:
        """Insects of one of the cohorts."""
        return draw_histories(rng, take(self.courses, row), size)

    def totals(self, ages: Float[np.ndarray, "*cohort age"]) -> Totals:
        """The totals at finite ages, which may be each cohort's own."""
        cohorts, count = len(self.courses.shares), ages.shape[-1]
        if self.courses.runs.stages.shape[2:] == (1, 1):
            return _gamma_totals(self.courses, np.broadcast_to(ages, (cohorts, count)))
        pieces = ceil_divide(count, _AGES_AT_ONCE)
        padded = ages[..., np.minimum(np.arange(pieces * _AGES_AT_ONCE), count - 1)].astype(float)
        padded = np.broadcast_to(padded, (cohorts, padded.shape[-1])).reshape(-1, _AGES_AT_ONCE)
        which = np.repeat(np.arange(cohorts), pieces)
        found = run_each(_totals, self.law, self.courses, which, padded, is_light=True)
        return Totals._make(x.reshape(cohorts, -1, *x.shape[2:])[:, :count] for x in found)

    def ages_at(
        self, levels: Float[np.ndarray, "*cohort level"], milestone: int = -1
    ) -> Float[np.ndarray, "cohort level"]:
        """The ages by which these shares of those that will pass a milestone have done so.

        Newton's method runs on the probit of the share against the log of age, which is nearly a
        straight line, from the gamma law of the same mean and spread.
        """
        count = milestone % self.courses.runs.stages.shape[2] + 1
        runs, shares = take(self.courses.runs, np.s_[:, :, :count]), self.courses.shares
        means = runs.times.sum(axis=(2, 3))
        variances = (runs.times / (runs.rates + runs.mortality)).sum(axis=(2, 3))
        mean = (shares * means).sum(axis=1, keepdims=True)
        stages = mean**2 / (shares * (variances + (means - mean) ** 2)).sum(axis=1, keepdims=True)
        ages = mean * gammaincinv(stages, levels) / stages
        if self.law.classes == self.law.runs == count == 1:
            return ages

        goal = np.broadcast_to(ndtri(levels), ages.shape)
        below, above = np.zeros(ages.shape), np.full(ages.shape, np.inf)
        live = np.flatnonzero(np.isfinite(ages).all(axis=1))
        for _ in range(_MOST_STEPS):
            if not live.size:
                break
            now = ages[live]
            totals = self.at(live).totals(now)
            score = ndtri(totals.passed[..., milestone].clip(0, 1))
            below[live] = np.where(score < goal[live], now, below[live])
            above[live] = np.where(score > goal[live], now, above[live])
            with np.errstate(all="ignore"):
                normal_density = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
                slope = totals.density[..., milestone] * now / normal_density
                newton = now * np.exp((goal[live] - score) / slope)
            is_sound = np.isfinite(newton) & (newton >= below[live]) & (newton <= above[live])
            halved = np.where(np.isinf(above[live]), 2 * now, (below[live] + above[live]) / 2)
            ages[live] = np.where(np.isnan(score), np.nan, np.where(is_sound, newton, halved))
            step = np.abs(ages[live] / now - 1)
            is_done = step < np.where(is_sound, _LAST_NEWTON_STEP, _LAST_NEWTON_STEP**2)
            live = live[~(is_done | np.isnan(score)).all(axis=1)]
        return ages


def draw_histories(rng: np.random.Generator, course: Course, size: int) -> Histories:
    """Insects of one cohort. In each run, promotion through E stages races death at rate q."""
    kinds = rng.choice(len(course.shares), size, p=course.shares) if len(course.shares) > 1 else [0]
    stages, rates, mortality = take(course.runs, np.asarray(kinds))
    shape = size, *stages.shape[1:]
    durations = rng.gamma(stages, 1 / np.maximum(rates, 1e-100), shape)
    with np.errstate(divide="ignore"):
        waits = rng.standard_exponential(shape) / mortality
    dies = waits < durations
    if course.deaths is not None:
        dies[..., 0] = rng.standard_exponential(shape[:2]) < course.deaths.hazard
        for place in range(shape[1]):
            waits[:, place, 0] = take(course.deaths, place).draw_ages(rng, size)
    ends = np.where(dies, np.inf, durations).reshape(size, -1).cumsum(axis=1)
    entered = np.pad(ends[:, :-1], ((0, 0), (1, 0))).reshape(shape)
    death = np.where(dies, entered + waits, np.inf).min(axis=(1, 2))
    return Histories(ends.reshape(shape)[..., -1], death)


def _gamma_totals(courses: Course, ages: Float[np.ndarray, "cohort age"]) -> Totals:
    """Where each class is one run, SciPy's functions spare a compilation."""
    runs, t = take(courses.runs, np.s_[:, :, 0]), ages[:, None]
    stages, exits, shares = runs.stages, runs.rates + runs.mortality, courses.shares[..., None]
    weights = softmax(np.log(np.maximum(shares, 1e-300)) - runs.hazards, axis=1)
    density = exits * np.exp(xlogy(stages - 1, exits * t) - exits * t - gammaln(stages))
    passed, density = ((weights * x).sum(axis=1) for x in (gammainc(stages, exits * t), density))
    developing = (shares * np.exp(-runs.mortality * t) * gammaincc(stages, runs.rates * t)).sum(1)
    if courses.deaths is not None:
        doomed = take(courses.deaths, np.s_[:, 0, None]).doomed(ages)
        developing = np.exp(-courses.deaths.hazard) * developing + doomed
    return Totals(passed[..., None], density[..., None], developing)


def _totals(law: DurationLaw, course: Course, ages: Array) -> tuple[Array, Array, Array]:
    def one_class(life: Life) -> tuple[Array, Array, Array]:
        count = len(life.runs.stages)
        only, developing = life.at(0), jnp.full_like(ages, jnp.nan)
        if count == 1:
            curves = only.curves(law, ages, True)
            developing = jnp.exp(curves.log_developing)
        # Uniformization has ticks only for the ages that were fitted.
        if count == 1 and law.has_real_stages:
            logs = curves.emerged.before(only.log_survival), curves.log_emergence_density
            passed, density = (jnp.exp(log - only.log_survival)[None] for log in logs)
            return passed, density, developing
        _, exits, lengths = life.joined(np.tri(count))
        total = gamma_sum.GammaSum(exits, exits, lengths[:, None])
        times = jnp.broadcast_to(ages, (count, len(ages)))
        logs = gamma_sum.tail(total, times).before(), gamma_sum.log_density(total, times)
        return jnp.exp(logs[0]), jnp.exp(logs[1]), developing

    passed, density, developing = each_class(one_class, course)
    reached = jnp.cumsum(each_class(lambda life: life.log_survival, course), axis=1)
    weights = course.shares[:, None] * jnp.exp(reached - reached.max(axis=0))
    weights /= weights.sum(axis=0)
    mixed = (jnp.einsum("cs,cst->ts", weights, part) for part in (passed, density))
    return *mixed, course.shares @ developing
