"""Constraints on a curve's parameters. Their sides are data, like the bounds.

A loop of single fits reuses their program, as it does the model's. The functions may read what has
changed since, so plain calls check them: at a fixed point first, and then at the solution.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnewton._curve_fit.arguments import Call, first_start, is_traced
from jaxnewton._curve_fit.model import code_of, numbers_as_input
from jaxnewton._inputs.layout import Layout
from jaxnewton._problem.box import Box
from jaxnewton._problem.constraint_forms import (
    Constraint,
    TracedConstraints,
    flat_sides,
    read_constraint,
    trace_constraints,
)
from jaxnewton._problem.constraints import Constraints
from jaxnewton._results.binding import remembering
from jaxnewton._results.result import Result
from jaxnewton._tracing.lift import lift

_CACHED_CONSTRAINTS = 64
# At the solution, a program and its function may differ by this share of their values.
_ROUNDING = 1e-13


class Imposed(NamedTuple):
    """The program's parameters are `params`, and then the sides as two rows."""

    constraints: Constraints
    params: tuple[Any, ...]
    # The functions, in a list if the user gave one.
    functions: Any
    # If the program is reused, their values at the fixed point.
    at_probe: Any = None

    def with_sides(self, sides: Any) -> TracedConstraints:
        return TracedConstraints(self.constraints, (*self.params, sides))


class _Trace(NamedTuple):
    imposed: Imposed
    # The fixed point, and the functions' values there when they were traced.
    probe: Any
    values: Any
    numbers_change: bool


@functools.lru_cache(_CACHED_CONSTRAINTS)
def _last_trace(*key: Hashable) -> list[_Trace | None]:
    return [None]


def with_constraints(call: Call, given: Any, may_reuse: bool) -> tuple[Call, Imposed | None]:
    """`None` if they have no entries."""
    start, is_list = call.data.start, type(given) in (list, tuple)
    layout = Layout.of(np.zeros(start.shape[-1], start.dtype))
    names = [f"constraints[{i}]" for i in range(len(given))] if is_list else ["constraints"]
    pairs = zip(given if is_list else [given], names, strict=True)
    functions, *sides = zip(*(read_constraint(*pair, layout) for pair in pairs), strict=True)
    imposed = impose(list(functions) if is_list else functions[0], call, may_reuse)
    if imposed is None:
        return call, None
    assert imposed.constraints.values is not None
    parts = list(zip(*sides, names, imposed.constraints.values.shapes, strict=True))
    is_own = any(np.ndim(a) > len(part[3]) and np.size(a) > 1 for part in parts for a in part[:2])
    batch = call.batch if is_own else ()
    flat = [flat_sides(low, high, name, batch + own, start.dtype) for low, high, name, own in parts]
    xp: Any = jnp if is_traced(flat) else np
    rows = [xp.stack([side.reshape(*batch, -1) for side in pair], -2) for pair in flat]
    data = call.data._replace(sides=xp.concatenate(rows, -1))
    return call._replace(data=data, leading=call.leading._replace(sides=len(batch))), imposed


def impose(functions: Any, call: Call, may_reuse: bool) -> Imposed | None:
    """Trace the functions, unless that has been done and they still give the same values."""
    start, lower, upper = call.data[-3:]
    p, is_shared = (
        first_start(start, lower, upper),
        lower is not None and not is_traced([lower, upper]),
    )
    box = Box(lower, upper) if is_shared and lower.ndim == upper.ndim == 1 else None
    codes = map(code_of, functions) if type(functions) is list else [None, code_of(functions)]
    last = _last_trace(*codes, p.size, p.dtype, box and np.stack(box).tobytes())
    old, numbers_change = last[0], False
    if old is not None:
        is_same = np.array_equal(_values(functions, old.probe), old.values)
        if may_reuse and is_same:
            return old.imposed._replace(functions=functions, at_probe=old.values)
        numbers_change = old.numbers_change or not is_same
    imposed = _trace(functions, p, box, numbers_change)
    if imposed is not None and not is_traced(imposed.params):
        # No entry is 0, 1 or like another, where a change could hide.
        probe = p + (abs(p) + (p == 0)) / np.sqrt(np.arange(99, 99 + p.size, dtype=p.dtype))
        probe = probe if box is None else np.fmin(probe, p + (box.upper - p) / 3)
        last[0] = _Trace(imposed, probe, _values(functions, probe), numbers_change)
    return imposed


def is_stale(imposed: Imposed, fit: Result) -> bool:
    """Whether a reused program differs from its functions at the solution."""
    if imposed.at_probe is None:
        return False
    values, plain = fit._binding.values, _values(imposed.functions, fit.x)
    terms = abs(values) + abs(imposed.at_probe)
    return plain.shape != values.shape or not (abs(plain - values) <= _ROUNDING * terms).all()


def remembered(fit: Result, imposed: Imposed, sides: Any) -> Result:
    """With the arrays of the constraints for each member, unless they are large."""
    fit = remembering(fit, imposed.with_sides(sides[(0,) * (sides.ndim - 2)]).params)
    if fit._binding.params is None:
        return fit
    spread = lambda a, own: np.array(np.broadcast_to(a, fit.status.shape + own))
    params = *(spread(a, np.shape(a)) for a in imposed.params), spread(sides, sides.shape[-2:])
    return dataclasses.replace(fit, _binding=dataclasses.replace(fit._binding, params=params))


def _trace(functions: Any, p: Any, box: Box | None, numbers_change: bool) -> Imposed | None:
    """With `numbers_change`, the numbers that they read are parameters, and compile nothing."""
    is_list = type(functions) is list
    given = [Constraint(fun, -np.inf) for fun in (functions if is_list else [functions])]
    traced = trace_constraints(given if is_list else given[0], p, Layout.of(p), box)
    if traced is None:
        return None
    (stated, params, _), example = traced, [jax.ShapeDtypeStruct(p.shape, p.dtype)]
    values: Callable[..., Any] = lambda inputs, _: stated.program(params, *inputs)[:1]
    values, numbers = numbers_as_input(values, example) if numbers_change else (values, ())
    function = lambda inputs, own: [*values(inputs, own[0]), *own[1]]
    program, params = lift(function, example, (numbers, np.zeros((2, stated.count), p.dtype)))
    return Imposed(dataclasses.replace(stated, program=program), params[:-1], functions)


def _values(functions: Any, p: np.ndarray) -> np.ndarray:
    each = functions if type(functions) is list else [functions]
    try:
        with np.errstate(all="ignore"):
            return np.concatenate([np.asarray(fun(p.copy()), float).ravel() for fun in each])
    except Exception:  # It needs a JAX array, or JAX is tracing. NaN equals nothing.
        return np.array([np.nan])
