"""How far the profiles of a series's likelihood must fall, for 95% intervals.

The usual fall, half of χ² on one degree of freedom, is too small in two cases. A spread fitted to
few counts comes out too low, which Bartlett's correction allows for. And the theory needs the data
to pin down the parameters that are profiled out, as an outbreak that dies at once does not. Each
that they leave unbounded keeps its degree of freedom, so that the interval is the shadow of a joint
region, which needs no estimate of it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import chdtri

from jaxpop.inference.engine.batches import put
from jaxpop.inference.engine.objective import Maxima, Objective
from jaxpop.inference.engine.profile import Z_95, Ends, Wanted, profile_intervals
from jaxpop.inference.series.model import SeriesData, SeriesModel
from jaxpop.inference.series.search import Vector, is_read, maximise, off_the_plateau

# From some parameters and what divides each one's deviance: their ends, and if the maximum moved.
Profile = Callable[[Int[np.ndarray, " some"], Float[np.ndarray, " some"]], tuple[Ends, bool]]


@dataclass
class ExactProfile:
    """A `Profile` of a likelihood without noise. It moves `maxima` if it meets higher ground."""

    objective: Objective
    maxima: Maxima
    guess: Vector

    def __call__(self, which: np.ndarray, factors: np.ndarray) -> tuple[Ends, bool]:
        """The ends of some parameters, and whether the maximum moved."""
        first = self.maxima

        def restart(_: np.ndarray, start: np.ndarray) -> Maxima:
            self.maxima = maximise(self.objective, start[0])
            return off_the_plateau(self.objective, self.maxima, self.guess)

        start = off_the_plateau(self.objective, first, self.guess)
        wanted = Wanted(0 * which, which, factors)
        last, ends = profile_intervals(self.objective, start, wanted, restart)
        has_moved = self.maxima is not first
        points = self.maxima.points._replace(converged=last.points.converged)
        self.maxima = self.maxima._replace(points=points)
        return ends, has_moved


def find_ends(
    profile: Profile, objective: Objective, model: SeriesModel, data: SeriesData
) -> tuple[Ends, Bool[np.ndarray, " parameter"]]:
    """Every parameter's interval, and which were widened for another that is unbounded."""
    each, factors = np.arange(len(model.parameters)), _bartlett(model, data)
    ends, _ = profile(each, factors)
    is_unbounded = (ends.is_open & ends.found).any(axis=-1)
    if is_unbounded.any():
        # A parameter that the likelihood does not read has no effect on the others.
        is_unbounded &= is_read(objective, data.guess)
    freedom = 1 + is_unbounded.sum() - is_unbounded
    is_widened = (freedom > 1) & ~ends.is_open.all(axis=-1)
    if is_widened.any():
        factors = factors * chdtri(freedom, 0.05) / Z_95**2
        wider, has_moved = profile(each[is_widened], factors[is_widened])
        ends = profile(each, factors)[0] if has_moved else put(ends, each[is_widened], wider)
    return ends, is_widened


def _bartlett(model: SeriesModel, data: SeriesData) -> Vector:
    """The mean deviance of each parameter, to order 1/n, in a normal regression of this size."""
    spreads = {name for column in model.columns for name in (column.sd, column.dispersion)}
    is_spread = np.array([parameter.name in spreads for parameter in model.parameters])
    if not is_spread.any():
        return np.ones(len(is_spread))
    others, counts = np.sum(~is_spread), np.sum(~np.isnan(data.tracks.counts))
    return 1 + np.where(is_spread, others**2 / 2 + others + 1 / 3, others + 1 / 2) / counts
