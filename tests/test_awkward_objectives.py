"""Objectives whose derivatives, precision or shapes are easy to get wrong, on either path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxnewton as jn


def naive_logistic(b, x, y):
    z = b[0] + b[1] * x
    return jnp.sum(jnp.log(1 + jnp.exp(z)) - y * z)


def test_a_naive_logistic_in_float32():
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 0.9, 50_000)
    y = rng.logistic(size=x.size) < x - 2
    expected = sm.Logit(y, sm.add_constant(x)).fit(disp=0)
    data = x.astype("float32"), y.astype("float32")
    fit = jn.minimize(naive_logistic, np.zeros(2, "float32"), data)
    assert fit.success
    assert_allclose(fit.x, expected.params, rtol=1e-3)
    assert_allclose(jn.standard_errors(fit), expected.bse, rtol=1e-2)


@pytest.mark.parametrize("plain", ["0", "1"])
@pytest.mark.parametrize("looped", [False, True])
def test_a_naive_logistic_with_a_far_point(monkeypatch, plain, looped):
    monkeypatch.setenv("JAXNEWTON_PLAIN", plain)
    by_rows = lambda b, *rows: jax.lax.map(lambda row: naive_logistic(b, *row), rows).sum()
    x, y = np.append(np.arange(8.0), 600), np.array([0.0, 0, 1, 0, 1, 0, 1, 1, 1])
    fit = jn.minimize(by_rows if looped else naive_logistic, np.zeros(2), (x, y))
    assert fit.success
    assert_allclose(jn.standard_errors(fit), [1.732866, 0.432242], rtol=1e-5)


@pytest.mark.parametrize("members, rows", [(1, 1_000_000), (8, 60_000)])
def test_a_long_sum_in_float32(members, rows):
    y = np.random.default_rng(0).normal(3, 2, (members, rows)).astype("float32")
    fun = lambda p, y: -jnp.sum(jax.scipy.stats.norm.logpdf(y, p[0], jnp.exp(p[1])))
    fits = jax.vmap(lambda y: jn.minimize(fun, np.zeros(2, "float32"), y))(y)
    exact = rows / 2 * (np.log(2 * np.pi * y.astype(float).var(1)) + 1)
    assert fits.success.all()
    assert_allclose(fits.fun, exact, rtol=4e-7)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_a_float32_start_with_float64_data(transform):
    t = np.linspace(0, 4, 12)
    y = np.outer(np.arange(1, 10), np.exp(-t / 2))
    residuals, x0 = lambda p, y: p[0] * jnp.exp(-p[1] * t) - y, np.ones(2, "float32")
    squares = lambda p, y: jnp.sum(residuals(p, y) ** 2)
    for solve in (
        lambda y: jn.least_squares(residuals, x0, y),
        lambda y: jn.minimize(squares, x0, y),
    ):
        fits, one = transform(jax.vmap(solve))(y), transform(solve)(y[2])
        assert fits.x.dtype == np.float32
        assert_allclose(fits.x, np.stack([np.arange(1, 10), np.full(9, 0.5)], 1), rtol=1e-4)
        assert_allclose(one.x, [3, 0.5], rtol=1e-4)


def test_variable_projection():
    t = np.linspace(0, 5, 30)
    y = np.random.default_rng(0).normal(2 * np.exp(-t / 2) + 3 * np.exp(-3 * t), 0.01, (9, 30))

    def residuals(rates, y):
        basis = jnp.exp(-t[:, None] * rates)
        return basis @ (jnp.linalg.pinv(basis) @ y) - y

    fits = jax.vmap(lambda y: jn.least_squares(residuals, np.array([0.3, 2.0]), y))(y)
    model = lambda t, j, k, a, b: a * np.exp(-j * t) + b * np.exp(-k * t)
    expected = [scipy.optimize.curve_fit(model, t, own, [0.5, 3, 2, 3])[0][:2] for own in y]
    assert fits.success.all()
    assert_allclose(fits.x, expected, rtol=1e-5)


def test_a_power_of_a_ramp():
    t = np.linspace(0, 10, 40)
    y = np.random.default_rng(0).normal(2 * np.maximum(t - 3.1, 0) ** 1.5, 0.1)
    residuals = lambda p: p[0] * jax.nn.relu(t - p[1]) ** 1.5 - y
    expected = scipy.optimize.curve_fit(
        lambda t, a, s: a * np.maximum(t - s, 0) ** 1.5, t, y, [1, 2]
    )
    for fit in (
        jn.least_squares(residuals, [1, 2]),
        jn.minimize(lambda p: jnp.sum(residuals(p) ** 2), [1, 2]),
    ):
        assert fit.success
        assert_allclose(fit.x, expected[0], rtol=1e-6)


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize("size", ["members", "3"])
def test_export_of_a_batch(size):
    solve = jax.vmap(lambda c: jn.minimize(lambda x: jnp.cosh(x - c), 0.0).x)
    exported = jax.export.export(jax.jit(solve))(
        jax.ShapeDtypeStruct(jax.export.symbolic_shape(size), float)
    )
    assert "custom_call @jaxnewton" not in exported.mlir_module()
    assert_allclose(exported.call(np.arange(3.0)), np.arange(3), atol=1e-6)


def _with_rule(rule, **options):
    product = jax.custom_jvp(lambda a, b: a * b)
    product.defjvp(
        lambda primals, tangents: (product(*primals), rule(*primals, *tangents)), **options
    )
    return product


def _told_of_zeros(factor):
    def rule(a, b, da, db):
        is_constant = isinstance(db, jax.custom_derivatives.SymbolicZero)
        return factor * da * b if is_constant else da * b + a * db

    return lambda x: _with_rule(rule, symbolic_zeros=True)(x, 2.0)


@pytest.mark.parametrize(
    "funs",
    [
        [
            lambda x: _with_rule(lambda a, b, da, db: da * b)(x, x**2),
            lambda x: _with_rule(lambda a, b, da, db: a * db)(x, x**2),
        ],
        [_told_of_zeros(1.0), _told_of_zeros(3.0)],
    ],
)
def test_objectives_that_differ_only_in_a_derivative_rule(funs):
    slopes = [jn.minimize(fun, 3.0, maxiter=0).jac for fun in funs]
    assert slopes[0] != slopes[1]
    assert slopes == [jax.grad(fun)(3.0) for fun in funs]
