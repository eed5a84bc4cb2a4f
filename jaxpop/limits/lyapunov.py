"""Lyapunov functions, and their mean change in one event (Natiello and Solari, 2007)."""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpop.limits.ornstein_uhlenbeck import Equilibrium, solve_lyapunov
from jaxpop.process.arguments import as_arrays, is_concrete
from jaxpop.process.definition import Params, Process, require_species
from jaxpop.process.lattice import possible_rates
from jaxpop.support.errors import InputError

Lyapunov = Callable[[Mapping[str, Array]], ArrayLike]

_LEAST_VARIANCE = 1e-6  # in individuals squared; any less is rounding error


class _Polynomial(eqx.Module):
    """H = zᵀ·quadratic·z + linear·z, where z is the populations less `centre`."""

    species: tuple[str, ...] = eqx.field(static=True)
    centre: Float[Array, " species"]
    quadratic: Float[Array, "species species"]
    linear: Float[Array, " species"]

    def __call__(self, populations: Mapping[str, ArrayLike]) -> Array:
        z = _stack(self.species, populations) - self.centre
        return jnp.sum(z * (z @ self.quadratic + self.linear), axis=-1)


def quadratic_lyapunov(equilibrium: Equilibrium, weights: ArrayLike | None = None) -> Lyapunov:
    """H = Σ Q|v·(x - x₀)|² over the left eigenvectors v of a stable equilibrium (Theorem 1).

    Args:
        equilibrium: The point x₀.
        weights: Q, in the order of `eigen_coordinates`. By default each coordinate is measured in
            its stationary standard deviations. Where eigenvectors are lacking, the default is
            instead the quadratic form whose rate of change is -|x - x₀|².

    Returns:
        H as a function of the populations by name.
    """
    _require_one(equilibrium)
    equilibrium._if_stable(equilibrium.populations, "Lyapunov function")
    try:
        modes = equilibrium.eigen_coordinates()
    except InputError:
        if weights is not None or not is_concrete(equilibrium):
            raise
        pick = jnp.eye(len(equilibrium.species))[np.array(equilibrium._reduction.free)]
        form = pick.T @ solve_lyapunov(equilibrium._free_jacobian.T, jnp.eye(len(pick))) @ pick
    else:
        if weights is None:
            variances = jnp.diagonal(modes.diffusion).real / (-2 * modes.eigenvalues.real)
            # The coordinate of an absent species has no variance; it is measured in individuals.
            weights = 1 / jnp.where(variances > _LEAST_VARIANCE, variances, 1)
        weights = jnp.asarray(weights, dtype=float)
        if weights.shape != modes.eigenvalues.shape or (
            is_concrete(weights) and weights.min() <= 0
        ):
            raise InputError(f"Give {len(modes.eigenvalues)} positive weights, one per eigenvalue.")
        form = ((modes.vectors.conj().T * weights) @ modes.vectors).real
    centre = equilibrium.populations
    return _Polynomial(equilibrium.species, centre, form, jnp.zeros_like(centre))


def linear_lyapunov(equilibrium: Equilibrium) -> Lyapunov:
    """H = v·x over the species that are extinct at the equilibrium (Theorem 3).

    v solves vA = -1 for their block A of the Jacobian: an individual counts for the time that it
    and its descendants will live. Unlike the leading eigenvector, this is positive even where A is
    reducible. The smallest weight is scaled to 1.

    Returns:
        H as a function of the populations by name.
    """
    _require_one(equilibrium)
    if not is_concrete(equilibrium):
        raise InputError("linear_lyapunov cannot be traced. Call it outside jit, vmap and grad.")
    extinct = np.asarray(equilibrium.populations) == 0
    if not (equilibrium.ok and extinct.any()):
        raise InputError("No species is extinct at this equilibrium. Use quadratic_lyapunov.")
    block = np.asarray(equilibrium.jacobian)[np.ix_(extinct, extinct)]
    if np.linalg.eigvals(block).real.max() >= 0:
        raise InputError(
            "The extinct species can invade this equilibrium, so it has no Lyapunov function."
        )
    lifetimes = np.linalg.solve(block.T, -np.ones(len(block)))
    if lifetimes.min() <= 0:
        raise InputError(
            "An event removes a species that is absent. Make its rate 0 without that species."
        )
    weights = np.zeros(len(extinct))
    weights[extinct] = lifetimes / lifetimes.min()
    flat = jnp.zeros_like(equilibrium.jacobian)
    return _Polynomial(equilibrium.species, equilibrium.populations, flat, jnp.asarray(weights))


def stochastic_variation(
    process: Process,
    lyapunov: Lyapunov,
    populations: Mapping[str, ArrayLike],
    *,
    params: Params | None = None,
    t: ArrayLike = 0.0,
) -> Float[Array, "*batch"]:
    """ΔH, the exact mean change of H in the next event; 0 where none can happen (eqs. 4, 5).

    Args:
        process: The process.
        lyapunov: Any JAX function H of the populations by name, in individuals.
        populations: Where to evaluate it. Arrays are broadcast together.
        params: Passed to the rates.
        t: Passed to the rates.
    """
    require_species(process, populations, "populations")
    given = as_arrays(params)
    return jnp.vectorize(
        lambda state: variation(process, lyapunov, state, given, t), signature="(s)->()"
    )(_stack(process.species, populations))


def mean_rotation(
    process: Process,
    focus: Equilibrium,
    populations: Mapping[str, ArrayLike],
    *,
    params: Params | None = None,
) -> Float[Array, "*batch"]:
    """The mean angle turned about a focus in unit time, in radians (Theorem 2).

    This is the exact Δφ of eq. 18 times the total rate. The angle is that of the least damped
    complex eigen-coordinate. The result nears the imaginary part of its eigenvalue where the drift
    is still linear but outweighs the noise. At the focus there is no angle, and the result is 0.
    """
    require_species(process, populations, "populations")
    _require_one(focus)
    modes = focus.eigen_coordinates()
    turning = modes.eigenvalues.imag > 0
    if is_concrete(turning) and not turning.any():
        raise InputError(f"This equilibrium ({focus.kind}) has no complex eigenvalues to turn it.")
    vector = jnp.where(turning.any(), modes.vectors[jnp.argmax(turning)], jnp.nan)
    given = as_arrays(params)

    def at(state: Array) -> Array:
        here = vector @ (state - focus.populations)
        turns = jnp.angle((here + process.incidence @ vector) * here.conj())
        return jnp.where(here == 0, 0, possible_rates(process, state, given) @ turns)

    return jnp.vectorize(at, signature="(s)->()")(_stack(process.species, populations))


def lyapunov_at(process: Process, lyapunov: Lyapunov, state: Float[Array, " species"]) -> Array:
    """H at one state."""
    try:
        value = jnp.asarray(lyapunov(dict(zip(process.species, state, strict=True))), dtype=float)
    except KeyError as missing:
        raise InputError(
            f"The Lyapunov function asks for {missing}, which is not one of the species: "
            f"{', '.join(process.species)}."
        ) from missing
    if value.shape != ():
        raise InputError(f"The Lyapunov function has shape {value.shape}; it must be one number.")
    return value


def variation(
    process: Process, lyapunov: Lyapunov, state: Array, params: Params, t: ArrayLike = 0.0
) -> Float[Array, ""]:
    """ΔH at one state."""
    rates = possible_rates(process, state, params, t)
    targets = jnp.where(rates[:, None] == 0, state, state + process.incidence)
    after = jax.vmap(lambda target: lyapunov_at(process, lyapunov, target))(targets)
    total = rates.sum()
    return rates @ (after - lyapunov_at(process, lyapunov, state)) / jnp.where(total == 0, 1, total)


def _require_one(equilibrium: Equilibrium) -> None:
    if equilibrium.ok.ndim:
        raise InputError("This is a batch of equilibria. Give one, or call this within vmap.")


def _stack(species: tuple[str, ...], populations: Mapping[str, ArrayLike]) -> Array:
    columns = [jnp.asarray(populations.get(name, 0), dtype=float) for name in species]
    return jnp.stack(jnp.broadcast_arrays(*columns), axis=-1)
