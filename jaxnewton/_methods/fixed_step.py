"""Plain Newton, as the textbooks state it."""

import dataclasses
from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxnewton._curvature.dense import Dense
from jaxnewton._inputs import checks
from jaxnewton._methods.descent import (
    DescentMethod,
    DescentState,
    end_if,
    examine,
    stagnation_status,
    with_plan,
)
from jaxnewton._problem.task import Task, Trial, all_finite
from jaxnewton._sparse.curvature import Sparse
from jaxnewton._status import Status
from jaxnewton._steps.active_set import ActiveSet
from jaxnewton._steps.shift import Spectrum, solve_shifted
from jaxnewton._tracing.types import select, update


@dataclasses.dataclass(frozen=True)
class FixedStep(DescentMethod):
    """Plain Newton, `x - step * solve(H, g)`, with no safeguards.

    The system is solved by column-pivoted QR, so `H` may be indefinite, and the iterates may
    converge to a saddle or a maximum. That ends as `Status.INDEFINITE`, and a singular `H` as
    `Status.SINGULAR_STEP`.

    >>> res = jn.minimize(lambda x: (x - 3) ** 2, 0.0, method=jn.FixedStep())
    >>> print(f"{res.x:.3f}", res.nit)
    3.000 1
    """

    step_length: float

    def __init__(self, step: float = 1.0) -> None:
        object.__setattr__(self, "step_length", checks.real("step", step, positive=True))

    def first_memory(self, x: Array) -> Spectrum:
        return Spectrum.unknown(x)

    def flattest_mode(self, memory: Spectrum) -> Array:
        return memory.mode

    def plan(self, task: Task, state: DescentState) -> DescentState:
        point, curvature = state.point, cast(Dense | Sparse, task.curvature)
        step, singular = curvature.solve_indefinite(state.hess, -point.jac)
        singular |= ~all_finite(step)
        # The Cholesky factorisation only tells what kind of point this is.
        no_shift, ones = jnp.zeros_like(point.fun), jnp.ones_like(point.x)
        active = ActiveSet.at(task, point, task.curvature.diagonal(state.hess), state.progress.unit)
        solved = solve_shifted(
            task.curvature, state.hess, active, point.jac, no_shift, ones, state.memory
        )
        spectrum = select(solved.ok, solved.spectrum, Spectrum.unknown(point.x))
        min_eigenvalue = jnp.where(
            singular, 0, jnp.where(solved.ok, solved.evidence.min_eigenvalue, -1)
        )
        evidence = update(
            solved.evidence, step=step, pivots=spectrum.pivots, min_eigenvalue=min_eigenvalue
        )
        diagnosis = examine(task, state, active, evidence)
        state = with_plan(
            update(state, memory=spectrum), active, diagnosis, step, 0, self.step_length
        )
        state = end_if(singular, state.progress.failure(Status.SINGULAR_STEP), state)
        return end_if(diagnosis.stagnant, stagnation_status(state), state)

    def accepts(self, task: Task, state: DescentState, trial: Trial) -> Array:
        return jnp.bool_(True)

    def retreat(self, task: Task, state: DescentState) -> DescentState:
        return end_if(jnp.bool_(True), Status.NONFINITE_STEP, state)
