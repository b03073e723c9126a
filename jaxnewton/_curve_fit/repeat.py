"""Repeat a single fit with new numbers, for a Python loop of calls.

Checking a call and building its result take several times as long as a small solve, and longer
than SciPy's whole fit. So a call like an earlier one copies its numbers into arrays that the
machine code already knows. It answers only for a success at which f agrees with the program, and
leaves all else to the general path. That is quick enough for bounds, with which SciPy is slower.
"""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxnewton._curve_fit import padding
from jaxnewton._curve_fit.answer import CurveFit, conclude
from jaxnewton._curve_fit.fitter import Fitter, Settings, code_of, discrepancy
from jaxnewton._curve_fit.points import Points
from jaxnewton._curve_fit.solver import Direct, Shared
from jaxnewton._inputs.tables import is_table
from jaxnewton._results.result import Result
from jaxnewton._tracing.mode import wants_plain

_CACHED_CALLS = 256
# Beyond this many points the solve outweighs the call, and a copy of the data is not worth keeping.
_MAX_POINTS = 2**14


class _Repeat:
    def __init__(
        self, fitter: Fitter, settings: Settings, points: Points, absolute: bool, pads: bool
    ) -> None:
        self.fitter, self._settings, self._absolute = fitter, settings, absolute
        self._m, self._freedom = points.y.size, points.y.size - points.start.size
        self._rows = padding.padded_rows(self._m) if pads else None
        points = padding.padded(points) if pads else points
        self._kept, points = points.kept, points._replace(kept=None)
        self._shapes = [None if a is None else a.shape for a in points]
        self._numbers = np.concatenate([a.ravel() for a in points if a is not None])
        self._points = self._views(self._numbers)
        shared = Shared(fitter.constants, fitter.jac_constants, None, settings.maxiter)
        assert isinstance(fitter.solver, Direct)
        self.call = fitter.solver.in_place(shared, self._points)
        self._lock = threading.Lock()

    def __call__(self, f: Callable[..., Any], x: Any, y: Any, p0: Any, sigma: Any) -> Any:
        # Another thread may be using the arrays, or f may itself be making such a fit.
        if not self._lock.acquire(blocking=False):
            return None
        try:
            return self._fit(f, x, y, p0, sigma)
        finally:
            self._lock.release()

    def _fit(self, f: Callable[..., Any], x: Any, y: Any, p0: Any, sigma: Any) -> CurveFit | None:
        assert self.call is not None
        points, (run, (outcome, aux)) = self._points, self.call
        if self._rows is not None:
            x, y, sigma = (
                a if a is None or not a.ndim else a[..., self._rows] for a in (x, y, sigma)
            )
        points.x[...], points.y[...], points.start[...] = x, y, 1 if p0 is None else p0
        if sigma is not None:
            with np.errstate(divide="ignore"):
                np.divide(1, sigma, out=points.weights, dtype=float)
        if not np.isfinite(self._numbers).all():
            return None
        run()
        if not outcome.success or (outcome.kinks is not None and outcome.kinks.any()):
            return None
        values: Any
        x, weights, (near, values) = points.x, points.weights, aux[-2:]
        if self._rows is not None:
            x, weights, values = (
                a if a is None or not a.ndim else a[..., : self._m] for a in (x, weights, values)
            )
        with jax.enable_x64(True):
            if not discrepancy(f, x, weights, near, values) <= self.fitter.tolerance:
                return None
        dispersion: Any = 1 if self._absolute else 2 * float(outcome.point.fun) / self._freedom
        answer = outcome.point.x.copy(), dispersion * outcome.hess_inv
        return CurveFit(answer, functools.partial(self._result, self._numbers.copy()))

    def _result(self, numbers: np.ndarray) -> Result:
        """The same solve once more, this time with all of its result."""
        points = self._views(numbers)
        fit = self.fitter.solve(self._settings, points)
        fit = conclude(fit, points, self._settings, self.fitter.names, self._absolute).fit
        return fit if self._rows is None else padding.trimmed(fit, self._m)

    def _views(self, numbers: np.ndarray) -> Points:
        views, start = [], 0
        for shape in self._shapes:
            end = start if shape is None else start + int(np.prod(shape))
            views.append(None if shape is None else numbers[start:end].reshape(shape))
            start = end
        return Points(*views)._replace(kept=self._kept)


_repeats: collections.OrderedDict[Hashable, _Repeat] = collections.OrderedDict()
_lock = threading.Lock()


def try_again(
    f: Any, jac: Any, x: Any, y: Any, p0: Any, sigma: Any, omits: bool, options: tuple[Any, ...]
) -> tuple[Any, CurveFit | None]:
    """A key for calls like this one, if it is simple enough; and its answer, if that is quick."""
    try:
        x, y, p0, sigma = _real(x), _real(y), _real(p0), _real(sigma)
        if omits and x is not None and y is not None and x.shape == y.shape == (y.size,):
            kept = (x == x) & (y == y)
            sigma = sigma[kept] if sigma is not None and sigma.shape == y.shape else sigma
            x, y = x[kept], y[kept]
        shapes = [None if a is None else a.shape for a in (x, y, p0, sigma)]
        key = (*shapes,), code_of(f), code_of(jac), options, wants_plain()
        known = _repeats.get(key)
    except (TypeError, ValueError):
        return None, None
    return key, known(f, x, y, p0, sigma) if known and known.call else None


def remember(
    key: Any, fitter: Fitter, settings: Settings, points: Points, absolute: bool, pads: bool
) -> None:
    """Prepare to repeat a fit that took the general path, if its arrays were solved as given."""
    if key is None or (key in _repeats and _repeats[key].fitter is fitter):
        return
    (x, y, p0, sigma), output = key[0], fitter.plan.model.jaxpr.outvars[0].aval
    is_simple = (
        isinstance(fitter.solver, Direct)
        and settings.loss == "linear"
        and not settings.is_covariance
        and points.kept is None
        and x is not None
        and (x, y, sigma) == tuple(None if a is None else a.shape for a in points[:3])
        and p0 in (None, (), points.start.shape)
        and points.start.size < points.y.size <= _MAX_POINTS
        and points.y.ndim == output.ndim == 1
        and output.size >= points.y.size
        and output.dtype.kind == "f"
    )
    if is_simple:
        repeat = _Repeat(fitter, settings, points, absolute, pads)
        with _lock:
            _repeats[key] = repeat
            if len(_repeats) > _CACHED_CALLS:
                _repeats.popitem(last=False)


def _real(value: Any) -> Any:
    if value is None:
        return None
    if type(value) is not np.ndarray:
        is_plain = isinstance(value, list | tuple | float | int | np.memmap)
        if not (is_plain or (is_table(value) and not hasattr(value, "columns"))):
            raise TypeError
        if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
            raise TypeError
        value = np.asarray(value)
    if value.dtype.kind not in "fiu":
        raise TypeError
    return value
