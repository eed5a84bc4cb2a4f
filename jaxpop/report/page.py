"""The report as one HTML page that needs no other file, no script and no network."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from markupsafe import Markup

from jaxpop.inference.model.choices import LAWS
from jaxpop.inference.results import Estimate, Fit, GroupFit
from jaxpop.inference.results.fits import AGE_LEVELS, LARGE_GAP, POOR_FIT
from jaxpop.report import wording
from jaxpop.report.canvas import Easel, house_style, svg_address
from jaxpop.report.comparison import MOST_NAMED, gradient_column, plot_estimates
from jaxpop.report.joint import joint_listings, joint_notes, joint_pictures
from jaxpop.report.life_stages import stage_pictures, stage_story
from jaxpop.report.methods import methods_paragraph
from jaxpop.report.plots import plot_deaths, plot_emergence, plot_occupancy, plot_stages
from jaxpop.support.progress import progress

MOST_PICTURED = 40

_MODELS = {name: choice.meaning for name, choice in LAWS.items()}
_MODELS["life-stages"] = "each life stage has its own number of equal stages, pace and risk"


@dataclass(frozen=True)
class Picture:
    """A plot's `data:` address and the words under it."""

    address: str
    title: str
    caption: str = ""


def report_html(fit: Fit) -> str:
    """The whole page."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxpop.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["typed"] = wording.printable
    environment.filters["advice"] = _with_options_whole
    unit = wording.time_unit(fit)
    with house_style():
        overview = list(_overview(fit))
        shared = [Picture(*parts) for parts in joint_pictures(fit)]
        pictures = _group_pictures(fit, unit)
    return environment.get_template("report.html").render(
        fit=fit,
        words=wording,
        unit=unit,
        overview=overview,
        joint={"pictures": shared, "listings": joint_listings(fit), "notes": joint_notes(fit)},
        pictures=pictures,
        warnings=wording.gathered(group.warnings for group in fit.groups),
        notes=wording.gathered(group.notes for group in fit.groups),
        story=_story,
        ages=list(AGE_LEVELS),
        poor={"p_value": POOR_FIT, "gap": LARGE_GAP},
        laws=list(LAWS),
        meaning=lambda model: _MODELS.get(model.partition(":")[0], ""),
        options=_options_in_force(fit),
        methods=methods_paragraph(fit),
    )


def _with_options_whole(text: str) -> Markup:
    """Escaped text whose lines are kept, and in which no option breaks at its hyphens."""
    escaped = str(Markup("<br>").join(map(wording.printable, text.split("\n"))))
    return Markup(re.sub(r"--[a-z][a-z-]*", r'<code class="name">\g<0></code>', escaped))


def _overview(fit: Fit) -> Iterator[Picture]:
    from matplotlib.figure import Figure

    if len(fit.groups) < 2:
        return
    rows = 0 if gradient_column(fit) else min(len(fit.groups), MOST_NAMED)
    titles = {
        "mean_time": "How long development takes",
        "survival": "How many get through",
    }
    shares_stages = fit.joint and not any(group.deviation for group in fit.groups)
    if shares_stages or wording.stages_quantity(fit) == "stages":
        titles["sd_time"] = "How much individuals differ"
    else:
        titles["effective_stages"] = "More stages: closer in step"
    for quantity, title in titles.items():
        if any(group.estimates.get(quantity, Estimate()) != Estimate() for group in fit.groups):
            height = max(1.6, 0.8 + 0.18 * rows) if rows else 3.1
            figure = Figure(figsize=(3.7, height), layout="constrained")
            plot_estimates(fit, quantity, ax=figure.add_subplot())
            yield Picture(svg_address(figure), title)


def _group_pictures(fit: Fit, unit: str | None) -> dict[int, list[Picture]]:
    """Pictures by group position. Of too many groups, up to half the room goes to the doubted."""
    positions = range(len(fit.groups))
    doubted = [at for at in positions if wording.verdict(fit.groups[at]).sound is False]
    wanted = list(dict.fromkeys([*doubted[: MOST_PICTURED // 2], *positions]))[:MOST_PICTURED]
    easels: dict[str, Easel] = defaultdict(Easel)
    pictures = {}
    with progress("Drawing the report", len(wanted)) as advance:
        for position in sorted(wanted):
            pictures[position] = list(_pictures(fit.groups[position], unit, easels))
            advance(1)
    return pictures


def _pictures(group: GroupFit, unit: str | None, easels: Mapping[str, Easel]) -> Iterator[Picture]:
    if group.life_stages:
        yield from (Picture(*parts) for parts in stage_pictures(group, unit))
    else:
        yield from _end_point_pictures(group, unit, easels)
    if group.deaths_by_age and group.deaths == "own":
        yield Picture(
            easels["deaths"].picture(plot_deaths, group, unit=unit),
            "When the deaths fell.",
            "The risk among those still developing, straight from your sheet. It is rough at the "
            "last ages, when few are left.",
        )


def _end_point_pictures(
    group: GroupFit, unit: str | None, easels: Mapping[str, Easel]
) -> Iterator[Picture]:
    if group.check and group.check.times:
        yield Picture(
            easels["checks"].picture(plot_emergence, group, cumulative=False, unit=unit),
            "Found at each check.",
            "Bars are your counts, dots what the model expects."
            + (" Deaths hang below the line." if group.check.died else ""),
        )
        yield Picture(
            easels["totals"].picture(plot_emergence, group, unit=unit),
            "Running totals.",
            "Dots are yours, lines the model's. 95% of simulated repeats fall in the shading.",
        )
    if group.occupancy and group.occupancy.times:
        dated = group.check is not None and group.check.died is not None
        inferred = "The green stages" if dated else "The green stages and the ages at death"
        if group.estimates.get("survival", Estimate()) == Estimate():
            inferred = "Deaths are unknown. The green stages"
        has_runs = len(group.phases) > 1 and group.deaths != "own"
        unordered = " Their order is unknown." * (has_runs and not dated)
        inferred = inferred.replace("stages", "parts") if group.course else inferred
        yield Picture(
            easels["occupancy"].picture(plot_occupancy, group, unit=unit),
            "The cohort as it ages.",
            f"{inferred} are the model's, not seen.{unordered}",
        )
    if group.stage_curve and len(group.stage_curve.stages) > 1:
        yield Picture(
            easels["stages"].picture(plot_stages, group),
            "How many stages?",
            "The higher the curve, the better that number suits your data.",
        )


def _story(group: GroupFit, unit: str | None) -> str:
    """What happened to a group, in two or three sentences."""
    if group.life_stages:
        return stage_story(group, unit)
    fates = {
        "emerged": "emerged",
        "died": "died",
        "developing": "left the experiment still developing",
        "not_emerged": "had not emerged by the end (dead or still developing)",
    }
    seen = [f"{n:,} {fates.get(fate, fate)}" for fate, n in group.counts.items() if n]
    listed = " and ".join(filter(None, [", ".join(seen[:-1]), *seen[-1:]]))
    sentences = [f"Of {wording.counted(group.n, 'insect')}, {listed}."] if seen else []
    if len(seen) == 1 and group.n > 1:
        sentences = [f"All {listed}."]
    mean, spread, survival = (
        group.estimates.get(name, Estimate()) for name in ("mean_time", "sd_time", "survival")
    )
    if group.converged and wording.known(mean.value):
        doubt = {"poor": "By a model that fits poorly", "few data": "Very roughly"}
        opening = doubt.get(wording.verdict(group).word, "By the model")
        time = f"{wording.number(mean.value)} {wording.unit_of('mean_time', unit)} on average"
        if wording.known(spread.value):
            time += f" (individuals: give or take {wording.number(spread.value, 2)})"
        sentences.append(f"{opening}, those that emerge take {time}.")
        if wording.known(survival.value):
            share = wording.estimate_parts(survival, "survival")[0]
            sentences.append(f"An insect's chance of living to emerge is about {share}%.")
    sentences += [wording.seen_by_end(group, unit)] * bool(group.unfinished)
    if wording.verdict(group).word == "poor" and (gap := _widest_gap(group, unit)):
        sentences.append(gap)
    return " ".join(sentences)


def _widest_gap(group: GroupFit, unit: str | None) -> str:
    """The check at which the counts stray furthest from the fit."""
    check, gaps = group.check, []
    if check is None or not check.times:
        return ""
    for fate, band in (("emerged", check.emerged), ("died", check.died)):
        if band is not None:
            seen, expected = np.diff([band.observed, band.fitted], prepend=0).clip(0)
            # On this scale, chance moves small and large counts equally far.
            distances = np.abs(np.sqrt(seen + 3 / 8) - np.sqrt(expected + 3 / 8))
            at = distances.argmax()
            gaps.append((distances[at], fate, at, seen[at], expected[at]))
    _, fate, at, count, fitted = max(gaps)
    ages = f"ages {[0, *check.times][at]:.4g} and {check.times[at]:.4g}" + (
        f" {unit}s" * bool(unit)
    )
    return (
        f"The model misses most between {ages}, when {count:,.0f} {fate} and it expects "
        f"{fitted:,.{1 if fitted < 9.95 else 0}f}."
    )


def _options_in_force(fit: Fit) -> dict[str, Any]:
    unset: tuple[Any, ...] = ([], (), {})
    return {
        name: ", ".join(map(str, value)) if isinstance(value, list | tuple) else value
        for name, value in fit.provenance.options.items()
        if value is not None and value is not False and value not in unset and name != "seed"
    }
