"""What a fit of life stages says in words."""

from collections.abc import Sequence
from dataclasses import astuple

import numpy as np

from jaxpop.inference.life_stages.evidence import Evidence
from jaxpop.inference.results import POOR_FIT, GroupFit
from jaxpop.inference.wording import is_identified

NOT_CONVERGED = (
    "The fit did not converge, so these numbers may be far from the best ones. Try fixing the "
    "numbers of stages with --stages, or joining phases."
)
UNRESOLVED = (
    "The likelihood could not be computed accurately, because a phase is far sharper than the time "
    "between checks or some insect is all but impossible under the fit. Look for a mistyped date, "
    "or give fewer --stages."
)
TOO_MANY_TO_CHECK = "There are too many insects to simulate one by one, so the fit is unchecked."
_FEW = 10


def _named(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names))


def unfinished(evidence: Evidence, names: Sequence[str]) -> list[str]:
    """Why some phases have no estimates."""
    done = int((evidence.finished > 0).sum())
    if done == len(names):
        return []
    later = " or of what follows" * (done + 1 < len(names))
    return [f"None finished {names[done]!r}, so nothing can be said of its length{later}."]


def warnings_for(fit: GroupFit, evidence: Evidence) -> list[str]:
    """The doubts that a finished fit raises."""
    said = unfinished(evidence, [phase.name for phase in fit.phases])
    fitted = [fit.phases[place] for place in np.flatnonzero(evidence.finished)]
    vague = [phase for phase in fitted if not is_identified(phase.estimates)]
    untimed = [phase.name for phase in vague if None in astuple(phase.estimates["mean_time"])]
    unspread = [phase.name for phase in vague if phase.name not in untimed]
    for what, names in (("mean time", untimed), ("spread and the stages", unspread)):
        if names:
            said.append(
                f"The data leave open the {what} of {_named(names)}; what they cannot tell is "
                "left blank. More insects or more frequent checks would help."
            )
    few = zip(fitted, evidence.finished, strict=False)
    if names := [phase.name for phase, count in few if count < _FEW]:
        said.append(
            f"Fewer than {_FEW} finished {_named(names)}; with so few, the intervals tend to be "
            "too narrow."
        )
    if fit.check and fit.check.p_value is not None and fit.check.p_value < POOR_FIT:
        said.append(
            f"The model fits poorly (p = {fit.check.p_value:.2g}): experiments simulated from it "
            "seldom look like this one, so the intervals may be too narrow. Try more milestones, "
            "or splitting by vial, strain or site."
        )
    return said


def notes_for(layout: str, evidence: Evidence, *, samples_whole_stages: bool) -> list[str]:
    """How to read the estimates from data of this kind."""
    said = [
        "An insect's time in one phase is taken to be independent of its time in the others. The "
        "overall rate and mortality are averages: those of equal stages with the same number, "
        "mean time and survival."
    ]
    if layout == "samples":
        said.append(
            "Samples of different insects tell nothing of mortality. The times hold if all began "
            "the first phase at age 0, and every stage dies, and is caught, at the same rate."
        )
    elif layout == "cohorts":
        said.append(
            "The likelihood is approximate, because repeated counts of the same insects are not "
            "independent. The intervals are widened to allow for that, and the log-likelihood "
            "must not be used for AIC or likelihood-ratio tests."
        )
    elif not evidence.is_mortal:
        said.append(
            "No deaths are recorded, so mortality and survival are unknown, and a rate is that of "
            "leaving a stage in either way."
        )
    if samples_whole_stages:
        said.append("The sampler takes each phase's number of stages to be a real number.")
    return said
