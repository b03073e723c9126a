"""Cases that other solvers get wrong. Each holds under jit and as one member of a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from problems import alone_and_in_a_batch, logistic, logistic_data, rosenbrock, status

import jaxnewton as jn
from jaxnewton import Status

START = [-1.2, 1.0]


def saddle(x):
    return x[0] ** 2 + x[1] ** 4 - x[1] ** 2


@pytest.mark.parametrize(
    ("fun", "x0", "lowest"),
    [
        (saddle, [0.0, 0.0], -0.25),
        (saddle, [1.0, 0.0], -0.25),
        (jnp.cos, 0.0, -1),
        (lambda x: x[0] * x[1] + jnp.sum(x**4), [0.0, 0.0], -0.125),
        (lambda x: x**6 - x**4, 0.0, -4 / 27),
        (lambda x: x**3 + x**4, 1.0, -27 / 256),
    ],
)
def test_leaves_saddles_maxima_and_inflections(fun, x0, lowest):
    for result in alone_and_in_a_batch(fun, x0):
        assert result.success
        assert_allclose(result.fun, lowest, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "x0", "expected"),
    [
        (lambda x: x**4 - x, 0.0, 0.25 ** (1 / 3)),
        (lambda x: x**4 - x, 1e-40, 0.25 ** (1 / 3)),
        (lambda x: x - jnp.log(x), 10.0, 1),
        (lambda x: jnp.where(x > 0, x - jnp.log(x), -jnp.inf), 10.0, 1),
        # The value is finite and lower at negative x, but the gradient is NaN.
        (lambda x: jnp.where(x > 0, x - 2 * jnp.sqrt(x), -5.0), 10.0, 1),
        (lambda x: jnp.sqrt(1 + (x + 2) ** 2) + 0 * jnp.log(x + 3), 4.0, -2),
        (lambda x: jnp.exp(x) - 1 - x, 1e-9, 0),
    ],
)
def test_zero_hessians_and_nonfinite_trials(fun, x0, expected):
    for result in alone_and_in_a_batch(fun, x0):
        assert result.success
        assert_allclose(result.x, expected, atol=2e-8)


def test_an_offset_costs_neither_accuracy_nor_halvings():
    plain = jn.minimize(rosenbrock, START)
    for result in alone_and_in_a_batch(lambda x: rosenbrock(x) + 1e9, START):
        assert result.success
        assert_allclose(result.x, 1, atol=2e-8)
        assert result.nfev - result.nit <= plain.nfev - plain.nit


@pytest.mark.slow
def test_a_sum_over_many_rows_needs_no_halving():
    data = logistic_data(50_000, 3)
    expected = sm.Logit(data[1], data[0]).fit(disp=0, tol=1e-14).params
    for result in alone_and_in_a_batch(logistic, np.zeros(3), data, tol=1e-14):
        assert result.success
        assert result.nfev == result.nit + 1
        assert_allclose(result.x, expected, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factor", "units"), [(1e-12, [1, 1]), (1e12, [1, 1]), (1, [1e-6, 1e6]), (1e-12, [1e6, 1e-6])]
)
def test_scaling_does_not_move_the_minimiser(factor, units):
    units = np.array(units, float)
    fun = lambda x, factor, units: factor * rosenbrock(x / units)
    for result in alone_and_in_a_batch(fun, START * units, (float(factor), units)):
        assert result.success
        assert_allclose(result.x, units, rtol=1e-7)


@pytest.mark.slow
def test_raw_regression_columns():
    data = sm.datasets.longley.load_pandas()
    features, y = np.asarray(sm.add_constant(data.exog)), np.asarray(data.endog)
    fun = lambda w: jnp.sum((features @ w - y) ** 2)
    for result in alone_and_in_a_batch(fun, np.zeros(7)):
        assert result.success
        assert_allclose(result.x, sm.OLS(y, features).fit().params, rtol=1e-7)


def separable(w, dtype=float):
    features = logistic_data(40, 2)[0].astype(dtype)
    return logistic(w, features, (features.sum(1) > 0).astype(dtype))


def partly_separable(w):
    features, labels = logistic_data(40, 1)
    rare = (labels == 1) & (np.arange(40) < 9)
    return logistic(w, np.column_stack([features, rare]), labels)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda x: x, 0.0),
        (lambda x: -(x**2), 1.0),
        (lambda x: x**3, 1.0),
        (lambda x: jnp.exp(-x), 0.0),
        (lambda x: -jnp.log(x), 1.0),
        (lambda x: x[0] ** 2 + x[1], [1.0, 1.0]),
        (separable, [0.0, 0.0]),
        (partly_separable, [0.0, 0.0]),
        (lambda x: jnp.exp(-x), np.float32(0)),
        (lambda w: separable(w, np.float32), np.zeros(2, np.float32)),
    ],
)
def test_no_minimum(fun, x0):
    for result in alone_and_in_a_batch(fun, x0):
        assert status(result) is Status.NO_MINIMUM
        assert not result.success
        assert result.nit < 100
        assert "unbounded" in result.message
        assert np.isfinite(result.fun)


def duplicate_columns(w):
    features, labels = logistic_data(200, 2)
    return logistic(w, features[:, [0, 1, 1]], labels)


def collinear_columns(w):
    features, y = logistic_data(200, 2)
    return jnp.sum((np.column_stack([features, features @ [0.3, 1.7]]) @ w - y) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda x: (x[0] + x[1] - 1) ** 2, [3.0, 1.0]),
        (lambda x: (x[0] - 1) ** 2, [3.0, 1.0]),
        (lambda x: (jnp.sum(x**2) - 1) ** 2, [0.3, 0.1]),
        (lambda x: (x[0] * x[1] - 3) ** 2, [3.0, 2.0]),
        (lambda x: jnp.sum(x**4), [1.0, 2.0]),
        (duplicate_columns, [0.0, 0.0, 0.0]),
        (collinear_columns, [0.0, 0.0, 0.0]),
    ],
)
def test_singular_minima(fun, x0):
    for result in alone_and_in_a_batch(fun, x0):
        assert status(result) is Status.SINGULAR
        assert not result.success
        assert result.nit < 60
        assert_allclose(jax.grad(fun)(result.x), 0, atol=1e-8)
        assert np.isnan(result.hess_inv).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun", [jnp.log, lambda x: jnp.sqrt(x + 1), lambda x: (x + 1) ** 1.5, lambda x: 1 / (x + 1)]
)
def test_nonfinite_start(fun):
    for result in alone_and_in_a_batch(fun, -1.0):
        assert status(result) is Status.NONFINITE_START
        assert (result.nit, result.x) == (0, -1)


def test_a_wrong_gradient_exhausts_the_halving():
    for result in alone_and_in_a_batch(lambda x: x**2, 3.0, jac=lambda x: -2 * x):
        assert status(result) is Status.LINE_SEARCH_FAILED
        assert (result.x, result.fun) == (3, 9)
        assert "jac" in result.message


@pytest.mark.parametrize("fun", [lambda x: jnp.abs(x - 1), lambda x: jnp.abs(x - 1) + x**2 / 7])
def test_a_minimum_on_a_kink(fun):
    for result in alone_and_in_a_batch(fun, 3.3):
        assert result.success
        assert "kink" in result.message
        assert_allclose(result.x, 1, atol=1e-14)


def test_max_half_bounds_the_halvings():
    # Newton's step takes x to -x^3, so from 2 it must be halved twice.
    solve = lambda n: jn.minimize(lambda x: jnp.sqrt(1 + x**2), 2.0, method=jn.Newton(max_half=n))
    assert status(solve(1)) is Status.LINE_SEARCH_FAILED
    assert solve(1).nfev == 3
    assert solve(2).success


def test_maxiter():
    needed = int(jn.minimize(rosenbrock, START).nit)
    limits = jnp.array([0, 1, 2, 3, 4, 5, needed - 1, needed])
    solve = lambda maxiter: jn.minimize(rosenbrock, START, maxiter=maxiter)
    alone = jax.tree.map(lambda *leaves: np.stack(leaves), *map(solve, limits.tolist()))
    for results in (alone, jax.vmap(solve)(limits)):
        assert_array_equal(results.nit, limits)
        assert_array_equal(results.status, [Status.MAXITER] * 7 + [Status.CONVERGED])
        assert_array_equal(results.x[0], START)
        assert np.all(np.diff(results.fun) < 0)
    assert jn.minimize(rosenbrock, [1.0, 1.0], maxiter=0).success


def test_float32_rosenbrock():
    starts = np.random.default_rng(0).uniform(-2, 2, (10_000, 2)).astype(np.float32)
    with jax.enable_x64(False):
        results = jax.vmap(lambda x0: jn.minimize(rosenbrock, x0))(starts)
        alone = jn.minimize(rosenbrock, START)
    for result in (results, alone):
        assert np.all(result.success)
        assert_allclose(result.x, 1, atol=1e-5)


def test_float32_logistic_fits():
    features, labels = logistic_data(100, 4, (10_000,))
    features = (features * [1, 3, 10, 30]).astype(np.float32)
    with jax.enable_x64(False):
        fit = lambda *data: jn.minimize(logistic, jnp.zeros(4), data)
        results = jax.vmap(fit)(features, labels.astype(np.float32))
    assert np.all(results.success)
    for i in range(20):
        expected = sm.Logit(labels[i], features[i].astype(float)).fit(disp=0).params
        assert_allclose((np.asarray(results.x[i]) - expected) * [1, 3, 10, 30], 0, atol=1e-5)


@jax.custom_jvp
def log_cos(x):
    return jnp.log(jnp.cos(x))


log_cos.defjvps(lambda dx, _, x: -jnp.tan(x) * dx)


@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        (lambda x: (jnp.tanh(x) - 0.5) ** 2, np.arctanh(0.5)),
        (lambda x: -log_cos(x) - x, np.pi / 4),
    ],
    ids=["tanh", "custom rule"],
)
def test_derivatives_that_use_other_primitives_than_the_objective(fun, expected):
    for result in alone_and_in_a_batch(fun, 0.2):
        assert result.success
        assert_allclose(result.x, expected, rtol=1e-8)
