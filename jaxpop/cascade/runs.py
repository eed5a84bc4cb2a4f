"""Cascades made of runs of equal stages, tabulated at the times a likelihood needs.

Each function gives the same `Curves` by the route that suits its kind of cascade, at a cost that
for runs does not depend on their length.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpop.cascade.uniformized import Uniformized
from jaxpop.numerics import gamma_sum
from jaxpop.numerics.gamma import gamma_tail, log_gamma_density
from jaxpop.numerics.logspace import Tail, log_between, log_sum, safe_log

GammaTail = Callable[[Array, Array, Array], Tail]


class Runs(NamedTuple):
    """Runs of stages: each one's length E, rate r and mortality q. A run of length 0 is absent."""

    stages: Float[Array, "*batch run"]
    rates: Float[Array, "*batch run"]
    mortality: Float[Array, "*batch run"]

    @property
    def times(self) -> Float[Array, "*batch run"]:
        """The mean time that those who emerge spend in each run."""
        return self.stages / (self.rates + self.mortality)

    @property
    def hazards(self) -> Float[Array, "*batch run"]:
        """Minus the log of the chance of surviving each run."""
        return self.stages * self.rates.__array_namespace__().log1p(self.mortality / self.rates)


class Curves(NamedTuple):
    """A cascade at some times. Under `jit`, only the parts that are used are computed."""

    emerged: Tail
    log_developing: Float[Array, " time"]
    log_emergence_density: Float[Array, " time"]
    log_death_density: Float[Array, " time"]


def runs_from(stages: Array, times: Array, hazards: Array) -> Runs:
    """The runs with these lengths, mean times and hazards, which data tell apart best."""
    is_absent = stages == 0
    length = jnp.where(is_absent, 1.0, stages)
    exits = length / jnp.where(is_absent, 1.0, times)
    return Runs(stages, exits * jnp.exp(-hazards / length), -exits * jnp.expm1(-hazards / length))


def one_run(
    runs: Runs, t: Float[Array, " time"], with_deaths: bool, tail: GammaTail = gamma_tail
) -> Curves:
    """A single run, of any positive length. Without `with_deaths` only emergence is filled in.

    A caller whose times allow a cheaper route to the gamma law's `tail` may give it.
    """
    stages, rate, mortality = runs.stages[0], runs.rates[0], runs.mortality[0]
    log_survival = -runs.hazards[0]
    # Both tails in one call, which compiles once.
    rates = [rate + mortality, rate] if with_deaths else [rate + mortality]
    tails = tail(stages, jnp.stack(rates)[:, None], t)
    timing, finished = tails.at(0), tails.at(-1)
    developing = finished.after() - mortality * jnp.where(jnp.isinf(t), 0.0, t)
    developing = developing if with_deaths else jnp.full_like(t, jnp.nan)
    return Curves(
        Tail(log_survival + timing.log, timing.is_upper),
        developing,
        log_survival + log_gamma_density(stages, rate + mortality, t),
        developing + safe_log(mortality),
    )


def several_runs(runs: Runs, t: Float[Array, " time"], with_deaths: bool) -> Curves:
    """A few runs, each of length 1 or more. Without `with_deaths` only emergence is filled in.

    Were death to come at run k's rate q throughout, its occupants would be those who have entered
    it less those who have left. So each rate r + q is lowered by that q, and exp(-q·t) restores it.
    """
    count = runs.stages.size
    exits = runs.rates + runs.mortality
    # Rows: emergence; then leaving each run; then entering each run after the first.
    lasts = [count, *range(1, count + 1), *range(1, count)] if with_deaths else [count]
    shifts = jnp.concatenate([jnp.zeros(1), runs.mortality, runs.mortality[1:]])[: len(lasts)]
    shapes = jnp.where(jnp.arange(count) < jnp.array(lasts)[:, None], runs.stages, 0.0)
    law = gamma_sum.GammaSum(runs.rates, (exits - shifts[:, None])[:, None], shapes[:, None])
    tails = gamma_sum.tail(law, jnp.broadcast_to(t, (len(lasts), t.size)))
    density = gamma_sum.log_density(gamma_sum.GammaSum(runs.rates, exits, runs.stages), t)
    if not with_deaths:
        unknown = jnp.full_like(t, jnp.nan)
        return Curves(tails.at(0), unknown, density, unknown)

    left, entered = tails.at(slice(1, count + 1)), tails.at(slice(count + 1, None))
    # The first run is entered at time 0, so nobody enters it after t.
    entered = Tail(
        jnp.pad(entered.log, ((1, 0), (0, 0)), constant_values=-jnp.inf),
        jnp.pad(entered.is_upper, ((1, 0), (0, 0)), constant_values=True),
    )
    within = log_between(left, entered, law.log_mass()[1 : count + 1]).T
    within -= runs.mortality * jnp.where(jnp.isinf(t), 0.0, t)[:, None]
    within = jnp.where(runs.stages == 0, -jnp.inf, within)
    return Curves(tails.at(0), log_sum(within), density, log_sum(within, runs.mortality))


def single_stages(runs: Runs, t: Float[Array, " time"], terms: int) -> Curves:
    """Runs of length 1 followed by at least one absent run. NaN if `terms` ticks are too few."""
    present = runs.stages
    chain = Uniformized(present * runs.rates, present * runs.mortality, terms)
    is_forever = jnp.isinf(t)
    time = jnp.where(is_forever, 0.0, t)
    is_last = present - jnp.append(present[1:], 0.0)
    future_survival = jnp.exp(-jnp.cumsum(runs.hazards[::-1])[::-1])
    # The first absent run is never left, so it collects those that emerge.
    readings = jnp.stack(
        [
            1 - present,  # has emerged
            present * future_survival,  # will emerge later
            present,  # is developing
            is_last * runs.rates,  # the density of emergence
            present * runs.mortality,  # and of death
        ],
        axis=-1,
    )
    logs = safe_log(chain.tick_weights(time) @ (chain.states @ readings))
    logs = jnp.where(is_forever[:, None], -jnp.inf, logs)
    before, after, *others = jnp.where(chain.reaches(time), logs, jnp.nan).T
    is_upper = is_forever | (after < before)
    return Curves(Tail(jnp.where(is_upper, after, before), is_upper), *others)
