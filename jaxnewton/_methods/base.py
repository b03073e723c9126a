"""What a method is.

A method never calls the objective. It *asks* for the derivatives at a point, and the driver *tells*
it. So the objective is compiled once, and the method apart from it.

A step is one *pass*: at most one evaluation of the objective and one factorisation, with no loop
around either. A rejected trial or a failed factorisation changes the state and leaves the retry to
the next pass. So members of a batch never wait for each other's line searches.
"""

import abc
import dataclasses
import enum
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._curvature.base import Curvature
from jaxnewton._problem.box import Box
from jaxnewton._problem.problem import Problem, Recipe
from jaxnewton._status import RUNNING, Status


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """What is fixed during one solve."""

    recipe: Recipe
    box: Box | None
    tol: Array
    fscale: Array
    # Only for a method that `calls_objective`, and for the check of a sparsity pattern.
    problem: Problem
    # Whether parameters may be held on kinks. There is then a box.
    holds_kinks: bool = False

    @property
    def curvature(self) -> Curvature:
        return self.recipe.curvature

    @property
    def eps(self) -> float:
        return self.recipe.objective.eps

    @property
    def zero_curvature(self) -> float:
        return self.recipe.zero_curvature

    def gradient_is_small(self, point: "Point") -> Array:
        return jnp.max(jnp.abs(point.jac)) < self.tol * (jnp.abs(point.fun) + self.fscale)


class Request(enum.IntEnum):
    NOTHING = 0
    # The value and the gradient.
    GRADIENT = 1
    # Those and the Hessian. A driver may leave it out unless the method `wants_hessian`.
    HESSIAN = 2
    # In place of the gradient of a sum of squares, the iterate's J' times the residuals at x.
    PULLBACK = 3


class Query(NamedTuple):
    request: Array
    x: Array

    @classmethod
    def at(cls, x: Array, request: Request, wanted: Any = True) -> "Query":
        return cls(jnp.where(wanted, np.int32(request), np.int32(Request.NOTHING)), x)


class Answer(NamedTuple):
    """The fields that were not asked for hold anything."""

    fun: Array
    jac: Array
    hess: Array | None


class Trial(NamedTuple):
    x: Array
    fun: Array
    jac: Array


class Point(NamedTuple):
    """The current iterate: the part of a method's state that the other layers read."""

    x: Array
    fun: Array
    jac: Array
    nit: Array
    nfev: Array
    nhev: Array
    status: Array
    # The shift and the length of the step that led here.
    shift: Array
    step_length: Array
    # Set by the pass that finishes examining a new iterate. The stopping rules then run.
    examined: Array
    # What convergence here would amount to: CONVERGED, SINGULAR or INDEFINITE.
    kind: Array

    @classmethod
    def before_evaluating(cls, x: Array) -> "Point":
        real, whole = jnp.zeros((), x.dtype), jnp.int32(0)
        return cls(
            x=x,
            fun=real,
            jac=jnp.zeros_like(x),
            nit=whole,
            nfev=whole,
            nhev=whole,
            status=jnp.int32(RUNNING),
            shift=real,
            step_length=real,
            examined=jnp.bool_(False),
            kind=jnp.int32(int(Status.CONVERGED)),
        )

    @property
    def running(self) -> Array:
        return self.status == RUNNING


class Survey(NamedTuple):
    """What a method can tell the verdict about its final point."""

    # The Hessian's diagonal, or a bound on it.
    diagonal: Array
    # The direction of least curvature, and that curvature relative to the diagonal.
    flattest: Array
    lowest: Array
    # The squared length of the Newton step, in the Hessian's own measure.
    decrement: Array
    # Where a solve that has failed was heading.
    heading: Array
    size: Array
    # The parameters that no bound holds. `None` without bounds.
    free: Array | None
    # The parameters whose second derivative is not finite.
    broken: Array
    # For each parameter that is held on a kink, the gap in which that lies. Otherwise zero.
    kinks: Array | None = None

    @classmethod
    def blank(cls, x: Array, bounded: bool) -> "Survey":
        zeros, zero, no = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.zeros_like(x, bool)
        return cls(zeros, zeros, zero, zero, zeros, zeros, no if bounded else None, no)


class Method(abc.ABC):
    """A frozen, hashable set of options. Its state is a named tuple with a field `point`.

    A batch may also run it on a state that has ended, and discard the result.
    """

    forms_hessian: ClassVar[bool] = True
    stores_matrix: ClassVar[bool] = True
    # It takes Hessian-vector products or differences from `task.problem`, in loops of its own.
    calls_objective: ClassVar[bool] = False
    # Its own arithmetic is little beside an evaluation, so short code matters more than fast code.
    has_costly_objective: ClassVar[bool] = False
    can_hold_kinks: ClassVar[bool] = False

    @property
    def asks_final_hessian(self) -> bool:
        """Whether `survey` needs to be told the Hessian at the final point."""
        return False

    @property
    def takes_bounds(self) -> bool:
        return False

    @property
    def returns_hessian(self) -> bool:
        """Whether the result has the Hessian. A quasi-Newton method may give the final one."""
        return self.forms_hessian

    @abc.abstractmethod
    def init(self, task: Task, x: Array) -> Any:
        """The state before the first pass. It evaluates nothing, so starting a lane is cheap."""

    @abc.abstractmethod
    def ask(self, task: Task, state: Any) -> Query:
        """What the next pass needs."""

    def is_busy(self, state: Any) -> Array:
        """Whether it needs another pass. After its last iterate it may still take differences."""
        running: Array = state.point.running
        return running

    def wants_hessian(self, task: Task, state: Any, trial: Trial) -> Array:
        """Whether `step` will read the Hessian that was asked for, given the rest of the answer."""
        return jnp.bool_(False)

    @abc.abstractmethod
    def step(self, task: Task, state: Any, trial: Trial, hess: Array | None) -> Any:
        """One pass, with the answer to `ask`."""

    def matrix(self, state: Any) -> Array | None:
        """The Hessian, or if the method forms none, its estimate of the inverse."""
        return None

    @abc.abstractmethod
    def survey(self, task: Task, state: Any, hess: Array | None) -> tuple[Point, Survey]:
        """Examine the final point and the Hessian there. What it finds may change the status."""


def all_finite(*arrays: Array) -> Array:
    finite = jnp.all(jnp.isfinite(arrays[0]))
    return finite & all_finite(*arrays[1:]) if arrays[1:] else finite


def plus_one_if(condition: Array, counter: Array) -> Array:
    return jnp.where(condition, counter + 1, counter)
