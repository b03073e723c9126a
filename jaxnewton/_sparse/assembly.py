"""Assemble a Hessian from those of the data rows, where colouring it would take many products.

With crossed effects, as in `f(a[i] + b[j])`, nearly every column meets every other, although each
row of data holds only two variables. So let the indexed values `z(x)` be variables of their own:

    L(x, z, m) = f(x, z) + m @ z(x)

At `m = df/dz`, the Hessian of `L` takes a few colours. Its block in `(m, x)` is the Jacobian `J` of
`z`, and with `E` its block in `(x, z)`, the Hessian that is wanted is `[I; J]' E [I; J]`.
"""

import dataclasses
import enum
import functools
import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._sparse.colouring import colour
from jaxnewton._sparse.detection.detect import follow_gradient, remembered
from jaxnewton._sparse.detection.values import Inputs
from jaxnewton._sparse.hessian import index_array, sparse_hessian, take
from jaxnewton._sparse.pattern import Pattern
from jaxnewton._tracing.lift import Program
from jaxnewton._tracing.walk import bind, interpret, largest_array, primitives

_INDEXING = frozenset({"gather", "bcoo_dot_general", "bcsr_dot_general"})
# With no more colours than this, the products are cheaper than the search for an assembly.
_FEW_COLOURS = 16


class Terms(NamedTuple):
    """Term t adds the product of the three values `factors[:, t]` to entry `entries[t]`.

    The values are those of the Hessian of `L`, followed by a 1.
    """

    factors: np.ndarray
    entries: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False)
class AssembledPattern(Pattern):
    """A pattern with the way to assemble one objective's Hessian, for its present index arrays."""

    expanded: Pattern
    terms: Terms = dataclasses.field(compare=False)

    def hessian(self, program: Program, params: Sequence[Any], x: Array) -> Array:
        z = _split(program, params, x)[1]
        multipliers = jax.grad(lambda z: _split(program, params, x, z)[0])(z)
        point = jnp.concatenate([x, z, multipliers])
        gradient = jax.grad(functools.partial(_lagrangian, program, x.size))

        def product(v: Array) -> Array:
            return jax.jvp(lambda w: gradient(w, *params), (point,), (v,))[1]

        values = jnp.append(sparse_hessian(product, self.expanded, x.dtype), x.dtype.type(1))
        left, middle, right = (take(values, index_array(row)) for row in self.terms.factors)
        hessian = jnp.zeros(self.size, x.dtype).at[index_array(self.terms.entries)]
        return hessian.add(
            left * middle * right, mode="promise_in_bounds", wrap_negative_indices=False
        )


def with_assembly(pattern: Pattern, program: Program, known: Sequence[Any]) -> Pattern:
    """`pattern`, with an assembly if that is the cheaper way. `known` is as in `detect_pattern`."""
    if not primitives(program.jaxpr) & _INDEXING or colour(pattern).n_colours <= _FEW_COLOURS:
        return pattern
    return remembered((program.key, pattern), known, functools.partial(_plan, pattern, program))


def _plan(pattern: Pattern, program: Program, inputs: Inputs) -> Pattern:
    *params, x = (jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in program.jaxpr.invars)
    n = pattern.n
    try:
        indexed = jax.eval_shape(functools.partial(_split, program), params, x)[1].size
        point = jax.ShapeDtypeStruct((n + 2 * indexed,), x.dtype)
        gradient = jax.grad(functools.partial(_lagrangian, program, n))
        expanded = follow_gradient(jax.make_jaxpr(gradient)(point, *params), inputs)
    except Exception:  # A traced index, or no reverse mode: the products need neither.
        return pattern
    work = largest_array(program.jaxpr)
    saved = colour(pattern).n_colours * work - colour(expanded).n_colours * (work + expanded.n)
    terms = _terms(pattern, expanded, n + indexed, limit=saved // 2)
    if terms is None:
        return pattern
    # The two patterns determine the terms.
    digest = hashlib.sha256(pattern.digest + expanded.digest).digest()
    return AssembledPattern(n, digest, pattern.rows, pattern.cols, pattern.starts, expanded, terms)


def _terms(pattern: Pattern, expanded: Pattern, inner: int, limit: int) -> Terms | None:
    """The products in `[I; J]' E [I; J]`, unless there are over `limit`. E has `inner` rows."""
    n = pattern.n
    rows, cols, position = expanded.both_triangles()
    in_jacobian, in_block = (rows >= inner) & (cols < n), (rows < inner) & (cols < inner)
    # [I; J], row by row.
    lengths = np.bincount(rows[in_jacobian] - inner + n, minlength=inner)
    lengths[:n] = 1
    starts = np.cumsum(lengths) - lengths
    columns = np.append(np.arange(n), cols[in_jacobian])
    places = np.append(np.full(n, expanded.size), position[in_jacobian])

    a, b = rows[in_block], cols[in_block]
    counts = lengths[a] * lengths[b]
    if counts.sum() > limit:
        return None
    source = np.repeat(np.arange(a.size), counts)
    within = np.arange(source.size) - (np.cumsum(counts) - counts)[source]
    left, right = np.divmod(within, lengths[b][source])
    left, right = left + starts[a][source], right + starts[b][source]
    lower = np.flatnonzero(columns[left] >= columns[right])
    entries = pattern.find(columns[left[lower]], columns[right[lower]])
    stored = entries < pattern.size
    kept = lower[stored]
    factors = [places[left[kept]], position[in_block][source[kept]], places[right[kept]]]
    return Terms(np.array(factors, np.int32), entries[stored])


def _lagrangian(program: Program, n: int, point: Array, *params: Any) -> Array:
    x, z, multipliers = jnp.split(point, [n, (point.size + n) // 2])
    value, z_of_x = _split(program, params, x, z)
    return value + jnp.sum(multipliers * z_of_x)


class _Origin(enum.IntEnum):
    DATA = 0
    X = 1
    INDEXED = 2


def _split(
    program: Program, params: Sequence[Any], x: Array, z: Array | None = None
) -> tuple[Array, Array]:
    """`f(x, z)` and `z(x)`. Without `z`, the objective itself and `z(x)`."""
    indexed = [jnp.zeros(0, x.dtype)]
    data = lambda value, _=None: (value, _Origin.DATA)

    def apply(equation: Any, operands: list[tuple[Any, _Origin]]) -> list[tuple[Any, _Origin]]:
        if equation.primitive.name == "jit":
            return interpret(equation.params["jaxpr"], operands, apply, data)
        outputs = bind(equation, *(value for value, _ in operands))
        origin = max((origin for _, origin in operands), default=_Origin.DATA)
        if equation.primitive.name not in _INDEXING or origin != _Origin.X:
            return [(output, origin) for output in outputs]
        (output,) = outputs
        if output.dtype != x.dtype:
            return [(output, origin)]
        start = sum(part.size for part in indexed)
        indexed.append(output.ravel())
        if z is not None:
            output = z[start : start + output.size].reshape(output.shape)
        return [(output, _Origin.INDEXED)]

    value_only = program.jaxpr.replace(outvars=program.jaxpr.outvars[:1])
    ((value, _),) = interpret(value_only, [*map(data, params), (x, _Origin.X)], apply, data)
    return value, jnp.concatenate(indexed)
