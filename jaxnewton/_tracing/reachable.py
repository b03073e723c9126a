"""A snapshot of all that a Python function can read: its code, its closure, and so on from there.

Two functions with equal snapshots do the same. This tells apart the custom derivative rules that
cannot be traced on their own, such as those of Equinox's loops, and so of Diffrax's solvers.

An installed package's modules, classes and global functions are taken never to change.
"""

import enum
import functools
import numbers
import site
import sys
import sysconfig
import types
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive

from jaxnewton._inputs.foreign import global_names

_INSTALLED = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
_IMMUTABLE = (
    *(types.NoneType, types.EllipsisType, types.CodeType, int, str, bytes, range, enum.Enum),
    *(types.GetSetDescriptorType, types.MemberDescriptorType, np.dtype, np.ufunc),
    *(Primitive, jax.core.AbstractValue),
)
_NUMERIC = (numbers.Number, np.generic, np.ndarray, jax.Array)
# A function that reaches more objects than this has the run of a whole application.
_MAX_OBJECTS = 100_000


class Unreadable(Exception):
    """An object may hold state that cannot be seen from Python."""


def snapshot(root: Any, key_of: Callable[[Any], Hashable]) -> Hashable:
    """`key_of` gives the key of an array or of a jaxpr."""
    tokens: list[Any] = []
    # The objects are kept, so that no address is used twice.
    seen: dict[int, tuple[int, Any]] = {}
    waiting = [root]
    while waiting:
        value = waiting.pop()
        if len(tokens) > 2 * _MAX_OBJECTS:
            raise Unreadable
        if isinstance(value, _IMMUTABLE) or _is_installed_name(value):
            tokens += type(value), value
        elif isinstance(value, float | complex):
            tokens += type(value), repr(value)  # 0.0 == -0.0, and NaN equals nothing.
        elif isinstance(value, np.generic | np.ndarray | jax.Array) or _is_jaxpr(value):
            tokens += type(value), key_of(value)
        elif id(value) in seen:
            tokens += None, seen[id(value)][0]
        else:
            if not isinstance(value, tuple | jax.tree_util.PyTreeDef):
                seen[id(value)] = len(seen), value
            parts = list(_parts(value))
            tokens += type(value), len(parts)
            waiting += parts
    return tuple(tokens)


def _is_jaxpr(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def _is_installed_name(value: Any) -> bool:
    """Whether it is a module of an installed package, or what such a module defines."""
    if isinstance(value, types.ModuleType):
        return _is_installed(value.__name__)
    if isinstance(value, types.BuiltinFunctionType):
        return isinstance(value.__self__, types.ModuleType)
    return isinstance(value, type) and _is_installed(value.__module__)


@functools.cache
def _is_installed(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    is_script = module == "__main__"
    return module in sys.builtin_module_names or (file.startswith(_INSTALLED) and not is_script)


def _parts(value: Any) -> Iterable[Any]:
    kind = type(value)
    if kind is types.FunctionType:
        return _function_parts(value)
    if kind is types.CellType:
        try:
            return [value.cell_contents]
        except ValueError:  # A variable that is not yet bound.
            return []
    if kind is jax.tree_util.PyTreeDef:
        return value.node_data(), *value.children()
    if kind is types.MethodType:
        return value.__func__, value.__self__
    if kind is slice:
        return value.start, value.stop, value.step
    if kind in (staticmethod, classmethod):
        return [value.__func__]
    if kind is property:
        return [value.fget]
    if isinstance(value, jax.core.Trace):  # The one that recorded the rule, which has ended.
        return []
    if isinstance(value, type):
        own = (item for item in vars(value).items() if not _is_bookkeeping(*item))
        return value.__bases__, *own
    return kind, *_items(value), *_attributes(value)


def _is_bookkeeping(name: str, value: Any) -> bool:
    """What Python and `dataclasses` note in a class, such as its annotations."""
    return name.startswith(("__", "_abc_")) and not isinstance(value, types.FunctionType)


def _function_parts(function: types.FunctionType) -> Iterable[Any]:
    scope = function.__globals__
    named = {name: scope[name] for name in global_names(function.__code__) if name in scope}
    if _is_installed(scope.get("__name__", "__main__")):
        named = {name: part for name, part in named.items() if isinstance(part, _NUMERIC)}
    else:
        named.update(vars(function))
    defaults = function.__defaults__, function.__kwdefaults__
    return function.__code__, function.__closure__, *defaults, *named.items()


def _items(value: Any) -> Iterable[Any]:
    """What the part of an object that is written in C holds."""
    native = next(base for base in type(value).__mro__ if not _is_written_in_python(base))
    if native in (tuple, list, set, frozenset):
        return native.__iter__(value)
    if native is dict:
        return dict.items(value)
    if native is functools.partial:
        return value.func, value.args, value.keywords
    if native is object or native is types.SimpleNamespace:
        return ()
    raise Unreadable(native)


def _is_written_in_python(kind: type) -> bool:
    return "__slots__" in vars(kind) or not isinstance(
        vars(kind).get("__new__", vars(kind).get("__init__")),
        types.BuiltinFunctionType | types.WrapperDescriptorType,
    )


def _attributes(value: Any) -> Iterable[Any]:
    yield from getattr(value, "__dict__", {}).items()
    for base in filter(_is_written_in_python, type(value).__mro__):
        for name, slot in vars(base).items():
            if isinstance(slot, types.MemberDescriptorType) and hasattr(value, name):
                yield name, slot.__get__(value)
