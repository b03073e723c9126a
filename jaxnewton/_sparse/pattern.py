"""The positions at which a symmetric matrix may be non-zero."""

import dataclasses
import hashlib
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

# Enough for the models of one program; an analysis can be as large as a Cholesky factor.
CACHED_PATTERNS = 8


@dataclasses.dataclass(frozen=True, repr=False)
class Pattern:
    """The lower triangle with the whole diagonal, sorted by column and then by row.

    Column j is the entries `starts[j]:starts[j + 1]`, and its first entry is the diagonal one.
    Build one with `Pattern.of`.
    """

    n: int
    digest: bytes
    rows: np.ndarray = dataclasses.field(compare=False)
    cols: np.ndarray = dataclasses.field(compare=False)
    starts: np.ndarray = dataclasses.field(compare=False)

    @classmethod
    def of(cls, n: int, rows: "ArrayLike", cols: "ArrayLike") -> "Pattern":
        """The smallest pattern that holds the given entries, from either triangle."""
        i, j = np.asarray(rows, np.int64), np.asarray(cols, np.int64)
        diagonal = np.arange(n, dtype=np.int64) * (n + 1)
        keys = np.sort(np.concatenate([np.minimum(i, j) * n + np.maximum(i, j), diagonal]))
        keys = keys[np.diff(keys, prepend=-1) > 0]
        starts = np.append(np.searchsorted(keys, diagonal), keys.size)
        arrays = [array.astype(np.int32) for array in (keys % n, keys // n, starts)]
        for array in arrays:
            array.flags.writeable = False
        return cls(n, hashlib.sha256(keys.data).digest(), *arrays)

    @property
    def size(self) -> int:
        """The number of stored values."""
        return self.rows.size

    def find(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Where each entry of the lower triangle is stored, or `size` if it is not."""
        keys = self.cols.astype(np.int64) * self.n + self.rows
        wanted = cols.astype(np.int64) * self.n + rows
        position = np.searchsorted(keys, wanted)  # In range: the last key is the largest possible.
        return np.where(keys[position] == wanted, position, self.size).astype(np.int32)

    def both_triangles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Row, column and stored position of each entry of the full matrix, in row-major order."""
        below = np.flatnonzero(self.rows != self.cols)
        rows = np.concatenate([self.rows[below], self.cols])
        cols = np.concatenate([self.cols[below], self.rows])
        position = np.concatenate([below, np.arange(self.size)]).astype(np.int32)
        order = np.argsort(rows, kind="stable")
        return rows[order], cols[order], position[order]

    def __repr__(self) -> str:
        return f"Pattern(n={self.n}, size={self.size}, digest={self.digest.hex()})"


def as_pattern(sparsity: Any, n: int) -> Pattern:
    if isinstance(sparsity, Pattern):
        _check_shape((sparsity.n, sparsity.n), (n, n), False)
        return sparsity
    return Pattern.of(n, *entries_of(sparsity, (n, n)))


def entries_of(sparsity: Any, shape: tuple[int, int], of_jacobian: bool = False) -> Any:
    """The rows and columns in the user's `sparsity`. A stored entry counts even when zero."""
    import scipy.sparse
    from jax.experimental.sparse import BCOO, BCSR

    if scipy.sparse.issparse(sparsity):
        _check_shape(sparsity.shape, shape, of_jacobian)
        entries = sparsity.tocoo()
        return entries.row, entries.col
    if isinstance(sparsity, BCOO | BCSR):
        _check_shape(sparsity.shape, shape, of_jacobian)
        _check_concrete(sparsity.indices)
        with jax.ensure_compile_time_eval():
            matrix = sparsity.to_bcoo() if isinstance(sparsity, BCSR) else sparsity
            indices = np.asarray(without_blocks(matrix).indices)
        return indices[(indices < shape).all(axis=1)].T  # BCOO pads with an index past the end.

    _check_concrete(sparsity)
    mask = np.asarray(sparsity)
    # SciPy's `jac_sparsity` is often written in ones and zeros.
    if mask.dtype != bool and not (of_jacobian and mask.ndim and mask.dtype.kind in "iuf"):
        kind = f"an array of {mask.dtype}" if mask.ndim else repr(sparsity)
        raise TypeError(
            'sparsity must be "auto", a SciPy sparse matrix, a BCOO or a boolean array, '
            f"but it is {kind}."
        )
    _check_shape(mask.shape, shape, of_jacobian)
    return np.nonzero(mask)


def without_blocks(matrix: Any) -> Any:
    """The same BCOO with one (row, column) pair for each value."""
    if matrix.n_batch or matrix.n_dense:
        return matrix.update_layout(n_batch=0, n_dense=0)
    return matrix


def _check_shape(shape: tuple[int, ...], wanted: tuple[int, int], of_jacobian: bool) -> None:
    if tuple(shape) != wanted:
        rows = "a row for each residual" if of_jacobian else "a row"
        raise ValueError(
            f"sparsity must have shape {wanted}, {rows} and a column for each element of the "
            f"flattened x0, but it has shape {tuple(shape)}."
        )


def _check_concrete(array: Any) -> None:
    if isinstance(array, jax.core.Tracer):
        raise TypeError(
            "sparsity must be known at trace time, but it is traced. Build it outside jit and "
            "vmap, or with NumPy or SciPy, and close over it."
        )
