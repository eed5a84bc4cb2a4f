"""A cohort at a steady temperature: its chances by age, its summaries and its simulated lives.

Under the paper's cascade one set of rates decides both when survivors emerge and when the others
die. With deaths of their own, a life stage branches at its start: a share S will finish it, at ages
with the cascade's law F, and the rest will die, at ages with a law G that owes nothing to F.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxpop.cascade.runs import Curves, GammaTail, Runs, runs_from
from jaxpop.inference.model.durations.base import DurationLaw
from jaxpop.numerics.gamma import gamma_tail
from jaxpop.numerics.logspace import Tail, log_add, safe_log

# The columns of `summaries`. The hazard is minus the log of survival.
STAGES, RATE, MORTALITY, MEAN_TIME, SD_TIME, HAZARD, EFFECTIVE_STAGES = range(7)
COLUMNS = ("stages", "rate", "mortality", "mean_time", "sd_time", "survival", "effective_stages")
_DEADLIEST = 200.0  # a hazard for each stage past which a rate would underflow


class OwnDeaths(NamedTuple):
    """Deaths with a law of their own in each life stage.

    G is the sheet's own histogram of the ages at death, so that bursts and late deaths cost no
    parameter. Only its share past the last death seen, which the censored may belong to, is fitted.

    Attributes:
        hazard: Minus the log of S.
        late: That share.
        ages: The edges of the histogram, counted from the start of the life stage.
        shares: Of the deaths seen, those between each edge and the next.
    """

    hazard: Float[Array, "*batch life_stage"]
    late: Float[Array, "*batch life_stage"]
    ages: Float[Array, "*batch life_stage bin+1"]
    shares: Float[Array, "*batch life_stage bin"]

    def doomed(self, t: Any) -> Any:
        """The share that is alive at some finite times and will die, in NumPy or in JAX."""
        xp, starts = self.hazard.__array_namespace__(), self.ages[..., :-1]
        passed = xp.clip((t[..., None] - starts) / (self.ages[..., 1:] - starts), 0.0, 1.0)
        seen = ((1 - passed) * self.shares).sum(axis=-1)
        return -xp.expm1(-self.hazard) * (self.late + (1 - self.late) * seen)

    def branched(self, timing: Tail, log_density: Array, t: Array) -> Curves:
        """One life stage at some times since its start, given the law F of its survivors there.

        The "density" of death is the chance of dying before the late ones at any age: G's part in
        the likelihood of a dated death is a constant.
        """
        doomed = jnp.where(jnp.isinf(t), 0.0, self.doomed(jnp.where(jnp.isinf(t), 0.0, t)))
        return Curves(
            Tail(timing.log - self.hazard, timing.is_upper),
            log_add(timing.after() - self.hazard, safe_log(doomed)),
            log_density - self.hazard,
            jnp.full_like(t, safe_log(-jnp.expm1(-self.hazard) * (1 - self.late))),
        )

    def draw_ages(self, rng: np.random.Generator, size: int) -> Float[np.ndarray, " insect"]:
        """The times to death of some that will die in one life stage, in NumPy."""
        # Nothing tells when the late ones die; they are spread over as long again.
        totals = np.concatenate([[0.0], (1 - self.late) * np.cumsum(self.shares), [1.0]])
        return np.interp(rng.random(size), totals, np.append(self.ages, 2 * self.ages[-1]))


class Course(NamedTuple):
    """Runs of stages, [class, life stage, run], and the classes' shares. Cohorts may be stacked.

    With `deaths`, nobody dies in the runs.
    """

    runs: Runs
    shares: Float[Array, "*batch class"]
    deaths: OwnDeaths | None

    def scaled(self, speed: Any, mortality: Any) -> "Course":
        """Each cohort with its speed and its mortality multiplied, in NumPy or in JAX."""
        stages, rates, risks = self.runs
        each = np.s_[..., None, None, None]
        runs = Runs(stages, rates * speed[each], risks * mortality[each])
        if self.deaths is None:
            return Course(runs, self.shares, None)
        hazard = self.deaths.hazard * (mortality / speed)[..., None]
        return Course(runs, self.shares, self.deaths._replace(hazard=hazard))


class Life(NamedTuple):
    """One class of one cohort, [life stage, run]; or one life stage of it, [run]."""

    runs: Runs
    deaths: OwnDeaths | None

    def at(self, index: Any) -> "Life":
        """Some of the life stages."""
        return jax.tree.map(lambda part: jnp.asarray(part)[index], self)

    @property
    def log_survival(self) -> Float[Array, "*life_stage"]:
        """The log of the chance of finishing each, having entered it."""
        return -(self.runs.hazards.sum(axis=-1) if self.deaths is None else self.deaths.hazard)

    def curves(
        self, law: DurationLaw, t: Array, with_deaths: bool, tail: GammaTail = gamma_tail
    ) -> Curves:
        """One life stage at some times since its start."""
        if self.deaths is None:
            return law.curves(self.runs, t, with_deaths, tail)
        timing = law.curves(self.runs, t, False, tail)
        return self.deaths.branched(timing.emerged, timing.log_emergence_density, t)

    def joined(self, is_included: Any) -> tuple[Array, Array, Array]:
        """The rates r, exit rates r + q and lengths of all runs in a row, for `GammaSum`.

        `is_included` is [..., life stage], and the other life stages' runs get length 0.
        """
        stages, rates, mortality = self.runs
        lengths = (stages * is_included[..., None]).reshape(*is_included.shape[:-1], -1)
        return rates.ravel(), (rates + mortality).ravel(), lengths


def each_class(function: Any, course: Course) -> Any:
    """`function` of each class's `Life`, stacked."""
    return jax.vmap(lambda runs: function(Life(runs, course.deaths)))(course.runs)


def count_rows(law: DurationLaw, life_stages: int) -> int:
    """How many rows `summaries` has."""
    parts = law.runs if life_stages == 1 else life_stages
    return 1 + parts * (parts > 1) + law.classes * (law.classes > 1)


def summaries(law: DurationLaw, course: Course, places_deaths: Any) -> Float[Array, "row 7"]:
    """`COLUMNS` for the whole life; for each life stage, or else each run; and for each class.

    A rate and a mortality are those of the uniform cascade with the row's E, mean time and
    survival. A mixture of classes has no E of its own, and gets its effective stages. In a class's
    row, the place of survival is taken by its share.
    """
    runs, is_present = course.runs, course.runs.stages > 0
    stages = jnp.where(is_present, runs.stages, 1.0)
    times = stages / (runs.rates + runs.mortality)
    hazards = runs._replace(stages=stages).hazards
    by_run = jnp.stack([stages, times, times**2 / stages, hazards], axis=-1)
    by_life_stage = jnp.sum(by_run, axis=2, where=is_present[..., None])
    if course.deaths is not None:
        by_life_stage = by_life_stage.at[..., -1].set(course.deaths.hazard)
    by_class = by_life_stage.sum(axis=1)

    log_shares = jnp.log(course.shares)
    rows = [_mixed(by_class[:, None], log_shares[:, None])]
    if runs.stages.shape[1] > 1:
        earlier = jnp.cumsum(by_life_stage[..., -1], axis=1) - by_life_stage[..., -1]
        rows.append(_mixed(by_life_stage, log_shares[:, None] - earlier))
    elif law.runs > 1:
        rows.append(by_run[0, 0, law.order(Runs(*(x[0, 0] for x in runs)), places_deaths)])
    if law.classes > 1:
        rows.append(by_class.at[:, -1].set(-log_shares)[law.class_order(by_class[:, 1])])

    stages, time, variance, hazard = jnp.concatenate(rows).T
    _, rate, mortality = runs_from(stages, time, jnp.minimum(hazard, _DEADLIEST * stages))
    columns = stages, rate, mortality, time, jnp.sqrt(variance), hazard, time**2 / variance
    return jnp.stack(columns, axis=-1)


def _mixed(
    parts: Float[Array, "class row 4"], log_shares: Float[Array, "class row"]
) -> Float[Array, "row 4"]:
    """E, mean, variance and hazard over the classes, given their shares of those that enter."""
    if len(parts) == 1:
        return parts[0]
    _, times, variances, hazards = jnp.moveaxis(parts, -1, 0)
    weights = jax.nn.softmax(log_shares - hazards, axis=0)
    time = (weights * times).sum(axis=0)
    variance = (weights * (variances + (times - time) ** 2)).sum(axis=0)
    hazard = logsumexp(log_shares, axis=0) - logsumexp(log_shares - hazards, axis=0)
    return jnp.stack([time**2 / variance, time, variance, hazard], axis=-1)
