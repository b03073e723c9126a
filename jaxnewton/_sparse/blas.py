"""SciPy's BLAS and LAPACK, for compiled loops to call on blocks that lie inside a larger array.

Every argument is an address, as Fortran has it.
"""

from typing import Any

import llvmlite.binding
from numba import types
from numba.extending import get_cython_function_address


def _routine(library: str, name: str, arguments: int) -> Any:
    # Linked by name and not by address, so that Numba can cache the callers on disk.
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"jaxnewton_{name}", address)
    return types.ExternalFunction(f"jaxnewton_{name}", types.void(*[types.intp] * arguments))


gemm = _routine("blas", "dgemm", 13)
symm = _routine("blas", "dsymm", 12)
syrk = _routine("blas", "dsyrk", 10)
trsm = _routine("blas", "dtrsm", 11)
potrf = _routine("lapack", "dpotrf", 5)
potri = _routine("lapack", "dpotri", 5)
