import jax
import numpy as np
import pytest
from scipy.integrate import quad_vec, trapezoid
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.signal import welch
from scipy.special import erf

import jaxpop as jp
from jaxpop.limits import equilibrium, find_equilibria

CLOSED_SIS = jp.Process(
    ["S", "I"],
    [
        jp.Event("contagion", {"S": -1, "I": 1}, lambda x, p, t: p["beta"] * x["S"] * x["I"]),
        jp.Event("recovery", {"S": 1, "I": -1}, lambda x, p, t: p["gamma"] * x["I"]),
    ],
)
CLOSED = {"beta": 0.002, "gamma": 0.8}


@pytest.fixture(scope="module")
def sis_points():
    process, _, params = jp.catalogue.sis(crowding=0.5, mortality=0.4, beta=1.5, recovery=0.2)
    return find_equilibria(process, params=params, limits={"S": 5000, "I": 5000})


@pytest.fixture(scope="module")
def focus():
    process, start, params = jp.catalogue.measles(population=1e7)
    return equilibrium(process, start, params=params)


def test_sis_has_the_three_equilibria_of_natiello_and_solari(sis_points):
    b, m, beta, r, volume = 0.5, 0.4, 1.5, 0.2, 1000
    x0, x1 = (1 - m) / (m * b), (r + m) / beta
    a, growth, d = beta * x0 - r - m, beta * (x0 - x1), m * (m - 1)
    found = np.array([point.populations for point in sis_points])
    np.testing.assert_allclose(found / volume, [[0, 0], [x0, 0], [x1, x0 - x1]], rtol=1e-10)
    extinct, sane, endemic = sis_points
    assert [point.kind for point in sis_points] == ["saddle", "saddle", "stable node"]
    np.testing.assert_allclose(extinct.eigenvalues[0], 1 - m)
    np.testing.assert_allclose(sane.jacobian, [[d, d - a], [0, a]], atol=1e-12)  # eq. 26
    np.testing.assert_allclose(endemic.jacobian, [[d - growth, d], [growth, 0]], atol=1e-12)
    modes = endemic.eigen_coordinates()
    np.testing.assert_allclose(modes.eigenvalues, [d, -growth])
    np.testing.assert_allclose(modes.vectors[:, 1] / modes.vectors[:, 0], [1, -d / growth])


def test_eigen_coordinates_have_the_moments_that_pollett_gives(sis_points):
    point = sis_points[2]
    modes, noise = point.eigen_coordinates(), point.moments([0.3, 0.7, 9.0])
    sums = np.add.outer(modes.eigenvalues, modes.eigenvalues)
    np.testing.assert_allclose(
        modes.vectors @ noise.covariance[1] @ modes.vectors.T,
        modes.diffusion * np.expm1(0.7 * sums) / sums,
    )
    assert modes.mean_exit_time(500.0).shape == (2,)


@pytest.mark.filterwarnings("ignore:The spread")
def test_transient_moments_hold_at_an_unstable_point(sis_points):
    saddle = sis_points[1]
    drift, local = np.asarray(saddle.jacobian), np.asarray(saddle.diffusion)
    noise = saddle.moments([0.3, 0.7, 2.0], {"S": 2990, "I": 10})
    exact = quad_vec(lambda u: expm(drift * u) @ local @ expm(drift * u).T, 0, 2)[0]  # eq. 3.17
    np.testing.assert_allclose(noise.covariance[-1], exact, atol=1e-8)
    np.testing.assert_allclose(noise.mean[-1], saddle.populations + expm(2 * drift) @ [-10, 10])
    with pytest.raises(jp.InputError, match=r"\(saddle\) has no stationary covariance"):
        _ = saddle.covariance
    assert "covariance" not in saddle.to_xarray()


def test_a_focus_has_consistent_covariance_autocovariance_and_spectrum(focus):
    drift = np.asarray(focus.jacobian)
    exact = solve_continuous_lyapunov(drift, -np.asarray(focus.diffusion))
    assert focus.kind == "stable focus"
    np.testing.assert_allclose(focus.covariance, exact)
    np.testing.assert_allclose(focus.moments([1.0, 2.0, 1e4]).covariance[-1], exact)
    later = expm(0.8 * drift) @ exact
    np.testing.assert_allclose(focus.autocovariance([0.8, -0.8]), [later, later.T])
    frequencies = np.append(np.linspace(0, 2, 4000), np.geomspace(2.001, 1e5, 4000))
    power = trapezoid(focus.spectrum(frequencies), frequencies, axis=0)
    np.testing.assert_allclose(power, np.diag(exact), rtol=1e-4)
    with pytest.raises(jp.InputError, match="stable node"):
        focus.eigen_coordinates().mean_exit_time(100.0)


def test_measles_keeps_oscillating_at_the_predicted_frequency():
    process, start, params = jp.catalogue.measles(population=1e6, epsilon=0.002)
    point = equilibrium(process, start, params=params)
    start = dict(zip(point.species, np.rint(point.populations).astype(int).tolist(), strict=True))
    times = np.arange(1, 201) / 4
    paths = jp.simulate(process, start, times, params=params, key=jax.random.key(0), replicates=8)
    infected = np.asarray(paths.populations[:, 40:, 1], dtype=float)
    frequencies, power = welch(infected, fs=4, nperseg=160)
    power, predicted = power.mean(axis=0), np.asarray(point.spectrum(frequencies))[:, 1]
    # The peak is 0.05 wide at half its height, so chance cannot move it by as much.
    assert frequencies[power.argmax()] == pytest.approx(
        float(point.eigenvalues[0].imag) / (2 * np.pi), abs=0.05
    )
    assert 0.4 < power.sum() / predicted.sum() < 2.5


def test_a_conserved_total_is_removed_and_the_root_has_implicit_gradients():
    def summary(gamma):
        point = equilibrium(CLOSED_SIS, {"S": 300, "I": 700}, params=CLOSED | {"gamma": gamma})
        return point.populations[1] + 2 * point.covariance[1, 1]

    # I = N - γ/β, and its variance is γ/β.
    gammas = np.array([0.5, 0.8])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(summary)))(gammas)
    np.testing.assert_allclose([value, slope], [1000 + gammas / 0.002, [500, 500]])


def test_a_batch_of_equilibria_answers_for_each(sis_points):
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *sis_points[1:])
    np.testing.assert_allclose(batch.eigenvalues, [point.eigenvalues for point in sis_points[1:]])
    np.testing.assert_allclose(batch.sd, [[np.nan, np.nan], sis_points[2].sd])
    with pytest.raises(jp.InputError, match="batch of equilibria"):
        jp.limits.quadratic_lyapunov(batch)


def test_barbours_exit_time_approaches_that_of_the_diffusion():
    point = equilibrium(CLOSED_SIS, {"S": 300, "I": 700}, params=CLOSED)
    assert point.kind == "stable node"
    np.testing.assert_allclose(point.eigenvalues, [-1.2])
    np.testing.assert_allclose(point.covariance, [[400, -400], [-400, 400]])
    errors = []
    for deviations in (4, 8):
        z = np.linspace(0, deviations / np.sqrt(2), 20_000)
        exact = np.sqrt(np.pi) / 1.2 * trapezoid(np.exp(z**2) * erf(z), z)
        errors.append(abs(point.mean_exit_time("I", 20.0 * deviations) / exact - 1))
    assert errors[1] < 0.02 < errors[0] < 0.1
    with pytest.raises(jp.InputError, match="positive"):
        point.mean_exit_time("I", 0)


def test_a_root_with_negative_populations_is_not_an_equilibrium():
    with pytest.warns(jp.JaxpopWarning, match="No equilibrium"):
        point = equilibrium(CLOSED_SIS, {"S": 1400, "I": -400}, params=CLOSED | {"gamma": 3.0})
    assert point.kind == "not found"


def test_predators_and_prey_circle_a_centre():
    events = [
        jp.Event("birth", {"X": 1}, lambda x, p, t: 2 * x["X"]),
        jp.Event("meal", {"X": -1, "Y": 1}, lambda x, p, t: 0.001 * x["X"] * x["Y"]),
        jp.Event("death", {"Y": -1}, lambda x, p, t: 0.5 * x["Y"]),
    ]
    point = equilibrium(jp.Process(["X", "Y"], events), {"X": 600, "Y": 1900})
    assert point.kind == "centre"
    np.testing.assert_allclose(point.eigenvalues.imag**2, 1)


def test_rates_that_change_with_time_have_no_equilibrium():
    process = jp.Process(["X"], [jp.Event("arrival", {"X": 1}, lambda x, p, t: t)])
    with pytest.raises(jp.InputError, match="depends on t"):
        equilibrium(process, {"X": 1})
