"""A model that cannot be traced, where the solver's x is more than one curve's parameters."""

from typing import Any

import jax
import numpy as np

from jaxnewton._curve_fit.arguments import Settings
from jaxnewton._curve_fit.errors_in_x import ShiftedPoints
from jaxnewton._curve_fit.forms import form_of
from jaxnewton._curve_fit.points import Points
from jaxnewton._curve_fit.python_model import PythonModel
from jaxnewton._curve_fit.sharing import SharedParameters
from jaxnewton._inputs.layout import Layout
from jaxnewton._problem.residuals import Shape


def python_model(settings: Settings, points: Points, batched: Points) -> PythonModel:
    form = form_of(settings, points, batched)
    if isinstance(form, SharedParameters):
        return _Shared(form, settings, points, batched)
    return (
        PythonModel(settings, points, batched)
        if form is None
        else _Shifted(form, settings, points, batched)
    )


def _shape_of(shapes: list[tuple[int, ...]], dtype: np.dtype, is_complex: Any) -> Shape:
    leaves = tuple(np.broadcast_to(dtype.type(0), shape) for shape in shapes)
    return Shape(Layout.of(leaves if leaves[1:] else leaves[0]), is_complex)


class _Shared(PythonModel):
    """The solver has one member, and each of its points is a point for every curve."""

    def __init__(
        self, form: SharedParameters, settings: Settings, points: Points, *rest: Any
    ) -> None:
        super().__init__(settings, points, *rest)
        self._form, self._curves = form, np.arange(form.members)
        shapes = [(form.members, *self.shape.real.shapes[0])]
        self.shape = _shape_of(shapes, points.start.dtype, self.shape.is_complex)
        self.scale = None if self.scale is None else self.scale[:1]
        self.kept = None if self.kept is None else self._joined(self.kept[:, None])

    def raw(self, points: np.ndarray, members: np.ndarray) -> Any:
        each = self._form.unpack(points[0]).swapaxes(0, 1)
        return self._joined(super().raw(each, self._curves))[None]

    def own_aux(self) -> Any:
        return jax.tree.map(lambda a: a[None], super().own_aux())

    def _joined(self, rows: np.ndarray) -> np.ndarray:
        """From (curve, point, row) to (point, row), with all real parts before the imaginary."""
        parts = rows.reshape(*rows.shape[:2], 1 + self.shape.is_complex[0], -1)
        return parts.transpose(1, 2, 0, 3).reshape(rows.shape[1], -1)


class _Shifted(PythonModel):
    def __init__(self, form: ShiftedPoints, settings: Settings, points: Points, *rest: Any) -> None:
        self._form = form
        super().__init__(settings, points, *rest)
        shapes = [self.shape.real.shapes[0], (form.arrow.members, form.arrow.width)]
        self.shape = _shape_of(shapes, points.start.dtype, (*self.shape.is_complex, False))
        if self.kept is not None:
            self.kept = self._joined(self.kept, np.ones((len(self.kept), np.prod(shapes[1])), bool))

    def raw(self, points: np.ndarray, members: np.ndarray) -> Any:
        shifts = self._form.arrow.split(points)[0].reshape(*points.shape[:2], -1)
        return self._joined(super().raw(points, members), shifts)

    def _arguments(self, members: Any, rows: Any) -> tuple[Any, Any]:
        x, p = super()._arguments(members, rows)
        if rows.shape[-1] == self._form.arrow.shared:  # The first call is at the measured x.
            return x, p
        sigma_x = self._points.sigma_x[members] if self._batched.sigma_x else self._points.sigma_x
        return self._form.unpack(rows, x, sigma_x)[::-1]

    def _joined(self, rows: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        count = self._form.arrow.members
        return np.concatenate([rows[..., :count], shifts, rows[..., count:]], -1)
