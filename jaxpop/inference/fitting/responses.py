"""A joint fit's curves against temperature: their coefficients, and what is drawn of them."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxpop.inference.engine.batches import take
from jaxpop.inference.fitting.candidates import FitBatch
from jaxpop.inference.fitting.search import Solution
from jaxpop.inference.model.curves import Curve, speeds_of
from jaxpop.inference.model.links import Shared, rates_under
from jaxpop.inference.results.shared import Response
from jaxpop.numerics.internals import quick_jit

_MOST_TREATMENTS, _POINTS = 8, 96


def base_speeds(
    solution: Solution, values: np.ndarray, temperatures: np.ndarray
) -> Float[np.ndarray, "life_stage point"]:
    """The fitted curves, before any treatment."""
    own = solution.parameters.layout.split(values)["curve"]
    return np.asarray(
        speeds_of(_curve(solution), own, solution.problems.conditions.reference[0], temperatures)
    )


def coefficients(solution: Solution, batch: FitBatch, values: np.ndarray) -> dict[str, float]:
    """The fitted curves' own keywords."""
    prefixes = [f"{name}." for name in batch.records.life_stages] or [""]
    reference = solution.problems.conditions.reference[0]
    found: dict[str, float] = {}
    for prefix, own in zip(
        prefixes, solution.parameters.layout.split(values)["curve"], strict=True
    ):
        found |= {
            prefix + name: float(x)
            for name, x in _arguments(_curve(solution), own, reference).items()
        }
    return found


def responses(
    solution: Solution, batch: FitBatch, best: np.ndarray, drawn: np.ndarray, is_sampled: bool
) -> list[Response]:
    """Each life stage's curves under the first few treatments, somewhat past the tested range."""
    experiment = batch.experiments[0]
    if not batch.options.is_thermal:
        return []
    coldest, hottest = experiment.tested_temperatures[[0, -1]]
    margin = max(0.3 * (hottest - coldest), 4.0)
    grid = np.linspace(coldest - margin, hottest + margin, _POINTS)
    used = {
        x.column for own in experiment.effects.values() for effect in own for x in effect.factors
    }
    members: dict[tuple, list[int]] = {}
    for place, condition in enumerate(experiment.conditions):
        label = {k: v for k, v in condition.label.items() if k in used - {experiment.temperature}}
        members.setdefault(tuple(label.items()), []).append(place)

    def band(rows: Float[np.ndarray, "row point"]) -> list[list[float]]:
        low, middle, high = np.quantile(rows[1:], [0.025, 0.5, 0.975], axis=0)
        return np.stack([middle if is_sampled else rows[0], low, high]).tolist()

    values = solution.parameters.layout.split(np.vstack([best, drawn]))
    single = Shared((_curve(solution),), values["curve"].shape[-1])
    found = []
    for key, places in list(members.items())[:_MOST_TREATMENTS]:
        designs = tuple(experiment.designs_along(dict(key), grid))
        conditions = take(solution.problems.conditions, 0)._replace(
            temperatures=grid, designs=designs, curve=np.array(0)
        )
        speed, mortality, stages = np.asarray(rates_under(single, values, conditions))
        if batch.has_own_deaths:
            survival = np.exp(-mortality / speed)
        else:
            survival = (1 + mortality / (stages * speed)) ** -stages
        for index, name in enumerate(batch.records.life_stages or [None]):
            seen = [
                _seen(experiment, place, index) for place in places if experiment.is_steady[place]
            ]
            bands = (
                band(speed[..., index]),
                band(survival[..., index]) if experiment.outline.is_mortal else [],
            )
            found.append(
                Response(dict(key), grid.tolist(), *bands, [row for row in seen if row], name)
            )
    return found


def _seen(experiment: Any, place: int, life_stage: int) -> list[float]:
    """A condition's temperature, 1 / mean time and share that finished; nothing if none entered."""
    finished = np.append(experiment.conditions[place].outline.size, experiment.finished[place])
    speed = float(np.nan_to_num(1 / experiment.times[place, life_stage]))
    entered, left = finished[life_stage : life_stage + 2].tolist()
    return [float(experiment.temperatures[place, 0]), speed, left / entered] if entered else []


def _curve(solution: Solution) -> Curve:
    link: Any = solution.specification.link
    return link.curves[solution.specification.curve]


_arguments = quick_jit(Curve.arguments)
