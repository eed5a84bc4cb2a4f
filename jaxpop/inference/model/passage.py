"""Several life stages under a changing temperature: entry times carried from each to the next.

Each life stage has its own clock, the summed speed τ, and its own summed mortality Q. Ages are cut
into bins. Those that enter during a bin are put at its middle, and leave in each later bin with the
exact chance that their need ends there. No insect is lost or made; a life stage gains a variance of
a twelfth of a bin's width squared.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxpop.inference.model.needs import Needs

_FADING = 0.1  # of the mean need: how sharply an average insect is taken to leave its life stage


class Passage(NamedTuple):
    """One class of a cohort, as shares of those that started.

    Attributes:
        finishing: Those that finish the life stage in each bin.
        within: Those alive in it at each edge.
        spared: Where deaths branch off at the start, the survival of those that enter in each bin.
        stays: The sums of 1, of the time spent in it and of its square, over those that finish.
    """

    finishing: Float[Array, "life_stage bin"]
    within: Float[Array, "life_stage bin+1"]
    spared: Float[Array, "life_stage bin"]
    stays: Float[Array, "life_stage 3"]


def branch_hazards(
    entered: Float[Array, "... entry"],
    progress: Float[Array, "... bin+1"],
    hazard: Float[Array, "... bin+1"],
) -> Float[Array, "... entry"]:
    """Minus the log of survival, with deaths of their own, for those that enter at some τ.

    It is mortality over speed, each summed over the stay of an insect of average pace. That stay
    fades out, so that the result is smooth in the parameters even where nights stop the clock.
    """
    done = _middles(progress)[..., None, :] - entered[..., None]
    is_later = progress[..., None, 1:] >= entered[..., None]
    weights = is_later * jax.nn.sigmoid((1 - done) / _FADING)
    risked, gained = ((weights * jnp.diff(x)[..., None, :]).sum(-1) for x in (hazard, progress))
    return risked / (gained + 1e-12)


def carry(
    needs: Needs,
    ages: Float[Array, " bin+1"],
    progress: Float[Array, "life_stage bin+1"],
    hazard: Float[Array, "life_stage bin+1"],
    *,
    branches: bool = False,
    extrapolates: bool = True,
) -> Passage:
    """One class through all its life stages.

    Args:
        needs: The law of each life stage.
        ages: The edges of the bins, from 0.
        progress: τ at them.
        hazard: Q at them.
        branches: Whether deaths branch off at the start of a life stage, and do not race it.
        extrapolates: Whether their survival allows for development past the last edge.
    """
    bins = len(ages) - 1

    def through(place: Array | int, entering: Array, is_first: bool) -> Passage:
        clock, risk = progress[place], hazard[place]
        age_in, clock_in, risk_in = (
            x[:1] if is_first else _middles(x) for x in (ages, clock, risk)
        )
        between, beyond = needs.at(place).shares(clock - clock_in[:, None])
        alive = jnp.exp(jnp.minimum(risk_in[:, None] - risk, 0.0))
        spared = jnp.ones(len(entering))
        if branches:
            seen = 1.0 if extrapolates else jnp.minimum(clock[-1] - clock_in + 1e-12, 1.0)
            spared = jnp.exp(-seen * branch_hazards(clock_in, clock, risk))
            flows, alive = between * spared[:, None], jnp.maximum(alive, spared[:, None])
        else:
            flows = between * _middles(alive)
        has_entered = True if is_first else np.arange(bins)[:, None] < np.arange(bins + 1)
        stay = _middles(ages) - age_in[:, None]
        finishing = entering @ flows
        square = entering @ (flows * stay**2).sum(axis=1) - finishing @ jnp.diff(ages) ** 2 / 12
        stays = jnp.stack([finishing.sum(), entering @ (flows * stay).sum(axis=1), square])
        within = entering @ (has_entered * beyond * alive)
        return Passage(finishing, within, jnp.broadcast_to(spared, bins), stays)

    def later(entering: Array, place: Array) -> tuple[Array, Passage]:
        own = through(place, entering, False)
        return own.finishing, own

    first = jax.tree.map(lambda part: part[None], through(0, jnp.ones(1), True))
    if len(progress) == 1:
        return first
    rest = lax.scan(later, first.finishing[0], jnp.arange(1, len(progress)))[1]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), first, rest)


def _middles(edges: Array) -> Array:
    return (edges[..., 1:] + edges[..., :-1]) / 2
