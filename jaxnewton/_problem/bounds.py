"""`Bounds`, and the other ways to write bounds, as two flat vectors."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnewton._inputs.layout import Layout
from jaxnewton._inputs.names import name_of, name_of_entry
from jaxnewton._problem.box import Box


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bounds:
    """Lower and upper bounds on the parameters. A pytree, so it can be traced and batched.

    Each side is `None`, a number for all parameters, something shaped like `x0` or like a prefix of
    it, or a dict that names only some of its keys. `None` and infinity mean unbounded. Equal sides
    fix a parameter.

    >>> fun = lambda p: (p["mean"] - 2) ** 2 + (p["sd"] + 1) ** 2
    >>> res = jn.minimize(fun, {"mean": 0.0, "sd": 1.0}, bounds=jn.Bounds(lower={"sd": 0}))
    >>> print(res.x["mean"], res.x["sd"], res.active_mask["sd"])
    2.0 0.0 -1
    """

    lower: Any = None
    upper: Any = None


def as_box(bounds: Any, x0: Any, layout: Layout) -> Box | None:
    """Check the `bounds` argument, as far as it is not traced."""
    if bounds is None:
        return None
    if isinstance(bounds, Bounds):
        sides = bounds.lower, bounds.upper
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        sides = _from_flat(bounds.lb, layout), _from_flat(bounds.ub, layout)
    else:
        lows, highs = _split_pairs(bounds, layout)
        sides = (
            _from_flat(_as_array(lows, -np.inf, "x"), layout),
            _from_flat(_as_array(highs, np.inf, "x"), layout),
        )
    box = Box(_flatten(sides[0], x0, -np.inf, layout), _flatten(sides[1], x0, np.inf, layout))
    _check_order(box, x0)
    return box


def _split_pairs(bounds: Any, layout: Layout) -> tuple[list[Any], list[Any]]:
    has_length = lambda item, n: (
        len(item) == n if isinstance(item, list | tuple) else np.shape(item)[:1] == (n,)
    )
    if not (isinstance(bounds, list | tuple) or hasattr(bounds, "shape")):
        raise TypeError(
            "bounds must be a jaxnewton.Bounds, a scipy.optimize.Bounds or a list of (low, high) "
            f"pairs, not a {type(bounds).__name__}. To name parameters, write "
            "jaxnewton.Bounds(lower={name: value})."
        )
    if not (has_length(bounds, layout.n) and all(has_length(pair, 2) for pair in bounds)):
        raise ValueError(
            f"bounds must have one (low, high) pair for each of the {layout.n} numbers in x0. "
            "For a pair (lower, upper), write jaxnewton.Bounds(lower, upper)."
        )
    return [pair[0] for pair in bounds], [pair[1] for pair in bounds]


def _from_flat(side: Any, layout: Layout) -> Any:
    """SciPy's bounds go by position in the flattened x."""
    side = _as_array(side, np.nan, "x")
    if side.size == 1:
        return side.reshape(())
    if side.size != layout.n:
        raise ValueError(f"bounds has {side.size} entries a side, but x0 has {layout.n}.")
    return layout.unflatten(side.ravel())


def _flatten(side: Any, x0: Any, open_end: float, layout: Layout) -> Any:
    leaves = _leaves(side, x0, open_end, ())
    return _numpy_or_jax(leaves).concatenate([leaf.ravel().astype(layout.dtype) for leaf in leaves])


def _leaves(side: Any, x: Any, open_end: float, path: tuple[Any, ...]) -> list[Any]:
    """An array of bounds for each leaf of `x`, which is the part of x0 at `path`."""
    name = name_of(path)
    if hasattr(x, "shape") and jax.tree_util.all_leaves([x]):
        values = _as_array(side, open_end, name).astype(x.dtype)
        try:
            return [_numpy_or_jax(values).broadcast_to(values, x.shape)]
        except ValueError:
            raise ValueError(
                f"The bounds of {name} have shape {values.shape}, but {name} has shape {x.shape}. "
                "Give one number, or that shape."
            ) from None
    parts = _children(x)
    given = _share_out(side, list(parts), name)
    return [
        leaf
        for (key, part), own in zip(parts.items(), given, strict=True)
        for leaf in _leaves(own, part, open_end, (*path, key))
    ]


def _children(node: Any) -> dict[Any, Any]:
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {path[0]: child for path, child in pairs if path and jax.tree.leaves(child)}


def _share_out(side: Any, keys: list[Any], name: str) -> list[Any]:
    """The part of `side` for each child of a container."""
    label = lambda key: next(getattr(key, a) for a in ("key", "name", "idx") if hasattr(key, a))
    labels = list(map(label, keys))
    if side is None or (jax.tree_util.all_leaves([side]) and np.ndim(side) == 0):
        return [side] * len(keys)
    positional = all(isinstance(key, jax.tree_util.SequenceKey) for key in keys)
    if isinstance(side, Mapping):
        named = dict(side)
    elif type(side) in (list, tuple) or (hasattr(side, "shape") and positional):
        if len(side) != len(keys) or isinstance(keys[0], jax.tree_util.DictKey):
            raise ValueError(
                f"The bounds of {name} are a sequence of {len(side)}, but {name} has the parts "
                f"{labels}. Give one number, the structure of {name}, or a dict of some parts."
            )
        return list(side)
    elif jax.tree_util.all_leaves([side]):
        raise ValueError(
            f"The bounds of {name} are an array of shape {np.shape(side)}, but {name} has the "
            f"parts {labels}. Give one number, the structure of {name}, or a dict of some parts."
        )
    else:
        named = {label(key): part for key, part in _children(side).items()}
    for key, part in named.items():
        if key not in labels and part is not None:
            raise ValueError(f"bounds names {name}[{key!r}], but {name} has only {labels}.")
    return [named.get(key) for key in labels]


def _as_array(values: Any, open_end: float, name: str) -> Any:
    is_none = lambda leaf: leaf is None
    filled = jax.tree.map(lambda v: open_end if v is None else v, values, is_leaf=is_none)
    try:
        if not any(isinstance(leaf, str | complex) for leaf in jax.tree.leaves(filled)):
            return _numpy_or_jax(filled).asarray(filled, float)
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"The bounds of {name} must be a number, None, or an array or list of them shaped like "
        f"{name}, not {values!r}."
    )


def _numpy_or_jax(tree: Any) -> Any:
    """NumPy where it can be, so that constant bounds are checked under `jit` too."""
    is_traced = lambda leaf: isinstance(leaf, jax.core.Tracer)
    return jnp if any(map(is_traced, jax.tree.leaves(tree))) else np


def _check_order(box: Box, x0: Any) -> None:
    lower, upper = (
        np.full(side.shape, end) if isinstance(side, jax.core.Tracer) else np.asarray(side)
        for side, end in zip(box, (-np.inf, np.inf), strict=True)
    )
    for index in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
        raise ValueError(
            f"The bounds of {name_of_entry(x0, index)} are {lower[index]} to {upper[index]}. The "
            "lower must not be above the upper, and neither may be NaN. Use None for no bound."
        )
