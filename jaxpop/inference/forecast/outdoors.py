"""Forecasts under recorded weather."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpop.inference.engine.batches import take
from jaxpop.inference.forecast import treatments
from jaxpop.inference.forecast.bounds import NEGLIGIBLE, Fates
from jaxpop.inference.forecast.ensemble import Ensemble
from jaxpop.inference.forecast.records import WeatherRecords, time_outside
from jaxpop.inference.forecast.request import Request
from jaxpop.inference.forecast.result import Forecast, barren
from jaxpop.inference.model.exposure import LONGEST_LIFE
from jaxpop.inference.model.following import Population, follow
from jaxpop.inference.results.shared import JointModel, Label
from jaxpop.numerics.threads import map_on_threads
from jaxpop.observations.weather import Weather
from jaxpop.support.cores import usable_cores
from jaxpop.support.errors import InputError
from jaxpop.support.progress import progress

# A fit to weather leaves its own rarest hours out of its range.
_TOLERATED_OUTSIDE = 0.05
_MOST_THREADS = 8  # each holds a block's clocks
_LIVES = 20  # usual times for which a cohort is followed, if that is longer than `LONGEST_LIFE`


class Found(NamedTuple):
    """Some cases.

    Attributes:
        outcomes: Up to the end of each life stage.
        by_day: The share emerged, and then that in each life stage if they have names.
        reach: The age at which the record ends.
    """

    outcomes: Float[np.ndarray, "case milestone outcome bound"]
    by_day: Float[np.ndarray, "case day series bound"]
    unfinished: Float[np.ndarray, " case"]
    outside: Float[np.ndarray, " case"]
    reach: Float[np.ndarray, " case"]


@dataclass(frozen=True, eq=False)
class Forecaster:
    """One treatment of one model. `per_day` is a day in the fitted sheet's unit of time."""

    request: Request
    ensemble: Ensemble
    label: dict[str, Label]
    population: Population
    per_day: float

    def records(self, weather: Weather) -> WeatherRecords:
        """The weather, for as long as such insects are followed."""
        longest = _LIVES * self.ensemble.record.time_scale / self.per_day
        return WeatherRecords(weather, max(LONGEST_LIFE, longest))

    def block_size(self, records: WeatherRecords, cases: int) -> int:
        """How many cohorts to follow at once."""
        return records.block_size(self.population.rows.slow.size, cases)

    def run(
        self,
        records: WeatherRecords,
        cohorts: Sequence[tuple[int, np.datetime64]],
        width: int,
        place: int | None,
    ) -> Found:
        """Up to `width` pairs of a site and a start. A map's cells have no `place` and no days."""
        block = records.block([*cohorts, *[cohorts[-1]] * (width - len(cohorts))])
        followed = follow(self.population, block.temperatures, block.ages, self.per_day)
        days = np.arange(0 if place is None else np.ceil(followed.ages.max()) + 1)[:, None, None]
        order, back = self.ensemble.order, np.s_[..., np.argsort(self.ensemble.order)]
        life_stages, summaries = len(followed.spared), []
        for milestone in range(life_stages):

            def age_at(levels: np.ndarray, milestone: int = milestone) -> np.ndarray:
                return followed.ages_at(levels[..., order], milestone)[back]

            shown = days if milestone == life_stages - 1 else days[:0]
            passed, reached = (
                followed.passed_by(shown, milestone),
                followed.passing.share[milestone, -1],
            )
            fates = Fates(passed[back], reached[back], followed.short_of(milestone)[back], age_at)
            summaries.append(self.request.summary(self.ensemble, fates, place))
        whole = summaries[-1]
        by_day = whole.emerged[:, :, None]
        if self.ensemble.record.life_stages:
            within = self.request.bounder(self.ensemble, place).shares(
                followed.within_at(days)[back]
            )
            by_day = np.concatenate([by_day, within.swapaxes(0, 2)], axis=2)
        ends = np.fmin(whole.outcomes[:, -1, 0], block.reach)
        outside = time_outside(block, ends, self.ensemble.record.temperature_range)
        outcomes = np.stack([each.outcomes for each in summaries], axis=1)
        found = Found(outcomes, by_day, whole.unfinished, outside, block.reach)
        for part in found[:3]:
            part[block.reach == 0] = np.nan
        return take(found, np.s_[: len(cohorts)])


def forecasters(request: Request, per_day: float) -> tuple[list[Forecaster], list[str]]:
    """One for each treatment that was asked for, and any warnings of those."""
    chosen, said = treatments.chosen_treatments(request.fit, request.treatment)
    found = []
    for model, labels in chosen:
        if model.temperature in model.levels:
            raise InputError(
                f"A formula of this fit uses {model.temperature!r}, which has no single value "
                "under weather. Fit again without it, or give a constant --temperature."
            )
        ensemble = request.ensemble(model)
        found += [Forecaster(request, ensemble, x, ensemble.population(x), per_day) for x in labels]
    return found, said


def under_weather(
    request: Request, weather: Weather, starts: Sequence[np.datetime64] | None, per_day: float
) -> Forecast:
    """At each site, from each start or else from the first reading."""
    each_treatment, said = forecasters(request, per_day)
    cohorts = [
        (site, start) for site, edges in enumerate(weather.edges) for start in starts or edges[:1]
    ]
    places = {weather.site_column or "site": [weather.sites[site] for site, _ in cohorts]}
    frame = pd.DataFrame(places if weather.sites != (None,) else {}, index=range(len(cohorts)))
    frame["start"] = np.array([start for _, start in cohorts], "datetime64[s]")
    records, frames, jobs = each_treatment[0].records(weather), [], []
    for own in each_treatment:
        width = own.block_size(records, len(cohorts))
        jobs += [(own, cohorts[at : at + width], width) for at in range(0, len(cohorts), width)]
        named = {f"group_{k}" if k in frame else k: [v] * len(frame) for k, v in own.label.items()}
        frames.append(pd.concat([pd.DataFrame(named), frame], axis=1))

    def run(place: int) -> Found:
        forecaster, own, width = jobs[place]
        return forecaster.run(records, own, width, place)

    found, model = _joined(on_all_cores(run, len(jobs))), each_treatment[0].ensemble.record
    if not found.reach.any():
        first, last = min(e[0] for e in weather.edges), max(e[-1] for e in weather.edges)
        raise no_start(first, last)
    said += [*weather.warnings, *weather_warnings(found, model), *request.warnings()]
    names = list(enumerate(model.life_stages))
    return Forecast(
        cases=pd.concat(frames, ignore_index=True),
        ages=np.arange(found.by_day.shape[1], dtype=float),
        emerged=found.by_day[:, :, 0],
        outcomes=found.outcomes[:, -1],
        unfinished=found.unfinished,
        outside=found.outside,
        size=request.size,
        unit="day",
        warnings=said,
        milestones={name: found.outcomes[:, at] for at, name in names},
        life_stages={name: found.by_day[:, :, 1 + at] for at, name in names},
        reading=[*weather.reading, *request.notes()],
    )


def no_start(first: np.datetime64, last: np.datetime64) -> InputError:
    """The refusal of starts that a record does not cover."""
    return InputError(
        f"The weather has no temperature at the start. It runs from {pd.Timestamp(first)} to "
        f"{pd.Timestamp(last)}; give a --start within it, and in no gap."
    )


def on_all_cores(run: Callable[[int], Any], count: int) -> list[Any]:
    """`run` of each number up to `count`, in order."""
    results = []
    with progress("Forecasting", count) as advance:
        for result in map_on_threads(run, range(count), min(usable_cores(), _MOST_THREADS)):
            results.append(result)
            advance(1)
    return results


def weather_warnings(found: Found, model: JointModel) -> list[str]:
    """What the cases' records leave open."""

    def among(chosen: np.ndarray) -> str:
        return f"In {chosen.sum():,} of the {len(chosen):,} cases" if len(chosen) > 1 else "Here"

    said = []
    if (missing := found.reach == 0).any():
        said.append(f"{among(missing)} the weather does not cover the start; those are left blank.")
    if (cut := found.unfinished > 0).any():
        said.append(
            f"{among(cut)} the weather ends, or has a gap, while up to "
            f"{np.nanmax(found.unfinished):.1%} of the cohort is still developing. Survival is "
            "then only bracketed, and the dates count those insects as emerging later. Give a "
            "longer record."
        )
    tolerated = _TOLERATED_OUTSIDE if model.temperature is None else 0.0
    if (strayed := found.outside > tolerated).any():
        coldest, hottest = model.temperature_range
        said.append(
            f"{among(strayed)} the weather is outside the fitted temperatures, {coldest:.3g} to "
            f"{hottest:.3g} °C, for up to {found.outside.max():.1%} of the time. Speed and "
            "mortality are extrapolated there, and the intervals may be too narrow."
        )
    return said + barren(found.outcomes[:, -1, 0, 0] <= NEGLIGIBLE)


def _joined(blocks: Sequence[Found]) -> Found:
    """Blocks end on different days. A finished cohort keeps its shares; an unfinished has none."""
    days = np.arange(max(each.by_day.shape[1] for each in blocks))
    padded = (
        x._replace(by_day=x.by_day[:, np.minimum(days, x.by_day.shape[1] - 1)]) for x in blocks
    )
    found = Found._make(map(np.concatenate, zip(*padded, strict=True)))
    found.by_day[(found.unfinished[:, None] > 0) & (days > found.reach[:, None])] = np.nan
    return found
