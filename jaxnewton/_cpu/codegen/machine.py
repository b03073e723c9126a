"""Compile LLVM's text, and load the machine code into this process.

Loaded code stays for good, because XLA may hold its address. Everything else is freed.
"""

import contextlib
import functools
import hashlib
import os
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any

import llvmlite.binding as llvm

from jaxnewton._cpu.cache import files, keys
from jaxnewton._cpu.codegen.code import Code
from jaxnewton._cpu.graph import Unsupported
from jaxnewton._inputs.switches import explain

# Stands in a function's name for the hash of its module, so that equal names mean equal code.
HASH = "__hash__"
TRIPLE = llvm.get_process_triple()

_lock = threading.RLock()
# The one engine, once it is made. It owns the code, so no cache that can be cleared holds it.
_engines: list[Any] = []
_loaded: set[str] = set()
# The modules that wait to be loaded, by their hashes: for each, a function that gives its code.
_waiting: dict[str, Callable[[], bytes]] = {}
_failures: list[str] = []


@functools.cache
def target(triple: str | None = None, cpu: str = "", level: int = 1) -> Any:
    """By default, for this processor."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    features = ""
    if triple is None:
        triple, cpu, features = keys.processor()
    machine = llvm.Target.from_triple(triple)
    return machine.create_target_machine(cpu, features, opt=level, codemodel="jitdefault", jit=True)


def _engine() -> Any:
    if not _engines:
        # The engine takes over its target, so it gets one of its own.
        _engines.append(llvm.create_mcjit_compiler(llvm.parse_assembly(""), target.__wrapped__()))
    return _engines[0]


def module_text(functions: Iterable[tuple[Code, str]]) -> str:
    """Of some functions, each with what it returns."""
    texts, declarations = [], set()
    for code, result in functions:
        texts.append(code.text(result))
        declarations |= code.declarations
    return "\n".join([*sorted(declarations), *texts])


def compile_object(text: str, machine: Any) -> bytes:
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        # The graph has done the optimising. Only the variables remain to become registers.
        builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1))
        with builder, llvm.create_new_module_pass_manager() as passes:
            passes.add_sroa_pass()
            passes.run(module, builder)
        code: bytes = machine.emit_object(module)
    return code


def load(text: str, level: int = 1, name: str = "a module") -> str:
    """Start to compile a module, beside the caller's tracing of the next.

    Level 0 compiles in 40% of the time, to slower code. Returns the hash that completes the
    names of its functions.
    """
    digest = _digest(text, level)
    if not recall(digest, name):
        _waiting[digest] = functools.partial(_compile, text, level, name)
        # If there is no thread to be had, `address` does the work.
        with contextlib.suppress(RuntimeError):
            threading.Thread(target=_load_waiting).start()
    return digest


def recall(digest: str, name: str) -> bool:
    """Whether a module is to be had without its text: in this process, or on disk."""
    if digest in _loaded or digest in _waiting:
        return True
    if code := _from_disk(digest, name):
        add(digest, code)
    return bool(code)


def add(digest: str, code: bytes) -> None:
    _waiting[digest] = lambda: code


def object_code(text: str, name: str) -> bytes:
    with _lock:
        return _from_disk(_digest(text, 1), name) or _compile(text, 1, name)


def _digest(text: str, level: int) -> str:
    return hashlib.sha256(f"{level}{text}".encode()).hexdigest()[:32]


def _from_disk(digest: str, name: str) -> bytes | None:
    key = keys.key_of(digest)
    if code := files.read(key) if key else None:
        explain(f"loaded {name} from {files.location()}")
    return code


def _compile(text: str, level: int, name: str) -> bytes:
    began, digest = time.perf_counter(), _digest(text, level)
    try:
        code = compile_object(text.replace(HASH, digest), target(level=level))
    except RuntimeError as error:
        raise Unsupported(f"LLVM did not compile {name}: {error}") from error
    explain(f"compiled {name} in {time.perf_counter() - began:.3f} s")
    if key := keys.key_of(digest):
        files.write(key, code)
    return code


def _load_waiting() -> None:
    with _lock:
        while _waiting:
            digest, make = _waiting.popitem()
            try:
                if digest not in _loaded:
                    _engine().add_object_file(llvm.ObjectFileRef.from_data(make()))
                    _engine().finalize_object()
                    _loaded.add(digest)
            except (Unsupported, RuntimeError) as error:  # `address` raises it, on its own thread.
                _failures[:] = [str(error)]


def address(name: str) -> int:
    with _lock:
        _load_waiting()
        found: int = _engine().get_function_address(name) if _loaded else 0
    if not found:
        raise Unsupported("".join(_failures) or f"LLVM did not load {name}")
    return found


def check_host() -> None:
    """Loading succeeds where memory may not be executed, and the first call then crashes."""
    if not hasattr(os, "register_at_fork"):
        raise Unsupported("machine code needs os.register_at_fork")
    try:
        llvm.check_jit_execution()
    except OSError as error:
        raise Unsupported("this host forbids executable memory") from error


# A child must not inherit the lock from a thread that it lacks.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )
