"""Newton steps as Optax gradient transformations, with the calling convention of `optax.lbfgs`.

Each update forms and factorises the dense Hessian of `value_fn`, with the same code as `minimize`.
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
    planned = _plan(method, _task(spec, values, x), memory, x, layout.flatten(updates))
    carried = _Carried.after(planned, jnp.ones_like(planned.search.length))
    return layout.unflatten(-planned.search.direction), _DirectionState(carried)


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
    task = _task(spec, values, x)
    value = task.problem.value(x) if value is None else value
    planned = _plan(method, task, memory, x, layout.flatten(updates), value)
    jac = layout.flatten(updates if grad is None else grad)
    length, end = _halve(method, task, update(planned, point=planned.point._replace(jac=jac)))
    new_state = _NewtonState(_Carried.after(planned, length), end.fun, layout.unflatten(end.jac))
    return layout.unflatten(jnp.where(length == 0, 0, length * planned.search.direction)), new_state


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


def _task(spec: ProblemSpec, values: Params, x: Array) -> Task:
    objective, layout = spec.objective, spec.objective.layout
    problem = spec.bind(values, spec.calibrate(values, x)[0])
    tol, fscale = (jnp.asarray(v, layout.dtype) for v in (prepare.default_tol(objective.eps), 1))
    return Task(spec, None, tol, fscale, problem)


def _keywords_for(value_fn: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """A chain hands every keyword to every link, so some may be meant for another."""
    accepted = inspect.signature(value_fn).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values()):
        return extra
    return {name: value for name, value in extra.items() if name in accepted}


def _plan(
    method: Newton, task: Task, memory: _Carried, x: Array, jac: Array, fun: Any = 0
) -> DescentState:
    """The state with its next step planned; with no step if the derivatives are not finite."""
    state = method.init(task, x)
    hess = task.problem.hessian(x, task.problem.gradient(x))
    state = DescentState(
        point=update(state.point, fun=fun, jac=jac, nit=memory.nit, step_length=memory.step_length),
        hess=hess,
        search=update(state.search, ready=False),
        progress=update(state.progress, unit=memory.unit, first_fun=memory.first_fun),
        memory=memory.memory,
    )
    finite = all_finite(jac, hess)
    planned = lax.while_loop(
        lambda s: finite & s.point.running & ~s.search.ready, lambda s: method.plan(task, s), state
    )
    # When to stop is the caller's decision.
    return planned._replace(point=update(planned.point, status=RUNNING))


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
