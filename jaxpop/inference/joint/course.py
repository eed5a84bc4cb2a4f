"""What becomes of cohorts under many draws of a joint model, in float64 and as NumPy."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float
from scipy.special import gammainc, gammaincc

from jaxpop.cascade.summation import step_nodes
from jaxpop.inference.joint import rates
from jaxpop.inference.joint.curves import Curve
from jaxpop.inference.joint.rates import MORTALITY_SD, SPEED_SD, Designs, Scales
from jaxpop.numerics.compiling import quick_compilation

UNFINISHED = 0.01  # more than this share still developing leaves survival and the dates open

_CHUNK = 192  # steps between looks at whether everyone has finished
_NOBODY = 1e-7


class Population(NamedTuple):
    """Draws of a model, each with the standard normal effects of one vial."""

    curve: Curve
    scales: Scales
    values: Float[np.ndarray, "draw slot"]
    effects: Float[np.ndarray, "draw 2"]


class Steady(NamedTuple):
    """Uniform cascades at constant temperatures. A rate may be 0."""

    stages: Float[np.ndarray, "*cases draw"]
    rate: Float[np.ndarray, "*cases draw"]
    mortality: Float[np.ndarray, "*cases draw"]

    @property
    def hazard(self) -> Float[np.ndarray, "*cases draw"]:
        """Minus the log of survival."""
        with np.errstate(divide="ignore", invalid="ignore"):
            hazard = self.stages * np.log1p(self.mortality / self.rate)
        return np.where(self.rate > 0, hazard, np.inf)

    def emerged(self, ages: np.ndarray) -> Float[np.ndarray, "age *cases draw"]:
        """The share that has emerged by each finite age."""
        passed = np.multiply.outer(ages, self.rate + self.mortality)
        return np.exp(-self.hazard) * gammainc(self.stages, passed)

    def developing(self, ages: np.ndarray) -> Float[np.ndarray, "age *cases draw"]:
        """The share that is alive and has not emerged."""
        progress, hazard = (np.multiply.outer(ages, x) for x in (self.rate, self.mortality))
        return still_developing(self.stages, progress, hazard)


class Course(NamedTuple):
    """Cohorts at the start and after each step, until the record or their development ends.

    Attributes:
        emerged: The share that has emerged.
        totals: The summed rate and mortality; only those at the end, unless all were asked for.
    """

    stages: Float[np.ndarray, "case draw"]
    emerged: Float[np.ndarray, "step case draw"]
    totals: Float[np.ndarray, "#step 2 case draw"]

    @property
    def unfinished(self) -> Float[np.ndarray, "case draw"]:
        """The share still developing at the end."""
        return still_developing(self.stages, *self.totals[-1])


def still_developing(stages: np.ndarray, progress: np.ndarray, hazard: np.ndarray) -> np.ndarray:
    """The share alive and not yet emerged, given the summed rate and mortality."""
    return np.exp(-hazard) * gammaincc(stages, progress)


def steady(population: Population, designs: Designs, temperatures: np.ndarray) -> Steady:
    """The cascade under each row of conditions."""
    with jax.enable_x64(True):
        return Steady(*np.asarray(_cascades(*population, designs, temperatures)))


def follow(
    population: Population,
    designs: Designs,
    temperatures: Float[np.ndarray, "step case"],
    durations: Float[np.ndarray, "step case"],
    *,
    keep_totals: bool = False,
) -> Course:
    """Sum the rates over steps of an hour or less. Steps of no duration change nothing."""
    shape = temperatures.shape[1], len(population.values)
    spare = (0, -len(durations) % _CHUNK), (0, 0)
    padded = np.pad(temperatures, spare, mode="edge"), np.pad(durations, spare)
    emerged, state = np.empty((len(padded[0]) + 1, *shape)), np.zeros((3, *shape))
    emerged[0], totals, end = 0.0, [state[None, 1:]], 0
    with jax.enable_x64(True):
        while end < len(durations):
            chunk = tuple(part[end : end + _CHUNK] for part in padded)
            stages, state, passed = jax.device_get(
                _advance(*population, designs, state, chunk, keep_totals)
            )
            emerged[end + 1 : end + _CHUNK + 1], end = passed[:, 0], end + _CHUNK
            totals = [*totals, passed[:, 1:]] if keep_totals else [state[None, 1:]]
            if still_developing(stages, *state[1:]).max() < _NOBODY:
                break
    used = min(end, len(durations)) + 1
    return Course(stages, emerged[:used], np.concatenate(totals)[:used])


@partial(jax.jit, static_argnums=0, compiler_options=quick_compilation())
def _cascades(
    curve: Curve, scales: Scales, values: Array, effects: Array, designs: Designs, met: Array
) -> Float[Array, "3 case draw"]:
    factors = _factors(values, effects, designs)
    return jnp.concatenate(
        [factors[:1], factors[1:] * _untreated(curve, scales, values, designs, met)]
    )


@partial(jax.jit, static_argnums=(0, 7))
def _advance(
    curve: Curve,
    scales: Scales,
    values: Array,
    effects: Array,
    designs: Designs,
    state: Float[Array, "3 case draw"],
    chunk: tuple[Array, Array],
    keep_totals: bool,
) -> tuple[Array, Array, Array]:
    stages, *factors = _factors(values, effects, designs)
    log_gamma = gammaln(stages)
    arguments = jax.vmap(
        lambda own: curve.arguments(rates.curve_values(own, designs), scales.reference)
    )(values)

    def step(state: tuple[Array, ...], weather: tuple[Array, Array]) -> tuple[tuple, Array]:
        (emerged, progress, hazard), (met, duration) = state, (x[:, None] for x in weather)
        speed = jax.vmap(lambda own: curve.function(met[:, 0], **own), out_axes=1)(arguments)
        gain = factors[0] * speed * duration
        risk = factors[1] * rates.base_mortality(values.T, scales, met) * duration
        for node in step_nodes(stages, log_gamma, progress, gain, hazard, risk):
            emerged += node.emergence()
        state = emerged, progress + gain, hazard + risk
        return state, jnp.stack(state if keep_totals else state[:1])

    last, passed = lax.scan(step, tuple(state), chunk)
    return stages, jnp.stack(last), passed


def _factors(values: Array, effects: Array, designs: Designs) -> Float[Array, "3 case draw"]:
    """E, and what multiplies the curves of speed and of mortality to give r and q."""
    treated = jax.vmap(lambda own: rates.treated(own, designs), out_axes=1)(values)
    speed, mortality = jnp.exp(jnp.abs(values[:, SPEED_SD : MORTALITY_SD + 1]) * effects).T
    return jnp.stack(
        [treated.stages, treated.stages * treated.speed * speed, treated.mortality * mortality]
    )


def _untreated(
    curve: Curve, scales: Scales, values: Array, designs: Designs, met: Array
) -> Float[Array, "2 case draw"]:
    def one(own: Array) -> Array:
        speed = curve.speed(rates.curve_values(own, designs), scales.reference, met)
        return jnp.stack([speed, rates.base_mortality(own, scales, met)])

    return jax.vmap(one, out_axes=2)(values)
