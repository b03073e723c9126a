"""Hessians of crossed effects, assembled row by row, against `jax.hessian`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxnewton as jn
from jaxnewton._inputs.layout import as_arrays
from jaxnewton._problem.objective import trace_objective
from jaxnewton._sparse.assembly import AssembledPattern
from jaxnewton._sparse.problem import find_pattern

pytestmark = pytest.mark.usefixtures("quick_compilation")

LEVELS, ROWS = 150, 4000
rng = np.random.default_rng(0)
T, U = rng.normal(size=ROWS), 0.1 * rng.normal(size=2 * LEVELS)


def indices(seed):
    return tuple(np.random.default_rng(seed).integers(LEVELS, size=(2, ROWS)))


def plain(u, i, j):
    return u[i] + u[LEVELS + j]


def transformed(u, i, j):
    a, b = u.reshape(2, -1)
    return jnp.take(jnp.sin(a) * b, i) * (1 + T * jnp.exp(b)[j]) + u[0]


def poisson(predictor):
    def joint(u, scale, i, j):
        eta = scale * predictor(u, i, j)
        return jnp.sum(jnp.exp(eta) - 2 * eta) + 30 * u @ u

    return joint


def is_assembled(joint, args):
    objective, params, _ = trace_objective(joint, *as_arrays(U, "u0"), args, False)
    return isinstance(find_pattern("auto", objective, params), AssembledPattern)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("predictor", "seeds"),
    [(plain, [1]), pytest.param(transformed, [1, 2], marks=pytest.mark.slow)],
)
def test_the_hessian_for_each_set_of_indices(predictor, seeds):
    for seed in seeds:
        joint, args = poisson(predictor), (0.7, *indices(seed))
        assert is_assembled(joint, args)
        found = jn.minimize(joint, U, args, sparsity="auto", maxiter=0).hess.todense()
        assert_allclose(found, jax.jit(jax.hessian(joint))(U, *args), atol=1e-10)


@pytest.mark.slow
def test_the_laplace_gradient_with_a_sparse_design():
    i, j = indices(1)
    entries = np.stack([np.tile(np.arange(ROWS), 2), np.append(i, LEVELS + j)], axis=1)
    design = BCOO((np.append(T, T**2 / 4), entries), shape=(ROWS, U.size))
    joint = poisson(lambda u, *_: design @ u)
    assert is_assembled(joint, (0.7, i, j))
    sparse, dense = (
        jax.value_and_grad(lambda s, how=how: jn.laplace(joint, U, (s, i, j), sparsity=how)[0])(0.7)
        for how in ("auto", None)
    )
    assert_allclose(sparse, dense, rtol=1e-9)
