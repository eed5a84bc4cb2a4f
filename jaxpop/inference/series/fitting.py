"""Fitting a process to counts over time, by maximum likelihood or by sampling."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxpop.inference.engine.batches import stack
from jaxpop.inference.engine.profile import Ends
from jaxpop.inference.estimates import Estimate
from jaxpop.inference.series.filters import Tally, Track, approximation_warnings
from jaxpop.inference.series.incidence import running_total_warnings
from jaxpop.inference.series.intervals import ExactProfile, find_ends
from jaxpop.inference.series.likelihood import (
    NOT_COMPUTED,
    Likelihood,
    Observe,
    choose_method,
    choose_particles,
    describe_columns,
    require_counts,
    require_time_to_count,
)
from jaxpop.inference.series.model import (
    Given,
    SeriesData,
    SeriesModel,
    Start,
    build_tracks,
    split_arrays,
)
from jaxpop.inference.series.observed import named_settings
from jaxpop.inference.series.parameters import Bounds, read_parameters
from jaxpop.inference.series.particles import Particles, particle_warnings
from jaxpop.inference.series.result import ProcessFit
from jaxpop.inference.series.search import SeriesObjective, maximise, off_the_plateau
from jaxpop.numerics.ode import Solver
from jaxpop.observations.series import CountSeries, read_series
from jaxpop.process.agenda import named_chances
from jaxpop.process.arguments import as_arrays
from jaxpop.process.definition import Params, Process
from jaxpop.process.jumps import population_jump_warnings, refuse_moving_jumps
from jaxpop.process.lattice import Limits
from jaxpop.simulation.batch import Method
from jaxpop.support.errors import InputError, JaxpopWarning
from jaxpop.support.progress import progress

if TYPE_CHECKING:
    from jaxpop.inference.engine.nuts import Draws, Sampling

_SIDES = ("from below", "from above")
_SEARCH_FAILED = "The likelihood could not be followed there; the data may well bound it."


def fit_process(
    process: Process,
    data: Any,
    guess: Mapping[str, float],
    *,
    start: Start | None = None,
    params: Params | None = None,
    observe: Observe | None = None,
    bounds: Bounds | None = None,
    likelihood: Likelihood = "linear_noise",
    limits: Limits | None = None,
    solver: Solver | None = None,
    method: Literal["mle", "nuts", "pmmh"] = "mle",
    priors: Mapping[str, Any] | None = None,
    seed: int = 0,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    particles: int | None = None,
    simulator: Method | None = None,
) -> ProcessFit:
    """Estimate a process's parameters from one or several series of counts, in float64.

    Args:
        process: The process.
        data: A file, a data frame or a dict of columns, with a row for each time; or the result
            of `read_series`, which has options for other layouts. Empty cells are missing counts.
        guess: A first value for each parameter to fit.
        start: Populations at t = 0, each a number, one per series, or a parameter's name. By
            default each series starts from its first row, which must count every species exactly.
        params: The parameters held fixed; `guess` overrides them.
        observe: The columns to use, each with the species it counts or an `Observed`. By default
            every column counts, exactly, the species it is named after.
        bounds: `(low, high)` by name, with None for no bound. By default parameters are positive,
            and a binomial `detection` or an intervention's `keep` is below 1.
        likelihood: `linear_noise`, a Kalman filter for large populations; `master`, which is exact
            but needs a small set of states; or `particle`, which is exact but for a Monte Carlo
            error, and starts from the fit by linear noise.
        limits: For `master`, as in `master_equation`.
        solver: For `linear_noise`, such as `Solver(stiff=True)`; by default a fast explicit method.
        method: `mle`, or for a posterior `nuts`, or with a particle likelihood `pmmh`.
        priors: For a posterior, NumPyro laws by name. The default is uniform between two
            bounds, and otherwise normal about the guess: with sd 3 in the log of the distance
            from a bound, or with sd ten times the guess where there is none.
        seed: For a posterior or a particle likelihood.
        draws: Kept from each chain.
        warmup: Steps of each chain before those.
        chains: How many chains.
        particles: For `particle`, how many in one run of the filter; 2,000 by default.
        simulator: For `particle`, the `method` of `simulate` that moves them; exact by default.
    """
    _require_method(method, likelihood, priors)
    sampling = None
    if method != "mle":
        from jaxpop.inference.engine.nuts import Sampling

        sampling = Sampling(draws, warmup, chains)
    series = _read(data, observe)
    with jax.enable_x64(True):
        fixed = {name: value for name, value in (params or {}).items() if name not in guess}
        given = Given(process, as_arrays(fixed), as_arrays(priors) if sampling else None)
        names = tuple(observe or series.species)
        model, arrays = _pose(
            given, series, names, guess, start, observe, bounds or {}, likelihood, limits, solver
        )
        starts = [dict(zip(process.species, row, strict=True)) for row in arrays.tracks.start]
        first = given.params | as_arrays(guess)
        swarm = choose_particles(
            process, first, starts, likelihood, particles, simulator, "simulator"
        )
        if swarm is None:
            found = _fit_exactly(model, arrays, sampling, seed)
        else:
            found = _fit_by_particles(model, arrays, swarm, sampling, seed)
        columns = dict(zip(names, model.columns, strict=True))
        values = {name: float(x) for name, x in model.values(found.position, np).items()}
        messages = running_total_warnings(process, columns, arrays.tracks.counts)
        if likelihood == "linear_noise":
            messages += population_jump_warnings(process, given.params | as_arrays(values))
        fit = ProcessFit(
            estimates=found.estimates,
            params=fixed | values,
            log_likelihood=found.log_likelihood,
            n=int(np.sum(~np.isnan(arrays.tracks.counts))),
            method=method,
            likelihood=likelihood,
            converged=found.converged,
            warnings=messages + found.messages,
            _model=model,
            _data=arrays,
            _columns=names,
            _position=found.position,
            monte_carlo_error=found.monte_carlo_error,
        )
        if found.draws is not None:
            fit = _with_posterior(fit, found.draws, found.basis)
    for message in fit.warnings:
        warnings.warn(message, JaxpopWarning, stacklevel=2)
    return fit


class _Found(NamedTuple):
    """A maximum, with either its intervals or a posterior's draws."""

    position: Float[np.ndarray, " parameter"]
    basis: Float[np.ndarray, "parameter column"]
    log_likelihood: float
    converged: bool
    messages: list[str]
    estimates: dict[str, Estimate]
    draws: "Draws | None"
    monte_carlo_error: float = 0.0


def _require_method(method: str, likelihood: str, priors: Mapping[str, Any] | None) -> None:
    if method not in ("mle", "nuts", "pmmh"):
        raise InputError(f"Unknown method {method!r}; use 'mle', 'nuts' or 'pmmh'.")
    if priors and method == "mle":
        raise InputError(
            "priors are for method='nuts' or 'pmmh'. To confine a maximum, use bounds."
        )
    if method != "mle" and (method == "pmmh") != (likelihood == "particle"):
        raise InputError(
            "Use method='pmmh' with likelihood='particle', whose noise makes NUTS invalid, and "
            "method='nuts' with the other likelihoods."
        )


def _read(data: Any, observe: Observe | None) -> CountSeries:
    if isinstance(data, Mapping):
        data = pd.DataFrame({name: np.asarray(column) for name, column in data.items()})
    series = (
        data if isinstance(data, CountSeries) else read_series(data, species=list(observe or ()))
    )
    if unknown := [name for name in observe or () if name not in series.species]:
        raise InputError(
            f"observe names {unknown[0]!r}, but the columns are: {', '.join(series.species)}."
        )
    return series


def _pose(
    given: Given,
    series: CountSeries,
    names: tuple[str, ...],
    guess: Mapping[str, float],
    start: Start | None,
    observe: Observe | None,
    bounds: Bounds,
    likelihood: Likelihood,
    limits: Limits | None,
    solver: Solver | None,
) -> tuple[SeriesModel, SeriesData]:
    process = given.process
    if not isinstance(guess, Mapping):
        raise InputError("Give guess as a dict of the parameters to fit, such as {'beta': 0.5}.")
    first = given.params | dict(guess)
    columns = describe_columns(process, names, observe, first)
    shares = {
        name
        for column in columns.values()
        if column.noise == "binomial"
        for name in named_settings(column).values()
    }
    shares |= named_chances(process)
    parameters, position = read_parameters(guess, bounds, given.priors or {}, shares)
    tracks = build_tracks(process, series, columns, start, first)
    for index, (name, column) in enumerate(columns.items()):
        require_counts(name, column, tracks.counts[..., index], likelihood)
    require_time_to_count(columns, tracks)
    _require_fixed_jumps(given, guess, tracks)
    named = [(start or {}).get(species) for species in process.species]
    start_names = tuple(name if isinstance(name, str) and name in guess else None for name in named)
    if likelihood in ("master", "particle") and any(start_names):
        raise InputError(
            f"likelihood={likelihood!r} needs a known start. Fix it, or use linear_noise."
        )
    starts = [
        dict(zip(process.species, row, strict=True)) for row in np.unique(tracks.start, axis=0)
    ]
    chosen = choose_method(
        process, list(columns.values()), starts, likelihood, limits, solver, first
    )
    arrays, layout, constants = split_arrays(given)
    model = SeriesModel(tuple(columns.values()), chosen, parameters, start_names, layout, constants)
    return model, SeriesData(tracks, position, arrays)


def _require_fixed_jumps(given: Given, guess: Mapping[str, float], tracks: Track) -> None:
    """Refuse to fit the time of a jump, as every search here follows the gradient."""

    def guarded(values: dict[str, Array]) -> Array:
        result, params = sum(values.values(), jnp.zeros(())), given.params | values
        return refuse_moving_jumps(result, given.process, params, tracks.origin, tracks.times)

    jax.grad(guarded)({name: float(value) for name, value in guess.items()})


def _fit_exactly(
    model: SeriesModel, data: SeriesData, sampling: "Sampling | None", seed: int
) -> _Found:
    objective = SeriesObjective(model, stack([data]))
    with progress("Fitting"):
        maxima = maximise(objective, data.guess)
        if not np.isfinite(maxima.points.log_likelihood[0]):
            raise InputError(f"The fit cannot start from this guess. {NOT_COMPUTED}")
        if sampling is None:
            profile = ExactProfile(objective, maxima, data.guess)
            ends, is_widened = find_ends(profile, objective, model, data)
            maxima = profile.maxima
    position, basis = maxima.points.position[0], maxima.basis[0]
    tally = Tally(*maxima.points.quantities[0, len(position) :])
    messages = approximation_warnings(model.method, data.tracks, tally)
    converged = bool(maxima.points.converged[0])
    found = _Found(position, basis, float(tally.log_likelihood), converged, messages, {}, None)
    if sampling is None:
        return _with_intervals(found, model, data, ends, is_widened)
    return found._replace(draws=_nuts(model, data, found, sampling, seed))


def _fit_by_particles(
    model: SeriesModel, data: SeriesData, swarm: Particles, sampling: "Sampling | None", seed: int
) -> _Found:
    from jaxpop.inference.series.particle_fit import NoisyLikelihood, NoisyProfile, first_peak

    for_search, for_chains = jax.random.split(jax.random.key(seed))
    likelihood = NoisyLikelihood(model, swarm, data, for_search)
    with progress("Fitting"):
        objective = SeriesObjective(model, stack([data]))
        rough = off_the_plateau(objective, maximise(objective, data.guess), data.guess)
        peak = first_peak(likelihood, rough.points.position[0], rough.basis[0])
        if sampling is None:
            profile = NoisyProfile(likelihood, peak)
            ends, is_widened = find_ends(profile, objective, model, data)
            peak = profile.peak
    log_likelihood = peak.probe.value - float(model.log_prior(jnp.asarray(peak.position), data))
    messages = particle_warnings(peak.probe.estimate, data.tracks.times)
    error = float(np.sqrt(peak.probe.variance))
    found = _Found(
        peak.position, peak.basis, log_likelihood, peak.converged, messages, {}, None, error
    )
    if sampling is None:
        return _with_intervals(found, model, data, ends, is_widened)
    from jaxpop.inference.series.pmmh import sample_posterior

    run, failures = sample_posterior(replace(likelihood, key=for_chains), peak, sampling)
    if failures:
        messages.append(
            f"The process could not be simulated at {failures} proposals, which were taken as "
            "impossible. Give bounds or priors that keep the rates usable."
        )
    return found._replace(draws=run)


def _with_intervals(
    found: _Found,
    model: SeriesModel,
    data: SeriesData,
    ends: Ends,
    is_widened: Bool[np.ndarray, " parameter"],
) -> _Found:
    """Name each parameter's interval, and say which ends are missing and why."""
    estimates, messages = {}, list(found.messages)
    if not found.converged:
        messages.append("The search for the maximum did not converge. Try another guess.")
    for index, parameter in enumerate(model.parameters):
        known = ends.found[index] & ~ends.is_open[index]
        low, high = (
            parameter.value_at_mark(end, data.guess[index]) if is_known else None
            for end, is_known in zip(ends.value[index], known, strict=True)
        )
        value = float(parameter.value(found.position[index], np))
        undecided = ends.is_flat[index].any()
        estimates[parameter.name] = Estimate(None if undecided else value, low, high)
        for is_so, cause, remedy in (
            (ends.found[index] & ~known, "The data do not bound", "Fix it, or observe more."),
            (~ends.found[index], "The search failed to bound", _SEARCH_FAILED),
        ):
            if is_so.any():
                side = "on either side" if is_so.all() else _SIDES[is_so.argmax()]
                messages.append(f"{cause} {parameter.name!r} {side}. {remedy}")
        if is_widened[index] and known.any():
            messages.append(
                f"The interval of {parameter.name!r} is widened, since another parameter is "
                "unbounded."
            )
    return found._replace(estimates=estimates, messages=messages)


def _nuts(
    model: SeriesModel, data: SeriesData, found: _Found, sampling: "Sampling", seed: int
) -> "Draws":
    from jaxpop.inference.engine.nuts import Target, sample

    mode, basis = found.position, found.basis

    # Sampling along the mode's curvature leaves warm-up little to learn.
    def log_density(steps: Array, data: SeriesData) -> Array:
        return model.evaluate(mode + basis @ steps, data)[0]

    def describe(key: Array, steps: Array, data: SeriesData) -> dict[str, Array]:
        return model.values(mode + basis @ steps)

    target = Target(data, np.zeros(len(mode)), np.ones(len(mode)))
    return sample(log_density, describe, [target], jax.random.key(seed), sampling)[0]


def _with_posterior(fit: ProcessFit, run: "Draws", basis: np.ndarray) -> ProcessFit:
    from jaxpop.inference.engine.posterior import credible, to_data_tree

    values = {parameter.name: run.values[parameter.name] for parameter in fit._model.parameters}
    estimates = {name: credible(value) for name, value in values.items()}
    messages = [] if run.is_trustworthy else [run.diagnostics.summary]
    return replace(
        fit,
        estimates=estimates,
        params=fit.params | {name: estimate.value for name, estimate in estimates.items()},
        converged=run.is_trustworthy,
        warnings=fit.warnings + messages + _prior_warnings(fit, basis),
        diagnostics=run.diagnostics,
        posterior=to_data_tree(values, run.statistics),
    )


def _prior_warnings(fit: ProcessFit, basis: np.ndarray) -> list[str]:
    """Name the parameters whose precision at the mode comes more from the priors than the data."""
    model, data = fit._model, fit._data
    priors = model.given(data).priors or {}
    precisions = [
        -jax.hessian(parameter.log_prior)(place, guess, priors.get(parameter.name))
        for parameter, place, guess in zip(model.parameters, fit._position, data.guess, strict=True)
    ]
    covariance = basis @ basis.T
    # The relative growth of each variance when all the priors are weakened a little.
    reliance = covariance**2 @ np.array(precisions) / np.diagonal(covariance)
    return [
        f"The interval of {parameter.name!r} is decided more by the priors than by the data."
        for parameter, share in zip(model.parameters, reliance, strict=True)
        if share > 0.5
    ]
