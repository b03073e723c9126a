"""Group the solves of a batch by the minimum that they reached."""

import dataclasses
import math
import warnings
from typing import Any

import jax
import numpy as np

from jaxnewton._inputs import checks
from jaxnewton._inputs.constants import Constants, split_constants
from jaxnewton._inputs.layout import is_numeric_array
from jaxnewton._results.formulas import free_slopes
from jaxnewton._results.result import Result
from jaxnewton._status import Status

# Well above the accuracy of a default solve, in float64 and in float32.
_SAME_X = 1e-6, 1e-3
_SAME_VALUE = 1e-9, 1e-5


@dataclasses.dataclass(frozen=True, eq=False)
class Minima:
    x: Any
    fun: np.ndarray
    counts: np.ndarray
    labels: np.ndarray

    def __len__(self) -> int:
        return len(self.fun)


def distinct_minima(results: Result, tol: float | None = None, *, by_value: bool = False) -> Minima:
    """Group the successful solves of a batch by the minimum that they reached. Not under `jit`.

    Two solves agree if every parameter is within `tol * (|x| + s)`. There `s` is 1, or the
    parameter's standard error `sqrt(hess_inv[i, i])` if that is smaller. By default `tol` is 1e-6
    in float64 and 1e-3 in float32. Raise it for solves with a loose stopping rule.

    With `by_value`, two solves agree if their values do, to a relative `tol` of 1e-9 or 1e-5 by
    default, and those that ended `SINGULAR` count too. That suits an objective with a symmetry,
    such as the energy of a cluster of atoms, which is the same however the cluster is turned.

    Returns an object with an entry for each minimum, lowest first, in `x` (like `x0`, with one more
    axis in front), `fun` and `counts` (the starts that led there). `labels`, shaped like the batch,
    gives each start's minimum, or -1 for a failure. Its `len` is the number of minima.

    >>> _, results = jn.multistart(lambda x: (x**2 - 1) ** 2 + x / 4, [-2.0, 0.5, 2.0])
    >>> minima = jn.distinct_minima(results)
    >>> print(minima.x.round(2), minima.counts, minima.labels)
    [-1.03  0.97] [1 2] [0 1 1]
    """
    if not isinstance(results, Result):
        raise TypeError(
            "results must be a batched Result: the second value that multistart returns."
        )
    if isinstance(results.fun, jax.core.Tracer):
        raise TypeError(
            "distinct_minima cannot be traced, as its size depends on results. Call it outside jit."
        )
    batch, fun = np.shape(results.fun), np.ravel(np.asarray(results.fun))
    singular = np.ravel(np.asarray(results.status)) == Status.SINGULAR
    if singular.any() and not by_value:
        warnings.warn(
            f"{singular.sum():,} of {fun.size:,} solves ended SINGULAR, as they do where the "
            "objective has a symmetry, and are left out. To group them too, pass by_value=True.",
            RuntimeWarning,
            stacklevel=2,
        )
    kept = np.flatnonzero(np.ravel(np.asarray(results.success)) | (singular & by_value))
    kept = kept[np.argsort(fun[kept], kind="stable")]

    def of_members(array: Any, members: np.ndarray = kept) -> np.ndarray:
        return np.reshape(np.asarray(array), (fun.size, *np.shape(array)[len(batch) :]))[members]

    def as_rows(tree: Any) -> np.ndarray:
        leaves = map(of_members, jax.tree.leaves(tree))
        return np.concatenate([a.reshape(len(a), math.prod(a.shape[1:])) for a in leaves], axis=1)

    def diagonal(matrices: Any) -> np.ndarray:
        return np.abs(of_members(np.diagonal(np.asarray(matrices), axis1=-2, axis2=-1)))

    parameters = split_constants(results)[0].x
    x, is_dense = as_rows(parameters), results.hess is not None and results.hess_inv is not None
    is_coarse = any(leaf.dtype == np.float32 for leaf in jax.tree.leaves(parameters))
    default = (_SAME_VALUE if by_value else _SAME_X)[is_coarse]
    tol = default if tol is None else checks.real("tol", tol)
    if by_value:
        # A value of 0 is measured against the terms that cancel in it, and against what is left
        # to gain: on the way to the minimum of x**4, that is about the gradient times x.
        terms = np.fmin(1, np.sum(diagonal(results.hess) * x**2, axis=1)) if is_dense else 1
        slopes = of_members(free_slopes(np, vars(jax.device_get(split_constants(results)[0]))))
        left = np.where(singular[kept], np.abs(np.sum(slopes * x, axis=1)), 0)
        groups = _by_gaps(fun[kept], tol * (np.abs(fun[kept]) + terms) + left)
    else:
        scale = np.fmin(1, np.sqrt(diagonal(results.hess_inv))) if is_dense else 1
        groups = _by_distance(x.astype(float), tol * (np.abs(x) + scale))

    labels = np.full(fun.size, -1)
    labels[kept] = groups
    _, first, counts = np.unique(groups, return_index=True, return_counts=True)
    shared = Constants.of(results.x, lambda leaf: not is_numeric_array(leaf))
    lowest = jax.tree.map(lambda leaf: of_members(leaf, kept[first]), shared.remove(results.x))
    return Minima(shared.restore(lowest), fun[kept[first]], counts, labels.reshape(batch))


def _by_gaps(values: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Number the groups of sorted values."""
    is_new = np.diff(values) > np.maximum(radius[:-1], radius[1:])
    return np.concatenate([[0], np.cumsum(is_new)])[: len(values)]


def _by_distance(x: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Each row that is in no group yet starts one, of those within its radius in every column.

    Such rows are close along any direction too, so sorting along one leaves few to compare.
    """
    groups = np.full(len(x), -1)
    if not len(x):
        return groups
    typical = np.median(radius, axis=0)
    weights = np.random.default_rng(0).uniform(1, 2, x.shape[1]) / np.where(typical > 0, typical, 1)
    place = x @ weights
    reach = (radius + x.shape[1] * np.finfo(float).eps * np.abs(x)) @ weights
    order = np.argsort(place)
    begin = np.searchsorted(place[order], place - reach, "left")
    end = np.searchsorted(place[order], place + reach, "right")
    count = 0
    for row in range(len(x)):
        if groups[row] < 0:
            near = order[begin[row] : end[row]]
            near = near[groups[near] < 0]
            groups[near[np.all(np.abs(x[near] - x[row]) <= radius[row], axis=1)]] = count
            groups[row], count = count, count + 1
    return groups
