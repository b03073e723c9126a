"""A primitive for what the interpreter does better than a jaxpr could say.

Where no interpreter meets it, it starts one of its own, so it is right wherever it stands.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxnewton._cpu.arrays import Laned
from jaxnewton._cpu.machine import OPERATION, Machine
from jaxnewton._cpu.values import Value, Values


class Operation(Protocol):
    @property
    def is_cheap(self) -> bool:
        """Whether to run it even in a branch that is not taken."""

    def avals(self, *operands: Any) -> list[Any]: ...

    def run(self, machine: Values, inputs: Sequence[Value]) -> list[Value]: ...


def perform(operation: Operation, *operands: Array) -> list[Array]:
    return list(_primitive.bind(*operands, operation=operation))


def _alone(*operands: Array, operation: Operation) -> list[Array]:
    machine = Machine(None, 1)
    inputs = [Value(jax.typeof(operand), Laned(operand, None)) for operand in operands]
    return machine.arrays(operation.run(machine, inputs))


def _batched(operands: Any, axes: Any, *, operation: Operation) -> tuple[list[Array], list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    machine = Machine(next(a.shape[axis] for a, axis in pairs if axis is not None), 1)

    def value(array: Array, axis: int | None) -> Value:
        if axis is None:
            return Value(jax.typeof(array), Laned(array, None))
        array = jnp.moveaxis(array, axis, 0)
        return Value(jax.core.ShapedArray(array.shape[1:], array.dtype), Laned(array, 0))

    results = machine.arrays(operation.run(machine, [value(*pair) for pair in pairs]))
    return results, [result.ndim - 1 for result in results]


_primitive = Primitive(OPERATION)
_primitive.multiple_results = True
_primitive.def_impl(_alone)
_primitive.def_abstract_eval(lambda *avals, operation: operation.avals(*avals))
batching.primitive_batchers[_primitive] = _batched
mlir.register_lowering(_primitive, mlir.lower_fun(_alone, multiple_results=True))
