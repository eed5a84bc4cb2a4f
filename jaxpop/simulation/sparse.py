"""The direct method on a large network, touching only the rates that an event changes.

Each lane keeps its rates in a tree of partial sums (Gibson & Bruck 2000), so choosing an event and
mending the sums both cost the logarithm of the number of events. A sum is always added up afresh
from its children, so no rounding builds up and a total of 0 is exact. Events are laid end to end as
in `Direct`, which from the same random numbers therefore takes the same path.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import accumulate
from math import ceil, log
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpop.numerics.fusion import IN_BOUNDS, apart, fold
from jaxpop.numerics.integers import ceil_divide
from jaxpop.numerics.streams import to_uniform
from jaxpop.process.network import Network, mass_action_rates
from jaxpop.simulation.batch import Batch, Lanes
from jaxpop.simulation.status import count_limit
from jaxpop.simulation.walk import Flags, State, Walk

Indices = Int[Array, "*slot lane"]
Counts = Float[Array, "lane row+1"]  # within a round; see `_by_lane`
Level = Float[Array, "lane*node child"]  # a node's children lie together, to be fetched at once

_MOST_CHILDREN = 10
_ROWS_TO_A_STEP = 20  # that recording passes over in the time of one step
_LONGEST_ROUND = 2**16  # so that the cap on events is looked at
_COST_OF_MENDING = 4  # for each rate, beside that of working out all of them in order


class _Memory(NamedTuple):
    levels: list[Level]  # from the rates up to the children of the root
    constants: Float[Array, "lane event"] | None  # where each path has its own
    has_passed: Flags


@dataclass(frozen=True)
class Sparse:
    """One event on every lane.

    Attributes:
        network: The tables.
        children: Of each node of the tree.
        nodes: On each level of one lane's tree.
        shared: The constants, unless each path has its own.
    """

    network: Network
    children: int
    nodes: tuple[int, ...]
    shared: Float[Array, " event"] | None

    @classmethod
    def plan(cls, network: Network) -> "Sparse":
        """The shallowest tree, as narrow as it can then be."""
        events = len(network.event_names)
        rounding = 1e-9  # lest an exact power be taken up to the next whole number
        depth = ceil(log(events, _MOST_CHILDREN) - rounding)
        children = ceil(events ** (1 / depth) - rounding)
        nodes = tuple(ceil_divide(events, children ** (level + 1)) for level in range(depth))
        has_own = any(isinstance(source, str) for source in network.sources)
        return cls(network, children, nodes, None if has_own else network.constants({}))

    def resume(self, batch: Batch, walk: Walk, is_fresh: Flags | None = None) -> Walk:
        """As `Direct.resume`."""
        constants = None if self.shared is not None else batch.each(self.network.constants).T
        levels = self._tree(_by_lane(walk.state), constants)
        if is_fresh is not None:
            levels = [
                jnp.where(jnp.repeat(is_fresh, nodes)[:, None], new, old)
                for nodes, new, old in zip(self.nodes, levels, walk.memory.levels, strict=True)
            ]
        return walk._replace(memory=_Memory(levels, constants, jnp.zeros(batch.size, bool)))

    def round(self, walk: Walk, until: Lanes) -> Walk:
        """A round, which ends when idling has cost as much as recording will.

        Recording passes over the whole state, and so costs hundreds of steps. Large populations
        also reach an output together, so no length fixed beforehand would suit.
        """
        is_live, budget = until > -jnp.inf, len(walk.state) * len(until) // _ROWS_TO_A_STEP
        live = is_live.sum(dtype=np.int32)

        def step(carry: tuple) -> tuple:
            walk, steps, idled, _ = carry
            walk = self._step(walk, until)
            idle = jnp.sum(walk.memory.has_passed & is_live, dtype=np.int32)
            goes_on = (idle < live) & (idled < budget) & (steps < _LONGEST_ROUND)
            return walk, steps + 1, idled + idle, goes_on

        first = walk._replace(state=_by_lane(walk.state)), np.int32(0), np.int32(0), jnp.array(True)
        walk = jax.lax.while_loop(lambda carry: carry[-1], step, first)[0]
        return walk._replace(state=walk.state[:, :-1].T)

    def has_passed(self, walk: Walk, until: Lanes) -> Flags:
        """Whether the state is the one at `until`."""
        return walk.memory.has_passed

    def was_outrun(self, walk: Walk) -> bool:
        """The direct method assumes nothing that a rate could belie."""
        return False

    def _step(self, walk: Walk, until: Lanes) -> Walk:
        levels, constants, _ = walk.memory
        word, exponential = walk.draws()
        total = apart(_sums, levels[-1])
        is_due = apart(lambda: (exponential <= total * walk.time_to(until)) & (total < jnp.inf))
        event = self._choose(levels, to_uniform(word) * total)
        state, is_sound = self._fire(walk.state, event, is_due)
        if _COST_OF_MENDING * self.network.dependents.shape[1] > len(self.network.dependents):
            levels = self._tree(state, constants)
        else:
            levels = self._mended(levels, state, constants, event)
        wait = jnp.where(is_due, exponential / total, 0)
        wait = jnp.where(is_sound & (total < jnp.inf), wait, jnp.nan)
        memory = _Memory(levels, constants, ~is_due)
        walk = walk._replace(state=state, streams=walk.streams.skip(is_due), memory=memory)
        return walk.after(wait)

    def _choose(self, levels: list[Level], mark: Lanes) -> Indices:
        """Go down to the event in whose stretch of the total the mark lies."""
        lanes, node = _lanes(len(mark)), jnp.zeros(len(mark), np.int32)
        for level, nodes in zip(levels[::-1], self.nodes[::-1], strict=True):
            rows = level if nodes == 1 else apart(_at, level, lanes * nodes + node)
            node, mark = apart(self._child, rows, mark, node), apart(_within_child, rows, mark)
        return node

    def _child(self, rows: Float[Array, "lane child"], mark: Lanes, node: Indices) -> Indices:
        return node * self.children + sum(x.astype(np.int32) for _, x in _edges(rows, mark))

    def _fire(self, state: Counts, event: Indices, is_due: Flags) -> tuple[Counts, Flags]:
        """The state after the events, and whether the counts that they changed are still counts."""
        network, lanes = self.network, len(event)
        rows = apart(lambda: _at(network.changed, event).T)
        amounts = apart(lambda: _at(network.amounts, event).T)
        if state.shape[1] > len(network.species) + 1:
            rows = jnp.vstack([rows, len(network.species) + event])
            amounts = jnp.vstack([amounts, jnp.ones(lanes)])
        places = apart(lambda: _lanes(lanes) * state.shape[1] + rows)
        counts = state.ravel().at[places].add(jnp.where(is_due, amounts, 0), **IN_BOUNDS)
        after = apart(_at, counts, places)
        is_count = (after >= 0) & (after < count_limit(state.dtype))
        return counts.reshape(state.shape), apart(fold, jnp.logical_and, is_count)

    def _mended(
        self, levels: list[Level], state: Counts, constants: Array | None, event: Indices
    ) -> list[Level]:
        """The tree with new rates for the events that depend on each lane's last."""
        network, lanes = self.network, _lanes(len(event))
        nodes = apart(lambda: _at(network.dependents, event).T)
        if constants is None:
            values = apart(_at, self.shared, nodes)
        else:
            values = apart(_at, constants.ravel(), lanes * constants.shape[1] + nodes)
        reactants, width = apart(_at, network.reactants, nodes), state.shape[1]
        offsets = None if network.offsets is None else apart(_at, network.offsets, nodes)
        places = apart(
            lambda: lanes[:, None] * width + jnp.where(reactants < 0, width - 1, reactants)
        )
        counts = apart(_at, state.ravel(), places)
        values = apart(lambda: _rates(values, list(jnp.moveaxis(counts, -1, 0)), offsets))
        mended = []
        for level, size in zip(levels, self.nodes, strict=True):
            places = lanes * (size * self.children) + nodes
            level = level.ravel().at[places].set(values, **IN_BOUNDS).reshape(level.shape)
            mended.append(level)
            if size > 1:
                nodes = apart(jax.lax.div, nodes, np.int32(self.children))
                values = apart(_sums, apart(_at, level, lanes * size + nodes))
        return mended

    def _tree(self, state: Counts, constants: Array | None) -> list[Level]:
        """Every lane's tree, from nothing."""
        network = self.network
        counts = [state[:, column] for column in network.reactants.T]
        values = apart(
            _rates, self.shared if constants is None else constants, counts, network.offsets
        )
        levels = []
        for nodes in self.nodes:
            padding = (0, 0), (0, nodes * self.children - values.shape[1])
            levels.append(jnp.pad(values, padding).reshape(-1, self.children))
            values = apart(_sums, levels[-1]).reshape(-1, nodes)
        return levels


def _by_lane(state: State) -> Counts:
    """Each lane's counts together, since an event's species are often neighbours, and then a 1."""
    return apart(lambda: jnp.pad(state.T, ((0, 0), (0, 1)), constant_values=1))


def _lanes(count: int) -> Indices:
    return jnp.arange(count, dtype=np.int32)


def _at(table: Array | None, index: Indices) -> Array:
    return jnp.asarray(table).at[index].get(**IN_BOUNDS)


def _rates(constants: Array, counts: list[Array], offsets: Array | None) -> Array:
    """A rate that is negative is given as NaN, which spreads to the total."""
    rates = mass_action_rates(constants, counts, offsets)
    return jnp.where(rates >= 0, rates, jnp.nan)


def _sums(rows: Float[Array, "... child"]) -> Array:
    return reduce(jnp.add, [rows[..., child] for child in range(rows.shape[-1])])


def _edges(rows: Float[Array, "lane child"], mark: Lanes) -> list[tuple[Lanes, Flags]]:
    """Where each child but the last ends, and whether the mark lies in a later one."""
    *edges, total = accumulate(rows[:, child] for child in range(rows.shape[1]))
    # Rounding may carry a mark to the very end, where it must not reach a child of rate 0.
    return [(edge, (edge <= mark) & (edge < total)) for edge in edges]


def _within_child(rows: Float[Array, "lane child"], mark: Lanes) -> Lanes:
    """The mark, measured from the start of the child that holds it."""
    start = jnp.zeros_like(mark)
    for edge, is_passed in _edges(rows, mark):
        start = jnp.where(is_passed, edge, start)
    return mark - start
