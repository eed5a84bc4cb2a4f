"""A joint model rebuilt from its record, under each of the draws that a forecast rests on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpop.inference.engine.batches import take
from jaxpop.inference.engine.parameters import Layout
from jaxpop.inference.model.course import Course
from jaxpop.inference.model.curves import find_curve, speeds_of
from jaxpop.inference.model.design import design_matrix
from jaxpop.inference.model.durations import find_law
from jaxpop.inference.model.durations.base import LawOptions, Values
from jaxpop.inference.model.following import Population
from jaxpop.inference.model.links import Conditions, Shared
from jaxpop.inference.model.model import DeathAges, Model
from jaxpop.inference.model.totals import SteadyCohorts
from jaxpop.inference.results.shared import TARGETS, JointModel, Label, Supported
from jaxpop.numerics.internals import quick_jit
from jaxpop.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Rows of each curve's estimate, the draws and then, if vials differ, those in a new vial.

    Attributes:
        factors: What multiplies each row's speed and its mortality.
        curves: Which of the link's curves each row follows.
        weights: Of the estimates.
        draws: How many there are.
    """

    record: JointModel
    model: Model
    values: Values
    factors: Float[np.ndarray, "row 2"]
    curves: Int[np.ndarray, " row"]
    weights: Float[np.ndarray, " estimate"]
    draws: int

    @classmethod
    def of(
        cls,
        record: JointModel,
        function: Callable[..., Any] | None,
        draws: int,
        rng: np.random.Generator,
    ) -> "Ensemble":
        """Where conditions scatter about the curves, each draw is a new condition too."""
        layout = Layout.of(**{name: (len(x), len(x[0])) for name, x in record.names.items()})
        everyone = list(range(len(record.draws)))
        averaged = record.averaged or [Supported(record.curve, 1.0, record.values, everyone)]
        estimates = [each.values for each in averaged]
        lengths = {len(row) for row in (*estimates, *record.draws)}
        owners = sorted(place for each in averaged for place in each.draws)
        if not record.draws or lengths != {layout.size} or owners != everyone:
            raise InputError("The saved fit does not match its model. Run the fit again.")
        names = list(dict.fromkeys(each.curve for each in averaged))
        of_estimates, of_draws = (
            [names.index(x.curve) for x in averaged],
            np.empty(len(owners), int),
        )
        for each, curve in zip(averaged, of_estimates, strict=True):
            of_draws[each.draws] = curve

        drawn, copies, first = np.array(record.draws[:draws]), 1 + record.has_vials, len(averaged)
        values = layout.split(np.vstack([estimates, *[drawn] * copies]))
        curves = np.concatenate([of_estimates, *[of_draws[:draws]] * copies])
        logs, vials = np.zeros((len(curves), 2)), np.s_[first + len(drawn) :]
        logs[vials] = values["vial_sd"][vials, 0] * rng.standard_normal(logs[vials].shape)
        if record.scatter:
            sds = [
                own[:draws] if len(own) == len(owners) else rng.choice(own, len(drawn))
                for own in (record.scatter.get(target, [0.0]) for target in TARGETS)
            ]
            speed, hazard, stages = np.array(sds) * rng.standard_normal((len(TARGETS), len(drawn)))
            logs[first:] = np.column_stack([speed, speed + hazard])
            scattered = values["stages"][first:] + stages[:, None, None]
            values["stages"][first:] = np.maximum(scattered, 0.0)
        model = _model(record, names, function, values)
        weights = np.array([each.weight for each in averaged])
        return cls(record, model, values, np.exp(logs), curves, weights, len(drawn))

    @cached_property
    def order(self) -> Int[np.ndarray, " row"]:
        """The rows in the order of their curves, which is that of a `population`."""
        return np.argsort(self.curves, kind="stable")

    def population(self, label: Mapping[str, Label]) -> Population:
        """The rows under one treatment, as they are followed through temperatures."""
        link: Any = self.model.link
        counts = tuple(np.bincount(self.curves, minlength=len(link.curves)).tolist())
        values, factors = take((self.values, self.factors), self.order)
        conditions = self.conditions([label], np.zeros(1))
        return Population.of(self.model, values, factors, conditions, counts=counts)

    def conditions(
        self, labels: Sequence[Mapping[str, Label]], temperatures: np.ndarray
    ) -> Conditions:
        """Some treatments, each at a temperature."""
        record = self.record
        return Conditions(
            temperatures=temperatures,
            designs=tuple(design_matrix(record.effects[target], labels) for target in TARGETS),
            curve=np.array(0),
            reference=np.array(record.reference),
            time_scale=np.array(record.time_scale),
            is_mortal=np.array(float(record.mortality_curve != "none")),
        )

    def cohorts(self, conditions: Conditions) -> list[SteadyCohorts]:
        """The rows under each of some steady conditions."""
        with jax.enable_x64(True):
            courses = jax.device_get(_courses(self.model, self.values, self.curves, conditions))
        each = (
            jax.tree.map(lambda part, at=place: part[:, at], courses)
            for place in range(len(conditions.temperatures))
        )
        return [SteadyCohorts(self.model.law, own.scaled(*self.factors.T)) for own in each]


def _model(
    record: JointModel, names: Sequence[str], function: Callable[..., Any] | None, values: Values
) -> Model:
    if (record.curve == "custom") != (function is not None):
        raise InputError(
            "A saved fit holds no code, so one made with your own curve needs that function again: "
            "jaxpop.predict(fit, curve=function). A fit with a named curve takes none."
        )
    curves, width = tuple(find_curve(function or name) for name in names), values["curve"].shape[-1]
    if max(curve.size for curve in curves) > width:
        raise InputError("The saved fit does not match its curve. Run the fit again.")
    if function is not None:
        # The fit kept a picture of its curve.
        grid = np.array(record.responses[0].temperatures)
        with jax.enable_x64(True):
            speeds = np.asarray(speeds_of(curves[0], values["curve"][0], record.reference, grid))
        if not np.allclose(speeds[0], record.base_speeds, rtol=1e-6):
            raise InputError("That function is not the curve that was fitted. Give the same one.")
    has_own_deaths = record.deaths == "own"
    law = find_law(record.model, LawOptions(has_own_deaths, record.smoothing))
    if not law.has_real_stages:
        law = replace(law, runs=values["pace_step"].shape[-1])
    return Model(law, Shared(curves, width), has_own_deaths, record.has_even_mortality)


@quick_jit
def _courses(
    model: Model, values: Mapping[str, Array], curves: Array, conditions: Conditions
) -> Course:
    deaths = None
    if model.has_own_deaths:  # a forecast says how many die, and not when
        shape = 1, values["stages"].shape[1], 1
        owner = np.zeros(len(conditions.temperatures), int)
        deaths = DeathAges(np.tile([0.0, 1.0], shape), np.ones(shape), owner)

    def one(own: Values, curve: Any) -> Course:
        return model.courses(own, conditions._replace(curve=curve), deaths)

    return jax.vmap(one)(values, curves)
