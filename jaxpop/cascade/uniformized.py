"""A cascade seen at the ticks of one Poisson clock: all its stages at once, from positive terms."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxpop.numerics.gamma import log_gamma_density


class Uniformized(eqx.Module):
    """The first `terms` ticks of a cascade. Its answers hold only at times that it `reaches`.

    Attributes:
        clock: The rate of ticks, no less than any stage's r + q.
        states: The chance of being in each stage after each number of ticks.
        promoted: The chance that a tick promotes an insect from each stage.
        killed: The chance that a tick kills it.
    """

    clock: Float[Array, ""]
    states: Float[Array, "tick stage"]
    promoted: Float[Array, " stage"]
    killed: Float[Array, " stage"]

    def __init__(
        self, rates: Float[Array, " stage"], mortality: Float[Array, " stage"], terms: int
    ) -> None:
        # Any fast enough clock gives the same law, so it is held still under differentiation.
        fastest = lax.stop_gradient(jnp.max(rates + mortality))
        self.clock = jnp.where(fastest == 0, 1.0, fastest)
        self.promoted, self.killed = rates / self.clock, mortality / self.clock
        promoted, stays = self.promoted, (self.clock - (rates + mortality)) / self.clock

        def tick(state: Array, _: None) -> tuple[Array, Array]:
            return state * stays + jnp.pad((state * promoted)[:-1], (1, 0)), state

        self.states = lax.scan(tick, jnp.zeros_like(stays).at[0].set(1), length=terms)[1]

    def reaches(self, t: Float[Array, "..."]) -> Bool[Array, ""]:
        """Whether the terms suffice for every one of these times."""
        ticks = self.clock * jnp.max(t, initial=0.0)
        terms, stages = self.states.shape
        # Nine standard deviations of the Poisson law, and a margin for a small mean's long tail.
        return jnp.maximum(ticks, stages) + 9 * jnp.sqrt(ticks) + 20 < terms

    def tick_weights(self, t: Float[Array, "..."]) -> Float[Array, "... tick"]:
        """The Poisson probability of each number of ticks by t."""
        ticks = jnp.arange(len(self.states), dtype=self.states.dtype)
        mean = self.clock * jnp.where(t < 0, 0.0, t)[..., None]
        return jnp.exp(log_gamma_density(ticks + 1, 1.0, mean))

    def occupancy(self, t: Float[Array, "..."]) -> Float[Array, "... stage"]:
        """The chance of being in each stage at t."""
        return self.tick_weights(t) @ self.states

    def absorbed(self, t: Float[Array, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The chances of having emerged, and of having died, by t."""
        flows = (self.states[:, -1] * self.promoted[-1], self.states @ self.killed)
        weights = self.tick_weights(t)[..., 1:]
        return weights @ jnp.cumsum(flows[0])[:-1], weights @ jnp.cumsum(flows[1])[:-1]
