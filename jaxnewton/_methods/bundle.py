"""Follow a kink that lies across several parameters, as that of `maximum(a + b * x, c)` does.

This is a proximal bundle method in the metric H = J'J. Each
rejected trial leaves a *cut*: the slope `g[k]` of the piece that it fell on, and how far `e[k]`
that piece lies below f at the iterate. The step minimises `max(g[k]'d - e[k]) + d'Hd / 2`. By
duality it is `-inverse(H) @ sum(w[k] * g[k])`, for weights w that are not negative and sum to 1.

It starts where `Levenberg` has stalled. A point on a kink at which that sum of slopes vanishes is
not certified, because the curvature is known on one side only.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._certificate.final_curvature import FinalCurvature
from jaxnewton._certificate.true_hessian import by_true_hessian
from jaxnewton._curvature.squares import with_second_order
from jaxnewton._methods.base import Method
from jaxnewton._problem.box import clip
from jaxnewton._problem.task import Point, Query, Request, Task, Trial, all_finite, plus_one_if
from jaxnewton._status import Status, first_that_holds
from jaxnewton._steps.active_set import ActiveSet
from jaxnewton._tracing.types import select, update

# The iterate's own slope, and cuts for up to three kinks at once with some to spare.
_CUTS, _DUAL_ROUNDS, _MAX_REJECTIONS = 6, 60, 30
# A trial is taken if it gains this share of the prediction.
_SERIOUS = 0.1
# A cut counts as at least this share of its squared distance below f, as the pieces curve unalike.
_LOCALITY = 0.1
# It ends once it predicts a gain under this power of eps times f.
_LEAST_GAIN = 0.7


class Cuts(NamedTuple):
    slopes: Array
    errors: Array
    # From where each was taken to the iterate, in the Hessian's norm. Infinite for none.
    distances: Array
    weights: Array


class BundleState(NamedTuple):
    point: Point
    hess: Array
    cuts: Cuts
    step: Array
    gain: Array
    damping: Array
    rejections: Array


@dataclasses.dataclass(frozen=True)
class Bundle(Method):
    @property
    def takes_bounds(self) -> bool:
        return True

    def init(self, task: Task, x: Array) -> BundleState:
        zero, zeros = jnp.zeros((), x.dtype), jnp.zeros(_CUTS, x.dtype)
        cuts = Cuts(jnp.zeros((_CUTS, x.size), x.dtype), zeros, zeros + jnp.inf, zeros)
        point, hess = Point.before_evaluating(x), task.curvature.empty(x)
        return BundleState(point, hess, cuts, jnp.zeros_like(x), zero, zero, jnp.int32(0))

    def ask(self, task: Task, state: BundleState) -> Query:
        return Query.at(clip(task.box, state.point.x + state.step), Request.HESSIAN)

    def wants_hessian(self, task: Task, state: BundleState, trial: Trial) -> Array:
        return (state.point.nfev == 0) | (trial.fun < state.point.fun - _SERIOUS * state.gain)

    def step(self, task: Task, state: BundleState, trial: Trial, hess: Array | None) -> BundleState:
        assert hess is not None
        point, finite = state.point, all_finite(trial.fun, trial.jac)
        moves = self.wants_hessian(task, state, trial) & finite & all_finite(hess)
        cuts, is_poor = _with_cut(task, state, trial, moves, finite)
        moved = update(
            point, **trial._asdict(), nit=plus_one_if(point.nfev > 0, point.nit), examined=True
        )
        damping = jnp.where(is_poor, jnp.maximum(4 * state.damping, 1e-3), state.damping)
        state = update(
            state,
            point=select(moves, moved, point)._replace(nfev=point.nfev + 1),
            hess=jnp.where(moves, hess, state.hess),
            cuts=cuts,
            damping=jnp.where(moves, state.damping / 4, damping),
            rejections=jnp.where(moves, 0, state.rejections + 1),
        )
        return _plan(task, state)

    def matrix(self, state: BundleState) -> Array:
        return state.hess

    def final_curvature(
        self, task: Task, state: BundleState, hess: Array | None
    ) -> tuple[Point, FinalCurvature]:
        return by_true_hessian(task, state.point, jnp.abs(state.point.x), state.step, state.hess)


def _gauss_newton(hess: Array) -> Array:
    return with_second_order(hess, jnp.zeros_like(hess[0]))


def _with_cut(
    task: Task, state: BundleState, trial: Trial, moves: Array, finite: Array
) -> tuple[Cuts, Array]:
    """The cuts as seen from the next iterate; and whether the trial was too far to say anything."""
    cuts, d, rise = state.cuts, trial.x - state.point.x, trial.fun - state.point.fun
    image = task.curvature.times(_gauss_newton(state.hess), d)
    bend = jnp.sum(d * image)
    errors = cuts.errors + rise - jnp.sum(cuts.slopes * d, axis=1) - bend / 2
    carried = Cuts(cuts.slopes + image, errors, cuts.distances + jnp.sqrt(bend), cuts.weights)
    cuts = select(moves, carried, cuts)
    # The first cut is always the iterate's own. The one that it or the trial's displaces is unused.
    error = jnp.sum(trial.jac * d) - bend / 2 - rise
    zero = jnp.zeros_like(error)
    own = Cuts(trial.jac, zero, zero, zero)
    new = select(
        moves, Cuts(*(a[0] for a in cuts)), Cuts(trial.jac - image, error, jnp.sqrt(bend), zero)
    )
    order = jnp.arange(_CUTS)
    spare = jnp.argmax(
        jnp.where(order > 0, jnp.where(cuts.weights > 0, -cuts.weights, cuts.distances), -2)
    )
    put = lambda at, one, many: jnp.where(at.reshape((-1,) + (1,) * one.ndim), one, many)
    cuts = Cuts(*(put((order == spare) & finite, a, b) for a, b in zip(new, cuts, strict=True)))
    cuts = Cuts(*(put((order == 0) & moves, a, b) for a, b in zip(own, cuts, strict=True)))
    return cuts, ~(jnp.maximum(jnp.abs(error), _LOCALITY * bend) < state.gain / 2)


def _plan(task: Task, state: BundleState) -> BundleState:
    point, cuts, hess = state.point, state.cuts, _gauss_newton(state.hess)
    diagonal, exists = task.curvature.diagonal(hess), jnp.isfinite(cuts.distances)
    active = ActiveSet.at(task, point, diagonal, jnp.abs(point.x))
    slopes = jnp.where(exists[:, None], active.only(cuts.slopes), 0)
    solved, pivots = task.curvature.factor_solve(
        active.matrix(task.curvature, hess), state.damping * diagonal, slopes
    )
    errors = jnp.where(
        exists, jnp.maximum(jnp.abs(cuts.errors), _LOCALITY * cuts.distances**2), jnp.inf
    )
    weights = _on_simplex(jnp.sum(slopes[:, None] * solved, axis=2), errors)
    step = -jnp.sum(weights[:, None] * solved, axis=0)
    gain = jnp.sum(weights * (jnp.where(exists, errors, 0) - jnp.sum(slopes * step, axis=1) / 2))
    is_done = gain * (1 + state.damping) <= task.eps**_LEAST_GAIN * point.fun
    status = first_that_holds(
        (
            ~(jnp.all(pivots > 0) & exists[0]) | (state.rejections > _MAX_REJECTIONS),
            Status.LINE_SEARCH_FAILED,
        ),
        (is_done & (jnp.sum(point.jac * solved[0]) <= task.eps**0.5 * point.fun), Status.CONVERGED),
        (is_done, Status.UNCERTIFIED),
    )
    changes = {"cuts": cuts._replace(weights=weights), "step": active.whole(step), "gain": gain}
    return update(state, point=update(point, status=status), **changes)


def _on_simplex(gram: Array, errors: Array) -> Array:
    """Minimise `w'Gw / 2 + e'w`, by moving weight from the worst cut in use to the best."""
    order = jnp.arange(len(errors))

    def exchange(_: Any, weights: Array) -> Array:
        slope = jnp.sum(gram * weights, axis=1) + errors
        gains = order == jnp.argmin(slope)
        loses = order == jnp.argmax(jnp.where(weights > 0, slope, -jnp.inf))
        move = gains.astype(gram.dtype) - loses
        length = -jnp.sum(jnp.where(move != 0, move * slope, 0)) / jnp.sum(
            gram * move * move[:, None]
        )
        return (
            weights + jnp.where(length > 0, jnp.minimum(length, jnp.sum(loses * weights)), 0) * move
        )

    weights: Array = lax.fori_loop(0, _DUAL_ROUNDS, exchange, (order == 0).astype(gram.dtype))
    return weights
