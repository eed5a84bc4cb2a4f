"""An equilibrium, and the Ornstein-Uhlenbeck process of the fluctuations about it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from jaxpop.limits.gaussian import (
    LinearNoise,
    chain_intervals,
    reaches_zero,
    warn_near_zero,
)
from jaxpop.numerics.batched import for_each_result
from jaxpop.numerics.powers import safe_root
from jaxpop.numerics.refusals import refuse_derivative
from jaxpop.process.arguments import intervals, is_concrete, output_times
from jaxpop.process.conservation import Reduction
from jaxpop.support.errors import InputError

if TYPE_CHECKING:
    import xarray

# Rounding parts the eigenvectors of a defective matrix by about √eps, so its condition number comes
# out near eps ** -0.5. This power of eps lies safely under that.
_DEFECTIVE_POWER = -0.4
_TAYLOR_TERMS = 18  # for a map of norm 1 or less, since 1 / 19! is below eps
_MOST_DOUBLINGS = 64  # a longer time gives NaN


class EigenCoordinates(eqx.Module):
    """Coordinates W = A(x - x₀), each an Ornstein-Uhlenbeck process of its own (Pollett, eq. 4.2).

    Attributes:
        eigenvalues: The drift of each coordinate (η), least stable first.
        vectors: Left eigenvectors of the Jacobian as rows of length 1 (A). Species that a
            conserved total fixes have weight 0.
        diffusion: The local covariance of the coordinates (S = AGA*).
    """

    eigenvalues: Complex[Array, " mode"]
    vectors: Complex[Array, "mode species"]
    diffusion: Complex[Array, "mode mode"]

    def mean_exit_time(self, distance: ArrayLike) -> Float[Array, " mode"]:
        """Barbour's mean time for each coordinate, real and stable, to stray `distance` from 0."""
        if is_concrete(self) and not np.all((self.eigenvalues.imag == 0) & (self.eigenvalues < 0)):
            raise InputError("Barbour's exit time needs real, negative eigenvalues: a stable node.")
        decay = jnp.where(self.eigenvalues.imag == 0, -self.eigenvalues.real, jnp.nan)
        return _exit_time(decay, jnp.diagonal(self.diffusion, axis1=-2, axis2=-1).real, distance)


class Equilibrium(eqx.Module):
    """A fixed point of the deterministic limit, in numbers of individuals.

    Conserved totals are held at their values: they add no eigenvalue and no variance.

    Attributes:
        species: Names along the species axes.
        populations: The fixed point (x₀).
        jacobian: The local drift matrix (B).
        diffusion: The local covariance matrix (G).
        ok: False where no fixed point with populations of 0 or more was found.
    """

    species: tuple[str, ...] = eqx.field(static=True)
    _reduction: Reduction = eqx.field(static=True)
    populations: Float[Array, " species"]
    jacobian: Float[Array, "species species"]
    diffusion: Float[Array, "species species"]
    ok: Bool[Array, ""]

    @property
    @for_each_result
    def eigenvalues(self) -> Complex[Array, " mode"]:
        """Eigenvalues of the Jacobian, least stable first."""
        return jnp.sort(jnp.linalg.eigvals(self._free_jacobian))[::-1]

    @property
    @for_each_result
    def stable(self) -> Bool[Array, ""]:
        """Whether every small disturbance dies away."""
        eigenvalues = jax.lax.stop_gradient(self).eigenvalues
        return jnp.all(eigenvalues.real < -self._rounding)

    @property
    def kind(self) -> str:
        """`stable` or `unstable`, `node` or `focus`; or `saddle`, `centre`, `non-hyperbolic`."""
        if not is_concrete(self) or self.ok.ndim:
            raise InputError("kind is text, for one untraced point. Use stable or eigenvalues.")
        if not self.ok:
            return "not found"
        values, rounding = np.asarray(self.eigenvalues), float(self._rounding)
        # A double eigenvalue splits by the square root of the rounding error.
        turning = np.abs(values.imag) > np.sqrt(rounding * np.abs(values))
        neutral = np.abs(values.real) <= rounding
        if neutral.any():
            return "centre" if (neutral & turning).all() else "non-hyperbolic"
        if values.real.min() < 0 < values.real.max():
            return "saddle"
        stability = "stable" if values.real.max() < 0 else "unstable"
        return f"{stability} {'focus' if turning.any() else 'node'}"

    @property
    @for_each_result
    def covariance(self) -> Float[Array, "species species"]:
        """The stationary covariance, which solves BΣ + ΣBᵀ + G = 0; NaN if traced and unstable."""
        return self._if_stable(_stationary_covariance(self), "stationary covariance")

    @property
    def sd(self) -> Float[Array, " species"]:
        """Stationary standard deviation of each population."""
        return safe_root(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))

    @property
    def near_zero(self) -> Bool[Array, " species"]:
        """Species whose stationary spread reaches zero, so that the approximation fails."""
        return reaches_zero(self.populations, self.sd)

    @for_each_result
    def moments(
        self, times: ArrayLike, start: Mapping[str, ArrayLike] | None = None
    ) -> LinearNoise:
        """Mean and covariance through time, also at an unstable point (Pollett, eq. 3.17).

        Args:
            times: When to report them, in rising order from 0.
            start: Populations at t = 0; those left out are 0. By default, the equilibrium.
        """
        displacement = jnp.zeros_like(self.populations)
        if start is not None:
            if unknown := set(start) - set(self.species):
                raise InputError(f"start names {unknown}; use one of: {', '.join(self.species)}.")
            counts = jnp.array([start.get(name, 0) for name in self.species], dtype=float)
            displacement = counts - self.populations
        noise = _moments(self, displacement, output_times(times))
        warn_near_zero(noise)
        return noise

    @for_each_result
    def autocovariance(self, lags: ArrayLike) -> Float[Array, "*lag species species"]:
        """Stationary covariance of species i at time t + lag with species j at time t."""

        def at(lag: Array) -> Array:
            forwards = _propagate(self.jacobian, self.diffusion, jnp.abs(lag))[0] @ covariance
            return jnp.where(lag < 0, forwards.T, forwards)

        covariance = self.covariance
        return jnp.vectorize(at, signature="()->(i,j)")(jnp.asarray(lags, dtype=float))

    @for_each_result
    def spectrum(self, frequencies: ArrayLike) -> Float[Array, "*frequency species"]:
        """One-sided power density at frequencies in cycles per unit time, as Welch's method gives.

        Its integral from 0 to infinity is the stationary variance.
        """
        identity = jnp.eye(len(self._reduction.free))

        def at(frequency: Array) -> Array:
            resolvent = 2j * jnp.pi * frequency * identity - self._free_jacobian
            response = self._link @ jnp.linalg.inv(resolvent)
            return 2 * jnp.sum(response @ self._free_diffusion * response.conj(), axis=1).real

        power = jnp.vectorize(at, signature="()->(i)")(jnp.asarray(frequencies, dtype=float))
        return self._if_stable(power, "spectrum")

    @for_each_result
    def eigen_coordinates(self) -> EigenCoordinates:
        """The coordinates in which the drift is diagonal. They have no derivative."""
        jacobian = refuse_derivative(
            self._free_jacobian,
            "There is no derivative of eigenvectors, or of the Lyapunov functions and rotations "
            "built on them. Hold the equilibrium fixed with jax.lax.stop_gradient.",
        )
        values, columns = jnp.linalg.eig(jacobian.T)
        order = jnp.argsort(values)[::-1]
        rows = columns.T[order]
        worst_condition = jnp.finfo(rows.dtype).eps ** _DEFECTIVE_POWER
        if is_concrete(rows) and np.linalg.cond(rows) > worst_condition:
            raise InputError(
                "The Jacobian has a repeated eigenvalue with too few eigenvectors, so there are "
                "no eigen-coordinates. Use moments or covariance, which do not need them."
            )
        vectors = rows @ jnp.eye(len(self.species))[np.array(self._reduction.free)]
        return EigenCoordinates(values[order], vectors, vectors @ self.diffusion @ vectors.conj().T)

    @for_each_result
    def mean_exit_time(self, species: str, distance: ArrayLike) -> Float[Array, "*distance"]:
        """Barbour's mean time for a population to stray `distance` individuals, either way.

        It is for one free species, and for distances of several standard deviations that are
        still small beside the population. With more species use `eigen_coordinates`.
        """
        if species not in self.species:
            raise InputError(f"{species!r} is not one of the species: {', '.join(self.species)}.")
        if len(self._reduction.free) > 1:
            raise InputError(
                "Barbour's exit time is for one free species. "
                "Use eigen_coordinates().mean_exit_time(distance)."
            )
        index = self.species.index(species)
        time = _exit_time(-self._free_jacobian[0, 0], self.diffusion[index, index], distance)
        return self._if_stable(time, "mean exit time")

    def to_xarray(self) -> "xarray.Dataset":
        """The point, its matrices and, if it is stable, its covariance, with named axes."""
        import xarray

        matrices = ["jacobian", "diffusion", *(["covariance"] if self.stable else [])]
        table = xarray.Dataset(
            {name: (("species", "other"), np.asarray(getattr(self, name))) for name in matrices},
            coords={"species": list(self.species), "other": list(self.species)},
            attrs={"kind": self.kind},
        )
        return table.assign(
            populations=("species", np.asarray(self.populations)),
            eigenvalues=("mode", np.asarray(self.eigenvalues)),
        )

    @property
    def _link(self) -> Float[Array, "species free"]:
        return jnp.asarray(self._reduction.link, dtype=self.populations.dtype)

    @property
    def _free_jacobian(self) -> Float[Array, "free free"]:
        return self.jacobian[np.array(self._reduction.free)] @ self._link

    @property
    def _free_diffusion(self) -> Float[Array, "free free"]:
        return self.diffusion[np.ix_(self._reduction.free, self._reduction.free)]

    @property
    def _rounding(self) -> Float[Array, ""]:
        return 16 * jnp.finfo(self.jacobian.dtype).eps * jnp.abs(self.jacobian).sum()

    def _if_stable(self, value: Array, subject: str) -> Array:
        if is_concrete(self) and not (self.ok and self.stable):
            raise InputError(
                f"This equilibrium ({self.kind}) has no {subject}, which needs a stable one. "
                "Use moments for a finite time."
            )
        return jnp.where(self.ok & self.stable, value, jnp.nan)


def solve_lyapunov(matrix: Float[Array, "n n"], source: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """X with AX + XAᵀ + source = 0. JAX's Sylvester solver has no derivative."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    operator = jnp.kron(matrix, identity) + jnp.kron(identity, matrix)
    solution = jnp.linalg.solve(operator, -source.ravel()).reshape(source.shape)
    return (solution + solution.T) / 2


@jax.jit
def _stationary_covariance(point: Equilibrium) -> Float[Array, "species species"]:
    return point._link @ solve_lyapunov(point._free_jacobian, point._free_diffusion) @ point._link.T


@jax.jit
def _moments(point: Equilibrium, displacement: Array, times: Array) -> LinearNoise:
    begins, ends = intervals(times)
    transitions, innovations = jax.vmap(_propagate, (None, None, 0))(
        point.jacobian, point.diffusion, ends - begins
    )
    fixed = jnp.broadcast_to(point.populations, transitions.shape[:2])
    noise = chain_intervals(point.species, times, fixed, transitions, innovations, point.ok)
    return eqx.tree_at(lambda old: old.mean, noise, fixed + noise.monodromy @ displacement)


@jax.jit
def _propagate(jacobian: Array, diffusion: Array, duration: Array) -> tuple[Array, Array]:
    """exp(Bt) and the covariance gained over t, by a series for a short step and then doubling.

    Eq. 3.17 as written, and Van Loan's block form of it, hold exp(-Bt), which overflows.
    """
    size = jax.lax.stop_gradient(jnp.abs(jacobian).sum(axis=1).max() * duration)
    # The covariance's map, Σ → BΣ + ΣBᵀ, has up to twice the norm of B.
    doublings = jnp.ceil(jnp.log2(jnp.maximum(2 * size, 1)))
    step = duration / 2**doublings
    identity = jnp.eye(len(jacobian), dtype=jacobian.dtype)

    def horner(sums: tuple[Array, Array], order: Array) -> tuple[tuple, None]:
        transition, innovation = sums
        spread = jacobian @ innovation
        transition = identity + step / order * jacobian @ transition
        return (transition, step / order * (diffusion + spread + spread.T)), None

    def double(sums: tuple[Array, Array], done: Array) -> tuple[tuple, None]:
        # Once finished, multiply by the identity, so that nothing unused can overflow.
        transition, innovation = sums
        again = done < doublings
        factor, gained = jnp.where(again, transition, identity), jnp.where(again, innovation, 0)
        return (factor @ transition, innovation + factor @ gained @ factor.T), None

    orders = jnp.arange(_TAYLOR_TERMS, 0, -1, dtype=jacobian.dtype)
    short, _ = jax.lax.scan(horner, (identity, 0 * identity), orders)
    transition, innovation = jax.lax.scan(double, short, jnp.arange(_MOST_DOUBLINGS))[0]
    return jnp.where(doublings <= _MOST_DOUBLINGS, transition, jnp.nan), innovation


def _exit_time(decay: Array, noise: Array, distance: ArrayLike) -> Array:
    """Barbour's asymptotic mean (Pollett, section 5), with -B as `decay` and G as `noise`."""
    distance = jnp.asarray(distance, dtype=float)
    if is_concrete(distance) and not np.all(distance > 0):
        raise InputError(f"The distance is {distance}; it must be positive.")
    scale = jnp.sqrt(jnp.pi * noise / decay) / (2 * decay * distance)
    return jnp.where(noise == 0, jnp.inf, scale * jnp.exp(decay * distance**2 / noise))
