"""The formulas for an objective and its derivatives, and the data that they read."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnewton._cpu.graph import Graph, Node, elementwise, ordered
from jaxnewton._cpu.marks import MAX_DISSOLVED_N
from jaxnewton._cpu.model import sources
from jaxnewton._cpu.model.derivatives import Derivatives
from jaxnewton._cpu.model.elements import Elements, Index, Rows
from jaxnewton._cpu.model.rules import SQUARED, Partials, Unsupported
from jaxnewton._cpu.model.sources import Source
from jaxnewton._cpu.storage import Storage
from jaxnewton._curvature.small import MAX_SMALL
from jaxnewton._problem.problem import Recipe, Route
from jaxnewton._problem.squares import SquaresRecipe
from jaxnewton._tracing.walk import largest_array, primitives

# Past these, compilation takes longer than it is worth.
_MAX_NODES = 2500
_MAX_COLUMNS = 40
_MAX_FACTOR_NODES = 1500
# With more parameters, a matrix product forms a regression's Hessian as fast, and compiles faster.
_MAX_REGRESSORS = 6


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
    vector of single numbers. For a sum of `squares`, the program's second output is the residuals,
    and `hessian` is J'J and the rest, stacked.
    """

    def __init__(self, jaxpr: Any, squares: bool = False) -> None:
        x = jaxpr.invars[-1].aval
        self.x = [Node(x.dtype) for _ in range(x.size)]
        results = sources.results_of(jaxpr)
        elements = Elements(self.x, results[1] if squares else None)
        value, graph = elements.at(results[0], 0), elements.graph
        parts = (lambda n: n.name == SQUARED, lambda n: n.name != SQUARED) if squares else (bool,)
        found = [_as_arrays(Derivatives(graph, self.x, part).of(value), self.x) for part in parts]
        gradient, hessian = found[0][0], np.stack([f[1] for f in found]) if squares else found[0][1]
        self.value, self.gradient, self.hessian = _without_marks(np.array(value), gradient, hessian)
        self.nodes = ordered([*self.value.flat, *self.gradient, *self.hessian.flat])
        self.rows = max(node.rows for node in self.nodes)
        present = np.vectorize(lambda node: node.name != "hole")(self.hessian)
        # The third matrix of a sum of squares is a triangular factor.
        factor = np.triu(np.ones_like(present[:1])) if squares else None
        self.storage = Storage(present if factor is None else np.concatenate([present, factor]))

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
    squares = type(recipe) is SquaresRecipe
    by_autodiff = (recipe.gradient, recipe.hessian) == (Route.REVERSE, Route.FORWARD)
    if not (by_autodiff and (squares or type(recipe) is Recipe)) or objective.jac or jaxpr.effects:
        return None
    # Past this, only an objective without data gains.
    large = n > MAX_DISSOLVED_N
    if n > MAX_SMALL or (large and (squares or largest_array(jaxpr) > n * n)):
        return None
    try:
        model = Model(jaxpr, squares)
    except (Unsupported, RecursionError):
        return None
    if model.rows and n > _MAX_REGRESSORS and "dot_general" in primitives(jaxpr):
        return None
    if large and (model.rows or _factor_nodes(model.storage) > _MAX_FACTOR_NODES):
        return None
    return model if len(model.nodes) <= _MAX_NODES and len(model.data) <= _MAX_COLUMNS else None


def _factor_nodes(storage: Storage) -> int:
    """The operations of a factorisation and two solves, with the entries that it fills in."""
    present, total = storage.places < storage.count, 0
    for j, row in enumerate(present):
        later = j + 1 + np.flatnonzero(row[j + 1 :])
        present[np.ix_(later, later)] = True
        total += len(later) ** 2 + 10 * len(later) + 3
    return total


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
