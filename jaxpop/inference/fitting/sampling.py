"""The posterior of any model by NUTS, with each vial's effects sampled and not approximated.

NUTS cannot step between whole numbers, and summing over every E would cost hundreds of likelihoods
a step. So a whole length gets a continuous companion e, and the density at e is the sum over the
three nearest whole numbers, weighted by a kernel. Every whole number's kernel has the same mass, so
the posterior of the whole numbers is exact; each draw then picks one of the three.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpop.inference.engine.batches import take
from jaxpop.inference.engine.diagnostics import Draws
from jaxpop.inference.engine.nuts import Sampling, Target, sample
from jaxpop.inference.engine.objective import Points
from jaxpop.inference.engine.parameters import Bounds, ParameterSet
from jaxpop.inference.fitting import sandwich
from jaxpop.inference.fitting.candidates import FitBatch
from jaxpop.inference.fitting.intervals import Profiled
from jaxpop.inference.fitting.likelihood import SD_FLOOR, Likelihood, Problem
from jaxpop.inference.fitting.priors import place_priors, prior_bounds
from jaxpop.inference.schemes.base import Scheme

_KERNEL_REACH = 1.5
_KERNEL_FLOOR = 0.01  # keeps the log of the kernel from having walls at its edges
_DECISIVE = 40.0  # a lead in log-likelihood that leaves other lengths no probability worth a draw
_LIKELY_STAGES = 300  # a maximum past this is a plateau's far end, where the prior has little mass
_PILOT_DRAWS = 400
_MOST_DENSE = 20  # coordinates whose correlations warm-up can learn


class Flattening(NamedTuple):
    """How a likelihood that counts evidence twice is flattened about its maximum.

    Along each line from the maximum the fall is scaled by the ratio of the two curvatures (Chandler
    and Bate's vertical adjustment). The curvatures are in the optimiser's coordinates.
    """

    position: Float[np.ndarray, " parameter"]
    log_likelihood: Float[np.ndarray, ""]
    naive: Float[np.ndarray, "parameter parameter"]
    honest: Float[np.ndarray, "parameter parameter"]

    def __call__(self, log_likelihood: Array, values: Array, bounds: Bounds) -> Array:
        lengths = jnp.where(bounds.low < bounds.high, bounds.high - bounds.low, 1.0)
        shares = jnp.clip((values - bounds.low) / lengths, 1e-12, 1 - 1e-12)
        offset = jnp.arcsin(2 * shares - 1) - self.position
        naive, honest = (offset @ matrix @ offset + 1e-14 for matrix in (self.naive, self.honest))
        return (log_likelihood - self.log_likelihood) * honest / naive + self.log_likelihood


class _Frame(NamedTuple):
    """From the sampler's coordinates to the model's.

    The sampler's are `root` times a standard vector, so its warm-up starts near its goal. They are
    a logit for each free parameter between the `bounds`, then each vial's effects times SD to the
    power `centring`: 1 for a vial whose own insects decide the effect, 0 where its prior does.
    The bounds of a whole length are the least and the most that it may be.
    """

    problem: Problem
    bounds: Bounds
    prior_means: Float[np.ndarray, " parameter"]
    prior_sds: Float[np.ndarray, " parameter"]
    centre: Float[np.ndarray, " coordinate"]
    root: Float[np.ndarray, "coordinate coordinate"]
    centring: Float[np.ndarray, "vial effect"]
    flattening: Flattening | None


@dataclass(frozen=True, eq=False)
class _Posterior:
    """`given` holds the user's priors by place, and `whole` the places of whole lengths."""

    likelihood: Likelihood
    parameters: ParameterSet
    free: np.ndarray
    whole: np.ndarray
    given: Mapping[int, Any]

    def log_density(self, position: Array, frame: _Frame) -> Array:
        return logsumexp(self._choices(position, frame)[2])

    def describe(self, key: PRNGKeyArray, position: Array, frame: _Frame) -> dict[str, Array]:
        choices, effects, log_weights = self._choices(position, frame)
        values = choices[jax.random.categorical(key, log_weights) if self.whole.size else 0]
        quantities = self.likelihood.describe(values, frame.problem)
        described = {"values": values, "effects": effects, "quantities": quantities}
        # A class or a run may swap its place with another, which the summaries undo.
        marks = self.likelihood.marks.split(quantities)
        return described | {"watched": marks.get("summaries", values)}

    def _choices(self, position: Array, frame: _Frame) -> tuple[Array, Array, Array]:
        """The values at each nearby set of whole lengths, the vials' effects, and log-densities."""
        logits, scaled = jnp.split(frame.centre + frame.root @ position, [len(self.free)])
        low, high = _with_reach(frame.bounds, self.whole)
        values = low + (high - low) * jnp.zeros_like(low).at[self.free].set(jax.nn.sigmoid(logits))
        common = (jax.nn.log_sigmoid(logits) + jax.nn.log_sigmoid(-logits)).sum()
        effects = jnp.zeros((len(frame.problem.owner), 2))
        if width := frame.centring.shape[1]:
            sds = self.likelihood.parameters.split(values)["vial_sd"][0, :width]
            standard = scaled.reshape(frame.centring.shape) / sds**frame.centring
            common -= (standard**2 / 2 + frame.centring * jnp.log(sds)).sum()
            effects = effects.at[:, :width].set(sds * standard)

        def log_density(values: Array) -> Array:
            terms = self.likelihood.prepare(values, frame.problem)[0](effects)[0]
            total = frame.problem.observed.terms.total(terms).sum()
            if frame.flattening is not None:
                total = frame.flattening(total, values, frame.problem.bounds)
            return total + self._log_prior(values, frame)

        choices, log_kernel = self._nearby_lengths(values, frame.bounds)
        return choices, effects, common + log_kernel + jax.vmap(log_density)(choices)

    def _nearby_lengths(self, values: Array, bounds: Bounds) -> tuple[Array, Array]:
        steps = np.array(list(itertools.product((-1, 0, 1), repeat=self.whole.size)))
        companions = values[self.whole]
        nearby = jnp.round(companions) + steps
        distance = jnp.abs(companions - nearby)
        # A quadratic B-spline sums to a constant, so it adds no ripple for NUTS to trip on.
        kernel = jnp.where(steps == 0, 0.75 - distance**2, (_KERNEL_REACH - distance) ** 2 / 2)
        lengths = jnp.clip(nearby, *take(bounds, self.whole))
        # The prior is a density of log E, and E's own is that over E.
        logs = jnp.where(lengths == nearby, jnp.log((kernel + _KERNEL_FLOOR) / lengths), -jnp.inf)
        choices = jnp.tile(values, (len(steps), 1)).at[:, self.whole].set(jnp.log(lengths))
        return choices, logs.sum(axis=-1)

    def _log_prior(self, values: Array, frame: _Frame) -> Array:
        scores = ((values - frame.prior_means) / frame.prior_sds)[self.free]
        total = -(scores**2).sum() / 2
        for place, law in self.given.items():
            is_log = self.parameters.members[place].is_log
            natural = jnp.exp(values[place]) if is_log else values[place]
            natural = jnp.round(natural) if place in self.whole else natural
            is_free = frame.bounds.low[place] < frame.bounds.high[place]
            natural = jnp.where(is_free, natural, law.support.feasible_like(natural))
            total += law.log_prob(natural) + is_log * values[place]
        return total


def samples_whole_stages(batch: FitBatch) -> bool:
    """Whether whole lengths are summed out. Each triples the cost: only one life stage's are."""
    return len(batch.stages) == 1 and batch.stages[0].is_whole and not batch.options.is_shared


def sample_posteriors(profiled: Profiled, pilot: Points | None, key: PRNGKeyArray) -> list[Draws]:
    """Each problem's draws of the `values`, the vials' `effects`, and the marks and course.

    `pilot` has draws from one problem's likelihood, if there are some to start from.
    """
    batch, solution, options = profiled.batch, profiled.solution, profiled.batch.options
    parameters, layout = solution.parameters, solution.parameters.layout
    free = np.flatnonzero(solution.problems.bounds.is_free.any(axis=0))
    whole = np.zeros(0, int)
    if samples_whole_stages(batch) and not batch.stages[0].total:
        whole = np.intersect1d(layout.places("stages"), free)
    given = {
        place: law
        for place, law in place_priors(options.priors, parameters).items()
        if place in free
    }
    posterior = _Posterior(solution.likelihood, parameters, free, whole, given)
    rng = np.random.default_rng(0)
    frames = [_frame(posterior, profiled, row, pilot, rng) for row in range(len(solution.rows))]
    size = len(frames[0].centre)
    return sample(
        posterior.log_density,
        posterior.describe,
        [Target(frame, np.zeros(size), np.full(size, 0.5)) for frame in frames],
        key,
        Sampling(options.draws, options.warmup, options.chains, options.checkpoint),
        watched=[
            "watched",
            "effects",
            *["values"] * (options.is_shared and not solution.specification.law.parents()),
        ],
        dense_mass=size <= _MOST_DENSE,
    )


def _with_reach(bounds: Bounds, whole: np.ndarray) -> Bounds:
    reach = _KERNEL_REACH * np.isin(np.arange(len(bounds.low)), whole)
    return Bounds(bounds.low - reach, bounds.high + reach)


def _frame(
    posterior: _Posterior,
    profiled: Profiled,
    row: int,
    pilot: Points | None,
    rng: np.random.Generator,
) -> _Frame:
    solution, layout, whole = profiled.solution, posterior.parameters.layout, posterior.whole
    problem, maximum = take((solution.problems, solution.maxima), row)
    steps = rng.standard_normal((_PILOT_DRAWS, layout.size))
    drawn = problem.bounds.values(
        maximum.points.position + steps @ maximum.basis.T if pilot is None else pilot.position
    )
    stages = layout.split(drawn)["stages"]
    stages -= np.maximum(np.median(stages, axis=0) - np.log(_LIKELY_STAGES), 0)

    low, high = (part.copy() for part in problem.bounds)
    means, sds = take(posterior.parameters.priors(), solution.rows[row])
    for place, law in posterior.given.items():
        if low[place] < high[place]:
            least, most = prior_bounds(law, posterior.parameters.members[place].is_log)
            low[place], high[place] = max(low[place], least), min(high[place], most)
        sds[place] = np.inf
    low[whole] = np.ceil(np.exp(low[whole]) - 1e-9)
    high[whole] = np.floor(np.exp(high[whole]) + 1e-9)
    best = np.exp(profiled.rounded.values[row, whole]).round()
    if profiled.rounded.margin[row] > _DECISIVE and np.all(
        (low[whole] <= best) & (best <= high[whole])
    ):
        low[whole] = high[whole] = best
    drawn[:, whole] = np.exp(drawn[:, whole]) + rng.uniform(-0.5, 0.5, (len(drawn), len(whole)))

    scaled, centring = np.zeros((len(drawn), 0)), np.zeros((len(problem.owner), 0))
    if problem.vials is not None and pilot is not None:
        spreads = layout.places("vial_sd")[0][problem.bounds.is_free[layout.places("vial_sd")[0]]]
        parts = solution.likelihood.quantities.split(pilot.quantities)
        modes, variances = (parts[name][..., : len(spreads)] for name in ("modes", "variances"))
        standard = np.sign(drawn[:, None, spreads]) * rng.normal(modes, np.sqrt(variances))
        low[spreads], drawn[:, spreads] = 0.0, np.maximum(np.abs(drawn[:, spreads]), SD_FLOOR / 2)
        centring = (1 - np.median(variances, axis=0)).clip(0, 1) ** 2
        scaled = (standard * drawn[:, None, spreads] ** centring).reshape(len(drawn), -1)

    bounds = Bounds(low, high)
    least, most = take(_with_reach(bounds, whole), posterior.free)
    shares = (drawn[:, posterior.free] - least) / np.where(least < most, most - least, np.inf)
    # A draw that the prior rules out, or of a parameter that this problem holds, is put anywhere.
    is_outside = ((shares <= 0) | (shares >= 1)).mean(axis=0) > 0.5
    shares = np.where(is_outside, rng.random(shares.shape), shares.clip(1e-5, 1 - 1e-5))
    points = np.hstack([np.log(shares / (1 - shares)), scaled])
    covariance = np.atleast_2d(np.cov(points.T))
    # With few draws for so many coordinates, their correlations are partly chance.
    ridge = 1e-12 + np.diag(covariance) * (0.02 if points.shape[1] > len(points) / 4 else 1e-6)
    root = np.linalg.cholesky(covariance + np.diag(ridge))
    flattening = _flattening(profiled, row, profiled.batch.scheme)
    return _Frame(
        problem, bounds, means, sds, np.median(points, axis=0), root, centring, flattening
    )


def _flattening(profiled: Profiled, row: int, scheme: Scheme) -> Flattening | None:
    """With vial effects there is no one maximum to flatten about, and a note says so."""
    solution = profiled.solution
    if not scheme.is_composite or solution.specification.has_vials:
        return None
    maximum = take(solution.maxima, row)
    # The sines repeat, so the maximum is taken to its twin between the bounds' own angles.
    position = np.arcsin(np.sin(maximum.points.position))
    inverse = np.linalg.pinv(np.sign(np.cos(maximum.points.position))[:, None] * maximum.basis)
    precision = np.linalg.inv(sandwich.composite_covariance(solution, profiled.batch, row))
    peak = solution.unpenalised(solution.maxima.points)[row]
    return Flattening(
        position, np.array(peak), inverse.T @ inverse, inverse.T @ precision @ inverse
    )


def pooled(draws: Draws, names: Sequence[str] = ("values", "quantities")) -> list[np.ndarray]:
    """Some of the draws' values, with the chains run together."""
    return [np.concatenate(draws.values[name]) for name in names]
