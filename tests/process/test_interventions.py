"""Every method against matrices built here. Statistical checks have a false-alarm rate of 1e-4."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxpop as jp
from tests.simulation.laws import assert_counts_follow

KEY = jax.random.key(15)
EVENTS = [
    jp.mass_action("arrival", {}, {"X": 1}, "arrival"),
    jp.mass_action("death", {"X": 1}, {}, "death"),
]
# Out of order, with one at the start, one at an output time, and two at one time.
MANAGED = jp.Process(
    ["X"],
    EVENTS,
    interventions=[
        jp.Intervention(2.0, add={"X": "released"}),
        jp.Intervention("day", keep={"X": "keep"}),
        jp.Intervention(2.5, set={"X": 40}),
        jp.Intervention(2.5, keep={"X": 0.5}, add={"X": 3}),
        jp.Intervention(0, add={"X": 10}),
    ],
)
PARAMS = {"arrival": 2.0, "death": 0.2, "keep": 0.3, "day": 0.63, "released": 25}
START, TIMES, COUNTS = {"X": 50}, np.array([0.0, 1.0, 2.0, 3.0]), np.arange(110)


def carry(law, begin, end, **changes):
    """The law at `end`, from that at `begin`."""
    p = PARAMS | changes

    def cull(keep):
        return stats.binom.pmf(COUNTS, COUNTS[:, None], keep)

    def release(number):
        return np.eye(len(COUNTS), k=number)

    rates = p["arrival"] * release(1) + p["death"] * COUNTS[:, None] * release(-1)
    rates -= np.diag(rates.sum(axis=1))
    reset = np.outer(np.ones(len(COUNTS)), COUNTS == 40) @ cull(0.5) @ release(3)
    steps = [(2.0, release(p["released"])), (p["day"], cull(p["keep"])), (2.5, reset)]
    for time, matrix in sorted(steps, key=lambda step: step[0]):
        if begin < time <= end:
            law, begin = law @ linalg.expm(rates * (time - begin)) @ matrix, time
    return law @ linalg.expm(rates * (end - begin))


def laws(**changes):
    return np.array([carry(1.0 * (COUNTS == 60), 0, t, **changes) for t in TIMES])


def slope(function, name):
    return (
        function(**{name: PARAMS[name] + 1e-5}) - function(**{name: PARAMS[name] - 1e-5})
    ) / 2e-5


LAWS = laws()
MEAN = LAWS @ COUNTS
VARIANCE = LAWS @ COUNTS**2 - MEAN**2
slow = pytest.mark.slow


@pytest.mark.parametrize(
    "method",
    [
        jp.Gillespie(),
        jp.PoissonLeap(0.04),
        pytest.param(jp.MultinomialLeap(0.25), marks=slow),
        pytest.param(jp.HybridLeap(0.04), marks=slow),
    ],
    ids=lambda method: type(method).__name__,
)
def test_paths_follow_the_law_with_a_date_for_each_replicate(method):
    days = np.tile([0.63, 1.0, 2.2], 2000)
    options = {"params": PARAMS, "per_replicate": {"day": days}, "key": KEY, "method": method}
    paths = jp.simulate(MANAGED, START, TIMES, count_events=True, **options)
    assert paths.ok.all()
    assert (paths.populations[:, 0] == 60).all()
    for day in (0.63, 1.0, 2.2):
        for counts, law in zip(
            paths.populations[days == day, 1:, 0].T, laws(day=day)[1:], strict=True
        ):
            assert_counts_follow(counts, law)
    # A cull is no event.
    assert paths.event_counts[days == 0.63, 1, 1].mean() < 12


@slow
@pytest.mark.parametrize("method", [jp.Gillespie(), jp.PoissonLeap(0.1), jp.Langevin(0.1)])
def test_a_path_is_the_same_alone_or_beside_other_dates(method):
    options = {"params": PARAMS, "key": KEY, "method": method}
    days = {"day": np.tile([0.63, 1.5], 300)}
    shared = jp.simulate(MANAGED, START, TIMES, replicates=600, chunk_size=7, **options)
    mixed = jp.simulate(MANAGED, START, TIMES, per_replicate=days, **options)
    np.testing.assert_array_equal(shared.populations[::2], mixed.populations[::2])


@slow
@pytest.mark.parametrize(
    "method", [jp.Langevin(0.25), jp.IntegerGaussLeap(0.25), jp.MultinomialLeap(0.25, order=1)]
)
def test_a_cull_and_a_release_between_steps_are_exact(method):
    culled = jp.Intervention(0.3, keep={"X": 0.1}), jp.Intervention(0.6, add={"X": 500})
    still = jp.Process(["X"], [jp.mass_action("death", {"X": 1}, {}, 0.0)], culled)
    paths = jp.simulate(still, {"X": 1000}, [1.0], key=KEY, replicates=20_000, method=method)
    assert_counts_follow(paths.populations[:, 0, 0] - 500, stats.binom.pmf(range(1001), 1000, 0.1))


def test_the_solvers_give_the_exact_law_and_moments():
    master = jp.master_equation(MANAGED, START, TIMES, params=PARAMS, limits={"X": 109})
    np.testing.assert_allclose(master.probabilities, LAWS, atol=1e-11)
    noise = jp.linear_noise(MANAGED, START, TIMES, params=PARAMS)
    for result in (noise, jp.linear.moments(MANAGED, START, TIMES, params=PARAMS)):
        np.testing.assert_allclose(result.mean[:, 0], MEAN, rtol=1e-8)
        np.testing.assert_allclose(result.covariance[:, 0, 0], VARIANCE, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(noise.monodromy[:, 0, 0], [1, 0.3, 0.3, 0] * np.exp(-0.2 * TIMES))
    law = jp.linear.law(MANAGED, START, TIMES, params=PARAMS, populations={"X": 109})
    np.testing.assert_allclose(law.probabilities, LAWS, atol=1e-8)


def test_a_run_goes_on_from_a_record_without_repeating_an_intervention():
    times = [2.0, 2.2, 2.4, 3.0]
    options = {"params": PARAMS, "start_time": 2.0}
    with pytest.warns(jp.JaxpopWarning, match="falls on the start, at t = 2"):
        master = jp.master_equation(MANAGED, START, times, limits={"X": 109}, **options)
    expected = [carry(1.0 * (COUNTS == 50), 2.0, t) for t in times]
    np.testing.assert_allclose(master.probabilities, expected, atol=1e-11)
    days = {"day": np.full(6000, 0.63)}
    with pytest.warns(jp.JaxpopWarning, match="falls on the start"):
        paths = jp.simulate(
            MANAGED, START, times, key=KEY, per_replicate=days, count_events=True, **options
        )
    assert (paths.populations[:, 0] == 50).all()
    assert_counts_follow(paths.populations[:, 2, 0], expected[2])
    with pytest.raises(jp.InputError, match="starts at 5"):
        jp.simulate(MANAGED, START, times, key=KEY, params=PARAMS, start_time=5)


@slow
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("method", [jp.Gillespie(), jp.PoissonLeap(0.05), jp.MultinomialLeap(0.05)])
def test_rates_that_use_t_see_the_clock_of_a_late_start(method, x64):
    death = jp.Event("death", {"X": -1}, lambda x, p, t: 0.002 * (t + 200) * x["X"])
    process = jp.Process(["X"], [death], [jp.Intervention(-99.5, keep={"X": 0.5})])
    with jax.enable_x64(x64):
        options = {"start_time": -100, "replicates": 5000, "method": method}
        paths = jp.simulate(process, START, [-98.0], key=KEY, **options)
    chance = 0.5 * np.exp(-0.001 * (102**2 - 100**2))
    assert_counts_follow(paths.populations[:, 0, 0], stats.binom.pmf(range(51), 50, chance))


@slow
def test_a_cull_breaks_a_conserved_total_and_the_limits_report_what_they_lose():
    sis = [
        jp.mass_action("contagion", {"S": 1, "I": 1}, {"I": 2}, 0.08),
        jp.mass_action("recovery", {"I": 1}, {"S": 1}, 1.0),
    ]
    culls = [
        jp.Intervention(0.5, keep={"I": 0.6}, add={"S": 4}),
        jp.Intervention(0.8, keep={"S": 0.7}, set={"I": 9}),
    ]
    process, start = jp.Process(["S", "I"], sis, culls), {"S": 10, "I": 15}
    law = jp.master_equation(process, start, [0.6, 1.0])
    paths = jp.simulate(process, start, [0.6, 1.0], key=KEY, replicates=20_000)
    assert law.ok
    for index, name in enumerate(process.species):
        for time in range(2):
            assert_counts_follow(paths.populations[:, time, index], law.marginal(name)[time])

    still = jp.Process(["X"], [jp.mass_action("death", {"X": 1}, {}, 0.0)], MANAGED.interventions)
    with pytest.warns(jp.JaxpopWarning, match="crossed the limits"):
        law = jp.master_equation(still, START, [1.0, 2.0], params=PARAMS, limits={"X": (18, 60)})
    below = stats.binom.cdf(17, 60, 0.3)
    np.testing.assert_allclose(law.lost, [below, below + stats.binom.sf(35, 60, 0.3)])


SOLVERS = {
    "noise": lambda p: jp.linear_noise(MANAGED, START, TIMES, params=p).mean[2, 0],
    "moments": lambda p: jp.linear.moments(MANAGED, START, TIMES, params=p).mean[2, 0],
    "master": lambda p: jp.master_equation(MANAGED, START, TIMES, params=p, limits={"X": 109}).mean[
        2, 0
    ],
    "law": lambda p: jp.linear.law(MANAGED, START, 2.0, params=p, populations={"X": 109}).mean[0],
}


@slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_cull_has_a_derivative_and_a_date_has_none(solver):
    def mean(values):
        return SOLVERS[solver](PARAMS | values)

    for name, found in jax.grad(mean)({"keep": 0.3, "death": 0.2}).items():
        np.testing.assert_allclose(found, slope(lambda **p: laws(**p)[2] @ COUNTS, name), rtol=1e-6)
    with pytest.raises(jp.InputError, match="time of an intervention, 'day'"):
        jax.grad(mean)({"day": 0.63})
    if solver in ("noise", "moments"):
        np.testing.assert_allclose(jax.grad(mean)({"released": 25.0})["released"], 1)
    else:
        with pytest.raises(jp.InputError, match="adds or sets, 'released'"):
            jax.grad(mean)({"released": 25.0})
    assert np.isnan(jax.jit(mean)({"keep": 1.5}))


@slow
def test_generating_functions_hold_at_zero_and_have_complex_and_second_derivatives():
    def generated(y, keep=0.3):
        params = PARAMS | {"keep": keep}
        return jp.linear.population_generating_function(MANAGED, START, 2.0, y, params=params)

    np.testing.assert_allclose(generated(0.0), 0)
    np.testing.assert_allclose(generated(-0.98), LAWS[2] @ (-0.98) ** COUNTS, atol=1e-12)
    y = 0.99 + 0.02j
    expected = LAWS[2] @ (COUNTS * y ** (COUNTS - 1.0))
    np.testing.assert_allclose(jax.grad(generated, holomorphic=True)(y), expected, rtol=1e-7)
    values = [laws(keep=0.3 + h)[2] @ 0.97**COUNTS for h in (-1e-3, 0, 1e-3)]
    curvature = jax.hessian(generated, 1)(0.97, 0.3)
    np.testing.assert_allclose(curvature, np.diff(values, 2)[0] / 1e-6, rtol=1e-4)


SEASONAL = jp.Process(
    ["X"],
    [jp.Event("arrival", {"X": 1}, lambda x, p, t: p["arrival"] + 0 * jnp.sin(t)), EVENTS[1]],
    MANAGED.interventions,
)


@pytest.mark.parametrize(
    ("process", "method"),
    [
        pytest.param(MANAGED, jp.Gillespie(), id="direct"),
        pytest.param(SEASONAL, jp.Gillespie(), id="thinned", marks=slow),
        pytest.param(MANAGED, jp.PoissonLeap(0.02), id="leap", marks=slow),
    ],
)
def test_the_gradient_of_an_expectation_counts_the_cull(process, method):
    def estimate(params):
        options = {"key": KEY, "replicates": 4000, "method": method, "gradient": True}
        return jp.expectation(
            lambda path: path[2, 0] ** 2, process, START, TIMES, params=params, **options
        )

    with pytest.raises(jp.InputError, match="time of an intervention, 'day'"):
        estimate(PARAMS)
    mean = estimate(PARAMS | {"day": 1})
    for name in ("keep", "death", "arrival"):
        exact = slope(lambda **p: laws(day=1, **p)[2] @ COUNTS**2, name)
        assert abs(mean.gradient[name] - exact) < 3.9 * mean.gradient_error[name] < 0.1 * abs(exact)
    with pytest.raises(jp.InputError, match=r"keep.*chance that is 0 or 1"):
        estimate(PARAMS | {"day": 1, "keep": 1.0})


SEEN = np.array([58.0, 17.0, 43.0, 22.0])


def log_likelihood(**changes):
    law, total = 1.0 * (COUNTS == 60), 0
    for begin, end, count in zip([0, *TIMES], TIMES, SEEN, strict=False):
        law = carry(law, begin, end, **changes) * stats.poisson.pmf(count, COUNTS)
        law, total = law / law.sum(), total + np.log(law.sum())
    return total


def found_by(likelihood, keep, **options):
    observe = {"X": jp.Observed("X", noise="poisson")}
    options |= {"params": PARAMS | {"keep": keep}, "observe": observe, "likelihood": likelihood}
    return jp.process_log_likelihood(MANAGED, START, TIMES, {"X": SEEN}, **options)


def test_the_likelihoods_agree_with_the_forward_algorithm():
    np.testing.assert_allclose(found_by("master", 0.3, limits={"X": 109}), log_likelihood())
    estimate = found_by("particle", 0.3, key=KEY, full_output=True)
    assert abs(estimate.value - log_likelihood()) < 3.9 * estimate.standard_error < 0.2


@slow
def test_the_gradients_of_the_likelihoods_and_a_fit_see_the_cull():
    exact = slope(log_likelihood, "keep")
    np.testing.assert_allclose(jax.grad(found_by, 1)("master", 0.3, limits={"X": 109}), exact, 1e-5)
    keys = jax.random.split(KEY, 20)
    slopes = [jax.grad(found_by, 1)("particle", 0.3, key=key) for key in keys]
    assert stats.ttest_1samp(slopes, exact).pvalue > 1e-4
    assert abs(found_by("linear_noise", 0.3) - log_likelihood()) < 0.1

    times = np.linspace(0.2, 2.4, 12)
    counts = jp.simulate(MANAGED, {"X": 3000}, times, params=PARAMS, key=KEY).populations[0, :, 0]
    data = {"time": times, "X": counts}
    fit = jp.fit_process(MANAGED, data, guess={"keep": 0.9, "death": 0.5}, params=PARAMS)
    assert abs(fit.params["keep"] - 0.3) < 0.04
    assert fit.check(replicates=50).p_value > 1e-4


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jp.Intervention(1.0), "needs keep, add or set"),
        (lambda: jp.Intervention(np.nan, add={"X": 1}), "time is nan"),
        (lambda: jp.Intervention([1, 2], add={"X": 1}), "give one time"),
        (lambda: jp.Intervention(1, keep=0.5), "dict by species"),
        (lambda: jp.Intervention(1, keep={"X": 90}), "is 90; give a chance"),
        (lambda: jp.Intervention(1, add={"X": -5}), "is -5; give a whole number"),
        (lambda: jp.Intervention(1, set={"X": 0.5}), "is 0.5; give a whole number"),
        (lambda: jp.Intervention(1, set={"X": 1}, add={"X": 1}), "both sets"),
        (lambda: jp.Process(["X"], EVENTS, [jp.Intervention(1, add={"Y": 1})]), "names 'Y'"),
        (lambda: jp.Process(["X"], EVENTS, jp.Intervention(1, add={"X": 1})), "as a list"),
        (lambda: jp.simulate(MANAGED, {}, 1, key=KEY), "names 'released'"),
        (lambda: SOLVERS["noise"](PARAMS | {"keep": 2.0}), "parameter 'keep', is 2.0"),
        (lambda: SOLVERS["master"](PARAMS | {"released": 0.5}), "'released', is 0.5"),
        (lambda: jp.simulate(MANAGED, {}, 1, key=KEY, start_time=[0, 1]), "one number"),
        (lambda: jp.limits.equilibrium(MANAGED, START, params=PARAMS), "has interventions"),
        (lambda: jp.master.stationary(MANAGED, START, params=PARAMS), "has interventions"),
        (lambda: jp.linear.extinction_probability(MANAGED, START, params=PARAMS), "has interv"),
        (
            lambda: jp.generating_function(MANAGED, {}, 1, 1, params=PARAMS, coordinates="event"),
            "no event",
        ),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(build, message):
    with pytest.raises(jp.InputError, match=message):
        build()
