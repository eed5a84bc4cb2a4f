import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxpop as jp
from tests.linear.models import BIRTH_DEATH, TWO_STAGE_PARAMS, TWO_STAGES, in_disc

Z = in_disc(0, 12, 2)
Z[:4] = [[1, 1], [-1, 1], [0, 0], [0.999, 1]]
TIMES = np.linspace(0, 3, 12)[::-1]
STAGE_Z = 0.7 + 0.3 * in_disc(1, 5, 3)


def birth_death(birth, death, size=3, t=TIMES, z=Z, **options):
    params = {"birth": birth, "death": death}
    return jp.generating_function(BIRTH_DEATH, {"X": size}, t, z, params=params, **options)


def two_stages(start, t=2.0, params=TWO_STAGE_PARAMS, start_time=0.4, z=STAGE_Z, **options):
    return jp.generating_function(
        TWO_STAGES, start, t, z, params=params, start_time=start_time, **options
    )


@pytest.mark.parametrize(("birth", "death"), [(1.0, 0.8), (0.7, 0.7), (0.0, 1.3), (2.0, 0.0)])
def test_birth_death_matches_its_closed_form(birth, death):
    exact = jp.linear.birth_death_pgf(TIMES, birth=birth, death=death, size=3, z=Z)
    assert_allclose(birth_death(birth, death), exact, rtol=0, atol=1e-9)


def test_pure_death_matches_its_closed_form():
    exact = jp.linear.pure_death_pgf(TIMES, death=1.3, size=3, z=Z[:, 1])
    assert_allclose(birth_death(0.0, 1.3), exact, rtol=0, atol=1e-9)


def test_a_billion_individuals_lose_no_accuracy():
    z = 1 + 1e-9 * (Z - 1)
    exact = jp.linear.birth_death_pgf(TIMES, birth=0.0, death=1.3, size=10**9, z=z)
    assert np.ptp(np.abs(exact)) > 0.5
    assert_allclose(birth_death(0.0, 1.3, 10**9, z=z), exact, rtol=0, atol=1e-9)


def test_cascade_matches_its_own_generating_function():
    cascade = jp.Cascade([1.0, 2.5, 2.5, 0.7], [0.1, 0.0, 0.3, 0.2])
    z = in_disc(2, 6, 8)
    exact = jax.jit(jp.Cascade.pgf)(cascade, z[:, ::2], z[:, 1::2], 2.5)
    value = jp.generating_function(cascade.process(), {"stage_0": 2}, 2.5, z)
    assert_allclose(value, exact**2, rtol=0, atol=1e-9)


def by_quadrature(z, s, t, a=1.5, b=4.0, c=1.0):
    def stays(u):
        return np.exp(-a * (u * u - s * s) / 2 - c * (u - s) - (np.sin(3 * u) - np.sin(3 * s)) / 3)

    def leaves_second(u):
        return -np.expm1(-b * (np.exp(-u) - np.exp(-t)))

    moulted = quad(lambda u: a * u * stays(u), s, t, epsabs=1e-13)[0]
    emerged = quad(lambda u: a * u * stays(u) * leaves_second(u), s, t, epsabs=1e-13)[0]
    died = 1 - moulted - stays(t)
    return stays(t) + z[..., 0] * (moulted + (z[..., 1] - 1) * emerged) + z[..., 2] * died


@pytest.mark.parametrize("coordinates", ["population", "event"])
def test_rates_that_vary_differently_in_time_match_quadrature(coordinates):
    value = two_stages({"first": 2}, coordinates=coordinates)
    assert_allclose(value, by_quadrature(STAGE_Z, 0.4, 2.0) ** 2, rtol=0, atol=1e-9)


@pytest.mark.parametrize("t", [0.4, 1.0, 2.0])
def test_coordinates_agree_and_first_integrals_hold(t):
    options = {"params": TWO_STAGE_PARAMS, "start_time": 0.4}
    event = jp.linear.characteristics(TWO_STAGES, t, STAGE_Z, coordinates="event", **options)
    population = jp.linear.characteristics(TWO_STAGES, t, STAGE_Z, **options)
    for one, other in zip(event, population, strict=True):
        assert_allclose(one, other, rtol=1e-8)
    structure = jp.linear.structure(TWO_STAGES, {"first": 2}, params=TWO_STAGE_PARAMS)
    before, after = (structure.first_integrals(x) for x in (STAGE_Z, STAGE_Z * event.f))
    assert before.shape == (5, 1)
    assert_allclose(after, before, rtol=1e-8)
    by_theorem_16 = np.prod(event.f**structure.exponents, axis=-1)
    assert_allclose(by_theorem_16, by_quadrature(STAGE_Z, 0.4, t) ** 2, rtol=1e-8)


def test_an_initial_generating_function_carries_earlier_events_forward():
    earlier = two_stages({"first": 2}, initial=lambda z: 0.3 * z[0] + 0.7 * z[0] * z[2])
    moulted, _, died = STAGE_Z.T
    mixture = 0.3 * moulted * two_stages({"first": 1, "second": 1})
    mixture += 0.7 * moulted * died * two_stages({"second": 1})
    assert_allclose(earlier, mixture, rtol=1e-8)


def test_gradients_in_rates_and_both_times_match_quadrature():
    z = np.array([0.3, 0.6, 0.9])

    def value(v):
        params = {"a": v[2], "b": v[3], "c": v[4]}
        return two_stages({"first": 2}, v[1], params, v[0], z)

    at, steps = np.array([0.4, 2.0, 1.5, 4.0, 1.1]), 1e-5 * np.eye(5)
    differences = [
        (by_quadrature(z, *at + step) ** 2 - by_quadrature(z, *at - step) ** 2) / 2e-5
        for step in steps
    ]
    assert_allclose(jax.jit(jax.grad(value))(at), differences, atol=1e-8)


def test_times_broadcast_and_each_argument_has_its_own_derivative():
    t, z = np.array([0.0, 0.5, 2.0]), np.linspace(0, 1, 16).reshape(4, 1, 2, 2)

    def both(solve):
        return jax.jit(lambda z: jax.jvp(solve, (z,), (z**2,)))(z)

    exact = both(lambda z: jp.linear.birth_death_pgf(t[:, None], birth=1, death=2, size=3, z=z))
    assert_allclose(both(lambda z: birth_death(1.0, 2.0, t=t[:, None], z=z)), exact, atol=1e-9)


def test_projection_onto_populations_under_jit_and_vmap():
    y = np.array([0, 0.5, -1, 0.3j])

    def value(birth, size):
        params = {"birth": birth, "death": 0.8}
        return jp.linear.population_generating_function(
            BIRTH_DEATH, {"X": size}, 1.5, {"X": y}, params=params
        )

    values = jax.jit(jax.vmap(value))(jnp.array([1.0, -1.0, 1.0]), jnp.array([3, 3, 2.5]))
    exact = jp.linear.birth_death_pgf(1.5, birth=1.0, death=0.8, size=3, y=y)
    assert_allclose(values[0], exact, rtol=0, atol=1e-9)
    assert np.isnan(values[1:]).all()
    z = np.tile(np.stack([y[1:], 1 / y[1:]], axis=-1), (4, 1))
    lemma_13 = y[1:] ** 3 * birth_death(1.0, 0.8, t=np.full(12, 1.5), z=z)[:3]
    assert_allclose(values[0, 1:], lemma_13, atol=1e-8)


def test_the_stiff_solver_solves_a_stiff_problem_and_reports_a_divergent_one():
    options = {"t": 50.0, "z": np.array([0.5, 0.9])}
    solver = jp.Solver(stiff=True, max_steps=3000)
    with pytest.raises(jp.InputError, match="may be infinite at arguments larger than 1"):
        birth_death(1.0, 1.0, t=50.0, z=np.array([2.0, 2.0]), solver=solver)
    value = birth_death(1e7, 2e7, solver=solver, **options)
    assert_allclose(value, jp.linear.birth_death_pgf(birth=1e7, death=2e7, size=3, **options), 1e-8)


def test_float32_keeps_its_precision_with_a_million_individuals():
    z = np.float32(1 - 2.0**-20)
    with jax.enable_x64(False):
        value = birth_death(0.5, 0.8, 10**6, t=1.0, z=z)
    assert value.dtype == np.float32
    exact = jp.linear.birth_death_pgf(1.0, birth=0.5, death=0.8, size=10**6, z=float(z))
    assert_allclose(value, exact, rtol=5e-5)


@pytest.mark.parametrize("birth", [-0.1, np.nan, np.inf])
def test_an_unusable_coefficient_is_named(birth):
    with pytest.raises(jp.InputError, match="event 'birth' the coefficient of 'X'"):
        birth_death(birth, 1.0)


def test_a_rate_that_is_negative_for_a_moment_is_named_with_its_time():
    with pytest.raises(jp.InputError, match=r"event 'die' .* at t = 1\.04"):
        two_stages({"first": 2}, params=TWO_STAGE_PARAMS | {"c": 0.999})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"size": 2.5}, "whole numbers"),
        ({"size": -1}, "whole numbers"),
        ({"size": [1, 2]}, "one number for a species"),
        ({"t": -1.0}, "not before the start"),
        ({"t": np.inf}, "must be finite"),
        ({"t": np.ones(5)}, "do not match"),
        ({"z": [1, 1, 1]}, "one entry for each of birth, death"),
        ({"z": {"brith": 1}}, "names 'brith'"),
        ({"z": [np.nan, 1]}, "finite numbers"),
        ({"coordinates": "polar"}, "'population' or 'event'"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    with pytest.raises(jp.InputError, match=message):
        birth_death(1.0, 1.0, **change)


@pytest.mark.parametrize("transform", [jax.grad, lambda f: jax.jit(jax.grad(f))])
def test_a_rate_may_close_over_the_value_that_is_differentiated(transform):
    def marked(death):
        process = jp.Process(["X"], [jp.Event("death", {"X": -1}, lambda x, p, t: death * x["X"])])
        return jp.generating_function(process, {"X": 3}, 1.0, [0.5]).real

    alive = np.exp(-0.7)
    assert transform(marked)(0.7) == pytest.approx(-1.5 * alive * (0.5 + alive / 2) ** 2, rel=1e-8)
