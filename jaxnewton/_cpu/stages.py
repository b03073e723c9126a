"""The solver's stages as separate calls, for a loop in which XLA or Python evaluates."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxnewton._cpu.call import BoundCall, Buffer, Call, Routine
from jaxnewton._cpu.solver import CompiledStages, solver_inputs
from jaxnewton._cpu.whole import HEADER_RUNS
from jaxnewton._methods.iteration import Inputs, Outcome, View
from jaxnewton._problem.task import Answer
from jaxnewton._tracing.batch import Batch


class _Calls:
    """A member's state is a row of bytes. Each call takes the inputs first."""

    def __init__(self, solver: CompiledStages, shape: tuple[int, ...], spans: list[Any]) -> None:
        self._solver, self._shape, self._spans = solver, shape, spans
        self._packed = [*HEADER_RUNS, *solver.state_runs, *solver.inquiry_runs]
        self._view = View.of(solver.state)
        self._order = [s.name.lower() for s in solver.iteration.order_of_stages]

    def _call(self, names: list[str], given: Sequence[Any], results: Sequence[Any]) -> Call:
        solver = self._solver
        code = solver.wants_hessian if names == ["wants_hessian"] else solver.stages
        arguments = list(map(Buffer, self._spans, jax.tree.leaves(solver.inputs)))
        arguments += [Buffer((True,) * len(self._shape), content) for content in given]
        symbols = [code.symbols[name] for name in names]
        routine = Routine(symbols, solver.memory, code.scratch_bytes, 0, solver.memory.members)
        return Call(routine, self._shape, arguments, results, 1)

    def _start(self) -> Call:
        return self._call(["start"], [], [self._packed, *jax.tree.leaves(self._view)])

    def _advance(self) -> Call:
        given = [self._packed, *jax.tree.leaves(self._solver.answer)]
        return self._call(self._order, given, [self._packed, *jax.tree.leaves(self._view)])

    def _finish(self) -> Call:
        return self._call(["finish"], [self._packed], jax.tree.leaves(self._solver.outcome))


class Stages(_Calls):
    """For XLA, with the methods of `JaxStages`."""

    def __init__(self, solver: CompiledStages, batch: Batch, inputs: Inputs) -> None:
        numbers = _like(inputs, range(len(batch.spans)))
        spans = [batch.spans[k] for k in jax.tree.leaves(solver_inputs(numbers))]
        super().__init__(solver, batch.shape, spans)
        self._inputs = jax.tree.leaves(solver_inputs(inputs))

    def start(self) -> tuple[Array, View]:
        packed, *view = self._start().in_xla(self._inputs)
        return packed, _like(self._view, view)

    def wants_hessian(self, packed: Array, answer: Answer) -> Array:
        call = self._call(
            ["wants_hessian"], [self._packed, *self._solver.answer[:2]], [self._solver.wanted]
        )
        return call.in_xla([*self._inputs, packed, *answer[:2]])[0]

    def advance(self, packed: Array, answer: Answer) -> tuple[Array, View]:
        packed, *view = self._advance().in_xla([*self._inputs, packed, *jax.tree.leaves(answer)])
        return packed, _like(self._view, view)

    def keep(self, packed: Array) -> Array:
        return packed

    def finish(self, packed: Array) -> Outcome:
        outcome: Outcome = _like(
            self._solver.outcome, self._finish().in_xla([*self._inputs, packed])
        )
        return outcome


class HostStages(_Calls):
    """For Python, with the methods of `JittedStages`. The calls work on its arrays in place."""

    def __init__(self, solver: CompiledStages, count: int) -> None:
        blank = lambda port: np.zeros((count, *port.shape), port.dtype)
        self.inputs, self.answer = jax.tree.map(blank, (solver.inputs, solver.answer))
        inputs = jax.tree.leaves(self.inputs)
        super().__init__(solver, (count,), [(True,)] * len(inputs))
        self._starting: BoundCall = self._start().bind(inputs)
        packed, *view = self._starting.results
        given = [*inputs, packed, *jax.tree.leaves(self.answer)]
        self._advancing = self._advance().bind(given, self._starting.results)
        self._finishing = self._finish().bind([*inputs, packed])
        self._shown: View = _like(self._view, view)
        self._outcome: Any = jax.tree.structure(solver.outcome)

    def start(self, members: np.ndarray) -> View:
        self._starting.run(members if len(members) < self._shape[0] else None)
        return self._shown

    def advance(self, members: np.ndarray) -> View:
        self._advancing.run(members if len(members) < self._shape[0] else None)
        return self._shown

    def finish(self) -> Outcome:
        self._finishing.run()
        outcome: Outcome = self._outcome.unflatten([a.copy() for a in self._finishing.results])
        return outcome


def _like(tree: Any, leaves: Any) -> Any:
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)
