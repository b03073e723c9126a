"""Success on fits: minima at infinity, redundant parameters, and their well-posed twins."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.scipy.special import gammaln, logsumexp
from numpy.testing import assert_allclose, assert_array_equal
from problems import member, name, status

import jaxnewton as jn
from jaxnewton import Status

slow = pytest.mark.slow
ROUTES = [
    pytest.param({}, id="Newton"),
    pytest.param({"hess": "fd"}, id="fd hess", marks=slow),
    pytest.param({"jac": "fd"}, id="fd jac", marks=slow),
    pytest.param({"sparsity": "auto"}, id="sparse", marks=slow),
    *(
        pytest.param({"method": method}, id=name(method), marks=slow)
        for method in (jn.SmartSearch(), jn.NewtonCG(), jn.BFGS())
    ),
]
TIMES = np.arange(5.0)
GROWTH = np.array([255.0, 349, 449, 554, 658])


def negative_binomial(x, y):
    mean, size = jnp.exp(x[0]), jnp.exp(-x[1])
    counts = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return -jnp.sum(
        counts + size * jnp.log(size / (size + mean)) + y * jnp.log(mean / (size + mean))
    )


def poisson_value(y):
    return -scipy.stats.poisson.logpmf(y, y.mean(-1, keepdims=True)).sum(-1)


def test_an_underdispersed_sample_has_no_negative_binomial_fit():
    y = np.array([3.0, 3, 7, 6, 2, 3, 4, 4])
    fun = lambda p: negative_binomial([p["mean"], p["spread"]], y)
    result = jax.jit(lambda: jn.minimize(fun, {"mean": 0.0, "spread": 0.0}))()
    assert status(result) is Status.NO_MINIMUM
    assert_allclose(result.fun, poisson_value(y), rtol=1e-6)
    assert result.message.startswith("x['spread'] falls without limit.")
    errors = jn.standard_errors(result)
    assert_allclose([errors["mean"], errors["spread"]], [y.sum() ** -0.5, np.nan], rtol=1e-4)


@pytest.mark.parametrize("squares", [True, False])
def test_a_bound_across_a_flat_valley_makes_no_runaway(squares):
    t = np.linspace(0, 4, 24)
    ys = np.random.default_rng(0).normal(3 * np.exp(-t), 0.1, (40, 24))
    residuals = lambda p, y: (p[0] + p[1]) * jnp.exp(-p[2] * t) - y
    fun = residuals if squares else lambda p, y: jnp.sum(residuals(p, y) ** 2)
    solve, start = jn.least_squares if squares else jn.minimize, np.array([1, 0.05, 0.5])
    fits = jax.vmap(lambda y: solve(fun, start, y, bounds=jn.Bounds(0)))(ys)
    assert (fits.status == Status.SINGULAR).all()


def test_a_runaway_is_not_blamed_on_a_parameter_that_has_settled():
    """Far out, the spread's slope may round to zero while the mean's does not."""
    y = np.random.default_rng(0).poisson(9, (500, 8)).astype(float)
    y = y[y.var(1) < y.mean(1)]
    fits = jax.vmap(lambda y: jn.minimize(negative_binomial, np.zeros(2), y))(y)
    errors = jn.standard_errors(fits)
    is_right = np.isclose(errors[:, 0], y.sum(1) ** -0.5, rtol=1e-3) & np.isnan(errors[:, 1])
    assert is_right.mean() > 0.97


@pytest.mark.parametrize("options", ROUTES)
def test_negative_binomial_samples(options):
    rng = np.random.default_rng(0)
    is_newton = options in ({}, {"sparsity": "auto"})
    count = 2000 if is_newton else 400
    means, index = rng.uniform(2, 30, (count, 1)), np.arange(count)[:, None]
    y = rng.poisson(means * np.where(index < 0.75 * count, 1, rng.gamma(3, 1 / 3, (count, 20))))
    starts = rng.normal(size=(count, 2)) * (index % 2)
    fit = lambda x0, y: jn.minimize(negative_binomial, x0, (y,), **options)
    fits = jax.vmap(fit)(starts, 1.0 * y)
    # The estimate exists exactly if the variance exceeds the mean (Levin and Reeds, 1977).
    ratio = y.var(1) / y.mean(1)
    assert not fits.success[ratio <= 1].any()
    if is_newton:
        # One or two in 100 leap to where this formula is only rounding noise.
        at_poisson = np.isclose(fits.fun, poisson_value(y), rtol=1e-5)
        assert np.mean(((fits.status == Status.NO_MINIMUM) & at_poisson)[ratio < 1]) >= 0.97
        assert fits.success[ratio > 1].mean() >= 0.99
    else:
        assert fits.success[ratio > 1.1].mean() >= 0.95


@slow
def test_products_made_of_rounding_noise_certify_nothing():
    rng = np.random.default_rng(0)
    y = rng.binomial(12, 0.5, (3000, 20)).astype(float)
    y = y[y.var(1) < y.mean(1)]
    starts = np.column_stack([np.log(y.mean(1)), rng.uniform(-30, -18, len(y))])
    fit = lambda x0, y: jn.minimize(negative_binomial, x0, (y,), method=jn.NewtonCG())
    assert not jax.vmap(fit)(starts, y).success.any()


@slow
def test_rounding_noise_is_not_blamed_on_the_pattern():
    y = np.random.default_rng(0).binomial(12, 0.5, (200, 2, 20)).astype(float)
    fun = lambda x, y: negative_binomial(x[:2], y[0]) + negative_binomial(x[2:], y[1])
    start = np.array([1, -25.0, 1, 0])
    fits = jax.vmap(lambda y: jn.minimize(fun, start, (y,), sparsity="auto"))(y)
    assert not fits.success.any()
    assert Status.WRONG_SPARSITY not in np.asarray(fits.status)


@slow
def test_a_cliff_beyond_a_plateau_is_still_reached():
    well = lambda x, place: 1e3 + jnp.exp(-x) - jnp.exp(-((x - place) ** 2))
    places = np.linspace(8, 14, 200)
    fits = jax.vmap(lambda place: jn.minimize(well, 0.0, (place,)))(places)
    # A few steps at the inflection clear the whole well, or bend so sharply as to pass for noise.
    assert fits.success.mean() >= 0.95
    assert_allclose(fits.x[fits.success], places[fits.success], atol=1e-3)


def random_intercepts(x, y):
    """The exact likelihood of a balanced one-way layout, in log standard deviations."""
    groups, size = y.shape
    within, between = jnp.exp(2 * x[1]), jnp.exp(2 * x[1]) + size * jnp.exp(2 * x[2])
    means = y.mean(1)
    squares = (
        jnp.sum((y - means[:, None]) ** 2) / within + size * jnp.sum((means - x[0]) ** 2) / between
    )
    return (squares + groups * (size - 1) * jnp.log(within) + groups * jnp.log(between)) / 2


def zero_inflated(x, y):
    log_share, log_rest = jax.nn.log_sigmoid(x[1]), jax.nn.log_sigmoid(-x[1])
    counted = log_rest + y * x[0] - jnp.exp(x[0]) - gammaln(y + 1)
    return -jnp.sum(jnp.where(y == 0, jnp.logaddexp(log_share, counted), counted))


def variance_ratio(y):
    return y.shape[2] * y.mean(2).var(1) / y.var(2, ddof=1).mean(1)


@pytest.mark.parametrize(
    ("fun", "draw", "excess", "n"),
    [
        (random_intercepts, lambda rng: rng.normal(5, 2, (400, 6, 5)), variance_ratio, 3),
        pytest.param(
            zero_inflated,
            lambda rng: 1.0 * rng.poisson(1.5, (400, 40)),
            lambda y: (y == 0).mean(1) / np.exp(-y.mean(1)),
            2,
            marks=slow,
        ),
    ],
    ids=["variance component", "zero inflation"],
)
def test_boundary_estimates_and_their_twins(fun, draw, excess, n):
    rng = np.random.default_rng(1)
    y = draw(rng)
    fits = jax.vmap(lambda x0, y: jn.minimize(fun, x0, (y,)))(rng.normal(size=(400, n)), y)
    on_boundary = excess(y) < 1
    assert 0.2 < on_boundary.mean() < 0.8
    assert_array_equal(fits.status[on_boundary], Status.NO_MINIMUM)
    assert fits.success[~on_boundary].mean() >= 0.99
    for i in np.flatnonzero(on_boundary)[:20]:
        assert member(fits, i).message.startswith(f"x[{n - 1}] falls without limit.")


def redundant_growth(x):
    return jnp.sum((x[0] * jnp.exp(x[1] * TIMES + x[2]) - GROWTH) ** 2)


@pytest.mark.parametrize("options", ROUTES)
def test_a_redundant_parameter_is_singular(options):
    starts = np.random.default_rng(0).uniform([0.5, -0.2, -1], [20, 0.5, 3], (500, 3))
    starts[:2] = [5, 0.1, 1], [1, 0, 0]
    starts = starts[: 500 if not options else 60]
    fits = jax.vmap(lambda x0: jn.minimize(redundant_growth, x0, **options))(starts)
    assert not fits.success.any()
    if options in ({}, {"sparsity": "auto"}):
        assert_array_equal(fits.status, Status.SINGULAR)
        assert_allclose(fits.fun, 1238.3328, rtol=1e-7)
        assert member(fits, 0).message.startswith("x[0] and x[2] can change together without")


@slow
@pytest.mark.parametrize("pinned", [False, True])
def test_a_mixture_needs_one_logit_pinned(pinned):
    rng = np.random.default_rng(0)
    y = rng.normal(rng.choice([-4, 0, 4], 200, p=[0.2, 0.3, 0.5]))

    def fun(p):
        logits = jnp.append(p["logits"], 0) if pinned else p["logits"]
        parts = jax.nn.log_softmax(logits) - (y[:, None] - p["means"]) ** 2 / 2
        return -jnp.sum(logsumexp(parts, axis=1))

    starts = {
        "logits": rng.normal(size=(200, 3 - pinned)),
        "means": rng.normal([-4, 0, 4], 0.5, (200, 3)),
    }
    fits = jax.vmap(lambda x0: jn.minimize(fun, x0))(starts)
    assert_array_equal(fits.status, Status.CONVERGED if pinned else Status.SINGULAR)
    assert_allclose(fits.fun, fits.fun[0], rtol=1e-10)
    if not pinned:
        assert "x['logits'][0], x['logits'][1] and x['logits'][2] can change" in fits.message


def spread_out(x, saddle, unused):
    weights = np.geomspace(1, 1e4, 999)
    return jnp.sum(weights * (x[:-1] - 1) ** 2) + (1 - unused) * (x[-1] ** 4 - saddle * x[-1] ** 2)


@slow
def test_newton_cg_finds_a_hidden_saddle_or_flat_direction():
    solve = lambda fun, *args: jn.minimize(fun, np.zeros(1000), args, method=jn.NewtonCG())
    result = solve(spread_out, 1e-3, 0.0)
    assert result.success
    assert_allclose(abs(result.x[-1]), 5e-4**0.5, rtol=1e-6)
    result = solve(spread_out, 1e-3, 1.0)
    assert status(result) is Status.SINGULAR
    assert result.message.startswith("x[999] can change")
    assert not solve(lambda x: jnp.sum(np.geomspace(1, 1e4, 999) * (jnp.diff(x) - 1) ** 2)).success


@slow
def test_newton_cg_certifies_only_what_its_budget_covers():
    solve = lambda w: jn.minimize(
        lambda x: jnp.sum(w * x**2), np.zeros(len(w)), method=jn.NewtonCG()
    )
    result = solve(np.geomspace(1, 1e11, 500))
    assert status(result) is Status.UNCERTIFIED
    assert "budget" in result.message
    assert solve(np.linspace(1, 10, 1_000_000)).success


DECAY_TIMES = np.array([0, 0.131, 0.261, 0.377, 0.503, 0.653, 0.784, 0.88])
DECAY = np.array([7349.91, 6889.77, 6354.54, 5952.89, 5709.72, 5599.58, 5618.98, 5405.07])


def decay(x, units, factor):
    rate, height, base = x / units
    return factor * jnp.sum((base + height * jnp.exp(-DECAY_TIMES * rate) - DECAY) ** 2)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (np.float64, {}),
        pytest.param(np.float32, {}, marks=slow),
        pytest.param(np.float64, {"hess": "fd"}, marks=slow),
        pytest.param(np.float64, {"jac": "fd"}, marks=slow),
        pytest.param(np.float64, {"method": jn.BFGS()}, marks=slow),
        pytest.param(np.float64, {"method": jn.NewtonCG()}, marks=slow),
    ],
)
def test_units_do_not_change_the_share_solved(dtype, options):
    starts = np.array([6.25, 1000, 5000]) * np.random.default_rng(0).lognormal(0, 0.7, (400, 3))
    far = 1e16 if dtype is np.float64 else 1e6
    powers = np.outer([-1, 1], [1 / 16, 1 / 8, 1 / 4, 1 / 2, 1]).ravel()

    @jax.jit
    def share(scales):
        units, factor = scales[:3], scales[3]
        solve = lambda x0: jn.minimize(decay, x0, (units, factor), **options)
        fits = jax.vmap(solve)(starts.astype(dtype) * units)
        return jnp.mean(fits.success & (jnp.abs(fits.fun / factor / 49329.328 - 1) < 1e-4))

    with jax.enable_x64(dtype is np.float64):
        scales = [far ** (power * axis) for axis in np.eye(4) for power in powers]
        usual, *others = (float(share(np.asarray(s, dtype))) for s in [np.ones(4), *scales])
    assert usual > 0.9
    assert_allclose(others, usual, atol=0.03)


@slow
def test_a_rate_in_tiny_units():
    result = jn.minimize(decay, [1e-15, 1000, 5000], (np.array([1.6e-16, 1, 1]), 1.0))
    assert result.success
    assert_allclose([result.fun, *result.x], [49329.328, 4.225e-16, 2185.24, 5223.29], rtol=2e-4)


@slow
def test_a_derivative_that_alone_is_not_finite_is_named():
    dose = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100])
    y = np.array([1.01, 0.97, 0.93, 0.74, 0.46, 0.2, 0.12, 0.09])
    hill = lambda power: (
        lambda x: jnp.sum((x[0] + (x[1] - x[0]) / (1 + power(dose / x[2], x[3])) - y) ** 2)
    )
    # An eager call would go on by differences.
    result = jax.jit(lambda: jn.minimize(hill(jnp.power), [0, 1, 1, 1.5]))()
    assert status(result) is Status.NONFINITE_START
    assert all(part in result.message for part in ("is finite", "x[2]", "jnp.where", 'jac="fd"'))
    assert "x[0]" not in result.message
    safe = lambda d, h: jnp.where(d > 0, jnp.where(d > 0, d, 1) ** h, 0)
    for power, jac in ((jnp.power, "fd"), (jnp.power, None), (safe, None)):
        result = jn.minimize(hill(power), [0, 1, 1, 1.5], jac=jac)
        assert result.success
        assert_allclose(result.fun, 2.96229e-4, rtol=1e-5)


@slow
def test_uncentred_float32_suggests_centring():
    years = np.arange(2018, 2023, dtype=np.float32)
    fun = lambda w: jnp.sum((w[0] + w[1] * years - GROWTH.astype(np.float32)) ** 2)
    result = jn.minimize(fun, np.zeros(2, np.float32))
    assert status(result) is Status.SINGULAR
    assert "Centre" in result.message
    assert "float64" in result.message


@slow
def test_a_minimum_where_two_pieces_meet():
    result = jn.minimize(lambda x: jnp.where(x > 1, 3, 1) * (x - 1) ** 2, 4.0)
    assert result.success
    assert not jn.minimize(lambda x: jnp.where(x >= 1, 3, 0) * (x - 1) ** 2, 4.0).success


@slow
def test_a_minimum_beside_a_jump():
    fun = lambda x: jnp.where(x[0] < 0, 9 + x[0], jnp.exp(x[0]) - x[0] - 1) + (x[1] - 1) ** 2
    result = jn.minimize(fun, [1.0, 0.0])
    assert result.success
    assert_allclose(result.x, [0, 1], atol=1e-7)


@slow
def test_a_stopping_rule_does_not_certify_a_runaway():
    result = jn.minimize(lambda x: jnp.exp(-x), 0.0, stop=jn.Stop(gtol=1e-8))
    assert status(result) is Status.NO_MINIMUM
