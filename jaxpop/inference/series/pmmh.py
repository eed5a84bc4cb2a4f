"""The posterior under a particle likelihood, by particle marginal Metropolis-Hastings.

A chain keeps the estimate made at its present position until it moves. Since the estimate is
unbiased, the chain's law is then the exact posterior, however noisy the estimate is (Andrieu,
Doucet & Holenstein 2010); noise only makes it stick. NUTS has no such guarantee.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.random_walk import RWState, build_rmh
from jaxtyping import Array, Float

from jaxpop.inference.engine.diagnostics import diagnose
from jaxpop.inference.engine.nuts import Draws, Sampling
from jaxpop.inference.series.model import SeriesData, SeriesModel
from jaxpop.inference.series.particle_fit import NoisyLikelihood, Peak, log_density
from jaxpop.inference.series.particles import Particles
from jaxpop.numerics.threads import map_on_threads
from jaxpop.support.progress import progress

# Each proposal costs a run of the filter, so most are drawn afresh from a Student law fitted to the
# posterior. The rest are random-walk steps, which reach what that law misses.
_WALK_SHARE, _DEGREES = 0.2, 4


def sample_posterior(
    likelihood: NoisyLikelihood, peak: Peak, sampling: Sampling
) -> tuple[Draws, int]:
    """The draws, and the number of proposals at which the filter failed."""
    model, count = likelihood.model, len(peak.position)
    total = sampling.chains * (sampling.warmup + sampling.draws)

    def run(chain: int, state: RWState, steps: range, proposal: tuple) -> tuple[RWState, list]:
        history = []
        fixed = model, likelihood.particles, likelihood.data, likelihood.key
        for step in steps:
            place = np.array([chain, step])
            state, *notes = jax.device_get(_transition(*fixed, place, state, *proposal))
            history.append((*state, *notes))
            advance(1)
        return state, history

    def run_all(states: Any, steps: range, proposal: tuple) -> tuple[Any, list[np.ndarray]]:
        ran = map_on_threads(
            lambda i: run(i, states[i], steps, proposal), range(len(states)), is_compiled=True
        )
        states, histories = zip(*ran, strict=True)
        return states, [np.array([[row[i] for row in h] for h in histories]) for i in range(4)]

    with progress("Sampling", total + 1) as advance:
        # From a density of 0 the first proposal is accepted. One step compiles for all threads.
        first, proposal = RWState(peak.position, np.array(-np.inf)), (peak.position, peak.basis)
        run(0, first, range(1), proposal)
        states, (warm, *_) = run_all([first] * sampling.chains, range(sampling.warmup), proposal)
        warm = warm[:, sampling.warmup // 4 :].reshape(-1, count)
        # A share of the curvature's covariance keeps this one regular.
        covariance = np.cov(warm.T).reshape(count, count) + 0.1 * peak.basis @ peak.basis.T
        proposal = warm.mean(axis=0), np.linalg.cholesky(covariance)
        steps = range(sampling.warmup, sampling.warmup + sampling.draws)
        _, (positions, log_densities, acceptance, failed) = run_all(states, steps, proposal)
    values = model.values(np.moveaxis(positions, -1, 0), np)
    diagnostics = diagnose(values.values(), np.zeros(log_densities.shape, bool))
    statistics = {"lp": log_densities, "acceptance_rate": acceptance}
    return Draws(values, statistics, diagnostics), int(failed.sum())


@eqx.filter_jit
def _transition(
    model: SeriesModel,
    particles: Particles,
    data: SeriesData,
    key: Array,
    place: Any,
    state: RWState,
    centre: Float[Array, " parameter"],
    basis: Float[Array, "parameter column"],
) -> tuple[RWState, Array, Array]:
    key = jax.random.fold_in(jax.random.fold_in(key, place[0]), place[1])
    for_kind, for_normal, for_scale, for_filter, for_kernel = jax.random.split(key, 5)
    is_walk, count = jax.random.bernoulli(for_kind, _WALK_SHARE), len(centre)
    normal = basis @ jax.random.normal(for_normal, (count,))
    stretch = jnp.sqrt(_DEGREES / jnp.sum(jax.random.normal(for_scale, (_DEGREES,)) ** 2))
    walked = state.position + 2.38 / np.sqrt(count) * normal
    proposed = jnp.where(is_walk, walked, centre + stretch * normal)
    proposed_density = log_density(model, particles, proposed, data, for_filter)[0]

    def log_proposal(_: RWState, to: RWState) -> Array:
        squared = jnp.sum(jnp.linalg.solve(basis, to.position - centre) ** 2)
        return jnp.where(is_walk, 0, -(_DEGREES + count) / 2 * jnp.log1p(squared / _DEGREES))

    state, info = build_rmh()(
        for_kernel, state, lambda _: proposed_density, lambda *_: proposed, log_proposal
    )
    return state, info.acceptance_rate, jnp.isnan(proposed_density)
