"""`jaxpop fit`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxpop.cli import printing
from jaxpop.cli.options import JOINT, AsJson, Out, Overwrite, Sheet, given, option, reader_options
from jaxpop.cli.predict import WEATHER_OPTION, weather_given
from jaxpop.observations.stage_roles import StageRoles

if TYPE_CHECKING:
    from jaxpop.inference.results import Fit

NOT_CONVERGED = 3
_MODEL = "The model"
_SAMPLER = "With --method nuts"


@reader_options(StageRoles)
def fit(
    ctx: typer.Context,
    file: Sheet,
    *,
    model: Annotated[
        str,
        option(
            _MODEL,
            "M",
            "uniform, slow-stage, classes:K, phases:K or free; auto weighs the first two and "
            "classes:2.",
        ),
    ] = "auto",
    deaths: Annotated[
        str | None,
        option(
            _MODEL,
            "own|cascade",
            "Ages at death with a law of their own, or tied to the stages. Default: own, unless "
            "you name a --model.",
        ),
    ] = None,
    stages: Annotated[
        str, option(_MODEL, "auto|real|N", "The best whole number, the best real one, or fixed.")
    ] = "auto",
    method: Annotated[
        str, option(_MODEL, "mle|nuts", "Maximum likelihood, or Bayesian sampling.")
    ] = "mle",
    smoothing: Annotated[
        float, option(_MODEL, "X", "How firmly the free model keeps neighbouring stages alike.")
    ] = 1.0,
    check_replicates: Annotated[
        int, option(_MODEL, "N", "Experiments simulated to check each fit; 0 skips the check.")
    ] = 1000,
    seed: Annotated[int, option(_MODEL, "N", "The same seed gives the same result.")] = 0,
    temperature: Annotated[
        str | None, option(JOINT, "COL", "Constant temperatures in °C, to fit one curve to all.")
    ] = None,
    swing: Annotated[
        str | None, option(JOINT, "COL", "The temperature cycles daily, this far either side.")
    ] = None,
    curve: Annotated[
        str | None,
        option(
            JOINT,
            "NAME",
            "linear, briere, lactin-2, logan-6 or sharpe-schoolfield; auto, the default, ranks "
            "those. Also sharpe-schoolfield-full.",
        ),
    ] = None,
    mortality_curve: Annotated[
        str | None, option(JOINT, "NAME", "constant or u-shaped; auto, the default, tries both.")
    ] = None,
    weather: Annotated[
        Path | None,
        option(JOINT, "FILE", "Changing temperatures, from a logger or a station. Needs --start."),
    ] = None,
    weather_option: Annotated[list[str] | None, option(JOINT, "NAME=VALUE", WEATHER_OPTION)] = None,
    site: Annotated[
        str | None, option(JOINT, "COL", "At which of the weather's sites each cohort was.")
    ] = None,
    rate_formula: Annotated[
        str | None, option(JOINT, "F", "Treatments that change the speed: 'C(food) + strain'.")
    ] = None,
    mortality_formula: Annotated[
        str | None, option(JOINT, "F", "Treatments that change mortality.")
    ] = None,
    stages_formula: Annotated[
        str | None, option(JOINT, "F", "What changes the number of stages. Default: nothing.")
    ] = None,
    vial_effects: Annotated[
        bool,
        typer.Option(
            "--vial-effects",
            help="Let each --cohort differ at random in speed and mortality.",
            rich_help_panel=JOINT,
        ),
    ] = False,
    draws: Annotated[int, option(_SAMPLER, "N", "Draws kept from each chain.")] = 1000,
    warmup: Annotated[int, option(_SAMPLER, "N", "Steps that tune each chain first.")] = 500,
    chains: Annotated[int, option(_SAMPLER, "N", "Number of chains.")] = 4,
    out: Out = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    **roles: Any,
) -> None:
    """Fit development time and survival to a lab sheet.

    Columns named day or time, fate and count need no option. With --out, the folder gets
    report.html, estimates.csv, fit.json and, after --method nuts, posterior.nc.

    \b
    Example:
      jaxpop fit larvae.csv --time day --fate fate --by temperature --out results

    Exit status: 0; 2 for bad input; 3 if there is a result but a fit did not converge.
    """
    from jaxpop.workflow import fitting

    result = fitting.fit(
        file,
        model=model,
        deaths=deaths,  # type: ignore[arg-type]
        stages=stages,
        method=method,  # type: ignore[arg-type]
        smoothing=smoothing,
        check_replicates=check_replicates,
        seed=seed,
        draws=draws,
        warmup=warmup,
        chains=chains,
        temperature=temperature,
        swing=swing,
        curve=curve,
        mortality_curve=mortality_curve,
        weather=weather_given(weather, weather_option),
        site=site,
        rate_formula=rate_formula,
        mortality_formula=mortality_formula,
        stages_formula=stages_formula,
        vial_effects=vial_effects,
        out=out,
        overwrite=overwrite,
        **given(roles),
    )
    show(ctx, result, out, as_json=as_json)


def show(ctx: typer.Context, result: "Fit", out: Path | None, *, as_json: bool) -> None:
    """Print a fit, and end with the status that it calls for."""
    from jaxpop.inference.results.saved import summary_json
    from jaxpop.report.terminal import fit_text
    from jaxpop.workflow.saving import REPORT_FILE, fit_files

    if as_json:
        print(summary_json(result))
    else:
        print(fit_text(result, printing.width()), end="\n\n")
        printing.already_shown(ctx, result.warnings)
        if out is None:
            print("Add --out DIR for a report with pictures and a spreadsheet of the estimates.")
        else:
            names = fit_files(has_draws=result.posterior is not None)
            printing.say(printing.files_written(out, names))
            printing.say(f"Open {out / REPORT_FILE} in a browser.")
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)
