"""Pictures of a solve: its curve, how fast it converged, where it went, and where each start ended.

Each function draws on the `Axes` it is given, or on a new figure, and returns that `Axes`. Nothing
is told apart by hue alone.
"""

try:
    import matplotlib.pyplot  # noqa: F401
except ImportError as error:
    raise ImportError(
        'jaxnewton.plot needs Matplotlib. In a clone of jaxnewton, run: pip install ".[plot]"'
    ) from error

from jaxnewton.plot._basins import basins
from jaxnewton.plot._convergence import convergence
from jaxnewton.plot._curve import curve
from jaxnewton.plot._path import path

__all__ = ["basins", "convergence", "curve", "path"]
