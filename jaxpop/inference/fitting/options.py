"""What a fit is asked for, checked before any work starts. Nothing here loads JAX."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, NamedTuple

from jaxpop.inference.model.choices import (
    CURVE_NAMES,
    LAWS,
    MORTALITY_CURVES,
    MOST_FREE_STAGES,
    MOST_PARTS,
    MOST_STAGES,
    RANKED_CURVES,
)
from jaxpop.inference.model.grammar import Formula, parse_formula
from jaxpop.inference.results.shared import TARGETS
from jaxpop.support.errors import InputError

LIFE_STAGES_MODEL = "life-stages"  # `uniform` in each of several life stages
MOST_SIMULATED_STAGES = 300  # each adds two events to the program that `check_method` compiles
_ALIASES = {"degreedays": "linear", "briere1": "briere", "brière": "briere", "lactin": "lactin-2"}
_ALIASES |= {"logan": "logan-6", "schoolfield": "sharpe-schoolfield"}
_SHARING = (
    *("temperature", "swing", "weather", "site", "curve", "mortality_curve"),
    *("rate_formula", "mortality_formula", "stages_formula", "vial_effects"),
)


class Stages(NamedTuple):
    """How E is chosen: whether it is a whole number, and its fixed value, or 0 if it is fitted."""

    is_whole: bool
    total: float = 0.0


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The keywords of `jaxpop.fit` that describe the model and the method.

    Attributes:
        checkpoint: A folder in which finished chains are kept, so that a killed run resumes.
    """

    model: str = "auto"
    deaths: Literal["own", "cascade"] | None = None
    stages: Any = "auto"
    smoothing: float = 1.0
    temperature: str | None = None
    swing: str | None = None
    weather: Any = None
    site: str | None = None
    curve: str | Callable[..., Any] | None = None
    mortality_curve: str | None = None
    rate_formula: str | None = None
    mortality_formula: str | None = None
    stages_formula: str | None = None
    vial_effects: bool = False
    method: Literal["mle", "nuts"] = "mle"
    priors: Mapping[str, Any] = field(default_factory=dict)
    draws: int = 1000
    warmup: int = 500
    chains: int = 4
    checkpoint: Path | None = None
    seed: int = 0
    check_replicates: int = 1000
    check_method: Any = None

    def __post_init__(self) -> None:
        self._check_model()
        self._check_sharing()
        self._check_method()

    @property
    def is_auto(self) -> bool:
        """Whether the duration law is left to the data."""
        return self.model == "auto"

    @property
    def is_thermal(self) -> bool:
        """Whether the rates depend on temperature."""
        return self.temperature is not None or self.weather is not None

    @property
    def is_shared(self) -> bool:
        """Whether anything is shared between groups or cohorts."""
        return self.is_thermal or self.vial_effects or bool(self.formulas)

    @property
    def law(self) -> str:
        """The duration law that was named, or that every other starts from."""
        return "uniform" if self.model in ("auto", LIFE_STAGES_MODEL) else self.model

    @cached_property
    def stage_choices(self) -> list[Stages]:
        """One choice of E for all life stages, or one for each."""
        given = self.stages.split(",") if isinstance(self.stages, str) else self.stages
        return list(map(_parse_stages, given if isinstance(given, list | tuple) else [given]))

    @property
    def curve_choices(self) -> Sequence[str | Callable[..., Any]]:
        """The curves to try."""
        if not self.is_thermal:
            return ["none"]
        if callable(self.curve):
            return [self.curve]
        return _chosen("--curve", self.curve, CURVE_NAMES, RANKED_CURVES)

    @property
    def mortality_choices(self) -> tuple[str, ...]:
        """The shapes of mortality to try."""
        if not self.is_thermal:
            return ("constant",)
        return _chosen(
            "--mortality-curve", self.mortality_curve, MORTALITY_CURVES, MORTALITY_CURVES
        )

    @cached_property
    def formulas(self) -> dict[str, Formula]:
        """The formulas that were given, by what they act on."""
        given = self.rate_formula, self.mortality_formula, self.stages_formula
        flags = "--rate-formula", "--mortality-formula", "--stages-formula"
        return {
            target: parse_formula(text, flag)
            for target, text, flag in zip(TARGETS, given, flags, strict=True)
            if text is not None
        }

    @property
    def columns(self) -> list[str]:
        """The columns of the sheet that these options name, as they were typed."""
        named = [self.temperature, self.swing, self.site]
        named += [each.column for formula in self.formulas.values() for each in formula.variables]
        return list(dict.fromkeys(str(name) for name in named if name is not None))

    def stages_of(self, life_stages: Sequence[str]) -> list[Stages]:
        """The choice for each of these life stages, or for a single end point if there are none."""
        chosen, count = self.stage_choices, max(len(life_stages), 1)
        if len(chosen) not in (1, count):
            each = f", or one for each of {', '.join(map(repr, life_stages))}" * (count > 1)
            raise InputError(
                f"--stages has {len(chosen)} values for {count} phase{'s' * (count > 1)}. Give one "
                f"for all{each}."
            )
        if (life_stages or self.is_shared) and any(0 < each.total < 1 for each in chosen):
            raise InputError("With life stages or in a joint fit, --stages cannot be below 1.")
        return chosen * (count // len(chosen))

    def without_sharing(self) -> "FitOptions":
        """The same for groups that are fitted each on its own."""
        usual = FitOptions()
        return replace(self, **{name: getattr(usual, name) for name in _SHARING})

    def described(self) -> dict[str, Any]:
        """The options in force, for the record of the run."""
        record = {name: getattr(self, name) for name in _SHARING if getattr(self, name)}
        if callable(self.curve):
            record["curve"] = f"function {getattr(self.curve, '__name__', 'without a name')}"
        if self.weather is not None:
            record |= {"weather": self.weather.source, "weather_checksum": self.weather.checksum}
        always = ["model", "deaths", "stages", "method", "check_replicates"]
        always += ["smoothing"] * (self.model == "free")
        always += ["draws", "warmup", "chains"] * (self.method == "nuts")
        record |= {name: getattr(self, name) for name in always}
        return record | {"check_method": self.check_method and repr(self.check_method)}

    def _check_model(self) -> None:
        family, mark, count = str(self.law).partition(":")
        choice = LAWS.get(family)
        is_counted = bool(re.fullmatch("[0-9]{1,3}", count)) and 1 <= int(count) <= MOST_PARTS
        if choice is None or (not is_counted if choice.takes_count else mark):
            names = ", ".join(name + ":K" * each.takes_count for name, each in LAWS.items())
            raise InputError(
                f"--model {self.model} is not understood. Use auto, {names}, with K from 1 to "
                f"{MOST_PARTS}, such as classes:2."
            )
        fewest = choice.stages_each * int(count or 1)
        for is_whole, total in self.stage_choices:
            if 0 < total < fewest:
                raise InputError(
                    f"--model {self.model} needs --stages {fewest} or more, not {total:g}."
                )
            if family == "free" and not (is_whole and total <= MOST_FREE_STAGES):
                raise InputError(
                    "--model free has a rate for each stage, so it needs --stages auto or a whole "
                    f"number up to {MOST_FREE_STAGES}. For more stages, or a real number, use "
                    "--model phases:K."
                )
        if self.deaths not in (None, "own", "cascade"):
            raise InputError(f"--deaths {self.deaths} is not understood. Use own or cascade.")
        if not isinstance(self.smoothing, Real) or not 0 < float(self.smoothing) < math.inf:
            raise InputError(f"--smoothing must be a number above 0, not {self.smoothing}.")

    def _check_sharing(self) -> None:
        if self.temperature is not None and self.weather is not None:
            raise InputError("Give --temperature for constant temperatures or --weather, not both.")
        for flag, column in (("--temperature", self.temperature), ("--swing", self.swing)):
            if column is not None and not isinstance(column, str):
                raise InputError(f"{flag} must name a column, not {column!r}.")
        if self.swing is not None and self.temperature is None:
            raise InputError("--swing is a cycle about a chamber's mean; add --temperature.")
        if not self.is_thermal and (self.curve or self.mortality_curve):
            raise InputError(
                "A curve needs temperatures: add --temperature with their column, or --weather."
            )
        if self.site is not None and self.weather is None:
            raise InputError("--site says whose weather each cohort had; add --weather.")
        _ = self.curve_choices, self.mortality_choices, self.formulas
        if self.stages_formula and any(each.total for each in self.stage_choices):
            raise InputError("A fixed --stages has no formula. Leave out one of the two.")
        if self.stages_formula and self.model == "free":
            raise InputError(
                "With a rate for each stage their number has only a lower bound, so no formula for "
                "it can be fitted. Leave out --stages-formula, or use --model phases:K."
            )

    def _check_method(self) -> None:
        if self.method not in ("mle", "nuts"):
            raise InputError(f"--method {self.method} is not understood. Use mle or nuts.")
        if self.priors and self.method != "nuts":
            raise InputError("Priors have no effect on maximum likelihood; add method='nuts'.")
        for name, prior in self.priors.items():
            if not hasattr(prior, "log_prob") or prior.shape() != ():
                raise InputError(
                    f"The prior for {name} must be a NumPyro distribution of one number."
                )
        lengths = (("draws", 10), ("warmup", 20), ("chains", 1)) if self.method == "nuts" else ()
        for name, least in (*lengths, ("seed", 0)):
            value = getattr(self, name)
            if not isinstance(value, Integral) or not least <= int(value) < 2**63:
                raise InputError(
                    f"--{name} must be a whole number of {least} or more, not {value}."
                )
        count = self.check_replicates
        if not isinstance(count, Integral) or not (count == 0 or 20 <= int(count) <= 100_000):
            raise InputError(
                f"--check-replicates must be from 20 to 100,000, or 0 for no check; not {count}."
            )
        if self.check_method is None:
            return
        if self.is_shared:
            raise InputError("A joint fit draws its checks directly; leave check_method out.")
        if any(not x.is_whole or x.total > MOST_SIMULATED_STAGES for x in self.stage_choices):
            raise InputError(
                f"A check by simulated events needs whole stages, {MOST_SIMULATED_STAGES} at most; "
                "use stages='auto', or leave check_method out."
            )


def _parse_stages(stages: Any) -> Stages:
    """Read `auto`, `real` or a number."""
    if (word := str(stages).strip()) in ("auto", "real"):
        return Stages(is_whole=word == "auto")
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


def _chosen(
    flag: str, given: Any, names: tuple[str, ...], auto: tuple[str, ...]
) -> tuple[str, ...]:
    def bare(name: object) -> str:
        return re.sub(r"[-_ ]", "", str(name).lower())

    if given is None or bare(given) == "auto":
        return auto
    name = ({bare(name): name for name in names} | _ALIASES).get(bare(given))
    if name not in names:
        raise InputError(f"{flag} {given} is not understood. Use auto, {', '.join(names)}.")
    return (str(name),)
