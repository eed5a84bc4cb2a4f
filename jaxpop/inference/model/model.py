"""The one model: life stages × what their parameters depend on, from parameters to courses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpop.cascade.runs import Runs, runs_from
from jaxpop.inference.engine.parameters import Parameter, ParameterSet
from jaxpop.inference.model.choices import MOST_STAGES
from jaxpop.inference.model.course import Course, OwnDeaths
from jaxpop.inference.model.durations.base import Blocks, DurationLaw, Shape, Values, broken_stick
from jaxpop.inference.model.links import Conditions, Constant, Shared

# Saved fits of format 1 have their values in this order, and programs index them.
_FIRST_BLOCKS = (
    "mortality",
    "mortality_slope",
    "mortality_curvature",
    "stages",
    "vial_sd",
    "curve",
)
_COMMON_BLOCKS = ("vial_sd", "class_share")  # one row for all the life stages
_LEAST_CLASS = 1e-3


class DeathAges(NamedTuple):
    """The histograms of `OwnDeaths`, for sets of conditions, and each condition's set."""

    ages: Float[np.ndarray, "set life_stage bin+1"]
    shares: Float[np.ndarray, "set life_stage bin"]
    owner: Int[np.ndarray, " condition"]


@dataclass(frozen=True)
class Model:
    """A duration law and a link for every life stage. It is hashable, and holds no data.

    Attributes:
        has_even_mortality: Whether all the runs and classes of a life stage have one q exactly.
    """

    law: DurationLaw
    link: Constant | Shared
    has_own_deaths: bool = False
    has_even_mortality: bool = False

    def courses(
        self,
        values: Values,
        conditions: Conditions,
        deaths: DeathAges | None,
        curves: Float[Array, "2 life_stage condition"] | None = None,
    ) -> Course:
        """The course of a typical cohort under each condition.

        `curves` are the link's speed and mortality there, if the caller has them already.
        """
        shares = broken_stick(values["class_share"][0])
        if isinstance(self.link, Constant):
            shape = self._shapes(values, shares, jnp.ones((1, len(values["stages"]))))
            time, hazard = self.link.times_and_hazards(values)
        else:
            if curves is None:
                curves = self.link.rates(values, conditions, conditions.temperatures)
            treated = self.link.treated(values, conditions)
            shape = self._shapes(values, shares, treated.stages)
            rates = curves[0].T * treated.speed, curves[1].T * treated.mortality
            time, hazard = self._times_and_hazards(_mean_stages(shape, shares), *rates)

        each_run = np.s_[:, None, :, None]
        if self.has_even_mortality:
            total = runs_from(_mean_stages(shape, shares), time, hazard)
            times = shape.times * (total.stages / total.rates)[each_run]
            runs = runs_from(shape.stages, times, 0 * times)
            runs = runs._replace(mortality=total.mortality[each_run] * (shape.stages > 0))
        else:
            hazards = shape.hazards * hazard[each_run] * (not self.has_own_deaths)
            runs = runs_from(shape.stages, shape.times * time[each_run], hazards)

        return _course(runs, shares, hazard, values, deaths)

    def at_unit_speed(
        self, values: Values, conditions: Conditions, deaths: DeathAges | None
    ) -> Course:
        """Each condition's course were its speed 1 and nobody died: the law of its needs."""
        assert isinstance(self.link, Shared)
        shares = broken_stick(values["class_share"][0])
        factors = self.link.treated(values, conditions).stages
        shape = self._shapes(values, shares, factors)
        runs = runs_from(shape.stages, shape.times, 0 * shape.times)
        return _course(runs, shares, 0 * factors, values, deaths)

    def _shapes(self, values: Values, shares: Array, factors: Array) -> Shape:
        """[condition, class, life stage, run], with E multiplied by each condition's factors."""
        staged = {name: block for name, block in values.items() if name not in _COMMON_BLOCKS}

        def one(own: Values, factor: Array) -> Shape:
            # Only a formula can take E past its bounds.
            stages = own["stages"] + jnp.log(factor)
            fewest = 0.0 if self.law.runs > 1 else -jnp.inf
            stages = jnp.where(stages < fewest - 1e-9, fewest, stages)
            stages = jnp.minimum(stages, np.log(1.001 * MOST_STAGES))
            return self.law.shape({**own, "stages": stages}, shares)

        return jax.vmap(jax.vmap(one, out_axes=1), (None, 0))(staged, factors)

    def _times_and_hazards(
        self, stages: Array, speed: Array, mortality: Array
    ) -> tuple[Array, Array]:
        """In the cascade the slow are likelier to die, which shortens the survivors' mean time."""
        if self.has_own_deaths:
            return 1 / speed, mortality / speed
        uniform = Runs(stages, stages * speed, mortality)
        return uniform.times, uniform.hazards


def gather_parameters(
    each_life_stage: Sequence[Blocks], common: Blocks, names: Sequence[str], problems: int
) -> ParameterSet:
    """One set from each life stage's blocks. A parameter carries its life stage's name."""

    def named(parameter: Parameter, life_stage: str) -> Parameter:
        has_prefix = life_stage and parameter.name
        return (
            replace(parameter, name=f"{life_stage}.{parameter.name}") if has_prefix else parameter
        )

    blocks: dict[str, list[list[Parameter]]] = {name: [row] for name, row in common.items()}
    for own, life_stage in zip(each_life_stage, names or [""], strict=True):
        for name, row in own.items():
            blocks.setdefault(name, []).append([named(each, life_stage) for each in row])
    ordered: Mapping = {name: blocks[name] for name in _FIRST_BLOCKS if name in blocks} | blocks
    return ParameterSet.of(ordered, problems)


def common_parameters(
    model: Model, unit: np.ndarray, has_vials: bool = False, is_mortal: bool = True
) -> Blocks:
    """The shares of the classes, and the spreads between vials."""
    names = (f"class {number}: share" for number in range(1, model.law.classes))
    shares = [Parameter(name, _LEAST_CLASS, 1 - _LEAST_CLASS, 0.5, unit) for name in names]
    if isinstance(model.link, Constant):
        return {"class_share": shares}
    # The likelihood is even in these, so no spread at all is an ordinary smooth point.
    speed = Parameter("vial_sd_speed", -2, 2, 0.1, 0.5 * unit, prior=(0, 0.3))
    mortality = Parameter("vial_sd_mortality", -4, 4, 0.3, 2 * unit, prior=(0, 1))
    spreads = [speed.held(0.0, not has_vials), mortality.held(0.0, not (has_vials and is_mortal))]
    return {"class_share": shares, "vial_sd": spreads}


def _course(
    runs: Runs, shares: Array, hazard: Array, values: Values, deaths: DeathAges | None
) -> Course:
    own = None
    if deaths is not None:
        parts = values["late"].T, jnp.asarray(deaths.ages), jnp.asarray(deaths.shares)
        own = OwnDeaths(hazard, *(part[deaths.owner] for part in parts))
    return Course(runs, jnp.broadcast_to(shares, (len(hazard), len(shares))), own)


def _mean_stages(shape: Shape, shares: Array) -> Float[Array, "condition life_stage"]:
    return (shape.stages.sum(axis=-1) * shares[:, None]).sum(axis=1)
