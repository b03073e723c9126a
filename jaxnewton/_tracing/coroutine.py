"""Run a JAX function that asks questions, and answer them with a function that keeps a state.

A solver sees its objective as a pure function, and calls it in several places. Run this way, the
objective can remember its earlier calls. Outside `jit` the objective is also the only thing to be
compiled, and only once: the solver's few small arrays are worked in NumPy.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive, jaxprs_in_params
from jax.interpreters import batching

from jaxnewton._tracing.host import is_staging
from jaxnewton._tracing.in_numpy import apply_in_numpy
from jaxnewton._tracing.walk import CALLS, bind, interpret, primitives, scan_counts

T = TypeVar("T")
Answer = Callable[[Any, Array], tuple[Any, Sequence[Array]]]
# The state of the answers, and a list of arrays.
_Carry = tuple[Any, list[Any]]

_question = Primitive("jaxnewton_question")
_question.multiple_results = True
_question.def_abstract_eval(lambda x: [x.update(shape=(), weak_type=False), x])


def ask(x: Array) -> list[Array]:
    """Stands for a value and a gradient at `x`, inside a function that `run` runs."""
    return list(_question.bind(x))


def _ask_in_turn(operands: Sequence[Array], axes: Sequence[int]) -> tuple[Any, tuple[int, int]]:
    return lax.map(ask, jnp.moveaxis(operands[0], axes[0], 0)), (0, 0)


batching.primitive_batchers[_question] = _ask_in_turn


def is_traced(tree: Any) -> bool:
    """Whether a computation on these arrays cannot be carried out now."""
    return is_staging() or any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(tree))


def run(function: Callable[[], Any], answer: Answer, state: Any, reads: Any) -> tuple[Any, Any]:
    """`function()` and the last state, where `answer(state, x)` is the next state and `ask(x)`.

    `reads` holds the arrays that `answer` closes over.
    """
    with jax.disable_jit(False), jax.debug_nans(False):
        program, shapes = jax.make_jaxpr(function, return_shape=True)()
        now = not is_traced((program.consts, state, reads))
    with np.errstate(all="ignore"), jax.debug_nans(False):
        state, outputs = _Runner(answer, now).program(program, state, [])
    outputs = [jax.device_put(np.asarray(a)) for a in outputs] if now else outputs
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs), state


def uncompiled(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, which asks nothing. Outside `jit` it is worked in NumPy."""
    outputs: T = run(lambda: function(*arguments), lambda state, _: (state, ()), None, None)[0]
    return outputs


def _asks(equation: Any) -> bool:
    return any(_question.name in primitives(inner) for inner in jaxprs_in_params(equation.params))


@dataclasses.dataclass(frozen=True)
class _Runner:
    answer: Answer
    now: bool

    def program(self, program: Any, state: Any, inputs: Sequence[Any]) -> _Carry:
        def apply(equation: Any, operands: list[Any]) -> Sequence[Any]:
            nonlocal state
            if equation.primitive is _question:
                state, answers = self.answer(state, *operands)
                return answers
            nested = _NESTED.get(equation.primitive.name)
            if nested and (self.now or _asks(equation)):
                state, outputs = nested(self, equation, state, operands)
                return outputs
            return apply_in_numpy(equation, operands) if self.now else bind(equation, *operands)

        def constant(value: Any, aval: Any) -> Any:
            return np.asarray(value, aval.dtype) if self.now else value

        outputs = interpret(program, inputs, apply, constant)
        return state, outputs

    def call(self, equation: Any, state: Any, operands: list[Any]) -> _Carry:
        (called,) = (value for value in equation.params.values() if hasattr(value, "eqns"))
        return self.program(called, state, operands)

    def cond(self, equation: Any, state: Any, operands: list[Any]) -> _Carry:
        index, *inputs = operands
        branches = [functools.partial(self.program, b) for b in equation.params["branches"]]
        if self.now:
            return branches[int(index)](state, inputs)
        carry: _Carry = lax.switch(index, branches, state, inputs)
        return carry

    def loop(self, equation: Any, state: Any, operands: list[Any]) -> _Carry:
        params = equation.params
        split, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def goes_on(carry: _Carry) -> Any:
            return self.program(params["cond_jaxpr"], carry[0], operands[:split] + carry[1])[1][0]

        def body(carry: _Carry) -> _Carry:
            return self.program(params["body_jaxpr"], carry[0], operands[split:end] + carry[1])

        carry = state, operands[end:]
        if not self.now:
            return lax.while_loop(goes_on, body, carry)
        while goes_on(carry):
            carry = body(carry)
        return carry

    def scan(self, equation: Any, state: Any, operands: list[Any]) -> _Carry:
        params, (split, carried) = equation.params, scan_counts(equation)
        consts, xs = operands[:split], operands[split + carried :]

        def body(carry: _Carry, x: list[Any]) -> tuple[_Carry, list[Any]]:
            state, outputs = self.program(params["jaxpr"], carry[0], consts + carry[1] + x)
            return (state, outputs[:carried]), outputs[carried:]

        carry, length = (state, operands[split : split + carried]), params["length"]
        if not self.now:
            carry, ys = lax.scan(body, carry, xs, length, params["reverse"])
            return carry[0], carry[1] + ys
        ys = [np.empty(v.aval.shape, v.aval.dtype) for v in equation.outvars[carried:]]
        for i in range(length)[:: -1 if params["reverse"] else 1]:
            carry, rows = body(carry, [x[i] for x in xs])
            for y, row in zip(ys, rows, strict=True):
                y[i] = row
        return carry[0], carry[1] + ys


_NESTED: dict[str, Callable[..., _Carry]] = {
    **dict.fromkeys([*CALLS, "custom_vmap_call"], _Runner.call),
    "cond": _Runner.cond,
    "while": _Runner.loop,
    "scan": _Runner.scan,
}
