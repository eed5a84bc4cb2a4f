"""Reading, fitting and writing in one call."""

import os
import shutil
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from jaxpop.inference.fitting.options import FitOptions
from jaxpop.inference.results import Fit
from jaxpop.observations.cells import Observations
from jaxpop.observations.reader import read_observations
from jaxpop.observations.roles import names
from jaxpop.observations.stage_reader import AnyStageSheet, read_life_stages
from jaxpop.observations.stage_roles import names_life_stages
from jaxpop.report.wording import counted
from jaxpop.support.errors import InputError, JaxpopWarning
from jaxpop.support.files import progress_folder, require_room
from jaxpop.workflow.saving import fit_files, save_fit
from jaxpop.workflow.weather import as_record

if TYPE_CHECKING:
    import pandas


def fit(
    observations: "Observations | str | os.PathLike[str] | pandas.DataFrame",
    *,
    model: str = "auto",
    deaths: Literal["own", "cascade"] | None = None,
    stages: str | float = "auto",
    method: Literal["mle", "nuts"] = "mle",
    seed: int = 0,
    priors: Mapping[str, Any] | None = None,
    smoothing: float = 1.0,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    check_replicates: int = 1000,
    check_method: Any = None,
    temperature: str | None = None,
    swing: str | None = None,
    weather: Any = None,
    site: str | None = None,
    curve: str | Callable[..., Any] | None = None,
    mortality_curve: str | None = None,
    rate_formula: str | None = None,
    mortality_formula: str | None = None,
    stages_formula: str | None = None,
    vial_effects: bool = False,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **roles: Any,
) -> Fit:
    """Fit a developmental cascade to each group of an experiment, in float64.

    Args:
        observations: A file, a data frame, or what `read_observations` returned.
        model: `auto`, `uniform`, `slow-stage`, `phases:K`, `classes:K` or `free`.
        deaths: `own` gives the ages at death a law of their own, and `cascade` ties them to the
            stages, as the paper does. Default: `own` under `auto`, and `cascade` for a named model.
        stages: The number of stages E: `auto` (the best whole number), `real`, or a number.
            With life stages, one for all phases, or one for each, such as `"12,auto"`.
        method: `mle` for maximum likelihood, or `nuts` for a Bayesian posterior.
        seed: Of the sampler and of the check by simulation.
        priors: NumPyro distributions, by name, that replace the weak priors of `nuts`.
        smoothing: How firmly the `free` model ties each stage to its neighbours.
        draws: Kept from each NUTS chain.
        warmup: Steps that tune each chain first.
        chains: NUTS chains.
        check_replicates: Experiments simulated to check each fit; 0 skips the check.
        check_method: A simulation method, such as `Gillespie()`, that draws those experiments
            event by event and not directly.
        temperature: The column of constant temperatures in °C, to fit one curve to them all.
        swing: The column that says how far either side of those a daily sine goes.
        weather: Changing temperatures instead: a file, a data frame or `read_weather`'s result.
        site: The column that says at which of the weather's sites each cohort was.
        curve: `auto` (the default: ranked by AIC), `linear`, `briere`, `lactin-2`, `logan-6`,
            `sharpe-schoolfield`, `sharpe-schoolfield-full`, or a JAX function of temperature whose
            keyword defaults are the starting values of its coefficients.
        mortality_curve: `auto` (the default), `constant` or `u-shaped`.
        rate_formula: The treatments that change the speed, such as `"C(food) + strain"`.
        mortality_formula: Those that change mortality.
        stages_formula: Those that change E, which is otherwise shared.
        vial_effects: Whether each `cohort` has a random effect on speed and on mortality.
        out: A folder for the files of `save_fit`. A NUTS run keeps its progress there, so the
            same call resumes it after an interruption.
        overwrite: Whether an earlier result in `out` may be replaced.
        **roles: The keywords of `read_observations`, such as `time="day"` and `by="food"`.
            For several life stages: `milestone` and `died_in` (each from phases to columns),
            `stage_counts`, or `stage_column` and `stage_order`. For a table of means: `mean`,
            `sd` or `se`, and `n`. For transfers: `moved_at` and `moved_to`.

    Raises:
        InputError: The input or an option is bad, or `out` cannot take the result. All are
            found before the fitting starts.
    """
    folder = None if out is None else Path(out).expanduser()
    options = FitOptions(
        model=model,
        deaths=deaths,
        stages=stages,
        smoothing=smoothing,
        temperature=temperature,
        swing=swing,
        weather=None if weather is None else as_record(weather),
        site=site,
        curve=curve,
        mortality_curve=mortality_curve,
        rate_formula=rate_formula,
        mortality_formula=mortality_formula,
        stages_formula=stages_formula,
        vial_effects=vial_effects,
        method=method,
        priors=priors or {},
        draws=draws,
        warmup=warmup,
        chains=chains,
        checkpoint=progress_folder(folder, "fit") if folder and method == "nuts" else None,
        seed=seed,
        check_replicates=check_replicates,
        check_method=check_method,
    )
    if folder is not None:
        require_room(folder, fit_files(has_draws=method == "nuts"), overwrite=overwrite)
    sheet = _read_sheet(observations, roles, options)
    # JAX loads only now, so that bad input is refused at once.
    from jaxpop.inference.fitting.run import fit_sheet

    result = fit_sheet(sheet, options)
    if folder is not None:
        save_fit(result, folder, overwrite=overwrite)
        shutil.rmtree(progress_folder(folder, "fit"), ignore_errors=True)
    if failed := sum(not group.converged for group in result.groups):
        message = f"The fit of {counted(failed, 'group')} did not converge; see the fit's warnings."
        warnings.warn(message, JaxpopWarning, stacklevel=2)
    return result


def _read_sheet(
    source: Any, roles: dict[str, Any], options: FitOptions
) -> Observations | AnyStageSheet:
    """Read the columns that the options name, as well as the roles."""
    if options.is_shared:
        earlier = source.roles if isinstance(source, Observations) else {}
        conditions = names(roles.get("conditions", earlier.get("conditions")), "conditions")
        roles = roles | {"conditions": [*conditions, *options.columns]}
        roles |= {"start_dates": True} if options.weather is not None else {}
    try:
        if names_life_stages(roles):
            return read_life_stages(source, roles)
        if isinstance(source, Observations):
            return source.with_roles(**roles)
        return read_observations(source, **roles)
    except InputError as error:
        if options.columns:  # the user typed no such option
            error.typed_as["conditions"] = "--temperature, --swing, --site or a formula"
        raise
