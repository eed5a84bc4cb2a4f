"""What a joint fit shares between its groups, as tables of text and as pictures."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from jaxpop.inference.results import Estimate, Fit
from jaxpop.inference.results.shared import JointModel, Ranked, TermTest
from jaxpop.report import wording
from jaxpop.report.canvas import BLUE, GREY, SERIES, axes, legend, literal, log_axis, svg_address
from jaxpop.support.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MEANINGS = {
    "t_min": "lower limit, °C",
    "t_opt": "optimum, °C",
    "t_max": "upper limit, °C",
    "peak_speed": "speed at the optimum, per {unit}",
    "degree_days": "heat needed above t_base, °C × {unit}s",
    "t_base": "threshold of the degree-days, °C",
    "speed": "per {unit}",
    "activation": "energy of activation, eV",
    "t_high": "where heat halves the enzyme, °C",
    "energy_high": "how sharply it does so, eV",
    "t_low": "where cold halves the enzyme, °C",
    "energy_low": "how sharply it does so, eV",
    "rho": "growth of log speed with each °C",
    "width": "°C over which heat slows development",
    "stages": "apparent steps, E",
    "mortality": "deaths per {unit}",
    "mortality_slope": "above 0: heat kills more than cold",
    "mortality_curvature": "above 0: both extremes kill more",
    "scatter_speed": "SD of the conditions' log speed about the curve",
    "scatter_mortality": "the same for their log mortality",
    "scatter_stages": "the same for their log effective stages",
    "vial_sd_speed": "SD of log speed",
    "vial_sd_mortality": "SD of log mortality",
}


_CURVE_PICTURES: dict[Literal["speed", "survival"], tuple[str, str]] = {
    "speed": ("The thermal curve", "1 ÷ the mean time of those that finished"),
    "survival": ("Survival", "the shares that finished"),
}


class Listing(NamedTuple):
    """A small table. The first `labels` columns are text, and the rest numbers."""

    title: str
    headings: list[str]
    rows: list[list[str]]
    labels: int


def joint_listings(fit: Fit) -> Iterator[Listing]:
    """The shared parameters, the contrasts, and how the models compare."""
    unit = wording.time_unit(fit) or "time unit"
    contrasts = [name for model in fit.joint for name in model.contrasts]
    rows = [
        [name, _MEANINGS.get(_bare(name), "").format(unit=unit), *_parts(fit, name)]
        for name in fit.parameters
        if name not in contrasts
    ]
    yield Listing("Shared parameters", ["Name", "Meaning", "Estimate", "95%"], rows, 2)
    if contrasts:
        rows = [[name, *_parts(fit, name)] for name in contrasts]
        yield Listing("Contrasts (1 is no effect)", ["Of", "Ratio", "95%"], rows, 1)
    for model in fit.joint:
        whose = "".join(f", {column} {wording.label(x)}" for column, x in model.group.items())
        if model.tests:
            headings = ["From", "Term", "df", "χ²", "p", "AIC rises by"]
            yield Listing(f"Leaving out each term{whose}", headings, [*map(_test, model.tests)], 2)
        if len(model.ranking) > 1:
            rows = [_ranked(each, model.ranking[0]) for each in model.ranking]
            headings = ["Curve", "Mortality", "Parameters", "Log-likelihood", "AIC above best"]
            yield Listing(f"Ranking of the models (the first is used){whose}", headings, rows, 2)


def joint_notes(fit: Fit) -> list[str]:
    """Which model was used, its scores, and how to read its parameters."""
    said = []
    for model in fit.joint:
        whose = "".join(f" for {column} {wording.label(x)}" for column, x in model.group.items())
        parts = f"the {model.curve} curve, " * (model.curve != "none")
        parts += f"the {model.model} law, " * (model.model != "uniform")
        parts += f"{model.mortality_curve} mortality, " * (model.mortality_curve != "none")
        scores = f"log-likelihood {_fixed(model.log_likelihood)} and AIC {_fixed(model.aic)}"
        text = f"The model{whose} has {parts}{scores}."
        if model.loo:
            text += f" Its LOO score (elpd) is {model.loo.elpd:.1f} ± {model.loo.error:.1f}."
        said.append(text)
    return said + list(dict.fromkeys(note for model in fit.joint for note in model.notes))


def joint_pictures(fit: Fit) -> Iterator[tuple[str, str, str]]:
    """The address, title and caption of each picture of the shared model."""
    from matplotlib.figure import Figure

    caption = "Shading is the 95% interval; the lines are dotted outside the experiment."
    for life_stage in dict.fromkeys(x.life_stage for model in fit.joint for x in model.responses):
        whose = "" if life_stage is None else f" of {wording.printable(life_stage)}"
        for quantity, (title, seen) in _CURVE_PICTURES.items():
            if any(getattr(each, quantity) for model in fit.joint for each in model.responses):
                figure = Figure(figsize=(4.6, 3.3), layout="constrained")
                plot_thermal_curve(fit, quantity, ax=figure.add_subplot(), life_stage=life_stage)
                dots = f" Dots are {seen}; at a cross none did." * bool(fit.joint[0].temperature)
                if any(fit.provenance.options.get(name) for name in ("swing", "moved_at")):
                    dots += " Groups whose temperature changed count too, but have no dot."
                yield svg_address(figure), f"{title}{whose}.", caption + dots
    if count := sum(len(model.contrasts) for model in fit.joint):
        figure = Figure(figsize=(5.6, 1.0 + 0.2 * count), layout="constrained")
        plot_contrasts(fit, ax=figure.add_subplot())
        yield svg_address(figure), "Contrasts.", "A bar that misses the line at 1 marks an effect."


def plot_thermal_curve(
    fit: Fit,
    quantity: Literal["speed", "survival"] = "speed",
    *,
    ax: "Axes | None" = None,
    life_stage: str | None = None,
) -> "Axes":
    """Speed or survival against constant temperature, with its 95% band and the groups' own values.

    Args:
        fit: A fit with a thermal curve. Its first eight treatments are drawn.
        quantity: `speed` or `survival`.
        ax: Where to draw.
        life_stage: Which to draw, if the fit has several. Default: the first.
    """
    drawn = [(model, each) for model in fit.joint for each in model.responses]
    names = list(dict.fromkeys(each.life_stage for _, each in drawn))
    if life_stage is not None and life_stage not in names:
        listed = ", ".join(repr(name) for name in names if name is not None) or "none"
        raise InputError(f"This fit has no curve for {life_stage!r}. Its life stages: {listed}.")
    drawn = [pair for pair in drawn if pair[1].life_stage == (life_stage or names[0])]
    if quantity not in ("speed", "survival") or not (drawn and getattr(drawn[0][1], quantity)):
        raise InputError(f"This fit has no curve of {quantity!r} against temperature to draw.")
    ax, entries, scale = axes(ax), {}, 1 if quantity == "speed" else 100
    top = 0.0
    for (model, response), colour in zip(drawn, SERIES, strict=False):
        grid, band = np.array(response.temperatures), scale * np.array(getattr(response, quantity))
        inside = np.linspace(*model.temperature_range, 200)  # type: ignore[call-overload]
        ax.fill_between(grid, *band[1:], color=colour, alpha=0.15, linewidth=0)
        ax.plot(grid, band[0], color=colour, linewidth=1, linestyle=":")
        line = ax.plot(inside, np.interp(inside, grid, band[0]), color=colour, linewidth=1.4)[0]
        seen = np.reshape(response.seen, (-1, 3))[:, [0, 1 if quantity == "speed" else 2]]
        for marker, own in (("o", seen[seen[:, 1] > 0]), ("x", seen[seen[:, 1] == 0])):
            ax.plot(own[:, 0], scale * own[:, 1], marker, color=colour, markersize=4, clip_on=False)
        entries[_name(model, response.label)] = line
        top = max(top, *np.interp(inside, grid, band[0]), *seen[:, 1])
    if len(entries) > 1:
        legend(ax, entries, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1), borderaxespad=0)
    speed = f"Speed of development ({wording.unit_of('rate', wording.time_unit(fit))})"
    ax.set(xlabel="Temperature (°C)", ylabel=speed if quantity == "speed" else "Survival (%)")
    ax.set_ylim(0, 1.25 * top if quantity == "speed" else 100)
    return ax


def plot_contrasts(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """Each treatment's ratio with its 95% interval; a bar with no end is dotted.

    Args:
        fit: A fit with formulas.
        ax: Where to draw.
    """
    names = [name for model in fit.joint for name in model.contrasts]
    if not names:
        raise InputError("This fit has no contrasts to draw; give it a formula.")
    ax, rows = axes(ax), np.arange(len(names))
    numbers = np.array([list(vars(fit.parameters[name]).values()) for name in names], float)
    reach = np.clip(np.append(numbers[np.isfinite(numbers)], 1.0), 0.02, 50)
    limits = reach.min() / 1.1, reach.max() * 1.1
    ends = np.where(np.isnan(numbers[:, 1:]), limits, numbers[:, 1:])
    styles = [":" if is_open else "-" for is_open in np.isnan(numbers[:, 1:]).any(axis=-1)]
    ax.axvline(1, color=GREY, linewidth=0.8)
    ax.hlines(rows, ends[:, 0], ends[:, 1], color=BLUE, linewidth=1.2, linestyles=styles)  # type: ignore[arg-type]
    ax.plot(numbers[:, 0], rows, "o", color=BLUE, markersize=4)
    ax.set_yticks(rows, [literal(name if len(name) <= 44 else f"{name[:43]}…") for name in names])
    ax.set(ylim=(len(names) - 0.4, -0.6), xlabel="Ratio")
    log_axis(ax, "x", limits)
    return ax


def _test(test: TermTest) -> list[str]:
    numbers = _fixed(test.statistic), _p_value(test.p_value), _fixed(test.aic_change)
    return [test.target, test.term, str(test.parameters), *numbers]


def _ranked(model: Ranked, best: Ranked) -> list[str]:
    gap = None if model.aic is None or best.aic is None else model.aic - best.aic
    law = f", {model.model}" * (model.model != "uniform")
    names = model.curve + law + " (failed)" * (not model.converged), model.mortality_curve
    return [*names, str(model.parameters), _fixed(model.log_likelihood), _fixed(gap)]


def _name(model: JointModel, label: dict) -> str:
    return ", ".join(f"{column} {wording.label(x)}" for column, x in (model.group | label).items())


def _parts(fit: Fit, name: str) -> tuple[str, str]:
    """A ratio per unit of a large number is near 1, and needs the digits that part it from 1."""
    estimate = fit.parameters.get(name, Estimate())
    if (
        any(name in model.contrasts for model in fit.joint)
        and estimate.value
        and estimate.low
        and estimate.high
    ):
        digits = int(np.clip(2 - np.log10(estimate.high / estimate.low - 1 + 1e-12), 3, 9))
        value, low, high = (wording.number(x, digits) for x in vars(estimate).values())
        return value, f"({low}–{high})"
    return wording.estimate_parts(estimate, "stages" if _bare(name) == "stages" else "")


def _bare(name: str) -> str:
    """A parameter's name without its life stage and its group."""
    return name.partition(" [")[0].rpartition(".")[2]


def _fixed(value: float | None) -> str:
    return f"{value:.1f}" if wording.known(value) else wording.UNKNOWN


def _p_value(value: float | None) -> str:
    return "<0.0001" if wording.known(value) and value < 1e-4 else wording.number(value, 2)
