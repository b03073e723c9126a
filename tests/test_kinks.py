"""Minima on kinks: found to rounding, and certified only where they are minima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import status

import jaxnewton as jn
from jaxnewton import Status

pytestmark = pytest.mark.usefixtures("quick_compilation")
slow = pytest.mark.slow
X, Y = np.arange(5.0), np.array([2.0, 1, -1, 1, 2])
START = [1.7, 0, -1, 1]


def broken_line(p, x, y):
    return p[1] + jnp.where(x < p[0], p[2], p[3]) * (x - p[0]) - y


def hinged_squares(p, x, y):
    line = p[1] + p[2] * (x - p[0]) + (p[3] - p[2]) * jnp.maximum(x - p[0], 0)
    return jnp.sum((line - y) ** 2) / 2


def design_at(place, x):
    return np.column_stack([np.ones_like(x), np.minimum(x - place, 0), np.maximum(x - place, 0)])


def least_value_at(place, x, y):
    design = design_at(place, x)
    return np.sum((design @ np.linalg.lstsq(design, y)[0] - y) ** 2) / 2


def test_a_breakpoint_on_a_data_point():
    fit = jn.least_squares(broken_line, START, (X, Y))
    assert status(fit) is Status.CONVERGED
    assert_allclose(fit.x, [2, -5 / 7, -10 / 7, 10 / 7], rtol=1e-12)
    assert "kink" in fit.message and "x[0]" in fit.message and "x[1]" not in fit.message
    assert fit.active_mask is None
    design = design_at(2, X)
    variances = 2 / 7 * np.diag(np.linalg.inv(design.T @ design))
    assert_allclose(jn.standard_errors(fit), [np.nan, *variances**0.5])
    sums = jn.standard_errors(fit, of=lambda p: jnp.stack([p[0] + p[1], 2 * p[1]]))
    assert_allclose(sums, [np.nan, 2 * variances[0] ** 0.5])


@slow
def test_a_kink_beside_a_bound_that_holds():
    bounds = [(0, 4), (-0.5, None), (None, None), (None, None)]
    fit = jn.least_squares(broken_line, START, (X, Y), bounds=bounds)
    assert fit.success
    assert_allclose(fit.x, [2, -0.5, -1.3, 1.3], rtol=1e-12)
    assert_array_equal(fit.active_mask, [0, -1, 0, 0])


@slow
@pytest.mark.parametrize(
    ("solver", "fun"), [(jn.least_squares, broken_line), (jn.minimize, hinged_squares)]
)
@pytest.mark.parametrize(
    ("dtype", "origin"), [(np.float64, 0), (np.float64, 2000), (np.float32, 0)]
)
def test_simulated_breakpoints(solver, fun, dtype, origin):
    rng, x = np.random.default_rng(0), origin + np.linspace(0, 10, 20)
    place, level, left, right = rng.uniform([3, -1, -2, 0.5], [7, 1, -0.5, 2], (1000, 4)).T[
        ..., None
    ]
    offsets = x - origin - place
    y = level + np.where(offsets < 0, left, right) * offsets + rng.normal(0, 0.7, offsets.shape)
    x, y, start = (np.asarray(a, dtype) for a in (x, y, [origin + 5.1, 0, -1, 1]))
    fits = jax.vmap(lambda y: solver(fun, start, (x, y)))(y)
    success, places = np.asarray(fits.success), np.asarray(fits.x[:, 0], float)
    kinked = success & np.isnan(jn.standard_errors(fits))[:, 0]
    assert success.mean() >= 0.99
    assert kinked.mean() > 0.05
    assert np.abs(places[kinked, None] - x).min(1).max() <= 8 * np.finfo(dtype).eps * x.max()
    if dtype is np.float64:
        for i in np.flatnonzero(kinked):
            before, at, after = (least_value_at(places[i] + h, x, y[i]) for h in (-1e-6, 0, 1e-6))
            assert_allclose(fits.fun[i], at, rtol=1e-9)
            assert at < min(before, after)


@slow
def test_several_kinks_at_once():
    """With an orthogonal design, the lasso is the soft threshold."""
    centres = np.random.default_rng(0).normal(0, 1.5, (200, 4))
    lasso = lambda x, centre: jnp.sum((x - centre) ** 2 / 2 + jnp.abs(x))
    for start in (np.zeros(4), np.full(4, 0.7)):
        fits = jax.vmap(lambda c, x0=start: jn.minimize(lasso, x0, (c,)))(centres)
        assert fits.success.all()
        assert_allclose(fits.x, np.sign(centres) * np.maximum(np.abs(centres) - 1, 0), atol=1e-8)


@slow
def test_a_kink_across_parameters_certifies_no_false_minimum():
    """No parameter alone can leave the line x[0] = tilt * x[1], along which f falls to zero."""
    fun = lambda x, tilt: 5 * jnp.abs(x[0] - tilt * x[1]) + (x[0] - tilt) ** 2 + (x[1] - 1) ** 2
    rng = np.random.default_rng(0)
    tilts = rng.choice([-1, 1], 500) * 10 ** rng.uniform(-3, 3, 500)
    fits = jax.vmap(lambda x0, t: jn.minimize(fun, x0, (t,)))(rng.normal(size=(500, 2)), tilts)
    assert np.all(~fits.success | (fits.fun < 1e-8))


@slow
def test_rounding_noise_is_no_kink():
    y = np.random.default_rng(0).binomial(12, 0.5, (2000, 20)).astype(float)
    y = y[y.var(1) < y.mean(1)]

    def negative_binomial(x, y):
        mean, size = jnp.exp(x[0]), jnp.exp(jnp.minimum(x[1], 200))
        choices = jax.lax.lgamma(y + size) - jax.lax.lgamma(size)
        return -jnp.sum(
            choices + size * jnp.log(size / (size + mean)) + y * jnp.log(mean / (size + mean))
        )

    starts = np.column_stack([np.log(y.mean(1)), np.linspace(0, 35, len(y))])
    assert not jax.vmap(lambda x0, y: jn.minimize(negative_binomial, x0, (y,)))(
        starts, y
    ).success.any()


@slow
def test_a_parameter_moves_with_its_kink():
    solution = lambda x, y: jn.least_squares(broken_line, START, (x, y)).x
    by_x, by_y = jax.jit(jax.jacrev(solution, (0, 1)))(X, Y)
    assert_allclose(by_x[0], [0, 0, 1, 0, 0], atol=1e-9)
    assert_allclose(by_x.sum(1), [1, 0, 0, 0], atol=1e-9)
    assert_allclose(by_y, [np.zeros(5), *np.linalg.pinv(design_at(2, X))], atol=1e-9)
