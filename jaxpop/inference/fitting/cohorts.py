"""A fitted model's conditions as cohorts, from which their results and replicates are read."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxpop.inference.engine.batches import take
from jaxpop.inference.fitting.candidates import FitBatch
from jaxpop.inference.fitting.search import Solution
from jaxpop.inference.model.exposed import ExposedCohorts
from jaxpop.inference.model.following import Population, follow
from jaxpop.inference.model.totals import SteadyCohorts
from jaxpop.inference.schemes.base import padded, padded_ages


def steady_cohorts(
    solution: Solution, problem: int, quantities: Float[np.ndarray, "row quantity"]
) -> list[SteadyCohorts]:
    """Each condition of a problem, under some rows of the likelihood's quantities."""
    courses = solution.likelihood.courses_in(quantities, take(solution.problems.deaths, problem))
    law, conditions = solution.likelihood.model.law, range(courses.shares.shape[1])
    return [SteadyCohorts(law, take(courses, np.s_[:, place])) for place in conditions]


def exposed_cohorts(
    solution: Solution,
    batch: FitBatch,
    values: Float[np.ndarray, "row parameter"],
    factors: Float[np.ndarray, "row 2"] | None = None,
    places: Sequence[int] = (),
) -> list[ExposedCohorts]:
    """Some conditions of a joint fit, or all, under their changing temperatures."""
    specification, regimes = solution.specification, batch.experiments[0].regimes
    assert regimes is not None
    link: Any = specification.link
    link = replace(link, curves=(link.curves[specification.curve],))
    model, blocks = (
        replace(solution.likelihood.model, link=link),
        solution.parameters.layout.split(values),
    )
    factors = np.ones((len(values), 2)) if factors is None else factors
    conditions, deaths = take((solution.problems.conditions, solution.problems.deaths), 0)
    cohorts = []
    for place in places or range(len(regimes)):
        treated = conditions._replace(designs=take(conditions.designs, [place]))
        own_deaths = deaths and deaths._replace(owner=deaths.owner[[place]])
        population = Population.of(model, blocks, factors, treated, own_deaths)
        met = [each for each in regimes[place] if each.weight]
        ages = padded_ages([each.steps.ages for each in met], 1).T
        temperatures = padded([each.steps.temperatures for each in met], conditions.reference).T
        followed = follow(population, temperatures, ages, shares_bins=True)
        weights = np.array([each.weight for each in met]) / sum(each.weight for each in met)
        course, summaries = population.rows.course, population.rows.summaries
        cohorts.append(ExposedCohorts(model.law, course, summaries, followed, weights))
    return cohorts
