"""Which factorisation a dense problem gets."""

from jaxnewton._curvature.dense import Dense
from jaxnewton._curvature.small import MAX_SMALL, Small


def dense_curvature(n: int) -> Dense:
    return Small() if n <= MAX_SMALL else Dense()
