"""Every public array function under `jit`, `vmap`, both modes and twice over, in both precisions.

One program for each gives its value, both first derivatives and the second at three points, whose
differences are the reference. Compiling all of them takes minutes, so the suite runs those in
`QUICK`, and `make slow-tests` runs the rest.
"""

import inspect
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from jaxpop.limits.flow import drift, linearise
from jaxpop.process.jumps import moving_jumps, population_jump_warnings
from jaxpop.process.tracing import TracedRates

pytestmark = pytest.mark.long

slow = pytest.mark.slow
KEY, STEP = jax.random.key(0), 1e-4
LINEAR = jp.catalogue.birth_death()[0]
CROWDED = jp.Process(
    ["X"], [LINEAR.events[0], jp.Event("death", {"X": -1}, lambda x, p, t: x["X"] ** p["n"] / 4)]
)
OPEN = jp.Process(["X"], [jp.mass_action("arrival", {}, {"X": 1}, "birth"), CROWDED.events[1]])
CYCLE = jp.Process(
    ["X", "Y"],
    [
        jp.mass_action("arrival", {}, {"X": 1}, 40.0),
        jp.mass_action("capture", {"X": 1, "Y": 1}, {"Y": 2}, "birth"),
        jp.mass_action("loss", {"Y": 1}, {}, 20.0),
    ],
)
START, LIMITS = {"X": 3}, {"X": 16}


def given(a):
    return {"params": {"birth": 0.6 * a, "death": a**2, "n": 2.5 * a}}


def parts(result, *names):
    return [getattr(result, name) for name in names]


def of_cascade(cascade, a):
    return [
        *parts(cascade, "mean_time", "sd_time", "survival"),
        cascade.log_emergence_probability(a, 3 * a),
        cascade.log_death_probability(a, 3 * a),
        cascade.log_developing(a),
        cascade.log_emergence_density(a),
        cascade.occupancy(a),
        cascade.quantile(0.4 * a),
        cascade.pgf(0.9 * a, 0.8, a),
    ]


def of_distribution(law, a):
    return [law.log_prob(a), law.cdf(a), law.icdf(0.4 * a), law.mean, law.variance]


def of_equilibrium(point, a):
    return [
        *parts(point, "populations", "sd"),
        point.spectrum(a),
        point.autocovariance(a),
        point.moments(a, START).mean,
        point.mean_exit_time("X", a),
    ]


def focus(a):
    return jp.limits.equilibrium(CYCLE, {"X": 33, "Y": 2}, **given(a))


def likelihood(a, **options):
    observe = {"X": jp.Observed("X", noise="poisson", detection="birth")}
    times = a * jnp.array([0.5, 1.0]) if "key" not in options else [0.5, 1.0]
    return jp.process_log_likelihood(
        OPEN, START, times, {"X": [2, 1]}, observe=observe, **given(a), **options
    )


# Each is a function of one number, which moves the parameters and the time together.
SMOOTH = {
    "Process": lambda a: CROWDED.rates(jnp.array([2 * a]), given(a)["params"]),
    "Cascade": lambda a: of_cascade(jp.Cascade(jnp.array([a, 2.0]), 0.1 * a), a),
    "UniformCascade": lambda a: of_cascade(jp.UniformCascade(2, a, 0.1 * a), a),
    "EmergenceTime": lambda a: of_distribution(jp.EmergenceTime(jp.UniformCascade(2, a, 0.1)), a),
    "thermal.linear": lambda a: jp.thermal.linear(20 * a, 8 * a, 90 * a**2),
    "thermal.briere": lambda a: jp.thermal.briere(20 * a, 1e-4, 8 * a, 35 * a),
    "thermal.logan": lambda a: jp.thermal.logan(20 * a, 0.01, 0.1 * a, 35 * a, 3 * a),
    "thermal.lactin": lambda a: jp.thermal.lactin(20 * a, 0.1 * a, 35 * a, 3 * a, -a),
    "thermal.sharpe_schoolfield": lambda a: jp.thermal.sharpe_schoolfield(
        20 * a, a, 0.6, 33, 3 * a
    ),
    "generating_function": lambda a: jp.generating_function(LINEAR, START, a, a / 2, **given(a)),
    "linear.population_generating_function": lambda a: jp.linear.population_generating_function(
        LINEAR, START, a, a / 2, **given(a)
    ),
    "linear.characteristics": lambda a: jp.linear.characteristics(LINEAR, a, a / 2, **given(a)),
    "linear.law": lambda a: (
        jp.linear.law(LINEAR, START, a, populations={"X": 5}, **given(a)).probabilities
    ),
    "linear.moments": lambda a: parts(
        jp.linear.moments(LINEAR, START, a, **given(a)), "mean", "covariance", "event_mean"
    ),
    "linear.extinction_probability": lambda a: [
        jp.linear.extinction_probability(LINEAR, START, a, **given(a)),
        jp.linear.extinction_probability(LINEAR, START, params={"birth": 2 * a, "death": 1.0}),
    ],
    "linear.structure": lambda a: jp.linear.structure(LINEAR, START, **given(a)).initial_rates,
    "linear.pure_death_pgf": lambda a: jp.linear.pure_death_pgf(a, death=a, size=3, z=a / 2),
    "linear.birth_death_pgf": lambda a: jp.linear.birth_death_pgf(a, birth=a, death=1.0, y=a / 2),
    "linear.transit_probabilities": lambda a: jp.linear.transit_probabilities(
        a, passage=jnp.array([a, 2.0]), dissolution=a / 3
    ),
    "linear.poisson_approximation": lambda a: jp.linear.poisson_approximation(
        LINEAR, START, a / 5, a / 2, **given(a)
    ),
    "linear.picard_approximation": lambda a: jp.linear.picard_approximation(
        LINEAR, START, a / 5, a / 2, **given(a)
    ),
    "linear.step_probabilities": lambda a: jp.linear.step_probabilities(LINEAR, a / 5, **given(a)),
    "linear.longest_step": lambda a: jp.linear.longest_step(LINEAR, **given(a)),
    "limits.deterministic_path": lambda a: parts(
        jp.limits.deterministic_path(OPEN, {"X": 0}, a, **given(a)), "mean"
    ),
    "linear_noise": lambda a: parts(jp.linear_noise(OPEN, {"X": 0}, a, **given(a)), "mean", "sd"),
    "limits.equilibrium": lambda a: of_equilibrium(
        jp.limits.equilibrium(OPEN, START, **given(a)), a
    ),
    "limits.stochastic_variation": lambda a: jp.limits.stochastic_variation(
        CROWDED, lambda x: x["X"] ** 2, {"X": 3 * a}, **given(a)
    ),
    "master_equation": lambda a: parts(
        jp.master_equation(OPEN, START, a * jnp.arange(2), limits=LIMITS, **given(a)), "mean", "sd"
    ),
    "master.stationary": lambda a: jp.master.stationary(OPEN, START, limits=LIMITS, **given(a)).sd,
    "master.quasi_stationary": lambda a: parts(
        jp.master.quasi_stationary(CROWDED, START, limits=LIMITS, **given(a)),
        "mean",
        "extinction_rate",
    ),
    "master.extinction_time": lambda a: parts(
        jp.master.extinction_time(CROWDED, START, limits=LIMITS, **given(a)), "mean", "sd"
    ),
    "master.parasite_law": lambda a: jp.master.parasite_law(4, a),
    "master.parasite_limit": lambda a: jp.master.parasite_limit(4, a, "bessel"),
    "process_log_likelihood": lambda a: [
        likelihood(a),
        likelihood(a, likelihood="master", limits=LIMITS),
    ],
}
QUICK = {
    *(name for name in SMOOTH if name.startswith(("thermal", "master.parasite"))),
    *("Process", "master.extinction_time"),
}
# Estimates, each with the function that it estimates. They have no second derivative.
ESTIMATED = {
    "expectation": (
        lambda a: (
            jp.expectation(
                lambda path: path[0, 0], OPEN, START, 1.0, key=KEY, replicates=50_000, **given(a)
            ).value
        ),
        lambda a: jp.master_equation(OPEN, START, 1.0, limits=LIMITS, **given(a)).mean[0, 0],
    ),
    "process_log_likelihood by particles": (
        lambda a: likelihood(a, likelihood="particle", particles=50_000, key=KEY),
        lambda a: likelihood(a, likelihood="master", limits=LIMITS, key=None),
    ),
}
# These work under `jit` and `vmap`, and refuse every derivative.
REFUSED = {
    "limits.quadratic_lyapunov": lambda a: jp.limits.quadratic_lyapunov(focus(a))(START),
    "limits.mean_rotation": lambda a: jp.limits.mean_rotation(CYCLE, focus(a), START, **given(a)),
}
ELSEWHERE = {
    "simulate",  # has no derivative, and warns; see simulation/test_expectation.py
    *("limits.find_equilibria", "limits.linear_lyapunov", "limits.stability_regions"),  # not traced
    "utility_range",
}


def as_one_number(function):
    def total(a):
        values = jnp.concatenate([jnp.ravel(part) for part in jax.tree.leaves(function(a))])
        return values @ jnp.sqrt(1.0 + jnp.arange(len(values)))

    return total


def at_three_points(function, is_double):
    with jax.enable_x64(is_double):
        found = jax.jit(jax.vmap(function))(jnp.array([1 - STEP, 1, 1 + STEP]))
    assert {part.dtype for part in jax.tree.leaves(found)} == {np.dtype(f"f{4 + 4 * is_double}")}
    return np.array(jax.tree.leaves(found))


@cache
def derivatives(name, is_double):
    """The value, its derivative in reverse and in forward mode, and its second derivative."""
    both = jax.value_and_grad(as_one_number(SMOOTH[name]))
    return at_three_points(lambda a: jax.jvp(both, (a,), (jnp.ones_like(a),)), is_double)


@pytest.mark.parametrize(
    ("name", "is_double"),
    [
        pytest.param(name, is_double, marks=() if name in QUICK and is_double else slow)
        for name in SMOOTH
        for is_double in (True, False)
    ],
)
def test_derivatives_agree_with_differences(name, is_double):
    value, slope, *_ = derivatives(name, True)
    first, second = ((part[2] - part[0]) / (2 * STEP) for part in (value, slope))
    expected = np.array([value[1], first, first, second])
    assert abs(first) > 1e-4
    tolerance = 1e-5 if is_double else 2e-3
    found = derivatives(name, is_double)[:, 1]
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance * abs(first))


@slow
@pytest.mark.parametrize("is_double", [True, False])
@pytest.mark.parametrize("name", ESTIMATED)
def test_estimated_derivatives_agree_with_differences_of_the_exact_value(name, is_double):
    estimate, exact = ESTIMATED[name]
    (value,) = at_three_points(exact, True)
    found = at_three_points(lambda a: (jax.grad(estimate)(a), jax.jacfwd(estimate)(a)), is_double)
    # Five standard errors of either estimate.
    np.testing.assert_allclose(found, (value[2] - value[0]) / (2 * STEP), atol=0.06)
    with pytest.raises(jp.InputError, match="no second derivative"):
        jax.eval_shape(jax.hessian(estimate), 1.0)


@slow
@pytest.mark.parametrize("name", REFUSED)
def test_what_rests_on_eigenvectors_refuses_a_derivative(name):
    double, single = (at_three_points(REFUSED[name], is_double) for is_double in (True, False))
    np.testing.assert_allclose(single, double, rtol=2e-3)
    with pytest.raises(jp.InputError, match="eigenvectors"):
        jax.eval_shape(jax.grad(REFUSED[name]), 1.0)


def test_the_walk_leaves_out_no_public_function():
    rooms = "cascade", "limits", "linear", "master", "simulation", "inference.series.likelihood"
    public = {name: getattr(jp, name) for name in jp.__all__}
    for module in ("linear", "limits", "master", "thermal"):
        public |= {f"{module}.{x}": getattr(public[module], x) for x in public[module].__all__}
    functions = {
        name
        for name, value in public.items()
        if inspect.isfunction(value) and value.__module__.removeprefix("jaxpop.").startswith(rooms)
    }
    assert len(functions) > 30
    assert functions - {*SMOOTH, *ESTIMATED, *REFUSED, *ELSEWHERE} == set()


def stepped(shape):
    return jp.Process(
        ["X"], [jp.Event("death", {"X": -1}, lambda x, p, t: shape(t, p["a"]) * x["X"])]
    )


SOLVERS = {
    "linear_noise": lambda *model, **p: jp.linear_noise(*model, **p).mean,
    "master_equation": lambda *model, **p: jp.master_equation(*model, limits=LIMITS, **p).mean,
    "moments": lambda *model, **p: jp.linear.moments(*model, **p).mean,
    "law": lambda *model, **p: jp.linear.law(*model, populations=LIMITS, **p).mean,
    "generating_function": lambda *model, **p: jp.generating_function(*model, 0.5, **p),
    "likelihood": lambda *model, **p: jp.process_log_likelihood(*model, {"X": [1]}, **p),
    "expectation": lambda *model, **p: jp.expectation(jnp.sum, *model, key=KEY, **p).value,
}


@slow
@pytest.mark.parametrize("name", SOLVERS)
def test_no_solver_gives_a_gradient_in_the_time_of_a_jump(name):
    process = stepped(lambda t, a: jnp.where(t < a, 1.0, 2.0))
    with pytest.raises(jp.InputError, match=r"jumps at a time that depends on params\['a'\]"):
        jax.grad(lambda a: SOLVERS[name](process, START, 1.0, params={"a": a}).sum())(0.5)


@pytest.mark.parametrize(
    ("shape", "jumps"),
    [
        (lambda t, a: (t - a) ** 2 < 1e-12, True),
        (lambda t, a: (t + a) % 0.3, True),
        (lambda t, a: jnp.array([1.0, 2.0])[(t * a * 3).astype(int)], True),
        (lambda t, a: jnp.where(t < 3 * a, 1.0, 2.0), False),
        (lambda t, a: jnp.where(t < 0.5, a, 2.0), False),
        (lambda t, a: jnp.interp(t - a, jnp.arange(3) / 5, jnp.array([1.0, 3, 2])), False),
        (lambda t, a: jp.thermal.briere(40 * t, 1e-4, 20 * a, 70 * a), False),
    ],
    ids=["pulse", "saw", "table", "too late", "height", "broken line", "thermal curve"],
)
def test_a_jump_that_moves_is_told_from_a_kink(shape, jumps):
    rates = TracedRates.of(stepped(shape), {"a": jnp.array(0.50037)})
    moving = [rates.names.index("params['a']")]
    assert moving_jumps(rates, moving, 0.0, 1.0).any() == jumps


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jp.master_equation(OPEN, {"X": x}, 1.0, limits=LIMITS, **given(1.0)).mean[0, 0],
        lambda x: jp.master.extinction_time(CROWDED, {"X": x}, limits=LIMITS, **given(1.0)).mean,
        lambda x: jp.generating_function(LINEAR, {"X": x}, 1.0, 0.5, **given(1.0)),
        lambda x: jp.linear.pure_death_pgf(1.0, death=1.0, size=x, z=0.5),
    ],
)
def test_a_start_in_whole_numbers_has_no_gradient(function):
    with pytest.raises(jp.InputError, match="no derivative in"):
        jax.grad(function)(3.0)


def test_the_moments_are_linear_in_the_start():
    def mean(x):
        return jp.linear.moments(LINEAR, {"X": x}, 1.0, **given(1.0)).mean[0, 0]

    assert jax.grad(mean)(3.0) == pytest.approx(np.exp(-0.4))


def test_a_power_of_nobody_has_finite_derivatives():
    def local(x, n):
        return jnp.hstack([part.ravel() for part in linearise(OPEN, x, {"birth": 1.0, "n": n})])

    found = jax.jit(lambda x, n: (local(x, n), jax.jacfwd(local, (0, 1))(x, n)))
    for n, slope in ((0.97, 0), (1.0, -0.25), (1.5, 0), (2.0, 0)):
        for x in (0.0, -1e-12):
            values, slopes = found(np.array([x]), n)
            np.testing.assert_allclose(values, [1, slope, 1], atol=1e-9)
            assert np.isfinite(np.column_stack(slopes)).all()


@pytest.mark.parametrize(
    "hill",
    [
        lambda x, k, n: 1 / (1 + (k / x) ** n),
        lambda x, k, n: (1 + (x / k) ** -n) ** -1,
        jax.jit(lambda x, k, n: 1 / (1 + (k / x) ** 2 * k ** (n - 2) / x ** (n - 2))),
    ],
    ids=["quotient", "negative power", "product"],
)
def test_a_rate_that_divides_by_nobody_has_the_derivatives_of_its_limit(hill):
    event = jp.Event("birth", {"X": 1}, lambda x, p, t: hill(x["X"], p["k"], p["n"]))

    def rate(point):
        return drift(jp.Process(["X"], [event]), point[:1], {"k": point[1], "n": point[2]})[0]

    found = jax.jit(lambda point: (*jax.value_and_grad(rate)(point), jax.jacfwd(rate)(point)))
    for x in (0.0, -1e-12):
        np.testing.assert_allclose(np.hstack(found(np.array([x, 4, 2.5]))), 0, atol=1e-12)
    share = 1 / (1 + 2**2.5)
    slopes = share * (1 - share) * np.array([2.5 / 2, -2.5 / 4, -np.log(2)])
    np.testing.assert_allclose(np.hstack(found(np.array([2, 4, 2.5]))), [share, *slopes, *slopes])


def crowded(shape):
    death = jp.Event("death", {"X": -1}, lambda x, p, t: shape(x["X"], x["Y"], p["a"], t))
    return jp.Process(["Y", "X"], [death])


@pytest.mark.parametrize(
    ("shape", "jumps"),
    [
        (lambda x, y, a, t: jnp.where(x > a, 1.01 * x, x), True),
        (lambda x, y, a, t: jnp.where((x / (x + y) > 1 / a) & (t > 20), 2 * x, x), True),
        (lambda x, y, a, t: jnp.floor(x / a), True),
        (lambda x, y, a, t: jnp.where(x < a, x * (a - x) ** 0.5, 0), False),
        (lambda x, y, a, t: jnp.where(x > 0, a * y / x, 0), False),
        (lambda x, y, a, t: jnp.where(t < a, x, 2 * x), False),
    ],
    ids=["step", "late share", "stairs", "kink", "guard", "in time"],
)
def test_a_jump_in_the_populations_is_told_from_a_kink(shape, jumps):
    assert len(population_jump_warnings(crowded(shape), {"a": jnp.array(50.0)})) == jumps


def test_linear_noise_warns_of_a_jump_in_the_populations_even_when_traced():
    process = crowded(lambda x, y, a, t: jnp.where(x > a, 2 * x, x))
    model = process, {"X": 100}, 1.0
    for function in (
        lambda a: jp.linear_noise(*model, params={"a": a}).mean,
        lambda a: jp.process_log_likelihood(*model, {"X": [30]}, params={"a": a}),
    ):
        with pytest.warns(jp.JaxpopWarning, match="'death' can jump as 'X' changes"):
            jax.eval_shape(function, 50.0)
