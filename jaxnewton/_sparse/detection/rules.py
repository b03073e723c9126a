"""How each first-order primitive passes on dependence. A rule may overstate it, never miss it."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxnewton._sparse.detection import dependence as dep
from jaxnewton._sparse.detection.dependence import Dependence
from jaxnewton._sparse.detection.in_numpy import apply_untyped, take_rows
from jaxnewton._sparse.detection.values import Inputs, Value, constant


class Operand(NamedTuple):
    shape: tuple[int, ...]
    dependence: Dependence
    value: Value

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def without_dependence(self) -> "Operand":
        return self._replace(dependence=None)


Rule = Callable[[Any, list[Operand], Inputs], list[Dependence]]


def all_to_all(equation: Any, operands: list[Operand], inputs: Inputs) -> list[Dependence]:
    """Safe for any primitive."""
    return _within_batches(equation, operands, batch_size=1)


def _within_batches(equation: Any, operands: list[Operand], batch_size: int) -> list[Dependence]:
    def batch_of(size: int) -> np.ndarray:
        return np.repeat(np.arange(batch_size), size // batch_size)

    merged = dep.union(dep.merge(a.dependence, batch_of(a.size), batch_size) for a in operands)
    return [dep.pick(merged, batch_of(math.prod(var.aval.shape))) for var in equation.outvars]


def _matrix_function(equation: Any, operands: list[Operand], inputs: Inputs) -> list[Dependence]:
    return _within_batches(equation, operands, math.prod(operands[0].shape[:-2]))


def _triangular_solve(equation: Any, operands: list[Operand], inputs: Inputs) -> list[Dependence]:
    """The right-hand sides are solved independently of each other."""
    matrix, rhs = operands
    line, count = _lines(rhs.shape, [len(rhs.shape) - (2 if equation.params["left_side"] else 1)])
    from_rhs = dep.pick(dep.merge(rhs.dependence, line, count), line)
    return [dep.union([from_rhs, *_matrix_function(equation, [matrix], inputs)])]


def _elementwise(equation: Any, operands: list[Operand], inputs: Inputs) -> list[Dependence]:
    shape = equation.outvars[0].aval.shape
    return [dep.union(_broadcast(a, shape) for a in operands)] * len(equation.outvars)


def _multiply(equation: Any, operands: list[Operand], inputs: Inputs) -> list[Dependence]:
    (found,) = _elementwise(equation, operands, inputs)
    shape = equation.outvars[0].aval.shape
    for a in operands:
        is_fixed_matrix = a.dependence is None and sum(size > 1 for size in a.shape) > 1
        weights = inputs.data(a.value) if is_fixed_matrix else None
        if weights is not None and not weights.all():
            found = dep.pick(found, np.where(weights != 0, _numbered(shape), -1))
    return [found]


def _select(equation: Any, operands: list[Operand], inputs: Inputs) -> list[Dependence]:
    which, shape = inputs.data(operands[0].value), equation.outvars[0].aval.shape
    if which is None:
        return _elementwise(equation, operands, inputs)
    chosen = (
        dep.pick(case.dependence, np.where(which == number, _numbered(shape), -1))
        for number, case in enumerate(operands[1:])
    )
    return [dep.union(chosen)]


def _rearrange(data_operands: int | None = None) -> Rule:
    """For a primitive that only moves elements: run it on their numbers and see where they land.

    The first `data_operands` operands are moved, and the rest are indices.
    """

    def rule(equation: Any, operands: list[Operand], inputs: Inputs) -> list[Dependence]:
        moved = operands[:data_operands]
        indices = [inputs.index(a.value) for a in operands[len(moved) :]]
        if any(index is None for index in indices):
            return all_to_all(equation, operands, inputs)
        sizes = [a.size for a in moved]
        offsets = np.cumsum([0, *sizes[:-1]])
        numbers = [_numbered(a.shape, offset) for a, offset in zip(moved, offsets, strict=True)]
        fill = {"fill_value": -1} if "fill_value" in equation.params else {}
        stacked = dep.stack([a.dependence for a in moved], sizes)
        landed = apply_untyped(
            equation.replace(params={**equation.params, **fill}), [*numbers, *indices]
        )
        return [dep.pick(stacked, np.asarray(sources)) for sources in landed]

    return rule


def _gather(equation: Any, operands: list[Operand], inputs: Inputs) -> list[Dependence]:
    table, indices = operands
    if inputs.index(indices.value) is None:
        # Pool the indexed axes, and then any index gives the same answer.
        line, count = _lines(table.shape, equation.params["dimension_numbers"].start_index_map)
        table = table._replace(dependence=dep.pick(dep.merge(table.dependence, line, count), line))
        indices = indices._replace(value=constant(np.zeros(indices.shape, np.int32)))
    return _rearrange(1)(equation, [table, indices], inputs)


def _same_order(equation: Any, operands: list[Operand], inputs: Inputs) -> list[Dependence]:
    if equation.params.get("dimensions") is not None and equation.primitive.name == "reshape":
        return _rearrange()(equation, operands, inputs)
    return [a.dependence for a in operands]


def _scatter(equation: Any, operands: list[Operand], inputs: Inputs) -> list[Dependence]:
    base, indices, updates = operands
    overwrites = equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is None
    if updates.dependence is None:
        return [base.dependence]
    index = inputs.index(indices.value)
    if index is None:
        anywhere = all_to_all(equation, [updates], inputs)
        return [dep.union([base.dependence, *anywhere])]

    # The gather that transposes this scatter fetches the number of each update's target.
    dims = equation.params["dimension_numbers"]
    window = iter(updates.shape[axis] for axis in dims.update_window_dims)
    collapsed = (*dims.inserted_window_dims, *dims.operand_batching_dims)
    slice_sizes = [1 if axis in collapsed else next(window) for axis in range(len(base.shape))]
    gather_dims = lax.GatherDimensionNumbers(
        dims.update_window_dims,
        dims.inserted_window_dims,
        dims.scatter_dims_to_operand_dims,
        dims.operand_batching_dims,
        dims.scatter_indices_batching_dims,
    )
    mode = "clip" if equation.params["mode"] == lax.GatherScatterMode.CLIP else "fill"
    numbers = _numbered(base.shape)
    targets = take_rows(
        {"dimension_numbers": gather_dims, "slice_sizes": slice_sizes}, numbers, index
    )
    if targets is None:
        targets = np.asarray(
            lax.gather(numbers, index, gather_dims, slice_sizes, mode=mode, fill_value=-1)
        )
    kept = base.dependence
    if overwrites:
        kept = dep.pick(kept, np.where(np.isin(numbers, targets), -1, numbers))
    return [dep.union([kept, dep.merge(updates.dependence, targets, base.size)])]


def _reduce(equation: Any, operands: list[Operand], inputs: Inputs) -> list[Dependence]:
    (a,) = operands
    return [dep.merge(a.dependence, *_lines(a.shape, equation.params["axes"]))]


def _along_axis(equation: Any, operands: list[Operand], inputs: Inputs) -> list[Dependence]:
    """Sorts and cumulative sums, which mix the elements of each line."""
    axis = equation.params.get("axis", equation.params.get("dimension"))
    line, count = _lines(operands[0].shape, [axis])
    return [dep.pick(dep.merge(a.dependence, line, count), line) for a in operands]


def _dot_general(equation: Any, operands: list[Operand], inputs: Inputs) -> list[Dependence]:
    contracted, batch = equation.params["dimension_numbers"]
    numbers = [
        _as_batch_free_contracted(_numbered(a.shape), batch[side], contracted[side])
        for side, a in enumerate(operands)
    ]
    output = _numbered((*numbers[0].shape[:2], numbers[1].shape[1]))
    parts = []
    for side, a in enumerate(operands):
        if a.dependence is None:
            continue
        own, out = numbers[side], output.swapaxes(1, 2) if side else output
        other = operands[1 - side]
        weights = inputs.data(other.value) if len(other.shape) > 1 else None
        if weights is None or weights.all():
            line, count = _lines(own.shape, [2])
            sums = dep.compose(dep.links(line, own, (count, a.size)), a.dependence)
            relation = dep.links(out, line[..., :1], (output.size, count))
            parts.append(dep.compose(relation, sums))
        else:
            b, free, k = np.nonzero(weights.ravel()[numbers[1 - side]])
            dep.check_size(b.size * own.shape[1])
            relation = dep.links(out[b, :, free], own[b, :, k], (output.size, a.size))
            parts.append(dep.compose(relation, a.dependence))
    return [dep.union(parts)]


def _convolution(equation: Any, operands: list[Operand], inputs: Inputs) -> list[Dependence]:
    """Each output depends on the window it sees, over all features, and on the whole kernel."""
    signal, kernel = operands
    params = equation.params
    if signal.dependence is None or params["batch_group_count"] != 1:
        return all_to_all(equation, operands, inputs)
    signal_axes, kernel_axes, output_axes = params["dimension_numbers"]
    place, count = _lines(signal.shape, [signal_axes[1]])
    at_place = dep.merge(signal.dependence, place, count)

    dilations = [step - 1 for step in params["lhs_dilation"]]
    padding = [(*ends, gap) for ends, gap in zip(params["padding"], dilations, strict=True)]
    places = place.transpose(signal_axes)[:, :1]
    padded: Any = np.asarray(lax.pad(places, np.int32(-1), [(0, 0, 0), (0, 0, 0), *padding]))
    shape = [equation.outvars[0].aval.shape[axis] for axis in output_axes]
    seen = all_to_all(equation, [kernel], inputs)[0]
    for tap in np.ndindex(*(kernel.shape[axis] for axis in kernel_axes[2:])):
        steps = zip(tap, params["rhs_dilation"], params["window_strides"], shape[2:], strict=True)
        window = [slice(t * gap, t * gap + m * stride, stride) for t, gap, stride, m in steps]
        sources = np.broadcast_to(padded[(..., *window)], shape)
        seen = dep.union([seen, dep.pick(at_place, sources.transpose(np.argsort(output_axes)))])
    return [seen]


def _numbered(shape: Sequence[int], start: int = 0) -> np.ndarray:
    return np.arange(start, start + math.prod(shape), dtype=np.int32).reshape(shape)


def _broadcast(a: Operand, shape: tuple[int, ...]) -> Dependence:
    if a.dependence is None or a.shape == shape:
        return a.dependence
    return dep.pick(a.dependence, np.broadcast_to(_numbered(a.shape), shape))


def _lines(shape: tuple[int, ...], axes: Sequence[int]) -> tuple[np.ndarray, int]:
    """Number the slices that run along `axes`: each element's number, and how many there are."""
    numbers = _numbered([1 if axis in axes else size for axis, size in enumerate(shape)])
    return np.broadcast_to(numbers, shape), numbers.size


def _as_batch_free_contracted(
    array: np.ndarray, batch: Sequence[int], contracted: Sequence[int]
) -> np.ndarray:
    free = [axis for axis in range(array.ndim) if axis not in (*batch, *contracted)]
    sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (batch, free, contracted)]
    return array.transpose(*batch, *free, *contracted).reshape(sizes)


_FAMILIES: dict[Rule, str] = {
    _elementwise: """
        abs acos acosh acospi add add_any asin asinh asinpi atan atan2 atan2pi atanh atanpi
        bessel_i0e bessel_i1e cbrt ceil clamp complex conj convert_element_type copy cos cosh cospi
        digamma div erf erf_inv erfc exp exp2 exp2m1 expm1 floor fma fmuladd igamma igamma_grad_a
        igammac imag integer_pow lgamma log log1p log2 log2p1 logistic max min neg nextafter
        one_minus_square polygamma polynomial pow real reduce_precision regularized_incomplete_beta
        rem round rsqrt sign sin sinh sinpi sqrt square stop_gradient sub tan tanh tanpi zeta
    """,
    _same_order: """
        device_put name optimization_barrier reshape reshard sharding_constraint squeeze
    """,
    _rearrange(): "broadcast_in_dim concatenate pad rev slice split stack tile transpose unstack",
    _rearrange(1): "dynamic_slice",
    _gather: "gather",
    _rearrange(2): "dynamic_update_slice",
    _scatter: "scatter scatter-add scatter-max scatter-min scatter-mul scatter-sub",
    _multiply: "mul",
    _select: "select_n",
    _reduce: "reduce_max reduce_min reduce_prod reduce_sum",
    _along_axis: "cumlogsumexp cummax cummin cumprod cumsum sort",
    _matrix_function: "cholesky eigh lu qr svd",
    _triangular_solve: "triangular_solve",
    _dot_general: "dot_general",
    _convolution: "conv_general_dilated",
}
RULES = {name: rule for rule, names in _FAMILIES.items() for name in names.split()}
