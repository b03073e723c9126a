"""Keep a custom derivative rule for the second derivative, on every version of JAX."""

from collections.abc import Callable
from typing import Any

import jax


def keeping_rules(
    function: Callable[..., Any], static_argnums: tuple[int, ...] = ()
) -> Callable[..., Any]:
    """Before JAX 0.12, reverse mode of a `scan` drops the custom rules in its body.

    It leaves those in a checkpoint alone, and this one recomputes nothing.
    """
    config: Any = jax.config
    if jax.__version_info__ >= (0, 12) or config.jax_disable_jit:
        return function
    keep = jax.checkpoint_policies.everything_saveable
    return jax.checkpoint(function, static_argnums=static_argnums, prevent_cse=False, policy=keep)
