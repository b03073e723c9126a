"""Write a function in LLVM's text form, with structured control flow."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any


class Code:
    """Each method that makes a value returns its name."""

    def __init__(self, name: str, *parameters: str, returns: str = "void") -> None:
        self.head = f"define {returns} @{name}({', '.join(parameters)}) nounwind {{"
        self.entry: list[str] = []
        # A list among the lines is a place that can be filled in later.
        self.lines: list[Any] = []
        self.declarations: set[str] = set()
        self._numbers = itertools.count()

    def text(self, result: str = "void") -> str:
        body = (line if type(line) is str else "\n".join(line) for line in self.lines)
        return "\n".join([self.head, *self.entry, *body, f"ret {result}", "}"])

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def let(self, instruction: str, lines: Any = None) -> str:
        name = f"%v{next(self._numbers)}"
        (self.lines if lines is None else lines).append(f"{name} = {instruction}")
        return name

    def call(self, returns: str, function: str, *arguments: tuple[str, Any]) -> str:
        """Of an intrinsic or of a function outside the module."""
        self.declarations.add(
            f"declare {returns} @{function}({', '.join(t for t, _ in arguments)})"
        )
        call = f"call {returns} @{function}({', '.join(f'{t} {a}' for t, a in arguments)})"
        return self.let(call) if returns != "void" else self.lines.append(call) or ""  # type: ignore[func-returns-value]

    def at(self, kind: str, pointer: str, index: Any, index_kind: str = "i32") -> str:
        return self.let(f"getelementptr {kind}, ptr {pointer}, {index_kind} {index}")

    def load(self, kind: str, pointer: str) -> str:
        return self.let(f"load {kind}, ptr {pointer}, align 1")

    def store(self, kind: str, value: Any, pointer: str) -> None:
        self.do(f"store {kind} {value}, ptr {pointer}, align 1")

    def variable(self, kind: str, first: Any) -> str:
        """A place for a value that changes. LLVM keeps it in a register."""
        pointer = self.let(f"alloca {kind}", self.entry)
        self.store(kind, first, pointer)
        return pointer

    def _label(self) -> str:
        return f"b{next(self._numbers)}"

    @contextlib.contextmanager
    def when(self, condition: str, rare: bool = False) -> Iterator[None]:
        inside, after = self._label(), self._label()
        weights = ', !prof !{!"branch_weights", i32 1, i32 2000}' if rare else ""
        self.do(f"br i1 {condition}, label %{inside}, label %{after}{weights}\n{inside}:")
        yield
        self.do(f"br label %{after}\n{after}:")

    @contextlib.contextmanager
    def loop(self) -> Iterator[Any]:
        """Yields a function that leaves the loop unless its condition holds."""
        top, after = self._label(), self._label()

        def go_on_if(condition: Any) -> None:
            inside = self._label()
            self.do(f"br i1 {condition}, label %{inside}, label %{after}\n{inside}:")

        self.do(f"br label %{top}\n{top}:")
        yield go_on_if
        self.do(f"br label %{top}\n{after}:")

    @contextlib.contextmanager
    def count(self, start: Any, stop: Any, step: int = 1, kind: str = "i32") -> Iterator[str]:
        counter = self.variable(kind, start)
        with self.loop() as go_on_if:
            i = self.load(kind, counter)
            go_on_if(self.let(f"icmp slt {kind} {i}, {stop}"))
            yield i
            self.store(kind, self.let(f"add nsw {kind} {i}, {step}"), counter)
