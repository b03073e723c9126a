"""The loop around the compiled stages. It is compiled once, and serves every solve."""

import functools

from jaxnewton._cpu.codegen import machine
from jaxnewton._cpu.codegen.runtime import ffi, lanes, threads
from jaxnewton._cpu.codegen.runtime.records import FRESH, HEADER, MAX_THREADS, Job, Plan, Transfer

__all__ = ["FRESH", "MAX_THREADS", "Job", "Plan", "Transfer"]
STAGES, REQUESTS, MEMBERS = (HEADER.fields[name][1] for name in ("stage", "request", "member"))
FRAME_HEADER = HEADER.itemsize


def source(triple: str) -> str:
    functions = *lanes.functions(), threads.work(triple), threads.run(), ffi.handle()
    return machine.module_text((function, "i64 0") for function in functions)


@functools.cache
def load() -> None:
    machine.load(source(machine.TRIPLE), name="the runtime")
