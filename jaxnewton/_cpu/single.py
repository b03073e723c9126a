"""One solve in a `lax.while_loop`."""

import functools

from jax import Array, lax

from jaxnewton._cpu.fused import FusedSolve, Programs
from jaxnewton._cpu.one_kernel import as_one_kernel
from jaxnewton._cpu.values import Packed
from jaxnewton._methods.iteration import Outcome


def run_single(programs: Programs, leaves: list[Array]) -> Outcome:
    solve = FusedSolve(programs)

    def run(leaves: list[Array]) -> tuple[Packed, Packed]:
        advance = functools.partial(solve.advance, leaves)
        kept = solve.kept_part(lax.while_loop(solve.is_running, advance, solve.start(leaves)))
        return kept, solve.verdict(leaves, kept)

    return solve.outcome(*as_one_kernel(run, leaves))
