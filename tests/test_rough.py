"""Objectives that an adaptive solver makes rough, and fits with Diffrax."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import nothing_compiles
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import jaxnewton as jn
from jaxnewton._tracing.lift import lift
from jaxnewton._tracing.smoothness import may_be_rough

pytestmark = pytest.mark.usefixtures("quick_compilation")

STARTS = np.random.default_rng(0).uniform(0.5, 2.5, (100, 2))


def from_a_loop(x):
    """x, as a loop that depends on it returns it."""
    return jax.lax.while_loop(lambda c: c[0] < x[0] ** 2, lambda c: (jnp.inf, x), (-1.0, x))[1]


def with_noise(fun):
    def rough(x, size):
        x = from_a_loop(x)
        return fun(x) + size * jax.lax.stop_gradient(jnp.sin(1e6 * jnp.sum(x * x)))

    return rough


def solve_all(fun, size, **options):
    return jax.vmap(lambda x0: jn.minimize(with_noise(fun), x0, (size,), **options))(STARTS)


def bowl(x):
    return jnp.sum(jnp.cosh(x - 1)) + (x[0] - x[1]) ** 2


def test_a_minimum_within_the_noise_is_a_success():
    fits = solve_all(bowl, 1e-6)
    assert fits.success.all() and "within the objective's noise" in fits.message
    assert np.all(jax.vmap(bowl)(fits.x) < 2 + 1e-5)
    assert_allclose(jn.standard_errors(fits), 0.6**0.5, rtol=1e-3)


@pytest.mark.slow
def test_and_so_is_one_on_a_bound():
    fits = solve_all(bowl, 1e-6, bounds=[(1.5, None), (None, None)])
    assert fits.success.all() and np.all(fits.active_mask == np.array([-1, 0]))
    assert_allclose(fits.x[:, 1], optimize.brentq(lambda y: np.sinh(y - 1) + 2 * y - 3, 1, 2), 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.exp(-x[0]) + (x[1] - 1) ** 2,
        lambda x: jnp.exp(-x[0]) + (x[1] - jnp.sqrt(x[0])) ** 2,
        lambda x: (x[0] - 0.4) ** 3 + (x[1] - 1) ** 2,
        lambda x: (x[0] * x[1] - 1) ** 2,
    ],
    ids=["runaway", "curved runaway", "inflection", "valley"],
)
def test_noise_makes_no_minimum(fun):
    for size in (1e-12, 1e-9, 1e-6, 1e-3):
        assert not solve_all(fun, size).success.any()


@pytest.mark.slow
def test_a_wrong_gradient_or_a_kink_is_not_noise():
    tilted = lambda x: bowl(x) + 0.1 * jax.lax.stop_gradient(x[0])
    creased = lambda x: bowl(x) + 0.02 * jnp.abs(x[0] + x[1] - 2.01)
    for fun in (tilted, creased):
        assert not np.any(solve_all(fun, 0.0).status == jn.Status.WITHIN_NOISE)


def test_only_a_loop_that_the_parameters_can_end_is_suspected():
    is_rough = lambda fun: may_be_rough(jax.make_jaxpr(fun)(jnp.ones(2)).jaxpr)
    assert is_rough(jax.jit(from_a_loop))
    assert not is_rough(lambda x: x * from_a_loop(jnp.ones(2)))
    assert not is_rough(lambda x: jax.lax.fori_loop(0, 3, lambda _, x: jax.nn.softmax(x), x))
    assert not is_rough(lambda a: jn.minimize(lambda x: bowl(a * x), jnp.ones(2)).fun)


TIMES, RATES = np.linspace(0, 10, 30), np.array([1.1, 0.9, 0.8, 1.2])


def growth(y, p):
    return [p[0] * y[0] - p[1] * y[0] * y[1], p[2] * y[0] * y[1] - p[3] * y[1]]


def exact(p):
    field = lambda t, y: growth(y, p)
    return integrate.solve_ivp(field, (0, 10), [1, 0.5], "DOP853", TIMES, rtol=1e-9).y.T


def populations(p, rtol, **options):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: jnp.stack(growth(y, p))),
        diffrax.Tsit5(),
        *(0.0, 10.0, 0.1, jnp.array([1, 0.5])),
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol, 1e-6),
        **options,
    ).ys


COUNTS = exact(RATES) + 0.05 * np.random.default_rng(0).normal(size=(40, 30, 2))


@pytest.mark.slow
def test_loose_fits_succeed_and_compile_once():
    options = {"throw": False, "adjoint": diffrax.ForwardMode()}
    fit = lambda y: jn.least_squares(lambda p: populations(p, 1e-3, **options) - y, np.ones(4))
    fits = jax.vmap(fit)(COUNTS)
    assert fits.success.sum() >= 39
    for y, x, errors in zip(COUNTS[:5], fits.x, jn.standard_errors(fits), strict=False):
        best, covariance = optimize.curve_fit(
            lambda _, *p: exact(p).ravel(), None, y.ravel(), RATES
        )
        assert np.all(np.abs(x - best) < errors)
        assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=0.15)
    with nothing_compiles():
        jax.vmap(fit)(COUNTS)


@pytest.mark.slow
def test_the_gradient_of_a_fit_with_diffraxs_defaults():
    first_rate = lambda y: jn.least_squares(lambda p: populations(p, 1e-7) - y, RATES).x[0]
    both, along = jax.jit(jax.value_and_grad(first_rate)), COUNTS[1] - COUNTS[0]
    above, below = (both(COUNTS[0] + step * along)[0] for step in (0.01, -0.01))
    assert_allclose(np.sum(both(COUNTS[0])[1] * along), (above - below) / 0.02, rtol=1e-3)


@pytest.mark.slow
def test_a_program_is_known_again_and_never_taken_for_another():
    key = lambda **options: lift(lambda p, _: [populations(p, 1e-3, **options)], RATES)[0]
    assert key() == key()
    # These differ only in their derivative rules.
    few, many = (diffrax.RecursiveCheckpointAdjoint(checkpoints) for checkpoints in (5, 9))
    assert key(adjoint=few) == key(adjoint=few) != key(adjoint=many)

    def backwards(solver):
        def last(rate, _):
            term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
            adjoint = diffrax.BacksolveAdjoint(solver=solver)
            ends = 0.0, 1.0, 0.1, 1.0, rate
            return [diffrax.diffeqsolve(term, diffrax.Heun(), *ends, adjoint=adjoint).ys]

        return lift(last, np.float64(1))[0]

    assert backwards(diffrax.Euler()) == backwards(diffrax.Euler()) != backwards(diffrax.Heun())
