"""Call the derivatives in `limit.c`, which need a C compiler and glibc's vector `exp`."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from benchmarks.models import Fits

_FLAGS = "-O3 -march=native -ffast-math -fPIC".split()


def derivatives_in_c(fits: Fits) -> Callable[[], np.ndarray]:
    """A call that evaluates every member at its start. Its results are checked against JAX's."""
    with tempfile.TemporaryDirectory() as folder:
        source, compiled = Path(__file__).with_suffix(".c"), Path(folder, "limit.o")
        library = compiled.with_suffix(".so")
        subprocess.run(["cc", *_FLAGS, "-c", source, "-o", compiled], check=True)
        subprocess.run(["cc", "-shared", compiled, "-o", library, "-lm"], check=True)
        function = getattr(ctypes.CDLL(str(library)), fits.name)
    x, data = (np.ascontiguousarray(array) for array in (fits.x0, *fits.data))
    members, n = x.shape
    out = np.empty((members, (n + 1) * (n + 2) // 2))

    def call() -> np.ndarray:
        function(ctypes.c_long(members), *(ctypes.c_void_p(a.ctypes.data) for a in (x, data, out)))
        return out

    value, gradient = jax.value_and_grad(fits.fun)(x[-1], data[-1])
    upper = jax.hessian(fits.fun)(x[-1], data[-1])[np.triu_indices(n)]
    np.testing.assert_allclose(call()[-1], [value, *gradient, *upper], rtol=1e-9, atol=1e-9)
    return call
