"""Cheap exponentials and logarithms for the kernels.

exp and log1p are polynomials on the ranges needed. LLVM vectorises these, which it cannot do with
calls to the C library. They are accurate to a few units in the last place, and several times faster
in a loop.
"""

import math

import numpy as np

from spatialbayes.numerics import Array
from spatialbayes.numerics.jit import fma, kernel

_EXP = tuple(1.0 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_EVEN = tuple(2.0 / k for k in range(29, 0, -4))
_ATANH_ODD = tuple(2.0 / k for k in range(31, 0, -4))
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.4286068203094173e-06  # the first is exact in few bits


@kernel(inline="always")
def exp_unguarded(x: float) -> float:
    """``exp(x)`` for x up to 709, and nonsense beyond. It stops falling at exp(-700)."""
    x = -700.0 if x < -700.0 else x
    doublings = np.floor(fma(x, 1.0 / math.log(2.0), 0.5))
    rest, total = fma(doublings, -_LN2_LOW, fma(doublings, -_LN2_HIGH, x)), 0.0
    for k in range(len(_EXP)):
        total = fma(total, rest, _EXP[k])
    return total * np.int64((np.int32(doublings) + 1023) << 52).view(np.float64)  # a power of two


@kernel(inline="always")
def exp(x: float) -> float:
    """It stops falling at exp(-700), and is infinite above exp(709)."""
    return math.inf if x > 709.0 else exp_unguarded(709.0 if x > 709.0 else x)


@kernel(inline="always")
def logistic(x: float) -> tuple[float, float]:
    """``log(1 + exp(x))`` and its derivative."""
    small = exp_unguarded(-abs(x))
    ratio, even, odd = small / (2.0 + small), 0.0, 0.0  # log(1 + small) = 2 atanh(ratio)
    square = ratio * ratio
    for k in range(len(_ATANH_EVEN)):  # two short loops, which LLVM unrolls
        even = fma(even, square * square, _ATANH_EVEN[k])
    for k in range(len(_ATANH_ODD)):
        odd = fma(odd, square * square, _ATANH_ODD[k])
    softplus = fma(fma(square, odd, even), ratio, x if x > 0.0 else 0.0)
    return softplus, (1.0 if x > 0.0 else small) / (1.0 + small)


@kernel(inline="always")
def log_step(total: float, product: float, factor: float) -> tuple[float, float]:
    """Add ``log(factor)`` to ``total + log(product)``. One logarithm serves many factors."""
    product *= factor
    return (total, product) if 1e-100 < product < 1e100 else (total + np.log(product), 1.0)


@kernel(inline="always")
def log_product(factors: Array) -> float:
    total, product = 0.0, 1.0
    for i in range(len(factors)):
        total, product = log_step(total, product, factors[i])
    return float(total + np.log(product))
