"""Groups fitted each on its own, as one batch of small problems."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpop.inference.engine.batches import take
from jaxpop.inference.engine.posterior import to_data_tree
from jaxpop.inference.engine.profile import Z_95
from jaxpop.inference.fitting import check, messages, pictures
from jaxpop.inference.fitting.candidates import FitBatch, Specification
from jaxpop.inference.fitting.experiment import Experiment
from jaxpop.inference.fitting.groups import Assembly, blank_result, is_resolved, model_name
from jaxpop.inference.fitting.intervals import (
    HEADLINE,
    HIGH,
    LOW,
    Numbers,
    Profiled,
    profile,
    wanted_summaries,
    with_rival,
)
from jaxpop.inference.fitting.options import FitOptions
from jaxpop.inference.fitting.priors import check_priors
from jaxpop.inference.fitting.sampling import sample_posteriors, samples_whole_stages
from jaxpop.inference.fitting.search import Search, Solution
from jaxpop.inference.model.choices import MOST_STAGES
from jaxpop.inference.model.course import COLUMNS, EFFECTIVE_STAGES, RATE, STAGES
from jaxpop.inference.results.fits import AGE_LEVELS, Candidate, GroupFit
from jaxpop.inference.schemes.base import Scheme
from jaxpop.inference.schemes.end_points import EndPoints
from jaxpop.inference.schemes.sheets import Records
from jaxpop.support.progress import progress

_FEWEST_FOR_CLASSES = 30  # emerged; with fewer, a second class is mostly fitted to single insects
_LEAST_SLACK = 0.1  # a rival with less of the deviance left has an interval within the best's


class Separately(NamedTuple):
    """Each group's result, and any posterior draws as an `xarray.DataTree`."""

    groups: list[GroupFit]
    posterior: Any


def fit_separately(groups: Sequence[Scheme], records: Records, options: FitOptions) -> Separately:
    """Fit every candidate law, then find intervals, and draws, for each group's best by AIC."""
    places = [place for place, group in enumerate(groups) if group.outline.finished.any()]
    batch = FitBatch([Experiment([groups[place]]) for place in places], records, options)
    fits = [
        None if group.outline.finished.any() else blank_result(group, batch) for group in groups
    ]
    if not places:
        return Separately([fit for fit in fits if fit], None)
    laws = candidate_laws(batch)
    if options.priors:
        parameters = batch.parameters(Specification(batch.law(laws[0])))
        check_priors(options.priors, parameters, records.life_stages, samples_whole_stages(batch))
    search, solutions = at_enough_precision(batch, lambda own: _solve(own, laws))
    batch = search.batch

    # [law, experiment]. A fit that failed is used only if they all did.
    scores = np.full((len(solutions), len(places)), np.inf)
    for own, solution in zip(scores, solutions, strict=True):
        own[solution.rows] = solution.aic + 1e12 * ~(
            solution.converged & is_resolved(solution, batch)
        )
    winners = scores.argmin(axis=0)
    assemblies: dict[int, Assembly] = {}
    curves: dict[int, Any] = {}
    for rank, everyone in enumerate(solutions):
        if not (won := np.flatnonzero(winners[everyone.rows] == rank)).size:
            continue
        with progress(f"Finding intervals ({everyone.specification.law.name})"):
            profiled = profile(everyone.subset(won), batch)
            numbers, rows = profiled.numbers(), profiled.solution.rows
            curves |= dict(zip(rows.tolist(), _stage_curves(profiled, numbers), strict=True))
            _allow_for_rivals(
                profiled, numbers, search, [x for x in solutions if x is not everyone]
            )
        key = (
            jax.random.fold_in(jax.random.key(options.seed), rank)
            if options.method == "nuts"
            else None
        )
        sampled = [None] * len(rows) if key is None else sample_posteriors(profiled, None, key)
        for row, (index, draws) in enumerate(zip(rows.tolist(), sampled, strict=True)):
            assemblies[index] = Assembly(profiled, row, take(numbers, row), draws)

    differ, *test = (
        check.vial_tests(groups) if records.names_vials else ([False] * len(groups), 0.0, 0)
    )
    with progress("Checking the fits", len(places)) as advance:
        for index, place in enumerate(places):
            assembly, group = assemblies[index], groups[place]
            fit = assembly.result(0, np.random.default_rng([options.seed, place]), differ[place])
            if fit.log_likelihood is not None:
                curve = curves[index]
                if curve is not None and assembly.draws is not None:
                    column = COLUMNS.index(curve.quantity)
                    curve = pictures.posterior_curve(assembly.drawn[0][:, 0, 0, column], column)
                fit = replace(fit, ranking=_ranking(assembly, solutions), stage_curve=curve)
                fit = with_warnings(fit, group, batch, test if differ[place] else None)
            fits[place] = fit
            advance(1)
    ordered = [assemblies[index] for index in range(len(places))]
    return Separately(
        [fit for fit in fits if fit], _posterior(ordered) if options.method == "nuts" else None
    )


def candidate_laws(batch: FitBatch) -> list[str]:
    """The laws that the choice of model stands for, simplest first."""
    options = batch.options
    if batch.records.classes:
        return [f"classes:{len(batch.records.classes)}"]
    # Counts by stage hardly tell a law's shape, and repeated ones have no true AIC.
    if not options.is_auto or batch.records.layout in ("samples", "cohorts", "means"):
        return [options.law]
    # Times alone cannot tell two long runs from one; with milestones their deaths cost too much.
    in_runs = (
        ["slow-stage"]
        if batch.has_own_deaths
        else ["slow-stage", "phases:2"] * isinstance(batch.scheme, EndPoints)
    )
    has_room = all(each.total == 0 or each.total >= 2 for each in batch.stages)
    return ["uniform", *in_runs * has_room, "classes:2"]


def at_enough_precision(
    batch: FitBatch, solve: Callable[[FitBatch], tuple[Search, list[Solution]]]
) -> tuple[Search, list[Solution]]:
    """Solve with the cheapest tables under which the first solution is accurate."""
    for precision in range(len(batch.scheme.orders)):
        search, solutions = solve(replace(batch, precision=precision))
        if is_resolved(solutions[0], search.batch).all():
            break
    return search, solutions


def with_warnings(
    fit: GroupFit, group: Scheme, batch: FitBatch, vial_test: Sequence[Any] | None
) -> GroupFit:
    """A finished result with the warnings that it calls for."""
    said = (
        messages.group_warnings(fit, group.outline, batch) if group.outline.finished.any() else []
    )
    allows_for_vials = batch.options.vial_effects or (
        batch.is_protected and batch.options.method == "mle"
    )
    if vial_test is not None and not allows_for_vials:
        said.append(messages.vials_differ(*vial_test))
    return replace(fit, warnings=fit.warnings + said)


def _solve(batch: FitBatch, laws: Sequence[str]) -> tuple[Search, list[Solution]]:
    search, solutions = Search(batch, [Specification(batch.law("uniform"))]), []
    is_rich = batch.of_outlines("finished")[:, -1] >= _FEWEST_FOR_CLASSES
    with progress("Fitting", len(laws)) as advance:
        for name in laws:
            rows = np.flatnonzero(is_rich | (name != "classes:2" or len(laws) == 1))
            if rows.size:
                solutions.append(search.solve(batch.law(name), rows=rows))
            advance(1)
    return search, solutions


def _allow_for_rivals(
    profiled: Profiled, numbers: Numbers, search: Search, rivals: Sequence[Solution]
) -> None:
    """Take in every value that some candidate allows, once it has paid its AIC above the best."""
    best, batch = profiled.solution, profiled.batch
    rows = 1 + len(batch.stages) * (len(batch.stages) > 1)
    if not best.specification.law.has_real_stages:
        if not best.problems.places_deaths.all() and rows == 1:
            # Emergence alone fixes a few moments; one stage's interval would be the penalty's.
            numbers.summaries[~best.problems.places_deaths, :, 1:, :, LOW:] = np.nan
        if not all(each.total for each in batch.stages):
            # Its intervals hold E fixed. Unequal rates only add spread, so equal ones give the
            # least E that fits, and there is no most.
            uniform = profile(search.ranking[0], batch).numbers()
            with_rival(numbers, np.arange(len(best.rows)), uniform, rows, range(len(COLUMNS)))
            numbers.summaries[:, :, :rows, [STAGES, RATE], HIGH] = np.nan
    for rival in rivals:
        _, own, theirs = np.intersect1d(best.rows, rival.rows, return_indices=True)
        slack = np.minimum(1 - (rival.aic[theirs] - best.aic[own]) / Z_95**2, 1.0)
        is_close = (slack > _LEAST_SLACK) & rival.converged[theirs]
        if is_close.any():
            other = profile(
                rival.subset(theirs[is_close]), batch, columns=HEADLINE, slack=slack[is_close]
            )
            found = other.found
            with_rival(numbers, own[is_close][found], take(other.numbers(), found), rows, HEADLINE)


def _stage_curves(profiled: Profiled, numbers: Numbers) -> list[Any]:
    """Of E for a named law of runs, and otherwise of the effective number."""
    batch, law = profiled.batch, profiled.solution.specification.law
    if batch.records.life_stages or batch.stages[0].total or not law.has_real_stages:
        return [None] * len(profiled.solution.rows)
    is_effective = law.classes > 1 or (batch.options.is_auto and law.runs > 1)
    return pictures.profile_curves(
        profiled, numbers.summaries, EFFECTIVE_STAGES if is_effective else STAGES
    )


def _ranking(assembly: Assembly, solutions: Sequence[Solution]) -> list[Candidate]:
    """The law that was used, and then the others by AIC; all with E real."""
    batch, used = assembly.profiled.batch, assembly.profiled.solution
    index = used.rows[assembly.row]

    def candidate(solution: Solution) -> Candidate:
        row = int(solution.rows.searchsorted(index))
        points = take(solution.maxima.points, row)
        parameters = float(solution.counted[row] + batch.dating_parameters[index])
        log_likelihood = float(
            solution.counted[row] - solution.aic[row] / 2 + batch.log_dating[index].sum()
        )
        scores = (
            (log_likelihood, 2 * (parameters - log_likelihood))
            if np.isfinite(log_likelihood)
            else (None, None)
        )
        stages = float(
            np.exp(solution.likelihood.marks.split(points.quantities)["summaries"][0, 0, STAGES])
        )
        stages = round(stages) if batch.stages[0].is_whole and np.isfinite(stages) else stages
        name, converged = model_name(solution.specification.law.name, batch), bool(points.converged)
        return Candidate(
            name,
            scores[0],
            parameters,
            scores[1],
            converged,
            float(stages) if stages < 0.9 * MOST_STAGES else None,
        )

    others = [
        candidate(x) for x in solutions if x.specification != used.specification and index in x.rows
    ]
    return [
        candidate(used),
        *sorted(others, key=lambda each: np.inf if each.aic is None else each.aic),
    ]


def _posterior(assemblies: Sequence[Assembly]) -> Any:
    """All groups' draws along a `group` axis, and their parts' along `phase`; NaN for none."""
    batch, runs = assemblies[0].profiled.batch, [x.draws for x in assemblies if x.draws]
    chains = runs[0].statistics["diverging"].shape
    parts = []
    for each in assemblies:
        law = each.profiled.solution.specification.law
        wanted = wanted_summaries(each.profiled.solution.subset(np.array([each.row])), batch)[0, 0]
        rows = np.where(wanted, each.drawn[0][:, 0], np.nan)
        count = len(batch.records.life_stages) or (
            len(pictures.run_names(each.cohorts[0])) if law.runs > 1 else 0
        )
        parts.append(
            rows[:, [0, 0]] if len(batch.records.life_stages) == 1 else rows[:, : 1 + count]
        )
    sampled = np.full(
        (len(parts[0]), len(parts), max(x.shape[1] for x in parts), len(COLUMNS)), np.nan
    )
    for place, part in enumerate(parts):
        sampled[:, place, : part.shape[1]] = part
    sampled = sampled.reshape(*chains, *sampled.shape[1:])

    values = {name: sampled[..., 0, column] for column, name in enumerate(COLUMNS)}
    values |= {f"phase_{name}": sampled[..., 1:, column] for column, name in enumerate(COLUMNS)}
    ages = np.stack([each.drawn[1][:, 0] for each in assemblies], axis=1).reshape(
        *chains, len(parts), -1
    )
    values |= dict(zip(AGE_LEVELS, np.moveaxis(ages, -1, 0), strict=True))
    values = {name: drawn for name, drawn in values.items() if not np.isnan(drawn).all()}
    statistics = {
        name: np.stack([run.statistics[name] for run in runs], axis=-1)
        for name in runs[0].statistics
    }
    axes = {
        name: ["group", "phase"][: drawn.ndim - 2] for name, drawn in (values | statistics).items()
    }
    labels = [each.conditions[0].label.items() for each in batch.experiments]
    coords = {
        "group": [", ".join(f"{key}={value}" for key, value in own) or "all" for own in labels],
        "phase": list(batch.records.life_stages) or np.arange(1, sampled.shape[3]),
    }
    return to_data_tree(values, statistics, axes=axes, coords=coords)
