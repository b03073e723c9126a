"""Find out how an objective can be differentiated, by trying each route without running it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxnewton._problem.objective import Objective, Params
from jaxnewton._problem.problem import Problem, ProblemSpec, Route
from jaxnewton._problem.squares import SquaresProblem, SquaresSpec
from jaxnewton._tracing.walk import equations, primitives

_CACHED_OBJECTIVES = 256
# A program made of these alone has every derivative, which saves the trial traces.
_ALWAYS_DIFFERENTIABLE = frozenset(
    "abs add add_any and atan2 broadcast_in_dim ceil clamp concatenate convert_element_type copy "
    "cos digamma div dot_general eq erf erfc exp expm1 floor gather ge gt integer_pow iota "
    "is_finite jit le lgamma log log1p logistic lt max min mul ne neg not one_minus_square or pad "
    "pow reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev rsqrt select_n sign "
    "sin slice split sqrt square squeeze stack stop_gradient sub tanh transpose unstack xor "
    "cholesky cond cumsum platform_index scan triangular_solve".split()
)
# So do these custom rules, of JAX's and of ours.
_SMOOTH_RULES = ("_logaddexp_jvp", "_logsumexp_impl_jvp", "_softmax_jvp", "_poisson_jvp")


@functools.lru_cache(maxsize=_CACHED_OBJECTIVES)
def choose_routes(
    objective: Objective, jac_by_differences: bool, hess_by_differences: bool
) -> ProblemSpec:
    """The Hessian falls back to differences by itself; the gradient only when asked."""
    if objective.jac is not None:
        gradients = [Route.GIVEN]
    else:
        gradients = [Route.DIFFERENCES] if jac_by_differences else [Route.REVERSE, Route.FORWARD]
    if objective.hess is not None:
        hessians = [Route.GIVEN]
    elif jac_by_differences or hess_by_differences:
        hessians = [Route.DIFFERENCES]
    else:
        hessians = [Route.FORWARD, Route.REVERSE, Route.DIFFERENCES]
    if _has_every_derivative((objective.jac or objective.fun).jaxpr):
        return ProblemSpec(objective, gradients[0], hessians[0])

    errors = []
    for gradient in gradients:
        errors.append(_error_in(ProblemSpec(objective, gradient, hessians[0]), Problem.gradient))
        if errors[-1] is None:
            specs = [ProblemSpec(objective, gradient, hessian) for hessian in hessians]
            working = (r for r in specs[:-1] if _error_in(r, _products) is None)
            return next(working, specs[-1])
    raise TypeError(
        'JAX cannot differentiate fun. Pass its gradient as jac, or jac="fd" for finite '
        "differences."
    ) from errors[0]


@functools.lru_cache(maxsize=_CACHED_OBJECTIVES)
def choose_squares_routes(objective: Objective, by_differences: bool) -> SquaresSpec:
    if by_differences:
        return SquaresSpec(objective, Route.DIFFERENCES, Route.DIFFERENCES, Route.DIFFERENCES)
    if objective.jac is not None:
        spec = SquaresSpec(objective, Route.GIVEN, Route.FORWARD, Route.GIVEN)
        moments = lambda problem, x: problem.moments(x, x)
        works = _error_in(spec, moments) is None
        return spec if works else dataclasses.replace(spec, hessian=Route.DIFFERENCES)
    plain = choose_routes(objective, False, False)
    spec = SquaresSpec(objective, plain.gradient, plain.hessian, Route.FORWARD)
    if _has_every_derivative(objective.fun.jaxpr):
        return spec
    works = _error_in(spec, SquaresProblem.columns) is None
    return spec if works else dataclasses.replace(spec, jacobian=Route.REVERSE)


def _has_every_derivative(jaxpr: Any) -> bool:
    rule = lambda e: "jvp_jaxpr_fun" in e.params and e.params["jvp_jaxpr_fun"].debug_info.func_name
    return all(
        e.primitive.name in _ALWAYS_DIFFERENTIABLE or rule(e) in _SMOOTH_RULES
        for e in equations(jaxpr)
    )


def _products(problem: Problem, x: jax.Array) -> jax.Array:
    return jax.vmap(problem.hessian_product(x, x))(x[None])


def _error_in(spec: ProblemSpec, derivative: Callable[[Any, Any], Any]) -> Exception | None:
    objective = spec.objective
    programs = (objective.fun, objective.jac, objective.hess)
    params = Params(*(tuple(v.aval for v in p.jaxpr.invars[:-1]) if p else () for p in programs))
    try:
        traced = jax.make_jaxpr(lambda params, x: derivative(spec.bind(params), x))(
            params, objective.fun.jaxpr.invars[-1].aval
        )
    except Exception as error:  # JAX raises many types for a missing rule.
        return error
    if "custom_lin" in primitives(traced):  # This would fail only when compiled.
        return TypeError("A custom_vjp function cannot be differentiated in forward mode.")
    return None
