"""Boolean matrices that say which elements of x each element of an array depends on.

A dependence has one row for each element of the flattened array and one column for each element
of x. `None` stands for an array that does not depend on x at all.
"""

import functools
import operator
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

Dependence: TypeAlias = Any  # scipy.sparse.csr_array or None

# About a gigabyte. Beyond it the Hessian is too full for a sparse factorisation to be of use.
MAX_ENTRIES = 2**27


class TooDenseError(ValueError):
    """Following the dependence any further would exhaust memory."""


def identity(n: int) -> Dependence:
    return scipy.sparse.eye_array(n, dtype=bool, format="csr")


def links(targets: np.ndarray, sources: np.ndarray, shape: tuple[int, int]) -> Dependence:
    """The relation in which each target depends on its source. A negative target is left out."""
    targets, sources = (array.ravel() for array in np.broadcast_arrays(targets, sources))
    kept = targets >= 0
    entries = (targets[kept].astype(np.int32), sources[kept].astype(np.int32))
    return scipy.sparse.csr_array((np.ones(entries[0].size, bool), entries), shape)


def union(parts: Iterable[Dependence]) -> Dependence:
    distinct = {id(part): part for part in parts if part is not None}
    return functools.reduce(operator.add, distinct.values()) if distinct else None


def stack(parts: list[Dependence], sizes: list[int]) -> Dependence:
    """The dependence of several arrays laid end to end."""
    width = next((part.shape[1] for part in parts if part is not None), None)
    if width is None:
        return None
    blocks = [
        scipy.sparse.csr_array((size, width), dtype=bool) if part is None else part
        for part, size in zip(parts, sizes, strict=True)
    ]
    return blocks[0] if len(blocks) == 1 else scipy.sparse.vstack(blocks, format="csr")


def compose(relation: Dependence, dependence: Dependence) -> Dependence:
    """The dependence of the targets of `relation`, given that of its sources."""
    if relation is None or dependence is None:
        return None
    row_lengths = relation @ np.diff(dependence.indptr).astype(np.int64)
    check_size(np.minimum(row_lengths, dependence.shape[1]).sum())
    product = relation @ dependence
    return product if product.nnz else None


def pick(dependence: Dependence, sources: np.ndarray) -> Dependence:
    """Element i copies element `sources[i]`, or is a constant if that is negative."""
    if dependence is None:
        return None
    sources = sources.ravel()
    copied = sources >= 0
    starts = np.append(0, np.cumsum(copied)).astype(np.int32)
    entries = (np.ones(starts[-1], bool), sources[copied].astype(np.int32), starts)
    return compose(scipy.sparse.csr_array(entries, (sources.size, dependence.shape[0])), dependence)


def merge(dependence: Dependence, targets: np.ndarray, size: int) -> Dependence:
    """Element i goes into element `targets[i]` of `size`, or nowhere if that is negative."""
    if dependence is None:
        return None
    relation = links(targets.ravel(), np.arange(targets.size), (size, targets.size))
    return compose(relation, dependence)


def check_size(entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise TooDenseError(
            'sparsity="auto" found a step of the objective that couples too many variables '
            f"({entries:,} dependencies). If the Hessian is sparse all the same, pass its pattern "
            "as sparsity; if it is dense, use method=NewtonCG()."
        )
