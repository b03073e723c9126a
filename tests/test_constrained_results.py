"""Errors, summaries and derivatives of a fit under constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxnewton as jn
from jaxnewton import Constraint, Status

TOTAL = Constraint(jnp.sum, 1, 1)
T = np.linspace(0, 4, 30)
mixture = lambda p, xp=jnp: p[0] * xp.exp(-p[2] * T) + p[1] * xp.exp(-0.2 * T)
Y = mixture([0.6, 0.4, 2.0], np) + 0.01 * np.random.default_rng(0).normal(size=T.size)
START = [1.0, 1.0, 1.0]


def test_a_multinomials_covariance():
    counts = np.array([20.0, 50, 30])
    res = jn.minimize(lambda p: -counts @ jnp.log(p), [0.5, 0.5, 0.5], constraints=TOTAL)
    p, total = counts / counts.sum(), counts.sum()
    assert_allclose(res.x, p)
    assert_allclose(res.multipliers, -total)
    assert_allclose(jn.covariance(res), (np.diag(p) - np.outer(p, p)) / total, rtol=1e-7)
    assert jn.standard_errors(res, of=jnp.sum) < 1e-15
    assert_allclose(jn.summary(res).aic, 2 * 2 + 2 * res.fun)


def test_a_curved_constraint_counts_in_the_covariance():
    """For a mean direction with concentration k, the angle has variance 1 / k."""
    unit = Constraint(lambda x: x @ x, 1, 1)
    res = jn.minimize(lambda x: -(3 * x[0] + 4 * x[1]), [1.0, 0.0], constraints=unit)
    assert_allclose(jn.standard_errors(res, of=lambda x: jnp.arctan2(x[1], x[0])), 5**-0.5)


@pytest.mark.parametrize(
    ("constraint", "b_of"),
    [
        (Constraint(lambda p: p[0] + p[1], 1, 1), lambda a: 1 - a),
        (Constraint(lambda p: p[0] * p[1], upper=0.2), lambda a: 0.2 / a),
    ],
)
def test_a_fit_equals_that_of_the_model_with_a_parameter_replaced(constraint, b_of):
    fit = jn.least_squares(lambda p: mixture(p) - Y, START, constraints=constraint)
    replaced = lambda t, a, rate: mixture([a, b_of(a), rate], np)
    popt, pcov = scipy.optimize.curve_fit(replaced, T, Y, [0.6, 2], xtol=1e-14, ftol=1e-14)
    spread = np.array([[1, 0], [jax.grad(b_of)(popt[0]), 0], [0, 1]])
    assert_allclose(fit.x, [popt[0], b_of(popt[0]), popt[1]], rtol=1e-6)
    assert_allclose(jn.covariance(fit), spread @ pcov @ spread.T, rtol=1e-5)
    assert jn.summary(fit).dof == T.size - 2


def test_an_inactive_constraint_changes_nothing():
    free = jn.least_squares(lambda p: mixture(p) - Y, START)
    fit = jn.least_squares(
        lambda p: mixture(p) - Y, START, constraints=Constraint(jnp.sum, upper=9)
    )
    assert fit.multipliers == 0 and fit.violation == 0
    assert_allclose(fit.x, free.x, rtol=1e-8)
    assert_allclose(jn.covariance(fit), jn.covariance(free), rtol=1e-7)
    assert_allclose(jn.summary(fit).aic, jn.summary(free).aic)
    assert "Active constraints" not in repr(jn.summary(fit))


def test_the_summary_lists_what_is_active():
    def shares(p):
        return p[0] + p[1]

    limits = [Constraint(shares, 1, 1), Constraint(lambda p: p[1:], upper=[9, 1.5])]
    fit = jn.least_squares(lambda p: mixture(p) - Y, START, constraints=limits)
    report = jn.summary(fit)
    table = [line.split() for line in repr(report).split("Active constraints\n")[1].splitlines()]
    assert [row[0] for row in table[1:]] == ["constraints[0]", "constraints[1][1]"]
    assert table[1][1:3] == ["(shares)", "1"] and table[2][-3:] == ["at", "upper", "side"]
    assert report.dof == T.size - 1
    assert fit.x[2] == 1.5 and jn.standard_errors(fit)[2] == 0
    assert "2 active" in repr(fit)


def test_a_share_on_its_bound_has_no_error_and_the_others_have_theirs():
    y = np.array([0.7, 0.5, -0.4])
    fun = lambda p: jnp.sum((p - y) ** 2) / 2
    res = jn.minimize(fun, [0.2, 0.3, 0.5], bounds=jn.Bounds(0), constraints=TOTAL)
    assert_allclose(res.x, [0.6, 0.4, 0])
    assert_allclose(jn.standard_errors(res), [0.5**0.5, 0.5**0.5, np.nan])


def test_a_constraint_makes_a_redundant_model_regular_and_may_leave_it_singular():
    groups = np.repeat([0, 1], 5)
    y = np.array([1.0, 3.0])[groups] + np.tile([-2, -1, 0, 1, 2], 2)
    residuals = lambda p: p[0] + p[1:][groups] - y
    fit = jn.least_squares(residuals, START, constraints=Constraint(lambda p: p[1] + p[2], 0, 0))
    assert fit.success
    assert_allclose(fit.x, [2, -1, 1])
    assert_allclose(jn.standard_errors(fit), 0.5)

    flat = jn.least_squares(residuals, START, constraints=Constraint(lambda p: p[2] - p[1], 2, 2))
    assert flat.status == Status.SINGULAR and jn.summary(flat).dof == 9
    assert np.isnan(jn.standard_errors(flat)).all()
    assert_allclose(jn.standard_errors(flat, of=lambda p: p[0] + p[1]), (20 / 9 / 10) ** 0.5)


def test_a_robust_masked_fit_under_a_constraint():
    y = np.where(np.arange(T.size) == 3, np.nan, Y + (np.arange(T.size) == 9))
    options = {"loss": "soft_l1", "loss_scale": 0.01, "where": np.isfinite(y)}
    shares = Constraint(lambda p: p[0] + p[1], 1, 1)
    fit = jn.least_squares(lambda p: mixture(p) - y, START, constraints=shares, **options)
    replaced = lambda p: (mixture([p[0], 1 - p[0], p[1]], np) - y)[np.isfinite(y)]
    theirs = scipy.optimize.least_squares(
        replaced, [0.5, 1], loss="soft_l1", f_scale=0.01, ftol=1e-15, xtol=1e-15, gtol=1e-15
    )
    assert fit.success
    assert_allclose(fit.x[::2], theirs.x, rtol=1e-6)


def nearest(radius, target=(3.0, 4.0), by_side=True):
    distance = lambda x: jnp.sum((x - jnp.asarray(target)) ** 2)
    disc = Constraint(lambda x: x @ x, upper=radius**2)
    disc = disc if by_side else Constraint(lambda x: x @ x / radius**2, upper=1)
    return jn.minimize(distance, jnp.zeros(2), constraints=disc)


@pytest.mark.parametrize("by_side", [True, False])
def test_the_nearest_point_of_a_disc_moves_with_its_radius(by_side):
    slope = jax.jit(jax.jacrev(lambda r: nearest(r, by_side=by_side).x))
    assert_allclose(slope(2.0), [0.6, 0.8])
    assert_array_equal(slope(6.0), 0)


@pytest.mark.slow
def test_the_value_the_multiplier_and_the_errors_have_derivatives_of_two_orders():
    def ours(r, target):
        res = nearest(r, target)
        return jnp.hstack([res.x, res.fun, res.multipliers, res.hess_inv.ravel(), res.jac])

    def exact(r, target):
        d = jnp.linalg.norm(target)
        across = (jnp.eye(2) - jnp.outer(target, target) / d**2) * r / (2 * d)
        x = r * target / d
        return jnp.hstack([x, (d - r) ** 2, 1 - d / r, across.ravel(), 2 * (x - target)])

    at = jnp.array([2.0, 3.0, 4.0])
    for derivative in (jax.jacfwd, jax.jacrev, jax.hessian):
        found, expected = (derivative(lambda v, f=f: f(v[0], v[1:]))(at) for f in (ours, exact))
        assert_allclose(found, expected, atol=1e-7)


@pytest.mark.slow
def test_the_solution_moves_with_its_bounds_and_the_data_of_a_fit():
    def shares(y, least, total):
        limits = {"bounds": jn.Bounds(least), "constraints": Constraint(jnp.sum, total, total)}
        fit = jn.least_squares(lambda p: p - y, jnp.ones(3), **limits)
        return jnp.append(fit.x, fit.fun)

    def exact(y, least, total):
        x = jnp.append(y[:2] + (total - least - y[:2].sum()) / 2, least)
        return jnp.append(x, jnp.sum((x - y) ** 2) / 2)

    at = jnp.array([0.7, 0.5, -0.4]), 0.1, 1.0
    found, expected = (jax.jacrev(f, (0, 1, 2))(*at) for f in (shares, exact))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), found, expected)


@pytest.mark.slow
def test_a_failed_member_adds_nothing_to_the_gradient_of_its_batch():
    def total(extra, sides):
        fit = lambda side: jn.minimize(
            jnp.sum, jnp.ones(2), constraints=Constraint(lambda x: x @ x, upper=extra + side)
        )
        return jnp.sum(jax.vmap(fit)(sides).x)

    assert_allclose(jax.grad(total)(0.0, jnp.array([2.0, -1.0, np.nan, 8.0])), -1 / 2 - 1 / 4)
