"""What a method and the certificate are given, what they may ask, and what they are told."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._curvature.base import Curvature
from jaxnewton._problem.box import Box
from jaxnewton._problem.constraints import Linearised
from jaxnewton._problem.problem import Problem, ProblemSpec
from jaxnewton._status import RUNNING, Status


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """What is fixed during one solve."""

    spec: ProblemSpec
    box: Box | None
    tol: Array
    fscale: Array
    # Only for a method that `calls_objective`, and for the check of a sparsity pattern.
    problem: Problem
    # Whether parameters may be held on kinks. There is then a box.
    holds_kinks: bool = False

    @property
    def curvature(self) -> Curvature:
        return self.spec.curvature

    @property
    def eps(self) -> float:
        return self.spec.objective.eps

    @property
    def zero_curvature(self) -> Any:
        return self.spec.zero_curvature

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
    # As `HESSIAN`, for a sum of squares, with zeros in place of the second-order term.
    GAUSS_NEWTON = 4


class Query(NamedTuple):
    request: Array
    x: Array
    # With constraints, those of the Lagrangian whose Hessian is wanted.
    multipliers: Array | None = None

    @classmethod
    def at(cls, x: Array, request: Request, wanted: Any = True) -> "Query":
        return cls(jnp.where(wanted, np.int32(request), np.int32(Request.NOTHING)), x)


class Answer(NamedTuple):
    """The fields that were not asked for hold anything."""

    fun: Array
    jac: Array
    hess: Array | None
    constraints: Linearised | None = None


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
    # What convergence here would amount to: CONVERGED, SINGULAR or INDEFINITE. It is RUNNING where
    # no rule may end the solve, as at a point that misses its constraints.
    kind: Array
    # Some point had a finite value, no higher than the iterate's, but derivatives that were not.
    met_nan: Array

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
            met_nan=jnp.bool_(False),
        )

    def noting(self, trial: "Trial", finite: Array) -> "Point":
        """With a trial counted. `finite` is about its derivatives too."""
        is_wanted = jnp.isfinite(trial.fun) & ((self.nfev == 0) | (trial.fun <= self.fun))
        return self._replace(nfev=self.nfev + 1, met_nan=self.met_nan | (is_wanted & ~finite))

    @property
    def running(self) -> Array:
        return self.status == RUNNING


def all_finite(*arrays: Array) -> Array:
    finite = jnp.all(jnp.isfinite(arrays[0]))
    return finite & all_finite(*arrays[1:]) if arrays[1:] else finite


def plus_one_if(condition: Array, counter: Array) -> Array:
    return jnp.where(condition, counter + 1, counter)
