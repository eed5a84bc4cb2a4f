"""Division that rounds up, exactly."""

from typing import TypeVar

from jaxtyping import Array

Whole = TypeVar("Whole", int, Array)


def ceil_divide(number: Whole, divisor: int) -> Whole:
    """The least whole number at or above the quotient."""
    return -(-number // divisor)


def rounded_up(number: int, grain: int) -> int:
    """The least multiple of `grain` at or above `number`."""
    return ceil_divide(number, grain) * grain
