"""The likelihood of milestones under a changing temperature, by quadrature over their windows.

A milestone fell in a *window* between two checks. The forward message is the chance that it fell at
each of the window's Gauss points, and a *hop* multiplies that by the density of the development
done between a point of one window and a point of the next.

The speed changes by the hour, so the points cannot sample it. Each point takes the clocks' exact
gain over a slice of the window as wide as its weight. At a steady temperature that is Gauss's rule.

Where a milestone was not noted, or an insect may have died unseen, a record is the sum of several
*paths*, one for each window in which that could have happened.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement, pairwise, product

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxpop.inference.engine.batches import take
from jaxpop.inference.model.clocks import ChangingLife
from jaxpop.inference.model.passage import carry
from jaxpop.inference.schemes.base import ChangingTables, Terms, padded
from jaxpop.inference.schemes.forward import gauss_rule, record_terms
from jaxpop.observations.layouts.milestones import Ending, Lives

_INSTANT = 1e-4  # the window of an exact age, whose chance is then divided by this
_MOST_WINDOWS = 8  # in which an unseen event is sought
_NOTHING = -1e30  # the log of a chance of 0, whose slope would be NaN
_LEAST = 1e-300

Window = tuple[float, float]
Hop = tuple[int, int, Window, Window]  # its life stage, its `Ending`, and from where to where


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Windows:
    """One unit's records. The terms are as in `Forward`, and the ages are the slices' edges.

    Attributes:
        finishing: The life stage, the ending and the two windows of each hop that finishes one.
        ending: The same for those that end within one. Hop 0 is none; these follow the others.
        paths: The hops of each path, in order.
        owner: Each path's record.
        offsets: What turns the chances of exact ages into densities.
    """

    terms: Terms
    finishing: Int[np.ndarray, "hop 4"]
    ending: Int[np.ndarray, "last_hop 4"]
    paths: Int[np.ndarray, "path step"]
    owner: Int[np.ndarray, " path"]
    offsets: Float[np.ndarray, " record"]
    listings: Float[np.ndarray, " listing"]
    points: int = field(metadata={"static": True})

    def log_chances(self, life: ChangingLife) -> tuple[Array, Array]:
        """Each term's log-chance, and the error that the points' spacing may leave in it."""
        slices = _Slices(life, self.points)
        logs = [jnp.where(np.eye(self.points), 0.0, _NOTHING)[None]]
        logs += [slices.finishing(self.finishing)] if len(self.finishing) else []
        logs += [slices.ending(self.ending)] if len(self.ending) else []
        hops = jnp.concatenate(logs)
        scales = lax.stop_gradient(hops.max(axis=(1, 2)))
        matrices = jnp.exp(hops - scales[:, None, None])

        def hop(message: Array, chosen: Array) -> tuple[Array, None]:
            return (matrices[chosen] * message[:, None, :]).sum(axis=-1), None

        start = jnp.tile(gauss_rule(self.points)[1], (len(self.paths), 1))
        message = lax.scan(hop, start, jnp.asarray(self.paths).T)[0]
        by_path = jnp.log(message.sum(axis=-1) + _LEAST) + scales[self.paths].sum(axis=-1)
        count = len(self.offsets)
        largest = lax.stop_gradient(jax.ops.segment_max(by_path, self.owner, count + 1))
        sums = jax.ops.segment_sum(jnp.exp(by_path - largest[self.owner]), self.owner, count + 1)
        records = (largest + jnp.log(sums + _LEAST))[:count] + self.offsets
        errors = jnp.pad(jnp.full(count, slices.error(self.finishing)), (0, self.listings.size))
        if self.listings.size:
            assert life.survey is not None
            ages, progress, hazard = life.survey[:3]
            finished = jnp.cumsum(carry(life.needs, ages, progress, hazard).finishing[-1])
            in_time = jnp.interp(self.listings, ages[1:], finished)
            records = jnp.append(records, jnp.log(in_time + _LEAST))
        return records, errors


class _Slices:
    """The clocks at the points, and their gains over the slices: [life stage, window, point]."""

    def __init__(self, life: ChangingLife, count: int) -> None:
        self.life = life
        points, self.weights = gauss_rule(count)
        along = 1 - (np.cumsum(self.weights) - points) / self.weights

        def sliced(edges: Array) -> tuple[Array, Array]:
            edges = edges.reshape(*edges.shape[:-1], -1, count + 1)
            return edges[..., :-1] + along * jnp.diff(edges), jnp.diff(edges)

        self.ages, self.widths = sliced(life.clocks.ages)
        self.progress, self.gains = sliced(life.clocks.progress)
        self.hazard, self.risks = sliced(life.clocks.hazard)
        if life.deaths is not None:
            self.branch_hazards = life.branch_hazards(self.ages)

    def finishing(self, hops: Int[np.ndarray, "hop 4"]) -> Float[Array, "hop to from"]:
        """The log-chance of finishing in each slice, from each point."""
        place, _, start, end = hops.T
        needs = self.life.needs.at(place[:, None, None])
        logs = needs.log_density(self._between(self.progress, hops))
        logs += jnp.log(jnp.maximum(self.gains[place, end], _LEAST))[..., None]
        if self.life.deaths is None:
            return logs - jnp.maximum(self._between(self.hazard, hops), 0.0)
        return logs - self.branch_hazards[place, start, None]

    def ending(self, hops: Int[np.ndarray, "hop 4"]) -> Float[Array, "hop to from"]:
        """The same for dying in each slice, or for being as the insect was last seen."""
        place, ending, start, end = hops.T
        needs, ending = self.life.needs.at(place[:, None, None]), ending[:, None, None]
        log_beyond = jax.nn.log_sigmoid(-needs.logit(self._between(self.progress, hops)))
        stay = self.ages[end, :, None] - self.ages[start, None]
        is_later = (1 + jnp.sign(stay)) / 2  # half of a point's own slice lies after it
        if self.life.deaths is None:
            dying = is_later * self.risks[place, end, :, None]
            part = jnp.where(ending == Ending.DIED, dying, self.weights[:, None])
            alive = log_beyond - jnp.maximum(self._between(self.hazard, hops), 0.0)
            return alive + jnp.log(jnp.maximum(part, _LEAST))

        deaths = take(self.life.deaths, np.s_[place, None, None])
        deaths = deaths._replace(hazard=self.branch_hazards[place, start, None])
        bound_to_die = -jnp.expm1(-deaths.hazard)
        dying = bound_to_die * (1 - deaths.late) * is_later * self.widths[end, :, None]
        others = jnp.where(ending == Ending.DEVELOPING, deaths.doomed(stay[:, :1]), bound_to_die)
        unfinished = self.weights[:, None] * (jnp.exp(log_beyond - deaths.hazard) + others)
        return jnp.log(jnp.maximum(jnp.where(ending == Ending.DIED, dying, unfinished), _LEAST))

    def error(self, hops: Int[np.ndarray, "hop 4"]) -> Float[Array, ""]:
        """That of the trapezoid rule for a normal law, at each life stage's widest slice."""
        runs, (place, _, start, end) = self.life.runs, hops.T
        widths = jnp.maximum(self.gains[place, start], self.gains[place, end]).max(axis=-1)
        is_own = place == np.arange(len(runs.stages))[:, None]
        widest = jnp.max(is_own * widths, axis=-1, initial=1e-9)
        variance = (runs.stages / runs.rates**2).sum(axis=-1)
        return lax.stop_gradient(2 * jnp.exp(-2 * np.pi**2 * variance / widest**2).sum())

    @staticmethod
    def _between(clock: Array, hops: np.ndarray) -> Float[Array, "hop to from"]:
        place, _, start, end = hops.T
        return clock[place, end, :, None] - clock[place, start, None]


def tabulate(
    units: Sequence[Lives], interval: float, order: int, has_own_deaths: bool
) -> ChangingTables:
    """The units' records, padded to one shape and stacked."""
    every = [
        [list(_paths(*record, interval, has_own_deaths)) for record in zip(*lives[:3], strict=True)]
        for lives in units
    ]
    is_exact = not interval and all(len(paths) == 1 for records in every for paths in records)
    points = 1 if is_exact else 2 * order // 3
    kinds = [_distinct_hops(records) for records in every]
    first_ending = 1 + max(len(finishing) for finishing, _ in kinds)
    edges = np.append(0.0, np.cumsum(gauss_rule(points)[1]))
    records = max(map(len, every))

    ages, paths, owners = [], [], []
    finishing: list[np.ndarray] = []
    ending: list[np.ndarray] = []
    for own, (finishes, ends) in zip(every, kinds, strict=True):
        numbers = {hop: 1 + place for place, hop in enumerate(finishes)}
        numbers |= {hop: first_ending + place for place, hop in enumerate(ends)}
        listed = dict.fromkeys([(0.0, 0.0), *(window for hop in numbers for window in hop[2:])])
        windows = {window: place for place, window in enumerate(listed)}
        ages.append(np.concatenate([lo + (hi - lo) * edges for lo, hi in windows]))
        for kept, hops in ((finishing, finishes), (ending, ends)):
            rows = [(place, how, windows[lo], windows[hi]) for place, how, lo, hi in hops]
            kept.append(np.array(rows, int).reshape(-1, 4))
        flat = [path for record in own for path in record]
        steps = np.zeros((len(flat), units[0].ages.shape[1]), int)
        for row, path in zip(steps, flat, strict=True):
            row[: len(path)] = [numbers[hop] for hop in path]
        paths.append(steps)
        owners.append(np.repeat(np.arange(len(own)), list(map(len, own))))

    events = [(~np.isnan(x.ages)).sum(axis=1) + (x.ending == Ending.DIED) for x in units]
    terms, listings = record_terms(units)
    table = Windows(
        terms=terms,
        finishing=padded(finishing),
        ending=padded(ending),
        paths=padded(paths),
        owner=padded(owners, records),
        offsets=padded([-own * np.log(1.0 if interval else _INSTANT) for own in events]),
        listings=listings,
        points=points,
    )
    return ChangingTables(table, padded(ages, 0.0), has_own_deaths or bool(listings.size))


def _distinct_hops(records: list[list[list[Hop]]]) -> tuple[list[Hop], list[Hop]]:
    hops = dict.fromkeys(hop for paths in records for path in paths for hop in path)
    return [x for x in hops if x[1] == Ending.NONE], [x for x in hops if x[1] != Ending.NONE]


def _paths(
    ages: np.ndarray, ending: int, end: float, interval: float, has_own_deaths: bool
) -> Iterator[list[Hop]]:
    """Every path that one record may have taken."""

    def noted(age: float) -> Window:
        return max(float(age) - (interval or _INSTANT), 0.0), float(age)

    def cut(first: float, last: float) -> list[Window]:
        checks = round((last - first) / interval) if interval else _MOST_WINDOWS
        edges = np.linspace(first, last, 1 + np.clip(checks, 1, _MOST_WINDOWS)).round(9)
        return list(pairwise(edges.tolist()))

    # For each noted milestone, the choices of windows for it and for any blanks before it.
    choices: list[list[tuple[Window, ...]]] = []
    last: Window = (0.0, 0.0)
    passed = 0
    for place in np.flatnonzero(~np.isnan(ages)).tolist():
        blanks = combinations_with_replacement(cut(last[0], ages[place]), place - passed)
        last, passed = noted(ages[place]), place + 1
        choices.append([(*unseen, last) for unseen in blanks])

    endings: list[list[Hop]] = [[]]
    if ending == Ending.DIED:
        endings = [[(passed, ending, last, noted(end))]]
    elif ending == Ending.UNFINISHED and not has_own_deaths:
        endings = [[(passed, Ending.DIED, last, window)] for window in cut(last[0], end)]
        endings.append([(passed, Ending.DEVELOPING, last, (end, end))])
    elif ending != Ending.NONE:
        endings = [[(passed, ending, last, (end, end))]]
    for *parts, closing in product(*choices, endings):
        windows = [(0.0, 0.0), *(window for part in parts for window in part)]
        hops = [(place, Ending.NONE, *pair) for place, pair in enumerate(pairwise(windows))]
        yield [*hops, *closing]  # type: ignore[list-item]
