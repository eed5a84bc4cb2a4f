"""Whether NUTS draws can be trusted, in numbers and in plain words."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from jaxpop.inference.estimates import Diagnostics

MOST_R_HAT = 1.01
LEAST_EFFECTIVE_SAMPLES = 400


class Draws(NamedTuple):
    """One posterior's draws and ArviZ's sample statistics, each [chain, draw, ...]."""

    values: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    diagnostics: Diagnostics

    @property
    def is_trustworthy(self) -> bool:
        """Whether the draws pass their diagnostics."""
        return is_trustworthy(self.diagnostics)


def diagnose(
    values: Iterable[Float[np.ndarray, "chain draw ..."]], diverged: Bool[np.ndarray, "chain draw"]
) -> Diagnostics:
    """The worst rank-normalised split R-hat and bulk effective sample size over all the values.

    ArviZ gives the same numbers, but is slower to import and to run
    (experiments/benchmarks/own_routines.py), and its interface differs between our versions.
    """
    # Imported here, since a fit by maximum likelihood would wait half a second for them.
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    series = np.concatenate([np.reshape(value, (*diverged.shape, -1)) for value in values], axis=-1)
    divergences, draws = int(diverged.sum()), diverged.size
    if np.isnan(series).any():
        return Diagnostics(
            None, None, divergences, draws, "The sampler failed: some draws are NaN."
        )
    series = series[..., (series != series[:1, :1]).any(axis=(0, 1))]
    if series.size == 0:
        return Diagnostics(None, None, divergences, draws, "The sampler failed: it never moved.")

    half = series.shape[1] // 2
    halves = np.concatenate([series[:, :half], series[:, -half:]])
    bulk = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))
    with np.errstate(divide="ignore", invalid="ignore"):
        # Folding can make a two-valued series constant; fmax then keeps the bulk's R-hat.
        r_hat = min(float(np.fmax(gelman_rubin(bulk), gelman_rubin(folded)).max()), 1e6)
        # Draws that alternate can make the estimate absurd; ArviZ bounds it in the same way.
        spacing = np.maximum(draws / effective_sample_size(bulk), 1 / np.log10(draws))
    effective = float(np.nan_to_num(draws / spacing).min())
    summary = _in_words(r_hat, effective, divergences, draws)
    return Diagnostics(r_hat, effective, divergences, draws, summary)


def is_trustworthy(diagnostics: Diagnostics) -> bool:
    """Whether the chains agree, are long enough and never diverged."""
    if diagnostics.r_hat is None or diagnostics.effective_samples is None:
        return False
    return not _faults(diagnostics.r_hat, diagnostics.effective_samples, diagnostics.divergences)


def _normal_scores(series: np.ndarray) -> np.ndarray:
    from scipy.stats import rankdata

    ranks = rankdata(series.reshape(-1, series.shape[-1]), axis=0)
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(series.shape)


def _faults(r_hat: float, effective: float, divergences: int) -> list[str]:
    faults = {
        f"its chains disagree (R-hat {r_hat:.3f}, which should be under {MOST_R_HAT})": not (
            r_hat < MOST_R_HAT
        ),
        f"its draws are worth only {effective:.0f} independent ones (it needs "
        f"{LEAST_EFFECTIVE_SAMPLES})": effective < LEAST_EFFECTIVE_SAMPLES,
        f"{divergences} of its steps diverged, so it may have missed some likely values": (
            divergences > 0
        ),
    }
    return [fault for fault, holds in faults.items() if holds]


def _in_words(r_hat: float, effective: float, divergences: int, draws: int) -> str:
    if faults := _faults(r_hat, effective, divergences):
        return (
            f"The sampler cannot be trusted here: {'; '.join(faults)}. "
            "Ask for more draws, or use a simpler model."
        )
    return (
        f"The sampler worked: its chains agree (R-hat {r_hat:.3f}), its {draws} draws are worth "
        f"{effective:.0f} independent ones, and no step diverged."
    )
