"""All that a fit says in words: its warnings, and how to read it."""

from collections.abc import Sequence

import numpy as np

from jaxpop.inference.estimates import Estimate
from jaxpop.inference.fitting.candidates import FitBatch, Specification
from jaxpop.inference.fitting.options import FitOptions
from jaxpop.inference.model.choices import MOST_FREE_STAGES
from jaxpop.inference.model.landmarks import FAINT
from jaxpop.inference.results.fits import GroupFit
from jaxpop.inference.schemes.base import Outline
from jaxpop.inference.schemes.scatter import PRIOR_SCALES

NOT_CONVERGED = (
    "The fit did not converge, so these numbers may be far from the best ones. Try a simpler "
    "--model, --curve or formula, or fix the number of --stages."
)
INTERVAL_NOT_FOUND = "The end of an interval could not be found and is left blank."
ORDER_IN_DOUBT = (
    "The two phases fit almost as well in the other order, with other shares of the deaths. Each "
    "phase's own estimates hold only for the order shown; rely on the overall ones."
)
UNRESOLVED = (
    "The likelihood could not be computed accurately, because a life stage is far sharper than the "
    "time between checks or some insect is all but impossible under the fit. Look for a mistyped "
    "date, or give fewer --stages."
)
TOO_MANY_TO_CHECK = "There are too many insects to simulate one by one, so the fit is unchecked."
FEW_VIALS = (
    "There are hardly more vials than parameters, so the spread between vials is poorly known and "
    "the intervals are rough. More replicates would help."
)
WEATHER_ENDS = (
    "The temperatures end before the last of these would have emerged, so their mean time and "
    "survival are left blank."
)
_FEW = 10
# A fit contradicts a sheet's value that is this far off, and outside its interval.
_TOLERANCES = {"mean_time": 0.02, "sd_time": 0.25, "survival": 0.03}
_WORDS = {"mean_time": "mean time", "sd_time": "spread", "survival": "survival"}


def is_identified(estimates: dict[str, Estimate]) -> bool:
    """Whether the data bound both the timing and its spread."""
    bounded = (estimates[name] for name in ("mean_time", "sd_time"))
    return all(None not in (each.value, each.low, each.high) for each in bounded)


def unfinished(outline: Outline, life_stages: Sequence[str], is_evidence: bool) -> list[str]:
    """Why a group, or some of its life stages, has no estimates."""
    if outline.finished.all():
        return []
    if life_stages:
        first = int(np.argmin(outline.finished > 0))
        later = outline.finished[first + 1 :]
        rest = " or of what follows" * bool(later.size and not later.any())
        return [
            f"None finished {life_stages[first]!r}, so nothing can be said of its length{rest}."
        ]
    if is_evidence:
        return [f"None of the {outline.size} emerged. The joint fit counts that as evidence."]
    said = f"None of the {outline.size} emerged, so nothing can be said of development here."
    if not outline.lost:
        return [f"{said} Some may have been alive at the end, so survival is unknown too."]
    return [said]


def group_warnings(fit: GroupFit, outline: Outline, batch: FitBatch) -> list[str]:
    """Those that a group's finished fit raises."""
    said = _life_stage_warnings(fit, outline) if fit.life_stages else _end_point_warnings(fit)
    if fit.check is not None and fit.check.is_poor:
        kind = (
            f"the sheet shows {fit.check.misfit}"
            if fit.check.misfit
            else "simulations of it differ"
        )
        subject = "joint" if batch.options.is_shared else fit.model
        verdict = f"The {subject} model fits poorly (p = {fit.check.p_value:.2g}): {kind}."
        said.append(f"{verdict} {_advice(fit, batch)}".strip())
    if fit.unfinished is not None:
        said.append(
            "Observation ended while insects were still emerging, so the times and survival rest "
            "on the model's tail, beyond what was seen. Follow the insects for longer to be sure."
        )
    return said + _contradictions(fit, outline, batch)


def vials_differ(statistic: float, freedom: int) -> str:
    """That replicates differ, in a fit that treats their insects alike."""
    return (
        f"Replicate vials (cohorts) differ by more than chance: {statistic / freedom:.1f} times "
        f"the expected variance (χ² = {statistic:.0f} on {freedom} degrees of freedom). These "
        "intervals are too narrow. Add --vial-effects."
    )


def group_notes(
    fit: GroupFit, outline: Outline, batch: FitBatch, samples_real_stages: bool
) -> list[str]:
    """How to read the estimates of this model on data of this kind."""
    layout, family = batch.records.layout, fit.model.partition(":")[0]
    is_one_run = fit.model in ("uniform", "phases:1", "classes:1")
    places_deaths = outline.places_deaths and not batch.has_own_deaths
    said = []
    if layout == "samples":
        said.append(
            "Samples of different insects tell nothing of mortality. The times hold if all began "
            "the first life stage at age 0, and every stage dies, and is caught, at the same rate."
        )
    elif layout == "means":
        said.append(
            "A table of means tells nothing of mortality, nor of the shape of the times: they are "
            "taken to follow a gamma law, and that cannot be checked. The SD includes any rounding "
            "to the checks, so the stages of a brief life stage are too few."
        )
    elif batch.scheme.is_composite:
        said.append(
            "The likelihood is approximate, because repeated counts of the same insects are not "
            "independent. The intervals are widened to allow for that, and the log-likelihood must "
            "not be used for AIC or likelihood-ratio tests."
        )
    elif not outline.is_mortal:
        said.append(
            "Only those that emerged are listed, so mortality and survival are unknown, and the "
            "rate is that of leaving a stage in either way."
        )
    elif not outline.places_deaths:
        said.append(
            "No death is dated, so the data tell overall survival but not when the deaths fell; "
            "mortality is taken as even over development."
        )
    elif batch.has_own_deaths:
        said.append(
            "The ages at death have a law of their own, so they do not move the times of those "
            "that emerged. Mortality is the steady risk that would give the same survival."
        )
    if len(fit.phases) > 1 and fit.life_stages:
        within = ", within its class" * (family == "classes")
        said.append(
            "An insect's time in one life stage is taken to be independent of its time in the "
            f"others{within}."
        )
    if not is_one_run:
        said.append(
            "The overall rate and mortality are averages: those of equal stages with the same "
            "number, mean time and survival."
        )
    if family in ("slow-stage", "phases", "free") and not (is_one_run or places_deaths):
        said.append(
            "Emergence times cannot tell the order of the stages: any order fits equally well. "
            "Dated deaths under --deaths cascade, or milestones, would tell it."
        )
    if family == "slow-stage" and batch.has_own_deaths:
        said.append(
            "The slow stage's model is kept from too sharp an onset by a weak penalty, so its own "
            "number of stages owes its upper end partly to that. Compare effective stages."
        )
    if family == "free":
        said.append(
            "With a rate for each stage, the number of stages has only a lower bound, and single "
            "stages' rates, given for the best number, owe as much to the smoothing as to the data."
        )
    if batch.options.method == "nuts":
        said += _sampler_notes(batch, family, samples_real_stages)
    elif batch.is_protected and not batch.options.vial_effects:
        is_chosen = batch.options.is_auto and not (batch.options.is_shared or batch.records.classes)
        is_chosen &= layout not in ("samples", "cohorts", "means")
        causes = ["any misfit", *["the choice among the models"] * is_chosen]
        causes += ["the differences between vials"] * batch.records.names_vials
        said.append(f"The intervals are widened for {' and for '.join(causes)}.")
    return said


def shared_notes(
    batch: FitBatch, specification: Specification, curve: str, reports_own_fits: bool
) -> list[str]:
    """How to read the parameters of a joint fit."""
    experiment, options = batch.experiments[0], batch.options
    meaning = "1 ÷ mean time" if batch.has_own_deaths else "rate ÷ stages"
    said = [f"Speed is the share of development done in a unit of time: {meaning}."]
    if curve not in ("none", "linear"):
        said.append(
            "degree_days and t_base belong to a straight line through the rising part of the curve."
        )
    faint = {"logan-6": "t_min is", "custom": "t_min and t_max, unless you named them, are"}
    if curve in faint or curve.startswith("sharpe"):
        subject = faint.get(curve, "t_min and t_max are")
        said.append(f"With this curve {subject} where speed is {FAINT:.0%} of its peak.")
    if specification.mortality_curve == "u-shaped":
        said.append(
            "Mortality at T is mortality · exp(slope · x + curvature · x²), where x is "
            f"(T - {experiment.spans[0].reference:.3g}) / 10."
        )
    if any(experiment.effects.values()):
        said.append(
            "Contrasts are ratios: 1 means no effect. The other parameters are for the first level "
            "of each treatment, and the mean of each number."
        )
    if reports_own_fits:
        said.append(
            "Each condition's own numbers come from its own insects alone. Its deviation is how "
            "far they lie from the shared model."
        )
    if batch.own_estimates is not None:
        speed, hazard, stages = PRIOR_SCALES
        replicate = "batch" if experiment.is_outdoors else "temperature"
        said.append(
            f"Each {replicate} is one replicate: the conditions scatter about the curves, whose "
            "intervals allow for that. scatter is the SD of the logarithm, so 0.1 is about 10%. "
            f"With few temperatures it rests on a weak prior, half-Student with scales {speed:g} "
            f"for speed, {hazard:g} for mortality and {stages:g} for stages."
        )
    elif options.is_thermal and batch.is_protected:
        said.append(
            "The conditions are not allowed to scatter about the curve, so its intervals take its "
            "shape on trust. That needs --model auto by maximum likelihood, no --vial-effects, and "
            "five or more emerged in most conditions; outdoors, five batches or more."
        )
    if specification.has_vials:
        said.append(
            "vial_sd is the standard deviation of the logarithm between vials: 0.1 is about 10%. "
            "Estimates are for a typical vial."
        )
        if options.method == "mle":
            said.append("The likelihood over vials is Laplace's approximation; NUTS is exact.")
    if options.swing:
        said.append(
            "A swing is a daily sine that starts at its mean, rising. The sheet's ages are taken "
            "for days, unless their heading says hours or weeks."
        )
    if batch.follows_clocks and not reports_own_fits:
        said.append(
            "Rate and mortality follow the temperature, so no group has a single value of them."
        )
    elif experiment.regimes is not None:
        said.append(
            "Where the temperature changed, a group's stages, rate and mortality describe its ages "
            "as if it had not. The shared ones allow for the change."
        )
    return said


def _sampler_notes(batch: FitBatch, family: str, samples_real_stages: bool) -> list[str]:
    said = []
    if family == "free":
        said.append("The free model is sampled at the number of stages that fitted best.")
    elif samples_real_stages:
        said.append("The sampler takes each number of stages to be a real number.")
    if batch.is_protected:
        said.append(
            "NUTS takes the chosen model on trust. Unlike those of maximum likelihood, its "
            "intervals are not widened for misfit, for the choice among models, or for vials."
        )
    if batch.scheme.is_composite and batch.options.vial_effects:
        said.append(
            "With vial effects NUTS does not widen for repeated counts, so its intervals are too "
            "narrow."
        )
    return said


def _end_point_warnings(fit: GroupFit) -> list[str]:
    stages, emerged, said = fit.estimates["stages"], fit.counts["emerged"], []
    if not fit.identified:
        cause = "too few emerged, or nearly all did so between the same few checks"
        if fit.estimates["mean_time"].high is None and fit.n > emerged + fit.counts["died"]:
            cause = "too many were not seen to the end"
        said.append(
            f"The timing or its spread is not identified: {cause}. What the data cannot tell is "
            "left blank. More insects, more frequent checks or longer observation would help."
        )
    elif emerged < _FEW:
        said.append(f"Only {emerged} emerged; with so few, the intervals are rough.")
    # Of a model that the user did not name, E is a detail, and the effective number is the result.
    is_named = len(fit.ranking) < 2 and fit.model != "free"
    headline = stages if is_named else fit.estimates["effective_stages"]
    if headline.high is None and headline.low is not None:
        said.append(f"The number of stages has only a lower bound: at least {headline.low:.4g}.")
    if fit.model == "free" and stages.value == MOST_FREE_STAGES:
        said.append(f"The free model is held at its limit of {MOST_FREE_STAGES} stages.")
    return said


def _life_stage_warnings(fit: GroupFit, outline: Outline) -> list[str]:
    def named(names: Sequence[str]) -> str:
        return ", ".join(map(repr, names))

    fitted = [
        (phase, count) for phase, count in zip(fit.phases, outline.finished, strict=True) if count
    ]
    vague = [phase for phase, _ in fitted if not is_identified(phase.estimates)]
    untimed = [phase.name for phase in vague if None in vars(phase.estimates["mean_time"]).values()]
    unspread = [phase.name for phase in vague if phase.name not in untimed]
    said = [
        f"The data leave open the {what} of {named(names)}; what they cannot tell is left blank. "
        "More insects or more frequent checks would help."
        for what, names in (("mean time", untimed), ("spread and the stages", unspread))
        if names
    ]
    if few := [phase.name for phase, count in fitted if count < _FEW]:
        said.append(
            f"Fewer than {_FEW} finished {named(few)}; with so few, the intervals are rough."
        )
    return said


def _advice(fit: GroupFit, batch: FitBatch) -> str:
    """Only what would help, and never what was given."""
    options, misfit = batch.options, fit.check.misfit if fit.check else None
    if misfit == "counts heaped on some checks":
        return (
            "No smooth law follows that, and it hardly moves the mean. Were all checks at one hour?"
        )
    if misfit == "vials that differ" and batch.is_protected:
        return "The intervals allow for that."
    remedies = []
    if misfit == "vials that differ" and not options.vial_effects:
        remedies.append("--vial-effects")
    elif misfit == "a burst of deaths" and not batch.has_own_deaths and _allows_own_deaths(batch):
        remedies.append("--deaths own")
    elif misfit == "two peaks" and fit.model == "classes:2" and not batch.records.classes:
        remedies.append("--model classes:3, or --class if you know the sexes")
    elif misfit in ("two peaks", "stragglers"):
        tried = {each.model for each in fit.ranking} | {fit.model}
        if options.is_auto:  # it passes over classes only where too few emerged to tell them
            tried.add("classes:2")
        remedies += [f"--model {name}" for name in ("classes:2", "slow-stage") if name not in tried]
    if options.is_shared and not remedies:
        remedies += _shared_remedies(options)
    return f"Try {', or '.join(remedies)}." if remedies else ""


def _shared_remedies(options: FitOptions) -> list[str]:
    if not options.is_auto:
        return ["--model auto, which lets each condition keep its own numbers"]
    return ["another --curve"] * (len(options.curve_choices) == 1 and options.is_thermal) + [
        "--by, to fit each condition alone"
    ]


def _allows_own_deaths(batch: FitBatch) -> bool:
    return batch.records.layout in (None, "milestones")


def _contradictions(fit: GroupFit, outline: Outline, batch: FitBatch) -> list[str]:
    """Where the fit's numbers are not the sheet's."""
    found = []
    parts = [
        (f" of {x.name!r}", x.estimates, x.observed) for x in fit.phases if len(fit.phases) > 1
    ]
    for whose, estimates, observed in [("", fit.estimates, fit.observed), *parts]:
        for name, plain in observed.items():
            value, low, high = vars(estimates[name]).values()
            if None in (plain, value, low, high) or low <= plain <= high:
                continue
            assert plain is not None
            if abs(value - plain) > _TOLERANCES[name] * (1 if name == "survival" else plain):
                found.append(f"{_WORDS[name]}{whose} {plain:.3g}, not {value:.3g}")
    if not found or (fit.deaths == "own" and not batch.options.is_shared):
        return []
    if not batch.has_own_deaths and outline.places_deaths and _allows_own_deaths(batch):
        remedy = "The deaths may be dragging the times; --deaths own frees them."
        remedy += " So does leaving out --model, which also lets conditions differ." * (
            batch.options.is_shared and not batch.options.is_auto
        )
    elif batch.options.is_shared:
        remedy = f"Try {', or '.join(_shared_remedies(batch.options))}."
    else:
        remedy = "Try --model auto." * (not batch.options.is_auto)
    return [
        f"The model contradicts the sheet, which shows {'; '.join(found[:3])}. {remedy}".strip()
    ]
