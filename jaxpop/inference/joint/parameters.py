"""The shared parameters with their intervals, leaving out what the data cannot tell."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from jaxpop.inference.joint.landmarks import GRID, LANDMARKS
from jaxpop.inference.joint.likelihood import SD_FLOOR, SLOT_LENGTH
from jaxpop.inference.joint.rates import CURVE, DEGREES, MORTALITY_SD, SPEED_SD
from jaxpop.inference.joint.search import Search, Solution
from jaxpop.inference.profile import Z_95, profile_ends
from jaxpop.inference.results import Estimate

# What an open end stands for. The others are unknown.
_NATURAL_LOW = {"mortality": 0.0, "mortality_curvature": 0.0, "stages": 1.0}
_NATURAL_LOW |= {"vial_sd_speed": 0.0, "vial_sd_mortality": 0.0}
_AT_BOUND = 1e-6  # to the optimiser's tolerance
_HOT_SIDE = ("t_opt", "t_max", "peak_speed", "t_high", "energy_high", "width")


@dataclass(frozen=True)
class Reported:
    """A parameter: its place among the likelihood's quantities, and its value given that one."""

    name: str
    quantity: int
    natural: Callable[[np.ndarray], np.ndarray]


class Profiled(NamedTuple):
    """The estimates at a maximum; `found` is False where a search for an end failed."""

    solution: Solution
    estimates: dict[str, Estimate]
    found: bool


def reported_parameters(search: Search, solution: Solution) -> list[Reported]:
    """The curve's landmarks and shape, then E, mortality, the vials and the contrasts."""
    candidate, curve = solution.candidate, search.model.curves[solution.candidate.curve].name
    count, first_effect = len(candidate.slots), CURVE + search.width

    def of_slot(place: int) -> Reported:
        slot = candidate.slots[place]
        scale = search.effects[place - first_effect][1].scale if place >= first_effect else 1.0

        def natural(quantity: np.ndarray) -> np.ndarray:
            share = np.where(quantity < _AT_BOUND, 0.0, quantity / SLOT_LENGTH)
            value = slot.low + (slot.high - slot.low) * share
            return np.exp(value / scale) if slot.is_log else value

        if place in (SPEED_SD, MORTALITY_SD):
            return Reported(slot.name, count + len(LANDMARKS) + place - SPEED_SD, _sd)
        return Reported(slot.name, place, natural)

    free = [place for place in range(count) if candidate.is_free[place]]
    shape = [of_slot(place) for place in free if CURVE <= place < first_effect]
    shape = shape if curve in ("none", "custom") else shape[1:]
    wanted = {"none": (), "linear": ("t_min", "degree_days")}.get(curve, LANDMARKS)
    marks = [
        Reported(name, count + place, _degrees if name.startswith("t_") else np.exp)
        for place, name in enumerate(LANDMARKS)
        if name in wanted
    ]
    others = [place for place in free if place < CURVE or place >= first_effect]
    # A limit that the curve has as a coefficient takes the place of the one read from the grid.
    return list({each.name: each for each in [*marks, *shape, *map(of_slot, others)]}.values())


def few_vials_weight(search: Search, solution: Solution) -> float:
    """What the log-likelihood is scaled by, so that its intervals allow for an estimated spread.

    With it they are Student's, were the vials' own values known and the model linear.
    """
    if not search.experiment.has_vials:
        return 1.0
    vials, freedom = vial_freedom(search, solution)
    return Z_95**2 / (vials * math.log1p(stdtrit(max(freedom, 1), 0.975) ** 2 / max(freedom, 1)))


def few_vials_widening(search: Search, solution: Solution) -> float:
    """The same allowance, as a factor on standard errors from the curvature."""
    if not search.experiment.has_vials:
        return 1.0
    vials, freedom = vial_freedom(search, solution)
    return float(stdtrit(max(freedom, 1), 0.975) / Z_95 * math.sqrt(vials / max(freedom, 1)))


def vial_freedom(search: Search, solution: Solution) -> tuple[int, int]:
    """The vials in which any emerged, and how many more they are than the parameters of speed."""
    vials = sum(unit.counts["emerged"] > 0 for unit in search.units)
    shape = solution.candidate.is_free[CURVE : CURVE + search.width].sum()
    return vials, int(vials - shape - len(search.experiment.effects["speed"]))


def profile_parameters(search: Search, solution: Solution) -> Profiled:
    """Profile-likelihood intervals. The maximum moves if profiling meets a higher one."""
    every, weight = reported_parameters(search, solution), few_vials_weight(search, solution)
    # What lies past a turn that was never seen is blanked anyway, and is the slowest to profile.
    speeds = search.speeds(solution, search.experiment.tested_temperatures)
    unseen = _HOT_SIDE if speeds.argmax() == len(speeds) - 1 else ()
    reported = [each for each in every if each.name not in unseen]
    quantities = np.array([each.quantity for each in reported])
    # The number of stages is told by the insects within the vials, however few the vials are.
    weights = [1.0 if each.name.partition(":")[0] == "stages" else weight for each in reported]
    distinct, owner = np.unique(weights, return_inverse=True)
    surface = search.surface([solution.candidate] * len(distinct), distinct)
    for attempt in range(3):
        ends, higher = profile_ends(
            surface, np.arange(len(distinct)), solution.weighted(distinct), owner, quantities
        )
        higher = higher[~np.isnan(higher[:, 0])]
        if not len(higher) or attempt == 2:
            break
        solution = search.settle([solution.candidate], higher[:1])[0]

    estimates = {each.name: Estimate() for each in every}
    for row, each in enumerate(reported):
        value = float(each.natural(solution.peak.points.quantities[0, each.quantity]))
        least = _NATURAL_LOW.get(each.name)
        bounds = [float(end) for end in each.natural(ends.value[row])]
        # That insects emerged at a temperature is a true bound on the limits.
        is_firm = search.experiment.steps is None and each.quantity < len(solution.values)
        limits = [
            bounds[0] if is_firm and each.name == "t_max" else least,
            bounds[1] if is_firm and each.name == "t_min" else None,
        ]
        low, high = (
            None if not ends.found[row, side] else limits[side] if ends.is_open[row, side] else end
            for side, end in enumerate(bounds)
        )
        is_arbitrary = any(ends.is_flat[row, side] and limits[side] is None for side in (0, 1))
        estimate = Estimate(None if is_arbitrary else value, low, high)
        estimates[each.name] = _on_grid(estimate, each.name, search.scales.reference)
    return Profiled(solution, estimates, bool(ends.found.all()))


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
        cold_side = ("t_opt", "peak_speed", "degree_days", "t_base")
        estimates |= {name: Estimate() for name in cold_side if name in estimates}
        estimates["t_min"] = Estimate(high=cold)
        said.append(
            f"The lower limit t_min and the optimum are unknown: development is fastest at "
            f"{cold:.3g} °C, the coldest in the experiment. Rear some insects colder."
        )
    else:
        said += _unreached("lower limit t_min", estimates["t_min"], cold, -1)
    return estimates, said


def holding_value(estimate: Estimate, value: float) -> Estimate:
    """The estimate with another value, its interval widened to hold it if need be."""
    if estimate.value is None:
        return estimate
    low = None if estimate.low is None else min(estimate.low, value)
    return Estimate(value, low, None if estimate.high is None else max(estimate.high, value))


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


def _on_grid(estimate: Estimate, name: str, reference: float) -> Estimate:
    """A landmark at the end of the grid was not found on it."""
    if name not in ("t_min", "t_opt", "t_max"):
        return estimate
    parts = {part: getattr(estimate, part) for part in ("value", "low", "high")}
    lost = [part for part, t in parts.items() if t and abs(t - reference) > GRID[-1] - 0.5]
    return replace(estimate, **dict.fromkeys(lost))


def _degrees(quantity: np.ndarray) -> np.ndarray:
    return DEGREES * quantity


def _sd(quantity: np.ndarray) -> np.ndarray:
    variance = np.exp(2 * quantity) - SD_FLOOR**2
    return np.sqrt(np.where(variance < _AT_BOUND, 0.0, variance))
