import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpop as jp
from jaxpop.linear import birth_death_pgf, transit_probabilities
from tests.linear.models import in_disc

Y = np.array([0, 1, -1, 1 - 1e-9, *in_disc(3, 4)])


def equation_40(y, t, birth, death):
    with mp.workdps(120):
        y, birth, death = mp.mpc(y), mp.mpf(birth) + mp.mpf(10) ** -50, mp.mpf(death)
        grown = (death - birth * y) * mp.exp((death - birth) * t)
        return complex((grown - death * (1 - y)) / (grown - birth * (1 - y)))


@pytest.mark.parametrize("birth", [0.0, 0.3, 1 - 1e-9, 1.0, 1.03, 1.04, 3.0])
@pytest.mark.parametrize("t", [0.0, 2.0, 30.0, 1000.0])
def test_birth_death_matches_the_paper_in_high_precision(birth, t):
    exact = [equation_40(y, t, birth, 1.0) for y in Y]
    assert_allclose(birth_death_pgf(t, birth=birth, death=1.0, y=Y), exact, rtol=0, atol=1e-13)


def test_birth_death_has_a_gradient_at_equal_rates():
    slope = jax.jit(jax.grad(lambda birth: birth_death_pgf(2.0, birth=birth, death=1.0, y=0.0)))
    higher, lower = (equation_40(0, 2, 1 + step, 1).real for step in (1e-5, -1e-5))
    assert_allclose(slope(1.0), (higher - lower) / 2e-5, rtol=1e-8)


def section_7_1(t, passage, dissolution):
    with mp.workdps(200):
        exits = [
            mp.mpf(a) + b + m * mp.mpf(10) ** -40
            for m, (a, b) in enumerate(zip(passage, dissolution, strict=True))
        ]

        def term(i, m):
            return mp.exp(-t * exits[m]) / mp.fprod(
                exits[k] - exits[m] for k in range(i + 1) if k != m
            )

        return [
            float(mp.fprod(passage[:i]) * mp.fsum(term(i, m) for m in range(i + 1)))
            for i in range(4)
        ]


@pytest.mark.parametrize("passage", [(1.0, 4.0, 0.7, 0.6), (1.0,) * 4, (1e9, 1.0, 1e-3, 2.0)])
def test_transit_matches_the_paper_with_distinct_equal_and_stiff_rates(passage):
    times, dissolution = [1e-6, 0.5, 3.0, 200.0], [0.25, 0.25, 0.25, 0.125]
    transit = transit_probabilities(times, passage=passage, dissolution=dissolution)
    exact = [section_7_1(t, passage, dissolution) for t in times]
    assert_allclose(transit.present[:, :4], exact, rtol=1e-12)
    assert_allclose(transit.present.sum(1) + transit.dissolved.sum(1), 1, rtol=1e-13)
    leaving = passage[0] + 0.25
    first = -np.expm1(-leaving * np.array(times)) * 0.25 / leaving
    assert_allclose(transit.dissolved[:, 0], first, rtol=1e-12)


def test_transit_changes_in_time_as_its_equations_say():
    passage = np.array([1.0, 1.0, 0.7, 0.6])
    where, slope = jax.jit(
        lambda t: jax.jvp(
            lambda t: transit_probabilities(t, passage=passage, dissolution=0.3), (t,), (1.0,)
        )
    )(4.0)
    assert_allclose(slope.dissolved, 0.3 * where.present[:4], rtol=1e-11)
    assert_allclose(slope.present[4], 0.6 * where.present[3], rtol=1e-11)


def test_negative_rates_and_times_are_refused():
    with pytest.raises(jp.InputError, match="death is -1"):
        jp.linear.pure_death_pgf(1.0, death=-1)
    with pytest.raises(jp.InputError, match="t is -1"):
        transit_probabilities(-1, passage=[1.0], dissolution=0.0)
