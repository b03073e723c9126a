"""A hashable summary of a jaxpr, equal for two traces that compute the same thing.

The objective is traced on every call and compiled once per fingerprint. So a fresh lambda costs no
compilation, and an objective whose globals or attributes have changed is never served stale.
A jaxpr holds its custom derivative rules as closures, so each is traced to show what it does.
One that cannot be traced on its own is known by all that its closure holds.
"""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jax.interpreters.partial_eval import DynamicJaxprTracer

from jaxnewton._tracing.host import is_staging
from jaxnewton._tracing.python_keys import ByIdentity, python_key
from jaxnewton._tracing.reachable import Unreadable, snapshot
from jaxnewton._tracing.walk import bind, equations

# The key of an ODE solver takes megabytes, and a fresh vector field makes a new one at each call.
_CACHED_SMALL, _CACHED_LARGE, _LARGE_PROGRAM = 512, 8, 100
# A rule with more operands than this that may each lack a tangent is never taken for another.
_MAX_CHOICES = 4
# The names of our own jitted functions, which are never made afresh and whose rules are large.
_stable_calls: set[str] = set()


def stable(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that is jitted once for all: JAX's cache then tells its traces apart."""
    function.__name__ = f"jaxnewton_{function.__name__.lstrip('_')}"
    _stable_calls.add(function.__name__)
    return function


def fingerprint(jaxpr: Any, order: int) -> Hashable:
    """Equal for two programs whose derivatives up to `order` are computed alike."""
    return _Reader(order, functools.cache(is_staging)).program(jaxpr)


@dataclasses.dataclass(frozen=True)
class _Reader:
    order: int
    staging: Callable[[], bool] = dataclasses.field(compare=False)
    in_large_program: bool = False

    def program(self, program: Any) -> Hashable:
        jaxpr = getattr(program, "jaxpr", program)
        numbers: dict[Any, int] = {}

        def name(variable: Any) -> Hashable:
            if isinstance(variable, Literal):
                return variable.aval, _array_key(variable.val)
            return numbers.setdefault(variable, len(numbers))

        inputs = tuple((name(v), v.aval) for v in (*jaxpr.constvars, *jaxpr.invars))
        body = tuple(
            (self._operation(equation), *map(name, (*equation.invars, *equation.outvars)))
            for equation in jaxpr.eqns
        )
        constants = tuple(map(self._constant, getattr(program, "consts", ())))
        return inputs, body, tuple(map(name, jaxpr.outvars)), constants

    def _operation(self, equation: Any) -> Hashable:
        primitive, params = equation.primitive, equation.params
        if primitive.name in _RULES:
            bodies = (self.program(value) for value in params.values() if hasattr(value, "eqns"))
            return primitive, *bodies, self._rule(equation)
        if primitive.name == "jit":
            if params["name"] in _stable_calls:
                return ByIdentity(params["jaxpr"])
            params = {**params, "jaxpr": self._called(params["jaxpr"])}
        return primitive, *((key, self._parameter(value)) for key, value in params.items())

    def _rule(self, equation: Any) -> Hashable:
        if not self.order:
            return None
        readings = [self._traced_rule, self._rule_as_written]
        # A rule that is told of zero tangents is traced for each choice of them, and so is each
        # rule in each trace. A large program has hundreds of rules, and JAX keeps every trace.
        has_choices = equation.params.get("symbolic_zeros") and len(_real(equation.invars)) > 1
        if has_choices or self.in_large_program:
            readings.reverse()
        for read in readings:
            with contextlib.suppress(Unreadable):
                return read(equation)
        return ByIdentity(equation)

    def _traced_rule(self, equation: Any) -> Hashable:
        # An equation that was run again lists its constants as ordinary leading operands.
        for first in range(equation.params.get("num_consts", 0), len(equation.invars) + 1):
            apply = functools.partial(_RULES[equation.primitive.name], equation, first)
            try:
                traced = jax.make_jaxpr(apply)(*(v.aval for v in equation.invars))
            except Exception as error:  # JAX raises many types for a rule that refuses a tangent.
                if "closed-over" in str(error):
                    continue
                break
            return dataclasses.replace(self, order=self.order - 1).program(traced)
        raise Unreadable

    def _rule_as_written(self, equation: Any) -> Hashable:
        key_of = lambda value: (self._called if hasattr(value, "eqns") else self._constant)(value)
        return snapshot([v for v in equation.params.values() if not hasattr(v, "eqns")], key_of)

    def _constant(self, array: Any) -> Hashable:
        # With nothing being staged, such a tracer is left from a finished trace: it is only a type.
        is_spent = isinstance(array, DynamicJaxprTracer) and not self.staging()
        return array.aval if is_spent else _array_key(array)

    def _called(self, program: Any) -> Hashable:
        """JAX reuses a jitted function's jaxpr, and its derivatives, so one reading is enough."""
        called = ByIdentity(program)
        if _is_large(called):
            return _large_summary(dataclasses.replace(self, in_large_program=True), called)
        return _small_summary(self, called)

    def _parameter(self, value: Any) -> Hashable:
        if hasattr(value, "eqns"):
            return self.program(value)
        if isinstance(value, tuple):
            return tuple(map(self._parameter, value))
        if isinstance(value, np.ndarray | jax.Array):
            return _array_key(value)
        return python_key(value, self.staging)


@dataclasses.dataclass(frozen=True)
class _Summary:
    """A key that is hashed only once."""

    digest: int
    key: Hashable = dataclasses.field(hash=False)


def _summary(reader: _Reader, program: ByIdentity) -> _Summary:
    key = reader.program(program.value)
    return _Summary(hash(key), key)


_small_summary = functools.lru_cache(_CACHED_SMALL)(_summary)
_large_summary = functools.lru_cache(_CACHED_LARGE)(_summary)


@functools.lru_cache(_CACHED_SMALL)
def _is_large(program: ByIdentity) -> bool:
    jaxpr = getattr(program.value, "jaxpr", program.value)
    return next(itertools.islice(equations(jaxpr), _LARGE_PROGRAM, None), None) is not None


def _array_key(array: Any) -> Hashable:
    if isinstance(array, jax.core.Tracer) or not getattr(array, "is_fully_addressable", True):
        return ByIdentity(array)
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            array = jax.random.key_data(array)
    array = np.asarray(array)
    content = array.tobytes()
    return array.dtype, array.shape, hashlib.sha256(content).digest() if array.ndim else content


def _real(operands: Any) -> list[int]:
    """The positions of those that have derivatives."""
    return [i for i, a in enumerate(operands) if jnp.issubdtype(a.aval.dtype, jnp.inexact)]


def _uses(equation: Any, first: int, operands: Any) -> Iterator[tuple[Any, list[Any]]]:
    """The equation as a function of some operands that have derivatives, and those operands.

    A rule that is told which tangents are zero may do something else for each choice of them.
    """
    real = [i for i in _real(operands) if i >= first]
    fewest = 1 if equation.params.get("symbolic_zeros") else len(real)
    if len(real) - fewest >= _MAX_CHOICES:
        raise NotImplementedError

    def function(chosen: tuple[int, ...], *values: Any) -> list[Any]:
        replaced = dict(zip(chosen, values, strict=True))
        outputs = bind(equation, *(replaced.get(i, a) for i, a in enumerate(operands)))
        return [a for a in outputs if jnp.issubdtype(a.dtype, jnp.inexact)]

    for count in range(fewest, len(real) + 1):
        for chosen in itertools.combinations(real, count):
            yield functools.partial(function, chosen), [operands[i] for i in chosen]


def _distinct(values: list[Any]) -> list[Any]:
    """Tangents that a trace tells from the values, or `x * dy` would look like `dx * y`."""
    return [-value for value in values]


def _forward_rule(equation: Any, first: int, *operands: Any) -> Any:
    return [jax.jvp(f, real, _distinct(real)) for f, real in _uses(equation, first, operands)]


def _reverse_rule(equation: Any, first: int, *operands: Any) -> Any:
    traced = (jax.vjp(f, *real) for f, real in _uses(equation, first, operands))
    return [(outputs, pull_back(_distinct(outputs))) for outputs, pull_back in traced]


def _batching_rule(equation: Any, _: int, *operands: Any) -> Any:
    first = len(operands) - equation.params["in_tree"].children()[1].num_leaves
    pairs = [jnp.stack([a, a]) for a in operands[first:]]
    return jax.vmap(functools.partial(bind, equation, *operands[:first]))(*pairs)


_RULES: dict[str, Callable[..., Any]] = {
    "custom_jvp_call": _forward_rule,
    "custom_vjp_call": _reverse_rule,
    "custom_vmap_call": _batching_rule,
}
