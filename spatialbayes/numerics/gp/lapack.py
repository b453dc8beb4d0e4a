"""SciPy's LAPACK from numba, for the routines that numba does not wrap."""

import math

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from spatialbayes.numerics import Array, kernel


def _routine(name: str) -> types.ExternalFunction:
    # Called by name and not by address, so that compiled code can be cached.
    symbol = f"spatialbayes_{name}"
    binding.add_symbol(symbol, get_cython_function_address("scipy.linalg.cython_lapack", name))
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * 5))


_factor, _invert = _routine("dpotrf"), _routine("dpotri")
_UPPER = ord("U")  # to Fortran, our lower triangle


@kernel
def invert(matrix: Array) -> float:
    """Overwrite a lower triangle with the inverse's, and return the log determinant, or NaN."""
    side, size = np.full(1, _UPPER, np.uint8), np.full(1, len(matrix), np.int32)
    status, total = np.zeros(1, np.int32), 0.0
    _factor(side.ctypes, size.ctypes, matrix.ctypes, size.ctypes, status.ctypes)
    if status[0]:
        return math.nan
    for i in range(len(matrix)):
        total += 2.0 * math.log(matrix[i, i])
    _invert(side.ctypes, size.ctypes, matrix.ctypes, size.ctypes, status.ctypes)
    # Reading the arrays here keeps them alive through the calls, which hold only their addresses.
    return total if status[0] == 0 and side[0] and size[0] else math.nan
