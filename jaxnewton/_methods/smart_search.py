"""Newton with the adaptive quadratic penalty of TMB's `newton` (its `smartsearch` option)."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnewton._inputs import checks
from jaxnewton._methods.descent import (
    DescentMethod,
    DescentState,
    end_if,
    examine,
    stagnation_status,
    with_plan,
)
from jaxnewton._methods.line_search import has_fallen
from jaxnewton._problem.task import Task, Trial
from jaxnewton._status import Status
from jaxnewton._steps.active_set import ActiveSet
from jaxnewton._steps.shift import Spectrum, solve_shifted
from jaxnewton._tracing.types import select, update

# A power near 1 barely lowers u. This bounds the retries within one iteration all the same.
_MAX_RETRIES = 10_000


class PenaltyMemory(NamedTuple):
    u: Array
    # This iterate has had its raise of u, and its diagnosis.
    raised: Array
    diagnosed: Array
    spectrum: Spectrum


@dataclasses.dataclass(frozen=True)
class SmartSearch(DescentMethod):
    """Newton with TMB's adaptive penalty in place of step halving.

    The step solves `(H + t I) d = -g` with `t = 1/u - 1`. Each iteration raises `u`, from a first
    `ustep`, to `u0 + (1 - u0) * u**power`. While the factorisation fails, or the objective is not
    finite or rises, `u` falls by the mirror image of that map. Once the gradient is small, `u`
    goes straight to 1, because only an unshifted factorisation can certify a minimum.

    >>> res = jn.minimize(lambda x: x - jnp.log(x), 10.0, method=jn.SmartSearch())
    >>> print(res.success, f"{res.x:.3f}")
    True 1.000
    """

    ustep: float = 1.0
    power: float = 0.5
    u0: float = 1e-4

    def __post_init__(self) -> None:
        for name in ("ustep", "power", "u0"):
            value = checks.real(name, getattr(self, name), positive=True, at_most=1)
            object.__setattr__(self, name, value)
        if self.u0 == 1:
            raise ValueError("u0 must be below 1, or the penalty could never adapt.")

    def first_memory(self, x: Array) -> PenaltyMemory:
        no = jnp.bool_(False)
        return PenaltyMemory(jnp.full((), self.ustep, x.dtype), no, no, Spectrum.unknown(x))

    def plan(self, task: Task, state: DescentState) -> DescentState:
        point, memory = state.point, state.memory
        closing = task.gradient_is_small(point) | (state.progress.decrement < state.search.noise)
        raised = jnp.where(
            closing | (memory.u == 1), 1, self.u0 + (1 - self.u0) * memory.u**self.power
        )
        u = jnp.where(memory.raised, memory.u, raised)
        diagonal = task.curvature.diagonal(state.hess)
        bound = -jnp.min(diagonal)
        u = jnp.where(1 / u - 1 <= bound, self._lower(jnp.minimum(u, 1 / (1 + bound))), u)
        penalty = 1 / u - 1

        scale = jnp.maximum(jnp.max(jnp.abs(diagonal)), penalty)
        metric = jnp.broadcast_to(scale, diagonal.shape)
        active = ActiveSet.at(task, point, diagonal, state.progress.unit)
        solved = solve_shifted(
            task.curvature, state.hess, active, point.jac, penalty / scale, metric, memory.spectrum
        )
        state = update(state, memory=memory._replace(u=u, raised=True))
        retry = update(state, search=state.search._replace(rejections=state.search.rejections + 1))

        diagnosis = examine(task, state, active, solved.evidence)
        first = with_plan(state, active, diagnosis, solved.evidence.step, penalty)
        first = end_if(diagnosis.stagnant, stagnation_status(first), first)
        first = update(
            first,
            memory=memory._replace(u=u, raised=False, diagnosed=False, spectrum=solved.spectrum),
        )
        # After a rejected trial the iterate is the same, and only the step is new.
        again = first._replace(point=point, progress=state.progress)
        return select(solved.ok, select(memory.diagnosed, again, first), self._fall(retry))

    def accepts(self, task: Task, state: DescentState, trial: Trial) -> Array:
        point, search = state.point, state.search
        return (trial.fun < point.fun) | has_fallen(task, point, search, trial)

    def retreat(self, task: Task, state: DescentState) -> DescentState:
        point, search = state.point, state.search
        memory = update(state.memory, raised=True, diagnosed=True)
        state = self._fall(state._replace(search=update(search, ready=False), memory=memory))
        vanished = jnp.all(point.x + search.direction == point.x)
        return end_if(vanished, state.progress.failure(Status.LINE_SEARCH_FAILED), state)

    def _fall(self, state: DescentState) -> DescentState:
        u = self._lower(state.memory.u)
        exhausted = ~jnp.isfinite(1 / u) | (state.search.rejections > _MAX_RETRIES)
        state = state._replace(memory=update(state.memory, u=u))
        return end_if(exhausted, state.progress.failure(Status.LINE_SEARCH_FAILED), state)

    def _lower(self, u: Array) -> Array:
        """One minus the raising map at `1 - u`, in a form that keeps its digits near `u = 0`."""
        lowered = -(1 - self.u0) * jnp.expm1(self.power * jnp.log1p(-u))
        return jnp.minimum(lowered, 1 - float(jnp.finfo(u.dtype).eps))
