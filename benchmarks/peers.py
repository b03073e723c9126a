"""Other solvers, each as `solve(x0, *args) -> (x, iterations, its own claim of success)`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import lineax
import numpy as np
import optax
import optimistix
import scipy.optimize

TOL = 1e-8
MAXITER = 1000
# Optimistix counts every evaluation of its line search as a step.
MAX_EVALUATIONS = 2000

Objective = Callable[..., Any]


def optimistix_bfgs(fun: Objective) -> Callable[..., Any]:
    def solve(x0: jax.Array, *args: Any) -> tuple[Any, ...]:
        solution = optimistix.minimise(
            lambda x, args: fun(x, *args),
            optimistix.BFGS(TOL, TOL),
            x0,
            args,
            max_steps=MAX_EVALUATIONS,
            throw=False,
        )
        return (
            solution.value,
            solution.state.num_accepted_steps,
            solution.result == optimistix.RESULTS.successful,
        )

    return solve


def optimistix_lm(residuals: Objective) -> Callable[..., Any]:
    """With its quickest linear solver, and a tolerance at which nearly all fits pass our test."""
    solver = optimistix.LevenbergMarquardt(
        1e-4, 1e-4, linear_solver=lineax.Normal(lineax.Cholesky())
    )

    def solve(x0: jax.Array, *args: Any) -> tuple[Any, ...]:
        solution = optimistix.least_squares(
            lambda x, args: residuals(x, *args),
            solver,
            x0,
            args,
            max_steps=MAX_EVALUATIONS,
            throw=False,
        )
        success = solution.result == optimistix.RESULTS.successful
        return solution.value, solution.state.num_accepted_steps, success

    return solve


def optax_lbfgs(fun: Objective) -> Callable[..., Any]:
    def solve(x0: jax.Array, *args: Any) -> tuple[Any, ...]:
        objective, solver = lambda x: fun(x, *args), optax.lbfgs()
        value_and_grad = optax.value_and_grad_from_state(objective)

        def step(carry: Any) -> Any:
            x, state = carry
            value, grad = value_and_grad(x, state=state)
            updates, state = solver.update(
                grad, state, x, value=value, grad=grad, value_fn=objective
            )
            return optax.apply_updates(x, updates), state

        def converged(state: Any) -> jax.Array:
            count, value, grad = (optax.tree.get(state, key) for key in ("count", "value", "grad"))
            return (count > 0) & (jnp.max(jnp.abs(grad)) < TOL * (jnp.abs(value) + 1))

        unfinished = lambda carry: (
            ~converged(carry[1]) & (optax.tree.get(carry[1], "count") < MAXITER)
        )
        x, state = jax.lax.while_loop(unfinished, step, (x0, solver.init(x0)))
        return x, optax.tree.get(state, "count"), converged(state)

    return solve


def jax_bfgs(fun: Objective) -> Callable[..., Any]:
    def solve(x0: jax.Array, *args: Any) -> tuple[Any, ...]:
        options = {"maxiter": MAXITER, "gtol": TOL}
        result = jax.scipy.optimize.minimize(fun, x0, args, method="BFGS", options=options)
        return result.x, result.nit, result.success

    return solve


def scipy_solver(method: str, fun: Objective) -> Callable[..., Any]:
    """SciPy, with jitted derivatives."""
    value_and_grad, hessian = jax.jit(jax.value_and_grad(fun)), jax.jit(jax.hessian(fun))

    def solve(x0: jax.Array, *args: Any) -> tuple[Any, ...]:
        try:
            result = scipy.optimize.minimize(
                lambda x: jax.device_get(value_and_grad(x, *args)),
                np.asarray(x0),
                method=method,
                jac=True,
                hess=(lambda x: np.asarray(hessian(x, *args))) if method == "trust-exact" else None,
                options={"maxiter": MAXITER, "gtol": TOL},
            )
        except (ValueError, UnboundLocalError):  # trust-exact raises on a Hessian that overflows.
            return x0, 0, False
        return result.x, result.nit, result.success

    return solve
