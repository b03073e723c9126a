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


def decay(t, height, time):
    return height * np.exp(-t / time)


curves = np.random.default_rng(0).normal(decay(times, 2, 4), 0.05, (10_000, 13))
popt, pcov = found = jn.curve_fit(decay, times, curves, bounds=(0, np.inf))
print(f"\n{jn.summary(found.fit)}\n")
print(f"{found.fit.success.sum()} of {len(curves)} fits succeeded.")
errors = np.sqrt(pcov[:, 1, 1])
print(f"The decay times vary by {popt[:, 1].std():.3f}. Their mean error is {errors.mean():.3f}.")
