"""A problem whose Hessian is a vector of values on a sparsity pattern."""

import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._inputs.layout import Layout
from jaxnewton._problem.box import Box
from jaxnewton._problem.objective import Objective, Params, flatten_hessian
from jaxnewton._problem.problem import Problem, ProblemSpec, Route
from jaxnewton._sparse import hessian as stored
from jaxnewton._sparse.assembly import AssembledPattern, with_assembly
from jaxnewton._sparse.curvature import Sparse
from jaxnewton._sparse.detection.detect import follow_gradient, gradient_of, remembered
from jaxnewton._sparse.pattern import Pattern, as_pattern


@dataclasses.dataclass(frozen=True)
class SparseSpec(ProblemSpec):
    pattern: Pattern
    is_sparse: ClassVar[bool] = True

    @property
    def plain(self) -> Sparse:
        return Sparse(self.pattern)

    def bind(self, params: Params, typical: Array | None = None, box: Box | None = None) -> Problem:
        return SparseProblem(self, params, typical, box)


@dataclasses.dataclass(frozen=True, eq=False)
class SparseProblem(Problem):
    spec: SparseSpec

    def hessian(self, x: Array, gradient: Array) -> Array:
        if self.spec.hessian is Route.GIVEN:
            return super().hessian(x, gradient)[:-1]  # See `_store_given`.
        pattern, objective = self.spec.pattern, self.spec.objective
        by_autodiff = (self.spec.gradient, self.spec.hessian) == (Route.REVERSE, Route.FORWARD)
        if by_autodiff and isinstance(pattern, AssembledPattern):
            return pattern.hessian(objective.fun, self.params.fun, x)
        return stored.sparse_hessian(self.hessian_product(x, gradient), pattern, x.dtype)

    def misses_entries(self, x: Array, gradient: Array, hessian: Array) -> Array | bool:
        if self.spec.pattern.size == x.size * (x.size + 1) // 2:
            return False
        if self.spec.hessian is Route.GIVEN:
            return super().hessian(x, gradient)[-1] > 0
        product = self.hessian_product(x, gradient)
        return stored.misses_entries(product, hessian, self.spec.pattern, self.spec.hessian_error)


def find_pattern(given: Any, objective: Objective, params: Params) -> Pattern | None:
    """The pattern that the `sparsity` argument stands for."""
    if given is None or isinstance(given, AssembledPattern):
        return given
    if not isinstance(given, str):
        pattern = as_pattern(given, objective.layout.n)
    elif given == "auto":
        pattern = detected_pattern(objective, params)
    else:
        raise ValueError(f'sparsity must be None, a pattern or "auto", not {given!r}.')
    return with_assembly(pattern, objective.fun, known_params(params))


def detected_pattern(objective: Objective, params: Params) -> Pattern:
    """It holds for the index arrays, masks and matrices in `params`, and is kept until they change.

    An objective that has been seen is not even differentiated again.
    """
    detect = lambda inputs: follow_gradient(gradient_of(program_of(objective, params)), inputs)
    return remembered(objective.fun, known_params(params), detect)


def program_of(objective: Objective, params: Params) -> Any:
    """With x first."""
    program = jax.make_jaxpr(lambda x, *params: objective.fun(params, x))
    return program(objective.example(), *params.fun)


def known_params(params: Params) -> list[Any]:
    return [None if isinstance(p, jax.core.Tracer) else _as_array(p) for p in params.fun]


def _as_array(param: Any) -> Any:
    """Not `jnp.asarray`, which makes a tracer of a constant inside `jit`."""
    return param if isinstance(param, jax.Array) else np.asarray(param, jnp.result_type(param))


def hessian_flattener(pattern: Pattern | None) -> Callable[[Any, Layout], Array]:
    """The function that stores what the user's `hess` returns."""
    return functools.partial(_store_given, pattern)


def _store_given(pattern: Pattern | None, hessian: Any, layout: Layout) -> Array:
    """The dense matrix; or its values on `pattern`, followed by a count of those off it."""
    if _is_bcoo(hessian):
        if hessian.shape != (layout.n, layout.n):
            raise ValueError(
                f"hess must return a matrix of shape {(layout.n, layout.n)}, over the flattened "
                f"x0, but returned {hessian.shape}."
            )
        if pattern is None:
            return flatten_hessian(hessian.todense(), layout)
        values = stored.values_on_pattern(hessian, pattern)
        strays = stored.count_off_pattern(hessian, pattern)
    else:
        dense = flatten_hessian(hessian, layout)
        if pattern is None:
            return dense
        values = dense[pattern.rows, pattern.cols]
        strays = jnp.count_nonzero(jnp.tril(dense)) - jnp.count_nonzero(values)
    return jnp.append(values.astype(layout.dtype), strays.astype(layout.dtype))


def _is_bcoo(matrix: Any) -> bool:
    # Whoever made a BCOO has imported its module; a dense solve should not have to.
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(matrix, module.BCOO)
