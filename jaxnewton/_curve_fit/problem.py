"""A curve's fit, stated as a sum of squares: for JAX to transform, or prepared for NumPy data."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnewton._curve_fit.arguments import NeedsJax, Settings, is_traced
from jaxnewton._curve_fit.forms import Form, described, form_of, start_and_box
from jaxnewton._curve_fit.points import ONE_CURVE, Points, member_of, weigh
from jaxnewton._inputs.layout import Layout
from jaxnewton._methods.base import Method
from jaxnewton._methods.iteration import Inputs
from jaxnewton._methods.levenberg import Levenberg
from jaxnewton._problem import poisson
from jaxnewton._problem.arrow import arrow_spec, as_arrow
from jaxnewton._problem.black_box import black_box_spec
from jaxnewton._problem.constraint_forms import constrained
from jaxnewton._problem.objective import Params
from jaxnewton._problem.problem import ProblemSpec
from jaxnewton._problem.residuals import Traced, trace_residuals
from jaxnewton._results.dispersion import completed
from jaxnewton._results.result import Result
from jaxnewton._run.solve import Options, prepare_solver, run_solver, set_up, solve
from jaxnewton._tracing.batch import Batch
from jaxnewton._tracing.lift import Program

# Forward mode is safe from NaN in the unused side of np.where, but its cost grows faster with n.
_MAX_FORWARDS = 8
# The point at which a program is checked lies this far from the solution, relatively.
_NUDGE = 1e-3


class Programs(NamedTuple):
    """f; and jac, if it is a function."""

    model: Program
    jac: Program | None


class CurveProblem:
    """For NumPy arrays of these shapes. Without `programs`, `constants` is a `PythonModel`."""

    def __init__(
        self,
        programs: Programs | None,
        constants: Any,
        settings: Settings,
        points: Points,
        batched: Points,
        method: Method | None = None,
    ) -> None:
        method = Levenberg() if method is None else method
        self.programs, self.form = programs, form_of(settings, points, batched)
        member = points if settings.shared else member_of(points, batched, (0,))
        form, (start, box) = self.form, start_and_box(self.form, member)
        self._traced, self._own_constants = None, Params(())
        if programs is None:
            spec: Any = _specialised(black_box_spec(Layout.of(start), True, settings.jac), settings)
            if form and form.arrow:
                spec = arrow_spec(
                    spec, form.arrow, constants.shape.rows_of_each(form.arrow.members)
                )
            params = Params(())
        else:
            self._traced = _trace(programs, constants, settings, member, form, is_checked=True)
            spec, params = self._traced.spec, self._traced.params
            count = len(jax.tree.leaves(_arguments(constants, settings, member, form)))
            self._own_constants = Params(params.fun[:-count], params.jac[:-count])
        spec, params = _constrained(spec, params, settings, member)
        options = _options(settings)
        iteration, self._inputs = set_up(spec, method, start, params, box, options)
        inputs = self._inputs_for(constants, settings, points)
        if is_traced(inputs):
            raise NeedsJax
        shape = () if settings.shared else points.y.shape[: int(batched.y)]
        pairs = zip(*map(jax.tree.leaves, (inputs, self._inputs)), strict=True)
        spans = tuple((np.ndim(all_) > np.ndim(one),) * len(shape) for all_, one in pairs)
        self.may_have_kinks = iteration.holds_kinks
        self._solver = prepare_solver(iteration, Batch(shape, spans), inputs)
        self._inputs = self._inputs._replace(params=Params(()))  # It is not to keep the data.

    def solve(
        self, constants: Any, settings: Settings, points: Points, model: Any = None
    ) -> tuple[Result, Traced]:
        """The two arguments of `completed`. A black box needs its `PythonModel`."""
        fit = run_solver(
            self._solver, jax.tree.leaves(self._inputs_for(constants, settings, points)), model
        )
        if isinstance(fit.fun, jax.core.Tracer):
            raise NeedsJax
        spec = self._solver.facts.iteration.spec
        return fit, self._traced or Traced(spec, Params(()), model.aux_layout, model.shape)

    def _inputs_for(self, constants: Any, settings: Settings, points: Points) -> Inputs:
        """A traced function's parameters are its own constants, and then its arguments' arrays."""
        params = own = self._own_constants
        if self.programs is not None:
            given = jax.tree.leaves(_arguments(constants, settings, points, self.form))
            params = Params((*own.fun, *given), (*own.jac, *given) if self.programs.jac else ())
        if settings.constraints is not None:
            params = params._replace(
                constraints=settings.constraints.with_sides(points.sides).params
            )
        start, box = start_and_box(self.form, points)
        changes = {"x0": start, "maxiter": settings.maxiter, "tol": settings.tol, "box": box}
        return self._inputs._replace(params=params, **changes)


def solve_in_jax(
    programs: Programs,
    constants: Any,
    settings: Settings,
    points: Points,
    batched: Points,
    axes: int = 1,
) -> Result:
    """A global fit has one batch axis, which its form maps."""

    def member(points: Points) -> Result:
        form = form_of(settings, points, batched if settings.shared else ONE_CURVE)
        traced = _trace(programs, constants, settings, points, form, is_checked=False)
        start, box = start_and_box(form, points)
        spec, params = _constrained(traced.spec, traced.params, settings, points)
        fit = solve(spec, Levenberg(), start, params, box, _options(settings))
        return described(completed(fit, traced, settings.loss), form, settings, points)

    for _ in range(0 if settings.shared else axes):
        member = jax.vmap(member, (Points(*(0 if own else None for own in batched)),))
    return member(points)


def _specialised(spec: Any, settings: Settings) -> ProblemSpec:
    special: ProblemSpec = dataclasses.replace(spec, is_likelihood=settings.loss == poisson.POISSON)
    return special


def _constrained(
    spec: ProblemSpec, params: Params, settings: Settings, points: Points
) -> tuple[ProblemSpec, Params]:
    imposed = settings.constraints
    return constrained(spec, params, imposed and imposed.with_sides(points.sides))


def _options(settings: Settings) -> Options:
    return Options(settings.tol, 1.0, settings.maxiter, None, False, False, None)


def _arguments(constants: Any, settings: Settings, points: Points, form: Form) -> tuple[Any, ...]:
    """In the order in which `trace_residuals` takes them. Each array costs time in every call."""
    reads_mask = settings.is_covariance or settings.loss == poisson.POISSON
    own = points if reads_mask else Points._make((*points[:4], None, *points[5:]))
    return (
        points.kept if form is None else form.mask(points.kept),
        settings.loss_scale,
        constants,
        own,
    )


def _trace(
    programs: Programs,
    constants: Any,
    settings: Settings,
    points: Points,
    form: Form,
    is_checked: bool,
) -> Traced:
    """Its `aux` is the `Deviance` of counts, or `None`.

    If it `is_checked`, there follow a point near the solution, and f and jac at that point.
    """
    kept, scale, *args = _arguments(constants, settings, points, form)
    weighed = functools.partial(weigh, jnp, is_covariance=settings.is_covariance)
    start = start_and_box(form, points)[0]
    layout, is_counts = Layout.of(start), settings.loss == poisson.POISSON

    def apply(which: int, p: Any, constants: Any, points: Points) -> Any:
        program = programs[which]
        return (
            program and program(constants[which], *((p,) if points.x is None else (points.x, p)))[0]
        )

    def of_curve(constants: Any, p: Any, x: Any, points: Points) -> tuple[Any, Any]:
        values = apply(0, p, constants, points._replace(x=x))
        if is_counts:
            rows = poisson.residuals(jnp, values, points.y)
            deviance = poisson.deviance(jnp, values, points.y, points.kept)
        else:
            rows, deviance = weighed(values - points.y, points.weights, points.kept), None
        if not is_checked:
            return rows, (deviance,)
        near = _nudged(p, points)
        return rows, (deviance, near, *(apply(k, near, constants, points) for k in (0, 1)))

    def residuals(x: Any, constants: Any, points: Points) -> Any:
        own = functools.partial(of_curve, constants)
        return own(x, points.x, points) if form is None else form.residuals(own, x, points)

    def jacobian(p: Any, constants: Any, points: Points) -> Any:
        shape = np.broadcast_shapes(programs.model.jaxpr.outvars[0].aval.shape, points.y.shape)
        columns = apply(1, p, constants, points).reshape(-1, p.size).T.reshape(p.size, *shape)
        if is_counts:
            columns *= poisson.derivative(jnp, 1, apply(0, p, constants, points), points.y)[None]
        return weighed(columns, points.weights, points.kept).reshape(p.size, -1).T

    jac = jacobian if programs.jac else "fd" if settings.jac == "fd" else None
    forwards = is_checked and layout.n <= _MAX_FORWARDS
    traced = trace_residuals(
        residuals,
        start,
        layout,
        tuple(args),
        jac,
        True,
        kept,
        settings.loss,
        scale,
        forwards,
    )
    traced = traced._replace(spec=_specialised(traced.spec, settings))
    return as_arrow(traced, form.arrow) if form and form.arrow else traced


def _nudged(p: Any, points: Points) -> Any:
    """At the solution itself, a change in f could hide behind a parameter that is 0 or 1."""
    size = jnp.abs(p) + _NUDGE * jnp.abs(points.start)
    step = (
        _NUDGE * jnp.where(size > 0, size, 1) / jnp.sqrt(jnp.arange(1, p.size + 1, dtype=p.dtype))
    )
    if points.lower is None:
        return p + step
    return jnp.where(p + step <= points.upper, p + step, jnp.maximum(p - step, points.lower))
