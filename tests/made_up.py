"""Fits put together by hand from SciPy's gamma law, so that output is tested without fitting."""

import numpy as np
import xarray
from scipy import stats

from jaxpop.inference import results as r


def made_up_group(labels, mean=12.0, stages=40, survival=0.7, n=80, **changes):
    law = stats.gamma(stages, scale=mean / stages)
    times = np.arange(1.0, np.ceil(1.6 * mean))
    emerged, died = n * survival * law.cdf(times), n * (1 - survival) * np.minimum(times / mean, 1)

    def band(fitted):
        spread = 2 * np.sqrt(fitted * (1 - fitted / n))
        parts = np.round(fitted), fitted, np.maximum(fitted - spread, 0), fitted + spread
        return r.Band(*(part.tolist() for part in parts))

    def about(value, factor=1.1):
        return r.Estimate(value, value / factor, value * factor)

    grid = np.geomspace(stages / 4, stages * 4, 15)
    done, dead = emerged / n, died / n
    early = (1 - done - dead) * stats.gamma.sf(times, stages / 2, scale=mean / stages)
    shares = np.column_stack([early, 1 - done - dead - early, done, dead])
    estimates = {
        "stages": about(float(stages), 1.5),
        "rate": about(stages / mean, 1.5),
        "mortality": about(float(-np.log(survival) / mean), 1.4),
        "mean_time": about(mean, 1.04),
        "sd_time": about(float(law.std()), 1.2),
        "survival": about(survival),
    }
    parts = {
        "group": labels,
        "n": n,
        "counts": {"emerged": round(n * survival), "died": n - round(n * survival)},
        "model": "uniform",
        "log_likelihood": -123.456,
        "estimates": estimates,
        "ranking": [
            r.Candidate("uniform", -123.456, 3.0, 252.912, True, 41.0),
            r.Candidate("slow-stage", -123.0, 5.0, 256.0, True),
            r.Candidate("phases:2", None, 6.0, None, False),
        ],
        "cascade": r.FittedCascade(
            [float(stages)], [stages / mean], [estimates["mortality"].value]
        ),
        "stage_curve": r.StageCurve(
            "profile", grid.tolist(), (-11.7 * np.log(grid / stages) ** 2).tolist()
        ),
        "check": r.Check(0.42, 1000, times.tolist(), band(emerged), band(died)),
        "occupancy": r.Occupancy(
            times.tolist(), ["stages 1-20", "stages 21-40", "emerged", "dead"], shares.tolist()
        ),
    }
    return r.GroupFit(**parts | changes)


def empty_group(labels):
    """A group in which nobody emerged."""
    estimates = dict.fromkeys(r.QUANTITIES, r.Estimate()) | {"survival": r.Estimate(0.0, 0.0, 0.04)}
    return r.GroupFit(
        labels, 50, {"emerged": 0, "died": 50}, "uniform", None, estimates,
        identified=False, warnings=["Nobody emerged."],
    )  # fmt: skip


def made_up_fit(groups=None, draws=False, **changes):
    if groups is None:
        groups = [made_up_group({"temperature": 22}), empty_group({"temperature": 36.5})]
    options = {"time": "day", "by": ["temperature"], "model": "auto", "until": None}
    provenance = r.Provenance("larvae.csv", "ab" * 32, options, 7, {"jaxpop": "0.1.0"})
    parts = {"method": "mle", "provenance": provenance, "reading": ["Ages come from 'day'."]}
    if draws:
        values = np.random.default_rng(0).normal(12, 0.2, (2, 5))
        table = xarray.Dataset({"mean_time": (("chain", "draw"), values)})
        parts |= {"method": "nuts", "posterior": xarray.DataTree.from_dict({"posterior": table})}
    return r.Fit(groups, **parts | changes)
