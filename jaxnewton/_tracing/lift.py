"""Turn a Python function into a program with no hidden inputs.

Everything that the function closes over, tracers included, comes out as an explicit parameter.
Only then can `custom_jvp` differentiate with respect to it and `custom_vmap` batch it.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr

from jaxnewton._inputs.foreign import with_plain_arrays
from jaxnewton._inputs.layout import is_numeric_array
from jaxnewton._inputs.rounding import warn_if_rounded
from jaxnewton._inputs.tables import is_table, trace_with_tables
from jaxnewton._tracing.fingerprint import fingerprint
from jaxnewton._tracing.host import always_calls_host

# A solve takes two derivatives. One that may itself be differentiated takes more.
_ORDER_OF_A_SOLVE = 2
_ORDER_UNDER_TRANSFORMATION = 4


@dataclasses.dataclass(frozen=True)
class Program:
    """A jaxpr from `(*params, *inputs)` to a list of arrays, equal to others by content."""

    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    key: Hashable = dataclasses.field(repr=False)

    @functools.cached_property
    def calls_host(self) -> bool:
        return always_calls_host(self.jaxpr)

    def __call__(self, params: Sequence[Any], *inputs: Any) -> list[jax.Array]:
        return jax.core.eval_jaxpr(self.jaxpr, (), *params, *inputs)


def lift(
    function: Callable[[Any, Any], list[Any]], example: Any, args: Any = (), source: Any = None
) -> tuple[Program, tuple[Any, ...]]:
    """Trace `function(example, args)`. Returns the program and the values of its parameters.

    `source` is the user's function inside it.
    """
    try:
        return _lift(function, example, args, source)
    except (TypeError, ValueError):
        given = function, args
        if (converted := with_plain_arrays(given)) is not given:
            with contextlib.suppress(Exception):  # The first error is about the user's own objects.
                return _lift(converted[0], example, converted[1], source)
        raise


def _lift(
    function: Callable[[Any, Any], list[Any]], example: Any, args: Any, source: Any
) -> tuple[Program, tuple[Any, ...]]:
    leaves, structure = jax.tree.flatten(args)
    trace = functools.partial(_trace, function, example, structure)
    has_tables = any(map(is_table, leaves))
    jaxpr, params = trace_with_tables(trace, leaves, source) if has_tables else trace(leaves)
    if source is not None:
        warn_if_rounded(source, args, params)
    transformed = any(isinstance(param, jax.core.Tracer) for param in params)
    order = _ORDER_UNDER_TRANSFORMATION if transformed else _ORDER_OF_A_SOLVE
    return Program(jaxpr, fingerprint(jaxpr, order)), params


def _trace(
    function: Callable[[Any, Any], list[Any]], example: Any, structure: Any, leaves: list[Any]
) -> tuple[Any, tuple[Any, ...]]:
    """Trace as many leaves as the function allows, since new values of those compile nothing.

    A function that uses a float in an `if`, or an array as a NumPy mask, fails until that kind of
    leaf is passed as it is. Integers and booleans always are: traced, `10**-k` would be wrong.
    """

    def trace(positions: tuple[int, ...]) -> tuple[Any, tuple[Any, ...]]:
        def explicit(traced: list[Any], inputs: Any) -> list[Any]:
            replaced = dict(zip(positions, traced, strict=True))
            merged = [replaced.get(i, leaf) for i, leaf in enumerate(leaves)]
            return function(inputs, jax.tree.unflatten(structure, merged))

        traced = [leaves[i] for i in positions]
        closed = jax.make_jaxpr(explicit)(traced, example)
        return without_constants(closed.jaxpr), (*closed.consts, *traced)

    arrays = tuple(
        i
        for i, leaf in enumerate(leaves)
        if is_numeric_array(leaf) and not isinstance(leaf, np.integer | np.bool_)
    )
    with_floats = tuple(sorted({*arrays, *(i for i, a in enumerate(leaves) if type(a) is float)}))
    *choices, last = dict.fromkeys([with_floats, arrays, ()])
    for positions in choices:
        with contextlib.suppress(Exception):
            return trace(positions)
    return trace(last)


def without_constants(jaxpr: Any) -> Any:
    """The jaxpr is cached, so it must hold neither the user's data nor tracers."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    names = jaxpr.debug_info._replace(arg_names=None)
    return Jaxpr([], inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names)
