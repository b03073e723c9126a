"""Plain Newton, as the textbooks state it."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxnewton import _checks
from jaxnewton._methods.base import Task, Trial, all_finite
from jaxnewton._methods.descent import (
    DescentMethod,
    State,
    dead_end_status,
    end_if,
    examine,
    with_plan,
)
from jaxnewton._methods.steps.face import Face
from jaxnewton._methods.steps.shift import Spectrum, solve_shifted
from jaxnewton._status import Status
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
        object.__setattr__(self, "step_length", _checks.real("step", step, positive=True))

    def first_memory(self, x: Array) -> Spectrum:
        return Spectrum.unknown(x)

    def flattest_mode(self, memory: Spectrum) -> Array:
        return memory.mode

    def plan(self, task: Task, state: State) -> State:
        point = state.point
        step, singular = task.curvature.solve_indefinite(state.hess, -point.jac)
        singular |= ~all_finite(step)
        # The Cholesky factorisation only tells what kind of point this is.
        no_shift, ones = jnp.zeros_like(point.fun), jnp.ones_like(point.x)
        face = Face.at(task, point, task.curvature.diagonal(state.hess), state.trend.unit)
        solved = solve_shifted(
            task.curvature, state.hess, face, point.jac, no_shift, ones, state.memory
        )
        spectrum = select(solved.ok, solved.spectrum, Spectrum.unknown(point.x))
        lowest = jnp.where(singular, 0, jnp.where(solved.ok, solved.evidence.lowest, -1))
        evidence = update(solved.evidence, step=step, pivots=spectrum.pivots, lowest=lowest)
        diagnosis = examine(task, state, face, evidence)
        state = with_plan(
            update(state, memory=spectrum), face, diagnosis, step, 0, self.step_length
        )
        state = end_if(singular, state.trend.failure(Status.SINGULAR_STEP), state)
        return end_if(diagnosis.dead_end, dead_end_status(state), state)

    def accepts(self, task: Task, state: State, trial: Trial) -> Array:
        return jnp.bool_(True)

    def retreat(self, task: Task, state: State) -> State:
        return end_if(jnp.bool_(True), Status.NONFINITE_STEP, state)
