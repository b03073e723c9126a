"""The `fun` of `minimize` and the `residuals` of `least_squares`, where JAX cannot trace them."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxnewton._inputs.layout import Layout
from jaxnewton._problem.black_box import BlackBox, SquaresBox, just_inside
from jaxnewton._problem.box import Box
from jaxnewton._problem.objective import (
    Params,
    Untraceable,
    as_real_scalar,
    flatten_gradient,
    flatten_hessian,
    split_aux,
)
from jaxnewton._problem.residuals import Shape, flatten_jacobian, flatten_mask, flatten_residuals
from jaxnewton._tracing.host import called_back, is_staging


def accept_black_box(error: Untraceable, jac: Any) -> None:
    """Under `jit` there is no Python to call it. Otherwise warn, unless the user has chosen."""
    if is_staging():
        raise error
    if jac is None:
        warnings.warn(
            f"{str(error).partition('.')[0]}. So it is called from Python with NumPy arrays, and "
            'differenced. For speed and exact derivatives, write it with jax.numpy. jac="fd" '
            "silences this.",
            stacklevel=3,
        )


class _PointByPoint(BlackBox):
    """`functions` are fun, jac and hess. `extras` is `args`, then a member's other inputs."""

    def __init__(
        self, functions: tuple[Any, ...], layout: Layout, has_aux: bool, *extras: Any
    ) -> None:
        self._functions = functions
        self._layout = layout
        self._has_aux = has_aux
        self._extras = extras
        self._structure: Any
        self._leaves, self._structure = jax.tree.flatten(extras)
        self._traced = [i for i, a in enumerate(self._leaves) if isinstance(a, jax.core.Tracer)]
        self.params = Params(tuple(self._leaves[i] for i in self._traced))
        self._last_aux: list[Any] = []

    def _extras_of(self, member: int) -> Any:
        if not self._traced:
            return self._extras
        own = dict(zip(self._traced, (param[member] for param in self._params), strict=True))
        return self._structure.unflatten(own.get(i, a) for i, a in enumerate(self._leaves))

    def _each(self, which: int, convert: Callable[[Any], Any], points: Any, members: Any) -> Any:
        function, unflatten, self._last_aux = self._functions[which], self._layout.unflatten, []
        rows = zip(points, map(self._extras_of, members), strict=True)
        return np.array(
            [[convert(function(unflatten(x), *own[0])) for x in row] for row, own in rows]
        )

    def _without_aux(self, output: Any, name: str) -> Any:
        value, aux = split_aux(output, self._has_aux, name)
        self._last_aux.append(aux)
        return value

    def own_aux(self) -> Any:
        stack = lambda *each: each[0] if isinstance(each[0], str) else np.stack(each)
        return jax.tree.map(stack, *self._last_aux)


class PythonObjective(_PointByPoint):
    def values(self, points: np.ndarray, members: np.ndarray) -> np.ndarray:
        scalar = lambda output: self._as_numbers(
            as_real_scalar(self._without_aux(output, "fun"), np)
        )
        values: np.ndarray = self._each(0, scalar, points, members)[..., None].astype(points.dtype)
        return values

    def slopes(self, points: np.ndarray, members: np.ndarray) -> Any:
        return self._each(1, lambda g: flatten_gradient(g, self._layout, np), points, members)[
            ..., None
        ]

    def hessians(self, points: np.ndarray, members: np.ndarray) -> Any:
        return self._each(2, lambda h: flatten_hessian(h, self._layout, np), points, members)

    def aux(self, points: np.ndarray, members: np.ndarray) -> Any:
        if self._has_aux:
            self.values(points, members)
        return self.own_aux() if self._has_aux else None

    def as_callbacks(self, box: Box | None) -> list[Any]:
        """fun, jac and hess in JAX, for the methods that take products or keep a sparse Hessian."""
        layout, n = self._layout, self._layout.n

        def in_jax(answer: Callable[..., Any], shape: tuple[int, ...]) -> Callable[[Any], Any]:
            def on_host(x: Any) -> Any:
                x = x if box is None else just_inside(x, *box)
                return answer(x[None, None], [0]).reshape(shape)

            return lambda x: called_back(on_host, shape, layout.dtype, layout.flatten(x))

        answers = (self.values, ()), (self.slopes, (n,)), (self.hessians, (n, n))
        given = zip(self._functions, answers, strict=True)
        return [in_jax(*answer) if callable(f) else "fd" for f, answer in given]


class PythonResiduals(_PointByPoint, SquaresBox):
    """Its `extras` are `args`, the mask and the scale of the loss."""

    shape: Shape

    def bind(self, params: Sequence[np.ndarray], count: int) -> None:
        super().bind(params, count)
        _, self._masks, scales = zip(*map(self._extras_of, range(count)), strict=True)
        self.scale = None if scales[0] is None else np.array(scales)

    def raw(self, points: np.ndarray, members: np.ndarray) -> Any:
        return self._each(0, self._flatten, points, members)

    def raw_slopes(self, points: np.ndarray, members: np.ndarray) -> Any:
        return self._each(
            1, lambda j: flatten_jacobian(j, self.shape, self._layout, np).T, points, members
        )

    def as_callback(self, x0: Any, box: Box | None) -> Callable[[Any], Any]:
        """The raw residuals in JAX, for a sparse solve. One plain call shows their shapes."""
        layout, first = self._layout, np.zeros(1, int)
        inside = lambda x: x if box is None else just_inside(x, *box)
        on_host = lambda x: self.raw(inside(x)[None, None], first)
        self.bind((), 1)
        size = on_host(layout.flatten(jax.device_get(x0), np)).shape
        flat = lambda x: called_back(on_host, size, layout.dtype, layout.flatten(x))[0, 0]
        return lambda x: self.shape.unflatten(flat(x))

    def _flatten(self, output: Any) -> Any:
        value, is_first = self._without_aux(output, "residuals"), not hasattr(self, "shape")
        is_plain = type(value) is np.ndarray and value.dtype == self._layout.dtype
        if is_plain and not is_first and self.shape.real.shapes == (value.shape,):
            return value.flatten()
        flat, shape = flatten_residuals(value, self._layout.dtype, np)
        if is_first:
            self.shape, self.eps = shape, max(float(np.finfo(t).eps) for t in shape.real.dtypes)
            if self._masks[0] is not None:
                self.kept = np.array([flatten_mask(mask, shape, np) for mask in self._masks])
        if (shape.real.shapes, shape.is_complex) != (self.shape.real.shapes, self.shape.is_complex):
            raise ValueError(
                f"residuals returned {self.shape.real.shapes}, and then {shape.real.shapes}. "
                "Return the same shapes and kinds of number at every x. To drop rows, use where."
            )
        return flat
