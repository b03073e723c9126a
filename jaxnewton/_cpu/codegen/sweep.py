"""A pass over the rows of a Jacobian, a block at a time and on several threads.

A function fills a block with some rows, column by column, and a kernel adds it to the result of its
*chunk* of blocks. Threads claim whole chunks, whose results are joined in order. The chunks depend
on the sizes alone, so the answer is the same on any number of threads.
"""

import enum
from typing import Any, NamedTuple

import numpy as np

from jaxnewton._cpu.codegen import kernels
from jaxnewton._cpu.codegen.emit import ALIGNMENT, BlockEmitter
from jaxnewton._cpu.codegen.instructions import scalar_type
from jaxnewton._cpu.codegen.runtime.builder import Function, Word
from jaxnewton._cpu.codegen.runtime.threads import in_parallel

# 128 such columns fit the second cache. A power of two would crowd them into a few of its sets.
_MAX_ROWS = 240
# Starting a thread takes about 1e5 cycles. Each should get several times that, in several chunks.
_WORK_FOR_A_THREAD, _WORK_FOR_A_CHUNK = 500_000, 125_000
# Joining a chunk's factor R costs as much as one of its blocks.
_LEAST_BLOCKS, _MAX_CHUNKS = 4, 64
_JOB = np.dtype([(name, "i8") for name in "frame scratch memory a b claimed threads".split()])


class Blocks(NamedTuple):
    """A `number` of blocks of `rows` rows. The last moves back to end with the data."""

    total: int
    number: int
    rows: int
    # Of a column in memory, where zeros pad it.
    length: int

    @classmethod
    def of(cls, total: int, columns: int) -> "Blocks":
        rows = min(total, _padded(-(-total // -(-total // _MAX_ROWS)), kernels.WIDTH))
        return cls(total, -(-total // rows), rows, _padded(max(rows, columns), kernels.WIDTH))


def _padded(size: int, unit: int) -> int:
    return size + -size % unit


class Kind(enum.Enum):
    """What is found of the matrix A, whose last column is r."""

    # The lower triangle of A'A.
    GRAM = enum.auto()
    # A'r.
    SUM = enum.auto()
    # The same, with the r of the second operand in place of that of the first.
    CROSS = enum.auto()
    # The transpose of the R of a QR factorisation of A without r, padded as a block is.
    FACTOR = enum.auto()


class Sweep:
    """A function `(frame, scratch, memory, a, b)`, which leaves its result first in its memory."""

    def __init__(self, kind: Kind, fill: BlockEmitter, blocks: Blocks, threads: int) -> None:
        self._kind, self._fill, self._blocks = kind, fill, blocks
        self.name, self.dtype, columns = f"{fill.name}_{kind.name}", fill.dtype, fill.columns
        self.shape = {
            Kind.GRAM: (columns, columns),
            Kind.FACTOR: (columns - 1, blocks.length),
        }.get(kind, (1, columns))
        products = columns * (columns if kind in (Kind.GRAM, Kind.FACTOR) else 6) * blocks.length
        self.work = blocks.number * (fill.work + products // (2 * fill.lanes))
        chunks = min(self.work // _WORK_FOR_A_CHUNK, blocks.number // _LEAST_BLOCKS, _MAX_CHUNKS)
        self._chunks = max(1, chunks)
        self._threads = max(1, min(threads, chunks, self.work // _WORK_FOR_A_THREAD))
        self._result_bytes = _padded(self.shape[0] * self.shape[1] * self.dtype.itemsize, ALIGNMENT)
        self._own_bytes = fill.scratch * (2 if kind is Kind.CROSS else 1)
        self.bytes = self._chunks * self._result_bytes + self._threads * self._own_bytes
        self.declarations = {fill.code.text(), *fill.code.declarations}
        for function in (self._worker(), self._entrance()):
            self.declarations |= {function.text("i64 0"), *function.declarations}

    def _entrance(self) -> Function:
        f = Function(self.name, "frame", "scratch", "memory", "a", "b", is_internal=True)
        job, memory = f.on_stack(_JOB.itemsize // 8).view(_JOB), f.arguments[2]
        for name, value in zip(_JOB.names or (), (*f.arguments, 0, 0), strict=True):
            job[name] = value
        _clear(memory, self._chunks * self._result_bytes)
        in_parallel(f, f"{self.name}_worker", job.address, self._threads - 1)
        with f.each(self._chunks - 1) as k:
            other = memory + (k + 1) * self._result_bytes
            if self._kind is Kind.FACTOR:
                self._kernel("absorb", memory, other, other, 1, *self.shape)
            else:
                self._kernel("plus", memory, other, other, self.shape[0] * self.shape[1], 1, 1)
        return f

    def _worker(self) -> Function:
        f, blocks = Function(f"{self.name}_worker", "job", is_internal=True), self._blocks
        job = f.arguments[0].view(_JOB)
        own = f.fetch_add(job, "threads", 1) * self._own_bytes
        block = job.memory + self._chunks * self._result_bytes + own
        _clear(block, self._own_bytes)
        with f.repeat() as go_on_if:
            chunk = f.fetch_add(job, "claimed", 1)
            go_on_if(chunk < self._chunks)
            start, stop = (k * blocks.number // self._chunks for k in (chunk, chunk + 1))
            with f.each(stop - start) as k:
                self._add_block(job, start + k, block, job.memory + chunk * self._result_bytes)
        return f

    def _add_block(self, job: Any, number: Word, block: Word, result: Word) -> None:
        columns, length, last = self._fill.columns, self._blocks.length, block
        self._fill_block(job, number, block, job.a)
        if self._kind is Kind.CROSS:
            last = block + self._fill.scratch
            self._fill_block(job, number, last, job.b)
        if self._kind is Kind.FACTOR:
            return self._kernel("absorb", result, block, block, 1, *self.shape)
        left = last + (columns - self.shape[0]) * length * self.dtype.itemsize
        self._kernel("products", result, left, block, *self.shape, length)

    def _fill_block(self, job: Any, number: Word, block: Word, a: Word) -> None:
        f, (total, count, rows, length), size = block.f, self._blocks, self.dtype.itemsize
        repeated = (number == count - 1) * (count * rows - total)
        first = f.let(f"trunc i64 {number * rows - repeated} to i32")
        pointers = (f"ptr {word.pointer()}" for word in (job.frame, job.scratch, block, a, job.b))
        f.do(f"call void @{self._fill.name}({', '.join(pointers)}, i32 {first})")
        with f.only_if(repeated), f.each(self._fill.columns) as j:
            _clear(block + j * (length * size), repeated * size)

    def _kernel(self, name: str, result: Word, a: Word, b: Word, *sizes: int) -> None:
        routine = kernels.routine(name, scalar_type(self.dtype), result.f)
        pointers = [f"ptr {word.pointer()}" for word in (result, a, b)]
        result.f.do(f"call void @{routine}({', '.join(pointers + [f'i32 {n}' for n in sizes])})")


def _clear(address: Word, size: Any) -> None:
    address.f.call("i64", "memset", ("i64", address), ("i32", 0), ("i64", size))
