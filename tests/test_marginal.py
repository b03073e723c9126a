"""Whole mixed-model fits, against lme4, glmmTMB and closed forms."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import threadpoolctl
from compiling import nothing_compiles
from jax.scipy.stats import norm
from mixed_models import DYE, DYE_START, SLEEP, SLEEP_START, dye_joint, sleep_joint
from numpy.testing import assert_allclose

import jaxnewton as jn
from jaxnewton._sparse.blocks import find_blocks
from jaxnewton._sparse.detection.in_numpy import apply_in_numpy
from jaxnewton._sparse.extra import one_blas_thread
from jaxnewton._sparse.factor import Factoriser
from jaxnewton._sparse.pattern import Pattern
from jaxnewton._tracing.walk import called, interpret

pytestmark = pytest.mark.usefixtures("quick_compilation")
slow = pytest.mark.slow


def test_sleepstudy():
    fit, effects = jn.minimize_marginal(sleep_joint, SLEEP_START, np.zeros((18, 2)), SLEEP)
    assert fit.success and effects.status == jn.Status.CONVERGED
    assert_allclose(fit.fun, 875.9696722, atol=1e-7)
    assert_allclose(jn.standard_errors(fit)["beta"], [6.632278, 1.502234], rtol=1e-5)
    assert_allclose(effects.x[0, 0], 2.816, atol=1e-3)
    assert_allclose(effects.standard_errors[0, 0], 13.65374, rtol=1e-5)

    # In seconds, the likelihood differs by a constant.
    seconds = SLEEP[0] / 1000, *SLEEP[1:]
    with nothing_compiles():
        fit, _ = jn.minimize_marginal(sleep_joint, SLEEP_START, np.zeros((18, 2)), seconds)
    assert fit.success
    assert_allclose(fit.fun, 875.9696722 - 180 * np.log(1000), atol=1e-7)


@slow
def test_sleepstudy_from_scattered_starts():
    rng = np.random.default_rng(0)
    for _ in range(5):
        start = jax.tree.map(lambda a: rng.normal(size=np.shape(a)), SLEEP_START)
        fit, _ = jn.minimize_marginal(sleep_joint, start, np.zeros((18, 2)), SLEEP)
        assert fit.success
        assert_allclose(fit.fun, 875.9696722, atol=1e-7)


@slow
def test_reml():
    joint = lambda u, theta, *data: sleep_joint(u["subject"], {**theta, "beta": u["beta"]}, *data)
    start = {name: value for name, value in SLEEP_START.items() if name != "beta"}
    u0 = {"subject": np.zeros((18, 2)), "beta": np.zeros(2)}
    fit, effects = jn.minimize_marginal(joint, start, u0, SLEEP)
    assert fit.success
    assert_allclose(fit.fun, 871.814136, atol=1e-6)
    assert_allclose(effects.standard_errors["beta"], [6.8246, 1.5458], rtol=1e-4)


def test_a_variance_that_vanishes(capsys):
    fit, effects = jn.minimize_marginal(dye_joint, DYE_START, np.zeros(6), DYE, verbose=True)
    assert fit.status == jn.Status.NO_MINIMUM
    assert fit.message.startswith("x['log_batch'] falls without limit")
    assert_allclose(fit.fun, 81.436518, atol=1e-6)
    assert_allclose(jn.standard_errors(fit)["mean"], 0.6669857, rtol=1e-6)
    assert_allclose([effects.x, effects.standard_errors], 0, atol=1e-4)
    assert len(capsys.readouterr().out.splitlines()) == fit.nit + 1


@slow
def test_a_standard_deviation_on_its_bound():
    def joint(z, theta, amount, batch):
        mean = theta["mean"] + theta["sd"] * z[batch]
        return -norm.logpdf(amount, mean, theta["noise"]).sum() - norm.logpdf(z).sum()

    start, bounds = {"mean": 0.0, "sd": 1.0, "noise": 1.0}, jn.Bounds({"sd": 0, "noise": 0.1})
    fit, effects = jn.minimize_marginal(joint, start, np.zeros(6), DYE, bounds=bounds)
    assert fit.success
    assert_allclose([fit.fun, fit.x["sd"]], [81.436518, 0], atol=1e-6)
    assert_allclose(effects.x, 0, atol=1e-6)


def one_way(groups, seed=0):
    """Four values in each group. The ML estimates and their information have closed forms."""
    rng = np.random.default_rng(seed)
    y = 5 + 2 * rng.normal(size=(groups, 1)) + rng.normal(size=(groups, 4))
    return y.ravel(), np.repeat(np.arange(groups), 4)


def one_way_estimates(y):
    y = y.reshape(-1, 4)
    noise = y.var(axis=1, ddof=1).mean()
    return {
        "mean": y.mean(),
        "log_batch": np.log(y.mean(1).var() - noise / 4) / 2,
        "log_noise": np.log(noise) / 2,
    }


@pytest.mark.parametrize("on_host", [False, True])
def test_many_effects(monkeypatch, on_host):
    groups, calls, factor_solve = 30_000, [], Factoriser.factor_solve  # Dense, this takes 7 GB.

    def counted(factoriser, h, shift, gradient):
        calls.append(np.abs(gradient).max())
        return factor_solve(factoriser, h, shift, gradient)

    monkeypatch.setattr(Factoriser, "factor_solve", counted)
    data, sparsity = one_way(groups), scipy.sparse.eye_array(groups) if on_host else "auto"
    fit, effects = jn.minimize_marginal(
        dye_joint, DYE_START, np.zeros(groups), data, sparsity=sparsity
    )
    expected = one_way_estimates(data[0])
    assert fit.success and fit.nfev < 50 and bool(calls) == on_host
    # The last searches for the mode start warm. From u0, the gradient would be over 20.
    assert max(calls[-6:], default=0) < 0.1
    assert_allclose(jax.tree.leaves(fit.x), jax.tree.leaves(expected), atol=1e-7)
    between, noise = np.exp(2 * expected["log_batch"]), np.exp(2 * expected["log_noise"])
    variance = 1 / (1 / between + 4 / noise)
    means = data[0].reshape(-1, 4).mean(1) - expected["mean"]
    assert_allclose(effects.x, means * 4 / noise * variance, atol=1e-6)
    assert np.all(effects.standard_errors > variance**0.5)
    assert_allclose(effects.standard_errors, variance**0.5, rtol=2e-3)


@slow
def test_sparse_and_dense_errors_agree_for_a_poisson_series():
    counts = np.random.default_rng(0).poisson(np.exp(1 + np.sin(np.arange(150) / 6)))

    def joint(u, theta):
        steps = norm.logpdf(u, jnp.tanh(theta[1]) * jnp.append(0, u[:-1]), jnp.exp(theta[2]))
        return jnp.sum(jnp.exp(theta[0] + u) - counts * (theta[0] + u) - steps)

    fit = lambda **options: jn.minimize_marginal(joint, np.full(3, 0.3), np.zeros(150), **options)
    (sparse, effects), (_, dense_effects) = fit(), fit(sparsity=None)
    assert sparse.success
    assert_allclose(effects.standard_errors, dense_effects.standard_errors, rtol=1e-6)
    value = lambda theta: jn.laplace(joint, np.zeros(150), (theta,))[0]
    assert_allclose(jax.jit(value)(sparse.x), sparse.fun, rtol=1e-12)
    wrong, _ = fit(sparsity=scipy.sparse.eye_array(150), maxiter=0)
    assert wrong.status == jn.Status.WRONG_SPARSITY


def test_bounds_hold_and_fix_parameters():
    y, batch = one_way(6)
    bounds = jn.Bounds({"log_noise": 0.0}, {"log_noise": 0.0, "mean": 3.0})
    fit, effects = jn.minimize_marginal(
        dye_joint, DYE_START, np.zeros(6), (y, batch), bounds=bounds
    )
    assert fit.success and fit.x["mean"] == 3 and fit.x["log_noise"] == 0
    assert fit.active_mask == {"mean": 1, "log_batch": 0, "log_noise": -1}
    between = np.mean((y.reshape(-1, 4).mean(1) - 3) ** 2) - 1 / 4
    assert_allclose(np.exp(2 * fit.x["log_batch"]), between, rtol=1e-6)
    assert np.isfinite(effects.standard_errors).all()


@slow
def test_a_batch_under_jit():
    ys, batch = np.stack([one_way(8, seed)[0] for seed in range(3)]), one_way(8)[1]
    ys[1, 0] = np.nan
    fit_one = lambda y: jn.minimize_marginal(dye_joint, DYE_START, np.zeros(8), (y, batch))
    fits, effects = jax.jit(jax.vmap(fit_one))(ys)
    assert fits.status.tolist() == [0, jn.Status.NONFINITE_START, 0]
    assert np.isnan(effects.standard_errors).any(axis=1).tolist() == [False, True, False]
    for i in (0, 2):
        expected = jax.tree.leaves(one_way_estimates(ys[i]))
        assert_allclose([a[i] for a in jax.tree.leaves(fits.x)], expected, atol=1e-7)


@pytest.mark.parametrize(
    ("density", "status"),
    [
        (lambda u: jnp.exp(-u[0]) + u[1] ** 2, jn.Status.NO_MINIMUM),
        pytest.param(lambda u: jnp.sum(u**4), jn.Status.NO_MINIMUM, marks=slow),
        pytest.param(lambda u: (u[0] + 0.1 * u[1]) ** 2 + 1e-17 * u @ u, None, marks=slow),
        pytest.param(lambda u: (u[0] - 1) ** 2 - (u[1] - 1) ** 2, jn.Status.INDEFINITE, marks=slow),
    ],
)
def test_no_mode_means_no_fit(density, status):
    fit, effects = jn.minimize_marginal(lambda u, t: density(u) + t**2, 1.0, np.ones(2))
    assert not fit.success and np.isnan(effects.standard_errors).all()
    assert effects.message.startswith("No mode") and status in (None, int(effects.status))


@slow
def test_a_redundant_parameter_is_named():
    joint = lambda u, t, *data: dye_joint(u, {**t, "mean": t["mean"] + t["also"]}, *data)
    fit, effects = jn.minimize_marginal(joint, {**DYE_START, "also": 1.0}, np.zeros(8), one_way(8))
    assert fit.message.startswith("x['also'] and x['mean'] can change together")
    _, plain = jn.minimize_marginal(dye_joint, DYE_START, np.zeros(8), one_way(8))
    assert_allclose(effects.standard_errors, plain.standard_errors, rtol=1e-5)


def series_joint(u, theta, y):
    steps = norm.logpdf(u, theta[0] * jnp.append(0, u[:-1]), jnp.exp(theta[1]))
    return -steps.sum() - norm.logpdf(y, u).sum()


def test_without_the_sparse_extra(monkeypatch):
    for module in ("cvxopt", "numba", "threadpoolctl"):
        monkeypatch.setitem(sys.modules, module, None)
    assert jn.minimize_marginal(dye_joint, DYE_START, np.zeros(5000), one_way(5000))[0].success
    with pytest.raises(ImportError, match=r"\[sparse\]"):
        jn.minimize_marginal(series_joint, np.zeros(2), np.zeros(5000), np.ones(5000))
    with pytest.raises(UserWarning, match=r"dense Hessian.*\[sparse\]"), warnings.catch_warnings():
        warnings.simplefilter("error")
        jn.minimize_marginal(series_joint, np.zeros(2), np.zeros(500), np.ones(500))


def test_a_bootstrap_is_one_batch():
    rng = np.random.default_rng(0)
    reactions = SLEEP[0] + 10 * rng.normal(size=(11, 180))
    fit_one = lambda y: jn.minimize_marginal(
        sleep_joint, SLEEP_START, np.zeros((18, 2)), (y, *SLEEP[1:])
    )
    fits, effects = jax.vmap(fit_one)(reactions)
    assert fits.success.all()
    for i, y in enumerate(reactions):
        fit, own = fit_one(y)
        assert_allclose(fits.fun[i], fit.fun, rtol=1e-12)
        assert_allclose(fits.x["log_sd"][i], fit.x["log_sd"], rtol=1e-6)
        assert_allclose(effects.standard_errors[i], own.standard_errors, rtol=1e-5)


def test_blocks_with_a_border_agree_with_a_dense_matrix():
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.repeat([-1, 0, 1, 2, 3, 4], [2, 3, 1, 2, 3, 3]))
    linked = (labels[:, None] == labels) | (labels[:, None] < 0) | (labels < 0)
    root, v = rng.normal(size=(14, 14)), rng.normal(size=14)
    matrix = linked * (root + root.T) + 20 * np.eye(14)
    blocks = find_blocks(Pattern.of(14, *np.nonzero(linked)))
    assert blocks.members.shape == (5, 3) and blocks.products == 5
    seeds = blocks.colours == np.arange(5)[:, None]

    @jax.jit
    def work(h):
        factor = blocks.factorise(h)
        return blocks.solve(factor, jnp.asarray(v)), *blocks.logdet_and_gradient(factor)

    solved, logdet, weights = work(seeds @ matrix)
    inverse, change = np.linalg.inv(matrix), linked * (root @ root.T)
    assert_allclose(solved, inverse @ v)
    assert_allclose(logdet, np.linalg.slogdet(matrix)[1])
    assert_allclose(blocks.diagonal(weights), np.diag(inverse))
    assert_allclose(np.sum(weights * (seeds @ change)), np.sum(inverse * change))


def test_numpy_works_a_program_as_xla_does():
    def program(a, i):
        square = jnp.stack([a, -a, a**-2]).T @ jnp.ones((3, 5)) + jnp.arange(5)
        window = jax.lax.dynamic_slice(a, (i,), (2,))
        changed = jax.lax.dynamic_update_slice(a, window[::-1], (i - 9,))
        total, rows = jax.lax.scan(lambda c, r: (jnp.maximum(c, r), c), a, square, reverse=True)
        parts = *jnp.split(a, [2]), *jnp.unstack(square), jnp.pad(a, (1, 2)), jnp.abs(a) ** 0.3
        parts += square[jnp.array([[4, 0]])], square[:, jnp.array([1])], jnp.take(a, i[None])
        rounded = a.astype(int), i // 2, jax.lax.div(-i, 2 * i.dtype.type(1)), jnp.sign(a)
        return changed, total, rows[1::2], parts, rounded, a.min(), jnp.any(a > 0), a[:0].sum()

    inputs = jnp.array([1.5, 0, np.nan, -np.inf, -2]), jnp.array(7)

    def apply(equation, operands):
        inner = called(equation)
        return interpret(inner, operands, apply) if inner else apply_in_numpy(equation, operands)

    with np.errstate(all="ignore"):
        found = interpret(jax.make_jaxpr(program)(*inputs), inputs, apply)
    expected = jax.jit(program)(*inputs)
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(a, b, strict=True)


def test_a_correlation_that_runs_to_one_is_named():
    """With no spread in the slopes but what follows the intercepts, most fits end at the edge."""
    rng, (_, days, subject) = np.random.default_rng(0), SLEEP
    shared = rng.normal(size=(12, 18))[:, subject]
    ys = 250 + 10 * days + shared * (25 + 5 * days) + 25 * rng.normal(size=(12, 180))

    def by_factor(z, t, y):
        first, second = z[subject].T
        mean = t[0] + t[2] * first + (t[1] + t[3] * first + t[4] * second) * days
        return -norm.logpdf(y, mean, jnp.exp(t[5])).sum() - norm.logpdf(z).sum()

    u0, named = np.zeros((18, 2)), 0
    for y in ys:
        fit, _ = jn.minimize_marginal(sleep_joint, SLEEP_START, u0, (y, days, subject))
        regular, _ = jn.minimize_marginal(by_factor, np.array([250, 10, 20, 1, 5, 3.0]), u0, y)
        assert regular.success and fit.success == (abs(regular.x[4]) > 1e-4)
        assert_allclose(fit.fun, regular.fun, atol=1e-5)
        named += fit.message.startswith("x['atanh_rho'] grows without limit")
    assert named >= 6


def test_rounding_seldom_hides_a_correlation_that_runs_to_one():
    rng, (_, days, subject) = np.random.default_rng(1), SLEEP
    shared = rng.normal(size=(1000, 18))[:, subject]
    ys = 250 + 10 * days + shared * (25 + 5 * days) + 25 * rng.normal(size=(1000, 180))
    u0 = np.zeros((18, 2))
    fit_one = lambda y: jn.minimize_marginal(sleep_joint, SLEEP_START, u0, (y, days, subject))[0]
    fits = jax.vmap(fit_one)(ys)
    failures = np.asarray(fits.status)[~fits.success]
    assert len(failures) > 500 and np.mean(failures == jn.Status.NO_MINIMUM) > 0.98


def test_the_sparse_factor_keeps_every_blas_to_one_thread():
    with one_blas_thread():
        libraries = [a for a in threadpoolctl.threadpool_info() if a["user_api"] == "blas"]
    assert {library["num_threads"] for library in libraries} == {1}
