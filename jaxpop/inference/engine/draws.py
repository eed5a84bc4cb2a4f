"""Parameter vectors that show the uncertainty of a maximum-likelihood fit, for forecasts.

The normal approximation serves where the data are rich. Where they leave a limit open, the
likelihood is a bent ridge and normal draws fall off it. So they are reweighted by the likelihood
and then moved by Metropolis steps, on the program that the optimiser has compiled already.

The draws are judged as so many short chains: by how much they still recall of the few points that
resampling kept, by whether they were still drifting in the second half of the steps, and by whether
the likelihood's slopes show them to be too narrow.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri, softmax

from jaxpop.inference.engine.batches import put, take
from jaxpop.inference.engine.objective import Maxima, Objective, Points
from jaxpop.inference.estimates import Diagnostics

DRAWS = 400

_NEARLY_NORMAL = 0.8  # the effective share of the draws at which they are used as they are
_LEAST_SHARE = 0.3
_FEWEST_ROUNDS = {False: 3, True: 12}  # of steps, by whether there are long tails to reach
# The effective shares at which the steps stop, and under which they warn.
_ENOUGH, _TRUSTED = 0.6, 0.125
_SETTLED, _MOST_DRIFT = 1.05, 1.15  # the same for the drift, which is like R-hat


def likelihood_draws(
    objective: Objective,
    maximum: Maxima,
    rng: np.random.Generator,
    most_rounds: int,
    count: int = DRAWS,
    *,
    has_long_tails: bool = False,
) -> tuple[Points, Diagnostics]:
    """Equally weighted draws from one problem's likelihood, taken as a density of its angles.

    Normal draws never visit long tails, so their weights cannot show them: the caller must say.
    """
    centre, basis = maximum.points.position[0], maximum.basis[0]
    is_free = basis.any(axis=0)
    columns, bases = basis[:, is_free], np.broadcast_to(basis, (count, *basis.shape))

    def weigh(steps: np.ndarray) -> tuple[np.ndarray, Points]:
        moves = steps @ columns.T
        points = objective.maximise(np.zeros(count, int), centre + moves, bases, max_evaluations=1)
        # The sines repeat, so a flat direction is held to about one turn.
        density = points.log_likelihood - (moves**2).sum(axis=-1) / 4
        return np.nan_to_num(density, nan=-np.inf, neginf=-np.inf), points

    steps = _balanced_normals(rng, count, columns.shape[1])
    density, points = weigh(steps)
    excess = density + (steps**2).sum(axis=-1) / 2
    share, drift = _effective_share(excess), 1.0
    if has_long_tails or not share > _NEARLY_NORMAL:
        # The weights are tempered until enough of the draws survive resampling.
        powers = (p for p in 0.7 ** np.arange(30) if _effective_share(p * excess) > _LEAST_SHARE)
        power = next(powers, 1e-5)
        edges = np.cumsum(softmax(power * excess))
        kept = np.minimum(edges.searchsorted((np.arange(count) + rng.random()) / count), count - 1)
        state = take((steps, density, points), kept)
        fewest = _FEWEST_ROUNDS[has_long_tails] - 1
        history, twins = [state[0]], (np.bincount(kept) ** 2).sum() / count - 1
        for turn in range(most_rounds):
            steps, density, _ = state
            proposed, correction = (_fresh if turn % 3 < 2 else _nearby)(rng, steps)
            offered, others = weigh(proposed)
            with np.errstate(invalid="ignore"):
                taken = np.log(rng.random(count)) < offered - density + correction
            state = put(state, taken, take((proposed, offered, others), taken))
            history.append(state[0])
            memory = _memory(history[0], history[-1])
            # Tempered weights leave a bias too, which fades only with the memory.
            share = (1 - memory * (power < 1)) / (1 + memory * twins)
            slopes = state[2].gradient[:, is_free] - state[0] @ columns.T @ columns / 2
            drift = _drift(history[(len(history) - 1) // 2], history[-1])
            drift = max(drift, _narrowness(state[0], slopes))
            if turn >= fewest and share > _ENOUGH and drift < _SETTLED and memory < 1 - _ENOUGH:
                break
        points = state[-1]
    return take(points, rng.permutation(count)), _diagnosis(share * count, drift, count)


def are_trustworthy(diagnostics: Diagnostics) -> bool:
    """Whether such draws are worth enough independent ones, and had stopped drifting."""
    effective, drift = diagnostics.effective_samples or 0.0, diagnostics.r_hat or np.inf
    return effective >= _TRUSTED * diagnostics.draws and drift < _MOST_DRIFT


def _diagnosis(effective: float, drift: float, count: int) -> Diagnostics:
    effective, drift = float(np.nan_to_num(effective)), float(np.nan_to_num(drift, nan=1e6))
    worth = f"{count} draws are worth {effective:.0f} independent ones, with a drift of {drift:.2f}"
    summary = f"The fit's {worth} (1 is none)."
    if not are_trustworthy(Diagnostics(drift, effective, 0, count, "")):
        summary = (
            f"The intervals of forecasts are rough and may be too narrow: the fit's {worth} (1 is "
            "none). Fit with --method nuts, or with a simpler --curve."
        )
    return Diagnostics(drift, effective, 0, count, summary)


def _memory(first: np.ndarray, last: np.ndarray) -> float:
    """The largest squared correlation of any coordinate with what it was."""
    first, last = first - first.mean(axis=0), last - last.mean(axis=0)
    variances = (first**2).sum(axis=0) * (last**2).sum(axis=0)
    return float(np.max(((first * last).sum(axis=0) ** 2 + 1e-300) / (variances + 1e-300)))


def _drift(earlier: np.ndarray, later: np.ndarray) -> float:
    """The worst change of any coordinate's mean or spread, less what chance gives as many."""
    spreads = earlier.std(axis=0) + 1e-12, later.std(axis=0) + 1e-12
    shift = (later.mean(axis=0) - earlier.mean(axis=0)) / spreads[1]
    change = np.max(shift**2 + np.log(spreads[1] / spreads[0]) ** 2)
    return float(np.sqrt(1 + max(change - 4 * np.log(later.shape[1]) / len(later), 0.0)))


def _narrowness(steps: np.ndarray, slopes: np.ndarray) -> float:
    """How many times too narrow the draws surely are.

    By Stein's identity, a draw's offset times the log-density's slope averages -1 on each axis.
    """
    products = np.nan_to_num((steps.mean(axis=0) - steps) * slopes).mean(axis=-1)
    most = products.mean() + 3 * products.std() / np.sqrt(len(products))
    return float(1 / np.sqrt(max(most, 1e-6)))


def _balanced_normals(
    rng: np.random.Generator, count: int, size: int
) -> Float[np.ndarray, "draw size"]:
    """Normal draws with exactly the right mean and covariance, which steadies their quantiles."""
    scores = ndtri((np.arange(count) + 0.5) / count)
    draws = rng.permuted(np.tile(scores[:, None], size), axis=0)
    if size > count / 2:
        return draws
    left, _, right = np.linalg.svd(draws, full_matrices=False)
    return np.sqrt(count) * left @ right


def _effective_share(log_weights: np.ndarray) -> float:
    return float(1 / (softmax(log_weights) ** 2).sum() / len(log_weights))


def _fresh(rng: np.random.Generator, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Proposals from a t law fitted to the draws, with Hastings's correction."""
    (count, size), freedom = steps.shape, 8
    mean = steps.mean(axis=0)
    root = np.linalg.cholesky(np.atleast_2d(np.cov(steps.T)) + 1e-6 * np.eye(size))
    new = rng.standard_normal(steps.shape) / np.sqrt(rng.chisquare(freedom, (count, 1)) / freedom)
    old = np.linalg.solve(root, (steps - mean).T).T
    tails = [np.log1p((each**2).sum(axis=-1) / freedom) for each in (new, old)]
    return mean + new @ root.T, (freedom + size) / 2 * (tails[0] - tails[1])


def _nearby(rng: np.random.Generator, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Proposals along the differences between draws, which follow a ridge."""
    stride = 1.2 / np.sqrt(steps.shape[1]) * rng.random((len(steps), 1))
    return steps + stride * (rng.permutation(steps) - rng.permutation(steps)), np.zeros(len(steps))
