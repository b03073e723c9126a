"""`standard_errors` on likelihoods: dense and sparse, regular and flat."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from compiling import nothing_compiles
from numpy.testing import assert_allclose
from problems import status

import jaxnewton as jn

DESIGN = np.column_stack([np.ones(60), np.random.default_rng(0).normal(size=(60, 2))])
COUNTS = 1.0 * np.random.default_rng(1).poisson(np.exp(DESIGN @ [1, 0.5, -0.3]))
GLM = sm.GLM(COUNTS, DESIGN, sm.families.Poisson()).fit(tol=1e-13)
STORAGES = [None, pytest.param("auto", marks=pytest.mark.slow)]


def poisson(w, design=DESIGN):
    return jnp.sum(jnp.exp(design @ w) - COUNTS * (design @ w))


@pytest.mark.parametrize("sparsity", STORAGES)
def test_poisson_regression(sparsity):
    fit = jn.minimize(poisson, np.zeros(3), sparsity=sparsity)
    assert_allclose(jn.standard_errors(fit), GLM.bse, rtol=1e-6)
    assert_allclose(jax.jit(jn.standard_errors)(fit), GLM.bse, rtol=1e-6)
    assert_allclose(jn.standard_errors(fit, dispersion=4), 2 * GLM.bse, rtol=1e-6)
    means = jn.standard_errors(fit, of=lambda w: {"mean": jnp.exp(DESIGN @ w)})
    assert_allclose(means["mean"], GLM.get_prediction().se_mean, rtol=1e-6)
    failed = jn.minimize(poisson, np.zeros(3), sparsity=sparsity, maxiter=1)
    both = jax.tree.map(lambda a, b: jnp.stack([a, b]), fit, failed)
    assert_allclose(jn.standard_errors(both), [GLM.bse, np.full(3, np.nan)], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sparsity", STORAGES)
def test_duplicate_columns_leave_their_sum_determined(sparsity):
    design = DESIGN[:, [0, 1, 2, 2]] * [1, 1, 1, 1e4]
    fit = jn.minimize(poisson, np.zeros(4), (design,), sparsity=sparsity)
    assert status(fit) is jn.Status.SINGULAR
    assert_allclose(jn.standard_errors(fit), [*GLM.bse[:2], np.nan, np.nan], rtol=1e-5)
    assert_allclose(jn.standard_errors(fit, lambda w: w[2] + 1e4 * w[3]), GLM.bse[2], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("sparsity", STORAGES)
def test_fixed_and_held_parameters(sparsity):
    bounds = [(None, None), (0.5, 0.5), (0, None)]
    fit = jn.minimize(poisson, np.zeros(3), bounds=bounds, sparsity=sparsity)
    intercept = COUNTS.sum() ** -0.5
    assert_allclose(jn.standard_errors(fit), [intercept, 0, np.nan], rtol=1e-7)
    sums = jn.standard_errors(fit, lambda w: [w[0] + w[1], w[0] + w[2]])
    assert_allclose(sums, [intercept, np.nan], rtol=1e-7)


@pytest.mark.slow
def test_an_unbounded_objective_has_no_errors():
    fit = jn.minimize(lambda x: x[0] ** 2 + x[1], [1.0, 1.0])
    assert np.isnan(jn.standard_errors(fit)).all()


def test_wrong_calls():
    fit = jn.minimize(poisson, np.zeros(3))
    for call, text in [
        (lambda: jn.standard_errors(fit.x), "fit must be"),
        (lambda: jn.standard_errors(dataclasses.replace(fit, hess=None)), "no Hessian"),
        (lambda: jn.standard_errors(fit, of=2), "of must be"),
        (lambda: jn.standard_errors(fit, dispersion=-1), "dispersion must be"),
        (lambda: jn.standard_errors(fit, dispersion=np.ones(60)), "one for each fit"),
    ]:
        with pytest.raises((TypeError, ValueError), match=text):
            call()


@pytest.mark.parametrize("sparsity", STORAGES)
def test_covariance(sparsity):
    fit = jn.minimize(poisson, np.zeros(3), sparsity=sparsity)
    assert_allclose(jn.covariance(fit), GLM.cov_params(), rtol=1e-6)
    assert_allclose(jax.jit(jn.covariance)(fit), GLM.cov_params(), rtol=1e-6)
    rows = DESIGN[:4]
    found = jn.covariance(fit, lambda w: rows @ w, dispersion=2)
    assert_allclose(found, 2 * rows @ GLM.cov_params() @ rows.T, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sparsity", STORAGES)
def test_covariance_beside_a_flat_direction(sparsity):
    fit = jn.minimize(poisson, np.zeros(4), (DESIGN[:, [0, 1, 2, 2]],), sparsity=sparsity)
    expected = np.pad(GLM.cov_params()[:2, :2], (0, 2), constant_values=np.nan)
    assert_allclose(jn.covariance(fit), expected, rtol=1e-5)
    assert_allclose(jax.jit(jn.covariance)(fit), expected, rtol=1e-5)


def test_reading_a_fit_compiles_nothing():
    residuals = lambda p, x: p["a"] + p["b"] * x - COUNTS
    solve = lambda x: jn.least_squares(residuals, {"a": 0.0, "b": 0.0}, (x,), bounds=jn.Bounds(-9))
    fits = jax.vmap(solve)(DESIGN.T)
    one = jax.tree.map(lambda leaf: leaf[0], fits)
    with nothing_compiles():
        texts = [fit.message + repr(fit) + fit._repr_html_() for fit in (one, fits)]
        errors, covariance = jn.standard_errors(fits), jn.covariance(one)
        mapped = jax.vmap(jn.standard_errors)(fits)
    assert all("SINGULAR" in text for text in texts) and np.isnan(covariance).all()
    expected = sm.OLS(COUNTS, DESIGN[:, :2]).fit().bse[1]
    assert_allclose([errors["b"][1], mapped["b"][1]], expected)
