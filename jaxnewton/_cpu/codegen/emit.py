"""A graph as a function `(frame, scratch)` in LLVM's text form.

A buffer that is varying holds each element for all lanes, side by side.
"""

import contextlib
import hashlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jaxnewton._cpu.codegen import kernels
from jaxnewton._cpu.codegen.code import Code
from jaxnewton._cpu.codegen.instructions import Instructions, scalar_type
from jaxnewton._cpu.codegen.schedule import RESULTS, Schedule
from jaxnewton._cpu.graph import INDEX, MAX_KEPT, Block, Node

ALIGNMENT = 64
# A value that a later loop needs again is kept if it costs this much.
_WORTH_KEEPING = 12
# Up to this many elements, a loop is as quick as the C library's copy.
_SHORT_COPY = 64


class Store(NamedTuple):
    """Write a value to a position of a port; or, with no position, a whole buffer."""

    port: Node
    position: Node | None
    value: Node


class _Loop(NamedTuple):
    """One that has been written: what it computed, and the end of its body."""

    values: dict[Any, str]
    turn: str
    end: list[str]


def buffer_size(node: Node) -> int | None:
    """`None` for a scalar."""
    if node.op == "carry":
        return buffer_size(node.attr[0].carries[node][0])
    if node.op in ("kernel", "guarded", "final"):
        return buffer_size(node.args[0])
    return node.attr if node.op in ("fill", "joined") else None


class Emitter:
    # The argument at which its buffers begin.
    _memory = "%scratch"

    def __init__(self, name: str, lanes: int, stores: Sequence[Store], mask: Node) -> None:
        """The function does nothing unless `mask` holds in some lane."""
        roots = [node for store in stores for node in store if node is not None]
        self._begin(Code(name, "ptr noalias %frame", "ptr noalias %scratch"), lanes, roots)
        with self.code.when(self._any(mask)):
            # A port may be read and written, so nothing is stored until all is computed.
            self._compute(roots)
            for port, position, value in stores:
                if position is None:
                    self._copy(port, value)
                else:
                    self._store(port, position, value)

    def _begin(self, code: Code, lanes: int, roots: Sequence[Node]) -> None:
        self.code, self.ir, self.lanes, self.scratch = code, Instructions(code, lanes), lanes, 0
        # Roughly the cycles that a call takes.
        self.work, self._turns = 0, 1
        self._values: dict[Any, Any] = {}
        self._bound = 0
        self._earlier: list[tuple[Node, _Loop]] = []
        self._schedule = Schedule(roots)

    def __contains__(self, item: Any) -> bool:
        if item in self._values:
            return True
        if type(item) is Node and item.cost >= _WORTH_KEEPING and not item.free & ~self._bound:
            for counter, loop in self._earlier:
                if item in loop.values and ("index", counter) in self._values:
                    self._keep(item, counter, loop)
                    return True
        return False

    def _keep(self, node: Node, counter: Node, loop: _Loop) -> None:
        """Have the earlier loop store a value, for this one to load."""
        code, kind = self.code, self.ir.type(node.dtype, node.varying)
        stored = self.ir.vector(scalar_type(node.dtype), node.varying)
        step = scalar_type(node.dtype) if counter.attr.wide else stored
        buffer = self._allocate(node, counter.attr.length + self.lanes)
        place = code.let(f"getelementptr {step}, ptr {buffer}, i32 {loop.turn}", loop.end)
        loop.end.append(f"store {kind} {loop.values[node]}, ptr {place}, align 1")
        self._values[node] = code.load(kind, code.at(step, buffer, self._values["index", counter]))

    @contextlib.contextmanager
    def _inside(self, bits: int, turns: int = 1) -> Iterator[None]:
        before = self._values, self._bound, self._turns, self._earlier
        self._values, self._earlier = dict(self._values), list(self._earlier)
        self._bound, self._turns = self._bound | bits, self._turns * turns
        yield
        self._values, self._bound, self._turns, self._earlier = before

    def _compute(self, roots: Sequence[Node]) -> None:
        for step in self._schedule.steps(roots, self._bound, self):
            self.work += self._turns
            if type(step) is list:
                self._counted_loop(step)
            elif type(step) is Block:
                (self._loop if step.is_loop else self._branch)(step)
            elif step.op not in RESULTS:
                self._values[step] = self._node(step)

    def _get(self, node: Node, varying: bool) -> str:
        if node.op in ("const", "zero"):
            return self.ir.constant(node.attr, varying)
        if varying and not node.varying:
            if ("splat", node) not in self._values:
                kind = self.ir.type(node.dtype, False)
                self._values["splat", node] = self.ir.splat(kind, self._values[node])
            return self._values["splat", node]
        return self._values[node]

    def _node(self, node: Node) -> str | None:
        op, code, varying = node.op, self.code, node.varying
        if op in ("const", "zero"):
            return None
        if op == "load":
            return self._load(*node.args)
        if op == "port":
            base, offset, _ = node.attr
            place = code.at("i8", "%scratch" if base == "common" else "%frame", offset, "i64")
            return code.load("ptr", place) if base == "pointer" else place
        if op == "constant":
            name, text = f"@c{hashlib.sha256(node.attr).hexdigest()}", node.attr.hex("\\")
            code.declarations.add(f'{name} = private constant [{len(node.attr)} x i8] c"\\{text}"')
            return name
        if op == "argument":
            return f"%{node.attr}"
        if op == "joined":
            return self._join(node)
        if op in ("kernel", "sweep"):
            return self._kernel(node) if op == "kernel" else self._sweep(node)
        args, last = [self._get(arg, varying) for arg in node.args], node.args[-1].dtype
        if op in ("inside", "widen"):
            return args[0]
        if op == "convert":
            return self.ir.convert(args[0], last, node.dtype, varying)
        if op == "bitcast":
            old, new = (self.ir.type(dtype, varying) for dtype in (last, node.dtype))
            return code.let(f"bitcast {old} {args[0]} to {new}")
        if op == "call":
            return self.ir.library_call(node, args[0], args[1], args[2:])
        return self.ir.operation(op, last, varying, args)

    def _bytes(self, node: Node) -> int:
        return node.dtype.itemsize * (self.lanes if node.varying else 1)

    def _allocate(self, node: Node, size: int) -> str:
        offset, self.scratch = self.scratch, self.scratch + size * self._bytes(node)
        self.scratch += -self.scratch % ALIGNMENT
        return self.code.let(f"getelementptr i8, ptr {self._memory}, i64 {offset}", self.code.entry)

    def _kernel(self, node: Node) -> str:
        name, *sizes = node.attr
        self._values[node] = self._values[node.args[0]]
        self.work += self._turns * math.prod(sizes) * (1 if name == "products" else sizes[1])
        routine = kernels.routine(name, self.ir.type(node.dtype, node.varying), self.code)
        read, places = node.args[-1], node.args[len(node.args) // 2]
        pointers = (("ptr", self._values[buffer]) for buffer in (node, read, places))
        arguments = ", ".join(f"{t} {a}" for t, a in (*pointers, *(("i32", n) for n in sizes)))
        self.code.do(f"call void @{routine}({arguments})")
        return self._values[node]

    def _join(self, node: Node) -> str:
        self._values[node], first = self._allocate(node, node.attr), 0
        for part in node.args:
            self._copy(node, part, str(first))
            first += buffer_size(part) or 0
        return self._values[node]

    def _sweep(self, node: Node) -> str:
        code, sweep = self.code, node.attr
        memory = self._allocate(node, sweep.bytes // node.dtype.itemsize)
        self.work += self._turns * sweep.work
        code.declarations |= sweep.declarations
        pointers = "%frame", "%scratch", memory, *(self._values[buffer] for buffer in node.args)
        words = (f"i64 {code.let(f'ptrtoint ptr {pointer} to i64')}" for pointer in pointers)
        code.let(f"call i64 @{sweep.name}({', '.join(words)})")
        return memory

    def _place(self, buffer: Node, position: str) -> str:
        """A port that one lane reads from a frame has the other lanes between its elements."""
        stride = buffer.attr[2] if buffer.op == "port" else 1
        return self.code.at(
            f"[{self._bytes(buffer) * stride} x i8]", self._values[buffer], position
        )

    def _first_lane(self, position: Node) -> str | None:
        """The first lane's position, if those of the others follow it in a row."""
        if position.op == "counter":
            return None if position.attr.total < self.lanes else self._values["index", position]
        if position.op == "add" and position.args[0].varying != position.args[1].varying:
            fixed, moving = sorted(position.args, key=lambda node: node.varying)
            first = self._first_lane(moving)
            return first and self.code.let(f"add i32 {first}, {self._get(fixed, False)}")
        return None

    def _places(self, buffer: Node, position: Node) -> tuple[str, bool]:
        """The address of all lanes' values, or a vector with each one's; and which of the two."""
        ir, code, is_strided = self.ir, self.code, buffer.op == "port" and buffer.attr[2] > 1
        first = self._get(position, False) if not position.varying else None
        first = first or (None if is_strided else self._first_lane(position))
        if first:
            return self._place(buffer, first), True
        stride = self._bytes(buffer) * (buffer.attr[2] if is_strided else 1)
        base, own = self._values[buffer], self._values[position]
        places = code.let(f"getelementptr [{stride} x i8], ptr {base}, {ir.vector('i32')} {own}")
        if buffer.varying:
            element = f"{scalar_type(buffer.dtype)}, {ir.vector('ptr')} {places}"
            places = code.let(f"getelementptr {element}, {ir.vector('i32')} {ir.iota}")
        return places, False

    def _load(self, buffer: Node, position: Node) -> str:
        ir, varying = self.ir, buffer.varying or position.varying
        kind = ir.vector(scalar_type(buffer.dtype), varying)
        place, is_one = self._places(buffer, position)
        if is_one:
            return ir.from_memory(self.code.load(kind, place), buffer.dtype, varying)
        value = "poison"
        for lane in range(self.lanes):
            own = self.code.let(f"extractelement {ir.vector('ptr')} {place}, i32 {lane}")
            loaded = f"{scalar_type(buffer.dtype)} {self.code.load(scalar_type(buffer.dtype), own)}"
            value = self.code.let(f"insertelement {kind} {value}, {loaded}, i32 {lane}")
        return ir.from_memory(value, buffer.dtype, varying)

    def _store(self, buffer: Node, position: Node, value: Node) -> None:
        ir, varying, scalar = self.ir, buffer.varying or position.varying, scalar_type(value.dtype)
        stored = ir.to_memory(self._get(value, varying), value.dtype, varying)
        kind, (place, is_one) = ir.vector(scalar, varying), self._places(buffer, position)
        if is_one:
            return self.code.store(kind, stored, place)
        for lane in range(self.lanes):
            own = self.code.let(f"extractelement {ir.vector('ptr')} {place}, i32 {lane}")
            self.code.store(
                scalar, self.code.let(f"extractelement {kind} {stored}, i32 {lane}"), own
            )

    def _copy(self, target: Node, source: Node, first: str = "0") -> None:
        code, size, scalar = self.code, buffer_size(source) or 0, scalar_type(source.dtype)
        self.work += self._turns * size
        is_strided = target.op == "port" and target.attr[2] > 1
        if target.varying == source.varying and not is_strided and size > _SHORT_COPY:
            ends = ("ptr", self._place(target, first)), ("ptr", self._values[source])
            length = "i64", size * self._bytes(source)
            code.call("void", "llvm.memmove.p0.p0.i64", *ends, length, ("i1", 0))
            return
        with code.count(0, size) as i:
            value = code.load(self.ir.vector(scalar, source.varying), self._place(source, i))
            value = self.ir.splat(scalar, value) if target.varying > source.varying else value
            place = self._place(target, code.let(f"add i32 {i}, {first}"))
            code.store(self.ir.vector(scalar, target.varying), value, place)

    def _counted_loop(self, members: list[Node]) -> None:
        code, ir, counter = self.code, self.ir, members[0].args[0]
        (start, stop), loop = (self._get(bound, False) for bound in counter.args), counter.attr
        # For each reduction: its running value, and whether that has lanes.
        totals: dict[Node, tuple[str, bool]] = {}
        for node in members:
            if node.op == "fill":
                self._values[node] = self._allocate(node, node.attr)
            else:
                varying = node.varying or loop.wide
                first = self._get(node.attr[1], varying)
                totals[node] = code.variable(ir.type(node.dtype, varying), first), varying
        turns = -(-loop.length // loop.step)
        with code.count(start, stop, loop.step) as i, self._inside(counter.free, turns):
            self._values[counter] = self._values["index", counter] = i
            exists = self._spread_counter(counter, i) if loop.wide else None
            # Inner loops fuse only if they are scheduled together. Other values are best computed
            # one by one, so that few are alive at once.
            if loop.role == "blocks" or not (totals or loop.role == "rows"):
                self._compute([value for node in members for value in node.args[1:]])
            for node in members:
                self._compute(() if loop.role == "rows" else node.args[1:])
                if node.op == "fill":
                    for position, value in zip(node.args[1::2], node.args[2::2], strict=True):
                        self._compute((position, value) if loop.role == "rows" else ())
                        self._store(node, position, value)
                    continue
                total, varying = totals[node]
                kind, term = ir.type(node.dtype, varying), self._get(node.args[1], varying)
                old = code.load(kind, total)
                new = ir.operation(node.attr[0], node.dtype, varying, (old, term))
                new = (
                    ir.operation("select", node.dtype, True, (exists, new, old)) if exists else new
                )
                code.store(kind, new, total)
            written = _Loop(self._values, self._values["index", counter], [])
            code.lines.append(written.end)
        if loop.role == "outer" and loop.length == loop.total <= MAX_KEPT:
            self._earlier.append((counter, written))
        for node, (total, varying) in totals.items():
            last = code.load(ir.type(node.dtype, varying), total)
            self._values[node] = self._across_lanes(node, last) if loop.wide else last

    def _spread_counter(self, counter: Node, i: str) -> str | None:
        """Give each lane a turn. If some must repeat one, say which lanes are new.

        The last vector moves back to end with the loop, so that it too is read in one piece.
        """
        ir, total, first = self.ir, counter.attr.total, i
        if total % self.lanes and total > self.lanes:
            first = ir.operation("min", INDEX, False, (i, str(total - self.lanes)))
        turns = ir.operation("add", INDEX, True, (ir.splat("i32", first), ir.iota))
        self._values[counter], self._values["index", counter] = turns, first
        if not total % self.lanes:
            return None
        if total > self.lanes:
            return ir.operation("ge", INDEX, True, (turns, ir.splat("i32", i)))
        last = ir.splat("i32", str(total - 1))
        self._values[counter] = ir.operation("min", INDEX, True, (turns, last))
        return ir.operation("le", INDEX, True, (turns, last))

    def _across_lanes(self, node: Node, value: str) -> str:
        kind = self.ir.type(node.dtype, True)
        parts = [
            self.code.let(f"extractelement {kind} {value}, i32 {k}") for k in range(self.lanes)
        ]
        while len(parts) > 1:
            parts = [*parts[2:], self.ir.operation(node.attr[0], node.dtype, False, parts[:2])]
        return parts[0]

    def _any(self, condition: Node) -> str:
        self._compute([condition])
        return self.ir.any(self._get(condition, condition.varying), condition.varying)

    def _branch(self, block: Block) -> None:
        code, results = self.code, self._schedule.results[block]
        kinds = {r: self.ir.type(r.dtype, r.varying) for r in results if buffer_size(r) is None}
        places = {result: code.variable(kind, "zeroinitializer") for result, kind in kinds.items()}
        with code.when(self._any(block.condition)), self._inside(block.bit):
            self._compute([result.args[0] for result in results])
            found = {result: self._get(result.args[0], result.varying) for result in results}
            for result, place in places.items():
                code.store(kinds[result], found[result], place)
        # A buffer's address is valid here too. What it holds is read only if the branch was taken.
        self._values.update(found | {r: code.load(kinds[r], place) for r, place in places.items()})
        self._values[block] = None

    def _loop(self, block: Block) -> None:
        code = self.code
        carries = self._schedule.carries[block]
        results = self._schedule.results[block]
        kinds = {c: self.ir.type(c.dtype, c.varying) for c in carries if buffer_size(c) is None}
        places = {
            c: code.variable(k, self._get(block.carries[c][0], c.varying)) for c, k in kinds.items()
        }
        buffers = [carry for carry in carries if carry not in places]
        rows = {row: buffer_size(row.args[0]) for row in results if row.op == "rows"}
        for carry in buffers:
            self._values[carry] = self._allocate(carry, buffer_size(carry) or 0)
            self._copy(carry, block.carries[carry][0])
        for row, size in rows.items():
            self._values[row] = self._allocate(row, block.length * (size or 1))
        with code.loop() as go_on_if, self._inside(block.bit, block.length):
            self._values.update({c: code.load(kinds[c], place) for c, place in places.items()})
            go_on_if(self._any(block.condition))
            for row, size in rows.items():
                value, position = row.args
                self._compute(row.args)
                if size is None:
                    self._store(row, position, value)
                else:
                    self._copy(
                        row, value, code.let(f"mul i32 {self._get(position, False)}, {size}")
                    )
            self._compute([block.carries[carry][1] for carry in carries])
            for carry, place in places.items():
                code.store(kinds[carry], self._get(block.carries[carry][1], carry.varying), place)
            for carry in buffers:
                self._copy(carry, block.carries[carry][1])
        for result in (result for result in results if result.op == "final"):
            (carry,) = result.args
            is_scalar = carry in places
            self._values[result] = (
                code.load(kinds[carry], places[carry]) if is_scalar else self._values[carry]
            )
        self._values[block] = None


class BlockEmitter(Emitter):
    """A function that writes some `columns` to `block`, `length` apart, for the rows of a counter.

    Its graph may read the buffers `a` and `b`, and the number `first`, as "argument" nodes.
    """

    _memory = "%block"

    def __init__(self, name: str, counter: Node, columns: Sequence[Node], length: int) -> None:
        self.name, self.columns, self.dtype = name, len(columns), columns[-1].dtype
        stores = [node for j, value in enumerate(columns) for node in (counter + j * length, value)]
        fill = counter.graph.loop("fill", counter, tuple(stores), len(columns) * length)
        pointers = "ptr %frame", "ptr %scratch", "ptr noalias %block", "ptr %a", "ptr %b"
        code = Code(name, *pointers, "i32 %first", returns="internal void")
        self._begin(code, counter.graph.lanes, [fill])
        self._compute([fill])
