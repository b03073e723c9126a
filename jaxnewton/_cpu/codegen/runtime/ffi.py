"""The entrance from XLA: turn a call frame of its foreign function interface into a job."""

import ctypes
import functools
import re
from pathlib import Path

import jax
import numpy as np

from jaxnewton._cpu.codegen import machine
from jaxnewton._cpu.codegen.runtime.builder import Function, Variable
from jaxnewton._cpu.codegen.runtime.records import JOB, Job
from jaxnewton._cpu.graph import Unsupported

# As in jaxlib's xla/ffi/api/c_api.h, without the prefix XLA_FFI_. Any pointer's type is `*`.
_HEAD = "size_t struct_size; * extension_start; "
_STRUCTS = {
    "Api_Version": _HEAD + "int major_version; int minor_version;",
    "Extension_Base": "size_t struct_size; Extension_Type type; * next;",
    "Args": _HEAD + "int64_t size; * types; * args;",
    "Rets": _HEAD + "int64_t size; * types; * rets;",
    # These lie inside no other, so they may go on beyond the fields that are listed.
    "Metadata": "size_t struct_size; Api_Version api_version; Handler_Traits traits; ...",
    "Metadata_Extension": "Extension_Base extension_base; * metadata; ...",
    "Buffer": _HEAD + "DataType dtype; * data; ...",
    "CallFrame": _HEAD + "* api; * ctx; ExecutionStage stage; Args args; Rets rets; ...",
}
_ASKS_FOR_METADATA = 1
# Stands in the stub's symbols for a name of the same length.
_BLANK = "Z" * 32


def _struct(name: str) -> np.dtype:
    if name not in _STRUCTS:  # The narrow ones are enums and `int`.
        return np.dtype("i8" if name in ("*", "size_t", "int64_t") else "i4")
    fields = (field.split() for field in _STRUCTS[name].split(";")[:-1])
    return np.dtype([(field, _struct(kind)) for kind, field in fields], align=True)


@functools.cache
def version() -> int:
    """The interface's minor version, once its header has shown the layout that is written above."""
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text("utf-8")
    except OSError as error:
        raise Unsupported(f"jaxlib's FFI header cannot be read ({error})") from error
    for pattern, plainly in [
        (r"//.*|XLA_FFI_", ""),
        (r"\bInternalExtension_Type\b", "Extension_Type"),  # Later versions have renamed these.
        (r"\bInternalExtension\b", "Extension_Base"),
        (r"(const |struct )?\b\w+\*+", "*"),
        (r"\s+", " "),
    ]:
        header = re.sub(pattern, plainly, header)
    expected = [
        f"struct {name} {{ {fields} }}".split("...")[0] for name, fields in _STRUCTS.items()
    ]
    expected += ["#define API_MAJOR 0 ", f"Extension_Metadata = {_ASKS_FOR_METADATA},"]
    minor = re.search(r"#define API_MINOR (\d+)", header)
    if not (minor and all(text in header for text in expected)):
        raise Unsupported("jaxlib's FFI has a layout that this jaxnewton does not know")
    return int(minor[1])


def handle() -> Function:
    f = Function("jaxnewton_handle", "call", "plan")
    address, plan = f.arguments
    call, is_a_job = address.view(_struct("CallFrame")), Variable(f, 1)
    asked = call.extension_start.view(_struct("Metadata_Extension"))
    # XLA first calls a handler only to ask which version of the interface it was written for.
    with f.only_if(asked.address), f.only_if(asked.extension_base.type == _ASKS_FOR_METADATA):
        metadata = asked.metadata.view(_struct("Metadata"))
        own = metadata.api_version
        own.struct_size, own.extension_start = own.dtype.itemsize, 0
        own.major_version, own.minor_version = 0, version()
        metadata.traits = is_a_job.value = 0
    with f.only_if(is_a_job.value):
        count = call.args.size + call.rets.size
        buffers, job = f.on_stack(count).view(), f.on_stack(len(Job)).view(JOB)
        for first, side in ((0, "args"), (call.args.size, "rets")):
            with f.each(call[side].size) as k:
                buffers[k + first] = call[side][side].view()[k].view(_struct("Buffer")).data
        # The last result is the threads' memory.
        given = {"plan": plan, "buffers": buffers.address, "memory": buffers[count - 1]}
        for field in Job.__members__:
            job[field] = given.get(field, 0)
        f.use("jaxnewton_run", job.address)
    return f


@functools.cache
def stub() -> bytes:
    """XLA passes a handler nothing of ours, so each plan gets a copy of this one."""
    f = Function(f"jaxnewton_{_BLANK}", "call")
    f.declarations.add(f"@plan_{_BLANK} = global i64 0")
    f.call("i64", "jaxnewton_handle", ("i64", "%call"), ("i64", f.load("i64", f"@plan_{_BLANK}")))
    return machine.object_code(machine.module_text([(f, "i64 0")]), "the entrance from XLA")


def register(digest: str, plan: int) -> None:
    """As the target `jaxnewton_<digest>`, whose 32 characters must be new to this process."""
    machine.add(digest, stub().replace(_BLANK.encode(), digest.encode()))
    ctypes.c_int64.from_address(machine.address(f"plan_{digest}")).value = plan
    kind = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)
    handler = jax.ffi.pycapsule(kind(machine.address(f"jaxnewton_{digest}")))
    jax.ffi.register_ffi_target(f"jaxnewton_{digest}", handler, platform="cpu")
