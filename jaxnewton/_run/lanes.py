"""Members of a batch that take their passes together, in plain JAX."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxprs_in_params

from jaxnewton._methods.iteration import Inputs
from jaxnewton._tracing.batch import Batch
from jaxnewton._tracing.types import like, select
from jaxnewton._tracing.walk import bind, interpret, primitives

T = TypeVar("T")
_LAPACK = frozenset("cholesky eig eigh lu qr svd triangular_solve".split())


@dataclasses.dataclass(frozen=True, eq=False)
class Lanes:
    """The inputs of the members. With no batch axes, it is one solve."""

    batch: Batch
    structure: Any
    leaves: list[Array]

    @property
    def inputs(self) -> Inputs:
        inputs: Inputs = self.structure.unflatten(self.leaves)
        return inputs

    def each(self, function: Callable[..., T], *arguments: Any) -> T:
        """`function(inputs, *arguments)` for every member."""

        def of_member(leaves: list[Array], *arguments: Any) -> T:
            return function(self.structure.unflatten(leaves), *arguments)

        if not self.batch.shape:
            return of_member(self.leaves, *arguments)
        mapped = self.batch.vmap(functools.partial(_without_branches, of_member), len(arguments))
        result: T = mapped(self.leaves, *arguments)
        return result

    def where(self, flags: Array, change: Callable[..., T], old: T, *arguments: Any) -> T:
        """`change(inputs, old, *arguments)` for the flagged members. Skipped if there are none."""

        def changed(inputs: Inputs, flag: Array, old: T, *arguments: Any) -> T:
            new: T = jax.tree.map(like, old, change(inputs, old, *arguments))
            return select(flag, new, old) if self.batch.shape else new

        run = lambda old: self.each(changed, flags, old, *arguments)
        return lax.cond(jnp.any(flags), run, lambda old: old, old)


def _without_branches(function: Callable[..., T], *arguments: Any) -> T:
    """Run every branch of each `cond`, and select.

    So does `jax.vmap`, but it first copies the operands for every member, shared data included.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    outputs = interpret(program, jax.tree.leaves(arguments), _select_among_branches)
    result: T = jax.tree.unflatten(jax.tree.structure(shapes), outputs)
    return result


def _with_lapack_in_turn(equation: Any, operands: list[Any]) -> list[Any]:
    """jaxlib can deadlock where batched calls of LAPACK fill all of XLA's threads."""
    inner = map(primitives, jaxprs_in_params(equation.params))
    if jax.default_backend() != "cpu" or not _LAPACK & {equation.primitive.name}.union(*inner):
        return bind(equation, *operands)
    if equation.primitive.name == "jit":
        return interpret(equation.params["jaxpr"], operands, _select_among_branches)
    return list(jax.custom_batching.sequential_vmap(functools.partial(bind, equation))(*operands))


def _select_among_branches(equation: Any, operands: list[Any]) -> list[Any]:
    params = equation.params
    if equation.primitive.name != "cond" or params.get("branches_platforms") is not None:
        return _with_lapack_in_turn(equation, operands)
    index, *rest = operands
    chosen, *others = (interpret(each, rest, _select_among_branches) for each in params["branches"])
    for number, outputs in enumerate(others, 1):
        pairs = zip(outputs, chosen, strict=True)
        chosen = [a if a is b else jnp.where(index == number, a, b) for a, b in pairs]
    return chosen
