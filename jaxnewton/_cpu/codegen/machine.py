"""Compile LLVM's text, and load the machine code into this process.

Loaded code stays for good, because XLA may hold its address. Everything else is freed.
"""

import functools
import hashlib
import threading
from collections.abc import Iterable
from typing import Any

import llvmlite.binding as llvm

from jaxnewton._cpu.codegen.code import Code

# Stands in a function's name for the hash of its module, so that equal names mean equal code.
HASH = "__hash__"

_lock = threading.RLock()
_loaded: set[str] = set()


@functools.cache
def target(triple: str | None = None, cpu: str = "") -> Any:
    """By default, for this processor."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    features = ""
    if triple is None:
        triple, cpu = llvm.get_process_triple(), llvm.get_host_cpu_name()
        features = llvm.get_host_cpu_features().flatten()
    machine = llvm.Target.from_triple(triple)
    return machine.create_target_machine(cpu, features, opt=1, codemodel="jitdefault", jit=True)


@functools.cache
def _engine() -> Any:
    # The engine takes over its target, so it gets one of its own.
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target.__wrapped__())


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
        with llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1)) as builder:
            with llvm.create_new_module_pass_manager() as passes:
                passes.add_sroa_pass()
                passes.run(module, builder)
        code: bytes = machine.emit_object(module)
    return code


def load(text: str) -> str:
    """Returns the hash that completes the names of the module's functions."""
    digest = hashlib.sha256(text.encode()).hexdigest()[:32]
    with _lock:
        if digest not in _loaded:
            code = compile_object(text.replace(HASH, digest), target())
            _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
            _engine().finalize_object()
            _loaded.add(digest)
    return digest


def address(name: str) -> int:
    with _lock:
        found: int = _engine().get_function_address(name)
    assert found, name
    return found
