"""A paragraph that says how a fit was made, to adapt for the methods of a paper."""

from jaxpop.inference.results import Fit
from jaxpop.inference.results.shared import JointModel
from jaxpop.report import wording

_LAWS = {
    "uniform": "equal stages",
    "life-stages": "equal stages",
    "slow-stage": "one slow stage",
    "classes": "a mixture of classes of insects",
    "phases": "runs of equal stages",
    "free": "a smoothed rate for each stage",
}


def methods_paragraph(fit: Fit) -> str:
    """What was assumed, how it was fitted, and where the intervals and the check come from."""
    version = fit.provenance.versions.get("jaxpop", "")
    has_several = any(group.life_stages and len(group.phases) > 1 for group in fit.groups)
    whose = "Each life stage" if has_several else "Development"
    sentences = [
        f"{whose} was modelled as a sequence of stages with exponential durations (Solari and "
        f"Natiello 2014), using jaxpop {version}.",
        _likelihood(fit),
        _laws(fit),
        _shared(fit.joint),
        _intervals(fit),
    ]
    if any(group.check for group in fit.groups):
        sentences.append("The fit was checked against experiments simulated from it.")
    return " ".join(filter(None, sentences))


def _likelihood(fit: Fit) -> str:
    options = fit.provenance.options
    if options.get("mean"):
        return "The likelihood was that of the means and SDs, taking times to follow a gamma law."
    if options.get("stage_counts") or any(
        x.life_stages and x.life_stages.layout != "milestones" for x in fit.groups
    ):
        return "The data were the counts in each life stage at each sampling time."
    said = "Each event was taken to have happened at some time since the check before it"
    said = "Ages were taken as exact" if options.get("interval") == 0 else said
    if any(group.counts.get("developing") for group in fit.groups):
        said += ", and insects still developing were right-censored"
    if any(group.deaths == "own" and group.counts.get("died") for group in fit.groups):
        said += ". Ages at death had a distribution of their own"
    return f"{said}."


def _laws(fit: Fit) -> str:
    families = (group.model.partition(":")[0] for group in fit.groups if group.log_likelihood)
    used = ", or ".join(dict.fromkeys(_LAWS.get(name, name) for name in families))
    if any(len(group.ranking) > 1 for group in fit.groups):
        return f"For each group the model was chosen by AIC, and had {used}."
    return f"The model had {used}." if used else ""


def _shared(models: list[JointModel]) -> str:
    said = []
    if curves := dict.fromkeys(model.curve for model in models if model.curve != "none"):
        is_chosen = any(len({each.curve for each in model.ranking}) > 1 for model in models)
        chosen = ", chosen by AIC" * is_chosen
        said.append(f"The speed of development followed the {' or '.join(curves)} curve{chosen}.")
    if any(model.scatter for model in models):
        said.append("Conditions scattered about the curve by log-normal random effects.")
    if any(model.contrasts for model in models):
        said.append("Treatments had multiplicative effects.")
    if any(model.has_vials for model in models):
        said.append("Replicate vials had log-normal random effects.")
    return " ".join(said)


def _intervals(fit: Fit) -> str:
    if fit.method == "nuts":
        return (
            "Estimates are posterior medians with central 95% intervals, sampled by NUTS. "
            f"{wording.sampling(fit)}"
        )
    notes = (note for group in fit.groups for note in group.notes)
    widened = dict.fromkeys(note for note in notes if note.startswith("The intervals are widened"))
    return " ".join(
        [
            "Estimates are by maximum likelihood, with 95% intervals from its profile or, for "
            "derived quantities, its curvature.",
            *(note.replace(" are ", " were ", 1) for note in widened),
        ]
    )
