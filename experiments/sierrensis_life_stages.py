"""Larva, then pupa, in Aedes sierrensis at six temperatures."""

from pathlib import Path

from matplotlib.figure import Figure
from real_sheets import data_folder

import jaxpop as jp
from jaxpop.report.wording import estimate_parts

fit = jp.fit(
    data_folder() / "aedes-sierrensis-couper" / "LifeHistoryTraitExp_Data.csv",
    milestone={"larva": "Date.Pupation", "pupa": "Date.Adult.Eclosion"},
    died_in={"larva": "Date.Larval.Death", "pupa": "Date.Pupal.Death"},
    start="Date.Started",
    by="Temp.Treatment",
    drop={"Temp.Treatment": 5.49},  # nobody pupated
    skip_bad_rows=True,
)

print("| °C | Insects | Phase | Mean time, days | Effective stages | Survival, % | Gap |")
print("|---|---|---|---|---|---|---|")
for group in fit.groups:
    for phase in group.phases:
        names = ("mean_time", "effective_stages", "survival")
        cells = " | ".join(" ".join(estimate_parts(phase.estimates[name], name)) for name in names)
        first = phase is group.phases[0]
        label = f"{group.group['Temp.Treatment']} | {group.n}" if first else " | "
        print(f"| {label} | {phase.name} | {cells} | {f'{group.check.gap:.1%}' * first} |")

figure = Figure(figsize=(9, 5), layout="constrained")
for ax, group in zip(figure.subplots(2, 2).flat, fit.groups[:1] + fit.groups[2:], strict=True):
    jp.report.plot_life_stages(group, ax=ax, unit="day")
    ax.set_title(f"{group.group['Temp.Treatment']} °C")
figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "sierrensis-life-stages.png", dpi=90)
