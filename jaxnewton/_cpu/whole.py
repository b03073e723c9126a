"""A whole solve, or a batch of them, as one call of machine code."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax

from jaxnewton._cpu.call import Buffer, Call, Routine
from jaxnewton._cpu.codegen import runtime
from jaxnewton._cpu.frame import Run
from jaxnewton._cpu.graph import Unsupported
from jaxnewton._cpu.objective import MAX_ACROSS_ROWS, MAX_IN_LANES, is_in_blocks, objective_for
from jaxnewton._cpu.solver import lanes_for, stages_for
from jaxnewton._methods.iteration import Iteration, Solution
from jaxnewton._problem.arrow import ArrowSpec
from jaxnewton._problem.squares import SquaresSpec
from jaxnewton._tracing.batch import Batch

# The passes that a member is expected to take, for deciding on threads.
_PASSES = 8
# A member with more data than this would crowd the other lanes' out of the cache.
_MAX_LANE_BYTES = 2**18
# From this many parameters, blocks of rows run as fast as an unrolled Hessian, after half the wait.
# With fewer they take 1.5 times the cycles, but from this many rows they can use every core.
_MANY_PARAMETERS, _MANY_ROWS = 10, 100_000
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
    spec, n = iteration.spec, iteration.spec.columns
    pairs = zip(avals, batch.spans, strict=True)
    own_bytes = sum(a.size * a.dtype.itemsize for a, span in pairs if any(span))
    across_rows = batch.size < lanes_for(spec.objective.layout.dtype) or own_bytes > _MAX_LANE_BYTES
    if type(spec) is SquaresSpec and _is_better_in_blocks(spec, across_rows, batch.size):
        deferring = dataclasses.replace(spec, defers_second_order=True)
        # The threads that the members leave idle share the rows of each.
        layout = True, max(1, iteration.mode.threads // batch.size)
        try:
            return _compiled(
                dataclasses.replace(iteration, spec=deferring), batch, structure, avals, *layout
            )
        except Unsupported:
            if n > MAX_ACROSS_ROWS or spec.defers_second_order:
                raise
    return _compiled(iteration, batch, structure, avals, across_rows, 1)


def _is_better_in_blocks(spec: SquaresSpec, across_rows: bool, members: int) -> bool:
    """Whether it goes to `many.py`. A batch that fits in lanes is 2 to 3 times as fast there."""
    n, rows = spec.objective.layout.n, spec.objective.fun.jaxpr.outvars[1].aval.size
    if spec.defers_second_order or n > MAX_IN_LANES:
        return True
    return across_rows and (n >= _MANY_PARAMETERS or (members == 1 and rows >= _MANY_ROWS))


def _compiled(
    iteration: Iteration, batch: Batch, structure: Any, avals: Any, across_rows: bool, threads: int
) -> WholeSolve:
    """`threads` share each member's rows."""
    spec = iteration.spec
    is_single = across_rows and isinstance(spec, ArrowSpec)  # Its stages are long loops too.
    solver = stages_for(iteration, structure.unflatten(avals), is_single)
    own, lanes = tuple(map(any, batch.spans)), solver.memory.lanes
    translate = lambda: objective_for(spec, solver, structure, avals, own, across_rows, threads)
    # The longer is compiled while the other is traced.
    if iteration.method.has_costly_objective or is_in_blocks(spec):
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
