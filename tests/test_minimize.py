"""The basic contract of `minimize`: answers, inputs, derivatives, caching."""

import dataclasses
import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from compiling import compilations
from numpy.testing import assert_allclose, assert_array_equal
from problems import GLM_FIT, poisson, rosenbrock

import jaxnewton as jn

START = np.array([-1.2, 1.0])


def bowl(x, centre=1.0):
    return sum(jnp.sum(jnp.cosh(leaf - centre)) for leaf in jax.tree.leaves(x))


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 3, 8, 16, 40])
def test_a_quadratic_takes_one_iteration(n):
    rng = np.random.default_rng(n)
    root, b = rng.normal(size=(n + 2, n)), rng.normal(size=n)
    matrix = root.T @ root
    result = jn.minimize(lambda x: x @ matrix @ x / 2 - b @ x, np.ones(n))
    assert result.success
    assert (result.nit, result.nfev, result.njev, result.nhev) == (1, 2, 2, 2)
    assert_allclose(result.x, np.linalg.solve(matrix, b), rtol=1e-9)
    assert_allclose(result.hess, matrix, atol=1e-12)
    assert_allclose(result.hess_inv, np.linalg.inv(matrix), atol=1e-10)


def test_rosenbrock():
    result = jn.minimize(rosenbrock, START)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-8)
    assert_allclose(result.hess, scipy.optimize.rosen_hess(np.ones(2)), rtol=1e-7)
    assert jn.minimize(rosenbrock, START, tol=1e-2).nit < result.nit


def test_poisson_fit_matches_glm():
    result = jn.minimize(poisson, [10, 0.1])
    assert result.success
    assert_allclose(result.x, GLM_FIT, rtol=2e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x0", "expected"),
    [
        (0, np.ones(())),
        ([0, 2.5], np.ones(2)),
        ([[0, 2], [3, 0]], np.ones((2, 2))),
        (np.zeros((1, 2, 1), int), np.ones((1, 2, 1))),
        (jnp.zeros(2, jnp.float32), np.ones(2, np.float32)),
        ({"a": 0, "b": (np.zeros(2), [0.5])}, {"a": np.ones(()), "b": (np.ones(2), np.ones(1))}),
        ((np.float32(0), 3), (np.ones((), np.float32), np.ones((), np.float32))),
        ((np.float32(0), np.zeros(1)), (np.ones((), np.float32), np.ones(1))),
    ],
)
def test_x0_keeps_its_structure_and_dtype(x0, expected):
    result = jn.minimize(bowl, x0)
    assert result.success
    assert (
        jax.tree.structure(result.x)
        == jax.tree.structure(result.jac)
        == jax.tree.structure(expected)
    )
    for found, wanted in zip(jax.tree.leaves(result.x), jax.tree.leaves(expected), strict=True):
        assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
        assert_allclose(found, wanted, rtol=1e-5)


def test_args_may_be_static():
    def fun(x, options, count, mask):
        loss = {"square": jnp.square, "cosh": jnp.cosh}[options["loss"]]
        data = options["data"][:count][mask] if options["use"] else 0
        return jnp.sum(loss(x - data))

    options = {"loss": "square", "data": np.array([1.0, 2, 6, 50]), "use": True, "unused": None}
    assert_allclose(jn.minimize(fun, 0.0, (options, 3, np.array([True, False, True]))).x, 3.5)


@pytest.mark.parametrize("args", [2.0, np.array([2.0])])
def test_args_that_are_no_tuple_count_as_one(args):
    assert_allclose(jn.minimize(bowl, 0.0, args).x, 2)


@dataclasses.dataclass
class Model:
    centre: float

    def __call__(self, x):
        return bowl(x, self.centre)


@pytest.mark.slow
def test_any_callable_and_no_stale_state():
    model = Model(2.0)
    for fun in (model, model.__call__, functools.partial(bowl, centre=2.0)):
        assert_allclose(jn.minimize(fun, 0.0).x, 2)
    model.centre = 3.0
    assert_allclose(jn.minimize(model, 0.0).x, 3)
    assert_allclose(jax.jit(lambda c: jn.minimize(Model(c), 0.0).x)(4.0), 4)


def test_custom_rules_that_differ_are_not_confused():
    def with_slope(factor):
        square = jax.custom_jvp(lambda x: x**2)
        square.defjvp(lambda x, dx: (x[0] ** 2, factor * x[0] * dx[0]))
        return square

    assert [jn.minimize(with_slope(k), 1.0, maxiter=0).jac for k in (2.0, 5.0)] == [2, 5]


def test_aux():
    result = jn.minimize(
        lambda x: (bowl(x), {"twice": 2 * x, "name": "fit", "n": 3}), 0.0, has_aux=True
    )
    assert_allclose(result.aux["twice"], 2)
    assert (result.aux["name"], result.aux["n"]) == ("fit", 3)


@pytest.mark.slow
def test_given_derivatives_are_used():
    result = jn.minimize(lambda x: x**2, 1.0, jac=lambda x: 3 * x, hess=lambda x: 7.0, maxiter=0)
    assert (result.jac, result.hess) == (3, 7)
    fun = lambda p, centre: rosenbrock(jnp.append(p["a"], p["b"]) - centre)
    result = jn.minimize(
        fun, {"a": 0.0, "b": [0.0, 0.0]}, (1.0,), jac=jax.grad(fun), hess=jax.hessian(fun)
    )
    assert_allclose(result.hess, scipy.optimize.rosen_hess(np.ones(3)), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("units", "dtype", "rtol"),
    [([1, 1], float, 1e-6), ([1e-6, 1e6], float, 1e-6), ([1, 1], np.float32, 5e-3)],
)
def test_differenced_hessian(units, dtype, rtol):
    units = np.array(units, dtype)
    result = jn.minimize(lambda x: rosenbrock(x / units), np.zeros(2, dtype), hess="fd")
    assert result.success
    assert_array_equal(result.hess, result.hess.T)
    assert_allclose(
        result.hess * np.outer(units, units), scipy.optimize.rosen_hess(np.ones(2)), rtol=rtol
    )


def test_differenced_hessian_from_a_start_near_zero():
    result = jn.minimize(lambda x: jnp.exp(x) - x, 1e-11, hess="fd")
    assert_allclose(result.hess, 1, rtol=1e-6)


def black_box(x, how=None):
    return jax.pure_callback(
        lambda x: scipy.optimize.rosen(np.asarray(x)), x[0], x, vmap_method=how
    )


@jax.custom_vjp
def once_differentiable(x):
    return black_box(x)


once_differentiable.defvjp(
    lambda x: (black_box(x), x),
    lambda x, g: (g * jax.pure_callback(lambda x: scipy.optimize.rosen_der(np.asarray(x)), x, x),),
)


def test_falls_back_to_differences_with_one_warning():
    with pytest.warns(UserWarning, match="forward differences") as caught:
        result = jn.minimize(once_differentiable, START)
    assert len(caught) == 1
    assert result.success
    assert_allclose(result.x, 1, atol=1e-7)


@pytest.mark.slow
def test_black_box_from_values_alone():
    assert_allclose(jn.minimize(black_box, START, jac="fd").x, 1, atol=1e-6)
    results = jax.vmap(lambda x0: jn.minimize(black_box, x0, ("sequential",), jac="fd"))(
        np.array([START, [0, 0]])
    )
    assert np.all(results.success)
    assert_allclose(results.x, 1, atol=1e-6)


def root_by_iteration(a):
    return jax.lax.while_loop(
        lambda r: jnp.abs(r * r - a) > 1e-14 * a, lambda r: (r + a / r) / 2, a
    )


@pytest.mark.slow
def test_an_objective_with_a_while_loop():
    solve = lambda target: jn.minimize(lambda x: (root_by_iteration(x) - target) ** 2, 2.0).x
    assert_allclose(jax.value_and_grad(solve)(3.0), (9, 6), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("plain", "01")
def test_a_second_call_does_not_compile(monkeypatch, plain):
    monkeypatch.setenv("JAXNEWTON_PLAIN", plain)

    def solve(value, count):
        data = np.full(3, value)
        fun = lambda x, scale, k: scale * jnp.sum(jax.nn.relu(x) ** k + jnp.logaddexp(x, -data * x))
        return jn.minimize(fun, [value] * 3, (value, 3), tol=value * 1e-9, maxiter=count * 50)

    with compilations() as first:
        solve(1.0, 3)
    with compilations() as second:
        assert solve(2.0, 4).success
    assert first
    assert not second


def test_unused_outputs_cost_nothing(monkeypatch):
    monkeypatch.setenv("JAXNEWTON_PLAIN", "1")

    def factorisations(field):
        solve = jax.jit(lambda x0: getattr(jn.minimize(bowl, x0), field))
        return solve.lower(np.zeros(50)).compile().as_text().count('target="lapack_dpotrf')

    assert factorisations("x") < factorisations("hess_inv")


@pytest.mark.slow
def test_import_has_no_side_effects():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxnewton
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"optax", "matplotlib", "tqdm", "scipy.sparse"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # Raises once a backend has started.
assert jax.device_count() == 3
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


@pytest.mark.slow
def test_a_tiny_solve_compiles_in_any_surroundings():
    root = lambda a, unused=0.0: jn.minimize(lambda x, a, _: x**3 / 3 - a * x, 1.0, (a, unused)).x
    assert_allclose(jax.jit(lambda: root(4.0))(), 2)
    assert_allclose(jax.jit(root)(9.0, 1.0), 3)
    assert_allclose(jax.lax.fori_loop(0, 2, lambda _, a: root(a), 81.0), 3)
    assert_allclose(jax.lax.while_loop(lambda a: a > 2.5, root, 256.0), 2)
    assert_allclose(jax.jit(lambda a: jax.lax.cond(a > 0, root, jnp.abs, a))(4.0), 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "predict",
    [
        lambda a, x: a @ x,
        lambda a, x: x @ a.T,
        lambda a, x: x[0] * a[:, 0] + a[:, 1:4] @ x[1:4] + x[4:] @ a[:, 4:].T,
        lambda a, x: a[:, ::2] @ x[::2] + a[:, 1::2] @ x[1::2],
        lambda a, x: jnp.einsum("ijk,j->ik", a.reshape(10, 4, 6).transpose(0, 2, 1), x).ravel(),
        lambda a, x: jnp.dot(a.astype(jnp.float32), x),
    ],
    ids=["right", "left", "runs", "strided", "middle axis", "mixed precision"],
)
def test_hessian_of_a_linear_model_however_it_is_written(predict):
    design = np.random.default_rng(0).integers(-3, 4, (40, 6)) / 8
    x = np.linspace(-1, 1, 6)
    fun = lambda x: jnp.sum(jnp.exp(predict(jnp.asarray(design), x))) + x @ x
    expected = design.T @ (np.exp(design @ x)[:, None] * design) + 2 * np.eye(6)
    assert_allclose(jn.minimize(fun, x, maxiter=0).hess, expected, rtol=1e-12)
