import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpop.numerics.enclosure import CannotEnclose, enclose

TABLE = np.array([3.0, 0.5, 9.0, 2.0, 2.0, 7.0, 1.0])
FUNCTIONS = {
    "waves": lambda t: jnp.sin(3 * t) * jnp.cos(t - 1) - 2 * jnp.cos(-7 * t),
    "powers": lambda t: (t - 2) ** 2 - (t - 3) ** 3 + (t - 1.0) ** 2.0 + 2**t + (t + 4) ** -2,
    "pole": lambda t: 1 / (t - 2.5) + (t - 1) ** -1,
    "hill": lambda t: jnp.abs(t) ** 1.5 / (1 + jnp.sqrt(jnp.abs(t))),
    "logs": lambda t: jnp.log(t + 4) - jnp.log1p(jnp.square(t)) + jnp.expm1(-t),
    "soft": lambda t: jax.nn.softplus(t) + jax.nn.sigmoid(-t) + jax.nn.relu(t) + jnp.tanh(t),
    "window": lambda t: jnp.where((t > 1) & ~(t >= 2) | (t < -1), 5 * t, -t) + (t <= 3),
    "guarded root": lambda t: jnp.where(t > 1, jnp.sqrt(t - 1), 0),
    "clip": lambda t: jnp.clip(4 - t, 0, 3) * jnp.maximum(t, 1) + jnp.heaviside(t - 2, 0.5),
    "period": lambda t: t % 1.5 + jnp.fmod(t, 0.7) + t // 2 + t % -2,
    "broken line": lambda t: jnp.interp(t, np.arange(7.0) / 2, TABLE),
    "yearly line": lambda t: jnp.interp(t % 2, np.arange(7.0) / 3, TABLE, left=0.0),
    "extrapolated": lambda t: jnp.interp(
        t, np.arange(7.0) / 4, TABLE, "extrapolate", "extrapolate"
    ),
    "daily table": lambda t: jnp.asarray(TABLE)[jnp.floor(t).astype(int) % 7],
    "sorted table": lambda t: jnp.asarray(TABLE)[jnp.searchsorted(np.arange(6.0), t)],
    "harmonics": lambda t: (TABLE - 3) @ jnp.cos(np.arange(7) * t) + jnp.sum(TABLE * t),
    "select": lambda t: jnp.select([t < 0, t < 2], [-t, t * t], 9.0),
    "branches": lambda t: jax.lax.cond(t > 1, jnp.sin, jnp.exp, t),
    "piecewise": lambda t: jnp.piecewise(t, [t < 0, t > 2], [jnp.cos, 4.0, lambda t: -t]),
}


@pytest.fixture(scope="module")
def windows():
    """For each function: its values on 400 windows of every length, and their bounds."""
    generator = np.random.default_rng(0)
    lows, widths = generator.uniform(-3, 5, 400), np.geomspace(1e-7, 6, 400)
    points = lows[:, None] + widths[:, None] * np.linspace(0, 1, 101)

    def functions(t):
        return [function(t) for function in FUNCTIONS.values()]

    bounds = jax.jit(jax.vmap(lambda *ends: enclose(functions, *ends)))(lows, points[:, -1])
    values = jax.jit(jax.vmap(jax.vmap(functions)))(points)
    return dict(zip(FUNCTIONS, zip(values, *bounds, strict=True), strict=True))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_bounds_hold_and_close_in(name, windows):
    values, low, high = map(np.asarray, windows[name])
    assert (low <= values.min(axis=1) + 1e-12).all()
    assert (high >= values.max(axis=1) - 1e-12).all()
    assert np.median((high - low)[:50]) < 1e-4


def test_an_unknown_operation_is_named():
    with pytest.raises(CannotEnclose, match="lgamma"):
        jax.eval_shape(lambda t: enclose(lambda t: [jax.lax.lgamma(t)], t, t + 1), 1.0)
