"""DFP and BFGS, in inverse-Hessian form (Nocedal and Wright, section 6.1)."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnewton._certificate.diagnosis import has_diverged
from jaxnewton._certificate.final_curvature import FinalCurvature
from jaxnewton._certificate.true_hessian import by_true_hessian
from jaxnewton._curvature.dense import Dense
from jaxnewton._inputs import checks
from jaxnewton._methods.base import Method
from jaxnewton._methods.line_search import slope_along
from jaxnewton._problem.box import clip, projected
from jaxnewton._problem.problem import ROUNDINGS
from jaxnewton._problem.task import Point, Query, Request, Task, Trial, all_finite, plus_one_if
from jaxnewton._status import Status, first_that_holds
from jaxnewton._steps import wolfe
from jaxnewton._steps.active_set import ActiveSet
from jaxnewton._steps.scales import scaled_norm, size_of_terms, span, units_by_gradient
from jaxnewton._steps.wolfe import SUFFICIENT_DECREASE
from jaxnewton._tracing.types import select, update

# The first trial from the identity, relative to the sizes of the parameters.
_FIRST_SCALED_NORM = 0.5


class QuasiNewtonState(NamedTuple):
    point: Point
    inverse: Array
    direction: Array
    bracket: wolfe.Bracket
    # No update has been made since `inverse` was last the identity.
    fresh: Array
    first_fun: Array
    # The size of each parameter at the start.
    unit: Array


@dataclasses.dataclass(frozen=True, init=False)
class QuasiNewton(Method):
    forms_hessian: ClassVar[bool] = False
    # The share of the slope that the line search may leave.
    flatten: ClassVar[float]

    step_length: float | None

    def __init__(self, step: float | None = None) -> None:
        length = None if step is None else checks.real("step", step, positive=True)
        object.__setattr__(self, "step_length", length)

    @property
    def takes_bounds(self) -> bool:
        return self.step_length is None

    @property
    def asks_final_hessian(self) -> bool:
        return True

    @abc.abstractmethod
    def updated(self, inverse: Array, s: Array, y: Array) -> Array:
        """The inverse after a step `s` that changed the gradient by `y`."""

    def init(self, task: Task, x: Array) -> QuasiNewtonState:
        zero = jnp.zeros((), x.dtype)
        return QuasiNewtonState(
            point=Point.before_evaluating(x),
            inverse=jnp.eye(x.size, dtype=x.dtype),
            direction=jnp.zeros_like(x),
            bracket=wolfe.Bracket.opening(zero, zero),
            fresh=jnp.bool_(True),
            first_fun=zero,
            unit=jnp.abs(x),
        )

    def ask(self, task: Task, state: QuasiNewtonState) -> Query:
        x = clip(task.box, state.point.x + state.bracket.length * state.direction)
        return Query.at(x, Request.GRADIENT)

    def matrix(self, state: QuasiNewtonState) -> Array:
        return state.inverse

    def final_curvature(
        self, task: Task, state: QuasiNewtonState, hess: Array | None
    ) -> tuple[Point, FinalCurvature]:
        assert hess is not None
        point = update(state.point, nhev=state.point.nhev + state.point.x.size)
        return by_true_hessian(task, point, state.unit, state.direction, hess)

    def step(
        self, task: Task, state: QuasiNewtonState, trial: Trial, hess: Array | None
    ) -> QuasiNewtonState:
        point, length, (x, fun, jac) = state.point, state.bracket.length, trial
        at_start = point.nfev == 0
        finite = all_finite(x, fun, projected(task.box, x, jac))
        point = point.noting(trial, finite)
        state = update(state, point=point, first_fun=jnp.where(at_start, fun, state.first_fun))
        arrived = update(
            point, x=x, fun=fun, jac=jac, nit=plus_one_if(~at_start, point.nit), step_length=length
        )
        if self.step_length is None:
            accepted, rejected = self._search(task, state, arrived, finite)
        else:
            accepted, rejected = finite, _with_status(state, Status.NONFINITE_STEP)
        moved = self._move(task, state, arrived)
        failed_start = state._replace(point=update(arrived, status=int(Status.NONFINITE_START)))
        return select(at_start | accepted, select(finite, moved, failed_start), rejected)

    def _search(
        self, task: Task, state: QuasiNewtonState, trial: Point, finite: Array
    ) -> tuple[Array, QuasiNewtonState]:
        """Whether the line search ends at this trial, and the state to go on with if not."""
        point, direction, length = state.point, state.direction, state.bracket.length
        slope, new_slope = (slope_along(p.jac, direction, task) for p in (point, trial))
        size = _relative_size(task, state)
        short = length * size <= task.eps ** (1 / 3)
        noise = ROUNDINGS * task.eps * (jnp.abs(point.fun) + jnp.where(short, task.fscale, 0))
        # Where rounding hides the change in f, the slopes give it by the trapezoidal rule.
        rise, by_slopes = trial.fun - point.fun, length * (slope + new_slope) / 2
        hidden = (jnp.abs(rise) <= noise) & (jnp.abs(length * slope) <= noise)
        rise = jnp.where(finite, jnp.where(hidden, by_slopes, rise), jnp.inf)
        sample = wolfe.Sample(length, rise, new_slope)
        accepted, bracket = wolfe.judge(state.bracket, sample, slope, self.flatten)
        if task.box is not None:
            # Past a bound the path bends, and its slope may never flatten. Any real fall will do.
            bent = jnp.any(task.box.room(point.x, direction) < length * jnp.abs(direction))
            before, after = (slope_along(p.jac, trial.x - point.x, task) for p in (point, trial))
            fall = jnp.where(hidden, (before + after) / 2, rise)
            fell = finite & (before < 0) & (fall <= SUFFICIENT_DECREASE * before)
            accepted = jnp.where(bent, fell, accepted)
        accepted |= (rise < 0) & has_diverged(trial, state.first_fun, jnp.max(state.unit))

        width = jnp.abs(bracket.high.length - bracket.low.length)
        collapsed = jnp.all(jnp.abs(width * direction) <= task.eps * jnp.abs(point.x))
        exhausted = collapsed | (bracket.trials >= wolfe.MAX_TRIALS)
        # A failed search may be the estimate's fault, so it is tried once more from the identity.
        restarted = self._aim(task, update(state, fresh=True))
        # At the rounding floor a search must fail. The verdict tells that from a true failure.
        at_floor = ~state.fresh & (size <= task.eps ** (1 / 3))
        ended = _with_status(
            state,
            first_that_holds((at_floor, Status.CONVERGED), otherwise=Status.LINE_SEARCH_FAILED),
        )
        given_up = select(state.fresh | at_floor, ended, restarted)
        return accepted, select(exhausted, given_up, state._replace(bracket=bracket))

    def _move(self, task: Task, state: QuasiNewtonState, point: Point) -> QuasiNewtonState:
        s, y = point.x - state.point.x, point.jac - state.point.jac
        if task.box is not None:
            y = jnp.where(s == 0, 0, y)
        inverse = state.inverse
        if self.step_length is None:
            # The first step shows the scale of f (Nocedal and Wright, equation 6.20).
            scale = jnp.sum(s * y) / jnp.sum(y * y * _diagonal(inverse))
            inverse *= jnp.where(state.fresh & (scale > 0), scale, 1)
        inverse = self.updated(inverse, s, y)
        usable = all_finite(inverse)
        if self.step_length is None:
            usable &= jnp.sum(s * y) > 0
        inverse = jnp.where(usable, inverse, state.inverse)
        state = self._aim(
            task, update(state, point=point, inverse=inverse, fresh=state.fresh & ~usable)
        )

        # The identity knows nothing of the problem's scale, so its step proves nothing.
        seen = point._replace(jac=projected(task.box, point.x, point.jac))
        small = (
            ~state.fresh & task.gradient_is_small(seen) & (_relative_size(task, state) <= task.tol)
        )
        converged = small | jnp.all(seen.jac == 0)
        status = first_that_holds(
            (converged, Status.CONVERGED),
            (has_diverged(point, state.first_fun, jnp.max(state.unit)), Status.NO_MINIMUM),
        )
        return state._replace(point=update(point, status=status, examined=True))

    def _aim(self, task: Task, state: QuasiNewtonState) -> QuasiNewtonState:
        """Open the line search along the quasi-Newton direction."""
        point = state.point
        if self.step_length is None:
            units = units_by_gradient(point.x, point.fun, point.jac)
            identity = jnp.eye(units.size, dtype=units.dtype) * (units * units)[None]
            state = update(state, inverse=jnp.where(state.fresh, identity, state.inverse))
        active = ActiveSet.at(task, point, 1 / _diagonal(state.inverse), state.unit)
        direction = active.whole(-_times(state.inverse, active.only(point.jac)))
        if task.box is not None:
            direction = jnp.where(task.box.blocks(point.x, direction), 0, direction)
        if self.step_length is None:
            length = jnp.where(state.fresh, _FIRST_SCALED_NORM / scaled_norm(units, direction), 1)
        else:
            length = jnp.full_like(point.fun, self.step_length)
        bracket = wolfe.Bracket.opening(slope_along(point.jac, direction, task), length)
        return update(state, direction=direction, bracket=bracket)


class DFP(QuasiNewton):
    """The Davidon-Fletcher-Powell method: `B + s s'/(s'y) - B y y'B/(y'B y)`.

    With `step=None` it uses a Wolfe line search, and skips an update that would lose positive
    definiteness. A number is a fixed step length from `B = I`, and `step=1.0` the textbook method.
    `hess` is `None`, and `hess_inv` is the final `B`, which is too rough for standard errors.

    >>> res = jn.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(2), method=jn.DFP())
    >>> print(res.success, f"{res.x[0]:.3f}")
    True 1.000
    """

    # DFP recovers from a poor estimate only if its line searches are nearly exact.
    flatten = 0.1

    def updated(self, inverse: Array, s: Array, y: Array) -> Array:
        image = _times(inverse, y)
        return inverse + _outer(s, s / jnp.sum(s * y)) - _outer(image, image / jnp.sum(y * image))


class BFGS(QuasiNewton):
    """The BFGS method: `(I - s y'/(s'y)) B (I - y s'/(s'y)) + s s'/(s'y)`.

    `step`, `hess` and `hess_inv` are as for `DFP`.

    >>> res = jn.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(2), method=jn.BFGS())
    >>> print(res.success, f"{res.x[0]:.3f}")
    True 1.000
    """

    flatten = 0.9

    def updated(self, inverse: Array, s: Array, y: Array) -> Array:
        # As two products, not expanded: the expansion cancels badly when B is far too large.
        scaled = s / jnp.sum(s * y)
        right = inverse - _outer(_times(inverse, y), scaled)
        return right - _outer(scaled, _times(right.T, y)) + _outer(s, scaled)


def _with_status(state: QuasiNewtonState, status: Status | Array) -> QuasiNewtonState:
    return state._replace(point=update(state.point, status=first_that_holds(otherwise=status)))


def _relative_size(task: Task, state: QuasiNewtonState) -> Array:
    point, diagonal = state.point, 1 / _diagonal(state.inverse)
    size_of_f = size_of_terms(point.x, diagonal) + jnp.abs(point.fun) + task.fscale
    return scaled_norm(span(point.x, state.unit, diagonal, size_of_f), state.direction)


def _diagonal(matrix: Array) -> Array:
    return Dense().diagonal(matrix)


def _times(matrix: Array, v: Array) -> Array:
    return jnp.sum(matrix * v[None], axis=1)


def _outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None]
