"""A joint fit whose conditions keep their own numbers, and scatter about its curves."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxpop.inference.engine.batches import stack
from jaxpop.inference.estimates import Estimate
from jaxpop.inference.fitting.candidates import FitBatch, Specification
from jaxpop.inference.fitting.experiment import Experiment
from jaxpop.inference.fitting.intervals import Profiled
from jaxpop.inference.fitting.regimes import Regime
from jaxpop.inference.fitting.search import Solution
from jaxpop.inference.results.fits import GroupFit
from jaxpop.inference.results.shared import TARGETS
from jaxpop.inference.schemes.scatter import GRID, PRIOR_SCALES, SCATTERED, OwnEstimates

_ENOUGH = 5  # emerged, or still alive at the end, for a condition to speak for itself
# With fewer, the curve is better told by the days within the batches than by the batches' means.
_FEWEST_BATCHES = 5
_MOVES_APART = 0.3  # of a condition's SD: moves that differ by more add to it noticeably


def can_stand_alone(experiment: Experiment) -> bool:
    """Whether most conditions in which any emerged have enough for a fit of their own."""
    emerged = experiment.finished[:, -1]
    has_few_batches = experiment.is_outdoors and _replicates(experiment) < _FEWEST_BATCHES
    return not has_few_batches and bool(np.median(emerged[emerged > 0]) >= _ENOUGH)


def own_estimates(fits: Sequence[GroupFit], experiment: Experiment) -> OwnEstimates:
    """The conditions' own fits, as what the curves are fitted to."""
    numbers = np.stack([_marks(fit) for fit in fits], axis=2)
    for place, condition in enumerate(experiment.conditions):
        outline = condition.outline
        if not outline.finished.any() and outline.counts["developing"] >= _ENOUGH:
            # Any that do finish the first life stage take longer than they were watched.
            numbers[0, 0, place, 1] = np.log(outline.last_age)
    is_blurred = np.array(
        [_moves_blur(fit, own) for fit, own in zip(fits, experiment.regimes or (), strict=False)],
        bool,
    )
    if is_blurred.any() and np.isfinite(numbers[2][:, ~is_blurred, 0]).any(axis=-1).all():
        numbers[2][:, is_blurred] = np.nan
    return OwnEstimates.of(numbers, experiment.chambers)


def leaving_scatter(variants: Sequence[Specification], batch: FitBatch) -> list[Specification]:
    """The variants under one run, and if possible with a temperature to spare for the scatter."""
    count = _replicates(batch.experiments[0])
    spare = [x for x in variants if x.link.curves[x.curve].size < max(count, 4)]  # type: ignore[union-attr]
    return [each._replace(law=batch.law("uniform")) for each in spare or variants]


def restricted(solution: Solution, batch: FitBatch) -> Solution:
    """The fit by restricted likelihood, in which few residuals do not pass for small scatter."""
    if batch.own_estimates is None:
        return solution
    is_free = solution.parameters.layout.split(solution.problems.bounds.is_free[0])
    mortality = sum(is_free[f"mortality{x}"][0].sum() for x in ("", "_slope", "_curvature"))
    curves = is_free["curve"][0].sum(), mortality, is_free["stages"][0].sum()
    observed = batch.own_estimates.restricted(
        curves, [is_free[f"{x}_effect"].shape[1] for x in TARGETS]
    )
    solution = replace(solution, problems=solution.problems._replace(observed=stack([observed])))
    return replace(
        solution, maxima=solution.maxima_from(np.zeros(1, int), solution.maxima.points.position)
    )


def own_scores(fits: Sequence[GroupFit] | None, batch: FitBatch) -> tuple[float, float]:
    """What the conditions' own fits add to the log-likelihood and to the number of parameters.

    The curves take the place of each one's mean time, survival and spread, and the rest stay.
    """
    if batch.own_estimates is None or fits is None:
        return 0.0, 0.0
    own = FitBatch(
        [Experiment([x]) for x in batch.experiments[0].conditions], batch.records, batch.options
    )
    log_likelihood = count = 0.0
    for fit, dating, dated in zip(
        fits, own.log_dating.sum(axis=-1), own.dating_parameters, strict=True
    ):
        if fit.ranking:
            log_likelihood += (fit.ranking[0].log_likelihood or np.nan) - dating
            count += fit.ranking[0].parameters - dated - np.isfinite(_marks(fit)).any(axis=-1).sum()
    return log_likelihood, max(count, 0.0)


def with_deviations(
    fits: Sequence[GroupFit], profiled: Profiled, *, is_converged: bool
) -> list[GroupFit]:
    """The conditions' own results, each with its ratios to the shared model."""
    marks = profiled.solution.likelihood.marks.split(profiled.rounded.points.quantities[0])
    results = []
    for fit, shared in zip(fits, marks["summaries"][:, 0, SCATTERED], strict=True):
        ratios = np.exp(_logs(fit.estimates, fit.n)[:, 0] - shared).tolist()
        names = ("mean_time", "hazard", "effective_stages")
        deviation = {
            name: x if np.isfinite(x) else None for name, x in zip(names, ratios, strict=True)
        }
        results.append(replace(fit, deviation=deviation, converged=fit.converged and is_converged))
    return results


def scatter_estimates(
    solution: Solution, batch: FitBatch, quantities: Float[np.ndarray, "draw quantity"]
) -> dict[str, Estimate]:
    """The posterior of the conditions' SD about each curve that they tell of."""
    found = {}
    for target, sds, given_each_draw in _scatter_laws(solution, batch, quantities):
        chances = given_each_draw.mean(axis=0)
        levels = np.interp([0.5, 0.025, 0.975], np.cumsum(chances) - chances / 2, sds)
        found[f"scatter_{target}"] = Estimate(*levels.tolist())
    return found


def drawn_scatter(
    solution: Solution, batch: FitBatch, quantities: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """One of each such SD for each draw of the curves, from its posterior given that draw."""
    drawn = {}
    for target, sds, chances in _scatter_laws(solution, batch, quantities):
        places = (np.cumsum(chances, axis=-1) < rng.random((len(chances), 1))).sum(axis=-1)
        drawn[target] = sds[np.minimum(places, len(sds) - 1)]
    return drawn


def _scatter_laws(
    solution: Solution, batch: FitBatch, quantities: Float[np.ndarray, "... quantity"]
) -> Iterator[tuple[str, Float[np.ndarray, " node"], Float[np.ndarray, "... node"]]]:
    """Each target, the ascending values of its SD, and their chances."""
    if (observed := batch.own_estimates) is None:
        return
    chances = solution.likelihood.quantities.split(quantities)["spreads"]
    chances = chances.reshape(*chances.shape[:-2], -1)
    total = np.hypot(GRID[:, None], observed.treatment_grid).ravel()
    order = np.argsort(total)
    for place in np.flatnonzero(observed.is_known.any(axis=(1, 2))):
        yield TARGETS[place], PRIOR_SCALES[place] * total[order], chances[..., place, :][..., order]


def _replicates(experiment: Experiment) -> int:
    """The chambers, or the batches outdoors, in which any emerged."""
    return len(np.unique(experiment.chambers[experiment.finished[:, -1] > 0]))


def _moves_blur(fit: GroupFit, regimes: Sequence[Regime]) -> bool:
    """Whether a condition's spread is partly that of the ages at which its insects were moved."""
    ages, weights = np.array([(each.moved_at, each.weight) for each in regimes]).T
    if np.count_nonzero(weights) < 2:
        return False
    spread = np.sqrt(np.cov(ages, aweights=weights, ddof=0))
    return bool(spread > _MOVES_APART * (fit.estimates["sd_time"].value or 0.0))


def _marks(fit: GroupFit) -> np.ndarray:
    """[target, life stage, 3]"""
    rows = [phase.estimates for phase in fit.phases] if fit.life_stages else [fit.estimates]
    return np.stack([_logs(estimates, fit.n) for estimates in rows], axis=1)


def _logs(estimates: dict[str, Estimate], insects: int) -> np.ndarray:
    """The value, low and high of each scattered quantity, on the scale of the marks."""
    names = ("mean_time", "survival", "effective_stages")
    time, survival, stages = (np.array(list(vars(estimates[x]).values()), float) for x in names)
    with np.errstate(divide="ignore"):
        hazard = -np.log(survival[[0, 2, 1]])
        # A survival of 0 or 1 bounds the hazard on one side only.
        hazard[np.isinf(hazard) | (hazard == 0) & (np.arange(3) == 1)] = np.nan
        if stages[1] == stages[2]:  # a fixed E was not observed
            stages[:] = np.nan
        return np.log([time, hazard + 1 / insects, stages])
