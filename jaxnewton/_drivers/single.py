"""One solve in a `lax.while_loop`."""

import jax
from jax import lax

from jaxnewton._drivers.fused import FusedPass
from jaxnewton._methods.iteration import Inputs, Iteration, Outcome, traced_step


def run_plain(iteration: Iteration, inputs: Inputs) -> Outcome:
    """The loop as it is written. Accelerators run this, and under `jax.vmap` it goes in lockstep."""
    state = lax.while_loop(
        iteration.running,
        lambda state: traced_step(iteration, inputs, state),
        iteration.init(inputs),
    )
    return iteration.certify(inputs, iteration.outcome(state))


def run_fused(iteration: Iteration, inputs: Inputs) -> Outcome:
    """The same loop, rearranged for the CPU."""
    fused, leaves = FusedPass(iteration, inputs), jax.tree.leaves(inputs)
    packed = lax.while_loop(
        lambda packed: iteration.running(fused.state(packed)),
        lambda packed: fused.advance(leaves, packed),
        fused.start(leaves),
    )
    return iteration.certify(inputs, iteration.outcome(fused.state(packed)))
