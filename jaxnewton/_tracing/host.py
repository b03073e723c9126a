"""Calls from a compiled program to Python, which XLA may make on threads of its own."""

import contextlib
import functools
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxprs_in_params

CALLBACKS = frozenset({"pure_callback", "io_callback", "debug_callback", "debug_print"})

# Receives the number of each signal, while the main thread waits inside `interruptible`.
_signals: socket.socket | None = None
# The last error of a function that was `called_back`. XLA passes on only its text.
_raised: Exception | None = None


def is_staging() -> bool:
    """Whether operations are being recorded to run later, as under `jit` but not a bare `vmap`."""
    return isinstance(lax.iota(np.int32, 0), jax.core.Tracer)


def always_calls_host(jaxpr: Any) -> bool:
    """Callbacks in a branch do not count: libraries keep their error reports there."""
    return any(
        equation.primitive.name in CALLBACKS
        or any(map(always_calls_host, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
        if equation.primitive.name != "cond"
    )


def to_words(array: Array) -> Array:
    """The bits of an array. `enable_x64` holds for one thread, and others would round float64."""
    return lax.bitcast_convert_type(array, np.uint32)


def from_words(words: Array, dtype: Any) -> Array:
    return lax.bitcast_convert_type(words, dtype)


def words_shape(shape: tuple[int, ...], dtype: Any) -> tuple[int, ...]:
    return (*shape, 2) if np.dtype(dtype).itemsize == 8 else shape


def read_words(words: Any, dtype: Any) -> np.ndarray:
    """`from_words` on the host."""
    shape = words.shape[:-1] if np.dtype(dtype).itemsize == 8 else words.shape
    return np.ascontiguousarray(words).view(dtype).reshape(shape)


def write_words(array: Any, dtype: Any) -> np.ndarray:
    """`to_words` on the host."""
    shape = words_shape(np.shape(array), dtype)
    return np.ascontiguousarray(array, dtype).view(np.uint32).reshape(shape)


def called_back(
    function: Callable[..., Any], shape: tuple[int, ...], dtype: Any, *arrays: Array
) -> Array:
    """`function(*arrays)` in NumPy, for arrays whose last is a real vector.

    A callback costs as much as a hundred calls of a small function, so one serves a whole batch.
    """
    real, is_complex = arrays[-1].dtype, np.dtype(dtype).kind == "c"
    words = jax.ShapeDtypeStruct(words_shape((1 + is_complex, *shape), real), np.uint32)
    on_host = functools.partial(_on_host, function, is_complex, tuple(a.dtype for a in arrays))
    given = (a if a.dtype.kind == "c" else to_words(a) for a in arrays)
    parts = from_words(jax.pure_callback(on_host, words, *given, vmap_method="broadcast_all"), real)
    return parts[0] + 1j * parts[1] if is_complex else parts[0]


def _on_host(
    function: Callable[..., Any], is_complex: bool, dtypes: Any, *words: Any
) -> np.ndarray:
    global _raised
    pairs = zip(words, dtypes, strict=True)
    arrays = [np.asarray(a) if dtype.kind == "c" else read_words(a, dtype) for a, dtype in pairs]
    batch = arrays[-1].shape[:-1]
    try:
        with np.errstate(all="ignore"), jax.enable_x64(dtypes[-1] == np.float64):
            values = np.array([function(*(a[i] for a in arrays)) for i in np.ndindex(batch)])
    except Exception as error:
        _raised = error
        raise
    parts = np.stack([values.real, values.imag][: 1 + is_complex], 1)
    return write_words(parts.reshape(batch + parts.shape[1:]), dtypes[-1])


def check_interrupt() -> None:
    """End the running program after Ctrl-C, which Python itself tells only the main thread."""
    if (signals := _signals) is not None:
        with contextlib.suppress(OSError):
            if signal.SIGINT in signals.recv(4096, socket.MSG_PEEK):
                raise KeyboardInterrupt


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Let `check_interrupt` see Ctrl-C, and undo JAX's wrapping of what a callback raised."""
    try:
        with _listening():
            yield
    except (ValueError, jax.errors.JaxRuntimeError) as error:
        if any(line.startswith("KeyboardInterrupt") for line in str(error).splitlines()):
            raise KeyboardInterrupt from None
        if _raised and f"{type(_raised).__name__}: {_raised}" in str(error):
            raise _raised from None
        raise


@contextlib.contextmanager
def _listening() -> Iterator[None]:
    global _signals
    if (
        _signals is not None
        or threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return
    receiver, sender = socket.socketpair()
    with receiver, sender:
        receiver.setblocking(False)
        sender.setblocking(False)
        theirs = signal.set_wakeup_fd(sender.fileno())
        try:
            _signals = receiver
            yield
        finally:
            _signals = None
            signal.set_wakeup_fd(theirs)
            if theirs != -1:  # An event loop is waiting for the same signals.
                with contextlib.suppress(OSError):
                    os.write(theirs, receiver.recv(4096))
