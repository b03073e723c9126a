"""The positions at which a Jacobian may be non-zero, and what follows from them for J'J."""

import dataclasses
import functools
import hashlib
from typing import Any, NamedTuple

import numpy as np

from jaxnewton._sparse.colouring import Colouring, colour_apart
from jaxnewton._sparse.pattern import CACHED_PATTERNS, Pattern

# Each pair takes some 50 bytes while J'J is summed.
_MAX_PAIRS = 2**27


@dataclasses.dataclass(frozen=True, repr=False)
class JacobianPattern:
    """Its entries are sorted by row, and then by column."""

    shape: tuple[int, int]
    digest: bytes
    rows: np.ndarray = dataclasses.field(compare=False)
    cols: np.ndarray = dataclasses.field(compare=False)

    @classmethod
    def of(cls, shape: tuple[int, int], rows: Any, cols: Any) -> "JacobianPattern":
        # With no entry at all there would be nothing to index.
        keys = (
            np.sort(np.asarray(rows, np.int64) * shape[1] + cols) if len(rows) else np.zeros(1, int)
        )
        keys = keys[np.diff(keys, prepend=-1) > 0]
        rows, cols = (part.astype(np.int32) for part in np.divmod(keys, shape[1]))
        return cls(shape, hashlib.sha256(keys.data).digest(), rows, cols)

    def __repr__(self) -> str:
        return f"JacobianPattern(shape={self.shape}, digest={self.digest.hex()})"


class Products(NamedTuple):
    """J'J sums `J[first] * J[second]` into `places`, over the pairs of entries that share a row."""

    pattern: Pattern
    first: np.ndarray
    second: np.ndarray
    places: np.ndarray
    # How the entries of J are read; and the derivative of each pair's first in its second.
    of_entries: Colouring
    of_pairs: Colouring


@functools.lru_cache(CACHED_PATTERNS)
def products_of(jacobian: JacobianPattern) -> Products:
    rows, cols = jacobian.rows, jacobian.cols
    starts = np.searchsorted(rows, rows)
    counts = np.arange(rows.size) - starts + 1
    if counts.sum() > _MAX_PAIRS:
        raise ValueError(
            f"With this sparsity, a row of residuals reads up to {counts.max():,} parameters, and "
            f"J'J would be a sum of {counts.sum():,} products. Leave sparsity out, or give the sum "
            "of squares to minimize with method=jaxnewton.NewtonCG(), which needs no matrix."
        )
    first = np.arange(rows.size, dtype=np.int32).repeat(counts)
    second = (np.arange(first.size) - (counts.cumsum() - counts - starts)[first]).astype(np.int32)
    pattern = Pattern.of(jacobian.shape[1], cols[first], cols[second])
    colours = colour_apart(pattern)
    reading = lambda places, by: Colouring(int(colours.max()) + 1, colours, colours[by], places)
    places = pattern.find(cols[first], cols[second])
    return Products(
        pattern, first, second, places, reading(rows, cols), reading(first, cols[second])
    )
