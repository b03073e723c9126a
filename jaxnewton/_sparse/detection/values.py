"""What pattern detection knows about the values in a jaxpr.

Values are computed only on demand, and each demand is recorded, so a detected pattern is known to
hold for any inputs that agree on the few arrays that were read.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnewton._sparse.detection.in_numpy import apply_in_numpy

# Stands among a value's sources for x, or for anything else that changes during a solve.
VARYING = -1


@dataclasses.dataclass(eq=False)
class Value:
    """An array, or the recipe for it: output `index` of `equation` applied to `operands`.

    Without an equation, the recipe is for slice `index` of the only operand.
    """

    sources: frozenset[int]
    array: Any = None
    equation: Any = None
    operands: Sequence["Value"] = ()
    index: int = 0


def constant(array: Any) -> Value:
    return varying() if isinstance(array, jax.core.Tracer) else Value(frozenset(), array)


def varying() -> Value:
    return Value(frozenset([VARYING]))


class Inputs:
    """The jaxpr's inputs other than x, `None` where traced, and a record of those read."""

    def __init__(self, arrays: Sequence[Any]) -> None:
        self.arrays = arrays
        self.read: set[int] = set()
        self.varying_indices = 0

    def values(self) -> list[Value]:
        return [Value(frozenset([i]), array) for i, array in enumerate(self.arrays)]

    def index(self, value: Value) -> np.ndarray | None:
        """The value of an index array, or `None` if it changes during the solve."""
        if VARYING in value.sources:
            self.varying_indices += 1
            return None
        if any(self.arrays[i] is None for i in value.sources):
            raise ValueError(
                'sparsity="auto" needs the values of the index arrays that the objective uses, '
                "but one of them is traced. Close over it as a NumPy array, rather than passing "
                "it through jit or vmap, or pass a pattern as sparsity."
            )
        return self._compute(value)

    def data(self, value: Value) -> np.ndarray | None:
        """The value of a mask or a matrix, if it comes from fixed data alone.

        Float scalars and vectors are taken for parameters. They change from call to call, and one
        that happens to be zero should not give a pattern of its own.
        """
        for i in value.sources:
            array = None if i == VARYING else self.arrays[i]
            if array is None or (jnp.issubdtype(array.dtype, jnp.inexact) and array.ndim < 2):
                return None
        return self._compute(value)

    def _compute(self, value: Value) -> np.ndarray:
        self.read |= value.sources
        pending = [value]  # Not recursion: a recipe can be longer than Python's call stack.
        while pending:
            top = pending[-1]
            needed = [operand for operand in top.operands if operand.sources <= top.sources]
            missing = [operand for operand in needed if operand.array is None]
            if missing:
                pending.extend(missing)
                continue
            if top.array is None:
                top.array, top.operands = _outputs(top, needed)[top.index], ()
            pending.pop()
        return np.asarray(value.array)


def _outputs(recipe: Value, needed: list[Value]) -> Any:
    if recipe.equation is None:
        return needed[0].array
    # A loop or a branch may have operands that do not bear on this output. Any value will do.
    arrays = [
        operand.array if operand in needed else np.zeros(var.aval.shape, var.aval.dtype)
        for operand, var in zip(recipe.operands, recipe.equation.invars, strict=True)
    ]
    with np.errstate(all="ignore"):
        return apply_in_numpy(recipe.equation, arrays)
