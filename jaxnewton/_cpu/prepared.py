"""Compute once, before the solve, what a model reads of the data."""

import math
from typing import Any

import jax
from jax import Array

from jaxnewton._cpu.model.model import Model
from jaxnewton._tracing.batch import Batch

# Prepared data may be this many times the size of the inputs, or else this many elements.
_MAX_GROWTH = 8
_ALWAYS_AFFORDABLE = 2**24


class Preparation:
    """Puts a model's data among the inputs, after the objective's parameters.

    Each array has only the batch axes of what it is made from. `model` is `None` if they would be
    too large, as where each member derives data of its own from a seed. `batch` describes the new
    inputs, and `example` has their types for one member.
    """

    def __init__(self, model: Model | None, batch: Batch, structure: Any, avals: list[Any]) -> None:
        numbers = structure.unflatten(range(len(avals)))
        self._before, self._params = batch, numbers.params.fun
        needs = model.needs() if model else []
        self._spans = [self._span(need.params) for need in needs]
        total = sum(n.largest * self._count(s) for n, s in zip(needs, self._spans, strict=True))
        if total > max(_MAX_GROWTH * sum(avals[i].size for i in self._params), _ALWAYS_AFFORDABLE):
            model, needs, self._spans = None, [], []
        self.model = model

        own = [_of_member(aval, span) for aval, span in zip(avals, batch.spans, strict=True)]
        own += [jax.ShapeDtypeStruct((need.length,), need.dtype) for need in needs]
        extended = numbers.params._replace(fun=(*self._params, *range(len(avals), len(own))))
        self._order, structure = jax.tree.flatten(numbers._replace(params=extended))
        spans = [*batch.spans, *self._spans]
        self.batch = Batch(batch.shape, tuple(spans[i] for i in self._order))
        self.example = structure.unflatten(own[i] for i in self._order)

    def apply(self, leaves: list[Array]) -> list[Array]:
        if (model := self.model) is None or not self._spans:
            return leaves
        prepare = lambda leaves: model.prepare([leaves[i] for i in self._params])
        every = [*leaves, *self._before.vmap(prepare, spans=self._spans)(leaves)]
        return [every[i] for i in self._order]

    def _span(self, params: set[int]) -> tuple[bool, ...]:
        spans = [self._before.spans[self._params[i]] for i in params]
        return tuple(any(span[k] for span in spans) for k in range(len(self._before.shape)))

    def _count(self, span: tuple[bool, ...]) -> int:
        return math.prod(n for n, has in zip(self._before.shape, span, strict=True) if has)


def _of_member(aval: Any, span: tuple[bool, ...]) -> Any:
    return jax.ShapeDtypeStruct(aval.shape[sum(span) :], aval.dtype, weak_type=aval.weak_type)
