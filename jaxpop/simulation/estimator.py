"""The mean of a function of a path, and its derivatives by the score with a control.

The plain estimator f × score is unbiased and very noisy, so terms of mean 0 are taken from it, in
the amounts that least squares finds. One is the score itself, which makes a baseline. The others
are the derivatives of the mean noise in each window: noise × score + the noise's own slope. As most
of f's spread follows linearly from that noise, they leave only the rest to meet the score. This is
the control by the linearised drift, but found with no slope of f, so that it serves indicators too.
Each control comes again times the noise before its window, so its amount can vary with the state.
Each half of a chunk uses the amounts found from the other, which keeps the estimate unbiased.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from jaxpop.numerics.integers import ceil_divide, rounded_up
from jaxpop.process.conservation import reduce_species
from jaxpop.process.tracing import TracedRates
from jaxpop.simulation.chunks import largest_chunk, sample_chunk
from jaxpop.simulation.job import Job, Varying
from jaxpop.simulation.ledger import Accounts, Ledger
from jaxpop.simulation.status import Status

Statistic = Callable[[Float[Array, "time species"]], Float[Array, "..."]]

# More windows follow f's dependence on the noise more closely, and each costs a few steps.
_MOST_WINDOWS = 6
_PATHS_FOR_A_WINDOW = 64  # of each species: 16 in each half for each of its two controls
_MOST_SLOPES = 1024  # of the drift, summed at each step; beyond it only the baseline is used

_einsum = partial(jnp.einsum, precision="highest")


@dataclass(frozen=True)
class Plan:
    """How many paths to draw, and where."""

    replicates: int
    chunk_size: int | None
    mesh: Mesh | None


class Averages(NamedTuple):
    """Means over the paths. The first axis of a slope is that of `moments`.

    Attributes:
        moments: The mean of the function, and its variance.
        tally: The number of paths with each status.
        slopes: Derivatives of the moments in the ledger's parameters.
        slope_variance: Variance over the paths of the first of these; 0 unless asked for.
        direct: Derivatives of the moments in the arrays that the function itself reads.
        faults: The flags of `Faults`.
    """

    moments: Float[Array, "2 output"]
    tally: Int[Array, " status"]
    slopes: Float[Array, "2 output parameter"]
    slope_variance: Float[Array, "output parameter"]
    direct: Any
    faults: Bool[Array, "..."]


def average(
    statistic: Statistic,
    rates: TracedRates,
    job: Job,
    plan: Plan,
    moving: tuple[int, ...] = (),
    *,
    own: Any = False,
    with_variance: bool = False,
) -> Averages:
    """Run the paths a chunk at a time. `own` marks the statistic's leaves to differentiate in."""
    ledger, count, size = _layout(rates, job, plan, moving)
    chunks = ceil_divide(plan.replicates, count)
    moved, held = eqx.partition(statistic, own)

    def run(first: Array) -> Averages:
        present = jnp.minimum(count, plan.replicates - first)
        records, status, accounts = sample_chunk(
            job, Varying({}, {}), first, present, size, plan.mesh, ledger
        )
        is_real = jnp.arange(size) < present
        tally = ((status[:, None] == np.arange(len(Status))) & is_real[:, None]).sum(axis=0)
        # Padding repeats the first path, so that the function sees nothing it might not expect.
        paths, accounts = jax.tree.map(
            lambda x: jnp.where(is_real, x.T, x[:1].T).T, (records.astype(float), accounts)
        )
        shares = is_real / present.astype(float)

        def describe(moved: Any) -> tuple[Array, Array]:
            values = jax.vmap(eqx.combine(moved, held))(paths).reshape(size, -1)
            centre = lax.stop_gradient(_einsum("n,nm->m", shares, values))
            both = jnp.stack([values, (values - centre) ** 2], axis=1)
            return _einsum("n,nkm->km", shares, both), both

        moments, both = describe(moved)
        direct = jax.jacrev(describe, has_aux=True)(moved)[0] if jax.tree.leaves(moved) else None
        slopes, variance = _slopes(both, accounts, is_real, with_variance)
        is_unserved = ~jnp.isfinite(accounts.score).all(axis=0)
        return Averages(moments, tally, slopes, variance, direct, is_unserved)

    parts = lax.map(run, count * jnp.arange(chunks, dtype=np.int32))
    shares = parts.tally.sum(axis=1) / plan.replicates

    def pooled(values: Array) -> Array:
        return _einsum("c,c...->...", shares, values)

    def between(means: Array) -> Array:
        return pooled((means - pooled(means)) ** 2)

    return Averages(
        pooled(parts.moments).at[1].add(between(parts.moments[:, 0])),
        parts.tally.sum(axis=0),
        pooled(parts.slopes),
        pooled(parts.slope_variance) + with_variance * between(parts.slopes[:, 0]),
        jax.tree.map(pooled, parts.direct),
        ledger.faults(parts.faults.any(axis=0), job.start_time, job.times[-1]),
    )


def _layout(
    rates: TracedRates, job: Job, plan: Plan, moving: tuple[int, ...]
) -> tuple[Ledger, int, int]:
    """What to keep, the paths in a chunk, and that number padded for two halves on each device."""
    devices = 1 if plan.mesh is None else plan.mesh.size
    parameters = Ledger(rates, moving).size
    controlled = reduce_species(job.process).free if moving else ()
    if len(controlled) * parameters > _MOST_SLOPES:
        controlled = ()
    columns = job.rows + parameters + len(controlled) * (1 + parameters)
    records = len(job.times) + (_MOST_WINDOWS if controlled else 0)
    largest = largest_chunk(records * columns, plan.chunk_size, devices)
    count = ceil_divide(plan.replicates, ceil_divide(plan.replicates, largest))  # in even chunks
    windows = min(count // (_PATHS_FOR_A_WINDOW * max(len(controlled), 1)), _MOST_WINDOWS)
    if not (controlled and windows):
        controlled, windows = (), 1
    return Ledger(rates, moving, controlled, windows), count, rounded_up(count, 2 * devices)


def _slopes(
    values: Float[Array, "path 2 output"],
    accounts: Accounts,
    is_real: Bool[Array, " path"],
    with_variance: bool,
) -> tuple[Array, Array]:
    """The mean of the paths' estimates of the derivatives, and the variance of the first."""
    pairs, outputs = len(values) // 2, values.shape[2]
    weights = is_real.reshape(pairs, 2).astype(float)
    shares = weights / weights.sum()
    # Any constant may be taken from f, if it owes nothing to the paths that it is used on.
    y = values.reshape(pairs, 2, -1)
    centres = _einsum("nh,nhm->hm", weights, y) / jnp.maximum(weights.sum(axis=0), 1)[:, None]
    to_fit, y = y - centres, y - centres[::-1]  # reversing swaps the halves
    earlier = jnp.cumsum(accounts.noise, axis=1)[:, :-1]

    def in_one(score: Array, noise_slope: Array) -> tuple[Array, Array]:
        """For one parameter. In the sums n is the path, h the half, m the output, q the control."""
        drift = accounts.noise * score[:, None, None] + noise_slope
        parts = score, drift, earlier * drift[:, 1:]
        controls = jnp.concatenate([part.reshape(pairs, 2, part[0].size) for part in parts], -1)
        score = controls[..., :1]
        coefficients = jax.vmap(_regress, 1)(to_fit, score, controls * weights[..., None])[::-1]
        plain = _einsum("nh,nhm->m", shares * score[..., 0], y)
        slope = plain - _einsum("hq,hqm->m", _einsum("nh,nhq->hq", shares, controls), coefficients)
        if not with_variance:
            return slope, jnp.zeros(outputs)
        each = y * score - _einsum("nhq,hqm->nhm", controls, coefficients)
        return slope, _einsum("nh,nhm->m", shares, (each - slope)[..., :outputs] ** 2)

    slopes, variance = jax.vmap(in_one, -1, -1)(accounts.score, accounts.noise_slope)
    return slopes.reshape(2, outputs, slopes.shape[-1]), variance


def _regress(
    y: Float[Array, "path output"], score: Float[Array, "path 1"], controls: Float[Array, "path q"]
) -> Float[Array, "q output"]:
    """The coefficients of least squares, for y × score on the controls."""
    gram = _einsum("nq,nr->qr", controls, controls)
    # One imagined event that changed nothing tames a window in which hardly any happened.
    imagined = jnp.where(gram[0, 0] > 0, gram[0, 0] / jnp.count_nonzero(controls[:, 0]), 1)
    ridge = imagined + 100 * jnp.finfo(gram.dtype).eps * jnp.diagonal(gram)
    return jnp.linalg.solve(gram + jnp.diag(ridge), _einsum("nq,nm->qm", controls * score, y))
