"""The compiled solve of one curve or a batch, which serves any data of the same shapes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxnewton._front.bounds import Bounds
from jaxnewton._front.curves.points import Points
from jaxnewton._front.fit.least_squares import least_squares
from jaxnewton._front.result import Result
from jaxnewton._tracing.host import interruptible
from jaxnewton._tracing.lift import Program

_CACHED_SOLVERS = 64
# The point at which a program is checked lies this far from the solution, relatively.
_NUDGE = 1e-3


class Plan(NamedTuple):
    """What a solve is compiled for."""

    model: Program
    jac: Program | None
    by_differences: bool
    is_covariance: bool
    loss: str
    # The fit's `aux` is a point near the solution, and the model's values there.
    probes: bool


class Shared(NamedTuple):
    """The arrays that all members have in common."""

    constants: tuple[Any, ...]
    jac_constants: tuple[Any, ...]
    loss_scale: Any
    maxiter: Any


def solve(plan: Plan, shared: Shared, points: Points, batched: Points, batch_axes: int) -> Result:
    compiled = _compiled(plan, batched, batch_axes)
    if not plan.model.calls_host:
        return compiled(shared, points)
    with interruptible():
        fit: Result = jax.block_until_ready(compiled(shared, points))
    return fit


@functools.lru_cache(_CACHED_SOLVERS)
def _compiled(plan: Plan, batched: Points, batch_axes: int) -> Callable[..., Result]:
    function: Callable[..., Result] = functools.partial(_solve_member, plan)
    for _ in range(batch_axes):
        function = jax.vmap(function, (None, Points(*(0 if own else None for own in batched))))
    return jax.jit(function)


def _solve_member(plan: Plan, shared: Shared, points: Points) -> Result:
    inputs = lambda p: (p,) if points.x is None else (points.x, p)
    model = lambda p: plan.model(shared.constants, *inputs(p))[0]

    def weigh(rows: Any, columns: tuple[int, ...] = ()) -> Any:
        if points.weights is None:
            return rows
        spread = lambda array: array.reshape(array.shape + (1,) * len(columns))
        if not plan.is_covariance:
            return rows * spread(points.weights)
        rows = rows if points.kept is None else jnp.where(spread(points.kept), rows, 0)
        flat = rows.reshape(len(points.weights), *columns)
        return jnp.matmul(points.weights, flat, precision="highest").reshape(rows.shape)

    def residuals(p: Any) -> tuple[Any, Any]:
        near = _nudged(p, points)
        return weigh(model(p) - points.y), (near, model(near)) if plan.probes else None

    def jacobian(p: Any) -> Any:
        assert plan.jac is not None
        matrix = plan.jac(shared.jac_constants, *inputs(p))[0]
        shape = jax.eval_shape(lambda: model(p) - points.y).shape
        return weigh(matrix.reshape(*shape, p.size), p.shape).reshape(-1, p.size)

    return least_squares(
        residuals,
        points.start,
        where=points.kept,
        loss=plan.loss,
        loss_scale=1.0 if shared.loss_scale is None else shared.loss_scale,
        bounds=None if points.lower is None else Bounds(points.lower, points.upper),
        jac=jacobian if plan.jac else "fd" if plan.by_differences else None,
        has_aux=True,
        maxiter=shared.maxiter,
    )


def _nudged(p: Any, points: Points) -> Any:
    """At the solution itself, a change in f could hide behind a parameter that is 0 or 1."""
    size = jnp.abs(p) + _NUDGE * jnp.abs(points.start)
    step = (
        _NUDGE * jnp.where(size > 0, size, 1) / jnp.sqrt(jnp.arange(1, p.size + 1, dtype=p.dtype))
    )
    if points.lower is None:
        return p + step
    return jnp.where(p + step <= points.upper, p + step, jnp.maximum(p - step, points.lower))
