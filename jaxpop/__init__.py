"""Fit, simulate and solve stochastic population processes in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that `jaxpop --help` and `jaxpop inspect` never wait for JAX.
_HOMES = {
    "Cascade": "cascade.general",
    "UniformCascade": "cascade.uniform",
    "EmergenceTime": "cascade.distribution",
    "Event": "process.definition",
    "Intervention": "process.interventions",
    "Process": "process.definition",
    "Observations": "observations.cells",
    "read_observations": "observations.reader",
    "read_series": "observations.series",
    "read_weather": "observations.weather",
    "Fit": "inference.results",
    "fit": "workflow.fitting",
    "Forecast": "inference.forecast.result",
    "ForecastMap": "inference.forecast.result",
    "predict": "workflow.forecasting",
    "compare_fits": "inference.results.comparison",
    "load_fit": "workflow.saving",
    "save_fit": "workflow.saving",
    "Solver": "numerics.ode",
    "linear_noise": "limits.path",
    "master_equation": "master.transient",
    "Observed": "inference.series.observed",
    "ParticleLikelihood": "inference.series.particles",
    "ProcessFit": "inference.series.result",
    "fit_process": "inference.series.fitting",
    "process_log_likelihood": "inference.series.likelihood",
    "mass_action": "process.mass_action",
    "simulate": "simulation.run",
    "expectation": "simulation.expectations",
    "Expectation": "simulation.expectations",
    "Gillespie": "simulation.exact",
    "PoissonLeap": "simulation.leaps",
    "HybridLeap": "simulation.leaps",
    "IntegerGaussLeap": "simulation.leaps",
    "Langevin": "simulation.leaps",
    "Paths": "simulation.results",
    "PathSummary": "simulation.results",
    "Status": "simulation.status",
    "generating_function": "linear.generating",
    "read_sbml": "process.sbml.reader",
    "MultinomialLeap": "simulation.multinomial",
    "utility_range": "simulation.utility",
    "InputError": "support.errors",
    "JaxpopWarning": "support.errors",
}
_SUBMODULES: dict[str, str] = {
    "catalogue": "process.catalogue",
    "limits": "limits",
    "linear": "linear",
    "master": "master",
    "report": "report",
    "thermal": "cascade.thermal",
}

__all__ = [
    "Cascade",
    "EmergenceTime",
    "Event",
    "Expectation",
    "Fit",
    "Forecast",
    "ForecastMap",
    "Gillespie",
    "HybridLeap",
    "InputError",
    "IntegerGaussLeap",
    "Intervention",
    "JaxpopWarning",
    "Langevin",
    "MultinomialLeap",
    "Observations",
    "Observed",
    "ParticleLikelihood",
    "PathSummary",
    "Paths",
    "PoissonLeap",
    "Process",
    "ProcessFit",
    "Solver",
    "Status",
    "UniformCascade",
    "catalogue",
    "compare_fits",
    "expectation",
    "fit",
    "fit_process",
    "generating_function",
    "limits",
    "linear",
    "linear_noise",
    "load_fit",
    "mass_action",
    "master",
    "master_equation",
    "predict",
    "process_log_likelihood",
    "read_observations",
    "read_sbml",
    "read_series",
    "read_weather",
    "report",
    "save_fit",
    "simulate",
    "thermal",
    "utility_range",
]

if TYPE_CHECKING:
    from jaxpop import limits, linear, master, report
    from jaxpop.cascade import thermal
    from jaxpop.cascade.distribution import EmergenceTime
    from jaxpop.cascade.general import Cascade
    from jaxpop.cascade.uniform import UniformCascade
    from jaxpop.inference.forecast.result import Forecast, ForecastMap
    from jaxpop.inference.results import Fit
    from jaxpop.inference.results.comparison import compare_fits
    from jaxpop.inference.series.fitting import fit_process
    from jaxpop.inference.series.likelihood import process_log_likelihood
    from jaxpop.inference.series.observed import Observed
    from jaxpop.inference.series.particles import ParticleLikelihood
    from jaxpop.inference.series.result import ProcessFit
    from jaxpop.limits.path import linear_noise
    from jaxpop.linear.generating import generating_function
    from jaxpop.master.transient import master_equation
    from jaxpop.numerics.ode import Solver
    from jaxpop.observations.cells import Observations
    from jaxpop.observations.reader import read_observations
    from jaxpop.observations.series import read_series
    from jaxpop.observations.weather import read_weather
    from jaxpop.process import catalogue
    from jaxpop.process.definition import Event, Process
    from jaxpop.process.interventions import Intervention
    from jaxpop.process.mass_action import mass_action
    from jaxpop.process.sbml.reader import read_sbml
    from jaxpop.simulation.exact import Gillespie
    from jaxpop.simulation.expectations import Expectation, expectation
    from jaxpop.simulation.leaps import HybridLeap, IntegerGaussLeap, Langevin, PoissonLeap
    from jaxpop.simulation.multinomial import MultinomialLeap
    from jaxpop.simulation.results import Paths, PathSummary
    from jaxpop.simulation.run import simulate
    from jaxpop.simulation.status import Status
    from jaxpop.simulation.utility import utility_range
    from jaxpop.support.errors import InputError, JaxpopWarning
    from jaxpop.workflow.fitting import fit
    from jaxpop.workflow.forecasting import predict
    from jaxpop.workflow.saving import load_fit, save_fit


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"jaxpop.{_HOMES[name]}"), name)
    if name in _SUBMODULES:
        return import_module(f"jaxpop.{_SUBMODULES[name]}")
    raise AttributeError(f"module 'jaxpop' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
