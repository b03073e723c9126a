"""`least_squares` with a mask, a robust loss or complex residuals; and data that JAX refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxnewton as jn
from jaxnewton._problem.losses import ROBUST

pytestmark = pytest.mark.usefixtures("quick_compilation")
slow = pytest.mark.slow

T = np.linspace(0.1, 4, 40)
Y = np.random.default_rng(0).normal(3 * np.exp(-1.3 * T) + 0.5, 0.05)
SPOILT = Y + np.where(np.arange(40) % 10 == 3, [1.0, -0.7, 0.8, 2.0] * 10, 0)
START = np.array([2.0, 1.0, 0.3])
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}


def decay(p, t, y, xp=jnp):
    return p[0] * xp.exp(-p[1] * t) + p[2] - y


def line(p, x, y):
    return p[0] + p[1] * x - y


def test_padding_counts_nowhere():
    x, y = np.array([0, 1, 2, np.nan, np.inf, 5]), np.array([1, 3, 4, 0, np.nan, np.nan])
    kept = np.arange(6) < 3
    fit = jn.least_squares(line, [0.0, 0.0], (x, y), where=kept)
    ols = sm.OLS(y[kept], sm.add_constant(x[kept])).fit()
    assert_allclose(fit.x, ols.params)
    assert_allclose(jn.standard_errors(fit)[1], 12**-0.5)
    assert_allclose(jn.covariance(fit), ols.cov_params())
    assert_allclose(fit.residuals, [*-ols.resid, 0, 0, 0])


@slow
def test_profiles_and_derivatives_of_a_masked_fit():
    kept = np.arange(40) % 3 > 0
    x, y = np.where(kept, T, np.nan), np.where(kept, Y, np.nan)
    design = sm.add_constant(T[kept])
    ols = sm.OLS(Y[kept], design).fit()
    solve = lambda y, k=1.0: jn.least_squares(line, [0.0, 0.0], (k * x, y), where=kept)
    intervals = lambda y: jn.profile_intervals(line, solve(y), (x, y))
    assert_allclose(np.transpose(jax.jit(intervals)(y)), ols.conf_int(), rtol=1e-5)
    scaled = lambda p, k, y: line(p, k * x, y)
    slope = lambda y, k: jn.least_squares(scaled, [0.0, 0.0], (k, y), where=kept).x[1]
    in_y, in_k = jax.grad(slope, (0, 1))(y, 1.0)
    assert_allclose(in_y[kept], np.linalg.pinv(design)[1], atol=1e-12)
    assert not in_y[~kept].any()
    assert_allclose(in_k, -ols.params[1])


def test_each_member_has_its_own_mask():
    masks = np.random.default_rng(1).random((6, 40)) < 0.7
    masks[:3] = np.arange(40) < np.array([[0], [1], [2]])
    ys = np.where(masks, Y, np.nan)
    fits = jax.vmap(lambda y: jn.least_squares(line, [0.0, 0.0], (T, y), where=y == y))(ys)
    assert fits.status.tolist() == [jn.Status.TOO_FEW_ROWS] * 2 + [jn.Status.CONVERGED] * 4
    errors = jn.standard_errors(fits)
    assert np.isnan(errors[:3]).all() and "Fewer rows" in fits.message
    for mask, error in zip(masks[3:], errors[3:], strict=True):
        assert_allclose(error, sm.OLS(Y[mask], sm.add_constant(T[mask])).fit().bse)


@pytest.mark.parametrize(
    "loss", ["huber", *(pytest.param(a, marks=slow) for a in ROBUST if a != "huber")]
)
def test_a_loss_gives_scipys_estimates(loss):
    options = {"loss": loss, "f_scale": 0.1, **TIGHT}
    theirs = scipy.optimize.least_squares(decay, START, args=(T, SPOILT, np), **options)
    fit = jn.least_squares(decay, START, (T, SPOILT), loss=loss, loss_scale=0.1)
    assert fit.success
    assert_allclose(fit.x, theirs.x, rtol=1e-6)
    assert_allclose(fit.fun, theirs.cost, rtol=1e-10)
    assert_allclose(fit.residuals, theirs.fun, atol=1e-6)


@pytest.mark.parametrize("loss", ROBUST)
def test_a_softened_residual_has_the_derivatives_of_its_loss(loss):
    rho = {
        "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
        "huber": lambda z: jnp.where(z > 1, 2 * jnp.sqrt(jnp.maximum(z, 1)) - 1, z),
        "cauchy": jnp.log1p,
        "arctan": jnp.arctan,
    }[loss]
    r = np.array([0, 1e-200, -1e-9, 1e-4, 0.0109, -0.0111, 0.3, -1.5, 40, 1e6])

    def orders(f):
        return jax.jit(jax.vmap(lambda r: (f(r), jax.grad(f)(r), jax.hessian(f)(r))))(r)

    expected = orders(lambda r: rho(r * r) / 2)
    found = orders(lambda r: ROBUST[loss].soften(r, 1.0) ** 2 / 2)
    assert_allclose(found, expected, rtol=1e-10, atol=1e-14)
    assert_allclose(r * ROBUST[loss].slope(np, r * r), expected[1], rtol=1e-10)
    assert_allclose(ROBUST[loss].curvature(np, r * r), expected[2], rtol=1e-10, atol=1e-14)
    assert np.isnan(ROBUST[loss].soften(jnp.array(1e200), 1.0))


@slow
def test_the_error_of_a_robust_mean_is_hubers():
    y = SPOILT - decay([3, 1.3, 0.5], T, 0, np)
    fit = jn.least_squares(lambda m: m - y, 0.0, loss="huber", loss_scale=0.06)
    rlm = sm.RLM(y, np.ones(40), sm.robust.norms.HuberT(t=1.0))
    theirs = rlm.fit(update_scale=False, start_scale=0.06, conv="coefs", tol=1e-13)
    assert_allclose([fit.x, jn.standard_errors(fit)], [*theirs.params, *theirs.bse], rtol=1e-6)
    lower, upper = jn.profile_intervals(lambda m: m - y, fit)
    assert_allclose((upper - lower) / 2, scipy.stats.t.isf(0.025, 39) * theirs.bse, rtol=0.05)


@slow
def test_a_given_jacobian_and_a_derivative_with_a_mask_and_a_loss():
    kept = np.arange(40) != 5
    t = np.where(kept, T, np.nan)
    solve = lambda y, **more: jn.least_squares(
        decay, START, (t, y), where=kept, loss="soft_l1", loss_scale=0.1, **more
    )
    options = {"loss": "soft_l1", "f_scale": 0.1, **TIGHT}
    theirs = lambda y: (
        scipy.optimize.least_squares(decay, START, args=(T[kept], y[kept], np), **options).x
    )
    assert_allclose(solve(SPOILT, jac=jax.jacfwd(decay)).x, theirs(SPOILT), rtol=1e-6)
    step = 1e-3 * np.cos(np.arange(40))
    change = jax.jvp(lambda y: solve(y).x, (SPOILT,), (step,))[1]
    assert_allclose(change, (theirs(SPOILT + step) - theirs(SPOILT - step)) / 2, rtol=1e-3)


@pytest.mark.parametrize("given", [False, pytest.param(True, marks=slow)])
def test_an_impedance_counts_as_two_rows(given):
    w, rng = np.logspace(-2, 2, 15), np.random.default_rng(2)
    model = lambda p, w: p[0] + p[1] / (1 + 1j * w * p[2])
    z = model([1, 5, 0.7], w) + rng.normal(0, 0.05, 15) + 1j * rng.normal(0, 0.05, 15)
    kept, stack = np.arange(15) != 4, lambda z: np.concatenate([z.real, z.imag])
    popt, pcov = scipy.optimize.curve_fit(
        lambda w, *p: stack(model(p, w)), w[kept], stack(z[kept]), [1, 5, 0.7]
    )
    residuals = lambda p: {"z": model(p, w) - np.where(kept, z, np.nan), "none": 0 * p[:1]}
    fit = jn.least_squares(
        residuals,
        np.ones(3),
        where={"z": kept, "none": False},
        jac=jax.jacfwd(residuals) if given else None,
    )
    assert_allclose(fit.x, popt, rtol=1e-6)
    assert_allclose(jn.covariance(fit), pcov, rtol=1e-4)
    assert_allclose(fit.residuals["z"], np.where(kept, model(popt, w) - z, 0), atol=1e-6)


@pytest.mark.parametrize(
    "convert", [lambda a: a.astype(">f8"), pd.Series, np.ndarray.tolist, np.ma.array]
)
def test_data_that_jax_refuses(convert):
    x, y, start = convert(T), convert(Y), convert(np.zeros(2))
    expected = np.polyfit(T, Y, 1)[::-1]
    assert_allclose(jn.least_squares(line, start, (x, y)).x, expected)
    assert_allclose(jn.least_squares(lambda p: p[0] + p[1] * x - y, start).x, expected)
    assert_allclose(jn.minimize(lambda p: jnp.sum((y - p[0] - x * p[1]) ** 2), start).x, expected)
    assert type(x) is type(convert(T))


def test_a_frame_in_a_closure_and_a_series_in_an_object():
    frame = pd.DataFrame({"t": T, "y": Y})

    class Experiment:
        def residuals(self, p):
            return line(p, T, self.y)

    experiment = Experiment()
    experiment.y = frame.y
    for residuals in (lambda p: line(p, frame["t"], frame.y), experiment.residuals):
        assert_allclose(jn.least_squares(residuals, [0.0, 0.0]).x, np.polyfit(T, Y, 1)[::-1])
    assert type(experiment.y) is pd.Series


def test_a_masked_entry_is_never_fitted():
    y = np.ma.masked_greater(SPOILT, 2)
    assert jn.least_squares(line, [0.0, 0.0], (T, y)).status == jn.Status.NONFINITE_START
    fit = jn.least_squares(line, [0.0, 0.0], (T, y), where=~y.mask)
    assert_allclose(fit.x, np.ma.polyfit(T, y, 1)[::-1])


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"where": np.ones(40)}, "where must hold booleans"),
        ({"where": np.ones((2, 40), bool)}, "does not broadcast"),
        ({"where": {"a": True}}, "structure of the residuals"),
        ({"loss": "l1"}, "loss must be one of"),
        ({"loss": "huber", "loss_scale": 0}, "loss_scale must be"),
    ],
)
def test_wrong_calls(options, text):
    with pytest.raises((TypeError, ValueError), match=text):
        jn.least_squares(line, [0.0, 0.0], (T, Y), **options)
