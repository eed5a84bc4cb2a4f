"""The one likelihood: a group's cells, padded to a common shape, against a cascade's curves."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpop.cascade.phases import Curves
from jaxpop.inference.groups import Group
from jaxpop.numerics.logspace import Tail, log_add, log_between, log_subtract, safe_log
from jaxpop.observations.cells import Outcome

# Deaths are found by difference, which cannot resolve less than this share of the living.
_LOG_RESOLUTION = np.log(1e-11)


class Rows(NamedTuple):
    """Cells of one kind: the indices of their two ends among the table's times, and their counts."""

    first: Int[np.ndarray, " row"]
    last: Int[np.ndarray, " row"]
    count: Float[np.ndarray, " row"]


class Table(NamedTuple):
    """One group's cells in its own unit of time. A kind that no group has costs nothing.

    Attributes:
        edges: The distinct ends of intervals.
        instants: The distinct exact ages.
        ever_died: Deaths with no date and no end of observation.
        constant: What turns densities back to the file's unit of time.
    """

    edges: Float[np.ndarray, " edge"]
    instants: Float[np.ndarray, " instant"]
    emerged: Rows
    died: Rows
    developing: Rows
    not_emerged: Rows
    emerged_at: Rows
    died_at: Rows
    ever_died: Float[np.ndarray, ""]
    constant: Float[np.ndarray, ""]


def tabulate(groups: Sequence[Group]) -> Table:
    """The groups' tables, stacked along a first axis."""
    tables = [_table(group) for group in groups]

    def padded(arrays: Sequence[np.ndarray], fill: float) -> np.ndarray:
        # Rounded up, so that similar files share a compilation.
        result = np.full((len(arrays), -(-max(map(len, arrays)) // 4) * 4), fill, arrays[0].dtype)
        for row, array in zip(result, arrays, strict=True):
            row[: len(array)] = array
        return result

    edges, instants, *kinds, ever_died, constant = zip(*tables, strict=True)
    rows = (Rows(*(padded(part, 0) for part in zip(*kind, strict=True))) for kind in kinds)
    return Table._make(
        (padded(edges, 1), padded(instants, 1), *rows, np.array(ever_died), np.array(constant))
    )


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
    total = table.constant + _weighted(table.ever_died, log_mortality)
    if table.edges.size:
        at = curves(
            jnp.asarray(table.edges), bool(table.died.count.size or table.developing.count.size)
        )

        def emerges(rows: Rows) -> Array:
            ends: tuple[Tail, Tail] = at.emerged.at(rows.first), at.emerged.at(rows.last)
            return log_between(*ends, log_survival)

        def dies(rows: Rows) -> Array:
            before, after = at.log_developing[rows.first], at.log_developing[rows.last]
            lost = log_subtract(before, log_add(after, emerges(rows)))
            return log_add(lost, before + _LOG_RESOLUTION)

        for rows, log_probability in (
            (table.emerged, emerges),
            (table.died, dies),
            (table.developing, lambda rows: at.log_developing[rows.first]),
            (table.not_emerged, lambda rows: log_add(log_mortality, emerges(rows))),
        ):
            if rows.count.size:
                total += _weighted(rows.count, log_probability(rows))
    if table.instants.size:
        exact = curves(jnp.asarray(table.instants), bool(table.died_at.count.size))
        for rows, density in (
            (table.emerged_at, exact.log_emergence_density),
            (table.died_at, exact.log_death_density),
        ):
            if rows.count.size:
                total += _weighted(rows.count, density[rows.first])
    return total


def _weighted(count: np.ndarray, log_probability: Array) -> Array:
    return jnp.sum(count * jnp.where(count == 0, 0.0, log_probability))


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
    edges, instants = np.union1d(lo[is_span], hi[is_span]), np.unique(lo[is_exact])

    def rows(times: np.ndarray, chosen: np.ndarray) -> Rows:
        return Rows(times.searchsorted(lo[chosen]), times.searchsorted(hi[chosen]), count[chosen])

    return Table._make(
        (
            edges,
            instants,
            *(rows(edges, is_span & (outcome == kind)) for kind in Outcome),
            *(rows(instants, is_exact & (outcome == kind)) for kind in list(Outcome)[:2]),
            count[ever_died].sum(),
            -count[is_exact].sum() * np.log(group.time_scale),
        )
    )
