"""The choice of each phase's number of stages, checked before JAX loads."""

from collections.abc import Sequence
from typing import Any

from jaxpop.inference.options import Stages, parse_stages
from jaxpop.support.errors import InputError

MODEL = "life-stages"


def parse_phase_stages(stages: Any, phases: Sequence[str]) -> list[Stages]:
    """Read one choice for every phase, or one for each, as a sequence or parted by commas."""
    if isinstance(stages, str):
        stages = [part.strip() for part in stages.split(",")]
    given = list(stages) if isinstance(stages, list | tuple) else [stages]
    if len(given) not in (1, len(phases)):
        raise InputError(
            f"--stages has {len(given)} values for {len(phases)} phases. Give one for all, or one "
            f"for each of {', '.join(map(repr, phases))}."
        )
    chosen = list(map(parse_stages, given))
    if any(0 < each.total < 1 for each in chosen):
        raise InputError("A life stage has one stage or more, so --stages cannot be below 1.")
    return chosen * (len(phases) // len(chosen))


def check_model(model: str, check_method: Any) -> None:
    """Refuse the options of a single cascade that named phases would ignore."""
    if model not in ("auto", MODEL):
        raise InputError(
            f"--model {model} does not apply to named life stages, each of which is one run of "
            "equal stages. Leave it out."
        )
    if check_method is not None:
        raise InputError("Life stages are checked insect by insect; leave check_method out.")
