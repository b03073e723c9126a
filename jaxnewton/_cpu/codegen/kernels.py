"""Factorisations of a stack of row-major matrices, in place. An entry may be a vector of lanes.

Each routine takes the matrices to change, those to read, their number, and their rows and columns.
"""

import functools
from collections.abc import Callable
from typing import Any

from jaxnewton._cpu.codegen.code import Code
from jaxnewton._cpu.codegen.instructions import mangled


class _Matrices:
    def __init__(self, code: Code, kind: str, number: str) -> None:
        self.code, self.kind, self.number = code, kind, number
        self.flags = kind.replace("double", "i1").replace("float", "i1")

    def place(self, name: str, i: Any, j: Any) -> str:
        let, width = self.code.let, "%columns" if name == "%a" else "%rows"
        row = let(f"add nsw i32 {let(f'mul nsw i32 {self.number}, %rows')}, {i}")
        return self.code.at(
            self.kind, self.code.at(self.kind, name, let(f"mul nsw i32 {row}, {width}")), j
        )

    def get(self, i: Any, j: Any, name: str = "%a") -> str:
        return self.code.load(self.kind, self.place(name, i, j))

    def set(self, i: Any, j: Any, value: str) -> None:
        self.code.store(self.kind, value, self.place("%a", i, j))

    def op(self, name: str, a: str, b: str) -> str:
        return self.code.let(f"{name} contract {self.kind} {a}, {b}")

    def call(self, name: str, *args: str) -> str:
        return self.code.call(
            self.kind, f"llvm.{name}.{mangled(self.kind)}", *((self.kind, a) for a in args)
        )

    def if_positive(self, x: str, chosen: str, otherwise: str) -> str:
        positive = self.code.let(f"fcmp ogt {self.kind} {x}, zeroinitializer")
        return self.code.let(
            f"select {self.flags} {positive}, {self.kind} {chosen}, {self.kind} {otherwise}"
        )

    def constant(self, text: str) -> str:
        return f"splat ({self.kind.split()[-1][:-1]} {text})" if "<" in self.kind else text

    def add_products(
        self, op: str, first: str, start: Any, stop: Any, factors: Callable[[str], Any]
    ) -> str:
        total = self.code.variable(self.kind, first)
        with self.code.count(start, stop) as k:
            product = self.op("fmul", *factors(k))
            self.code.store(
                self.kind, self.op(op, self.code.load(self.kind, total), product), total
            )
        return self.code.load(self.kind, total)


def _cholesky(m: _Matrices) -> None:
    """The lower factor. From a pivot that is not positive onwards it is NaN."""
    with m.code.count(0, "%rows") as j:
        rest = lambda i: m.add_products(
            "fsub", m.get(i, j), 0, j, lambda k: (m.get(i, k), m.get(j, k))
        )
        pivot = rest(j)
        root = m.if_positive(pivot, m.call("sqrt", pivot), m.constant("0x7FF8000000000000"))
        m.set(j, j, root)
        inverse = m.op("fdiv", m.constant("1.0"), root)
        with m.code.count(m.code.let(f"add i32 {j}, 1"), "%rows") as i:
            m.set(i, j, m.op("fmul", rest(i), inverse))


def _substitute(m: _Matrices) -> None:
    """Solve with the lower triangle of the matrix that is read."""
    with m.code.count(0, "%rows") as i:
        # Four earlier rows at a time, which saves most of the loads and stores of this one.
        split = m.code.let(f"and i32 {i}, -4")
        for first, last, step in ((0, split, 4), (split, i, 1)):
            with m.code.count(first, last, step) as k:
                rows = [m.code.let(f"add nsw i32 {k}, {u}") for u in range(step)]
                factors = [m.get(i, row, "%b") for row in rows]
                with m.code.count(0, "%columns") as j:
                    rest = m.get(i, j)
                    for row, factor in zip(rows, factors, strict=True):
                        rest = m.op("fsub", rest, m.op("fmul", factor, m.get(row, j)))
                    m.set(i, j, rest)
        inverse = m.op("fdiv", m.constant("1.0"), m.get(i, i, "%b"))
        with m.code.count(0, "%columns") as j:
            m.set(i, j, m.op("fmul", m.get(i, j), inverse))


def _qr(m: _Matrices) -> None:
    """R in the upper triangle, by Householder's reflections, with LAPACK's signs."""
    code, zero = m.code, "zeroinitializer"
    with code.count(
        0, code.call("i32", "llvm.smin.i32", ("i32", "%rows"), ("i32", "%columns"))
    ) as j:
        below, head = code.let(f"add i32 {j}, 1"), m.get(j, j)
        tail = m.add_products("fadd", zero, below, "%rows", lambda k: (m.get(k, j), m.get(k, j)))
        length = m.call(
            "copysign", m.call("sqrt", m.op("fadd", m.op("fmul", head, head), tail)), head
        )
        lead = m.op("fadd", head, length)
        weight = m.if_positive(
            tail, m.op("fdiv", m.constant("1.0"), m.op("fmul", lead, length)), zero
        )
        with code.count(below, "%columns") as c:
            first = m.op("fmul", lead, m.get(j, c))
            share = m.add_products(
                "fadd", first, below, "%rows", lambda k: (m.get(k, j), m.get(k, c))
            )
            share = m.op("fmul", share, weight)
            m.set(j, c, m.op("fsub", m.get(j, c), m.op("fmul", share, lead)))
            with code.count(below, "%rows") as k:
                m.set(k, c, m.op("fsub", m.get(k, c), m.op("fmul", share, m.get(k, j))))
        m.set(j, j, m.if_positive(tail, m.op("fsub", zero, length), head))


def _accumulate(m: _Matrices) -> None:
    """Add each number that is read to the entry that `%places` names."""
    place = m.code.load("i32", m.code.at("i32", "%places", m.number))
    total = m.code.at(m.kind, "%a", place)
    added = m.op("fadd", m.code.load(m.kind, total), m.get(0, 0, "%b"))
    m.code.store(m.kind, added, total)


_ROUTINES = {"cholesky": _cholesky, "substitute": _substitute, "qr": _qr, "add": _accumulate}


@functools.cache
def source(name: str, kind: str) -> Code:
    sizes = "ptr %places", "i32 %count", "i32 %rows", "i32 %columns"
    code = Code(f"{name}_{mangled(kind)}", "ptr %a", "ptr %b", *sizes, returns="internal void")
    with code.count(0, "%count") as number:
        _ROUTINES[name](_Matrices(code, kind, number))
    return code


def routine(name: str, kind: str, caller: Code) -> str:
    """Give the caller's module the routine, and return its name."""
    code = source(name, kind)
    caller.declarations |= {code.text(), *code.declarations}
    return f"{name}_{mangled(kind)}"
