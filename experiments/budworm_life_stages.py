"""Five instars and the pupa of western spruce budworm in the field."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from real_sheets import data_folder
from scipy.optimize import minimize
from scipy.special import expit, xlogy

import jaxpop as jp
from jaxpop.report.wording import estimate_parts

STAGES = [*(f"larva {number}" for number in range(1, 6)), "pupa", "adult"]

table = pd.read_csv(data_folder() / "budworm-dennis" / "budworm_table.csv")
table = table.rename(columns={f"stage{k}": name for k, name in enumerate(STAGES, 1)})
(group,) = jp.fit(table, time="ddeg", stage_counts=STAGES, model="uniform").groups

print("| Phase | Mean length, degree-days | Spread (SD) | Stages |")
print("|---|---|---|---|")
for name, estimates in [*((p.name, p.estimates) for p in group.phases), ("all", group.estimates)]:
    cells = (" ".join(estimate_parts(estimates[q], q)) for q in ("mean_time", "sd_time", "stages"))
    print(f"| {name} | {' | '.join(cells)} |")


def logistic_deviance(parameters):
    """A threshold for each moult on a logistic clock whose variance grows with degree-days."""
    heat, thresholds = table[["ddeg"]].to_numpy(), np.exp(parameters[1:]).cumsum()
    below = expit((thresholds - heat) / np.sqrt(np.exp(parameters[0]) * heat))
    return -2 * xlogy(table[STAGES].to_numpy(), np.diff(below, prepend=0, append=1)).sum()


peer = minimize(logistic_deviance, np.log([2, *[100] * 6]), method="Powell", tol=1e-10)
count = 2 * len(group.phases)
print(
    f"\nLog-likelihood {group.log_likelihood:.1f} with {count} parameters (AIC "
    f"{2 * count - 2 * group.log_likelihood:.1f}); the check's p is {group.check.p_value:.3f}. "
    f"A cumulative logistic model, with a threshold for each moult and a variance proportional to "
    f"degree-days, has {-peer.fun / 2:.1f} with {peer.x.size} "
    f"(AIC {2 * peer.x.size + peer.fun:.1f})."
)

figure = Figure(figsize=(8, 3.2), layout="constrained")
jp.report.plot_life_stages(group, ax=figure.add_subplot()).set_xlabel("Degree-days above 5.5 °C")
figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "budworm-life-stages.png", dpi=100)
