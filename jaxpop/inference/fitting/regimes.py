"""The temperatures that a condition's insects met: outdoors, in a cycling chamber, or moved."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import gammainc

from jaxpop.inference.model import exposure
from jaxpop.inference.model.exposure import Mixture, WeatherSteps
from jaxpop.inference.schemes.base import Scheme
from jaxpop.observations.values.headings import words
from jaxpop.observations.values.moves import MOVED_AT, MOVED_TO
from jaxpop.support.errors import InputError

LOOKAHEAD = 3.0  # an undated death is followed to this many times the last age seen
MOVED = "moved"  # the label that tells a chamber's transfers apart

_CHAMBER_LIVES = 6  # a chamber is followed to this many times the last age seen
_STEPS_A_LIFE = 400  # where no daily cycle sets the step
_SOON_AFTER = 1.5  # times the last move: an unmoved insect that ended by then was due to move
_OTHER_MOVE = 1.25  # a move this much later than the one before is a treatment of its own
_FEWEST_MOVED = 10  # insects, in such a treatment
_POINTS = 96  # of a `Mixture`; outdoors they are under half a degree apart
_NO_SPREAD = 1e4  # stages


class Regime(NamedTuple):
    """Those of a condition's insects that met the same temperatures.

    Attributes:
        weight: How many insects it stands for. It is 0 for those that ended before their move,
            who are no sample of anything.
        moved_at: The age of its move, or inf.
    """

    records: Scheme
    steps: WeatherSteps
    weight: float
    moved_at: float = np.inf

    @property
    def is_steady(self) -> bool:
        """Whether its temperature never changes."""
        return not np.ptp(self.steps.temperatures)


def outdoors(weather: Any, group: Scheme, start: str, site: str | None, whose: str) -> Regime:
    """A group under recorded weather, as far as that goes without a gap."""
    place = 0
    if site is not None:
        names = list(map(str, weather.sites))
        if str(group.label[site]) not in names:
            raise InputError(
                f"The weather has no site {group.label[site]!r}. Its sites are "
                f"{', '.join(names[:8])}; name their column with --weather-option site=COL."
            )
        place = names.index(str(group.label[site]))
    elif len(weather.sites) > 1:
        raise InputError(
            f"The weather has {len(weather.sites)} sites. Give --site, the sheet's column that "
            "says where each cohort was."
        )
    date = np.datetime64(str(group.label[start]).replace(" ", "T"), "s")
    edges, temperatures = weather.edges[place], weather.temperatures[place]
    last_age = group.outline.last_age
    exposure.require_cover(edges, temperatures, date, max(last_age, 1e-6), whose)
    edges = exposure.days_since(edges, date)
    longest = max(exposure.LONGEST_LIFE, LOOKAHEAD * last_age)
    ends = np.array([0.0, min(exposure.unbroken_until(edges, temperatures), longest)])
    ages, places = exposure.short_steps(edges, ends)
    return Regime(group, WeatherSteps(ages, temperatures[places]), group.outline.size)


def day_length(roles: Mapping[str, Any]) -> float:
    """A day in the sheet's unit of time, which is the day unless the headings of times say not."""
    named = [roles[role] for role in ("time", "emerged", "mean") if roles.get(role)]
    named += [column for role in ("milestone", "duration") for _, column in roles.get(role, ())]
    said = {word for heading in named for word in words(str(heading))}
    if said & {"hour", "hours", "hr", "hrs", "h"}:
        return 24.0
    return 1 / 7 if said & {"week", "weeks", "wk", "wks"} else 1.0


def split_by_moves(
    group: Scheme, vials: Sequence[Mapping[str, Any]], celsius: float, swing: float
) -> list[Scheme]:
    """A chamber's records, with each kind of transfer as a condition of its own.

    An insect that died or finished before its move has none written. Such insects are the frail
    and the fast, so a chamber that has any is kept whole.
    """
    numbers = group.vial_numbers
    at, to = _moves(numbers, vials, celsius, swing)
    is_moved = np.isfinite(at)
    parts = [is_moved]
    if is_moved.any() and _ended_before_moving(group, numbers, at):
        parts = [np.ones(len(numbers), bool)]
    elif is_moved.any():
        parts = [own for goal in np.unique(to[is_moved]) for own in _spells(group, at, to == goal)]
    parts = [~np.any(parts, axis=0), *parts]

    def described(own: np.ndarray) -> str:
        ages, goals = at[own & is_moved], np.unique(to[own & is_moved])
        if not ages.size:
            return "not moved"
        span = "–".join(dict.fromkeys(f"{age:.3g}" for age in (ages.min(), ages.max())))
        return f"at {span} to {' or '.join(f'{goal:g}' for goal in goals)} °C"

    return [
        replace(group.of_vials(numbers[own]), label=group.label | {MOVED: described(own)})
        for own in parts
        if own.any()
    ]


def in_chamber(
    group: Scheme, vials: Sequence[Mapping[str, Any]], celsius: float, swing: float, day: float
) -> list[Regime]:
    """A condition's regimes. The cycle starts at its mean, rising, and ends with any move."""
    numbers, last_age = group.vial_numbers, group.outline.last_age or day
    at, to = _moves(numbers, vials, celsius, swing)
    is_due = np.isinf(at) & np.isfinite(at).any()
    if is_due.any():
        # They would have been moved with the last of the others, had they lasted.
        latest = np.where(is_due, -np.inf, at).argmax()
        ended = group.of_vials(numbers[is_due]).outline.last_age
        at[is_due], to[is_due] = max(at[latest], ended), to[latest]
    step = day / 24 if swing else last_age / _STEPS_A_LIFE
    even = step * np.arange(np.ceil(_CHAMBER_LIVES * last_age / step) + 1)
    kinds, kind = np.unique(np.column_stack([at, to, is_due]), axis=0, return_inverse=True)
    regimes = []
    for place, (age, goal, was_due) in enumerate(kinds):
        ages = np.union1d(even, [min(age, even[-1])])
        middles = (ages[1:] + ages[:-1]) / 2
        met = np.where(middles > age, goal, celsius + swing * np.sin(2 * np.pi * middles / day))
        own = group if len(kinds) == 1 else group.of_vials(numbers[kind.ravel() == place])
        regimes.append(Regime(own, WeatherSteps(ages, met), own.outline.size * (not was_due), age))
    return regimes


def mixture_of(
    conditions: Sequence[Sequence[Regime]],
    times: Float[np.ndarray, "condition life_stage"],
    stages: Float[np.ndarray, "condition life_stage"],
) -> Mixture:
    """The temperatures met in each life stage by those that finished it.

    Their mean of the speed is one over the mean time, whatever the duration law, since the mean
    need is 1. `times` and `stages` are the conditions' own estimates, or NaN for first guesses.
    """
    met, weights = [], []
    for regimes, *moments in zip(conditions, times, stages, strict=True):
        time, shape = moments if len(regimes) == 1 else np.full_like(moments, np.nan)
        has_finished = np.any([x.records.outline.finished > 0 for x in regimes], axis=0)
        own = np.concatenate([_stays(x, time, shape, has_finished) for x in regimes], -1) + 1e-300
        own /= own.sum(axis=-1, keepdims=True)
        is_used = own.max(axis=(0, 1)) > 1e-8
        met.append(np.concatenate([x.steps.temperatures for x in regimes])[is_used])
        weights.append(own[..., is_used])
    grid = np.unique(np.concatenate(met))
    grid = grid if len(grid) <= _POINTS else np.linspace(grid[0], grid[-1], _POINTS)

    def binned(temperatures: np.ndarray, shares: np.ndarray) -> np.ndarray:
        upper, below = np.modf(np.interp(temperatures, grid, np.arange(len(grid))))
        places = np.append(below, below + 1).astype(int)
        return np.bincount(places, np.append(shares * (1 - upper), shares * upper), _POINTS + 1)

    pairs = zip(met, weights, strict=True)
    shares = np.array([[[binned(at, x)[:-1] for x in kind] for kind in own] for at, own in pairs])
    shares /= shares.sum(axis=-1, keepdims=True)
    return Mixture(np.pad(grid, (0, _POINTS - len(grid)), mode="edge"), *shares.swapaxes(0, 1))


def _stays(
    regime: Regime, times: np.ndarray, stages: np.ndarray, has_finished: np.ndarray
) -> Float[np.ndarray, "2 life_stage step"]:
    """The time that its insects spent in each step, and how many finished in it."""
    outline, ages = regime.records.outline, regime.steps.ages
    times = np.where(np.isnan(times), outline.times, times)
    stages = np.where(np.isnan(stages), outline.stages, stages)
    stages = np.where(outline.finished > 0, stages, _NO_SPREAD)
    # The age at each milestone is taken to follow a gamma law.
    means = np.cumsum(times)[:, None]
    shapes = means**2 / np.cumsum(times**2 / stages)[:, None]
    passed = gammainc(shapes, shapes * ages / means)
    within = np.maximum(-np.diff(passed, axis=0, prepend=1.0), 0.0)
    during = (within[:, 1:] + within[:, :-1]) / 2 * np.diff(ages)
    insects = np.where(has_finished, outline.finished, outline.size)[:, None]
    return insects * np.stack([during, np.diff(passed) + 1e-9 * during])


def _moves(
    numbers: np.ndarray, vials: Sequence[Mapping[str, Any]], celsius: float, swing: float
) -> Float[np.ndarray, "2 vial"]:
    """Each vial's age at its move and its new temperature; inf where nothing changes."""
    given = [[vials[n].get(name, np.inf) for n in numbers] for name in (MOVED_AT, MOVED_TO)]
    moves = np.array(given, float)
    moves[:, (moves[1] == celsius) & (swing == 0)] = np.inf
    return moves


def _ended_before_moving(group: Scheme, numbers: np.ndarray, at: np.ndarray) -> bool:
    stayed = numbers[np.isinf(at)]
    limit = _SOON_AFTER * at[np.isfinite(at)].max()
    return bool(stayed.size) and group.of_vials(stayed.tolist()).outline.last_age <= limit


def _spells(group: Scheme, at: np.ndarray, is_chosen: np.ndarray) -> list[np.ndarray]:
    """Some of the vials, in sets whose moves came at about one age."""
    ages = np.unique(at[is_chosen])
    spell = ages[1:][ages[1:] > _OTHER_MOVE * ages[:-1]].searchsorted(at, "right")
    parts = [is_chosen & (spell == number) for number in np.unique(spell[is_chosen])]
    sizes = (group.of_vials(group.vial_numbers[own]).outline.size for own in parts)
    return parts if min(sizes) >= _FEWEST_MOVED else [is_chosen]
