"""Results that are computed once, and then read from disk."""

import contextlib
import json
from collections.abc import Callable
from typing import Any, TypeVar

from jaxnewton._cpu.cache import files
from jaxnewton._cpu.cache.keys import key_of
from jaxnewton._cpu.cache.values import decode, encode

T = TypeVar("T")


def kept(facts: Any, make: Callable[[], T], is_usable: Callable[[T], bool] = lambda _: True) -> T:
    """What `make` returns. It must depend on nothing but `facts`, and what every key covers."""
    key = key_of(facts)
    if key and (content := files.read(key)):
        with contextlib.suppress(TypeError):
            found: T = decode(json.loads(content))
            if is_usable(found):
                return found
    made = make()
    if key:
        with contextlib.suppress(TypeError):
            files.write(key, json.dumps(encode(made)).encode())
    return made
