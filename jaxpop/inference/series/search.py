"""The search for the maximum of a series's likelihood, whose cost grows with the rates."""

from dataclasses import dataclass
from math import inf
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpop.inference.engine.batches import put, take
from jaxpop.inference.engine.objective import Evaluable, Maxima, Objective, Penalty, Points
from jaxpop.inference.series.model import SeriesModel
from jaxpop.inference.series.parameters import ROUGH_ERROR

Vector = Float[np.ndarray, " parameter"]

_ONLY = np.zeros(1, int)
_RISE, _MOST_RISES = 3.0, 20  # of the log of a parameter in one run: twentyfold
_LOOSE = 1.0  # a position's standard error, over which it may lie on a plateau
_PLATEAU = 0.02  # the fall in log-likelihood at which a plateau ends
_TRIALS = 24  # between the maximum and the guess


@dataclass(frozen=True)
class _Capped:
    """A likelihood that is level above a ceiling, which comes with the data."""

    model: Evaluable

    def evaluate(self, position: Array, data: tuple) -> tuple[Array, Array]:
        series, ceiling = data
        return self.model.evaluate(jnp.minimum(position, ceiling), series)


@dataclass(frozen=True)
class SeriesObjective(Objective):
    """Lets a positive parameter rise only so far in one run, and runs again if it got there.

    From level ground a line search leaps to rates thousands of times too fast, at which a single
    evaluation takes as long as a whole fit.
    """

    model: SeriesModel

    def maximise(
        self,
        which: np.ndarray,
        start: np.ndarray,
        basis: np.ndarray,
        penalty: Penalty | None = None,
        **options: Any,
    ) -> Points:
        """As `Objective.maximise`."""
        is_log = [-inf < each.low and each.high == inf for each in self.model.parameters]

        def run(rows: np.ndarray, origin: np.ndarray) -> tuple[Points, np.ndarray]:
            ceiling = origin + np.where(is_log, _RISE, inf)
            capped = Objective(_Capped(self.model), (take(self.data, which[rows]), ceiling))
            own = np.arange(len(rows)), origin, basis[rows], take(penalty, rows)
            found = capped.maximise(*own, **options)
            is_held = (found.position >= ceiling).any(axis=-1)
            position = np.minimum(found.position, ceiling)
            found = found._replace(position=position, converged=found.converged & ~is_held)
            return found, rows[is_held]

        points, held = run(np.arange(len(which)), start)
        for _ in range(_MOST_RISES):
            if not held.size:
                break
            further, still_held = run(held, points.position[held])
            points, held = put(points, held, further), still_held
        return points


def maximise(objective: Objective, start: Vector) -> Maxima:
    """The maximum that is reached from one start."""
    return objective.maxima(_ONLY, start[None], _rough(start), tolerance=1e-2)


def off_the_plateau(objective: Objective, maxima: Maxima, guess: Vector) -> Maxima:
    """The maximum, moved toward the guess as far as the likelihood stays level.

    The log of a rate whose estimate is 0 stops anywhere, such as at -30. A profile begun there
    gives up before it reaches the data, and in the others' profiles no slope ever brings it back.
    """
    points = maxima.points
    is_loose = np.linalg.norm(maxima.basis[0], axis=-1) > _LOOSE
    is_loose &= np.abs(guess - points.position[0]) > _LOOSE
    # All together, for a ridge, and then each alone.
    groups = [is_loose] * int(is_loose.sum() > 1) + list(np.eye(len(guess), dtype=bool)[is_loose])
    shares = np.arange(1, _TRIALS + 1)[:, None] / _TRIALS
    for group in groups:
        trials = points.position + shares * group * (guess - points.position)
        found = objective.evaluate(np.zeros(_TRIALS, int), trials)
        is_level = np.abs(found.log_likelihood - points.log_likelihood) < _PLATEAU / len(groups)
        if steps := int(np.cumprod(is_level).sum()):
            points = take(found, [steps - 1])
    if points is maxima.points:
        return maxima
    # The profiles still fall from the true maximum.
    points = maxima.points._replace(position=points.position, quantities=points.quantities)
    return objective.curvature(_ONLY, points, _rough(guess))


def is_read(objective: Objective, position: Vector) -> Bool[np.ndarray, " parameter"]:
    """Which parameters the likelihood has any slope in, at one position."""
    point = objective.maximise(_ONLY, position[None], _rough(position), max_evaluations=1)
    return point.gradient[0] != 0


def _rough(position: Vector) -> Float[np.ndarray, "1 parameter column"]:
    return ROUGH_ERROR * np.eye(len(position))[None]
