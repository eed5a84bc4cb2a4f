"""Run the example of docs/populations.md, draw it, and print docs/results/spray_dates.md."""

import re
import sys
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
example = {}
with redirect_stdout(sys.stderr):
    page = (DOCS / "populations.md").read_text("utf-8")
    for block in re.findall(r"^```py\n(.*?)^```", page, re.S | re.M):
        exec(block, example)

days = example["days"]
figure = Figure(figsize=(7, 4.2), layout="constrained")
above, below = figure.subplots(2, sharex=True, height_ratios=[1, 3])
above.fill_between(days, example["daily"] - 3, example["daily"] + 3, color="0.8", linewidth=0)
above.set(ylabel="°C")
print("| Spray | Adult-days in the season: median | 90% of seasons |\n| --- | --- | --- |")
for day, adults in example["adults"].items():
    label = f"day {day:g}" if np.isfinite(day) else "none"
    low, median, high = np.percentile(adults, [5, 50, 95], axis=0)
    (line,) = below.plot(days, median, label=label)
    below.fill_between(days, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    if np.isfinite(day):
        below.axvline(day, color=line.get_color(), linestyle=":")
    low, median, high = np.percentile(adults.sum(axis=1), [5, 50, 95])
    print(f"| {label} | {median:,.0f} | {low:,.0f} to {high:,.0f} |")
below.set(xlabel="day", ylabel="adults: median and 90% of seasons")
below.legend(title="spray", frameon=False, loc=(0.17, 0.6))
figure.savefig(DOCS / "images" / "spray_dates.png", dpi=100)
