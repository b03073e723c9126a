"""A whole solve, or a batch of them, as one call of machine code."""

from collections.abc import Sequence
from typing import Any

import jax

from jaxnewton._cpu.call import Buffer, Call, Routine
from jaxnewton._cpu.codegen import runtime
from jaxnewton._cpu.frame import Run
from jaxnewton._cpu.objective import objective_for
from jaxnewton._cpu.solver import stages_for
from jaxnewton._methods.iteration import Iteration, Solution
from jaxnewton._tracing.batch import Batch

# The passes that a member is expected to take, for deciding on threads.
_PASSES = 8
# A member with more data than this would crowd the other lanes' out of the cache.
_MAX_LANE_BYTES = 2**18
HEADER_RUNS = [Run(4, runtime.STAGES, 1), Run(4, runtime.REQUESTS, 1)]


class WholeSolve:
    def __init__(self, call: Call, structure: Any) -> None:
        self._call, self._structure = call, structure

    def in_numpy(self, leaves: Sequence[Any]) -> Solution:
        solution: Solution = self._structure.unflatten(self._call.in_numpy(leaves))
        return solution

    def in_xla(self, leaves: Sequence[Any]) -> Solution:
        solution: Solution = self._structure.unflatten(self._call.in_xla(leaves))
        return solution


def whole_solve(
    iteration: Iteration, batch: Batch, structure: Any, avals: tuple[Any, ...]
) -> WholeSolve:
    """For inputs whose members have these types."""
    solver = stages_for(iteration, structure.unflatten(avals))
    own, lanes = tuple(map(any, batch.spans)), solver.memory.lanes
    own_bytes = sum(
        a.size * a.dtype.itemsize for a, is_own in zip(avals, own, strict=True) if is_own
    )
    across_rows = batch.size < lanes or own_bytes > _MAX_LANE_BYTES
    translate = lambda: objective_for(iteration.spec, solver, structure, avals, own, across_rows)
    if iteration.method.has_costly_objective:  # The longer is compiled while the other is traced.
        translate()
    stages, objective = solver.stages, translate()
    code = objective.code
    work = code.work.get("hessian", code.work["gradient"]) + stages.work["iterate"]
    numbers = Run(8, runtime.MEMBERS, 1)
    routine = Routine(
        {**stages.symbols, **code.symbols},
        objective.memory,
        max(stages.scratch_bytes, code.scratch_bytes),
        _PASSES * work,
        1 if across_rows else lanes,
        [*HEADER_RUNS, numbers, *solver.input_runs, *solver.state_runs, *objective.runs],
    )
    ports = jax.tree.leaves(
        solver.inputs._replace(params=objective.params, typical=objective.typical)
    )
    results, layout = jax.tree.flatten(Solution(solver.outcome, objective.aux))
    arguments = list(map(Buffer, batch.spans, ports))
    return WholeSolve(
        Call(routine, batch.shape, arguments, results, iteration.mode.threads), layout
    )
