"""The maximum and the profile intervals of a likelihood that can only be estimated.

Line searches fail on noise, so Optax climbs without one, along the curvature found so far. Where an
answer is read off, the filter is run several times and the runs are pooled. Each end of an interval
is found by Newton's method on the signed root of the deviance, and is then moved out to allow for
its own Monte Carlo error, as in the adjusted profile of Ionides and others (2017).
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import logsumexp

from jaxpop.inference.engine.profile import Z_95, Ends
from jaxpop.inference.series.model import SeriesData, SeriesModel
from jaxpop.inference.series.parameters import ROUGH_ERROR
from jaxpop.inference.series.particles import (
    ParticleLikelihood,
    Particles,
    filter_particles,
    particle_warnings,
)
from jaxpop.numerics.threads import map_on_threads
from jaxpop.support.errors import InputError

Vector = Float[np.ndarray, " parameter"]
Basis = Float[np.ndarray, "parameter column"]  # columns of about one standard error

_CLIMBS, _STEPS, _MOST_RESTARTS = 6, 12, 3
_WIDEST = 1.0  # standard error on a log scale; a flatter direction is explored in steps of this
_PROBE_VARIANCE = 0.04  # of a pooled log-likelihood: the ends then err by under a tenth of an error
_LEAST_RUNS, _MOST_RUNS = 2, 16
_PROBES_AT_PEAK, _PROBES_AT_END, _MOST_PROBES = 4, 3, 30
_MOST_STRIDES = 6  # of one standard error each, in search of higher ground at an end
_FARTHEST, _FLAT = 14.0, 0.7  # as for exact profiles, though noise makes "flat" less strict
_ADAM = optax.adam(optax.cosine_decay_schedule(1.0, _STEPS, 0.2), b1=0.3, b2=0.9, eps=0.5)
_adam_update = jax.jit(_ADAM.update)


def log_density(
    model: SeriesModel, particles: Particles, position: Array, data: SeriesData, key: PRNGKeyArray
) -> tuple[Float[Array, ""], ParticleLikelihood]:
    """An estimate of the log-likelihood plus any log-prior, and the estimate for each series."""
    process, fixed, _ = model.given(data)
    one = partial(
        filter_particles, process, model.columns, particles, fixed | model.values(position)
    )
    keys = jax.random.split(key, len(data.tracks.start))
    estimates = jax.lax.map(lambda pair: one(*pair)[0], (data.tracks, keys))
    return estimates.value.sum() + model.log_prior(position, data), estimates


@eqx.filter_jit
def _run(
    model: SeriesModel,
    particles: Particles,
    position: Any,
    data: SeriesData,
    key: Array,
    index: Any,
) -> tuple:
    density = partial(log_density, model, particles, data=data, key=jax.random.fold_in(key, index))
    return jax.value_and_grad(density, has_aux=True)(position)


class Probe(NamedTuple):
    """Several runs at one position, pooled. Its value is not finite if they failed."""

    value: float
    gradient: Vector
    variance: float  # of the value
    noise: Float[np.ndarray, "parameter parameter"]  # covariance of the gradient
    estimate: ParticleLikelihood  # of a run of middling value


@dataclass
class NoisyLikelihood:
    """A particle likelihood that takes fresh random numbers for each run.

    Attributes:
        runs: How many are pooled in one probe; it is set from their noise.
    """

    model: SeriesModel
    particles: Particles
    data: SeriesData
    key: PRNGKeyArray
    runs: int = _LEAST_RUNS
    used: int = 0

    def probe(self, position: Vector, repeats: int = 1) -> Probe:
        """Pool runs by their mean likelihood, which is like one run with more particles."""

        def run(index: int) -> tuple:
            arguments = position, self.data, self.key, np.asarray(index)
            return jax.device_get(_run(self.model, self.particles, *arguments))

        count = self.runs * repeats
        indices = range(self.used, self.used + count)
        results = list(map_on_threads(run, indices, is_compiled=self.used > 0))
        self.used += count
        values = np.array([value for (value, _), _ in results])
        estimate = results[np.argsort(np.nan_to_num(values, nan=-np.inf))[count // 2]][0][1]
        is_alive, slopes = values != -np.inf, np.array([slope for _, slope in results])
        if not (is_alive.any() and np.isfinite(slopes[is_alive]).all()):
            return Probe(np.nan, np.nan * position, np.inf, np.diag(np.nan * position), estimate)
        weights, slopes = np.exp(values - logsumexp(values))[is_alive], slopes[is_alive]
        gradient = weights @ slopes
        noise = (slopes - gradient).T * weights @ (slopes - gradient) / max(len(slopes) - 1, 1)
        errors = np.array([np.sum(each.standard_error**2) for (_, each), _ in results])[is_alive]
        variance = np.log1p((np.exp(errors.mean()) / is_alive.mean() - 1) / count)
        # The log of an unbiased estimate is too low by half its variance.
        value = logsumexp(values) - np.log(count) + min(variance, 1) / 2
        return Probe(value, gradient, variance, noise, estimate)

    def tune(self, probe: Probe, repeats: int) -> None:
        """Pool as many runs as bring the variance of a probe down to the one wanted."""
        needed = self.runs * repeats * np.expm1(min(probe.variance, 10)) / _PROBE_VARIANCE
        self.runs = int(np.clip(2 * np.ceil(needed / 2), _LEAST_RUNS, _MOST_RUNS))


class Peak(NamedTuple):
    """A maximum. `probe` was made beside it, and its value allows for the last step."""

    position: Vector
    basis: Basis
    probe: Probe
    converged: bool


def first_peak(likelihood: NoisyLikelihood, position: Vector, basis: Basis) -> Peak:
    """Climb from the maximum under linear noise, or from the guess if that is the higher."""
    starts = [(likelihood.data.guess, ROUGH_ERROR * np.eye(len(position))), (position, basis)]
    starts = [start for start in starts if all(np.isfinite(part).all() for part in start)]
    probes = [likelihood.probe(start[0]) for start in starts]
    if np.isnan([probe.value for probe in probes]).all():
        causes = particle_warnings(probes[0].estimate, likelihood.data.tracks.times)
        cause = causes[0] if causes else "Look for a parameter that moves a rate of exactly 0."
        raise InputError(f"The fit cannot start from this guess. {cause}")
    return _find_peak(likelihood, *starts[np.nanargmax([probe.value for probe in probes])])


@dataclass
class NoisyProfile:
    """A `Profile`, which moves `peak` and begins again if it meets higher ground."""

    likelihood: NoisyLikelihood
    peak: Peak

    def __call__(self, which: np.ndarray, factors: np.ndarray) -> tuple[Ends, bool]:
        """The ends of some parameters, and whether the peak moved."""
        levels = Z_95 * np.sqrt(factors)
        pairs = zip(which, levels, strict=True)
        searches = [(index, side, level) for index, level in pairs for side in (-1, 1)]
        ends: list[_End] = []
        restarts = 0
        while len(ends) < len(searches):
            ends.append(_find_end(self.likelihood, self.peak, *searches[len(ends)]))
            if ends[-1].is_higher and restarts < _MOST_RESTARTS:
                self.peak = _find_peak(self.likelihood, ends[-1].position, self.peak.basis)
                ends, restarts = [], restarts + 1
        marks = [
            _mark(self.likelihood, end.position, index)
            for end, (index, *_) in zip(ends, searches, strict=True)
        ]
        _, is_open, is_flat, found, is_higher = map(np.array, zip(*ends, strict=True))
        self.peak = self.peak._replace(converged=self.peak.converged and not is_higher.any())
        parts = (np.reshape(part, (-1, 2)) for part in (marks, is_open, is_flat, found))
        return Ends._make(parts), restarts > 0


def _find_peak(likelihood: NoisyLikelihood, position: Vector, basis: Basis) -> Peak:
    """Climb and measure the curvature in turn, until a Newton step is lost in the noise."""
    basis = _narrowed(basis)
    for _ in range(_CLIMBS):
        position = _ascend(likelihood, position, basis)
        basis = _curvature(likelihood, position, basis)
        top = likelihood.probe(position, _PROBES_AT_PEAK)
        likelihood.tune(top, _PROBES_AT_PEAK)
        step, noise = basis.T @ top.gradient, np.trace(basis.T @ top.noise @ basis)
        if step @ step < 0.1 + 3 * min(noise, 0.25):
            top = top._replace(value=top.value + (step @ step - noise) / 2)
            return Peak(position + basis @ step, basis, top, True)
    return Peak(position, basis, top, False)


def _ascend(likelihood: NoisyLikelihood, position: Vector, basis: Basis) -> Vector:
    """Adam's steps have a set length, here from one standard error down to a fifth of one."""
    state, visited = _ADAM.init(jnp.zeros(len(position))), [position]
    for _ in range(_STEPS):
        probe = likelihood.probe(position)
        if np.isnan(probe.value):
            position = (position + visited[-1]) / 2
            continue
        visited.append(position)
        step, state = _adam_update(-basis.T @ probe.gradient, state)
        position = position + basis @ np.asarray(step)
    return np.mean(visited[-_STEPS // 3 :], axis=0)


def _curvature(likelihood: NoisyLikelihood, position: Vector, basis: Basis) -> Basis:
    """A new basis, from the gradients a standard error and a half to each side."""
    slopes = [
        likelihood.probe(position - 1.5 * column).gradient
        - likelihood.probe(position + 1.5 * column).gradient
        for column in basis.T
    ]
    hessian = np.array(slopes) @ basis / 3
    # Where the filter fails so near, the likelihood is far narrower than was thought.
    hessian = np.where(np.isnan(hessian), 4 * np.eye(len(basis)), hessian)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return _narrowed(basis @ vectors / np.sqrt(np.maximum(values, 0.1)))


def _narrowed(basis: Basis) -> Basis:
    directions, lengths, _ = np.linalg.svd(basis)
    return directions * np.minimum(lengths, _WIDEST)


class _End(NamedTuple):
    """One end of an interval, as in `Ends`; or a position clearly higher than the peak."""

    position: Vector
    is_open: bool = False
    is_flat: bool = False
    found: bool = True
    is_higher: bool = False


def _mark(likelihood: NoisyLikelihood, position: Vector, index: int) -> float:
    parameter = likelihood.model.parameters[index]
    return float(parameter.mark(jnp.asarray(position[index]), likelihood.data.guess[index]))


def _find_end(likelihood: NoisyLikelihood, peak: Peak, index: int, side: int, level: float) -> _End:
    """Follow a profile up (`side` 1) or down (-1), until the root of the deviance is `level`."""
    covariance = peak.basis @ peak.basis.T
    error = np.sqrt(covariance[index, index])
    ridge = side * covariance[index] / error**2  # how all move when this one moves out by 1
    others = covariance - np.outer(ridge, ridge) * error**2
    centre = _mark(likelihood, peak.position, index)

    inner, outer, distance = 0.0, np.inf, min(level * error, 1.0)
    position, sound = peak.position + distance * ridge, peak.position
    trust, last_step = 1.0, 0 * position
    ends: list[tuple[float, float, float]] = []
    for _ in range(_MOST_PROBES):
        probe, distance = likelihood.probe(position), side * (position - peak.position)[index]
        if np.isnan(probe.value):
            # A failure says nothing of the profile: it is no end, open or closed.
            position = (position + sound) / 2
            continue
        if probe.value > peak.probe.value + 0.3 + 3 * np.sqrt(probe.variance):
            return _End(position, found=False, is_higher=True)
        # A Newton step in the other parameters, shortened whenever it turns back on the last.
        sound, step = position, others @ probe.gradient
        size = np.sqrt(max(step @ probe.gradient, 1e-12))
        trust = trust / 2 if probe.gradient @ last_step < 0 and size > 1 else min(1.2 * trust, 1)
        last_step = step * trust * min(1, 1.5 / size)
        position = position + last_step
        gain = trust * (size**2 - np.trace(others @ probe.noise)) / 2
        if gain > 0.5:
            continue

        root = np.sqrt(2 * max(peak.probe.value - probe.value - gain, 0))
        fall = max(-probe.gradient @ ridge, 1e-9)
        newton = distance + (level - root) * max(root, 0.5) / fall
        # A profile that is levelling off may never cross, so it must be seen to.
        is_steep = fall > level**2 / distance / 2  # half the slope of a parabola
        crosses = is_steep or root >= level or outer < np.inf or bool(ends)
        if crosses and abs(root - level) < 0.4 and abs(newton - distance) < distance / 2:
            if not ends and (better := _higher(likelihood, sound, probe, others)) is not None:
                # The peak's curvature has led the others astray, and no longer guides them.
                position, outer, ridge = better, np.inf, side * np.eye(len(ridge))[index]
                continue
            ends.append((newton, fall, probe.variance))
            if len(ends) == _PROBES_AT_END:
                distance = _adjusted(ends, peak.probe.variance)
                return _End(peak.position + distance * ridge)
        elif root < level:
            if abs(_mark(likelihood, sound, index) - centre) > _FARTHEST:
                return _End(sound, is_open=True, is_flat=bool(root < _FLAT))
            inner, outer = distance, outer if outer > distance else np.inf
        else:
            inner, outer = inner if inner < distance else 0.0, distance
        goal = min(newton if crosses else max(newton, 1.2 * distance), 2.5 * distance, distance + 3)
        goal = goal if inner < goal < outer else (inner + min(outer, 2 * distance)) / 2
        # Beyond its own reach the curvature says little of how the others should move.
        move = goal - distance
        position = position + ridge * np.clip(move, -2 * error, 2 * error)
        position[index] = peak.position[index] + side * goal
    return _End(sound, found=False)


def _higher(
    likelihood: NoisyLikelihood, position: Vector, probe: Probe, others: np.ndarray
) -> Vector | None:
    """A clearly higher position, if a walk uphill in the other parameters finds one.

    One Newton step is enough on a parabola, but not on a long slope or a plateau.
    """
    step = others @ probe.gradient
    if (squared := step @ probe.gradient) < 1e-12:
        return None
    step, best, record = step / np.sqrt(squared), None, probe.value
    for _ in range(_MOST_STRIDES):
        position = position + step
        trial = likelihood.probe(position)
        margin = 0.1 + 2 * np.sqrt(probe.variance + trial.variance)
        if trial.value > max(record, probe.value + margin):
            best, record = position, trial.value
        if not (trial.gradient @ step > 0 and trial.value > probe.value - margin):
            break
    return best


def _adjusted(ends: list[tuple[float, float, float]], peak_variance: float) -> float:
    """The distance to an end, with its Monte Carlo variance added to the statistical one."""
    distance, fall, variance = np.mean(ends, axis=0)
    error = np.sqrt(variance / len(ends) + peak_variance) / fall
    return float(np.hypot(distance, Z_95 * error))
