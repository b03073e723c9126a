"""A maximum-likelihood fit with standard errors, then 10,000 solves in one call."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import poisson

import jaxnewton as jn

jax.config.update("jax_enable_x64", True)

# Counts at times t = 1, ..., 13, modelled as Poisson with mean a * exp(b * t).
counts = np.array([12, 14, 33, 50, 67, 74, 123, 141, 165, 204, 253, 246, 240], dtype=float)
times = np.arange(1.0, 14.0)


def negative_log_likelihood(p, t, y):
    return -jnp.sum(poisson.logpmf(y, p["a"] * jnp.exp(p["b"] * t)))


fit = jn.minimize(negative_log_likelihood, {"a": 10.0, "b": 0.1}, args=(times, counts))
print(fit, end="\n\n")

# The inverse Hessian estimates the covariance. Its rows follow the sorted keys.
standard_errors = jnp.sqrt(jnp.diag(fit.hess_inv))
for name, error in zip(sorted(fit.x), standard_errors, strict=True):
    print(f"{name} = {fit.x[name]:.7g}, standard error {error:.4g}")


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


starts = np.random.default_rng(0).uniform(-2, 2, (10_000, 2))
batch = jax.vmap(lambda x0: jn.minimize(rosenbrock, x0))(starts)
print(f"\n{batch}\n")
print(f"Largest error against the minimum at (1, 1): {jnp.abs(batch.x - 1).max():.1e}")
