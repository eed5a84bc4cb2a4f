"""What a joint fit is asked for, checked before any work starts."""

import re
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from jaxpop.inference.joint.grammar import Formula, parse_formula
from jaxpop.inference.joint.record import TARGETS
from jaxpop.support.errors import InputError

RANKED_CURVES = ("linear", "briere", "lactin-2", "logan-6", "sharpe-schoolfield")
CURVE_NAMES = (*RANKED_CURVES, "sharpe-schoolfield-full")
MORTALITY_CURVES = ("constant", "u-shaped")

_ALIASES = {"degreedays": "linear", "briere1": "briere", "brière": "briere", "lactin": "lactin-2"}
_ALIASES |= {"logan": "logan-6", "schoolfield": "sharpe-schoolfield"}


@dataclass(frozen=True, kw_only=True)
class JointOptions:
    """The keywords of `jaxpop.fit` that make a fit joint."""

    temperature: str | None = None
    weather: Any = None
    site: str | None = None
    curve: str | Callable[..., Any] | None = None
    mortality_curve: str | None = None
    rate_formula: str | None = None
    mortality_formula: str | None = None
    stages_formula: str | None = None
    vial_effects: bool = False

    def __post_init__(self) -> None:
        if self.temperature is not None and self.weather is not None:
            raise InputError("Give --temperature for constant temperatures or --weather, not both.")
        if self.temperature is not None and not isinstance(self.temperature, str):
            raise InputError(f"--temperature must name a column, not {self.temperature!r}.")
        if not self.is_thermal and (self.curve or self.mortality_curve):
            raise InputError(
                "A curve needs temperatures: add --temperature with their column, or --weather."
            )
        if self.site is not None and self.weather is None:
            raise InputError("--site says whose weather each cohort had; add --weather.")
        _ = self.curve_choices, self.mortality_choices, self.formulas

    @property
    def is_thermal(self) -> bool:
        """Whether the rates depend on temperature."""
        return self.temperature is not None or self.weather is not None

    @property
    def is_joint(self) -> bool:
        """Whether anything is shared between groups or cohorts."""
        return self.is_thermal or self.vial_effects or bool(self.formulas)

    @property
    def curve_choices(self) -> list[str | Callable[..., Any]]:
        """The curves to try."""
        if not self.is_thermal:
            return ["none"]
        if callable(self.curve):
            return [self.curve]
        return list(_chosen("--curve", self.curve, CURVE_NAMES, RANKED_CURVES))

    @property
    def mortality_choices(self) -> tuple[str, ...]:
        """The shapes of mortality to try."""
        if not self.is_thermal:
            return ("constant",)
        return _chosen("--mortality-curve", self.mortality_curve, *[MORTALITY_CURVES] * 2)

    @property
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
        named = [self.temperature, self.site]
        named += [each.column for formula in self.formulas.values() for each in formula.variables]
        return list(dict.fromkeys(str(name) for name in named if name is not None))

    def described(self) -> dict[str, Any]:
        """The options in force, for the record of the run."""
        given = {each.name: getattr(self, each.name) for each in fields(self)}
        if callable(self.curve):
            given["curve"] = f"function {getattr(self.curve, '__name__', 'without a name')}"
        if self.weather is not None:
            given |= {"weather": self.weather.source, "weather_checksum": self.weather.checksum}
        return {name: value for name, value in given.items() if value}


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
