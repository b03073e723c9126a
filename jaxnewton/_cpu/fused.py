"""A solve as the CPU runs it: start, pass and finish, on packed state, through the interpreter."""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxnewton._cpu import control
from jaxnewton._cpu.arrays import Laned
from jaxnewton._cpu.machine import Machine
from jaxnewton._cpu.storage import Storage
from jaxnewton._cpu.tuned import TunedIteration
from jaxnewton._cpu.values import Packed, Value, carrier_of
from jaxnewton._methods.iteration import Inputs, Outcome, traced_step
from jaxnewton._tracing.walk import live_equations, variables

_traced_init = jax.jit(TunedIteration.init, static_argnums=0)
_traced_finish = jax.jit(TunedIteration.finish, static_argnums=0)


class Programs(NamedTuple):
    """The jaxprs of one solve. They take the leaves of the inputs, and then those of the state."""

    iteration: TunedIteration
    init: Any
    step: Any
    finish: Any
    # The state, with its leaves numbered; and the shapes of the outcome.
    numbered: Any
    outcome: Outcome

    @classmethod
    def trace(cls, iteration: TunedIteration, example: Inputs) -> "Programs":
        init = _traced_init.trace(iteration, example)
        structure: Any = jax.tree.structure(init.out_info)
        state = structure.unflatten(init.jaxpr.out_avals)
        step = traced_step.trace(iteration, example, state)
        finish = _traced_finish.trace(iteration, example, state)
        numbered = structure.unflatten(range(structure.num_leaves))
        return cls(iteration, init.jaxpr, step.jaxpr, finish.jaxpr, numbered, finish.out_info)


class FusedSolve:
    """`axes` has the lane axis of each leaf of the inputs.

    The packed state starts with the leaves that `finish` reads, so a prefix of it is all that an
    ended member needs to keep. A dissolved Hessian is one triangle, without its holes.
    """

    def __init__(self, programs: Programs, lanes: int | None = None, axes: Any = None) -> None:
        self.programs, self.lanes, iteration = programs, lanes, programs.iteration
        self.axes = axes or [None] * len(programs.init.in_avals)
        self.limit = iteration.limit

        finish = programs.finish.jaxpr
        steps = live_equations(finish, finish.outvars)
        read = set(variables(finish.outvars)).union(*(last for _, _, last in steps))
        is_read = [v in read for v in finish.invars[len(self.axes) :]]
        self.order = sorted(range(len(is_read)), key=lambda leaf: not is_read[leaf])
        self.kept = sum(is_read)

        avals = list(programs.step.out_avals)
        self.status = self.order.index(programs.numbered.method.point.status)
        self.hessian: StoredHessian | None = None
        if iteration.method.forms_hessian and iteration.dissolves and iteration.model:
            leaf: Any = iteration.method.matrix(programs.numbered.method)
            self.hessian = StoredHessian(leaf, avals[leaf], iteration.model.storage)
            avals[self.hessian.leaf] = self.hessian.aval
        self.avals = [avals[leaf] for leaf in self.order]

    def start(self, inputs: list[Array]) -> Packed:
        machine = self._machine()
        return self._pack(machine, machine.run(self.programs.init, self._values(inputs)))

    def advance(self, inputs: list[Array], packed: Packed, restart: Array | None = None) -> Packed:
        """One pass. The lanes in `restart` take it from the start."""
        machine, values = self._machine(), self._values(inputs)
        state = self._unpack(machine, packed)
        if restart is not None:
            chosen = machine.with_lanes(jax.core.ShapedArray((), bool), restart)
            pairs = zip(state, machine.run(self.programs.init, values), strict=True)
            state = [control.merge(machine, chosen, pair) for pair in pairs]
        return self._pack(machine, machine.run(self.programs.step, [*values, *state]))

    def is_running(self, packed: Packed) -> Array:
        machine, state = self._machine(), self.programs.numbered
        status = machine.full(machine.unpack(packed, self.avals[: self.status + 1])[-1])
        running: Array = state.method.point._replace(status=status).running
        return running

    def kept_part(self, packed: Packed) -> Packed:
        machine, (tables, large) = self._machine(), packed
        small = [aval for aval in self.avals[: self.kept] if machine.is_small(aval)]
        rows = lambda name: sum(a.size for a in small if carrier_of(a.dtype).name == name)
        prefixes = {name: table[: rows(name)] for name, table in tables.items() if rows(name)}
        return prefixes, large[: self.kept - len(small)]

    def verdict(self, inputs: list[Array], kept: Packed) -> Packed:
        """The leaves of the outcome that `finish` computes."""
        machine, finish = self._machine(), self.programs.finish
        state = self._unpack(machine, kept, self.kept)
        operands = [*self._values(inputs), *state]
        iteration = self.programs.iteration
        if iteration.model and iteration.method.forms_hessian and iteration.dissolves:
            leaves = machine.run(finish, operands)
        else:
            leaves = machine.run_as_written(finish, operands)
        return machine.pack([v for v, s in zip(leaves, self._origins(), strict=True) if s is None])

    def outcome(self, kept: Packed, verdict: Packed) -> Outcome:
        """With the lanes last. There may be any number of them."""
        machine, origins = self._machine(), self._origins()
        avals = zip(self.programs.finish.out_avals, origins, strict=True)
        new = iter(machine.unpack(verdict, [aval for aval, leaf in avals if leaf is None]))
        old = dict(zip(self.order, machine.unpack(kept, self.avals[: self.kept]), strict=False))

        def array(leaf: int | None) -> Array:
            value = next(new) if leaf is None else old[leaf]
            stored = machine.laned(value).array
            is_hessian = self.hessian is not None and leaf == self.hessian.leaf
            return self.hessian.storage.matrix(stored) if self.hessian and is_hessian else stored

        return jax.tree.unflatten(jax.tree.structure(self.programs.outcome), map(array, origins))

    def _origins(self) -> list[int | None]:
        """For each leaf of the outcome, the leaf of the state that it is, if any."""
        finish = self.programs.finish.jaxpr
        leaves = {id(v): leaf for leaf, v in enumerate(finish.invars[len(self.axes) :])}
        return [leaves.get(id(v)) for v in finish.outvars]

    def _machine(self) -> Machine:
        return Machine(self.lanes, self.limit)

    def _values(self, inputs: list[Array]) -> list[Value]:
        return list(map(Value, self.programs.init.in_avals, map(Laned, inputs, self.axes)))

    def _pack(self, machine: Machine, state: list[Value]) -> Packed:
        if self.hessian:
            state[self.hessian.leaf] = self.hessian.compress(machine, state[self.hessian.leaf])
        return machine.pack([state[leaf] for leaf in self.order])

    def _unpack(self, machine: Machine, packed: Packed, count: int | None = None) -> list[Any]:
        """The state's leaves in their own order, with `None` for those past `count`."""
        values = dict(zip(self.order, machine.unpack(packed, self.avals[:count]), strict=False))
        if self.hessian and self.hessian.leaf in values:
            values[self.hessian.leaf] = self.hessian.expand(machine, values[self.hessian.leaf])
        return [values.get(leaf) for leaf in range(len(self.order))]


class StoredHessian(NamedTuple):
    """The leaf of the state that holds a dissolved Hessian, and what is stored of it."""

    leaf: Any
    full_aval: Any
    storage: Storage

    @property
    def aval(self) -> Any:
        return jax.core.ShapedArray((self.storage.count,), self.full_aval.dtype)

    def compress(self, machine: Machine, hessian: Value) -> Value:
        return Value.of_nodes(self.aval, machine.nodes(hessian)[self.storage.stored])

    def expand(self, machine: Machine, stored: Value) -> Value:
        hole = machine.graph.hole(self.aval.dtype)
        return Value.of_nodes(self.full_aval, self.storage.nodes(machine.nodes(stored), hole))
