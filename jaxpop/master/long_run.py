"""Where a process settles, and how long it lasts: stationary laws and extinction.

Each answer comes from one banded elimination. The chain is also removed at a minute rate ε, so
that absorbing and unreachable states need no special case and nothing overflows. Times are thus
resolved up to about 1e140 events (1e11 in float32); a longer one is reported, never guessed.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxpop.master.elimination import Factors, factorise, occupation, quotient
from jaxpop.master.generator import Generator, build_generator
from jaxpop.master.law import SettledLaw
from jaxpop.master.transient import BROKEN_RATE, point_mass
from jaxpop.numerics.forward import differentiate_forwards
from jaxpop.process.arguments import as_arrays, is_concrete, require_fixed_rates
from jaxpop.process.definition import Params, Process, held_counts, require_species, state_vector
from jaxpop.process.lattice import Lattice, Limits, build_lattice, require_state
from jaxpop.support.errors import InputError, JaxpopWarning

if TYPE_CHECKING:
    import xarray

_MOST_BLOCKED = 1e-6  # the share of events above which `ok` is False
_MOST_BAND_ENTRIES = 50_000_000  # the two factors then take 800 MB in float64
_MOST_ITERATIONS = 10_000  # of inverse iteration, for the quasi-stationary law


class ExtinctionTime(eqx.Module):
    """The time until a process dies out.

    Attributes:
        mean: Its mean; infinite where extinction is uncertain or too distant to resolve.
        sd: Its standard deviation.
        blocked: The share of events that were suppressed at the limits or would overdraw.
        ok: False where the result cannot be trusted; outside jit a warning says why.
    """

    mean: Float[Array, ""]
    sd: Float[Array, ""]
    blocked: Float[Array, ""]
    ok: Bool[Array, ""]

    def to_xarray(self) -> "xarray.Dataset":
        """The same numbers as a dataset."""
        import xarray

        return xarray.Dataset({name: np.asarray(value) for name, value in vars(self).items()})


def stationary(
    process: Process,
    start: Mapping[str, ArrayLike],
    *,
    params: Params | None = None,
    limits: Limits | None = None,
) -> SettledLaw:
    """The law that the process settles into from `start`, under `jit`, `vmap` and `grad`.

    Events that would cross the limits are suppressed, and `blocked` gives their share. The
    arguments are those of `master_equation`.
    """
    problem = _pose(process, start, params, limits, None)
    law = _stationary(problem)
    if is_concrete(law) and law.ok and not _is_recurrent(problem, law):
        law = eqx.tree_at(lambda result: result.ok, law, jnp.asarray(False))
    _warn_unless_ok(
        law,
        "The process leaves this law, but after a time too long to resolve: what is returned is "
        "quasi-stationary. Use quasi_stationary.",
    )
    return law


def quasi_stationary(
    process: Process,
    start: Mapping[str, ArrayLike],
    *,
    params: Params | None = None,
    limits: Limits | None = None,
    extinct: str | Sequence[str] | None = None,
) -> SettledLaw:
    """The long-run law among the paths that have not died out, with their `extinction_rate`.

    `extinct` names the species whose absence is extinction. By default it is any state where no
    event can happen. The other arguments are those of `stationary`.
    """
    problem = _pose(process, start, params, limits, extinct)
    if is_concrete(problem) and _starts_extinct(problem):
        raise InputError("The process is extinct at the start. Start it with some individuals.")
    law = _quasi_stationary(problem)
    _warn_unless_ok(
        law,
        "The quasi-stationary law did not converge, as happens where two groups of states are "
        "left at the same rate. Follow the process with master_equation.",
    )
    return law


def extinction_time(
    process: Process,
    start: Mapping[str, ArrayLike],
    *,
    params: Params | None = None,
    limits: Limits | None = None,
    extinct: str | Sequence[str] | None = None,
) -> ExtinctionTime:
    """Mean and standard deviation of the time to extinction; arguments as `quasi_stationary`."""
    time = _extinction_time(_pose(process, start, params, limits, extinct))
    _warn_unless_ok(
        time,
        "Extinction is not certain, or is too distant for this precision, so its mean time is "
        "given as infinite. Name the species that die out with extinct=, or enable float64.",
    )
    return time


class _Problem(NamedTuple):
    process: Process
    lattice: Lattice
    start: Float[Array, " species"]
    params: Params
    extinct: tuple[int, ...]


def _pose(
    process: Process,
    start: Mapping[str, ArrayLike],
    params: Params | None,
    limits: Limits | None,
    extinct: str | Sequence[str] | None,
) -> _Problem:
    params = as_arrays(params)
    require_fixed_rates(process, params, "long-run law")
    names = [extinct] if isinstance(extinct, str) else list(extinct or ())
    require_species(process, names, "extinct")
    lattice = build_lattice(process, start, limits, max_states=np.inf)
    reach = max(1, int(np.abs(lattice.offsets(process.incidence)).max()))
    if lattice.size * reach > _MOST_BAND_ENTRIES:
        raise InputError(
            f"These limits give {lattice.size:,} states in a band {reach:,} wide, and the product "
            f"may be at most {_MOST_BAND_ENTRIES:,}. Narrow the limits, or use "
            "jaxpop.limits.equilibrium or simulate."
        )
    origin = held_counts(state_vector(process, start))
    require_state(process, lattice, origin)
    columns = tuple(process.species.index(name) for name in names)
    return _Problem(process, lattice, origin, params, columns)


def _generator(problem: _Problem) -> tuple[Generator, Bool[Array, " state"]]:
    """The generator, and which of its states count as extinct."""
    states, exists = problem.lattice.states(problem.start)
    generator = build_generator(problem.process, problem.lattice, states, exists, problem.params)
    if problem.extinct:
        return generator, jnp.all(states[:, np.array(problem.extinct)] == 0, axis=1)
    return generator, (generator.exit_rate == 0) & ~generator.broken


class _FactorisedChain(NamedTuple):
    """A factorised chain, in units of time in which the fastest state is left at rate 1."""

    generator: Generator
    clock: Float[Array, ""]
    dying: Float[Array, " state"]
    initial: Float[Array, " state"]
    factors: Factors

    def sojourn(self, law: Array) -> tuple[Array, Array]:
        """The share of its life that the chain spends in each state, and that life's mean."""
        times = occupation(self.factors, law)
        total = times.sum()
        return quotient(times, jnp.where(total > 0, total, 1)), total

    def blocked(self, law: Array) -> Array:
        """The share of events under `law` that are suppressed; NaN if a rate is unusable."""
        events = law @ (self.generator.exit_rate + self.generator.overdraw)
        suppressed = law @ (self.generator.leak + self.generator.overdraw)
        share = suppressed / jnp.where(events > 0, events, 1)
        return jnp.where(jnp.any(self.generator.broken & (law > 0)), jnp.nan, share)


def _removal_rate() -> float:
    """ε. Derivatives divide by its square, which must not underflow."""
    return 1e4 * float(np.sqrt(jnp.finfo(jnp.zeros(()).dtype).tiny))


def _factorise(problem: _Problem, *, mortal: bool) -> _FactorisedChain:
    """With `mortal`, a jump to an extinct state removes the chain."""
    generator, extinct = _generator(problem)
    extinct &= mortal
    clock = generator.uniform_rate
    fatal = jnp.stack([jnp.roll(extinct, -offset) for offset in generator.offsets])
    rates = jnp.where(extinct, 0, generator.jumps / clock)
    dying = jnp.where(fatal, rates, 0).sum(axis=0)
    living = eqx.tree_at(lambda old: old.jumps, generator, jnp.where(fatal, 0, rates))
    initial = jnp.where(extinct, 0, point_mass(problem.lattice, problem.start))
    factors = factorise(living, dying + _removal_rate())
    return _FactorisedChain(generator, clock, dying, initial, factors)


@eqx.filter_jit
def _stationary(problem: _Problem) -> SettledLaw:
    def solve() -> tuple[Array, Array]:
        chain = _factorise(problem, mortal=False)
        law, _ = chain.sojourn(chain.initial)
        return law, chain.blocked(law)

    law, blocked = differentiate_forwards(solve)
    return _settled_law(problem, law, blocked, jnp.zeros(()), jnp.asarray(True))


@eqx.filter_jit
def _quasi_stationary(problem: _Problem) -> SettledLaw:
    tolerance = 100 * jnp.finfo(problem.start.dtype).eps

    def iterate() -> tuple[Array, ...]:
        chain = _factorise(problem, mortal=True)

        def invert(carry: tuple) -> tuple:
            count, law, _ = carry
            improved, _ = chain.sojourn(law)
            return count + 1, improved, jnp.abs(improved - law).sum()

        def is_changing(carry: tuple) -> Array:
            count, _, change = carry
            return (count < _MOST_ITERATIONS) & (change > tolerance)

        first = 0, chain.initial, jnp.ones((), chain.initial.dtype)
        _, law, change = jax.lax.while_loop(is_changing, invert, first)
        return law, chain.blocked(law), chain.clock * (law @ chain.dying), change

    law, blocked, rate, change = differentiate_forwards(iterate)
    return _settled_law(problem, law, blocked, rate, (change <= tolerance) & (law.sum() > 0))


@eqx.filter_jit
def _extinction_time(problem: _Problem) -> ExtinctionTime:
    def moments() -> tuple[Array, ...]:
        chain = _factorise(problem, mortal=True)
        shares, mean = chain.sojourn(chain.initial)
        _, remaining = chain.sojourn(shares)  # E[T²] / 2 E[T]
        return mean / chain.clock, remaining / chain.clock, chain.blocked(shares), remaining

    mean, remaining, blocked, horizon = differentiate_forwards(moments)
    # Removal at rate ε shortens the mean by a share of ε × horizon.
    resolved = horizon * _removal_rate() < np.sqrt(jnp.finfo(mean.dtype).eps)
    spread = jnp.sqrt(jnp.where(mean > 0, mean * (2 * remaining - mean), 1)) * (mean > 0)
    unknown = jnp.where(jnp.isnan(blocked), jnp.nan, jnp.inf)
    return ExtinctionTime(
        mean=jnp.where(resolved, mean, unknown),
        sd=jnp.where(resolved, spread, unknown),
        blocked=blocked,
        ok=resolved & (blocked <= _MOST_BLOCKED),
    )


def _settled_law(
    problem: _Problem, law: Array, blocked: Array, rate: Array, converged: Array
) -> SettledLaw:
    states, exists = problem.lattice.states(problem.start)
    return SettledLaw(
        species=problem.process.species,
        _lattice=problem.lattice,
        states=jnp.where(exists[:, None], states, -1),
        probabilities=law,
        ok=converged & (blocked <= _MOST_BLOCKED),
        blocked=blocked,
        extinction_rate=rate,
    )


_compiled_generator = eqx.filter_jit(_generator)


def _starts_extinct(problem: _Problem) -> bool:
    _, extinct = _compiled_generator(problem)
    return bool(extinct[problem.lattice.index(problem.start)])


def _is_recurrent(problem: _Problem, law: SettledLaw) -> bool:
    """Whether the law rests on classes of states that the process cannot leave."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    generator, _ = _compiled_generator(problem)
    kinds, sources = np.nonzero(np.asarray(generator.jumps))
    targets = sources + np.array(generator.offsets)[kinds]
    graph = coo_array((np.ones(len(sources)), (sources, targets)), (problem.lattice.size,) * 2)
    _, classes = connected_components(graph, connection="strong")
    leaves_class = classes[sources] != classes[targets]
    is_transient = np.isin(classes, classes[sources[leaves_class]])
    probabilities = np.asarray(law.probabilities)
    return probabilities[is_transient].sum() < np.sqrt(np.finfo(probabilities.dtype).eps)


def _warn_unless_ok(result: SettledLaw | ExtinctionTime, otherwise: str) -> None:
    if not is_concrete(result) or result.ok:
        return
    message = otherwise
    if np.isnan(result.blocked):
        message = BROKEN_RATE
    elif result.blocked > _MOST_BLOCKED:
        message = (
            f"A share {float(result.blocked):.3g} of the events would cross the limits, or take "
            "more individuals than there were, and was suppressed, which distorts the result. "
            "Widen the limits, and make each rate 0 when its event cannot happen."
        )
    warnings.warn(message, JaxpopWarning, stacklevel=3)
