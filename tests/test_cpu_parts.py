"""The parts of the tuned path, each against JAX or SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_objectives as random
import scipy.linalg
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

pytest.importorskip("jaxnewton._cpu.driver")

from jaxnewton._cpu import elementary, scalars
from jaxnewton._cpu.arrays import Laned
from jaxnewton._cpu.graph import Node
from jaxnewton._cpu.machine import Machine
from jaxnewton._cpu.model.model import Model
from jaxnewton._cpu.model.rules import Unsupported
from jaxnewton._cpu.orthogonal import triangular_factor
from jaxnewton._cpu.values import Value
from jaxnewton._tracing.walk import primitives

EDGES = [0, -0.0, 1, -1, 2, -2, 3, -3, 0.5, -0.5, 1e-300, 1e300, -1e300, np.inf, -np.inf, np.nan]


def ours(name, *arrays):
    operands = [Node(a.dtype) for a in arrays]
    if name == "polygamma":
        operands, arrays = [Node(arrays[0].dtype, value=1), *operands], (None, *arrays)
    node = Node(operands[0].dtype, None, tuple(operands), name)
    return np.asarray(jax.jit(elementary.function_of(node))(*arrays))


def spread(seed, largest):
    rng = np.random.default_rng(seed)
    sizes = np.exp(rng.uniform(np.log(1e-12), np.log(largest), 2000))
    return np.concatenate([sizes * rng.choice([-1, 1], 2000), rng.uniform(-9, 9, 2000)])


@pytest.mark.parametrize(
    ("name", "exact", "largest"),
    [
        ("exp", np.exp, 700),
        ("log", np.log, 1e300),
        ("log1p", np.log1p, 1e300),
        ("logistic", scipy.special.expit, 700),
    ],
)
@np.errstate(all="ignore")
def test_elementary_functions(name, exact, largest):
    x = np.concatenate([spread(0, largest), EDGES, [709.7, 709.8, -760]])
    assert_allclose(ours(name, x), exact(x), rtol=6e-16, atol=1e-308)


@np.errstate(all="ignore")
def test_power():
    base, exponent = spread(1, 1e30), spread(2, 8)
    assert_allclose(ours("pow", base, exponent), base**exponent, rtol=2e-15)
    base, exponent = (grid.ravel() for grid in np.meshgrid(EDGES, EDGES))
    assert_allclose(ours("pow", base, exponent), base**exponent, rtol=2e-15)


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("lgamma", scipy.special.gammaln),
        ("digamma", scipy.special.digamma),
        ("polygamma", functools.partial(scipy.special.zeta, 2)),
    ],
)
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-14), (np.float32, 5e-6)])
def test_gamma_functions(name, exact, dtype, error):
    x = np.concatenate([np.abs(spread(3, 1e30)), -np.arange(0.3, 9, 0.4)]).astype(dtype)
    assert_allclose(ours(name, x), exact(x.astype(float)), rtol=error, atol=error)
    poles = np.array([0, -1, -4, np.nan, -np.inf], dtype)
    assert not np.isfinite(ours(name, poles)).any()


def formulas(model, x, data):
    """The model's value, gradient and Hessian, one operation at a time."""
    values = dict(zip(model.x, x, strict=True))
    for leaves, array in zip(model.data, model.prepare([data]), strict=True):
        values.update(zip(leaves, [array] if leaves[0].rows else array, strict=True))
    for node in model.nodes:
        operands = [values[operand] for operand in node.operands]
        if node.name == "sum":
            values[node] = np.sum(np.asarray(operands[0]))
        elif operands:
            values[node] = elementary.function_of(node)(*np.broadcast_arrays(*operands))
        elif node.value is not None:
            values[node] = node.value
    read = np.vectorize(lambda node: float(values[node]))
    return list(map(read, (model.value, model.gradient, model.hessian)))


def check_model(seed):
    fun, (points, data) = random.objective(seed), random.samples(seed, 3)
    jaxpr = jax.make_jaxpr(lambda d, x: fun(x, d))(data[0], points[0]).jaxpr
    try:
        model = Model(jaxpr)
    except Unsupported:
        # Its second derivative is the one function here that no kernel holds.
        assert "digamma" in primitives(jaxpr)
        return
    error = 1e-4 if "f32" in str(jaxpr) else 1e-10
    every = jax.jit(lambda *a: (*jax.value_and_grad(fun)(*a), jax.hessian(fun)(*a)))
    for x, own in zip(points, data, strict=True):
        with np.errstate(all="ignore"):
            found, expected = formulas(model, x, own), jax.device_get(every(x, own))
        assert np.isfinite(found[0]) == np.isfinite(expected[0])
        for a, b in zip(found, expected, strict=True):
            # JAX multiplies infinite slopes by the zeros of a unit vector, which the model omits.
            if not np.isfinite(b).all():
                break
            assert_allclose(a, b, atol=error * (np.abs(b).max() + 1))


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize(
    "seed",
    [pytest.param(i, marks=[pytest.mark.slow] * (i % 16 > 0)) for i in range(len(random.UNARY))],
)
def test_a_models_derivatives_are_jaxs(seed):
    check_model(seed)


def everything(x, data):
    a, b = data[0] * x, data[1]
    return [
        *(function(a) for function in random.UNARY),
        *(function(a, b) for function in random.BINARY),
        *(term(x, data)[::5] for term in random.TERMS),
        jax.grad(lambda x: jnp.sum(jnp.tanh(x) * x + jnp.arctanh(x)))(x),
        jnp.polyval(x, b),
        jax.lax.dynamic_slice(a, [jnp.int32(9 * x[0] - 2)], [1]),
    ]


def test_the_random_objectives_use_every_primitive():
    program = jax.make_jaxpr(everything)(*(a[0] for a in random.samples(0, 1)))
    # Only some JAX versions have these.
    assert scalars.DISSOLVABLE - primitives(program) <= {"one_minus_square", "polynomial"}


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [None, 24])
def test_the_interpreter_computes_what_jax_does(lanes):
    x, data = random.samples(1, 24)
    program = jax.make_jaxpr(everything)(x[0], data[0])

    def interpreted(*arrays):
        machine = Machine(lanes, 100)
        laned = (Laned(array, lanes and 0) for array in arrays)
        outputs = machine.arrays(machine.run(program, list(map(Value, program.in_avals, laned))))
        return [output.T for output in outputs]

    run = interpreted if lanes else lambda *a: jax.lax.map(lambda own: interpreted(*own), a)
    for found, expected in zip(
        jax.jit(run)(x, data), jax.jit(jax.vmap(everything))(x, data), strict=True
    ):
        assert_array_equal(np.isfinite(found), np.isfinite(expected))
        finite = np.isfinite(expected)
        assert_allclose(found[finite], expected[finite], rtol=1e-12, atol=1e-14)


def test_the_triangular_factor_is_lapacks():
    matrix = np.vander(np.linspace(1, 1.1, 30), 6) * np.geomspace(1e-12, 1e12, 6)
    factor, inverse = triangular_factor(matrix.T)
    expected = np.linalg.qr(matrix, mode="r")
    expected *= np.sign(np.diagonal(expected))[:, None]
    assert_allclose(factor, expected, rtol=1e-5)
    assert_allclose(inverse, scipy.linalg.solve_triangular(expected, np.eye(6)), rtol=1e-5)
    matrix[:, 2] = 0
    factor, inverse = triangular_factor(matrix.T)
    assert_allclose(factor.T @ factor, matrix.T @ matrix, rtol=1e-12)
    assert not np.isfinite(inverse).all()
