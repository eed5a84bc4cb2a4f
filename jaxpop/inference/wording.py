"""What a group's result says in words: its warnings, and what data of its kind can tell."""

from jaxpop.inference.groups import Group
from jaxpop.inference.options import MOST_FREE_STAGES
from jaxpop.inference.results import POOR_FIT, Estimate, GroupFit

NOT_CONVERGED = (
    "The fit did not converge, so these numbers may be far from the best ones. Try a simpler "
    "model (--model uniform) or a fixed number of stages."
)
INTERVAL_NOT_FOUND = "The end of an interval could not be found and is left blank."
ORDER_IN_DOUBT = (
    "The two phases fit almost as well in the other order, with other shares of the deaths. Each "
    "phase's own estimates hold only for the order shown; rely on the overall ones."
)
_FEW = 10


def nobody_emerged(group: Group) -> str:
    """Why a group has no fit."""
    if group.size == 0:
        return "This group has no insects."
    said = f"None of the {group.size} emerged, so nothing can be said of development here."
    if group.counts["died"] < group.size:
        return f"{said} Some may have been alive at the end, so survival is unknown too."
    return said


def is_identified(estimates: dict[str, Estimate]) -> bool:
    """Whether the data bound both the timing and its spread."""
    bounded = (estimates[name] for name in ("mean_time", "sd_time"))
    return all(None not in (each.value, each.low, each.high) for each in bounded)


def warnings_for(fit: GroupFit) -> list[str]:
    """The doubts that a finished fit raises."""
    stages, emerged, said = fit.estimates["stages"], fit.counts["emerged"], []
    if not fit.identified:
        unfinished = fit.n - emerged - fit.counts["died"]
        cause = (
            "too many were not seen to the end"
            if fit.estimates["mean_time"].high is None and unfinished
            else "too few emerged, or nearly all did so between the same few checks"
        )
        said.append(
            f"The timing or its spread is not identified: {cause}. What the data cannot tell is "
            "left blank. More insects, more frequent checks or longer observation would help."
        )
    elif emerged < _FEW:
        said.append(f"Only {emerged} emerged; with so few, the intervals are rough.")
    if stages.high is None and stages.low is not None and fit.model != "free":
        said.append(
            f"The number of stages has only a lower bound: at least {stages.low:.4g}."
            + _equal_stages(fit)
        )
    if fit.model == "free" and stages.value == MOST_FREE_STAGES:
        said.append(f"The free model is held at its limit of {MOST_FREE_STAGES} stages.")
    if fit.check and fit.check.p_value is not None and fit.check.p_value < POOR_FIT:
        is_first_try = fit.model == "uniform" and len(fit.ranking) < 2
        remedy = "--model auto" if is_first_try else "--model phases:3, or --by vial or strain"
        said.append(
            f"The {fit.model} model fits poorly (p = {fit.check.p_value:.2g}): experiments "
            f"simulated from it seldom look like this one. Try {remedy}."
        )
    return said


def _equal_stages(fit: GroupFit) -> str:
    """E under the uniform model, which bounds it even where the winning model does not."""
    for other in fit.ranking[1:]:
        if other.model == "uniform" and other.converged and other.stages is not None:
            return f" Equal stages (--model uniform) fit less well and number {other.stages:.4g}."
    return ""


def notes_for(group: Group, model: str, is_sampled: bool) -> list[str]:
    """How to read the estimates of this model on data of this kind."""
    said = []
    if not group.tells_survival:
        said.append(
            "Only those that emerged are listed, so mortality and survival are unknown, and the "
            "rate is that of leaving a stage in either way."
        )
    elif not group.places_deaths:
        said.append(
            "No death is dated, so the data tell overall survival but not when the deaths fell; "
            "mortality is taken as even over development."
        )
    if model not in ("uniform", "phases:1"):
        said.append(
            "The overall rate and mortality are averages: those of equal stages with the same "
            "number, mean time and survival."
        )
        if not group.places_deaths:
            said.append(
                "Emergence times cannot tell the order of the stages: any order fits equally "
                "well. Dated deaths or stage counts would tell it."
            )
    if model == "free":
        said.append(
            "With a rate for each stage, the number of stages has only a lower bound, and single "
            "stages' rates, given for the best number, owe as much to the smoothing as to the data."
        )
        if is_sampled:
            said.append("The free model is sampled at the number of stages that fitted best.")
    return said
