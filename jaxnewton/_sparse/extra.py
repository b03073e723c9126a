"""Lazy access to the packages of the `sparse` extra."""

import contextlib
import functools
import importlib
import threading
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

_blas_lock = threading.Lock()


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


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Most blocks are small, and BLAS's threads would spin between them, in the way of others."""
    with _blas_lock, _blas_libraries().limit(limits=1):  # The limit holds for the whole process.
        yield


@functools.cache
def _blas_libraries() -> Any:
    """SciPy and CVXOPT each bring their own, and only one that is loaded can be found."""
    for module in ("scipy.linalg", "cvxopt.cholmod"):
        require(module)
    return require("threadpoolctl").ThreadpoolController().select(user_api="blas")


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
