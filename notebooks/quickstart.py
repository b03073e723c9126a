"""A maximum-likelihood fit with standard errors, then 10,000 bounded curve fits in one call."""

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

for name, error in jn.standard_errors(fit).items():
    print(f"{name} = {fit.x[name]:.7g}, standard error {error:.4g}")


def fit_decay(y):
    residuals = lambda p: p["height"] * jnp.exp(-times / p["time"]) - y
    return jn.least_squares(residuals, {"height": 1.0, "time": 1.0}, bounds=jn.Bounds(lower=0))


curves = np.random.default_rng(0).normal(2 * np.exp(-times / 4), 0.05, (10_000, 13))
batch = jax.vmap(fit_decay)(curves)
print(f"\n{batch}\n")
errors = jn.standard_errors(batch)["time"]
print(
    f"The decay times vary by {batch.x['time'].std():.3f}. Their mean error is {errors.mean():.3f}."
)
