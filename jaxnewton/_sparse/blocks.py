"""A Hessian that is block diagonal but for a dense border, factorised without the host.

Nested random effects give the blocks. A crossed factor with few levels gives the border, as do the
fixed effects in REML, and a small dense Hessian is all border. With `A` the blocks, `B` their
coupling to the border and `C` the border's own square, only `A` and `C - B' A^-1 B` are factorised.

The matrix is stored as its products with `seeds`: one for each place in a block, which serves all
blocks at once, and one for each variable of the border.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnewton._sparse.hessian import index_array, take
from jaxnewton._sparse.pattern import CACHED_PATTERNS, Pattern

# With more products than this, LAPACK or a sparse factor is quicker.
MAX_PRODUCTS = 128
# Blocks up to this size are factorised all at once. LAPACK would take them one at a time.
_MAX_UNROLLED = 3


class Factor(NamedTuple):
    # The lower Cholesky factors of the blocks, and of the border's Schur complement.
    blocks: Array
    border: Array
    # A^-1 and A^-1 B.
    inverses: Array
    coupling: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Blocks:
    """Its indices are data, so that another grouping of the same shape compiles nothing."""

    # The variables of each block, in a row that is padded with -1.
    members: Any
    border: Any
    # For each variable: the product that moves it, and its place among members and then border.
    colours: Any
    places: Any

    @classmethod
    def of(cls, members: np.ndarray, border: np.ndarray) -> "Blocks":
        order, (count, width) = np.append(members, border), members.shape
        places = np.argsort(order)[np.count_nonzero(order < 0) :]
        colours = np.append(np.tile(np.arange(width), count), width + np.arange(border.size))
        return cls(*(a.astype(np.int32) for a in (members, border, colours[places], places)))

    @classmethod
    def dense(cls, n: int) -> "Blocks":
        return cls.of(np.zeros((0, 0), int), np.arange(n))

    @property
    def products(self) -> int:
        return int(self.members.shape[1] + self.border.size)

    def seed(self, colour: Array, dtype: Any) -> Array:
        return jnp.asarray(self.colours == colour, dtype)

    def empty(self, x: Array) -> Array:
        return jnp.zeros((self.products, x.size), x.dtype)

    def diagonal(self, h: Array) -> Array:
        n = h.shape[1]
        if self.products == 1:
            return h[0]
        return take(h.ravel(), self.colours * n + lax.iota(np.int32, n))

    def on_pattern(self, h: Array, pattern: Pattern) -> Array:
        """The same matrix as values on a pattern. Read a border's entry from its own product."""
        i, j = pattern.rows, pattern.cols
        swaps = self.colours[i] >= self.members.shape[1]
        places = np.where(swaps, self.colours[i] * pattern.n + j, self.colours[j] * pattern.n + i)
        return take(h.ravel(), index_array(places))

    def factor_solve(self, h: Array, shift: Array, rhs: Array) -> tuple[Array, Array]:
        """For one row of `rhs`. The pivots are NaN unless the matrix is positive definite."""
        factor = self.factorise(h, shift)
        return self.solve(factor, rhs[0])[None], _pivots(factor)

    def pivots(self, h: Array) -> Array:
        return _pivots(self.factorise(h))

    def logdet(self, h: Array) -> Array:
        return 2 * jnp.sum(jnp.log(self.pivots(h)))

    def factorise(self, h: Array, shift: Array | None = None) -> Factor:
        width, m = self.members.shape[1], self.border.size
        rows, corner = jnp.moveaxis(self._in_blocks(h), 0, 2), self._in_border(h[width:])
        a, b, padding = rows[..., :width], rows[..., width:], (self.members < 0).astype(h.dtype)
        if shift is not None:
            padding += self._in_blocks(shift)
            corner += jnp.where(_identity(m), self._in_border(shift), 0)
        blocks = _cholesky(a + jnp.where(_identity(width), padding[..., None], 0))
        inverses = _solve(blocks, jnp.broadcast_to(_identity(width), a.shape).astype(h.dtype))
        coupling = jnp.sum(inverses[..., None] * b[:, None], 2)
        border = _cholesky(corner - jnp.sum(b[..., None] * coupling[:, :, None], (0, 1)))
        return Factor(blocks, border, inverses, coupling)

    def solve(self, factor: Factor, v: Array) -> Array:
        inner = self._in_blocks(v)
        rest = self._in_border(v) - jnp.sum(factor.coupling * inner[..., None], (0, 1))
        outer = _solve(factor.border, rest[:, None])[:, 0]
        inner = jnp.sum(factor.inverses * inner[:, None], 2) - jnp.sum(factor.coupling * outer, 2)
        return self._join(inner, outer)

    def logdet_and_gradient(self, factor: Factor) -> tuple[Array, Array]:
        """The gradient is in the stored products, and its `diagonal` is that of the inverse."""
        width, m = self.members.shape[1], self.border.size
        corner = _solve(factor.border, _identity(m).astype(factor.border.dtype))
        edge = jnp.sum(factor.coupling[..., None] * corner, 2)
        inner = factor.inverses + jnp.sum(edge[:, :, None] * factor.coupling[:, None], 3)
        # An entry of the edge is stored once, and stands for two.
        rows = jnp.moveaxis(jnp.concatenate([inner, -2 * edge], 2), 2, 0)
        weights = self._join(rows, jnp.pad(corner, ((width, 0), (0, 0))))
        return 2 * jnp.sum(jnp.log(_pivots(factor))), weights

    def _in_blocks(self, v: Array) -> Array:
        if not self.members.size:
            return jnp.zeros((*v.shape[:-1], 0, 0), v.dtype)
        if _in_order(self.members):
            return v[..., : self.members.size].reshape(*v.shape[:-1], *self.members.shape)
        return jnp.where(self.members < 0, 0, take(v, jnp.maximum(self.members, 0)))

    def _in_border(self, v: Array) -> Array:
        return take(v, self.border) if self.border.size else v[..., :0]

    def _join(self, inner: Array, outer: Array) -> Array:
        flat = inner.reshape(*outer.shape[:-1], self.members.size)
        joined = jnp.concatenate([flat, outer], -1)
        return (
            joined[..., : self.places.size] if _in_order(self.places) else take(joined, self.places)
        )


def _in_order(indices: Any) -> bool:
    """Whether they are known to be 0, 1, 2 and so on, which spares a gather."""
    return isinstance(indices, np.ndarray) and np.array_equal(indices.flat, range(indices.size))


def _identity(n: int) -> Array:
    return jnp.eye(n, dtype=bool)


def _pivots(factor: Factor) -> Array:
    diagonal = lambda a: jnp.sum(jnp.where(_identity(a.shape[-1]), a, 0), -1).ravel()
    return jnp.concatenate([diagonal(factor.blocks), diagonal(factor.border)])


def _cholesky(a: Array) -> Array:
    n = a.shape[-1]
    if n > _MAX_UNROLLED:
        return lax.linalg.cholesky(a, symmetrize_input=False)
    columns: list[Array] = []
    for j in range(n):
        rest = a[..., j] - sum(column * column[..., j, None] for column in columns)
        columns.append(jnp.where(np.arange(n) >= j, rest / jnp.sqrt(rest[..., j, None]), 0))
    return jnp.stack(columns, -1) if n > 1 else jnp.sqrt(a)


def _solve(factor: Array, b: Array) -> Array:
    n = factor.shape[-1]
    if n < 2:
        return b / (factor * factor) if b.size else b
    if n <= _MAX_UNROLLED:
        rows, at = [b[..., i, :] for i in range(n)], lambda i, j: factor[..., i, j, None]
        for i in range(n):
            rows[i] = (rows[i] - sum(at(i, k) * rows[k] for k in range(i))) / at(i, i)
        for i in reversed(range(n)):
            rows[i] = (rows[i] - sum(at(k, i) * rows[k] for k in range(i + 1, n))) / at(i, i)
        return jnp.stack(rows, -2)
    solve = functools.partial(lax.linalg.triangular_solve, factor, left_side=True, lower=True)
    return solve(solve(b), transpose_a=True)


@functools.lru_cache(CACHED_PATTERNS)
def find_blocks(pattern: Pattern) -> Blocks | None:
    """The border of most connected variables that leaves the fewest products, if those are few."""
    from scipy.sparse import coo_array, csgraph

    n, rows, cols = pattern.n, pattern.rows, pattern.cols
    degrees = np.bincount(rows, minlength=n) + np.bincount(cols, minlength=n) - 1
    order = np.argsort(-degrees, kind="stable")
    rank, degrees = np.argsort(order), degrees[order]
    best = Blocks.dense(n) if n <= MAX_PRODUCTS else None
    for m in np.flatnonzero(np.diff(degrees, prepend=0))[:MAX_PRODUCTS]:
        fewest = best.products if best else MAX_PRODUCTS + 1
        if max(m + 1, degrees[m]) >= fewest:  # A row needs a product for each of its entries.
            continue
        kept = (rank[rows] >= m) & (rank[cols] >= m)
        graph = coo_array((np.ones(kept.sum(), bool), (rows[kept], cols[kept])), (n, n))
        inside = np.flatnonzero(rank >= m)
        labels = csgraph.connected_components(graph, directed=False)[1][inside]
        sizes = np.unique(labels, return_counts=True)[1]
        if m + sizes.max() < fewest:
            members = np.full((sizes.size, sizes.max()), -1)
            grouped = inside[np.argsort(labels, kind="stable")]
            members[np.arange(sizes.max()) < sizes[:, None]] = grouped
            best = Blocks.of(members, order[:m])
    return best
