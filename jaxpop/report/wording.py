"""Numbers and findings in words, the same in the terminal, the page and the plots."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeGuard

from jaxpop.inference.results import Candidate, Estimate, Fit, GroupFit, Label
from jaxpop.inference.results.fits import AGE_LEVELS

UNKNOWN = "?"
TAIL = "†"  # marks a number that rests on the model past the end of observation
METHODS = {"mle": "maximum likelihood", "nuts": "Bayesian sampling (NUTS)"}
TITLES = {
    "mean_time": "Mean time",
    "sd_time": "Spread (SD)",
    "survival": "Survival",
    "effective_stages": "Effective stages",
    "age_10": "10% emerged",
    "age_50": "50% emerged",
    "age_90": "90% emerged",
    "stages": "Stages",
    "rate": "Rate",
    "mortality": "Mortality",
}
_VERDICTS = {
    "ok": "the data are near the model's simulations",
    "poor": "the data are clearly far from the model's simulations",
    "few data": "the data leave the timing or its spread open",
    "failed": "the fit did not converge",
    "untested": "too few distinct ages to test the model, only their mean, or no check asked for",
    "none": "nobody emerged",
}

# Controls could steer a terminal, the bidirectional ones reorder the numbers beside them, and
# lone surrogates (from a file's name) cannot be encoded.
_UNPRINTABLE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
_P_VALUE = re.compile(r"(?<=\(p = )\d+(?:\.\d+)?(?:e-\d+)?(?=\))")


class Remark(NamedTuple):
    """A warning or note, with the positions of the groups that it is about."""

    text: str
    groups: list[int]


class Verdict(NamedTuple):
    """How far a group's result can be trusted; `sound` is None where nothing was checked."""

    word: str
    sound: bool | None


def printable(text: object) -> str:
    """The text as typed, with any control character spelled out."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(text))


def label(value: Label) -> str:
    """A group's value in one grouping column."""
    if value is None:
        return "(blank)"
    return f"{value:.12g}" if isinstance(value, float) else printable(value)


def group_name(group: GroupFit) -> str:
    """Such as `temperature 22, food 55`."""
    parts = [f"{printable(column)} {label(value)}" for column, value in group.group.items()]
    return ", ".join(parts) or "All insects"


def short_name(group: GroupFit) -> str:
    """Such as `22 / 55`."""
    return " / ".join(map(label, group.group.values())) or "All insects"


def group_columns(fit: Fit) -> list[str]:
    """The columns that tell the groups apart."""
    return list(dict.fromkeys(column for group in fit.groups for column in group.group))


def counted(count: int, noun: str) -> str:
    """Such as `1,200 insects` or `1 group`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def headline(fit: Fit) -> str:
    """What was fitted, and how."""
    insects = counted(sum(group.n for group in fit.groups), "insect")
    return f"{insects} in {counted(len(fit.groups), 'group')}, fitted by {METHODS[fit.method]}"


def time_unit(fit: Fit) -> str | None:
    """`day` where the file says so, by dates or by its column's name; otherwise unknown."""
    if "Ages are in days." in fit.reading:
        return "day"
    options = fit.provenance.options
    names = [
        str(options[role]).lower()
        for role in ("time", "emerged", "died", "mean")
        if options.get(role)
    ]
    if any(re.search("degree|deg_|gdd|°", name) for name in names):
        return None
    return "day" if any(re.search(r"(?<![a-z])days?(?![a-z])", n) for n in names) else None


def unit_of(quantity: str, unit: str | None) -> str:
    """The unit of one of `TITLES`, given the unit of time."""
    if quantity in ("mean_time", "sd_time", *AGE_LEVELS):
        return f"{unit}s" if unit else "time units"
    if quantity in ("rate", "mortality"):
        return f"per {unit or 'time unit'}"
    return "%" if quantity in ("survival", "share") else ""


def known(value: float | None) -> TypeGuard[float]:
    """Whether there is a number to show."""
    return value is not None and math.isfinite(value)


def number(value: float | None, digits: int = 3) -> str:
    """To a few significant digits, with an exponent only at the extremes."""
    if not known(value):
        return UNKNOWN
    if value == 0:
        return "0"
    magnitude = math.floor(math.log10(abs(float(f"{value:.{digits}g}"))))
    if not -5 < magnitude < 7:
        return f"{value:.1e}"
    return f"{value:.{max(digits - 1 - magnitude, 0)}f}"


def estimate_parts(estimate: Estimate | None, quantity: str = "") -> tuple[str, str]:
    """The value and, in brackets, its interval. A lone bound stands in for an unknown value."""
    estimate = estimate or Estimate()
    show = _STYLES.get(quantity, number)
    value, low, high = (
        show(part) if known(part) else None
        for part in (estimate.value, estimate.low, estimate.high)
    )
    if low and high:
        interval = f"{low} to {high}" if "-" in low else f"{low}–{high}"
        interval = "" if value == low == high and quantity.endswith("stages") else interval
    else:
        interval = f"over {low}" if low else f"under {high}" if high else ""
    return value or UNKNOWN, f"({interval})" if interval else ""


def stages_quantity(fit: Fit) -> str:
    """The number of stages that groups are compared by. The oldest saved fits have only E."""
    has_effective = any("effective_stages" in group.estimates for group in fit.groups)
    return "effective_stages" if has_effective else "stages"


def tail_mark(group: GroupFit, quantity: str) -> str:
    """`TAIL` if an estimate rests on what the model expects after observation ended."""
    estimate = group.estimates.get(quantity, Estimate())
    is_marked = group.unfinished is not None and quantity in group.unfinished.quantities
    return TAIL * (is_marked and estimate != Estimate())


def seen_by_end(group: GroupFit, unit: str | None) -> str:
    """What had been seen when observation ended, if that was too soon."""
    if (seen := group.unfinished) is None:
        return ""
    parts = [f"{_percent(seen.emerged)}% had emerged"] if known(seen.emerged) else []
    if known(seen.mean_time):
        parts.append(f"the mean age at emergence so far was {number(seen.mean_time)}")
    return (
        f"When observation ended, at age {seen.age:.4g}{f' {unit}s' * bool(unit)}, "
        f"{' and '.join(parts)}. The model puts {_percent(seen.still_to_emerge)}% of the survivors "
        "later than that."
    )


def plain(value: float | None, quantity: str) -> str:
    """A sheet's own value, in the style of its estimate; empty if there is none."""
    return _STYLES.get(quantity, number)(value) if known(value) else ""


def change(ratio: float | None) -> str:
    """Such as `+12%`."""
    return f"{round(100 * (ratio - 1)):+d}%" if known(ratio) else UNKNOWN


def is_fitted(group: GroupFit) -> bool:
    """Whether there was anything to fit, as there is not where nobody emerged."""
    return group.counts.get("emerged") != 0


def verdict(group: GroupFit) -> Verdict:
    """The worst that is known of a group's result, in a word."""
    if not group.converged:
        return Verdict("failed", False)
    if not is_fitted(group):
        return Verdict("none", None)
    p_value = group.check.p_value if group.check else None
    if group.check and group.check.is_poor:
        return Verdict("poor", False)
    if not group.identified:
        return Verdict("few data", False)
    return Verdict("ok", True) if known(p_value) else Verdict("untested", None)


def verdict_key(fit: Fit) -> str:
    """The meaning of each verdict that occurs."""
    words = {verdict(group).word for group in fit.groups}
    return "; ".join(f"{word} = {text}" for word, text in _VERDICTS.items() if word in words)


def sampling(fit: Fit) -> str:
    """The worst of the groups' NUTS diagnostics, or nothing if there was no sampling."""
    runs = [group.diagnostics for group in fit.groups if group.diagnostics]
    if not runs:
        return ""
    r_hat = max((run.r_hat for run in runs if known(run.r_hat)), default=math.nan)
    least = min((run.effective_samples or 0 for run in runs), default=0)
    state = "Sampling went well" if fit.converged else "Sampling failed in places"
    return (
        f"{state}: R-hat is at most {number(r_hat, 4)} (1 is ideal), the draws are worth at least "
        f"{least:,.0f} independent ones, and {sum(run.divergences for run in runs):,} diverged."
    )


def aic_gaps(group: GroupFit) -> dict[str, float | None]:
    """Each ranked model's AIC above the least."""
    best = min((entry.aic for entry in group.ranking if known(entry.aic)), default=0.0)
    return {entry.model: entry.aic - best if known(entry.aic) else None for entry in group.ranking}


def best_stages(candidate: Candidate) -> str:
    """The number of stages at which a ranked model fits best."""
    return estimate_parts(Estimate(candidate.stages), "stages")[0]


def gathered(texts: Iterable[Sequence[str]]) -> list[Remark]:
    """Each group's remarks, with those that differ at most in a p-value said once."""
    alike: dict[str, dict[int, str]] = {}
    for position, remarks in enumerate(texts):
        for text in remarks:
            alike.setdefault(_P_VALUE.sub("", text), {})[position] = text
    return [Remark(printable(_merged([*each.values()])), [*each]) for each in alike.values()]


def _merged(texts: list[str]) -> str:
    values = sorted({value for text in texts for value in _P_VALUE.findall(text)[:1]}, key=float)
    if len(values) < 2:
        return texts[0]
    return _P_VALUE.sub(f"{values[0]} to {values[-1]}", texts[0], count=1)


def whom(fit: Fit, remark: Remark, most: int = 8) -> str:
    """The groups that a remark is about; empty if it is about them all."""
    if len(remark.groups) == len(fit.groups):
        return ""
    first, others = fit.groups[remark.groups[0]], len(remark.groups) - most
    if len(remark.groups) == 1:
        return group_name(first)
    if remark.groups == [at for at, group in enumerate(fit.groups) if is_fitted(group)]:
        return "every fitted group"
    for column, value in first.group.items():
        if remark.groups == [at for at, g in enumerate(fit.groups) if g.group.get(column) == value]:
            return f"every group with {printable(column)} {label(value)}"
    names = "; ".join(short_name(fit.groups[position]) for position in remark.groups[:most])
    columns = printable(" / ".join(first.group))
    return f"{columns} {names}" + (f" and {others:,} more" if others > 0 else "")


def _percent(share: float) -> str:
    """With a decimal near 0 and 100, where rounding would claim that all die or none do."""
    percent = 100 * share
    if 0.05 <= min(percent, 100 - percent) < 1:
        return f"{percent:.1f}"
    return f"{percent:.0f}"


def _stages(stages: float) -> str:
    return f"{stages:.0f}" if stages >= 10 or float(stages).is_integer() else number(stages, 2)


_STYLES: dict[str, Callable[[float], str]] = {
    "survival": _percent,
    "share": _percent,
    "stages": _stages,
    "effective_stages": _stages,
    "sd_time": lambda value: number(value, 2),
    "rate": lambda value: number(value, 2),
    "mortality": lambda value: number(value, 2),
}
