"""Compute many sums over rows in one kernel: a reduction with an operand for each."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array, lax

from jaxnewton._cpu import elementary
from jaxnewton._cpu.graph import Node, ordered
from jaxnewton._cpu.versions import is_tested

# Up to this many terms, a vectorised loop saves less than the runtime spends on setting it up.
_MAX_IN_ORDER = 128


def inputs_of(sums: Sequence[Node]) -> list[Node]:
    """The nodes without rows that the terms of these sums read."""
    terms = ordered([node.operands[0] for node in sums], lambda node: not node.rows)
    read = (o for node in terms for o in node.operands if not o.rows and o.value is None)
    return list(dict.fromkeys(read))


def compute(sums: Sequence[Node], given: Mapping[Node, Any], shape: tuple[int, ...]) -> list[Array]:
    """`given` has the inputs and the columns, each of this shape: the lanes, then the rows."""
    values, terms = dict(given), [node.operands[0] for node in sums]
    for node in ordered(terms, given.__contains__):
        if node.value is not None:
            values[node] = lax.full(shape, node.value, node.dtype)
        else:
            values[node] = elementary.function_of(node)(*(values[o] for o in node.operands))
    add = _add_in_any_order if math.prod(shape) > _MAX_IN_ORDER and is_tested() else lax.add
    totals = lax.reduce(
        [values[term] for term in terms],
        [np.zeros((), term.dtype) for term in terms],
        lambda left, right: list(map(add, left, right)),
        (len(shape) - 1,),
    )
    return list(lax.optimization_barrier(totals))


def _add_in_any_order(total: Array, term: Array) -> Array:
    """`total + term`, as a reduction of its own.

    A loop over rows vectorises only if its additions may be reordered, and XLA allows that only in
    a reduction with a single one.
    """
    padded = lax.pad(lax.expand_dims(term, (0,)), np.asarray(-0.0, term.dtype), [(0, 1, 0)])
    return lax.reduce(padded, total, _add, (0,))


def _add(a: Array, b: Array) -> Array:
    return lax.add(a, b)
