"""How many lanes a pool has, and how many passes it takes between refills."""

from typing import NamedTuple

import jax

from jaxnewton._cpu.fused import Programs
from jaxnewton._tracing.walk import largest_array, primitives

# More lanes gain little, and each one idles while the last member runs.
_MAX_LANES = 64
# Except where a pass is so light that starting its kernels costs as much as running them.
_LIGHT_PASS_ELEMENTS = 24
_MAX_LIGHT_LANES = 256
# Within one function a kernel costs nothing to start, and this many lanes stay in the L1 cache.
_FEW_LANES = 16
# Vectors that are arrays have a loop for each operation, which more lanes repay.
_COMPACT_LANES = 32
# The largest array of a pass, over all lanes, should stay in the cache.
_CACHE_ELEMENTS = 32_768
# Fewer lanes do not fill a vector register, and members are better solved one after another.
_MIN_LANES = 8
# The same goes for a Hessian whose own rows are long enough to vectorise.
_MAX_POOLED_N = 20
# A refill costs about one cheap pass, and a lane that has ended idles until the next refill.
_CHEAP_PASS_ELEMENTS = 512
_PASSES_PER_REFILL = 4
# Lanes run both sides of every branch, which the host would see.
HOST_CALLS = frozenset({"pure_callback", "io_callback", "debug_callback", "debug_print"})


class Sizes(NamedTuple):
    lanes: int
    passes: int


def is_one_function(programs: Programs) -> bool:
    """Whether XLA will compile a pool's whole loop as one function, as it does from JAX 0.11."""
    # A call to LAPACK keeps it from doing so.
    calls_out = "qr" in primitives(programs.step)
    return (
        programs.iteration.model is not None and not calls_out and jax.__version_info__ >= (0, 11)
    )


def pool_sizes(programs: Programs, members: int) -> Sizes | None:
    """`None` if the members are better solved one after another."""
    iteration = programs.iteration
    rows = iteration.model.rows if iteration.model else 0
    largest = max(largest_array(programs.step), rows)
    if is_one_function(programs):
        most = _FEW_LANES if iteration.dissolves else _COMPACT_LANES
        passes = 1 if iteration.dissolves or rows else 2
    elif iteration.is_compact and not rows:
        most, passes = 2 * _MAX_LANES, 2
    elif largest <= _LIGHT_PASS_ELEMENTS and members >= _MIN_LANES * _MAX_LIGHT_LANES:
        most, passes = _MAX_LIGHT_LANES, _PASSES_PER_REFILL
    elif largest <= _CHEAP_PASS_ELEMENTS:
        most, passes = _MAX_LANES, _PASSES_PER_REFILL // (2 if rows else 1)
    else:
        most, passes = _MAX_LANES, 1
    lanes = min(most, _CACHE_ELEMENTS // largest, members) // _MIN_LANES * _MIN_LANES
    large = iteration.method.forms_hessian and iteration.recipe.objective.layout.n > _MAX_POOLED_N
    large &= not iteration.is_compact
    if large or not lanes or iteration.watch.rows or primitives(programs.step) & HOST_CALLS:
        return None
    return Sizes(lanes, passes)
