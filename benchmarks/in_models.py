"""Solves inside JAX models: ODE fits, the gradient of a batch, batches against loops, many starts.

    python -m benchmarks.in_models [ode] [loose] [gradient] [batches] [minima]

`loose` runs in float32 if JAX_ENABLE_X64=0.
"""

import dataclasses
import functools
import gc
import os
import resource
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize

import jaxnewton as jn
from benchmarks.timing import duration, header, ready, row, run_times, seconds

TIMES, RATES = np.linspace(0, 10, 30), np.array([1.1, 0.9, 0.8, 1.2])


def growth(y: Any, p: Any) -> list[Any]:
    return [p[0] * y[0] - p[1] * y[0] * y[1], p[2] * y[0] * y[1] - p[3] * y[1]]


def exact(_: Any, *p: float) -> np.ndarray:
    field = lambda t, y: growth(y, p)
    return integrate.solve_ivp(field, (0, 10), [1, 0.5], "DOP853", TIMES, rtol=1e-9).y.T.ravel()


def counts(members: int) -> np.ndarray:
    return exact(None, *RATES) + 0.05 * np.random.default_rng(0).normal(size=(members, 60))


def fit_ode(y: Any, rtol: Any, start: Any, **options: Any) -> jn.Result:
    """Lotka-Volterra, with a vector field that is made afresh at each call."""
    import diffrax

    def residuals(p: jax.Array) -> jax.Array:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: jnp.stack(growth(y, p))),
            diffrax.Tsit5(),
            *(0.0, 10.0, 0.1, jnp.array([1, 0.5])),
            saveat=diffrax.SaveAt(ts=TIMES),
            stepsize_controller=diffrax.PIDController(rtol, 1e-6),
            **options,
        )
        return solution.ys.ravel() - y

    return jn.least_squares(residuals, start)


def megabytes_in_use() -> float:
    gc.collect()
    with open("/proc/self/statm") as pages:
        return int(pages.read().split()[1]) * resource.getpagesize() / 1e6


def ode() -> None:
    y = counts(1)[0]
    first_rate = lambda y: fit_ode(y, 1e-7, RATES).x[0]
    header("Diffrax's defaults", "")
    first = seconds(lambda: first_rate(y))
    row("First eager fit", duration(first))
    before = megabytes_in_use()
    row("Each of 50 more", duration(seconds(lambda: first_rate(y), 50)))
    row("Memory that each keeps", f"{(megabytes_in_use() - before) / 50:.1f} MB")
    jax.clear_caches()
    gradient = seconds(lambda: jax.jit(jax.grad(first_rate))(y))
    row(
        "First call of its gradient",
        f"{duration(gradient)}, {gradient / first:.1f} times the fit's",
    )


def loose() -> None:
    data = counts(40)
    best, covariances = zip(*(optimize.curve_fit(exact, None, y, RATES) for y in data), strict=True)
    errors = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    solve = jax.jit(jax.vmap(lambda y, rtol: fit_ode(y, rtol, np.ones(4), throw=False), (0, None)))
    header("rtol", "Successes of 40", "Within noise", "Most errors away", "Errors differ by")
    for rtol in (1e-3, 1e-4, 1e-6):
        fits = jax.device_get(solve(data, rtol))
        away = np.abs((fits.x - best) / errors)[fits.success].max()
        differ = np.abs(jn.standard_errors(fits) / errors - 1)[fits.success].max()
        noisy = np.sum(fits.status == jn.Status.WITHIN_NOISE)
        row(rtol, fits.success.sum(), noisy, f"{away:.2f}", f"{differ:.1%}")


def ridge_logistic(w: jax.Array, design: Any, y: Any, penalty: Any = 1.0) -> jax.Array:
    odds = design @ w
    return jnp.sum(jnp.logaddexp(0, odds) - y * odds) + penalty * w @ w


def regressions(*shape: int) -> tuple[jax.Array, jax.Array]:
    rng = np.random.default_rng(0)
    design = rng.normal(size=shape) / shape[-1] ** 0.5
    return jnp.asarray(design), jnp.asarray(rng.random(shape[:-1]) < 0.5, float)


def gradient() -> None:
    data, penalties = regressions(5000, 10), jnp.linspace(1, 2, 10_000)
    solve = lambda penalty: jn.minimize(ridge_logistic, jnp.zeros(10), (*data, penalty)).x
    loss = lambda penalties: jnp.sum(jax.vmap(solve)(penalties) ** 2)
    header("10,000 fits that share 5,000 x 10 data", "XLA's memory", "Time")
    for name, function in (("Value", loss), ("Gradient", jax.grad(loss))):
        compiled = jax.jit(function).lower(penalties).compile()
        memory = compiled.memory_analysis().temp_size_in_bytes / 1e6
        row(name, f"{memory:.0f} MB", duration(seconds(functools.partial(compiled, penalties))))


def batches() -> None:
    def in_a_loop(solve: Callable[..., Any], *data: Any) -> list[Any]:
        return [solve(*member) for member in zip(*data, strict=True)]

    header("10 logistic regressions of 1,000 rows", "Batch", "Loop")
    for n in (128, 129, 256, 257):
        solve = jax.jit(lambda *data, n=n: jn.minimize(ridge_logistic, jnp.zeros(n), data).x)
        data = regressions(10, 1000, n)
        calls = jax.jit(jax.vmap(solve)), functools.partial(in_a_loop, solve)
        times = run_times([ready(functools.partial(call, *data)) for call in calls])
        row(f"{n} parameters", *map(duration, times))


def minima() -> None:
    header("Starts, each with a minimum of its own", "distinct_minima")
    for count in (1000, 10_000, 100_000):
        starts = np.random.default_rng(0).integers(-(10**4), 10**4, (count, 2)) + 0.1
        _, results = jn.multistart(lambda x: -jnp.sum(jnp.cos(2 * np.pi * x)), starts)
        group = lambda results=results: dataclasses.astuple(jn.distinct_minima(results))
        row(f"{count:,}", duration(run_times([group])[0]))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", os.environ.get("JAX_ENABLE_X64") != "0")
    parts = {part.__name__: part for part in (ode, loose, gradient, batches, minima)}
    for name in sys.argv[1:] or parts:
        parts[name]()
