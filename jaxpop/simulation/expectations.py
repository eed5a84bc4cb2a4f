"""The mean of any function of a path, which unlike the paths can be differentiated."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxpop.numerics.powers import safe_root
from jaxpop.numerics.refusals import is_concrete, one_or_nan, refuse_derivative
from jaxpop.process.agenda import refuse_triggers
from jaxpop.process.definition import Params, Process, held_counts
from jaxpop.process.tracing import TracedRates, moving_places
from jaxpop.simulation.batch import Method
from jaxpop.simulation.estimator import Plan, Statistic, average
from jaxpop.simulation.exact import Gillespie
from jaxpop.simulation.job import Job, method_warning, prepare, require_mesh, whole_number
from jaxpop.simulation.ledger import NO_SECOND_DERIVATIVE, Faults, Ledger
from jaxpop.simulation.status import describe_failures
from jaxpop.support.errors import InputError, JaxpopWarning


class Expectation(eqx.Module):
    """A mean over simulated paths.

    Attributes:
        value: The mean, in the shape of the function's result. NaN if any path failed.
        standard_error: Its Monte Carlo error.
        ok: False if a path failed or the mean is not finite; outside `jit` a warning says why.
        gradient: If asked for, the derivative of `value` in each array of floats in `params`,
            with the axes of `value` first.
        gradient_error: The Monte Carlo error of each of those.
    """

    value: Float[Array, "*output"]
    standard_error: Float[Array, "*output"]
    ok: Bool[Array, ""]
    gradient: Any = None
    gradient_error: Any = None


def expectation(
    function: Statistic,
    process: Process,
    start: Mapping[str, ArrayLike],
    times: ArrayLike,
    *,
    key: PRNGKeyArray,
    params: Params | None = None,
    start_time: ArrayLike = 0.0,
    replicates: int = 1000,
    method: Method | None = None,
    count_events: bool = False,
    gradient: bool = False,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> Expectation:
    """The mean of a function of a path, under `jit`, `vmap`, `grad` and `jvp`.

    The paths are those of `simulate` with the same key. The derivative is unbiased, in `params`
    and in anything else that the rates, a cull or the function read. One in the start, a release or
    a time, a second derivative, and one that the paths cannot show are refused by name.

    Args:
        function: A JAX function of one path, [time, species], giving a number or an array. It need
            not be continuous in the path.
        process: The process.
        start: Whole numbers by species; those left out are 0.
        times: When the path is recorded, in rising order.
        key: A JAX random key.
        params: Passed to the rates. A value may be any pytree, such as an Equinox network.
        start_time: The t of the start.
        replicates: Number of paths.
        method: As in `simulate`. `Gillespie`, `PoissonLeap` and `MultinomialLeap` have derivatives.
        count_events: Follow the species in each row of a path by the count of each event so far.
        gradient: Also return the derivative in `params`, with its standard error.
        chunk_size: Most paths held at once.
        mesh: Devices to share each chunk among.
    """
    if not callable(function):
        raise InputError("Give first a function of a path, such as lambda path: path[-1, 0].")
    method = Gillespie() if method is None else method
    job, varying = prepare(
        process,
        start,
        times,
        params,
        None,
        key,
        method,
        count_events,
        start_time,
        may_tabulate=False,
    )
    refuse_triggers(process, "expectation")
    if varying.start:
        raise InputError("Give the start one number for each species. Use jax.vmap for many.")
    require_mesh(mesh)
    plan = Plan(
        whole_number("replicates", replicates, least=2),
        None if chunk_size is None else whole_number("chunk_size", chunk_size, least=2),
        mesh,
    )
    if is_concrete(job):
        if message := method_warning(job, varying):
            warnings.warn(message, JaxpopWarning, stacklevel=2)
        if mesh is not None:
            # Arrays on one device cannot enter a computation on others.
            job = jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) else x, job)
    begin, schedule, method = refuse_derivative(
        (job.start_time, job.times, job.method),
        "expectation has no derivative in the times or in the method's step. To stretch time, "
        "multiply every rate by a parameter.",
    )
    job = replace(
        job, start=held_counts(job.start), start_time=begin, times=schedule, method=method
    )
    mean, tally, faults = _estimate(function, job, plan, bool(gradient))

    if is_concrete(mean.ok) and not mean.ok:
        message = "The function is NaN or infinite on some path. It gets [time, species]."
        if tally[1:].any():
            message = f"{describe_failures(np.asarray(tally))} The mean is therefore NaN."
        warnings.warn(message, JaxpopWarning, stacklevel=2)
    if gradient:
        passed = faults.check()
        return replace(mean, gradient=jax.tree.map(lambda slope: slope * passed, mean.gradient))
    return faults.guard(mean)


@eqx.filter_jit
def _estimate(
    function: Statistic, job: Job, plan: Plan, gradient: bool
) -> tuple[Expectation, Int[Array, " status"], Faults]:
    rates, path = TracedRates.of(job.process, job.params), jnp.zeros((len(job.times), job.rows))
    statistic = eqx.filter_closure_convert(lambda path: _as_numbers(function(path)), path)
    shape = jax.eval_shape(statistic, path).shape
    slopes = errors = None
    if gradient:
        moments, tally, faults, slopes, errors = _with_gradient(statistic, rates, job, plan, shape)
    else:
        moments, tally, faults = _moments((statistic, rates), job, plan)
    is_whole = tally[1:].sum() == 0
    poison = one_or_nan(is_whole)
    value, variance = poison * moments.reshape(2, *shape)
    slopes, errors = jax.tree.map(lambda part: poison * part, (slopes, errors))
    error = safe_root(variance / (plan.replicates - 1))
    mean = Expectation(value, error, jnp.isfinite(value).all(), slopes, errors)
    return mean, tally, Faults(faults & is_whole, rates.names)


def _as_numbers(result: Any) -> Float[Array, "..."]:
    if result is None or isinstance(result, Mapping) or jnp.iscomplexobj(jnp.asarray(result)):
        raise InputError(
            "The function must give a real number or one array of them; use jnp.stack."
        )
    return jnp.asarray(result, dtype=float)


@eqx.filter_custom_jvp
def _moments(inputs: tuple[Statistic, TracedRates], job: Job, plan: Plan) -> tuple[Array, ...]:
    averages = average(*inputs, job, plan)
    return averages.moments, averages.tally, averages.faults


@_moments.def_jvp
def _moments_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (statistic, rates), job, plan = refuse_derivative(primals, NO_SECOND_DERIVATIVE)
    own_tangents, rate_tangents = tangents[0]
    ledger = Ledger(rates, moving_places(rate_tangents))
    own = jax.tree.map(lambda _, tangent: tangent is not None, statistic, own_tangents)
    averages = average(statistic, rates, job, plan, ledger.moving, own=own)
    blocks = jax.tree.leaves(averages.direct) + jax.tree.leaves(ledger.split(averages.slopes))
    directions = jax.tree.leaves((own_tangents, rate_tangents))
    change = jnp.zeros_like(averages.moments)
    for block, direction in zip(blocks, directions, strict=True):
        change += jnp.tensordot(block, direction, direction.ndim, precision="highest")
    return (averages.moments, averages.tally, averages.faults), (change, None, None)


def _with_gradient(
    statistic: Statistic, rates: TracedRates, job: Job, plan: Plan, shape: tuple[int, ...]
) -> tuple:
    """As `_moments`, followed by the gradient and its error in the form of the parameters."""
    params = eqx.filter(job.params, eqx.is_inexact_array)
    places = {id(value): place for place, value in enumerate(rates.values)}
    moving = sorted({places[id(leaf)] for leaf in jax.tree.leaves(params) if id(leaf) in places})
    statistic, rates = refuse_derivative((statistic, rates), NO_SECOND_DERIVATIVE)
    ledger = Ledger(rates, tuple(moving))
    averages = average(statistic, rates, job, plan, ledger.moving, with_variance=True)

    def like_params(slopes: Float[Array, "output parameter"]) -> Any:
        parts = ledger.split(slopes.reshape(*shape, slopes.shape[-1]))
        return jax.tree.map(
            lambda leaf: parts.get(places.get(id(leaf), -1), jnp.zeros(shape + leaf.shape)), params
        )

    errors = jnp.sqrt(averages.slope_variance / (plan.replicates - 1))
    estimates = like_params(averages.slopes[0]), like_params(errors)
    return averages.moments, averages.tally, averages.faults, *estimates
