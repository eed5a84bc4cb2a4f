import json

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxpop as jp
from tests.cascade import oracle

INF = np.inf
RATES, MORTALITY = np.array([0.7, 2.0, 1.3, 5.0]), np.array([0.05, 0.0, 0.2, 0.1])


@jax.jit
def laws(cascade, lo, hi):
    return jnp.stack(
        [
            cascade.log_emergence_density(lo),
            cascade.log_emergence_probability(lo, hi),
            cascade.log_death_probability(lo, hi),
            cascade.log_developing(lo),
        ]
    )


def uniform(stages, rate, mortality):
    return jp.UniformCascade(*jnp.array([stages, rate, mortality], float))


def assert_logs_match(found, expected, tolerance=1e-9):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def test_reference_values(shared):
    for case in json.loads((shared / "reference" / "cascades.json").read_text()):
        rates, mortality = case["rates"], case["mortality"]
        cascades = [jp.Cascade(rates, mortality)]
        if len(set(rates)) == len(set(mortality)) == 1:
            cascades.append(uniform(len(rates), rates[0], mortality[0]))
        for cascade in cascades:
            for row in case["values"]:
                lo, hi = float(row["lo"]), float(row["hi"])
                found = laws(cascade, jnp.array([hi, lo]), jnp.array([hi, hi]))
                values = {
                    "log_emergence_density": found[0, 0],
                    "log_emergence_probability": found[1, 1],
                    "log_death_probability": found[2, 1],
                    "log_developing": found[3, 0],
                }
                for name in values.keys() & row.keys():
                    error = abs(values[name] - row[name]) / max(1, abs(row[name]))
                    assert error < 1e-8, (case["name"], name, row)


@given(st.integers(0, 2**31), st.sampled_from([1e-9, 0.3, 6.0]), st.sampled_from([1e-11, 0.2, INF]))
def test_any_four_stages_match_the_closed_form(seed, spread, length):
    rng = np.random.default_rng(seed)
    rates = np.exp(spread * rng.normal(size=4))
    mortality = rng.choice([1e-10, 0.1, 3.0]) * rng.random(4)
    lo = np.sum(1 / (rates + mortality)) * np.exp(2 * rng.normal(size=2))
    hi = lo * (1 + length)
    expected = [oracle.log_laws(rates, mortality, *ends) for ends in zip(lo, hi, strict=True)]
    assert_logs_match(laws(jp.Cascade(rates, mortality), lo, hi).T, expected)


@given(st.integers(0, 2**31), st.sampled_from([1e-11, 0.2, INF]))
def test_uniform_and_general_routes_agree(seed, length):
    rng = np.random.default_rng(seed)
    rate, mortality = np.exp(3 * rng.normal()), rng.choice([0, 1e-10, 0.1, 300.0])
    lo = 4 / (rate + mortality) * np.exp(2 * rng.normal(size=2))
    ends = lo, lo * (1 + length)
    general = jp.Cascade(np.full(4, rate), mortality)
    assert_logs_match(laws(uniform(4, rate, mortality), *ends), laws(general, *ends))


@pytest.mark.long
def test_a_thousand_stages_in_both_tails():
    lo, hi = np.array([1.0, 40.0]), np.array([9.9, INF])
    general = jp.Cascade(np.full(1000, 100.0), 0.02)
    assert_logs_match(laws(general, lo, hi), laws(uniform(1000, 100, 0.02), lo, hi))


@pytest.mark.parametrize("stages", [0.01, 0.4, 1, 2.5, 30.5, 10_000])
@pytest.mark.parametrize("ends", [(1e-6, 0.5), (0.99, 1.01), (1.5, INF)])
def test_real_stages_match_mpmath(stages, ends):
    rate, mortality = float(stages), 0.3

    def between(speed, lo, hi):
        if hi < 1:
            lower = [mp.gammainc(stages, 0, speed * mp.mpf(t), regularized=True) for t in (lo, hi)]
            return lower[1] - lower[0]
        upper = [mp.gammainc(stages, speed * mp.mpf(t), regularized=True) for t in (lo, hi)]
        return upper[0] - upper[1]

    with mp.workdps(40):
        exits = mp.mpf(rate) + mortality
        emerged = (rate / exits) ** stages * between(exits, *ends)
        alive = [mp.exp(-mortality * mp.mpf(t)) * between(rate, t, mp.inf) for t in ends]
        expected = [mp.log(x) for x in (emerged, alive[0] - alive[1] - emerged, alive[0])]
    found = laws(uniform(stages, rate, mortality), *(np.full(2, end) for end in ends))[:, 0]
    assert_logs_match(found[1:], np.array(expected, float))
    assert_logs_match(found[0], stats.gamma.logpdf(ends[0], stages, scale=1 / rate) - 0.3 * ends[0])


@pytest.mark.parametrize("stages", [0.003, 0.2])
def test_a_small_shape_keeps_its_mass_near_zero(stages):
    found = laws(uniform(stages, 1, 0), np.zeros(2), np.array([1e-3, 2.0]))[1]
    assert_logs_match(found, stats.gamma.logcdf([1e-3, 2.0], stages))


BOTH = [jp.Cascade(RATES, MORTALITY), uniform(4, 1.5, 0.1)]


@pytest.mark.parametrize("cascade", BOTH)
def test_the_ends_of_time(cascade):
    found = np.exp(laws(cascade, np.array([0.0, INF]), np.array([INF, INF])))
    survival = cascade.survival
    np.testing.assert_allclose(found.T, [[0, survival, 1 - survival, 1], [0, 0, 0, 0]], rtol=1e-11)
    assert np.isnan(laws(cascade, np.full(2, np.nan), np.ones(2))).all()


@pytest.mark.parametrize("cascade", [jp.Cascade(np.ones(4)), *BOTH, uniform(5, 1, 0)])
def test_gradients_are_finite_at_the_edges(cascade):
    slopes = edge_gradients(cascade, np.array([0.0, 0.0, 3.0]), np.array([0.0, 1.0, INF]))
    assert all(np.isfinite(slope).all() for slope in jax.tree.leaves(slopes))


@jax.jit
@jax.grad
def edge_gradients(cascade, lo, hi):
    return jnp.exp(laws(cascade, lo, hi)).sum()


@pytest.mark.parametrize(
    ("build", "point"),
    [
        (lambda x: jp.Cascade(x[:3], x[3]), [1.0, 1.0, 4.0, 0.1, 2.0]),
        (lambda x: jp.UniformCascade(x[0], x[1], x[3]), [5.0, 2.0, 0.0, 0.1, 2.0]),
    ],
)
@pytest.mark.long
def test_two_derivatives_match_finite_differences(build, point):
    def total(x):
        return laws(build(x), x[4] * jnp.array([0.2, 1, 4]), x[4] * jnp.array([0.5, 2, 4.5])).sum()

    along = jax.jit(lambda x, way: jax.jvp(jax.value_and_grad(total), (x,), (way,)))
    point = np.array(point)
    for axis, way in enumerate(np.eye(5)):
        (_, gradient), (_, curvature) = along(point, way)
        ahead, behind = (along(point + step * way, way)[0] for step in (1e-5, -1e-5))
        np.testing.assert_allclose(gradient[axis], (ahead[0] - behind[0]) / 2e-5, 1e-6, 1e-7)
        np.testing.assert_allclose(curvature, (ahead[1] - behind[1]) / 2e-5, rtol=1e-5, atol=1e-6)


def test_derivatives_that_trip_other_software():
    for build in (lambda r: jp.Cascade(r[None]), lambda r: jp.UniformCascade(1, r)):
        slope = jax.jit(jax.grad(lambda r, build=build: build(r).log_emergence_probability(0, 1)))
        assert slope(1.0) == pytest.approx(0.5819767, abs=1e-7)

    def lower_gamma(shape):
        return jnp.exp(jp.UniformCascade(shape, 1.0).log_emergence_probability(0, 4))

    assert jax.jit(jax.hessian(lower_gamma))(5.0) == pytest.approx(0.0415207560, abs=1e-10)
    late = jp.UniformCascade(20, 2).log_emergence_probability(50, 51)
    assert late == pytest.approx(-51.852243, abs=1e-6)


@pytest.mark.parametrize("rates", [RATES, np.array([0.7, 2e6, 1.3, 5.0])])
def test_occupancy_of_mild_and_stiff_cascades(rates):
    with mp.workdps(60):
        expected = [[oracle.occupancy(rates, MORTALITY, j, t) for j in range(4)] for t in (0.01, 9)]
    found = jp.Cascade(rates, MORTALITY).occupancy([0.01, 9.0])
    np.testing.assert_allclose(found, np.array(expected, float), rtol=1e-9)


def test_uniform_occupancy_is_poisson_and_allows_a_part_stage():
    t = np.array([[0.0], [0.01], [3.0], [60.0]])
    found = jax.jit(lambda cascade: cascade.occupancy(t[:, 0]))(jp.UniformCascade(4, 1.5, 0.1))
    expected = stats.poisson.pmf(np.arange(4), 1.5 * t) * np.exp(-0.1 * t)
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    part = jp.UniformCascade(3.5, 1.5, 0.1)
    expected = stats.gamma.sf(1.5 * t, 3.5) * np.exp(-0.1 * t)
    np.testing.assert_allclose(part.occupancy(t[:, 0]).sum(-1), expected[:, 0], rtol=1e-9)


@pytest.mark.parametrize(
    ("cascade", "rates", "mortality"), [(BOTH[0], RATES, MORTALITY), (BOTH[1], 1.5, 0.1)]
)
def test_pgf_solves_equation_69(cascade, rates, mortality):
    z, y = np.array([0.3, 1j, -0.5, 0.9]), np.array([0.8, 0.5 - 0.5j, 1.0, 0.2])

    def slope(_, w):
        return mortality * (z - w) + rates * (y * np.append(w[1:], 1) - w)

    solved = integrate.solve_ivp(slope, (0, 2.5), np.ones(4, complex), rtol=1e-12, atol=1e-13)
    assert cascade.pgf(z, y, 2.5) == pytest.approx(solved.y[0, -1], abs=1e-10)
    assert cascade.pgf(1.0, 1.0, 2.5) == pytest.approx(1, abs=1e-11)


def test_moments_match_the_density():
    t = np.linspace(0, 60, 6001)
    for cascade in BOTH:
        density = np.exp(cascade.log_emergence_density(t))
        mass, first, second = (integrate.simpson(density * t**k, x=t) for k in range(3))
        expected = [mass, first / mass, np.sqrt(second / mass - (first / mass) ** 2)]
        found = [cascade.survival, cascade.mean_time, cascade.sd_time]
        np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize(
    "build", [lambda r: jp.Cascade(jnp.full(4, r), 0.1), lambda r: jp.UniformCascade(4, r, 0.1)]
)
def test_quantiles_and_their_gradient(build):
    shares = np.array([0, 1e-12, 0.5, 0.9, 1 - 1e-12, 1])
    times, slopes = jax.jit(lambda r: jax.jvp(lambda r: build(r).quantile(shares), (r,), (1.0,)))(
        1.9
    )
    expected = stats.gamma.ppf(shares, 4, scale=0.5)
    np.testing.assert_allclose(times, expected, rtol=1e-9)
    np.testing.assert_allclose(slopes[:-1], -expected[:-1] / 2, rtol=1e-8)


def test_a_stage_that_is_never_left():
    stuck = jp.Cascade([1.0, 0.0, 2.0, 1.0], [0.5, 0.0, 0.0, 0.0])
    found = np.exp(laws(stuck, np.array([0.0, 200.0]), np.array([INF, INF])))
    np.testing.assert_allclose(found.T, [[0, 0, 1 / 3, 1], [0, 0, 0, 2 / 3]], atol=1e-11)


def test_float32_under_vmap():
    lo, hi = np.array([0.5, 12.0]), np.array([2.0, 13.0])
    expected = [oracle.log_laws(RATES, MORTALITY, *ends) for ends in zip(lo, hi, strict=True)]
    many_stages = laws(uniform(10_000, 1000, 0.01), np.array([9.0, 9.9]), np.array([9.5, 10.1]))
    with jax.enable_x64(False):
        found = jax.vmap(lambda r: laws(jp.Cascade(r, MORTALITY), lo, hi))(RATES[None])[0]
        single = laws(uniform(10_000, 1000, 0.01), np.array([9.0, 9.9]), np.array([9.5, 10.1]))
    assert found.dtype == single.dtype == np.float32
    assert_logs_match(found.T, expected, 2e-5)
    assert_logs_match(single, many_stages, 1e-3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jp.Cascade([1.0, -2.0]), "rates must be finite"),
        (lambda: jp.Cascade([1.0, 2.0], [0.1, 0.1, 0.1]), "one for each stage"),
        (lambda: jp.Cascade(3.0), "UniformCascade"),
        (lambda: jp.UniformCascade(0, 1.0), "stages must be positive"),
        (lambda: jp.UniformCascade(3, 1.0, np.nan), "mortality"),
        (lambda: jp.UniformCascade(2.5, 1.0).process(), "whole number"),
        (lambda: BOTH[0].quantile(50), "between 0 and 1"),
        (lambda: jax.jit(lambda e: jp.UniformCascade(e, 1.0).occupancy(1.0))(3.0), "Python number"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(jp.InputError, match=words):
        call()
