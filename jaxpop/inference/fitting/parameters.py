"""A joint fit's shared parameters with their intervals, leaving out what the data cannot tell."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxpop.inference.engine.batches import take
from jaxpop.inference.engine.profile import Ends, bounded
from jaxpop.inference.estimates import Estimate
from jaxpop.inference.fitting.candidates import FitBatch
from jaxpop.inference.fitting.groups import as_estimate
from jaxpop.inference.fitting.intervals import Profiled, holding_value, rounded_inward
from jaxpop.inference.fitting.likelihood import PARAMETER_MARK, SD_FLOOR
from jaxpop.inference.fitting.search import Solution
from jaxpop.inference.model.landmarks import DEGREES, GRID, LANDMARKS
from jaxpop.inference.results.shared import TARGETS

# What an open end stands for. The others are unknown.
_NATURAL_LOW = {"mortality": 0.0, "mortality_curvature": 0.0, "stages": 1.0}
_AT_BOUND = 1e-6  # to the optimiser's tolerance
_HOT_SIDE = ("t_opt", "t_max", "peak_speed", "t_high", "energy_high", "width")
_COLD_SIDE = ("t_opt", "peak_speed", "degree_days", "t_base")
_BLOCKS = ("curve", "mortality", "mortality_slope", "mortality_curvature", "stages")
_LAW_BLOCKS = ("time_share", "risk_share", "excess", "time_ratio")
_SHARES = ("time_share", "risk_share", "excess", "class_share")


@dataclass(frozen=True)
class Reported:
    """A parameter as it is reported.

    Attributes:
        name: Without its life stage's.
        life_stage: Its place, or None for a parameter of them all.
        block: Of the parameters, or `landmarks`.
        mark: Its place among the likelihood's marks.
        natural: Its value, given that mark.
        limits: What an open end stands for, or NaN.
    """

    name: str
    life_stage: int | None
    block: str
    mark: int
    natural: Callable[[np.ndarray], np.ndarray]
    limits: tuple[float, float] = (np.nan, np.nan)

    def full_name(self, batch: FitBatch) -> str:
        """With its life stage's."""
        has_prefix = batch.records.life_stages and self.life_stage is not None
        return (
            f"{batch.records.life_stages[self.life_stage or 0]}.{self.name}"
            if has_prefix
            else self.name
        )


def reported_parameters(solution: Solution, batch: FitBatch, curve: str) -> list[Reported]:
    """For each life stage the curve's landmarks and shape, mortality and E; then those that are
    common to them all; then the contrasts."""
    layout, marks = solution.parameters.layout, solution.likelihood.marks
    bounds, experiment = take(solution.problems.bounds, 0), batch.experiments[0]
    places = layout.split(np.arange(layout.size))

    def of_block(block: str, life_stage: int | None) -> list[Reported]:
        found = []
        for entry, place in enumerate(places.get(block, [[]] * len(batch.stages))[life_stage or 0]):
            parameter = solution.parameters.members[place]
            low = bounds.low[place]
            high = bounds.high[place]
            prefix = (
                f"{batch.records.life_stages[life_stage]}."
                if batch.records.life_stages and life_stage is not None
                else ""
            )
            name = parameter.name.removeprefix(prefix)
            scale = (
                experiment.effects[block.removesuffix("_effect")][entry].scale
                if block.endswith("_effect")
                else 1.0
            )
            natural = _of_parameter(low, high, scale, parameter.is_log)
            limits = (0.0, 1.0) if block in _SHARES else (_NATURAL_LOW.get(block, np.nan), np.nan)
            if block == "curve" and experiment.regimes is None and curve != "custom":
                # That insects finished at a temperature is a true bound on the limits.
                limits = (low if name == "t_max" else np.nan), (high if name == "t_min" else np.nan)
            own = Reported(
                name, life_stage, block, int(marks.places("values")[place]), natural, limits
            )
            if block == "vial_sd":
                own = replace(
                    own, mark=int(marks.places("vial_sd")[entry]), natural=_sd, limits=(0.0, np.nan)
                )
            found += [own] * bool(low < high)
        return found

    wanted = {"none": (), "linear": ("t_min", "degree_days")}.get(curve, LANDMARKS)
    every: list[Reported] = []
    for life_stage in range(len(batch.stages)):
        read = [
            Reported(
                name,
                life_stage,
                "landmarks",
                int(marks.places("landmarks")[life_stage, place]),
                _degrees if name.startswith("t_") else np.exp,
            )
            for place, name in enumerate(LANDMARKS)
            if name in wanted
        ]
        own = [each for block in (*_BLOCKS, *_LAW_BLOCKS) for each in of_block(block, life_stage)]
        # A named curve's height is given by its landmarks, and a limit that it has as a coefficient
        # takes the place of the one read from the grid.
        own = own if curve in ("none", "custom") else own[1:]
        every += {each.name: each for each in [*read, *own]}.values()
    every += of_block("class_share", None) + of_block("vial_sd", None)
    contrasts = (
        of_block(f"{x}_effect", place) for place in range(len(batch.stages)) for x in TARGETS
    )
    return every + [each for own in contrasts for each in own]


def unseen_turns(reported: list[Reported], speeds: np.ndarray) -> list[Reported]:
    """Those past a turn that was never seen, given the curves at the tested temperatures."""
    is_rising = speeds.argmax(axis=-1) == speeds.shape[-1] - 1
    return [
        x
        for x in reported
        if x.name in _HOT_SIDE and x.life_stage is not None and is_rising[x.life_stage]
    ]


def estimates_of(
    reported: list[Reported], profiled: Profiled, ends: Ends
) -> dict[Reported, Estimate]:
    """From the ends of all the marks of a joint fit."""
    estimates = {}
    reference = profiled.batch.experiments[0].spans[0].reference
    for each in reported:
        own = take(ends, (0, each.mark))
        value = each.natural(profiled.rounded.points.quantities[0, each.mark])
        if each.block == "stages":  # where it is held at a whole number, its mark is not its value
            place = each.mark - profiled.solution.likelihood.marks.places("values")[0]
            value = np.exp(profiled.rounded.values[0, place])
        numbers = bounded(
            np.array(value), own._replace(value=each.natural(own.value)), np.array(each.limits)
        )
        if each.block == "stages" and profiled.rounded.is_whole[each.life_stage]:
            numbers = rounded_inward(numbers)
        if each.name in ("t_min", "t_opt", "t_max"):  # one at the grid's end was not found on it
            numbers[np.abs(numbers - reference) > GRID[-1] - 0.5] = np.nan
        estimates[each] = as_estimate(holding_value(numbers).tolist())
    return estimates


def with_unreached_limits(
    estimates: dict[str, Estimate], temperatures: np.ndarray, speeds: np.ndarray
) -> tuple[dict[str, Estimate], list[str]]:
    """Blank what lies beyond a turn that the experiment never saw, and flag what lies outside it.

    A rigid curve can give a tight interval for its upper limit from the rising limb alone. That
    interval would be the formula's, not the data's.

    Args:
        estimates: The parameters.
        temperatures: Those of the experiment, ascending.
        speeds: The fitted curve there.
    """
    estimates, said = dict(estimates), []
    cold, hot, fastest = float(temperatures[0]), float(temperatures[-1]), int(speeds.argmax())
    if "t_max" not in estimates:
        said.append(
            f"A straight line has no optimum or upper limit. Do not use it above {hot:.3g} °C."
        )
    elif fastest == len(speeds) - 1:
        estimates |= {name: Estimate() for name in _HOT_SIDE if name in estimates}
        estimates["t_max"] = Estimate(low=hot)
        said.append(
            f"The upper limit t_max and the optimum are unknown: development is still fastest at "
            f"{hot:.3g} °C, the hottest in the experiment. Rear some insects hotter."
        )
    else:
        said += _unreached("upper limit t_max", estimates["t_max"], hot, 1)
    if fastest == 0:
        estimates |= {name: Estimate() for name in _COLD_SIDE if name in estimates}
        estimates["t_min"] = Estimate(high=cold)
        said.append(
            f"The lower limit t_min and the optimum are unknown: development is fastest at "
            f"{cold:.3g} °C, the coldest in the experiment. Rear some insects colder."
        )
    else:
        said += _unreached("lower limit t_min", estimates["t_min"], cold, -1)
    return estimates, said


def _unreached(name: str, estimate: Estimate, last: float, side: int) -> list[str]:
    if estimate.value is None:
        return [f"The {name} is unknown: the data do not reach it."]
    gap, near_end = side * (estimate.value - last), estimate.low if side > 0 else estimate.high
    if gap <= 0 or (gap < 1 and near_end is not None and side * (near_end - last) <= 0):
        return []
    return [
        f"The data do not reach the {name}: it is extrapolated {gap:.1f} °C "
        f"past {last:.3g} °C, so it rests on the curve's shape. Another curve may put it elsewhere."
    ]


def _of_parameter(
    low: float, high: float, scale: float, is_log: bool
) -> Callable[[np.ndarray], np.ndarray]:
    def natural(mark: np.ndarray) -> np.ndarray:
        share = np.where(mark < _AT_BOUND, 0.0, np.minimum(mark / PARAMETER_MARK, 1.0))
        value = low + (high - low) * share
        return np.exp(value / scale) if is_log else value

    return natural


def _degrees(mark: np.ndarray) -> np.ndarray:
    return DEGREES * mark


def _sd(mark: np.ndarray) -> np.ndarray:
    variance = np.exp(2 * mark) - SD_FLOOR**2
    return np.sqrt(np.where(variance < _AT_BOUND, 0.0, variance))
