"""The options of `jaxpop simulate`, checked before JAX loads."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpop.support.errors import InputError

# The class behind each name, and how the output describes it.
METHODS = {
    "gillespie": ("Gillespie", "drawn exactly"),
    "poisson": ("PoissonLeap", "by Poisson leaps"),
    "hybrid": ("HybridLeap", "by hybrid leaps"),
    "integer-gauss": ("IntegerGaussLeap", "by integer-Gauss leaps"),
    "langevin": ("Langevin", "by Langevin steps"),
    "multinomial": ("MultinomialLeap", "by multinomial leaps"),
}
MOST_TIMES = 100_000
MOST_REPLICATES = 10**9


@dataclass(frozen=True)
class SimulationOptions:
    """All that decides a simulation's result; the command's help describes each."""

    until: float | None = None
    every: float | None = None
    replicates: int = 1000
    seed: int = 0
    method: str = "gillespie"
    step: float | None = None
    max_events: int | None = None
    set: Sequence[str] = ()
    initial: Sequence[str] = ()
    individuals_per_unit: float | None = None
    keep: Sequence[str] = ()
    count_events: bool = False
    summary_only: bool = False

    def __post_init__(self) -> None:
        for name in ("until", "every", "step"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"--{name} must be a time above 0, not {value:g}.")
        if not 1 <= self.replicates <= MOST_REPLICATES:
            raise InputError(
                f"--replicates must be from 1 to {MOST_REPLICATES:,}, not {self.replicates}."
            )
        if not 0 <= self.seed < 2**63:
            raise InputError(f"--seed must be a whole number of 0 or more, not {self.seed}.")
        if self.method not in METHODS:
            raise InputError(
                f"--method {self.method} is not understood. Use one of: {', '.join(METHODS)}."
            )
        if self.method == "gillespie" and self.step is not None:
            raise InputError("Exact paths take no --step. Remove it, or choose another --method.")
        if self.method != "gillespie" and self.step is None:
            raise InputError(f"--method {self.method} needs --step, the length of a leap.")
        if self.max_events is not None and (self.method != "gillespie" or self.max_events < 1):
            raise InputError("--max-events must be 1 or more, and goes with --method gillespie.")
        if self.count_events and self.summary_only:
            raise InputError("--count-events adds to the paths, which --summary-only leaves out.")

    def times(self, usual_end: float) -> np.ndarray:
        """From 0 to the end; by default in 20 to 200 steps of a power of ten."""
        end = self.until or usual_end
        # Here and below, 1e-9 keeps rounding from tipping a whole number over to the next.
        exponent = math.floor(math.log10(end) - math.log10(20) + 1e-9)
        gap = self.every or 10.0**exponent
        if not end <= MOST_TIMES * gap:
            raise InputError(
                f"--until {end:g} with --every {gap:g} makes more than {MOST_TIMES:,} times. "
                "Raise --every."
            )
        steps = range(max(math.ceil(end / gap - 1e-9), 1))
        # Rounded, so that a spreadsheet shows 0.3 and not 0.30000000000000004.
        return np.array([*(float(f"{step * gap:.12g}") for step in steps), end])


def named_values(flag: str, pairs: Sequence[str]) -> dict[str, Any]:
    """`NAME=1.5` as a number and `NAME=1,2` as a list, by name."""
    values: dict[str, Any] = {}
    for pair in pairs:
        name, _, text = (part.strip() for part in pair.rpartition("="))
        try:
            numbers = [float(part) for part in text.split(",")]
        except ValueError:
            numbers = [math.nan]
        if not name or not np.isfinite(numbers).all():
            raise InputError(f"{flag} {pair} is not understood. Write it as {flag} NAME=NUMBER.")
        if name in values:
            raise InputError(f"{flag} gives {name} twice. Remove one.")
        values[name] = numbers if len(numbers) > 1 else numbers[0]
    return values
