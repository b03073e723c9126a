"""Parameters by their place in the user's pytree, as in `x['rates'][2]`."""

import re
from typing import Any

import jax
import numpy as np

from jaxnewton._inputs.tables import is_table


def name_of(path: tuple[Any, ...]) -> str:
    return f"x{jax.tree_util.keystr(path)}"


def labels_of(x0: Any) -> tuple[str, ...] | None:
    """Those of a pandas Series, unless they only count its entries."""
    labels = list(getattr(x0, "index", ())) if is_table(x0) and np.ndim(x0) == 1 else []
    return None if labels == list(range(len(labels))) else tuple(map(str, labels))


def name_of_entry(x: Any, index: int) -> str:
    """The name of an entry of the flattened `x`."""
    for path, leaf in jax.tree.leaves_with_path(x):
        if index < np.size(leaf):
            place = ", ".join(map(str, np.unravel_index(index, np.shape(leaf))))
            return name_of(path) + (f"[{place}]" if place else "")
        index -= np.size(leaf)
    raise IndexError(index)


def names_of_entries(fit: Any, count: int) -> list[str]:
    """Those of a result's first entries, or of one member's. `curve_fit` has the model's own."""
    if fit._names is not None:
        return list(fit._names[:count])
    axes = np.ndim(fit.status)
    member = jax.tree.map(lambda leaf: np.broadcast_to(0, np.shape(leaf)[axes:]), fit.x)
    return [name_of_entry(member, index) for index in range(count)]


def with_names(text: str, names: tuple[str, ...] | None) -> str:
    """Put the names of a model's arguments for `x[0]`, `x[1]` and so on."""
    return re.sub(r"\bx\[(\d+)\]", lambda match: names[int(match[1])], text) if names else text
