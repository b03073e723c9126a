"""The Optax adapter."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import rosenbrock

import jaxnewton as jn
from jaxnewton.optax import newton, scale_by_newton

pytestmark = pytest.mark.usefixtures("quick_compilation")


def descend(solver, fun, x0, steps, **extra):
    value_and_grad = optax.value_and_grad_from_state(fun)

    def step(carry, _):
        x, state = carry
        value, grad = value_and_grad(x, state=state, **extra)
        updates, state = solver.update(
            grad, state, x, value=value, grad=grad, value_fn=fun, **extra
        )
        x = optax.apply_updates(x, updates)
        return (x, state), x

    return jax.lax.scan(step, (x0, solver.init(x0)), length=steps)[1]


@pytest.mark.slow
def test_newton_takes_the_steps_of_minimize():
    x0 = jnp.array([0.0, 1.0])
    result = jn.minimize(rosenbrock, x0, history=True)
    assert result.history.shift[1] > 0
    assert_allclose(descend(newton(), rosenbrock, x0, 12), result.history.x[1:13], rtol=1e-9)


@pytest.mark.parametrize(
    "search",
    [
        optax.scale_by_zoom_linesearch(30, initial_guess_strategy="one"),
        optax.scale_by_backtracking_linesearch(30, store_grad=True),
    ],
)
def test_chains_with_line_searches_and_passes_keywords(search):
    fun = lambda p, centre: rosenbrock(jnp.stack(p["xy"]) - centre)
    solver = optax.chain(scale_by_newton(), optax.scale(-1), search)
    path = descend(solver, fun, {"xy": [jnp.zeros(()), jnp.zeros(())]}, 60, centre=1.0)
    assert_allclose([leaf[-1] for leaf in path["xy"]], 2, atol=1e-6)


def test_the_direction_is_the_inverse_hessian_times_the_updates():
    matrix, updates, x = np.array([[3.0, 1], [1, 2]]), jnp.array([1.0, -2]), jnp.ones(2)
    solver = scale_by_newton()
    scaled, _ = solver.update(
        updates, solver.init(x), x, value_fn=lambda x: x @ matrix @ x / 2, other=1
    )
    assert_allclose(scaled, np.linalg.solve(matrix, updates))


def test_trouble_leaves_the_parameters_alone():
    assert_array_equal(descend(newton(), jnp.sqrt, jnp.array(-1.0), 2), -1)
    assert_array_equal(
        descend(newton(max_half=0), lambda x: x - jnp.log(x), jnp.array(10.0), 2), 10
    )


def test_a_missing_objective_is_named():
    with pytest.raises(TypeError, match="value_fn"):
        newton().update(1.0, newton().init(1.0), 1.0)


def log_by_steps(a, start=0.0, steps=10):
    return descend(newton(), lambda x: jnp.exp(x) - a * x, jnp.array(start), steps)[-1]


@pytest.mark.parametrize("mode", [jax.grad, pytest.param(jax.jacfwd, marks=pytest.mark.slow)])
def test_the_steps_have_derivatives(mode):
    slope = jax.jit(mode(log_by_steps))
    # From far away, and from the minimum itself, where no step is lower.
    assert_allclose([slope(2.0, start) for start in (0.0, -9.0, np.log(2))], 0.5, rtol=1e-6)


@pytest.mark.slow
def test_second_derivatives_and_those_of_one_step():
    assert_allclose(jax.jit(jax.grad(jax.grad(log_by_steps)))(2.0), -0.25, rtol=1e-6)
    one_step = lambda a, x: x - 1 + a * jnp.exp(-x)
    found = jax.jit(jax.grad(lambda a, x: log_by_steps(a, x, 1), (0, 1)))(2.0, 0.6)
    assert_allclose(found, jax.grad(one_step, (0, 1))(2.0, 0.6))


@pytest.mark.slow
def test_the_direction_has_derivatives_after_shifted_steps():
    solver = optax.chain(scale_by_newton(), optax.scale(-1))

    def root(a):
        fun = lambda x: x**4 / 4 - a * x**2 / 2

        def step(carry, _):
            x, state = carry
            updates, state = solver.update(jax.grad(fun)(x), state, x, value_fn=fun)
            return (x + updates, state), None

        return jax.lax.scan(step, (jnp.array(0.5), solver.init(0.5)), length=30)[0][0]

    assert_allclose(jax.jit(jax.value_and_grad(root))(4.0), [2, 0.25])
