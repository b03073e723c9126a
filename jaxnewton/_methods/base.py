"""What a method is.

A step is one *pass*: at most one evaluation of the objective and one factorisation, with no loop
around either. A rejected trial or a failed factorisation changes the state and leaves the retry to
the next pass. So members of a batch never wait for each other's line searches.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnewton._curvature.base import Curvature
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


class Method(abc.ABC):
    """A frozen, hashable set of options. Its state is a named tuple with a field `point`.

    `step` must leave a state that has ended as it is, because a batch keeps calling it.
    """

    forms_hessian: ClassVar[bool] = True
    stores_matrix: ClassVar[bool] = True

    @abc.abstractmethod
    def init(self, task: Task, x: Array) -> Any:
        """The state before the first pass. It evaluates nothing, so starting a lane is cheap."""

    @abc.abstractmethod
    def step(self, task: Task, state: Any) -> Any:
        """One pass."""

    def matrix(self, state: Any) -> Array | None:
        """The Hessian, or if the method forms none, its estimate of the inverse."""
        return None

    def certify(self, task: Task, point: Point, matrix: Array | None) -> Point:
        """Checks that are too costly for the loop. They may change the final status."""
        return point


def all_finite(*arrays: Array) -> Array:
    finite = jnp.all(jnp.isfinite(arrays[0]))
    return finite & all_finite(*arrays[1:]) if arrays[1:] else finite


def plus_one_if(condition: Array, counter: Array) -> Array:
    return jnp.where(condition, counter + 1, counter)


def reach(x: Array, step: Array) -> Array:
    """The length of a step, relative for large parameters and absolute for small ones."""
    return jnp.max(jnp.abs(step) / (jnp.abs(x) + 1))
