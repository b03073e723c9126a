"""Call compiled functions on a batch: directly on NumPy arrays, or from XLA through its FFI."""

import ctypes
import hashlib
import math
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnewton._cpu.codegen import machine, runtime
from jaxnewton._cpu.codegen.emit import ALIGNMENT
from jaxnewton._cpu.codegen.runtime import Job, Plan, ffi
from jaxnewton._cpu.frame import Arena, Port, Run
from jaxnewton._tracing.batch import Batch

# Starting a thread takes about 1e5 cycles, and each should get several times that.
_WORK_FOR_A_THREAD = 500_000
# A call that may take over some tens of milliseconds runs where Ctrl-C can end it.
_LONG_WORK = 20_000_000
# Copying this many bytes into arrays that a call already knows is quicker than finding addresses.
_SMALL_BYTES = 2**19
# A thread claims few members at a time, so that all end together, but not so few that they contend.
_CHUNKS_TO_A_THREAD, _LARGEST_CHUNK = 32, 64

# XLA keeps a target for good, and so the plan that it reads.
_targets: dict[str, np.ndarray] = {}
_lock = threading.Lock()


class Buffer(NamedTuple):
    """An argument or a result: the batch axes that it has, and what each member has in it."""

    span: tuple[bool, ...]
    # A port; or runs of the frame, packed into bytes.
    content: Port | Sequence[Run]

    def member_type(self) -> tuple[tuple[int, ...], np.dtype]:
        if isinstance(self.content, Port):
            return self.content.shape, self.content.dtype
        return (sum(run.itemsize * run.items for run in self.content),), np.dtype(np.uint8)


class Routine(NamedTuple):
    """The symbols for the functions of a `Plan`; or, as a list, those of its sequence."""

    symbols: dict[str, str] | list[str]
    memory: Arena
    scratch_bytes: int
    # Roughly the cycles that a frame of members takes.
    work: int
    width: int
    moves: Sequence[Run] = ()


class BoundCall:
    def __init__(
        self, run: Any, plan: np.ndarray, arguments: list[Any], results: list[Any], memory: Any
    ) -> None:
        self.arguments, self.results, self._run = arguments, results, run
        buffers = np.array([_address(array) for array in (*arguments, *results)], np.int64)
        self._kept_alive = plan, buffers, memory
        self._fresh = np.zeros(len(Job), np.int64)
        self._fresh[[Job.plan, Job.buffers, Job.memory]] = list(map(_address, self._kept_alive))
        self._job = self._fresh.copy()
        self._address = _address(self._job)

    def run(self, chosen: np.ndarray | None = None) -> None:
        """`chosen` numbers the members to which a sequence is applied. By default, all."""
        self._job[:] = self._fresh
        if chosen is not None:
            self._job[[Job.chosen, Job.count]] = _address(chosen), len(chosen)
        self._run(self._address)

    def run_interruptibly(self) -> None:
        ended = threading.Event()

        def run() -> None:
            self._run(self._address)
            ended.set()

        threading.Thread(target=run, daemon=True).start()
        try:
            ended.wait()
        finally:
            self._job[Job.stop] = 1


class Call:
    def __init__(
        self,
        routine: Routine,
        batch: tuple[int, ...],
        arguments: Sequence[Buffer],
        results: Sequence[Port | Sequence[Run]],
        most_threads: int,
    ) -> None:
        self._batch, members, memory = batch, math.prod(batch), routine.memory
        outputs = [Buffer((True,) * len(batch), content) for content in results]
        self._arguments, self._results = arguments, [b.member_type() for b in outputs]
        self._types = [buffer.member_type()[1] for buffer in arguments]
        frames = -(-members // routine.width)
        self._work = routine.work * frames
        threads = max(
            1, min(most_threads, frames, self._work // _WORK_FOR_A_THREAD, runtime.MAX_THREADS)
        )
        thread_bytes = (
            2 * memory.frame_bytes + memory.common_bytes + routine.scratch_bytes + ALIGNMENT
        )
        self._memory_bytes = threads * thread_bytes
        chunk = min(max(members // (threads * _CHUNKS_TO_A_THREAD), 1), _LARGEST_CHUNK)
        numbered = list(enumerate([*arguments, *outputs]))
        # A result that is written through a pointer needs that pointer from the start.
        is_read = lambda k, buffer: (
            k < len(arguments) or getattr(buffer.content, "base", "") == "pointer"
        )
        rows = lambda wanted: [
            r for k, b in numbered if is_read(k, b) == wanted for r in self._rows(k, b)
        ]
        tables = {
            "inputs": rows(True),
            "outputs": rows(False),
            "moves": [list(r) for r in routine.moves],
        }
        sizes = [
            members,
            memory.members,
            routine.width,
            chunk,
            threads,
            memory.frame_bytes,
            memory.common_bytes,
            thread_bytes,
        ]
        self._digest = hashlib.sha256(repr((routine.symbols, sizes, tables)).encode()).hexdigest()
        types = [buffer.member_type() for buffer in (*arguments, *outputs)]
        size = members * sum(math.prod(shape) * dtype.itemsize for shape, dtype in types)
        self._is_small = size + self._memory_bytes <= _SMALL_BYTES and self._work < _LONG_WORK
        self._idle: list[BoundCall] = []
        runtime.load()
        ffi.stub()  # Compiled now, while a failure can still change the path.
        self._plan = _plan(sizes, tables, routine.symbols)
        self._run = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(machine.address("jaxnewton_run"))

    def _rows(self, number: int, buffer: Buffer) -> list[list[int]]:
        (shape, dtype), content = buffer.member_type(), buffer.content
        stride, own = math.prod(shape) * dtype.itemsize, np.flatnonzero(_gapless(buffer.span))
        every = math.prod(self._batch[own[-1] + 1 :]) if own.size else 1
        among = math.prod(self._batch[k] for k in own) if 0 < own.size < len(self._batch) else 0
        where = [number, stride if own.size else 0, every, among]
        if isinstance(content, Port):
            if content.base == "pointer":
                return [[8, content.offset, 0, *where, 0]]
            content = [Run(content.real.dtype.itemsize, content.offset, content.real.size)]
        skips = np.cumsum([0, *(run.itemsize * run.items for run in content)]).tolist()
        return [
            [*run, *where, skip] for run, skip in zip(content, skips, strict=False) if run.items
        ]

    def _without_gaps(self, arguments: Sequence[Any]) -> list[Any]:
        """An argument that lacks a batch axis between two that it has is repeated along it."""
        pairs, batch = zip(arguments, self._arguments, strict=True), Batch(self._batch, ())
        return [batch.spread(array, buffer.span, _gapless(buffer.span)) for array, buffer in pairs]

    def in_numpy(self, arguments: Sequence[Any]) -> list[np.ndarray]:
        arguments = self._without_gaps(arguments) if len(self._batch) > 2 else arguments
        if self._is_small:
            try:
                bound = self._idle.pop()
            except IndexError:
                bound = self.bind(
                    [np.empty(np.shape(a), t) for a, t in zip(arguments, self._types, strict=True)]
                )
            for own, given in zip(bound.arguments, arguments, strict=True):
                own[...] = given
            bound.run()
            results = [result.copy() for result in bound.results]
            self._idle.append(bound)
            return results
        bound = self.bind(
            [np.asarray(a, t, "C") for a, t in zip(arguments, self._types, strict=True)]
        )
        if self._work < _LONG_WORK:
            bound.run()
        else:
            bound.run_interruptibly()
        return bound.results

    def bind(self, arguments: list[Any], results: list[Any] | None = None) -> "BoundCall":
        """A call that reads and writes these very arrays, which must be contiguous."""
        results = results or [
            np.empty(self._batch + shape, dtype) for shape, dtype in self._results
        ]
        return BoundCall(
            self._run, self._plan, arguments, results, np.empty(self._memory_bytes, np.uint8)
        )

    def in_xla(self, arguments: Sequence[Any]) -> list[jax.Array]:
        arrays = self._without_gaps(arguments)
        shapes = [
            jax.ShapeDtypeStruct(self._batch + shape, dtype) for shape, dtype in self._results
        ]
        memory = jax.ShapeDtypeStruct((self._memory_bytes,), np.uint8)
        return list(jax.ffi.ffi_call(self._target(), [*shapes, memory])(*arrays)[:-1])

    def _target(self) -> str:
        """Named by its content, so that a program in JAX's persistent cache finds its code."""
        name = f"jaxnewton_{self._digest[:32]}"
        with _lock:
            if name not in _targets:
                ffi.register(self._digest[:32], _address(self._plan))
                _targets[name] = self._plan
        return name


def _address(array: np.ndarray) -> int:
    address: int = array.__array_interface__["data"][0]
    return address


def _gapless(span: tuple[bool, ...]) -> tuple[bool, ...]:
    return tuple(any(span[: k + 1]) and any(span[k:]) for k in range(len(span)))


def _plan(
    sizes: list[int], tables: dict[str, Any], symbols: dict[str, str] | list[str]
) -> np.ndarray:
    """The plan, followed by its tables."""
    if isinstance(symbols, list):
        tables, symbols = {**tables, "sequence": [[machine.address(s)] for s in symbols]}, {}
    width = len(runtime.Transfer)
    plan = np.zeros(len(Plan) + width * sum(len(rows) + 1 for rows in tables.values()), np.int64)
    plan[: len(sizes)], place = sizes, len(Plan)
    for name, symbol in symbols.items():
        plan[Plan[name]] = machine.address(symbol)
    for name, rows in tables.items():
        plan[Plan[name]] = _address(plan[place:])
        for row in rows:
            plan[place : place + len(row)] = row
            place += width
        place += width
    return plan
