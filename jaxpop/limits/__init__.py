"""Large populations: the deterministic limit, Gaussian noise about it, and its stability."""

from jaxpop.limits.deterministic import DeterministicPath, deterministic_path
from jaxpop.limits.fixed_points import equilibrium, find_equilibria
from jaxpop.limits.gaussian import LinearNoise
from jaxpop.limits.lyapunov import (
    linear_lyapunov,
    mean_rotation,
    quadratic_lyapunov,
    stochastic_variation,
)
from jaxpop.limits.ornstein_uhlenbeck import EigenCoordinates, Equilibrium
from jaxpop.limits.regions import StabilityRegions, stability_regions

__all__ = [
    "DeterministicPath",
    "EigenCoordinates",
    "Equilibrium",
    "LinearNoise",
    "StabilityRegions",
    "deterministic_path",
    "equilibrium",
    "find_equilibria",
    "linear_lyapunov",
    "mean_rotation",
    "quadratic_lyapunov",
    "stability_regions",
    "stochastic_variation",
]
