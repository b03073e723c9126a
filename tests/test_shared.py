"""`curve_fit(shared=)` against the same problem written out for SciPy."""

import math
import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning

import jaxnewton as jn
from jaxnewton._curve_fit import members

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning"),
]
slow = pytest.mark.slow

T, START = np.linspace(0, 4, 16), (1.0, 1.0, 0.1)
HEIGHTS = np.linspace(1, 5, 12)[:, None]
ERRORS = np.linspace(0.03, 0.08, 16)


def decay(t, height, tau, base):
    return height * np.exp(-t / tau) + base


Y = np.random.default_rng(0).normal(decay(T, HEIGHTS, 1.2, 0.3), ERRORS)


def by_scipy(y, f=decay, shared=(1,), start=START, weigh=lambda r: r, bounds=None, **options):
    """`popt`, `pcov` and the degrees of freedom. NaN in y is left out."""
    places, own = np.empty((len(y), len(start)), int), np.setdiff1d(range(len(start)), shared)
    places[:, own] = np.arange(len(y) * len(own)).reshape(len(y), -1)
    places[:, shared] = len(y) * len(own) + np.arange(len(shared))

    def joint(rows):
        flat = np.empty(places.max() + 1)
        flat[places] = rows
        return flat

    def residuals(x):
        rows = weigh(f(T, *x[places].T[..., None]) - y)[np.isfinite(y)]
        return np.r_[rows.real, rows.imag] if np.iscomplexobj(rows) else rows

    sides = [joint(side) for side in bounds or (-np.inf, np.inf)]
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    fit = scipy.optimize.least_squares(
        residuals, joint(start), "3-point", sides, **tight, **options
    )
    dof = fit.fun.size - fit.x.size
    pcov = np.linalg.inv(fit.jac.T @ fit.jac) * 2 * fit.cost / dof
    return fit.x[places], pcov[places[:, :, None], places[:, None]], dof


def assert_same(found, expected, rtol=1e-6):
    assert_allclose(np.reshape(found[0], expected[0].shape), expected[0], rtol=rtol, atol=1e-9)
    assert_allclose(np.reshape(found[1], expected[1].shape), expected[1], rtol=100 * rtol)


def test_twelve_decays():
    found = jn.curve_fit(decay, T, Y.reshape(3, 4, -1), START, shared=["tau"])
    popt, pcov, dof = expected = by_scipy(Y)
    assert found[0].shape == (3, 4, 3) and found[1].shape == (3, 4, 3, 3)
    assert_same(found, expected)
    fit = pickle.loads(pickle.dumps(found)).fit
    assert_allclose(jn.covariance(fit), found[1])
    gradients = np.c_[popt[:, 1], popt[:, 0], np.zeros(12)]
    areas = jn.standard_errors(fit, of=lambda p: p[0] * p[1]).ravel()
    assert_allclose(areas**2, np.einsum("mi,mij,mj->m", gradients, pcov, gradients), rtol=1e-4)

    report, gaps = jn.summary(fit), decay(T, *popt.T[..., None]) - Y
    loglik = scipy.stats.norm.logpdf(gaps, 0, np.mean(gaps**2) ** 0.5).sum()
    assert_allclose([report.dof, report.loglik, report.aic], [dof, loglik, 2 * 26 - 2 * loglik])
    assert repr(report).count("tau") == 1 and f"{popt[0, 1]:.7g}" in repr(report)
    half = scipy.stats.t.ppf(0.975, dof) * pcov[:, 1, 1] ** 0.5
    assert_allclose(report.to_dict()["tau upper"], popt[:, 1] + half)
    assert_allclose(fit.fun.ravel(), (gaps**2).sum(1) / 2, rtol=1e-6)

    member = jax.tree.map(lambda a: a[1, 1], fit)
    assert jn.summary(member).dof == dof and "Global fit" in repr(jn.summary(member))
    plt.switch_backend("Agg")
    band = jn.plot.curve(decay, member, T, Y[5]).collections[-1].get_paths()[0].vertices
    half = scipy.stats.t.ppf(0.975, dof) * pcov[5, ::2, ::2].sum() ** 0.5
    assert_allclose(np.ptp(band[band[:, 0] == 0, 1]), 2 * half, rtol=1e-4)
    plt.close("all")


@slow
def test_the_same_fit_written_for_least_squares():
    residuals = lambda p: p["height"] * jnp.exp(-T / p["tau"]) + p["base"] - Y
    start = {"height": np.ones((12, 1)), "tau": 1.0, "base": np.zeros((12, 1))}
    fit = jn.least_squares(residuals, start, sparsity="auto")
    popt, pcov = jn.curve_fit(decay, T, Y, START, shared=["tau"])
    assert_allclose(
        [fit.x["tau"], jn.standard_errors(fit)["tau"] ** 2], [popt[0, 1], pcov[0, 1, 1]]
    )


@pytest.mark.parametrize("shared", [pytest.param((0, -1), marks=slow), (0, 1, 2)])
def test_other_choices_of_parameters(shared):
    y = np.random.default_rng(1).normal(decay(T, 3, np.linspace(1, 1.2, 12)[:, None], 0.3), 0.05)
    found = jn.curve_fit(decay, T, y, START, shared=shared)
    assert_same(found, by_scipy(y, shared=[k % 3 for k in shared]))


def test_one_curve_has_nothing_to_share():
    found = jn.curve_fit(decay, T, Y[0], START, shared="tau")
    assert_same(found, by_scipy(Y[:1]))


def test_bounds_errors_and_starts_for_each_member():
    sigma, bounds = ERRORS * HEIGHTS**0.2, (0, np.array([9, 9, 0.3]))
    starts = HEIGHTS[:, 0], np.linspace(0.5, 2, 12), 0.1
    found = jn.curve_fit(decay, T, Y, starts, sigma, bounds=bounds, shared=["tau"])
    assert 0 < (found[0][:, 2] == 0.3).sum() < 12
    assert_same(found, by_scipy(Y, weigh=lambda r: r / sigma, bounds=bounds))
    known = jn.curve_fit(decay, T, Y, starts, sigma, True, bounds=bounds, shared=["tau"])
    loglik = scipy.stats.norm.logpdf(Y, decay(T, *known[0].T[..., None]), sigma).sum()
    assert_allclose([jn.summary(known).loglik, jn.summary(known).aic], [loglik, 50 - 2 * loglik])


@slow
def test_a_covariance_matrix_and_complex_data():
    matrix = 0.6 ** abs(np.arange(16) - np.arange(16)[:, None]) * np.outer(ERRORS, ERRORS)
    whiten = np.linalg.inv(np.linalg.cholesky(matrix))
    found = jn.curve_fit(decay, T, Y, START, matrix, shared=["tau"])
    assert_same(found, by_scipy(Y, weigh=lambda r: r @ whiten.T))
    f = lambda t, height, tau, base: height / (1 + 1j * t * tau) + base
    y = f(T, HEIGHTS, 1.2, 0.3) + 0.05 * np.random.default_rng(2).normal(size=(12, 16, 2)) @ [1, 1j]
    for jac in (None, "fd"):
        assert_same(jn.curve_fit(f, T, y, START, jac=jac, shared=["tau"]), by_scipy(y, f), 1e-5)


@slow
@pytest.mark.parametrize("jac", [None, "fd"])
def test_a_robust_loss(jac):
    y, loss = (
        Y + 3 * (np.arange(Y.size).reshape(Y.shape) % 37 == 5),
        {"loss": "soft_l1", "f_scale": 0.1},
    )
    found = jn.curve_fit(decay, T, y, START, jac=jac, shared=["tau"], **loss)
    assert_allclose(found[0], by_scipy(y, **loss)[0], rtol=1e-5)
    assert 1 < found[1][0, 1, 1] / by_scipy(Y)[1][0, 1, 1] < 2
    assert_allclose(found.fit.fun.sum(), 0.01 * (np.hypot(1, found.fit.residuals / 0.1) - 1).sum())


def in_python(t, height, tau, base):
    return np.array([height * math.exp(-each / tau) + base for each in t])


@pytest.mark.parametrize("f", [decay, in_python])
def test_members_with_too_few_rows_are_left_out(f):
    y = Y.copy()
    y[0], y[4, 1:], y[7, ::3] = np.nan, np.nan, np.nan
    options = {"nan_policy": "omit", "jac": "fd" if f is in_python else None}
    with pytest.warns(OptimizeWarning, match=r"2 of 12 fits failed.* 2 TOO_FEW_ROWS"):
        popt, pcov = found = jn.curve_fit(f, T, y, START, shared=["tau"], **options)
    rest = ~np.isin(range(12), (0, 4))
    assert_same((popt[rest], pcov[rest]), expected := by_scipy(y[rest]), 1e-5)
    assert np.isnan(popt[~rest]).all() and np.isnan(jn.standard_errors(found.fit)[~rest]).all()
    assert found.fit.active_mask is None and jn.summary(found).dof == expected[2]
    assert f"{popt[1, 1]:.5f}"[:-1] in repr(jn.summary(found))


@slow
def test_dead_and_broken_members_do_not_spoil_the_rest():
    """With a height of 0, a member's own lifetime is undetermined."""
    y = np.random.default_rng(1).normal(decay(T, HEIGHTS, 1.2, 0.3), 0.05)
    y[3], y[5, 2], lower = 0, np.nan, np.zeros((12, 3))
    lower[8, 0] = 200
    f = lambda t, height, tau, share: height * (np.exp(-t / tau) + share)
    with pytest.warns(OptimizeWarning, match="3 of 12 fits failed"):
        found = jn.curve_fit(f, T, y, START, bounds=(lower - 1, 99), shared=["tau"])
    names = [jn.Status(status).name for status in found.fit.status[[3, 5, 8]]]
    assert names == ["SINGULAR", "NONFINITE_START", "INVALID_BOUNDS"]
    assert "(member 3) share can change" in found.fit.message
    rest = found.fit.success
    assert_same([a[rest] for a in found], by_scipy(y[rest], f))


@slow
def test_a_stalled_fit_goes_on_from_the_fits_of_its_members(monkeypatch):
    far = 0.01, 3.0, 9.0
    with pytest.warns(OptimizeWarning, match="12 MAXITER"):
        jn.curve_fit(decay, T, Y, far, shared="tau", maxfev=8)
    monkeypatch.setattr(members, "DEFAULT_MAXITER", 8)
    assert_same(jn.curve_fit(decay, T, Y, far, shared="tau", maxfev=8), by_scipy(Y))


@slow
def test_a_redundant_model_fails_as_a_whole():
    f = lambda t, height, a, b: height * np.exp(-t * a * b)
    with pytest.warns(OptimizeWarning, match=r"12 of 12 fits failed.*12 SINGULAR"):
        fit = jn.curve_fit(f, T, Y, START, shared=["a", "b"]).fit
    pcov = by_scipy(Y, lambda t, height, k: f(t, height, k, 1), start=(1, 1))[1]
    errors = jn.standard_errors(fit, of=lambda p: p[1] * p[2])
    assert_allclose(errors, pcov[:, 1, 1] ** 0.5, rtol=1e-4)


@pytest.mark.parametrize("jac", [None, pytest.param("fd", marks=slow)])
def test_counts_with_a_shared_slope_are_a_poisson_regression(jac):
    y = np.random.default_rng(3).poisson(3 * HEIGHTS * np.exp(-0.8 * T))
    f = lambda t, a, b: np.exp(a + b * t)
    found = jn.curve_fit(f, T, y, (1, 0), jac=jac, shared="b", likelihood="poisson")
    design = np.c_[np.eye(12).repeat(16, 0), np.tile(T, 12)]
    glm = sm.GLM(y.ravel(), design, sm.families.Poisson()).fit(tol=1e-13)
    places, report = np.c_[np.arange(12), np.full(12, 12)], jn.summary(found)
    pcov = glm.cov_params()[places[:, :, None], places[:, None]]
    assert_same(found, (glm.params[places], pcov), 1e-5)
    assert_allclose([report.loglik, report.deviance, report.aic], [glm.llf, glm.deviance, glm.aic])


@slow
def test_under_jit_vmap_and_grad():
    fit = lambda y: jn.curve_fit(decay, T, y.reshape(3, 4, 16), START, shared=["tau"])
    broken = jnp.asarray(Y).at[2, 5].set(jnp.nan)
    found = jax.jit(jax.vmap(fit))(jnp.stack([Y, broken]))
    assert_same([a[0] for a in found], by_scipy(Y))
    assert_allclose(found[0][1, 0, 0, 1], by_scipy(np.delete(Y, 2, 0))[0][0, 1], rtol=1e-6)
    assert found.fit.status[1, 0, 2] == jn.Status.NONFINITE_START
    assert jn.summary(found).dof[:, 0, 0].tolist() == [167, 153]
    step = 1e-3 * np.random.default_rng(4).normal(size=Y.shape)
    rise = by_scipy(Y + step)[0][0, 1] - by_scipy(Y - step)[0][0, 1]
    slopes = jax.grad(lambda y: fit(y)[0][0, 0, 1])(jnp.asarray(Y))
    assert_allclose(np.vdot(slopes, 2 * step), rise, rtol=1e-4)
    assert_same(fit(jnp.asarray(Y, jnp.float32)), by_scipy(Y), 1e-4)


@pytest.mark.parametrize("shared", [["lifetime"], [3], [True], "t"])
def test_an_unknown_parameter(shared):
    with pytest.raises(ValueError, match=r"no parameter of f.* are height, tau, base"):
        jn.curve_fit(decay, T, Y, START, shared=shared)


@pytest.mark.parametrize("likelihood", ["normal", pytest.param("poisson", marks=slow)])
def test_intervals_cover(likelihood):
    """The counts are few, and many backgrounds end on their bound."""
    rng, truth = np.random.default_rng(5), np.c_[20 * HEIGHTS, np.full(12, 0.8), np.full(12, 0.6)]
    mean, covered = decay(T, *truth.T[..., None]), []
    options = {"likelihood": likelihood, "bounds": (0, np.inf)} if likelihood == "poisson" else {}
    for _ in range(1000):
        y = rng.poisson(mean) if options else rng.normal(mean)
        popt, pcov = jn.curve_fit(decay, T, y, (30, 1, 1), shared=["tau"], **options)
        covered.append(abs(popt - truth) < 1.96 * pcov.diagonal(0, 1, 2) ** 0.5)
    shares = np.mean(covered, (0, 1))
    assert (abs(shares - 0.95) < 0.02).all(), shares
