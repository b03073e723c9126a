"""The entrance from XLA: turn a call frame of its foreign function interface into a job."""

from typing import Any

import numpy as np

from jaxnewton._cpu.codegen.runtime.builder import Function, Variable
from jaxnewton._cpu.codegen.runtime.records import JOB, Job


def _struct(words: str, **others: Any) -> np.dtype:
    """Its fields in order. Each is a pointer or a 64-bit integer, unless it is among `others`."""
    return np.dtype([(name, others.get(name, "i8")) for name in words.split()], align=True)


# As in jaxlib's xla/ffi/api/c_api.h, up to the last field that is used here.
_VERSION = _struct("struct_size extension_start major_and_minor")
_METADATA = _struct("struct_size api_version traits", api_version=_VERSION, traits="i4")
_EXTENSION = _struct("struct_size type next metadata", type="i4")
_BUFFER = _struct("struct_size extension_start dtype data", dtype="i4")
_LIST = _struct("struct_size extension_start size types buffers")
_CALL = _struct("struct_size extension_start api ctx stage args rets", args=_LIST, rets=_LIST)
_ASKS_FOR_METADATA = 1


def handle() -> Function:
    f = Function("jaxnewton_handle", "call", "plan", "version")
    address, plan, version = f.arguments
    call, is_a_job = address.view(_CALL), Variable(f, 1)
    extension = call.extension_start.view(_EXTENSION)
    # XLA first calls a handler only to ask which version of the interface it was written for.
    with f.only_if(extension.address), f.only_if(extension.type == _ASKS_FOR_METADATA):
        metadata = extension.metadata.view(_METADATA)
        own = metadata.api_version
        own.struct_size, own.extension_start, own.major_and_minor = _VERSION.itemsize, 0, version
        metadata.traits = is_a_job.value = 0
    with f.only_if(is_a_job.value):
        count = call.args.size + call.rets.size
        buffers, job = f.on_stack(count).view(), f.on_stack(len(Job)).view(JOB)
        for first, listed in ((0, call.args), (call.args.size, call.rets)):
            with f.each(listed.size) as k:
                buffers[k + first] = listed.buffers.view()[k].view(_BUFFER).data
        # The last result is the threads' memory.
        given = {"plan": plan, "buffers": buffers.address, "memory": buffers[count - 1]}
        for field in Job.__members__:
            job[field] = given.get(field, 0)
        f.use("jaxnewton_run", job.address)
    return f
