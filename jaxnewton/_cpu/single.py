"""One solve in a `lax.while_loop`."""

import functools

import jax
from jax import lax

from jaxnewton._cpu.fused import FusedPass, trace_pass
from jaxnewton._cpu.one_kernel import as_one_kernel, fits_one_kernel
from jaxnewton._methods.iteration import Inputs, Iteration, Outcome, traced_step


def _loop(iteration: Iteration, inputs: Inputs) -> Outcome:
    step = functools.partial(traced_step, iteration, inputs)
    return iteration.outcome(lax.while_loop(iteration.running, step, iteration.init(inputs)))


def run_single(iteration: Iteration, inputs: Inputs) -> Outcome:
    # A fused kernel's set-up, paid on each call, would outweigh the whole of a tiny solve.
    if fits_one_kernel(trace_pass(iteration, inputs)):
        return as_one_kernel(functools.partial(_loop, iteration), inputs)
    fused, leaves = FusedPass(iteration, inputs), jax.tree.leaves(inputs)
    packed = lax.while_loop(
        lambda packed: iteration.running(fused.state(packed)),
        functools.partial(fused.advance, leaves),
        fused.start(leaves),
    )
    return iteration.outcome(fused.state(packed))
