"""Trace a joint density, and choose how to store its Hessian in the random effects."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxnewton._inputs.layout import Layout
from jaxnewton._problem.objective import Objective, Params, trace_objective
from jaxnewton._problem.problem import Route
from jaxnewton._problem.routes import choose_routes
from jaxnewton._run.indices import check_indices
from jaxnewton._sparse.blocks import MAX_PRODUCTS, Blocks, find_blocks
from jaxnewton._sparse.extra import require_all
from jaxnewton._sparse.pattern import Pattern
from jaxnewton._sparse.problem import detected_pattern, find_pattern
from jaxnewton._tracing.mode import without_collection
from jaxnewton._tracing.walk import largest_array

# So few products cost less than any sparse factor does; as do more, with so few numbers in them.
_FEW_PRODUCTS, _LITTLE_WORK = 16, 2**20
# Beyond this many effects, a dense fit is too slow to fall back on unasked.
_NEVER_DENSE = 2000
# A Hessian with more than this share of its entries gains nothing from being sparse.
_FULL = 0.5


@dataclasses.dataclass(frozen=True)
class Joint:
    """The static half of a model. `theta` is flat, and goes among the objective's arrays."""

    objective: Objective
    theta_at: tuple[int, ...]
    # For a sparse factor on the host.
    pattern: Pattern | None

    def params(self, arrays: list[Any], theta: Array) -> Params:
        return Params(tuple(theta if i in self.theta_at else a for i, a in enumerate(arrays)))


@without_collection()
def trace_joint(
    joint: Callable[..., Any],
    theta_layout: Layout,
    u0: Any,
    layout: Layout,
    args: tuple[Any, ...],
    sparsity: Any,
) -> tuple[Joint, list[Any], Blocks | None]:
    """The model; the arrays that it reads, with `None` for `theta`; and its blocks, if any."""
    found = []

    @functools.wraps(joint, assigned=(), updated=())
    def of_mode(u: Any, theta: Array, *args: Any) -> Any:
        return joint(u, theta_layout.unflatten(theta), *args)

    # Traced, `theta` cannot be taken for fixed data.
    def trace(theta: Array) -> None:
        objective, params, _ = trace_objective(of_mode, u0, layout, (theta, *args), False, "joint")
        arrays = [None if array is theta else array for array in params.fun]
        theta_at = tuple(i for i, array in enumerate(arrays) if array is None)
        check_indices(objective.fun, params.fun, "joint")
        storage = _choose_storage(sparsity, objective, params)
        pattern, blocks = (None, storage) if isinstance(storage, Blocks) else (storage, None)
        found.append((Joint(objective, theta_at, pattern), arrays, blocks))

    jax.eval_shape(trace, jax.ShapeDtypeStruct((theta_layout.n,), theta_layout.dtype))
    return found[0]


def has_products(objective: Objective) -> bool:
    """Whether Hessian-vector products are forward over reverse mode, as blocks need."""
    spec = choose_routes(objective, False, False)
    return (spec.gradient, spec.hessian) == (Route.REVERSE, Route.FORWARD)


def are_cheap(blocks: Blocks, objective: Objective) -> bool:
    work = blocks.products * largest_array(objective.fun.jaxpr)
    return blocks.products <= _FEW_PRODUCTS or work <= _LITTLE_WORK


def _choose_storage(sparsity: Any, objective: Objective, params: Params) -> Blocks | Pattern | None:
    """`None` is a dense matrix for LAPACK."""
    n, takes_blocks = objective.layout.n, has_products(objective)
    blocks = Blocks.dense(n) if takes_blocks and n <= MAX_PRODUCTS else None
    if sparsity is None:
        return blocks
    if not (isinstance(sparsity, str) and sparsity == "auto"):
        return find_pattern(sparsity, objective, params)
    try:
        pattern = detected_pattern(objective, params)
        blocks = find_blocks(pattern) if takes_blocks else None
        if are_cheap(blocks, objective) if blocks else n <= MAX_PRODUCTS:
            return blocks
        if n <= _NEVER_DENSE and pattern.size > _FULL * n * (n + 1) / 2:
            return None
        require_all()
        return find_pattern(sparsity, objective, params)
    except (ImportError, TypeError, ValueError) as error:
        if blocks or n <= MAX_PRODUCTS:
            return blocks
        if n > _NEVER_DENSE:
            raise
        warnings.warn(
            f"The {n:,} random effects get a dense Hessian, which may be far slower. {error} "
            "Pass sparsity=None to silence this.",
            stacklevel=2,
        )
        return None
