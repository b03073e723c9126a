"""Compiled batches whose objective XLA must evaluate. Run it at two commits to compare them.

python -m benchmarks.through_xla
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxnewton as jn

TIMES = np.linspace(0, 5, 20)
COUPLINGS = np.random.default_rng(0).normal(size=(3, 4, 4))
COUPLINGS = (COUPLINGS + COUPLINGS.transpose(0, 2, 1)) / 8


def levels(p: Any) -> Any:
    return jnp.linalg.eigvalsh(jnp.diag(jnp.arange(4.0)) + jnp.tensordot(p, COUPLINGS, 1))


def called_back(p: Any) -> Any:
    decay = lambda p: np.asarray(p)[..., :1] * np.exp(-np.asarray(p)[..., 1:] * TIMES)
    shape = jax.ShapeDtypeStruct(TIMES.shape, p.dtype)
    return jax.pure_callback(decay, shape, p, vmap_method="expand_dims")


def workloads() -> dict[str, tuple[Any, Any]]:
    rng = np.random.default_rng(1)
    spectra = jax.vmap(levels)(rng.uniform(0.8, 1.2, (2000, 3)))
    decays = rng.normal(3 * np.exp(-TIMES / 2), 0.1, (20, len(TIMES)))
    squares = lambda model: lambda p, y: jnp.sum((model(p) - y) ** 2)
    penalised = lambda p, y: squares(levels)(p, y) + jnp.sum((p - 1) ** 2) / 100
    return {
        "2,000 fits of eigenvalues": (lambda y: jn.minimize(penalised, jnp.ones(3), y), spectra),
        "The same by least squares": (
            lambda y: jn.least_squares(lambda p: levels(p) - y, jnp.ones(3)),
            spectra,
        ),
        "20 fits through a callback": (
            lambda y: jn.minimize(squares(called_back), jnp.ones(2), y, jac="fd"),
            decays,
        ),
    }


def main() -> None:
    from benchmarks.timing import duration, header, row, run_times, seconds

    jax.config.update("jax_enable_x64", True)
    header("Work", "First call", "Under jit", "Eagerly", "Successes")
    for name, (solve, data) in workloads().items():
        calls = [
            lambda f=f, data=data: f(data) for f in (jax.jit(jax.vmap(solve)), jax.vmap(solve))
        ]
        first = seconds(calls[0])
        share = f"{calls[1]().success.mean():.1%}"
        row(name, duration(first), *map(duration, run_times(calls)), share)


if __name__ == "__main__":
    main()
