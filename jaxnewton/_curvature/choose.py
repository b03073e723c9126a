"""Which factorisation a dense problem gets."""

from jaxnewton._curvature.dense import Dense
from jaxnewton._curvature.small import MAX_SMALL, Small


def dense_curvature(n: int, max_small: int = MAX_SMALL) -> Dense:
    return Small() if n <= max_small else Dense()
