"""exp and log1p on the ranges that the kernels need, as polynomials.

LLVM vectorises these, which it cannot do with calls to the C library. They are accurate to a few
units in the last place, and several times faster in a loop.
"""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

_EXP = tuple(1.0 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_EVEN = tuple(2.0 / k for k in range(29, 0, -4))
_ATANH_ODD = tuple(2.0 / k for k in range(31, 0, -4))
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.4286068203094173e-06  # the first is exact in few bits

FUSED = {"contract"}  # multiply-add only: the order of operations matters here


@intrinsic
def _power_of_two(context: Any, exponent: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = ir.IntType(64)
        biased = builder.add(builder.sext(arguments[0], whole), whole(1023))
        return builder.bitcast(builder.shl(biased, whole(52)), ir.DoubleType())

    return numba.float64(numba.int32), build


@numba.njit(inline="always", fastmath=FUSED)
def exp_below_zero(x: float) -> float:
    """``exp(x)`` for x <= 0. It stops falling at exp(-700)."""
    x = -700.0 if x < -700.0 else x
    doublings = np.floor(x * (1.0 / math.log(2.0)) + 0.5)
    rest, total = x - doublings * _LN2_HIGH - doublings * _LN2_LOW, 0.0
    for k in range(len(_EXP)):
        total = total * rest + _EXP[k]
    return total * _power_of_two(np.int32(doublings))


@numba.njit(inline="always", fastmath=FUSED, error_model="numpy")
def logistic(x: float) -> tuple[float, float]:
    """``log(1 + exp(x))`` and its derivative."""
    small = exp_below_zero(-abs(x))
    ratio, even, odd = small / (2.0 + small), 0.0, 0.0  # log(1 + small) = 2 atanh(ratio)
    square = ratio * ratio
    for k in range(len(_ATANH_EVEN)):  # two short loops, which LLVM unrolls
        even = even * (square * square) + _ATANH_EVEN[k]
    for k in range(len(_ATANH_ODD)):
        odd = odd * (square * square) + _ATANH_ODD[k]
    total = even + square * odd
    return (x if x > 0.0 else 0.0) + total * ratio, (1.0 if x > 0.0 else small) / (1.0 + small)
