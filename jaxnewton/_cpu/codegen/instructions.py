"""The LLVM instruction for each operation of a graph, on a scalar or on a vector of lanes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxnewton._cpu.codegen.code import Code
from jaxnewton._cpu.graph import BOOL, COMPARISONS, Node, Unsupported

# As XLA does, let a product and a sum fuse.
_FLOAT = {op: f"f{op} contract" for op in ("add", "sub", "mul")} | {"div": "fdiv"}
_FLOAT_CALLS = {op: op for op in ("sqrt", "floor", "ceil", "round", "roundeven")}
_FLOAT_CALLS |= {"abs": "fabs", "max": "maximum", "min": "minimum"}
_INTEGER = {op: op for op in "add sub mul and or xor shl lshr ashr udiv urem".split()}


def scalar_type(dtype: np.dtype) -> str:
    """As it is stored."""
    return (
        {4: "float", 8: "double"}[dtype.itemsize] if dtype.kind == "f" else f"i{8 * dtype.itemsize}"
    )


def mangled(kind: str) -> str:
    """A type as it appears in the name of an intrinsic."""
    short = kind.replace("double", "f64").replace("float", "f32")
    return short.replace("<", "v").replace(" x ", "").replace(">", "")


class Instructions:
    """A boolean is an `i1`, and 0 or 1 in a byte when it is stored."""

    def __init__(self, code: Code, lanes: int) -> None:
        self.code, self.lanes = code, lanes
        self.iota = f"<{', '.join(f'i32 {lane}' for lane in range(lanes))}>"

    def vector(self, kind: str, varying: bool = True) -> str:
        return f"<{self.lanes} x {kind}>" if varying else kind

    def type(self, dtype: np.dtype, varying: bool) -> str:
        return self.vector("i1" if dtype == BOOL else scalar_type(dtype), varying)

    def constant(self, value: Any, varying: bool) -> str:
        if value.dtype.kind == "f":
            text = f"0x{int(np.float64(value).view(np.uint64)):016X}"
        else:
            text = str(int(value))
        return f"splat ({self.type(value.dtype, False)} {text})" if varying else text

    def splat(self, kind: str, value: str) -> str:
        wide = self.vector(kind)
        one = self.code.let(f"insertelement {wide} poison, {kind} {value}, i32 0")
        return self.code.let(
            f"shufflevector {wide} {one}, {wide} poison, {self.vector('i32')} zeroinitializer"
        )

    def any(self, mask: str, varying: bool) -> str:
        if not varying:
            return mask
        bits = self.code.let(f"bitcast {self.vector('i1')} {mask} to i{self.lanes}")
        return self.code.let(f"icmp ne i{self.lanes} {bits}, 0")

    def operation(self, op: str, dtype: np.dtype, varying: bool, args: Sequence[str]) -> str:
        """`dtype` is that of the last argument."""
        let, kind, both = self.code.let, self.type(dtype, varying), ", ".join(args)
        sign = "s" if dtype.kind == "i" else "u"
        call = lambda name: self.code.call(
            kind, f"llvm.{name}.{mangled(kind)}", *((kind, a) for a in args)
        )
        if op == "select":
            return let(
                f"select {self.type(BOOL, varying)} {args[0]}, {kind} {args[1]}, {kind} {args[2]}"
            )
        if dtype.kind == "f":
            if op in COMPARISONS:
                return let(f"fcmp {'u' if op == 'ne' else 'o'}{op} {kind} {both}")
            if op in _FLOAT_CALLS:
                return call(_FLOAT_CALLS[op])
            return let(f"{'fneg' if op == 'neg' else _FLOAT[op]} {kind} {both}")
        if op in COMPARISONS:
            return let(f"icmp {'' if op in ('eq', 'ne') else sign}{op} {kind} {both}")
        if op in ("max", "min"):
            return call(sign + op)
        if op == "not":
            return let(f"xor {kind} {both}, {self.constant(~dtype.type(0), varying)}")
        if op in ("neg", "abs"):
            args = [*args, let(f"sub {kind} zeroinitializer, {both}")]
            return args[1] if op == "neg" else args[0] if sign == "u" else call("smax")
        name = op.replace("integer_", sign) if op.startswith("integer_") else _INTEGER.get(op)
        if name is None:
            raise Unsupported(f"{op} of {dtype}")
        return let(f"{name} {kind} {both}")

    def convert(self, value: str, old: np.dtype, new: np.dtype, varying: bool) -> str:
        a, b = self.type(old, varying), self.type(new, varying)
        if old.kind == "f" and new.kind != "f":  # XLA saturates, and takes NaN for 0.
            name = f"llvm.fpto{'s' if new.kind == 'i' else 'u'}i.sat.{mangled(b)}.{mangled(a)}"
            return self.code.call(b, name, (a, value))
        if new.kind == "f" and old.kind == "f":
            op = "fpext" if new.itemsize > old.itemsize else "fptrunc"
        elif new.kind == "f":
            op = "sitofp" if old.kind == "i" else "uitofp"
        elif a == b:
            return value
        else:
            op = "trunc" if new.itemsize < old.itemsize else "sext" if old.kind == "i" else "zext"
        return self.code.let(f"{op} {a} {value} to {b}")

    def library_call(self, node: Node, wanted: str, usual: str, args: Sequence[str]) -> str:
        """The C library's value in the `wanted` lanes, and `usual` in the others."""
        code, kind, scalar = self.code, self.type(node.dtype, node.varying), scalar_type(node.dtype)
        name, result = node.attr + "f" * (scalar == "float"), code.variable(kind, usual)
        with code.when(self.any(wanted, node.varying), rare=True):
            if node.varying:
                called = self._each_lane(code, name, scalar, len(args))
                value = code.let(f"call {kind} @{called}({', '.join(f'{kind} {a}' for a in args)})")
            else:
                value = code.call(scalar, name, *((scalar, a) for a in args))
            chosen = self.operation("select", node.dtype, node.varying, (wanted, value, usual))
            code.store(kind, chosen, result)
        return code.load(kind, result)

    def _each_lane(self, caller: Code, name: str, scalar: str, count: int) -> str:
        kind, value = self.vector(scalar), "poison"
        code = Code(
            f"each_{name}", *(f"{kind} %a{k}" for k in range(count)), returns=f"internal {kind}"
        )
        for lane in range(self.lanes):
            own = [code.let(f"extractelement {kind} %a{k}, i32 {lane}") for k in range(count)]
            found = code.call(scalar, name, *((scalar, a) for a in own))
            value = code.let(f"insertelement {kind} {value}, {scalar} {found}, i32 {lane}")
        caller.declarations |= {code.text(f"{kind} {value}"), *code.declarations}
        return f"each_{name}"

    def from_memory(self, value: str, dtype: np.dtype, varying: bool) -> str:
        if dtype != BOOL:
            return value
        return self.code.let(f"icmp ne {self.vector('i8', varying)} {value}, zeroinitializer")

    def to_memory(self, value: str, dtype: np.dtype, varying: bool) -> str:
        return self.convert(value, BOOL, np.dtype(np.uint8), varying) if dtype == BOOL else value
