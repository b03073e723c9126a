"""Find reads beyond the end of an array, which JAX moves back inside without a word."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.lax import GatherScatterMode

from jaxnewton._inputs.rounding import level_of_caller
from jaxnewton._sparse.detection.in_numpy import apply_in_numpy, has_rule
from jaxnewton._tracing.lift import Program
from jaxnewton._tracing.walk import called, interpret, primitives, scan_counts

# An array is worked out only if an index needs it. `None` stands for one that is not known.
Lazy = Callable[[], Any] | None
# Raises for an array, as `interpret` holds it, its shape, an axis, and the indices read along that.
Check = Callable[[Any, tuple[int, ...], int, Callable[[], Any]], None]

_READS = frozenset({"gather", "dynamic_slice"})
# What takes the leaves of x0 out of the flat vector, or a part out of a leaf.
_VIEWS = frozenset({"slice", "reshape", "squeeze", "transpose", "split", "unstack"})


@dataclasses.dataclass(frozen=True)
class _OfParameters:
    """An array that is not known, and that has an entry for each of some parameters."""

    in_loop: bool = False

    def __bool__(self) -> bool:
        return False


def check_indices(program: Program, params: Sequence[Any], name: str) -> None:
    """Raise if an index that follows from the concrete `params` is out of range."""

    def check(_: Any, shape: tuple[int, ...], axis: int, indices: Callable[[], Any]) -> None:
        if fault := _fault(np.asarray(indices()), shape, axis):
            raise IndexError(f"An index in {name} {fault}")

    _walk(program, params, check, lambda _: True)


def check_reads_of_x(program: Program, params: Sequence[Any]) -> None:
    """The same for reads of the parameters alone, as far as NumPy can work out the indices.

    Many indices, or a loop's, may end in padding that is masked later: those get only a warning.
    """

    def check(array: Any, shape: tuple[int, ...], axis: int, indices: Callable[[], Any]) -> None:
        if not isinstance(array, _OfParameters):
            return
        read = np.asarray(indices())
        if fault := _fault(read, shape, axis):
            text = f"An index into x0 {fault}"
            if not array.in_loop and (read.size == 1 or _counts_from_one(read, shape[axis])):
                raise IndexError(text)
            warnings.warn(text, RuntimeWarning, stacklevel=level_of_caller())

    if program.jaxpr and primitives(program.jaxpr) & _READS:
        _walk(program, params, check, has_rule)


def _walk(program: Program, params: Sequence[Any], check: Check, can_apply: Any) -> None:
    inputs: list[Any] = [*map(_constant, params), _OfParameters()]
    with jax.core.eval_context(), np.errstate(all="ignore"):
        interpret(program.jaxpr, inputs, functools.partial(_apply, check, can_apply), _constant)


def _constant(value: Any, aval: Any = None) -> Lazy:
    return None if isinstance(value, jax.core.Tracer) else lambda: value


def _apply(check: Check, can_apply: Any, equation: Any, operands: list[Any]) -> Sequence[Any]:
    primitive, params = equation.primitive.name, equation.params
    apply = functools.partial(_apply, check, can_apply)
    if (inner := called(equation)) is not None:
        return interpret(inner, operands, apply, _constant)
    if primitive == "scan" and params["length"]:
        fixed, carried = scan_counts(equation)
        inside: list[Any] = [
            _OfParameters(True) if isinstance(a, _OfParameters) else a for a in operands
        ]
        for turn in (np.min, np.max):
            rows = [x and _extreme_row(turn, x) for x in inside[fixed + carried :]]
            interpret(params["jaxpr"], inside[:fixed] + [None] * carried + rows, apply, _constant)
    shape = equation.invars[0].aval.shape if primitive in _READS else ()
    if primitive == "gather" and operands[1] and not _is_deliberate(params):
        for k, axis in enumerate(params["dimension_numbers"].start_index_map):
            if params["slice_sizes"][axis] == 1:
                check(operands[0], shape, axis, functools.partial(_column, operands[1], k))
    if primitive == "dynamic_slice":
        for axis, start in enumerate(operands[1:]):
            if start and params["slice_sizes"][axis] == 1:
                check(operands[0], shape, axis, start)
    if not all(operands) or equation.effects or not can_apply(equation):
        return [_unknown(equation, operands, output) for output in equation.outvars]
    outputs = functools.cache(lambda: apply_in_numpy(equation, [x() for x in operands]))
    return [functools.partial(lambda k: outputs()[k], k) for k in range(len(equation.outvars))]


def _column(indices: Callable[[], Any], k: int) -> np.ndarray:
    return np.asarray(indices())[..., k]


def _unknown(equation: Any, operands: list[Any], output: Any) -> _OfParameters | None:
    """A view of the parameters stands for them, as does a function of each, such as `exp(p)`."""
    shape, is_view = getattr(output.aval, "shape", None), equation.primitive.name in _VIEWS
    for operand, variable in zip(operands, equation.invars, strict=True):
        if isinstance(operand, _OfParameters) and (is_view or variable.aval.shape == shape):
            return operand
    return None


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


def _counts_from_one(indices: np.ndarray, length: int) -> bool:
    """Whether they are the codes 1 to `length`, and none is missing."""
    return bool(np.array_equal(np.unique(indices), np.arange(1, length + 1)))


def _fault(indices: np.ndarray, shape: tuple[int, ...], axis: int) -> str | None:
    if not indices.size:
        return None
    low, high, length = int(indices.min()), int(indices.max()), shape[axis]
    if low >= 0 and high < length:
        return None
    # JAX has already added the length to a negative index.
    index, excess = (high, high - length + 1) if high >= length else (low - length, -low)
    if indices.size == 1:
        advice = "Give it an entry for each index, and count them from 0."
    elif low >= 1 and excess == 1:
        advice = "Codes that start at 1, as in R, need 1 subtracted."
    else:
        advice = "Number the groups from 0, as pandas.factorize does, with an entry for each."
    return (
        f"is out of range by {excess}: it reads index {index} along axis {axis} of an array of "
        f"shape {shape}, whose last index is {length - 1}. {advice} To read beyond the end on "
        'purpose, use array.at[index].get(mode="clip").'
    )
