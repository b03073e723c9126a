"""The search over a mixed model's parameters. Its result's `aux` is the rest of an `Evaluation`.

The marginal likelihood is an ordinary objective. With its Hessian in blocks the fit can be machine
code. A larger Hessian is worth a warm start: each search for the mode begins at the best so far.
"""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._inputs.layout import Layout
from jaxnewton._methods.trust_region import TrustRegion
from jaxnewton._mixed.integral import Data, Evaluation, evaluate
from jaxnewton._mixed.joint import Joint
from jaxnewton._problem.box import Box
from jaxnewton._problem.objective import Objective, Params
from jaxnewton._problem.problem import Problem, ProblemSpec, Route, WarmStart
from jaxnewton._results.result import Result
from jaxnewton._run.solve import Options, solve
from jaxnewton._tracing.lift import Program, without_constants
from jaxnewton._tracing.mode import without_collection
from jaxnewton._tracing.python_keys import ByIdentity

_CACHED_MODELS = 32


def search(joint: Joint, layout: Layout, data: Data, theta0: Any, options: Options) -> Result:
    leaves, structure = jax.tree.flatten(data)
    types = tuple(jax.core.ShapedArray(a.shape, a.dtype) for a in map(jax.typeof, leaves))
    spec, constants = _traced(joint, layout, structure, types, jax.enable_x64.value)
    return solve(spec, TrustRegion(), theta0, Params((*constants, *leaves)), data.box, options)


@dataclasses.dataclass(frozen=True)
class _Marginal(ProblemSpec):
    """Its program maps `theta` and one more number, `is_final`, to an `Evaluation`."""

    has_one_program: ClassVar[bool] = True

    @property
    def hessian_error(self) -> float:
        """The method takes differences."""
        return float(self.objective.eps**0.5)

    def bind(self, params: Params, typical: Array | None = None, box: Box | None = None) -> Problem:
        return _Likelihood(self, params, typical, box)


class _Likelihood(Problem):
    def outputs(self, x: Array, is_final: Any) -> tuple[tuple[Array, Array], list[Array]]:
        value, *aux = self.spec.objective.fun(self.params.fun, jnp.append(x, is_final))
        return (value, aux[0]), aux

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        return self.outputs(x, False)[0]

    def aux(self, x: Array) -> list[Array]:
        return self.outputs(x, True)[1]


@functools.lru_cache(_CACHED_MODELS)
@without_collection()
def _traced(
    joint: Joint, layout: Layout, structure: Any, types: tuple[Any, ...], x64: bool
) -> tuple[ProblemSpec, list[Any]]:
    def marginal(leaves: tuple[Array, ...], x: Array) -> Evaluation:
        return evaluate(joint, structure.unflatten(leaves), x[:-1], x[-1] > 0)

    with jax.disable_jit(False):
        traced = jax.make_jaxpr(marginal)(
            types, jax.core.ShapedArray((layout.n + 1,), layout.dtype)
        )
    jaxpr = without_constants(traced.jaxpr)
    places = structure.unflatten(range(len(traced.consts), len(jaxpr.invars) - 1))
    warm = WarmStart(places.start, Evaluation._fields.index("mode") - 1)
    eps = max(joint.objective.eps, *(float(np.finfo(dtype).eps) for dtype in layout.dtypes))
    objective = Objective(layout, eps, Program(jaxpr, ByIdentity(jaxpr)))
    routes = Route.REVERSE, Route.REVERSE
    return _Marginal(objective, *routes, warm_start=None if places.blocks else warm), traced.consts
