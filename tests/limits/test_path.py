import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

import jaxpop as jp

TIMES = np.array([0.0, 0.01, 0.5, 2.0])

# Pollett's limit F, whose rate of meeting is x² where the catalogue has x(x - 1).
PARASITES = jp.Process(
    ["active"],
    [
        jp.Event("waking", {"active": 1}, lambda x, p, t: p["lam"] * (p["n"] - x["active"])),
        jp.Event("halting", {"active": -1}, lambda x, p, t: p["mu"] / p["n"] * x["active"] ** 2),
    ],
)
LAM, MU, N = 0.7, 1.9, 1e4
PARAMS = {"lam": LAM, "mu": MU, "n": N}
NEGATIVE_ROOT, ROOT = np.sort(np.roots([MU, LAM, -LAM]))


def birth_death_moments(size, birth, death):
    growth = jnp.exp((birth - death) * TIMES)
    return size * growth, size * (birth + death) / (birth - death) * growth * (growth - 1)


def test_birth_and_death_have_their_exact_moments_and_gradients():
    process, start, _ = jp.catalogue.birth_death(size=200)

    def moments(birth):
        noise = jp.linear_noise(process, start, TIMES, params={"birth": birth, "death": 0.8})
        return noise.mean[-1, 0] + noise.covariance[-1, 0, 0]

    def exact(birth):
        return sum(birth_death_moments(200, birth, 0.8))[-1]

    births = jnp.array([0.3, 1.0, 1.5])
    found, expected = (jax.jit(jax.vmap(jax.value_and_grad(f)))(births) for f in (moments, exact))
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_a_chain_with_a_conserved_total_is_multinomial():
    flow = np.array([[-1.0, 1.0, 0.0], [0.5, -2.5, 2.0], [0.0, 0.0, 0.0]])
    names = ["A", "B", "C"]
    events = [
        jp.Event(
            f"{i}{j}",
            {names[i]: -1, names[j]: 1},
            lambda x, p, t, i=i, j=j: flow[i, j] * x[names[i]],
        )
        for i, j in np.argwhere(flow > 0)
    ]
    times = [0.5, 1.0, 2.0]
    noise = jp.linear_noise(jp.Process(names, events), {"A": 1000}, times)
    for row, t in enumerate(times):
        shares = expm(flow * t)[0]
        exact = 1000 * (np.diag(shares) - np.outer(shares, shares))
        np.testing.assert_allclose(noise.mean[row], 1000 * shares, rtol=1e-8)
        np.testing.assert_allclose(noise.covariance[row], exact, rtol=1e-7)
        np.testing.assert_allclose(noise.monodromy[row], expm(flow * t).T, atol=1e-8)
    assert noise.to_xarray()["covariance"].dims == ("time", "species", "other")

    paths = np.asarray(noise.sample(jax.random.key(0), 20_000))
    np.testing.assert_allclose(paths.sum(axis=-1), 1000, atol=1e-6)
    joint = np.cov(paths[:, 2].T, paths[:, 1].T)
    lagged = expm(flow).T @ noise.covariance[1]
    exact = np.block([[noise.covariance[2], lagged], [lagged.T, noise.covariance[1]]])
    error = np.sqrt((np.outer(np.diag(exact), np.diag(exact)) + exact**2) / len(paths))
    # 21 distinct entries at 4.5 standard errors: a false alarm once in 7,000 seeds.
    assert np.abs((joint - exact) / error).max() < 4.5
    with pytest.raises(jp.InputError, match="replicates"):
        noise.sample(jax.random.key(0), 0)


def pollett_path(s, x):
    decay = np.exp(-MU * (ROOT - NEGATIVE_ROOT) * s)
    above, below = x - NEGATIVE_ROOT, (x - ROOT) * decay
    return (ROOT * above - NEGATIVE_ROOT * below) / (above - below)


def pollett_monodromy(s, x):
    return pollett_path(s, x + 1e-30j).imag / 1e-30


@pytest.mark.parametrize("x", [1.0, 0.1])
def test_one_species_follows_polletts_path_and_variance(x):
    def gained(u):
        here = pollett_path(u, x)
        return (LAM * (1 - here) + MU * here**2) / pollett_monodromy(u, x) ** 2

    noise = jp.linear_noise(PARASITES, {"active": x * N}, TIMES, params=PARAMS)
    variance = [pollett_monodromy(s, x) ** 2 * quad(gained, 0, s)[0] for s in TIMES]  # eq. 3.14
    np.testing.assert_allclose(noise.mean[:, 0], N * pollett_path(TIMES, x), rtol=1e-8)
    np.testing.assert_allclose(noise.monodromy[:, 0, 0], pollett_monodromy(TIMES, x), rtol=1e-7)
    np.testing.assert_allclose(noise.covariance[:, 0, 0] / N, variance, rtol=1e-7)

    s, pull = TIMES[1], LAM + 2 * MU * ROOT  # eqs. 3.15 and 3.16, which err by O(s²)
    early = (LAM * (1 - x) + MU * x**2) / (2 * pull) * (1 - np.exp(-2 * pull * s))
    assert abs(noise.covariance[1, 0, 0] / N - early) < 10 * s**2
    early = np.exp(-pull * s) * (1 - 2 * MU * (x - ROOT) * s)
    assert abs(noise.monodromy[1, 0, 0] - early) < 10 * s**2


def test_from_the_equilibrium_the_variance_is_polletts_closed_form():
    noise = jp.linear_noise(PARASITES, {"active": ROOT * N}, TIMES, params=PARAMS)
    pull = LAM + 2 * MU * ROOT
    exact = N * MU * ROOT**2 / pull * (1 - np.exp(-2 * pull * TIMES))
    np.testing.assert_allclose(noise.covariance[:, 0, 0], exact, rtol=1e-8)


def two_parasites(scale):
    return jp.catalogue.two_parasites(
        total=(30 * scale, 20 * scale),
        encounter=(0.04 / scale, 0.02 / scale),
        interference=(0.08 / scale, 0.01 / scale),
    )


def test_the_monodromy_matrix_is_the_derivative_of_the_path():
    """The Jacobians along this path do not commute, so eq. 3.13 as printed would fail."""
    process, start, params = two_parasites(10)

    def field(t, x):
        return [
            1.0 * (300 - x[0]) - x[0] * (0.002 * (x[0] - 1) + 0.008 * x[1]),
            0.5 * (200 - x[1]) - x[1] * (0.001 * (x[1] - 1) + 0.001 * x[0]),
        ]

    def end(x):
        return solve_ivp(field, (0, TIMES[-1]), x, "DOP853", rtol=1e-12, atol=1e-40).y[:, -1]

    exact = np.transpose([end([300, 200] + 1e-20j * step).imag / 1e-20 for step in np.eye(2)])
    noise = jp.linear_noise(process, start, TIMES, params=params)
    np.testing.assert_allclose(noise.monodromy[-1], exact, rtol=1e-6)


def test_two_species_approach_exact_simulation_as_they_grow():
    from scipy.stats import kstest

    distances = []
    for scale in (1, 25):
        process, start, params = two_parasites(scale)
        noise = jp.linear_noise(process, start, TIMES, params=params)
        paths = jp.simulate(
            process, start, TIMES[-1:], params=params, key=jax.random.key(1), replicates=10_000
        )
        scores = (np.asarray(paths.populations[:, 0]) - noise.mean[-1]) / noise.sd[-1]
        distances.append(kstest(np.asarray(scores), "norm").statistic.max())
    # Standard errors are 0.010 and 0.014 beside a bias of about 0.01: false alarms are under 1e-3.
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=0.05)
    np.testing.assert_allclose(
        np.cov(scores.T), noise.covariance[-1] / np.outer(noise.sd[-1], noise.sd[-1]), atol=0.06
    )
    assert distances[1] < distances[0] / 2


def test_a_rate_may_depend_on_time_in_float32():
    process = jp.Process(["X"], [jp.Event("arrival", {"X": 1}, lambda x, p, t: 2 * t)])
    with jax.enable_x64(False):
        noise = jp.linear_noise(process, {"X": 100}, [3.0])
    assert noise.mean.dtype == np.float32
    np.testing.assert_allclose([noise.mean[0, 0], noise.covariance[0, 0, 0]], [109, 9], rtol=1e-5)


@pytest.mark.parametrize(
    ("count", "params", "message"),
    [
        (3, {"n": 4.0}, "spread of 'active' reaches zero at t = 0.5"),
        (5000, {"lam": -0.1}, "negative along the path"),
        (5000, {"mu": np.nan}, "could not be solved"),
    ],
)
def test_a_result_that_cannot_be_trusted_says_why(count, params, message):
    with pytest.warns(jp.JaxpopWarning, match=message):
        noise = jp.linear_noise(PARASITES, {"active": float(count)}, TIMES, params=PARAMS | params)
    assert noise.near_zero.any() or not noise.ok


@pytest.mark.parametrize(
    ("start", "times", "message"),
    [
        ({"active": -1}, [1], "0 or more"),
        ({"passive": 1}, [1], "not a species"),
        ({"active": 1}, [2, 1], "rising order"),
        ({"active": 1}, [], "one or more times"),
    ],
)
def test_bad_arguments_are_refused(start, times, message):
    with pytest.raises(jp.InputError, match=message):
        jp.linear_noise(PARASITES, start, times, params=PARAMS)
