"""Ordinary fits from ordinary starts: refits, odd units, bounds and wild first steps."""

import dataclasses
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose, assert_array_equal
from problems import logistic

import jaxnewton as jn
from benchmarks import curves
from jaxnewton import Status

pytestmark = pytest.mark.usefixtures("quick_compilation")
slow = pytest.mark.slow
DATA = Path(__file__).with_name("data")
Y = np.array([1.0, 3, 4])
SECONDS = 1.6e9 + np.arange(3.0)


def table(name):
    return np.loadtxt(DATA / name, delimiter=",", skiprows=1).T


def line(p, x):
    return p[0] + p[1] * x - Y


def test_a_line_restarted_from_its_solution():
    x, start = 100 + np.arange(3.0), np.ones(2)
    for _ in range(3):
        fit = jn.least_squares(line, start, (x,))
        assert fit.success
        assert_allclose(fit.x, [-893 / 6, 1.5])
        assert_allclose(jn.standard_errors(fit), [29.1571, 0.288675], rtol=2e-6)
        start = fit.x


def test_a_line_on_seconds_since_1970():
    fit = jn.least_squares(line, np.ones(2), (SECONDS,))
    assert fit.success
    assert_allclose([fit.x[1], jn.standard_errors(fit)[1]], [1.5, 0.288675], rtol=1e-5)


@slow
def test_the_profile_of_a_line_on_seconds_since_1970():
    ends = jn.profile_intervals(line, jn.least_squares(line, np.ones(2), (SECONDS,)), (SECONDS,))
    assert_allclose([end[1] for end in ends], [-2.16797, 5.16797], rtol=1e-5)


@slow
@pytest.mark.parametrize("logarithmic", [False, True])
def test_data_of_any_size_from_ones(logarithmic):
    t, factors = np.arange(8.0), 10.0 ** np.arange(-12, 13)
    y = 3 * np.exp(-t / 2) * (1 + np.random.default_rng(0).normal(0, 0.01, 8))
    (height, rate), _ = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), t, y)
    link = jnp.exp if logarithmic else jnp.asarray
    residuals = lambda p, y: link(p[0]) * jnp.exp(-p[1] * t) - y
    squares = lambda p, y: jnp.sum(residuals(p, y) ** 2)
    for solver, fun, c in (
        (jn.least_squares, residuals, factors),
        (jn.minimize, squares, factors[:13]),
    ):
        fits = jax.vmap(lambda y, s=solver, f=fun: s(f, np.ones(2), (y,)))(c[:, None] * y)
        assert fits.success.all()
        assert_allclose(link(fits.x[:, 0]), c * height, rtol=1e-6)
        assert_allclose(fits.x[:, 1], rate, rtol=1e-6)


@slow
@pytest.mark.parametrize("side", [1, -1])
def test_a_bound_with_no_slope_and_negative_curvature_is_left(side):
    bounds = [(None, None), (0, None) if side > 0 else (None, 0), (None, None)]
    y, factors = np.array([[1.0, 2], [4, 6], [8, 9]]), 10.0 ** np.arange(-6, 7)

    def one_way_layout(p, y):
        within, means = jnp.exp(2 * p[2]), y.mean(1)
        between = within + 2 * p[1] ** 2
        squares = (
            jnp.sum((y - means[:, None]) ** 2) / within + 2 * jnp.sum((means - p[0]) ** 2) / between
        )
        return (squares + 3 * jnp.log(within * between)) / 2

    fit = lambda c: jn.minimize(one_way_layout, np.zeros(3), (c * y,), bounds=bounds)
    fits = jax.vmap(fit)(factors)
    assert fits.success.all()
    assert_allclose(fits.x[:, 1], side * factors * (23 / 3) ** 0.5, rtol=1e-7)

    t = np.arange(8.0)
    residuals = lambda p, c: p[0] + p[1] ** 2 * t + p[2] * t**2 - c * (1 + 4 * t)
    fits = jax.vmap(lambda c: jn.least_squares(residuals, np.zeros(3), (c,), bounds=bounds))(
        factors
    )
    assert fits.success.all()
    assert_allclose(fits.x[:, 1], side * 2 * factors**0.5, rtol=1e-7)


@slow
def test_a_first_step_does_not_leap_into_rounding_noise():
    *covariates, y = table("counts.csv")
    design = np.column_stack([np.ones_like(y), *covariates])

    def fun(p):
        mean, size = jnp.exp(design @ p[:4]), jnp.exp(p[4])
        choices = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        return -jnp.sum(
            choices + size * jnp.log(size / (size + mean)) + y * jnp.log(mean / (size + mean))
        )

    # Near a log size of 1 the first Hessian is all but singular.
    starts = np.array([[np.log(y.mean()), 0, 0, 0, 1 + d] for d in np.arange(-200, 201) / 1e4])
    fits = jax.vmap(lambda x0: jn.minimize(fun, x0))(starts)
    assert fits.success.all()
    expected = [4.726840, -0.114076, 0.474133, 0.291847, 2.295669]
    assert_allclose(fits.x, np.broadcast_to(expected, starts.shape), atol=1e-6)


def test_puromycin_from_ones():
    conc, rate = table("Puromycin.csv")
    fit = jn.least_squares(lambda p: p[0] * conc / (p[1] + conc) - rate, np.ones(2))
    assert fit.success
    assert_allclose(fit.x, [212.68374, 0.0641213], rtol=1e-6)


@slow
@pytest.mark.parametrize("name", ["Michaelis-Menten", "Hill"])
def test_curves_from_ones_against_scipy(name):
    ours, *peers = curves.count_solved(name, 30)
    assert ours >= max(peers)


@slow
def test_a_profile_on_which_two_rates_merge():
    t = np.arange(12) / 2
    y = np.array([3.02, 1.85, 1.29, 0.83, 0.66, 0.42, 0.38, 0.21, 0.2, 0.09, 0.13, 0.03])
    residuals = lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) - y
    fit = jn.least_squares(residuals, [1, 2, 2, 0.5])
    lower, upper = jn.profile_intervals(residuals, fit, level=0.99)
    assert np.all((lower < fit.x) & (fit.x < upper))
    # The first solve on the way to this end finds a worse minimum.
    held = scipy.optimize.least_squares(lambda q: residuals([*q[:2], lower[2], q[2]]), [3, 1, 0.1])
    assert_allclose(held.cost / fit.fun, 1 + scipy.stats.f.ppf(0.99, 1, 8) / 8, rtol=1e-5)


@slow
@pytest.mark.parametrize(("dtype", "share"), [(np.float64, 0.99), (np.float32, 0.85)])
def test_separable_data_have_no_minimum(dtype, share):
    features = np.random.default_rng(0).normal(size=(500, 40, 2)).astype(dtype)
    fit = lambda *data: jn.minimize(logistic, np.zeros(2, dtype), data)
    fits = jax.vmap(fit)(features, (features.sum(2) > 0).astype(dtype))
    assert_array_equal(fits.success, False)
    assert np.mean(fits.status == Status.NO_MINIMUM) >= share


@slow
def test_messages_name_only_arguments_that_the_function_has():
    joint = lambda u, theta: jnp.sum((u - theta) ** 2) + jnp.sum(theta**2)
    results = {
        jn.least_squares: jn.least_squares(line, np.ones(2), (SECONDS,)),
        jn.curve_fit: jn.curve_fit(lambda x, a, b: a + b * x, np.arange(3.0), Y).fit,
        jn.minimize_marginal: jn.minimize_marginal(joint, np.ones(2), np.zeros(2))[0],
    }
    # The others come only from an argument of `minimize`, or from a `Stop`.
    statuses = [s for s in Status if s <= Status.NO_MINIMUM or s is Status.INVALID_BOUNDS]
    names = set(inspect.signature(jn.minimize).parameters) - {"fun"}
    for function, result in results.items():
        lacking = names - set(inspect.signature(function).parameters)
        for status in statuses:
            for suspects in np.eye(2, dtype=np.int8) * np.int8([[0], [1]]):
                text = dataclasses.replace(result, status=int(status), _suspects=suspects).message
                assert not lacking & set(re.findall(r"\w+", text)), text
