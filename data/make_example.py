"""Simulate the example that `jaxpop demo` fits: python data/make_example.py

No real insect is behind these numbers. Plain NumPy follows each larva through its stages, with
none of jaxpop's own code, so the example also tests jaxpop against a known truth.
"""

import csv
import math
import sys
from pathlib import Path

import numpy as np

LARVAE = 150
STAGES = 40
# Temperature in °C: (promotions a day, deaths a day), the same in every stage.
RATES = {18: (1.8, 0.012), 24: (3.2, 0.010), 30: (4.6, 0.055)}


def rear(generator: np.random.Generator, rate: float, mortality: float) -> tuple[int, str]:
    """The daily check at which one larva was found emerged or dead, and which of the two."""
    age = 0.0
    for _ in range(STAGES):
        age += generator.exponential(1 / (rate + mortality))
        if generator.random() < mortality / (rate + mortality):
            return math.ceil(age), "died"
    return math.ceil(age), "emerged"


def write_example(path: Path) -> None:
    """One row for each larva."""
    generator = np.random.default_rng(1)
    with path.open("w", newline="", encoding="utf-8") as file:
        sheet = csv.writer(file, lineterminator="\n")
        sheet.writerow(["temperature", "day", "fate"])
        for temperature, rates in RATES.items():
            sheet.writerows((temperature, *rear(generator, *rates)) for _ in range(LARVAE))


if __name__ == "__main__":
    beside = Path(__file__).with_name("simulated_larvae.csv")
    write_example(Path(sys.argv[1]) if len(sys.argv) > 1 else beside)
