"""Many log-likelihoods of one model: their maxima and curvature, from one compilation."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxpop.inference.engine.batches import put, run_each, take
from jaxpop.numerics.optimise import minimise

_DIFFERENCE = 1e-3  # step of the finite differences, in rough standard errors
_FLATTEST = 1e-2  # least curvature taken at face value, in the same units
_LEVEL = 1e-3  # the gradient left at a maximum, per standard error
_RESTARTS = 8
# On a ridge or a kink the gradient never vanishes. There a maximum is a point whose gradient is
# under _NEARLY_LEVEL, and from which fresh starts gain less than _NO_GAIN.
_NEARLY_LEVEL, _NO_GAIN = 0.5, 0.02
_MOST_BASIS_ENTRIES = 10**7  # copied at once while probing, which bounds the memory


class Evaluable(Protocol):
    """A hashable description of a likelihood; equal ones share their compilation."""

    def evaluate(
        self, position: Float[Array, " parameter"], data: PyTree
    ) -> tuple[Float[Array, ""], Float[Array, " quantity"]]:
        """The (penalised) log-likelihood, and the quantities of interest on scales such as logs."""


class Points(NamedTuple):
    """Points with their log-likelihood, and its gradient along the basis."""

    position: Float[np.ndarray, "point parameter"]
    log_likelihood: Float[np.ndarray, " point"]
    quantities: Float[np.ndarray, "point quantity"]
    gradient: Float[np.ndarray, "point parameter"]
    converged: Bool[np.ndarray, " point"]


class Penalty(NamedTuple):
    """weight · (quantity - target)² / 2, which holds one quantity while the rest are maximised."""

    quantity: Int[np.ndarray, " point"]
    target: Float[np.ndarray, " point"]
    weight: Float[np.ndarray, " point"]


class Maxima(NamedTuple):
    """Maxima, with their curvature.

    Attributes:
        basis: Columns of about one standard error, along which the curvature is the identity.
            The parameters' covariance is basis @ basis.T.
        sensitivity: The change of each quantity along each column, so that the norm of a row is
            that quantity's standard error.
    """

    points: Points
    basis: Float[np.ndarray, "point parameter column"]
    sensitivity: Float[np.ndarray, "point quantity column"]


@dataclass(frozen=True)
class Objective:
    """A model and data sets of one shape, stacked. Methods take `which` data set each point is on.

    A `basis` holds rough standard errors as columns; a zero row holds its parameter still.

    Attributes:
        widest: The largest standard error of a coordinate, for those that are periodic.
    """

    model: Evaluable
    data: PyTree
    widest: float = np.inf

    def maximise(
        self,
        which: Int[np.ndarray, " point"],
        start: Float[np.ndarray, "point parameter"],
        basis: Float[np.ndarray, "point parameter column"],
        penalty: Penalty | None = None,
        *,
        tolerance: float = 1e-5,
        max_evaluations: int = 400,
    ) -> Points:
        """One run of the optimiser from each start."""
        count = len(which)
        penalty = penalty or Penalty(np.zeros(count, int), np.zeros(count), np.zeros(count))
        limits = np.full(count, tolerance), np.full(count, max_evaluations)
        return run_each(_maximise, self.model, self.data, which, start, basis, penalty, *limits)

    def evaluate(self, which: np.ndarray, positions: np.ndarray) -> Points:
        """The points at these positions, without their gradients."""
        size = positions.shape[-1]
        nowhere = np.broadcast_to(0.0, (len(which), size, size))
        return self.maximise(which, positions, nowhere, max_evaluations=1)

    def maxima(
        self,
        which: np.ndarray,
        start: np.ndarray,
        basis: np.ndarray,
        *,
        tolerance: float = 1e-5,
        max_evaluations: int = 400,
    ) -> Maxima:
        """Maximise, and wherever that falls short, again along the curvature found."""
        points = self.maximise(
            which, start, basis, tolerance=tolerance, max_evaluations=max_evaluations
        )
        maxima = self.curvature(which, points, basis)
        # The tolerance was in rough standard errors, which may have been far too small.
        is_level = np.abs(maxima.points.gradient).max(axis=-1) < _LEVEL
        live = np.flatnonzero(~(points.converged & is_level) & np.isfinite(points.log_likelihood))
        for restart in range(_RESTARTS):
            if not live.size:
                break
            last = take(maxima, live)
            points = self.maximise(
                which[live], last.points.position, last.basis, tolerance=_LEVEL, max_evaluations=80
            )
            has_stopped = points.log_likelihood - last.points.log_likelihood < _NO_GAIN
            is_on_ridge = (np.abs(points.gradient).max(axis=-1) < _NEARLY_LEVEL) & (restart > 1)
            points = points._replace(converged=has_stopped & (points.converged | is_on_ridge))
            maxima = put(maxima, live, self.curvature(which[live], points, basis[live]))
            live = live[~points.converged]
        return maxima

    def curvature(self, which: np.ndarray, points: Points, basis: np.ndarray) -> Maxima:
        """Differences of the exact gradient, which spare compiling a Hessian."""
        count, size = points.position.shape
        moves = np.concatenate([np.zeros((count, 1, size)), basis.transpose(0, 2, 1)], axis=1)
        owner, column = np.nonzero(moves.any(axis=-1) | (np.arange(size + 1) == 0))
        positions = points.position[owner] + _DIFFERENCE * moves[owner, column]
        nearby = self._probe(which, basis, owner, positions)
        here, moved = take(nearby, column == 0), take(nearby, column > 0)
        owner, column = owner[column > 0], column[column > 0] - 1

        hessian = np.zeros((count, size, size))
        changes = np.zeros((count, size, here.quantities.shape[-1]))
        with np.errstate(invalid="ignore"):  # an infinite quantity has no slope
            hessian[owner, column] = (here.gradient[owner] - moved.gradient) / _DIFFERENCE
            changes[owner, column] = (moved.quantities - here.quantities[owner]) / _DIFFERENCE
        hessian, changes = (np.where(np.isfinite(x), x, 0.0) for x in (hessian, changes))

        whitening = _inverse_root(hessian)
        if np.isfinite(self.widest):
            _, lengths, turn = np.linalg.svd(basis @ whitening)
            shrinkage = self.widest / np.maximum(lengths, self.widest)
            whitening = whitening @ turn.transpose(0, 2, 1) @ (shrinkage[..., None] * turn)
        # Rounding leaves a trace in the columns of what is held, which would pass for a direction.
        whitening = whitening * basis.any(axis=1, keepdims=True)
        gradient = np.einsum("np,npc->nc", here.gradient, whitening)
        sensitivity = changes.transpose(0, 2, 1) @ whitening
        return Maxima(points._replace(gradient=gradient), basis @ whitening, sensitivity)

    def _probe(
        self, which: np.ndarray, basis: np.ndarray, owner: np.ndarray, positions: np.ndarray
    ) -> Points:
        """Evaluate, with gradients, without moving."""
        pieces = min(1 + len(owner) * basis[0].size // _MOST_BASIS_ENTRIES, len(owner))
        results = [
            self.maximise(
                which[owner[piece]], positions[piece], basis[owner[piece]], max_evaluations=1
            )
            for piece in np.array_split(np.arange(len(owner)), pieces)
        ]
        return Points(*map(np.concatenate, zip(*results, strict=True)))


def highest(owner: Int[np.ndarray, " point"], score: Float[np.ndarray, " point"]) -> np.ndarray:
    """The index of each owner's highest score, in the order of the owners; NaN ranks last."""
    order = np.lexsort((-np.nan_to_num(score, nan=-np.inf), owner))
    return order[np.unique(owner[order], return_index=True)[1]]


def _inverse_root(hessian: np.ndarray) -> np.ndarray:
    """The symmetric root, which keeps the columns of parameters that are held still at zero."""
    values, vectors = np.linalg.eigh((hessian + hessian.transpose(0, 2, 1)) / 2)
    scaled = vectors / np.sqrt(np.maximum(np.abs(values), _FLATTEST))[:, None, :]
    return scaled @ vectors.transpose(0, 2, 1)


def _maximise(
    model: Evaluable,
    data: PyTree,
    start: Array,
    basis: Array,
    penalty: Penalty,
    tolerance: Array,
    max_evaluations: Array,
) -> Points:
    def loss(step: Array) -> tuple[Array, tuple[Array, Array]]:
        log_likelihood, quantities = model.evaluate(start + basis @ step, data)
        miss = jnp.where(penalty.weight > 0, quantities[penalty.quantity] - penalty.target, 0.0)
        return miss**2 * penalty.weight / 2 - log_likelihood, (log_likelihood, quantities)

    found = minimise(
        loss,
        jnp.zeros_like(start),
        tolerance=tolerance,
        max_evaluations=max_evaluations,
        memory=min(2 * start.size, 12),
    )
    position = start + basis @ found.position
    return Points._make((position, *found.aux, -found.gradient, found.converged))
