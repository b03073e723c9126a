"""Sums of squares whose J'J is an arrow, against NumPy and SciPy on the whole matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from problems import status

import jaxnewton as jn
from jaxnewton import Status
from jaxnewton._curvature.arrow import Arrow, ArrowCurvature
from jaxnewton._curvature.arrow_squares import ArrowSquares
from jaxnewton._inputs.layout import Layout
from jaxnewton._methods.levenberg import Levenberg
from jaxnewton._problem.arrow import arrow_spec, as_arrow
from jaxnewton._problem.black_box import black_box_spec
from jaxnewton._problem.box import Box
from jaxnewton._problem.python_functions import PythonResiduals
from jaxnewton._problem.residuals import trace_residuals
from jaxnewton._results.arrow import member_matrices, shared_matrices
from jaxnewton._results.dispersion import completed, degrees_of_freedom
from jaxnewton._run.solve import Options, solve

T = np.linspace(0, 8, 20)
DECAYS = Arrow(members=6, width=2, shared=1)
START = DECAYS.join(np, np.tile([8.0, 0.5], (6, 1)), np.ones(1))
_rng = np.random.default_rng(0)
Y = _rng.uniform(5, 15, (6, 1)) * np.exp(-T / 2) + _rng.normal(0, 0.1, (6, 20))


def decays(x, y=Y, xp=jnp):
    own, shared = DECAYS.split(x)
    return own[:, :1] * xp.exp(-T.astype(x.dtype) / shared[0]) + own[:, 1:] - y


def joint_fit(residuals, x0, arrow, args=(), box=None, where=None, loss="linear", jac=None):
    scale = None if loss == "linear" else x0.dtype.type(0.1)
    traced = trace_residuals(residuals, x0, Layout.of(x0), args, jac, False, where, loss, scale)
    traced, options = as_arrow(traced, arrow), Options(None, 1.0, 200, None, False, False, None)
    return completed(solve(traced.spec, Levenberg(), x0, traced.params, box, options), traced, loss)


def fit_in_python(residuals, x0, arrow, rows, box=None):
    layout, options = Layout.of(x0), Options(None, 1.0, 200, None, False, False, None)
    black_box = PythonResiduals((residuals, None), layout, False, (), None, None)
    spec = arrow_spec(black_box_spec(layout, True, None), arrow, rows)
    return solve(spec, Levenberg(), x0, black_box.params, box, options, black_box)


def by_scipy(residuals, x0, **options):
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    flat = lambda x: np.ravel(residuals(x))
    return scipy.optimize.least_squares(flat, x0, "3-point", **tight, **options)


def places(arrow):
    return arrow.spread(np, np.arange(arrow.members * arrow.width + arrow.shared))


def parts(arrow, matrix):
    return matrix[places(arrow)[:, :, None], places(arrow)[:, None]]


@pytest.mark.parametrize("has_factor", [False, True])
@pytest.mark.parametrize("arrow", [Arrow(5, 1, 2), Arrow(3, 4, 3)])
def test_the_algebra_is_that_of_the_whole_matrix(arrow, has_factor):
    rng, n = np.random.default_rng(1), places(arrow).max() + 1
    rows = rng.normal(size=(arrow.members, 9, arrow.size))
    rest = rng.normal(size=(arrow.members, arrow.size, arrow.size)) / 20
    pick, rest = np.eye(n)[places(arrow)], rest + rest.mT
    gram, second = ((pick.mT @ each @ pick).sum(0) for each in (rows.mT @ rows, rest))
    free, shift, rhs = np.arange(n) % 4 != 2, rng.uniform(size=n), rng.normal(size=(2, n))
    squares = ArrowSquares(ArrowCurvature(arrow, 40), 1e-25)

    @jax.jit
    def ours(rows, rest):
        stored = [arrow.assemble(jnp, each) for each in (rows.mT @ rows, rest)]
        h = squares.restrict(jnp.stack([*stored, has_factor * squares.factor(rows)]), free)
        solved = squares.factor_solve(h, shift, rhs)
        return *solved, squares.times(h, rhs[0] * free), squares.inverse(h)

    solved, pivots, product, inverse = ours(rows, rest)
    gram, whole = (np.where(np.outer(free, free), m, np.eye(n)) for m in (gram, gram + second))
    assert_allclose(solved, np.linalg.solve(whole + np.diag(shift), rhs.T).T, 1e-10)
    assert_allclose(pivots, np.linalg.cholesky(whole + np.diag(shift)).diagonal() ** 2, 1e-10)
    assert_allclose(product, whole @ (rhs[0] * free), 1e-10, 1e-14)
    expected = parts(arrow, np.linalg.inv(gram))[:, : arrow.width]
    assert_allclose(arrow.parts(inverse)[0], expected, 1e-10, 1e-14)


@pytest.mark.parametrize("jac", [None, "fd"])
def test_each_member_gets_its_part_of_the_joint_inverse(jac):
    fit, peer = joint_fit(decays, START, DECAYS, jac=jac), by_scipy(decays, START)
    inverse = np.linalg.inv(peer.jac.T @ peer.jac)
    assert fit.success
    assert_allclose(fit.x, peer.x, atol=1e-7)
    assert_allclose(fit.dispersion, 2 * peer.cost / (120 - 13))
    hess, hess_inv = member_matrices(fit)
    assert_allclose(hess_inv, parts(DECAYS, inverse), 1e-6)
    assert_allclose(np.linalg.inv(hess), parts(DECAYS, inverse), 1e-6)
    assert_allclose(np.ravel(shared_matrices(fit)), [1 / inverse[-1, -1], inverse[-1, -1]], 1e-6)


def test_bounds_a_mask_and_a_loss():
    y, lower = Y.copy(), DECAYS.join(np, np.zeros((6, 2)), np.zeros(1))
    y[1, 3], y[2, 5] = np.nan, 40
    box, kept = Box(lower, lower + np.inf), np.isfinite(y)
    fit = joint_fit(decays, START, DECAYS, (y,), box, kept, "soft_l1")
    options = {"bounds": box, "loss": "soft_l1", "f_scale": 0.1}
    peer = by_scipy(lambda x: decays(x, y, np)[kept], START, **options)
    assert fit.success
    assert_allclose(fit.x, peer.x, atol=1e-6)
    assert np.array_equal(fit.active_mask, -1 * (peer.x < 1e-9))
    assert np.any(fit.active_mask)
    assert np.array_equal(member_matrices(fit)[1][:, 1, 1] == 0, fit.active_mask[6:-1] != 0)


def test_bounds_with_special_values_are_tested_in_all_members_at_once():
    arrow, y = Arrow(300, 1, 1), np.where(np.arange(300) == 7, 1.0, -1.0)

    def residuals(x):  # On its bound, autodiff sees no slope in the first term.
        own, shared = arrow.split(x)
        return jnp.where(own == 0, 0, own) - y[:, None], (own + 1) / 10, own * 0 + shared - 2

    fit = joint_fit(residuals, np.zeros(301), arrow, box=Box(np.zeros(301), np.full(301, 9.0)))
    assert fit.success
    assert fit.nfev < 30
    assert_allclose(fit.x[:300], np.maximum(y, 0) * 0.99 / 1.01)


def test_a_black_box_is_called_no_more_often_for_more_members():
    fit, peer = (
        fit_in_python(lambda x: decays(x, Y, np), START, DECAYS, (20,)),
        by_scipy(decays, START),
    )
    assert fit.success
    assert_allclose(fit.x, peer.x, atol=1e-6)
    inverse = parts(DECAYS, np.linalg.inv(peer.jac.T @ peer.jac))
    assert_allclose(member_matrices(fit)[1], inverse, 1e-5)

    arrow, rng = Arrow(3000, 1, 2), np.random.default_rng(3)
    true = np.linspace(0, 4, 3000)
    x, y = true + rng.normal(0, 0.05, 3000), 5 * np.exp(-true) + rng.normal(0, 0.1, 3000)

    def with_errors_in_x(z, xp=np):
        shifts, (a, k) = z[:3000], z[3000:]
        return (a * xp.exp(-k * (x + 0.05 * shifts)) - y) / 0.1, shifts

    start = np.append(np.zeros(3000), [3.0, 0.5])
    many = fit_in_python(with_errors_in_x, start, arrow, (1, 1))
    traced = joint_fit(lambda z: with_errors_in_x(z, jnp), start, arrow)
    assert many.success
    assert many.nfev < 100
    assert_allclose(many.x[3000:], traced.x[3000:], 1e-6)
    assert_allclose(shared_matrices(many)[1], shared_matrices(traced)[1], 1e-4)


def test_a_redundant_black_box_is_no_success():
    redundant = lambda x: x[:6, None] * x[6] * np.exp(-T / x[7]) - Y
    fit = fit_in_python(redundant, np.full(8, 1.5), Arrow(6, 1, 2), (20,))
    assert status(fit) is Status.SINGULAR


def test_amplitudes_that_span_four_decades_are_found_from_one_start():
    arrow, rng = Arrow(200, 2, 1), np.random.default_rng(2)
    heights = 10 ** rng.uniform(1, 5, (200, 1))
    y = heights * np.exp(-T / 2) + 5 + rng.normal(size=(200, 20))

    def residuals(x):
        own, shared = arrow.split(x)
        return own[:, :1] * jnp.exp(-T / shared[0]) + own[:, 1:] - y

    fit = joint_fit(residuals, np.ones(401), arrow)
    assert fit.success
    assert fit.nfev < 30
    assert_allclose(fit.x[-1], 2, 1e-4)


def test_an_ill_conditioned_jacobian_keeps_its_digits():
    arrow, t = Arrow(6, 1, 1), 1e9 + 8 * T
    lines = lambda x: x[:6, None] + x[6] * t - Y
    fit, centred = joint_fit(lines, np.ones(7), arrow), t - t.mean()
    assert fit.success
    assert_allclose(fit.x[6], (Y @ centred).mean() / (centred @ centred), 1e-6)
    assert_allclose(shared_matrices(fit)[1], 1 / (6 * centred @ centred), 1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_shared_factor_that_the_members_absorb_is_no_success(dtype):
    arrow, t, y = Arrow(6, 1, 2), T.astype(dtype), Y.astype(dtype)
    redundant = lambda x: x[:6, None] * x[6] * jnp.exp(-t / x[7]) - y
    fit = joint_fit(redundant, np.full(8, 1.5, dtype), arrow)
    assert status(fit) is Status.SINGULAR
    assert degrees_of_freedom(fit) == 120 - 7


def test_one_singular_member_is_named_and_spares_the_others():
    kept = np.ones(Y.shape, bool)
    kept[2, 1:] = False
    fit = joint_fit(decays, START, DECAYS, where=kept)
    assert status(fit) is Status.SINGULAR
    assert np.flatnonzero(fit._suspects).tolist() == [2, 8]
    assert degrees_of_freedom(fit) == 101 - 12
    peer = by_scipy(lambda x: decays(x, Y, np)[kept], START)
    inverse = parts(DECAYS, np.linalg.pinv(peer.jac.T @ peer.jac, 1e-12))
    assert_allclose(np.linalg.inv(member_matrices(fit)[0][:2]), inverse[:2], 1e-5)


@pytest.mark.slow
def test_derivatives_of_a_batch_are_those_of_the_dense_fit():
    def ours(y):
        fit = joint_fit(decays, START, DECAYS, (y,))
        return fit.x[0] + fit.x[-1] + member_matrices(fit)[1][1, 0, 2] * fit.dispersion * 1e3

    def dense(y):
        fit = jn.least_squares(decays, START, (y,))
        return fit.x[0] + fit.x[-1] + fit.hess_inv[1, -1] * fit.dispersion * 1e3

    batch = np.stack([Y, Y[::-1] + 1])
    found, expected = (jax.jit(jax.vmap(jax.grad(f)))(batch) for f in (ours, dense))
    assert_allclose(found, expected, 1e-6, 1e-10)
