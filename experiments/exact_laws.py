"""The master equation beside Pollett's laws and the SBML stochastic test suite in ../shared."""

import sys
from decimal import Decimal
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxpop as jp
from jaxpop.report.canvas import RED, house_style

ROOT = Path(__file__).resolve().parents[1]
SUITE = ROOT.parent / "shared" / "data" / "dsmts"
CASES = {
    "immigration-death": {
        **{case: {"X": 250} for case in (20, 21, 22, 26, 37)},
        23: {"X": 11_000},
        25: {"X": 200, "Sink": 600},
        38: {"X": 400},
    },
    "dimerisation": {30: None, 34: {"P2": 50}, 35: {"P2": 50}},
}


def equilibrium_laws():
    print("| Parasites | `stationary` | `master_equation` at t = 50 |\n| --- | --- | --- |")
    for model, totals, thetas in (
        (jp.catalogue.parasites(), [100], [100.0]),
        (jp.catalogue.two_parasites(), [60, 40], [100.0, 25.0]),
    ):
        process, start, params = model
        options = {"params": params, "limits": dict(zip(process.species, totals, strict=True))}
        laws = (
            jp.master.stationary(process, start, **options),
            jp.master_equation(process, start, [50.0], **options),
        )
        exact = jp.master.parasite_law(totals, thetas)
        errors = [f"{np.abs(law.marginal(*process.species) - exact).max():.0e}" for law in laws]
        print(f"| {' and '.join(map(str, totals))} | {' | '.join(errors)} |")


def last_digits(found, texts):
    """The largest difference, in units of the last digit printed."""
    units = np.array([10.0 ** Decimal(text).as_tuple().exponent for text in texts])
    return np.max(np.abs(np.asarray(found) - np.array(texts, dtype=float)) / units)


def stochastic_suite():
    print("\n| Case | Model | States | Mean | sd | Largest error of the sd |")
    print("| --- | --- | --- | --- | --- | --- |")
    for kind, cases in CASES.items():
        for case, limits in sorted(cases.items()):
            stem = SUITE / f"{case:05}" / f"{case:05}"
            process, start, params = jp.read_sbml(f"{stem}-sbml-l3v2.xml")
            table = pd.read_csv(f"{stem}-results.csv", dtype=str)
            times = table["time"].astype(float)
            law = jp.master_equation(process, start, times, params=params, limits=limits)
            means, sds = (table[[f"{name}-{x}" for name in law.species]] for x in ("mean", "sd"))
            mean = last_digits(law.mean.ravel(), means.to_numpy().ravel())
            sd = last_digits(law.sd.ravel(), sds.to_numpy().ravel())
            gap = np.abs(law.sd - sds.to_numpy(float)).max()
            print(f"| {case} | {kind} | {len(law.states):,} | {mean:.2f} | {sd:.2f} | {gap:.0e} |")


def draw_limits(total=1000):
    figure = Figure(figsize=(8, 2.5), layout="constrained")
    limits = {"normal": 0.5, "bessel": 10 / total, "poisson": total**2 / 3}
    for ax, (kind, theta) in zip(figure.subplots(1, 3), limits.items(), strict=True):
        exact = jp.master.parasite_law(total, theta)
        shown = np.flatnonzero(exact > 1e-4)
        ax.bar(shown, exact[shown], color="#bbbbbb")
        ax.plot(shown, jp.master.parasite_limit(total, theta, kind)[shown], ".", color=RED)
        ax.set(title=f"{kind.capitalize()}, θ = {theta:,.6g}", xlabel=f"active, of {total:,}")
    figure.axes[0].set_ylabel("probability")
    figure.savefig(ROOT / "docs" / "images" / "parasite-limits.png", dpi=110)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    equilibrium_laws()
    with house_style():
        draw_limits()
    if SUITE.is_dir():
        stochastic_suite()
    else:
        print("The test suite is skipped: ../shared/data/dsmts is missing.", file=sys.stderr)
