"""The entries of a model's Hessian that a solve must carry: one triangle, without the holes."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnewton._cpu.graph import Node


class Storage:
    """`present` marks the entries of a matrix, or of a stack of them, that may not be zero.

    Where an entry and its mirror image are both present they are equal. The diagonals come first.
    """

    def __init__(self, present: np.ndarray) -> None:
        diagonal = np.broadcast_to(np.eye(present.shape[-1], dtype=bool), present.shape)
        parts = np.nonzero(diagonal), np.nonzero(np.triu(present, 1))
        self.stored = tuple(map(np.concatenate, zip(*parts, strict=True)))
        self.count = len(self.stored[0])
        # Where each entry is stored. A hole reads a zero, which follows the last.
        places = np.full(present.shape, self.count, np.int32)
        places[self.stored] = np.arange(self.count)
        self.places = np.where(np.tril(present, -1), places.swapaxes(-1, -2), places)

    def nodes(self, stored: np.ndarray, hole: Node) -> np.ndarray:
        nodes: np.ndarray = np.array([*stored, hole])[self.places]
        return nodes

    def matrix(self, stored: Array) -> Array:
        """Further axes of `stored` stay last."""
        padded = jnp.concatenate([stored, jnp.zeros_like(stored[:1])])
        return padded.at[self.places].get(mode="promise_in_bounds", wrap_negative_indices=False)
