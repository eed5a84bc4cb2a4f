"""The steps for which leaping is both right and worth while."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpop.process.arguments import as_arrays, uses_time
from jaxpop.process.definition import Params, Process, require_species
from jaxpop.support.errors import InputError

if TYPE_CHECKING:
    import xarray

_MUCH = 10  # the factor that "much less than" is taken to mean


@dataclass(frozen=True, eq=False)
class UtilityRange:
    """The time scales that bound a useful step: τ ≪ δt ≪ T.

    Attributes:
        events: Names along the event axis.
        event_times: Mean time between events of each kind (τ), the longest over the states.
        change_time: The shortest time in which a population turns over or the drift changes (T).
        shortest: Below this step a leap holds under ten events, and exact paths cost less.
        longest: Above this step, a tenth of `change_time`, the leap loses accuracy.
        uses_time: Whether a rate uses t; the step must also be short beside its changes.
    """

    events: tuple[str, ...]
    event_times: Float[np.ndarray, " event"]
    change_time: float
    shortest: float
    longest: float
    uses_time: bool

    def advice(self, step: float) -> str:
        """In words, whether `step` suits the process and with which method."""
        if not 0 < step < np.inf:
            raise InputError(f"step must be one positive number, not {step!r}.")
        rare = [name for name, gap in zip(self.events, self.event_times, strict=True) if gap > step]
        if self.shortest > self.longest:
            text = "No step is both accurate and long enough to save time; use Gillespie."
        elif step > self.longest:
            text = f"The step is too long to be accurate; keep it below {self.longest:.3g}."
        elif step < self.shortest:
            text = f"The step is accurate, but below {self.shortest:.3g} Gillespie is quicker."
        else:
            text = f"The step is in the useful range, {self.shortest:.3g} to {self.longest:.3g}."
            if rare:
                text += (
                    f" Events rarer than one a step ({', '.join(rare)}) need PoissonLeap or "
                    "HybridLeap, not IntegerGaussLeap or Langevin."
                )
        if self.uses_time:
            text += " A rate uses t, so keep the step short beside its changes too."
        return text

    def to_xarray(self) -> "xarray.Dataset":
        """The time scales with named axes."""
        import xarray

        scalars = {name: getattr(self, name) for name in ("change_time", "shortest", "longest")}
        return xarray.Dataset(
            {"event_times": ("event", self.event_times), **scalars}, {"event": list(self.events)}
        )


def utility_range(
    process: Process,
    state: Mapping[str, ArrayLike],
    *,
    params: Params | None = None,
    t: ArrayLike = 0.0,
) -> UtilityRange:
    """The useful steps of a leap at given states (Aparicio, Natiello & Solari 2010, eq. 2.6).

    Args:
        process: The process.
        state: Populations by species; those left out are 0. Arrays, such as the populations of a
            few exact paths, give the range that holds at all of them.
        params: Passed to the rates.
        t: The time at each state.
    """
    require_species(process, state, "The state")
    columns = [np.asarray(state.get(name, 0), float) for name in process.species]
    *columns, times = (each.ravel() for each in np.broadcast_arrays(*columns, np.asarray(t, float)))
    states, params = np.stack(columns, axis=1), as_arrays(params)
    rates, slopes = map(np.asarray, _rates_and_slopes(process, states, params, times))
    if not (np.all(states >= 0) and np.all((rates >= 0) & (rates < np.inf))):
        raise InputError("A population or rate is negative, infinite or NaN; check the state.")
    # A slope may be infinite at 0, as that of √x is; turnover then sets the scale.
    jacobians = process.incidence.T @ np.where(np.isfinite(slopes), slopes, 0)
    pace = max(np.abs(np.linalg.eigvals(jacobians)).max(), turnover(process, states, rates))
    with np.errstate(divide="ignore"):
        change_time, shortest = 1 / np.float64(pace), _MUCH / rates.sum(axis=1).mean()
        event_times = 1 / rates.min(axis=0)
    scales = float(change_time), float(shortest), float(change_time / _MUCH)
    return UtilityRange(process.event_names, event_times, *scales, uses_time(process, params))


def turnover(
    process: Process,
    states: Float[np.ndarray, "state species"],
    rates: Float[np.ndarray, "state event"],
) -> float:
    """The largest rate at which an individual is taken from its population."""
    outflow = rates @ np.maximum(-process.incidence, 0)
    return float(np.max(outflow / np.maximum(states, 1), where=states > 0, initial=0))


@eqx.filter_jit
def _rates_and_slopes(
    process: Process, states: Float[ArrayLike, "state species"], params: Params, times: ArrayLike
) -> tuple[Float[Array, "state event"], Float[Array, "state event species"]]:
    def at(state: Array, t: Array) -> tuple[Array, Array]:
        return process.rates(state, params, t), jax.jacfwd(process.rates)(state, params, t)

    return jax.vmap(at)(jnp.asarray(states, float), jnp.asarray(times))
