"""The clocks of a likelihood under changing temperatures: each life stage's rates, summed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from jaxpop.cascade.runs import Curves, Runs
from jaxpop.cascade.summation import Node, step_nodes
from jaxpop.inference.model.course import OwnDeaths
from jaxpop.inference.model.exposure import Exposure, PlacedAges
from jaxpop.inference.model.needs import Needs
from jaxpop.inference.model.passage import branch_hazards
from jaxpop.numerics.gamma import gamma_tail, log_gamma_density
from jaxpop.numerics.logspace import Tail, safe_log

_ENTRY_STRIDE = 4  # survival changes slowly with the age of entry, so it is found at few of them


class Clocks(NamedTuple):
    """Each life stage at some ages: the summed speed τ and mortality Q, and their rates."""

    ages: Float[Array, "*unit age"]
    progress: Float[Array, "*unit life_stage age"]
    hazard: Float[Array, "*unit life_stage age"]
    speed: Float[Array, "*unit life_stage age"]
    mortality: Float[Array, "*unit life_stage age"]

    def scaled(self, speed: Float[Array, " unit"], mortality: Float[Array, " unit"]) -> "Clocks":
        """With each unit's speed and mortality multiplied."""
        faster, riskier = speed[:, None, None], mortality[:, None, None]
        sums = self.progress * faster, self.hazard * riskier
        return Clocks(self.ages, *sums, self.speed * faster, self.mortality * riskier)


class Summed(NamedTuple):
    """Speed and mortality in each step of an `Exposure`, and their sums before it."""

    rates: Float[Array, "2 life_stage row step"]
    starts: Float[Array, "2 life_stage row step"]

    @classmethod
    def of(cls, rates: Float[Array, "2 life_stage row step"], exposure: Exposure) -> "Summed":
        """Each unit's sums start from 0."""
        gains = rates * exposure.durations
        whole = gains.sum(axis=-1)
        earlier = jnp.cumsum(whole, axis=-1) - whole
        within = gains @ np.tri(gains.shape[-1], k=-1).T
        return cls(rates, (earlier - earlier[..., exposure.first])[..., None] + within)

    def at(self, moments: PlacedAges) -> Clocks:
        """The clocks of all the units."""
        rates, starts = (x.reshape(*x.shape[:2], -1)[..., moments.step] for x in self)
        parts = *(starts + rates * moments.since), *rates
        return Clocks(jnp.asarray(moments.ages), *(part.swapaxes(0, 1) for part in parts))


class ChangingLife(NamedTuple):
    """One class of one unit.

    Attributes:
        clocks: At the ages of the unit's table.
        survey: The same at even ages up to well past the last of those, if they are needed.
        runs: Deathless, at speed 1, [life stage, run].
        deaths: If they have a law of their own; their `hazard` is not used.
        emerging: Where deaths race a single life stage, the chance of emerging between each of
            the ages and the one before.
    """

    clocks: Clocks
    survey: Clocks | None
    runs: Runs
    needs: Needs
    deaths: OwnDeaths | None
    emerging: Float[Array, " age"] | None

    def branch_hazards(self, entry: Float[Array, "..."]) -> Float[Array, "life_stage ..."]:
        """With deaths of their own, minus the log of the survival of those that enter then."""
        assert self.survey is not None
        ages, progress, hazard = self.survey[:3]
        entries = np.s_[..., ::_ENTRY_STRIDE]
        known = branch_hazards(progress[entries], progress, hazard)
        return jax.vmap(lambda own: jnp.interp(entry, ages[entries], own))(known)

    def log_survival(self) -> Float[Array, ""]:
        """Of a single life stage. If deaths race it, later emergence is not told from none."""
        if self.emerging is None:
            return -self.branch_hazards(jnp.zeros(()))[0]
        return jnp.minimum(safe_log(self.emerging.sum()), -1e-14)

    def curves(self, t: Array, with_deaths: bool) -> Curves:
        """A single life stage at some of the ages, or at inf."""
        ages = self.clocks.ages
        place = jnp.minimum((ages < t[:, None]).sum(axis=-1), len(ages) - 1)
        progress, hazard, speed, mortality = (part[0, place] for part in self.clocks[1:])
        tail, log_density = self._timing(progress)
        tail = Tail(jnp.where(jnp.isinf(t), -jnp.inf, tail.log), tail.is_upper | jnp.isinf(t))
        log_density += jnp.log(speed)
        if self.emerging is None:
            assert self.deaths is not None
            deaths = jax.tree.map(lambda part: part[0], self.deaths)
            return deaths._replace(hazard=-self.log_survival()).branched(tail, log_density, t)
        is_past = jnp.arange(len(ages)) <= place[:, None]
        before, after = is_past @ self.emerging, ~is_past @ self.emerging
        developing = tail.after() - hazard
        emerged = Tail(safe_log(jnp.minimum(after, before)), after < before)
        return Curves(emerged, developing, log_density - hazard, developing + safe_log(mortality))

    def _timing(self, progress: Array) -> tuple[Tail, Array]:
        if self.runs.stages.shape[-1] == 1:
            law = self.runs.stages[0, 0], self.runs.rates[0, 0], progress
            return gamma_tail(*law), log_gamma_density(*law)
        needs = self.needs.at(0)
        logit = needs.logit(progress)
        smaller = jnp.where(progress > 0, jax.nn.log_sigmoid(-jnp.abs(logit)), -jnp.inf)
        return Tail(smaller, logit > 0), needs.log_density(progress)


def racing_emergence(
    summed: Summed,
    exposure: Exposure,
    runs: Runs,
    needs: Needs,
    nodes: int,
) -> Callable[[Float[Array, " unit"], Float[Array, " unit"]], Float[Array, "unit class age"]]:
    """`ChangingLife.emerging`, given what multiplies each unit's speed and its mortality.

    Args:
        summed: Of a single life stage, in steps that straddle none of the units' ages.
        exposure: Those steps.
        runs: [unit, class, 1, run].
        needs: [unit, class, 1].
        nodes: Of the quadrature in each step.
    """
    unit: Int[np.ndarray, " row"] = exposure.unit
    (progress, hazard), (gain, risk) = (
        part[:, 0, :, None] for part in (summed.starts, summed.rates * exposure.durations)
    )
    is_gamma = runs.stages.shape[-1] == 1
    stages, rates = (part[unit, :, 0] if is_gamma else jnp.ones(()) for part in runs[:2])
    law = stages, gammaln(stages)
    listed = step_nodes(*law, rates * progress, rates * gain, hazard, risk, nodes)
    # Without the barrier, XLA takes the logarithms again for every trial of the vials' effects.
    joined = lax.optimization_barrier(
        Node(*(jnp.concatenate(parts, axis=-1) for parts in zip(*listed, strict=True)))
    )

    def emerging(speed: Array, mortality: Array) -> Array:
        faster, riskier = speed[unit, None, None], mortality[unit, None, None]
        if is_gamma:
            terms = joined.emergence(faster, riskier, stages * jnp.log(faster))
        else:
            log_density = needs.at(unit).log_density(faster * joined.progress)
            terms = faster * joined.weight * jnp.exp(log_density - riskier * joined.hazard)
        empty = jnp.zeros((*exposure.seen.ages.shape, terms.shape[1]))
        return empty.at[unit, exposure.cut].add(terms.sum(axis=-1)).swapaxes(1, 2)

    return emerging
