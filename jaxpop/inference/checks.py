"""Predictive checks: the experiment beside replicates of it drawn from the fit."""

from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxpop.cascade.cohorts import draw_cohorts
from jaxpop.cascade.phases import Phases
from jaxpop.inference.groups import Group
from jaxpop.inference.results import Band, Check
from jaxpop.inference.schedule import Shares, recorded_shares, spread_cells
from jaxpop.observations.cells import Outcome
from jaxpop.support.errors import InputError

_MOST_SIMULATED_STAGES = 300  # each stage adds two events to the program that is compiled


def predictive_check(
    group: Group,
    times: Float[np.ndarray, " check"],
    fitted: Shares,
    slopes: Shares,
    cohorts: Shares,
    rng: np.random.Generator,
) -> Check:
    """Censor whole simulated cohorts as the experiment was censored, and compare.

    The statistic is Pearson's, over intervals pooled until each expects a few insects, less the
    part that moving the parameters would remove. That stands for refitting every replicate, and
    without it the p-value would seldom be small.

    Args:
        group: What was seen.
        times: The checks, the last being inf.
        fitted: The chance of each event under the fit.
        slopes: How those chances change with one standard error of each parameter.
        cohorts: Counts in replicates of the group's size, [replicate, check].
        rng: For the censoring.
    """
    spread = spread_cells(group, times, fitted)
    recorded = np.concatenate(recorded_shares(group, times, spread))
    replicated = rng.binomial(np.concatenate(cohorts, axis=-1), recorded)
    expected, changes = (group.size * recorded * np.concatenate(x, -1) for x in (fitted, slopes))

    kinds = np.array([group.outcome == Outcome.EMERGED, group.is_dated_death])
    is_event = kinds.any(axis=0)
    placed = kinds[:, is_event] @ rng.multinomial(group.count[is_event], spread[is_event])
    counts = np.vstack([placed.ravel(), replicated])
    p_value = _p_value(group.size, counts, expected, changes)

    observed = (kinds * group.count) @ spread
    bands = [
        _band(*parts)
        for parts in zip(observed, np.split(expected, 2), np.split(replicated, 2, -1), strict=True)
    ]
    died = bands[1] if group.places_deaths else None
    return Check(p_value, len(replicated), times[:-1].tolist(), bands[0], died)


def direct_cohorts(
    key: PRNGKeyArray, size: int, shares: Shares, replicates: int, width: int
) -> Shares:
    """Cohorts as from `sample_cohorts`, padded to `width` checks to share a compilation."""
    checks = shares.emerged.shape[-1]
    padding = [(0, 0)] * (shares.emerged.ndim - 1) + [(0, width - checks)]
    emerged, died = (np.pad(part, padding) for part in shares)
    drawn = draw_cohorts(key, size, np.zeros(width), emerged, died, replicates)
    return Shares(np.asarray(drawn.emerged)[:, :checks], np.asarray(drawn.died)[:, :checks])


def process_cohorts(
    key: PRNGKeyArray, size: int, draws: Phases, times: Float[np.ndarray, " check"], method: Any
) -> Shares:
    """Cohorts simulated event by event with `method`, one for each of the stacked cascades."""
    from jaxpop.process import catalogue
    from jaxpop.simulation.run import simulate

    if not np.all(draws.stages == draws.stages.round()):
        raise InputError("A check by simulated events needs whole stages; use stages='auto'.")
    lengths = np.asarray(draws.stages, int)
    totals = lengths.sum(axis=-1)
    if totals.max() > _MOST_SIMULATED_STAGES:
        raise InputError(
            f"A check by simulated events allows {_MOST_SIMULATED_STAGES} stages, and this fit has "
            f"up to {totals.max()}. Fix `stages` at fewer, or leave check_method out."
        )
    # Draws differ in E. All share the longest chain, and a shorter one starts part of the way in.
    rates, mortality = np.zeros((2, len(totals), totals.max()))
    for row, length in enumerate(lengths):
        rates[row, -totals[row] :] = np.repeat(draws.rates[row], length)
        mortality[row, -totals[row] :] = np.repeat(draws.mortality[row], length)
    starts = size * (np.arange(totals.max()) == (totals.max() - totals)[:, None])
    stage_times = 1 / (draws.rates + draws.mortality)
    mean, variance = ((lengths * stage_times**power).sum(axis=-1) for power in (1, 2))
    grid = np.append(times[:-1], times[-2] + np.max(mean + 25 * np.sqrt(variance)))

    process = catalogue.cascade(rates=np.ones(totals.max()))[0]
    paths = simulate(
        process,
        dict(zip(process.species, starts.T, strict=False)),
        grid,
        key=key,
        per_replicate={"rates": rates, "mortality": mortality},
        method=method,
        count_events=True,
        show_progress=False,
    )
    if not paths.ok.all():
        raise InputError(
            f"{np.sum(~paths.ok)} simulated cohorts did not finish with {method}; use "
            "another method, or leave check_method out."
        )
    events = np.diff(np.asarray(paths.event_counts), axis=1, prepend=0)
    return Shares(events[..., -1], events[..., ::2].sum(axis=-1))


def _p_value(
    size: int, counts: np.ndarray, expected: np.ndarray, changes: np.ndarray
) -> float | None:
    """The share of replicates (rows after the first) that stray at least as far as the data."""
    pools = _pools(expected, least=max(2.0, size / 100))

    def pooled(values: np.ndarray, total: float) -> np.ndarray:
        return np.concatenate([values @ pools, total - values.sum(-1, keepdims=True)], axis=-1)

    means = pooled(expected, size)
    used = means > 0.01
    scale = np.sqrt(means[used])
    residuals = (pooled(counts, size) - means)[:, used] / scale
    _, strengths, directions = np.linalg.svd(
        pooled(changes, 0)[:, used] / scale, full_matrices=False
    )
    fitted = directions[strengths > 0.25]
    if used.sum() - 1 <= len(fitted):
        return None
    distances = (residuals**2).sum(axis=-1) - ((residuals @ fitted.T) ** 2).sum(axis=-1)
    return float(np.mean(distances >= distances[0] - 1e-9))


def _pools(expected: np.ndarray, least: float) -> Float[np.ndarray, "interval pool"]:
    """Join neighbouring intervals, of emergence and then of death, until each expects `least`."""
    labels: list[int] = []
    for series in np.split(expected, 2):
        pool = max(labels, default=-1) + 1
        held, remaining = 0.0, series.sum()
        for value in series:
            if held >= least and remaining >= least / 2:
                pool, held = pool + 1, 0.0
            labels.append(pool)
            held, remaining = held + value, remaining - value
    return np.eye(labels[-1] + 1)[labels]


def _band(observed: np.ndarray, expected: np.ndarray, replicated: np.ndarray) -> Band:
    low, high = np.quantile(np.cumsum(replicated[:, :-1], axis=-1), [0.025, 0.975], axis=0)
    totals = (np.cumsum(series[:-1]) for series in (observed, expected))
    return Band(*(series.tolist() for series in (*totals, low, high)))
