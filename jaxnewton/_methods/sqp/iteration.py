"""A whole solve under constraints. The certificate is the usual one, taken in the null space.

Each active constraint is solved for one parameter. What is left is a problem without constraints
in the others: the Lagrangian on the tangent space. The certificate probes that.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnewton._curvature.choose import dense_curvature
from jaxnewton._curvature.squares import matrix_product
from jaxnewton._methods.iteration import Inputs, Iteration, Outcome, SolveState, Stage, has_inverse
from jaxnewton._methods.sqp.models import Local
from jaxnewton._methods.sqp.state import SqpState
from jaxnewton._problem.box import Box
from jaxnewton._problem.squares import SquaresSpec
from jaxnewton._problem.task import Answer, Point, Task, Trial
from jaxnewton._steps.null_space import Basis, times
from jaxnewton._steps.subproblem import Tolerance
from jaxnewton._tracing.types import vary


class Final(NamedTuple):
    """The constraints at the last point. `Binding` explains the fields."""

    multipliers: Array
    values: Array
    misses: Array
    is_missed: Array
    is_equality: Array
    is_invalid: Array
    is_finite: Array
    slopes: Array
    # These two cover the bounds, and then the constraints.
    active: Array
    basis: Basis


@dataclasses.dataclass(frozen=True)
class ConstrainedIteration(Iteration):
    def start(self, inputs: Inputs) -> SolveState:
        return _with_multipliers(super().start(inputs))

    def blank_answer(self, x: Array) -> Answer:
        constraints = self.spec.objective.constraints
        assert constraints is not None
        blank = vary(constraints.blank(x), self.spec.objective.varying_axes)
        return super().blank_answer(x)._replace(constraints=blank)

    def apply(self, stage: Stage, inputs: Inputs, state: SolveState, answer: Answer) -> SolveState:
        state = state._replace(query=state.query._replace(multipliers=None))
        if stage is Stage.ITERATE:
            return _with_multipliers(super().apply(stage, inputs, state, answer))
        # The certificate moves the free parameters, and the others follow.
        inner, box = state.method, self.task(inputs).box
        assert box is not None
        x, gradient, basis = inner.point.x, inner.point.jac, inner.face.guess
        follow = lambda moved: x + basis.combine(jnp.where(basis.free, moved - x, 0))
        if stage is Stage.PROBE:
            answer = _on_tangent_space(inner, answer, follow(state.query.x) - state.query.x)
        state = state._replace(
            method=inner._replace(point=inner.point._replace(jac=_in_null_space(basis, gradient))),
            query=state.query._replace(x=jnp.where(basis.free, state.query.x, x)),
        )
        state = super().apply(stage, inputs, state, answer)
        inner = inner._replace(point=state.method.point._replace(jac=gradient))
        query = state.query._replace(x=box.clip(follow(state.query.x)))
        return _with_multipliers(state._replace(method=inner, query=query))

    def finish(self, inputs: Inputs, state: SolveState) -> Outcome:
        inner: SqpState = state.method
        outcome, face, x = super().finish(inputs, state), inner.face, inner.point.x
        c, n = inner.local.constraints, len(x)
        task = self.task(inputs)
        assert task.box is not None
        slack = Tolerance.at(task, c, x, inner.diagnosed.unit).slack
        # A solve that has failed may not have reached its working set.
        is_on = jnp.concatenate([task.box.is_on(x), c.gaps(face.sides[n:]) <= slack])
        is_active = is_on & face.guess.holds(len(face.sides)) & ~inner.memory.is_restoring
        active = jnp.where(is_active, -face.sides, 0).astype(jnp.int8)
        multipliers = jnp.where(is_active[n:], face.multipliers, 0)
        final = Final(
            multipliers,
            c.values,
            c.misses(),
            ~(jnp.abs(c.misses()) <= slack),
            c.lower == c.upper,
            Box(c.lower, c.upper).invalid,
            jnp.isfinite(c.terms(jnp.ones_like(x))),
            inner.local.gradient - c.force(multipliers),
            active,
            face.guess,
        )
        hess, inverse = self.matrices(face.guess, inner.local)
        return outcome._replace(
            point=outcome.point._replace(jac=inner.local.gradient),
            matrix=None,
            hess=hess,
            hess_inv=jnp.where(has_inverse(outcome.point), inverse, jnp.nan),
            active=active[:n],
            constraints=final,
        )

    def matrices(self, basis: Basis, local: Local) -> tuple[Array, Array]:
        """The Hessian of the Lagrangian, or J'J; and its inverse on the null space."""
        spec, dense = self.spec, dense_curvature(len(basis.vectors), self.spec.max_small)
        hess = spec.curvature.export(local.hess)
        if not isinstance(spec, SquaresSpec) or spec.is_likelihood:
            hess += dense.export(local.constraints.curvature)
        inverse = dense.inverse(dense.restrict(reduced(basis, hess), basis.free))
        return hess, dense.export(matrix_product(basis.null.T, inverse, basis.null))

    def shown_matrices(self, point: Point, active: Any, matrix: Any) -> tuple[None, None]:
        """`finish` puts in those of `matrices`, which are not reduced."""
        return None, None

    def _step(self, task: Task, inner: Any, trial: Trial, answer: Answer) -> Any:
        derivatives: Any = answer.hess, answer.constraints
        return self.method.step(task, inner, trial, derivatives)

    def _hessian(self, state: SolveState) -> Array:
        """The reduced one, stored as the objective's is."""
        local: Local = state.method.local
        hess = reduced(state.method.face.guess, local.lagrangian_hessian())
        return jnp.stack([hess, *jnp.zeros_like(local.hess[1:])]) if local.is_squares else hess


def reduced(basis: Basis, hess: Array) -> Array:
    return matrix_product(basis.null, hess, basis.null.T)


def _in_null_space(basis: Basis, gradient: Array) -> Array:
    """A slope may be infinite in a parameter that no free vector moves."""
    return jnp.sum(jnp.where(basis.null == 0, 0, basis.null * gradient[None]), axis=1)


def _on_tangent_space(inner: SqpState, answer: Answer, cut_off: Array) -> Answer:
    """The Lagrangian at a probe. The model stands in for any move that the bounds `cut_off`."""
    there, here, multipliers = answer.constraints, inner.local.constraints, inner.face.multipliers
    assert there is not None
    # A probe may leave the domain of a constraint that plays no part.
    is_idle = multipliers == 0
    fun = answer.fun - jnp.sum(jnp.where(is_idle, 0, multipliers * (there.values - here.values)))
    there = there._replace(jacobian=jnp.where(is_idle[:, None], 0, there.jacobian))
    gradient = (
        answer.jac - there.force(multipliers) + times(inner.local.lagrangian_hessian(), cut_off)
    )
    return answer._replace(fun=fun, jac=_in_null_space(inner.face.guess, gradient))


def _with_multipliers(state: SolveState) -> SolveState:
    return state._replace(query=state.query._replace(multipliers=state.method.search.multipliers))
