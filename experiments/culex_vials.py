"""Culex in three vials at each of five temperatures, fitted without and with vial effects."""

import thermal_studies as study

import jaxpop as jp
from jaxpop.report.wording import estimate_parts

culex = jp.read_observations(
    study.data_folder() / "culex-constant-temps" / "data_culex_all.csv",
    time="day",
    count="pupa",
    cumulative=True,
    cohort="rep",
    initial=750,
    by="temp",
)
model = {"temperature": "temp", "curve": "briere", "mortality_curve": "u-shaped"}
model |= {"model": "uniform"}
fits = {
    "Vials pooled": jp.fit(culex, **model),
    "Vial effects": jp.fit(culex, **model, vial_effects=True),
}
assert all(fit.converged for fit in fits.values())

names = "t_base", "degree_days", "vial_sd_speed", "vial_sd_mortality"
rows = [
    [name, *(" ".join(estimate_parts(f.parameters.get(name))).strip("? ") for f in fits.values())]
    for name in names
]
for name, title in (("mean_time", "Days to pupation"), ("survival", "Survival, %")):
    own = (" ".join(estimate_parts(fit.groups[1].estimates[name], name)) for fit in fits.values())
    rows.append([f"{title}, at 20 °C", *own])
rows.append(["AIC above the best", *jp.compare_fits(fits)["aic_gap"].round(1)])
study.print_table(["", *fits], rows)
print("The pooled fit warns:\n\n>", fits["Vials pooled"].groups[0].warnings[-1])

with study.panels("culex_vials") as axes:
    totals = culex.cells.query("outcome == 0").groupby("cohort")["count"].sum()
    for ax, (title, fit) in zip(axes, fits.items(), strict=True):
        jp.report.plot_thermal_curve(fit, "survival", ax=ax)
        ax.plot(culex.cohorts["temp"], totals / 7.5, "k_", label="one vial")
        ax.set_title(title)
    axes[0].legend(frameon=False)
