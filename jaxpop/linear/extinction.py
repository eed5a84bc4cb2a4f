"""The probability that a linear process has died out."""

from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpop.linear.arguments import Start, report_failure, require_names, starting_counts
from jaxpop.linear.generating import population_generating_function
from jaxpop.linear.individual import power, slopes
from jaxpop.numerics.ode import Solver
from jaxpop.numerics.refusals import one_or_nan
from jaxpop.process.arguments import as_arrays, is_concrete, require_fixed_rates
from jaxpop.process.branching import Branching
from jaxpop.process.definition import Params, Process
from jaxpop.support.errors import InputError

_NEWTON_STEPS = 100  # at the critical point each only halves the error
# Only the last steps are differentiated: from the root, two give its first and second derivatives.
_DIFFERENTIATED_STEPS = 2
_MOST_RESIDUAL = 1000  # in units of eps


def extinction_probability(
    process: Process,
    start: Start,
    t: ArrayLike = np.inf,
    *,
    species: Iterable[str] | None = None,
    params: Params | None = None,
    start_time: ArrayLike = 0.0,
    solver: Solver | None = None,
) -> Float[Array, "..."]:
    """The probability that nobody is left at t, under `jit`, `vmap` and `grad`.

    Args:
        process: A process whose rates are linear in the populations, plus any constant.
        start: Whole numbers by species; those left out are 0.
        t: Any array of finite times. Left out, the result is the probability of ever dying out,
            which needs rates that do not use t and nothing that brings the species back.
        species: Those that must be gone; by default all. Leave out tallies such as `emerged`.
        params: Passed to the rates.
        start_time: When the process starts.
        solver: Method and tolerances, such as `Solver(stiff=True)`.
    """
    gone = (species,) if isinstance(species, str) else species
    gone = process.species if gone is None else tuple(gone)
    require_names(gone, process.species, "species")
    if is_concrete(t) and np.ndim(t) == 0 and t == np.inf:
        params = as_arrays(params)
        chance, ok = _ever(process, starting_counts(process, start), params, gone)
        report_failure(ok, process, params, (0.0, 0.0), "the chance of ever dying out")
        return chance
    y = [float(name not in gone) for name in process.species]
    chance = population_generating_function(
        process, start, t, y, params=params, start_time=start_time, solver=solver
    )
    # The solver's error is clipped from the value but not from its derivatives.
    return chance + jax.lax.stop_gradient(jnp.clip(chance, 0, 1) - chance)


@eqx.filter_jit
def _ever(
    process: Process, counts: Array, params: Params, gone: tuple[str, ...]
) -> tuple[Array, Array]:
    """Newton's method from w = 0 rises to the least fixed point of the characteristics."""
    require_fixed_rates(process, params, "fixed chance of ever dying out")
    branching, mortal = Branching.of(process, params), np.isin(process.species, gone)
    is_other_source = np.append(~mortal, True)  # the last is the outside
    returns = branching.offspring[..., mortal].any(axis=-1) & is_other_source[:, None]
    if returns.any():
        raise InputError(
            f"Event {process.event_names[branching.events[returns][0]]!r} can bring the species "
            "back after they are gone. Give a finite t, or name their source among the species."
        )
    rates, fault = branching.rates(params, 0.0)
    totals = rates.sum(axis=1, keepdims=True)
    shares = rates / jnp.where(totals > 0, totals, 1)
    rounding = jnp.finfo(counts.dtype).eps

    def residual(w_less_one: Array) -> Array:
        unmarked = jnp.zeros(len(process.events))
        return slopes(branching, shares, unmarked, jnp.append(w_less_one, 0))[:-1] * mortal

    def newton(w_less_one: Array, _: None) -> tuple[Array, Array]:
        # The shift keeps the matrix regular where individuals only change places for ever.
        matrix = 16 * rounding * jnp.eye(len(mortal)) - jax.jacfwd(residual)(w_less_one)
        moved = w_less_one + jnp.linalg.solve(matrix, residual(w_less_one))
        return jnp.where(moved > 0, 0, moved), jnp.abs(residual(w_less_one)).max()

    near, _ = jax.lax.scan(newton, -jnp.asarray(mortal, float), length=_NEWTON_STEPS)
    root, errors = jax.lax.scan(newton, jax.lax.stop_gradient(near), length=_DIFFERENTIATED_STEPS)
    ok = (fault == 0) & (errors[-1] <= _MOST_RESIDUAL * rounding)
    return power(root, counts).prod() * one_or_nan(ok), ok
