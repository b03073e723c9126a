"""The one way to read, run and rewrite a jaxpr, nested programs included."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from jax.extend.core import Literal, jaxprs_in_params

V = TypeVar("V")

# The primitives whose value is that of the program they hold. Their derivatives may be their own.
CALLS = frozenset(
    {"jit", "closed_call", "eval_jaxpr", "remat2", "custom_jvp_call", "custom_vjp_call"}
)


def equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def primitives(jaxpr: Any) -> set[str]:
    return {equation.primitive.name for equation in equations(jaxpr)}


def called(equation: Any) -> Any:
    """The program that an equation calls, or `None` if it is no call."""
    params = equation.params
    return (
        params.get("jaxpr", params.get("call_jaxpr")) if equation.primitive.name in CALLS else None
    )


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many constants and carries a `scan` has. Its parameters for them differ by version."""
    body = getattr(equation.params["jaxpr"], "jaxpr", equation.params["jaxpr"])
    fixed, carried = (
        sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))
        for outer, inner in ((equation.invars, body.invars), (equation.outvars, body.outvars))
    )
    return fixed - carried, carried


def size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def largest_array(jaxpr: Any) -> int:
    """The element count of the largest array that the program computes, and at least 1."""
    return max([1, *(size(v) for equation in equations(jaxpr) for v in equation.outvars)])


def variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def bind(equation: Any, *operands: Any) -> list[Any]:
    """Apply an equation to new operands."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def live_equations(jaxpr: Any, outputs: Sequence[Any]) -> list[tuple[Any, list[bool], set[Any]]]:
    """The equations that `outputs` need or that have an effect, in order.

    With each come which of its results are needed, and the variables that it is the last to read.
    """
    live, steps = set(variables(outputs)), []
    for equation in reversed(jaxpr.eqns):
        needed = [variable in live for variable in equation.outvars]
        if any(needed) or equation.effects:
            last_read = set(variables(equation.invars)) - live
            steps.append((equation, needed, last_read))
            live |= last_read
    return steps[::-1]


def interpret(
    program: Any,
    inputs: Sequence[V],
    apply: Callable[[Any, list[V]], Sequence[V]],
    constant: Callable[[Any, Any], V] = lambda value, aval: value,
    frame: dict[Any, V] | None = None,
) -> list[V]:
    """Run a jaxpr, open or closed, on values of any kind. Dead code is skipped.

    `apply(equation, operands)` gives an equation's results, and `constant(value, aval)` stands for
    a literal or a constant. A caller that passes `frame` can see in it the values still to be read.
    """
    jaxpr = getattr(program, "jaxpr", program)
    values = {} if frame is None else frame
    values.update(zip(jaxpr.invars, inputs, strict=True))
    for variable, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
        values[variable] = constant(value, variable.aval)

    def read(atom: Any) -> V:
        return constant(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

    steps = live_equations(jaxpr, jaxpr.outvars)
    for unread in set(values).difference(variables(jaxpr.outvars), *(last for _, _, last in steps)):
        del values[unread]
    for equation, needed, last_read in steps:
        results = apply(equation, list(map(read, equation.invars)))
        kept = zip(equation.outvars, results, needed, strict=True)
        values.update((variable, result) for variable, result, keep in kept if keep)
        for variable in last_read:
            del values[variable]
    return list(map(read, jaxpr.outvars))


def with_inner_programs(equation: Any, change: Callable[[Any], Any]) -> Any:
    """An equation with `change` applied to each program among its parameters."""

    def parameter(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(parameter, value))
        return change(value) if hasattr(value, "eqns") else value

    return equation.replace(params={key: parameter(v) for key, v in equation.params.items()})
