"""The user's `f(x, *p)` as a program: traced if it can be, and otherwise called back."""

import functools
import inspect
import itertools
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnewton._inputs.foreign import cell_contents
from jaxnewton._tracing import host
from jaxnewton._tracing.lift import Program, lift
from jaxnewton._tracing.numpy_calls import call_with_stand_ins
from jaxnewton._tracing.walk import bind, interpret


class Model(NamedTuple):
    """`program(constants, p)`, or with `x` before `p` if that is an array, is `[f(x, *p)]`."""

    program: Program
    constants: tuple[Any, ...]


def parameter_names(f: Callable[..., Any]) -> tuple[str, ...]:
    """Those of the positional arguments after the first."""
    try:
        parameters = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):
        return ()
    return tuple(p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD)[1:]


def is_array(x: Any) -> bool:
    return isinstance(x, np.ndarray | jax.Array)


def trace_model(
    f: Callable[..., Any],
    x: Any,
    p: Any,
    shared_x: bool,
    numbers_change: bool = False,
    in_jax: bool = False,
) -> Model:
    """Tries f as JAX code and as NumPy code; and with a `shared_x`, also with x as a constant.

    With `numbers_change`, the numbers that f reads become constants too, and new ones compile
    nothing. Raises the error of the last attempt as NumPy code.
    """
    example = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in ((x, p) if is_array(x) else (p,))]

    def attempt(call: Callable[..., Any], fixed: bool) -> Model:
        def function(inputs: list[Any], _: Any) -> list[Any]:
            value = call(f, (x.copy() if is_array(x) else x) if fixed else inputs[0], *inputs[-1])
            if value is None or isinstance(value, dict):
                raise TypeError("It returns no array.")
            return [jnp.asarray(value)]

        traced = numbers_as_input(function, example) if numbers_change else (function, ())
        return Model(*lift(traced[0], example, traced[1]))

    choices = [False] * is_array(x) + [True] * (shared_x and not isinstance(x, jax.core.Tracer))
    calls = [call_with_stand_ins, lambda f, *args: f(*args)]
    # Stand-ins go first for NumPy's data, as they keep the user's arrays from JAX: see `_apply`.
    attempts = itertools.product(choices, calls[::-1] if in_jax else calls)
    errors: dict[Any, Exception] = {}
    for fixed, call in attempts:
        try:
            return attempt(call, fixed)
        except Exception as error:  # The user's code may raise anything at a tracer.
            errors[call] = error
    raise errors[call_with_stand_ins]


def numbers_as_input(function: Callable[..., Any], example: Any) -> tuple[Any, Any]:
    """The function with a vector of the floats in its program as a second argument; and that."""
    program, dtype = jax.make_jaxpr(function)(example, ()), example[-1].dtype
    numbers: list[Any] = []

    def is_number(value: Any, aval: Any) -> bool:
        return not aval.shape and aval.dtype == dtype and not isinstance(value, jax.core.Tracer)

    note = lambda value, aval: numbers.append(value) if is_number(value, aval) else None
    interpret(program, [None] * len(example), lambda e, _: [None] * len(e.outvars), note)

    def with_numbers(inputs: list[Any], vector: Any) -> list[Any]:
        entries = iter(vector)
        constant = lambda value, aval: next(entries) if is_number(value, aval) else value
        return interpret(program, inputs, lambda e, operands: bind(e, *operands), constant)

    return with_numbers, np.array(numbers, dtype)


def as_callback(f: Callable[..., Any], x: Any, p: Any, example: np.ndarray) -> Model:
    """For a fit that JAX transforms, where no loop in Python can call f."""
    inputs = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in ((x, p) if is_array(x) else (p,))]
    opaque = None if is_array(x) else x
    plain = lambda *arrays: f(arrays[0].copy() if opaque is None else opaque, *arrays[-1])
    function = lambda inputs, _: [host.called_back(plain, example.shape, example.dtype, *inputs)]
    return Model(*lift(function, inputs))


def code_of(f: Any, depth: int = 3) -> Any:
    """Equal for lambdas made in a loop, but not for one wrapper round two different functions."""
    if not callable(f):
        return f
    code, inner = getattr(f, "__code__", None), []
    if isinstance(f, functools.partial):
        code, inner = (len(f.args), *f.keywords), [f.func, *f.args, *f.keywords.values()]
    elif isinstance(f, types.FunctionType):
        inner = [
            *map(cell_contents, f.__closure__ or ()),
            *map(f.__globals__.get, f.__code__.co_names),
        ]
    else:
        inner = list(getattr(getattr(f, "__self__", f), "__dict__", {}).values())
    parts = [code_of(part, depth - 1) for part in inner if callable(part)] if depth else ()
    return code or type(f), *parts
