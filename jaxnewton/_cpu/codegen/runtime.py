"""The loop around the compiled stages: threads, lanes that refill, and the entrance from XLA.

It is compiled once, and reads what differs between solves from a table of integers, the *plan*.
A *frame* is a block of memory with the state of each lane. Members iterate in one frame. As they
end they move to another, which takes the verdict's few evaluations when it is full.
"""

import contextlib
import enum
import functools
from collections.abc import Iterator
from typing import Any

from jaxnewton._cpu.codegen import machine
from jaxnewton._cpu.codegen.code import Code
from jaxnewton._cpu.codegen.emit import ALIGNMENT
from jaxnewton._methods.iteration import Stage
from jaxnewton._problem.task import Request

# The stage of a lane that has just been given a member.
FRESH = -1
# Where a frame has each lane's stage and request, in 32 bits, and its member's number, in 64.
STAGES, REQUESTS, MEMBERS, FRAME_HEADER = 0, 64, 128, 192
MAX_THREADS = 256

Plan = enum.IntEnum(
    "Plan",
    # `width` of the lanes are used, and a thread claims a `chunk` of the members at a time.
    "members lanes width chunk threads frame_bytes common_bytes thread_bytes "
    # Zero for whole solves. Otherwise this list of functions is applied once to each member.
    "sequence "
    # Tables of `Transfer` rows, each ended by a row with no item size.
    "inputs outputs moves "
    # Functions of a frame and the scratch memory, or zero.
    "prepare_shared prepare_member gradient hessian gauss_newton pullback aux "
    "start iterate curvature probe finish",
    start=0,
)
# Copy `count` items between a lane and a buffer, at `stride * (member // every % among) + skip`
# bytes. With `among` zero that is `stride * member + skip`. With `count` zero, copy the address.
Transfer = enum.IntEnum("Transfer", "itemsize offset count buffer stride every among skip", start=0)
# One call: its plan, its buffers' addresses, its memory, two counters and a request to stop.
# Unless `chosen` is zero, a sequence is applied only to the `count` members that are listed there.
Job = enum.IntEnum("Job", "plan buffers memory claimed threads stop chosen count", start=0)


class _Function(Code):
    """Every value is a 64-bit integer, addresses included."""

    def __init__(self, name: str, *parameters: str, returns: str = "void") -> None:
        super().__init__(name, *(f"i64 %{p}" for p in parameters), returns=returns)

    def op(self, name: str, *values: Any) -> str:
        return functools.reduce(lambda a, b: self.let(f"{name} i64 {a}, {b}"), values)

    def test(self, a: Any, relation: str, b: Any) -> str:
        return self.let(f"icmp {relation} i64 {a}, {b}")

    def only_if(self, a: Any, relation: str = "ne", b: Any = 0) -> Any:
        return self.when(self.test(a, relation, b))

    def place(self, base: Any, index: Any = 0, kind: str = "i64") -> str:
        return self.at(kind, self.let(f"inttoptr i64 {base} to ptr"), f"{index}", "i64")

    def read(self, base: Any, index: Any = 0, kind: str = "i64") -> str:
        value = self.load(kind, self.place(base, index, kind))
        return value if kind == "i64" else self.let(f"sext {kind} {value} to i64")

    def write(self, value: Any, base: Any, index: Any = 0, kind: str = "i64") -> None:
        self.store(kind, value, self.place(base, index, kind))

    def get(self, variable: str) -> str:
        return self.load("i64", variable)

    def set(self, variable: str, value: Any) -> None:
        self.store("i64", value, variable)

    def each(self, stop: Any) -> Any:
        return self.count(0, stop, kind="i64")

    def claim(self, field: int, count: Any) -> str:
        return self.let(f"atomicrmw add ptr {self.place('%job', field)}, i64 {count} monotonic")

    def use(self, name: str, *values: Any, returns: str = "void") -> Any:
        call = f"call {returns} @{name}({', '.join(f'i64 {value}' for value in values)})"
        return self.do(call) if returns == "void" else self.let(call)

    def plan(self, field: Any) -> str:
        return self.read(self.read("%job", Job.plan), field)

    def apply(self, function: str, frame: str) -> None:
        with self.only_if(function):
            pointers = (self.let(f"inttoptr i64 {a} to ptr") for a in (function, frame, "%scratch"))
            self.do("call void {}(ptr {}, ptr {})".format(*pointers))

    def run(self, frame: str, *fields: int) -> None:
        for field in fields:
            self.apply(self.plan(field), frame)

    @contextlib.contextmanager
    def rows(self, table: Any) -> Iterator[str]:
        place = self.variable("i64", table)
        with self.loop() as go_on_if:
            row = self.get(place)
            go_on_if(self.test(self.read(row, Transfer.itemsize), "ne", 0))
            yield row
            self.set(place, self.op("add", row, 8 * len(Transfer)))

    def in_lane(self, row: str, frame: str, lane: Any) -> str:
        skipped = self.op("mul", lane, self.read(row, Transfer.itemsize))
        return self.op("add", frame, self.read(row, Transfer.offset), skipped)

    def copy(self, row: str, target: str, target_step: Any, source: str, source_step: Any) -> None:
        for size in (8, 4, 2, 1):
            kind, count = f"i{8 * size}", self.read(row, Transfer.count)
            with self.only_if(self.read(row, Transfer.itemsize), "eq", size), self.each(count) as i:
                item = self.load(kind, self.place(source, self.op("mul", i, source_step), kind))
                self.write(item, target, self.op("mul", i, target_step), kind)

    def found_in_lanes(self, frame: str, offset: int) -> str:
        """A bit for each stage or request that some lane has."""
        found, values = self.variable("i64", 0), self.op("add", frame, offset)
        with self.each(self.plan(Plan.width)) as lane:
            bit = self.op("shl", 1, self.op("and", self.read(values, lane, "i32"), 7))
            self.set(found, self.op("or", self.get(found), bit))
        return self.get(found)

    def vacate(self, frame: str, lane: Any) -> None:
        self.write(int(Stage.DONE), self.op("add", frame, STAGES), lane, "i32")
        self.write(int(Request.NOTHING), self.op("add", frame, REQUESTS), lane, "i32")
        self.write(-1, self.op("add", frame, MEMBERS), lane)


def _transfer(name: str, table: int) -> _Function:
    f = _Function(name, "job", "frame", "lane")
    member, lanes = f.read(f.op("add", "%frame", MEMBERS), "%lane"), f.plan(Plan.lanes)
    with f.only_if(member, "sge"), f.rows(f.plan(table)) as row:
        number, among = f.variable("i64", member), f.read(row, Transfer.among)
        with f.only_if(among):
            f.set(number, f.op("urem", f.op("udiv", member, f.read(row, Transfer.every)), among))
        buffer = f.read(f.read("%job", Job.buffers), f.read(row, Transfer.buffer))
        skipped = f.op("mul", f.get(number), f.read(row, Transfer.stride))
        outside = f.op("add", buffer, skipped, f.read(row, Transfer.skip))
        inside = f.in_lane(row, "%frame", "%lane")
        with f.only_if(f.read(row, Transfer.count), "eq"):
            f.write(outside, inside)
        f.copy(
            row,
            *((inside, lanes, outside, 1) if table == Plan.inputs else (outside, 1, inside, lanes)),
        )
    return f


def _evaluate() -> _Function:
    f = _Function("evaluate", "job", "frame", "scratch")
    found = f.found_in_lanes("%frame", REQUESTS)
    # A lane's answer comes from the same code whatever its neighbours ask, so it rounds the same.
    for request in (Request.HESSIAN, Request.GAUSS_NEWTON, Request.GRADIENT, Request.PULLBACK):
        with f.only_if(f.op("and", found, 1 << request)):
            f.run("%frame", Plan[request.name.lower()])
    return f


def _conclude() -> _Function:
    """Take the members of a frame through the verdict, and hand in their results."""
    f = _Function("conclude", "job", "frame", "scratch")
    f.use("evaluate", "%job", "%frame", "%scratch")
    f.run("%frame", Plan.curvature)
    with f.loop() as go_on_if:
        go_on_if(f.test(f.op("and", f.found_in_lanes("%frame", STAGES), 1 << Stage.PROBE), "ne", 0))
        f.use("evaluate", "%job", "%frame", "%scratch")
        f.run("%frame", Plan.probe)
    f.run("%frame", Plan.finish, Plan.aux)
    with f.each(f.plan(Plan.width)) as lane:
        f.use("hand_in", "%job", "%frame", lane)
        f.vacate("%frame", lane)
    return f


def _solve() -> _Function:
    f = _Function("solve", "job", "frame", "scratch")
    width, lanes, members = (f.plan(field) for field in (Plan.width, Plan.lanes, Plan.members))
    numbers, stages = (f.op("add", "%frame", offset) for offset in (MEMBERS, STAGES))
    second = f.op("add", "%frame", f.plan(Plan.frame_bytes))
    following, last, waiting, admitted = (f.variable("i64", 0) for _ in range(4))
    with f.loop() as go_on_if:
        before, busy = f.get(admitted), f.variable("i64", 0)
        with (
            f.each(width) as lane,
            f.only_if(f.read(stages, lane, "i32"), "ne", int(Stage.ITERATE)),
        ):
            with f.only_if(f.read(numbers, lane), "sge"), f.only_if(width, "eq", 1):
                f.use("conclude", "%job", "%frame", "%scratch")
            with f.only_if(f.read(numbers, lane), "sge"):
                with f.rows(f.plan(Plan.moves)) as row:
                    target = f.in_lane(row, second, f.get(waiting))
                    f.copy(row, target, lanes, f.in_lane(row, "%frame", lane), lanes)
                f.vacate("%frame", lane)
                f.set(waiting, f.op("add", f.get(waiting), 1))
                with f.only_if(f.get(waiting), "eq", width):
                    f.use("conclude", "%job", second, "%scratch")
                    f.set(waiting, 0)
            with f.only_if(f.get(following), "eq", f.get(last)):
                f.set(following, f.claim(Job.claimed, f.plan(Plan.chunk)))
                f.set(last, f.op("add", f.get(following), f.plan(Plan.chunk)))
            with f.only_if(f.get(following), "slt", members):
                f.write(f.get(following), numbers, lane)
                f.write(FRESH, stages, lane, "i32")
                f.use("admit", "%job", "%frame", lane)
                for counter in (following, admitted):
                    f.set(counter, f.op("add", f.get(counter), 1))
        with f.only_if(f.get(admitted), "ne", before):
            with f.only_if(before, "eq"):
                f.run("%frame", Plan.prepare_shared)
            f.run("%frame", Plan.prepare_member, Plan.start)
        with f.each(width) as lane, f.only_if(f.read(numbers, lane), "sge"):
            f.set(busy, 1)
        go_on_if(f.test(f.get(busy), "ne", 0))
        stop = f.let(f"load atomic i64, ptr {f.place('%job', Job.stop)} monotonic, align 8")
        go_on_if(f.test(stop, "eq", 0))
        f.use("evaluate", "%job", "%frame", "%scratch")
        f.run("%frame", Plan.iterate)
    with f.only_if(f.get(waiting)):
        f.use("conclude", "%job", second, "%scratch")
    return f


def _apply_sequence() -> _Function:
    f = _Function("apply_sequence", "job", "frame", "scratch")
    width, chosen = f.plan(Plan.width), f.read("%job", Job.chosen)
    count = f.variable("i64", f.plan(Plan.members))
    with f.only_if(chosen):
        f.set(count, f.read("%job", Job.count))
    members = f.get(count)
    with f.loop() as go_on_if:
        first = f.claim(Job.claimed, width)
        go_on_if(f.test(first, "slt", members))
        with f.each(width) as lane:
            f.vacate("%frame", lane)
            with f.only_if(member := f.op("add", first, lane), "slt", members):
                f.write(member, f.op("add", "%frame", MEMBERS), lane)
                with f.only_if(chosen):
                    f.write(f.read(chosen, member), f.op("add", "%frame", MEMBERS), lane)
                f.write(FRESH, f.op("add", "%frame", STAGES), lane, "i32")
                f.use("admit", "%job", "%frame", lane)
        with f.rows(f.plan(Plan.sequence)) as row:
            f.apply(f.read(row), "%frame")
        with f.each(width) as lane:
            f.use("hand_in", "%job", "%frame", lane)
    return f


@contextlib.contextmanager
def _subnormals_as_zero(f: _Function, triple: str) -> Iterator[None]:
    """As on XLA's own threads, so that an answer does not depend on where it was computed."""
    if triple.startswith("x86"):
        saved, changed = (f.variable("i32", 0) for _ in range(2))
        f.call("void", "llvm.x86.sse.stmxcsr", ("ptr", saved))
        f.store("i32", f.let(f"or i32 {f.load('i32', saved)}, {0x8040}"), changed)
        f.call("void", "llvm.x86.sse.ldmxcsr", ("ptr", changed))
        yield
        f.call("void", "llvm.x86.sse.ldmxcsr", ("ptr", saved))
    else:
        saved = f.call("i64", "llvm.aarch64.get.fpcr")
        f.call("void", "llvm.aarch64.set.fpcr", ("i64", f.op("or", saved, 1 << 24)))
        yield
        f.call("void", "llvm.aarch64.set.fpcr", ("i64", saved))


def _work(triple: str) -> _Function:
    f = _Function("work", "job", returns="i64")
    own = f.op("mul", f.claim(Job.threads, 1), f.plan(Plan.thread_bytes))
    frame = f.op("and", f.op("add", f.read("%job", Job.memory), own, ALIGNMENT - 1), -ALIGNMENT)
    size = f.plan(Plan.frame_bytes)
    scratch = f.op("add", frame, size, size, f.plan(Plan.common_bytes))
    with f.each(2) as k:
        start = f.op("add", frame, f.op("mul", k, size))
        f.call("i64", "memset", ("i64", start), ("i32", 0), ("i64", size))
        with f.each(f.plan(Plan.lanes)) as lane:
            f.vacate(start, lane)
    with _subnormals_as_zero(f, triple):
        for relation, routine in (("eq", "solve"), ("ne", "apply_sequence")):
            with f.only_if(f.plan(Plan.sequence), relation):
                f.use(routine, "%job", frame, scratch)
    return f


def _run() -> _Function:
    """Threads live for one call, so a fork leaves none behind. If one cannot start, the rest do."""
    f = _Function("jaxnewton_run", "job")
    handles, started = f.let(f"alloca [{MAX_THREADS} x i64]", f.entry), f.variable("i64", 0)
    with f.each(f.op("sub", f.plan(Plan.threads), 1)):
        handle = ("ptr", f.at("i64", handles, f.get(started), "i64"))
        error = f.call(
            "i32", "pthread_create", handle, ("i64", 0), ("ptr", "@work"), ("i64", "%job")
        )
        with f.when(f.let(f"icmp eq i32 {error}, 0")):
            f.set(started, f.op("add", f.get(started), 1))
    f.use("work", "%job", returns="i64")
    with f.each(f.get(started)) as k:
        f.call("i32", "pthread_join", ("i64", f.get(f.at("i64", handles, k, "i64"))), ("i64", 0))
    return f


def _handle() -> _Function:
    """XLA's call frame is laid out as in jaxlib's `xla/ffi/api/c_api.h`. Offsets are in words."""
    f = _Function("jaxnewton_handle", "call", "plan", "version", returns="i64")
    extension, asked = f.read("%call", 1), f.variable("i64", 0)
    with f.only_if(extension), f.only_if(f.read(extension, 2, "i32"), "eq", 1):
        metadata = f.read(extension, 3)
        for word, value in enumerate((24, 0, "%version"), 1):
            f.write(value, metadata, word)
        f.write(0, metadata, 8, "i32")
        f.set(asked, 1)
    with f.only_if(f.get(asked), "eq"):
        arguments, results = (f.read("%call", word) for word in (7, 12))
        count = f.op("add", arguments, results)
        buffers = f.let(f"ptrtoint ptr {f.let(f'alloca i64, i64 {count}')} to i64")
        for first, number, word in ((0, arguments, 9), (arguments, results, 14)):
            with f.each(number) as k:
                f.write(f.read(f.read(f.read("%call", word), k), 3), buffers, f.op("add", first, k))
        job = f.let(f"ptrtoint ptr {f.let(f'alloca [{len(Job)} x i64]', f.entry)} to i64")
        # The last result is the threads' memory.
        for field, value in enumerate(
            ("%plan", buffers, f.read(buffers, f.op("sub", count, 1)), 0, 0, 0, 0, 0)
        ):
            f.write(value, job, field)
        f.use("jaxnewton_run", job)
    return f


def source(triple: str) -> str:
    transfers = _transfer("admit", Plan.inputs), _transfer("hand_in", Plan.outputs)
    plain = *transfers, _evaluate(), _conclude(), _solve(), _apply_sequence(), _run()
    returning = [(f, "i64 0") for f in (_work(triple), _handle())]
    return machine.module_text([(f, "void") for f in plain] + returning)


@functools.cache
def load() -> None:
    machine.load(source(machine.TRIPLE))
