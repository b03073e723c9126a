"""The formulas for an objective and its derivatives, and the data that they read."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnewton._cpu.graph import Graph, Node, elementwise, ordered
from jaxnewton._cpu.model import sources
from jaxnewton._cpu.model.derivatives import Derivatives
from jaxnewton._cpu.model.elements import Elements, Index, Rows
from jaxnewton._cpu.model.rules import Partials, Unsupported
from jaxnewton._cpu.model.sources import Source
from jaxnewton._problem.problem import Recipe, Route

# With more parameters, a matrix product forms the Hessian of a sum faster than a pass over rows.
_MAX_N_WITH_ROWS = 10
_MAX_N = 10
# Past these, compilation takes longer than it is worth.
_MAX_NODES = 2500
_MAX_COLUMNS = 40


class Need(NamedTuple):
    """One of the vectors that `Model.prepare` makes."""

    length: int
    dtype: Any
    # The size of the largest array on the way to it, and the parameters that it is made from.
    largest: int
    params: set[int]


class Model:
    """`value`, `gradient` and `hessian` are arrays of nodes over the leaves `x` and `data`.

    `data[k]` stands for array k of `prepare`: a column with a row for each term of a sum, or a
    vector of single numbers.
    """

    def __init__(self, jaxpr: Any) -> None:
        x = jaxpr.invars[-1].aval
        self.x = [Node(x.dtype) for _ in range(x.size)]
        elements = Elements(self.x)
        value = elements.at(sources.result_of(jaxpr), 0)
        gradient, hessian = _as_arrays(Derivatives(elements.graph, self.x).of(value), self.x)
        self.value, self.gradient, self.hessian = _without_marks(np.array(value), gradient, hessian)
        self.nodes = ordered([*self.value.flat, *self.gradient, *self.hessian.flat])
        self.rows = max(node.rows for node in self.nodes)

        groups: dict[Any, list[Node]] = {}
        for leaf in self.nodes:
            if leaf in elements.reads:
                groups.setdefault(leaf if leaf.rows else elements.reads[leaf][0], []).append(leaf)
        place: Any = lambda leaf: 0 if leaf.rows else elements.reads[leaf][1]
        self.data = [sorted(group, key=place) for group in groups.values()]
        self._sources = [elements.reads[group[0]][0] for group in self.data]
        self._indices = [_flat([elements.reads[leaf][1] for leaf in group]) for group in self.data]

    def prepare(self, params: Sequence[Any]) -> list[Array]:
        """All that the formulas read of the objective's parameters. It does not depend on x."""
        return list(map(_pick, sources.evaluate(self._sources, params), self._indices))

    def needs(self) -> list[Need]:
        def need(source: Source, indices: np.ndarray) -> Need:
            before = sources.ancestors([source])
            inputs = {s.position for s in before if s.equation is None and s.constant is None}
            computed = (s.aval.size for s in before if s.equation is not None)
            return Need(len(indices), source.aval.dtype, max([len(indices), *computed]), inputs)

        return list(map(need, self._sources, self._indices))


@functools.lru_cache(maxsize=256)
def model_of(recipe: Recipe) -> Model | None:
    objective = recipe.objective
    jaxpr, n = objective.fun.jaxpr, objective.layout.n
    by_autodiff = (recipe.gradient, recipe.hessian) == (Route.REVERSE, Route.FORWARD)
    if type(recipe) is not Recipe or not by_autodiff or jaxpr.effects or n > _MAX_N:
        return None
    try:
        model = Model(jaxpr)
    except (Unsupported, RecursionError):
        return None
    fits = len(model.nodes) <= _MAX_NODES and len(model.data) <= _MAX_COLUMNS
    return model if fits and (not model.rows or n <= _MAX_N_WITH_ROWS) else None


def _as_arrays(partials: Partials, x: Sequence[Node]) -> tuple[np.ndarray, np.ndarray]:
    graph, dtype, (first, second) = Graph(), x[0].dtype, partials
    gradient = np.array([first.get(i, graph.constant(0, dtype)) for i in range(len(x))])
    hessian = np.full((len(x), len(x)), graph.hole(dtype))
    for (i, j), node in second.items():
        hessian[i, j] = hessian[j, i] = node
    return gradient, hessian


def _without_marks(*arrays: np.ndarray) -> list[np.ndarray]:
    """Drop the nodes that only steered the differentiation."""
    graph, copies = Graph(), {}
    for node in ordered([node for array in arrays for node in array.flat]):
        if node.name == "leaf":
            copies[node] = node
        elif node.name in ("custom", "frozen"):
            copies[node] = copies[node.operands[0]]
        elif node.name == "sum":
            copies[node] = graph.sum_rows(copies[node.operands[0]], node.operands[0].rows)
        else:
            copies[node] = graph.copy(node, [copies[operand] for operand in node.operands])
    return [elementwise(copies.__getitem__, array) for array in arrays]


def _flat(indices: list[Index]) -> np.ndarray:
    return indices[0].flat if isinstance(indices[0], Rows) else np.array(indices)


def _pick(array: Any, indices: np.ndarray) -> Array:
    flat, steps = jnp.ravel(array), np.diff(indices)
    step = int(steps[0]) if len(steps) else 1
    if step > 0 and np.all(steps == step):
        return lax.slice(flat, (int(indices[0]),), (int(indices[-1]) + 1,), (step,))
    return flat.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
