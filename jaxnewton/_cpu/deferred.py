"""Choose between two ways to compute the same arrays, when it is known where they will run.

`lax.platform_dependent` traces both at once, and `jax.vmap` then has both traced again for the
batch. Here only the one that is compiled is ever traced, which saves a third of a first call.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir

Function = Callable[[list[Array]], Any]


@dataclasses.dataclass(frozen=True, eq=False)
class _Choice:
    functions: dict[str, Function] = dataclasses.field(repr=False)
    avals: list[Any] = dataclasses.field(repr=False)
    x64: bool = dataclasses.field(repr=False)
    programs: dict[str, Any] = dataclasses.field(default_factory=dict, repr=False)


def on_platform(operands: list[Array], shapes: Any, cpu: Function, default: Function) -> Any:
    """The functions may have no effects and close over no tracers. Nor can this be transformed."""
    leaves, structure = jax.tree.flatten(shapes)
    avals = [jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in leaves]
    x64 = jax.dtypes.canonicalize_dtype(float).itemsize == 8
    choice = _Choice({"cpu": cpu, "default": default}, avals, x64)
    return jax.tree.unflatten(structure, _primitive.bind(*operands, choice=choice))


def _lower(platform: str, context: Any, *operands: Any, choice: _Choice) -> Any:
    def run(*operands: Array) -> list[Array]:
        if platform not in choice.programs:
            choice.programs[platform] = jax.make_jaxpr(choice.functions[platform])(list(operands))
        return list(jaxpr_as_fun(choice.programs[platform])(*operands))

    with jax.enable_x64(choice.x64):
        return mlir.lower_fun(run, multiple_results=True)(context, *operands)


_primitive = Primitive("jaxnewton_solve")
_primitive.multiple_results = True
_primitive.def_abstract_eval(lambda *_, choice: choice.avals)
_primitive.def_impl(lambda *a, choice: _compiled(choice, *a))
mlir.register_lowering(_primitive, functools.partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_primitive, functools.partial(_lower, "default"))


@functools.partial(jax.jit, static_argnums=0)
def _traced(choice: _Choice, *operands: Array) -> list[Array]:
    return list(_primitive.bind(*operands, choice=choice))


def _compiled(choice: _Choice, *operands: Array) -> list[Array]:
    with jax.disable_jit(False):
        return list(_traced(choice, *operands))
