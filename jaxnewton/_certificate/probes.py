"""Test a claimed minimum by the final point alone.

A Hessian can be positive by rounding, or by a curvature that vanishes a step further on. So step
both ways, until the quadratic model rises clear of rounding and of the Newton step, and compare the
change in the gradient with the model's. Where they agree the model holds over a region that
contains its own minimum, which is Kantorovich's condition for a true one.

Two directions are tried. The first moves every parameter, and shows one that has lost its effect.
The second is the flattest, and shows a combination that has none.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnewton._certificate.final_curvature import FinalCurvature
from jaxnewton._problem.box import clip
from jaxnewton._problem.problem import ROUNDINGS, Route
from jaxnewton._problem.squares import SquaresSpec
from jaxnewton._problem.task import Point, Task, Trial
from jaxnewton._status import Status
from jaxnewton._steps.scales import scaled_norm, size_of_terms
from jaxnewton._tracing.types import select, update

# A probe is at least this many Newton steps long.
_BEYOND_STEP = 3
# The gradient's change may differ from the model's by this share. False minima miss by 0.5 or more.
_TOLERANCE = 0.25
# Rounding is only estimated, so a probe that fails is tried at other lengths: these are its
# energies, as powers of 1/eps. These must agree more closely, or noise could pass by chance.
_LADDER = np.array([0, 1, -1, 2, -2, 3, 4]) / 4
_STRICT_TOLERANCE = 0.05
# Where two smooth pieces meet, one side agrees this well, and the other within this factor.
_EXACT = 1e-3
_PIECE_RATIO = 100
# A stopping rule that left more than this share of f to gain asked for no certificate of the step.
_LOOSE_STOP = 1e-5
# A Hessian that is not our own may be approximate. A probe this much shorter stands in for it.
_SHORTER = 8
# A black box is probed within this share of its parameters' sizes.
_FARTHEST = 0.1


class _Side(NamedTuple):
    # How much more than the model's the gradient changes, as a share of that, for each parameter.
    excess: Array
    # f jumps upwards, or its domain ends. Then the other side alone can show a minimum.
    is_wall: Array


class Certificate(NamedTuple):
    """The test so far. An attempt on a direction takes a probe on each side."""

    # The two directions, and the probes' energies `d' H d`: the first to try, and the least.
    axes: Array
    flattest: Array
    usual: Array
    least: Array
    # Directions that have passed, and attempts on the next one.
    passed: Array
    attempts: Array
    halfway: Array
    first: _Side
    # With an approximate Hessian, whether the shorter probe has been taken, and its gradient.
    has_nearer: Array | None
    nearer: Array | None

    @classmethod
    def blank(cls, task: Task, x: Array) -> "Certificate":
        zeros, zero, no = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.bool_(False)
        is_approximate = task.spec.hessian is Route.GIVEN or task.spec.hessian_step
        nearer = (no, zeros) if is_approximate else (None, None)
        none = jnp.int32(0)
        return cls(zeros, zeros, zero, zero, none, none, no, _Side(zeros, no), *nearer)

    @property
    def holds(self) -> Array:
        return self.passed >= 2

    @property
    def is_open(self) -> Array:
        return ~self.holds & (self.attempts < len(_LADDER))


def begin(task: Task, point: Point, final: FinalCurvature) -> Certificate:
    curvature = jnp.abs(final.diagonal)
    flattest = _only(final, final.flattest)
    usual, least = _energies(task, point, final)
    return update(
        Certificate.blank(task, point.x),
        axes=_only(final, mixed_signs(point.x) / jnp.sqrt(curvature)),
        flattest=flattest
        * lax.rsqrt(final.min_eigenvalue * jnp.sum(curvature * flattest * flattest)),
        usual=usual,
        least=least,
        passed=0 if final.free is None else jnp.where(jnp.any(final.free), 0, 2),
    )


def next_probe(task: Task, point: Point, final: FinalCurvature, test: Certificate) -> Array:
    there = clip(task.box, point.x + _step(task, point, final, test))
    if test.has_nearer is None:
        return there
    return jnp.where(test.has_nearer, there, clip(task.box, point.x + (there - point.x) / _SHORTER))


def tell(
    task: Task,
    point: Point,
    final: FinalCurvature,
    test: Certificate,
    probe: Trial,
    hess: Array | None,
) -> Certificate:
    """Compare a probe with the quadratic model. Without `hess`, that is known by its products."""
    moved = probe.x - point.x
    if test.nearer is not None:
        model = _SHORTER * (test.nearer - point.jac)
    else:
        model = _product(task, point, final, hess)(_only(final, moved))
    side = _compare(task, point, final, test, probe, _only(final, model), hess is not None)

    ahead, behind = test.first.excess, side.excess
    worse = jnp.maximum(jnp.abs(ahead), jnp.abs(behind))
    smooth = worse <= jnp.where(test.attempts > 0, _STRICT_TOLERANCE, _TOLERANCE)
    pieced = jnp.minimum(jnp.abs(ahead), jnp.abs(behind)) <= _EXACT
    pieced &= (1 + jnp.minimum(ahead, behind) > 1 / _PIECE_RATIO) & (worse < _PIECE_RATIO)
    agrees = jnp.all(smooth | pieced)
    if hess is not None:
        agrees |= test.first.is_wall & jnp.all(jnp.abs(behind) <= _EXACT)
        agrees |= side.is_wall & jnp.all(jnp.abs(ahead) <= _EXACT)
    # An error far below the least curvature cannot matter along the flattest direction either.
    ample = jnp.all(worse <= _STRICT_TOLERANCE * final.min_eigenvalue)
    judged = update(
        test,
        passed=test.passed + jnp.where(agrees, jnp.where(ample, 2, 1), 0),
        attempts=jnp.where(agrees, 0, test.attempts + 1),
    )
    after = update(select(test.halfway, judged, test), halfway=~test.halfway, first=side)
    if task.spec.is_black_box and test.has_nearer is None:
        # The differences for its Hessian have seen both sides, so one that agrees amply will do.
        close = jnp.minimum(_EXACT, _STRICT_TOLERANCE * final.min_eigenvalue)
        suffices = (
            ~test.halfway
            & jnp.all(jnp.abs(side.excess) <= close)
            & jnp.all(_only(final, moved == 0) == 0)
        )
        after = select(suffices, update(test, passed=2), after)
    if test.has_nearer is None:
        return after
    waiting = update(test, has_nearer=True, nearer=probe.jac)
    return select(test.has_nearer, update(after, has_nearer=False), waiting)


def _only(final: FinalCurvature, v: Array) -> Array:
    return v if final.free is None else jnp.where(final.free, v, 0)


def _product(
    task: Task, point: Point, final: FinalCurvature, hess: Array | None
) -> Callable[[Array], Array]:
    if hess is None:
        return task.problem.hessian_product(point.x, point.jac)
    block = hess if final.free is None else task.curvature.restrict(hess, final.free)
    return lambda v: task.curvature.times(block, v)


def _step(task: Task, point: Point, final: FinalCurvature, test: Certificate) -> Array:
    along_axes, ladder = test.passed == 0, (task.eps**-_LADDER).astype(point.x.dtype)
    factor = jnp.sum(jnp.where(np.arange(len(ladder), dtype=np.int32) == test.attempts, ladder, 0))
    # The shortest rung ignores the parameters' sizes, which may be relics of a start far away.
    is_shortest = (test.attempts == np.int32(_LADDER.argmin())) & (test.least > 0)
    energy = jnp.minimum(
        test.usual * factor, jnp.where(is_shortest, test.least / task.eps**0.5, jnp.inf)
    )
    length = jnp.sqrt(jnp.maximum(energy, test.least))
    step = length * jnp.where(along_axes, test.axes, test.flattest)
    if task.spec.hessian is Route.DIFFERENCES and not isinstance(task.spec, SquaresSpec):
        # Over the step that measured it, even a Hessian made of noise would agree.
        shortest = _only(final, ROUNDINGS * task.spec.hessian_error * jnp.abs(point.x))
        longer = along_axes & (jnp.abs(step) < shortest)
        step = jnp.where(longer, jnp.copysign(shortest, step), step)
    if task.spec.is_black_box:  # Far away, a user's ODE solver may never return.
        step /= jnp.maximum(scaled_norm(final.size, step) / _FARTHEST, 1)
    return jnp.where(test.halfway, -step, step)


def _compare(
    task: Task,
    point: Point,
    final: FinalCurvature,
    test: Certificate,
    probe: Trial,
    model: Array,
    is_factorised: bool,
) -> _Side:
    """`model` is the change in the gradient that the Hessian predicts."""
    step, moved = _step(task, point, final, test), probe.x - point.x
    curvature = jnp.abs(final.diagonal)
    error, bend = _only(final, probe.jac - point.jac) - model, jnp.sum(moved * model)
    excess = jnp.where(
        test.passed == 0, _only(final, error / (curvature * step)), jnp.sum(moved * error) / bend
    )
    least_bend: Array | int = 0
    if not is_factorised:
        # Products made of rounding noise do not repeat the curvature that they once showed.
        least_bend = jnp.maximum(final.min_eigenvalue, 0) * jnp.sum(curvature * moved * moved) / 2
    excess = jnp.where(bend > least_bend, excess, -1)
    if task.box is not None:
        cut_off = jnp.all(task.box.blocks(point.x, step) | (step == 0))
        excess = jnp.where(cut_off, 0, excess)
    return _Side(excess, ~(probe.fun - point.fun <= _PIECE_RATIO * jnp.maximum(bend, test.usual)))


def _energies(task: Task, point: Point, final: FinalCurvature) -> tuple[Array, Array]:
    """`d' H d` for a probe `d`: the first to try, and the least that shows anything."""
    magnitude = jnp.abs(point.fun)
    terms = size_of_terms(point.x, final.diagonal)
    noise = task.spec.decrement_noise(magnitude, terms, 1)
    loose = (point.status != int(Status.CONVERGED)) & (
        final.decrement > _LOOSE_STOP * (magnitude + task.fscale)
    )
    least = jnp.maximum(noise, jnp.where(loose, 0, _BEYOND_STEP**2 * final.decrement))
    # Where f is nearly zero, the rounding of x sets the distance.
    in_x = task.eps**1.5 * size_of_terms(final.size, final.diagonal)
    return jnp.maximum(ROUNDINGS * (task.spec.gradient_error * magnitude + in_x), least), least


def mixed_signs(x: Array) -> Array:
    """Fixed numbers of either sign, from 1/2 to 1 in size, with no pattern."""
    draws = np.random.default_rng(1).uniform(-0.5, 0.5, x.size)
    return jnp.asarray(draws + np.copysign(0.5, draws), x.dtype)
