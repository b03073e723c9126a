"""Fit JAX data, which keep their precision and may be under `jit`, `vmap` or `grad`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnewton._curve_fit.answer import Answer, conclude
from jaxnewton._curve_fit.arguments import Call, Data, Settings, as_float, is_traced
from jaxnewton._curve_fit.chunks import fit_in_chunks
from jaxnewton._curve_fit.constraints import impose
from jaxnewton._curve_fit.errors_in_x import from_exact_x
from jaxnewton._curve_fit.fitter import NotCompiled, callback_programs, names_for, trace_programs
from jaxnewton._curve_fit.members import fit_members
from jaxnewton._curve_fit.points import Points, Policy, as_points, batched_points, member_of
from jaxnewton._curve_fit.problem import solve_in_jax
from jaxnewton._tracing.host import is_staging


def fit_in_jax(call: Call, settings: Settings, policy: Policy) -> tuple[Answer, str | None]:
    """The answer; and why the model was not compiled, if it was not."""

    if callable(settings.loss):
        raise TypeError("A loss that is a function needs NumPy data. Pass those, or name a loss.")

    def spread(array: Any, axes: int) -> Any:
        if not axes or array.shape[:axes] == call.batch:
            return array
        return jnp.broadcast_to(array, call.batch + array.shape[axes:])

    leading = Data(*(len(call.batch) if axes else 0 for axes in call.leading))
    call = call._replace(data=Data(*map(spread, call.data, call.leading)), leading=leading)
    points, obstacle = as_points(call, policy, call.data.start.dtype), None
    batched, axes = batched_points(leading, points, call.is_covariance), len(call.batch)
    member = member_of(points, batched, (0,) * axes)
    try:
        programs, constants = trace_programs(settings, member, not batched.x, in_jax=True)
    except NotCompiled as error:
        obstacle = str(error)
    if obstacle is not None:
        imposed = settings.constraints
        if not (
            is_traced((points, settings.loss_scale, imposed and imposed.params)) or is_staging()
        ):
            return _on_host(call, settings, policy), obstacle
        programs, constants = callback_programs(settings, member)
        settings = settings if programs.jac else settings._replace(jac="fd")
    solve = functools.partial(solve_in_jax, programs, constants)
    names = names_for(settings.f, member.start.size)
    if points.sigma_x is not None:
        points, batched = from_exact_x(
            functools.partial(solve, settings, axes=axes), points, batched
        )
    if not settings.shared:
        return conclude(solve(settings, points, batched, axes), points, settings, names), obstacle
    in_line = lambda a, is_own: a.reshape(-1, *a.shape[axes:]) if is_own else a
    points = Points(*map(in_line, points._replace(y=jnp.asarray(points.y)), batched))
    answer = conclude(*fit_members(solve, settings, points, batched, call.batch), settings, names)
    return jax.tree.map(lambda a: a.reshape(call.batch + a.shape[1:]), answer), obstacle


def _on_host(call: Call, settings: Settings, policy: Policy) -> Answer:
    """A black box gets NumPy arrays anyway. The answer has the data's precision."""
    data, dtype = jax.device_get(call.data), call.data.start.dtype
    data = Data(*data[:-4], *(None if a is None else a.astype(float) for a in data[-4:]))
    with jax.enable_x64(True):
        call, imposed = call._replace(data=data), settings.constraints
        settings = settings._replace(constraints=imposed and impose(imposed.functions, call, False))
        popt, pcov, fit = fit_in_chunks(call, settings, policy, True, None)[0]
        answer = Answer(popt, pcov, fit() if callable(fit) else fit)
    rounded = lambda a: jnp.asarray(as_float(np.asarray(a), dtype) if a.dtype.kind in "fc" else a)
    answer = jax.tree.map(rounded, answer)
    return answer
