"""One solve in a `lax.while_loop`."""

import functools

from jax import Array, lax

from jaxnewton._cpu.fused import FusedSolve, Programs
from jaxnewton._cpu.one_kernel import as_one_kernel
from jaxnewton._cpu.values import Packed
from jaxnewton._methods.iteration import Outcome


def run_single(programs: Programs, leaves: list[Array]) -> Outcome:
    solve = FusedSolve(programs)

    def loop(leaves: list[Array]) -> Packed:
        advance = functools.partial(solve.advance, leaves)
        return lax.while_loop(solve.is_running, advance, solve.start(leaves))

    # Two functions, which XLA compiles side by side.
    end = as_one_kernel(loop, leaves)
    verdict = as_one_kernel(solve.verdict, leaves, end)
    return solve.outcome(end, verdict)
