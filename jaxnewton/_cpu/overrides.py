"""Change some methods of an object, whatever its class."""

import functools
from typing import Any, TypeVar

T = TypeVar("T")


def with_overrides(instance: T, overrides: type, **attributes: Any) -> T:
    """A copy of a frozen dataclass, in which the methods of `overrides` come first."""
    base: Any = type(instance)
    copy: T = object.__new__(_subclass(overrides, base))
    vars(copy).update(vars(instance), **attributes)
    return copy


@functools.cache
def _subclass(overrides: type, base: type) -> Any:
    return overrides if issubclass(overrides, base) else type(base.__name__, (overrides, base), {})
