"""Whole cohorts drawn at once: their insects are independent, so the counts are multinomial."""

from functools import partial
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxpop.numerics.variates import multinomial
from jaxpop.support.errors import InputError

if TYPE_CHECKING:
    import xarray


class Cohorts(eqx.Module):
    """Simulated cohorts. Those that neither emerged nor died were developing at the last check.

    Attributes:
        times: The checks; each ends an interval, and the first interval starts at 0.
        emerged: New emergences, [replicate, interval].
        died: New deaths, [replicate, interval].
    """

    times: Float[Array, " interval"]
    emerged: Int[Array, "replicate interval"]
    died: Int[Array, "replicate interval"]

    def to_xarray(self) -> "xarray.Dataset":
        """The counts with named axes."""
        import xarray

        axes = ("replicate", "time")
        counts = {name: (axes, np.asarray(getattr(self, name))) for name in ("emerged", "died")}
        return xarray.Dataset(counts, coords={"time": np.asarray(self.times)})


def check_schedule(size: ArrayLike, times: ArrayLike, replicates: int) -> Float[Array, " check"]:
    """The checks as an array, after refusing any known value that cannot be sampled."""
    checks = jnp.atleast_1d(jnp.asarray(times, dtype=float))
    if checks.ndim != 1 or checks.size == 0:
        raise InputError(f"times has shape {checks.shape}; give a list of the checks' ages.")
    if not isinstance(replicates, int | np.integer) or replicates < 1:
        raise InputError(f"replicates must be a whole number of 1 or more, not {replicates!r}.")
    if not isinstance(checks, jax.core.Tracer):
        ages = np.asarray(checks)
        if not (ages[0] >= 0 and np.all(ages[1:] >= ages[:-1])):
            raise InputError("times must be ages of 0 or more, in increasing order; sort them.")
    if not isinstance(size, jax.core.Tracer):
        insects = np.asarray(size)
        if not np.all((insects >= 0) & (insects == np.floor(insects))):
            raise InputError(f"size must be a whole number of insects, not {size!r}.")
        if np.any(insects > 2.0 ** (jnp.finfo(checks.dtype).nmant + 1)):
            raise InputError(
                f"{checks.dtype} cannot count {size} insects exactly; use a smaller cohort or "
                "`with jax.enable_x64(True)`."
            )
    return checks


@partial(jax.jit, static_argnames="replicates")
def draw_cohorts(
    key: PRNGKeyArray,
    size: ArrayLike,
    times: Float[Array, " interval"],
    emerged: Float[Array, "*replicate interval"],
    died: Float[Array, "*replicate interval"],
    replicates: int,
) -> Cohorts:
    """Draw cohorts from each interval's chances, which may differ between the replicates."""
    shares = jnp.concatenate([emerged, died], axis=-1)
    developing = jnp.maximum(1 - shares.sum(axis=-1, keepdims=True), 0.0)
    shares = jnp.concatenate([shares, developing], axis=-1)
    counts = multinomial(key, jnp.broadcast_to(size, (replicates,)), shares).astype(int)
    return Cohorts(times, counts[:, : times.size], counts[:, times.size : -1])
