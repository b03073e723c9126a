"""The settings under which a solve is traced. JAX's own cache keys leave them out."""

import contextlib
import gc
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from jaxnewton._inputs.switches import is_on
from jaxnewton._inputs.threads import thread_limit


def wants_plain() -> bool:
    config: Any = jax.config
    asked = is_on("JAXNEWTON_PLAIN")
    debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    return bool(asked or debugging)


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


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Tracing makes enough objects to set off a full collection, a fifth of the whole wait."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
