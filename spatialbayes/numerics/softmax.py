"""Sharing each area's total among its pieces in proportion to their rates."""

import math

import numpy as np

from spatialbayes.numerics import Array, kernel
from spatialbayes.numerics.elementary import exp_unguarded
from spatialbayes.numerics.jit import dots


@kernel
def shares(log_rate: Array, starts: Array) -> tuple[Array, Array]:
    """Log-sum-exp and softmax within each run ``starts[i]:starts[i + 1]``."""
    log_total, share = np.empty(starts.shape[0] - 1), np.empty(log_rate.shape[0])
    for run in range(starts.shape[0] - 1):
        own, top = range(np.uint64(starts[run]), np.uint64(starts[run + 1])), -np.inf
        for i in own:
            top = log_rate[i] if log_rate[i] > top else top
        for i in own:
            share[i] = log_rate[i] - top
        log_total[run] = top
    for i in range(share.shape[0]):
        share[i] = exp_unguarded(share[i])
    for run in range(starts.shape[0] - 1):
        own, total = range(np.uint64(starts[run]), np.uint64(starts[run + 1])), 0.0
        for i in own:
            total += share[i]
        inverse = 1.0 / total
        for i in own:
            share[i] *= inverse
        log_total[run] += math.log(total)
    return log_total, share


@kernel
def shares_transposed(by_total: Array, by_share: Array, share: Array, starts: Array) -> Array:
    """Carry gradients in both results of ``shares`` back to the log rates."""
    gradient = np.empty(share.shape[0])
    for run in range(starts.shape[0] - 1):
        first, last = np.uint64(starts[run]), np.uint64(starts[run + 1])
        common = by_total[run]
        if last - first < 12:  # too short to gain from lanes
            for i in range(first, last):
                common -= by_share[i] * share[i]
        else:
            common -= dots(share[first:last], (by_share[first:last],))[0]
        for i in range(first, last):
            gradient[i] = share[i] * (by_share[i] + common)
    return gradient
