"""What a method is.

A step is one *pass*: at most one evaluation of the objective and one factorisation, with no loop
around either. A rejected trial or a failed factorisation changes the state and leaves the retry to
the next pass. So members of a batch never wait for each other's line searches.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnewton._curvature.base import Curvature
from jaxnewton._problem.box import Box
from jaxnewton._problem.problem import Problem
from jaxnewton._status import RUNNING, Status


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    problem: Problem
    curvature: Curvature
    tol: Array
    fscale: Array

    @property
    def eps(self) -> float:
        return self.problem.recipe.objective.eps

    @property
    def box(self) -> Box | None:
        return self.problem.box

    @property
    def zero_curvature(self) -> float:
        return self.problem.recipe.zero_curvature

    def gradient_is_small(self, point: "Point") -> Array:
        return jnp.max(jnp.abs(point.jac)) < self.tol * (jnp.abs(point.fun) + self.fscale)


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

    # The Hessian's diagonal, or a bound on it; and its product with a vector.
    diagonal: Array
    times: Callable[[Array], Array]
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
    # The true Hessian, if the method had to form it for this.
    hessian: Array | None = None
    # Whether `diagonal` and `lowest` come from the matrix itself, and not from a few products.
    is_factorised: bool = True


class Method(abc.ABC):
    """A frozen, hashable set of options. Its state is a named tuple with a field `point`.

    `step` must leave a state that has ended as it is, because a batch keeps calling it.
    """

    forms_hessian: ClassVar[bool] = True
    stores_matrix: ClassVar[bool] = True

    @property
    def takes_bounds(self) -> bool:
        return False

    @property
    def returns_hessian(self) -> bool:
        """Whether the result has the Hessian. A quasi-Newton method may give the survey's."""
        return self.forms_hessian

    @abc.abstractmethod
    def init(self, task: Task, x: Array) -> Any:
        """The state before the first pass. It evaluates nothing, so starting a lane is cheap."""

    @abc.abstractmethod
    def step(self, task: Task, state: Any) -> Any:
        """One pass."""

    def matrix(self, state: Any) -> Array | None:
        """The Hessian, or if the method forms none, its estimate of the inverse."""
        return None

    @abc.abstractmethod
    def notes(self, state: Any) -> Any:
        """The fields of the final state that `survey` needs. It selects, and computes nothing."""

    @abc.abstractmethod
    def survey(
        self, task: Task, point: Point, matrix: Array | None, notes: Any
    ) -> tuple[Point, Survey]:
        """Examine the final point, after the loop. What it finds may change the status."""


def all_finite(*arrays: Array) -> Array:
    finite = jnp.all(jnp.isfinite(arrays[0]))
    return finite & all_finite(*arrays[1:]) if arrays[1:] else finite


def plus_one_if(condition: Array, counter: Array) -> Array:
    return jnp.where(condition, counter + 1, counter)
