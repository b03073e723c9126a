"""Move a program, traced outside a `jax.shard_map`, to the inside of one.

A jaxpr records the mesh it was traced under, and JAX refuses to run it under another. A program
in which no array is split means the same under any mesh, so only that record needs to change.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal, Var
from jax.sharding import NamedSharding, PartitionSpec

from jaxnewton._tracing.walk import with_inner_programs


def under_current_mesh(jaxpr: Any) -> Any:
    mesh = jax.sharding.get_abstract_mesh()
    context = jax.make_jaxpr(jnp.negative)(0.0).eqns[0].ctx

    def whole(rank: int) -> NamedSharding:
        return NamedSharding(mesh, PartitionSpec(*[None] * rank))

    def typed(aval: Any) -> Any:
        return aval.update(sharding=whole(aval.ndim)) if hasattr(aval, "sharding") else aval

    renamed = functools.cache(lambda variable: Var(typed(variable.aval)))

    def atoms(old: Any) -> list[Any]:
        return [
            Literal(v.val, typed(v.aval)) if isinstance(v, Literal) else renamed(v) for v in old
        ]

    def parameter(value: Any) -> Any:
        if isinstance(value, NamedSharding):
            return whole(len(value.spec))
        return tuple(map(parameter, value)) if type(value) is tuple else value

    def equation(old: Any) -> Any:
        params = {k: parameter(v) for k, v in with_inner_programs(old, program).params.items()}
        invars, outvars = atoms(old.invars), atoms(old.outvars)
        return old.replace(invars=invars, outvars=outvars, params=params, ctx=context)

    @functools.cache
    def program(old: Any) -> Any:
        if isinstance(old, ClosedJaxpr) and old.jaxpr is not old:
            return ClosedJaxpr(program(old.jaxpr), old.consts)
        variables = {name: atoms(getattr(old, name)) for name in ("constvars", "invars", "outvars")}
        return old.replace(eqns=list(map(equation, old.eqns)), **variables)

    return program(jaxpr)
