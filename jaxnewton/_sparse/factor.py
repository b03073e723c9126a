"""The host's side of sparse curvature: one analysis and the latest factor for each pattern."""

import functools
import threading
from typing import Any

import numpy as np

from jaxnewton._sparse.extra import one_blas_thread
from jaxnewton._sparse.pattern import CACHED_PATTERNS, Pattern
from jaxnewton._sparse.supernodal import Cholesky

# LU keeps a diagonal pivot, and so the fill-reducing order, unless it is this small in its column.
LU_PIVOT_THRESHOLD = 0.01


class Factoriser:
    """Works in float64. Each method returns a tuple of arrays, and needs `lock` to be held."""

    def __init__(self, pattern: Pattern) -> None:
        self.lock = threading.Lock()
        self._pattern = pattern
        self._factor = Cholesky(pattern)
        self._values: np.ndarray | None = None
        self._pivots = np.empty(0)
        self._lu: Any = None

    def factor_solve(
        self, h: np.ndarray, shift: np.ndarray, rhs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if shift.any():
            h = h.copy()
            h[self._pattern.starts[:-1]] += shift
        solution = self._factor.solve(rhs) if self._factorise(h) else np.full_like(rhs, np.nan)
        return solution, self._pivots

    def solve(self, h: np.ndarray, b: np.ndarray) -> tuple[np.ndarray]:
        if self._factorise(h):
            return (self._factor.solve(b[None])[0],)
        return (self._solve_with_pivoting(h, b),)

    def logdet(self, h: np.ndarray) -> tuple[float]:
        return (np.log(self._pivots).sum() if self._factorise(h) else np.nan,)

    def logdet_and_gradient(self, h: np.ndarray) -> tuple[float, np.ndarray]:
        if not self._factorise(h):
            return np.nan, np.full_like(h, np.nan)
        rows, cols = self._pattern.rows, self._pattern.cols
        # A stored value below the diagonal stands for two entries of the matrix.
        gradient = np.where(rows == cols, 1, 2) * self._factor.selected_inverse()
        return np.log(self._pivots).sum(), gradient

    def inverse_diagonal(self, h: np.ndarray) -> tuple[np.ndarray]:
        if not self._factorise(h):
            return (np.full(self._pattern.n, np.nan),)
        return (self._factor.selected_inverse()[self._pattern.starts[:-1]],)

    def _factorise(self, h: np.ndarray) -> bool:
        """Make the stored factor that of `h`, and say whether `h` is positive definite."""
        if self._values is None or not np.array_equal(h, self._values):
            self._values = self._lu = None
            self._pivots = self._factor.factorise(h)
            self._values = h.copy()
        return bool((self._pivots > 0).all())

    def _solve_with_pivoting(self, h: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Cholesky does not pivot, so an indefinite matrix goes to SuperLU."""
        import scipy.sparse.linalg

        order = self._factor.order
        solution = np.full_like(b, np.nan)
        if self._lu is None:
            if not np.isfinite(h).all():
                return solution
            rows, cols, position = self._pattern.both_triangles()
            rank = np.argsort(order).astype(np.int32)
            matrix = scipy.sparse.csc_array((h[position], (rank[rows], rank[cols])))
            try:
                with one_blas_thread():
                    self._lu = scipy.sparse.linalg.splu(
                        matrix, "NATURAL", LU_PIVOT_THRESHOLD, options={"SymmetricMode": True}
                    )
            except RuntimeError:  # Singular.
                return solution
        solution[order] = self._lu.solve(b[order])
        return solution


@functools.lru_cache(CACHED_PATTERNS)
def factoriser_for(pattern: Pattern) -> Factoriser:
    return Factoriser(pattern)
