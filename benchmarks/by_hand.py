"""Fits by Ceres's TinySolver. It needs a C++ compiler and Debian's `libceres-dev`."""

import ctypes
import functools
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.models import Fits


@functools.cache
def _library() -> ctypes.CDLL:
    source = Path(__file__).with_suffix(".cpp")
    flags = "-O3 -march=native -DNDEBUG -std=c++17 -shared -fPIC -I/usr/include/eigen3".split()
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["g++", *flags, source, "-o", f"{folder}/by_hand.so"], check=True)
        return ctypes.CDLL(f"{folder}/by_hand.so")


def ceres_solver(fits: Fits) -> Callable[[], np.ndarray]:
    fit, y = getattr(_library(), fits.name), np.ascontiguousarray(fits.data[0])

    def solve() -> np.ndarray:
        x = np.array(fits.x0, order="C")
        fit(ctypes.c_long(len(x)), y.ctypes, x.ctypes)
        return x

    return solve
