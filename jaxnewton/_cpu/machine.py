"""The interpreter: runs a jaxpr, written for one lane, on scalars or on arrays as size dictates."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxnewton._cpu import arrays, kernel, marks, scalars
from jaxnewton._cpu.arrays import Laned
from jaxnewton._cpu.scalars import Node
from jaxnewton._tracing.walk import equations

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_DTYPES = frozenset(map(np.dtype, ("bool", "int32", "int64", "float32", "float64")))


@dataclasses.dataclass(eq=False)
class Value:
    """A variable of the program, as an array or as nodes. The other form comes on demand."""

    aval: Any
    laned: Laned | None = None
    nodes: np.ndarray | None = None


class Machine:
    """Arrays of up to `limit` elements dissolve. With `lanes=None` there is no lane axis."""

    def __init__(self, lanes: int | None, limit: int) -> None:
        self.lanes, self.limit = lanes, limit
        self.lane_shape = () if lanes is None else (lanes,)
        self.graph = scalars.Graph()
        self._frames: list[dict[Any, Value]] = []

    def run(
        self, program: Any, inputs: Sequence[Value], dissolve: bool | None = None
    ) -> list[Value]:
        """`dissolve` overrides the choice by size, for the whole of this program."""
        jaxpr = program.jaxpr
        frame = dict(zip(jaxpr.invars, inputs, strict=True))
        frame.update(
            (v, Value(v.aval, Laned(c, None)))
            for v, c in zip(jaxpr.constvars, program.consts, strict=True)
        )
        last_use = {
            v: e for e in jaxpr.eqns for v in (*e.outvars, *e.invars) if not isinstance(v, Literal)
        }
        last_use.update((v, None) for v in jaxpr.outvars if not isinstance(v, Literal))

        def read(variable: Any) -> Value:
            aval = variable.aval
            if isinstance(variable, Literal):
                return Value(aval, Laned(np.asarray(variable.val, aval.dtype), None))
            return frame[variable]

        self._frames.append(frame)
        for equation in jaxpr.eqns:
            outputs = self._apply(equation, list(map(read, equation.invars)), dissolve)
            frame.update(zip(equation.outvars, outputs, strict=True))
            for variable in (*equation.invars, *equation.outvars):
                if not isinstance(variable, Literal) and last_use[variable] is equation:
                    frame.pop(variable, None)
        self._frames.pop()
        return list(map(read, jaxpr.outvars))

    def is_small(self, aval: Any) -> bool:
        return getattr(aval, "dtype", None) in _DTYPES and 0 < aval.size <= self.limit

    def nodes(self, value: Value) -> np.ndarray:
        if value.nodes is None:
            laned, aval = self.laned(value), value.aval
            if isinstance(laned.array, np.ndarray):
                value.nodes = self.graph.constants(laned.array, aval.dtype)
            else:
                # No reference to `value` or `self`: a cycle through an object array is never freed.
                lanes, shape = self.lanes, (-1, *self.lane_shape)
                value.nodes = _rows(lambda: _full(laned, lanes).reshape(shape), aval)
        return value.nodes

    def laned(self, value: Value) -> Laned:
        if value.laned is None:
            nodes = list(self.nodes(value).flat)
            if all(node.value is not None for node in nodes):
                constant = np.array([node.value for node in nodes], value.aval.dtype)
                value.laned = Laned(constant.reshape(value.aval.shape), None)
            else:
                (rows,) = self.stack([nodes])
                axis = None if self.lanes is None else -1
                value.laned = Laned(rows.reshape(value.aval.shape + self.lane_shape), axis)
        return value.laned

    def full(self, value: Value) -> Any:
        """The value as an array with its lanes last, also if they all share it."""
        return _full(self.laned(value), self.lanes)

    def stack(self, groups: Sequence[Sequence[Node]]) -> list[Any]:
        """Compute the nodes. Each group gives an array with a row for each of its nodes."""
        shape = (1, *self.lane_shape)
        live = (v.nodes for frame in self._frames for v in frame.values() if v.nodes is not None)
        kernel.compute(
            [node for group in groups for node in group],
            (n for nodes in live for n in nodes.flat),
            shape,
        )
        return [
            lax.concatenate([kernel.array_of(node, shape) for node in group], 0) for group in groups
        ]

    def _apply(self, equation: Any, inputs: list[Value], dissolve: bool | None) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        label = params["name"] if name == "jit" else None
        avals = [variable.aval for variable in equation.outvars]
        if label == marks.ONCE or name == "reshard":  # No array is split here.
            return inputs
        if label in marks.LANEWISE and self._is_small_throughout(params["jaxpr"]):
            return self.run(params["jaxpr"], inputs, dissolve=True)
        if name in _CALLS and label != marks.OPAQUE and label not in marks.LANEWISE:
            return self.run(
                params[_CALLS[name]], inputs, False if label == marks.WHOLE_ARRAYS else dissolve
            )
        if name == "scan" and dissolve:
            return self._unroll(params, inputs, len(avals))
        if name == "cond" and params.get("branches_platforms") is None:
            return self._branch(equation, inputs, dissolve)
        if dissolve or (dissolve is None and self._dissolves(equation)):
            # Only the user writes a product with a literal zero, and may mean to pass a NaN on.
            exact = any(isinstance(variable, Literal) for variable in equation.invars)
            outputs = scalars.evaluate(self.graph, equation, list(map(self.nodes, inputs)), exact)
            return [Value(aval, nodes=nodes) for aval, nodes in zip(avals, outputs, strict=True)]
        return list(
            map(Value, avals, arrays.evaluate(equation, list(map(self.laned, inputs)), self.lanes))
        )

    def _dissolves(self, equation: Any) -> bool:
        variables = (*equation.invars, *equation.outvars)
        return equation.primitive.name in scalars.DISSOLVABLE and all(
            self.is_small(v.aval) for v in variables
        )

    def _is_small_throughout(self, program: Any) -> bool:
        return all(self.is_small(v.aval) for e in equations(program) for v in e.outvars)

    def _unroll(self, params: dict[str, Any], inputs: list[Value], carried: int) -> list[Value]:
        """A lanewise kernel's `fori_loop`: a scan with nothing but constants and a carry."""
        constants, carry = inputs[:-carried], inputs[-carried:]
        for _ in range(params["length"]):
            carry = self.run(params["jaxpr"], [*constants, *carry], dissolve=True)
        return carry

    def _branch(self, equation: Any, inputs: list[Value], dissolve: bool | None) -> list[Value]:
        """Lanes take every branch and select. So does one solve, where the branches are cheap."""
        (index, *operands), branches = inputs, equation.params["branches"]
        if self.lanes is None and not all(map(self._is_cheap, branches)):
            return self._switch(equation, index, operands, dissolve)

        def merge(*cases: Value) -> Value:
            aval = cases[0].aval
            if all(case is cases[0] for case in cases):
                return cases[0]
            if self.is_small(aval) and dissolve is not False:
                return Value(
                    aval,
                    nodes=scalars.elementwise(self.graph.select, *map(self.nodes, (index, *cases))),
                )
            which = jnp.broadcast_to(self.full(index), aval.shape + self.lane_shape)
            return self._with_lanes(aval, lax.select_n(which, *map(self.full, cases)))

        return list(map(merge, *(self.run(branch, operands, dissolve) for branch in branches)))

    def _is_cheap(self, program: Any) -> bool:
        def is_cheap(equation: Any) -> bool:
            name, params = equation.primitive.name, equation.params
            if name == "jit" and params["name"] in marks.LANEWISE:
                return self._is_small_throughout(params["jaxpr"])
            if name == "jit" and params["name"] == marks.ONCE:
                return True
            if name in _CALLS:
                marked = params.get("name") in (marks.OPAQUE, marks.WHOLE_ARRAYS)
                return not marked and self._is_cheap(params[_CALLS[name]])
            return (
                all(map(self._is_cheap, params["branches"]))
                if name == "cond"
                else self._dissolves(equation)
            )

        return all(map(is_cheap, program.eqns))

    def _switch(
        self, equation: Any, index: Value, operands: list[Value], dissolve: bool | None
    ) -> list[Value]:
        *packed, which = self.pack([*operands, index]), self.full(index)
        avals = [value.aval for value in (*operands, index)]

        def branch(program: Any, packed: Any) -> Any:
            inner = Machine(self.lanes, self.limit)
            return inner.pack(inner.run(program, inner.unpack(packed, avals)[:-1], dissolve))

        branches = [functools.partial(branch, program) for program in equation.params["branches"]]
        return self.unpack(lax.switch(which, branches, *packed), [v.aval for v in equation.outvars])

    def pack(self, values: Sequence[Value]) -> tuple[dict[str, Any], list[Any]]:
        """Values as few arrays, to cross a loop or a branch: the small ones share one per dtype."""
        groups: dict[str, list[Node]] = {}
        for value in values:
            if self.is_small(value.aval):
                groups.setdefault(value.aval.dtype.name, []).extend(self.nodes(value).flat)
        tables = dict(zip(groups, self.stack(list(groups.values())), strict=True))
        return tables, [self.full(value) for value in values if not self.is_small(value.aval)]

    def unpack(self, packed: tuple[dict[str, Any], list[Any]], avals: Sequence[Any]) -> list[Value]:
        tables, large = packed[0], iter(packed[1])
        used = dict.fromkeys(tables, 0)

        def take(aval: Any) -> Value:
            if not self.is_small(aval):
                return self._with_lanes(aval, next(large))
            table, start = tables[aval.dtype.name], used[aval.dtype.name]
            used[aval.dtype.name] += aval.size
            rows = lax.slice_in_dim(table, start, start + math.prod(aval.shape))
            value = self._with_lanes(aval, rows.reshape(aval.shape + self.lane_shape))
            value.nodes = _rows(lambda: rows, aval)
            return value

        return list(map(take, avals))

    def _with_lanes(self, aval: Any, array: Any) -> Value:
        return Value(aval, Laned(array, None if self.lanes is None else -1))


def _full(laned: Laned, lanes: int | None) -> Any:
    return jnp.asarray(laned.array) if lanes is None else arrays.lanes_last(laned, lanes)


def _rows(make_array: Callable[[], Any], aval: Any) -> np.ndarray:
    """Nodes that read the rows of an array, which is made when the first is needed."""
    array = functools.cache(make_array)
    read = lambda i: lax.slice_in_dim(array(), i, i + 1)
    nodes = [Node(aval.dtype, functools.partial(read, i)) for i in range(aval.size)]
    return np.array(nodes, object).reshape(aval.shape)
