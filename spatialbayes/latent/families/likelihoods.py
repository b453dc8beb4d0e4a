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


@numba.njit(cache=True, error_model="numpy")
def gaussian(mean: Array, response: Array, size: Array, shape: Array) -> Terms:
    """``shape`` is the sd."""
    density, score, by_shape = _blank(mean, shape)
    inverse, constant = 1.0 / shape[0], -math.log(shape[0]) - 0.5 * math.log(2.0 * math.pi)
    for i in range(mean.shape[0]):
        z = (response[i] - mean[i]) * inverse
        density[i], score[i] = constant - 0.5 * z * z, z * inverse
        by_shape[0, i] = (z * z - 1.0) * inverse
    return density, score, by_shape


@numba.njit(cache=True, error_model="numpy")
def _digamma(x: float) -> float:
    total = 0.0
    while x < 10.0:
        total, x = total - 1.0 / x, x + 1.0
    f = 1.0 / (x * x)
    tail = f * (1 / 12 - f * (1 / 120 - f * (1 / 252 - f * (1 / 240 - f / 132))))
    return total + math.log(x) - 0.5 / x - tail


@numba.njit(cache=True, error_model="numpy")
def negative_binomial(log_rate: Array, counts: Array, log_exposure: Array, shape: Array) -> Terms:
    """``shape`` is k in variance = mean + k mean^2."""
    density, score, by_shape = _blank(log_rate, shape)
    size, log_k = 1.0 / shape[0], math.log(shape[0])
    log_gamma, digamma = math.lgamma(size), _digamma(size)
    for i in range(log_rate.shape[0]):
        y, logit = float(counts[i]), log_rate[i] + log_exposure[i] + log_k
        softplus, share = logistic(logit)
        ways = math.lgamma(y + size) - log_gamma - _log_factorial(y)
        density[i] = ways + y * logit - (y + size) * softplus
        score[i] = y - (y + size) * share
        by_shape[0, i] = size * (score[i] - size * (_digamma(y + size) - digamma - softplus))
    return density, score, by_shape


@numba.njit(cache=True, error_model="numpy")
def zero_inflated_poisson(
    log_rate: Array, counts: Array, log_exposure: Array, shape: Array
) -> Terms:
    """``shape`` is the probability of a structural zero."""
    density, score, by_shape = poisson(log_rate, counts, log_exposure, shape)
    zero, log_rest = shape[0], math.log1p(-shape[0])
    for i in range(log_rate.shape[0]):
        if counts[i] > 0:
            density[i] += log_rest
            by_shape[0, i] = -1.0 / (1.0 - zero)
        else:
            chance = math.exp(density[i])
            total = zero + (1.0 - zero) * chance
            density[i], by_shape[0, i] = math.log(total), (1.0 - chance) / total
            score[i] = score[i] * (1.0 - zero) * chance / total if chance > 0.0 else 0.0
    return density, score, by_shape


@numba.njit(cache=True, error_model="numpy")
def ordinal(latent: Array, classes: Array, size: Array, shape: Array) -> Terms:
    """Cumulative logit for classes 0, 1, ... ``shape`` is the cutpoints after the first, at 0."""
    density, score, by_shape = _blank(latent, shape)
    cuts = np.zeros(shape.shape[0] + 1)
    cuts[1:] = shape
    gaps = cuts[1:] - cuts[:-1]
    # P(class) = P(below its top) P(above its bottom) (1 - exp(-gap)), which never cancels.
    log_width, by_gap = np.log(-np.expm1(-gaps)), 1.0 / np.expm1(gaps)
    for i in range(latent.shape[0]):
        k, value, by_top, by_bottom = int(classes[i]), 0.0, 0.0, 0.0
        if k < cuts.shape[0]:
            softplus, by_top = logistic(latent[i] - cuts[k])
            value -= softplus
        if k > 0:
            softplus, below = logistic(cuts[k - 1] - latent[i])
            value, by_bottom = value - softplus, -below
        score[i] = -by_top - by_bottom
        if 0 < k < cuts.shape[0]:
            value += log_width[k - 1]
            by_shape[k - 1, i], by_bottom = by_top + by_gap[k - 1], by_bottom - by_gap[k - 1]
        if k > 1:
            by_shape[k - 2, i] = by_bottom
        density[i] = value
    return density, score, by_shape
