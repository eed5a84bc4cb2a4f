"""The one sampler driver: NumPyro's NUTS over many data sets, compiled once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpop.inference.engine.checkpoint import remembered
from jaxpop.inference.engine.diagnostics import Draws, diagnose
from jaxpop.numerics.internals import quick_compilation
from jaxpop.numerics.threads import map_on_threads
from jaxpop.support.errors import InputError
from jaxpop.support.progress import progress

LogDensity = Callable[[Float[Array, " parameter"], PyTree], Float[Array, ""]]
Describe = Callable[[PRNGKeyArray, Float[Array, " parameter"], PyTree], dict[str, Array]]

# A run that fails its diagnostics is repeated with shorter steps and more of them:
# (target acceptance, transitions per kept draw).
_ATTEMPTS = ((0.85, 1), (0.96, 2), (0.995, 3))


@dataclass(frozen=True)
class Sampling:
    """How long to sample, and the folder where finished chains are kept, if any."""

    draws: int = 1000
    warmup: int = 500
    chains: int = 4
    checkpoint: Path | None = None

    def __post_init__(self) -> None:
        for name, least in (("draws", 10), ("warmup", 20), ("chains", 1)):
            value = getattr(self, name)
            if not isinstance(value, int | np.integer) or value < least:
                raise InputError(f"{name} must be a whole number of {least} or more, not {value}.")


class Target(NamedTuple):
    """One posterior: its data, a point near its mode and each parameter's rough spread."""

    data: PyTree
    centre: Float[np.ndarray, " parameter"]
    spread: Float[np.ndarray, " parameter"]


def sample(
    log_density: LogDensity,
    describe: Describe,
    targets: Sequence[Target],
    key: PRNGKeyArray,
    sampling: Sampling,
    *,
    watched: Sequence[str] | None = None,
    dense_mass: bool = True,
) -> list[Draws]:
    """Sample each target in float64, with the chains spread over the cores.

    Args:
        log_density: `log_density(position, data)` on unconstrained parameters.
        describe: `describe(key, position, data)` gives the named values kept from each draw.
        targets: The posteriors. Their data share one set of shapes, so one compilation serves.
        key: Each chain's draws depend on this and on its place alone.
        sampling: The length of the run.
        watched: The values that the diagnostics look at; all of them by default.
        dense_mass: Whether warm-up learns the correlations as well as the scales.
    """
    run_chain = jax.jit(_chain_runner(log_density, describe, sampling, dense_mass))

    def arguments(index: int, attempt: int, chain: int) -> tuple[Any, ...]:
        place = (index * len(_ATTEMPTS) + attempt) * sampling.chains + chain
        return jax.random.fold_in(key, place), targets[index], *_ATTEMPTS[attempt]

    def run(job: tuple[int, int, int]) -> dict[str, np.ndarray]:
        given = arguments(*job)
        identity = (program, jax.random.key_data(given[0]), given[1:])
        return remembered(sampling.checkpoint, identity, lambda: jax.device_get(compiled(*given)))

    results: dict[int, Draws] = {}
    pending = list(range(len(targets)))
    for attempt in range(len(_ATTEMPTS)):
        jobs = [(index, attempt, chain) for index in pending for chain in range(sampling.chains)]
        if not jobs:
            break
        title = "Sampling again" if attempt else "Sampling"
        with jax.enable_x64(True), progress(title, len(jobs)) as advance:
            if attempt == 0:
                lowered = run_chain.lower(*arguments(*jobs[0]))
                program = lowered.as_text() if sampling.checkpoint else ""
                compiled = lowered.compile(quick_compilation())
            chains = []
            for chain in map_on_threads(run, jobs, is_compiled=True):
                chains.append(chain)
                advance(1)
        for order, index in enumerate(pending):
            own = chains[order * sampling.chains : (order + 1) * sampling.chains]
            results[index] = _gather(own, watched)
        pending = [i for i in pending if not results[i].is_trustworthy]
    return [results[index] for index in range(len(targets))]


def _chain_runner(
    log_density: LogDensity, describe: Describe, sampling: Sampling, dense_mass: bool
) -> Callable[..., dict[str, Array]]:
    from numpyro.infer.hmc import hmc

    def run_chain(key: Array, target: Target, acceptance: Array, thinning: Array) -> dict:
        def position(scaled: Array) -> Array:
            return target.centre + target.spread * scaled

        potential = jax.jit(lambda scaled: -log_density(position(scaled), target.data))
        start_key, chain_key, describe_key = jax.random.split(key, 3)
        initialise, transition = hmc(potential, algo="NUTS")
        state = initialise(
            jax.random.uniform(start_key, target.centre.shape, minval=-1.5, maxval=1.5),
            sampling.warmup,
            step_size=0.5,
            dense_mass=dense_mass,
            target_accept_prob=acceptance,
            rng_key=chain_key,
        )

        def keep_one(state: Any, _: None) -> tuple[Any, dict[str, Array]]:
            def advance(_: int, carried: tuple[Any, Array]) -> tuple[Any, Array]:
                state = transition(carried[0])
                return state, carried[1] | state.diverging

            steps = jnp.where(state.i < sampling.warmup, 1, thinning)
            state, diverged = lax.fori_loop(0, steps, advance, (state, jnp.array(False)))
            return state, {
                "position": position(state.z),
                "diverging": diverged,
                "energy": state.energy,
                "lp": -state.potential_energy,
                "n_steps": state.num_steps,
                "acceptance_rate": state.accept_prob,
            }

        trace = lax.scan(keep_one, state, length=sampling.warmup + sampling.draws)[1]
        kept = {name: values[sampling.warmup :] for name, values in trace.items()}
        keys = jax.random.split(describe_key, sampling.draws)
        values = lax.map(
            lambda draw: describe(draw[0], draw[1], target.data), (keys, kept.pop("position"))
        )
        return {f"values.{name}": value for name, value in values.items()} | {
            f"statistics.{name}": value for name, value in kept.items()
        }

    return run_chain


def _gather(chains: list[dict[str, np.ndarray]], watched: Sequence[str] | None) -> Draws:
    values, statistics = (
        {
            name.removeprefix(prefix): np.stack([chain[name] for chain in chains])
            for name in chains[0]
            if name.startswith(prefix)
        }
        for prefix in ("values.", "statistics.")
    )
    diagnostics = diagnose([values[name] for name in watched or values], statistics["diverging"])
    return Draws(values, statistics, diagnostics)
