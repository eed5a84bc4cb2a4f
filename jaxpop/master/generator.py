"""The generator of a process on a lattice, held as one rate per state and kind of jump."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxpop.process.definition import Params, Process
from jaxpop.process.lattice import Lattice, split_rates


class Generator(eqx.Module):
    """The matrix Q of the master equation dp/dt = pQ, never formed.

    Attributes:
        offsets: How far along the flattened lattice each kind of jump moves.
        jumps: Rate of each kind of jump from each state, where it stays within the limits.
        leak: Total rate of the jumps that would cross the limits.
        overdraw: Total rate of the events that would make a population negative, and do not happen.
        broken: States where a rate is negative or not finite. Nothing leaves them.
    """

    offsets: tuple[int, ...] = eqx.field(static=True)
    jumps: Float[Array, "jump state"]
    leak: Float[Array, " state"]
    overdraw: Float[Array, " state"]
    broken: Bool[Array, " state"]

    @property
    def reach(self) -> int:
        """The bandwidth of Q."""
        return max(1, *map(abs, self.offsets))

    @property
    def exit_rate(self) -> Float[Array, " state"]:
        """Total rate of leaving each state."""
        return self.jumps.sum(axis=0) + self.leak

    @property
    def uniform_rate(self) -> Float[Array, ""]:
        """Λ, a positive rate that no exit rate exceeds. Any would do, so it has no derivative."""
        fastest = jax.lax.stop_gradient(self.exit_rate.max())
        return jnp.where(fastest > 0, fastest, 1)

    @property
    def arrivals(self) -> Float[Array, "jump state"]:
        """`jumps` indexed by the state that each one leads to."""
        pairs = zip(self.jumps, self.offsets, strict=True)
        return jnp.stack([jnp.roll(rates, offset) for rates, offset in pairs])

    def inflow(
        self, arrivals: Float[Array, "jump state"], padded: Float[Array, " padded"]
    ) -> Float[Array, " state"]:
        """Flow into each state from probabilities that are padded by `reach` at both ends."""
        size = self.leak.shape[0]
        flows = [
            rates * jax.lax.slice_in_dim(padded, self.reach - offset, self.reach - offset + size)
            for rates, offset in zip(arrivals, self.offsets, strict=True)
        ]
        return sum(flows[1:], flows[0])


def build_generator(
    process: Process,
    lattice: Lattice,
    states: Int[Array, "state species"],
    exists: Bool[Array, " state"],
    params: Params,
    t: ArrayLike = 0.0,
) -> Generator:
    """Evaluate every rate on the lattice; events that move equally far are merged."""
    rates, overdraw = jax.vmap(lambda x: split_rates(process, x, params, t), out_axes=-1)(states)
    broken = exists & ~jnp.all(jnp.isfinite(rates) & (rates >= 0), axis=0)
    moves = process.incidence.any(axis=1, keepdims=True)
    rates = jnp.where(exists & ~broken & moves, rates, 0)
    inside = lattice.contains(states + process.incidence[:, None, :])
    kept = jnp.where(inside, rates, 0)
    # A jump longer than the box never lands inside it, so it need not widen the band.
    distances = np.asarray(lattice.offsets(process.incidence))
    distances = np.where(np.abs(distances) < lattice.size, distances, 0)
    offsets = sorted(set(distances.tolist()) - {0}) or [1]
    jumps = [kept[distances == offset].sum(axis=0) for offset in offsets]
    leak = (rates - kept).sum(axis=0)
    return Generator(tuple(offsets), jnp.stack(jumps), leak, overdraw, broken)
