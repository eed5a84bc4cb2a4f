"""What a group's pictures are drawn from, and its point estimate as plain numbers."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxpop.cascade.runs import Runs
from jaxpop.inference.engine.batches import take
from jaxpop.inference.engine.profile import profile_points
from jaxpop.inference.fitting.intervals import HIGH, LOW, Profiled
from jaxpop.inference.model.choices import MOST_STAGES
from jaxpop.inference.model.course import COLUMNS, Course
from jaxpop.inference.model.exposed import ExposedCohorts
from jaxpop.inference.model.totals import SteadyCohorts
from jaxpop.inference.results.fits import (
    DeathsByAge,
    FittedCascade,
    FittedCourse,
    GroupFit,
    Occupancy,
    StageCurve,
)
from jaxpop.inference.schemes.base import Outline, Scheme
from jaxpop.inference.schemes.schedule import MOST_CHECKS

_QUARTERS = 4
_DRAWN_INSECTS = 50_000  # close enough to draw several life stages from, and spares a compilation
_CURVE_POINTS, _CURVE_BINS = 10, 50


def with_course(fit: GroupFit, estimate: Any, outline: Outline, places_deaths: bool) -> GroupFit:
    """The result with its `occupancy` and, at a steady temperature, its `cascade` and `course`."""
    times = np.linspace(0, outline.last_age, MOST_CHECKS)
    if isinstance(estimate, ExposedCohorts):
        return replace(fit, occupancy=_exposed_occupancy(estimate, times, fit))
    course = take(estimate.courses, 0)
    course = course._replace(runs=course.runs._replace(stages=course.runs.stages.round(8)))
    if len(course.runs.stages[0]) > 1:
        occupancy = _life_stage_occupancy(estimate, times, fit)
    else:
        if estimate.law.runs > 1 and course.deaths is None:
            order = np.asarray(estimate.law.order(take(course.runs, (0, 0)), places_deaths))
            course = course._replace(runs=take(course.runs, np.s_[..., order]))
        occupancy = _single_occupancy(estimate, course, times, fit)
    record = None
    if course.deaths is not None or len(course.shares) > 1:
        deaths = course.deaths and {
            name: part.tolist() for name, part in course.deaths._asdict().items()
        }
        record = FittedCourse(course.shares.tolist(), np.array(course.runs).tolist(), deaths)
    return replace(fit, occupancy=occupancy, cascade=_nearest_cascade(course), course=record)


def run_names(cohorts: SteadyCohorts) -> list[str]:
    """A name for each run of the first cohort's single life stage."""
    law, stages = cohorts.law, cohorts.courses.runs.stages[0, 0, 0]
    if law.name == "slow-stage":
        return ["slow stage", "other stages"][:: 1 if stages[0] == 1 else -1]
    return [f"{law.part} {number + 1}" for number in range(np.count_nonzero(stages.round(8)))]


def deaths_by_age(group: Scheme) -> DeathsByAge | None:
    """The dated deaths at each check, and their rate among those that were there to die."""
    end_points = group.end_points()
    if end_points is None or not end_points.outline.places_deaths:
        return None
    times, (emerged, died) = end_points.schedule.times, end_points.schedule.new_shares
    # Those that left during an interval were there for half of it.
    present = 1 - np.cumsum(emerged + died) + (emerged + died) / 2
    mortality = died / np.maximum(present * np.diff(times, prepend=0.0), 1e-12)
    return DeathsByAge(times.tolist(), died.round(8).tolist(), mortality.round(8).tolist())


def profile_curves(profiled: Profiled, summaries: np.ndarray, column: int) -> list[StageCurve]:
    """Each problem's profile of a number of stages, over somewhat more than its interval."""
    solution = profiled.solution
    mark = int(solution.likelihood.marks.places("summaries")[0, 0, column])
    best = np.exp(solution.maxima.points.quantities[:, mark])
    top = solution.maxima.points.log_likelihood
    low = np.nan_to_num(summaries[:, 0, 0, column, LOW], nan=1.0)
    high = summaries[:, 0, 0, column, HIGH]
    high = np.where(np.isnan(high), np.maximum(30 * low, best), high)
    margin = np.clip((high / low) ** 0.25, 1.05, 2.0)
    ends = np.log(low / margin), np.log(np.minimum(high * margin, MOST_STAGES))
    found = profile_points(
        solution.objective, solution.maxima, mark, np.linspace(*ends, _CURVE_POINTS, axis=-1)
    )
    curves = []
    for logs, profile, peak, maximum in zip(*found, best, top, strict=True):
        stages, first = np.unique(np.append(peak, np.exp(logs)).round(6), return_index=True)
        values = np.append(maximum, profile)[first]
        stages, values = stages[np.isfinite(values)], values[np.isfinite(values)]
        curves.append(
            StageCurve(
                "profile",
                stages.tolist(),
                (values - values.max(initial=-np.inf)).tolist(),
                COLUMNS[column],
            )
        )
    return curves


def posterior_curve(stages: np.ndarray, column: int) -> StageCurve:
    """The probability of each whole number, or a histogram where those are many or E is real."""
    low, high = np.quantile(stages, [0.001, 0.995], method="inverted_cdf")
    is_whole = bool(np.allclose(stages, stages.round(), rtol=0, atol=1e-6))
    if is_whole and high - low < _CURVE_BINS:
        edges = np.arange(stages.min().round() - 0.5, stages.max() + 1)
    else:
        edges = np.geomspace(low, high * (1 + 1e-9), _CURVE_BINS)
        edges = np.unique(edges.round()) - 0.5 if is_whole else edges
    density = np.histogram(stages, edges)[0] / len(stages) / np.diff(edges)
    return StageCurve(
        "posterior", ((edges[1:] + edges[:-1]) / 2).tolist(), density.tolist(), COLUMNS[column]
    )


def _life_stage_occupancy(estimate: Any, times: np.ndarray, fit: GroupFit) -> Occupancy:
    drawn = estimate.histories(np.random.default_rng(0), 0, _DRAWN_INSECTS)
    shares = drawn.counts_at(times).T / _DRAWN_INSECTS
    return _occupancy(times, [x.name for x in fit.phases], shares[:-1].cumsum(axis=0), shares[-1])


def _exposed_occupancy(estimate: ExposedCohorts, times: np.ndarray, fit: GroupFit) -> Occupancy:
    """By life stage, or by quarter of a uniform cascade, or else as one part."""
    if estimate.courses.runs.stages.shape[2] > 1:
        return _life_stage_occupancy(estimate, times, fit)
    (emerged,), developing = estimate.shares(times)
    if estimate.law.parents() or estimate.courses.deaths is not None:
        return _occupancy(times, ["developing"], developing, emerged)
    quarters = np.vstack([estimate.short_of(times, (k + 1) / _QUARTERS) for k in range(_QUARTERS)])
    return _occupancy(times, [f"quarter {k + 1}" for k in range(_QUARTERS)], quarters, emerged)


def _single_occupancy(
    estimate: SteadyCohorts, course: Course, times: np.ndarray, fit: GroupFit
) -> Occupancy:
    """By fate, by class, by run, or else by quarter of the stages."""
    law, stages = estimate.law, course.runs.stages[0, 0]
    if course.deaths is not None:
        (emerged,), (developing,) = estimate.shares(times)
        return _occupancy(
            times,
            ["will emerge", "will die"],
            np.stack([estimate.survival() - emerged, developing]),
            emerged,
        )
    if law.classes > 1:
        names, order = [x.name for x in fit.classes], law.class_order(course.runs.times[:, 0, 0])
        shares = (course.shares * np.eye(law.classes))[order].cumsum(axis=0)
        parts = take(estimate.courses, np.zeros(len(names), int))._replace(shares=shares)
    else:
        ends = np.cumsum(stages)
        if law.runs > 1 and law.has_real_stages:
            names = run_names(estimate)
        else:
            cuts = np.round(np.linspace(0, ends[-1], _QUARTERS + 1)[1:-1])
            ends = np.unique(np.append(cuts[(cuts > 0) & (cuts < ends[-1])], ends[-1]))
            spans = zip(np.append(0, ends[:-1]) + 1, np.ceil(ends), strict=True)
            names = [f"stage {a:g}" if a == b else f"stages {a:g}–{b:g}" for a, b in spans]
        # Those in the first stages are those still developing in a cascade cut short there.
        lengths = np.clip(ends[:, None] - (np.cumsum(stages) - stages), 0, stages)[:, None, None]
        runs = Runs._make(np.broadcast_arrays(lengths, course.runs.rates, course.runs.mortality))
        parts = Course._make((runs, np.ones((len(names), 1)), None))
    emerged, developing = SteadyCohorts(law, parts).shares(times)
    return _occupancy(times, names, developing, emerged[-1])


def _occupancy(
    times: np.ndarray, names: list[str], developing: np.ndarray, emerged: np.ndarray
) -> Occupancy:
    """From the running total, over the parts, of those developing."""
    shares = np.vstack(
        [np.diff(developing, axis=0, prepend=0.0), emerged, 1 - emerged - developing[-1]]
    )
    return Occupancy(
        times.tolist(), [*names, "emerged", "dead"], shares.T.clip(0, 1).round(6).tolist()
    )


def _nearest_cascade(course: Course) -> FittedCascade:
    runs = take(course.runs, 0)
    if course.deaths is not None or len(course.shares) > 1:
        stages, times = runs.stages, runs.times
        hazards: Any = np.tensordot(course.shares, course.runs.hazards.sum(axis=-1), 1)
        hazards = hazards if course.deaths is None else course.deaths.hazard
        if len(course.shares) > 1:
            times = np.tensordot(course.shares, course.runs.times, 1)
            variances = course.runs.times**2 / course.runs.stages + (course.runs.times - times) ** 2
            stages = np.maximum(np.round(times**2 / np.tensordot(course.shares, variances, 1)), 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            exits = stages / times
            each_stage = hazards[:, None] * times / times.sum(-1, keepdims=True) / stages
        runs = Runs(stages, exits * np.exp(-each_stage), -exits * np.expm1(-each_stage))
    return FittedCascade(*(part[runs.stages > 0].tolist() for part in runs))
