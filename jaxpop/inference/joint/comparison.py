"""Joint fits of one sheet, side by side."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxpop.inference.joint.record import JointModel
from jaxpop.inference.results import Fit
from jaxpop.support.errors import InputError

_SAME_READING = ("time", "fate", "emerged", "died", "start", "interval", "checks", "until", "count")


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
    return repr((fit.provenance.checksum, counts, [options.get(role) for role in _SAME_READING]))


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
        effects = {(t, *e.factors) for t, own in model.effects.items() for e in own}
        return effects | {model.has_vials and "vials", model.mortality_curve == "u-shaped", False}

    def frame(fit: Fit) -> list:
        curves = [(m.group, m.curve) for m in fit.joint]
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
    scores = {(*map(label.get, columns), *rest[:3]): rest[4] for label, *rest in coarse}
    gaps = np.array([x[4] - scores.get((*map(y.get, columns), *x[:3]), np.nan) for y, *x in fine])
    counts = np.array([cell[4] for cell in fine])
    return float(np.sqrt(counts @ (gaps - np.average(gaps, weights=counts)) ** 2))
