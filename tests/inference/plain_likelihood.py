"""The uniform model's likelihood from SciPy's gamma law, and its maximum by Nelder-Mead."""

import numpy as np
from scipy import optimize, stats

from jaxpop.observations.cells import Outcome


def log_likelihood(cells, stages, mean_time, survival):
    """Broadcasts over the three parameters; `cells` is a frame of one group's."""
    stages, mean_time, survival = (np.asarray(x)[..., None] for x in (stages, mean_time, survival))
    lo, hi, count, outcome = (cells[name].to_numpy() for name in ("lo", "hi", "count", "outcome"))
    exits = stages / mean_time
    rate = exits * survival ** (1 / stages)

    def developing(t):
        alive = np.exp(-(exits - rate) * np.minimum(t, 1e300))
        return alive * stats.gamma.sf(t * rate, stages)

    emerged = survival * (stats.gamma.sf(lo * exits, stages) - stats.gamma.sf(hi * exits, stages))
    density = survival * exits * stats.gamma.pdf(lo * exits, stages)
    chances = np.select(
        [outcome == Outcome.EMERGED, outcome == Outcome.DIED, outcome == Outcome.DEVELOPING],
        [
            np.where(lo == hi, density, emerged),
            np.where(
                lo == hi, (exits - rate) * developing(lo), developing(lo) - developing(hi) - emerged
            ),
            developing(lo),
        ],
        1 - survival + emerged,
    )
    return np.log(np.maximum(chances, 1e-300)) @ count


def highest(function, start):
    """The maximum of `function(*values)` over positive values."""
    found = optimize.minimize(
        lambda logs: -function(*np.exp(logs)),
        np.log(start),
        method="Nelder-Mead",
        options={"xatol": 1e-6, "fatol": 1e-8},
    )
    return -found.fun


def cells_of(observations, cohort=0):
    return observations.cells[observations.cells["cohort"] == cohort]


def point(group):
    """A fitted group's stages, mean time and survival."""
    return [group.estimates[name].value for name in ("stages", "mean_time", "survival")]
