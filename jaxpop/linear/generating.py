"""Generating functions of a linear process (Solari & Natiello 2014, section 3)."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from jaxpop.linear.arguments import (
    Marks,
    Start,
    TimeSpan,
    check_process,
    marks,
    report_failure,
    require_broadcast,
    starting_counts,
    time_span,
)
from jaxpop.linear.flow import in_events, in_populations
from jaxpop.linear.individual import whole_population
from jaxpop.numerics.ode import Solver
from jaxpop.process.arguments import as_arrays
from jaxpop.process.branching import Branching
from jaxpop.process.definition import Params, Process
from jaxpop.process.jumps import refuse_moving_jumps
from jaxpop.support.errors import InputError

Coordinates = Literal["population", "event"]


class Characteristics(NamedTuple):
    """Solutions of the characteristic equations, followed back to the starting time.

    Attributes:
        w: Generating function of the events due to one individual of each species (eq. 43).
        f: The factor by which the flow has moved each argument: φ = z f (eqs. 12 and 34).
        arrivals: Generating function of the events due to arrivals and releases; 1 if none.
    """

    w: Inexact[Array, "... species"]
    f: Inexact[Array, "... event"]
    arrivals: Inexact[Array, "..."]


def generating_function(
    process: Process,
    start: Start,
    t: ArrayLike,
    z: Marks,
    *,
    params: Params | None = None,
    start_time: ArrayLike = 0.0,
    initial: Callable[[Inexact[Array, " event"]], ArrayLike] | None = None,
    coordinates: Coordinates = "population",
    solver: Solver | None = None,
) -> Inexact[Array, "..."]:
    """Ψ = E[∏ z ** n], where n counts each event of a linear process up to t.

    Works under `jit`, `vmap` and `grad`. A failed solve or an unusable rate raises `InputError`;
    under `jit` or `vmap`, where nothing can be raised, the value is NaN, for all z of that time.

    Args:
        process: A process whose rates are linear in the populations, plus any constant.
        start: Whole numbers by species; those left out are 0.
        t: Time; it broadcasts against the leading axes of z.
        z: Real or complex arguments along the last axis, in the order of the events; or one
            number for all; or a dict by event, with 1 for those left out.
        params: Passed to the rates.
        start_time: When the process starts (s).
        initial: Generating function Φ₀ of the events that had happened by `start_time`
            (Lemma 9), as a function of one vector z. `start` is then the state before them.
        coordinates: Solve eq. 43 (`"population"`) or eq. 34 (`"event"`). The second is larger,
            and fails where an individual's generating function passes through 0.
        solver: Method and tolerances, such as `Solver(stiff=True)`.
    """
    counts, z = starting_counts(process, start), marks(z, process.event_names, "z")
    value, solution = _solve(process, counts, t, z, 1, params, start_time, coordinates, solver)
    if initial is None:
        return value
    return value * jnp.vectorize(initial, signature="(e)->()")(z * solution.f)


def population_generating_function(
    process: Process,
    start: Start,
    t: ArrayLike,
    y: Marks,
    *,
    params: Params | None = None,
    start_time: ArrayLike = 0.0,
    solver: Solver | None = None,
) -> Inexact[Array, "..."]:
    """E[∏ y ** X], where X are the populations at t (Lemma 13).

    `y` has an entry for each species, and may be 0. All else is as in `generating_function`.
    """
    counts, y = starting_counts(process, start), marks(y, process.species, "y")
    return _solve(process, counts, t, 1, y, params, start_time, "population", solver)[0]


def characteristics(
    process: Process,
    t: ArrayLike,
    z: Marks,
    *,
    params: Params | None = None,
    start_time: ArrayLike = 0.0,
    coordinates: Coordinates = "population",
    solver: Solver | None = None,
) -> Characteristics:
    """The parts of `generating_function`, which is `arrivals * prod(w ** start)`.

    If the start is random, with generating function G, it is `arrivals * G(w)`.
    """
    nobody = jnp.zeros(len(process.species))
    return _solve(process, nobody, t, z, 1, params, start_time, coordinates, solver)[1]


def _solve(
    process: Process,
    counts: Array,
    t: ArrayLike,
    z: Marks | int,
    y: Marks | int,
    params: Params | None,
    start_time: ArrayLike,
    coordinates: Coordinates,
    solver: Solver | None,
) -> tuple[Array, Characteristics]:
    if coordinates not in ("population", "event"):
        raise InputError(f"coordinates is {coordinates!r}; use 'population' or 'event'.")
    z, y = marks(z, process.event_names, "z"), marks(y, process.species, "y")
    span, params = time_span(t, start_time), as_arrays(params)
    check_process(process, params, span.start_time, is_whole=True)
    if coordinates == "event" and process.interventions:
        raise InputError("An intervention is no event, so it needs coordinates='population'.")
    require_broadcast(span.t, z)
    require_broadcast(span.t, y)
    value, solution, ok = _compiled(process, counts, span, z, y, params, coordinates, solver)
    subject = "the generating function, which may be infinite at arguments larger than 1,"
    report_failure(ok, process, params, span, subject)
    return refuse_moving_jumps((value, solution), process, params, span.start_time, span.t)


@eqx.filter_jit
def _compiled(
    process: Process,
    counts: Array,
    span: TimeSpan,
    z: Array,
    y: Array,
    params: Params,
    coordinates: Coordinates,
    solver: Solver | None,
) -> tuple[Array, Characteristics, Array]:
    branching, (t, start_time) = Branching.of(process, params), span
    if coordinates == "event":
        state, f, ok = in_events(branching, params, solver, start_time, t, z)
        released = jnp.ones(())
    else:
        size = counts.sum()
        state, released, ok = in_populations(
            branching, params, solver, size, start_time, t, z - 1, y - 1
        )
        f = jnp.stack([_monomial(1 + state, change) for change in process.incidence], axis=-1)
    solution = Characteristics(1 + state[..., :-1], f, released * jnp.exp(state[..., -1]))
    return released * whole_population(state, counts), solution, ok


def _monomial(w: Array, powers: np.ndarray) -> Array:
    """Eq. 36 for one event."""
    product = jnp.ones_like(w[..., 0])
    for species in powers.nonzero()[0]:
        product *= w[..., species] ** int(powers[species])
    return product
