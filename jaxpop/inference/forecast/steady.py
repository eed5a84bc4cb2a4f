"""Forecasts at constant temperatures."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpop.inference.forecast import treatments
from jaxpop.inference.forecast.bounds import NEGLIGIBLE, Fates, Summary
from jaxpop.inference.forecast.ensemble import Ensemble
from jaxpop.inference.forecast.request import Request
from jaxpop.inference.forecast.result import Forecast, barren
from jaxpop.inference.model.following import follow
from jaxpop.inference.model.totals import SteadyCohorts
from jaxpop.inference.results.shared import JointModel, Label
from jaxpop.support.errors import InputError

_MOST_AGES = 400
_STEADY_BLOCK = 16
_STEPS = 1536  # through which the shares in the life stages are followed
_STANDSTILL = 1e7  # a life stage that takes so many usual times is one that is never finished


def at_temperatures(request: Request, temperatures: Sequence[float] | None) -> Forecast:
    """At each constant temperature; None for a fit without a curve."""
    chosen, said = treatments.chosen_treatments(request.fit, request.treatment)
    cases, outside, parts, settings = [], [], [], []
    for model, labels in chosen:
        column, (coldest, hottest) = model.temperature, model.temperature_range or (0, 0)
        pairs = list(product(labels, temperatures or [0.0]))
        _require_known_temperatures(model, temperatures or [])
        ensemble, met = request.ensemble(model), np.array([t for _, t in pairs], float)
        full_labels = [x | {str(column): t} for x, t in pairs]
        parts.append((ensemble, ensemble.cohorts(ensemble.conditions(full_labels, met))))
        settings += [(ensemble, *pair) for pair in zip(full_labels, met, strict=True)]
        cases += [x | ({column or "temperature": t} if temperatures else {}) for x, t in pairs]
        is_outside = (met < coldest) | (met > hottest)
        outside.append(is_outside.astype(float))
        if is_outside.any():
            listed = ", ".join(f"{t:g}" for t in np.unique(met[is_outside])[:8])
            said.append(
                f"The forecast at {listed} °C is outside the fitted temperatures, {coldest:.3g} to "
                f"{hottest:.3g} °C. It is an extrapolation, and its intervals may be too narrow."
            )
    ages, names = _common_ages(parts), chosen[0][0].life_stages

    def summaries(milestone: int, ages: np.ndarray) -> Summary:
        found, place = [], 0
        for ensemble, cohorts in parts:
            for first in range(0, len(cohorts), _STEADY_BLOCK):
                own = cohorts[first : first + _STEADY_BLOCK]
                fates = _steady_fates(ensemble.record, own, ages, milestone)
                found.append(request.summary(ensemble, fates, place))
                place += len(own)
        return Summary(*map(np.concatenate, zip(*found, strict=True)))

    whole = summaries(-1, ages)
    milestones = {name: summaries(at, ages[:1]).outcomes for at, name in enumerate(names[:-1])}
    milestones |= dict.fromkeys(names[-1:], whole.outcomes)
    within = [
        request.bounder(own[0], place).shares(_within(*own, ages))
        for place, own in enumerate(settings if names else ())
    ]
    return Forecast(
        pd.DataFrame(cases),
        ages,
        *whole,
        outside=np.concatenate(outside),
        size=request.size,
        unit=request.unit,
        warnings=said + request.warnings() + barren(whole.outcomes[:, 0, 0] <= NEGLIGIBLE),
        milestones=milestones,
        life_stages={name: np.array(within)[:, at] for at, name in enumerate(names)},
        reading=request.notes(),
    )


def _within(
    ensemble: Ensemble, label: Mapping[str, Label], temperature: float, ages: np.ndarray
) -> Float[np.ndarray, "life_stage age row"]:
    steps = np.linspace(0, ages[-1], _STEPS + 1)[:, None]
    followed = follow(ensemble.population(label), np.full((_STEPS, 1), temperature), steps)
    return followed.within_at(ages[:, None, None])[:, :, 0, np.argsort(ensemble.order)]


def _steady_fates(
    model: JointModel, cases: Sequence[SteadyCohorts], ages: np.ndarray, milestone: int = -1
) -> Fates:
    def can_finish(cohorts: SteadyCohorts) -> np.ndarray:
        stages, rates, _ = cohorts.courses.runs
        with np.errstate(divide="ignore"):
            times = np.cumsum((stages / rates).sum(axis=-1), axis=-1)[..., milestone]
        return times.min(axis=-1) < _STANDSTILL * model.time_scale

    def age_at(levels: np.ndarray) -> np.ndarray:
        each = zip(cases, np.moveaxis(levels, 0, -1), strict=True)
        found = np.stack([cohorts.ages_at(own, milestone).T for cohorts, own in each], axis=1)
        return np.where(finishes, found, np.inf)

    finishes = np.array([can_finish(cohorts) for cohorts in cases])
    survival = finishes * np.array([cohorts.survival(milestone) for cohorts in cases])
    passed = np.array([cohorts.totals(ages).passed[..., milestone] for cohorts in cases])
    emerged = np.where(survival > 0, survival * np.moveaxis(passed, -1, 0), 0.0)
    return Fates(emerged, survival, np.zeros_like(survival), age_at)


def _common_ages(parts: Sequence[tuple[Ensemble, list[SteadyCohorts]]]) -> np.ndarray:
    """Whole units, or another round step, up to where nearly all have emerged in every case."""
    ends = []
    for ensemble, cases in parts:
        model = ensemble.record
        fates = _steady_fates(model, [cohorts.at([0]) for cohorts in cases], np.zeros(1))
        late = fates.age_at(np.full((1, len(cases), 1), 0.9995))[0]
        ends += [*(1.15 * late[fates.survival > NEGLIGIBLE])] or [3 * model.time_scale]
    steps = np.outer(10.0 ** np.arange(-9, 12), [1, 2, 5]).ravel()
    step = steps[max(ends) / steps <= _MOST_AGES][0]
    step = max(step, 1.0) if min(ends) >= 5 else step
    return step * np.arange(np.ceil(max(ends) / step) + 1)


def _require_known_temperatures(model: JointModel, temperatures: Sequence[float]) -> None:
    kinds = treatments.factor_kinds(model).get(str(model.temperature), set())
    for value in temperatures:
        if ("level" in kinds and value not in model.levels[str(model.temperature)]) or (
            "log" in kinds and value <= 0
        ):
            raise InputError(
                f"A formula of this fit has no value at {value:g} °C. Fit again with plain "
                f"{model.temperature} in it, or ask for a temperature of the experiment."
            )
