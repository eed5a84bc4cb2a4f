"""The one likelihood: a group's cells, padded to a common shape, against a cascade's curves."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpop.cascade.phases import Curves
from jaxpop.inference.groups import Group
from jaxpop.numerics.logspace import log_add, log_between, log_subtract, safe_log
from jaxpop.observations.cells import Outcome

# Deaths are found by difference, which cannot resolve less than this share of the living.
_LOG_RESOLUTION = np.log(1e-11)


class Table(NamedTuple):
    """One group's cells in its own unit of time. A kind that no group has is left empty.

    Attributes:
        edges: The distinct ends of intervals.
        first: The index among `edges` of each distinct interval's start.
        last: That of its end.
        emerged: The count of this outcome in each interval, as are the next three.
        instants: The distinct exact ages.
        emerged_at: The count of this outcome at each exact age, as is the next.
        ever_died: Deaths with no date and no end of observation.
        constant: What turns densities back to the file's unit of time.
    """

    edges: Float[np.ndarray, " edge"]
    first: Int[np.ndarray, " interval"]
    last: Int[np.ndarray, " interval"]
    emerged: Float[np.ndarray, " interval"]
    died: Float[np.ndarray, " interval"]
    developing: Float[np.ndarray, " interval"]
    not_emerged: Float[np.ndarray, " interval"]
    instants: Float[np.ndarray, " instant"]
    emerged_at: Float[np.ndarray, " instant"]
    died_at: Float[np.ndarray, " instant"]
    ever_died: Float[np.ndarray, ""]
    constant: Float[np.ndarray, ""]


def tabulate(groups: Sequence[Group]) -> Table:
    """The groups' tables, stacked along a first axis."""
    columns = {}
    for name, arrays in zip(Table._fields, zip(*map(_table, groups), strict=True), strict=True):
        if np.ndim(arrays[0]) == 0:
            columns[name] = np.array(arrays)
            continue
        # Rounded up, so that similar files share a compilation.
        width = -(-max(map(len, arrays)) // 8) * 8
        padded = np.full((len(arrays), width), name in ("edges", "instants"), arrays[0].dtype)
        for row, array in zip(padded, arrays, strict=True):
            row[: len(array)] = array
        is_unused = name not in ("first", "last") and not padded.any()
        columns[name] = padded[:, :0] if is_unused else padded
    return Table(**columns)


def log_likelihood(
    curves: Callable[[Array, bool], Curves], log_survival: Float[Array, ""], table: Table
) -> Float[Array, ""]:
    """The sum of every insect's log-probability.

    Args:
        curves: Gives the cascade at some times; its flag says whether more than emergence is used.
        log_survival: The log of the chance of ever emerging.
        table: One group's cells.
    """
    log_mortality = safe_log(-jnp.expm1(log_survival))
    terms = [(jnp.asarray(table.ever_died)[None], log_mortality[None])]
    if table.edges.size:
        at = curves(jnp.asarray(table.edges), bool(table.died.size or table.developing.size))
        ends = jnp.stack([table.first, table.last])
        tails, (before, after) = at.emerged.at(ends), at.log_developing[ends]
        emerges = log_between(tails.at(0), tails.at(1), log_survival)
        terms.append((jnp.asarray(table.emerged), emerges))
        if table.died.size:
            lost = log_subtract(before, log_add(after, emerges))
            terms.append((jnp.asarray(table.died), jnp.maximum(lost, before + _LOG_RESOLUTION)))
        if table.developing.size:
            terms.append((jnp.asarray(table.developing), before))
        if table.not_emerged.size:
            terms.append((jnp.asarray(table.not_emerged), log_add(log_mortality, emerges)))
    if table.instants.size:
        exact = curves(jnp.asarray(table.instants), bool(table.died_at.size))
        terms.append((jnp.asarray(table.emerged_at), exact.log_emergence_density))
        terms.append((jnp.asarray(table.died_at), exact.log_death_density))
    counts, logs = map(jnp.concatenate, zip(*(term for term in terms if term[0].size), strict=True))
    return jnp.sum(counts * jnp.where(counts == 0, 0.0, logs)) + table.constant


def _table(group: Group) -> Table:
    held = group.count > 0
    outcome, count = group.outcome[held], group.count[held].astype(float)
    lo, hi = group.lo[held] / group.time_scale, group.hi[held] / group.time_scale
    if group.listed_until is not None:
        # Only those that emerged in time are listed, so each is conditional on having done so.
        outcome, count = np.append(outcome, Outcome.EMERGED), np.append(count, -count.sum())
        lo, hi = np.append(lo, 0.0), np.append(hi, group.listed_until / group.time_scale)

    is_exact = lo == hi
    ever_died = (outcome == Outcome.DIED) & (lo == 0) & np.isinf(hi)
    is_span = ~is_exact & ~ever_died
    edges = np.union1d(lo[is_span], hi[is_span])
    codes = edges.searchsorted(lo[is_span]) * len(edges) + edges.searchsorted(hi[is_span])

    def tally(keys: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distinct, index = np.unique(keys, return_inverse=True)
        counts = np.zeros((len(Outcome), len(distinct)))
        np.add.at(counts, (outcome[chosen], index), count[chosen])
        return distinct, counts

    spans, in_spans = tally(codes, is_span)
    instants, at_instants = tally(lo[is_exact], is_exact)
    return Table._make(
        (
            edges,
            *np.divmod(spans, max(len(edges), 1)),
            *in_spans,
            instants,
            *at_instants[:2],
            count[ever_died].sum(),
            -count[is_exact].sum() * np.log(group.time_scale),
        )
    )
