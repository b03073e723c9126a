"""Share a job between threads. They live for one call, so a fork leaves none behind."""

import contextlib
from collections.abc import Iterator

from jaxnewton._cpu.codegen.emit import ALIGNMENT
from jaxnewton._cpu.codegen.runtime.builder import Function, Variable, Word
from jaxnewton._cpu.codegen.runtime.lanes import vacate
from jaxnewton._cpu.codegen.runtime.records import HEADER, JOB, MAX_THREADS, PLAN

# The bits that flush subnormal numbers to zero, in x86's MXCSR and in ARM's FPCR.
_X86_FLUSH, _ARM_FLUSH = 0x8040, 1 << 24


def run() -> Function:
    f = Function("jaxnewton_run", "job")
    in_parallel(f, "work", f.arguments[0], f.arguments[0].view(JOB).plan.view(PLAN).threads - 1)
    return f


def in_parallel(f: Function, name: str, job: Word, helpers: Word | int) -> None:
    """The caller works too. If a thread cannot start, the others do its share.

    A new thread inherits the caller's treatment of subnormal numbers.
    """
    handles, started = f.on_stack(MAX_THREADS).view(), Variable(f, 0)
    with f.each(helpers):
        handle = handles.place(started.value)[0]
        arguments = ("ptr", handle), ("i64", 0), ("ptr", f"@{name}"), ("i64", job)
        with f.when(f.let(f"icmp eq i32 {f.call('i32', 'pthread_create', *arguments)}, 0")):
            started.value += 1
    f.use(name, job)
    with f.each(started.value) as k:
        f.call("i32", "pthread_join", ("i64", handles[k]), ("i64", 0))


def work(triple: str) -> Function:
    """A thread's memory is two frames, what their lanes have in common, and scratch space."""
    f = Function("work", "job")
    job = f.arguments[0].view(JOB)
    plan = job.plan.view(PLAN)
    own = job.memory + f.fetch_add(job, "threads", 1) * plan.thread_bytes
    frames = (own + (ALIGNMENT - 1)) & -ALIGNMENT
    scratch = frames + plan.frame_bytes * 2 + plan.common_bytes
    f.call("i64", "memset", ("i64", frames), ("i32", 0), ("i64", plan.frame_bytes * 2))
    with f.each(2) as k, f.each(plan.lanes) as lane:
        vacate((frames + k * plan.frame_bytes).view(HEADER), lane)
    with _subnormals_as_zero(f, triple):
        with f.only_if(plan.sequence == 0):
            f.use("solve", job.address, frames, scratch)
        with f.only_if(plan.sequence):
            f.use("apply_sequence", job.address, frames, scratch)
    return f


@contextlib.contextmanager
def _subnormals_as_zero(f: Function, triple: str) -> Iterator[None]:
    """As on XLA's own threads, so that an answer does not depend on where it was computed."""
    if triple.startswith("x86"):
        saved, changed = (f.variable("i32", 0) for _ in range(2))
        f.call("void", "llvm.x86.sse.stmxcsr", ("ptr", saved))
        f.store("i32", f.let(f"or i32 {f.load('i32', saved)}, {_X86_FLUSH}"), changed)
        f.call("void", "llvm.x86.sse.ldmxcsr", ("ptr", changed))
        yield
        f.call("void", "llvm.x86.sse.ldmxcsr", ("ptr", saved))
    else:
        saved = f.call("i64", "llvm.aarch64.get.fpcr")
        f.call("void", "llvm.aarch64.set.fpcr", ("i64", f.let(f"or i64 {saved}, {_ARM_FLUSH}")))
        yield
        f.call("void", "llvm.aarch64.set.fpcr", ("i64", saved))
