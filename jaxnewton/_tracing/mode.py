"""The settings under which a solve is traced. JAX's own cache keys leave them out."""

import os
from typing import Any, NamedTuple

import jax


class Mode(NamedTuple):
    # Run the methods as they are written, with no tuning for the CPU.
    plain: bool
    eager: bool
    debug_nans: bool

    @classmethod
    def current(cls) -> "Mode":
        config: Any = jax.config
        asked = os.environ.get("JAXNEWTON_PLAIN", "0").lower() not in ("", "0", "false")
        debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
        return cls(asked or debugging, config.jax_disable_jit, config.jax_debug_nans)
