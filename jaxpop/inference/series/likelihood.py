"""The log-likelihood of counts over time, for a user's own optimiser or sampler."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxpop.inference.series.filters import (
    Tally,
    Track,
    approximation_warnings,
    score_series,
    sum_scores,
)
from jaxpop.inference.series.incidence import running_total_warnings, tallies, with_tallies
from jaxpop.inference.series.observed import Observed, named_settings
from jaxpop.inference.series.particles import Particles, filter_particles, particle_warnings
from jaxpop.numerics.forward import differentiate_forwards
from jaxpop.numerics.ode import Solver
from jaxpop.numerics.refusals import refuse_derivative
from jaxpop.process.agenda import check_interventions, refuse_triggers
from jaxpop.process.arguments import as_arrays, is_concrete, output_times
from jaxpop.process.definition import (
    Event,
    Params,
    Process,
    held_counts,
    require_species,
    state_vector,
)
from jaxpop.process.jumps import refuse_moving_jumps, warn_of_population_jumps
from jaxpop.process.lattice import Lattice, Limits, build_lattice, require_state
from jaxpop.simulation.batch import Method
from jaxpop.simulation.exact import Gillespie
from jaxpop.simulation.job import one_key, require_method, starting_count, whole_number
from jaxpop.support.errors import InputError, JaxpopWarning

Likelihood = Literal["linear_noise", "master", "particle"]
Observe = Mapping[str, Observed | str | Sequence[str]]

MOST_STATES = 200_000
PARTICLES = 2000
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
    particles: int | None = None,
    key: PRNGKeyArray | None = None,
    method: Method | None = None,
    full_output: bool = False,
) -> Any:
    """The log-likelihood of one series, under `jit`, `vmap` and `grad`.

    It is NaN where the equations cannot be solved. A count that the model rules out gives a very
    low value rather than -inf, so that an optimiser can leave it. Untraced, both draw a warning.
    A particle likelihood is an estimate, as `ParticleLikelihood` describes.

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
        particles: For `particle`, how many; 2,000 by default.
        key: For `particle`, a JAX random key.
        method: For `particle`, the sampler, as in `simulate`.
        full_output: For `particle`, return a `ParticleLikelihood` and not only its value.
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
    described = tuple(columns.values())
    origin = state_vector(process, start)
    origin = origin if likelihood == "linear_noise" else held_counts(origin)
    chosen = choose_method(process, described, [start], likelihood, limits, solver, params)
    swarm = choose_particles(process, given, [start], likelihood, particles, method)
    has_particle_options = key is not None or full_output
    if (swarm and solver is not None) or (not swarm and has_particle_options):
        raise InputError("key and full_output are for likelihood='particle', and solver is not.")
    track = Track(origin, jnp.zeros(()), grid, jnp.stack(values, axis=1))
    messages = []
    if is_concrete((times, list(counts.values()))):
        table = np.stack([np.ravel(column) for column in counts.values()], axis=1, dtype=float)
        require_time_to_count(columns, Track(None, 0.0, np.ravel(times), table))
        messages = running_total_warnings(process, columns, table)

    if swarm:
        swarm, track = refuse_derivative(
            (swarm, track), "A particle likelihood has a derivative in the parameters only."
        )
        estimate, faults = _filter_particles(process, described, swarm, given, track, one_key(key))
        seen = jax.lax.stop_gradient((estimate, grid))
        messages += particle_warnings(*seen) if is_concrete(seen) else []
        result = faults.guard(estimate if full_output else estimate.value)
    else:
        tally = Tally(*_total(process, described, chosen, given, track))
        if is_concrete(tally):
            usable = np.isfinite(tally.log_likelihood)
            messages += approximation_warnings(chosen, track, tally) if usable else [NOT_COMPUTED]
        result = refuse_moving_jumps(tally.log_likelihood, process, given, 0, grid)
    for message in messages:
        warnings.warn(message, JaxpopWarning, stacklevel=2)
    return result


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
        if unknown := [event for event in column.events if event not in process.event_names]:
            raise InputError(
                f"Column {name!r} counts {unknown[0]!r}, which is not an event. Use one of: "
                f"{', '.join(process.event_names)}."
            )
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
        wrong |= (seen < 0) | ((seen != np.round(seen)) & (likelihood != "linear_noise"))
    if wrong.any():
        raise InputError(
            f"Column {name!r} holds {seen[wrong][0]:g}, which is not a count. Correct it, mark it "
            "as missing, or describe the column with noise='normal'."
        )


def require_time_to_count(columns: Mapping[str, Observed], track: Track) -> None:
    """Refuse a count of events in a row that comes no later than the one before, or the start."""
    is_instant = np.diff(track.times, prepend=np.asarray(track.origin)[..., None]) == 0
    for index, (name, column) in enumerate(columns.items()):
        is_wrong = is_instant & (np.asarray(track.counts)[..., index] > 0)
        if column.events and column.noise != "normal" and is_wrong.any():
            raise InputError(
                f"Column {name!r} has events at t = {np.asarray(track.times)[is_wrong][0]:g}, with "
                "no time before for them to happen in. Date each row by the end of its period."
            )


def choose_method(
    process: Process,
    columns: Sequence[Observed],
    starts: Sequence[Mapping[str, ArrayLike]],
    likelihood: str,
    limits: Limits | None,
    solver: Solver | None,
    params: Params | None,
) -> Lattice | Solver | None:
    """For the master equation, one lattice that serves every start; otherwise the solver."""
    refuse_triggers(process, "A likelihood")
    check_interventions(process, params or {}, is_whole=likelihood != "linear_noise")
    if likelihood in ("linear_noise", "particle"):
        if limits is not None:
            raise InputError("limits are for likelihood='master'; the others need none.")
        return solver
    if likelihood != "master":
        raise InputError(
            f"Unknown likelihood {likelihood!r}; use 'linear_noise', 'master' or 'particle'."
        )
    if solver is not None:
        raise InputError("solver is for likelihood='linear_noise'; the master equation needs none.")
    process = with_tallies(process, columns)
    own = [build_lattice(process, start, limits, np.inf, params) for start in starts]
    highs = np.max([lattice.highs for lattice in own], axis=0).tolist()
    ranges = dict(zip(process.species, zip(own[0].lows, highs, strict=True), strict=True))
    # A tally is set back to 0, so no conserved total fixes it: each gets an event that says so.
    resets = [Event(f"reset {name}", {name: -1}, lambda x, p, t: 0) for name in tallies(columns)]
    resetting = Process(process.species, [*process.events, *resets], process.interventions)
    lattice = build_lattice(resetting, starts[0], ranges, np.inf)
    if lattice.size > MOST_STATES:
        largest = {process.species[index]: highs[index] for index in lattice.reduction.free}
        raise InputError(
            f"The master equation would have {lattice.size:,} states, with limits={largest}, and a "
            f"likelihood can have {MOST_STATES:,}. Narrow the limits, or use likelihood='particle'."
        )
    for start in starts:
        require_state(process, lattice, state_vector(process, start))
    return lattice


def choose_particles(
    process: Process,
    params: Params,
    starts: Sequence[Mapping[str, ArrayLike]],
    likelihood: str,
    count: int | None,
    method: Method | None,
    argument: str = "method",
) -> Particles | None:
    """The settings of a particle likelihood. `argument` is the caller's name for `method`."""
    if likelihood != "particle":
        if count is not None or method is not None:
            raise InputError(f"particles and {argument} are for likelihood='particle'.")
        return None
    method = Gillespie() if method is None else method
    require_method(method, argument)
    method._check(process, params, {})
    if not getattr(method, "_is_whole", True):
        raise InputError(
            f"Particles are whole numbers, which {type(method).__name__} does not keep. Use "
            "Gillespie, PoissonLeap or MultinomialLeap."
        )
    for start in starts:
        for name, value in start.items():
            starting_count(name, value)
    count = whole_number("particles", PARTICLES if count is None else count, least=2)
    return Particles(count, method)


_filter_particles = eqx.filter_jit(filter_particles)


@eqx.filter_jit
def _total(
    process: Process,
    columns: tuple[Observed, ...],
    method: Lattice | Solver | None,
    params: Params,
    track: Track,
) -> Float[Array, " 3"]:
    if not isinstance(method, Lattice):
        warn_of_population_jumps(process, params)
    return differentiate_forwards(
        lambda: sum_scores(score_series(process, columns, method, params, track))
    )
