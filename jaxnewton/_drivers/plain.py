"""The loop as it is written. All members of a batch take every pass together."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._methods.iteration import Iteration, Outcome, traced_step
from jaxnewton._tracing.batch import Batch
from jaxnewton._tracing.walk import bind, interpret


def run_plain(iteration: Iteration, batch: Batch, structure: Any, leaves: list[Array]) -> Outcome:
    def member(leaves: list[Array]) -> Outcome:
        inputs = structure.unflatten(leaves)
        step = functools.partial(_step_of_member if batch.shape else traced_step, iteration, inputs)
        state = lax.while_loop(iteration.running, step, iteration.init(inputs))
        return iteration.certify(inputs, iteration.outcome(state))

    return batch.vmap(member)(leaves)


def _step_of_member(iteration: Iteration, inputs: Any, state: Any) -> Any:
    program = traced_step.trace(iteration, inputs, state).jaxpr
    after = interpret(program, jax.tree.leaves((inputs, state)), _without_branches)
    return jax.tree.unflatten(jax.tree.structure(state), after)


def _without_branches(equation: Any, operands: list[Any]) -> list[Any]:
    """Run every branch of a `cond`, and select.

    So does `jax.vmap`, but it first copies the operands for every member, shared data included.
    """
    params = equation.params
    if equation.primitive.name != "cond" or params.get("branches_platforms") is not None:
        return bind(equation, *operands)
    index, *rest = operands
    chosen, *others = (interpret(branch, rest, _without_branches) for branch in params["branches"])
    for number, outputs in enumerate(others, 1):
        pairs = zip(outputs, chosen, strict=True)
        chosen = [a if a is b else jnp.where(index == number, a, b) for a, b in pairs]
    return chosen
