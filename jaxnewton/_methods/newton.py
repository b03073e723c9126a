"""The default method: Newton's step, with a shift where needed and step halving."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnewton._methods.base import Task
from jaxnewton._methods.descent import State, end_if, with_plan
from jaxnewton._methods.diagnosis import diagnose, zero_curvature
from jaxnewton._methods.halving import HalvingMethod, sidestep
from jaxnewton._methods.shift import (
    FIRST_SHIFT,
    SHIFT_FACTOR,
    Spectrum,
    first_guess,
    shift_metric,
    solve_shifted,
)
from jaxnewton._status import Status
from jaxnewton._tracing.types import select, update

# Near a saddle the step shrinks and the negative curvature does not. This ratio marks one.
_SADDLE_RATIO = 1e3
# While the iterates idle, the shift shrinks this much an iteration, to show if any is needed.
_IDLE_SHIFT_FACTOR = 256


class Memory(NamedTuple):
    # The shift for the next factorisation. Each new iterate starts from zero.
    shift: Array
    # Where the search for a shift starts, from the last one that worked.
    carried: Array
    spectrum: Spectrum


@dataclasses.dataclass(frozen=True)
class Newton(HalvingMethod):
    """Newton's method, safeguarded by a shift and by step halving. The default.

    The step solves `(H + t D) d = -g`, where `D` is the identity in rescaled parameters and `t` is
    zero wherever `H` is positive definite (Nocedal and Wright, section 3.4). It is halved until the
    objective is finite and lower, at most `max_half` times. Saddles and maxima are left along a
    direction of negative curvature.

    >>> res = jn.minimize(jnp.cos, 0.0, method=jn.Newton(max_half=30))
    >>> print(res.success, f"{res.fun:.3f}")
    True -1.000
    """

    def first_memory(self, x: Array) -> Memory:
        return Memory(
            jnp.zeros((), x.dtype), jnp.full((), FIRST_SHIFT, x.dtype), Spectrum.unknown(x)
        )

    def plan(self, task: Task, state: State) -> State:
        point, memory = state.point, state.memory
        diagonal = task.curvature.diagonal(state.hess)
        metric = shift_metric(point.x, point.jac, diagonal)
        guess = first_guess(memory.carried, diagonal, metric)
        shift = jnp.where((memory.shift == 0) & (jnp.min(diagonal) <= 0), guess, memory.shift)
        solved = solve_shifted(
            task.curvature, state.hess, point.jac, shift, metric, memory.spectrum
        )

        # Not positive definite: the next pass factorises again, with a larger shift.
        larger = jnp.where(shift == 0, guess, SHIFT_FACTOR * shift)
        retry = state._replace(memory=update(memory, shift=larger))
        retry = end_if(~jnp.isfinite(larger), Status.LINE_SEARCH_FAILED, retry)

        # Positive definite: take the step, and add a sidestep at a saddle or a dead end.
        diagnosis = diagnose(task, point, state.trend, solved.evidence)
        step, lowest, zero = solved.evidence.step, solved.evidence.lowest, zero_curvature(task)
        saddle = -lowest > jnp.maximum(zero, _SADDLE_RATIO * diagnosis.step_size)
        probing = diagnosis.dead_end & ~saddle & (shift <= SHIFT_FACTOR**2 * zero)
        aside = sidestep(point, solved.least_curved)
        direction = jnp.where(probing, aside, jnp.where(saddle, step + aside, step))
        planned = with_plan(state, diagnosis, direction, shift, probing=probing)

        shrunk = jnp.where(
            diagnosis.trend.idle > 0, shift / _IDLE_SHIFT_FACTOR, shift / SHIFT_FACTOR
        )
        carried = jnp.where(shift == 0, memory.carried, jnp.maximum(shrunk, task.eps**2))
        memory = update(memory, shift=0, carried=carried, spectrum=solved.spectrum)
        return select(solved.ok, planned._replace(memory=memory), retry)
