"""The parameters of a fit: their bounds, the scale they are searched on, and their priors."""

from collections.abc import Mapping
from math import hypot, inf, isfinite, log
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxpop.support.errors import InputError

Bounds = Mapping[str, tuple[float | None, float | None]]

ROUGH_ERROR = 0.3  # of a position, before any curvature is known
_LOG_SPREAD, _LINEAR_SPREAD = 3.0, 10.0  # SDs of the default priors, with one bound and with none


class ProcessParameter(NamedTuple):
    """One fitted number. Its position is a logit between two bounds, or a log beyond one.

    With no bound it is the value over `scale`, the size of the guess.
    """

    name: str
    low: float
    high: float
    scale: float = 1.0

    @property
    def bounds(self) -> int:
        """How many of its bounds are finite."""
        return isfinite(self.low) + isfinite(self.high)

    def value(self, position: Any, numbers: Any = jnp) -> Any:
        """The value at a position, computed with `numbers`: JAX's NumPy or the plain one."""
        if self.bounds == 2:
            return self.low + (self.high - self.low) / (1 + numbers.exp(-position))
        if isfinite(self.low):
            return self.low + numbers.exp(position)
        return self.high - numbers.exp(-position) if self.bounds else self.scale * position

    def position(self, value: float) -> float:
        """The inverse of `value`."""
        above = log(value - self.low) if isfinite(self.low) else 0.0
        below = log(self.high - value) if isfinite(self.high) else 0.0
        return above - below if self.bounds else value / self.scale

    def mark(self, position: Array, guess: ArrayLike) -> Array:
        """The position on the scale along which the ends of its interval are sought.

        The search calls an end open after a set distance. A likelihood costs more the faster the
        rates, so a log is stretched fourfold above the guess: the search then gives up at 30 to 50
        times the estimate, not a million.
        """
        if not self._is_stretched:
            return position
        # A hyperbola, whose slope goes from 2.5 - 1.5 far below the guess to 2.5 + 1.5 far above.
        return 2.5 * (position - guess) + 1.5 * jnp.hypot(position - guess, 1)

    def value_at_mark(self, mark: float, guess: float) -> float:
        """The value whose position has this `mark`."""
        position = guess + (2.5 * mark - 1.5 * hypot(mark, 2)) / 4 if self._is_stretched else mark
        return float(self.value(position, np))

    @property
    def _is_stretched(self) -> bool:
        return isfinite(self.low) and not isfinite(self.high)

    def log_prior(self, position: Array, guess: ArrayLike, prior: Any) -> Array:
        """Log-density of the position under a NumPyro law for the value, or under the default.

        The default is uniform between two bounds, and otherwise normal about the guess's position.
        """
        value, stretch = jax.jvp(self.value, (position,), (jnp.ones_like(position),))
        if prior is not None:
            return prior.log_prob(value) + jnp.log(stretch)
        if self.bounds == 2:
            return jax.nn.log_sigmoid(position) + jax.nn.log_sigmoid(-position)
        return -(((position - guess) / (_LOG_SPREAD if self.bounds else _LINEAR_SPREAD)) ** 2) / 2


def read_parameters(
    guess: Mapping[str, float], bounds: Bounds, priors: Mapping[str, Any], shares: set[str]
) -> tuple[tuple[ProcessParameter, ...], np.ndarray]:
    """The parameters and their first positions. By default all are above 0, `shares` below 1."""
    if not isinstance(guess, Mapping) or not guess:
        raise InputError("Give guess as a dict of the parameters to fit, such as {'beta': 0.5}.")
    for argument, names in (("bounds", bounds), ("priors", priors)):
        if unknown := [name for name in names if name not in guess]:
            raise InputError(f"{argument} names {unknown[0]!r}, which is not fitted; add a guess.")
    parameters, positions = [], []
    for name, given in guess.items():
        if np.shape(given) != () or np.asarray(given).dtype.kind not in "iuf":
            raise InputError(
                f"The guess for {name!r} is {given!r}. Give one number, and each entry of an "
                "array a name of its own."
            )
        low, high = _limits(name, bounds, priors, name in shares)
        if not low < float(given) < high:
            raise InputError(
                f"The guess for {name!r} is {given}; it must lie strictly between {low:g} and "
                f"{high:g}. For a parameter of either sign pass bounds={{{name!r}: (None, None)}}."
            )
        parameter = ProcessParameter(name, low, high)
        if not parameter.bounds:
            parameter = parameter._replace(scale=abs(float(given)) or 1.0)
        parameters.append(parameter)
        positions.append(parameter.position(float(given)))
    return tuple(parameters), np.array(positions)


def _limits(
    name: str, bounds: Bounds, priors: Mapping[str, Any], is_share: bool
) -> tuple[float, float]:
    pair = bounds.get(name, (0.0, 1.0 if is_share else None))
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(
            f"The bounds of {name!r} are {pair!r}; give (low, high), None for no bound."
        )
    low = -inf if pair[0] is None else float(pair[0])
    high = inf if pair[1] is None else float(pair[1])
    if name not in priors:
        return low, high
    prior = priors[name]
    if not hasattr(prior, "log_prob") or prior.shape() != () or prior.support.is_discrete:
        raise InputError(f"The prior of {name!r} must be a NumPyro law for one real number.")
    return (
        max(low, float(getattr(prior.support, "lower_bound", -inf))),
        min(high, float(getattr(prior.support, "upper_bound", inf))),
    )
