"""Trace and check the user's `fun`, `jac` and `hess`."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._inputs.layout import Layout, as_arrays, is_numeric_array
from jaxnewton._problem.constraints import Constraints
from jaxnewton._tracing.lift import Program, lift
from jaxnewton._tracing.types import vary, varying_axes
from jaxnewton._tracing.walk import primitives

NOT_TRACEABLE = (
    "Write the function with jax.numpy and jnp.where, or wrap it in jax.pure_callback and pass "
    'jac="fd". If it reads a pandas object or a masked array, convert that to a plain NumPy array '
    "first."
)


_ABOUT_TRACERS = re.compile(r"Tracer\w*Error|Concret\w*Error|JaxprTracer|JAX arrays are immutable")


class Untraceable(TypeError):
    """The user's function failed because it was given a tracer. Python may still call it."""


class Params(NamedTuple):
    """The arrays that each traced function reads besides x."""

    fun: tuple[Any, ...]
    jac: tuple[Any, ...] = ()
    hess: tuple[Any, ...] = ()
    constraints: tuple[Any, ...] = ()


@dataclasses.dataclass(frozen=True)
class AuxLayout:
    """The pytree of `aux`. `fixed` holds each leaf that is no array, and `None` for the others."""

    structure: Any
    fixed: tuple[Any, ...]

    @classmethod
    def split(cls, aux: Any) -> tuple["AuxLayout", list[Any]]:
        leaves, structure = jax.tree.flatten(aux)
        pairs = [(a, is_numeric_array(a) or type(a) in (float, int, bool)) for a in leaves]
        fixed = tuple(None if is_array else leaf for leaf, is_array in pairs)
        return cls(structure, fixed), [leaf for leaf, is_array in pairs if is_array]

    def rebuild(self, arrays: list[Array]) -> Any:
        remaining = iter(arrays)
        return self.structure.unflatten(next(remaining) if f is None else f for f in self.fixed)


@dataclasses.dataclass(frozen=True)
class Objective:
    """Programs of the flat x. `fun` returns the value and then the arrays of `aux`."""

    layout: Layout
    eps: float
    fun: Program
    jac: Program | None = None
    hess: Program | None = None
    constraints: Constraints | None = None

    @property
    def programs(self) -> list[Program]:
        of_constraints = self.constraints.program if self.constraints else None
        return [p for p in (self.fun, self.jac, self.hess, of_constraints) if p and p.jaxpr]

    @property
    def varying_axes(self) -> frozenset[Any]:
        inputs = self.fun.jaxpr.invars if self.fun.jaxpr else ()
        return varying_axes(inputs[-1].aval) if inputs else frozenset()

    @property
    def calls_host(self) -> bool:
        return any(program.calls_host for program in self.programs)

    def anonymous(self) -> "Objective":
        """All that a method knows of it: the size and the precision."""
        flat = Layout(jax.tree.structure(0), ((self.layout.n,),), (self.layout.dtype,))
        constraints = self.constraints and self.constraints.anonymous()
        return Objective(flat, self.eps, Program(None, None), constraints=constraints)

    def example(self) -> Any:
        return jax.ShapeDtypeStruct((self.layout.n,), self.layout.dtype)


def trace_objective(
    fun: Callable[..., Any], x0: Any, layout: Layout, args: Any, has_aux: bool, name: str = "fun"
) -> tuple[Objective, Params, AuxLayout]:
    seen: dict[str, Any] = {}

    def flat_fun(x: Array, args: Any) -> list[Any]:
        value, aux = split_aux(_call(name, fun, layout.unflatten(x), args), has_aux, name)
        value = as_real_scalar(value)
        seen["aux"], arrays = AuxLayout.split(aux)
        seen["dtype"] = value.dtype if jnp.issubdtype(value.dtype, jnp.floating) else x.dtype
        return [value.astype(x.dtype), *arrays]

    axes = frozenset().union(*(varying_axes(jax.typeof(leaf)) for leaf in jax.tree.leaves(x0)))
    program, params = lift(flat_fun, flat_example(layout, axes), args, fun)
    # Inside shard_map, a device with an objective of its own needs an x of its own.
    if axes := axes | varying_axes(program.jaxpr.outvars[0].aval):
        own = jax.tree.map(lambda a: vary(a, axes) if isinstance(a, jax.Array) else a, args)
        program, params = lift(flat_fun, flat_example(layout, axes), own)
    if primitives(program.jaxpr) & {"psum", "shard_map"} == {"psum"}:
        raise ValueError(
            "fun sums over a mapped axis, and JAX gives that sum the right gradient only inside "
            "jax.shard_map with check_vma=True. Use that."
        )
    eps = max(float(jnp.finfo(dtype).eps) for dtype in (*layout.dtypes, seen["dtype"]))
    return Objective(layout, eps, program), Params(params), seen["aux"]


def trace_derivative(
    name: str,
    function: Callable[..., Any],
    flatten: Callable[[Any, Layout], Array],
    objective: Objective,
    args: Any,
) -> tuple[Program, tuple[Any, ...]]:
    layout, axes = objective.layout, objective.varying_axes

    def flat_function(x: Array, args: Any) -> list[Any]:
        return [vary(flatten(_call(name, function, layout.unflatten(x), args), layout), axes)]

    return lift(flat_function, flat_example(layout, axes), args)


def flatten_gradient(gradient: Any, layout: Layout, xp: Any = jnp) -> Array:
    if type(gradient) is tuple and jax.tree_util.treedef_is_leaf(layout.structure):
        gradient = list(gradient)
    gradient, found = as_arrays(gradient, "The result of jac")
    is_flat = found.shapes == ((layout.n,),) or found.n == layout.n == 1
    if not is_flat and (found.structure, found.shapes) != (layout.structure, layout.shapes):
        raise ValueError(
            f"jac must return the structure and shape of x0, {_shapes(layout)}, "
            f"but returned {_shapes(found)}."
        )
    return layout.flatten(gradient, xp)


def flatten_hessian(hessian: Any, layout: Layout, xp: Any = jnp) -> Array:
    """Accepts a matrix over the flattened x, or the blocks that `jax.hessian` returns."""
    hessian, found = as_arrays(hessian, "The result of hess")
    n = layout.n
    if found.shapes == ((n, n),) or found.n == n == 1:
        return layout.flatten(hessian, xp).reshape(n, n)
    if found.shapes != layout.block_shapes(layout):
        raise ValueError(
            f"hess must return a matrix of shape {(n, n)}, over the flattened x0, "
            f"but returned {_shapes(found)}."
        )
    return layout.join_blocks(layout, hessian)


def _shapes(layout: Layout) -> Any:
    return layout.structure.unflatten(layout.shapes)


def flat_example(layout: Layout, axes: frozenset[Any]) -> Any:
    if not axes:
        return jax.ShapeDtypeStruct((layout.n,), layout.dtype)
    return vary(jnp.zeros(layout.n, layout.dtype), axes)


def is_about_tracers(error: Exception) -> bool:
    """NumPy, Numba and others wrap JAX's error, or report the tracer's type in one of their own."""
    is_leak = isinstance(error, jax.errors.UnexpectedTracerError)
    return not is_leak and bool(_ABOUT_TRACERS.search(f"{error!r} {error} {error.__cause__!r}"))


def _call(name: str, function: Callable[..., Any], x: Any, args: Any) -> Any:
    try:
        return function(x, *args)
    except Exception as error:
        if not is_about_tracers(error):
            raise
        raise Untraceable(
            f"{name} cannot be traced by JAX: it passes a traced value to NumPy, to float() or to "
            f"an `if`. {NOT_TRACEABLE}"
        ) from error


def split_aux(output: Any, has_aux: bool, name: str) -> tuple[Any, Any]:
    if not has_aux:
        return output, None
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(f"With has_aux=True, {name} must return a pair (value, aux).")
    return output[0], output[1]


def as_real_scalar(value: Any, xp: Any = jnp) -> Array:
    if not (hasattr(value, "dtype") or isinstance(value, float | int | complex)):
        raise TypeError(
            f"fun must return a real scalar, but returned a {type(value).__name__}. "
            "To return (value, aux), pass has_aux=True."
        )
    array: Array = xp.asarray(value)
    if array.size != 1:
        raise ValueError(
            f"fun must return a scalar, but returned shape {array.shape}. Sum its terms, or use "
            "jax.vmap to solve several problems."
        )
    if array.dtype.kind in "bc":
        raise TypeError(f"fun must return a real number, but returned {array.dtype}.")
    if jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < np.float32().itemsize:
        raise TypeError(f"fun returns {array.dtype}, which is too coarse. Compute it in float32.")
    return array.reshape(())
