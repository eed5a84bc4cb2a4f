"""The log-likelihood of counts over time, for a user's own optimiser or sampler."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpop.inference.series.filters import (
    Tally,
    Track,
    approximation_doubts,
    score_series,
    sum_scores,
)
from jaxpop.inference.series.observed import Observed, named_settings
from jaxpop.numerics.forward import differentiate_forwards
from jaxpop.numerics.ode import Solver
from jaxpop.process.arguments import as_arrays, is_concrete, output_times
from jaxpop.process.definition import Params, Process, require_species, state_vector
from jaxpop.process.lattice import Lattice, Limits, build_lattice, require_state
from jaxpop.support.errors import InputError, JaxpopWarning

Likelihood = Literal["linear_noise", "master"]
Observe = Mapping[str, Observed | str | Sequence[str]]

MOST_STATES = 200_000
NOT_COMPUTED = (
    "The likelihood cannot be computed at these parameters. Look for a rate that is negative, NaN "
    "or far too large, and for a count beyond the limits or at odds with a conserved total. If "
    "rates differ by many orders of magnitude, pass solver=Solver(stiff=True)."
)


def process_log_likelihood(
    process: Process,
    start: Mapping[str, ArrayLike],
    times: ArrayLike,
    counts: Mapping[str, ArrayLike],
    *,
    params: Params | None = None,
    observe: Observe | None = None,
    likelihood: Likelihood = "linear_noise",
    limits: Limits | None = None,
    solver: Solver | None = None,
) -> Float[Array, ""]:
    """The log-likelihood of one series, under `jit`, `vmap` and `grad`.

    It is NaN where the equations cannot be solved. A count that the model rules out gives a very
    low value rather than -inf, so that an optimiser can leave it. Untraced, both draw a warning.

    Args:
        process: The process, which starts at t = 0.
        start: Populations by species; those left out are 0.
        times: When the counts were made, in rising order.
        counts: For each column, one count per time; NaN where it is missing.
        params: Passed to the rates, and to settings of `observe` that name a parameter.
        observe: As for `fit_process`.
        likelihood: As for `fit_process`.
        limits: As for `fit_process`.
        solver: As for `fit_process`.
    """
    given, grid = as_arrays(params), output_times(times)
    if unknown := set(observe or ()) - set(counts):
        raise InputError(f"observe names {unknown}, which counts lacks: it has {list(counts)}.")
    columns = describe_columns(process, list(counts), observe, given)
    values = [jnp.asarray(column, dtype=float).reshape(-1) for column in counts.values()]
    for (name, column), value in zip(columns.items(), values, strict=True):
        if value.shape != grid.shape:
            raise InputError(
                f"{name!r} has {len(value)} counts for {len(grid)} times; pad with NaN."
            )
        if is_concrete(value):
            require_counts(name, column, np.asarray(value), likelihood)
    method = choose_method(process, [start], likelihood, limits, solver)
    track = Track(state_vector(process, start), jnp.zeros(()), grid, jnp.stack(values, axis=1))
    tally = Tally(*_total(process, tuple(columns.values()), method, given, track))
    if is_concrete(tally):
        usable = np.isfinite(tally.log_likelihood)
        doubts = approximation_doubts(method, track, tally) if usable else [NOT_COMPUTED]
        for message in doubts:
            warnings.warn(message, JaxpopWarning, stacklevel=2)
    return tally.log_likelihood


def describe_columns(
    process: Process, names: Sequence[str], observe: Observe | None, params: Params
) -> dict[str, Observed]:
    """What each column measures; one named after a species counts it exactly unless described."""
    if not names:
        raise InputError("Give at least one column of counts.")
    columns = {}
    for name in names:
        given = (observe or {}).get(name, name)
        column = given if isinstance(given, Observed) else Observed(given)
        if name not in (observe or {}) and name not in process.species:
            raise InputError(
                f"Column {name!r} is not one of the species ({', '.join(process.species)}). Say "
                f"what it counts, as in observe={{{name!r}: {process.species[0]!r}}}."
            )
        require_species(process, column.species, f"Column {name!r}")
        for setting, parameter in named_settings(column).items():
            if parameter not in params:
                raise InputError(
                    f"The {setting} of column {name!r} is {parameter!r}, which is not a parameter. "
                    "Give it a value or a guess."
                )
        columns[name] = column
    return columns


def require_counts(name: str, column: Observed, values: np.ndarray, likelihood: str) -> None:
    """Refuse values that the column's kind of noise cannot have made."""
    seen = values[~np.isnan(values)]
    wrong = np.isinf(seen)
    if column.noise != "normal":
        wrong |= (seen < 0) | ((seen != np.round(seen)) & (likelihood == "master"))
    if wrong.any():
        raise InputError(
            f"Column {name!r} holds {seen[wrong][0]:g}, which is not a count. Correct it, mark it "
            "as missing, or describe the column with noise='normal'."
        )


def choose_method(
    process: Process,
    starts: Sequence[Mapping[str, ArrayLike]],
    likelihood: str,
    limits: Limits | None,
    solver: Solver | None,
) -> Lattice | Solver | None:
    """For the master equation, one lattice that serves every start; otherwise the solver."""
    if likelihood == "linear_noise":
        if limits is not None:
            raise InputError("limits are for likelihood='master'; linear noise needs none.")
        return solver
    if likelihood != "master":
        raise InputError(f"Unknown likelihood {likelihood!r}; use 'linear_noise' or 'master'.")
    if solver is not None:
        raise InputError("solver is for likelihood='linear_noise'; the master equation needs none.")
    own = [build_lattice(process, start, limits, MOST_STATES) for start in starts]
    highs = np.max([lattice.highs for lattice in own], axis=0).tolist()
    ranges = dict(zip(process.species, zip(own[0].lows, highs, strict=True), strict=True))
    lattice = build_lattice(process, starts[0], ranges, MOST_STATES)
    for start in starts:
        require_state(process, lattice, state_vector(process, start))
    return lattice


@eqx.filter_jit
def _total(
    process: Process,
    columns: tuple[Observed, ...],
    method: Lattice | Solver | None,
    params: Params,
    track: Track,
) -> Float[Array, " 3"]:
    return differentiate_forwards(
        lambda: sum_scores(score_series(process, columns, method, params, track))
    )
