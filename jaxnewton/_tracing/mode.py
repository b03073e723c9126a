"""The settings under which a solve is traced. JAX's own cache keys leave them out."""

import contextlib
import contextvars
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from jaxnewton._threads import thread_limit

_plainly = contextvars.ContextVar("plainly", default=False)


@contextlib.contextmanager
def plainly() -> Iterator[None]:
    """Trace solves as they are written, for a caller that interprets them itself."""
    token = _plainly.set(True)
    try:
        yield
    finally:
        _plainly.reset(token)


def wants_plain() -> bool:
    config: Any = jax.config
    asked = os.environ.get("JAXNEWTON_PLAIN", "0").lower() not in ("", "0", "false")
    debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    return bool(asked or debugging or _plainly.get())


class Mode(NamedTuple):
    # Run the methods as they are written, in XLA.
    plain: bool
    eager: bool
    debug_nans: bool
    # The most that a native batch may use.
    threads: int

    @classmethod
    def current(cls) -> "Mode":
        config: Any = jax.config
        return cls(wants_plain(), config.jax_disable_jit, config.jax_debug_nans, thread_limit())
