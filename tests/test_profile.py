"""Profile intervals, against closed forms and lme4."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
import statsmodels.api as sm
from compiling import nothing_compiles
from mixed_models import DYE, DYE_START, SLEEP, SLEEP_START, dye_joint, sleep_joint
from numpy.testing import assert_allclose

import jaxnewton as jn

pytestmark = pytest.mark.usefixtures("quick_compilation")
slow = pytest.mark.slow

QUANTILE = scipy.stats.chi2.ppf(0.95, 1)
Y = np.random.default_rng(0).normal(3, 2, 12)


def normal(p, y):
    return -jax.scipy.stats.norm.logpdf(y, p["mean"], p["sd"]).sum()


def normal_ends(y, quantile):
    n, sd = y.size, y.std()
    half = sd * np.sqrt(np.expm1(quantile / n))
    ratios = [-scipy.special.lambertw(-np.exp(-1 - quantile / n), k).real for k in (-1, 0)]
    return [[y.mean() + s * half, sd / np.sqrt(r)] for s, r in zip((-1, 1), ratios, strict=True)]


def as_rows(ends):
    return np.array([jax.tree.leaves(end) for end in ends])


@slow
def test_a_normal_sample():
    fit = jn.minimize(normal, {"mean": 0.0, "sd": 1.0}, Y)
    assert_allclose(as_rows(jn.profile_intervals(normal, fit, Y)), normal_ends(Y, QUANTILE))

    other = jn.minimize(normal, {"mean": 0.0, "sd": 1.0}, 1e3 * Y)
    with nothing_compiles():
        ends = jn.profile_intervals(normal, other, 1e3 * Y)
    assert_allclose(as_rows(ends), normal_ends(1e3 * Y, QUANTILE))

    bounds = jn.Bounds({"mean": 2.9, "sd": 0})
    lower, upper = jn.profile_intervals(normal, fit, Y, bounds=bounds)
    assert lower["mean"] == 2.9
    assert_allclose(upper["mean"], normal_ends(Y, QUANTILE)[1][0])

    failed = dataclasses.replace(fit, success=~fit.success, status=fit.status + 1)
    not_the_least = dataclasses.replace(fit, fun=fit.fun + 5)
    for wrong in (failed, not_the_least):
        assert np.isnan(as_rows(jn.profile_intervals(normal, wrong, Y))).all()


@slow
def test_a_batch_of_small_samples_at_a_high_level():
    def intervals(y):
        fit = jn.minimize(normal, {"mean": y.mean(), "sd": 1.0}, y)
        return jn.profile_intervals(normal, fit, y, level=0.999)

    found = as_rows(jax.jit(jax.vmap(intervals))(Y.reshape(4, 3)))
    expected = [normal_ends(y, scipy.stats.chi2.ppf(0.999, 1)) for y in Y.reshape(4, 3)]
    assert_allclose(np.moveaxis(found, -1, 0), expected, rtol=1e-6)


@slow
def test_least_squares_uses_the_f_quantile():
    design = sm.add_constant(np.arange(12.0))
    line = lambda b: design @ b - Y
    ends = jn.profile_intervals(line, jn.least_squares(line, np.zeros(2)), level=0.9)
    assert_allclose(np.transpose(ends), sm.OLS(Y, design).fit().conf_int(0.1))


@slow
def test_ends_that_are_missing_fixed_or_out_of_reach():
    def fun(x):
        levels_off = (1 - jnp.exp(x[0])) ** 2 + x[1] ** 2 / (1 + x[1] ** 2)
        return levels_off + x[2] ** 2 + jnp.where(x[3] < 0.5, x[3] ** 2, jnp.nan) + x[4]

    bounds = [(None, None), (None, None), (1, 1), (None, None), (0, None)]
    fit = jn.minimize(fun, np.full(5, 0.1), bounds=bounds)
    lower, upper = jn.profile_intervals(fun, fit)
    root = np.sqrt(QUANTILE / 2)
    assert_allclose(lower, [-np.inf, -np.inf, 1, -root, 0])
    assert_allclose(upper, [np.log1p(root), np.inf, 1, np.nan, QUANTILE / 2])


@slow
def test_the_marginal_likelihood_of_sleepstudy():
    u0 = np.zeros((18, 2))
    fit, _ = jn.minimize_marginal(sleep_joint, SLEEP_START, u0, SLEEP)
    marginal = lambda theta: jn.laplace(sleep_joint, u0, (theta, *SLEEP))[0]
    ends = jn.profile_intervals(marginal, fit)
    assert_allclose([end["beta"][1] for end in ends], [7.3587, 13.5759], atol=1e-4)
    assert_allclose([np.exp(end["log_sd"][1]) for end in ends], [3.8012, 8.7534], atol=1e-4)


@slow
def test_a_variance_whose_estimate_is_zero():
    """The figures are those of lme4's `confint`."""
    fit, _ = jn.minimize_marginal(dye_joint, DYE_START, np.zeros(6), DYE)
    marginal = lambda theta: jn.laplace(dye_joint, np.zeros(6), (theta, *DYE))[0]
    lower, upper = jn.profile_intervals(marginal, fit)
    assert lower["log_batch"] == -np.inf
    assert_allclose(np.exp(upper["log_batch"]), 2.084043, rtol=1e-4)


def test_wrong_calls():
    fit = jn.minimize(normal, {"mean": 0.0, "sd": 1.0}, Y)
    with pytest.raises(ValueError, match="level must lie between"):
        jn.profile_intervals(normal, fit, Y, level=95)
    with pytest.raises(TypeError, match="fit must be"):
        jn.profile_intervals(normal, fit.x, Y)
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        jn.profile_intervals(normal, jax.tree.map(lambda a: a[None], fit), Y)
