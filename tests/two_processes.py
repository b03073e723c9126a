"""One of the two `jax.distributed` processes that test_devices.py starts."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from problems import himmelblau, logistic, logistic_data

import jaxnewton as jn

STARTS = np.random.default_rng(0).uniform(-5, 5, (32, 2))
DATA = logistic_data(200, 3)


def solve(x0):
    return jn.minimize(himmelblau, x0).x


def fit(data):
    return jn.minimize(logistic, jnp.zeros(3), data).x


def main(address, folder, rank):
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    rows = NamedSharding(jax.make_mesh((2,), ("d",)), PartitionSpec("d"))
    spread = lambda array: jax.make_array_from_callback(array.shape, rows, lambda i: array[i])
    with jax.set_mesh(rows.mesh):
        share = jax.jit(jax.vmap(solve))(spread(STARTS)).addressable_data(0)
        fitted = jax.jit(fit)(tuple(map(spread, DATA))).addressable_data(0)
    np.savez(Path(folder) / f"{rank}.npz", share=share, fit=fitted)


if __name__ == "__main__":
    main(*sys.argv[1:])
