"""Lazy access to the packages of the `sparse` extra."""

import functools
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any


def require(module: str) -> ModuleType:
    """Import a module of the extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"Sparse Hessians need {module.partition('.')[0]}, which could not be imported. "
            'In a clone of jaxnewton, run: pip install ".[sparse]"'
        ) from error


def require_all() -> None:
    for module in ("cvxopt", "numba", "threadpoolctl"):
        require(module)


def kernels() -> ModuleType:
    require("numba")
    return importlib.import_module("jaxnewton._sparse.kernels")


@functools.cache
def compiled(loops: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's machine code for a function of plain loops over arrays."""
    # Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
    jit = functools.partial(
        require("numba").njit, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"}
    )
    try:
        kernel: Callable[..., Any] = jit(cache=True)(loops)
    except RuntimeError:  # There is no writable folder for the cache.
        kernel = jit(cache=False)(loops)
    return kernel
