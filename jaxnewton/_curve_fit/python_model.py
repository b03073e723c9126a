"""A model that cannot be traced: called once for each curve, or once for many if that agrees."""

import math
import warnings
from typing import Any

import jax
import numpy as np

from jaxnewton._curve_fit.arguments import NeedsJax, Settings, check_jacobian, fitted_shape
from jaxnewton._curve_fit.points import Points, member_of, weigh
from jaxnewton._inputs.layout import Layout
from jaxnewton._problem import poisson
from jaxnewton._problem.black_box import SquaresBox, just_inside
from jaxnewton._problem.residuals import Shape

# Each call with columns is checked by two plain ones, so it pays only for a good many points.
_FEWEST_ROWS = 16
# A model that is given columns for the first time gets only this many, in case it expands them.
_FIRST_ROWS = 3
# NumPy's vector and scalar functions may differ by a few roundings.
_AGREEMENT = 1e-14


class PythonModel(SquaresBox):
    """For one curve or a batch along one axis, in which `batched` marks the members' own arrays."""

    def __init__(self, settings: Settings, points: Points, batched: Points) -> None:
        self._settings, self._points, self._batched = settings, points, batched
        self._functions: Any = settings.f, settings.jac
        # For f and for jac: whether it takes columns, once that is known; and its last plain call.
        self._takes_columns: dict[int, bool] = {}
        self._last: dict[int, tuple[Any, Any]] = {}
        self.eps = settings.noise
        first = member_of(points, batched, (0,))
        try:
            with np.errstate(all="ignore"):
                example = self._call(0, 0, just_inside(*first[-3:]))
        except jax.errors.TracerArrayConversionError:  # f closes over what JAX is tracing.
            raise NeedsJax from None
        self._output, own = example.shape, fitted_shape(example.shape, first.y.shape)
        is_complex = np.iscomplexobj(example) or np.iscomplexobj(points.y)
        self._curve = own
        self.shape = Shape(
            Layout.of(np.broadcast_to(first.start.dtype.type(0), own)), (is_complex,)
        )
        count, self.loss = len(points.y) if batched.y else 1, settings.loss
        if settings.loss_scale is not None:
            self.scale = np.full(count, settings.loss_scale)
        if points.kept is not None:
            kept = np.broadcast_to(points.kept, (count, *own)).reshape(count, -1)
            self.kept = self.shape.with_imaginary(np, kept, kept)

    def raw(self, points: np.ndarray, members: np.ndarray) -> Any:
        values, y = self._means(points, members), self._own("y", members)
        if self.loss != poisson.POISSON:
            return self._as_rows(values - y, members)
        self._last_counts = values, y, self._own("kept", members)
        return self._as_rows(poisson.residuals(np, values, y), members)

    def own_aux(self) -> Any:
        """As a traced model's begins."""
        if self.loss != poisson.POISSON:
            return (None,)
        axes = tuple(range(-len(self._curve), 0))
        return (jax.tree.map(lambda a: a[:, 0], poisson.deviance(np, *self._last_counts, axes)),)

    def _means(self, points: np.ndarray, members: np.ndarray) -> Any:
        values, own = self._outputs(0, points, members), self._curve
        if values.shape[2:] != self._output:
            raise ValueError(f"f returned shape {self._output}, and then {values.shape[2:]}.")
        return values.reshape(
            points.shape[:2] + (1,) * (len(own) - len(self._output)) + self._output
        )

    def raw_slopes(self, points: np.ndarray, members: np.ndarray) -> Any:
        (count, each, n), matrices = points.shape, self._outputs(1, points, members)
        check_jacobian(matrices.shape[2:], self.shape.real.n, n)
        columns = matrices.reshape(count, each, -1, n).mT.reshape(
            count, -1, *self.shape.real.shapes[0]
        )
        if self.loss == poisson.POISSON:
            slopes = poisson.derivative(
                np, 1, self._means(points, members), self._own("y", members)
            )
            columns = columns * slopes.repeat(n, 1)
        return self._as_rows(columns, members).reshape(count, each, n, -1)

    def _as_rows(self, values: Any, members: Any) -> Any:
        if self._points.weights is not None:
            weights, kept = self._own("weights", members), self._own("kept", members)
            values = weigh(np, values, weights, kept, self._settings.is_covariance)
        flat = values.reshape(*values.shape[:2], -1)
        return np.concatenate([flat.real, flat.imag], -1) if self.shape.is_complex[0] else flat

    def _own(self, name: str, members: Any) -> Any:
        array = getattr(self._points, name)
        return array[members, None] if getattr(self._batched, name) else array

    def _outputs(self, which: int, points: Any, members: Any) -> Any:
        rows, owners = points.reshape(-1, points.shape[2]), members.repeat(points.shape[1])
        values = None
        if len(rows) >= _FEWEST_ROWS and len(members) > 1 and self._takes_columns.get(which, True):
            if (
                which in self._takes_columns
                or self._by_columns(which, rows[:_FIRST_ROWS], owners) is not None
            ):
                values = self._by_columns(which, rows, owners)
            self._takes_columns[which] = values is not None
        if values is None:
            values = np.array(
                [self._call(which, *pair) for pair in zip(owners.tolist(), rows, strict=True)]
            )
        return values.reshape(points.shape[:2] + values.shape[1:])

    def _call(self, which: int, member: int, p: Any) -> Any:
        """As SciPy calls it: never twice in a row at one point."""
        key, last = (member, p.tobytes()), self._last.get(which)
        if last is None or last[0] != key:
            x, p = self._arguments(member, p)
            # A copy, as the model may return an array that it will write to again.
            value = np.array(self._functions[which](x, *p))
            if value.dtype.kind not in "biufc":
                raise TypeError(f"f and jac must return numbers, but one returned {value}.")
            last = self._last[which] = key, self._as_numbers(value)
        return last[1]

    def _arguments(self, members: Any, rows: Any) -> tuple[Any, Any]:
        """f's x and parameters, at one point of the solver's or at several."""
        x = self._points.x
        if x is None:
            return self._settings.opaque_x, rows
        return (x[members] if self._batched.x else x).copy(), rows

    def _by_columns(self, which: int, rows: Any, owners: Any) -> Any:
        """`None` if that fails, or mixes rows up, as `y / y.max()` and `np.any(a < 0)` do."""
        checked = len(rows) // 3, len(rows) - 1
        plain = np.array([self._call(which, owners[i], rows[i]) for i in checked])
        x, p = self._arguments(owners[: len(rows)], rows)
        columns = p.T.reshape(-1, len(rows), *[1] * len(self._output)).copy()
        try:
            with warnings.catch_warnings(action="ignore"):
                values = np.asarray(self._functions[which](x, *columns))
        except Exception:  # If the error is not about the shapes, a plain call raises it again.
            return None
        if values.shape != (len(rows), *plain.shape[1:]) or values.dtype != plain.dtype:
            return None
        size = np.max(abs(plain), initial=0, where=np.isfinite(plain))
        agree = np.allclose(values[list(checked)], plain, 0, _AGREEMENT * size, equal_nan=True)
        # Rows that are all NaN or all zero prove nothing.
        return values if agree and 0 < size < math.inf else None
