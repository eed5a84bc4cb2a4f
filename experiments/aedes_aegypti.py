"""Aedes aegypti at five temperatures and four levels of food."""

import thermal_studies as study

import jaxpop as jp

fit = jp.fit(
    study.data_folder() / "aedes-aegypti-huxley" / "larvae.csv",
    model="uniform",
    temperature="temperature",
    rate_formula="C(food)",
    mortality_formula="C(food)",
    stages_formula="C(food)",
)
study.print_listings(fit, "Contrasts", "Leaving")
checked = [group.check.p_value for group in fit.groups if group.check]
limits = [
    f"{name} {each.value:.1f} °C ({each.low:.1f}–{each.high:.1f})"
    for name in ("t_min", "t_opt", "t_max")
    for each in [fit.parameters[name]]
]
print(f"The best curve is {fit.joint[0].curve}, with {', '.join(limits)}.")
print(f"The check's p is under 0.05 in {sum(p < 0.05 for p in checked)} of {len(checked)} groups.")

with study.panels("aedes_aegypti") as (left, right):
    jp.report.plot_thermal_curve(fit, ax=left)
    left.get_legend().remove()
    jp.report.plot_thermal_curve(fit, "survival", ax=right)
