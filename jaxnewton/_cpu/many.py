"""The derivatives of a sum of squares with many parameters, in code that grows as the model does.

J'J, J'r and the factor R of J are each a sweep over blocks of J's rows. If a residual is a formula
in its own row of the data, a block is computed where it is used, and J is never held. Otherwise, as
after a convolution or an ODE, J is computed whole, in a loop over its columns.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive

from jaxnewton._cpu.codegen.emit import BlockEmitter
from jaxnewton._cpu.codegen.sweep import Blocks, Kind, Sweep
from jaxnewton._cpu.frame import avals_of, read_port
from jaxnewton._cpu.graph import INDEX, Counter, Graph, Node, Unsupported
from jaxnewton._cpu.translate.complex_numbers import in_real_numbers
from jaxnewton._cpu.translate.control import translate
from jaxnewton._cpu.translate.rows import Rows, along_each_axis, entries_read
from jaxnewton._cpu.translate.table import rule
from jaxnewton._problem.objective import Params
from jaxnewton._problem.problem import Route
from jaxnewton._problem.quotients import jvp_of_derivative
from jaxnewton._problem.squares import SquaresProblem
from jaxnewton._problem.task import Request
from jaxnewton._tracing.types import rarely

_sweep = Primitive("jaxnewton_sweep")
_sweep.def_abstract_eval(lambda *_, sweep: jax.core.ShapedArray(sweep.shape, sweep.dtype))


@rule(_sweep.name, knows="sweep")
def _translate_sweep(arrays: Any, equation: Any, *operands: Any) -> Any:
    return arrays.sweep(equation.params["sweep"], *operands)


class Stored:
    """Sweeps over a J that has been computed whole."""

    def __init__(self, spec: Any, lanes: int, threads: int) -> None:
        residuals, n = spec.objective.fun.jaxpr.outvars[1].aval, spec.objective.layout.n
        self._n, self._dtype, self._threads = n, residuals.dtype, threads
        self._graph = graph = Graph(lanes, across_rows=True)
        self._blocks = blocks = Blocks.of(residuals.size, n + 1)
        turns = Counter(lanes, blocks.rows, blocks.rows, "rows", True)
        self._counter = graph.counter(0, blocks.rows, turns)
        self._row = graph.node("argument", INDEX, (), "first") + self._counter
        self._arrays = Rows(graph, n + 1, self._row, blocks.total)
        self._a, self._b = (graph.node("argument", self._dtype, (), name) for name in "ab")

    @functools.cached_property
    def _jacobian(self) -> BlockEmitter:
        load, total = self._arrays.load, self._blocks.total
        columns = [load(self._a, self._row + j * total) for j in range(self._n)]
        return self._filler("stored", [*columns, load(self._b, self._row)])

    def _filler(self, name: str, columns: list[Node]) -> BlockEmitter:
        return BlockEmitter(name, self._counter, columns, self._blocks.length)

    def _run(self, kind: Kind, fill: BlockEmitter, a: Array, b: Array) -> Array:
        result: Array = _sweep.bind(a, b, sweep=Sweep(kind, fill, self._blocks, self._threads))
        return result

    def _operands(self, problem: SquaresProblem, x: Array) -> tuple[Array, Array]:
        return problem.columns(x), problem.residuals(x)

    def _second_order(self, problem: SquaresProblem, x: Array, gradient: Array) -> Array:
        return problem.second_order(x, gradient)

    def value_and_gradient(self, problem: SquaresProblem, x: Array) -> tuple[Array, Array]:
        return problem.value_and_gradient(x)

    def pullback(self, problem: SquaresProblem, x: Array, iterate: Array) -> Array:
        return problem.pullback(x, iterate)

    def all_derivatives(self, problem: SquaresProblem, x: Array, request: Array) -> Any:
        """Only `Request.HESSIAN` gets the second-order term."""
        n, operands = self._n, self._operands(problem, x)
        sums = self._run(Kind.GRAM, self._jacobian, *operands)
        gram, gradient = _mirrored(sums[:n, :n]), sums[n, :n]
        measure = lambda: _mirrored(self._second_order(problem, x, gradient))
        factorise = lambda: self._run(Kind.FACTOR, self._jacobian, *operands)[:, :n].T
        zeros = jnp.zeros_like(gram)
        rest = rarely(request == int(Request.HESSIAN), measure, zeros)
        factor = rarely(problem.spec.curvature.needs_factor(gram), factorise, zeros)
        return sums[n, n] / 2, gradient, jnp.stack([gram, rest, factor])


class ByRows(Stored):
    """Sweeps that compute each block of J from the model. `Unsupported` if rows are not enough."""

    def __init__(self, spec: Any, lanes: int, threads: int, ports: Params) -> None:
        super().__init__(spec, lanes, threads)
        if spec.jacobian not in (Route.FORWARD, Route.GIVEN) or spec.hessian is not Route.FORWARD:
            raise Unsupported("the derivatives do not come from forward mode")
        arrays, n = self._arrays, self._n
        x, v = (arrays.of_buffer(operand, (n,)) for operand in (self._a, self._b))
        v.is_derivative = True
        vector = jax.ShapeDtypeStruct((n,), self._dtype)
        twice = functools.partial(_differentiated_twice, spec)
        program = in_real_numbers(jax.make_jaxpr(twice)(avals_of(ports), *[vector] * 3))
        inputs = [read_port(arrays, port.real) for port in jax.tree.leaves(ports)]
        try:
            with np.errstate(all="ignore"):
                outputs = translate(arrays, program, [*inputs, x, arrays.direction(n, x.dtype), v])
                residual, slopes = outputs[0].at((self._row,)), outputs[1:]
                if spec.jacobian is Route.GIVEN:
                    first, second = ([a.at((j, self._row)) for j in range(n)] for a in slopes)
                else:
                    first, second = along_each_axis([a.at((self._row,)) for a in slopes], n)
        except RecursionError as error:
            raise Unsupported("the program is nested too deeply") from error
        self._jacobian = self._filler("jacobian", [*first, residual])
        self._hessians = self._filler("hessians", [*second, residual])
        self._pattern = entries_read(second, self._b, n)

    def _operands(self, problem: SquaresProblem, x: Array) -> tuple[Array, Array]:
        return x, x

    def _second_order(self, problem: SquaresProblem, x: Array, gradient: Array) -> Array:
        """From its products with a few vectors: three, if each peak has three parameters."""
        pattern = self._pattern | self._pattern.T
        directions, places = compress(pattern)
        product = lambda v: self._run(Kind.SUM, self._hessians, x, v)[0, :-1]
        products = lax.map(product, directions.astype(x.dtype)).ravel()
        return jnp.where(pattern, products.at[places].get(mode="promise_in_bounds"), 0)

    def value_and_gradient(self, problem: SquaresProblem, x: Array) -> tuple[Array, Array]:
        sums = self._run(Kind.SUM, self._jacobian, x, x)
        return sums[0, -1] / 2, sums[0, :-1]

    def pullback(self, problem: SquaresProblem, x: Array, iterate: Array) -> Array:
        return self._run(Kind.CROSS, self._jacobian, iterate, x)[0, :-1]


def _differentiated_twice(spec: Any, params: Params, x: Array, u: Array, v: Array) -> Any:
    """The residuals; their derivative along u, or else the user's J'; and its own along v."""
    problem = spec.bind(params)

    def along_u(x: Array) -> Any:
        if spec.jacobian is Route.GIVEN:
            return problem.residuals(x), problem.columns(x)
        return jax.jvp(problem.residuals, (x,), (u,))

    (residuals, first), (_, second) = jvp_of_derivative(along_u, x, v)
    return residuals, first, second


def _mirrored(lower: Array) -> Array:
    return jnp.where(jnp.tri(len(lower), dtype=bool), lower, lower.T)


def compress(pattern: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Directions whose products with a symmetric matrix show its entries; and where each entry is.

    Dense rows rank first. An entry is read in the later of its two rows, where the other one's
    direction must meet no second entry. So a parameter that all peaks share costs one direction.
    """
    n, order = len(pattern), np.argsort(-pattern.sum(1), kind="stable")
    is_later = np.greater_equal.outer(*[np.argsort(order)] * 2)
    clashes = (pattern & is_later).T @ pattern
    clashes, colours = clashes | clashes.T, np.full(n, n)
    for j in order:
        colours[j] = np.argmin(np.bincount(colours[clashes[j]], minlength=n + 1))
    places = (colours * n + np.arange(n)[:, None]).astype(np.int32)
    return colours == np.arange(colours.max() + 1)[:, None], np.where(is_later, places, places.T)
