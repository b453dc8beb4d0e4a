"""Kernels for count likelihoods, each giving a value and its derivative in one pass."""

import math

import numba
import numpy as np

from spatialbayes.numerics import Array

# The data are swappable, so these constants are met at every gradient; a table makes them free.
_LOG_FACTORIALS = np.array([math.lgamma(count + 1.0) for count in range(1024)])


@numba.njit(cache=True)
def _log_factorial(count: float) -> float:
    if 0.0 <= count < 1024.0:
        return float(_LOG_FACTORIALS[int(count)])
    return math.lgamma(count + 1.0)


@numba.njit(cache=True)
def binomial(logit: Array, successes: Array, trials: Array) -> tuple[Array, Array]:
    """Binomial log probabilities and their derivatives in the logit."""
    density, score = np.empty(logit.shape[0]), np.empty(logit.shape[0])
    for i in range(logit.shape[0]):
        eta, y, n = logit[i], float(successes[i]), float(trials[i])
        small = math.exp(-abs(eta))
        ways = _log_factorial(n) - _log_factorial(y) - _log_factorial(n - y)
        density[i] = ways + y * eta - n * (max(eta, 0.0) + math.log(1.0 + small))
        score[i] = y - n * (1.0 if eta > 0.0 else small) / (1.0 + small)
    return density, score


@numba.njit(cache=True)
def poisson(log_mean: Array, counts: Array) -> tuple[Array, Array]:
    """Poisson log probabilities and their derivatives in the log mean."""
    density, score = np.empty(log_mean.shape[0]), np.empty(log_mean.shape[0])
    for i in range(log_mean.shape[0]):
        mean, y = math.exp(log_mean[i]), float(counts[i])
        density[i] = y * log_mean[i] - mean - _log_factorial(y)
        score[i] = y - mean
    return density, score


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
