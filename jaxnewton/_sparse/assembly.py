"""Assemble a Hessian from those of the data rows, where colouring it would take many products.

With crossed effects, as in `f(a[i] + b[j])`, nearly every column meets every other, although each
row of data holds only two variables. So let the indexed values `z(x)` be variables of their own:

    L(x, z, m) = f(x, z) + m @ z(x)

At `m = df/dz`, the Hessian of `L` takes a few colours. Its block in `(m, x)` is the Jacobian `J` of
`z`, and with `E` its block in `(x, z)`, the Hessian that is wanted is `[I; J]' E [I; J]`.
Where `z` only copies entries of `x`, `J` is known and `m` is not needed.
"""

import dataclasses
import enum
import functools
import hashlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._problem.quotients import jvp_of_derivative
from jaxnewton._sparse.colouring import colour
from jaxnewton._sparse.detection.detect import follow_gradient, remembered
from jaxnewton._sparse.detection.values import Inputs
from jaxnewton._sparse.hessian import index_array, sparse_hessian, take
from jaxnewton._sparse.pattern import Pattern
from jaxnewton._tracing.lift import Program
from jaxnewton._tracing.walk import bind, interpret, largest_array, primitives

_INDEXING = frozenset({"gather", "bcoo_dot_general", "bcsr_dot_general"})
_COPYING = frozenset("gather reshape slice split squeeze transpose unstack".split())
# With no more colours than this, the products are cheaper than the search for an assembly.
_FEW_COLOURS = 16


class Terms(NamedTuple):
    """Term t adds the product of the values `factors[:, t]` to entry `entries[t]`.

    The values are those of the Hessian of `L`, followed by a 1.
    """

    factors: np.ndarray
    entries: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False)
class AssembledPattern(Pattern):
    """A pattern with the way to assemble one objective's Hessian, for its present index arrays."""

    expanded: Pattern
    copies: bool
    terms: Terms = dataclasses.field(compare=False)

    def hessian(self, program: Program, params: Sequence[Any], x: Array) -> Array:
        z = _split(program, params, x).z
        if self.copies:
            point = jnp.concatenate([x, z])
            gradient = jax.grad(lambda w: _split(program, params, *jnp.split(w, [x.size])).value)
        else:
            multipliers = jax.grad(lambda z: _split(program, params, x, z).value)(z)
            point = jnp.concatenate([x, z, multipliers])
            gradient = jax.grad(lambda w: _lagrangian(program, x.size, w, *params))

        def product(v: Array) -> Array:
            return jvp_of_derivative(gradient, point, v)[1]

        values = sparse_hessian(product, self.expanded, x.dtype)
        values = values if self.copies else jnp.append(values, x.dtype.type(1))
        terms = math.prod(take(values, index_array(row)) for row in self.terms.factors)
        hessian = jnp.zeros(self.size, x.dtype).at[index_array(self.terms.entries)]
        return hessian.add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def with_assembly(pattern: Pattern, program: Program, known: Sequence[Any]) -> Pattern:
    """`pattern`, with an assembly if that is the cheaper way. `known` has `None` for a tracer."""
    if not primitives(program.jaxpr) & _INDEXING or colour(pattern).n_colours <= _FEW_COLOURS:
        return pattern
    return remembered((program.key, pattern), known, functools.partial(_plan, pattern, program))


def _plan(pattern: Pattern, program: Program, inputs: Inputs) -> Pattern:
    *params, x = (jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in program.jaxpr.invars)
    n = pattern.n
    try:
        split = jax.eval_shape(functools.partial(_split, program), params, x)
        indexed = split.z.size
        point = jax.ShapeDtypeStruct((n + 2 * indexed,), x.dtype)
        gradient = jax.grad(functools.partial(_lagrangian, program, n))
        expanded = follow_gradient(jax.make_jaxpr(gradient)(point, *params), inputs)
    except Exception:  # A traced index, or no reverse mode: the products need neither.
        return pattern
    work = largest_array(program.jaxpr)
    plain = colour(pattern).n_colours * work
    terms = _terms(pattern, expanded, n + indexed, limit=plain // 2)
    if terms is None:
        return pattern
    # The two patterns determine the terms.
    digest = hashlib.sha256(pattern.digest + expanded.digest).digest()
    if split.copies:
        kept = expanded.rows < n + indexed
        terms = terms._replace(factors=(np.cumsum(kept, dtype=np.int32) - 1)[terms.factors[1:2]])
        expanded = Pattern.of(n + indexed, expanded.rows[kept], expanded.cols[kept])
    if colour(expanded).n_colours * (work + expanded.n) + terms.factors.size > plain:
        return pattern
    stored = pattern.rows, pattern.cols, pattern.starts
    return AssembledPattern(n, digest, *stored, expanded, split.copies, terms)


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
    split = _split(program, params, x, z)
    return split.value + jnp.sum(multipliers * split.z)


class _Origin(enum.IntEnum):
    DATA = 0
    COPY_OF_X = 1
    X = 2
    INDEXED = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Split:
    value: Array
    z: Array
    copies: bool = dataclasses.field(metadata={"static": True})


def _split(program: Program, params: Sequence[Any], x: Array, z: Array | None = None) -> _Split:
    """`f(x, z)` and `z(x)`. Without `z`, the objective itself and `z(x)`."""
    copies = []
    indexed = [jnp.zeros(0, x.dtype)]
    data = lambda value, _=None: (value, _Origin.DATA)

    def apply(equation: Any, operands: list[tuple[Any, _Origin]]) -> list[tuple[Any, _Origin]]:
        if equation.primitive.name == "jit":
            return interpret(equation.params["jaxpr"], operands, apply, data)
        outputs = bind(equation, *(value for value, _ in operands))
        origin = max((origin for _, origin in operands), default=_Origin.DATA)
        if origin == _Origin.COPY_OF_X and equation.primitive.name not in _COPYING:
            origin = _Origin.X
        if equation.primitive.name not in _INDEXING or origin in (_Origin.DATA, _Origin.INDEXED):
            return [(output, origin) for output in outputs]
        (output,) = outputs
        if output.dtype != x.dtype:
            return [(output, origin)]
        start = sum(part.size for part in indexed)
        indexed.append(output.ravel())
        copies.append(origin == _Origin.COPY_OF_X)
        if z is not None:
            output = z[start : start + output.size].reshape(output.shape)
        return [(output, _Origin.INDEXED)]

    value_only = program.jaxpr.replace(outvars=program.jaxpr.outvars[:1])
    inputs = [*map(data, params), (x, _Origin.COPY_OF_X)]
    ((value, _),) = interpret(value_only, inputs, apply, data)
    return _Split(value, jnp.concatenate(indexed), all(copies))
