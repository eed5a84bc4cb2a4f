"""The choice of model and of stages, checked before any work starts."""

import math
import re
from numbers import Integral, Real
from typing import NamedTuple

from jaxpop.support.errors import InputError

MOST_STAGES = 10_000
MOST_FREE_STAGES = 200
MOST_PHASES = 5


class Stages(NamedTuple):
    """How E is chosen: whether it is a whole number, and its fixed value, or 0 if it is fitted."""

    is_whole: bool
    total: float = 0.0


def parse_stages(stages: str | float) -> Stages:
    """Read `auto`, `real` or a number."""
    if stages in ("auto", "real"):
        return Stages(is_whole=stages == "auto")
    try:
        total = float(stages)
    except (TypeError, ValueError):
        total = math.nan
    if not 0 < total <= MOST_STAGES:
        raise InputError(
            f"--stages {stages} is not understood. Use auto, real, or a number of stages "
            f"above 0 and up to {MOST_STAGES:,}."
        )
    return Stages(total.is_integer(), total)


def models_to_try(model: str, stages: Stages) -> list[str]:
    """The models that a choice stands for, simplest first."""
    if model == "auto":
        has_room = stages.total == 0 or stages.total >= 2
        return ["uniform", "slow-stage", "phases:2"] if has_room else ["uniform"]
    fewest = {"uniform": 0, "free": 1, "slow-stage": 2}.get(model)
    if match := re.fullmatch(r"phases:([0-9]{1,3})", str(model)):
        fewest = int(match[1]) if 1 <= int(match[1]) <= MOST_PHASES else None
    if fewest is None:
        raise InputError(
            f"--model {model} is not understood. Use auto, uniform, slow-stage, free, or "
            f"phases:K with K from 1 to {MOST_PHASES}, such as phases:2."
        )
    if 0 < stages.total < fewest:
        raise InputError(f"--model {model} needs --stages {fewest} or more, not {stages.total:g}.")
    if model == "free" and not (stages.is_whole and stages.total <= MOST_FREE_STAGES):
        raise InputError(
            "--model free has a rate for each stage, so it needs --stages auto or a whole number "
            f"up to {MOST_FREE_STAGES}. For more stages, or a real number, use --model phases:K."
        )
    return [model]


def check_options(
    method: str, seed: int, smoothing: float, check_replicates: int, *, has_priors: bool
) -> None:
    """Refuse values of the remaining options that no fit could use."""
    if method not in ("mle", "nuts"):
        raise InputError(f"--method {method} is not understood. Use mle or nuts.")
    if has_priors and method != "nuts":
        raise InputError("Priors have no effect on maximum likelihood; add method='nuts'.")
    if not isinstance(seed, Integral) or not 0 <= int(seed) < 2**63:
        raise InputError(f"--seed must be a whole number of 0 or more, not {seed}.")
    if not isinstance(smoothing, Real) or not 0 < float(smoothing) < math.inf:
        raise InputError(f"--smoothing must be a number above 0, not {smoothing}.")
    if not isinstance(check_replicates, Integral) or not (
        check_replicates == 0 or 20 <= int(check_replicates) <= 100_000
    ):
        raise InputError(
            f"--check-replicates must be from 20 to 100,000, or 0 for no check; "
            f"not {check_replicates}."
        )
