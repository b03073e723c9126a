"""The default method: Newton's step, with a shift where needed and step halving."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnewton._certificate.diagnosis import Diagnosis
from jaxnewton._methods.descent import DescentState, end_if, examine, unless_blocked, with_plan
from jaxnewton._methods.halving import HalvingMethod, negative_curvature_step
from jaxnewton._methods.line_search import Change
from jaxnewton._problem.task import Point, Task, Trial
from jaxnewton._status import Status
from jaxnewton._steps.active_set import ActiveSet
from jaxnewton._steps.scales import scaled_norm
from jaxnewton._steps.shift import (
    FIRST_SHIFT,
    SADDLE_RATIO,
    SHIFT_FACTOR,
    Shifted,
    Spectrum,
    first_guess,
    shift_metric,
    solve_shifted,
)
from jaxnewton._tracing.types import select, update

# While the iterates idle, the shift shrinks this much an iteration, to show if any is needed.
_IDLE_SHIFT_FACTOR = 256
# A leap on weak evidence tends to land on a plateau. So a step from a Hessian that is changing is
# first tried at no more than one size, and a shifted step at this share, doubled while it binds.
_FIRST_RADIUS = 0.125
# f counts as quadratic over a step if the trapezoidal rule gives its gain to within this share.
_QUADRATIC = 0.25
# Parameters with under this share of a step's gain can be left out of it, and it still descends.
_IDLE_SHARE = 0.25
# Caution ends once x has grown this much, or a divergence would take hundreds of steps to show.
_FAR = 100


class NewtonMemory(NamedTuple):
    # The shift for the next factorisation. Each new iterate starts from zero.
    shift: Array
    # Where the search for a shift starts, from the last one that worked.
    carried: Array
    radius: Array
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

    can_hold_kinks: ClassVar[bool] = True

    def first_memory(self, x: Array) -> NewtonMemory:
        real = lambda value: jnp.full((), value, x.dtype)
        return NewtonMemory(real(0), real(FIRST_SHIFT), real(_FIRST_RADIUS), Spectrum.unknown(x))

    def plan(self, task: Task, state: DescentState) -> DescentState:
        point, memory = state.point, state.memory
        diagonal = task.curvature.diagonal(state.hess)
        active = ActiveSet.at(task, point, diagonal, state.progress.unit, state.search.blocked)
        metric = shift_metric(active, point)
        guess = first_guess(memory.carried, active, metric)
        hopeless = (memory.shift == 0) & (jnp.min(active.only(diagonal, 1)) <= 0)
        shift = jnp.where(hopeless, guess, memory.shift)
        solved = solve_shifted(
            task.curvature, state.hess, active, point.jac, shift, metric, memory.spectrum
        )

        # Not positive definite: the next pass factorises again, with a larger shift.
        larger = jnp.where(shift == 0, guess, SHIFT_FACTOR * shift)
        retry = state._replace(memory=update(memory, shift=larger))
        retry = end_if(~jnp.isfinite(larger), Status.LINE_SEARCH_FAILED, retry)

        # Positive definite: take the step, and add a sidestep at a saddle or a dead end.
        diagnosis = examine(task, state, active, solved.evidence)
        direction, probing = search_direction(task, point, active, diagnosis, solved)
        trusted = diagnosis.steady | (point.nit == 0)
        radius = jnp.where(
            shift > 0, memory.radius, jnp.where(trusted, jnp.inf, jnp.ones_like(shift))
        )
        size = jnp.maximum(active.scale.size, diagnosis.span)
        is_far = jnp.max(jnp.abs(point.x)) > _FAR * (state.progress.first_norm + 1)
        cautious = ~(trusted | is_far | probing) & (shift == 0)
        waits = cautious & _is_dragged(point, active, diagnosis, direction, size)
        direction = jnp.where(waits, 0, direction)
        length = jnp.where(is_far, 1, jnp.minimum(1, radius / scaled_norm(size, direction)))
        planned = with_plan(state, active, diagnosis, direction, shift, length, probing)

        shrunk = jnp.where(
            diagnosis.progress.idle > 0, shift / _IDLE_SHIFT_FACTOR, shift / SHIFT_FACTOR
        )
        # A step that had to be cut short was shifted too little.
        shrunk = jnp.where(length < 1, 2 * shift, shrunk)
        radius = jnp.where((shift > 0) & (length < 1), jnp.minimum(2 * radius, 1), _FIRST_RADIUS)
        carried = jnp.where(shift == 0, memory.carried, jnp.maximum(shrunk, task.eps**2))
        memory = update(memory, shift=0, carried=carried, radius=radius, spectrum=solved.spectrum)
        planned = planned._replace(memory=memory)
        planned = unless_blocked(task, state, diagnosis, solved.evidence.step, planned)
        return select(solved.ok, planned, retry)

    def accepts(self, task: Task, state: DescentState, trial: Trial) -> Array:
        """Nothing vouches for the first Hessian, so a leap from it must find f quadratic."""
        point, search = state.point, state.search
        leaps = (point.nit == 0) & (search.shift == 0) & (search.length * search.scaled_norm > 1)
        rise, here, there = Change.over(task, point, trial)
        misled = jnp.abs(rise - (here + there) / 2) > search.noise - _QUADRATIC * rise
        return super().accepts(task, state, trial) & ~(leaps & misled)


def _is_dragged(
    point: Point, active: ActiveSet, diagnosis: Diagnosis, step: Array, size: Array
) -> Array:
    """The parameters that the others' errors would carry far outwards, for next to no gain."""
    leaps = jnp.where(point.x < 0, -step, step) > _FIRST_RADIUS * size
    effect = jnp.sum(jnp.where(leaps, jnp.sqrt(jnp.abs(active.diagonal)) * jnp.abs(step), 0))
    return leaps & (effect * effect < _IDLE_SHARE * diagnosis.progress.decrement)


def search_direction(
    task: Task, point: Point, active: ActiveSet, diagnosis: Diagnosis, solved: Shifted
) -> tuple[Array, Array]:
    """The direction to take, and whether it is only a probe for a way out of a dead end."""
    evidence, zero = solved.evidence, task.zero_curvature
    saddle = -evidence.min_eigenvalue > jnp.maximum(zero, SADDLE_RATIO * diagnosis.step_size)
    probing = diagnosis.stagnant & ~saddle & (evidence.shift <= SHIFT_FACTOR**2 * zero)
    # The way to a degenerate point at zero shrinks the sizes, and a probe must still show.
    size = jnp.where(probing, jnp.maximum(active.scale.size, diagnosis.span), active.scale.size)
    aside = negative_curvature_step(task, point, active, solved.least_curved, size)
    if task.box is not None:
        # What the bounds leave of a downward direction need not curve downwards.
        probing |= saddle & diagnosis.short & jnp.any(task.box.blocks(point.x, aside))
    step = jnp.where(saddle, evidence.step + aside, evidence.step)
    return jnp.where(probing, aside, step), probing
