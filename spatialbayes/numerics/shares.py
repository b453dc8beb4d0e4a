"""Sharing each area's total among its pieces in proportion to their rates."""

import math

import numba
import numpy as np

from spatialbayes.numerics import Array


@numba.njit(cache=True, error_model="numpy")
def shares(log_rate: Array, starts: Array) -> tuple[Array, Array]:
    """Log-sum-exp and softmax within each run ``starts[i]:starts[i + 1]``."""
    log_total, share = np.empty(starts.shape[0] - 1), np.empty(log_rate.shape[0])
    for run in range(starts.shape[0] - 1):
        top, total = -np.inf, 0.0
        for i in range(starts[run], starts[run + 1]):
            top = max(top, log_rate[i])
        for i in range(starts[run], starts[run + 1]):
            share[i] = math.exp(log_rate[i] - top)
            total += share[i]
        for i in range(starts[run], starts[run + 1]):
            share[i] /= total
        log_total[run] = top + math.log(total)
    return log_total, share


@numba.njit(cache=True)
def shares_transposed(by_total: Array, by_share: Array, share: Array, starts: Array) -> Array:
    """Carry gradients in both results of ``shares`` back to the log rates."""
    gradient = np.empty(share.shape[0])
    for run in range(starts.shape[0] - 1):
        common = by_total[run]
        for i in range(starts[run], starts[run + 1]):
            common -= by_share[i] * share[i]
        for i in range(starts[run], starts[run + 1]):
            gradient[i] = share[i] * (by_share[i] + common)
    return gradient
