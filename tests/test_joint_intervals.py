"""Profiles and sandwiches of fits that are joint, sparse or constrained."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxnewton as jn

pytestmark = pytest.mark.usefixtures("quick_compilation")

T, CUT = np.linspace(0, 3, 12), scipy.stats.chi2.ppf(0.95, 1) / 2
_rng = np.random.default_rng(0)
Y = _rng.normal(size=(4, 1)) + 2 * T + _rng.normal(size=(4, 12)) * (0.2 + T / 3)
DESIGN = np.column_stack([np.eye(4).repeat(12, 0), np.tile(T, 4)])
# The slope comes first, so that the model's order is not the solver's.
PLACES = np.column_stack([np.full(4, 4), np.arange(4)])


def line(t, slope, level):
    return slope * t + level


def parallel(p):
    return line(T, *p.T[..., None]) - Y


def ends_of(profile, centre, width):
    """Where a function has risen by `CUT`, on each side of its minimum."""
    rise = lambda value: profile(value) - profile(centre) - CUT
    return [scipy.optimize.brentq(rise, centre, centre + s * width, xtol=1e-12) for s in (-1, 1)]


def test_parallel_lines_have_students_intervals():
    with jax.enable_x64(False):  # The fit is in NumPy's float64, and so must its profile be.
        fit = jn.curve_fit(line, T, Y, shared=["slope"]).fit
        ends = jn.profile_intervals(parallel, fit)
    assert_allclose(
        np.moveaxis(ends, 0, -1), sm.OLS(Y.ravel(), DESIGN).fit().conf_int()[PLACES], 1e-5
    )


def test_a_function_of_own_and_shared_parameters_without_a_member_that_is_left_out():
    y = np.where(np.arange(4)[:, None] == 0, np.nan, Y)
    with pytest.warns(scipy.optimize.OptimizeWarning):
        fit = jn.curve_fit(line, T, y, shared=["slope"], nan_policy="omit").fit
    residuals, at_two = lambda p: line(T, *p.T[..., None]) - y, lambda p: line(2.0, *p)
    peer = sm.OLS(Y[1:].ravel(), DESIGN[12:, 1:]).fit()
    expected = peer.t_test(np.column_stack([np.eye(3), np.full(3, 2)]))
    ends = np.transpose(jn.profile_intervals(residuals, fit, of=at_two))
    assert np.isnan(ends[0]).all()
    assert_allclose(ends[1:], expected.conf_int(), 1e-5)
    assert_allclose(jn.standard_errors(fit, of=at_two)[1:], expected.sd)
    robust = jn.standard_errors(jn.sandwich(residuals, fit))
    assert_allclose(robust[1:], peer.HC1_se[PLACES[1:] - 1], 1e-7)


def test_the_sandwich_of_a_line_that_all_members_share():
    fit = jn.curve_fit(line, T, Y.reshape(2, 2, 12), shared=[0, 1]).fit
    robust = jn.sandwich(lambda p: parallel(p.reshape(4, 2)), fit)
    peer = sm.OLS(Y.ravel(), np.column_stack([np.tile(T, 4), np.ones(48)])).fit()
    assert_allclose(jn.standard_errors(robust), np.tile(peer.HC1_se, (2, 2, 1)))


def test_a_shared_rate_of_counts():
    counts = np.random.default_rng(1).poisson(np.array([[3], [5], [9]]) * np.exp(-T))
    decay = lambda t, a, k: a * np.exp(-k * t)
    fit = jn.curve_fit(decay, T, counts, shared=["k"], likelihood="poisson").fit
    gaps = lambda p: decay(T, *p.T[..., None]) - counts
    lower, upper = jn.profile_intervals(gaps, fit, of=lambda p: p[1])
    # With the amplitudes at their best, the likelihood is a multinomial one.
    profile = lambda k: -(counts * (-k * T - np.log(np.exp(-k * T).sum()))).sum()
    assert_allclose([lower, upper], np.tile(ends_of(profile, fit.x[0, 1], 1), (3, 1)).T, 1e-5)
    design = np.column_stack([np.eye(3).repeat(12, 0), np.tile(T, 3)])
    peer = sm.GLM(counts.ravel(), design, sm.families.Poisson()).fit(cov_type="HC0", tol=1e-13)
    robust = jn.sandwich(gaps, fit, correction=False)
    assert_allclose(jn.standard_errors(robust)[:, 1], peer.bse[-1], 1e-4)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("groups", [None, np.arange(12) // 2, np.arange(48).reshape(4, 12) % 7])
def test_the_sandwich_of_parallel_lines(groups, x64):
    with jax.enable_x64(x64):
        fit = jn.curve_fit(line, T, Y, shared=["slope"]).fit
        robust = jn.sandwich(parallel, fit, groups=groups)
    labels = np.broadcast_to(np.arange(48).reshape(4, 12) if groups is None else groups, Y.shape)
    peer = sm.OLS(Y.ravel(), DESIGN).fit(cov_type="cluster", cov_kwds={"groups": labels.ravel()})
    expected = peer.cov_params()[PLACES[:, :, None], PLACES[:, None]]
    assert_allclose(jn.covariance(robust), expected, 1e-6)
    assert "sandwich" in str(jn.summary(robust))


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_line_with_errors_in_x(x64):
    sx, sy = np.linspace(0, 0.3, 12), 0.2 + T / 3
    residuals = lambda p, x: (line(x, *p) - Y[0]) / sy
    with jax.enable_x64(x64):
        fit = jn.curve_fit(line, T, Y[0], sigma=sy, sigma_x=sx, absolute_sigma=True).fit
        lower, upper = jn.profile_intervals(residuals, fit)
        robust = jn.covariance(jn.sandwich(residuals, fit, correction=False))
    # York's form, in which the true x have been eliminated.
    losses = lambda p: (line(T, *p) - Y[0]) ** 2 / (sy**2 + (p[0] * sx) ** 2) / 2
    profile = lambda b: scipy.optimize.minimize_scalar(lambda a: losses([b, a]).sum()).fun
    assert_allclose([lower[0], upper[0]], ends_of(profile, fit.x[0], 2), 1e-5)
    scores, hess = jax.jacfwd(losses)(fit.x), jax.hessian(lambda p: losses(p).sum())(fit.x)
    influence = scores @ np.linalg.inv(hess)
    assert_allclose(robust, influence.T @ influence, 1e-5)


@pytest.mark.slow
def test_a_sparse_fit():
    residuals = lambda p: p["slope"] * T + p["levels"][:, None] - Y
    fit = jn.least_squares(residuals, {"levels": np.ones(4), "slope": 1.0}, sparsity=DESIGN)
    peer = sm.OLS(Y.ravel(), DESIGN).fit()
    ends = jn.profile_intervals(residuals, fit, of=lambda p: p["slope"], sparsity=DESIGN)
    assert_allclose(ends, peer.conf_int()[-1], 1e-5)
    lower, upper = jn.profile_intervals(residuals, fit)
    assert_allclose([lower["levels"], upper["levels"]], peer.conf_int()[:4].T, 1e-5)
    assert_allclose(jn.standard_errors(jn.sandwich(residuals, fit))["slope"], peer.HC1_se[-1])


def test_shares_that_add_up_to_one_have_binomial_intervals():
    counts = np.array([3.0, 12.0, 25.0])
    loss, total = lambda p: -jnp.sum(counts * jnp.log(p)), jn.Constraint(jnp.sum, 1, 1)
    fit = jn.minimize(loss, np.full(3, 0.3), bounds=jn.Bounds(0, 1), constraints=total)
    binomial = lambda k: lambda p: -k * np.log(p) - (40 - k) * np.log1p(-p)
    expected = [ends_of(binomial(k), k / 40, min(k, 40 - k) / 40.001) for k in counts[1:]]
    assert_allclose(np.transpose(jn.profile_intervals(loss, fit))[1:], expected, 1e-5)
    assert_allclose(jn.profile_intervals(loss, fit, of=jnp.sum), [1, 1])

    restored = pickle.loads(pickle.dumps(fit))
    with pytest.raises(ValueError, match="Pass them again, as constraints"):
        jn.profile_intervals(loss, restored)
    again = jn.profile_intervals(loss, restored, constraints=total)
    assert_allclose(np.transpose(again)[1:], expected, 1e-5)


def test_an_equality_is_the_same_as_a_substitution():
    curve, total = lambda t, a, b, c: a * t + b * t**2 / 3 + c, lambda p: p[0] + p[1]
    with jax.enable_x64(False):
        fit = jn.curve_fit(curve, T, Y[0], constraints=jn.Constraint(total, 1, 1)).fit
        residuals = lambda p: curve(T, *p) - Y[0]
        ends, robust = jn.profile_intervals(residuals, fit), jn.sandwich(residuals, fit)
    peer = sm.OLS(Y[0] - T**2 / 3, np.column_stack([T - T**2 / 3, np.ones(12)])).fit()
    a, level = peer.conf_int()
    assert ends[0].dtype == np.float64
    assert_allclose(np.transpose(ends), [a, 1 - a[::-1], level], 1e-5)
    assert_allclose(jn.standard_errors(robust), peer.HC1_se[[0, 0, 1]], 1e-6)


def test_an_interval_ends_where_the_constraints_run_out():
    loss = lambda x: jnp.sum((x - jnp.array([0.5, 0.0, 3.0])) ** 2) / 2
    disc = jn.Constraint(lambda x: x[0] ** 2 + x[1] ** 2, upper=4)
    fixing = jn.Constraint(
        lambda x: jnp.array([0.1, 0.7]) * x[2] + x[0] * 0, [0.3, -np.inf], [0.3, 9]
    )
    fit = jn.minimize(loss, np.zeros(3), constraints=[disc, fixing])
    lower, upper = jn.profile_intervals(loss, fit)
    assert_allclose([lower[0], upper[0]], [0.5 - (2 * CUT) ** 0.5, 2], 1e-5)
    assert_allclose([lower[2], upper[2]], 3)


def test_the_sandwich_of_a_direction_has_the_curvature_of_its_circle():
    points = np.random.default_rng(2).normal([2, 1], 1, (30, 2))
    losses = lambda u: -points @ u
    circle = jn.Constraint(lambda u: u @ u, 1, 1)
    fit = jn.minimize(lambda u: losses(u).mean(), [1.0, 0.0], constraints=circle)
    robust = jn.sandwich(losses, fit, correction=False)
    # The angle's scores, over its second derivative.
    across = points @ [-fit.x[1], fit.x[0]]
    expected = np.linalg.norm(across) / np.linalg.norm(points.sum(0))
    assert_allclose(jn.standard_errors(robust, of=lambda u: jnp.arctan2(u[1], u[0])), expected)


def test_wrong_calls():
    fit = jn.curve_fit(line, T, Y, shared=["slope"]).fit
    shifted = jn.curve_fit(line, T, Y[0], sigma_x=0.1).fit
    for function in (jn.profile_intervals, jn.sandwich):
        with pytest.raises(ValueError, match="a part of a fit with shared parameters"):
            function(lambda p: line(T, *p) - Y[0], jax.tree.map(lambda a: a[0], fit))
        with pytest.raises(TypeError, match="then the true xdata"):
            function(lambda p: line(T, *p) - Y[0], shifted)
    with pytest.raises(ValueError, match="divided by sigma"):
        jn.profile_intervals(lambda p: 2 * parallel(p), fit)
    with pytest.raises(ValueError, match="not a minimum"):
        jn.sandwich(lambda p: parallel(p) + T, fit)
    with pytest.raises(TypeError, match="takes tol and maxiter, not jac"):
        jn.profile_intervals(parallel, fit, jac="fd")
