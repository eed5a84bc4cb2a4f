"""The likelihood of a whole experiment: every unit's cells against rates that they share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxpop.cascade.phases import Curves, Phases, one_run
from jaxpop.cascade.summation import Node, step_nodes
from jaxpop.inference.joint import rates
from jaxpop.inference.joint.curves import Curve
from jaxpop.inference.joint.exposure import Exposure
from jaxpop.inference.joint.landmarks import GRID, LANDMARKS, landmarks
from jaxpop.inference.joint.rates import MORTALITY_SD, SPEED_SD, Scales, Treated
from jaxpop.inference.joint.vials import integrate_effects
from jaxpop.inference.likelihood import Table, log_likelihood
from jaxpop.numerics.gamma import gamma_tail, log_gamma_density
from jaxpop.numerics.logspace import Tail, log_subtract, safe_log

SLOT_LENGTH = 12.0  # each slot is profiled on a scale from 0 to this
SD_FLOOR = 0.02  # the spread between vials is profiled as log √(SD² + this²)

_SLOWEST = 1e-9  # of the typical speed: stands for none, and keeps every logarithm finite

UnitHeights = Callable[[Float[Array, "unit 2"], Table], Float[Array, " unit"]]


class Data(NamedTuple):
    """The experiment, and one candidate model of it.

    Attributes:
        temperatures: Each unit's, where they are constant.
        exposure: Each unit's weather, or None.
        rise: The coldest and the hottest temperature at which insects developed.
        is_blank: Which units have neither an emergence nor a dated death.
        modes: Where the search for each vial's effects starts.
        curve: Which of the model's curves is meant.
        low: Each slot's least value.
        high: Its greatest.
        weight: Multiplies the log-likelihood, to widen the intervals that rest on few vials.
    """

    table: Table
    designs: tuple[Float[np.ndarray, "unit effect"], ...]
    temperatures: Float[np.ndarray, " unit"]
    exposure: Exposure | None
    scales: Scales
    rise: Float[np.ndarray, " 2"]
    is_blank: Bool[np.ndarray, " unit"]
    modes: Float[np.ndarray, "unit 2"]
    curve: Int[np.ndarray, ""]
    low: Float[np.ndarray, " slot"]
    high: Float[np.ndarray, " slot"]
    weight: Float[np.ndarray, ""]


class Quantities(NamedTuple):
    """What `evaluate` gives beside the height. Only a fit with vials has the last two."""

    slots: Float[np.ndarray, "... slot"]
    landmarks: Float[np.ndarray, "... 6"]
    log_sds: Float[np.ndarray, "... 2"]
    unit_heights: Float[np.ndarray, "... unit"]
    modes: Float[np.ndarray, "... unit*2"]
    variances: Float[np.ndarray, "... unit*2"]


def split_quantities(quantities: np.ndarray, slots: int, units: int) -> Quantities:
    """Name the parts of the last axis."""
    sizes = np.cumsum([slots, len(LANDMARKS), 2, units, 2 * units])
    return Quantities._make(np.split(quantities, sizes, axis=-1))


@dataclass(frozen=True)
class JointLikelihood:
    """All the candidate curves in one program, so that ranking them costs one compilation."""

    curves: tuple[Curve, ...]
    has_vials: bool

    def evaluate(self, position: Array, data: Data) -> tuple[Array, Array]:
        """The log-likelihood and the `Quantities`. A sine keeps each slot within its bounds."""
        shares = (1 + jnp.sin(position)) / 2
        values = data.low + (data.high - data.low) * shares
        heights, marks = self.prepare(values, data, nodes=1 if self.has_vials else 3)
        count, sds = len(data.temperatures), values[SPEED_SD : MORTALITY_SD + 1]
        if self.has_vials:
            each, mode = integrate_effects(
                lambda z: heights(sds * z, data.table),
                jnp.asarray(data.modes),
                jnp.asarray(data.is_blank),
            )
            extra = [each, mode.effects.ravel(), mode.variances.ravel()]
        else:
            extra = [heights(jnp.zeros((count, 2)), data.table)]
        wanted = [SLOT_LENGTH * shares, marks, jnp.log(sds**2 + SD_FLOOR**2) / 2]
        # Nothing pulls on the rest, and their derivatives would only slow the compilation.
        return extra[0].sum() * data.weight, jnp.concatenate([*wanted, *lax.stop_gradient(extra)])

    def prepare(self, values: Array, data: Data, nodes: int = 3) -> tuple[UnitHeights, Array]:
        """The units' log-likelihoods as a function of their vials' effects, and the landmarks.

        One of the `nodes` an hour errs far less than Laplace's method, which calls this many times.
        """
        scales, weather = data.scales, data.exposure
        met = jnp.asarray(data.temperatures)
        if weather is not None:
            met = jnp.concatenate([weather.temperatures.ravel(), weather.last.ravel()])
        speeds = self.speeds(
            data.curve,
            rates.curve_values(values, data.designs),
            scales.reference,
            jnp.concatenate([met, scales.reference + GRID]),
        )
        speeds = jnp.maximum(speeds, _SLOWEST / scales.time_scale)
        marks = jnp.zeros(len(LANDMARKS))
        if self.curves[0].name != "none":
            marks = landmarks(speeds[len(met) :], *map(jnp.asarray, (scales.reference, data.rise)))
        base = speeds[: len(met)], rates.base_mortality(values, scales, met)
        treated = rates.treated(values, data.designs)
        if weather is None:
            return partial(_at_constant, treated, *base), marks
        return _under_weather(treated, *base, weather, nodes), marks

    def speeds(
        self, curve: ArrayLike, values: Array, reference: ArrayLike, temperatures: ArrayLike
    ) -> Array:
        """The speeds by one of the curves."""
        branches = [each.speed for each in self.curves]
        return lax.switch(curve, branches, values, reference, temperatures)


def _at_constant(
    treated: Treated, speed: Array, mortality: Array, effects: Array, table: Table
) -> Array:
    def one(phases: Phases, table: Table) -> Array:
        return log_likelihood(partial(one_run, phases), -phases.hazards[0], table)

    factors = jnp.exp(effects)
    rate = treated.stages * speed * treated.speed * factors[:, 0]
    mortality = mortality * treated.mortality * factors[:, 1]
    return jax.vmap(one)(Phases(treated.stages[:, None], rate[:, None], mortality[:, None]), table)


def _under_weather(
    treated: Treated, speed: Array, mortality: Array, weather: Exposure, count: int
) -> UnitHeights:
    """Sum the rates once; a vial's effects then only rescale the sums."""
    unit, steps = weather.unit, weather.temperatures.size
    both = jnp.stack([speed, mortality])
    factors = jnp.stack([treated.stages * treated.speed, treated.mortality])
    at_cuts = both[:, steps:].reshape(2, *weather.cuts.shape) * factors[..., None]
    gains = both[:, :steps].reshape(2, *weather.durations.shape) * weather.durations
    gains *= factors[:, unit, None]

    def by_interval(rows: Array) -> Array:
        empty = jnp.zeros((*rows.shape[:-1], *weather.cuts.shape))
        return empty.at[..., unit, weather.cut].add(rows)

    whole = gains.sum(axis=-1)
    earlier = jnp.cumsum(whole, axis=-1) - whole
    width = gains.shape[-1]
    starts = (earlier - earlier[:, weather.first])[..., None] + gains @ np.tri(width, k=-1).T
    totals = jnp.cumsum(by_interval(whole), axis=-1)
    stages, log_gamma = treated.stages[unit, None], gammaln(treated.stages)[unit, None]
    listed = step_nodes(stages, log_gamma, starts[0], gains[0], starts[1], gains[1], count)
    # Without the barrier, XLA takes the logarithms again for every trial of the vials' effects.
    nodes = lax.optimization_barrier(Node(*map(jnp.hstack, zip(*listed, strict=True))))

    def heights(effects: Array, table: Table) -> Array:
        scale, log_gain = jnp.exp(effects).T[..., None], treated.stages * effects[:, 0]
        emerging = by_interval(nodes.emergence(*scale[:, unit], log_gain[unit, None]).sum(axis=-1))
        own = treated.stages, jnp.asarray(weather.cuts), emerging
        return jax.vmap(_summed_unit, (0, 0, 0, 1, 1, 0))(
            *own, scale * totals, scale * at_cuts, table
        )

    return heights


def _summed_unit(
    stages: Array,
    cuts: Array,
    emerging: Array,
    totals: Float[Array, "2 cut"],
    current: Float[Array, "2 cut"],
    table: Table,
) -> Array:
    """One unit's log-likelihood. No cell tells late emergence from none, past the last cut."""
    (progress, hazard), (rate, mortality) = totals, current

    def curves(t: Array, _: bool) -> Curves:
        place = jnp.minimum((cuts < t[:, None]).sum(axis=-1), len(cuts) - 1)
        is_past = jnp.arange(len(cuts)) <= place[:, None]
        before, after = is_past @ emerging, ~is_past @ emerging
        is_upper = after < before
        finished = gamma_tail(stages, 1.0, progress[place])
        unfinished = jnp.where(finished.is_upper, finished.log, log_subtract(0.0, finished.log))
        developing = jnp.where(jnp.isinf(t), -jnp.inf, unfinished - hazard[place])
        density = log_gamma_density(stages, 1.0, progress[place]) - hazard[place]
        return Curves(
            Tail(safe_log(jnp.where(is_upper, after, before)), is_upper),
            developing,
            density + jnp.log(rate[place]),
            developing + safe_log(mortality[place]),
        )

    return log_likelihood(curves, jnp.minimum(safe_log(emerging.sum()), -1e-14), table)
