"""An iteration's pass as the CPU runs it: on packed state, through the fusing interpreter."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxnewton._cpu.arrays import Laned
from jaxnewton._cpu.machine import Machine, Value
from jaxnewton._cpu.marks import MAX_DISSOLVED_N, OPAQUE, can_dissolve
from jaxnewton._cpu.tuned import mark_of
from jaxnewton._methods.iteration import Inputs, Iteration, LoopState, traced_step

# Where the objective takes most of the time, dissolving a larger n only slows compilation.
_MAX_BESIDE_DATA = 4


def trace_pass(iteration: Iteration, example: Inputs) -> Any:
    """The jaxpr of one pass, from the leaves of the inputs and of the state to the next state."""
    state = jax.make_jaxpr(iteration.init, return_shape=True)(example)
    blank = jax.tree.unflatten(jax.tree.structure(state[1]), state[0].out_avals)
    return traced_step.trace(iteration, example, blank).jaxpr


class FusedPass:
    """`example` is the inputs of one solve, and `axes` the lane axis of each of their leaves."""

    def __init__(
        self, iteration: Iteration, example: Inputs, lanes: int | None = None, axes: Any = None
    ) -> None:
        self.lanes = lanes
        self.axes = axes or [None] * len(jax.tree.leaves(example))
        self.init_program, blank = jax.make_jaxpr(iteration.init, return_shape=True)(example)
        self.structure: Any = jax.tree.structure(blank)
        self.program = trace_pass(iteration, example)
        n = iteration.recipe.objective.layout.n
        largest = _MAX_BESIDE_DATA if mark_of(iteration.recipe) == OPAQUE else MAX_DISSOLVED_N
        self.limit = n * (n + 2) if n <= largest else 1

        self.avals = list(self.program.out_avals)
        self.hessian: StoredHessian | None = None
        if iteration.method.forms_hessian and self.limit > 1 and mark_of(iteration.recipe) is None:
            hessian = jax.make_jaxpr(lambda i: iteration.task(i).problem.hessian(i.x0, i.x0))(
                example
            )
            # A derivative rule may use primitives that the objective does not.
            if can_dissolve(hessian):
                numbered = jax.tree.unflatten(self.structure, range(len(self.avals)))
                position: Any = iteration.outcome(numbered).matrix
                self.hessian = StoredHessian(hessian, position, self.limit)
                self.avals[position] = self.hessian.aval

    def start(self, inputs: list[Array]) -> Any:
        machine = Machine(self.lanes, self.limit)
        return self._pack(machine, machine.run(self.init_program, self._values(inputs)))

    def advance(self, inputs: list[Array], packed: Any) -> Any:
        machine = Machine(self.lanes, self.limit)
        return self._pack(
            machine,
            machine.run(self.program, [*self._values(inputs), *self._unpack(machine, packed)]),
        )

    def state(self, packed: Any) -> LoopState:
        machine = Machine(self.lanes, self.limit)
        return self.structure.unflatten(map(machine.full, self._unpack(machine, packed)))

    def _values(self, inputs: list[Array]) -> list[Value]:
        return list(map(Value, self.init_program.in_avals, map(Laned, inputs, self.axes)))

    def _pack(self, machine: Machine, state: list[Value]) -> Any:
        if self.hessian:
            state[self.hessian.position] = self.hessian.compress(
                machine, state[self.hessian.position]
            )
        return machine.pack(state)

    def _unpack(self, machine: Machine, packed: Any) -> list[Value]:
        state = machine.unpack(packed, self.avals)
        if self.hessian:
            state[self.hessian.position] = self.hessian.expand(
                machine, state[self.hessian.position]
            )
        return state


class StoredHessian:
    """The entries of a dissolved Hessian that the state must carry: one triangle, without zeros."""

    def __init__(self, program: Any, position: int, limit: int) -> None:
        self.position = position
        machine = Machine(None, limit)
        symbols = [Value(aval, nodes=machine.graph.unknowns(aval)) for aval in program.in_avals]
        (hessian,) = machine.run(program, symbols, dissolve=True)
        self.full_aval = hessian.aval
        nonzero = np.vectorize(lambda node: node.value != 0)(machine.nodes(hessian))
        self.rows, self.columns = np.nonzero(np.triu(nonzero) | np.eye(len(nonzero), dtype=bool))
        self.aval = jax.core.ShapedArray(self.rows.shape, hessian.aval.dtype)

    def compress(self, machine: Machine, hessian: Value) -> Value:
        return Value(self.aval, nodes=machine.nodes(hessian)[self.rows, self.columns])

    def expand(self, machine: Machine, stored: Value) -> Value:
        nodes = machine.graph.constants(np.zeros(self.full_aval.shape), self.aval.dtype)
        nodes[self.rows, self.columns] = nodes[self.columns, self.rows] = machine.nodes(stored)
        return Value(self.full_aval, nodes=nodes)
