"""The user's `f(x, *p)` as a program: traced if it can be, and otherwise called back."""

import dataclasses
import inspect
import itertools
import weakref
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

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

        traced = _numbers_as_input(function, example) if numbers_change else (function, ())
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


def _numbers_as_input(function: Callable[..., Any], example: Any) -> tuple[Any, Any]:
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


class Plain:
    """Calls f as SciPy would. The solver asks for some points twice, so the last is remembered."""

    _numbers = itertools.count()
    # A compiled program finds f by its number, so that one program serves every f.
    alive: ClassVar["weakref.WeakValueDictionary[int, Plain]"] = weakref.WeakValueDictionary()

    def __init__(self, f: Callable[..., Any], x: Any) -> None:
        self.f, self.x = f, x
        self.error: Exception | None = None
        self._last: tuple[Any, Any] = (None, None)

    def __call__(self, x: Any, p: np.ndarray) -> Any:
        key, (last_key, value) = (p.tobytes(), is_array(x) and x.tobytes()), self._last
        if key != last_key:
            value = self.f(x.copy() if is_array(x) else x, *p)
            self._last = key, value
        return value

    def as_model(self, x: Any, p: Any, example: np.ndarray, outlives: bool) -> Model:
        """`outlives`: the program may run after this call of `curve_fit` has returned."""
        number = next(self._numbers) % 2**31
        self.alive[number] = self
        inputs = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in ((x, p) if is_array(x) else (p,))]
        shape = (1 + np.iscomplexobj(example), *example.shape)
        dtypes = tuple(a.dtype for a in inputs)
        callback = _Callback(shape, dtypes, self if outlives else None)

        def function(inputs: list[Any], number: Any) -> list[Any]:
            words = jax.ShapeDtypeStruct(host.words_shape(shape, p.dtype), np.uint32)
            given = (a if jnp.iscomplexobj(a) else host.to_words(a) for a in inputs)
            answer = jax.pure_callback(callback, words, number, *given, vmap_method="broadcast_all")
            parts = host.from_words(answer, p.dtype)
            return [parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]]

        return Model(*lift(function, inputs, np.array([number], np.int32)))


@dataclasses.dataclass(frozen=True)
class _Callback:
    # Of the real part, stacked on the imaginary one if there is one.
    shape: tuple[int, ...]
    dtypes: tuple[np.dtype, ...]
    own: Plain | None

    def __call__(self, number: Any, *words: Any) -> np.ndarray:
        """A callback costs as much as a hundred calls of a small f, so one serves a whole batch."""
        plain = self.own or Plain.alive[int(np.asarray(number).flat[0])]
        *x, p = (
            np.asarray(a) if dtype.kind == "c" else host.read_words(a, dtype)
            for a, dtype in zip(words, self.dtypes, strict=True)
        )
        parts = np.empty(p.shape[:-1] + self.shape, p.dtype)
        try:
            with np.errstate(all="ignore"), jax.enable_x64(p.dtype == np.float64):
                for i in np.ndindex(p.shape[:-1]):
                    value = np.asarray(plain(x[0][i] if x else plain.x, p[i]))
                    parts[i] = value if self.shape[0] == 1 else (value.real, value.imag)
        except Exception as error:
            plain.error = error  # XLA wraps it in an error of its own, which `Fitter` unwraps.
            raise
        return host.write_words(parts, p.dtype)
