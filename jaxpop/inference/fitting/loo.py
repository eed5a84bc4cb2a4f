"""Leave-one-out cross-validation of a sampled joint model, an insect at a time."""

import warnings

import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxpop.inference.engine.batches import take
from jaxpop.inference.engine.diagnostics import Draws
from jaxpop.inference.engine.posterior import for_arviz, to_data_tree
from jaxpop.inference.fitting.candidates import FitBatch
from jaxpop.inference.fitting.likelihood import Likelihood, Problem
from jaxpop.inference.fitting.sampling import pooled
from jaxpop.inference.fitting.search import Solution
from jaxpop.inference.results.shared import LeftOut
from jaxpop.numerics.internals import quick_jit

_MOST_DRAWS = 1000
_MOST_SHAPE = 0.7  # of the Pareto law fitted to the weights; past it their mean is unreliable


def leave_one_out(solution: Solution, batch: FitBatch, draws: Draws) -> LeftOut:
    """By Pareto-smoothed importance sampling. One insect stands for all those of its term."""
    problem = take(solution.problems, 0)
    values, effects = pooled(draws, ("values", "effects"))
    kept = np.linspace(0, len(values) - 1, min(len(values), _MOST_DRAWS)).astype(int)
    logs = np.asarray(_terms(solution.likelihood, problem, values[kept], effects[kept]))
    counts = problem.observed.terms.counts
    is_seen = counts > 0
    each, shapes = np.zeros(counts.shape), np.zeros(counts.shape)
    each[is_seen], shapes[is_seen] = _smoothed(logs[:, is_seen])

    cells = []
    units = batch.units(batch.experiments[0], solution.specification.has_vials)[0]
    for place, unit in enumerate(units):
        own = place, unit.unpadded(take(problem.observed, place))
        terms = zip(unit.described_terms(), counts[own].tolist(), each[own].tolist(), strict=False)
        cells += [(unit.label, *kind, round(count), score) for kind, count, score in terms if count]
    spread = (counts * (each - np.average(each, weights=counts)) ** 2).sum()
    unreliable = round(counts[shapes > _MOST_SHAPE].sum())
    return LeftOut(float((counts * each).sum()), float(np.sqrt(spread)), unreliable, cells)


@quick_jit
def _terms(likelihood: Likelihood, problem: Problem, values: Array, effects: Array) -> Array:
    return lax.map(
        lambda draw: likelihood.prepare(draw[0], problem)[0](draw[1])[0], (values, effects)
    )


def _smoothed(logs: Float[np.ndarray, "draw cell"]) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's predictive log-probability and Pareto shape, from either ArviZ."""
    each, shapes = logs.mean(axis=0), np.zeros(logs.shape[1])
    varies = np.subtract(*np.quantile(logs, [0.5, 0.01], axis=0)) > 1e-6
    tree = to_data_tree({"x": logs[None, :, 0]}, {}, log_likelihood={"cell": logs[None, :, varies]})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # what it warns of is reported as `unreliable`
        import arviz

        found = arviz.loo(for_arviz(tree), pointwise=True, reff=1.0)
    each[varies] = found.loo_i if hasattr(found, "loo_i") else found.elpd_i
    shapes[varies] = found.pareto_k
    return each, shapes
