"""The accelerators' driver: all members take every pass together, on thousands of threads."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from jaxnewton._drivers.batch import Batch
from jaxnewton._drivers.fused import trace_pass
from jaxnewton._drivers.single import run_plain
from jaxnewton._methods.iteration import Iteration, LoopState, Outcome
from jaxnewton._tracing.walk import bind


def run_lockstep(
    iteration: Iteration, batch: Batch, structure: Any, leaves: list[Array]
) -> Outcome:
    if not batch.shape:
        return run_plain(iteration, structure.unflatten(leaves))

    def member(leaves: list[Array]) -> Outcome:
        inputs = structure.unflatten(leaves)
        program = trace_pass(iteration, inputs)

        def step(state: LoopState) -> LoopState:
            before, layout = jax.tree.flatten(state)
            return jax.tree.unflatten(layout, _without_branches(program, [*leaves, *before]))

        return iteration.outcome(lax.while_loop(iteration.running, step, iteration.init(inputs)))

    return batch.vmap(member)(leaves)


def _without_branches(program: Any, inputs: list[Any]) -> list[Any]:
    """Run both sides of each `cond`, and select.

    So does `jax.vmap`, but it first copies the operands for every member, shared data included.
    """
    jaxpr = program.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*program.consts, *inputs), strict=True))
    read = lambda variable: variable.val if isinstance(variable, Literal) else values[variable]
    for equation in jaxpr.eqns:
        operands, params = list(map(read, equation.invars)), equation.params
        if equation.primitive.name == "cond" and params.get("branches_platforms") is None:
            no, yes = (_without_branches(branch, operands[1:]) for branch in params["branches"])
            taken = operands[0] == 1
            outputs = [
                a if a is b else jnp.where(taken, a, b) for a, b in zip(yes, no, strict=True)
            ]
        else:
            outputs = bind(equation, *operands)
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))
