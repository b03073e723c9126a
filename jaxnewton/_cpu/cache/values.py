"""Options and layouts as JSON. Unlike a pickle, it can name no class but this package's records."""

import dataclasses
import enum
import sys
from typing import Any

import jax
import numpy as np


def encode(value: Any) -> Any:
    """A number, a string or `None` stays. Anything else becomes `[its kind, *its parts]`."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if kind in (tuple, list, dict):
        return [kind.__name__, *map(encode, value.items() if kind is dict else value)]
    if isinstance(value, np.dtype):
        return ["dtype", value.name]
    # These three occur only in keys, which are never decoded.
    if isinstance(value, np.number | np.bool_):
        return ["scalar", value.dtype.name, value.tobytes().hex()]
    if kind is jax.ShapeDtypeStruct:
        return ["array", *map(encode, (value.shape, value.dtype, value.weak_type))]
    if kind is jax.tree_util.PyTreeDef:
        return ["structure", encode(value.unflatten([0] * value.num_leaves))]
    # The hash of our source says what our own classes do, but nothing of a user's subclass.
    if kind.__module__.startswith("jaxnewton."):
        name = f"{kind.__module__}:{kind.__qualname__}"
        if isinstance(value, enum.Enum):
            return [name, encode(value.value)]
        if isinstance(value, tuple):
            return [name, *map(encode, value)]
        if dataclasses.is_dataclass(value):
            return [name, *(encode(getattr(value, f.name)) for f in dataclasses.fields(value))]
    raise TypeError(f"A {kind.__name__} is not kept on disk.")


def decode(value: Any) -> Any:
    if type(value) is not list:
        return value
    name, parts = value[0], list(map(decode, value[1:]))
    if name in ("tuple", "list", "dict"):
        return {"tuple": tuple, "list": list, "dict": dict}[name](parts)
    if name == "dtype":
        return np.dtype(*parts)
    module, _, name = name.partition(":")
    kind: Any = getattr(sys.modules.get(module), name, None)
    is_record = hasattr(kind, "_fields") or dataclasses.is_dataclass(kind)
    if not (is_record and kind.__module__.startswith("jaxnewton.")):
        raise TypeError(f"{name} is not one of jaxnewton's records.")
    return kind(*parts)
