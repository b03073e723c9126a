"""Newton steps as Optax gradient transformations, with the calling convention of `optax.lbfgs`.

Each update forms and factorises the dense Hessian of `value_fn`, with the same code as `minimize`.

An update has the derivatives of `-length * (H + t D)^-1 g`, with the length and the shift `t D`
held constant. The loops that choose those two are never differentiated.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxnewton._inputs.layout import Layout, as_arrays
from jaxnewton._methods.descent import DescentState
from jaxnewton._methods.newton import Newton, NewtonMemory
from jaxnewton._problem.objective import Params, trace_objective
from jaxnewton._problem.problem import ProblemSpec
from jaxnewton._problem.task import Task, Trial, all_finite
from jaxnewton._run import prepare
from jaxnewton._status import RUNNING
from jaxnewton._steps.active_set import ActiveSet
from jaxnewton._steps.shift import shift_metric
from jaxnewton._tracing.rules import keeping_rules
from jaxnewton._tracing.types import select, update

__all__ = ["newton", "scale_by_newton"]


class _Carried(NamedTuple):
    """What one iteration leaves for the next."""

    memory: NewtonMemory
    unit: Array
    first_fun: Array
    nit: Array
    step_length: Array

    @classmethod
    def after(cls, planned: DescentState, step_length: Array) -> "_Carried":
        progress, nit = planned.progress, jnp.minimum(planned.point.nit + 1, 1)
        return cls(planned.memory, progress.unit, progress.first_fun, nit, step_length)


class _DirectionState(NamedTuple):
    memory: _Carried


class _NewtonState(NamedTuple):
    memory: _Carried
    # At the updated parameters, under the names that `optax.value_and_grad_from_state` looks for.
    value: Array
    grad: Any


def scale_by_newton() -> optax.GradientTransformationExtraArgs:
    """Turn the updates `g` into the shifted Newton direction, `(H + t D)^-1 g`.

    As with Optax's other `scale_by_*`, the result points uphill: follow it with `optax.scale(-1)`
    and a line search that first tries length 1 (for zoom, `initial_guess_strategy="one"`). It is
    zero where the Hessian is not finite.

    >>> import optax, jaxnewton.optax
    >>> fun = lambda x: 2 * jnp.sum((x - 3) ** 2)
    >>> solver, x = optax.chain(jn.optax.scale_by_newton(), optax.scale(-1)), jnp.zeros(1)
    >>> updates, _ = solver.update(jax.grad(fun)(x), solver.init(x), x, value_fn=fun)
    >>> print(optax.apply_updates(x, updates))
    [3.]
    """
    method = Newton()

    def init(params: Any) -> _DirectionState:
        return _DirectionState(_first_memory(method, params))

    def scale(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        value_fn: Any = None,
        value: Any = None,
        grad: Any = None,
        **extra: Any,
    ) -> tuple[Any, _DirectionState]:
        spec, values = _trace(method, value_fn, params, extra)
        return _direction(method, spec, values, state.memory, params, updates)

    return optax.GradientTransformationExtraArgs(init, scale)


def newton(max_half: int = 60) -> optax.GradientTransformationExtraArgs:
    """One iteration of `jaxnewton.Newton` for each update: the shifted step, halved until f falls.

    If no step is lower, the update is zero. The state holds the value and gradient at the new
    parameters, for `optax.value_and_grad_from_state`; so chain no second line search after it.

    >>> import optax, jaxnewton.optax
    >>> fun = lambda x: x - jnp.log(x)
    >>> solver, x = jn.optax.newton(), jnp.array(10.0)
    >>> state, value_and_grad = solver.init(x), optax.value_and_grad_from_state(fun)
    >>> @jax.jit
    ... def step(x, state):
    ...     value, grad = value_and_grad(x, state=state)
    ...     updates, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=fun)
    ...     return optax.apply_updates(x, updates), state
    >>> for _ in range(10):
    ...     x, state = step(x, state)
    >>> print(f"{x:.3f}")
    1.000
    """
    method = Newton(max_half)

    def init(params: Any) -> _NewtonState:
        unknown = jnp.full((), jnp.inf, _as_arrays(params)[1].dtype)
        zeros = jax.tree.map(lambda leaf: jnp.zeros(jnp.shape(leaf), jnp.result_type(leaf)), params)
        return _NewtonState(_first_memory(method, params), unknown, zeros)

    def step(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        value_fn: Any = None,
        value: Any = None,
        grad: Any = None,
        **extra: Any,
    ) -> tuple[Any, _NewtonState]:
        spec, values = _trace(method, value_fn, params, extra)
        return _step(method, spec, values, state.memory, params, updates, value, grad)

    return optax.GradientTransformationExtraArgs(init, step)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _direction(
    method: Newton, spec: ProblemSpec, values: Params, memory: _Carried, params: Any, updates: Any
) -> tuple[Any, _DirectionState]:
    layout = spec.objective.layout
    x = layout.flatten(params)
    task, fixed = _tasks(spec, values, x)
    planned, step = _plan(method, task, fixed, memory, x, layout.flatten(updates))
    carried = _Carried.after(planned, jnp.ones_like(planned.search.length))
    direction = _moving_as(planned.search.direction, step)
    return layout.unflatten(-direction), _DirectionState(carried)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _step(
    method: Newton,
    spec: ProblemSpec,
    values: Params,
    memory: _Carried,
    params: Any,
    updates: Any,
    value: Any,
    grad: Any,
) -> tuple[Any, _NewtonState]:
    layout = spec.objective.layout
    x = layout.flatten(params)
    task, fixed = _tasks(spec, values, x)
    value = task.problem.value(x) if value is None else value
    planned, step = _plan(method, task, fixed, memory, x, layout.flatten(updates), value)
    jac = lax.stop_gradient(layout.flatten(updates if grad is None else grad))
    length, end = _halve(method, fixed, update(planned, point=planned.point._replace(jac=jac)))
    search = planned.search
    # At the minimum, rounding decides the length. x must still follow the minimum as it moves.
    has_arrived = (search.shift == 0) & (-jnp.sum(jac * search.direction) <= search.noise)
    taken = jnp.where(length == 0, 0, length * search.direction)
    taken = _moving_as(taken, jnp.where(has_arrived, 1, length) * step)
    fun, jac = _moving_as((end.fun, end.jac), task.problem.value_and_gradient(x + taken))
    new_state = _NewtonState(_Carried.after(planned, length), fun, layout.unflatten(jac))
    return layout.unflatten(taken), new_state


def _moving_as(value: Any, formula: Any) -> Any:
    """`value`, with the derivatives of `formula`, which is computed only for those."""
    return keeping_rules(_replace_tangent)(value, formula)


@jax.custom_jvp
def _replace_tangent(value: Any, formula: Any) -> Any:
    return value


_replace_tangent.defjvp(lambda primals, tangents: (_moving_as(*primals), tangents[1]))


def _first_memory(method: Newton, params: Any) -> _Carried:
    arrays, layout = _as_arrays(params)
    x = layout.flatten(arrays)
    zero = jnp.zeros((), x.dtype)
    return _Carried(method.first_memory(x), jnp.abs(x), zero, jnp.int32(0), zero)


def _as_arrays(params: Any) -> tuple[Any, Layout]:
    # Updates must have the structure of the parameters, so a list stays a list.
    return as_arrays(params, "params", join_lists=False)


def _trace(
    method: Newton, value_fn: Any, params: Any, extra: dict[str, Any]
) -> tuple[ProblemSpec, Params]:
    if params is None or not callable(value_fn):
        raise TypeError(
            "A Newton update needs the parameters and the objective: "
            "update(grad, state, params, value=value, grad=grad, value_fn=fun)."
        )
    x0, layout = _as_arrays(params)
    args = (_keywords_for(value_fn, extra),)
    fun = lambda x, keywords: value_fn(x, **keywords)
    objective, values, _ = trace_objective(fun, x0, layout, args, has_aux=False)
    spec, values = prepare.make_spec(objective, values, args, None, None, None)
    prepare.check_memory(method, spec)
    return spec, values


def _tasks(spec: ProblemSpec, values: Params, x: Array) -> tuple[Task, Task]:
    """One that has derivatives in the objective's arrays, and one for the loops that has none."""
    objective, layout, fixed = spec.objective, spec.objective.layout, lax.stop_gradient(values)
    typical = spec.calibrate(fixed, lax.stop_gradient(x))[0]
    tol, fscale = (jnp.asarray(v, layout.dtype) for v in (prepare.default_tol(objective.eps), 1))
    task = lambda values: Task(spec, None, tol, fscale, spec.bind(values, typical))
    return task(values), task(fixed)


def _keywords_for(value_fn: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """A chain hands every keyword to every link, so some may be meant for another."""
    accepted = inspect.signature(value_fn).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values()):
        return extra
    return {name: value for name, value in extra.items() if name in accepted}


def _plan(
    method: Newton, task: Task, fixed: Task, memory: _Carried, x: Array, jac: Array, fun: Any = 0
) -> tuple[DescentState, Array]:
    """The state with its next step planned, and that step as a formula that has derivatives.

    There is no step if the objective's derivatives are not finite.
    """
    hess = task.problem.hessian(x, task.problem.gradient(x))
    state = method.init(fixed, x)
    state = DescentState(
        point=update(state.point, fun=fun, jac=jac, nit=memory.nit, step_length=memory.step_length),
        hess=hess,
        search=update(state.search, ready=False),
        progress=update(state.progress, unit=memory.unit, first_fun=memory.first_fun),
        memory=memory.memory,
    )
    state, finite = lax.stop_gradient(state), all_finite(jac, hess)
    planned = lax.while_loop(
        lambda s: finite & s.point.running & ~s.search.ready, lambda s: method.plan(fixed, s), state
    )
    # When to stop is the caller's decision.
    planned = planned._replace(point=update(planned.point, status=RUNNING))

    search, diagonal = planned.search, task.curvature.diagonal(state.hess)
    active = ActiveSet.at(fixed, state.point, diagonal, state.progress.unit, None)
    shifted = hess + jnp.diag(search.shift * shift_metric(active, state.point))
    matrix = jnp.where(search.ready, shifted, jnp.eye(x.size, dtype=x.dtype))
    step = task.curvature.solve(matrix, jnp.where(search.ready, -jac, 0))
    # The method holds some parameters back for a step.
    waits = (search.direction == 0) & (jnp.abs(step * jac) > search.noise)
    return planned, jnp.where(waits, 0, step)


def _halve(method: Newton, task: Task, planned: DescentState) -> tuple[Array, Trial]:
    """The accepted length, or zero, and the point that it leads to."""
    point, search = planned.point, planned.search

    def attempt(carry: tuple[DescentState, Trial, Array]) -> tuple[DescentState, Trial, Array]:
        state, best, _ = carry
        x = point.x + state.search.length * search.direction
        trial = Trial(x, *task.problem.value_and_gradient(x))
        accepted = all_finite(*trial) & method.accepts(task, state, trial)
        return (
            select(accepted, state, method.reject(task, state)),
            select(accepted, trial, best),
            accepted,
        )

    start = planned, Trial(point.x, point.fun, point.jac), jnp.bool_(False)
    state, end, accepted = lax.while_loop(
        lambda c: c[0].point.running & search.ready & ~c[2], attempt, start
    )
    return jnp.where(accepted, state.search.length, 0), end
