"""Factorisations of a stack of row-major matrices, in place. An entry may be a vector of lanes.

Each routine takes the matrices to change, those to read, their number, and their rows and columns.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

from jaxnewton._cpu.codegen.code import Code
from jaxnewton._cpu.codegen.instructions import Instructions, mangled

# The columns of a sweep's block are padded to a multiple of this. It keeps four sums in flight.
WIDTH = 16
# Nine sums of products and their six factors fill AVX2's registers.
_TILE = 3
# Long columns are multiplied this many rows at a time, which stay in the cache.
_STRETCH = 256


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


def _reflection(m: _Matrices, head: str, tail: str) -> tuple[str, str, str]:
    """For a column whose other entries have the squares `tail`: its length, signed as its head.

    With it come the first entry of Householder's vector v, and the w of `I - w v v'`.
    """
    length = m.call("copysign", m.call("sqrt", m.op("fadd", m.op("fmul", head, head), tail)), head)
    lead = m.op("fadd", head, length)
    weight = m.op("fdiv", m.constant("1.0"), m.op("fmul", lead, length))
    return length, lead, m.if_positive(tail, weight, "zeroinitializer")


def _qr(m: _Matrices) -> None:
    """R in the upper triangle, by Householder's reflections, with LAPACK's signs."""
    code, zero = m.code, "zeroinitializer"
    with code.count(0, _least(code, "%rows", "%columns")) as j:
        below, head = code.let(f"add i32 {j}, 1"), m.get(j, j)
        tail = m.add_products("fadd", zero, below, "%rows", lambda k: (m.get(k, j), m.get(k, j)))
        length, lead, weight = _reflection(m, head, tail)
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


def _plus(m: _Matrices) -> None:
    m.set(0, 0, m.op("fadd", m.get(0, 0), m.get(0, 0, "%b")))


class _Columns(_Matrices):
    """Reads the columns of a block, which are `%columns` long, a vector at a time."""

    def __init__(self, m: _Matrices, width: int) -> None:
        super().__init__(m.code, f"<{width} x {m.kind}>" if width > 1 else m.kind, m.number)
        self.scalar, self.width = m.kind, width

    def column(self, block: str, j: str) -> str:
        return self.code.at(self.scalar, block, self.code.let(f"mul nsw i32 {j}, %columns"))

    def read(self, column: str, k: str) -> str:
        return self.code.load(self.kind, self.code.at(self.scalar, column, k))

    def sums(self, left: list[str], right: list[str], start: Any, stop: Any) -> list[str]:
        """The products of each column on the left with each on the right."""
        code, count = self.code, len(left) * len(right)
        totals = [code.variable(self.kind, "zeroinitializer") for _ in range(count)]
        with code.count(start, stop, self.width) as k:
            pairs = itertools.product(*([self.read(c, k) for c in side] for side in (left, right)))
            for total, pair in zip(totals, pairs, strict=True):
                added = self.op("fadd", code.load(self.kind, total), self.op("fmul", *pair))
                code.store(self.kind, added, total)
        return [self._across(code.load(self.kind, total)) for total in totals]

    def _across(self, vector: str) -> str:
        if self.width == 1:
            return vector
        name, scalar = f"llvm.vector.reduce.fadd.{mangled(self.kind)}", self.scalar
        self.code.declarations.add(f"declare {scalar} @{name}({scalar}, {self.kind})")
        return self.code.let(f"call reassoc {scalar} @{name}({scalar} -0.0, {self.kind} {vector})")


def _products(m: _Matrices) -> None:
    """Add the products of `%count` columns at `%b` with `%rows` columns at `%places`."""
    code, width = m.code, 4 if m.kind == "double" else 8
    whole = code.let(f"and i32 %columns, {-width}")
    with code.count(0, whole, _STRETCH) as start:
        stop = _least(code, code.let(f"add nsw i32 {start}, {_STRETCH}"), whole)
        _add_tiles(m, _Columns(m, width), _TILE, start, stop)
    with code.when(code.let(f"icmp ne i32 {whole}, %columns")):
        _add_tiles(m, _Columns(m, 1), 1, whole, "%columns")


def _add_tiles(m: _Matrices, c: _Columns, size: int, start: str, stop: str) -> None:
    """If the two sides are the same columns, most of the upper triangle is left out."""
    code = m.code
    plus = lambda a, b: code.let(f"add nsw i32 {a}, {b}")
    # At an edge a tile repeats its last column, and writes the same sum twice.
    tile = lambda first, n: [_least(code, plus(first, k), plus(n, -1)) for k in range(size)]
    is_gram = code.let("icmp eq ptr %b, %places")
    with code.count(0, "%count", size) as i:
        last = code.let(f"select i1 {is_gram}, i32 {plus(i, 1)}, i32 %rows")
        with code.count(0, last, size) as j:
            left, right = tile(i, "%count"), tile(j, "%rows")
            sides = [c.column("%b", k) for k in left], [c.column("%places", k) for k in right]
            firsts = [code.let(f"mul nsw i32 {k}, %rows") for k in left]
            places = [code.at(m.kind, "%a", plus(first, k)) for first in firsts for k in right]
            pairs = zip(places, c.sums(*sides, start, stop), strict=True)
            for place, total in [(p, m.op("fadd", code.load(m.kind, p), s)) for p, s in pairs]:
                code.store(m.kind, total, place)


def _least(code: Code, a: str, b: str) -> str:
    return code.call("i32", "llvm.smin.i32", ("i32", a), ("i32", b))


def _absorb(m: _Matrices) -> None:
    """Replace R, stored by columns, with that of R above a block of rows. The block is used up.

    Each of Householder's reflections mixes one row of R with the block, as in LAPACK's `tpqrt`.
    """
    code, c, zero = m.code, _Columns(m, WIDTH), "zeroinitializer"
    with code.count(0, "%rows") as j:
        own, head = c.column("%b", j), m.get(j, j)
        (tail,) = c.sums([own], [own], 0, "%columns")
        length, lead, weight = _reflection(m, head, tail)
        with code.count(code.let(f"add i32 {j}, 1"), "%rows") as k:
            other = c.column("%b", k)
            (below,) = c.sums([own], [other], 0, "%columns")
            share = m.op("fmul", m.op("fadd", m.op("fmul", lead, m.get(k, j)), below), weight)
            m.set(k, j, m.op("fsub", m.get(k, j), m.op("fmul", share, lead)))
            shares = Instructions(code, WIDTH).splat(m.kind, share)
            with code.count(0, "%columns", WIDTH) as i:
                rest = c.op("fsub", c.read(other, i), c.op("fmul", shares, c.read(own, i)))
                code.store(c.kind, rest, code.at(m.kind, other, i))
        m.set(j, j, m.if_positive(tail, m.op("fsub", zero, length), head))


_ROUTINES = {"cholesky": _cholesky, "substitute": _substitute, "qr": _qr, "absorb": _absorb}
_ROUTINES |= {"add": _accumulate, "plus": _plus, "products": _products}


@functools.cache
def source(name: str, kind: str) -> Code:
    sizes = "ptr %places", "i32 %count", "i32 %rows", "i32 %columns"
    code = Code(f"{name}_{mangled(kind)}", "ptr %a", "ptr %b", *sizes, returns="internal void")
    with code.count(0, 1 if name == "products" else "%count") as number:
        _ROUTINES[name](_Matrices(code, kind, number))
    return code


def routine(name: str, kind: str, caller: Code) -> str:
    """Give the caller's module the routine, and return its name."""
    code = source(name, kind)
    caller.declarations |= {code.text(), *code.declarations}
    return f"{name}_{mangled(kind)}"
