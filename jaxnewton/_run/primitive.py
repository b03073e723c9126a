"""A solve inside a JAX program, whose path is chosen as it is lowered, when its platform is known.

Only the path that is compiled is ever traced.
"""

import dataclasses
import functools
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxnewton._methods.iteration import Solution
from jaxnewton._methods.watch import History
from jaxnewton._problem.task import Point
from jaxnewton._run import native
from jaxnewton._run.path import Facts, choose_path
from jaxnewton._run.solver import solver_for
from jaxnewton._tracing.remesh import under_current_mesh


def bind_solve(facts: Facts, leaves: list[Array]) -> Solution:
    if not choose_path(facts).native_stages:  # Not even on a CPU, so nothing is left to learn.
        return solver_for(facts).in_xla(leaves)
    solution: Solution = _results(facts)[0].unflatten(_primitive.bind(*leaves, facts=facts))
    return solution


def _run(facts: Facts, leaves: list[Array]) -> Solution:
    # Inside `shard_map`, derivatives must be taken under the mesh that the objective had.
    mesh = facts.iteration.spec.objective.fun.jaxpr.invars[-1].aval.sharding.mesh
    is_current = mesh == jax.sharding.get_abstract_mesh()
    with jax.sharding.use_abstract_mesh(mesh):
        run = solver_for(facts).in_xla
        if is_current:
            return run(leaves)
        avals = [jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in leaves]
        program, shapes = jax.make_jaxpr(run, return_shape=True)(avals)
    outputs = jax.core.eval_jaxpr(under_current_mesh(program.jaxpr), program.consts, *leaves)
    solution: Solution = jax.tree.unflatten(jax.tree.structure(shapes), outputs)
    return solution


@functools.lru_cache(64)
def _results(facts: Facts) -> tuple[Any, list[Any], Any]:
    """Their structure and types, and the solve's effects."""
    iteration, inputs = facts.iteration, facts.inputs
    objective, solver = iteration.spec.objective, native.stages_for(iteration, inputs)
    as_type = lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype)

    def watch(point: Point) -> History | None:
        return iteration.watch.observe(iteration.watch.init(point.x), point, objective.layout)

    point = jax.tree.map(as_type, solver.outcome.point)
    watching, history = jax.make_jaxpr(watch, return_shape=True)(point)
    programs = filter(None, (*objective.programs, iteration.rules.when))
    effects = frozenset(watching.effects).union(*(program.jaxpr.effects for program in programs))
    aux = [variable.aval for variable in objective.fun.jaxpr.outvars[1:]]
    leaves, structure = jax.tree.flatten(Solution(solver.outcome._replace(history=history), aux))
    return structure, [((*facts.batch.shape, *a.shape), a.dtype) for a in leaves], effects


def _abstract(*_: Any, facts: Facts) -> tuple[list[Any], Any]:
    _, types, effects = _results(facts)
    return [jax.core.ShapedArray(*each) for each in types], effects


def _lower(is_cpu: bool, context: Any, *operands: Any, facts: Facts) -> Any:
    is_exported = context.module_context.lowering_parameters.for_export
    facts = dataclasses.replace(facts, is_on_cpu=is_cpu, is_exported=is_exported)
    with jax.enable_x64(facts.x64):
        lower = mlir.lower_fun(lambda *leaves: jax.tree.leaves(_run(facts, list(leaves))))
        return lower(context, *operands)


def _run_now(*leaves: Array, facts: Facts) -> list[Array]:
    with jax.disable_jit(False):
        return list(jax.jit(functools.partial(_primitive.bind, facts=facts))(*leaves))


_primitive = Primitive("jaxnewton_solve")
_primitive.multiple_results = True
_primitive.def_effectful_abstract_eval(_abstract)
_primitive.def_impl(_run_now)
mlir.register_lowering(_primitive, functools.partial(_lower, True), platform="cpu")
mlir.register_lowering(_primitive, functools.partial(_lower, False))
