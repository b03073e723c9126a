"""Write LLVM as if it were Python: each operator and each access to a field adds an instruction."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxnewton._cpu.codegen.code import Code


def _operator(name: str) -> Any:
    return lambda a, b: a.f.word(f"{name} i64 {a}, {b}")


def _comparison(relation: str) -> Any:
    return lambda a, b: a.f.word(f"zext i1 {a.f.let(f'icmp {relation} i64 {a}, {b}')} to i64")


class Word:
    """A 64-bit integer, which may be an address or a truth value."""

    def __init__(self, f: "Function", name: str) -> None:
        self.f, self.name = f, name

    def __str__(self) -> str:
        return self.name

    __add__, __sub__, __mul__, __and__ = map(_operator, ("add", "sub", "mul", "and"))
    __or__, __floordiv__, __mod__ = map(_operator, ("or", "udiv", "urem"))
    __eq__, __ne__, __lt__, __ge__ = map(_comparison, ("eq", "ne", "slt", "sge"))

    def pointer(self) -> str:
        return self.f.let(f"inttoptr i64 {self} to ptr")

    def view(self, dtype: Any = "i8") -> Any:
        return View(self, np.dtype(dtype))


class View:
    """The memory at an address, as NumPy would see it: `view[i]` is an item, `view.x` a field."""

    def __init__(self, address: Word, dtype: np.dtype) -> None:
        vars(self).update(address=address, dtype=dtype)

    def place(self, key: Any) -> tuple[str, str]:
        """A pointer to an integer item or field, and its type."""
        own, f = self.dtype, self.address.f
        dtype, offset = own.fields[key] if type(key) is str else (own, key * own.itemsize)
        return f.at("i8", self.address.pointer(), offset, "i64"), f"i{8 * dtype.itemsize}"

    def __getitem__(self, key: Any) -> Any:
        if type(key) is str and self.dtype[key].kind == "V":  # An array or a record inside this.
            return (self.address + self.dtype.fields[key][1]).view(self.dtype[key].base)
        (pointer, kind), f = self.place(key), self.address.f
        value = f.load(kind, pointer)
        return Word(f, value) if kind == "i64" else f.word(f"sext {kind} {value} to i64")

    def __setitem__(self, key: Any, value: Any) -> None:
        (pointer, kind), f = self.place(key), self.address.f
        f.store(kind, value if kind == "i64" else f.let(f"trunc i64 {value} to {kind}"), pointer)

    def __getattr__(self, name: str) -> Any:
        return self[name]

    __setattr__ = __setitem__


class Variable:
    def __init__(self, f: "Function", first: Any) -> None:
        self.f, self._place = f, f.variable("i64", first)

    value: Any = property(
        lambda self: Word(self.f, self.f.load("i64", self._place)),
        lambda self, new: self.f.store("i64", new, self._place),
    )


class Function(Code):
    """It takes words, and returns 0."""

    def __init__(self, name: str, *parameters: str, is_internal: bool = False) -> None:
        returns = "internal i64" if is_internal else "i64"
        super().__init__(name, *(f"i64 %{p}" for p in parameters), returns=returns)
        self.arguments = [Word(self, f"%{p}") for p in parameters]

    def word(self, instruction: str) -> Word:
        return Word(self, self.let(instruction))

    def on_stack(self, words: Any) -> Word:
        return self.word(f"ptrtoint ptr {self.let(f'alloca i64, i64 {words}')} to i64")

    def only_if(self, condition: Word) -> Any:
        return self.when(self.let(f"icmp ne i64 {condition}, 0"))

    @contextlib.contextmanager
    def repeat(self) -> Iterator[Any]:
        with self.loop() as go_on_if:
            yield lambda condition: go_on_if(self.let(f"icmp ne i64 {condition}, 0"))

    @contextlib.contextmanager
    def each(self, stop: Any) -> Iterator[Word]:
        with self.count(0, stop, kind="i64") as i:
            yield Word(self, i)

    def use(self, name: str, *words: Any) -> None:
        """Call another function of the runtime."""
        self.let(f"call i64 @{name}({', '.join(f'i64 {word}' for word in words)})")

    def fetch_add(self, record: View, field: str, count: Any) -> Word:
        """Add to a field that other threads change too. Returns what it held before."""
        return self.word(f"atomicrmw add ptr {record.place(field)[0]}, i64 {count} monotonic")
