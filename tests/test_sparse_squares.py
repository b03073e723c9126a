"""`least_squares(sparsity=)`, against SciPy and against the whole matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.stats
from numpy.testing import assert_allclose
from problems import status

import jaxnewton as jn
from jaxnewton import Status

pytestmark = pytest.mark.usefixtures("quick_compilation")

T, COUNT = np.linspace(0, 8, 16), 8
_rng = np.random.default_rng(0)
Y = _rng.uniform(5, 15, (COUNT, 1)) * np.exp(-T / 2) + _rng.normal(0, 0.1, (COUNT, 16))
START = {"a": np.full(COUNT, 8.0), "b": np.full(COUNT, 0.5), "tau": 1.0}
FLAT = np.hstack(list(START.values()))
_own = np.eye(COUNT, dtype=int).repeat(16, 0)
PATTERN = np.hstack([_own, _own, np.ones((Y.size, 1), int)])


def decays(p, y=Y, t=T, xp=jnp):
    return p["a"][:, None] * xp.exp(-t / p["tau"]) + p["b"][:, None] - y


def by_scipy(y=Y, kept=..., **options):
    flat = lambda x: decays({"a": x[:COUNT], "b": x[COUNT:-1], "tau": x[-1]}, y, T, np)[
        kept
    ].ravel()
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    return scipy.optimize.least_squares(flat, FLAT, "3-point", **tight, **options)


def flat(tree):
    return np.hstack(jax.tree.leaves(tree))


@pytest.mark.parametrize(
    ("residuals", "options"),
    [
        (decays, {"sparsity": "auto"}),
        (decays, {"sparsity": scipy.sparse.lil_matrix(PATTERN), "jac": "fd"}),
        (lambda p: decays(p, xp=np), {"sparsity": PATTERN, "jac": "fd"}),
    ],
)
def test_estimates_and_errors_are_scipys(residuals, options):
    fit, peer = jn.least_squares(residuals, START, **options), by_scipy()
    covariance = np.linalg.inv(peer.jac.T @ peer.jac) * 2 * peer.cost / (Y.size - FLAT.size)
    assert fit.success
    assert fit.hess_inv is None
    assert fit.hess.nse == np.count_nonzero(PATTERN.T @ PATTERN)
    assert_allclose(flat(fit.x), peer.x, atol=1e-7)
    assert_allclose(flat(jn.standard_errors(fit)), np.sqrt(np.diag(covariance)), 1e-6)
    assert_allclose(jn.covariance(fit), covariance, 1e-5, 1e-12)
    rate = jn.standard_errors(fit, of=lambda p: 1 / p["tau"])
    assert_allclose(rate, covariance[-1, -1] ** 0.5 / peer.x[-1] ** 2, 1e-6)
    assert jn.summary(fit).dof == Y.size - FLAT.size
    assert "tau" in str(jn.summary(fit))


def test_bounds_a_loss_and_a_mask_over_nan():
    y, t = Y.copy(), np.tile(T, (COUNT, 1))
    y[2, 5], t[1, 3] = 40, np.nan
    kept, options = np.isfinite(t), {"loss": "soft_l1", "bounds": jn.Bounds(0.05, np.inf)}
    options |= {"where": kept, "loss_scale": 0.1}
    fit = jn.least_squares(decays, START, (y, t), sparsity="auto", **options)
    peer = by_scipy(y, kept, bounds=(0.05, np.inf), loss="soft_l1", f_scale=0.1)
    assert fit.success
    assert_allclose(flat(fit.x), peer.x, atol=1e-6)
    assert np.array_equal(np.isnan(flat(jn.standard_errors(fit))), peer.x < 0.05 + 1e-9)
    assert np.any(peer.x < 0.05 + 1e-9)


@pytest.mark.parametrize(
    "options", [{}, {"jac": "fd"}, {"stop": jn.Stop(xtol=1e-3)}], ids=["plain", "fd", "stop"]
)
def test_one_missing_entry_is_found_whatever_the_units(options):
    pattern, start = PATTERN.copy(), {**START, "a": 1e9 * START["a"]}
    pattern[3, 0] = 0
    in_other_units = lambda p: decays({**p, "a": p["a"] / 1e9})
    fit = jn.least_squares(in_other_units, start, sparsity=pattern, **options)
    assert status(fit) is Status.WRONG_SPARSITY
    assert "Jacobian" in fit.message
    assert np.isnan(flat(jn.standard_errors(fit))).all()


def test_crossed_effects_are_singular_and_keep_the_errors_of_contrasts():
    rng = np.random.default_rng(1)
    i, j, y = np.arange(60) % 6, rng.integers(0, 5, 60), rng.normal(size=60)
    fit = jn.least_squares(lambda x: x[i] + x[6 + j] - y, np.ones(11), sparsity="auto")
    design = np.hstack([np.eye(6)[i], np.eye(5)[j]])
    left = y - design @ np.linalg.lstsq(design, y)[0]
    assert status(fit) is Status.SINGULAR
    assert_allclose(fit.dispersion, left @ left / (60 - 10))
    contrast = np.eye(11)[0] - np.eye(11)[1]
    variance = contrast @ np.linalg.pinv(design.T @ design, 1e-10) @ contrast * fit.dispersion
    assert_allclose(jn.standard_errors(fit, of=lambda x: x[0] - x[1]), variance**0.5, 1e-5)
    assert np.isnan(jn.standard_errors(fit)).all()


def test_a_complex_residual_has_one_row_in_the_pattern():
    y = np.arange(1.0, 5.0) * np.exp(0.5j)
    pattern = np.hstack([np.eye(4), np.ones((4, 1))])
    fit = jn.least_squares(lambda x: x[:4] * jnp.exp(1j * x[4]) - y, np.ones(5), sparsity=pattern)
    assert fit.success
    assert_allclose(fit.x, [1, 2, 3, 4, 0.5])


@pytest.mark.slow
def test_a_batch_under_jit_has_the_derivatives_of_the_dense_fit():
    def lifetime(y, sparsity):
        fit = jn.least_squares(decays, START, (y,), sparsity=sparsity)
        error = jn.standard_errors(fit, of=lambda p: p["tau"])
        return fit.x["tau"] + fit.dispersion + 100 * error, jn.standard_errors(fit)["tau"]

    def run(sparsity):
        both = jax.value_and_grad(lambda y: lifetime(y, sparsity), has_aux=True)
        return jax.jit(jax.vmap(both))(np.stack([Y, Y[::-1] + 1]))

    for found, expected in zip(*map(jax.tree.leaves, (run("auto"), run(None))), strict=True):
        assert_allclose(found, expected, 1e-7, 1e-12)


@pytest.mark.slow
def test_the_derivative_of_all_the_errors_is_nan_rather_than_wrong():
    fit = lambda y: jn.least_squares(decays, START, (y,), sparsity="auto")
    assert np.isnan(jax.grad(lambda y: jn.standard_errors(fit(y))["tau"])(Y)).all()


@pytest.mark.slow
def test_the_intervals_cover_the_truth():
    truth = {"a": np.linspace(5, 15, COUNT), "b": np.zeros(COUNT), "tau": 2.0}
    y = np.random.default_rng(2).normal(decays(truth, 0, T, np), 0.3, (1000, *Y.shape))
    fits = jax.vmap(lambda y: jn.least_squares(decays, START, (y,), sparsity="auto"))(y)
    errors, quantile = jn.standard_errors(fits), scipy.stats.t.ppf(0.975, Y.size - FLAT.size)
    for name, value in truth.items():
        assert 0.93 < np.mean(abs(fits.x[name] - value) < quantile * errors[name]) < 0.97


@pytest.mark.slow
def test_too_many_parameters_for_a_dense_matrix():
    def broyden(x):
        padded = jnp.pad(x, 1)
        return (3 - x) * x + 1 - padded[:-2] - 2 * padded[2:]

    with pytest.raises(ValueError, match='pass sparsity="auto" to least_squares'):
        jn.least_squares(broyden, -np.ones(30_000))
    fit = jn.least_squares(broyden, -np.ones(30_000), sparsity="auto")
    assert fit.success
    assert_allclose(fit.x[100:-100], -1)
    assert fit.fun < 1e-20


@pytest.mark.parametrize(
    ("residuals", "options", "text"),
    [
        (decays, {"sparsity": PATTERN.T}, r"shape \(128, 17\), a row for each residual"),
        (decays, {"sparsity": "yes"}, "a pattern or"),
        (decays, {"sparsity": 1}, "a boolean array"),
        (decays, {"sparsity": "auto", "jac": jax.jacfwd(decays)}, "jac cannot be a function"),
        (lambda p: decays(p, xp=np), {"sparsity": "auto"}, "Pass their pattern"),
    ],
)
def test_wrong_calls(residuals, options, text):
    with pytest.raises((TypeError, ValueError), match=text):
        jn.least_squares(residuals, START, **options)
