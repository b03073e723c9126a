"""`curve_fit(likelihood="poisson")` against Poisson regression, closed forms and SciPy."""

import math
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning
from scipy.special import xlogy

import jaxnewton as jn
from jaxnewton._curve_fit import chunks

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning"),
]

T = np.linspace(0, 4, 24)
CUBE = np.random.default_rng(0).poisson(np.exp(2.2 - 0.9 * T), (2, 3, 24)).astype(np.uint8)
Y = CUBE[0, 0]
POSITIVE = 0, np.inf


def growth(t, a, b):
    return np.exp(a + b * t)


def decay(t, height, lifetime, background):
    return height * np.exp(-t / lifetime) + background


def peak(t, height, centre, width, background):
    return height * np.exp(-(((t - centre) / width) ** 2) / 2) + background


def fit_counts(f, t, y, p0=(1.0, 0.0), **options):
    return jn.curve_fit(f, t, y, p0, likelihood="poisson", **options)


def regression(t, y, **options):
    model = sm.GLM(np.asarray(y, float), sm.add_constant(t), sm.families.Poisson())
    return model.fit(tol=1e-13, **options)


def minus_loglik(f, t, y, p):
    mean = f(t, *p)
    return np.sum(mean - xlogy(y, mean))


def assert_as_regression(found, t, y, rtol=1e-6):
    glm = regression(t, y)
    assert_allclose(found[0], glm.params, rtol=rtol)
    assert_allclose(found[1], glm.cov_params(), rtol=10 * rtol)
    return glm


def test_it_is_a_poisson_regression():
    found = fit_counts(growth, T, Y)
    glm, report = assert_as_regression(found, T, Y), jn.summary(pickle.loads(pickle.dumps(found)))
    assert (Y == 0).any()
    assert_allclose([report.loglik, report.deviance, report.aic], [glm.llf, glm.deviance, glm.aic])
    assert_allclose([report.bic, report.dof], [glm.bic_llf, glm.df_resid])
    assert_allclose(found.fit.residuals, -glm.resid_deviance, atol=1e-7)
    assert_allclose(np.c_[report.to_dict()["lower"], report.to_dict()["upper"]], glm.conf_int())
    assert f"{glm.deviance:.6f}"[:-1] in repr(report) and "Poisson" in repr(report)
    relative = jn.standard_errors(found.fit, of=lambda p: jnp.exp(p[0])) / np.exp(glm.params[0])
    assert_allclose(relative, glm.bse[0], rtol=1e-6)


def test_a_batch_with_gaps_and_its_table(monkeypatch):
    cube = np.ma.array(CUBE)
    cube[1, 2, 3:9] = np.ma.masked
    found = fit_counts(growth, T, cube)
    glm = assert_as_regression(
        [a[1, 2] for a in found], T[~cube.mask[1, 2]], cube[1, 2].compressed()
    )
    table = jn.summary(found).to_dict()
    assert_allclose([table["loglik"][-1], table["deviance"][-1]], [glm.llf, glm.deviance])
    monkeypatch.setattr(chunks, "_MAX_RESIDUALS", 0)
    lean = fit_counts(growth, T, cube)
    assert max(leaf.size for leaf in jax.tree.leaves(lean.fit)) < cube.size
    assert_allclose(jn.summary(lean).loglik[1, 2], glm.llf)


def test_lengths_that_share_code_and_counts_that_are_not_whole():
    for m in (9, 10, 11, 12):
        found = fit_counts(growth, T[:m], Y[:m] / 2)
        assert_allclose(jn.summary(found).loglik, assert_as_regression(found, T[:m], Y[:m] / 2).llf)
        assert found.fit.residuals.shape == (m,)


def in_python(t, a, b):
    return np.array([math.exp(a + b * each) for each in t])


def slopes(t, a, b):
    return np.stack([growth(t, a, b), t * growth(t, a, b)], -1)


@pytest.mark.parametrize(("f", "jac"), [(in_python, None), (in_python, slopes), (growth, slopes)])
def test_other_derivatives(f, jac):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The model cannot be compiled")
        found, (popt, pcov) = (fit_counts(f, T, y, jac=jac) for y in (Y, CUBE))
    assert_allclose(jn.summary(found).loglik, assert_as_regression(found, T, Y, 1e-5).llf)
    assert_as_regression((popt[1, 1], pcov[1, 1]), T, CUBE[1, 1], 1e-5)


@pytest.mark.slow
def test_under_jit_vmap_and_grad():
    """The estimates of a regression move with a count by `pcov @ [1, t]`, at a zero count too."""
    fit = lambda y: fit_counts(growth, T, y)
    popt, pcov = jax.jit(jax.vmap(fit))(jnp.asarray(CUBE[0]))
    assert_as_regression((popt[1], pcov[1]), T, CUBE[0, 1])
    assert_as_regression(fit(jnp.asarray(Y, jnp.float32)), T, Y, 1e-4)
    y, glm = jnp.asarray(Y, float), regression(T, Y)
    slopes = jax.grad(lambda y: fit(y)[0][1])(y)
    assert_allclose(slopes, (sm.add_constant(T) @ glm.cov_params())[:, 1], rtol=1e-5)
    step = 1e-4 * (np.arange(T.size) == 1)
    rise = regression(T, Y + step).cov_params() - regression(T, Y - step).cov_params()
    assert_allclose(jax.grad(lambda y: fit(y)[1][1, 1])(y)[1], rise[1, 1] / 2e-4, rtol=1e-4)
    assert jax.jit(fit)(y.at[3].set(-1)).fit.status == jn.Status.NONFINITE_START


def test_a_model_through_every_count():
    exact = growth(T, 3.0, -1.0)
    found = fit_counts(growth, T, exact)
    design = sm.add_constant(T)
    assert_allclose(found[0], [3, -1], rtol=1e-10)
    assert_allclose(found[1], np.linalg.inv(design.T * exact @ design), rtol=1e-8)
    t = np.linspace(-40, 40, 161)
    found = fit_counts(lambda t, *p: peak(t, *p, 0), t, peak(t, 30, 0.3, 1, 0), (20, 0, 2))
    assert_allclose(found[0], [30, 0.3, 1], rtol=1e-8)


@pytest.mark.parametrize("jac", [None, "fd"])
def test_a_background_on_its_bound_where_the_model_underflows(jac):
    """A Gaussian's estimates are then the moments of the counts."""
    t = np.linspace(-60, 60, 481)
    y = np.random.default_rng(1).poisson(peak(t, 30, 0.3, 1, 0))
    popt, pcov = found = fit_counts(
        peak, t, y, (20, 0, 2, 1), bounds=(-9 * np.eye(4)[1], 99), jac=jac
    )
    centre = np.average(t, weights=y)
    width = np.average((t - centre) ** 2, weights=y) ** 0.5
    assert peak(t, *popt)[0] < 1e-12 and found.fit.active_mask.tolist() == [0, 0, 0, -1]
    assert_allclose(popt[1:], [centre, width, 0], rtol=1e-5, atol=1e-12)
    assert_allclose(np.diag(pcov)[1:3], width**2 / y.sum() / np.array([1, 2]), rtol=1e-2)
    assert_allclose(jn.summary(found).loglik, scipy.stats.poisson.logpmf(y, peak(t, *popt)).sum())


@pytest.mark.parametrize(
    ("f", "truth", "start"),
    [
        (decay, (20, 0.7, 2), (10, 1, -3)),
        (decay, (20, 0.7, 2), (0, 1, 0)),
        (peak, (20, 2, 0.3, 2), (10, 2, 0.05, 0)),
    ],
)
def test_a_start_at_which_the_counts_are_impossible(f, truth, start):
    y = np.random.default_rng(2).poisson(f(T, *truth))
    assert (f(T, *start)[y > 0] <= 0).any()
    best = scipy.optimize.minimize(
        lambda p: minus_loglik(f, T, y, p), truth, method="Nelder-Mead", tol=1e-7
    )
    assert_allclose(fit_counts(f, T, y, start)[0], best.x, rtol=1e-4)


def test_a_maximum_where_the_model_would_turn_negative_is_no_success():
    line, t, y = lambda t, a, b: a + b * t, np.arange(6.0), np.array([9, 5, 1, 0, 0, 0])
    with pytest.raises(RuntimeError, match=r"model is negative.*Add bounds"):
        fit_counts(line, t, y)
    with pytest.warns(OptimizeWarning, match="1 of 2 fits failed.*NONPOSITIVE_MEAN"):
        popt, _ = fit_counts(line, t, np.stack([y, np.full(6, 4)]))
    assert_allclose(popt, [[np.nan] * 2, [4, 0]], atol=1e-9)
    with pytest.raises(RuntimeError, match="0 where a count is not"):
        fit_counts(lambda t, a: a * t, t, y, [1.0])


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"ydata": Y - 0.5}, ValueError, r"down to -0.5.*never negative"),
        ({"ydata": jnp.asarray(CUBE - 1.0)}, ValueError, "never negative"),
        ({"ydata": Y + 1j}, TypeError, "complex"),
        ({"sigma": 1.0}, ValueError, "no sigma, as the variance"),
        ({"loss": "huber"}, ValueError, "takes no loss"),
        ({"likelihood": "Poisson"}, ValueError, '"normal" or "poisson"'),
    ],
)
def test_refusals(options, error, text):
    with pytest.raises(error, match=text):
        jn.curve_fit(growth, T, **{"ydata": Y, "likelihood": "poisson", **options})


@pytest.mark.slow
def test_profile_and_sandwich():
    fit, gaps = fit_counts(growth, T, Y).fit, lambda p: jnp.exp(p[0] + p[1] * T) - Y
    robust = jn.sandwich(gaps, fit, correction=False)
    assert_allclose(jn.covariance(robust), regression(T, Y, cov_type="HC0").cov_params(), rtol=1e-5)
    ends = np.array(jn.profile_intervals(gaps, fit))[:, 1]
    for end in ends:
        held = sm.GLM(Y * 1.0, np.ones(T.size), sm.families.Poisson(), offset=end * T).fit()
        assert_allclose(held.deviance - regression(T, Y).deviance, 3.841459, rtol=1e-4)
    assert_allclose(jn.profile_intervals(gaps, fit, of=lambda p: 2 * p[1]), 2 * ends, rtol=1e-4)


@pytest.mark.parametrize("truth", [(60, 0.8, 3), (50, 0.7, 0.4)])
def test_intervals_cover(truth):
    """In the second case a fifth of the backgrounds end on their bound, and cannot miss below."""
    y = np.random.default_rng(3).poisson(decay(T, *truth), (2000, T.size))
    popt, pcov = fit_counts(decay, T, y, (30, 1, 1), bounds=POSITIVE)
    covered = (abs(popt - truth) < 1.959964 * np.sqrt(pcov.diagonal(0, 1, 2))).mean(0)
    assert (covered > 0.93).all() and (covered[: 2 + (truth[2] > 1)] < 0.97).all(), covered
