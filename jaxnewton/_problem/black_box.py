"""A function that JAX cannot trace, as the Python evaluator calls it: in NumPy, for a batch.

`points` has the axes (member, point, parameter), and `members` numbers its first axis.
"""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxnewton._inputs.layout import Layout
from jaxnewton._problem.box import Box
from jaxnewton._problem.losses import ROBUST
from jaxnewton._problem.objective import AuxLayout, Objective
from jaxnewton._problem.problem import ProblemSpec, Route
from jaxnewton._problem.squares import SquaresSpec
from jaxnewton._tracing.lift import Program


class BlackBox(abc.ABC):
    # That of the coarsest floating-point type that it has returned.
    eps = 0.0
    aux_layout: AuxLayout

    def bind(self, params: Sequence[np.ndarray], count: int) -> None:
        """Receive the arrays that a `vmap` had traced, with a row for each of `count` members."""
        self._params = params

    @abc.abstractmethod
    def values(self, points: np.ndarray, members: np.ndarray) -> np.ndarray:
        """With a last axis for the residuals, or of length 1 for a scalar objective."""

    @abc.abstractmethod
    def slopes(self, points: np.ndarray, members: np.ndarray) -> np.ndarray:
        """The user's own derivatives of the values, with the parameters before the last axis."""

    def hessians(self, points: np.ndarray, members: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    @abc.abstractmethod
    def aux(self, points: np.ndarray, members: np.ndarray) -> Any:
        """A pytree with a row for each member, at the only point of each."""

    def _as_numbers(self, value: Any) -> np.ndarray:
        array = np.asarray(value)
        if array.dtype != np.float64 and array.dtype.kind in "fc":
            self.eps = max(self.eps, float(np.finfo(array.dtype).eps))
        return array


class SquaresBox(BlackBox):
    """Masks and softens the raw residuals of a subclass, as `trace_residuals` does traced ones."""

    # With a row for each member, or `None`.
    kept: Any = None
    scale: Any = None
    loss = "linear"

    @abc.abstractmethod
    def raw(self, points: np.ndarray, members: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def raw_slopes(self, points: np.ndarray, members: np.ndarray) -> np.ndarray: ...

    def own_aux(self) -> Any:
        """What the last call of `raw` gave besides."""
        return None

    def values(self, points: np.ndarray, members: np.ndarray) -> np.ndarray:
        return self._softened(self._masked(points, members), members)

    def slopes(self, points: np.ndarray, members: np.ndarray) -> np.ndarray:
        slopes = self.raw_slopes(points, members)
        if self.kept is not None:
            slopes = np.where(self.kept[members, None, None], slopes, 0)
        if self.scale is not None:
            z = (self._masked(points, members) / self.scale[members, None, None]) ** 2
            slopes = slopes * ROBUST[self.loss].softened_slope(np, z)[:, :, None]
        return slopes

    def aux(self, points: np.ndarray, members: np.ndarray) -> Any:
        raw = self._masked(points, members).astype(points.dtype, copy=False)
        rest = None if self.scale is None else raw[:, 0], self.kept, self.scale, self.own_aux()
        return self._softened(raw, members)[:, 0], rest

    def _masked(self, points: np.ndarray, members: np.ndarray) -> np.ndarray:
        raw = self.raw(points, members)
        return raw if self.kept is None else np.where(self.kept[members, None], raw, 0)

    def _softened(self, raw: np.ndarray, members: np.ndarray) -> Any:
        if self.scale is None:
            return raw
        return ROBUST[self.loss].soften(raw, self.scale[members, None, None], np)


def interior(box: Box, x0: Any) -> Box:
    """The bounds, moved just inside, as SciPy's `trf` keeps: `math.log(b)` fails at b = 0."""
    lower, upper, eps = np.asarray(box.lower), np.asarray(box.upper), np.finfo(x0.dtype).eps
    with np.errstate(invalid="ignore"):
        share = np.fmin(eps**0.85 * np.where(x0 == 0, 1, abs(x0)), (upper - lower) / 4)
        inner = (
            np.fmax(lower + share, np.nextafter(lower, upper)),
            np.fmin(upper - share, np.nextafter(upper, lower)),
        )
    return Box(*inner)


def just_inside(start: Any, lower: Any = None, upper: Any = None) -> Any:
    """Where a black box is first called."""
    if lower is None:
        return start
    start = start.clip(lower, upper)
    return start.clip(*interior(Box(lower, upper), start))


def black_box_spec(layout: Layout, is_squares: bool, jac: Any, hess: Any = None) -> ProblemSpec:
    eps = max(float(np.finfo(dtype).eps) for dtype in layout.dtypes)
    objective = Objective(layout, eps, Program(None, None))
    first, second = (Route.GIVEN if callable(f) else Route.DIFFERENCES for f in (jac, hess))
    if is_squares:
        return SquaresSpec(
            objective, first, second, first, is_black_box=True, defers_second_order=True
        )
    return ProblemSpec(objective, first, second, is_black_box=True)
