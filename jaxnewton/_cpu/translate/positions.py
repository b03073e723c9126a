"""What is known of an index from the ranges of the loops' counters.

A vector that is joined from parts and cut up again is then read where each part lies, with no
division and no choice between the parts at run time.
"""

import collections
import math
from typing import Any

from jaxnewton._cpu.graph import INDEX, Node

_ANY = -math.inf, math.inf
# An index as a sum: a factor for each node that is no sum itself, and under `None` a number.
Terms = dict[Node | None, int]


def limits(position: Any) -> tuple[float, float]:
    """The least and the greatest value that it can take."""
    return _limits_of_sum(_terms(position))


def shifted(position: Any, by: int) -> Any:
    """`position + by`, in which numbers cancel."""
    terms = _terms(position)
    return _sum({**terms, None: terms.get(None, 0) + by}) if by else position


def divided(position: Node, extent: int) -> tuple[Any, Any]:
    """`divmod`, for a position that is not negative."""
    terms = _terms(position)
    whole, part = divmod(terms.pop(None, 0), extent)
    quotient: Terms = {a: k // extent for a, k in terms.items() if k % extent == 0}
    rest: Terms = {**{a: k for a, k in terms.items() if k % extent}, None: part}
    low, high = _limits_of_sum(rest)
    if low >= 0 and high < extent:
        return _sum({**quotient, None: whole}), _sum(rest)
    apply = position.graph.apply
    return apply("udiv", position, extent), apply("urem", position, extent)


def _terms(position: Any, depth: int = 8) -> Terms:
    """Sums that lie deeper come from the user's arithmetic, and are left as they are."""
    if type(position) is not Node:
        return {None: int(position)}
    if position.op == "const":
        return {None: int(position.attr)}
    if position.op not in ("add", "sub", "mul") or position.dtype != INDEX or not depth:
        return {position: 1}
    a, b = (_terms(arg, depth - 1) for arg in position.args)
    if position.op == "mul":
        a, b = (b, a) if a.keys() == {None} else (a, b)
        return {x: k * b[None] for x, k in a.items()} if b.keys() == {None} else {position: 1}
    total = collections.Counter(a)
    (total.update if position.op == "add" else total.subtract)(b)
    return dict(total)


def _sum(terms: Terms) -> Any:
    total: Any = sum(x * k for x, k in terms.items() if x is not None and k)
    return total + terms.get(None, 0)


def _limits_of_sum(terms: Terms) -> tuple[float, float]:
    ends = [sorted(k * end for end in _own_limits(x)) for x, k in terms.items() if k]
    low, high = sum(end[0] for end in ends), sum(end[1] for end in ends)
    return (low, high) if max(-low, high) < 2**31 else _ANY  # It could wrap around.


def _own_limits(node: Node | None) -> tuple[float, float]:
    if node is None:
        return 1, 1
    if node.op == "counter":
        return 0, node.attr.total - 1
    if node.op in ("udiv", "urem") and node.args[1].op == "const":
        extent, (low, high) = int(node.args[1].attr), limits(node.args[0])
        if node.op == "urem":
            return 0, extent - 1
        return (low // extent, high // extent) if low >= 0 else _ANY
    return _ANY
