"""The one likelihood: a model's courses against what was observed of each unit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxpop.cascade.runs import Runs
from jaxpop.inference.engine.batches import take
from jaxpop.inference.engine.parameters import Bounds, Layout
from jaxpop.inference.model.clocks import ChangingLife, Clocks, Summed, racing_emergence
from jaxpop.inference.model.course import EFFECTIVE_STAGES, Course, OwnDeaths, each_class, summaries
from jaxpop.inference.model.exposure import Exposure, Mixture
from jaxpop.inference.model.landmarks import GRID, landmarks
from jaxpop.inference.model.links import Conditions, Shared
from jaxpop.inference.model.model import DeathAges, Model
from jaxpop.inference.model.needs import Needs
from jaxpop.inference.model.vials import integrate_effects
from jaxpop.inference.schemes.end_points import ChangingCells
from jaxpop.inference.schemes.scatter import OwnEstimates

PARAMETER_MARK = 12.0  # a parameter is profiled on a scale from 0 to this, short of `_FARTHEST`
SD_FLOOR = 0.02  # the spread between vials is profiled as log √(SD² + this²)

# From the logs of the vials' effects to each unit's terms, and to a bound on their total's error.
UnitTerms = Callable[[Float[Array, "unit 2"]], tuple[Float[Array, "unit term"], Float[Array, ""]]]


class Vials(NamedTuple):
    """The units of a fit with vial effects.

    Attributes:
        is_blank: Which have neither a milestone nor a dated death.
        modes: Where the search for each one's effects starts.
    """

    is_blank: Bool[np.ndarray, " unit"]
    modes: Float[np.ndarray, "unit 2"]


class Problem(NamedTuple):
    """One experiment, and one candidate's bounds.

    Attributes:
        observed: Each unit's `Tabulated`, or the conditions' `OwnEstimates`.
        owner: Each unit's condition.
        exposure: The units' changing temperatures, where the likelihood follows those.
        mixture: The conditions', where it takes their mean rates.
        floors: What is added to each condition's summaries before taking their logarithms, since
            mortality and hazard may be 0: the part of one insect.
        rise: As `Experiment.rise`.
    """

    bounds: Bounds
    conditions: Conditions
    observed: Any
    owner: Int[np.ndarray, " unit"]
    exposure: Exposure | None
    mixture: Mixture | None
    deaths: DeathAges | None
    vials: Vials | None
    places_deaths: Bool[np.ndarray, ""]
    floors: Float[np.ndarray, "condition 1 7"]
    rise: Float[np.ndarray, "life_stage 2"]


@dataclass(frozen=True)
class Likelihood:
    """A model, and the layouts of what goes in and of what comes out.

    Attributes:
        marks: What can be profiled, on scales that suit it.
        course: The parts of each condition's course, which come after the marks. Where the
            likelihood follows a changing temperature, it is the course at speed 1.
        details: What the fit needs beside them, which comes last.
    """

    model: Model
    parameters: Layout
    marks: Layout
    course: Layout
    details: Layout

    @property
    def quantities(self) -> Layout:
        """All that `evaluate` gives."""
        return Layout(self.marks.blocks + self.course.blocks + self.details.blocks)

    def evaluate(self, position: Array, problem: Problem) -> tuple[Array, Array]:
        """The penalised log-likelihood, averaged over any vial effects, and the quantities."""
        vector = problem.bounds.values(position)
        values, details = self.parameters.split(vector), {}
        # One node an hour errs far less than Laplace's method, which needs many evaluations.
        unit_terms, described = self.prepare(
            vector, problem, nodes=3 if problem.vials is None else 1
        )
        none = jnp.zeros((len(problem.owner), 2))
        if isinstance(problem.observed, OwnEstimates):
            rows = described["summaries"][:, -len(problem.rise) :]
            total, details["spreads"] = problem.observed.log_likelihood(
                rows, described["steepness"]
            )
        elif problem.vials is None:
            details["terms"], details["error"] = unit_terms(none)
            details["units"] = problem.observed.terms.total(details["terms"])
            total = details["units"].sum()
        else:
            details["units"], mode = integrate_effects(
                lambda z: problem.observed.terms.total(unit_terms(values["vial_sd"] * z)[0]),
                *map(jnp.asarray, (problem.vials.modes, problem.vials.is_blank)),
            )
            details |= {"modes": mode.effects, "variances": mode.variances}
            if "terms" in dict(self.details.blocks):
                at_modes = lax.stop_gradient(values["vial_sd"] * mode.effects)
                details["terms"], details["error"] = unit_terms(at_modes)
            total = details["units"].sum()
        # Nothing pulls on the rest, and their derivatives would only slow the compilation.
        rest = lax.stop_gradient([_joined(self.course, described), _joined(self.details, details)])
        quantities = jnp.concatenate([_joined(self.marks, described), *rest])
        return total - self.model.law.penalty(values), quantities

    def describe(self, vector: Array, problem: Problem) -> Array:
        """The marks and the course, which `quantities` begin with."""
        described = self.prepare(vector, problem)[1]
        return jnp.append(_joined(self.marks, described), _joined(self.course, described))

    def prepare(self, vector: Array, problem: Problem, nodes: int = 3) -> tuple[UnitTerms, dict]:
        """The units' terms as a function of their vials' effects, and what describes the fit."""
        values = self.parameters.split(vector)
        law, described, curves = self.model.law, *self._of_link(vector, problem)
        if problem.exposure is not None:
            courses = self.model.at_unit_speed(values, problem.conditions, problem.deaths)
            unit_terms = self._under_clocks(values, curves, courses, problem, nodes)
            return unit_terms, described | _parts_of(courses)

        steepness = None
        if problem.mixture is not None:
            at_end = jnp.einsum("sp,csp->sc", curves[0], problem.mixture.ending)
            curves = jnp.einsum("ksp,csp->ksc", curves, problem.mixture.during)
            steepness = at_end / curves[0]
        courses = self.model.courses(values, problem.conditions, problem.deaths, curves)
        rows = jax.vmap(lambda course: summaries(law, course, problem.places_deaths))(courses)
        rows = jnp.log(rows + problem.floors)
        if steepness is not None and isinstance(problem.observed, OwnEstimates):
            # A cohort that ends in a warm spell is the closer in step for it.
            of_rows = jnp.vstack([steepness[-1:], steepness])[-rows.shape[1] :]
            rows = rows.at[..., EFFECTIVE_STAGES].add(2 * jnp.log(of_rows.T))
        described |= _parts_of(courses) | {"summaries": rows, "steepness": steepness}

        def one_unit(table: Any, course: Course) -> tuple[Array, Array]:
            by_class = each_class(lambda life: table.log_chances(law, life), course)
            return _over_classes(table, course.shares, *by_class)

        def steady_terms(effects: Array) -> tuple[Array, Array]:
            own = courses
            if problem.vials is not None:
                own = take(courses, problem.owner).scaled(*jnp.exp(effects).T)
            terms, errors = jax.vmap(one_unit)(problem.observed, own)
            return terms, lax.stop_gradient(errors.sum())

        return steady_terms, described

    def _of_link(self, vector: Array, problem: Problem) -> tuple[dict, Any]:
        """A shared link's marks, and its speed and mortality at the temperatures that were met."""
        link, conditions = self.model.link, problem.conditions
        if not isinstance(link, Shared):
            return {}, None
        values, (low, high) = self.parameters.split(vector), problem.bounds
        met = (problem.exposure or problem.mixture or conditions).temperatures.ravel()
        # One call for those and for the landmarks, which compiles the curves once.
        grid = conditions.reference + GRID[: len(GRID) * link.is_thermal]
        speeds = link.speeds(values, conditions, jnp.concatenate([met, grid]))
        speeds, on_grid = jnp.split(speeds, [len(met)], axis=1)
        marks = {
            "values": PARAMETER_MARK * (vector - low) / jnp.where(low < high, high - low, 1),
            "vial_sd": jnp.log(values["vial_sd"] ** 2 + SD_FLOOR**2) / 2,
        }
        if link.is_thermal:
            read: Any = jax.vmap(landmarks, (0, None, 0))
            marks["landmarks"] = read(on_grid, conditions.reference, problem.rise)
        return marks, jnp.stack([speeds, link.mortality(values, conditions, met)])

    def _under_clocks(
        self, values: dict, curves: Array, courses: Course, problem: Problem, nodes: int
    ) -> UnitTerms:
        link, exposure, owner = self.model.link, problem.exposure, problem.owner
        assert isinstance(link, Shared)
        assert exposure is not None
        treated = link.treated(values, problem.conditions)
        factors = jnp.stack([treated.speed.T, treated.mortality.T])[..., owner[exposure.unit], None]
        summed = Summed.of(factors * curves.reshape(2, -1, *exposure.durations.shape), exposure)
        clocks = [each and summed.at(each) for each in (exposure.seen, exposure.survey)]
        # Without a formula for E, all the conditions have one law.
        if values["stages_effect"].size:
            needs = Needs.of(courses.runs).at(owner)
        else:
            needs = Needs.of(take(courses.runs, np.s_[:1])).at(0 * owner)
        own = take(courses, owner)
        is_racing = isinstance(problem.observed, ChangingCells) and own.deaths is None
        racing = racing_emergence(summed, exposure, own.runs, needs, nodes) if is_racing else None

        def of_unit(
            table: Any, unit: Array, seen: Clocks, survey: Clocks | None, emerging: Array | None
        ) -> tuple[Array, Array]:
            course = take(own, unit)

            def one_class(kind: Array, runs: Runs, emerged: Array | None) -> tuple[Array, Array]:
                law = needs.at((unit, kind))
                return table.log_chances(
                    ChangingLife(seen, survey, runs, law, course.deaths, emerged)
                )

            by_class = jax.vmap(one_class)(jnp.arange(len(course.shares)), course.runs, emerging)
            return _over_classes(table, course.shares, *by_class)

        def unit_terms(effects: Array) -> tuple[Array, Array]:
            speed, mortality = jnp.exp(effects).T
            seen: Any = clocks[0] and clocks[0].scaled(speed, mortality)
            survey = clocks[1] and clocks[1].scaled(speed, mortality)
            emerging = racing(speed, mortality) if racing else None
            units = jnp.arange(len(owner))
            terms, errors = jax.vmap(of_unit)(problem.observed, units, seen, survey, emerging)
            return terms, lax.stop_gradient(errors.sum())

        return unit_terms

    def courses_in(self, quantities: np.ndarray, deaths: DeathAges | None) -> Course:
        """The conditions' courses, [..., condition], from quantities of one problem."""
        # Quantities that were nudged along a straight line may have passed a bound.
        parts = self.course.split(np.maximum(quantities[..., self.marks.size :], 0.0))
        own = None
        if deaths is not None:
            seen = (part[deaths.owner] for part in (deaths.ages, deaths.shares))
            leading = quantities.shape[:-1]
            histograms: Any = (np.broadcast_to(x, (*leading, *x.shape)) for x in seen)
            own = OwnDeaths(parts["hazard"], np.minimum(parts["late"], 1.0), *histograms)
        return Course(Runs(*(parts[name] for name in Runs._fields)), parts["shares"], own)


def _joined(layout: Layout, parts: dict[str, Array]) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(parts[name].ravel() for name, _ in layout.blocks)])


def _parts_of(courses: Course) -> dict[str, Any]:
    deaths = courses.deaths._asdict() if courses.deaths else {}
    return courses.runs._asdict() | deaths | {"shares": courses.shares}


def _over_classes(table: Any, shares: Array, logs: Array, errors: Array) -> tuple[Array, Array]:
    """A unit's terms and the bound on their total's error, from those within each class."""
    # A class in which a record is all but impossible adds nothing to its error.
    errors = (errors * jax.nn.softmax(jnp.maximum(logs, -1e300), axis=0)).sum(axis=0)
    return table.terms.log_terms(logs, shares), table.terms.total(errors)
