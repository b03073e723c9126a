"""Parameters by their place in the user's pytree, as in `x['rates'][2]`."""

from typing import Any

import jax
import numpy as np


def name_of(path: tuple[Any, ...]) -> str:
    return f"x{jax.tree_util.keystr(path)}"


def name_of_entry(x: Any, index: int) -> str:
    """The name of an entry of the flattened `x`."""
    for path, leaf in jax.tree.leaves_with_path(x):
        if index < np.size(leaf):
            place = ", ".join(map(str, np.unravel_index(index, np.shape(leaf))))
            return name_of(path) + (f"[{place}]" if place else "")
        index -= np.size(leaf)
    raise IndexError(index)
