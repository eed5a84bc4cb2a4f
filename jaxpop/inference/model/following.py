"""Draws of a fitted model followed through temperatures, many cases at a time, as NumPy.

The rates are summed step by step until even a slow insect would have finished. Each cohort's own
stretch of time is then cut into bins, narrow at first, through which `carry` takes it.
"""

from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxpop.cascade.summation import step_nodes
from jaxpop.inference.engine.batches import run_each, take
from jaxpop.inference.model.course import Course, summaries
from jaxpop.inference.model.durations.base import Values
from jaxpop.inference.model.links import Conditions, Shared
from jaxpop.inference.model.model import DeathAges, Model
from jaxpop.inference.model.needs import Needs, nearly_all_done
from jaxpop.inference.model.passage import Passage, carry
from jaxpop.numerics.internals import quick_jit
from jaxpop.numerics.interpolation import interpolate

UNFINISHED = 0.01  # more than this share still developing leaves survival and the dates open
_CHUNK = 192  # steps between looks at whether everyone has finished
_BINS = 128
_STRIDE = 8  # steps between the values of the measure that place the bins, which may be rough
_ALL_DEAD = 16.2  # a summed mortality that leaves one in ten million
_RISK_WEIGHT = 0.2  # bins follow development, and mortality too where a cohort stands still
_LEAST_FOLLOWED = 1.6  # mean needs: by then the stay of `branch_hazards` has faded out


class Rows(NamedTuple):
    """What each draw of a model is under one treatment.

    Attributes:
        course: At speed 1.
        summaries: Of that course.
        factors: What multiplies the curves of speed and of mortality.
        slow: The need of an insect slower than nearly all.
    """

    course: Course
    needs: Needs
    summaries: Float[np.ndarray, "row part 7"]
    factors: Float[np.ndarray, "row 2 life_stage"]
    slow: Float[np.ndarray, "row life_stage"]


@dataclass(frozen=True, eq=False)
class Population:
    """Draws of a model's parameters under one treatment.

    Attributes:
        counts: How many rows, in order, follow each of the link's curves.
        extrapolates: As in `carry`.
    """

    model: Model
    counts: tuple[int, ...]
    values: Values
    conditions: Conditions
    rows: Rows
    extrapolates: bool

    @classmethod
    def of(
        cls,
        model: Model,
        values: Values,
        factors: Float[np.ndarray, "row 2"],
        conditions: Conditions,
        deaths: DeathAges | None = None,
        counts: tuple[int, ...] = (),
    ) -> "Population":
        """`conditions` has one treatment. Only a fitted cohort has `deaths`, and extrapolates."""
        with jax.enable_x64(True):
            rows = jax.device_get(_rows(model, values, factors, conditions, deaths))
        return cls(model, counts or (len(factors),), values, conditions, rows, deaths is not None)


class Running(NamedTuple):
    """A share of a cohort against a clock of each life stage."""

    clock: Float[np.ndarray, "life_stage point case row"]
    share: Float[np.ndarray, "life_stage point case row"]


class Followed(NamedTuple):
    """Cohorts from their start until the record or their development ends. Rows come last.

    Attributes:
        ages: Of the steps' edges.
        clocks: τ and Q there.
        passing: The share that has finished each life stage, against its τ.
        dying: The share that has died in it, against its Q.
        unfinished: The share still in it at the end.
        bin_ages: The middles of the bins.
        spared: As in `Passage`.
        stays: As in `Passage`.
    """

    ages: Float[np.ndarray, "step+1 case 1"]
    clocks: Float[np.ndarray, "2 life_stage step+1 case row"]
    passing: Running
    dying: Running
    unfinished: Float[np.ndarray, "life_stage case row"]
    bin_ages: Float[np.ndarray, "bin case row"]
    spared: Float[np.ndarray, "life_stage bin case row"]
    stays: Float[np.ndarray, "class life_stage 3 case row"]

    def at(self, rows: Any) -> "Followed":
        """Some of the rows."""
        return Followed(self.ages, *take(self[1:], np.s_[..., rows]))

    def passed_by(self, ages: Float[np.ndarray, "age 1 row_or_1"], milestone: int) -> np.ndarray:
        """[age, case, row]: the share that has finished a life stage."""
        progress = interpolate(ages, self.ages, self.clocks[0, milestone])
        return interpolate(progress, *take(self.passing, milestone))

    def within_at(self, ages: Float[np.ndarray, "age 1 row_or_1"]) -> np.ndarray:
        """[life stage, age, case, row]: the share that is alive in each life stage."""
        entered, shares = np.ones(()), []
        for place, hazards in enumerate(self.clocks[1]):
            dead = interpolate(interpolate(ages, self.ages, hazards), *take(self.dying, place))
            passed = self.passed_by(ages, place)
            shares.append(np.maximum(entered - passed - dead, 0.0))
            entered = passed
        return np.array(shares)

    def short_of(self, milestone: int) -> Float[np.ndarray, "case row"]:
        """The share that is alive at the end, and has yet to finish a life stage."""
        return np.cumsum(self.unfinished, axis=0)[milestone]

    def ages_at(self, levels: Float[np.ndarray, "level case row"], milestone: int) -> np.ndarray:
        """By when these shares of the finished and the unfinished together finish; inf if never."""
        clock, share = take(self.passing, milestone)
        targets = levels * (share[-1] + self.short_of(milestone))
        progress = interpolate(targets, share, clock)
        ages = interpolate(progress, self.clocks[0, milestone], self.ages)
        return np.where(targets <= share[-1], ages, np.inf)


def deaths_race(model: Model) -> bool:
    """Whether death races development at one rate in all runs, or else branches off at the start.

    A cascade whose runs have their own mortality has no exact change of clock. It branches, with
    the mean time and the survival that it has at each steady temperature.
    """
    is_even = model.has_even_mortality or model.law.runs == model.law.classes == 1
    return is_even and not model.has_own_deaths


def _is_exact(model: Model, life_stages: int) -> bool:
    """Whether emergence is summed step by step, as `cascade.summation` does, and not in bins."""
    return deaths_race(model) and life_stages == model.law.runs == model.law.classes == 1


def follow(
    population: Population,
    temperatures: Float[np.ndarray, "step case"],
    ages: Float[np.ndarray, "step+1 case"],
    per_age: float = 1.0,
    *,
    shares_bins: bool = False,
) -> Followed:
    """Sum the rates over short steps. Steps of no duration change nothing.

    Args:
        population: The draws.
        temperatures: During each step.
        ages: At the steps' edges.
        per_age: The model's units of time in one of the ages'.
        shares_bins: Whether all rows get the same bins, so that their differences are
            smooth. They must then be alike.
    """
    clocks, measure, emerged = _summed(population, temperatures, np.diff(ages, axis=0) * per_age)
    ages, (cases, rows) = ages[: clocks.shape[2], :, None], clocks.shape[-2:]
    measure = measure.mean(axis=-1, keepdims=True) if shares_bins else measure
    # A cohort's spread grows as the root of its age, and so do the bins.
    levels = np.linspace(0, 1, _BINS + 1)[:, None, None] ** 2 * measure[-1]
    steps = interpolate(levels, measure, _STRIDE * np.arange(len(measure))[:, None, None])
    edges = np.minimum(np.ceil(np.nan_to_num(steps)).astype(int), len(ages) - 1)
    index = edges, np.arange(cases)[:, None], np.arange(rows)
    binned, bin_edges = clocks[:, :, *index], np.broadcast_to(ages, clocks.shape[2:])[index]

    def by_pair(array: np.ndarray) -> np.ndarray:
        return np.moveaxis(array.reshape(*array.shape[:-2], -1), -1, 0)

    manner = not deaths_race(population.model), population.extrapolates
    laws = population.rows.needs, population.rows.course.shares
    which = np.tile(np.arange(rows), cases)
    found = run_each(
        _carry, manner, laws, which, *map(by_pair, (bin_edges, *binned)), is_light=True
    )
    finishing, within, spared, stays = (
        np.moveaxis(part, 0, -1).reshape(*part.shape[1:], cases, rows) for part in found
    )
    passed = np.pad(np.cumsum(finishing, axis=1), ((0, 0), (1, 0), (0, 0), (0, 0)))
    entered = np.concatenate([np.ones_like(passed[:1]), passed[:-1]])
    passing = Running(binned[0], passed) if emerged is None else Running(clocks[0], emerged[None])
    dying = Running(binned[1], entered - passed - within)
    middles = (bin_edges[1:] + bin_edges[:-1]) / 2
    return Followed(ages, clocks, passing, dying, within[:, -1], middles, spared, stays)


class _State(NamedTuple):
    """Between steps.

    Attributes:
        slow: How many life stages a slow insect has done.
        least: The summed mortality of the safest life stage.
        measure: What the bins divide up. It stops once all are done or dead.
    """

    clocks: Float[Array, "2 life_stage case row"]
    slow: Float[Array, "case row"]
    least: Float[Array, "case row"]
    measure: Float[Array, "case row"]
    emerged: Float[Array, "case row"]

    def is_live(self, races: bool) -> Any:
        return (self.slow < self.clocks.shape[1]) & ~(races & (self.least > _ALL_DEAD))


def _summed(
    population: Population, temperatures: np.ndarray, durations: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The clocks, the measure at each `_STRIDE`, and any exact share emerged."""
    rows, life_stages = population.rows.slow.shape
    shape = temperatures.shape[1], rows
    spare = (0, -len(durations) % _CHUNK), (0, 0)
    padded = np.pad(temperatures, spare, mode="edge"), np.pad(durations, spare)
    state = _State._make((np.zeros((2, life_stages, *shape)), *np.zeros((4, *shape))))
    given = population.values, population.conditions, population.rows._replace(needs=None)  # type: ignore[arg-type]
    # Pages of memory that are never written cost nothing.
    clocks = np.zeros((2, life_stages, len(padded[0]) + 1, *shape))
    measures, emerged, end = [state.measure[None]], np.zeros(clocks.shape[2:]), 0
    with jax.enable_x64(True):
        given = jax.device_put(given)
        while end < len(durations) and state.is_live(deaths_race(population.model)).any():
            chunk = tuple(part[end : end + _CHUNK] for part in padded)
            state, (sums, measured, exact) = jax.device_get(
                _advance(population.model, population.counts, *given, state, chunk)
            )
            steps, end = np.s_[end + 1 : end + _CHUNK + 1], end + _CHUNK
            clocks[:, :, steps] = np.moveaxis(sums, 0, 2)
            measures.append(measured)
            if exact is not None:
                emerged[steps] = exact
    used = np.s_[: min(end, len(durations)) + 1]
    return clocks[:, :, used], np.concatenate(measures), None if exact is None else emerged[used]


@quick_jit
def _rows(
    model: Model, values: Values, factors: Array, conditions: Conditions, deaths: DeathAges | None
) -> Rows:
    def one(own: Values, factor: Array) -> Rows:
        assert isinstance(model.link, Shared)
        course = take(model.at_unit_speed(own, conditions, deaths), 0)
        treated = model.link.treated(own, conditions)
        # The exact route follows all but 1e-10; bins, all but 1e-5 of the slowest of the draws.
        margins = (7.0, 14) if _is_exact(model, course.runs.stages.shape[1]) else (4, 7)
        margins = margins if course.runs.stages.shape[1] == 1 else (3.5, 4)  # their sum counts
        slow = jnp.maximum(nearly_all_done(course.runs, *margins).max(axis=0), _LEAST_FOLLOWED)
        scaled = jnp.stack([treated.speed[0], treated.mortality[0]]) * factor[:, None]
        described = summaries(model.law, course, False)
        return Rows._make((course, Needs.of(course.runs), described, scaled, slow))

    return jax.vmap(one)(values, factors)


@partial(jax.jit, static_argnums=(0, 1))
def _advance(
    model: Model,
    counts: tuple[int, ...],
    values: Values,
    conditions: Conditions,
    rows: Rows,
    state: _State,
    chunk: tuple[Float[Array, "step case"], Float[Array, "step case"]],
) -> tuple[_State, tuple[Array, Array, Array | None]]:
    link: Any = model.link
    races, life_stages = deaths_race(model), rows.slow.shape[1]
    is_exact = _is_exact(model, life_stages)
    # From here on the axes are life stage, case and row.
    course, factors = rows.course, jnp.moveaxis(rows.factors, 0, -1)[:, :, None]
    stages = jnp.einsum("rc,rcsp->sr", course.shares, course.runs.stages)[:, None]
    slow, log_gamma = rows.slow.T[:, None], gammaln(stages[0])
    coefficients = []
    for curve, (first, last) in zip(link.curves, pairwise(accumulate([0, *counts])), strict=True):
        keywords = jax.vmap(jax.vmap(partial(curve.arguments, reference=conditions.reference)))
        coefficients.append(keywords(values["curve"][first:last].swapaxes(0, 1)))

    def gains(met: Array) -> Array:
        pairs = zip(link.curves, coefficients, strict=True)
        speeds = [_on_rows(curve.function, met, own) for curve, own in pairs]
        mortality = jax.vmap(lambda own: link.mortality(own, conditions, met), out_axes=-1)(values)
        speed, mortality = jnp.concatenate(speeds, axis=-1) * factors[0], mortality * factors[1]
        if not (races or model.has_own_deaths):
            # A steady cascade's survivors and hazard, short of the ratio at which none survives.
            ratio = jnp.clip(mortality / jnp.maximum(stages * speed, 1e-300), 1e-12, 1.0)
            speed += mortality / stages
            mortality *= (1 + 1 / ratio) * jnp.log1p(ratio)
        return jnp.stack([speed, mortality])

    def step(state: _State, weather: tuple[Array, Array]) -> tuple[_State, tuple]:
        is_live, added = state.is_live(races), gains(weather[0]) * weather[1][:, None]
        (progress, hazard), (gain, risk), emerged = state.clocks, added, state.emerged
        if is_exact:
            exits = stages[0] * progress[0], stages[0] * gain[0]
            for node in step_nodes(stages[0], log_gamma, *exits, hazard[0], risk[0]):
                emerged += is_live * node.emergence()
        is_in = jnp.floor(state.slow) == np.arange(life_stages)[:, None, None]
        growth = (gain + _RISK_WEIGHT * risk * (state.least < _ALL_DEAD)).sum(axis=0)
        state = _State(
            state.clocks + added,
            state.slow + (is_in * gain / slow).sum(axis=0),
            state.least + risk.min(axis=0),
            state.measure + is_live * growth,
            emerged,
        )
        return state, (state.clocks, state.measure, emerged if is_exact else None)

    state, (clocks, measure, emerged) = lax.scan(step, state, chunk)
    return state, (clocks, measure[_STRIDE - 1 :: _STRIDE], emerged)


def _on_rows(function: Any, met: Float[Array, " case"], keywords: dict[str, Array]) -> Array:
    """[life stage, case, row]. A user's curve is written for one set of coefficients at a time."""
    each_row = jax.vmap(lambda own: function(met, **own), out_axes=-1)
    return jax.vmap(each_row)(keywords)


def _carry(
    manner: tuple[bool, bool], law: tuple[Needs, Array], ages: Array, progress: Array, hazard: Array
) -> Passage:
    (needs, shares), (branches, extrapolates) = law, manner

    def one_class(kind: Array) -> Passage:
        clocks = ages, progress, hazard
        return carry(needs.at(kind), *clocks, branches=branches, extrapolates=extrapolates)

    each = jax.vmap(one_class)(jnp.arange(len(shares)))
    finishing, within = (jnp.tensordot(shares, part, 1) for part in each[:2])
    return Passage(finishing, within, each.spared[0], shares[:, None, None] * each.stays)
