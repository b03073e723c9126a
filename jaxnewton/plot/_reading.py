"""Check a result, and read from it what a plot needs."""

from typing import Any

import jax
import numpy as np

from jaxnewton._methods.watch import History
from jaxnewton._results.result import Result


def check_result(result: Any, name: str) -> None:
    if not isinstance(result, Result):
        raise TypeError(
            f"{name} must be a Result, not a {type(result).__name__}. Pass what minimize returns, "
            "or one of the two values that multistart returns."
        )
    if isinstance(result.fun, jax.core.Tracer):
        raise TypeError(f"{name} is traced. Plot it outside jit, vmap and grad.")
    if not np.size(result.fun):
        raise ValueError(f"{name} is an empty batch. Solve from at least one start.")


def history_of(result: Any, name: str) -> History:
    check_result(result, name)
    if result.history is None:
        raise ValueError(f"{name} has no history. Pass history=True to minimize.")
    return result.history


def two_names(result: Result, name: str) -> list[str]:
    """Axis labels, from where the two parameters sit in the user's pytree."""
    leaves = [
        (keys, leaf.shape[np.ndim(result.fun) :])
        for keys, leaf in jax.tree.leaves_with_path(result.x)
    ]
    count = sum(np.prod(shape, dtype=int) for _, shape in leaves)
    if count != 2:
        raise ValueError(
            f"{name} must have two parameters to be drawn in a plane, but has {count}. "
            "Move the others to args, or use convergence."
        )
    names = []
    for keys, shape in leaves:
        stem = jax.tree_util.keystr(keys, simple=True, separator=".")
        if not stem or stem[0].isdigit():
            stem = f"x{jax.tree_util.keystr(keys)}"
        names += [f"{stem}{list(index) or ''}" for index in np.ndindex(shape)]
    return names


def as_columns(tree: Any, rows: int) -> np.ndarray:
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(tree)]
    return np.concatenate([leaf.reshape(rows, leaf.size // rows) for leaf in leaves], axis=1)
