"""The values of a symmetric matrix on a pattern: getting them, using them and checking them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxnewton._sparse.colouring import Colouring, colour
from jaxnewton._sparse.pattern import Pattern, without_blocks
from jaxnewton._tracing.types import like

# Products taken together share the work on the gradient, but each needs its own working memory.
COLOURS_AT_ONCE = 8
# A row may be off by this power of the products' relative error: a wide margin for cancellation.
PROBE_TOLERANCE_POWER = 1 / 3
# A row whose terms cancel has no size of its own: allow this many errors of a typical row.
PROBE_ERRORS = 100
# A disagreement stands once this many products have shown it.
PROBE_REPEATS = 12


def sparse_hessian(hvp: Callable[[Array], Array], pattern: Pattern, dtype: DTypeLike) -> Array:
    """The Hessian's values on `pattern`, from one product `hvp(v)` for each colour."""
    return read_entries(hvp, colour(pattern), dtype)


def read_entries(
    product: Callable[[Array], Array], colouring: Colouring, dtype: DTypeLike
) -> Array:
    """Of a matrix that is known by its `product` with a vector."""
    blocks = math.ceil(colouring.n_colours / COLOURS_AT_ONCE)
    width = math.ceil(colouring.n_colours / blocks)
    colours = index_array(colouring.colours)
    entry_block = colouring.entry_colour // width

    def read_block(block: Array) -> Array:
        members = block * width + jnp.arange(width, dtype=np.int32)
        seeds = (members[:, None] == colours[None, :]).astype(dtype)
        products = jax.vmap(product)(seeds)
        places = colouring.entry_colour % width * products.shape[1] + colouring.entry_row
        return take(products.ravel(), index_array(places))

    if blocks == 1:
        return read_block(jnp.int32(0))

    @jax.checkpoint  # Reverse mode would otherwise keep the working memory of every colour.
    def entries_of(block: Array) -> Array:
        return jnp.where(block == entry_block, read_block(block), 0)

    h, _ = lax.scan(
        lambda h, block: (h + entries_of(block), None),
        jnp.zeros(entry_block.size, dtype),
        jnp.arange(blocks, dtype=np.int32),
    )
    return h


def matvec(h: Array, v: Array, pattern: Pattern) -> Array:
    """`H @ v`."""
    rows, cols = index_array(pattern.rows), index_array(pattern.cols)
    lower = jnp.zeros_like(v).at[rows].add(h * take(v, cols))
    return lower.at[cols].add(jnp.where(rows == cols, 0, h) * take(v, rows))


def misses_entries(
    hvp: Callable[[Array], Array], h: Array, pattern: Pattern, error: float | None = None
) -> Array:
    """Whether `h` and `hvp` disagree on a random vector. False if either is not finite.

    `error` is the relative error of `hvp`, if it is more than rounding.
    """
    error = error or float(jnp.finfo(h.dtype).eps)
    probe = probe_for(pattern.n, h.dtype)
    expected, row_size = matvec(h, probe, pattern), matvec(jnp.abs(h), probe, pattern)
    return disagrees(lambda scale: hvp(scale * probe), expected, row_size, error)


def probe_for(n: int, dtype: DTypeLike) -> Array:
    return jnp.asarray(np.random.default_rng(0).uniform(1, 2, n), dtype)


def disagrees(
    product: Callable[[Array], Array], expected: Array, row_size: Array, error: float
) -> Array:
    """`product(scale)` is that with a multiple of the probe. `row_size` sums the terms' sizes."""
    allowed = error**PROBE_TOLERANCE_POWER * row_size + PROBE_ERRORS * error * jnp.mean(row_size)

    def compare(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Scaling the vector changes only the rounding, which shows a product that is mostly noise.
        count, least, most = state
        scale = 1 + count.astype(expected.dtype) / (PROBE_REPEATS + 1)
        gap = jnp.abs(product(scale) / scale - expected)
        return count + 1, jnp.minimum(least, gap), jnp.maximum(most, gap)

    def stands(least: Array, most: Array) -> Array:
        clear = least > allowed + PROBE_ERRORS * (most - least)
        return jnp.any(clear) & jnp.all(jnp.isfinite(most))

    start = jnp.int32(0), like(expected, jnp.inf), like(expected, 0)
    in_doubt = lambda s: (s[0] == 0) | ((s[0] < PROBE_REPEATS) & stands(*s[1:]))
    return stands(*lax.while_loop(in_doubt, compare, start)[1:])


def values_on_pattern(bcoo: Any, pattern: Pattern) -> Array:
    """The lower triangle of a BCOO on `pattern`. Duplicates add up; other entries are dropped."""
    bcoo = without_blocks(bcoo)
    row, col = bcoo.indices.astype(np.int32).T
    position, found = _locate(row, col, pattern)
    return jnp.zeros(pattern.size, bcoo.dtype).at[position].add(jnp.where(found, bcoo.data, 0))


def count_off_pattern(bcoo: Any, pattern: Pattern) -> Array:
    """The number of non-zero entries of a BCOO that `pattern` has no place for."""
    bcoo = without_blocks(bcoo)
    indices = bcoo.indices.astype(np.int32)
    row, col = indices.max(axis=1), indices.min(axis=1)
    return jnp.sum((bcoo.data != 0) & (row < pattern.n) & ~_locate(row, col, pattern)[1])


def _locate(row: Array, col: Array, pattern: Pattern) -> tuple[Array, Array]:
    """Where each entry is stored, and whether it is stored at all."""
    rows, starts = index_array(pattern.rows), index_array(pattern.starts)
    inside = (col <= row) & (row < pattern.n)
    col = jnp.where(inside, col, 0)

    # Bisect within the column: the single key `col * n + row` would overflow 32 bits.
    def bisect(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = low + (high - low) // 2
        beyond = take(rows, middle) > row
        return jnp.where(beyond, low, middle), jnp.where(beyond, middle, high)

    halvings = int(np.diff(pattern.starts).max()).bit_length()
    position, _ = lax.fori_loop(0, halvings, bisect, (take(starts, col), take(starts, col + 1)))
    return position, inside & (take(rows, position) == row)


def to_bcoo(h: Array, pattern: Pattern) -> Any:
    """The full symmetric matrix. Leading axes of `h` become batch axes."""
    from jax.experimental.sparse import BCOO

    rows, cols, position = pattern.both_triangles()
    indices = jnp.asarray(np.stack([rows, cols], axis=1))
    batch = h.shape[:-1]
    return BCOO(
        (take(h, index_array(position)), jnp.broadcast_to(indices, (*batch, *indices.shape))),
        shape=(*batch, pattern.n, pattern.n),
        indices_sorted=True,
        unique_indices=True,
    )


def from_bcoo(bcoo: Any, pattern: Pattern) -> Array:
    """The inverse of `to_bcoo`. Read row by row, its upper triangle is the stored order."""
    rows, cols, _ = pattern.both_triangles()
    return take(bcoo.data, index_array(np.flatnonzero(rows <= cols).astype(np.int32)))


def index_array(indices: np.ndarray) -> Array:
    """A large constant, hidden from XLA, whose constant folding would take seconds over it."""
    hidden: Array = lax.optimization_barrier(jnp.asarray(indices))
    return hidden


def take(values: Array, indices: Array) -> Array:
    """`values[..., indices]` for indices that are known to be in range."""
    return values.at[..., indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
