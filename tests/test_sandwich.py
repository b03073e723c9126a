"""Sandwich and clustered errors, against statsmodels and closed forms; and `of=`."""

import math
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
from mixed_models import PENICILLIN, sd_joint, zeros_for
from numpy.testing import assert_allclose

import jaxnewton as jn

pytestmark = pytest.mark.usefixtures("quick_compilation")

rng = np.random.default_rng(0)
GROUP = rng.integers(15, size=120)
X = np.column_stack([np.ones(120), rng.normal(size=(120, 2))])
SHOCK = rng.normal(size=15)[GROUP]
Y = X @ [1, 2, -1] + SHOCK + rng.normal(size=120) * np.exp(X[:, 1] / 2)
COUNTS = rng.poisson(np.exp(X @ [1, 0.3, -0.2] + SHOCK / 2)).astype(float)
CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": GROUP}}


def residuals(b, y):
    return X @ b - y


def poisson(b, y):
    return jnp.exp(X @ b) - y * (X @ b)


def poisson_fit(y=COUNTS):
    return jn.minimize(lambda b, y: poisson(b, y).sum(), np.zeros(3), y)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {"cov_type": "HC1"}),
        ({"correction": False}, {"cov_type": "HC0"}),
        ({"groups": GROUP}, CLUSTER),
    ],
)
def test_a_linear_regression(ours, theirs):
    robust = jn.sandwich(residuals, jn.least_squares(residuals, np.zeros(3), Y), Y, **ours)
    expected = sm.OLS(Y, X).fit(use_t=True, **theirs)
    assert_allclose(jn.covariance(robust), expected.cov_params(), rtol=1e-9)
    table = jn.summary(pickle.loads(pickle.dumps(robust))).to_dict()
    assert_allclose(np.transpose([table["lower"], table["upper"]]), expected.conf_int(), rtol=1e-7)
    contrast = jn.standard_errors(robust, of=lambda b: b[1] - b[2])
    assert_allclose(contrast, expected.t_test([0, 1, -1]).sd.item())


@pytest.mark.parametrize(
    ("ours", "theirs"), [({"correction": False}, {"cov_type": "HC0"}), ({"groups": GROUP}, CLUSTER)]
)
def test_a_poisson_regression(ours, theirs):
    expected = sm.GLM(COUNTS, X, sm.families.Poisson()).fit(tol=1e-13, **theirs).bse
    of_mean = jn.minimize(lambda b: poisson(b, COUNTS).mean(), np.zeros(3))
    for fit in (poisson_fit(), of_mean):
        robust = jn.sandwich(poisson, fit, COUNTS, **ours)
        assert_allclose(jn.standard_errors(robust), expected, rtol=1e-7)


def test_a_batch_with_traced_groups_and_a_derivative():
    def errors(y, groups):
        fit = jn.least_squares(residuals, np.zeros(3), y)
        return jn.standard_errors(jn.sandwich(residuals, fit, y, groups=groups))

    expected = sm.OLS(Y, X).fit(**CLUSTER).bse
    found = jax.jit(jax.vmap(errors))(np.stack([Y, 2 * Y]), np.stack([GROUP, 1000 - 7 * GROUP]))
    assert_allclose(found, [expected, 2 * expected])
    assert_allclose(jax.grad(lambda c: errors(c * Y, GROUP)[1])(1.0), expected[1])


def test_missing_rows_a_fixed_parameter_and_labels_in_a_table():
    kept = (GROUP != 3) & (np.arange(120) % 7 > 0)
    frame = pd.DataFrame({"y": np.where(kept, Y, np.nan), "site": [f"s{g}" for g in GROUP]})
    fun = lambda b, data: X @ b - data["y"]
    fixed = jn.Bounds([None, None, 0], [None, None, 0])
    fit = jn.least_squares(fun, np.zeros(3), frame, where=kept, bounds=fixed)
    robust = jn.sandwich(fun, fit, frame, groups=frame["site"])
    expected = sm.OLS(Y[kept], X[kept, :2]).fit(
        cov_type="cluster", cov_kwds={"groups": GROUP[kept]}
    )
    assert_allclose(jn.standard_errors(robust), [*expected.bse, 0])
    assert "sandwich, in 14 groups" in str(jn.summary(robust))


def test_a_redundant_parameter_leaves_the_others_their_errors():
    fun = lambda b: X @ b[:3] + b[3] - Y
    robust = jn.sandwich(fun, jn.least_squares(fun, np.zeros(4)))
    expected = sm.OLS(Y, X).fit(cov_type="HC1").bse
    assert_allclose(jn.standard_errors(robust), [np.nan, *expected[1:], np.nan])
    assert_allclose(jn.standard_errors(robust, of=lambda b: b[0] + b[3]), expected[0])


def test_hubers_loss():
    fit = jn.least_squares(residuals, np.zeros(3), Y, loss="huber", loss_scale=1.5)
    r = np.asarray(fit.residuals)
    bread, scores = np.linalg.inv(X.T * (abs(r) < 1.5) @ X), X * r.clip(-1.5, 1.5)[:, None]
    robust = jn.sandwich(residuals, fit, Y, correction=False)
    assert_allclose(jn.covariance(robust), bread @ scores.T @ scores @ bread)


@pytest.mark.parametrize("exp", [jnp.exp, np.exp, np.vectorize(math.exp)])
def test_a_wrong_curve_has_the_whole_hessian_as_its_bread_and_a_band(exp):
    t = np.linspace(0, 3, 40)
    y = 2 / (1 + t) + 0.05 * np.cos(40 * t)
    model = lambda t, a, k: a * np.exp(-k * t)
    fit = jn.curve_fit(model, t, y).fit
    robust = jn.sandwich(lambda p: p[0] * exp(-p[1] * t) - y, fit, correction=False)
    (a, k), r = fit.x, model(t, *fit.x) - y
    e = np.exp(-k * t)
    jac = np.column_stack([e, -a * t * e])
    bread = np.linalg.inv(jac.T @ jac + [[0, -r @ (t * e)], [-r @ (t * e), r @ (a * t * t * e)]])
    expected = bread @ (jac.T * r**2 @ jac) @ bread
    assert_allclose(jn.covariance(robust), expected, rtol=1e-5)
    band = jn.plot.curve(model, robust, t, y).collections[-1].get_paths()[0].vertices
    plt.close("all")
    half = scipy.stats.t.ppf(0.975, 38) * expected[0, 0] ** 0.5
    assert_allclose(np.ptp(band[band[:, 0] == 0, 1]), 2 * half, rtol=1e-4)


def test_wrong_calls():
    fit = poisson_fit()
    robust = jn.sandwich(poisson, fit, COUNTS)
    for call, text in [
        (lambda: jn.sandwich(lambda b: poisson(b, COUNTS).sum(), fit), "not their sum"),
        (lambda: jn.sandwich(poisson, fit, COUNTS[::-1]), "not a minimum"),
        (lambda: jn.sandwich(poisson, fit, COUNTS, groups=GROUP[1:]), "a label for each row"),
        (lambda: jn.sandwich(poisson, fit, COUNTS, groups=0 * GROUP), "at least two"),
        (lambda: jn.sandwich(poisson, fit, COUNTS, groups=np.nan * GROUP), "missing labels"),
        (lambda: jn.sandwich(poisson, jax.tree.map(lambda a: a[None], fit)), "jax.vmap"),
        (lambda: jn.standard_errors(robust, dispersion=2), "no use for dispersion"),
        (lambda: jn.profile_intervals(poisson, robust, COUNTS), "original fit"),
    ]:
        with pytest.raises(ValueError, match=text):
            call()
    traced = jax.jit(lambda y: jn.standard_errors(jn.sandwich(poisson, fit, y)))
    assert np.isnan(traced(COUNTS[::-1])).all()


def test_a_summary_of_derived_quantities():
    expected = sm.OLS(Y, X).fit().t_test([0, 1, -1])
    gap = lambda b: {"gap": b[1] - b[2]}
    fits = jax.vmap(lambda y: jn.least_squares(residuals, np.zeros(3), y))(np.stack([Y, 2 * Y]))
    report = jn.summary(jax.tree.map(lambda a: a[0], fits), of=gap)
    table = pickle.loads(pickle.dumps(report)).to_dict()
    assert table["name"] == ["of['gap']"] and "of['gap']" in str(report)
    assert_allclose([*table["lower"], *table["upper"]], expected.conf_int()[0])
    batch = jn.summary(fits, of=gap)
    assert_allclose(batch.to_dict()["of['gap'] error"], expected.sd.item() * np.array([1, 2]))
    assert "of['gap']" in str(batch)


def test_the_profile_of_a_contrast_is_students_interval():
    kept = np.arange(120) % 7 > 0
    y = np.where(kept, Y, np.nan)
    fit = jn.least_squares(residuals, np.zeros(3), y, where=kept)
    ends = jn.profile_intervals(residuals, fit, y, of=lambda b: b[1] - b[2])
    assert_allclose(ends, sm.OLS(Y[kept], X[kept]).fit().t_test([0, 1, -1]).conf_int()[0], 1e-6)


def test_the_profile_of_a_function_is_that_of_the_same_as_a_parameter():
    nll = lambda p: jnp.sum(jnp.exp(p) - np.array([3.0, 8.0]) * p)
    of = lambda p: {"ratio": jnp.exp(p[0] - p[1]), "total": jnp.exp(p).sum()}
    lower, upper = jn.profile_intervals(nll, jn.minimize(nll, np.zeros(2)), of=of)
    # Given their total, two Poisson counts are binomial.
    for end in (lower, upper):
        share, logpmf = end["ratio"] / (1 + end["ratio"]), scipy.stats.binom.logpmf
        drops = [logpmf(3, 11, 3 / 11) - logpmf(3, 11, share)]
        drops += [np.diff(scipy.stats.poisson.logpmf(11, [end["total"], 11])).item()]
        assert_allclose(drops, scipy.stats.chi2.ppf(0.95, 1) / 2, rtol=1e-5)
    assert lower["ratio"] < 3 / 8 < upper["ratio"] and lower["total"] < 11 < upper["total"]


@pytest.mark.slow
def test_a_profile_ends_with_the_range_of_its_function_or_never():
    nll = lambda x: (x[0] - 0.5) ** 2 / 2 + 1 - jnp.exp(-(x[1] ** 2))
    fit = jn.minimize(nll, [1.0, 0.1], bounds=jn.Bounds([0, None]))
    of = lambda x: jnp.array([2 * x[0] + 1, 3 * x[1], jnp.tanh(x[1])])
    lower, upper = jn.profile_intervals(nll, fit, of=of)
    assert_allclose(lower, [1, -np.inf, -1], rtol=1e-5)
    assert_allclose(upper, [2 + 2 * scipy.stats.norm.ppf(0.975), np.inf, 1], rtol=1e-5)


@pytest.mark.slow
def test_the_profile_of_a_mixed_models_variance_is_lme4s_squared():
    start, bounds = np.array([20.0, 1, 1, 1]), jn.Bounds([None, 0, 0, 0])
    pair = jn.minimize_marginal(sd_joint, start, zeros_for(PENICILLIN), PENICILLIN, bounds=bounds)
    ends = jn.profile_intervals(sd_joint, pair, PENICILLIN, of=lambda theta: theta[1] ** 2)
    assert_allclose(np.sqrt(ends), [0.6335660, 1.1821040], rtol=1e-4)


def test_a_series_names_the_parameters():
    start = pd.Series(0.0, ["base", "age", "dose"])
    squares = jn.least_squares(residuals, start, Y)
    counts = jn.minimize(lambda b: poisson(b, COUNTS).sum(), start)
    for fit in (squares, counts, jn.sandwich(poisson, counts, COUNTS)):
        assert jn.summary(fit).to_dict()["name"] == list(start.index) and "dose: " in repr(fit)
    assert jn.minimize(lambda b: (b[:2] ** 2).sum(), start + 1).message.startswith(
        "dose can change"
    )
    unnamed = jn.least_squares(residuals, pd.Series(np.zeros(3)), Y)
    assert jn.summary(unnamed).to_dict()["name"][0] == "x[0]"
    line = jn.least_squares(lambda p: p[0] + p[1] * X[:, 1] - Y, start[:2])
    jn.plot.curve(lambda x, p: p[0] + p[1] * x, line, X[:, 1], Y)
    plt.close("all")


def test_a_module_keeps_its_constants():
    class Power(eqx.Module):
        weight: jax.Array
        power: int

    model = lambda x, p: p.weight * x**p.power
    fun, of = lambda p: model(X[:, 1], p) - Y, lambda p: p.weight * p.power
    fit = jn.least_squares(fun, Power(jnp.array(1.0), 3))
    robust, expected = jn.sandwich(fun, fit), sm.OLS(Y, X[:, 1] ** 3).fit()
    assert_allclose(jn.summary(robust, of).to_dict()["error"], 3 * expected.HC1_se)
    assert_allclose(jn.profile_intervals(fun, fit, of=of), 3 * expected.conf_int()[0], 1e-6)
    assert jn.plot.curve(model, robust, X[:, 1], Y).collections
    plt.close("all")


def test_a_curve_in_float64_leaves_a_float32_program_working():
    x = X[:, 1].copy()
    fun = lambda p: p[0] + p[1] * x - Y
    with jax.enable_x64(False):
        fit = jn.curve_fit(lambda x, a, b: a + b * x, x, Y).fit
        errors = jn.standard_errors(jn.sandwich(fun, fit))
        assert jn.least_squares(fun, [0.0, 0.0]).success
    assert_allclose(errors, sm.OLS(Y, X[:, :2]).fit().HC1_se, rtol=1e-7)
