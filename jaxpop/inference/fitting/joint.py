"""One model fitted to all the conditions of an experiment."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import chdtrc

from jaxpop.inference.engine.batches import take
from jaxpop.inference.engine.diagnostics import Draws
from jaxpop.inference.engine.draws import DRAWS
from jaxpop.inference.engine.posterior import to_data_tree
from jaxpop.inference.estimates import Estimate
from jaxpop.inference.fitting import (
    averaging,
    check,
    deviations,
    messages,
    parameters,
    responses,
    sandwich,
)
from jaxpop.inference.fitting.candidates import FitBatch, Specification
from jaxpop.inference.fitting.experiment import Experiment, describe
from jaxpop.inference.fitting.groups import Assembly, as_estimate, credible_where_known
from jaxpop.inference.fitting.intervals import Profiled, profile, vial_freedom
from jaxpop.inference.fitting.options import FitOptions
from jaxpop.inference.fitting.priors import check_priors, place_priors, unplaced
from jaxpop.inference.fitting.sampling import pooled, sample_posteriors
from jaxpop.inference.fitting.search import Search, Solution
from jaxpop.inference.fitting.separate import at_enough_precision, with_warnings
from jaxpop.inference.model.course import COLUMNS
from jaxpop.inference.model.curves import find_curve
from jaxpop.inference.model.design import levels_of
from jaxpop.inference.model.links import Shared
from jaxpop.inference.results.fits import GroupFit
from jaxpop.inference.results.shared import Effect, JointModel, Ranked, TermTest
from jaxpop.inference.schemes.sheets import Records
from jaxpop.support.errors import InputError
from jaxpop.support.progress import progress

_FEW_VIALS = 3  # more than the parameters of speed


class Jointly(NamedTuple):
    """One experiment's share of a result.

    Attributes:
        sampled: The posterior draws of the `estimates`, [chain, draw].
        vials: The names of the vials that have effects.
    """

    model: JointModel
    groups: list[GroupFit]
    estimates: dict[str, Estimate]
    warnings: list[str]
    sampled: dict[str, np.ndarray]
    draws: Draws | None
    vials: list[str]


def plan_joint_fit(
    experiment: Experiment, records: Records, options: FitOptions
) -> list[Specification]:
    """The curves and shapes of mortality that the temperatures and the priors allow."""
    batch = FitBatch([experiment], records, options)
    curves = [find_curve(choice) for choice in options.curve_choices]
    count = _distinct_temperatures(experiment)
    if len(curves) > 1:
        curves = [curve for curve in curves if curve.size <= count]
    shapes = options.mortality_choices if experiment.outline.is_mortal else ("none",)
    shapes = shapes[:1] if count < 3 else shapes
    link = Shared(tuple(curves), max(curve.size for curve in curves))
    law = batch.law(_shared_law(batch))
    variants = [
        Specification(law, link, curve, shape, options.vial_effects)
        for curve in range(len(curves))
        for shape in shapes
    ]
    if options.priors:
        missing = [len(unplaced(options.priors, batch.parameters(each))) for each in variants]
        variants = [
            each for each, own in zip(variants, missing, strict=True) if own == min(missing)
        ]
        for each in variants:
            check_priors(options.priors, batch.parameters(each), records.life_stages, False)
    return variants


def fit_jointly(
    experiment: Experiment,
    variants: Sequence[Specification],
    records: Records,
    options: FitOptions,
    own_fits: list[GroupFit] | None,
    rng: np.random.Generator,
) -> Jointly:
    """Fit the shared model. Conditions that have `own_fits` report those, with their deviations."""
    batch = FitBatch([experiment], records, options)
    if own_fits is not None and options.is_thermal and not options.vial_effects:
        batch = replace(batch, own_estimates=deviations.own_estimates(own_fits, experiment))
        variants = deviations.leaving_scatter(variants, batch)
    with progress("Fitting"):
        search, ranking = at_enough_precision(batch, lambda own: _solve(own, variants))
    batch, solution = search.batch, ranking[0]
    specification: Any = solution.specification
    curve = specification.link.curves[specification.curve]

    reported = parameters.reported_parameters(solution, batch, curve.name)
    tested = experiment.tested_temperatures
    # What lies past a turn that was never seen is blanked anyway, and is the slowest to profile.
    unseen = parameters.unseen_turns(
        reported, responses.base_speeds(solution, solution.values[0], tested)
    )
    marks = [each.mark for each in reported if each not in unseen]
    with progress("Finding intervals"):
        restricted = deviations.restricted(solution, batch)
        columns = () if own_fits else range(len(COLUMNS))
        profiled = profile(restricted, batch, marks=marks, columns=columns)
    ranking[0] = solution = profiled.solution if restricted is solution else solution
    with progress("Testing terms and drawing for forecasts"):
        tests = _term_tests(solution, batch)
        pilot, drawn = averaging.draw(solution, batch, rng)
    found = parameters.estimates_of(reported, profiled, profiled.stretched_ends())
    found |= dict.fromkeys(unseen, Estimate())

    draws, sampled, loo = None, {}, None
    if options.method == "nuts":
        from jaxpop.inference.fitting.loo import leave_one_out

        (draws,) = sample_posteriors(profiled, pilot, jax.random.key(rng.integers(2**32)))
        sampled = {
            each: each.natural(draws.values["quantities"][..., each.mark]) for each in reported
        }
        given = {
            solution.parameters.names[place]
            for place in place_priors(options.priors, solution.parameters)
        }
        for each, estimate in found.items():
            known = (
                np.zeros(3)
                if each.full_name(batch) in given
                else np.array(list(vars(estimate).values()), float)
            )
            found[each] = as_estimate(credible_where_known(sampled[each].ravel(), known).tolist())
        loo = None if batch.scheme.is_composite else leave_one_out(solution, batch, draws)

    if own_fits is None:
        numbers = take(profiled.numbers(drawn.values, pilot.quantities), 0)
        assembly = Assembly(profiled, 0, numbers, draws)
        groups = _condition_results(
            assembly, {x.name: own for x, own in found.items() if x.block == "stages"}, rng
        )
    else:
        assembly = Assembly(profiled, 0, None, None)  # type: ignore[arg-type]
        groups = deviations.with_deviations(own_fits, profiled, is_converged=not assembly.failures)
    said = assembly.failures + [messages.INTERVAL_NOT_FOUND] * (not profiled.found[0])
    if options.vial_effects and vial_freedom(solution, batch)[1] < _FEW_VIALS:
        said.append(messages.FEW_VIALS)
    if options.is_thermal and curve.size > (count := _distinct_temperatures(experiment)):
        said.append(
            f"The curve has {curve.size} parameters and the experiment only {count} "
            "temperatures, so it is not identified. Use a simpler --curve."
        )
    if loo is not None and loo.unreliable:
        said.append(f"LOO is unreliable for {loo.unreliable} of the insects (Pareto k over 0.7).")

    best = profiled.rounded.values[0]
    if draws is not None:
        drawn = averaging.Drawn(rng.permutation(pooled(draws)[0])[:DRAWS], {}, None)
        best = solution.values[0]  # the sampler's E is real
    estimates, limits = _within_experiment(
        found, batch, responses.base_speeds(solution, best, tested), curve.name
    )
    estimates |= deviations.scatter_estimates(solution, batch, pilot.quantities)
    model = _record(profiled, ranking, best, drawn.values, own_fits, draws is not None)
    with progress("Drawing from the other curves"):
        model = averaging.with_forecast_draws(model, solution, drawn, search.ranking, batch, rng)
    model = replace(
        model,
        tests=tests,
        loo=loo,
        contrasts=[
            named(experiment.label, x.full_name(batch))
            for x in reported
            if x.block.endswith("_effect")
        ],
    )
    vials = (
        [describe(records.vials[number]) for _, number, _ in experiment.vials]
        if options.vial_effects
        else []
    )
    by_name = {each.full_name(batch): values for each, values in sampled.items()}
    return Jointly(model, groups, estimates, said + limits, by_name, draws, vials)


def named(label: Mapping[str, Any], name: str) -> str:
    """A parameter's name in one of the separate experiments of a sheet."""
    return f"{name} [{describe(label)}]" if label else name


def joint_posterior(parts: Sequence[Jointly]) -> Any:
    """Each parameter under its own name; the contrasts, and the vials, along an axis each."""
    values, contrasts = {}, {}
    vials: dict[str, np.ndarray] = {}
    for part in parts:
        assert part.draws is not None
        for name, drawn in part.sampled.items():
            name = named(part.model.group, name)
            if name in part.model.contrasts:
                contrasts[name] = drawn
            else:
                values[name.replace("/", "∕")] = drawn  # netCDF takes a slash for a path
        vials |= {name: part.draws.values["effects"][:, :, i] for i, name in enumerate(part.vials)}
    for name, members in (("ratio", contrasts), ("vial_effect", vials)):
        if members:
            values[name] = np.stack(list(members.values()), axis=2)
    runs = [part.draws.statistics for part in parts if part.draws]
    statistics, axes = runs[0], {"ratio": ["contrast"], "vial_effect": ["vial", "effect"]}
    if len(runs) > 1:
        statistics = {name: np.stack([run[name] for run in runs], axis=-1) for name in runs[0]}
        axes |= {name: ["group"] for name in statistics}
    coords = {"contrast": list(contrasts), "vial": list(vials), "effect": ["speed", "mortality"]}
    coords["group"] = [describe(part.model.group) for part in parts]
    return to_data_tree(values, statistics, axes=axes, coords=coords)


def _distinct_temperatures(experiment: Experiment) -> int:
    """How many points of a curve the experiment tells. A chamber tells one, whatever its swing."""
    if experiment.settings is None:
        return len(experiment.tested_temperatures)
    regimes = experiment.regimes or [[]] * len(experiment.conditions)
    goals = {x.steps.temperatures[-1] for own in regimes for x in own if np.isfinite(x.moved_at)}
    return len({*map(tuple, experiment.settings), *((goal, 0.0) for goal in goals)})


def _shared_law(batch: FitBatch) -> str:
    """Unless one is named, it is one run: its mean is sound whatever the true law's shape."""
    classes = len(batch.records.classes)
    return f"classes:{classes}" if classes else batch.options.law


def _solve(batch: FitBatch, variants: Sequence[Specification]) -> tuple[Search, list[Solution]]:
    """The chosen law under the best curve, and then the other curves under one run."""
    law, has_vials = variants[0].law, variants[0].has_vials
    in_steps = bool(law.parents())
    search = Search(
        batch,
        [
            x._replace(law=batch.law("uniform"), has_vials=has_vials and not in_steps)
            for x in variants
        ],
    )
    if not np.isfinite(search.ranking[0].aic[0]):
        raise InputError(
            "No start was found at which the model allows what was seen. Try --curve linear, or "
            "give your own curve better starting values."
        )
    return search, [search.solve(law, has_vials), *search.ranking[0 if in_steps else 1 :]]


def _condition_results(
    assembly: Assembly, stages: Mapping[str, Estimate], rng: np.random.Generator
) -> list[GroupFit]:
    batch = assembly.profiled.batch
    conditions, groups = batch.experiments[0].conditions, []
    differ, *test = (
        check.vial_tests(conditions)
        if batch.records.names_vials
        else ([False] * len(conditions), 0.0, 0)
    )
    is_one_number = (
        assembly.profiled.solution.specification.law.parents() == ()
        and len(batch.stages) == 1
        and not batch.experiments[0].effects["stages"]
    )
    with progress("Checking the fit", len(conditions)) as advance:
        for place, condition in enumerate(conditions):
            fit = assembly.result(place, rng, differ[place])
            if is_one_number and stages and fit.counts["emerged"]:
                fit.estimates["stages"] = stages["stages"]  # one number, one interval
            groups.append(with_warnings(fit, condition, batch, test if differ[place] else None))
            advance(1)
    return groups


def _within_experiment(
    found: Mapping[parameters.Reported, Estimate], batch: FitBatch, speeds: np.ndarray, curve: str
) -> tuple[dict[str, Estimate], list[str]]:
    """The estimates by name, with each life stage's limits as far as the data reach them."""
    found, said = dict(found), []
    tested, life_stages = batch.experiments[0].tested_temperatures, batch.records.life_stages
    for place in range(len(batch.stages) * (curve != "none")):
        own = {each.name: each for each in found if each.life_stage == place}
        estimates, flags = parameters.with_unreached_limits(
            {name: found[x] for name, x in own.items()}, tested, speeds[place]
        )
        found |= {own[name]: estimate for name, estimate in estimates.items()}
        said.append(flags)
    estimates = {each.full_name(batch): estimate for each, estimate in found.items()}
    return estimates, naming_life_stages(said, life_stages)


def naming_life_stages(warnings: Sequence[list[str]], names: Sequence[str]) -> list[str]:
    """Each life stage's warnings under its name, and once without one if they hold for all."""
    named = (
        text if all(text in others for others in warnings) else f"[{names[place]}] {text}"
        for place, own in enumerate(warnings)
        for text in own
    )
    return list(dict.fromkeys(named))


def _term_tests(solution: Solution, batch: FitBatch) -> list[TermTest]:
    """Leave each term that no interaction contains out of every life stage, and fit again."""

    def columns(effect: Effect) -> set[str]:
        return {factor.column for factor in effect.factors}

    layout = solution.parameters.layout
    terms: dict[tuple[str, str], np.ndarray] = {}
    for target, effects in batch.experiments[0].effects.items():
        for effect, places in zip(effects, layout.places(f"{target}_effect").T, strict=True):
            if not any(columns(effect) < columns(other) for other in effects):
                terms.setdefault((target, effect.term), np.zeros(layout.size, bool))[places] = True
    if not terms:
        return []
    is_held = np.array(list(terms.values()))
    _, smaller = solution.holding(np.zeros(len(terms), int), is_held, np.zeros(is_held.shape))
    statistics = np.maximum(
        2 * (solution.maxima.points.log_likelihood - smaller.log_likelihood), 0.0
    )
    # Where the score varies more than the model says, the statistic is too large by as much.
    inflation = [_inflation(solution, batch, own) for own in is_held]
    tests = []
    for key, count, statistic, converged in zip(
        terms,
        is_held.sum(axis=-1).tolist(),
        (statistics / inflation).tolist(),
        smaller.converged,
        strict=True,
    ):
        numbers = statistic, float(chdtrc(count, statistic)), statistic - 2 * count
        tests.append(TermTest(*key, count, *(numbers if converged else [None] * 3)))
    return tests


def _inflation(solution: Solution, batch: FitBatch, is_held: np.ndarray) -> float:
    """Rao and Scott's mean design effect over the directions that a term spans."""
    directions = np.linalg.qr(solution.maxima.basis[0, is_held].T)[0].T
    return float(
        np.mean(sandwich.widening(directions, sandwich.score_covariances(solution, batch, 0)) ** 2)
    )


def _record(
    profiled: Profiled,
    ranking: Sequence[Solution],
    best: np.ndarray,
    drawn: np.ndarray,
    own_fits: list[GroupFit] | None,
    is_sampled: bool,
) -> JointModel:
    batch, solution = profiled.batch, ranking[0]
    experiment, specification = batch.experiments[0], solution.specification
    conditions, tested = take(solution.problems.conditions, 0), experiment.tested_temperatures
    own_log_likelihood, own_count = deviations.own_scores(own_fits, batch)

    def ranked(each: Solution) -> Ranked:
        link: Any = each.specification.link
        count = round(each.counted[0] + own_count)
        log_likelihood = float(each.counted[0] - each.aic[0] / 2 + own_log_likelihood)
        scores = (
            (log_likelihood, 2 * (count - log_likelihood))
            if np.isfinite(log_likelihood)
            else (None, None)
        )
        curve = link.curves[each.specification.curve].name
        shape = each.specification.mortality_curve
        return Ranked(
            curve,
            shape,
            scores[0],
            count,
            scores[1],
            bool(each.converged[0]),
            each.specification.law.name,
        )

    rows = list(map(ranked, ranking))
    log_likelihood = rows[0].log_likelihood
    if batch.own_estimates is None and log_likelihood is not None:
        log_likelihood = float(solution.unpenalised(profiled.rounded.points)[0])
    labels = [condition.label for condition in experiment.conditions]
    columns = [
        x.column for own in experiment.effects.values() for effect in own for x in effect.factors
    ]
    names = solution.parameters.layout.split(np.array(solution.parameters.names, object))
    curves = responses.responses(solution, batch, best, drawn, is_sampled)
    grid = np.array(curves[0].temperatures) if curves else np.zeros(0)
    return JointModel(
        group=experiment.label,
        curve=rows[0].curve,
        mortality_curve=specification.mortality_curve,
        has_vials=specification.has_vials,
        temperature=experiment.temperature,
        temperature_range=[float(tested[0]), float(tested[-1])] if curves else [],
        reference=float(conditions.reference),
        time_scale=float(conditions.time_scale),
        effects=experiment.effects,
        levels={column: levels_of(labels, column) for column in columns},
        coefficients=responses.coefficients(solution, batch, best),
        base_speeds=responses.base_speeds(solution, best, grid)[0].tolist() if curves else [],
        values=best.tolist(),
        draws=drawn.tolist(),
        log_likelihood=log_likelihood,
        parameters=rows[0].parameters,
        aic=None if log_likelihood is None else 2 * (rows[0].parameters - log_likelihood),
        ranking=rows,
        responses=curves,
        notes=messages.shared_notes(batch, specification, rows[0].curve, own_fits is not None),
        names={block: own.tolist() for block, own in names.items()},
        model=specification.law.name,
        deaths=batch.options.deaths or "cascade",
        life_stages=list(batch.records.life_stages),
        smoothing=float(batch.options.smoothing),
        has_even_mortality=solution.likelihood.model.has_even_mortality,
        dating=(float(batch.log_dating.sum()), float(batch.dating_parameters.sum())),
    )
