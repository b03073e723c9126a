"""Trace a model once, solve with new data, and check by one plain call that f is still the same.

Tracing takes many times as long as a small fit, so a loop of calls must reuse the program. But f
may read a global or a closure that has changed. So each solve also evaluates the program near the
solution, and f must give the same values there. That check also covers our translation of NumPy.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnewton._curve_fit.arguments import (
    NeedsJax,
    Settings,
    check_jacobian,
    first_start,
    fitted_shape,
    is_traced,
)
from jaxnewton._curve_fit.constraints import remembered
from jaxnewton._curve_fit.forms import Form, described, form_of
from jaxnewton._curve_fit.model import as_callback, code_of, is_array, parameter_names, trace_model
from jaxnewton._curve_fit.points import Points, member_of, padded
from jaxnewton._curve_fit.problem import CurveProblem, Programs
from jaxnewton._curve_fit.python_forms import python_model
from jaxnewton._curve_fit.python_model import PythonModel
from jaxnewton._methods.bundle import Bundle
from jaxnewton._problem.residuals import Traced
from jaxnewton._results.dispersion import completed
from jaxnewton._results.result import Result
from jaxnewton._run.forks import ForkedError
from jaxnewton._run.second_attempt import needs_differences, with_second_attempt
from jaxnewton._status import Status
from jaxnewton._tracing.mode import Mode
from jaxnewton._tracing.numpy_calls import NotInJax

_CACHED_MODELS, _CACHED_SHAPES = 64, 16
# A model's first lengths get programs of their own. Later ones are padded, if f allows that.
_OWN_LENGTHS = 2
# A program that f has just given may differ from it by JAX's special functions or by cancellation.
# One that is reused is traced again unless it agrees to rounding.
_TRANSLATED, _ROUNDING = 1e-6, 1e-14
# Under this sum of squares, those of the differences could underflow.
_TINY = 1e-200
_LONG = 10_000
_STALLED = Status.LINE_SEARCH_FAILED, Status.NO_MINIMUM, Status.SINGULAR


class Fitted(NamedTuple):
    """A solve, before its rows are described. `obstacle` is why the model was not compiled."""

    fit: Result
    traced: Traced
    form: Form
    names: tuple[str, ...] | None
    obstacle: str | None = None
    # The true number of points, if they were padded.
    length: int | None = None
    fitter: "_Fitter | None" = None

    def completed(self, settings: Settings, points: Points) -> Result:
        points = points if self.length is None else padded(points)
        fit = described(
            completed(self.fit, self.traced, settings.loss), self.form, settings, points
        )
        if settings.constraints is not None:
            fit = remembered(fit, settings.constraints, points.sides)
        if self.length is None:
            return fit
        cut = lambda a: a if a is None else a[..., : self.length]
        arrays = {name: cut(getattr(fit._rows, name)) for name in ("counts", "x", "sigma_x")}
        rows = dataclasses.replace(fit._rows, where=None, **arrays)
        return dataclasses.replace(
            fit, residuals=cut(fit.residuals), fitted_x=cut(fit.fitted_x), _rows=rows
        )


class _Fitter(NamedTuple):
    problem: CurveProblem
    constants: Any
    tolerance: float = _ROUNDING


@dataclasses.dataclass
class _Known:
    """What has been learned of a model. A plain black box's fitters serve any length of data."""

    fitters: dict[Hashable, _Fitter] = dataclasses.field(default_factory=dict)
    names: tuple[str, ...] | None = None
    obstacle: str | None = None
    lengths: set[int] = dataclasses.field(default_factory=set)
    may_pad: bool = True


@functools.lru_cache(_CACHED_MODELS)
def _known(*key: Hashable) -> _Known:
    return _Known()


def fit_points(settings: Settings, points: Points, batched: Points) -> Fitted:
    """NumPy arrays, of one curve or of a batch along one axis."""
    n, obstacle, model = points.start.shape[-1], None, None
    codes = code_of(settings.f), code_of(settings.jac), id(type(settings.opaque_x))
    kind = settings.loss, settings.shared, settings.constraints and settings.constraints.constraints
    known = _known(*codes, *kind, n, batched.x, settings.is_covariance, Mode.current())
    if not known.fitters:
        # A plain call comes first, so that a mistake in f raises its own error.
        known.names, model = names_for(settings.f, n), python_model(settings, points, batched)
    if known.obstacle is None and settings.jac != "fd" and not callable(settings.loss):
        try:
            fitted = _fit_padded(known, settings, points, batched) or _fit_compiled(
                known, settings, points, batched, points
            )
            return _with_second_attempts(known, fitted, settings, points, batched)
        except NotCompiled as error:
            obstacle = str(error)
        except ForkedError:
            obstacle = "it needs XLA, which a forked process cannot run"
    fitted = _fit_in_python(known, settings, points, batched, model)
    known.obstacle = known.obstacle or obstacle
    return fitted._replace(obstacle=known.obstacle)


def names_for(f: Callable[..., Any], n: int) -> tuple[str, ...] | None:
    names = parameter_names(f)[:n]
    return names if len(names) == n else None


class NotCompiled(Exception):
    """Says what is in the way."""


def trace_programs(
    settings: Settings,
    member: Points,
    shared_x: bool,
    numbers_change: bool = False,
    in_jax: bool = False,
) -> tuple[Programs, Any]:
    """Of f and jac, with their constants. `member` holds the arrays of one fit."""
    x = settings.opaque_x if member.x is None else member.x
    shared_x = shared_x and member.sigma_x is None
    try:
        models = [
            trace_model(f, x, member.start, shared_x, numbers_change, in_jax)
            for f in settings[:2]
            if callable(f)
        ]
    except Exception as error:
        kind = "" if isinstance(error, NotInJax) else f"{type(error).__name__}: "
        raise NotCompiled(kind + str(error).strip().partition("\n")[0]) from None
    return _checked(models, member)


def callback_programs(settings: Settings, member: Points) -> tuple[Programs, Any]:
    x, p = settings.opaque_x if member.x is None else member.x, first_start(*member[-3:])
    concrete = x if not is_array(x) else np.ones(x.shape, x.dtype) if is_traced(x) else np.array(x)
    with np.errstate(all="ignore"), jax.core.eval_context():
        models = [
            as_callback(f, x, p, np.asarray(f(concrete, *p))) for f in settings[:2] if callable(f)
        ]
    return _checked(models, member)


def _checked(models: list[Any], member: Points) -> tuple[Programs, Any]:
    shapes = [model.program.jaxpr.outvars[0].aval.shape for model in models]
    rows = math.prod(fitted_shape(shapes[0], member.y.shape))
    for shape in shapes[1:]:
        check_jacobian(shape, rows, member.start.size)
    programs, constants = zip(*[*models, (None, ())][:2], strict=True)
    return Programs(*programs), constants


def _fit_padded(
    known: _Known, settings: Settings, points: Points, batched: Points
) -> Fitted | None:
    """`None` if this fit should have a program for its own length."""
    x, y = points[:2]
    if y.ndim != 1 or y.size in known.lengths or y.size < points.start.size or not known.may_pad:
        return None
    if len(known.lengths) < _OWN_LENGTHS:
        known.lengths.add(y.size)
    elif (
        x is not None
        and x.shape[-1:] == y.shape
        and points.kept is None
        and not settings.is_covariance
    ):
        try:
            return _fit_compiled(known, settings, padded(points), batched, points)._replace(
                length=y.size
            )
        except (NotCompiled, ValueError):  # f mixes its points, or has arrays of their length.
            known.may_pad = False
    return None


def _fit_compiled(
    known: _Known, settings: Settings, points: Points, batched: Points, given: Points
) -> Fitted:
    """`given` are the points before any padding."""
    key = batched, *[None if a is None else (a.shape, a.dtype) for a in points]

    def attempt(fitter: _Fitter) -> tuple[Fitted, float]:
        fit, traced = fitter.problem.solve(fitter.constants, settings, points)
        fitted = Fitted(fit, traced, fitter.problem.form, known.names, fitter=fitter)
        return fitted, _discrepancy(settings, given, batched, fit)

    def trace(numbers_change: bool) -> tuple[Programs, Any]:
        member = member_of(points, batched, (0,))
        programs, constants = trace_programs(settings, member, not batched.x, numbers_change)
        if is_traced(constants):
            raise NeedsJax
        return programs, jax.tree.map(np.array, constants)  # The user may write to the originals.

    old, has_changed = known.fitters.get(key), False
    if old is not None:
        fitted, gap = attempt(old)
        if gap <= old.tolerance:
            return fitted
        has_changed = gap > _TRANSLATED
    programs, constants = trace(has_changed)
    if old is not None and not has_changed and not _are_alike(old, programs, constants):
        programs, constants = trace(True)
    is_same = old is not None and old.problem.programs == programs
    problem = (
        old.problem
        if old and is_same
        else CurveProblem(programs, constants, settings, points, batched)
    )
    fitted, gap = attempt(_Fitter(problem, constants))
    if not gap <= _TRANSLATED:
        raise NotCompiled("traced, it gives other values than when called")
    _keep(
        known, key, _Fitter(problem, constants, max(_ROUNDING, 4 * gap if gap < _TRANSLATED else 0))
    )
    return fitted


def _fit_in_python(
    known: _Known,
    settings: Settings,
    points: Points,
    batched: Points,
    model: PythonModel | None = None,
) -> Fitted:
    model = model or python_model(settings, points, batched)
    form, batch = form_of(settings, points, batched), points.y.shape[: int(batched.y)]
    key = batched, batch, points.lower is None, form and (form, model.shape)
    fitter = known.fitters.get(key)
    if fitter is None:
        fitter = _Fitter(CurveProblem(None, model, settings, points, batched), None)
        _keep(known, key, fitter)
    return Fitted(*fitter.problem.solve(None, settings, points, model), form, known.names)


def _with_second_attempts(
    known: _Known, fitted: Fitted, settings: Settings, points: Points, batched: Points
) -> Fitted:
    """SciPy's differences pass over NaN derivatives and kinks, so its users' models have both."""
    if np.count_nonzero(fitted.fit.success) == fitted.fit.success.size:
        return fitted
    own = lambda members, points=points: (
        points if members is None else member_of(points, batched, (members,))
    )
    fit, fitter = fitted.fit, fitted.fitter
    assert fitter is not None
    if not callable(settings.jac) and (failed := needs_differences(fit)).any():
        in_python = lambda members: _fit_in_python(known, settings, own(members), batched)
        if not fit.status.ndim:
            again = in_python(None)
            return again if again.fit.success or not again.fit.fun > fit.fun else fitted
        fit = with_second_attempt(fit, failed, lambda members: in_python(members).fit)
    failed = ~fit.success & np.isin(fit.status, _STALLED) & ~needs_differences(fit)
    if fitter.problem.may_have_kinks and fitted.form is None and failed.any():
        given = padded(points) if fitted.length else points
        flags = batched._replace(start=batched.y)

        def along_kinks(members: Any) -> Result:
            stalled = own(members, given)._replace(
                start=fit.x if members is None else fit.x[members]
            )
            problem = CurveProblem(
                fitter.problem.programs, fitter.constants, settings, stalled, flags, Bundle()
            )
            return problem.solve(fitter.constants, settings, stalled)[0]

        ended = lambda again: again.success | (again.status == int(Status.UNCERTIFIED))
        fit = with_second_attempt(fit, failed, along_kinks, ended)
    return fitted._replace(fit=fit)


def _keep(known: _Known, key: Hashable, fitter: _Fitter) -> None:
    known.fitters = {**dict(list(known.fitters.items())[1 - _CACHED_SHAPES :]), key: fitter}


def _are_alike(old: _Fitter, programs: Programs, constants: Any) -> bool:
    same = functools.partial(np.array_equal, equal_nan=True)
    pairs = map(jax.tree.leaves, (old.constants, constants))
    return old.problem.programs == programs and all(map(same, *pairs))


def _discrepancy(settings: Settings, points: Points, batched: Points, fit: Result) -> float:
    """The fit's `aux` ends with a point near the solution, and the programs' values there."""
    functions = [f for f in settings[:2] if callable(f)]
    near, *values = fit.aux[-1 - len(functions) :]
    if batched.y:
        index = (int(np.argmax(fit.success)),)
        points = member_of(points, batched, index)
        near, *values = (a[index] for a in (near, *values))
    x = settings.opaque_x if points.x is None else points.x
    if points.y.ndim == 1 and values[0].shape[-1:] > points.y.shape > (1,):  # They were padded.
        values = [a[: points.y.size] if a.ndim else a for a in values]
    # A global fit checks its first member, which may be left out and have no weight.
    weights = None if settings.is_covariance or settings.shared else points.weights, None
    return max(map(functools.partial(_gap, x, near), functions, weights, values))


def _sum_of_squares(a: Any) -> Any:
    """On a long vector BLAS would start threads, which then spin beside the next fit's."""
    return np.vdot(a, a) if a.size < _LONG else (a * a.conj()).sum()


def _gap(x: Any, near: Any, f: Callable[..., Any], weights: Any, values: Any) -> float:
    """How far f is from the program's `values` at the point `near`, relatively and in weights."""
    try:
        with np.errstate(all="ignore"):
            plain = np.asarray(f(x.copy() if is_array(x) else x, *near))
            if plain.shape != values.shape:
                return np.inf
            gaps, sizes = plain - values, values
            if weights is not None:
                gaps, sizes = gaps * weights, sizes * weights
            gap, size = _sum_of_squares(gaps), _sum_of_squares(sizes)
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
