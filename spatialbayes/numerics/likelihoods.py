"""Log likelihoods of independent observations, each with its derivatives in one pass.

Every kernel takes the linear predictor, the response, its size (trials, or log exposure) and the
family's own parameters. It returns the log density, its derivative in the predictor, and a row
of derivatives for each of those parameters.
"""

import math

import numba
import numpy as np

from spatialbayes.numerics import Array
from spatialbayes.numerics.elementary import FUSED, logistic

type Terms = tuple[Array, Array, Array]

# The data are swappable, so these constants are met at every gradient; a table makes them free.
_LOG_FACTORIALS = np.array([math.lgamma(count + 1.0) for count in range(1024)])


@numba.njit(cache=True)
def _log_factorial(count: float) -> float:
    if 0.0 <= count < 1024.0:
        return float(_LOG_FACTORIALS[int(count)])
    return math.lgamma(count + 1.0)


@numba.njit(cache=True)
def _blank(predictor: Array, shape: Array) -> Terms:
    count = predictor.shape[0]
    return np.empty(count), np.empty(count), np.zeros((shape.shape[0], count))


@numba.njit(cache=True, error_model="numpy", fastmath=FUSED)
def binomial(logit: Array, successes: Array, trials: Array, shape: Array) -> Terms:
    density, score, by_shape = _blank(logit, shape)
    for i in range(logit.shape[0]):
        y, n = float(successes[i]), float(trials[i])
        softplus, probability = logistic(logit[i])
        density[i], score[i] = y * logit[i] - n * softplus, y - n * probability
    for i in range(logit.shape[0]):  # apart, so that the first loop has no branch
        y, n = float(successes[i]), float(trials[i])
        if n != 1.0 or y * (1.0 - y) != 0.0:
            density[i] += _log_factorial(n) - _log_factorial(y) - _log_factorial(n - y)
    return density, score, by_shape


@numba.njit(cache=True)
def poisson(log_rate: Array, counts: Array, log_exposure: Array, shape: Array) -> Terms:
    density, score, by_shape = _blank(log_rate, shape)
    for i in range(log_rate.shape[0]):
        y, log_mean = float(counts[i]), log_rate[i] + log_exposure[i]
        mean = math.exp(log_mean)
        density[i] = y * log_mean - mean - _log_factorial(y)
        score[i] = y - mean
    return density, score, by_shape
