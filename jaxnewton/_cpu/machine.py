"""The interpreter: runs a jaxpr, written for one lane, on scalars or on arrays as size dictates."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxnewton._cpu import arrays, control, marks, scalars
from jaxnewton._cpu.arrays import Laned
from jaxnewton._cpu.values import Value, Values
from jaxnewton._tracing.walk import bind, called, interpret, largest_array, primitives

OPERATION = "jaxnewton_operation"


class Machine(Values):
    def run(self, program: Any, inputs: Sequence[Value], whole: bool = False) -> list[Value]:
        """With `whole`, nothing in this program dissolves."""

        def constant(value: Any, aval: Any) -> Value:
            is_literal = not isinstance(value, jax.Array) and aval.dtype in scalars.DTYPES
            return Value(aval, Laned(np.asarray(value, aval.dtype) if is_literal else value, None))

        self._frames.append({})
        apply = functools.partial(self._apply, whole=whole)
        outputs = interpret(program, inputs, apply, constant, self._frames[-1])
        self._frames.pop()
        return outputs

    def run_as_written(self, program: Any, inputs: Sequence[Value | None]) -> list[Value]:
        """Leave a program to `jax.vmap`. `None` stands for an input that it does not read."""
        laned = [Laned(None, None) if value is None else self.laned(value) for value in inputs]
        run = lambda *arrays: interpret(program, arrays, lambda e, operands: bind(e, *operands))
        if self.lanes is not None:
            run = jax.vmap(run, [value.axis for value in laned], -1, axis_size=self.lanes)
        return list(map(self.with_lanes, program.out_avals, run(*(value.array for value in laned))))

    def _apply(self, equation: Any, inputs: list[Value], whole: bool) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        avals = [variable.aval for variable in equation.outvars]
        if name in ("reshard", "stop_gradient"):  # No array is split or differentiated here.
            return inputs
        if name == OPERATION:
            return list(params["operation"].run(self, inputs))
        if _is_transparent(equation):
            marked = params.get("name") == marks.WHOLE_ARRAYS
            return self.run(called(equation), inputs, whole or marked)
        if name == "cond" and params.get("branches_platforms") is None:
            return self._branch(equation, inputs, whole)
        if name == "while" and not whole and self._enters(equation):
            return control.loop(self, Machine._run_in_loop, equation, inputs)
        if not whole and self._dissolves(equation):
            outputs = scalars.evaluate(self.graph, equation, list(map(self.nodes, inputs)))
            return list(map(Value.of_nodes, avals, outputs))
        return list(
            map(Value, avals, arrays.evaluate(equation, list(map(self.laned, inputs)), self.lanes))
        )

    def _enters(self, loop: Any) -> bool:
        """A loop that evaluates a model, or that only waits for a flag, as a rare branch does."""
        test, body = loop.params["cond_jaxpr"], loop.params["body_jaxpr"]
        is_small = self.limit > 1 and all(self.is_small(v.aval) for v in loop.outvars)
        return is_small and (not test.eqns or OPERATION in primitives(body))

    def _run_in_loop(self, program: Any, inputs: Sequence[Value]) -> list[Value]:
        known = scalars.DISSOLVABLE.union((OPERATION, "jit", "dynamic_slice"))
        dissolves = largest_array(program) <= self.limit and primitives(program) <= known
        return (self.run if dissolves else self.run_as_written)(program, inputs)

    def _dissolves(self, equation: Any) -> bool:
        variables = (*equation.invars, *equation.outvars)
        has_rule = equation.primitive.name in scalars.DISSOLVABLE or scalars.is_lookup(equation)
        return has_rule and all(self.is_small(v.aval) for v in variables)

    def _branch(self, equation: Any, inputs: list[Value], whole: bool) -> list[Value]:
        """Lanes take every branch and select. So does one solve, where the branches are cheap."""
        (index, *operands), branches = inputs, equation.params["branches"]
        if self.lanes is None and not all(map(self._is_cheap, branches)):
            return control.switch(
                self, functools.partial(Machine.run, whole=whole), equation, inputs
            )
        results = (self.run(branch, operands, whole) for branch in branches)
        return [control.merge(self, index, cases, whole) for cases in zip(*results, strict=True)]

    def _is_cheap(self, program: Any) -> bool:
        def is_cheap(equation: Any) -> bool:
            name, params = equation.primitive.name, equation.params
            if name == OPERATION:
                return bool(params["operation"].is_cheap)
            if _is_transparent(equation):
                return params.get("name") != marks.WHOLE_ARRAYS and self._is_cheap(called(equation))
            if name == "cond":
                return all(map(self._is_cheap, params["branches"]))
            return self._dissolves(equation)

        return all(map(is_cheap, program.eqns))


def _is_transparent(equation: Any) -> bool:
    is_call = equation.primitive.name in ("jit", "custom_jvp_call")
    return is_call and equation.params.get("name") != marks.OPAQUE
