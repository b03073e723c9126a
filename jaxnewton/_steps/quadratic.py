"""Minimise `g'd + d'Bd / 2` subject to `lower <= N d <= upper`, from a guess at the active set.

This is the dual method of Goldfarb and Idnani (1983). The step is always the minimum on its working
set. A constraint whose multiplier has the wrong sign leaves the set, and a violated one is brought
in. B need only be positive definite on the first null space: where a constraint that leaves opens a
direction without curvature, it is given some there (Gill and Wong, 2015).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._steps.null_space import FREE, Basis, greatest, row_of, times
from jaxnewton._tracing.types import select, update

# Exchanges for each constraint before giving up. Only cycling in rounding errors takes so many.
_PATIENCE = 4


class Quadratic(NamedTuple):
    gradient: Array
    hess: Array
    normals: Array
    lower: Array
    upper: Array
    # A constraint counts as met within `rounding`, and if the others prevent that, within `slack`.
    rounding: Array
    slack: Array
    # Diagonal matrices: curvature below the first is none, and is replaced by the second.
    least_curvature: Array
    given_curvature: Array


class Solved(NamedTuple):
    step: Array
    basis: Basis
    # For each slot: 1 if it is held at its lower side, -1 at its upper, 0 if it can never leave.
    sides: Array
    multipliers: Array
    # The constraints that contradict the working set, or are met only within `slack`.
    skipped: Array


class _State(NamedTuple):
    solved: Solved
    hess: Array
    # The constraint that is being brought in, if any, and its multiplier so far.
    entering: Array
    pull: Array
    exchanges: Array
    is_done: Array


def solve_quadratic(qp: Quadratic, basis: Basis, sides: Array, error: float) -> Solved:
    """`basis` is `conjugate` for B. `sides` has an entry for each constraint."""
    targets = basis.in_slots(jnp.where(sides < 0, qp.upper, qp.lower))
    step = basis.combine(jnp.where(basis.free, -basis.coordinates(qp.gradient), targets))
    multipliers = jnp.where(basis.free, 0, basis.coordinates(qp.gradient + times(qp.hess, step)))
    nothing = jnp.zeros_like(qp.lower, bool)
    own = basis.in_slots(jnp.where(qp.lower == qp.upper, 0, sides))
    solved, zero = Solved(step, basis, own, multipliers, nothing), jnp.zeros_like(step[0])
    first = _State(solved, qp.hess, nothing, zero, zero.astype(jnp.int32), jnp.any(nothing))
    goes_on = lambda state: ~state.is_done & (state.exchanges < _PATIENCE * nothing.size)
    return lax.while_loop(goes_on, lambda state: _exchange(qp, state, error), first).solved


def _exchange(qp: Quadratic, state: _State, error: float) -> _State:
    """Bring one constraint into the working set, or let one go, or find that all is well."""
    solved, is_entering = state.solved, jnp.any(state.entering)
    basis, pushes = solved.basis, solved.sides * solved.multipliers
    terms = qp.normals * solved.step[None]
    values, sizes = jnp.sum(terms, axis=1), jnp.sum(jnp.abs(terms), axis=1)
    gaps = jnp.clip(values, qp.lower, qp.upper) - values
    is_held = basis.holds(gaps.size)
    is_missed = (jnp.abs(gaps) > qp.rounding + error * sizes) & ~is_held & ~solved.skipped
    worst, _ = greatest(jnp.where(is_missed, jnp.abs(gaps) / (qp.slack + error * sizes), 0))
    is_wrong = ~is_entering & jnp.any(pushes < 0)
    entering = jnp.where(is_entering, state.entering, worst & is_missed & ~is_wrong)

    def exchange(state: _State) -> _State:
        gap, slack = row_of(gaps, entering), row_of(qp.slack, entering)
        side = jnp.where(jnp.where(state.pull == 0, gap, state.pull) < 0, -1, jnp.ones_like(gap))
        # For each unit of the entering multiplier, the step and the other multipliers change so.
        effects = side * basis.effects(row_of(qp.normals, entering), error)
        within = jnp.where(basis.free, effects, 0)
        direction, gain = basis.combine(within), jnp.sum(within * within)
        eases = solved.sides * effects
        ratios = jnp.where(eases > 0, jnp.maximum(pushes, 0) / eases, jnp.inf)
        whole, partial = jnp.where(gain > 0, jnp.abs(gap) / gain, jnp.inf), jnp.min(ratios)
        length = jnp.where(is_wrong, 0, jnp.minimum(whole, partial))
        moved = solved._replace(
            step=solved.step + length * direction,
            multipliers=jnp.where(basis.free, 0, solved.multipliers - length * effects),
        )
        state = update(state, entering=entering, pull=state.pull + side * length)
        enters = ~is_wrong & (whole <= partial)
        is_equality = jnp.any(entering & (qp.lower == qp.upper))
        entered = _enter(moved, entering, side, is_equality, state.pull, effects, direction, error)
        wrongness = -pushes * lax.rsqrt(times(basis.vectors**2, qp.given_curvature))
        leaving, _ = greatest(jnp.where(is_wrong, wrongness, -ratios))
        left, hess = _leave(qp, moved, state.hess, leaving)
        is_stuck = ~is_wrong & (gain == 0) & ((jnp.abs(gap) <= slack) | jnp.isinf(partial))
        stuck = solved._replace(skipped=solved.skipped | entering)
        return update(
            state,
            solved=select(is_stuck, stuck, select(enters, entered, left)),
            hess=jnp.where(enters | is_stuck, state.hess, hess),
            entering=entering & ~(enters | is_stuck),
            pull=jnp.where(enters | is_stuck, 0, state.pull),
            exchanges=state.exchanges + 1,
        )

    finish = lambda state: update(state, is_done=True)
    return lax.cond(is_wrong | jnp.any(entering), exchange, finish, state)


def _enter(
    solved: Solved,
    entering: Array,
    side: Array,
    is_equality: Array,
    pull: Array,
    effects: Array,
    direction: Array,
    error: float,
) -> Solved:
    """A reflection leaves one free vector that affects the constraint, which takes its slot."""
    basis = solved.basis
    within = jnp.where(basis.free, effects, 0)
    slot, _ = greatest(jnp.abs(within))
    gain, peak = jnp.sum(within * within), row_of(within, slot)
    norm = jnp.sqrt(gain)
    mirror = direction + jnp.where(peak < 0, -norm, norm) * row_of(basis.vectors, slot)
    mirror, raising = mirror / (gain + norm * jnp.abs(peak)), direction / gain
    less = effects[:, None] * jnp.where(basis.free[:, None], mirror[None], raising[None])
    _, number = greatest(entering.astype(jnp.int32))
    return solved._replace(
        basis=basis.updated(slot, side * raising, number, less, error),
        sides=jnp.where(slot, jnp.where(is_equality, 0, side), solved.sides),
        multipliers=jnp.where(slot, pull, solved.multipliers),
    )


def _leave(qp: Quadratic, solved: Solved, hess: Array, slot: Array) -> tuple[Solved, Array]:
    """The slot's vector joins the null space, and the step goes to the minimum along it."""
    basis = solved.basis
    vector, multiplier = row_of(basis.vectors, slot), row_of(solved.multipliers, slot)
    image = times(hess, vector)
    own = jnp.sum(vector * image)
    least, given = (jnp.sum(d * vector * vector) for d in (qp.least_curvature, qp.given_curvature))
    curvature = jnp.where(own > least, own, jnp.maximum(-own, given))
    shares = jnp.where(basis.free, 0, basis.coordinates(image) / curvature)
    freed = basis.updated(
        slot, vector * lax.rsqrt(curvature), FREE, shares[:, None] * vector[None], 0
    )
    holder = row_of(basis.holders, slot)
    normal = row_of(qp.normals, jnp.arange(qp.lower.size, dtype=jnp.int32) == holder)
    left = solved._replace(
        step=solved.step - multiplier / curvature * vector,
        basis=freed,
        sides=jnp.where(slot, 0, solved.sides),
        multipliers=jnp.where(slot, 0, solved.multipliers - multiplier * shares),
    )
    return left, hess + (curvature - own) * normal[:, None] * normal[None]
