"""Exact solutions of processes whose rates are linear in the populations."""

from jaxpop.linear.approximations import (
    StepProbabilities,
    longest_step,
    picard_approximation,
    poisson_approximation,
    step_probabilities,
)
from jaxpop.linear.closed_forms import (
    Transit,
    birth_death_pgf,
    pure_death_pgf,
    transit_probabilities,
)
from jaxpop.linear.cumulants import Moments, moments
from jaxpop.linear.description import Structure, structure
from jaxpop.linear.extinction import extinction_probability
from jaxpop.linear.generating import (
    Characteristics,
    characteristics,
    population_generating_function,
)
from jaxpop.linear.laws import Law, law

__all__ = [
    "Characteristics",
    "Law",
    "Moments",
    "StepProbabilities",
    "Structure",
    "Transit",
    "birth_death_pgf",
    "characteristics",
    "extinction_probability",
    "law",
    "longest_step",
    "moments",
    "picard_approximation",
    "poisson_approximation",
    "population_generating_function",
    "pure_death_pgf",
    "step_probabilities",
    "structure",
    "transit_probabilities",
]
