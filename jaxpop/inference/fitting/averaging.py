"""The draws that forecasts rest on: of every curve that the data support, by its Akaike weight."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from jaxpop.inference.engine.draws import DRAWS, are_trustworthy, likelihood_draws
from jaxpop.inference.engine.objective import Points
from jaxpop.inference.estimates import Diagnostics
from jaxpop.inference.fitting import deviations
from jaxpop.inference.fitting.candidates import FitBatch
from jaxpop.inference.fitting.search import Solution
from jaxpop.inference.results.shared import JointModel, Supported

_LEAST_WEIGHT = 0.03  # about the share beyond one end of an interval
_DRAWS_A_PARAMETER = 8  # the fewest from which proposals can learn a rival's correlations
# Of Metropolis steps. With vials each point costs dozens of others, and with scatter far less.
_MOST_ROUNDS, _WITH_VIALS, _WITH_SCATTER = 8, 2, 40
_CURVE_BLOCKS = ("curve", "mortality", "mortality_slope", "mortality_curvature")


class Drawn(NamedTuple):
    """Draws of one candidate's parameters.

    Attributes:
        scatter: The SD of conditions about each curve that goes with each draw.
        diagnostics: None for those of NUTS, which has its own.
    """

    values: Float[np.ndarray, "draw parameter"]
    scatter: dict[str, Float[np.ndarray, " draw"]]
    diagnostics: Diagnostics | None


def draw(
    solution: Solution, batch: FitBatch, rng: np.random.Generator, count: int = DRAWS
) -> tuple[Points, Drawn]:
    """From a candidate's plain likelihood.

    Drawing the curves already leaves the scatter its restricted likelihood, so that one only says
    where to start.
    """
    start = deviations.restricted(solution, batch).maxima
    has_scatter = batch.own_estimates is not None
    rounds = _WITH_VIALS if solution.specification.has_vials else _MOST_ROUNDS
    rounds = _WITH_SCATTER if has_scatter else rounds
    points, diagnostics = likelihood_draws(
        solution.objective, start, rng, rounds, count, has_long_tails=has_scatter
    )
    scatter = deviations.drawn_scatter(solution, batch, points.quantities, rng)
    return points, Drawn(solution.problems.bounds.values(points.position), scatter, diagnostics)


def with_forecast_draws(
    record: JointModel,
    best: Solution,
    drawn: Drawn,
    variants: Sequence[Solution],
    batch: FitBatch,
    rng: np.random.Generator,
) -> JointModel:
    """The record, with the `best` model's draws mixed with those of its rivals.

    `variants` are the curves under one run of stages, the best first. A richer law is fitted under
    that one only, so a rival then lends its curves to the law's own draws.
    """
    gaps = np.array([x.aic[0] if x.converged[0] or x is variants[0] else np.inf for x in variants])
    weights = softmax(-gaps / 2)
    rivals = [place for place in range(1, len(variants)) if weights[place] >= _LEAST_WEIGHT]
    weights = weights[[0, *rivals]] / weights[[0, *rivals]].sum()
    owner = _interleaved(weights, min(len(drawn.values), DRAWS))
    values = drawn.values[: len(owner)].copy()
    scatter = {target: own[: len(owner)].copy() for target, own in drawn.scatter.items()}
    averaged = [Supported(record.curve, weights[0], record.values, _places(owner == 0))]
    verdicts = [drawn.diagnostics]

    for number, place in enumerate(rivals, start=1):
        rival, is_own = variants[place], owner == number
        needed = int(is_own.sum())
        fewest = _DRAWS_A_PARAMETER * int(rival.problems.bounds.is_free.sum())
        theirs = draw(rival, batch, rng, max(needed, min(fewest, DRAWS)))[1]
        values[is_own] = _lent(values[is_own], best, theirs.values[:needed], rival)
        for target, own in scatter.items():
            own[is_own] = theirs.scatter[target][:needed]
        estimate = _lent(np.array(record.values), best, rival.values[0], rival)
        link: Any = rival.specification.link
        name = link.curves[rival.specification.curve].name
        averaged.append(Supported(name, weights[number], estimate.tolist(), _places(is_own)))
        verdicts.append(theirs.diagnostics)
    return replace(
        record,
        draws=values.tolist(),
        scatter={target: own.tolist() for target, own in scatter.items()},
        averaged=averaged if rivals else [],
        draw_diagnostics=_verdict(verdicts, weights),
    )


def _interleaved(weights: np.ndarray, count: int) -> np.ndarray:
    """An owner for each draw, such that the first few are already in proportion."""
    turns = (np.arange(count) + 0.5) / weights[:, None]
    return np.argsort(turns.ravel(), kind="stable")[:count] // count


def _lent(own: np.ndarray, best: Solution, theirs: np.ndarray, rival: Solution) -> np.ndarray:
    """The rival's values, in the best model's layout."""
    if not best.specification.law.parents():
        return theirs
    own, lent = own.copy(), rival.parameters.layout.split(theirs)
    for name, block in best.parameters.layout.split(own).items():
        if name in _CURVE_BLOCKS:
            block[:] = lent[name]
    return own


def _places(is_chosen: np.ndarray) -> list[int]:
    return np.flatnonzero(is_chosen).tolist()


def _verdict(each: Sequence[Diagnostics | None], weights: np.ndarray) -> Diagnostics | None:
    """The best curve's, unless the rivals whose draws failed have a quarter of the weight."""
    failed = [place for place, own in enumerate(each) if own and not are_trustworthy(own)]
    return each[failed[0]] if weights[failed].sum() > 0.25 else each[0]
