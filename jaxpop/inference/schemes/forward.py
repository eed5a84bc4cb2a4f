"""The likelihood of interval-censored milestones, by the forward algorithm.

What links one life stage to the next is when, within its interval, the milestone between them fell.
The forward message is the density of that time, held as Legendre coefficients over the interval,
so E may be any real number and the cost does not grow with it. A *hop* from one interval to the
next multiplies the message by a matrix. Since all intervals have one width, that matrix is a fixed
linear function of the Legendre moments of the life stage's law over two *pieces* of that width,
which many hops share. The series converge geometrically, and each evaluation estimates the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.polynomial import legendre

from jaxpop.inference.engine.batches import stack
from jaxpop.inference.model.course import Life
from jaxpop.inference.model.durations.base import DurationLaw
from jaxpop.inference.schemes.base import Terms, padded
from jaxpop.numerics import gamma_sum
from jaxpop.numerics.gamma import gamma_tail, log_gamma_density
from jaxpop.numerics.logspace import Tail, log_add, safe_log
from jaxpop.observations.layouts.milestones import Ending, Lives

# How a piece enters a hop: from an exact age to an interval; between intervals, as the shorter or
# the longer half of the durations; to an exact age.
_FROM_POINT, _SHORTER, _LONGER, _TO_POINT = range(4)
_NOTHING = -1e30  # the log-scale of an absent piece
# The kinds of piece, each of which is computed in its own way.
_FINISHING, _ENDING, _SPANNING = range(3)


class Piece(NamedTuple):
    """The durations from `start` to `start + width`, of the life stages `first` to `last`."""

    ending: int
    first: int
    last: int
    start: float
    width: float

    @property
    def kind(self) -> int:
        """Whether it finishes one life stage, ends within one, or finishes several."""
        if self.ending != Ending.NONE:
            return _ENDING
        return _FINISHING if self.first == self.last else _SPANNING

    @property
    def touches_zero(self) -> bool:
        """Whether it reaches duration 0, where the law may be singular."""
        return self.start <= 0 < self.width


class Pieces(NamedTuple):
    """Pieces of one kind.

    Attributes:
        nodes: The durations at which each one's law is evaluated.
        steps: The change of duration with the quadrature's variable, at each node.
        end: Its longest duration.
    """

    ending: Int[np.ndarray, " piece"]
    first: Int[np.ndarray, " piece"]
    last: Int[np.ndarray, " piece"]
    nodes: Float[np.ndarray, "piece node"]
    steps: Float[np.ndarray, "piece node"]
    end: Float[np.ndarray, " piece"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Forward:
    """One unit's records. Index 0 of `roles` or of `hops` stands for none.

    The terms are the records, and then the chance of finishing by each of the `listings`.

    Attributes:
        pieces: Those of each kind, numbered in that order.
        touching: The pieces that reach duration 0.
        projections: From their values to their moments; the other pieces share one such matrix.
        roles: For each distinct hop, its piece in each of the four roles.
        hops: The hops of each record, in order.
        offsets: The part of each record's log-chance that comes from the intervals' width.
        listings: The ages by which insects had to finish to be listed at all.
    """

    terms: Terms
    pieces: tuple[Pieces, ...]
    touching: Int[np.ndarray, " touching"]
    projections: Float[np.ndarray, "touching node moment"]
    roles: Int[np.ndarray, "hop 4"]
    hops: Int[np.ndarray, "step record"]
    offsets: Float[np.ndarray, " record"]
    listings: Float[np.ndarray, " listing"]
    order: int = field(metadata={"static": True})

    def log_chances(self, law: DurationLaw, life: Life) -> tuple[Array, Array]:
        """Each term's log-chance, and by how much a shorter series would change it."""
        routes = zip((_finishing, _ending, _spanning), self.pieces, strict=True)
        logs = jnp.concatenate([route(law, life, own) for route, own in routes if len(own.end)])
        scales = lax.stop_gradient(jnp.maximum(logs.max(axis=-1), _NOTHING))
        values = jnp.exp(logs - scales[:, None])
        moments = values @ _projection(*_rule(self.order), self.order)
        touching = jnp.einsum("pn,pnm->pm", values[self.touching], self.projections)
        moments = jnp.pad(moments.at[self.touching].set(touching), ((1, 0), (0, 0)))
        scales = jnp.pad(scales, (1, 0), constant_values=_NOTHING)[self.roles]
        scale = scales.max(axis=-1)
        weighted = jnp.exp(scales - scale[:, None])[..., None] * moments[self.roles]

        whole = self._chances(weighted, self.order)
        logs = jnp.log(whole) + scale.at[0].set(0.0)[self.hops].sum(axis=0) + self.offsets
        cruder = self._chances(lax.stop_gradient(weighted), max(self.order - 2, 1))
        errors = jnp.abs(jnp.log(cruder / lax.stop_gradient(whole)))
        if self.listings.size:
            _, exits, lengths = life.joined(np.ones(len(life.runs.stages)))
            total = gamma_sum.GammaSum(exits, exits, lengths)
            logs = jnp.append(logs, gamma_sum.tail(total, jnp.asarray(self.listings)).before())
        return logs, jnp.pad(errors, (0, self.listings.size))

    def _chances(self, moments: Float[Array, "hop 4 moment"], kept: int) -> Float[Array, " record"]:
        """Pass the first `kept` coefficients of each record's message along its hops."""
        patterns = _patterns(self.order)[..., :kept, :kept]

        def matrices(part: Any) -> Array:
            return jnp.tensordot(moments, patterns[:, :, *part], 2).at[0].set(np.eye(kept)[part])

        # A record starts from one coefficient and ends in one, so its outer hops are vectors.
        message = matrices(np.s_[:, 0])[self.hops[0]]
        if len(self.hops) > 2:
            inner = matrices(np.s_[:, :])

            def hop(message: Array, hops: Array) -> tuple[Array, None]:
                return (inner[hops] * message[:, None, :]).sum(axis=-1), None

            message = lax.scan(hop, message, jnp.asarray(self.hops[1:-1]))[0]
        # The least is for a class in which a record is impossible, whose slope would be NaN.
        return jnp.abs((matrices(np.s_[0, :])[self.hops[-1]] * message).sum(axis=-1)) + 1e-150


def _finishing(law: DurationLaw, life: Life, pieces: Pieces) -> Float[Array, "piece node"]:
    def one(own: Life, nodes: Any) -> Array:
        return own.curves(law, nodes, False).log_emergence_density

    return jax.vmap(one)(life.at(pieces.first), pieces.nodes)


def _ending(law: DurationLaw, life: Life, pieces: Pieces) -> Float[Array, "piece node"]:
    def one(own: Life, piece: Pieces) -> Array:
        def tail(stages: Array, rate: Array, t: Array) -> Tail:
            """To outlast a node is to outlast the end, or to end between the two."""
            density = log_gamma_density(stages, rate, t)
            beyond = gamma_tail(stages, rate, piece.end).after()
            highest = density.max(axis=-1, keepdims=True) + safe_log(piece.steps.max())
            scale = lax.stop_gradient(jnp.maximum(beyond, highest))
            inside = jnp.exp(jnp.minimum(density - scale, 300.0)) * piece.steps
            after = jnp.abs(inside @ _integration(len(t))) + jnp.exp(beyond - scale)
            return Tail(scale + safe_log(after), jnp.ones(after.shape, bool))

        at, log_survival = own.curves(law, jnp.asarray(piece.nodes), True, tail), own.log_survival
        unfinished = log_add(safe_log(-jnp.expm1(log_survival)), at.emerged.after(log_survival))
        alive = jnp.where(piece.ending == Ending.DEVELOPING, at.log_developing, unfinished)
        return jnp.where(piece.ending == Ending.DIED, at.log_death_density, alive)

    return jax.vmap(one)(life.at(pieces.first), pieces)


def _spanning(law: DurationLaw, life: Life, pieces: Pieces) -> Float[Array, "piece node"]:
    """Finishing several life stages, where the milestones between were not noted."""
    order = np.arange(len(life.runs.stages))
    is_spanned = (pieces.first[:, None] <= order) & (order <= pieces.last[:, None])
    _, exits, lengths = life.joined(is_spanned)
    total = gamma_sum.GammaSum(exits, exits, lengths[:, None])
    density = gamma_sum.log_density(total, jnp.asarray(pieces.nodes))
    return density + (is_spanned @ life.log_survival)[:, None]


def sharpest(interval: float, order: int) -> float:
    """The least standard deviation of a life stage that a series of this order resolves."""
    return interval / (0.6 * order)


def tabulate(
    units: Sequence[Lives], reached: Sequence[int], interval: float, order: int
) -> Forward:
    """The units' records, padded to one shape and stacked. Exact ages need no series."""
    order = order if interval else 1
    plans = [_Plan(lives, count, interval) for lives, count in zip(units, reached, strict=True)]
    sizes = np.max([list(map(len, plan.kinds)) for plan in plans], axis=0)
    laid_out = [plan.laid_out(sizes, order) for plan in plans]
    pieces, touching, projections, roles = zip(*laid_out, strict=True)
    terms, listings = record_terms(units)
    return Forward(
        terms=terms,
        pieces=stack(list(pieces)),
        # An index past the last piece makes JAX drop the update.
        touching=padded(touching, sizes.sum()),
        projections=padded(projections),
        roles=padded(roles),
        hops=padded([plan.records for plan in plans]).swapaxes(1, 2),
        offsets=padded([plan.intervals * np.log(interval or 1.0) for plan in plans]),
        listings=listings,
        order=order,
    )


def record_terms(units: Sequence[Lives]) -> tuple[Terms, Float[np.ndarray, "unit listing"]]:
    """The records' terms and then the listings', padded and stacked; and the listings' ages."""
    records = max(len(lives.count) for lives in units)
    ends = [np.unique(x.listed_until[np.isfinite(x.listed_until)]) for x in units]
    given = [
        np.where(np.isinf(x.listed_until), -1, records + own.searchsorted(x.listed_until))
        for x, own in zip(units, ends, strict=True)
    ]
    listings = padded(ends, 1.0)

    def terms(arrays: Sequence[np.ndarray], fill: int) -> np.ndarray:
        return np.hstack([padded(arrays, fill), np.full(listings.shape, fill)])

    counts = terms([lives.count.astype(float) for lives in units], 0)
    return Terms(counts, terms(given, -1), terms([x.known_class for x in units], -1)), listings


class _Plan:
    """The distinct hops and pieces of one unit.

    Attributes:
        records: The hops of each, [record, step].
        intervals: How many of each one's events fell between checks.
        kinds: The pieces of each kind.
    """

    def __init__(self, lives: Lives, reached: int, interval: float) -> None:
        self.interval = interval
        self.hops: dict[tuple[Piece | None, ...], int] = {(None,) * 4: 0}
        self.records = np.zeros((len(lives.count), max(lives.ages.shape[1], 2)), int)
        # What happened in a life stage that is not fitted is left out.
        endings = np.where(lives.passed < reached, lives.ending, Ending.NONE)
        self.intervals = (~np.isnan(lives.ages)).sum(axis=1) + (endings == Ending.DIED)
        rows = zip(lives.ages.tolist(), endings.tolist(), lives.end.tolist(), strict=True)
        for record, (ages, ending, end) in enumerate(rows):
            own, first, since = [], 0, 0.0
            for last, age in enumerate(ages):
                if not np.isnan(age):
                    own.append(self._hop(Ending.NONE, first, last, age - since))
                    first, since = last + 1, age
            if ending != Ending.NONE:
                own.append(self._hop(ending, first, first, end - since))
            self.records[record, : len(own)] = own
        pieces = dict.fromkeys(piece for hop in self.hops for piece in hop if piece)
        self.kinds = [[piece for piece in pieces if piece.kind == kind] for kind in range(3)]

    def _hop(self, ending: int, first: int, last: int, gap: float) -> int:
        width, is_censored = self.interval, ending in (Ending.DEVELOPING, Ending.UNFINISHED)
        if is_censored or not width:
            starts, width = {_TO_POINT: gap}, width if first else 0.0
        else:
            starts = {_SHORTER: gap - width, _LONGER: gap} if first else {_FROM_POINT: gap - width}
        pieces: list[Piece | None] = [None] * 4
        for role, exact in starts.items():
            start = round(exact / width, 9) * width if width else exact
            if start + width > 0 or not width:
                pieces[role] = Piece(int(ending), first, last, start, width)
        return self.hops.setdefault(tuple(pieces), len(self.hops))

    def laid_out(self, sizes: np.ndarray, order: int) -> tuple[Any, ...]:
        """The `pieces`, `touching`, `projections` and `roles` of a `Forward`."""
        filler = Piece(Ending.NONE, 0, 0, self.interval or 1.0, 0.0)
        pieces = [
            piece
            for own, size in zip(self.kinds, sizes, strict=True)
            for piece in own + [filler] * (size - len(own))
        ]
        ending, first, last, start, width = map(np.array, zip(*pieces, strict=True))
        start, width, end = start[:, None], width[:, None], (start + width)[:, None]
        is_touching = np.array([piece.touches_zero for piece in pieces])
        points, weights = _rule(order)
        # Squaring crowds the nodes toward duration 0 and smooths the law there.
        nodes = np.where(is_touching[:, None], end * points**2, start + width * points)
        steps = np.where(is_touching[:, None], 2 * end * points, width)
        near = np.flatnonzero(is_touching)
        projections = _projection(
            (nodes - start)[near] / width[near], weights * steps[near] / width[near], order
        )
        places = {
            piece: 1 + sum(sizes[:kind]) + place
            for kind, own in enumerate(self.kinds)
            for place, piece in enumerate(own)
        }
        roles = np.array([[places.get(each, 0) for each in hop] for hop in self.hops])  # type: ignore[arg-type]
        arrays = (
            np.split(x, np.cumsum(sizes)[:-1])
            for x in (ending, first, last, nodes, steps, end[:, 0])
        )
        return tuple(map(Pieces._make, zip(*arrays, strict=True))), near, projections, roles


def _basis(points: np.ndarray, size: int) -> np.ndarray:
    """Legendre polynomials that are orthonormal on (0, 1), along a new last axis."""
    return legendre.legvander(2 * points - 1, size - 1) * np.sqrt(2 * np.arange(size) + 1)


def gauss_rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss and Legendre's points and weights on (0, 1)."""
    points, weights = legendre.leggauss(size)
    return (points + 1) / 2, weights / 2


def _rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    return gauss_rule(1 if order == 1 else 2 * order + 8)


def _projection(points: np.ndarray, weights: np.ndarray, order: int) -> np.ndarray:
    return weights[..., None] * _basis(points, 2 * order)


@cache
def _integration(size: int) -> Float[np.ndarray, "node node"]:
    """From a function at Gauss's points to its integral from each of them up to 1."""
    points, weights = gauss_rule(size)
    inner = points[:, None] + (1 - points[:, None]) * points
    integrals = (1 - points[:, None]) * (weights @ _basis(inner, size))
    return (weights[:, None] * _basis(points, size)) @ integrals.T


@cache
def _patterns(order: int) -> Float[np.ndarray, "4 moment new old"]:
    """What each moment of a piece adds to a hop's matrix, in each of the piece's four roles."""
    patterns, signs = np.zeros((4, 2 * order, order, order)), (-1.0) ** np.arange(2 * order)
    patterns[_FROM_POINT, :order, :, 0] = np.eye(order)
    patterns[_TO_POINT, :order, 0, :] = np.diag(signs[:order])
    # The overlap of two basis functions is a polynomial in the lag between them.
    lags, weights = gauss_rule(2 * order)
    earlier = (1 - lags[:, None]) * lags
    new, old = _basis(earlier + lags[:, None], order), _basis(earlier, order)
    overlaps = np.einsum("l,n,lna,lnb->lab", 1 - lags, weights, new, old)
    patterns[_LONGER] = np.einsum("lm,lab->mab", _projection(lags, weights, order), overlaps)
    patterns[_SHORTER] = signs[:, None, None] * patterns[_LONGER].transpose(0, 2, 1)
    return patterns
