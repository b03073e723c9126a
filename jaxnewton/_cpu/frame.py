"""Where a solve's arrays lie in memory, and functions that are compiled to read and write them."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnewton._cpu.codegen import machine
from jaxnewton._cpu.codegen.emit import ALIGNMENT, Emitter, Store
from jaxnewton._cpu.graph import Graph, Node, Unsupported
from jaxnewton._cpu.translate import linalg  # noqa: F401 (it completes the table of rules)
from jaxnewton._cpu.translate.arrays import MAX_MATRIX, Array, Arrays, flatten
from jaxnewton._cpu.translate.complex_numbers import as_real, in_real_numbers
from jaxnewton._cpu.translate.control import check_type, translate


@dataclasses.dataclass(frozen=True)
class Port:
    """An array in the "frame", in the "common" memory, or at a "pointer" that the frame holds.

    Each lane has its own in the frame. The others are read by all lanes alike.
    """

    base: str
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    # The members whose entries lie side by side.
    stride: int = 1

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def real(self) -> "Port":
        """The same memory. A complex array has a last axis for its two parts."""
        aval = as_real(self)
        return Port(self.base, self.offset, aval.shape, aval.dtype, self.stride)


class Run(NamedTuple):
    """Neighbouring items of one size in a frame, which are copied together."""

    itemsize: int
    offset: int
    items: int


@dataclasses.dataclass
class Arena:
    """Hands out ports."""

    lanes: int
    frame_bytes: int
    common_bytes: int = 0
    # The frame holds one member alone, so that its arrays lie in order for loops across rows.
    is_single: bool = False

    @property
    def members(self) -> int:
        return 1 if self.is_single else self.lanes

    def place(self, tree: Any, base: str = "frame") -> tuple[Any, list[Run]]:
        """A port for each array type in a pytree, and the runs that they take up in the frame."""
        avals, structure = jax.tree.flatten(tree)
        extent = lambda a: (8, 1) if base == "pointer" else (a.dtype.itemsize, math.prod(a.shape))
        extents = [extent(check_type(as_real(aval))) for aval in avals]
        ports: list[Any] = [None] * len(avals)
        runs: list[Run] = []
        for k in sorted(range(len(avals)), key=lambda k: -extents[k][0]):
            (itemsize, items), aval = extents[k], avals[k]
            if base == "common":  # It lies just below the scratch memory.
                self.common_bytes += _aligned(itemsize * items)
                ports[k] = Port(base, -self.common_bytes, aval.shape, aval.dtype)
                continue
            offset, stride = self.frame_bytes, self.members if base == "frame" else 1
            ports[k] = Port(base, offset, aval.shape, aval.dtype, stride)
            self.frame_bytes += itemsize * items * self.members
            run = runs.pop() if runs and runs[-1].itemsize == itemsize else Run(itemsize, offset, 0)
            runs.append(run._replace(items=run.items + items))
        self.frame_bytes = _aligned(self.frame_bytes)
        return jax.tree.unflatten(structure, ports), runs


def _aligned(size: int) -> int:
    return size + -size % ALIGNMENT


def avals_of(ports: Any) -> Any:
    return jax.tree.map(lambda port: jax.ShapeDtypeStruct(port.shape, port.dtype), ports)


class Gate(NamedTuple):
    """The lanes that a function is for: those in which `test` holds of a port's value."""

    port: Port
    test: Callable[[Node], Node]
    # Whether the other lanes must keep what they have in its outputs.
    spares_others: bool = True


class Style(NamedTuple):
    """How to translate: as in `Graph` and `Arrays`."""

    across_rows: bool
    short: int
    most_cells: int
    max_matrix: int = MAX_MATRIX


class Module:
    """Functions that are compiled together."""

    def __init__(self, memory: Arena, level: int = 1, arrays: type[Arrays] = Arrays) -> None:
        self.memory, self._level, self._arrays, self.scratch_bytes = memory, level, arrays, 0
        self.functions: dict[str, Emitter] = {}
        self._symbols: dict[str, str] = {}

    def add(
        self, name: str, program: Any, inputs: Any, outputs: Any, style: Style, gate: Gate | None
    ) -> None:
        """Translate a jaxpr between two pytrees of ports."""
        lanes, program = self.memory.lanes, in_real_numbers(program)
        inputs, outputs = jax.tree.map(lambda port: port.real, (inputs, outputs))
        arrays = self._arrays(Graph(lanes, style.across_rows), *style[1:])
        gate = None if style.across_rows and not self.memory.is_single else gate
        if gate:
            arrays.mask = gate.test(read_port(arrays, gate.port).at(()))
        try:
            with np.errstate(all="ignore"):
                results = translate(
                    arrays, program, [read_port(arrays, p) for p in jax.tree.leaves(inputs)]
                )
                pairs = zip(jax.tree.leaves(outputs), results, strict=True)
                spares = bool(gate and gate.spares_others and not style.across_rows)
                stores = [store for pair in pairs for store in _write(arrays, *pair, spares)]
        except RecursionError as error:
            raise Unsupported("the program is nested too deeply") from error
        emitter = Emitter(f"{name}_{machine.HASH}", lanes, stores, arrays.mask)
        self.functions[name], self.scratch_bytes = emitter, max(self.scratch_bytes, emitter.scratch)

    def text(self, *names: str) -> str:
        return machine.module_text(
            (self.functions[n].code, "void") for n in names or self.functions
        )

    def load(self) -> "Loaded":
        """Start to compile the functions that were added since the last call."""
        if new := [name for name in self.functions if name not in self._symbols]:
            digest = machine.load(self.text(*new), self._level, ", ".join(new))
            self._symbols |= {name: f"{name}_{digest}" for name in new}
        work = {name: function.work for name, function in self.functions.items()}
        return Loaded(self._symbols, work, self.scratch_bytes)


class Loaded(NamedTuple):
    """The functions' symbols, and roughly the cycles that each takes."""

    symbols: dict[str, str]
    work: dict[str, int]
    scratch_bytes: int

    def recall(self) -> bool:
        """Whether the code of every function is in this process or on disk."""
        pairs = (symbol.rsplit("_", 1) for symbol in self.symbols.values())
        modules = itertools.groupby(pairs, lambda pair: pair[1])
        return all(machine.recall(d, ", ".join(name for name, _ in own)) for d, own in modules)


def _node(arrays: Arrays, port: Port) -> Node:
    """Across rows, one member is solved at a time, in the frame's first lane."""
    graph, in_frame = arrays.graph, port.base == "frame"
    attr = port.base, port.offset, port.stride if graph.across_rows else 1
    return graph.node("port", port.dtype, (), attr, varying=in_frame and not graph.across_rows)


def read_port(arrays: Arrays, port: Port) -> Array:
    array = arrays.of_buffer(_node(arrays, port), port.shape)
    array.buffer = None  # A port is not the translator's to change.
    return array


def _write(arrays: Arrays, port: Port, new: Array, spares: bool) -> Sequence[Store]:
    old, node, mask = read_port(arrays, port), _node(arrays, port), arrays.mask
    if (new.shape, new.dtype) != (port.shape, port.dtype):
        raise Unsupported("a result of another type than its port")
    cells = [c for c in arrays.own_cells(port.shape) if new.size and new.at(c) is not old.at(c)]
    kept = (
        Array(new.shape, new.dtype, lambda i: mask.where(new.at(i), old.at(i))) if spares else new
    )
    if cells and arrays.rolled(port.shape):
        return [Store(node, None, arrays.whole(kept))]
    return [Store(node, arrays.position(flatten(c, port.shape)), kept.at(c)) for c in cells]
