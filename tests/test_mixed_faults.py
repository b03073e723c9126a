"""Mixed models as users of lme4 write them: boundaries, float32, tables and mistakes."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from mixed_models import (
    DYE,
    DYE_START,
    OATS,
    PASTES,
    PENICILLIN,
    dye_joint,
    log_joint,
    oats_joint,
    sd_joint,
    zeros_for,
)
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import chi2, multivariate_normal

import jaxnewton as jn

slow = pytest.mark.slow
SD_BOUNDS = jn.Bounds(np.array([-np.inf, 0, 0, 0]))
OATS_BOUNDS = jn.Bounds(np.array([-np.inf, -np.inf, 0, 0, 0]))


def fit_penicillin(joint=log_joint, data=PENICILLIN):
    return jn.minimize_marginal(joint, np.zeros(4), zeros_for(PENICILLIN), data)


@pytest.mark.parametrize(
    ("data", "fun", "error"),
    [(PENICILLIN, 166.09417, 0.7446), pytest.param(PASTES, 123.99723, 0.6421, marks=slow)],
)
def test_float32_succeeds(data, fun, error):
    rng = np.random.default_rng(0)
    with jax.enable_x64(False):
        for start in np.zeros(4), *rng.normal(size=(100, 4)):
            fit, _ = jn.minimize_marginal(log_joint, start, zeros_for(data), data)
            assert fit.success and fit.fun.dtype == np.float32
            # The design is balanced. The rounding of `fun` alone would allow 50 times this error.
            assert_allclose(fit.x[0], data.y.mean(), rtol=0, atol=1e-4)
            assert_allclose(fit.fun, fun, atol=1e-4)
            assert_allclose(jn.standard_errors(fit)[0], error, atol=5e-4)


@pytest.mark.parametrize("power", [1, pytest.param(0.5, marks=slow)])
def test_a_variance_of_zero_where_the_joint_is_undefined(power):
    joint, rng = lambda *args: oats_joint(*args, power), np.random.default_rng(0)
    starts = [0, 0, 1, 1, 1], [100, 0, 10, 10, 10], *np.exp(2 * rng.normal(size=(20, 5)))
    for start in starts:
        fit, effects = jn.minimize_marginal(joint, start, zeros_for(OATS), OATS, bounds=OATS_BOUNDS)
        assert fit.success and "boundary fit: x[2] is at its bound of 0" in fit.message
        assert_allclose(fit.fun, 304.246857, atol=1e-6)
        assert_allclose(fit.x[:2], [81.8722, 73.6667], atol=1e-4)
        assert_allclose(np.asarray(fit.x[2:]) ** power, [0, 16.976322, 12.747258], rtol=1e-5)
        assert_allclose(jn.standard_errors(fit)[:2], [4.725465, 6.718395], rtol=1e-5)
        assert_allclose(effects.x[0], 0, atol=1e-5)


def test_equal_bounds_give_the_model_without_a_factor():
    bounds = jn.Bounds(SD_BOUNDS.lower, np.array([np.inf, 0, np.inf, np.inf]))
    fit, _ = jn.minimize_marginal(
        sd_joint, np.ones(4), zeros_for(PENICILLIN), PENICILLIN, bounds=bounds
    )
    # What is left is a balanced one-way layout.
    groups = PENICILLIN.groupby("b").y
    noise, means = groups.var().mean(), groups.mean().var(ddof=0)
    fun = (144 * (1 + np.log(2 * np.pi)) + 138 * np.log(noise) + 6 * np.log(24 * means)) / 2
    assert fit.success and fit.x[1] == 0 and jn.standard_errors(fit)[1] == 0
    assert_allclose(fit.fun, fun, atol=1e-6)
    assert "boundary" not in fit.message


def test_a_bound_with_no_slope_and_negative_curvature_is_left():
    y = 1000 * np.array([[1.0, 2], [4, 6], [8, 9]])

    def joint(u, t):
        rows = norm.logpdf(y, t[0] + t[1] * u[:, None], jnp.exp(t[2]))
        return -rows.sum() - norm.logpdf(u).sum()

    bounds = jn.Bounds(np.array([-np.inf, 0, -np.inf]))
    for start in [0, 1, 0], [0, 0, 0], [5000, 0, 8]:
        fit, _ = jn.minimize_marginal(joint, start, np.zeros(3), bounds=bounds)
        assert fit.success
        assert_allclose([*fit.x[:2], np.exp(fit.x[2])], [5000, 2768.87, 1000], rtol=1e-5)
        assert_allclose(fit.fun, 54.14997, atol=1e-5)


def test_codes_that_start_at_one():
    with pytest.raises(IndexError, match=r"out of range by 1: it reads index 24 .* start at 1"):
        fit_penicillin(data=PENICILLIN.assign(a=PENICILLIN.a + 1))
    with pytest.raises(IndexError, match=r"out of range by 5.*shape \(6,\)"):
        fit_penicillin(data=PENICILLIN.assign(b=PENICILLIN.b * 2))


@pytest.mark.parametrize(
    "read",
    [
        lambda u, g: jnp.take(u, g).sum(),
        lambda u, g: u[3],
        lambda u, g: u[-g - 1].sum(),
        lambda u, g: jax.jit(lambda u, g: u[g].sum())(u, g),
        lambda u, g: jax.lax.map(lambda i: u[i], g).sum(),
    ],
)
def test_other_reads_out_of_range(read):
    joint = lambda u, t, g: u @ u + t * read(u, g)
    with pytest.raises(IndexError, match="joint is out of range by 1"):
        jn.minimize_marginal(joint, 0.0, np.zeros(3), np.array([1, 3, 2]))
    with pytest.raises(IndexError, match="fun is out of range by 1"):
        jn.laplace(joint, np.zeros(3), (1.0, np.array([1, 3, 2])))


def test_a_read_that_is_clipped_on_purpose():
    joint = lambda u, t: (u.at[np.array([5])].get(mode="clip") - t) @ (u - t) / 2 + (t - 2) ** 2
    assert_allclose(jn.minimize_marginal(joint, 0.0, np.zeros(1))[0].x, 2)


def test_the_wrong_sign_is_named():
    fit, effects = fit_penicillin(lambda *args: -log_joint(*args))
    assert not fit.success
    assert "sign of joint" in fit.message and "sign of joint" in effects.message


def test_the_argument_with_nan_is_named():
    y = PENICILLIN.y.astype(float)
    spoilt = PENICILLIN.assign(y=y.mask(y.index == 3))
    spoilt.insert(0, "unused", y.mask(y.index == 7))
    for data in spoilt, {name: spoilt[name].to_numpy() for name in "aby"}:
        fit, _ = fit_penicillin(data=data)
        assert fit.status == jn.Status.NONFINITE_START
        assert fit.message.startswith("args['y'] holds NaN")


def test_messages_name_only_its_own_arguments():
    own = set(inspect.signature(jn.minimize_marginal).parameters)
    others = set(inspect.signature(jn.minimize).parameters) - own - {"fun"}
    fit, _ = fit_penicillin()
    never = {"NONFINITE_STEP", "SINGULAR_STEP", "UNCERTIFIED", "TOO_FEW_ROWS", "INFEASIBLE"}
    for status in (s for s in jn.Status if s.name not in never):
        message = type(fit)(**{**vars(fit), "status": np.int32(status)}).message
        assert not others & set(re.findall(r"\w+", message)), message


def simulated(seed):
    """Penicillin's design. One factor in three has no effect, and often ends on its bound."""
    rng = np.random.default_rng(seed)
    sd = np.exp(rng.normal(size=2)) * (rng.random(2) > 1 / 3)
    effects = [s * rng.normal(size=24)[PENICILLIN[k]] for s, k in zip(sd, "ab", strict=True)]
    y = 5 + sum(effects) + rng.normal(size=144)
    return {"y": y, "a": PENICILLIN.a.to_numpy(), "b": PENICILLIN.b.to_numpy()}


def fit_simulated(data, start, scale=1.0):
    data = {**data, "y": scale * data["y"]}
    return jn.minimize_marginal(sd_joint, start, zeros_for(PENICILLIN), data, bounds=SD_BOUNDS)[0]


@pytest.mark.parametrize("seed", range(12))
def test_restarts_and_units_change_nothing(seed):
    data, start = simulated(seed), np.array([seed % 2, 1.0, 1.0, 1.0])
    fit = fit_simulated(data, start)
    assert fit.success
    x, errors = np.asarray(fit.x), np.asarray(jn.standard_errors(fit))
    for scale in 10.0 ** np.arange(-12, 13, 3 if seed else 1):
        scaled = fit_simulated(data, scale * start, scale)
        for other in scaled, fit_simulated(data, scaled.x, scale):
            assert other.success, (scale, other.message)
            assert_allclose(np.asarray(other.x) / scale, x, rtol=1e-5)
            assert_allclose(np.asarray(jn.standard_errors(other)) / scale, errors, rtol=1e-4)


def test_units_change_nothing_on_a_log_scale():
    fit, _ = fit_penicillin()
    for scale in 10.0 ** np.arange(-12, 13):
        data, shift = PENICILLIN.assign(y=scale * PENICILLIN.y), np.log(scale) * np.sign(range(4))
        other, _ = jn.minimize_marginal(log_joint, shift, zeros_for(data), data)
        assert other.success, (scale, other.message)
        assert_allclose((other.x - shift) / np.array([scale, 1, 1, 1]), fit.x, rtol=1e-5)


def test_columns_by_name_at_every_front_door():
    means = PENICILLIN.groupby("b").y.mean()
    residuals = lambda p, frame: p[frame["b"]] - frame.y
    squares = lambda p, frame: jnp.sum(residuals(p, frame) ** 2)
    assert_allclose(jn.least_squares(residuals, np.zeros(6), PENICILLIN).x, means)
    assert_allclose(jn.minimize(squares, np.zeros(6), PENICILLIN).x, means)
    assert_allclose(jn.laplace(squares, np.zeros(6), PENICILLIN)[1].x, means)
    with pytest.raises(KeyError, match="no column 'c'"):
        jn.minimize(lambda p, frame: p * frame["c"].sum(), 0.0, PENICILLIN)
    with pytest.raises(TypeError, match=r"'plate'.*factorize"):
        jn.minimize(lambda p, frame: p[frame["plate"]].sum(), np.zeros(24), PENICILLIN)


def test_penicillins_intervals_are_those_of_lme4(capsys):
    lower, upper = jn.profile_intervals(log_joint, fit_penicillin(), PENICILLIN, progress=True)
    assert_allclose([lower[0], *np.exp(lower[1:])], [21.26663, 0.633566, 1.095789, 0.485845], 1e-4)
    assert_allclose([upper[0], *np.exp(upper[1:])], [24.67782, 1.182104, 3.556292, 0.629453], 1e-4)
    assert "8/8" in capsys.readouterr().err
    with pytest.raises(TypeError, match="not hess"):
        jn.profile_intervals(log_joint, fit_penicillin(), PENICILLIN, hess="fd")


def test_an_interval_that_reaches_a_variance_of_zero():
    joint = lambda *args: oats_joint(*args, 1)
    pair = jn.minimize_marginal(joint, np.ones(5), zeros_for(OATS), OATS, bounds=OATS_BOUNDS)
    lower, upper = jn.profile_intervals(joint, pair, OATS)
    # From lme4's confint.
    assert_allclose(lower[1:], [60.26116, 0, 11.85236, 10.67460], rtol=1e-4)
    assert_allclose(upper[1:], [87.07217, 15.27363, 25.37500, 15.58882], rtol=1e-4)

    # For the intercept lme4 stops at 71.758, with the first variance still at 0. It leaves 0 there.
    same = [np.equal.outer(g, g) for g in (OATS.a.values, OATS.b.values, np.arange(72))]

    def exact(p):
        covariance = sum(v * pairs for v, pairs in zip(p[1:], same, strict=True))
        return -multivariate_normal.logpdf(OATS.y, float(lower[0]) + p[0] * OATS.nitro, covariance)

    options = {"xatol": 1e-3, "fatol": 1e-8}
    least = minimize(exact, [74, 10, 290, 160], method="Nelder-Mead", options=options).fun
    assert_allclose(least - 304.246857, chi2.ppf(0.95, 1) / 2, atol=1e-5)


@slow
def test_a_profile_under_vmap_and_on_a_sparse_factor():
    data, sparsity = (DYE[0] + DYE[1] * 2, DYE[1]), np.eye(6, dtype=bool)

    def intervals(y, **options):
        pair = jn.minimize_marginal(dye_joint, DYE_START, np.zeros(6), (y, DYE[1]), **options)
        return jax.tree.leaves(jn.profile_intervals(dye_joint, pair, (y, DYE[1]), **options))

    both = np.array(jax.jit(jax.vmap(intervals))(np.stack([data[0], DYE[0]])))
    assert_allclose(intervals(data[0], sparsity=sparsity), both[:, 0], rtol=1e-6)
    assert both[0, 1] == -np.inf and np.isfinite(both[1:, 1]).all()
