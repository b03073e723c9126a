"""The Laplace approximation, against exact marginal likelihoods and statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.stats import norm
from mixed_models import DYE, dye_joint
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.regression.mixed_linear_model import MixedLM

import jaxnewton as jn

pytestmark = pytest.mark.usefixtures("quick_compilation")

dense_and_sparse = pytest.mark.parametrize("sparsity", [None, "auto"])

rng = np.random.default_rng(0)
GROUPS, RATERS = 20, 6
GROUP = np.sort(np.append(np.arange(GROUPS), rng.integers(GROUPS, size=100)))
RATER = rng.integers(RATERS, size=GROUP.size)
X = np.column_stack([np.ones(GROUP.size), rng.normal(size=GROUP.size)])
EFFECTS = rng.normal(size=GROUPS)[GROUP]
Y = X @ [1.0, 2.0] + 1.5 * EFFECTS + 0.7 * rng.normal(size=GROUP.size)
COUNTS = rng.poisson(np.exp(1 + 0.5 * EFFECTS + 0.4 * rng.normal(size=RATERS)[RATER])).astype(float)


def linear_joint(u, theta):
    """theta is two coefficients, then the log standard deviations of the groups and the noise."""
    likelihood = norm.logpdf(Y, X @ theta[:2] + u[GROUP], jnp.exp(theta[3]))
    return -likelihood.sum() - norm.logpdf(u, 0.0, jnp.exp(theta[2])).sum()


def exact_marginal(theta):
    same_group = np.equal.outer(GROUP, GROUP).astype(float)
    covariance = jnp.exp(2 * theta[2]) * same_group + jnp.exp(2 * theta[3]) * np.eye(Y.size)
    return -jax.scipy.stats.multivariate_normal.logpdf(Y, X @ theta[:2], covariance)


def linear_marginal(sparsity):
    return lambda theta: jn.laplace(linear_joint, np.zeros(GROUPS), (theta,), sparsity=sparsity)[0]


@pytest.mark.parametrize(
    "sparsity", [None, "auto", np.eye(GROUPS, dtype=bool)], ids=["dense", "blocks", "host"]
)
def test_it_is_exact_for_a_linear_mixed_model(sparsity):
    theta = np.array([0.5, 1.5, 0.2, -0.1])
    value, gradient = jax.jit(jax.value_and_grad(linear_marginal(sparsity)))(theta)
    assert_allclose(value, exact_marginal(theta), rtol=1e-12)
    assert_allclose(gradient, jax.jit(jax.grad(exact_marginal))(theta), rtol=1e-9)


@pytest.mark.slow
@dense_and_sparse
@pytest.mark.filterwarnings("ignore:The objective has no second derivative")
def test_the_fit_agrees_with_statsmodels(sparsity):
    fit = jn.minimize(linear_marginal(sparsity), np.zeros(4))
    reference = MixedLM(Y, X, GROUP).fit(reml=False, gtol=1e-9)
    assert fit.success
    assert_allclose(fit.fun, -reference.llf, rtol=1e-9)
    assert_allclose(fit.x[:2], reference.fe_params, rtol=1e-5)
    assert_allclose(np.exp(2 * fit.x[2:]), [reference.cov_re[0, 0], reference.scale], rtol=1e-4)
    assert_allclose(np.sqrt(np.diag(fit.hess_inv))[:2], reference.bse_fe, rtol=1e-3)


def crossed_joint(u, theta):
    eta = theta[0] + u["group"][GROUP] + u["rater"][RATER]
    prior = norm.logpdf(u["group"], 0.0, jnp.exp(theta[1])).sum()
    prior += norm.logpdf(u["rater"], 0.0, jnp.exp(theta[2])).sum()
    return jnp.sum(jnp.exp(eta) - COUNTS * eta) - prior


@pytest.mark.slow
def test_dense_and_sparse_agree_on_crossed_poisson_effects():
    u0, theta = {"group": np.zeros(GROUPS), "rater": np.zeros(RATERS)}, np.array([0.8, -0.5, -1.0])

    def value_and_gradient(sparsity):
        def marginal(theta):
            return jn.laplace(crossed_joint, u0, (theta,), sparsity=sparsity)[0]

        return jax.jit(jax.value_and_grad(marginal))

    sparse = value_and_gradient("auto")
    value, gradient = sparse(theta)
    dense_value, dense_gradient = value_and_gradient(None)(theta)
    assert_allclose(value, dense_value, rtol=1e-12)
    assert_allclose(gradient, dense_gradient, rtol=1e-9)
    slopes = [(sparse(theta + h)[0] - sparse(theta - h)[0]) / 2e-4 for h in 1e-4 * np.eye(3)]
    assert_allclose(gradient, slopes, rtol=1e-5)


def log_gamma_joint(u, shape):
    """exp(-joint) integrates to gamma(shape) for each element, and has no mode for shape <= 0."""
    return jnp.sum(jnp.exp(u) - shape * u)


def stirling(shape):
    return (shape - 0.5) * np.log(shape) - shape + np.log(2 * np.pi) / 2


@pytest.mark.slow
@dense_and_sparse
def test_a_batch_gives_stirlings_formula_or_nan_with_a_reason(sparsity):
    def marginal(shape):  # Closed over, not passed in args.
        return jn.laplace(lambda u: log_gamma_joint(u, shape), np.zeros(3), sparsity=sparsity)

    shapes = np.array([2.0, -1.0, 7.0])
    (values, result), slopes = jax.jit(jax.vmap(jax.value_and_grad(marginal, has_aux=True)))(shapes)
    good = shapes > 0
    assert_array_equal(result.success, good)
    assert result.status[1] == jn.Status.NO_MINIMUM
    assert np.isnan(values[1])
    assert_allclose(values[good], -3 * stirling(shapes[good]))
    assert_allclose(slopes[good], -3 * (np.log(shapes[good]) - 0.5 / shapes[good]))


@pytest.mark.slow
def test_an_outer_solve_backs_off_from_a_failed_inner_one():
    def objective(shape):
        return -jn.laplace(log_gamma_joint, np.zeros(1), shape, sparsity="auto")[0]

    # The first Newton step from here lands on a negative shape.
    fit = jn.minimize(objective, 8.0, hess="fd")
    expected = scipy.optimize.brentq(lambda shape: np.log(shape) - 0.5 / shape, 1, 2)
    assert fit.success
    assert fit.nfev > fit.nit + 1
    assert_allclose(fit.x, expected, rtol=1e-6)


def test_wrong_calls():
    with pytest.raises(ValueError, match="laplace takes no bounds"):
        jn.laplace(log_gamma_joint, np.zeros(3), 2.0, bounds=jn.Bounds(0))
    with pytest.raises(ValueError, match="laplace needs the Hessian"):
        jn.laplace(log_gamma_joint, np.zeros(3), 2.0, method=jn.NewtonCG())
    with pytest.raises(NotImplementedError, match="no second derivative"):
        jax.eval_shape(jax.hessian(linear_marginal(np.eye(GROUPS, dtype=bool))), np.zeros(4))


@pytest.mark.slow
def test_a_variance_that_vanishes_is_never_a_success():
    marginal = lambda theta: jn.laplace(dye_joint, np.zeros(6), (theta, *DYE), sparsity="auto")[0]
    fit_from = jax.jit(lambda start: jn.minimize(marginal, start, hess="fd"))
    for log_batch in np.linspace(-3, 2, 21):
        fit = fit_from({"mean": 5.0, "log_batch": log_batch, "log_noise": 1.0})
        assert fit.status == jn.Status.NO_MINIMUM
        assert_allclose(fit.fun, 81.436518, atol=1e-6)


def test_blocks_have_second_derivatives_and_do_not_call_the_host():
    theta, hessian = np.array([0.5, 1.5, 0.2, -0.1]), jax.jit(jax.hessian(linear_marginal("auto")))
    assert_allclose(hessian(theta), jax.jit(jax.hessian(exact_marginal))(theta), rtol=1e-9)
    assert "callback" not in hessian.lower(theta).as_text()


def test_the_result_from_blocks_with_a_border_and_its_derivatives():
    u0, theta = {"group": np.zeros(GROUPS), "rater": np.zeros(RATERS)}, np.array([0.8, -0.5, -1.0])

    def parts(sparsity, theta):
        value, found = jn.laplace(crossed_joint, u0, (theta,), sparsity=sparsity)
        return value, found.x, found.fun, found.hess.todense() if sparsity else found.hess

    both = lambda sparsity: jax.jvp(lambda t: parts(sparsity, t), (theta,), (np.ones(3),))
    found, dense = (jax.tree.leaves(jax.jit(both, static_argnums=0)(s)) for s in ("auto", None))
    for a, b in zip(found, dense, strict=True):
        assert_allclose(a, b, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("n", [3, pytest.param(200, marks=pytest.mark.slow)])
def test_blocks_leave_a_maximum_and_refuse_a_degenerate_mode(n):
    def marginal(a, start):
        well = lambda u: jnp.sum((u**2 - a) ** 2)
        return jn.laplace(well, jnp.full(n, start), sparsity="auto")

    batch = jax.jit(jax.vmap(jax.value_and_grad(marginal, has_aux=True)))
    (values, found), slopes = batch(np.array([2.0, 2.0, 0.0, np.nan]), np.array([0.0, 1, 1, 1]))
    assert_array_equal(found.success, [True, True, False, False])
    assert_allclose(values, [*[n * np.log(16 / (2 * np.pi)) / 2] * 2, np.nan, np.nan])
    assert_allclose(slopes, [n / 4, n / 4, 0, 0])


def test_blocks_in_float32():
    shapes = np.array([0.05, 1, 300], np.float32)
    value = lambda shape: jn.laplace(
        log_gamma_joint, np.zeros(3, np.float32), shape, sparsity="auto"
    )
    assert_allclose(jax.vmap(value)(shapes)[0], -3 * stirling(shapes.astype(float)), rtol=2e-3)


@pytest.mark.parametrize("width", [2, 3, 4])
def test_small_blocks_give_the_gaussian_integral(width):
    roots = np.random.default_rng(width).normal(size=(8, width, 2 * width))
    blocks = roots @ roots.mT
    fun = lambda u, c: c * jnp.einsum("gi,gij,gj", u - 1, blocks, u - 1) / 2
    marginal = lambda c: jn.laplace(fun, np.zeros((8, width)), (c,), sparsity="auto")[0]
    value, slope = jax.jit(jax.value_and_grad(marginal))(1.0)
    assert_allclose(
        [value, slope], [np.linalg.slogdet(blocks / (2 * np.pi))[1].sum() / 2, 4 * width]
    )
