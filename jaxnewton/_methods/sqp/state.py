"""What the method remembers, and the changes between its two phases."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._certificate.progress import Progress
from jaxnewton._methods.sqp.merit import Search
from jaxnewton._methods.sqp.models import Local, distance_weights, violation
from jaxnewton._problem.task import Point, Task
from jaxnewton._status import Status, first_that_holds
from jaxnewton._steps.damping import LEAST_RADIUS
from jaxnewton._steps.null_space import FREE, Basis
from jaxnewton._tracing.types import update

# The first shift to try where the Hessian needs one, relative to its largest curvature.
_FIRST_SHIFT = 1e-3
# The k-th restoration lowers the squared violation by this factor to the power k. So a problem
# that is infeasible cannot go back and forth between the phases for long.
_RESTORED = 1e-2


class Face(NamedTuple):
    """The fields of the last `Subproblem` that outlive it, and the sizes of the parameters."""

    guess: Basis
    found: Basis
    sides: Array
    multipliers: Array
    flattest: Array
    size: Array
    # The decrement that could come of rounding, where the multipliers cancel the gradient.
    floor: Array


class SqpMemory(NamedTuple):
    radius: Array
    # The shift to try first, if the Hessian needs one.
    carried: Array
    # Those of the merit function for the last step.
    weights: Array
    # The Hessian of the Lagrangian at the last iterate, and whether the step barely changed it.
    hess: Array
    is_quadratic: Array
    # For each constraint: the last step was tiny, and met it no better.
    is_stalled: Array
    # The model has all of the Hessian, and not J'J alone.
    is_exact: Array
    is_restoring: Array
    # The share of the violation at which this restoration ends.
    goal: Array


class Replan(NamedTuple):
    """What earlier plans from this iterate have shown."""

    # The least shift for the next plan, and the length of the step that was too long.
    shift: Array
    scaled_norm: Array
    # The probe to try, or zero; and how many have failed.
    aside: Array
    probes: Array
    # The stopping rules and the watchers have seen the iterate.
    is_reported: Array

    @classmethod
    def first(cls, x: Array) -> "Replan":
        zero = jnp.zeros((), x.dtype)
        return cls(zero, zero + jnp.inf, jnp.zeros_like(x), jnp.int32(0), jnp.bool_(False))


class SqpState(NamedTuple):
    """The point's `jac` is the gradient of the Lagrangian."""

    point: Point
    local: Local
    search: Search
    face: Face
    # As of the last iterate, and of this one.
    progress: Progress
    diagnosed: Progress
    last_step: Array
    memory: SqpMemory
    replan: Replan

    @classmethod
    def starting_at(cls, task: Task, x: Array) -> "SqpState":
        constraints = task.spec.objective.constraints
        assert constraints is not None
        real, no = lambda value: jnp.full((), value, x.dtype), jnp.bool_(False)
        zeros, none = jnp.zeros_like(x), jnp.zeros(constraints.count, x.dtype)
        basis = Basis(jnp.eye(x.size, dtype=x.dtype), jnp.full(x.size, FREE, jnp.int32))
        size, blank = jnp.where(x == 0, 1, jnp.abs(x)), constraints.blank(x)
        memory = SqpMemory(
            radius=real(LEAST_RADIUS),
            carried=real(_FIRST_SHIFT),
            weights=none,
            hess=blank.curvature,
            is_quadratic=no,
            is_stalled=none > 0,
            is_exact=no,
            is_restoring=no,
            goal=real(1),
        )
        return cls(
            Point.before_evaluating(x),
            Local(real(0), zeros, task.curvature.empty(x), blank, none),
            Search.at_start(x, constraints.count),
            Face(basis, basis, jnp.concatenate([zeros, none]), none, zeros, size, real(0)),
            Progress.starting_at(x),
            Progress.starting_at(x),
            zeros,
            memory,
            Replan.first(x),
        )

    def ended(self, condition: Array, status: Any) -> "SqpState":
        """Whatever ends a restoration, the violation can be lowered no further."""
        status = first_that_holds((self.memory.is_restoring, Status.INFEASIBLE), otherwise=status)
        status = jnp.where(condition, status, self.point.status)
        return self._replace(point=update(self.point, status=status))

    def restoring(self) -> "SqpState":
        """The weights make the violation 1."""
        constraints = self.local.constraints
        weights = distance_weights(constraints, self.face.size)
        state = self._switched(True, weights * lax.rsqrt(violation(constraints, weights)))
        return state._replace(memory=update(state.memory, goal=_RESTORED * self.memory.goal))

    def restored(self) -> "SqpState":
        return self._switched(False, jnp.zeros_like(self.memory.weights))

    def _switched(self, is_restoring: bool, weights: Array) -> "SqpState":
        """What was learned of one function says nothing of the other."""
        memory = update(
            self.memory,
            is_restoring=is_restoring,
            weights=weights,
            is_quadratic=is_restoring,
            radius=LEAST_RADIUS,
            carried=_FIRST_SHIFT,
        )
        return update(
            self,
            local=self.local.without_multipliers(),
            search=update(self.search, ready=False),
            progress=update(self.progress, decrement=jnp.inf, idle=0, divergence=0),
            memory=memory,
            replan=Replan.first(self.point.x)._replace(is_reported=self.replan.is_reported),
        )
