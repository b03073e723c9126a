"""What the translator concludes of an index, against every value of its counters."""

import itertools
import operator

import numpy as np
from compiling import skip_without_native_path

skip_without_native_path()

from jaxnewton._cpu.graph import Counter, Graph, Node
from jaxnewton._cpu.translate.positions import divided, limits, shifted

OPERATIONS = {**vars(operator), "udiv": operator.floordiv, "urem": operator.mod}


def value(node, counters):
    if type(node) is not Node or node.op == "const":
        return int(getattr(node, "attr", node))
    if node.op == "counter":
        return counters[node]
    return OPERATIONS[node.op](*(value(arg, counters) for arg in node.args))


def test_limits_quotients_and_shifts_hold_for_every_turn():
    rng, graph, exact = np.random.default_rng(0), Graph(4, False), 0
    i, j = (graph.counter(0, n, Counter(1, n, n, "outer", False)) for n in (5, 3))
    for a, b, c, extent in rng.integers(1, 7, (300, 4)).tolist():
        position = [i * a + j * b + c, (4 - i) * a + j + c, divided(i + c, b)[0] * a + j][c % 3]
        (low, high), parts = limits(position), divided(position, extent)
        exact += getattr(parts[1], "op", "") != "urem"
        for turn in itertools.product(range(5), range(3)):
            counters = dict(zip((i, j), turn, strict=True))
            true = value(position, counters)
            assert low <= true <= high
            assert tuple(value(part, counters) for part in parts) == divmod(true, extent)
            assert value(shifted(position, -c), counters) == true - c
    assert exact > 20
    assert divided(i * 3 + j, 3) == (i, j)


def test_a_sum_that_could_wrap_around_has_no_limits():
    i = Graph(4, False).counter(0, 5, Counter(1, 5, 5, "outer", False))
    assert limits(i * 2**30) == (-np.inf, np.inf)
