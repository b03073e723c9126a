"""Find reads beyond the end of an array, which JAX moves back inside without a word."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.lax import GatherScatterMode

from jaxnewton._sparse.detection.in_numpy import apply_in_numpy
from jaxnewton._tracing.lift import Program
from jaxnewton._tracing.walk import called, interpret, scan_counts

# An array is worked out only if an index needs it. `None` stands for one that is not known.
Lazy = Callable[[], Any] | None


def check_indices(program: Program, params: Sequence[Any], name: str) -> None:
    """Raise if an index that follows from the concrete `params` is out of range."""
    known = [None if isinstance(p, jax.core.Tracer) else _constant(p) for p in params]
    with jax.core.eval_context(), np.errstate(all="ignore"):
        interpret(program.jaxpr, [*known, None], functools.partial(_apply, name), _constant)


def _constant(value: Any, aval: Any = None) -> Lazy:
    return None if isinstance(value, jax.core.Tracer) else lambda: value


def _apply(name: str, equation: Any, operands: list[Any]) -> Sequence[Lazy]:
    primitive, params = equation.primitive.name, equation.params
    apply = functools.partial(_apply, name)
    if (inner := called(equation)) is not None:
        return interpret(inner, operands, apply, _constant)
    if primitive == "scan" and params["length"]:
        fixed, carried = scan_counts(equation)
        for turn in (np.min, np.max):
            rows = [x and _extreme_row(turn, x) for x in operands[fixed + carried :]]
            interpret(params["jaxpr"], operands[:fixed] + [None] * carried + rows, apply, _constant)
    shape = equation.invars[0].aval.shape if operands else ()
    if primitive == "gather" and operands[1] and not _is_deliberate(params):
        indices = np.asarray(operands[1]())
        for k, axis in enumerate(params["dimension_numbers"].start_index_map):
            if params["slice_sizes"][axis] == 1:
                _check(name, indices[..., k], shape, axis)
    if primitive == "dynamic_slice":
        for axis, start in enumerate(operands[1:]):
            if start and params["slice_sizes"][axis] == 1:
                _check(name, np.asarray(start()), shape, axis)
    if not all(operands) or equation.effects:
        return [None] * len(equation.outvars)
    outputs = functools.cache(lambda: apply_in_numpy(equation, [x() for x in operands]))
    return [functools.partial(lambda k: outputs()[k], k) for k in range(len(equation.outvars))]


def _extreme_row(extreme: Any, rows: Callable[[], Any]) -> Lazy:
    """For a loop over whole numbers: a row that it really meets, with the least or the greatest."""

    def row() -> Any:
        array = np.asarray(rows())
        each = extreme(array.reshape(len(array), -1), axis=1)
        return array[np.argmax(each == extreme(each))]

    return row


def _is_deliberate(params: Any) -> bool:
    """As with `mode="clip"`, or `mode="fill"` and a number to fill with."""
    fill = params["fill_value"]
    fills = params["mode"] == GatherScatterMode.FILL_OR_DROP and fill is not None and fill == fill
    return bool(fills or params["mode"] == GatherScatterMode.CLIP)


def _check(name: str, indices: np.ndarray, shape: tuple[int, ...], axis: int) -> None:
    if not indices.size:
        return
    low, high, length = int(indices.min()), int(indices.max()), shape[axis]
    if low >= 0 and high < length:
        return
    # JAX has already added the length to a negative index.
    index, excess = (high, high - length + 1) if high >= length else (low - length, -low)
    advice = (
        "Codes that start at 1, as in R, need 1 subtracted."
        if low >= 1 and excess == 1
        else "Number the groups from 0, as pandas.factorize does, with an entry for each."
    )
    raise IndexError(
        f"An index in {name} is out of range by {excess}: it reads index {index} along axis {axis} "
        f"of an array of shape {shape}, whose last index is {length - 1}. {advice} To read beyond "
        'the end on purpose, use array.at[index].get(mode="clip").'
    )
