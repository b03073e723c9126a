"""`Constraint`, and SciPy's ways to write one, checked and traced to one program."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._inputs.constants import Constants
from jaxnewton._inputs.layout import Layout
from jaxnewton._problem import differences
from jaxnewton._problem.black_box import just_inside
from jaxnewton._problem.box import Box
from jaxnewton._problem.constraints import Constraints
from jaxnewton._problem.objective import Params, flat_example, is_about_tracers
from jaxnewton._problem.problem import ProblemSpec
from jaxnewton._tracing.host import called_back
from jaxnewton._tracing.lift import Program, lift
from jaxnewton._tracing.numpy_calls import call_with_stand_ins


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraint:
    """`lower <= fun(x) <= upper`, entry by entry. Equal sides make an equality.

    `fun` takes `x` alone, shaped like `x0`, and returns a number or an array. It may close over
    traced values. The sides broadcast to its result, and may be traced and batched. `None` and
    infinity leave a side open.

    >>> distance = lambda x: jnp.sum((x - jnp.array([3.0, 4.0])) ** 2)
    >>> res = jn.minimize(distance, [0.0, 0.0], constraints=jn.Constraint(jnp.sum, upper=1))
    >>> print(res.x, res.multipliers)
    [0. 1.] -6.0
    """

    fun: Callable[[Any], Any] = dataclasses.field(metadata={"static": True})
    lower: Any = None
    upper: Any = None


class TracedConstraints(NamedTuple):
    constraints: Constraints
    params: tuple[Any, ...]
    # Traces them again inside `shard_map`, for an x that differs along the given axes.
    varied: Callable[[frozenset[Any]], Any] | None = None


class _Part(NamedTuple):
    """One constraint: a program of its parameters and the flat x, and its flat sides."""

    program: Program
    params: tuple[Any, ...]
    sides: tuple[Any, Any]
    is_black_box: bool


def is_given(constraints: Any) -> bool:
    """SciPy's default is an empty tuple."""
    return constraints is not None and not (type(constraints) in (list, tuple) and not constraints)


def trace_constraints(
    given: Any,
    x0: Any,
    layout: Layout,
    box: Box | None,
    constants: Constants | None = None,
    axes: frozenset[Any] = frozenset(),
) -> TracedConstraints | None:
    """Check the `constraints` argument, as far as it is not traced. `None` if there are none."""
    if isinstance(given, TracedConstraints) or not is_given(given):
        return given or None
    is_list, parts, names = type(given) in (list, tuple), [], []
    example = flat_example(layout, axes)
    for i, item in enumerate(given if is_list else [given]):
        name = f"constraints[{i}]" if is_list else "constraints"
        fun, lower, upper = read_constraint(item, name, layout)
        of_x = constants.given_to(fun) if constants else fun
        program, params, is_black_box = _trace(of_x, name, x0, layout, box, example)
        sides = flat_sides(lower, upper, name, _shape(program), layout.dtype)
        parts.append(_Part(program, params, sides, is_black_box))
        own = getattr(fun, "__name__", "")
        names.append(f"{name} ({own})" if own.isidentifier() else name)

    def joined(x: Array, arrays: Any) -> list[Array]:
        values = [
            part.program(own[0], x)[0].ravel() for part, own in zip(parts, arrays, strict=True)
        ]
        return list(map(jnp.concatenate, (values, *zip(*(own[1] for own in arrays), strict=True))))

    shapes = tuple(_shape(part.program) for part in parts)
    structure = jax.tree.structure([0] * len(parts) if is_list else 0)
    values = Layout(structure, shapes, (layout.dtype,) * len(parts))
    if not values.n:
        return None
    program, params = lift(joined, example, [part[1:3] for part in parts])
    by_differences = any(part.is_black_box for part in parts)
    constraints = Constraints(program, values.n, by_differences, values, tuple(names))
    varied = functools.partial(trace_constraints, given, x0, layout, box, constants)
    return TracedConstraints(constraints, params, varied)


def constrained(
    spec: ProblemSpec, params: Params, traced: TracedConstraints | None
) -> tuple[ProblemSpec, Params]:
    if traced is None:
        return spec, params
    axes = spec.objective.varying_axes
    constraints, own, _ = traced.varied(axes) if axes and traced.varied else traced
    objective = dataclasses.replace(spec.objective, constraints=constraints)
    return dataclasses.replace(spec, objective=objective), params._replace(constraints=own)


def read_constraint(item: Any, name: str, layout: Layout) -> tuple[Callable[[Any], Any], Any, Any]:
    """A function and its sides. SciPy's derivatives are not needed."""
    if isinstance(item, Mapping):
        kind = str(item.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in item:
            raise ValueError(
                f'{name} is a dict, so it needs a "fun", and a "type" that is "eq" or "ineq". It '
                f"has the keys {list(item)}, and the type {item.get('type')!r}."
            )
        fun, lower, upper = item["fun"], 0, 0 if kind == "eq" else None
        if len(args := item.get("args", ())) and callable(fun):
            fun = functools.wraps(fun)(lambda x: item["fun"](x, *args))
    elif isinstance(item, Constraint):
        fun, lower, upper = item.fun, item.lower, item.upper
        if lower is None and upper is None:
            raise ValueError(f"{name} has no side. Give lower, upper, or both for an equality.")
    elif all(hasattr(item, field) for field in ("lb", "ub")) and {"A", "fun"} & {*vars(item)}:
        fun = _product(item.A, name, layout) if hasattr(item, "A") else item.fun
        lower, upper = item.lb, item.ub
        if np.any(getattr(item, "keep_feasible", False)):
            _warn(f"keep_feasible of {name} is ignored. Only bounds are met at every evaluation.")
    else:
        raise TypeError(
            f"{name} must be a jaxnewton.Constraint, or SciPy's LinearConstraint, "
            f"NonlinearConstraint or dict, not a {type(item).__name__}. Write "
            "jaxnewton.Constraint(fun, lower, upper), and pass bounds on x itself as bounds."
        )
    if not callable(fun):
        raise TypeError(f"The fun of {name} must be a function of x, not {fun!r}.")
    return fun, lower, upper


def _product(matrix: Any, name: str, layout: Layout) -> Callable[[Any], Array]:
    dense = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, layout.dtype)
    if dense.shape[-1] != layout.n:
        raise ValueError(
            f"The matrix of {name} has {dense.shape[-1]} columns, but x0 has {layout.n} numbers. "
            "Give it a column for each."
        )
    flat = lambda x: layout.flatten(Constants.of(x).remove(x))
    return lambda x: jnp.matmul(dense, flat(x), precision="highest")


def _trace(
    fun: Callable[[Any], Any], name: str, x0: Any, layout: Layout, box: Box | None, example: Any
) -> tuple[Program, tuple[Any, ...], bool]:
    """As it is; or else with its NumPy calls sent to JAX; or else as a black box."""

    def traced(call: Callable[[Any], Any]) -> tuple[Program, tuple[Any, ...]]:
        flat = lambda x, _: [_as_values(call(layout.unflatten(x)), name, layout.dtype, jnp)]
        return lift(flat, example, (), fun)

    try:
        return *traced(fun), False
    except Exception as error:
        if not is_about_tracers(error):
            raise
    try:
        return *traced(functools.partial(call_with_stand_ins, fun)), False
    except Exception:  # If it is the user's own, the plain call below raises it again.
        program, params = _trace_black_box(fun, name, x0, layout, box, example)
    _warn(
        f"{name} cannot be traced by JAX, so it is called from Python and differenced. For speed "
        "and exact derivatives, write it with jax.numpy."
    )
    return program, params, True


def _trace_black_box(
    fun: Callable[[Any], Any], name: str, x0: Any, layout: Layout, box: Box | None, example: Any
) -> tuple[Program, tuple[Any, ...]]:
    is_concrete = not any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves((x0, box)))
    start = layout.flatten(x0, np) if is_concrete else np.ones(layout.n, layout.dtype)
    on_host = lambda x: _as_values(fun(layout.unflatten(x)), name, layout.dtype, np)
    with np.errstate(all="ignore"), jax.core.eval_context():
        shape = on_host(
            just_inside(start, *map(np.asarray, box if box and is_concrete else ()))
        ).shape
    call = differences.with_derivative(lambda x: called_back(on_host, shape, layout.dtype, x))

    def flat(x: Array, given: Any) -> list[Array]:
        size = jnp.abs(layout.flatten(given[0]))
        return [call(x, jnp.where(size > 0, size, 1), given[1])]

    return lift(flat, example, (x0, box))


def _as_values(result: Any, name: str, dtype: np.dtype, xp: Any) -> Any:
    try:
        values = xp.asarray(result)
    except (TypeError, ValueError):
        values = None
    if values is None or values.dtype.kind not in "iuf":
        found = type(result).__name__ if values is None else f"array of {values.dtype}"
        raise TypeError(
            f"The fun of {name} must return a real number or one array of them, but returned a "
            f"{found}. Return the quantity that is limited, and give its limits as the sides."
        )
    return values.astype(dtype)


def flat_sides(lower: Any, upper: Any, name: str, shape: Any, dtype: np.dtype) -> tuple[Any, Any]:
    def flat(side: Any, which: str, open_end: float) -> Any:
        xp = jnp if any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(side)) else np
        try:
            array = xp.asarray(open_end if side is None else side, dtype)
        except (TypeError, ValueError):
            raise TypeError(f"The {which} side of {name} must be numbers, not {side!r}.") from None
        try:
            return xp.broadcast_to(array.reshape(()) if array.size == 1 else array, shape).ravel()
        except ValueError:
            raise ValueError(
                f"The {which} side of {name} has shape {array.shape}, but its fun returns shape "
                f"{shape}. Give one number, or that shape. For a batch of sides, use jax.vmap."
            ) from None

    sides = flat(lower, "lower", -np.inf), flat(upper, "upper", np.inf)
    if all(isinstance(side, np.ndarray) for side in sides) and (wrong := Box(*sides).invalid).any():
        first = np.argmax(wrong)
        place = f" in entry {list(map(int, np.unravel_index(first, shape)))}" if shape else ""
        raise ValueError(
            f"{name} has the lower side {sides[0][first]} and the upper side {sides[1][first]}"
            f"{place}, which no number lies between. The order is fun, lower, upper."
        )
    return sides


def _shape(program: Program) -> tuple[int, ...]:
    return tuple(program.jaxpr.outvars[0].aval.shape)


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=5)
