"""The colours, markers and axes that the plots share."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

BLUE, ORANGE = "#0072b2", "#e69f00"
MARKERS = ("o", "s", "^", "D", "P", "*", "h")


def axes_or_new(ax: Any) -> Axes:
    if ax is None:
        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(
            f"ax must be one Matplotlib Axes or None, not a {type(ax).__name__}. "
            "Get one from `fig, ax = plt.subplots()`."
        )
    return ax


def mark(ax: Axes, points: np.ndarray, label: str, marker: str, size: int, fill: str) -> None:
    if len(points):
        ax.plot(*points.T, ls="", marker=marker, ms=size, mfc=fill, mec="black", label=label)
