"""Choose between machine code and the plain loop, once it is known where a solve will run.

Only the one that is compiled is ever traced. So the choice is a primitive, made as it is lowered.
"""

import dataclasses
import functools
import os
import platform
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxnewton._methods.iteration import Iteration, Outcome, Solution, Stage
from jaxnewton._methods.watch import History
from jaxnewton._problem.task import Point, Query
from jaxnewton._run import plain
from jaxnewton._run.lanes import Lanes
from jaxnewton._run.pool import run_batch
from jaxnewton._tracing.batch import Batch
from jaxnewton._tracing.remesh import under_current_mesh

# The runtime needs POSIX threads, and knows how these processors treat subnormal numbers.
IS_AVAILABLE = os.name == "posix" and platform.machine() in ("x86_64", "amd64", "aarch64", "arm64")
try:
    from jaxnewton._cpu.graph import Unsupported
    from jaxnewton._cpu.solver import MAX_PARAMETERS, CompiledStages, stages_for
    from jaxnewton._cpu.stages import Stages
    from jaxnewton._cpu.whole import WholeSolve, whole_solve
except (ImportError, OSError):  # llvmlite is absent, or its library does not load.
    IS_AVAILABLE = False


def applies(iteration: Iteration, batch: Batch, avals: Sequence[Any]) -> bool:
    """Whether the solver can be machine code. `avals` are the types of one member's inputs."""
    sizes = [*batch.shape, *(size for aval in avals for size in aval.shape)]
    return (
        IS_AVAILABLE
        and not (iteration.mode.plain or iteration.is_sparse or iteration.method.calls_objective)
        and iteration.spec.objective.layout.n <= MAX_PARAMETERS
        and all(isinstance(size, int) for size in sizes)
        and batch.size > 0
    )


def member_avals(batch: Batch, leaves: Sequence[Any]) -> tuple[Any, ...]:
    pairs = zip(map(jax.typeof, leaves), batch.spans, strict=True)
    return tuple(jax.ShapeDtypeStruct(a.shape[sum(span) :], a.dtype) for a, span in pairs)


def as_one_call(
    iteration: Iteration, batch: Batch, structure: Any, avals: Any
) -> "WholeSolve | None":
    try:
        return whole_solve(iteration, batch, structure, avals)
    except Unsupported:  # Of the solver itself, as with an unknown primitive in `Stop.when`.
        return None


@dataclasses.dataclass(frozen=True)
class _Solve:
    iteration: Iteration = dataclasses.field(repr=False)
    batch: Batch
    structure: Any = dataclasses.field(repr=False)
    avals: tuple[Any, ...] = dataclasses.field(repr=False)
    x64: bool

    @property
    def _mesh(self) -> Any:
        """Inside `shard_map`, derivatives must be taken under the mesh that the objective had."""
        return self.iteration.spec.objective.fun.jaxpr.invars[-1].aval.sharding.mesh

    def natively(self, leaves: list[Array]) -> Solution:
        with jax.sharding.use_abstract_mesh(self._mesh):
            whole = as_one_call(self.iteration, self.batch, self.structure, self.avals)
        if whole:
            return whole.in_xla(leaves)
        return self._traced_apart(self._around_xla, leaves)

    def plainly(self, leaves: list[Array]) -> Solution:
        run = functools.partial(plain.run_plain, self.iteration, self.batch, self.structure)
        return self._traced_apart(run, leaves)

    def _around_xla(self, leaves: list[Array]) -> Solution:
        members = Lanes(self.batch, self.structure, leaves)
        try:
            solver = stages_for(self.iteration, self.structure.unflatten(self.avals))
            outcome = run_batch(_AroundXla(self.iteration, solver), self.iteration, members)
        except Unsupported:
            return plain.run_plain(self.iteration, self.batch, self.structure, leaves)
        return plain.with_aux(self.iteration, members, outcome)

    def _traced_apart(self, run: Any, leaves: list[Array]) -> Solution:
        mesh = self._mesh
        if mesh == jax.sharding.get_abstract_mesh():
            return run(leaves)
        with jax.sharding.use_abstract_mesh(mesh):
            avals = [jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in leaves]
            program, shapes = jax.make_jaxpr(run, return_shape=True)(avals)
        outputs = jax.core.eval_jaxpr(under_current_mesh(program.jaxpr), program.consts, *leaves)
        solution: Solution = jax.tree.unflatten(jax.tree.structure(shapes), outputs)
        return solution


class _Carry(NamedTuple):
    packed: Array
    stage: Array
    query: Query
    iterate: Array
    history: History | None


@dataclasses.dataclass(frozen=True)
class _AroundXla:
    """The solver's stages are machine code, and XLA evaluates the objective between them."""

    iteration: Iteration
    solver: "CompiledStages"

    def _stages(self, lanes: Lanes) -> "Stages":
        return Stages(self.solver, lanes.batch, lanes.structure.unflatten(lanes.leaves))

    def start(self, lanes: Lanes) -> _Carry:
        *state, point = self._stages(lanes).start()
        return _Carry._make([*state, point.x, plain.first_history(self.iteration, lanes)])

    def advance(self, lanes: Lanes, carry: _Carry) -> _Carry:
        stages, iterated = self._stages(lanes), carry.stage == int(Stage.ITERATE)
        wants = functools.partial(stages.wants_hessian, carry.packed)
        answer = plain.evaluate(self.iteration, lanes, carry.query, carry.iterate, wants)
        *state, point = stages.advance(carry.packed, answer)
        history = plain.observe(self.iteration, lanes, carry.history, point, iterated)
        return _Carry._make([*state, point.x, history])

    def is_running(self, carry: _Carry) -> Array:
        return jnp.not_equal(carry.stage, int(Stage.DONE))

    def keep(self, lanes: Lanes, carry: _Carry) -> tuple[Array, History | None]:
        return carry.packed, carry.history

    def finish(self, lanes: Lanes, kept: tuple[Array, History | None]) -> Outcome:
        return self._stages(lanes).finish(kept[0])._replace(history=kept[1])


def run_native(iteration: Iteration, batch: Batch, structure: Any, leaves: list[Array]) -> Solution:
    avals = member_avals(batch, leaves)
    if not applies(iteration, batch, avals):
        return plain.run_plain(iteration, batch, structure, leaves)
    solve = _Solve(
        iteration, batch, structure, avals, jax.dtypes.canonicalize_dtype(float) == np.float64
    )
    solution: Solution = _results(solve)[0].unflatten(_primitive.bind(*leaves, solve=solve))
    return solution


@functools.lru_cache(64)
def _results(solve: _Solve) -> tuple[Any, list[Any], Any]:
    """Their structure and types, and the solve's effects."""
    iteration, inputs = solve.iteration, solve.structure.unflatten(solve.avals)
    objective, solver = iteration.spec.objective, stages_for(iteration, inputs)
    as_type = lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype)

    def watch(point: Point) -> History | None:
        return iteration.watch.observe(iteration.watch.init(point.x), point, objective.layout)

    point = jax.tree.map(as_type, solver.outcome.point)
    watching, history = jax.make_jaxpr(watch, return_shape=True)(point)
    programs = filter(None, (objective.fun, objective.jac, objective.hess, iteration.rules.when))
    effects = frozenset(watching.effects).union(*(program.jaxpr.effects for program in programs))
    aux = [variable.aval for variable in objective.fun.jaxpr.outvars[1:]]
    leaves, structure = jax.tree.flatten(Solution(solver.outcome._replace(history=history), aux))
    return structure, [((*solve.batch.shape, *a.shape), a.dtype) for a in leaves], effects


def _abstract(*_: Any, solve: _Solve) -> tuple[list[Any], Any]:
    _, types, effects = _results(solve)
    return [jax.core.ShapedArray(*each) for each in types], effects


def _lower(is_cpu: bool, context: Any, *operands: Any, solve: _Solve) -> Any:
    # An exported program must run in a process that has none of this one's machine code.
    is_native = is_cpu and not context.module_context.lowering_parameters.for_export
    run = solve.natively if is_native else solve.plainly
    with jax.enable_x64(solve.x64):
        lower = mlir.lower_fun(lambda *leaves: jax.tree.leaves(run(list(leaves))))
        return lower(context, *operands)


def _run_now(*leaves: Array, solve: _Solve) -> list[Array]:
    with jax.disable_jit(False):
        return list(jax.jit(functools.partial(_primitive.bind, solve=solve))(*leaves))


_primitive = Primitive("jaxnewton_solve")
_primitive.multiple_results = True
_primitive.def_effectful_abstract_eval(_abstract)
_primitive.def_impl(_run_now)
mlir.register_lowering(_primitive, functools.partial(_lower, True), platform="cpu")
mlir.register_lowering(_primitive, functools.partial(_lower, False))
