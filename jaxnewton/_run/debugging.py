"""Solves under `checkify` and `jax.debug_nans`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import checkify

from jaxnewton._methods.iteration import Inputs, Iteration, Solution
from jaxnewton._run.path import Facts
from jaxnewton._run.primitive import bind_solve
from jaxnewton._tracing.batch import Batch
from jaxnewton._tracing.walk import primitives


def has_checks(iteration: Iteration) -> bool:
    programs = iteration.spec.objective.programs
    return any("check" in primitives(program.jaxpr) for program in programs)


def run_checked(iteration: Iteration, structure: Any, batch: Batch, leaves: list[Array]) -> Any:
    """Each member's error and solution. `checkify` itself refuses a batched loop."""
    alone = Batch.of_one(leaves)
    member = lambda own: bind_solve(
        Facts.of(iteration, alone, structure, own, is_transformed=True), own
    )
    return batch.in_turn(checkify.checkify(member), leaves)


def report(error: Any, solution: Solution) -> Solution:
    checkify.check_error(error)
    return solution


def without_own_nans(
    iteration: Iteration, inputs: Inputs, drive: Callable[[], Solution]
) -> Solution:
    """Leave `debug_nans` only the NaNs that are the user's to mend.

    Those of a rejected trial or a failed factorisation are part of a healthy solve.
    """
    with jax.debug_nans(False):
        outcome, aux, _ = drive()
        if outcome.history is not None:
            rows = jnp.minimum(jnp.arange(len(outcome.history.fun)), outcome.point.nit)
            outcome = outcome._replace(history=jax.tree.map(lambda a: a[rows], outcome.history))
    # With jit disabled, this raises in the objective if the solve ended on a NaN.
    iteration.task(inputs).problem.value_and_gradient(outcome.point.x)
    return Solution(outcome, aux)
