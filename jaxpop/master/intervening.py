"""What an intervention does to a law on a lattice."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpop.process.agenda import Agenda, timed_interventions
from jaxpop.process.definition import Process
from jaxpop.process.lattice import Lattice

Law = Float[Array, " state"]


def intervened_law(
    process: Process,
    lattice: Lattice,
    states: Int[Array, "state species"],
    agenda: Agenda,
    row: Array,
    law: Law,
) -> tuple[Law, Float[Array, ""]]:
    """The law after the intervention in a row, and the probability that it takes out of bounds."""
    keep, add = agenda.effect(row, len(process.species))
    culled = {name for each in timed_interventions(process) for name in each.keep}
    lost = jnp.zeros((), law.dtype)
    # A reset is not a cull here, lest it pass through counts below the lower limit.
    is_emptied = (
        jnp.zeros(len(keep), bool).at[np.array(agenda.places, int)].set(agenda.is_reset[row])
    )
    for place in np.flatnonzero(np.isin(process.species, list(culled))):
        chance = jnp.where(is_emptied[place], 1, keep[place])
        law, below = _thinned(lattice, states[:, place], int(place), chance, law)
        lost += below
    targets = jnp.where(is_emptied, 0, states) + add
    is_inside = lattice.contains(targets)
    places = jnp.where(is_inside, lattice.index(targets), lattice.size)
    return jnp.zeros_like(law).at[places].add(law, mode="drop"), lost + law.sum(where=~is_inside)


def _thinned(
    lattice: Lattice, counts: Int[Array, " state"], place: int, keep: Array, law: Law
) -> tuple[Law, Array]:
    """Decide the fate of one individual at a time, from the last that any state has to the first.

    Only states that began with a k-th individual have k or more when its turn comes. Nothing is
    subtracted, and the result is a polynomial in `keep`, with derivatives at 0 and 1 too.
    """
    low, high = lattice.lows[place], lattice.highs[place]
    offset = int(np.asarray(lattice.offsets(np.eye(len(lattice.lows), dtype=int)[place])))

    def decide(turn: Array, carry: tuple[Law, Array]) -> tuple[Law, Array]:
        law, lost = carry
        has_one = counts >= high - turn
        dying = jnp.where(has_one, (1 - keep) * law, 0)
        arriving = jnp.roll(jnp.where(counts > low, dying, 0), -offset)
        return jnp.where(has_one, keep * law, law) + arriving, lost + dying.sum(where=counts == low)

    return jax.lax.fori_loop(0, high, decide, (law, jnp.zeros((), law.dtype)))
