"""The regions of stochastic stability about an equilibrium, and the bounds they give."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxpop.limits.lyapunov import Lyapunov, lyapunov_at, variation
from jaxpop.process.arguments import as_arrays, require_fixed_rates
from jaxpop.process.definition import Params, Process, state_vector
from jaxpop.process.lattice import Lattice, Limits, build_lattice, possible_rates
from jaxpop.support.errors import InputError, JaxpopWarning

if TYPE_CHECKING:
    import xarray

_ROUNDING = 1e-9  # values of H that differ by a smaller share count as equal


@dataclass(frozen=True)
class StabilityRegions:
    """The states of a lattice sorted as in Natiello and Solari's Definitions 2 and 3.

    Attributes:
        species: Names along the species axis.
        states: The populations in each state.
        height: The Lyapunov function H.
        variation: Its mean change in the next event, ΔH.
        s1: S₁, the unstable core, where H rises on average here and after any event.
        s: S, the rim of that core.
        s2: S₂, where H falls, both on average and along the deterministic flow.
        h_max: The least H of any state outside these three or beyond the limits.
    """

    species: tuple[str, ...]
    states: Int[np.ndarray, "state species"]
    height: Float[np.ndarray, " state"]
    variation: Float[np.ndarray, " state"]
    s1: Bool[np.ndarray, " state"]
    s: Bool[np.ndarray, " state"]
    s2: Bool[np.ndarray, " state"]
    h_max: float
    _rounding: float = field(repr=False)

    @property
    def m(self) -> Bool[np.ndarray, " state"]:
        """M, the maximal Lyapunov region: the states with H below `h_max`."""
        return self.height < self.h_max

    def escape_bound(self, start: Mapping[str, int], level: float | None = None) -> float:
        """At most this is the chance that H reaches `level` before the core S ∪ S₁ does (eq. 12).

        It bounds one excursion from `start`, in S₂; given time, a recurrent process reaches any
        level. The default level is `h_max`, which is to leave M.
        """
        level = self.h_max if level is None else level
        if not 0 <= level <= self.h_max:
            raise InputError(f"The level must lie between 0 and h_max = {self.h_max:.6g}.")
        index = self._find(start)
        if self.s1[index] or self.s[index]:
            raise InputError("The bound is for excursions that start in S2; this is in the core.")
        return float(self.height[index] / level) if self.height[index] < level else 1.0

    def extinction_bound(self, start: Mapping[str, int]) -> float:
        """At least this is the chance of dying out, to H = 0, without leaving M (eq. 20)."""
        core = self.s1 | self.s
        if not core.any() or np.any(self.height[core] + self.variation[core] > self._rounding):
            raise InputError(
                "H does not stay at 0 once there, so this is no extinction equilibrium. "
                "Use escape_bound."
            )
        return 1.0 if core[self._find(start)] else 1 - self.escape_bound(start)

    def to_xarray(self) -> "xarray.Dataset":
        """Every state with its H, its ΔH and its regions."""
        import xarray

        names = ("height", "variation", "s1", "s", "s2", "m")
        table = xarray.Dataset(
            {name: ("state", getattr(self, name)) for name in names},
            coords={"species": list(self.species)},
            attrs={"h_max": self.h_max},
        )
        return table.assign(population=(("state", "species"), self.states))

    def _find(self, start: Mapping[str, int]) -> int:
        matches = np.all(self.states == [start.get(name, 0) for name in self.species], axis=1)
        if set(start) - set(self.species) or not matches.any():
            raise InputError(
                f"{dict(start)} is not a state of these regions. Give whole numbers of "
                f"{', '.join(self.species)}, within the limits and the conserved totals."
            )
        return int(np.argmax(matches))


def stability_regions(
    process: Process,
    lyapunov: Lyapunov,
    start: Mapping[str, ArrayLike] | None = None,
    *,
    params: Params | None = None,
    limits: Limits | None = None,
    max_states: int = 2_000_000,
) -> StabilityRegions:
    """Sort the states within the limits into S₁, S, S₂ and M, in float64. Not traced.

    Args:
        process: A process whose rates do not depend on time.
        lyapunov: H, from `quadratic_lyapunov` or `linear_lyapunov`, or any JAX function of the
            populations by name that is 0 at the equilibrium and positive about it.
        start: Any state with the wanted conserved totals, if the process has some.
        params: Passed to the rates.
        limits: As for `master_equation`. M is cut short where it meets them.
        max_states: A larger lattice is refused.
    """
    with jax.enable_x64(True):
        params = as_arrays(params)
        require_fixed_rates(process, params, "regions of stability")
        lattice = build_lattice(process, start or {}, limits, max_states)
        reference = state_vector(process, start or {})
        states, exists, values = jax.device_get(
            _evaluate(process, lyapunov, lattice, reference, params)
        )
    if not exists.any():
        raise InputError("No state within the limits has the totals of start. Give such a start.")
    values = jax.tree.map(lambda column: column[exists], values)
    regions = _sort_states(process.species, states[exists], values)
    if np.any((regions.s1 | regions.s) & ~regions.m):
        warnings.warn(
            f"The core S ∪ S₁ reaches beyond M (h_max = {regions.h_max:.3g}), so no stable ring "
            "surrounds it. Widen the limits; if that does not help, the system is too small for "
            "this Lyapunov function.",
            JaxpopWarning,
            stacklevel=2,
        )
    return regions


class _AtStates(NamedTuple):
    """What is known at each state. Neighbours are the states that one event can lead to."""

    height: Float[Any, " state"]  # H
    variation: Float[Any, " state"]  # ΔH
    slope: Float[Any, " state"]  # dH/dt along the deterministic flow
    least_rate: Float[Any, " state"]
    highest_neighbour: Float[Any, " state"]
    least_neighbour_variation: Float[Any, " state"]
    lowest_beyond_limits: Float[Any, " state"]


@eqx.filter_jit
def _evaluate(
    process: Process, lyapunov: Lyapunov, lattice: Lattice, reference: Array, params: Params
) -> tuple[Array, Array, _AtStates]:
    def level(state: Array) -> Array:
        return lyapunov_at(process, lyapunov, state)

    def at(counts: Array) -> _AtStates:
        state = counts.astype(float)
        rates = possible_rates(process, state, params)
        possible, neighbours = rates > 0, state + process.incidence
        here, slope = jax.jvp(level, (state,), (rates @ process.incidence,))
        heights = jax.vmap(level)(neighbours)
        changes = jax.vmap(lambda other: variation(process, lyapunov, other, params))(neighbours)
        is_beyond = possible & ~lattice.contains(neighbours)
        return _AtStates(
            height=here,
            variation=variation(process, lyapunov, state, params),
            slope=slope,
            least_rate=rates.min(),
            highest_neighbour=heights.max(where=possible, initial=0),
            least_neighbour_variation=changes.min(where=possible, initial=jnp.inf),
            lowest_beyond_limits=heights.min(where=is_beyond, initial=jnp.inf),
        )

    states, exists = lattice.states(reference)
    return states, exists, jax.vmap(at)(states)


def _sort_states(species: tuple[str, ...], states: np.ndarray, at: _AtStates) -> StabilityRegions:
    usable = np.isfinite(at.height) & np.isfinite(at.variation) & (at.least_rate >= 0)
    if not usable.any():
        raise InputError("The rates or the Lyapunov function are unusable at every state.")
    heights = np.where(np.isnan(at.height), 0, at.height)
    centre = np.argmin(np.where(usable, heights, np.inf))
    rounding = _ROUNDING * at.highest_neighbour[centre]
    if heights[centre] < -rounding:
        raise InputError(
            f"The Lyapunov function is negative at {states[centre].tolist()}. It must be 0 at the "
            "equilibrium and positive elsewhere."
        )
    # U: where H is a Lyapunov function of the deterministic flow.
    domain = usable & ((at.slope < 0) | (heights <= rounding))
    core = _core(domain & (at.variation >= 0), at, heights[centre] + rounding)
    rim = core & ((at.variation == 0) | (at.least_neighbour_variation <= 0))
    falling = domain & (at.variation < 0)
    h_max = min(
        heights.min(where=~(core | falling), initial=np.inf),
        at.lowest_beyond_limits.min(where=usable, initial=np.inf),
    )
    return StabilityRegions(
        species, states, at.height, at.variation, core & ~rim, rim, falling, float(h_max), rounding
    )


def _core(rising: np.ndarray, at: _AtStates, floor: float) -> np.ndarray:
    """Those states with ΔH ≥ 0 that lie below the first level of H that none of them jumps to.

    ΔH is positive again near the edge of U, where the flow stalls; that is no part of the core.
    """
    order = np.flatnonzero(rising)[np.argsort(at.height[rising])]
    reached = np.maximum.accumulate(np.concatenate([[floor], at.highest_neighbour[order]]))
    joined = np.logical_and.accumulate(at.height[order] <= reached[:-1] * (1 + _ROUNDING))
    core = np.zeros_like(rising)
    core[order[joined]] = True
    return core
