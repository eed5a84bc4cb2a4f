"""Solving xA = b for A = -Q on a lattice, to full relative accuracy in every entry.

This is Gaussian elimination within the band, with each pivot summed from the rates out of its
state (Grassmann, Taksar and Heyman). Nothing is subtracted, so a mean time of 1e100 is as accurate
as one of 1, where LU or a Krylov method would return noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpop.master.generator import Generator


class Factors(NamedTuple):
    """For each state, its pivot and its scaled rates to and from the states that follow it."""

    pivots: Float[Array, " state"]
    onward: Float[Array, "state reach"]
    back: Float[Array, "state reach"]


def quotient(above: Array, below: Array) -> Array:
    """above / below, scaled first, since derivatives hold powers of `below` that would overflow."""
    scale = 1 / jax.lax.stop_gradient(below)
    return (above * scale) / (below * scale)


def factorise(generator: Generator, removal: Float[Array, " state"]) -> Factors:
    """Eliminate states in order, for a chain that is also removed at the given positive rates."""
    reach, size = generator.reach, removal.shape[0]
    offsets = np.array(generator.offsets)
    down, up = offsets < 0, offsets > 0

    def eliminate(window: tuple[Array, Array], entering: tuple) -> tuple[tuple, Factors]:
        # The window holds the rates among the next `reach` states; one more joins at each step.
        rates, removals = window
        jumps, arrivals, removed = entering
        row = jnp.zeros(reach + 1).at[reach + offsets[down]].set(jumps[down])
        column = jnp.zeros(reach).at[reach - offsets[up]].set(arrivals[up])
        rates = jnp.vstack([jnp.hstack([rates, column[:, None]]), row])
        removals = jnp.append(removals, removed)
        pivot = removals[0] + rates[0, 1:].sum()
        onward, back = quotient(rates[0, 1:], pivot), rates[1:, 0]
        rates = rates[1:, 1:] + jnp.outer(back, onward)
        removals = removals[1:] + back * quotient(removals[0], pivot)
        return (rates, removals), Factors(pivot, onward, back)

    # The window starts full of dummy states, and `reach` more push the last real ones through it.
    # A dummy has no jumps, and is removed at rate 1 so that its pivot is not 0.
    after = ((0, reach), (0, 0))
    entering = (
        jnp.pad(generator.jumps.T, after),
        jnp.pad(generator.arrivals.T, after),
        jnp.pad(removal, (0, reach), constant_values=1),
    )
    _, factors = jax.lax.scan(eliminate, (jnp.zeros((reach, reach)), jnp.ones(reach)), entering)
    return jax.tree.map(lambda part: part[reach : reach + size], factors)


def occupation(factors: Factors, law: Float[Array, " state"]) -> Float[Array, " state"]:
    """Expected time in each state before removal, starting from `law`: the x with xA = law."""
    empty = jnp.zeros(factors.onward.shape[1])

    def pass_on(pending: Array, state: tuple) -> tuple[Array, Array]:
        mass, onward = state
        mass = mass + pending[0]
        return jnp.append(pending[1:], 0) + mass * onward, mass

    def substitute(later: Array, state: tuple) -> tuple[Array, Array]:
        mass, pivot, back = state
        time = quotient(mass + later @ back, pivot)
        return jnp.append(time, later[:-1]), time

    _, masses = jax.lax.scan(pass_on, empty, (law, factors.onward))
    return jax.lax.scan(substitute, empty, (masses, factors.pivots, factors.back), reverse=True)[1]
