import numpy as np

from jaxpop.numerics.interpolation import interpolate


def test_many_tables_at_once_are_numpys_one_at_a_time():
    rng = np.random.default_rng(0)
    for points in (1, 2, 7, 64, 65):
        knots, values = rng.random((points, 3, 1)).cumsum(axis=0), rng.normal(size=(points, 1, 4))
        x = rng.uniform(-1, points, (20, 3, 4))
        found = interpolate(x, knots, values)
        for i, j in np.ndindex(3, 4):
            expected = np.interp(x[:, i, j], knots[:, i, 0], values[:, 0, j])
            np.testing.assert_allclose(found[:, i, j], expected, atol=1e-12)


def test_a_clock_that_stands_still_gives_the_first_moment():
    assert interpolate(np.ones(1), np.array([0.0, 1, 1, 2]), np.arange(4.0)) == 1
