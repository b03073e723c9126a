"""Count compilations, XLA's and LLVM's; and require the native path wherever it can exist."""

import contextlib
import importlib.util
from pathlib import Path
from unittest import mock

import jax
import pytest

import jaxnewton

# An error in importing `_cpu` must fail the tests, so this looks only at what is installed.
HAS_NATIVE_PATH = bool(
    importlib.util.find_spec("llvmlite") and Path(jaxnewton.__file__).with_name("_cpu").is_dir()
)


def skip_without_native_path():
    if not HAS_NATIVE_PATH:
        pytest.skip("needs llvmlite and jaxnewton/_cpu", allow_module_level=True)


@contextlib.contextmanager
def compilations():
    """Yields a list of "XLA" and "LLVM". Code that a cache on disk supplies counts as compiled."""
    seen = []
    listener = lambda event, *_, **__: "backend_compile" in event and seen.append("XLA")
    with contextlib.ExitStack() as stack:
        jax.monitoring.register_event_duration_secs_listener(listener)
        stack.callback(jax.monitoring.unregister_event_duration_listener, listener)
        if HAS_NATIVE_PATH:
            from jaxnewton._cpu.codegen import machine

            # Every module passes one of these on the caller's thread, even if it is loaded.
            for name in ("load", "recall", "add"):
                counted = mock.Mock(
                    wraps=getattr(machine, name),
                    side_effect=lambda *_, **__: seen.append("LLVM") or mock.DEFAULT,
                )
                stack.enter_context(mock.patch.object(machine, name, counted))
        yield seen


@contextlib.contextmanager
def nothing_compiles():
    with compilations() as seen:
        yield
    assert seen == []
