"""A mixed model that has been traced, and can be fitted from any start and within any bounds."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxnewton._inputs.layout import Layout, as_arrays
from jaxnewton._mixed.implicit import with_derivatives
from jaxnewton._mixed.integral import Data
from jaxnewton._mixed.joint import Joint, trace_joint
from jaxnewton._mixed.search import search
from jaxnewton._problem.box import Box
from jaxnewton._results.formulas import flatten, is_on_host
from jaxnewton._results.result import Result
from jaxnewton._run.solve import Options


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    data: Data
    joint: Joint = dataclasses.field(metadata={"static": True})
    # That of `theta`.
    layout: Layout = dataclasses.field(metadata={"static": True})

    @classmethod
    def trace(
        cls, joint: Callable[..., Any], layout: Layout, u0: Any, args: Any, sparsity: Any
    ) -> "Model":
        if not callable(joint):
            raise TypeError(f"joint must be a function, not {joint!r}.")
        args = args if isinstance(args, tuple) else (args,)
        u0, effects_layout = as_arrays(u0, "u0")
        traced, arrays, blocks = trace_joint(joint, layout, u0, effects_layout, args, sparsity)
        if all(map(is_on_host, jax.tree.leaves(u0))):
            start = np.asarray(flatten(np, jax.tree.map(np.asarray, u0), ()), effects_layout.dtype)
        else:
            start = effects_layout.flatten(u0)  # type: ignore[assignment]
        far: Any = np.full(layout.n, np.inf, layout.dtype)
        return cls(Data(arrays, blocks, start, Box(-far, far)), traced, layout)

    def fit(self, theta0: Any, box: Box | None, options: Options) -> Result:
        """No bounds are infinite bounds, so that a profile runs the code that the fit compiled."""
        data = self.data if box is None else self.data._replace(box=box)
        fixed, theta0, tol, maxiter = _frozen((data, theta0, options.tol, options.maxiter))
        options = options._replace(tol=tol, maxiter=maxiter)
        fit = search(self.joint, self.layout, fixed, theta0, options)
        is_traced = any(map(_is_traced, jax.tree.leaves(data)))
        return with_derivatives(self.joint, self.layout, data, fit) if is_traced else fit


def _is_traced(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def _frozen(tree: Any) -> Any:
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if _is_traced(leaf) else leaf, tree
    )
