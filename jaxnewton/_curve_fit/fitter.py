"""Trace a model once, solve with new data, and check by one plain call that f is still the same.

Tracing takes many times as long as a small fit, so a loop of calls must reuse the program. But f
may read a global or a closure that has changed. So each solve also evaluates the program near the
solution, and f must give the same values there. That check also covers our translation of NumPy.
"""

import collections
import dataclasses
import functools
import itertools
import math
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnewton._curve_fit.arguments import NeedsJax, is_traced, shape_mismatch
from jaxnewton._curve_fit.model import Model, Plain, is_array, parameter_names, trace_model
from jaxnewton._curve_fit.points import Points, member_of
from jaxnewton._curve_fit.solver import Plan, Shared, Solver, solve_in_xla, solver_in_numpy
from jaxnewton._results.result import Result
from jaxnewton._status import Status
from jaxnewton._tracing.mode import Mode

_CACHED_MODELS = 64
# A program that f has just given may differ from it by JAX's special functions or by cancellation.
# One that is reused is traced again unless it agrees to rounding.
_TRANSLATED, _ROUNDING = 1e-6, 1e-14
# Under this sum of squares, those of the differences could underflow.
_TINY = 1e-200
SINGLE = Points(*[False] * len(Points._fields))


class Settings(NamedTuple):
    f: Callable[..., Any]
    jac: Any
    # xdata, if it is not an array.
    opaque_x: Any
    is_covariance: bool
    loss: str
    loss_scale: Any
    maxiter: Any


@dataclasses.dataclass
class Fitter:
    """Solves for one model. `obstacle` says why it is called back and not compiled, if it is."""

    plan: Plan
    constants: tuple[Any, ...]
    jac_constants: tuple[Any, ...]
    names: tuple[str, ...] | None
    obstacle: str | None
    called_back: list[Plain]
    tolerance: float = _ROUNDING
    solver: Solver | None = dataclasses.field(default=None, init=False)

    @classmethod
    def of(
        cls,
        settings: Settings,
        member: Points,
        shared_x: bool = True,
        in_jax: bool = False,
        numbers_change: bool = False,
        obstacle: str | None = None,
    ) -> "Fitter":
        """`member` holds the arrays of one fit."""
        x, p = settings.opaque_x if member.x is None else member.x, member.start
        called_back = []

        def as_model(f: Callable[..., Any], obstacle: str | None) -> tuple[Model, str | None]:
            plain = Plain(f, x)
            # A plain call comes first, so that a mistake in f raises its own error.
            example = None if in_jax else _example(plain, x, p)
            if obstacle is None:
                try:
                    return trace_model(f, x, p, shared_x, numbers_change, in_jax), None
                except Exception as error:
                    obstacle = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
            called_back.append(plain)
            example = _example(plain, x, p) if example is None else example
            return plain.as_model(x, p, np.asarray(example), in_jax), obstacle

        model, why = as_model(settings.f, obstacle)
        rows = _check_output(model, member.y)
        jac = None
        if callable(settings.jac):
            jac, why_jac = as_model(settings.jac, obstacle)
            _check_jacobian(jac, rows, p.size)
            why = why or why_jac
        constants = model.constants, jac.constants if jac else ()
        if not in_jax and is_traced(constants):
            raise NeedsJax
        if not in_jax:  # Copies, as the user may write to the arrays that f reads.
            constants = jax.tree.map(np.array, constants)
        by_differences = jac is None and (why is not None or settings.jac == "fd")
        probes = not in_jax and not (called_back and called_back[0].f is settings.f)
        program = jac.program if jac else None
        plan = Plan(
            model.program, program, by_differences, settings.is_covariance, settings.loss, probes
        )
        names = parameter_names(settings.f)[: p.size]
        return cls(plan, *constants, names if len(names) == p.size else None, why, called_back)

    def solve_in_jax(
        self, settings: Settings, points: Points, batched: Points, axes: int
    ) -> Result:
        shared = Shared(self.constants, self.jac_constants, settings.loss_scale, settings.maxiter)
        return solve_in_xla(self.plan, shared, points, batched, axes)

    def solve(self, settings: Settings, points: Points, batched: Points = SINGLE) -> Result:
        """In NumPy arrays, for one fit or along one axis. Every call must have the same shapes."""
        shared = Shared(self.constants, self.jac_constants, settings.loss_scale, settings.maxiter)
        self.solver = self.solver or solver_in_numpy(self.plan, shared, points, batched)
        try:
            fit = self.solver(shared, points)
        except (ValueError, jax.errors.JaxRuntimeError):
            for plain in self.called_back:
                if plain.error is not None:
                    raise plain.error from None
            raise
        if self.plan.by_differences or self.plan.jac or fit.success.all():
            return fit
        # SciPy differences f, so its users write terms such as 0**h whose exact derivative is NaN.
        broken = (fit.status == int(Status.NONFINITE_START)) & np.isfinite(fit.fun)
        if not broken.any():
            return fit
        differenced = dataclasses.replace(self, plan=self.plan._replace(by_differences=True))
        again = differenced.solve(settings, points, batched)
        return jax.tree.map(lambda new, old: np.where(broken, new.T, old.T).T, again, fit)

    def is_like(self, other: "Fitter") -> bool:
        own, theirs = (fitter.constants + fitter.jac_constants for fitter in (self, other))
        same = functools.partial(np.array_equal, equal_nan=True)
        return self.plan == other.plan and all(map(same, own, theirs))


def discrepancy(f: Callable[..., Any], x: Any, weights: Any, near: Any, values: Any) -> float:
    """How far f is from the program's `values` at the point `near`, relatively and in weights."""
    try:
        with np.errstate(all="ignore"):
            plain = np.asarray(f(x.copy() if is_array(x) else x, *near))
            if plain.shape != values.shape:
                return np.inf
            gaps, sizes = plain - values, values
            if weights is not None:
                gaps, sizes = gaps * weights, sizes * weights
            gap, size = np.vdot(gaps, gaps), np.vdot(sizes, sizes)
            if abs(gap) < np.inf and _TINY < abs(size) < np.inf:
                return math.sqrt(abs(gap / size))
            finite = np.isfinite(gaps)
            if (np.isfinite(plain) != np.isfinite(values)).any():
                return np.inf
            if not finite.any():
                return _TRANSLATED  # Nothing was compared, so only a new trace is trusted.
            gap = abs(gaps[finite]).max()
            return float(gap and gap / abs(sizes[finite]).max())
    except Exception:  # A new trace calls f again, and raises the error if it is the user's.
        return np.inf


def _discrepancy(settings: Settings, member: Points, probe: Any) -> float:
    x = settings.opaque_x if member.x is None else member.x
    weights = None if settings.is_covariance else member.weights
    return 0.0 if probe is None else discrepancy(settings.f, x, weights, *probe)


_fitters: collections.OrderedDict[Hashable, Fitter] = collections.OrderedDict()
_lock = threading.Lock()


def fit_one(settings: Settings, points: Points) -> tuple[Fitter, Result]:
    shapes = [None if a is None else (a.shape, a.dtype) for a in points]
    key = (
        code_of(settings.f),
        code_of(settings.jac),
        settings.is_covariance,
        settings.loss,
        Mode.current(),
        *shapes,
    )
    known, changed = _fitters.get(key), False
    if known is not None and not known.called_back:
        fit = known.solve(settings, points)
        gap = _discrepancy(settings, points, fit.aux)
        if gap <= known.tolerance:
            return known, fit
        changed = gap > _TRANSLATED
    fitter = Fitter.of(settings, points, numbers_change=changed)
    if known is not None and not changed and not known.called_back and not fitter.is_like(known):
        fitter = Fitter.of(settings, points, numbers_change=True)
    fitter, fit, gap = checked(fitter, settings, points, SINGLE)
    if not fitter.called_back:
        fitter.tolerance = max(_ROUNDING, 4 * gap if gap < _TRANSLATED else 0)
        with _lock:
            _fitters[key] = fitter
            if len(_fitters) > _CACHED_MODELS:
                _fitters.popitem(last=False)
    return fitter, fit


def checked(
    fitter: Fitter, settings: Settings, points: Points, batched: Points
) -> tuple[Fitter, Result, float]:
    """Solve with a new fitter, or if f then disagrees with its program, by calling f back."""
    fit = fitter.solve(settings, points, batched)
    index = (int(np.argmax(fit.success)),) if batched.y else ()
    member = member_of(points, batched, index)
    gap = _discrepancy(settings, member, jax.tree.map(lambda a: a[index], fit.aux))
    if gap <= _TRANSLATED:
        return fitter, fit, gap
    fitter = Fitter.of(settings, member, obstacle="traced, it gives other values than when called")
    return fitter, fitter.solve(settings, points, batched), 0.0


def code_of(f: Any) -> Hashable:
    """A lambda in a loop is a new object each time, but with the same code."""
    if f is None or isinstance(f, str):
        return f
    if isinstance(f, functools.partial):
        return code_of(f.func), len(f.args), *f.keywords
    code: Any = getattr(f, "__code__", type(f))
    return code


def _example(plain: Plain, x: Any, p: Any) -> Any:
    concrete = lambda a: np.ones(a.shape, a.dtype) if is_traced(a) else np.asarray(a)
    try:
        with np.errstate(all="ignore"):
            value = plain(concrete(x) if is_array(x) else x, concrete(p))
    except jax.errors.TracerArrayConversionError:
        raise NeedsJax from None
    if not isinstance(value, jax.Array) and np.asarray(value).dtype.kind not in "biufc":
        raise TypeError(f"f and jac must return numbers, but one returned {value!r}.")
    return value


def _check_output(model: Model, y: Any) -> int:
    """The count of points. As in SciPy, either of the two may be one number for all."""
    found = model.program.jaxpr.outvars[0].aval
    pairs = itertools.zip_longest(found.shape[::-1], y.shape[::-1], fillvalue=1)
    if y.size > 1 and any(a not in (1, b) for a, b in pairs):
        raise shape_mismatch(found.shape, y.shape)
    return int(max(found.size, y.size))


def _check_jacobian(jac: Model, m: int, n: int) -> None:
    found = jac.program.jaxpr.outvars[0].aval
    if found.size != m * n or (n > 1 and found.shape[-1] != n):
        raise ValueError(
            f"jac must return a row for each point and a column for each parameter, {(m, n)}, but "
            f"returned shape {found.shape}."
        )
