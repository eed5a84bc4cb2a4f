"""From a sheet and its options to a result."""

from dataclasses import replace
from importlib.metadata import version
from platform import python_version
from typing import Any

import jax
import numpy as np

import jaxpop
from jaxpop.inference.fitting.experiment import Experiment, describe, split_sheet
from jaxpop.inference.fitting.options import LIFE_STAGES_MODEL, FitOptions
from jaxpop.inference.fitting.priors import describe_prior
from jaxpop.inference.fitting.separate import fit_separately
from jaxpop.inference.results.fits import Fit, GroupFit, Provenance
from jaxpop.inference.schemes.sheets import Records, Sheet
from jaxpop.support.errors import InputError


def fit_sheet(sheet: Sheet, options: FitOptions) -> Fit:
    """Fit each group on its own, or one model to them all, in float64.

    A joint fit's `options.columns` must be among the sheet's conditions. Whatever can be refused
    is refused before any search.
    """
    records, experiments = split_sheet(sheet, options)
    options = _suited(options, records)
    recorded = dict(sheet.roles) | options.described()
    if options.method == "nuts":
        recorded["priors"] = {name: describe_prior(prior) for name, prior in options.priors.items()}
    versions = {"jaxpop": jaxpop.__version__, "python": python_version()}
    versions |= {name: version(name) for name in ("jax", "numpy", "numpyro", "optax", "pandas")}
    provenance = Provenance(sheet.source, sheet.checksum, recorded, int(options.seed), versions)
    weather = options.weather
    fit = Fit(
        groups=[],
        method=options.method,
        provenance=provenance,
        reading=[*sheet.reading, *(weather.reading if weather else ())],
        warnings=[*sheet.warnings, *(weather.warnings if weather else ())],
    )
    with jax.enable_x64(True):
        if options.is_shared:
            return _jointly(fit, experiments, records, options)
        groups, posterior = fit_separately(records.groups, records, options)
        return replace(fit, groups=groups, posterior=posterior)


def _suited(options: FitOptions, records: Records) -> FitOptions:
    """The options with their defaults settled, once those that this sheet rules out are refused."""
    options.stages_of(records.life_stages)
    if options.model == LIFE_STAGES_MODEL and not records.life_stages:
        raise InputError(
            f"--model {options.model} needs life stages, such as those of --milestone."
        )
    if records.layout == "means" and (options.law != "uniform" or options.check_method is not None):
        raise InputError(
            "A mean and an SD tell nothing more of the shape of the times, and cannot be checked "
            "against it. Leave out --model and check_method; effective stages hold under any model."
        )
    if options.check_method is not None and records.life_stages:
        raise InputError("Life stages are checked insect by insect; leave check_method out.")
    first: Any = records.groups[0]
    if (
        options.check_method is not None
        and not first.tells_survival
        and np.isfinite(first.cells.until).any()
    ):
        raise InputError("check_method cannot simulate a list cut off by `until`; leave it out.")
    if records.classes and options.model not in ("auto", f"classes:{len(records.classes)}"):
        raise InputError(
            f"--class gives {len(records.classes)} classes, each a uniform cascade. Leave out "
            "--model."
        )
    is_counted = records.layout in ("samples", "cohorts")
    if options.deaths == "own" and is_counted and first.is_composite:
        raise InputError(
            "Counts by stage do not say in which life stage, or how far into it, each insect died, "
            "so they cannot give the deaths a law of their own. Leave out --deaths."
        )
    takes_own = (options.deaths or ("own" if options.is_auto else "cascade")) == "own"
    takes_own &= first.end_points(0) is not None
    return replace(options, deaths="own" if takes_own else "cascade")


def _jointly(fit: Fit, experiments: list[Experiment], records: Records, options: FitOptions) -> Fit:
    from jaxpop.inference.fitting.joint import fit_jointly, joint_posterior, named, plan_joint_fit

    plans = [plan_joint_fit(experiment, records, options) for experiment in experiments]
    own_fits = _own_fits(experiments, records, options)
    parts = [
        fit_jointly(
            experiment, plan, records, options, own, np.random.default_rng([options.seed, place])
        )
        for place, (experiment, plan, own) in enumerate(
            zip(experiments, plans, own_fits, strict=True)
        )
    ]
    said = [
        f"[{describe(part.model.group)}] {text}" if part.model.group else text
        for part in parts
        for text in part.warnings
    ]
    return replace(
        fit,
        groups=[group for part in parts for group in part.groups],
        warnings=fit.warnings + said,
        parameters={
            named(part.model.group, name): x for part in parts for name, x in part.estimates.items()
        },
        joint=[part.model for part in parts],
        posterior=joint_posterior(parts) if options.method == "nuts" else None,
    )


def _own_fits(
    experiments: list[Experiment], records: Records, options: FitOptions
) -> list[list[GroupFit] | None]:
    """By default the sheet outranks the model, and conditions that can be fitted alone are."""
    from jaxpop.inference.fitting.deviations import can_stand_alone

    is_default = (
        options.is_auto
        and options.method == "mle"
        and (options.is_thermal or bool(options.formulas))
    )
    chosen = [is_default and can_stand_alone(each) for each in experiments]
    groups = [
        x
        for each, is_chosen in zip(experiments, chosen, strict=True)
        if is_chosen
        for x in each.conditions
    ]
    fits = iter(fit_separately(groups, records, options.without_sharing()).groups)
    return [
        [next(fits) for _ in each.conditions] if is_chosen else None
        for each, is_chosen in zip(experiments, chosen, strict=True)
    ]
