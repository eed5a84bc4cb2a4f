"""The priors of a cascade, and the sampler's unconstrained coordinates for them."""

from collections.abc import Mapping

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions.transforms import biject_to

from jaxpop.support.errors import InputError

Priors = Mapping[str, dist.Distribution]


def complete_priors(priors: Priors | None) -> dict[str, dist.Distribution]:
    """The user's priors over the defaults; the default mean time is in each group's own unit."""
    complete = {
        "stages": dist.LogNormal(3.0, 2.0),
        "mean_time": dist.LogNormal(0.0, 1.5),
        "survival": dist.Uniform(0.0, 1.0),
    }
    for name, prior in (priors or {}).items():
        if name not in complete:
            raise InputError(f"There is no prior named {name!r}; use {', '.join(complete)}.")
        if not isinstance(prior, dist.Distribution) or prior.shape() != ():
            raise InputError(f"The prior for {name} must be a NumPyro distribution of one number.")
        low, high = bounds(prior)
        if (name != "stages" and (low < 0 or prior.is_discrete)) or (
            name == "survival" and high > 1
        ):
            allowed = "between 0 and 1" if name == "survival" else "above 0"
            raise InputError(f"The prior for {name} must be continuous and lie {allowed}.")
        complete[name] = prior
    return complete


def describe_prior(prior: dist.Distribution) -> str:
    """A distribution's name and arguments."""
    arguments = (f"{name}={np.asarray(getattr(prior, name))}" for name in prior.arg_constraints)
    return f"{type(prior).__name__}({', '.join(arguments)})"


def bounds(prior: dist.Distribution) -> tuple[float, float]:
    """The least and greatest value that a prior allows."""
    support = prior.support
    return float(getattr(support, "lower_bound", -np.inf)), float(
        getattr(support, "upper_bound", np.inf)
    )


def constrained(prior: dist.Distribution, coordinate: Array) -> tuple[Array, Array]:
    """The value in the prior's support, and the log-density of the coordinate."""
    transform = biject_to(prior.support)
    value = transform(coordinate)
    return value, prior.log_prob(value) + transform.log_abs_det_jacobian(coordinate, value)


def unconstrained(prior: dist.Distribution, value: float) -> float:
    """The coordinate of a value, or 0 if the prior rules the value out."""
    low, high = bounds(prior)
    return float(biject_to(prior.support).inv(value)) if low < value < high else 0.0
