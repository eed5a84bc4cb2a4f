"""Joint fits of one sheet, side by side."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxpop.inference.results.fits import Fit
from jaxpop.inference.results.shared import JointModel
from jaxpop.support.errors import InputError

# Every other option of a fit's record says which insects were read, or what was read of them.
_OF_THE_MODEL = {
    *("model", "deaths", "stages", "smoothing", "by", "conditions", "cohort", "start_dates"),
    *("temperature", "swing", "moved_at", "moved_to"),
    *("weather", "weather_checksum", "site", "curve", "mortality_curve"),
    *("rate_formula", "mortality_formula", "stages_formula", "vial_effects"),
    *("method", "priors", "draws", "warmup", "chains", "check_replicates", "check_method"),
}


class _Scores(NamedTuple):
    parameters: int
    log_likelihood: float
    aic: float
    elpd_loo: float


def compare_fits(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """AIC, likelihood-ratio tests and LOO for joint fits of the same insects.

    Args:
        fits: The fits by name, from the simplest to the fullest.

    Returns:
        A row for each fit. `aic_gap` is its AIC above the least. `statistic` and `p_value` test
        the fit in the row above against it, where that one is a special case of it. For fits by
        NUTS, `elpd_gap` is the LOO score below the highest and `elpd_gap_error` its standard error.

    Raises:
        InputError: A fit is not a joint one, or the fits are not of the same insects.
    """
    listed = list(fits.values()) if isinstance(fits, Mapping) else []
    if not listed or not all(isinstance(fit, Fit) and fit.joint for fit in listed):
        raise InputError("Give joint fits by name, as in compare_fits({'plain': a, 'food': b}).")
    if len({_insects(fit) for fit in listed}) > 1:
        raise InputError(
            "These fits are not of the same insects, so their scores cannot be compared. Fit the "
            "same file with the same roles and rows."
        )
    frame = pd.DataFrame(map(_scores, listed), index=list(fits))
    if len({fit.joint[0].deaths for fit in listed}) > 1:
        # The cascade's likelihood has the ages at death in it, so the others must too.
        log_dating, count = np.array(
            [np.sum([m.dating for m in x.joint], axis=0) for x in listed]
        ).T
        frame["log_likelihood"] += log_dating
        frame["parameters"] += count.astype(int)
        frame["aic"] += 2 * (count - log_dating)
        frame["elpd_loo"] += log_dating - count
    frame.insert(3, "aic_gap", frame["aic"] - frame["aic"].min())
    nested = [False, *map(_is_nested, listed[:-1], listed[1:])]
    frame.insert(4, "statistic", (2 * frame["log_likelihood"].diff()).clip(0).where(nested))
    frame.insert(5, "p_value", chdtrc(frame["parameters"].diff(), frame["statistic"]))
    frame["converged"] = [fit.converged for fit in listed]
    if frame["elpd_loo"].isna().all():
        return frame.drop(columns="elpd_loo")
    best = listed[int(np.nanargmax(frame["elpd_loo"]))]
    frame["elpd_gap"] = frame["elpd_loo"].max() - frame["elpd_loo"]
    frame["elpd_gap_error"] = [_paired_error(best, fit) for fit in listed]
    return frame


def _insects(fit: Fit) -> str:
    options = fit.provenance.options
    counts = [sum(group.counts[fate] for group in fit.groups) for fate in fit.groups[0].counts]
    reading = {name: value for name, value in options.items() if name not in _OF_THE_MODEL}
    for name in reading.keys() & {"keep", "drop"}:
        reading[name] = sorted(map(list, reading[name]))
    return repr((fit.provenance.checksum, counts, sorted(reading.items())))


def _scores(fit: Fit) -> _Scores:
    """With E real, since rounding it would add noise to the differences."""
    rows = [
        (m.ranking[0].log_likelihood, m.ranking[0].aic, m.loo and m.loo.elpd) for m in fit.joint
    ]
    return _Scores(sum(m.parameters for m in fit.joint), *np.array(rows, float).sum(axis=0))


def _is_nested(smaller: Fit, larger: Fit) -> bool:
    """Whether the first is the second with some parameters at 0. A spread of 0 is a boundary, so
    the test of vial effects errs on the safe side, as does that of a U."""

    def parts(model: JointModel) -> set:
        found: set = {(target, *x.factors) for target, own in model.effects.items() for x in own}
        if model.has_vials:
            found.add("vials")
        if model.mortality_curve == "u-shaped":
            found.add("u-shaped")
        return found

    def frame(fit: Fit) -> list:
        curves: list = [(m.group, m.curve, m.model, m.deaths) for m in fit.joint]
        # Where conditions scatter, each has parameters of its own.
        curves += [len(fit.groups)] if fit.joint[0].scatter else []
        stages = str(fit.provenance.options["stages"]).replace("auto", "real")
        is_own = fit.joint[0].curve == "custom"
        return [curves, stages, fit.provenance.options.get("curve") if is_own else None]

    return (
        frame(smaller) == frame(larger)
        and _scores(smaller).parameters < _scores(larger).parameters
        and all(parts(a) <= parts(b) for a, b in zip(smaller.joint, larger.joint, strict=True))
    )


def _paired_error(first: Fit, second: Fit) -> float:
    """From each insect's difference, where one fit's groups lie within the other's."""
    cells = [[c for m in fit.joint if m.loo for c in m.loo.cells] for fit in (first, second)]
    if not all(cells):
        return np.nan
    coarse, fine = sorted(cells, key=lambda own: len(own[0][0]))
    columns = list(coarse[0][0])

    def kind(cell: tuple) -> tuple:
        label, outcome, lo, hi, _, _ = cell
        return *map(label.get, columns), outcome, lo, hi

    scores = {kind(cell): cell[-1] for cell in coarse}
    gaps = np.array([cell[-1] - scores.get(kind(cell), np.nan) for cell in fine])
    counts = np.array([count for *_, count, _ in fine])
    return float(np.sqrt(counts @ (gaps - np.average(gaps, weights=counts)) ** 2))
