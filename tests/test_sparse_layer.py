"""Patterns, colouring, detection and factorisation, each against dense linear algebra."""

import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO, BCSR
from jax.scipy.stats import multivariate_normal
from numpy.testing import assert_allclose, assert_array_equal

from jaxnewton._sparse.colouring import colour
from jaxnewton._sparse.curvature import Sparse
from jaxnewton._sparse.detection.detect import follow_gradient, gradient_of, remembered
from jaxnewton._sparse.factor import Factoriser
from jaxnewton._sparse.hessian import (
    matvec,
    misses_entries,
    sparse_hessian,
    to_bcoo,
    values_on_pattern,
)
from jaxnewton._sparse.on_host import on_host
from jaxnewton._sparse.pattern import Pattern, as_pattern
from jaxnewton._sparse.supernodal import Cholesky
from jaxnewton._tracing.fingerprint import fingerprint

pytestmark = pytest.mark.usefixtures("quick_compilation")

N = 12
GROUPS = np.array([0, 0, 1, 1, 1, 2, 3, 3, 4, 4, 5, 5])
DESIGN = np.eye(N)[:-2] + 2 * np.eye(N, k=2)[:-2]
SPARSE_DESIGN = scipy.sparse.csr_array(DESIGN)


def detect_pattern(jaxpr, known):
    gradient = gradient_of(jaxpr)
    return remembered(fingerprint(gradient, order=0), known, lambda a: follow_gradient(gradient, a))


def inverse_diagonal(m):
    return on_host(Factoriser.inverse_diagonal, m.indices, [m.shape[:1]], m.data)[0]


def solve(m, rhs):
    rows, shift = rhs.reshape(len(rhs), -1).T, np.zeros(len(rhs))
    shapes = [rows.shape, shift.shape]
    solved = on_host(Factoriser.factor_solve, m.indices, shapes, m.data, shift, rows)[0]
    return solved.T.reshape(rhs.shape)


def grid(side):
    line = scipy.sparse.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(line, line).toarray()


def random_definite(n, density):
    rng = np.random.default_rng(n)
    half = rng.normal(size=(n, n)) * (rng.random((n, n)) < density / 2)
    return half + half.T + np.diag(1 + np.abs(half + half.T).sum(axis=1))


def arrow(n, dense_rows):
    matrix = np.diag(np.linspace(n, 2 * n, n))
    matrix[:dense_rows] += np.linspace(0.1, 0.5, n)[None]
    return matrix + matrix.T


# The last is full enough for a supernodal factor, and needs several blocks of colours.
MATRICES = {
    "scalar": np.array([[2.0]]),
    "grid": grid(7),
    "arrow": arrow(30, 3),
    "filled": random_definite(300, 0.05),
}
each_matrix = pytest.mark.parametrize("matrix", MATRICES.values(), ids=MATRICES)


def on_pattern(matrix):
    pattern = as_pattern(matrix != 0, len(matrix))
    return pattern, jnp.asarray(matrix[pattern.rows, pattern.cols])


def mask_of(pattern):
    mask = np.zeros((pattern.n, pattern.n), bool)
    mask[pattern.rows, pattern.cols] = True
    return mask | mask.T


def test_every_form_of_a_pattern_is_equal():
    matrix = grid(3)
    forms = [
        np.tril(matrix, -1) != 0,
        jnp.asarray(matrix != 0),
        scipy.sparse.csr_array(np.triu(matrix)),
        BCOO.fromdense(matrix, nse=50),
        BCOO.fromdense(matrix, n_batch=1),
        BCSR.fromdense(matrix),
    ]
    (pattern,) = {as_pattern(form, 9) for form in forms}
    assert_array_equal(mask_of(pattern), matrix != 0)
    assert pattern != as_pattern(np.eye(9, dtype=bool), 9)


def test_bad_patterns_are_named():
    with pytest.raises(ValueError, match=r"sparsity must have shape \(4, 4\)"):
        as_pattern(np.eye(3, dtype=bool), 4)
    for wrong in (np.eye(3), "automatic"):
        with pytest.raises(TypeError, match="sparsity must be"):
            as_pattern(wrong, 3)
    with pytest.raises(TypeError, match="sparsity must be known at trace time"):
        jax.jit(lambda mask: as_pattern(mask, 3).n)(np.eye(3, dtype=bool))


@each_matrix
def test_coloured_products_recover_the_matrix(matrix):
    pattern, h = on_pattern(matrix)

    def scaled(scale):
        return sparse_hessian(lambda v: scale * (matrix @ v), pattern, float)

    assert_allclose(jax.jit(scaled)(1.0), h)
    assert_allclose(jax.jit(jax.grad(lambda scale: scaled(scale).sum()))(1.0), h.sum())


def test_a_dense_row_costs_one_colour():
    n = 50_000
    hubs = np.repeat([7, 100, n - 1], n)
    assert colour(Pattern.of(n, hubs, np.tile(np.arange(n), 3))).n_colours == 4
    pupils = np.arange(100, n)
    assert colour(Pattern.of(n, pupils, pupils % 100)).n_colours == 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_probe_finds_one_missing_entry_in_a_badly_scaled_matrix(dtype):
    scale = np.geomspace(1, 30, 49)
    matrix = (grid(7) * np.outer(scale, scale)).astype(dtype)

    def misses(mask):
        pattern = as_pattern(mask, 49)
        hvp = jnp.asarray(matrix).__matmul__
        return jax.jit(lambda: misses_entries(hvp, sparse_hessian(hvp, pattern, dtype), pattern))()

    mask = matrix != 0
    assert not misses(mask)
    mask[0, 1] = mask[1, 0] = False
    assert misses(mask)


def test_bcoo_in_and_out():
    matrix = arrow(30, 3)
    pattern, h = on_pattern(matrix)
    entries = np.random.default_rng(0).permutation(np.tile(np.argwhere(matrix), (2, 1)))
    data = np.append(matrix[tuple(entries.T)] / 2, [5.0, 5.0])
    padded_and_stray = np.vstack([entries, [[30, 30], [20, 10]]])
    bcoo = BCOO((jnp.asarray(data), jnp.asarray(padded_and_stray)), shape=(30, 30))
    assert_allclose(jax.jit(values_on_pattern, static_argnums=1)(bcoo, pattern), h)
    assert_allclose(matvec(h, jnp.arange(30.0), pattern), matrix @ np.arange(30.0))
    batch = jax.vmap(lambda h: to_bcoo(h, pattern))(jnp.stack([h, 2 * h]))
    assert_allclose(batch.todense(), [matrix, 2 * matrix])


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (x**3, x), lambda x, cotangent: (3 * x**2 * cotangent,))


def lagged_scan(x, reverse=False):
    def step(carry, value):
        total, last, before = carry
        return (total + jnp.sin(value * before) * x[0], value, last), jnp.cos(last + value)

    (total, _, _), terms = lax.scan(step, (0.0, x[1], x[2]), x[3:], reverse=reverse)
    return total + jnp.sum(terms * np.arange(1.0, N - 2))


def small_solves(x):
    blocks = x.reshape(4, 3)
    matrices = jnp.eye(3)[None] + blocks[:, :, None] * blocks[:, None, :]
    return jnp.sum(jnp.linalg.solve(matrices, jnp.sin(blocks)[..., None]))


OBJECTIVES = {
    "linear": jnp.sum,
    "slices": lambda x: jnp.sum((x[1:] - x[:-1] ** 2) ** 2),
    "grid": lambda x: jnp.sum(jnp.cos(jnp.diff(x.reshape(3, 4).T, axis=1))),
    "roll and pad": lambda x: jnp.sum(jnp.roll(x, 2) * jnp.pad(x[::-1], (1, 0))[:-1] ** 2),
    "stack and split": lambda x: jnp.sum(jnp.stack(jnp.split(x, 3)).prod(axis=0)),
    "intercept": lambda x: jnp.sum(jnp.logaddexp(0, x[-1] + x[GROUPS])),
    "shared scale": lambda x: jnp.exp(x[0]) * jnp.sum(x[1:] ** 2),
    "segments": lambda x: jnp.sum(jax.ops.segment_sum(x, GROUPS, 5) ** 3),
    "set": lambda x: jnp.sum(x.at[np.array([1, 4])].set(x[7:9] ** 2) * x**2),
    "mask": lambda x: jnp.sum(jnp.where(GROUPS == 1, x[::-1], x[0]) * x),
    "dense design": lambda x: jnp.sum(jnp.exp(DESIGN @ x)),
    "batched dot": lambda x: jnp.sum(jnp.einsum("bi,bi->b", *x.reshape(2, 3, 2)) ** 2),
    "bcoo": lambda x: jnp.sum(jnp.exp(BCOO.from_scipy_sparse(SPARSE_DESIGN) @ x)),
    "bcoo transposed": lambda x: jnp.sum(jnp.exp(x @ BCOO.from_scipy_sparse(SPARSE_DESIGN).T)),
    "bcsr": lambda x: jnp.sum(jnp.exp(BCSR.from_scipy_sparse(SPARSE_DESIGN) @ x)),
    "convolution": lambda x: jnp.sum(jnp.convolve(x, np.array([1.0, -2.0, 0.5])) ** 4),
    "calls": lambda x: jnp.sum(jax.checkpoint(jax.jit(cube))(jax.nn.softplus(x[1:] * x[:-1]))),
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x[1] * x[2], lambda: x[3] + x[4]) * x[5],
    "scan": lagged_scan,
    "reverse scan": lambda x: lagged_scan(x, reverse=True),
    "recursion": lambda x: lax.scan(lambda c, v: (jnp.sin(c + v), None), 0.0, x[:6])[0],
    "counter": lambda x: lax.fori_loop(2, N, lambda t, s: s + jnp.sin(x[t] * x[t - 2]), 0.0),
    "scanned indices": lambda x: lax.map(lambda i: jnp.sin(x[i] * x[i + 6]), GROUPS).sum(),
    "cumulative": lambda x: jnp.sum(jnp.cumsum(x.reshape(3, 4), axis=1) ** 3),
    "small solves": small_solves,
    "correlated pairs": lambda x: multivariate_normal.logpdf(
        x.reshape(6, 2), np.zeros(2), np.eye(2) + 0.5
    ).sum(),
    "adjacency": lambda x: jnp.sum(np.eye(N, k=3) * jnp.cos(x[:, None] - x[None, :])),
    "no rule": lambda x: jnp.sum(jnp.abs(jnp.fft.fft(x[:5])) ** 3) + jnp.sum(x**4),
}


def detected_and_true(fun):
    found = mask_of(detect_pattern(jax.make_jaxpr(fun)(np.zeros(N)), []))
    points = np.random.default_rng(0).normal(size=(2, N))
    hessian = jax.jit(jax.hessian(fun))
    return found, sum(abs(hessian(x)) for x in [*points, *-points]) + np.eye(N) != 0


@pytest.mark.parametrize("fun", OBJECTIVES.values(), ids=OBJECTIVES)
def test_detection_is_exact(fun):
    assert_array_equal(*detected_and_true(fun))


def test_detection_covers_indices_that_depend_on_x():
    found, true = detected_and_true(lambda x: x[jnp.argmax(x[:4])] * x[5] + jnp.sort(x[6:])[0] ** 2)
    assert (found >= true).all()


def test_detection_is_cached_on_the_inputs_that_matter():
    def fun(x, weight, partners):
        return weight * jnp.sum(x * x[partners])

    def detect(weight, partners):
        return detect_pattern(jax.make_jaxpr(fun)(np.zeros(N), 1.0, GROUPS), [weight, partners])

    first = detect(np.array(0.0), GROUPS)
    assert first == Pattern.of(N, np.arange(N), GROUPS)
    assert detect(np.array(2.0), GROUPS.copy()) is first
    assert detect(None, GROUPS[::-1]) == Pattern.of(N, np.arange(N), GROUPS[::-1])
    with pytest.raises(ValueError, match="Close over it"):
        detect(np.array(1.0), None)


def test_detection_tells_apart_constants_inside_a_jit():
    for partners in (GROUPS, GROUPS[::-1].copy()):
        jaxpr = jax.make_jaxpr(jax.jit(lambda x, p=partners: x @ x[p]))(np.zeros(N))
        assert detect_pattern(jaxpr, []) == Pattern.of(N, np.arange(N), partners)


def test_detection_at_scale_stays_sparse_or_refuses():
    x = np.zeros(100_000)
    assert detect_pattern(jax.make_jaxpr(OBJECTIVES["shared scale"])(x), []).size == 2 * x.size - 1

    def chain(x):
        return lax.scan(lambda c, v: ((c[0] + (v - c[1]) ** 2, v), None), (0.0, 0.0), x)[0][0]

    assert detect_pattern(jax.make_jaxpr(chain)(x), []).size == 2 * x.size - 1
    with pytest.raises(ValueError, match="NewtonCG"):
        detect_pattern(jax.make_jaxpr(jax.nn.logsumexp)(x), [])


@each_matrix
def test_shifted_solves_survive_bad_members_of_a_batch(matrix):
    pattern, h = on_pattern(matrix)
    n = pattern.n
    rhs, shift = np.random.default_rng(0).normal(size=(2, n)), np.linspace(0, 1, n)
    batch = jnp.stack([-h, h * jnp.nan, h * 0, h])
    solve = jax.vmap(lambda h: Sparse(pattern).factor_solve(h, shift, rhs))
    solutions, pivots = jax.jit(solve)(batch)
    assert_array_equal((pivots > 0).all(axis=1), [False, False, False, True])
    assert_allclose(solutions[-1] @ (matrix + np.diag(shift)), rhs)
    assert_allclose(np.log(pivots[-1]).sum(), np.linalg.slogdet(matrix + np.diag(shift))[1])
    assert_array_equal(Sparse(pattern).diagonal(h), np.diag(matrix))


@each_matrix
def test_logdet_gradient_is_the_inverse(matrix):
    pattern, h = on_pattern(matrix)
    curvature, inverse = Sparse(pattern), np.linalg.inv(matrix)
    for scale in (1.0, 2.0):
        value, gradient = jax.value_and_grad(curvature.logdet)(scale * h)
        assert_allclose(value, np.linalg.slogdet(scale * matrix)[1])
        expected = (2 * inverse - np.diag(np.diag(inverse)))[pattern.rows, pattern.cols]
        assert_allclose(scale * gradient, expected, atol=1e-14)
        assert_allclose(curvature.solve(scale * h, jnp.full(pattern.n, scale)), inverse.sum(axis=1))
    assert np.isnan(curvature.logdet(-h))


def test_indefinite_and_singular_systems():
    matrix = np.array([[0.0, 1, 0], [1, 0, 2], [0, 2, 1e-20]]) + np.diag([0, 0, 3.0])
    pattern, h = on_pattern(matrix)
    solution, singular = Sparse(pattern).solve_indefinite(h, jnp.ones(3))
    assert not singular
    assert_allclose(matrix @ solution, 1)
    assert Sparse(pattern).solve_indefinite(h.at[-1].set(0), jnp.ones(3))[1]


def test_solve_has_second_derivatives():
    pattern, h = on_pattern(grid(2))

    def through(solve):
        def fun(h):
            return jnp.sum(solve(h, h[:4] ** 2) ** 2)

        return jax.jit(jax.hessian(fun))(h)

    def dense_solve(h, b):
        lower = jnp.zeros((4, 4)).at[pattern.rows, pattern.cols].set(h)
        return jnp.linalg.solve(lower + jnp.tril(lower, -1).T, b)

    assert_allclose(through(Sparse(pattern).solve), through(dense_solve))
    with pytest.raises(NotImplementedError, match="second derivative"):
        jax.hessian(Sparse(pattern).logdet)(h)


def test_one_factorisation_serves_solves_and_the_logdet(monkeypatch):
    pattern, h = on_pattern(grid(5))
    calls, factorise = [], Cholesky.factorise
    monkeypatch.setattr(Cholesky, "factorise", lambda *a: calls.append(a) or factorise(*a))
    curvature = Sparse(pattern)
    curvature.factor_solve(h, jnp.zeros(25), jnp.ones((1, 25)))[0].block_until_ready()
    jax.grad(curvature.logdet)(h).block_until_ready()
    curvature.solve(h, jnp.ones(25)).block_until_ready()
    assert len(calls) == 1


def test_threads_share_a_pattern():
    matrix = MATRICES["filled"]
    pattern, h = on_pattern(matrix)
    slope = jax.jit(jax.grad(lambda scale: Sparse(pattern).logdet(scale * h)))
    scales = np.linspace(1, 2, 16)
    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(lambda s: float(slope(s)), scales)), pattern.n / scales)


def test_a_missing_package_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxopt", None)
    pattern, h = on_pattern(grid(6))
    with pytest.raises(ImportError, match=r'pip install "\.\[sparse\]"'):
        Sparse(pattern).logdet(h)


def test_a_batch_of_bcoo_matrices_with_traced_indices():
    pattern, h = on_pattern(grid(5))
    batch = to_bcoo(jnp.stack([h, -h, 3 * h]), pattern)
    rhs = np.random.default_rng(0).normal(size=(pattern.n, 2))
    each = lambda m: (inverse_diagonal(m), solve(m, rhs), solve(m, rhs[:, 0]))
    diagonals, solutions, firsts = jax.jit(jax.vmap(each))(batch)
    inverses = np.linalg.inv(batch.todense())
    inverses[1] = np.nan
    np.testing.assert_allclose(diagonals, np.diagonal(inverses, axis1=1, axis2=2))
    np.testing.assert_allclose(solutions, inverses @ rhs)
    np.testing.assert_allclose(firsts, inverses @ rhs[:, 0])
