"""A mixed fit at any scale of the data, and its derivatives, against the closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import jaxnewton as jn

pytestmark = pytest.mark.usefixtures("quick_compilation")

GROUP, DOSE = np.repeat(np.arange(12), 5), np.tile(np.arange(5.0), 12)
START = {"intercept": 0.0, "slope": 0.0, "sd": 1.0, "noise": 1.0}
POSITIVE = jn.Bounds({"sd": 0, "noise": 0})


def joint(u, theta, y):
    mean = theta["intercept"] + theta["slope"] * DOSE + u[GROUP]
    return -norm.logpdf(y, mean, theta["noise"]).sum() - norm.logpdf(u, 0, theta["sd"]).sum()


def fit(y, bounds=POSITIVE, **options):
    return jn.minimize_marginal(joint, START, np.zeros(12), y, bounds=bounds, **options)


def simulate(count, sd):
    rng = np.random.default_rng(0)
    return (
        10 + DOSE / 2 + sd * rng.normal(size=(count, 12))[:, GROUP] + rng.normal(size=(count, 60))
    )


def exact(y):
    """The maximum-likelihood fit of a balanced design, from its sums of squares."""
    means, dose = y.reshape(12, 5).mean(1), DOSE - 2
    slope = y @ dose / (dose @ dose)
    within, between = jnp.sum((y - means[GROUP] - slope * dose) ** 2) / 48, 5 * means.var()
    pooled = (48 * within + 12 * between) / 60
    within, between = jnp.minimum(within, pooled), jnp.maximum(between, pooled)
    return {
        "fun": 30 * np.log(2 * np.pi) + 30 + 24 * jnp.log(within) + 6 * jnp.log(between),
        "noise": within**0.5,
        "variance": (between - within) / 5,
        "slope error": (within / (dose @ dose)) ** 0.5,
        "effects": (1 - within / between) * (means - means.mean()),
    }


def found(y, **options):
    result, effects = fit(y, **options)
    return {
        "fun": result.fun,
        "noise": result.x["noise"],
        "variance": result.x["sd"] ** 2,
        "slope error": jn.standard_errors(result)["slope"],
        "effects": effects.x,
    }


@pytest.mark.parametrize("least", [0, 1e-12])
@pytest.mark.parametrize("sd", [2, 0.3])
def test_fits_succeed_at_every_scale_and_none_falsely(sd, least):
    for scale in (1e-6, 1e5, 1e8):
        ys = scale * simulate(1000, sd)
        fits = jax.vmap(lambda y: fit(y, jn.Bounds({"sd": least, "noise": least})))(ys)[0]
        assert fits.success.sum() >= 995
        assert_allclose(fits.fun[fits.success], jax.vmap(exact)(ys)["fun"][fits.success], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sparsity", ["auto", np.eye(12, dtype=bool)], ids=["blocks", "host"])
def test_derivatives_in_the_data_inside_and_on_the_boundary(sparsity):
    inside, boundary = simulate(1, 2)[0], simulate(1, 0)[0]
    boundary = boundary - 0.7 * boundary.reshape(12, 5).mean(1)[GROUP]
    assert exact(boundary)["variance"] == 0
    jacobian = jax.jit(jax.jacrev(lambda y: found(y, sparsity=sparsity)))
    for y in (inside, boundary):
        ours, expected = jacobian(y), jax.jacrev(exact)(y)
        for name in expected:
            assert_allclose(ours[name], expected[name], rtol=1e-4, atol=2e-6, err_msg=name)


def test_the_sd_is_proportional_to_the_data_and_a_failure_has_no_derivative():
    ys = 1e5 * simulate(3, 2)
    ys[1] = 1  # With no noise at all, the likelihood has no maximum.
    sd = lambda c, y: fit(c * y)[0].x["sd"]
    values, slopes = jax.vmap(jax.value_and_grad(sd), (None, 0))(1.0, ys)
    assert_allclose(slopes, values * np.array([1, 0, 1]), rtol=1e-6)


@pytest.mark.slow
def test_second_derivatives_and_those_of_the_effects_errors():
    y = simulate(1, 2)[0]
    assert_allclose(jax.hessian(lambda c: fit(c * y)[0].fun)(1.0), -60, rtol=1e-6)
    errors, slopes = jax.jvp(lambda c: fit(c * y)[1].standard_errors, (1.0,), (1.0,))
    assert_allclose(slopes, errors, rtol=1e-6)


@pytest.mark.slow
def test_a_fixed_parameter_moves_with_its_bounds():
    y = simulate(1, 2)[0]

    def given(slope):
        held = jn.Bounds({"sd": 0, "noise": 0, "slope": slope}, {"slope": slope})
        return fit(y, held)[0].x["intercept"]

    assert_allclose(jax.grad(given)(0.4), -DOSE.mean(), rtol=1e-6)


@pytest.mark.slow
def test_the_derivative_with_a_large_dense_hessian():
    y = np.random.default_rng(0).normal(0, 2, 130)
    joint = lambda u, sd, y: -norm.logpdf(y, u).sum() - norm.logpdf(u, 0, sd).sum()
    sd = lambda y: jn.minimize_marginal(joint, 1.0, np.zeros(130), y, sparsity=None)[0].x
    assert_allclose(jax.grad(sd)(y), y / 130 / np.sqrt(np.mean(y**2) - 1), rtol=1e-6)
