"""`least_squares`, against NIST, SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from problems import member, status

import jaxnewton as jn
from benchmarks import nist_problems
from jaxnewton import Status

slow = pytest.mark.slow
T = np.linspace(0, 4, 20)
SIGMA = np.linspace(0.02, 0.1, 20)
Y = 3 * np.exp(-1.3 * T) + 0.5 + np.random.default_rng(0).normal(0, SIGMA)
START = np.array([1.0, 1.0, 0.0])


def model(t, a, k, c):
    return a * jnp.exp(-k * t) + c


def jacobian(x, y=Y, sigma=1.0):
    decay = jnp.exp(-x[1] * T)
    return jnp.stack([decay, -x[0] * T * decay, jnp.ones(20)], axis=1) / jnp.reshape(sigma, (-1, 1))


def residuals(x, y=Y, sigma=1.0):
    return (model(T, *x) - y) / sigma


def by_scipy(y=Y, **options):
    slope = lambda t, *x: np.asarray(jacobian(x))
    x, cov = scipy.optimize.curve_fit(
        model, T, y, START, jac=slope, xtol=1e-14, ftol=1e-14, **options
    )
    return x, np.diag(cov) ** 0.5


@slow
def test_agrees_with_curve_fit():
    for sigma in (np.ones(20), SIGMA):
        fit = jn.least_squares(residuals, START, (Y, sigma))
        assert fit.success
        assert_allclose([fit.x, jn.standard_errors(fit)], by_scipy(sigma=sigma), rtol=1e-6)
    assert_allclose(
        jn.standard_errors(fit, dispersion=1),
        by_scipy(sigma=SIGMA, absolute_sigma=True)[1],
        rtol=1e-6,
    )
    slopes = jacobian(fit.x, sigma=SIGMA)
    assert_allclose(fit.hess, slopes.T @ slopes)
    assert_allclose(fit.residuals, residuals(fit.x, Y, SIGMA), atol=1e-12)
    assert_allclose([2 * fit.fun, 17 * fit.dispersion], np.sum(fit.residuals**2))
    x, errors = by_scipy(sigma=SIGMA)
    assert f"x[1]: {x[1]:<13.7g} +- {errors[1]:.4g}" in repr(fit)


@slow
@pytest.mark.parametrize("name", ["Bennett5", "BoxBOD", "Hahn1", "Lanczos1", "MGH10", "Thurber"])
def test_nist(name):
    problem = nist_problems.load(name)
    fits = jax.vmap(lambda x0: jn.least_squares(problem.residuals, x0))(problem.starts)
    assert fits.success.all()
    assert fits.nit.max() < 200
    assert nist_problems.digits(fits.x, problem.estimates) >= 6
    digits = nist_problems.digits(jn.standard_errors(fits), problem.errors)
    assert digits >= (2 if name == "Lanczos1" else 5)


@jax.custom_vjp
def reverse_only(x):
    return residuals(x)


reverse_only.defvjp(lambda x: (residuals(x), x), lambda x, w: (w @ jacobian(x),))


def on_host(x):
    compute = lambda x: np.asarray(x[0]) * np.exp(-np.asarray(x[1]) * T) + np.asarray(x[2]) - Y
    return jax.pure_callback(compute, jax.ShapeDtypeStruct((20,), float), x)


@slow
@pytest.mark.parametrize(
    ("function", "options"),
    [
        (on_host, {"jac": "fd"}),
        (on_host, {"jac": jacobian}),
        (reverse_only, {}),
        (residuals, {"stop": jn.Stop(gtol=1e-7), "history": True}),
    ],
    ids=["fd", "jac", "reverse only", "stop"],
)
def test_other_routes(function, options):
    fit = jn.least_squares(function, START, **options)
    assert fit.success
    assert_allclose([fit.x, jn.standard_errors(fit)], by_scipy(), rtol=1e-5)


@slow
def test_pytrees_aux_and_bounds():
    def parts(p):
        values = residuals([p["a"], p["k"], p["c"]])
        return {"early": values[:8].reshape(2, 4), "late": values[8:]}, 1 / p["k"]

    bounds = jn.Bounds({"c": 0.4}, {"c": 0.4, "a": 2.5})
    start = {"a": 1.0, "k": 1.0, "c": 0.0}
    jac = jax.jacobian(lambda p: parts(p)[0])
    fit = jn.least_squares(parts, start, bounds=bounds, has_aux=True, jac=jac)
    (k,), cov = scipy.optimize.curve_fit(lambda t, k: model(t, 2.5, k, 0.4), T, Y, [1], ftol=1e-14)
    errors = jn.standard_errors(fit)
    assert fit.success
    assert_allclose([fit.x["k"], 1 / fit.aux], k, rtol=1e-6)
    assert_allclose([errors[key] for key in "akc"], [np.nan, cov[0, 0] ** 0.5, 0], rtol=1e-5)
    assert fit.residuals["early"].shape == (2, 4)
    assert "(fixed)" in repr(fit)
    assert "(at upper bound)" in repr(fit)


@slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_batch_in_odd_units_with_a_bad_member(dtype):
    y = (Y + np.random.default_rng(1).normal(0, 0.05, (200, 20))).astype(dtype)
    t = T.astype(dtype)  # JAX keeps the dtype that it first gave to a NumPy constant.
    y[7, 3], y[8] = np.nan, model(T, 2, 0.7, 0.1)
    units = np.array([1e-5, 1e5, 1] if dtype is np.float32 else [1e-15, 1e15, 1e8], dtype)
    with jax.enable_x64(dtype is np.float64):
        fit = lambda y: jn.least_squares(
            lambda x: model(t, *(x / units)) - y, START.astype(dtype) * units
        )
        fits = jax.vmap(fit)(y)
        errors = np.asarray(jn.standard_errors(fits)) / units
    x = np.asarray(fits.x) / units
    assert_array_equal(fits.status, np.where(np.arange(200) == 7, Status.NONFINITE_START, 0))
    assert np.isnan(errors[7]).all()
    assert_allclose(x[8], [2, 0.7, 0.1], rtol=1e-4)
    for i in (0, 9, 199):
        assert_allclose([x[i], errors[i]], by_scipy(y[i].astype(float)), rtol=1e-3)


@slow
@pytest.mark.parametrize(("n", "last"), [(9, 2), (5, 1.03)])
def test_an_ill_conditioned_jacobian_keeps_its_digits(n, last):
    design = np.vander(np.linspace(1, last, 60), n)
    y = design @ np.ones(n) + np.random.default_rng(0).normal(0, 1e-6, 60)
    assert np.linalg.cond(design) > 5e8
    fit = jn.least_squares(lambda x: design @ x - y, np.zeros(n))
    inverse = np.linalg.pinv(design)
    assert fit.success
    assert_allclose(fit.x, np.linalg.lstsq(design, y)[0], rtol=1e-4)
    assert_allclose(
        jn.standard_errors(fit, dispersion=1), np.linalg.norm(inverse, axis=1), rtol=1e-5
    )


@slow
def test_large_residuals_converge_fast():
    t = np.arange(1, 21) / 5
    brown = lambda x: (
        (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2
    )
    fit = jn.least_squares(brown, [25.0, 5, -5, -1])
    assert fit.success
    assert fit.nit < 30
    assert_allclose(2 * fit.fun, 85822.2, rtol=1e-6)  # More, Garbow and Hillstrom, problem 16.


@slow
def test_saddles_and_lost_rank():
    solve = jax.vmap(
        lambda x0, c: jn.least_squares(lambda x: jnp.stack([x[0] ** 2 + c, x[1] - 2]), x0)
    )
    fits = solve(np.array([[0.0, 2], [0, 0], [0, 2], [1, 0]]), np.array([-1.0, -1, 1, 1]))
    assert_array_equal(fits.status, [0, 0, Status.SINGULAR, Status.SINGULAR])
    assert_allclose(np.abs(fits.x), [[1, 2], [1, 2], [0, 2], [0, 2]], atol=1e-6)
    assert member(fits, 3).message.startswith("x[0] can change")
    fit = jn.least_squares(lambda x: residuals(x)[:2], START)
    assert status(fit) is Status.SINGULAR
    assert fit.fun < 1e-20
    assert np.isnan(fit.dispersion)


@slow
def test_a_redundant_model_keeps_the_errors_that_exist():
    t, y = np.arange(5.0), np.array([255.0, 349, 449, 554, 658])
    starts = np.random.default_rng(0).uniform([0.5, -0.2, -1], [20, 0.5, 3], (100, 3))
    starts[:2] = [5, 0.1, 1], [1, 0, 0]
    fits = jax.vmap(lambda x0: jn.least_squares(lambda x: x[0] * jnp.exp(x[1] * t + x[2]) - y, x0))(
        starts
    )
    _, cov = scipy.optimize.curve_fit(
        lambda t, a, b: a * np.exp(b * t), t, y, [200, 0.2], ftol=1e-14
    )
    product, rate = np.diag(cov) ** 0.5
    assert_array_equal(fits.status, Status.SINGULAR)
    assert_allclose(jn.standard_errors(fits), np.tile([np.nan, rate, np.nan], (100, 1)), rtol=1e-5)
    assert_allclose(jn.standard_errors(fits, of=lambda x: x[0] * jnp.exp(x[2])), product, rtol=1e-5)


@slow
def test_derivatives_use_the_true_hessian():
    def summary(y):
        fit = jn.least_squares(residuals, START, (y,))
        return fit.x[1] + jn.standard_errors(fit)[1]

    direction = np.random.default_rng(2).normal(size=20)
    ahead, behind = (np.sum(by_scipy(Y + h * direction), axis=0)[1] for h in (1e-4, -1e-4))
    assert_allclose(jax.grad(summary)(Y) @ direction, (ahead - behind) / 2e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("function", "options", "text"),
    [
        (3, {}, "residuals must be a function"),
        (lambda x: x[:0], {}, "residuals returned nothing"),
        (lambda x: x, {"has_aux": True}, "residuals must return a pair"),
        (lambda x: x, {"jac": lambda x: x}, r"of shape \(2, 2\)"),
        (lambda x: x, {"bounds": ([0, 0], [1, 5])}, r"Bounds\(lower, upper\)"),
    ],
)
def test_wrong_calls(function, options, text):
    with pytest.raises((TypeError, ValueError), match=text):
        jn.least_squares(function, [1.0, 2.0], **options)
