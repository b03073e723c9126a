"""Take the costly terms of the data alone out of a program, to be computed once."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxnewton._tracing.walk import live_equations, primitives, variables

COSTLY = frozenset(
    "acos asin atan atan2 cholesky cos cosh cumsum digamma dot_general erf erfc exp expm1 lgamma "
    "log log1p logistic lu pow reduce_max reduce_min reduce_sum scan sin sinh sqrt tan tanh "
    "triangular_solve while".split()
)


def hoist(jaxpr: Any, is_known: Sequence[bool]) -> tuple[Any, Any]:
    """Split a jaxpr of `(*params, x)` into one from the `params` to terms of the known ones, and
    one of `(*params, *terms, x)`.
    """
    *params, x = jaxpr.invars
    known = {param for param, flag in zip(params, is_known, strict=True) if flag}
    early, late, terms = [], [], []
    for equation in jaxpr.eqns:
        is_early = known.issuperset(variables(equation.invars))
        if is_early:
            known.update(equation.outvars)
            early.append(equation)
        if is_early and _is_costly(equation):
            terms += equation.outvars
        else:
            late.append(equation)
    rest = _pruned(jaxpr, [*params, *terms, x], jaxpr.outvars, late)
    read = set(variables([*rest.outvars, *(v for equation in rest.eqns for v in equation.invars)]))
    terms = [term for term in terms if term in read]
    return _pruned(jaxpr, params, terms, early), _pruned(
        rest, [*params, *terms, x], rest.outvars, rest.eqns
    )


def _is_costly(equation: Any) -> bool:
    """Whole numbers stay, since they may be indices that are better known when compiling."""
    names = {equation.primitive.name}.union(*map(primitives, jaxprs_in_params(equation.params)))
    is_real = all(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in equation.outvars)
    return is_real and bool(names & COSTLY)


def _pruned(like: Any, inputs: list[Any], outputs: list[Any], equations: list[Any]) -> Any:
    names = like.debug_info._replace(arg_names=None, result_paths=None)
    whole = Jaxpr([], inputs, outputs, equations, like.effects, names)
    return whole.replace(eqns=[equation for equation, _, _ in live_equations(whole, outputs)])
