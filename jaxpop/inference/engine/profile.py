"""Intervals from the profile likelihood, for any smooth function of a model's parameters.

A quadratic penalty draws the quantity toward a target while everything else is maximised. Wherever
that comes to rest is a point of the profile, and the penalty's own slope there is the profile's, so
Newton's method on the signed root of the deviance finds each end in two or three maximisations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpop.inference.engine.batches import put, take
from jaxpop.inference.engine.objective import Maxima, Objective, Penalty, Points, highest

Z_95 = 1.959963984540054
_CLOSE = 0.08  # from this near to Z_95, one Newton step is good to about 0.001 standard errors
_ROUNDS = 24
_WEIGHT = 60.0  # of the penalty, per squared distance: some fifteen times the profile's curvature
_TOLERANCE = 3e-3  # of each maximisation; the root of the deviance is then good to 1e-5
_PICTURE_TOLERANCE = 0.05  # a plotted log-likelihood is then good to about 0.001
_FARTHEST = 14.0  # a quantity that can move this far, on its own scale, has no bound
_HIGHER = 0.01  # a gain in log-likelihood that shows the maximum was not the highest
_MOST_RESTARTS = 3
_FLAT = 0.3  # a root deviance under which the likelihood has hardly fallen
_BENT = 0.4  # of its reach, by which the draws' end may differ from the normal one
_FARTHEST_NORMAL = 3.0  # a twentyfold reach, which no standard error describes
_MOST_PULL = 5.0  # how many times harder a point that fell short is pulled next


class Wanted(NamedTuple):
    """The intervals to find.

    Attributes:
        owner: The maximum that each belongs to.
        quantity: Its place among the model's quantities.
        bartlett: What the deviance is divided by: its mean at the truth, over 1 in a small sample.
    """

    owner: Int[np.ndarray, " interval"]
    quantity: Int[np.ndarray, " interval"]
    bartlett: Float[np.ndarray, " interval"]


class Ends(NamedTuple):
    """Low and high ends of 95% intervals.

    Attributes:
        value: The end, or the farthest point reached if it is open.
        is_open: The quantity reached its limit before the likelihood had fallen enough.
        is_flat: It is open, and the likelihood hardly fell at all: the estimate is arbitrary.
        found: The search ended properly. Where the likelihood could not be computed, it did not.
    """

    value: Float[np.ndarray, "interval 2"]
    is_open: Bool[np.ndarray, "interval 2"]
    is_flat: Bool[np.ndarray, "interval 2"]
    found: Bool[np.ndarray, "interval 2"]


@dataclass
class _Brackets:
    """One search for each end. Distances are from the estimate, counted toward that end."""

    inner: np.ndarray  # the farthest distance known to lie inside the interval
    outer: np.ndarray  # the nearest distance known to lie outside
    goal: np.ndarray  # the distance to try next
    slope: np.ndarray  # the profile's slope expected at the end, or 0 if it is not yet known
    last: np.ndarray  # the distance last reached
    last_root: np.ndarray  # the root deviance there
    last_slope: np.ndarray  # the profile's slope there
    position: np.ndarray  # the parameters at the last point inside
    result: np.ndarray
    is_open: np.ndarray
    is_blocked: np.ndarray  # `outer` is a point at which the likelihood could not be computed


def profile_intervals(
    objective: Objective,
    maxima: Maxima,
    wanted: Wanted,
    restart: Callable[[np.ndarray, np.ndarray], Maxima] | None,
) -> tuple[Maxima, Ends]:
    """The ends, begun again for every maximum beside which profiling meets a higher point.

    Args:
        objective: Its data sets are those of the `maxima`, in order.
        maxima: Where the profiles start.
        wanted: Which intervals to find.
        restart: Gives the maxima of some data sets from new starts; None leaves all as they are.

    Returns:
        The maxima, moved where need be, and the ends. One that was still moving has not converged.
    """
    ends, higher = _profile_ends(objective, maxima, wanted)
    for attempt in range(_MOST_RESTARTS + 1):
        moved = np.flatnonzero(~np.isnan(higher[:, 0]))
        if not moved.size or restart is None:
            break
        if attempt == _MOST_RESTARTS:
            converged = put(maxima.points.converged, moved, np.zeros(len(moved), bool))
            return maxima._replace(points=maxima.points._replace(converged=converged)), ends
        maxima = put(maxima, moved, restart(moved, higher[moved]))
        again = np.flatnonzero(np.isin(wanted.owner, moved))
        fresh, higher = _profile_ends(objective, maxima, take(wanted, again))
        ends = put(ends, again, fresh)
    return maxima, ends


def normal_ends(
    centre: Float[np.ndarray, "..."],
    error: Float[np.ndarray, "..."],
    drawn: np.ndarray | None = None,
) -> Ends:
    """Ends from standard errors, for logarithms too many or too costly to profile.

    Where the ends of some draws, [draw, ...], lie far from those, the likelihood is no parabola
    and the draws are believed.
    """
    reach = Z_95 * error[..., None]
    value = centre[..., None] + reach * np.array([-1, 1])
    if drawn is not None:
        other = np.moveaxis(np.quantile(drawn, [0.025, 0.975], axis=0, method="nearest"), 0, -1)
        value = np.where(np.abs(other - value) > _BENT * reach, other, value)
    is_open = np.abs(value - centre[..., None]) > _FARTHEST_NORMAL
    return Ends(value, is_open, np.zeros(value.shape, bool), np.ones(value.shape, bool))


def bounded(
    value: Float[np.ndarray, "..."], ends: Ends, limits: Float[np.ndarray, "... 2"]
) -> Float[np.ndarray, "... 3"]:
    """The value, low and high, with NaN for what the data cannot tell.

    An open end is the quantity's natural limit, such as a survival of 1, or NaN if it has none.
    The value itself is arbitrary where the likelihood is flat toward no limit, or both ways.
    """
    reached = np.where(ends.found, np.where(ends.is_open, limits, ends.value), np.nan)
    is_arbitrary = (ends.is_flat & np.isnan(limits)).any(axis=-1) | ends.is_flat.all(axis=-1)
    return np.concatenate([np.where(is_arbitrary, np.nan, value)[..., None], reached], axis=-1)


def profile_points(
    objective: Objective, maxima: Maxima, quantity: int, targets: Float[np.ndarray, "maximum point"]
) -> tuple[Float[np.ndarray, "maximum point"], Float[np.ndarray, "maximum point"]]:
    """Points of each profile near some values of one quantity: its value and the log-likelihood."""
    owner = np.repeat(np.arange(len(targets)), targets.shape[1])
    spacing = np.maximum(np.ptp(targets, axis=-1) / targets.shape[1], 1e-3)[owner]
    penalty = Penalty(np.full(len(owner), quantity), targets.ravel(), _WEIGHT / spacing**2)
    step = penalty.target - maxima.points.quantities[owner, quantity]
    start = maxima.points.position[owner]
    points = _penalised(objective, maxima, owner, start, step, penalty, _PICTURE_TOLERANCE)
    found = points.quantities[:, quantity], points.log_likelihood
    return found[0].reshape(targets.shape), found[1].reshape(targets.shape)


def _profile_ends(
    objective: Objective, maxima: Maxima, wanted: Wanted
) -> tuple[Ends, Float[np.ndarray, "maximum parameter"]]:
    """The ends and, for each maximum, a clearly higher point if the search met one, or NaN."""
    owner, quantity, bartlett = (np.repeat(part, 2) for part in wanted)
    side = np.tile([-1.0, 1.0], len(wanted.owner))
    centre = maxima.points.quantities[owner, quantity]
    error = np.linalg.norm(maxima.sensitivity[owner, quantity], axis=-1) * np.sqrt(bartlett)
    brackets = _Brackets(
        inner=np.zeros(len(owner)),
        outer=np.full(len(owner), np.inf),
        # At a boundary the curvature gives no scale at all.
        goal=np.where(error < 1e-5, 0.5, np.minimum(Z_95 * error, 1.0)),
        slope=np.zeros(len(owner)),
        last=np.zeros(len(owner)),
        last_root=np.zeros(len(owner)),
        last_slope=np.zeros(len(owner)),
        position=maxima.points.position[owner],
        result=np.full(len(owner), np.nan),
        is_open=np.zeros(len(owner), bool),
        is_blocked=np.zeros(len(owner), bool),
    )
    higher = np.full_like(maxima.points.position, np.nan)
    record = maxima.points.log_likelihood + _HIGHER

    for _ in range(_ROUNDS):
        live = np.flatnonzero(np.isnan(brackets.result))
        if not live.size:
            break
        whose = owner[live]
        distance, weight = _next_pull(brackets, live)
        target = centre[live] + side[live] * distance
        penalty = Penalty(quantity[live], target, weight * bartlett[live])
        step = side[live] * (brackets.goal[live] - brackets.inner[live])
        points = _penalised(objective, maxima, whose, brackets.position[live], step, penalty)

        best = highest(whose, points.log_likelihood)
        best = best[points.log_likelihood[best] > record[whose[best]]]
        record[whose[best]] = points.log_likelihood[best]
        higher[whose[best]] = points.position[best]

        reached = points.quantities[np.arange(len(live)), penalty.quantity]
        fall = np.maximum(maxima.points.log_likelihood[whose] - points.log_likelihood, 0.0)
        root = np.sqrt(2 * fall / bartlett[live])
        slope = weight * side[live] * (target - reached)
        _advance(brackets, live, side[live] * (reached - centre[live]), root, slope, points)

    has_ended = ~np.isnan(brackets.result)
    ends = Ends(
        value=centre + side * np.where(has_ended, brackets.result, brackets.inner),
        is_open=brackets.is_open,
        is_flat=brackets.is_open & (brackets.last_root < _FLAT),
        found=has_ended & ~brackets.is_blocked,
    )
    return Ends._make(part.reshape(-1, 2) for part in ends), higher


def _next_pull(brackets: _Brackets, live: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distance of the penalty's target, and its weight, for a point to rest at the goal."""
    goal, width = brackets.goal[live], brackets.outer[live] - brackets.inner[live]
    reach = np.minimum(goal, 2.0)
    scale = np.clip(width, goal / 30, reach)
    # Aim past the goal by as much as the profile, at first taken for a parabola, will hold it back.
    slope = np.where(brackets.slope[live] > 0, brackets.slope[live], Z_95**2 / goal)
    # Drawn from far off, a point would leap over a cliff to whatever lies beyond.
    weight = np.maximum(_WEIGHT / scale**2, slope / (0.1 * reach))
    return goal + slope / weight, weight


def _penalised(
    objective: Objective,
    maxima: Maxima,
    owner: np.ndarray,
    position: np.ndarray,
    step: np.ndarray,
    penalty: Penalty,
    tolerance: float = _TOLERANCE,
) -> Points:
    """Maximise from a first-order guess, in a basis that allows for the penalty's own curvature."""
    basis, along = maxima.basis[owner], maxima.sensitivity[owner, penalty.quantity]
    error = np.maximum(np.linalg.norm(along, axis=-1), 1e-12)
    unit = along / error[:, None]
    direction = np.einsum("npc,nc->np", basis, unit)
    # A boundary is a stationary point of its coordinate, so every start is nudged off it.
    nudge = 0.03 * basis.sum(axis=-1)
    errors_away = np.clip(step / error, -2.5, 2.5)  # no further than a parabola is trusted
    start = position + direction * errors_away[:, None] + nudge
    shrinkage = 1 - 1 / np.sqrt(1 + penalty.weight * error**2)
    basis = basis - (shrinkage[:, None] * direction)[:, :, None] * unit[:, None, :]
    points = objective.maximise(owner, start, basis, penalty, tolerance=tolerance)
    lost = np.flatnonzero(~points.converged)
    if not lost.size:
        return points

    # The guess overshot into hostile ground; the last point inside is safe.
    penalty, safe = take(penalty, lost), position[lost] + nudge[lost] / 10
    again = objective.maximise(owner[lost], safe, basis[lost], penalty, tolerance=tolerance)
    is_better = ~(_loss(take(points, lost), penalty) < _loss(again, penalty))
    return put(points, lost[is_better], take(again, is_better))


def _loss(points: Points, penalty: Penalty) -> np.ndarray:
    reached = points.quantities[np.arange(len(penalty.quantity)), penalty.quantity]
    return penalty.weight * (reached - penalty.target) ** 2 / 2 - points.log_likelihood


def _advance(
    brackets: _Brackets,
    live: np.ndarray,
    distance: np.ndarray,
    root: np.ndarray,
    slope: np.ndarray,
    points: Points,
) -> None:
    """Take in one new point of each live profile, and end its search or set its next goal."""
    inner, goal, outer = brackets.inner[live], brackets.goal[live], brackets.outer[live]
    has_failed = np.isnan(root) | (np.isfinite(root) & np.isnan(points.gradient).any(axis=-1))
    is_inside = (root < Z_95) & ~has_failed

    # At a limit of the model a harder pull moves nothing and costs nothing; at a cliff it costs.
    is_unmoved = np.abs(distance - brackets.last[live]) < 1e-3
    is_pulled_harder = slope > np.maximum(2 * brackets.last_slope[live], 10.0)
    costs_nothing = np.abs(root - brackets.last_root[live]) < 0.01
    is_at_limit = is_unmoved & is_pulled_harder & costs_nothing
    is_open = is_inside & (is_at_limit | (distance > _FARTHEST))

    inner = np.where(is_inside, np.maximum(distance, inner), inner)
    nearer = np.where(distance > inner, np.minimum(outer, distance), goal)
    outer = np.where(is_inside, outer, nearer)
    # A point inside, beyond one outside: the earlier maximisation had stopped on a lower ridge.
    outer = np.where(outer <= inner, np.inf, outer)

    with np.errstate(divide="ignore", invalid="ignore"):
        newton = distance + (Z_95 - root) * root / slope
    is_sound = ~has_failed & (slope > 0) & (newton >= inner) & (newton <= outer) & (root > 0.1)
    miss, step = np.abs(root - Z_95), np.abs(newton - distance)
    is_near = (miss < _CLOSE) & (step < 0.1 * distance)
    is_at_cliff = (miss < 0.5) & (step < 0.005 * distance)
    is_close = is_sound & (is_near | is_at_cliff)
    is_pinched = outer - inner < 2e-3 * inner
    result = np.select([is_open, is_close, is_pinched], [inner, newton, outer], np.nan)
    is_blocked = np.where(is_inside, brackets.is_blocked[live], has_failed) & ~is_close

    growth = np.maximum(goal, np.minimum(4 * inner, inner + 3))
    farthest = np.where(np.isinf(outer), growth, outer)
    bisection = np.where(np.isinf(outer), growth, (inner + outer) / 2)
    # A parabola's slope grows with its root deviance. A point that did not move needs the most.
    shortfall = Z_95 / np.maximum(root, Z_95 / _MOST_PULL)
    expected = slope * np.where(is_unmoved & is_inside, _MOST_PULL, shortfall)
    is_telling = (miss < 1) | (is_inside & (slope * goal > Z_95**2))

    brackets.last[live], brackets.last_root[live], brackets.last_slope[live] = distance, root, slope
    brackets.inner[live], brackets.outer[live], brackets.result[live] = inner, outer, result
    brackets.is_open[live], brackets.is_blocked[live] = is_open, is_blocked
    brackets.goal[live] = np.where(is_sound, np.minimum(newton, farthest), bisection)
    brackets.slope[live] = np.where(is_telling, expected, 0.0)
    brackets.position[live[is_inside]] = points.position[is_inside]
