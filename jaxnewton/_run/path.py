"""The one place that chooses how a solve runs: who evaluates, and what the stages are."""

import dataclasses
import enum
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from jaxnewton._methods.iteration import Inputs, Iteration
from jaxnewton._problem.problem import Route
from jaxnewton._run import native
from jaxnewton._tracing.batch import Batch


class Evaluator(enum.Enum):
    MACHINE_CODE = "machine code"
    XLA = "XLA"
    PYTHON = "Python"


class Path(NamedTuple):
    evaluator: Evaluator
    # Whether the method's stages are machine code, or else JAX as they are written.
    native_stages: bool
    reason: str

    def __str__(self) -> str:
        stages = "machine code" if self.native_stages else "JAX"
        return f"{self.evaluator.value} evaluates, and the stages are {stages}: {self.reason}"


@dataclasses.dataclass(frozen=True, repr=False)
class Facts:
    """All that the path depends on. `avals` are the types of one member's flattened `Inputs`."""

    iteration: Iteration
    batch: Batch
    structure: Any
    avals: tuple[Any, ...]
    x64: bool = dataclasses.field(default_factory=lambda: jax.enable_x64.value)
    # The arrays are concrete, and the answer is wanted now.
    is_eager: bool = False
    is_on_cpu: bool = True
    is_exported: bool = False
    # The solve itself is spread over devices, or lies inside `checkify`.
    is_transformed: bool = False
    # What the translator has refused, once it has tried.
    refused_objective: str | None = None
    refused_stages: str | None = None

    @classmethod
    def of(
        cls,
        iteration: Iteration,
        batch: Batch,
        structure: Any,
        leaves: Sequence[Any],
        **others: Any,
    ) -> "Facts":
        pairs = zip(map(jax.typeof, leaves), batch.spans, strict=True)
        avals = tuple(jax.ShapeDtypeStruct(a.shape[sum(span) :], a.dtype) for a, span in pairs)
        return cls(iteration, batch, structure, avals, **others)

    @functools.cached_property
    def inputs(self) -> Inputs:
        inputs: Inputs = self.structure.unflatten(self.avals)
        return inputs

    def __repr__(self) -> str:
        method, n = type(self.iteration.method).__name__, self.iteration.spec.objective.layout.n
        return f"{method}, n = {n}, batch {self.batch.shape}"


def choose_path(facts: Facts) -> Path:
    """Machine code for as much as can be. The reason is the first obstacle to more of it."""
    against_stages = _against_native_stages(facts)
    if facts.iteration.spec.is_black_box:
        reasons = filter(None, ["the objective is a black box", against_stages])
        return Path(Evaluator.PYTHON, not against_stages, ", and ".join(reasons))
    if reason := against_stages or _against_native_objective(facts):
        return Path(Evaluator.XLA, not against_stages, reason)
    return Path(Evaluator.MACHINE_CODE, True, "the translator knows the whole objective")


def _against_native_stages(facts: Facts) -> str | None:
    iteration, batch = facts.iteration, facts.batch
    if native.OBSTACLE:
        return native.OBSTACLE
    sizes = [*batch.shape, *(size for aval in facts.avals for size in aval.shape)]
    is_fixed = all(isinstance(size, int) for size in sizes)
    obstacles = {
        "JAXNEWTON_PLAIN or one of JAX's debugging options is on": iteration.mode.plain,
        "the Hessian is sparse": iteration.is_sparse,
        "the method calls the objective in loops of its own": iteration.method.calls_objective,
        f"n is above {native.MAX_PARAMETERS}": iteration.spec.columns > native.MAX_PARAMETERS,
        "the shapes are symbolic, or the batch is empty": not (is_fixed and batch.size),
        # A black box runs on the host, wherever its arrays are.
        "the arrays are not on the default CPU": not (
            facts.is_on_cpu or iteration.spec.is_black_box
        ),
        "an exported program cannot hold this process's machine code": facts.is_exported,
        "only JAX's own loop can be partitioned or checked": facts.is_transformed,
    }
    return next((reason for reason, holds in obstacles.items() if holds), facts.refused_stages)


def _against_native_objective(facts: Facts) -> str | None:
    spec = facts.iteration.spec
    is_differenced = Route.DIFFERENCES in (spec.gradient, spec.hessian)
    obstacles = {
        "history, verbose or callback watches each iterate": not facts.iteration.watch.is_idle,
        "each evaluation starts from the best one so far": spec.warm_start is not None,
        "the objective has side effects": any(p.jaxpr.effects for p in spec.objective.programs),
        "XLA scales the differences first, and its program chooses again": facts.is_eager
        and is_differenced,
    }
    return next((reason for reason, holds in obstacles.items() if holds), facts.refused_objective)
