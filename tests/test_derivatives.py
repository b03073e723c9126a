"""Derivatives of a solution, against ridge regression's closed form and finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import ALL_METHODS, lennard_jones, logistic, logistic_data, name

import jaxnewton as jn

X, Y = logistic_data(20, 2)
PENALTIES = np.linspace(0.5, 3, 8)

pytestmark = pytest.mark.usefixtures("no_leaks", "quick_compilation")


def ridge(w, penalty):
    return jnp.sum((X @ w - Y) ** 2) / 2 + penalty * jnp.sum(w**2) / 2


def solved(penalty):
    return jnp.sum(jn.minimize(ridge, jnp.zeros(2), (penalty,)).x)


def closed_form(penalty):
    return jnp.sum(jnp.linalg.solve(X.T @ X + penalty * np.eye(2), X.T @ Y))


def total(f):
    return lambda p: jnp.sum(jax.vmap(f)(p * PENALTIES))


def scanned(f):
    return lambda p: jax.lax.scan(lambda c, _: (c + f(c) ** 2, None), p, length=3)[0]


def second(f):
    return jax.grad(jax.grad(f))


COMPOSITIONS = {
    "eager grad": jax.grad,
    "forward": lambda f: jax.jit(jax.jacfwd(f)),
    "grad of jit": lambda f: jax.grad(jax.jit(f)),
    "reverse over reverse": lambda f: jax.jit(second(f)),
    "forward over forward": lambda f: jax.jit(jax.jacfwd(jax.jacfwd(f))),
    "third order": lambda f: jax.jit(jax.jacrev(jax.hessian(f))),
    "vmap of hessian": lambda f: jax.jit(total(jax.hessian(f))),
    "grad of vmap": lambda f: jax.jit(jax.grad(total(f))),
    "hessian of vmap": lambda f: jax.jit(jax.hessian(total(f))),
    "scan": lambda f: jax.jit(second(scanned(f))),
    "checkpoint": lambda f: jax.jit(second(total(jax.checkpoint(f)))),
}


@pytest.mark.slow
@pytest.mark.parametrize("composition", COMPOSITIONS)
def test_compositions(composition):
    transform = COMPOSITIONS[composition]
    assert_allclose(transform(solved)(1.5), transform(closed_form)(1.5), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ALL_METHODS, ids=name)
def test_every_method_to_second_order(method):
    def closing_over(penalty):
        return jnp.sum(jn.minimize(lambda w: ridge(w, penalty), jnp.zeros(2), method=method).x)

    both = lambda f: jax.jit(jax.value_and_grad(jax.grad(f)))(1.5)
    assert_allclose(both(closing_over), both(closed_form), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 42])
def test_every_field_against_finite_differences(n):
    data = logistic_data(200, n)

    @jax.jit
    def fields(penalty):
        fun = lambda w: (
            logistic(w, *data) + penalty * jnp.sum(w**2),
            (penalty * w[0], jnp.argmax(w)),
        )
        result = jn.minimize(fun, jnp.zeros(n), has_aux=True, tol=1e-13)
        return jnp.array(
            [result.x[1], result.fun, result.aux[0], result.hess[0, 1], result.hess_inv[0, 1]]
        )

    step = 1e-3
    below, at, above = fields(1 - step), fields(1.0), fields(1 + step)
    slope, bend = jax.jit(lambda p: jax.jvp(jax.jacrev(fields), (p,), (1.0,)))(1.0)
    assert_allclose(slope, (above - below) / (2 * step), rtol=1e-5)
    assert_allclose(bend, (above - 2 * at + below) / step**2, rtol=1e-4)


def test_the_start_has_no_derivative():
    assert_array_equal(jax.grad(lambda x0: jn.minimize(ridge, x0, (1.0,)).x[0])(jnp.ones(2)), 0)


@pytest.mark.slow
def test_a_solve_inside_an_objective():
    inner = lambda a: jn.minimize(lambda x: jnp.exp(x) - a * x, 0.0).x
    outer = lambda target: jn.minimize(lambda a: (inner(a) - target) ** 2, 1.0).x
    assert_allclose(jax.jit(jax.value_and_grad(outer))(0.7), np.exp(0.7), rtol=1e-7)


def test_a_failed_member_can_be_masked():
    def loss(shared, slopes):
        def one(slope):
            result = jn.minimize(lambda x: jnp.exp(x) - shared * slope * x, 0.0)
            return jnp.where(result.success, result.x + result.fun + result.hess_inv[0, 0], 0)

        return jnp.sum(jax.vmap(one)(slopes))

    good = np.linspace(1, 2, 6)
    exact = lambda s: jnp.sum(jnp.log(s * good) * (1 - s * good) + s * good + 1 / (s * good))
    slopes = np.concatenate([good, [np.nan, -1.0, np.inf]])
    found = jax.jit(jax.value_and_grad(jax.grad(loss)))(1.3, slopes)
    assert_allclose(found, jax.value_and_grad(jax.grad(exact))(1.3), rtol=1e-7)


@pytest.mark.slow
def test_a_failed_solve_has_derivative_zero():
    unfinished = lambda a: jn.minimize(lambda x: jnp.cosh(x - a), 0.0, maxiter=1).x
    assert jax.grad(unfinished)(3.0) == jax.jacfwd(unfinished)(3.0) == 0


@pytest.mark.slow
def test_adam_trains_through_a_vmapped_solve_of_a_module():
    rng = np.random.default_rng(0)
    prior = np.array([2.0, -1.0])
    inputs = rng.normal(size=(16, 6, 2))
    targets = inputs @ prior + 0.5
    make = lambda: eqx.nn.Linear(2, "scalar", key=jax.random.key(0))

    def held_out_error(centre, x, y):
        def fit(model):
            distance = optax.tree.norm(optax.tree.sub(model, centre), squared=True)
            return jnp.sum((jax.vmap(model)(x[:2]) - y[:2]) ** 2) + distance

        return jnp.mean((jax.vmap(jn.minimize(fit, make()).x)(x[2:]) - y[2:]) ** 2)

    loss = lambda centre: jnp.mean(jax.vmap(held_out_error, (None, 0, 0))(centre, inputs, targets))
    adam = optax.adam(0.1)

    def step(carry, _):
        updates, state = adam.update(jax.grad(loss)(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    (centre, _), _ = jax.lax.scan(step, (make(), adam.init(make())), length=300)
    assert_allclose(centre.weight[0], prior, atol=1e-4)
    assert_allclose(centre.bias, 0.5, atol=1e-4)


TETRAHEDRON = np.array([[0, 0, 0], [1, 0.1, 0], [0.5, 0.9, 0.1], [0.5, 0.3, 0.8]])


def test_the_value_at_a_minimum_with_a_symmetry_has_its_derivative():
    solve = lambda epsilon: jn.minimize(lennard_jones, TETRAHEDRON, (epsilon,))
    fit, change = jax.jvp(solve, (1.0,), (1.0,))
    assert fit.status == jn.Status.SINGULAR
    # Each of the six pairs is at the bottom of its well.
    assert_allclose(change.fun, -6)
    assert_array_equal(change.x, 0)


@pytest.mark.slow
def test_and_its_second_derivative():
    energy = lambda p: jn.minimize(lennard_jones, TETRAHEDRON, (p[0] ** 2, p[1])).fun
    assert_allclose(jax.jit(jax.hessian(energy))(jnp.ones(2)), [[-12, 0], [0, 0]], atol=1e-7)


@pytest.mark.slow
def test_a_bound_moves_the_value_at_a_singular_minimum():
    def value(edge):
        fun = lambda p: p[0] ** 3 + (p[1] + p[2] - p[0]) ** 2
        bounds = jn.Bounds(lower=jnp.array([edge, -jnp.inf, -jnp.inf]))
        fit = jn.minimize(fun, jnp.full(3, 3.0), bounds=bounds)
        return fit.fun, fit.status

    both = jax.value_and_grad(jax.grad(value, has_aux=True), has_aux=True)
    (slope, status), bend = jax.jit(both)(2.0)
    assert status == jn.Status.SINGULAR
    assert_allclose([slope, bend], [12, 12])


@pytest.mark.slow
def test_the_gradient_of_a_batch_does_not_hold_every_members_rows():
    data = logistic_data(5000, 10)

    def loss(penalties):
        fun = lambda w, penalty: logistic(w, *data) + penalty * jnp.sum(w**2)
        fits = jax.vmap(lambda penalty: jn.minimize(fun, jnp.zeros(10), penalty))(penalties)
        return jnp.sum(fits.x[:, 0] + fits.fun + fits.hess_inv[:, 0, 0])

    compiled = jax.jit(jax.grad(loss)).lower(jnp.ones(10_000)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 300e6


@pytest.mark.slow
def test_chunks_of_a_nested_batch_add_up(monkeypatch):
    # Chunks of two or three members, which do not divide the 35.
    monkeypatch.setattr("jaxnewton._run.linear_map._CHUNK_ON_CPU", 130)
    penalties, scales = np.linspace(1, 2, 7), np.array([1.0, 2.0, np.nan, 3.0, 4.0])

    def numerical(design, penalty, scale):
        fun = lambda w: jnp.sum((design @ w - scale * Y) ** 2) + penalty * jnp.sum(w**2)
        fit = jn.minimize(fun, jnp.zeros(2))
        return jnp.where(fit.success, fit.x[0] ** 2, 0)

    def exact(design, penalty, scale):
        target = jnp.where(jnp.isnan(scale), 0, scale) * Y
        return jnp.linalg.solve(design.T @ design + penalty * np.eye(2), design.T @ target)[0] ** 2

    def derivatives(member):
        grid = jax.vmap(jax.vmap(member, (None, None, 0)), (None, 0, None))
        gradient = jax.grad(lambda *p: jnp.sum(grid(*p)), (0, 1, 2))
        at = X, penalties, scales
        return jax.jit(lambda: jax.jvp(gradient, at, (X, penalties, np.ones(5))))()

    for found, wanted in zip(
        *map(jax.tree.leaves, map(derivatives, (numerical, exact))), strict=True
    ):
        assert_allclose(found, wanted, rtol=1e-7, atol=1e-12)
