"""How much more the score varies than the likelihood's curvature says: Godambe's sandwich.

All is in a maximum's own basis, where the curvature is the identity. A quantity whose slopes there
are a then has variance aᵀ·J·a in place of aᵀ·a.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from jaxpop.inference.engine.batches import take
from jaxpop.inference.engine.profile import Z_95
from jaxpop.inference.fitting.candidates import FitBatch
from jaxpop.inference.fitting.cohorts import exposed_cohorts, steady_cohorts
from jaxpop.inference.fitting.search import Solution

Covariance = Float[np.ndarray, "column column"]


def score_covariances(solution: Solution, batch: FitBatch, row: int) -> list[Covariance]:
    """Each estimate of J for one problem: over insects, over vials, and for repeated counts."""
    has_vials = solution.specification.has_vials
    is_robust = batch.is_protected and not has_vials
    if batch.own_estimates is not None or not (is_robust or batch.scheme.is_composite):
        return []
    experiment = batch.experiments[solution.rows[row]]
    units, conditions = batch.units(experiment, has_vials)[0], len(experiment.conditions)
    slopes = term_slopes(solution, row)
    found = [composite_covariance(solution, batch, row)] if batch.scheme.is_composite else []
    if not is_robust:
        return found

    scores, counts, cohorts = [], [], []
    for place, unit in enumerate(units):
        term, cohort, count = unit.vial_counts()
        table = take(solution.problems.observed, (row, place))
        scores.append(slopes[place][unit.unpadded(table)][term])
        counts.append(count)
        cohorts.append(cohort)
    score, count, cohort = map(np.concatenate, (scores, counts, cohorts))
    if not batch.scheme.is_composite:
        found.append(score.T * count @ score)

    vials, vial = np.unique(cohort[count > 0], return_inverse=True)
    if batch.records.names_vials and len(vials) > conditions:
        totals = np.zeros((len(vials), score.shape[1]))
        np.add.at(totals, vial, (score * count[:, None])[count > 0])
        # Vials look too alike about their own mean, and a few of them give Student's t.
        freedom = len(vials) - min(speed_parameters(solution, row), conditions)
        allowance = len(vials) / freedom * (stdtrit(freedom, 0.975) / Z_95) ** 2
        found.append(allowance * totals.T @ totals)
    return found


def widening(
    slopes: Float[np.ndarray, "... column"], covariances: Sequence[Covariance]
) -> np.ndarray:
    """What multiplies the standard errors of quantities with these slopes; never less than 1."""
    usual = np.maximum((slopes**2).sum(axis=-1), 1e-300)
    ratios = [(slopes @ each * slopes).sum(axis=-1) / usual for each in covariances]
    return np.sqrt(np.fmax.reduce([np.ones(usual.shape), *ratios]))


def term_slopes(solution: Solution, row: int) -> Float[np.ndarray, "unit term column"]:
    """The change in each term's log-chance along each standard error."""
    by_column = solution.likelihood.quantities.split(solution.maxima.sensitivity[row].T)
    return np.moveaxis(by_column["terms"], 0, -1)


def speed_parameters(solution: Solution, row: int) -> int:
    """How many numbers set the first life stage's mean time."""
    is_free = solution.parameters.layout.split(solution.problems.bounds.is_free[row])
    return sum(
        int(is_free[x][0].sum()) for x in ("mean_time", "curve", "speed_effect") if x in is_free
    )


def composite_covariance(solution: Solution, batch: FitBatch, row: int) -> Covariance:
    """The variance of a composite score over that which independent terms would give."""
    experiment, slopes = batch.experiments[solution.rows[row]], term_slopes(solution, row)
    units, owner = batch.units(experiment, solution.specification.has_vials)
    if batch.follows_clocks:
        cohorts: Sequence[Any] = exposed_cohorts(solution, batch, solution.values)
    else:
        cohorts = steady_cohorts(solution, row, solution.maxima.points.quantities[[row]])
    each = zip(units, owner, slopes, strict=True)
    actual, independent = np.sum(
        [unit.score_variances(cohorts[at], own) for unit, at, own in each], axis=0
    )
    # On a bound the slopes are tiny but their ratio is sound, so each column is scaled first.
    lengths = np.sqrt(np.diag(independent))
    inverse = 1 / np.where(lengths > 0, lengths, np.inf)
    scale = np.outer(inverse, inverse)
    values, vectors = np.linalg.eigh(independent * scale)
    whitening = vectors / np.sqrt(np.maximum(values, 1e-6)) @ vectors.T
    values, vectors = np.linalg.eigh(whitening @ (actual * scale) @ whitening)
    return vectors * np.maximum(values, 1.0) @ vectors.T
