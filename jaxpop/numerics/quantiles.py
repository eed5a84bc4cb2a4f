"""Quantiles that turn one uniform number into one variate, in arithmetic that XLA vectorises.

Each takes the probability of the upper tail, where small floats are finest, so rare counts survive
in float32.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxpop.numerics.fusion import any_of, apart

Reals = Float[Array, "*shape"]

# Wichura's algorithm AS 241 (1988), lowest power first: numerator, then denominator.
# fmt: off
_NORMAL_CENTRE = (
    (3.3871328727963666, 133.14166789178438, 1971.5909503065514, 13731.693765509461,
     45921.953931549871, 67265.770927008701, 33430.575583588128, 2509.0809287301227),
    (1.0, 42.313330701600911, 687.18700749205791, 5394.1960214247511,
     21213.794301586596, 39307.895800092711, 28729.085735721943, 5226.4952788528546),
)
_NORMAL_TAIL = (
    (1.4234371107496836, 4.6303378461565453, 5.7694972214606914, 3.6478483247632046,
     1.2704582524523684, 0.24178072517745061, 0.022723844989269185, 7.7454501427834141e-4),
    (1.0, 2.0531916266377588, 1.6763848301838038, 0.68976733498510000,
     0.14810397642748007, 0.015198666563616457, 5.4759380849953449e-4, 1.0507500716444168e-9),
)
# A, B₀, B₁, ... as printed by experiments/poisson_quantile_fit.py.
_POISSON_EXPANSION = (
    (0.166666666028, -0.01388886507575, 0.003704068992709, -0.001331569477502,
     0.0005558555896817, -0.0002554942787936, 0.0001322247678909, -6.935955600506e-05,
     2.97595828291e-05, -1.697071863793e-05, 1.958591987236e-05, -1.086692813413e-05),
    (0.3333333338019, -0.02777779516911, 0.008641184075699, -0.003525441272025,
     0.001634705908258, -0.0008161172599803, 0.0006066750200349, -0.0003993480912865,
     1.082938563086e-05, 2.418351249113e-05),
    (-0.01975303044764, 0.01725938215762, -0.01265381462435, 0.009053025388997,
     -0.006287638952902, 0.004221528904534, -0.005110025158354, 0.003939545888436),
    (-0.0006321780190315, 0.001856664730439, -0.003838764852275, 0.002390664807888,
     0.0005715167463326),
    (0.001647705219539, -0.004335163095953, 0.01133276337141),
)
# 2 artanh(r) / r in powers of r², for |r| ≤ 3 - 2√2: a Chebyshev fit, good to 7e-16.
_ARTANH = (2.0, 0.6666666666666208, 0.40000000011206505, 0.2857142413832416,
           0.22222862280108716, 0.18140193802865992, 0.16621817152858928)
# fmt: on
_LEAST_MEAN, _WIDEST = 16.0, 0.8  # where that expansion holds: λ and |w| / √λ
_FIRST_TERMS, _TERMS_PER_TURN = 3, 12
# AS 241's central region about ½, the square of that, and the origin of its tail's variable.
_CENTRE, _CENTRE_SQUARED, _TAIL_ORIGIN = 0.425, 0.180625, 1.6
_EXPM1 = (0, 1, 1 / 2, 1 / 6, 1 / 24)  # Taylor's series
_EXPM1_REACH = 1e-3  # within which that is good to 1e-14

# A float64 is a sign, an exponent plus this bias, and 52 bits of mantissa.
_BIAS = 1023
_BITS_OF_ONE = _BIAS << 52
BITS_OF_2_TO_52 = (_BIAS + 52) << 52  # with a whole number n in its mantissa, it is 2⁵² + n


def polynomial(coefficients: Sequence[ArrayLike], x: Reals) -> Reals:
    """Horner's rule, lowest power first, written out so that it fuses."""
    value = jnp.zeros_like(x) + coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def fast_log(x: Reals) -> Reals:
    """log(x) to 1e-15 for positive, normal x. XLA's float64 log may be a call per element."""
    if x.dtype != np.float64:
        return jnp.log(x)
    # Write x as a power of 2 times m, with √½ ≤ m < √2; then log m = 2 artanh((m - 1) / (m + 1)).
    root_half = np.float64(np.sqrt(0.5)).view(np.uint64)
    shifted = lax.bitcast_convert_type(x, np.uint64) + (np.uint64(_BITS_OF_ONE) - root_half)
    exponent = lax.bitcast_convert_type((shifted >> 52) | np.uint64(BITS_OF_2_TO_52), np.float64)
    mantissa = lax.bitcast_convert_type((shifted & np.uint64(2**52 - 1)) + root_half, np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = polynomial(_ARTANH, ratio * ratio)
    return (exponent - (2.0**52 + _BIAS)) * np.log(2) + ratio * series


def normal_quantile(tail: Reals) -> Reals:
    """The w with P(W > w) = tail, for tails no nearer to 0 or 1 than 2⁻⁵³."""
    offset = 0.5 - tail
    is_central = jnp.abs(offset) <= _CENTRE
    near = _CENTRE_SQUARED - offset * offset
    far = jnp.sqrt(-apart(lambda: fast_log(jnp.minimum(tail, 1 - tail)))) - _TAIL_ORIGIN
    above, below = (
        jnp.where(is_central, polynomial(centre, near), polynomial(outer, far))
        for centre, outer in zip(_NORMAL_CENTRE, _NORMAL_TAIL, strict=True)
    )
    return jnp.where(is_central, offset, jnp.sign(offset)) * above / below


def poisson_quantile(tail: Reals, mean: Reals) -> Reals:
    """The least n with P(N > n) ≤ tail, for a finite mean ≥ 0.

    Large means invert the incomplete gamma function by an expansion about the normal quantile,
    as in Giles (2016), which keeps the distribution function to 1e-9. The rest sum the terms.
    """
    counts = lax.cond(
        any_of(mean >= _LEAST_MEAN),
        lambda: _expanded_poisson(tail, mean),
        lambda: jnp.full_like(mean, -1),
    )

    def summed() -> Reals:
        small = jnp.where(counts < 0, mean, 0)
        return jnp.maximum(counts, 0) + _search(tail, -small, lambda k: small, counts < 0)

    return lax.cond(any_of(counts < 0), summed, lambda: counts)


def _expanded_poisson(tail: Reals, mean: Reals) -> Reals:
    """The quantile, or -1 where the expansion does not hold."""
    deviate, root = apart(normal_quantile, tail), jnp.sqrt(mean)
    inverse = 1 / mean
    relative = deviate * root * inverse
    leading, *corrections = (polynomial(terms, relative) for terms in _POISSON_EXPANSION)
    offset = deviate * (root + deviate * leading) + polynomial(corrections, inverse)
    # The whole part is kept aside, so that a huge mean does not round the offset.
    whole = jnp.floor(mean)
    holds = (mean >= _LEAST_MEAN) & (jnp.abs(relative) <= _WIDEST)
    return jnp.where(holds, whole + jnp.floor((mean - whole) + offset), -1)


def binomial_quantile(tail: Reals, trials: Reals, chance: Reals) -> Reals:
    """The least k with P(K > k) ≤ tail, by summing terms: for chance ≤ ½ and a small mean."""
    odds = chance / (1 - chance)
    # log1p(-chance) = -2 artanh(ratio), with ratio ≤ 1/3, so that 16 terms reach rounding error.
    ratio = chance / (2 - chance)
    log_failure = -ratio * polynomial([2 / odd for odd in range(1, 33, 2)], ratio * ratio)
    count = _search(tail, trials * log_failure, lambda k: (trials - k) * odds, trials > 0)
    return jnp.minimum(count, trials)


class _PartialSum(NamedTuple):
    k: Float[Array, ""]
    term: Reals  # the k-th
    excess: Reals  # of the probability beyond it over the tail
    passed: Reals  # the terms that left an excess


def _search(
    tail: Reals,
    log_first: Reals,
    growth: Callable[[ArrayLike], Reals],
    is_open: Bool[Array, "*shape"],
) -> Reals:
    """Count the terms that leave more than `tail`; term k + 1 is term k × growth(k) / (k + 1)."""
    first = jnp.exp(log_first)
    is_rare = log_first > -_EXPM1_REACH  # 1 - first would cancel
    beyond = jnp.where(is_rare, -polynomial(_EXPM1, log_first), 1 - first)
    # Rounding may leave a sliver that no term fills. Falling terms below it end the search.
    sliver = tail * jnp.finfo(tail.dtype).eps

    def turn(so_far: _PartialSum, terms: int = _TERMS_PER_TURN) -> _PartialSum:
        k, term, excess = so_far.k, so_far.term, so_far.excess
        reciprocals = 1 / (k + jnp.arange(1, terms + 1, dtype=tail.dtype))
        passed = jnp.zeros_like(so_far.passed)
        for ahead in range(terms):
            passed = jnp.where(excess > 0, ahead + 1, passed)
            factor = growth(k + ahead) * reciprocals[ahead]
            term *= factor
            excess -= term
        excess = jnp.where((term > sliver) | (factor >= 1), excess, -1)
        return _PartialSum(k + terms, term, excess, so_far.passed + passed)

    excess = jnp.where(is_open, beyond - tail, -1)
    start = _PartialSum(jnp.zeros((), tail.dtype), first, excess, jnp.zeros_like(tail))
    start = turn(start, _FIRST_TERMS)
    return lax.while_loop(lambda so_far: any_of(so_far.excess > 0), turn, start).passed
