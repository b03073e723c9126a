"""A sum of squares with a sparse Jacobian. J'J and the second-order term share one pattern."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._curvature.squares import NormalEquations
from jaxnewton._problem import differences
from jaxnewton._problem.box import Box
from jaxnewton._problem.grouped import GroupedProblem, GroupedSpec
from jaxnewton._problem.objective import Params
from jaxnewton._problem.problem import Problem, Route
from jaxnewton._problem.quotients import jvp_of_derivative
from jaxnewton._problem.residuals import Traced
from jaxnewton._problem.task import Request
from jaxnewton._sparse.colouring import Colouring
from jaxnewton._sparse.curvature import Sparse
from jaxnewton._sparse.detection.detect import follow_outputs, remembered
from jaxnewton._sparse.detection.values import Inputs
from jaxnewton._sparse.hessian import disagrees, index_array, probe_for, read_entries, take
from jaxnewton._sparse.jacobian import JacobianPattern, Products, products_of
from jaxnewton._sparse.pattern import entries_of
from jaxnewton._sparse.problem import known_params, program_of
from jaxnewton._tracing.types import rarely


@dataclasses.dataclass(frozen=True)
class SparseSquaresSpec(GroupedSpec):
    pattern: JacobianPattern
    is_sparse: ClassVar[bool] = True

    @functools.cached_property
    def products(self) -> Products:
        return products_of(self.pattern)

    @property
    def plain(self) -> Sparse:
        return Sparse(self.products.pattern)

    @property
    def curvature(self) -> Any:
        return NormalEquations(self.plain)

    @property
    def columns(self) -> int:
        return self.products.of_entries.n_colours

    @property
    def share_of_rows(self) -> Array:
        (m, n), dtype = self.pattern.shape, self.objective.layout.dtype
        return jnp.asarray(np.maximum(np.bincount(self.pattern.cols, minlength=n), 1) / m, dtype)

    @property
    def least_curvature(self) -> Any:
        """J'J is formed, so its own rounding hides a smaller eigenvalue."""
        return max(super().least_curvature, self.objective.eps**0.85)

    def bind(self, params: Params, typical: Array | None = None, box: Box | None = None) -> Problem:
        return SparseSquaresProblem(self, params, typical, box)


def with_sparsity(traced: Traced, sparsity: Any) -> Traced:
    objective, shape = traced.spec.objective, traced.shape
    size = objective.fun.jaxpr.outvars[1].aval.size, objective.layout.n

    def detect(inputs: Inputs) -> JacobianPattern:
        dependence = follow_outputs(program_of(objective, traced.params), inputs, 1)
        return JacobianPattern.of(size, *dependence.nonzero())

    if not isinstance(sparsity, str):
        rows, cols = entries_of(sparsity, (shape.real.n, size[1]), of_jacobian=True)
        # The imaginary part of a complex residual has a row of its own.
        is_complex = np.repeat(shape.is_complex, shape.real.sizes)
        twice, imaginary = is_complex[rows], shape.real.n - 1 + is_complex.cumsum()
        rows, cols = np.append(rows, imaginary[rows[twice]]), np.append(cols, cols[twice])
        pattern = JacobianPattern.of(size, rows, cols)
    elif sparsity == "auto":
        pattern = remembered((objective.fun, "jacobian"), known_params(traced.params), detect)
    else:
        raise ValueError(f'sparsity must be None, a pattern or "auto", not {sparsity!r}.')
    spec = SparseSquaresSpec.like(traced.spec, pattern=pattern, defers_second_order=True)
    return traced._replace(spec=spec)


@dataclasses.dataclass(frozen=True, eq=False)
class SparseSquaresProblem(GroupedProblem):
    spec: SparseSquaresSpec

    def jacobian(self, x: Array) -> Array:
        """Its entries on the pattern."""
        spec = self.spec
        reading, cols = spec.products.of_entries, spec.pattern.cols
        return self._entries(self.residuals, x, spec.objective.eps, reading, cols)

    def pull(self, x: Array, weights: Array) -> Array:
        rows, cols = index_array(self.spec.pattern.rows), index_array(self.spec.pattern.cols)
        return jnp.zeros_like(x).at[cols].add(self.jacobian(x) * take(weights, rows))

    def gram(self, x: Array) -> Array:
        products, entries = self.spec.products, self.jacobian(x)
        first, second = (take(entries, index_array(k)) for k in (products.first, products.second))
        return self._summed(first * second)

    def second_order(self, x: Array, gradient: Array) -> Array:
        spec, products = self.spec, self.spec.products
        weights = take(self.residuals(x), index_array(spec.pattern.rows))
        weighted, cols = lambda x: weights * self.jacobian(x), spec.pattern.cols[products.second]
        return self._summed(
            self._entries(weighted, x, spec.gradient_error, products.of_pairs, cols)
        )

    def hessian(self, x: Array, gradient: Array) -> Array:
        return jnp.stack([self.gram(x), self.second_order(x, gradient)])

    def hessian_for(self, request: Array, x: Array, gradient: Array) -> Array:
        gram, measure = self.gram(x), lambda: self.second_order(x, gradient)
        is_asked = request == int(Request.HESSIAN)
        return jnp.stack([gram, rarely(is_asked, measure, jnp.zeros_like(gram))])

    def misses_entries(self, x: Array, gradient: Array, hessian: Array) -> Array | bool:
        """Compare J with the residuals themselves, along a direction that suits their units."""
        spec, entries = self.spec, self.jacobian(x)
        if spec.jacobian is Route.FORWARD:
            norms = jnp.sqrt(spec.curvature.diagonal(hessian))
            probe = probe_for(x.size, x.dtype) / jnp.where(
                (norms > 0) & (norms < jnp.inf), norms, 1
            )
            change, error = lambda v: jvp_of_derivative(self.residuals, x, v)[1], spec.objective.eps
        else:
            steps, centre = self._steps(x, spec.objective.eps, 2), self.residuals(x)
            probe = probe_for(x.size, x.dtype) / 2 * differences.one_sided(self.box, x, steps)
            rise = lambda v: self.residuals(x + v) - centre
            change, error = lambda v: 2 * rise(v) - rise(2 * v) / 2, spec.objective.eps**0.5
        terms = entries * take(probe, index_array(spec.pattern.cols))
        sums = jnp.zeros(spec.pattern.shape[0], x.dtype).at[index_array(spec.pattern.rows)]
        # A slope may be infinite on a bound, and must not hide the other rows.
        sizes = sums.add(jnp.abs(terms))
        finite = lambda v: jnp.where(jnp.isfinite(sizes), v, 0)
        product = lambda scale: finite(change(scale * probe))
        return disagrees(product, finite(sums.add(terms)), finite(sizes), error)

    def _summed(self, terms: Array) -> Array:
        products = self.spec.products
        return (
            jnp.zeros(products.pattern.size, terms.dtype)
            .at[index_array(products.places)]
            .add(terms)
        )

    def _entries(
        self,
        function: Callable[[Array], Array],
        x: Array,
        noise: Any,
        reading: Colouring,
        cols: Any,
    ) -> Array:
        read = lambda product: read_entries(product, reading, x.dtype)
        entries: Array = self.slopes(function, x, noise, read, lambda v: take(v, index_array(cols)))
        return entries
