"""The JAX versions on which what XLA does not document has been seen to work."""

import jax
import jaxlib

_TESTED = frozenset({"0.10.2", "0.12.1"})


def is_tested() -> bool:
    return jax.__version__ in _TESTED and jaxlib.__version__ in _TESTED
