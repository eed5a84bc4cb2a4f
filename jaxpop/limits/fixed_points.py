"""Finding the equilibria of the deterministic limit, within the conserved totals."""

import warnings
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, ArrayLike, Float

from jaxpop.limits.flow import drift, linearise
from jaxpop.limits.ornstein_uhlenbeck import Equilibrium
from jaxpop.process.arguments import as_arrays, is_concrete, require_fixed_rates
from jaxpop.process.conservation import reduce_species
from jaxpop.process.definition import Params, Process, state_vector
from jaxpop.process.lattice import Limits, build_lattice
from jaxpop.support.errors import JaxpopWarning

# Tolerances as powers of eps, so that they serve both precisions: 4e-10 and 5e-7 in float64.
_CONVERGED_POWER = 0.6
_SAME_ROOT_POWER = 0.4  # looser than √eps, which is as well as a double root can be found


def equilibrium(
    process: Process, guess: Mapping[str, ArrayLike], *, params: Params | None = None
) -> Equilibrium:
    """The equilibrium that Newton's method reaches from `guess`, stable or not.

    Works under `jit`, `vmap` and `grad`, which differentiates the root implicitly.

    Args:
        process: A process whose rates do not depend on time.
        guess: Populations near the equilibrium. They also set any conserved totals.
        params: Passed to the rates.
    """
    params = as_arrays(params)
    require_fixed_rates(process, params, "equilibrium")
    point = _newton(process, state_vector(process, guess), params)
    if is_concrete(point) and not point.ok:
        warnings.warn(
            "No equilibrium with populations and rates of 0 or more was found from this guess. "
            "Try one nearer, such as the end of a long linear_noise path, or find_equilibria.",
            JaxpopWarning,
            stacklevel=2,
        )
    return point


def find_equilibria(
    process: Process,
    start: Mapping[str, ArrayLike] | None = None,
    *,
    params: Params | None = None,
    limits: Limits | None = None,
    guesses: int = 256,
) -> list[Equilibrium]:
    """The distinct equilibria within the limits, from many guesses; it may miss some. Not traced.

    Args:
        process: A process whose rates do not depend on time.
        start: Any state with the wanted conserved totals, if the process has some.
        params: Passed to the rates.
        limits: As for `master_equation`.
        guesses: How many points to search from, spread over the limits and their faces.
    """
    from scipy.stats import qmc

    params = as_arrays(params)
    require_fixed_rates(process, params, "equilibrium")
    box = build_lattice(process, start or {}, limits, max_states=np.inf)
    lows, highs, free = np.array(box.lows), np.array(box.highs), list(box.reduction.free)
    reference = np.asarray(state_vector(process, start or {}))
    # Cubing crowds the guesses towards small counts; a fifth have none of each species.
    uniform = qmc.Halton(len(free), scramble=False).random(guesses)
    shares = np.maximum(1.25 * uniform - 0.25, 0) ** 3
    counts = lows[free] + shares * (highs - lows)[free]
    origins = jnp.asarray(reference + (counts - reference[free]) @ box.reduction.link.T)
    points = _newton_from_each(process, origins, params)

    roots = np.asarray(points.populations)
    near = np.finfo(roots.dtype).eps ** _SAME_ROOT_POWER * (1 + np.abs(roots))
    usable = np.asarray(points.ok) & np.all((roots >= lows - near) & (roots <= highs + near), 1)
    kept: list[int] = []
    for index in np.flatnonzero(usable):
        if not any(np.all(np.abs(roots[index] - roots[other]) <= near[index]) for other in kept):
            kept.append(int(index))
    # By the last species first, rounded so that noise does not decide between equal counts.
    kept.sort(key=lambda index: tuple(roots[index].round(3)[::-1]))
    return [jax.tree.map(lambda leaf, index=index: leaf[index], points) for index in kept]


@eqx.filter_jit
def _newton(process: Process, guess: Float[Array, " species"], params: Params) -> Equilibrium:
    reduction = reduce_species(process)
    free, link = np.array(reduction.free), jnp.asarray(reduction.link, dtype=guess.dtype)
    fixed = guess - link @ guess[free]
    eps = float(jnp.finfo(guess.dtype).eps)
    tolerance = eps**_CONVERGED_POWER

    def residual(counts: Array, _: None) -> Array:
        return drift(process, fixed + link @ counts, params)[free]

    solver: optx.Newton = optx.Newton(rtol=tolerance, atol=tolerance)
    counts = optx.root_find(residual, solver, guess[free], max_steps=100, throw=False).value
    populations = fixed + link @ counts
    # An absent species must be exactly absent; its derivative is left as it is.
    absent = jnp.abs(populations) < 4 * eps * (1 + jnp.abs(populations).max())
    populations -= jax.lax.stop_gradient(jnp.where(absent, populations, 0))

    change, jacobian, diffusion = linearise(process, populations, params)
    # Judged against the traffic through each species, as the solver's absolute test cannot be.
    traffic = jnp.diagonal(diffusion) + jnp.abs(jacobian).sum(axis=1)
    balanced = jnp.all(jnp.abs(change) <= tolerance * traffic) & jnp.isfinite(traffic).all()
    rates = process.rates(populations, params)
    feasible = jnp.all(populations >= 0) & jnp.all(rates >= -tolerance * traffic.max())
    # An infinite slope, as of x ** 0.5 at 0, leaves nothing to linearise.
    is_smooth = jnp.isfinite(jax.jacfwd(process.rates)(populations, params)).all()
    ok = balanced & feasible & is_smooth
    return Equilibrium(process.species, reduction, populations, jacobian, diffusion, ok)


_newton_from_each = eqx.filter_jit(eqx.filter_vmap(_newton, in_axes=(None, 0, None)))
