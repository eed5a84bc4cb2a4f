"""Parameter vectors that show the uncertainty of a maximum-likelihood fit, for forecasts.

The normal approximation serves where the data are rich. Where they leave a limit open, the
likelihood is a bent ridge and normal draws fall off it. So they are reweighted by the likelihood
and then moved by Metropolis steps, on the program that the optimiser has compiled already.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri, softmax

from jaxpop.inference.joint.search import Search, Solution

DRAWS = 400

_NEARLY_NORMAL = 0.8  # the effective share of the draws at which they are used as they are
_LEAST_SHARE = 0.3
_MOST_ROUNDS = 8
_MOST_ROUNDS_WITH_VIALS = 2  # each of their points costs dozens of others
_MOVED = 0.85


class Cloud(NamedTuple):
    """Equally weighted draws, with the likelihood's quantities at each."""

    values: Float[np.ndarray, "draw slot"]
    quantities: Float[np.ndarray, "draw quantity"]


def likelihood_draws(search: Search, solution: Solution, rng: np.random.Generator) -> Cloud:
    """Draws from the likelihood, taken as a density in the optimiser's coordinates."""
    candidate, surface = solution.candidate, search.surface([solution.candidate])
    centre, basis = solution.peak.points.position[0], solution.peak.basis[0]
    columns = basis[:, candidate.is_free]
    bases = np.broadcast_to(basis, (DRAWS, *basis.shape))

    def weigh(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moves = steps @ columns.T
        points = surface.climb(np.zeros(DRAWS, int), centre + moves, bases, max_evaluations=1)
        # The sines repeat, so a flat direction is held to about one turn.
        density = points.height - (moves**2).sum(axis=-1) / 4
        return np.nan_to_num(density, nan=-np.inf, neginf=-np.inf), points.quantities

    steps = _balanced_normals(rng, columns.shape[1])
    density, quantities = weigh(steps)
    excess = density + (steps**2).sum(axis=-1) / 2
    if _effective_share(excess) < _NEARLY_NORMAL:
        power = next(
            (p for p in 0.7 ** np.arange(30) if _effective_share(p * excess) > _LEAST_SHARE), 0
        )
        edges = np.cumsum(softmax(max(power, 1e-5) * excess))
        kept = np.minimum(edges.searchsorted((np.arange(DRAWS) + rng.random()) / DRAWS), DRAWS - 1)
        steps, density, quantities = steps[kept], density[kept], quantities[kept]
        has_moved = np.zeros(DRAWS, bool)
        for turn in range(_MOST_ROUNDS_WITH_VIALS if search.model.has_vials else _MOST_ROUNDS):
            proposed, correction = (_fresh if turn % 3 < 2 else _nearby)(rng, steps)
            offered, others = weigh(proposed)
            taken = np.log(rng.random(DRAWS)) < offered - density + correction
            steps[taken], density[taken] = proposed[taken], offered[taken]
            quantities[taken] = others[taken]
            has_moved |= taken
            if has_moved.mean() > _MOVED:
                break
    order = rng.permutation(DRAWS)
    return Cloud(candidate.values(centre + steps @ columns.T)[order], quantities[order])


def _balanced_normals(rng: np.random.Generator, size: int) -> Float[np.ndarray, "draw size"]:
    """Normal draws with exactly the right mean and covariance, which steadies their quantiles."""
    scores = ndtri((np.arange(DRAWS) + 0.5) / DRAWS)
    draws = rng.permuted(np.tile(scores[:, None], size), axis=0)
    left, _, right = np.linalg.svd(draws, full_matrices=False)
    return np.sqrt(DRAWS) * left @ right


def _effective_share(log_weights: np.ndarray) -> float:
    return float(1 / (softmax(log_weights) ** 2).sum() / len(log_weights))


def _fresh(rng: np.random.Generator, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Proposals from a t law fitted to the draws, with Hastings's correction."""
    size, freedom = steps.shape[1], 8
    mean = steps.mean(axis=0)
    root = np.linalg.cholesky(np.atleast_2d(np.cov(steps.T)) + 1e-6 * np.eye(size))
    new = rng.standard_normal(steps.shape) / np.sqrt(rng.chisquare(freedom, (DRAWS, 1)) / freedom)
    old = np.linalg.solve(root, (steps - mean).T).T
    tails = [np.log1p((each**2).sum(axis=-1) / freedom) for each in (new, old)]
    return mean + new @ root.T, (freedom + size) / 2 * (tails[0] - tails[1])


def _nearby(rng: np.random.Generator, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Proposals along the differences between draws, which follow a ridge."""
    stride = 1.2 / np.sqrt(steps.shape[1]) * rng.random((DRAWS, 1))
    return steps + stride * (rng.permutation(steps) - rng.permutation(steps)), np.zeros(DRAWS)
