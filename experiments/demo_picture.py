"""Draw docs/images/demo.png from the demo's fit: python experiments/demo_picture.py"""

from pathlib import Path

from matplotlib.figure import Figure

import jaxpop as jp
from jaxpop.report.canvas import house_style
from jaxpop.workflow.example import example_file

fit = jp.fit(example_file(), by="temperature", model="uniform")
warm = fit.groups[-1]
with house_style():
    figure = Figure(figsize=(10.5, 2.9), layout="constrained")
    overview, checks, totals, cohort = figure.subplots(1, 4)
    jp.report.plot_estimates(fit, "mean_time", ax=overview)
    jp.report.plot_emergence(warm, cumulative=False, ax=checks, unit="day")
    jp.report.plot_emergence(warm, ax=totals, unit="day")
    jp.report.plot_occupancy(warm, ax=cohort, unit="day")
    titles = ("Simulated larvae", "30 °C: at each check", "30 °C: running totals", "30 °C: stages")
    for ax, title in zip(figure.axes, titles, strict=True):
        ax.set_title(title, loc="left", pad=20, fontweight="bold", fontsize=10)
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "demo.png", dpi=130)
