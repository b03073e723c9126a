"""The leaves of an Equinox module that are not floating-point: its sizes, indices and functions.

They are no parameters. The solver sees the module with `None` in their places, as `eqx.partition`
would leave it, and the user's functions and `Result.x` see it whole.
"""

import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


@dataclasses.dataclass(frozen=True)
class Constants:
    by_path: dict[Any, Any]

    @classmethod
    def of(cls, tree: Any, is_constant: Callable[[Any], bool] | None = None) -> "Constants":
        module = getattr(sys.modules.get("equinox"), "Module", None)
        if module is None:
            return cls({})
        nodes = jax.tree.leaves_with_path(tree, is_leaf=lambda node: isinstance(node, module))
        return cls(
            {
                (*path, *within): leaf
                for path, node in nodes
                if isinstance(node, module)
                for within, leaf in jax.tree.leaves_with_path(node)
                if not _is_inexact(leaf) and (is_constant is None or is_constant(leaf))
            }
        )

    def __bool__(self) -> bool:
        return bool(self.by_path)

    def remove(self, tree: Any) -> Any:
        blank = lambda path, leaf: None if path in self.by_path else leaf
        return jax.tree.map_with_path(blank, tree) if self else tree

    def restore(self, tree: Any) -> Any:
        fill = lambda path, leaf: self.by_path.get(path, leaf)
        return jax.tree.map_with_path(fill, tree, is_leaf=lambda a: a is None) if self else tree

    def restore_in(self, fit: Any) -> Any:
        return dataclasses.replace(fit, x=self.restore(fit.x)) if self else fit

    def given_to(self, function: Any) -> Any:
        """A function whose first argument is whole, as one of the parameters alone."""
        if not (self and callable(function)):
            return function

        @functools.wraps(function, assigned=(), updated=())
        def of_parameters(x: Any, *args: Any) -> Any:
            return function(self.restore(x), *args)

        return of_parameters


def split_constants(fit: Any) -> tuple[Any, Constants]:
    """A result whose x has only the parameters, as its other fields do."""
    constants = Constants.of(getattr(fit, "x", None))
    return dataclasses.replace(fit, x=constants.remove(fit.x)) if constants else fit, constants


def _is_inexact(leaf: Any) -> bool:
    if isinstance(leaf, float | complex):
        return True
    return (
        hasattr(leaf, "dtype")
        and hasattr(leaf, "shape")
        and jnp.issubdtype(leaf.dtype, jnp.inexact)
    )
