"""The solver's stages as separate calls, for a loop in which XLA evaluates the objective."""

from collections.abc import Sequence
from typing import Any

import jax
from jax import Array

from jaxnewton._cpu.call import Buffer, Call, Routine
from jaxnewton._cpu.frame import Loaded
from jaxnewton._cpu.solver import CompiledStages, solver_inputs
from jaxnewton._cpu.whole import HEADER_RUNS
from jaxnewton._methods.iteration import Inputs, Outcome
from jaxnewton._problem.task import Answer, Point, Query
from jaxnewton._tracing.batch import Batch


class Stages:
    """For the members of a batch. XLA carries each one's state as a row of bytes."""

    def __init__(self, solver: CompiledStages, batch: Batch, inputs: Inputs) -> None:
        self._solver, self._batch = solver, batch
        self._inputs = jax.tree.leaves(solver_inputs(inputs))
        numbers = jax.tree.unflatten(jax.tree.structure(inputs), range(len(batch.spans)))
        self._spans = [batch.spans[k] for k in jax.tree.leaves(solver_inputs(numbers))]
        self._packed = [*HEADER_RUNS, *solver.state_runs, *solver.inquiry_runs]

    def start(self) -> tuple[Array, Array, Query, Point]:
        """The packed state, with its stage, its query and its point."""
        return self._advance(["start"], None, None)

    def advance(self, packed: Array, answer: Answer) -> tuple[Array, Array, Query, Point]:
        order = [stage.name.lower() for stage in self._solver.iteration.order_of_stages]
        return self._advance(order, packed, answer)

    def wants_hessian(self, packed: Array, answer: Answer) -> Array:
        solver, without = self._solver, answer._replace(hess=None)
        return self._call(
            solver.wants_hessian, ["wants_hessian"], packed, without, [solver.wanted]
        )[0]

    def finish(self, packed: Array) -> Outcome:
        ports, structure = jax.tree.flatten(self._solver.outcome)
        outcome: Outcome = jax.tree.unflatten(
            structure, self._call(self._solver.stages, ["finish"], packed, None, ports)
        )
        return outcome

    def _advance(
        self, names: list[str], packed: Any, answer: Any
    ) -> tuple[Array, Array, Query, Point]:
        state = self._solver.state
        ports, structure = jax.tree.flatten((state.stage, state.query, state.method.point))
        packed, *shown = self._call(
            self._solver.stages, names, packed, answer, [self._packed, *ports]
        )
        return packed, *jax.tree.unflatten(structure, shown)

    def _call(
        self, code: Loaded, names: list[str], packed: Any, answer: Any, results: Sequence[Any]
    ) -> list[Array]:
        solver, every = self._solver, (True,) * len(self._batch.shape)
        arguments = list(map(Buffer, self._spans, jax.tree.leaves(solver.inputs)))
        arrays = list(self._inputs)
        content: Any
        for content, array in (
            (self._packed, packed),
            *zip(solver.answer, answer or (), strict=False),
        ):
            if array is not None:
                arguments.append(Buffer(every, content))
                arrays.append(array)
        symbols = [code.symbols[name] for name in names]
        routine = Routine(symbols, solver.memory, code.scratch_bytes, 0, solver.memory.lanes)
        return Call(routine, self._batch.shape, arguments, results, 1).in_xla(arrays)
