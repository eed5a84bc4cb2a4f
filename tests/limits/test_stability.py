import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxpop as jp
from jaxpop import limits

SIS = jp.catalogue.sis()[0]
BOX = {"S": 260, "I": 260}
LARGE, RING = jp.catalogue.sis(volume=1000.0)[2], {"S": (370, 630), "I": (280, 720)}


def sis_params(**changes):
    return jp.catalogue.sis(**{"volume": 200.0} | changes)[2]


def embedded_chain(params, start, stop, paths=2000):
    """Where exact SIS paths first meet `stop`, from a sampler that shares no code with jaxpop."""
    generator = np.random.default_rng(0)
    changes = np.array([[1, 0], [-1, 0], [-1, 1], [1, -1], [0, -1]])
    states, going = np.tile(start, (paths, 1)), np.arange(paths)
    m, volume = params["mortality"], params["volume"]
    while going.size:
        s, i = states[going].T
        births = (s + i) / (1 + params["crowding"] * (s + i) / volume)
        rates = [births, m * s, params["beta"] * s * i / volume, params["recovery"] * i, m * i]
        sums = np.cumsum(rates, axis=0)
        states[going] += changes[(sums < generator.random(going.size) * sums[-1]).sum(axis=0)]
        going = going[~stop(*states[going].T)]
    return states.T


@pytest.fixture(scope="module")
def endemic():
    point = limits.equilibrium(SIS, {"S": 450, "I": 550}, params=LARGE)
    lyapunov = limits.quadratic_lyapunov(point)
    return point, lyapunov, limits.stability_regions(SIS, lyapunov, params=LARGE, limits=RING)


def test_the_sane_solution_has_eq_28_and_the_interval_v_prime():
    b, m, beta, r, volume, q1, q2 = 1.0, 0.5, 0.3, 0.5, 200.0, 2.0, 3.0
    params, x0 = sis_params(beta=beta), (1 - m) / (m * b)

    def lyapunov(counts):  # eq. 27
        return q1 * ((counts["S"] + counts["I"]) / volume - x0) ** 2 + q2 * counts["I"] / volume

    regions = limits.stability_regions(SIS, lyapunov, params=params, limits=BOX)
    x, y = regions.states.T / volume
    n = x + y
    total = n / (1 + b * n) + m * n + beta * x * y + r * y
    expected = q1 / volume**2 * n * (1 / (1 + b * n) + m) + q2 / volume * y * (beta * x - r - m)
    expected -= 2 * m * b * q1 / volume * n * (n - x0) ** 2 / (1 + b * n)
    np.testing.assert_allclose(total * regions.variation, expected, atol=1e-14)

    half_width = np.sqrt(1 / (m * b * volume) + 1 / (16 * volume**2))
    interval = np.flatnonzero((y == 0) & (np.abs(x - x0 - 1 / (4 * volume)) <= half_width))
    interval = interval[np.argsort(x[interval])]
    assert len(interval) == 40
    np.testing.assert_array_equal(np.flatnonzero(regions.s1 & (y == 0)), np.sort(interval[1:-1]))
    np.testing.assert_array_equal(np.flatnonzero(regions.s & (y == 0)), np.sort(interval[[0, -1]]))


def test_extinction_is_stable_above_the_corrected_threshold():
    b, volume = 3.0, 20.0
    threshold, sizes = 1 - b / (volume + b), np.arange(1, 30)

    @jax.jit
    def variation(m):
        params = sis_params(volume=volume, crowding=b, mortality=m)
        return limits.stochastic_variation(
            SIS, lambda x: (x["S"] + x["I"]) / volume, {"S": np.append(0, sizes)}, params=params
        )

    m, h = 0.9, sizes / volume
    total = h / (1 + b * h) + m * h
    np.testing.assert_allclose(volume * total * variation(m)[1:], h * (1 - m - b * h / (1 + b * h)))
    assert variation(m)[0] == 0
    assert variation(threshold + 1e-6)[1:].max() < 0 < variation(threshold - 1e-6)[1]


def test_the_endemic_point_has_an_unstable_core_within_a_stable_ring(endemic):
    point, lyapunov, regions = endemic
    at_point = np.all(regions.states == np.rint(point.populations), axis=1)
    assert regions.s1[at_point].all()
    assert np.all(regions.s1.astype(int) + regions.s + regions.s2 <= 1)
    assert np.all((regions.s1 | regions.s | regions.s2)[regions.m])
    assert regions.height[regions.s1 | regions.s].max() < regions.h_max
    # Each coordinate is in its own standard deviations, so H averages their number.
    np.testing.assert_allclose(np.trace(lyapunov.quadratic @ point.covariance), 2)
    assert regions.to_xarray()["s1"].sum() == regions.s1.sum()
    with pytest.raises(jp.InputError, match="in the core"):
        regions.escape_bound({"S": 500, "I": 500})
    with pytest.raises(jp.InputError, match="not a state"):
        regions.escape_bound({"S": 100.5})
    with pytest.raises(jp.InputError, match="no extinction equilibrium"):
        regions.extinction_bound({"S": 500, "I": 600})
    with pytest.raises(jp.InputError, match="No species is extinct"):
        limits.linear_lyapunov(point)
    with pytest.raises(jp.InputError, match="2 positive weights"):
        limits.quadratic_lyapunov(point, [1, -1])


def test_a_small_system_has_no_stable_ring():
    point = limits.equilibrium(SIS, {"S": 90, "I": 110}, params=sis_params())
    with pytest.warns(jp.JaxpopWarning, match="no stable ring"):
        limits.stability_regions(
            SIS, limits.quadratic_lyapunov(point), params=sis_params(), limits=BOX
        )


def test_simulated_escapes_respect_the_bound(endemic):
    *_, regions = endemic
    heights, core = np.zeros((2, 700, 800))
    heights[tuple(regions.states.T)] = regions.height
    core[tuple(regions.states.T)] = regions.s1 | regions.s
    start, level = (500, 600), 1.5 * heights[500, 600]
    ends = embedded_chain(LARGE, start, lambda s, i: (core[s, i] > 0) | (heights[s, i] >= level))
    escaped = np.mean(heights[tuple(ends)] >= level)
    bound = regions.escape_bound({"S": 500, "I": 600}, level)
    assert bound == pytest.approx(2 / 3)
    assert 0.05 < escaped < bound


def test_simulated_extinctions_respect_the_bound():
    params = sis_params(mortality=1.02, beta=0.5)
    lyapunov = limits.linear_lyapunov(limits.equilibrium(SIS, {"S": 0, "I": 0}, params=params))
    regions = limits.stability_regions(SIS, lyapunov, params=params, limits={"S": 11, "I": 11})
    assert not regions.s1.any()
    np.testing.assert_array_equal(regions.states[regions.s], [[0, 0]])
    np.testing.assert_allclose([*lyapunov.linear, regions.h_max], [1, 1, 12])
    s, i = embedded_chain(params, (3, 1), lambda s, i: (s + i == 0) | (s + i >= 12))
    bound = regions.extinction_bound({"S": 3, "I": 1})
    assert bound == pytest.approx(2 / 3)
    assert bound < np.mean(s + i == 0) < bound + 0.15  # false alarms are under 1e-4


def test_a_reducible_chain_still_has_both_lyapunov_functions():
    """Its Jacobian is a Jordan block, whose one left eigenvector gives the adults no weight."""
    events = [
        jp.Event("growth", {"larva": -1, "adult": 1}, lambda x, p, t: x["larva"]),
        jp.Event("death", {"adult": -1}, lambda x, p, t: x["adult"]),
    ]
    process = jp.Process(["larva", "adult"], events)
    point = limits.equilibrium(process, {"larva": 3, "adult": 5})
    assert point.kind == "stable node"
    np.testing.assert_allclose(limits.linear_lyapunov(point).linear, [2, 1])
    form = limits.quadratic_lyapunov(point).quadratic
    np.testing.assert_allclose(
        form @ point.jacobian + point.jacobian.T @ form, -np.eye(2), atol=1e-12
    )
    with pytest.raises(jp.InputError, match="too few eigenvectors"):
        point.eigen_coordinates()


def test_an_invadable_point_has_no_lyapunov_function():
    point = limits.equilibrium(SIS, {"S": 200, "I": 0}, params=sis_params())
    with pytest.raises(jp.InputError, match="can invade"):
        limits.linear_lyapunov(point)
    with pytest.raises(jp.InputError, match="saddle"):
        limits.quadratic_lyapunov(point)


def test_the_mean_rotation_about_a_focus_is_its_angular_frequency(endemic):
    process, start, params = jp.catalogue.measles(population=1e13)
    focus = limits.equilibrium(process, start, params=params)
    angles = np.linspace(0, 2 * np.pi, 12)
    ring = focus.populations + 30 * focus.sd * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    rotation = limits.mean_rotation(
        process, focus, dict(zip("SI", ring.T, strict=True)), params=params
    )
    np.testing.assert_allclose(rotation, abs(focus.eigenvalues[0].imag), rtol=0.01)
    with pytest.raises(jp.InputError, match="no complex eigenvalues"):
        limits.mean_rotation(SIS, endemic[0], {"S": 1}, params=sis_params())


def test_regions_are_drawn_in_the_plane_and_on_a_line(endemic):
    *_, regions = endemic
    ax = jp.report.plot_regions(regions, ax=Figure().subplots())
    painted = ax.images[0].get_array()[..., 3] > 0
    assert painted.sum() == np.sum(regions.s1 | regions.s | regions.s2)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("S", "I")

    process, start, params = jp.catalogue.pure_death()
    line = limits.stability_regions(process, lambda x: x["X"], start, params=params)
    ax = jp.report.plot_regions(line, ax=Figure().subplots())
    assert sum(len(drawn.get_xdata()) for drawn in ax.lines[1:]) == 101


@pytest.mark.parametrize(
    ("lyapunov", "message"),
    [(lambda x: x["Y"], "asks for 'Y'"), (lambda x: x["X"] - 3, "negative")],
)
def test_a_faulty_lyapunov_function_is_refused(lyapunov, message):
    process, start, params = jp.catalogue.pure_death()
    with pytest.raises(jp.InputError, match=message):
        limits.stability_regions(process, lyapunov, start, params=params)
