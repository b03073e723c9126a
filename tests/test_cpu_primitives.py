"""Every primitive that the translator knows gives JAX's values, in each of its layouts."""

import ctypes
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from compiling import skip_without_native_path
from jax import lax
from jax.scipy import linalg, special
from numpy.testing import assert_allclose, assert_array_equal

skip_without_native_path()

from jaxnewton._cpu.call import Buffer, Call, Routine
from jaxnewton._cpu.codegen import runtime
from jaxnewton._cpu.frame import Arena, Module, Style
from jaxnewton._cpu.solver import OCCUPIED
from jaxnewton._cpu.translate.table import RULES
from jaxnewton._tracing.walk import primitives

UNROLLED, ROLLED, ACROSS_ROWS = Style(False, 8, 200), Style(False, 2, 4), Style(True, 2, 4)
LAYOUTS = UNROLLED, ROLLED, ACROSS_ROWS
SPECIAL = [
    0.0,
    -0.0,
    1,
    -1,
    2,
    -2,
    0.5,
    -0.5,
    1.5,
    2.5,
    np.inf,
    -np.inf,
    np.nan,
    1e-30,
    1e30,
    -1e30,
]
MEMBERS = 11
# Unlike SciPy's, it keeps its digits beside its zeros.
C_LGAMMA = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(("lgamma", ctypes.CDLL(None)))


def translated(function, style, *arguments):
    """`jax.vmap(function)`, in machine code."""
    avals = [jax.core.ShapedArray(a.shape[1:], a.dtype) for a in arguments]
    program = jax.make_jaxpr(function)(*avals)
    memory = Arena(4, runtime.FRAME_HEADER)
    inputs = memory.place(avals, "pointer" if style.across_rows else "frame")[0]
    outputs = memory.place(program.out_avals)[0]
    module = Module(memory)
    module.add("function", program, inputs, outputs, style, OCCUPIED)
    code = module.load()
    width = 1 if style.across_rows else memory.lanes
    routine = Routine([code.symbols["function"]], memory, code.scratch_bytes, 0, width)
    buffers = [Buffer((True,), port) for port in inputs]
    return Call(routine, arguments[0].shape[:1], buffers, outputs, 1).in_numpy(arguments)


def assert_as_in_jax(cases, arguments, layouts=LAYOUTS, roundings=16, absolute=0):
    function = lambda *a: [jax.tree.leaves(case(*a)) for case in cases.values()]
    expected = jax.jit(lambda a: lax.map(lambda a: function(*a), a))(arguments)
    for style in layouts:
        found = iter(translated(function, style, *arguments))
        for name, results in zip(cases, expected, strict=True):
            for a, b in ((next(found), np.asarray(b)) for b in results):
                where = f"{name}, {style}"
                if b.dtype.kind not in "fc":
                    assert_array_equal(a, b, where, strict=True)
                    continue
                eps = np.finfo(b.dtype).eps
                assert_allclose(a, b, roundings * eps, absolute * eps, err_msg=where, strict=True)
                for x, y in ((a.real, b.real), (a.imag, b.imag)):
                    zeros, others = (x == 0) & (y == 0), ~(np.isfinite(x) & np.isfinite(y))
                    assert_array_equal(np.signbit(x[zeros]), np.signbit(y[zeros]), where)
                    assert_array_equal(x[others], y[others], where)


def of_lax(names, count):
    return {
        n: lambda *a, n=n: getattr(lax, n)(*a[:count]) for n in names.split() if hasattr(lax, n)
    }


FLOATS = {
    **of_lax(
        "abs acos acosh asin asinh atan cbrt ceil cos cosh erf exp expm1 floor is_finite log "
        "log2 logistic neg bessel_i0e bessel_i1e "
        "one_minus_square round rsqrt sign sin sinh sqrt square stop_gradient "
        "tan tanh sinpi cospi",
        1,
    ),
    **of_lax("add sub mul div max min pow rem atan2 eq ne lt le gt ge", 2),
    **{f"power {k}": lambda a, b, k=k: a**k for k in (0, 1, 2, 5, 6, -1, -2, -3, 2.0, 0.5)},
    **{f"to {t}": lambda a, b, t=t: a.astype(t) for t in "? i1 i4 u4 i8 f4 f8".split()},
    "to even": lambda a, b: jnp.round(a),
    "clamp": lambda a, b: lax.clamp(b, a, b + 1),
    "bits": lambda a, b: lax.bitcast_convert_type(jnp.nan_to_num(a), f"i{a.dtype.itemsize}"),
    "copy": lambda a, b: lax.optimization_barrier(jnp.copy(a)),
    "select": lambda a, b: lax.select_n((a > 0).astype(jnp.int32) + (b > 0), a, b, a * b),
    "zero times": lambda a, b: 0 * a,
    "polyval": lambda a, b: jnp.polyval(jnp.array([1, 0, 2, 0, 3], a.dtype), a),
}
# XLA's own are good to fewer digits. Ours are tested against SciPy's below.
ROUGH = {
    # Versions of JAX differ on whether the pole at 0 is infinite or NaN.
    "digamma": lambda a, b: jnp.where(a == 0, jnp.isfinite(lax.digamma(a)), lax.digamma(a)),
    **of_lax("atanh erfc exp2 lgamma log1p", 1),
    "trigamma": lambda a, b: special.polygamma(
        1, jnp.where(a == jnp.round(a), jnp.minimum(abs(a), 1e9) + 1, a)
    ),
    "ndtr": lambda a, b: special.ndtr(a),
}
INTEGERS = {
    **of_lax("neg sign bitwise_not", 1),
    **of_lax(
        "add sub mul div rem max min eq ne lt le gt ge bitwise_and bitwise_or bitwise_xor "
        "shift_left shift_right_arithmetic shift_right_logical",
        2,
    ),
    "abs": lambda a, b: jnp.abs(a),
    "floor division": lambda a, b: (a // b, a % b),
    "conversions": lambda a, b: [a.astype(t) for t in "? i1 u2 i8 f4 f8".split()],
    "booleans": lambda a, b: ((a > 0) ^ (b > 0), (a > 0) < (b > 0), jnp.maximum(a > 0, b > 0)),
}
# Of a 5 x 3 matrix, and of four indices that may be out of range.
ARRAYS = {
    "reshape": lambda a, i: (a.reshape(3, 5), a.T.reshape(1, 15, 1), a[None, :, None].squeeze()),
    "slices": lambda a, i: (a[1:5:2, ::-1], a[:0], jnp.split(a, [2]), jnp.unstack(a, axis=1)),
    "joins": lambda a, i: (
        jnp.concatenate([a, a[:2], a[:0]]),
        jnp.stack([a, -a], 1),
        jnp.tile(a, (2, 1)),
    ),
    "pads": lambda a, i: (jnp.pad(a, 1), lax.pad(a, a[0, 0], [(-1, 2, 1), (1, -1, 2)])),
    "iota": lambda a, i: (jnp.tril(a), jnp.diag(a[:, 0]), jnp.diagonal(a)),
    "extremes": lambda a, i: (
        a.max(0),
        a.min(),
        jnp.any(a > 1, 1),
        jnp.all(a > -1),
        i.max(),
        i.sum(),
    ),
    "ties": lambda a, i: (jnp.argmax(jnp.round(a), 0), jnp.argmin(a, 1), jnp.argmax(i)),
    "sort": lambda a, i: (jnp.sort(a, 0), jnp.argsort(jnp.round(a), 1), jnp.argsort(i)),
    "running": lambda a, i: (lax.cummax(a, 0, True), lax.cummin(a, 1), jnp.cumsum(i)),
    "search": lambda a, i: [
        jnp.searchsorted(jnp.sort(a[:, 0]), a[:, 1], s) for s in ("left", "right")
    ],
    "window": lambda a, i: lax.dynamic_slice(a, i[:2], (2, 2)),
    "update": lambda a, i: lax.dynamic_update_slice(a, -a[:2, :1], i[:2]),
    "gather": lambda a, i: (a[i], a[i, i[::-1]], a[:, i], a[np.array([4, 0])]),
    "gather modes": lambda a, i: [a.at[i].get(mode=m) for m in ("fill", "clip")],
    "batched gather": lambda a, i: jnp.take_along_axis(a[:4], i[:, None], 1),
    "set": lambda a, i: (
        a.at[i[0]].set(7),
        a.at[1:3, i[1]].set(a[0, :2]),
        a.at[i, 0].set(a[:4, 1]),
    ),
    "set clipped": lambda a, i: a.at[i[0]].set(7, mode="clip"),
    "cond": lambda a, i: lax.cond(a[0, 0] > 0, lambda: (a * 2, i), lambda: (a[::-1], i + 1)),
    "switch": lambda a, i: lax.switch(i[0], [jnp.abs, jnp.negative, lambda a: a], a),
    "while": lambda a, i: lax.while_loop(
        lambda c: c[0] < i[0], lambda c: (c[0] + 1, c[1][::-1] * 2), (0, a)
    ),
    "empty scan": lambda a, i: lax.scan(lambda c, x: (c + x, c), a[0], a[:0]),
}
SUMS = {
    "sums": lambda a, i: (
        a.sum(),
        a.sum(0),
        a.prod(1),
        a[:0].sum(0),
        jnp.cumsum(a, 0),
        jnp.cumprod(a, 1),
    ),
    "logsumexp": lambda a, i: (
        special.logsumexp(a),
        lax.cumlogsumexp(a, 0),
        jax.nn.softmax(a.ravel()),
    ),
    "products": lambda a, i: (a @ a.T, a.T @ a[:, 0], jnp.einsum("ij,ik->ikj", a, a)),
    "matrix product": lambda a, i: (a @ a.T) @ jnp.tile(a, 2),
    "convolutions": lambda a, i: [
        convolve(a.ravel(), jnp.nan_to_num(a[0], posinf=2, neginf=2), mode)
        for convolve in (jnp.convolve, jnp.correlate)
        for mode in ("full", "same", "valid")
    ],
    "add at": lambda a, i: (a.at[i].add(a[:4]), a.at[i, i].add(1.0)),
    "batched add": lambda a, i: jax.vmap(lambda row, k: row.at[k].add(2.0))(a[:4], i),
    "scan": lambda a, i: lax.scan(lambda c, x: (c[::-1] * x, (c, x.sum())), a[0], a, reverse=True),
    "scan of windows": lambda a, i: lax.scan(lambda k, x: (k + i[0], a[k] * x), 0, a),
    "fori": lambda a, i: lax.fori_loop(0, 5, lambda k, c: c.at[k].add(c[k - 1]), a),
    "nested": lambda a, i: lax.scan(
        lambda c, x: (lax.cond(x[0] > 0, lambda: c + a @ x, lambda: c / 2), c), a[:, 0], a
    ),
    # The 1 hides the sign of a derivative's zero, which means nothing.
    "transposed": lambda a, i: (
        1 + jax.grad(lambda a: jnp.sum(a[i] ** 2) + jnp.sum(a[::2] * a[0]))(a)
    ),
}
square = lambda a: a.T @ a + jnp.eye(3, dtype=a.dtype)
FACTORISATIONS = {
    "cholesky": lambda a, i: [
        jnp.linalg.cholesky(square(a) - k * jnp.eye(3, dtype=a.dtype)) for k in (0, 50)
    ],
    "stacked": lambda a, i: jnp.linalg.cholesky(jnp.stack([square(a), square(a[1:])])),
    **{
        f"triangular {flags}": lambda a, i, flags=flags: lax.linalg.triangular_solve(
            square(a) / 4,
            a.T if flags & 1 else a,
            left_side=bool(flags & 1),
            lower=bool(flags & 2),
            transpose_a=bool(flags & 4),
            unit_diagonal=bool(flags & 8),
        )
        for flags in range(16)
    },
    "qr": lambda a, i: (jnp.linalg.qr(a, mode="r"), jnp.linalg.qr(a.T, mode="r")),
    "lu": lambda a, i: (lax.linalg.lu(a), lax.linalg.lu(a.T)),
    "solve": lambda a, i: (
        jnp.linalg.solve(square(a)[::-1], a[0]),
        jnp.linalg.slogdet(square(a)[::-1]),
    ),
    "inverse": lambda a, i: linalg.cho_solve(linalg.cho_factor(square(a)), a.T),
}


def pairs(values, dtype):
    a, b = np.meshgrid(*[np.asarray(values, dtype)] * 2)
    return a, b


def matrices(dtype, special_values):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(MEMBERS, 5, 3))
    if special_values:
        a = np.where(rng.random(a.shape) < 0.2, rng.choice(SPECIAL, a.shape), a)
        a[0], a[1] = -0.0, rng.choice([0.0, -0.0], a[1].shape)
    indices = rng.integers(-7, 8, (MEMBERS, 4))
    indices[-1, 1:] = 2**31 - 1, -(2**31), 2**40
    return a.astype(dtype), indices


both_precisions = pytest.mark.parametrize("dtype", ["float32", "float64"])


@both_precisions
def test_functions_of_floats(dtype):
    values = [*SPECIAL, *np.random.default_rng(0).normal(0, 3, 15)]
    assert_as_in_jax(FLOATS, pairs(values, dtype), [ROLLED, ACROSS_ROWS])
    rough = np.finfo(dtype).eps ** -0.45
    assert_as_in_jax(ROUGH, pairs(values, dtype), [ROLLED], roundings=rough, absolute=rough)


@pytest.mark.parametrize("dtype", ["int8", "int32", "uint32", "int64"])
def test_functions_of_integers(dtype):
    info = np.iinfo(dtype)
    values = [v for v in (0, 1, -1, 2, -7, 7, 31, 32, 64, info.min, info.max) if v >= info.min]
    assert_as_in_jax(INTEGERS, pairs(values, dtype), [ROLLED, ACROSS_ROWS])


@both_precisions
def test_rearrangements_and_indices_out_of_range(dtype):
    assert_as_in_jax(ARRAYS, matrices(dtype, True), roundings=0)


@both_precisions
@pytest.mark.parametrize("special_values", [False, True])
def test_sums_and_loops(dtype, special_values):
    a, indices = matrices(dtype, special_values)
    assert_as_in_jax(SUMS, (np.where(np.abs(a) == 1e30, 3, a).astype(dtype), indices), absolute=64)


@both_precisions
def test_factorisations(dtype):
    assert_as_in_jax(FACTORISATIONS, matrices(dtype, False), roundings=200, absolute=200)


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_functions_of_complex_numbers(dtype):
    rng = np.random.default_rng(0)
    parts = 0.0, -0.0, 1, -2, np.inf, -np.inf, np.nan
    values = [complex(x, y) for x in parts for y in parts]
    values += [30 - 1j, *(rng.normal(size=8) + 1j * rng.normal(size=8))]
    cases = {
        **of_lax("conj imag log neg one_minus_square real rsqrt sqrt square tanh", 1),
        **of_lax("add sub mul div eq ne", 2),
        # Versions of JAX differ on the size of inf + NaN j, and on exp(inf + inf j).
        "exp": lambda a, b: jnp.where(jnp.isinf(a.real) & ~jnp.isfinite(a.imag), 0, jnp.exp(a)),
        "abs": lambda a, b: jnp.where(a == a, abs(a), 0),
        "whole powers": lambda a, b: (a**0, a**3, a**5, a**-1, a**-2),
        "powers": lambda a, b: (a**0.7, a ** lax.complex(b.real / 8, b.imag / 8)),
        "cuts": lambda a, b: [
            f((a.real + 0j) ** 2 + s) for f in (jnp.sqrt, jnp.log) for s in (-9, -9j)
        ],
        "real and complex": lambda a, b: (
            a.real * b,
            b / a.real,
            a.real / b,
            a.real - b,
            b + a.real,
        ),
        "parts": lambda a, b: (lax.complex(a.imag, b.real), a.real + 1j, a.astype("complex64")),
        "linear": lambda a, b: (jnp.where(a.real > 0, a, b)[::-1].sum(), jnp.stack([a, b])[:, 1:]),
    }
    assert_as_in_jax(cases, pairs(values, dtype), roundings=64, absolute=64)


def test_the_tables_above_reach_every_rule():
    floats, whole = np.ones(3), np.ones(3, int)
    a, indices = (array[0] for array in matrices(float, False))
    tables = [
        (FLOATS | ROUGH, floats, floats),
        (INTEGERS, whole, whole),
        (ARRAYS | SUMS | FACTORISATIONS, a, indices),
    ]
    seen = set().union(
        *(
            primitives(jax.make_jaxpr(case)(*arguments))
            for table, *arguments in tables
            for case in table.values()
        )
    )
    # Solves test the first two, which are the solver's own. The others are in only some versions.
    assert set(RULES) - seen <= {
        "jaxnewton_sweep",
        "name",
        "empty",
        "empty2",
        "sinpi",
        "cospi",
        "log2",
        "one_minus_square",
        "polynomial",
        "tile",
        "lt_to",
        "le_to",
        "call_hi_primitive",
    }


@pytest.mark.parametrize(
    "ours, exact, low, high",
    [
        (jnp.exp, np.exp, -80, 80),
        (jnp.expm1, np.expm1, -80, 80),
        (jnp.tanh, np.tanh, -30, 30),
        (jnp.arctanh, np.arctanh, -1, 1),
        (jnp.log, np.log, 0, 1e30),
        (jnp.log1p, np.log1p, -1, 1e30),
        (jnp.sin, np.sin, -1e30, 1e30),
        (jnp.cos, np.cos, -1e7, 1e7),
        (jnp.tan, np.tan, -1e7, 1e7),
        (lambda x: x**3.7, lambda x: x ** x.dtype.type(3.7), 1e-8, 1e8),
        (special.erf, scipy.special.erf, -7, 7),
        (special.erfc, np.vectorize(math.erfc), -6, 9),
        (special.gammaln, np.vectorize(lambda x: C_LGAMMA(x)), 0, 1e30),
        (special.digamma, scipy.special.digamma, 3, 1e30),
        (lambda x: special.polygamma(1, x), lambda x: scipy.special.polygamma(1, x), 1e-15, 1e30),
    ],
)
def test_elementary_functions_keep_their_digits(ours, exact, low, high):
    rng = np.random.default_rng(0)
    x = np.concatenate(
        [rng.uniform(-30, 30, 4000), rng.choice([-1, 1], 4000) * 10 ** rng.uniform(-30, 30, 4000)]
    )
    x = x[(x > low) & (x < high)][None]
    assert_allclose(translated(ours, ACROSS_ROWS, x)[0], exact(x), rtol=6 * np.finfo(float).eps)
    if "lambda" not in ours.__name__:
        x = x.astype(np.float32)
        assert_allclose(
            translated(ours, ACROSS_ROWS, x)[0],
            exact(x.astype(float)),
            rtol=3 * np.finfo(np.float32).eps,
        )


@pytest.mark.parametrize("name", ["i0e", "i1e"])
def test_bessel_functions_keep_their_digits(name):
    """SciPy's own are off by up to 8 units in the last place."""
    x = np.concatenate([np.linspace(-30, 30, 4000), np.geomspace(1e-30, 1e30, 4000)])
    ours = translated(getattr(special, name), ACROSS_ROWS, x[None])[0][0]
    assert_allclose(ours, getattr(scipy.special, name)(x), rtol=14 * np.finfo(float).eps)


def test_convolutions_with_every_option():
    rng = np.random.default_rng(0)
    cases = {
        f"case {k}": functools.partial(
            lax.conv_general_dilated,
            window_strides=rng.integers(1, 3, 2).tolist(),
            padding=rng.integers(-1, 4, (2, 2)).tolist(),
            lhs_dilation=rng.integers(1, 3, 2).tolist(),
            rhs_dilation=rng.integers(1, 3, 2).tolist(),
            dimension_numbers=("NHWC", "HWIO", ("NHWC", "CWNH")[k % 2]),
        )
        for k in range(4)
    }
    first = cases["case 0"]
    cases["transposed"] = jax.grad(lambda a, b: jnp.sum(first(a, b) ** 2), (0, 1))
    arguments = rng.uniform(size=(MEMBERS, 2, 9, 5, 3)), rng.uniform(size=(MEMBERS, 3, 2, 3, 2))
    assert_as_in_jax(cases, arguments)


def test_long_sums_at_places_that_all_members_share():
    rng = np.random.default_rng(0)
    i, j = rng.integers(-3, 90, 200), rng.integers(0, 3, 200)
    cases = {
        "rows": lambda a, v: a.at[i].add(v),
        "clipped": lambda a, v: a.at[i, j].add(v[:, 0], mode="clip"),
        "batched": lambda a, v: jax.vmap(lambda a, k, v: a.at[k].add(v))(a.T, i + j[:3, None], v.T),
    }
    arguments = rng.uniform(size=(MEMBERS, 80, 3)), rng.uniform(size=(MEMBERS, 200, 3))
    assert_as_in_jax(cases, arguments)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_products_of_long_columns(dtype):
    rng = np.random.default_rng(0)
    cases = {
        "two": lambda a, b: a.T @ b,
        "gram": lambda a, b: a.T @ a,
        "rows": lambda a, b: b.T @ b[:, 1:],
    }
    arguments = [rng.uniform(size=(2, 601, n)).astype(dtype) for n in (13, 14)]
    assert_as_in_jax(cases, arguments, [Style(True, 15, 15)])
