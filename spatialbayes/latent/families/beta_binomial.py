"""Overdispersed successes out of trials."""

import math
from typing import Any

import numpy as np
from scipy import special

from spatialbayes.errors import DataError
from spatialbayes.latent.families.base import (
    LogDensity,
    blank,
    log_factorial,
)
from spatialbayes.latent.families.beta import draw_shares, shapes
from spatialbayes.latent.families.binomial import Binomial
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.numerics.jit import kernel
from spatialbayes.numerics.special import (
    Tails,
    digamma,
    log_beta,
    log_complement,
    log_sum,
)
from spatialbayes.parameters.priors import Parameter, Prior, Priors


@kernel
def _log_mass(y: float, n: float, a: float, b: float) -> float:
    ways = log_factorial(n) - log_factorial(y) - log_factorial(n - y)
    return ways + log_beta(y + a, n - y + b) - log_beta(a, b)


@kernel
def beta_binomial(logit: Array, successes: Array, trials: Array, shape: Array) -> LogDensity:
    """``shape`` is 1 over the sum of the beta's shapes."""
    density, score, by_shape = blank(logit, shape)
    total = 1.0 / shape[0]
    for i in range(logit.shape[0]):
        (a, b), y, n = shapes(logit[i], total), float(successes[i]), float(trials[i])
        by_a, by_b = digamma(y + a) - digamma(a), digamma(n - y + b) - digamma(b)
        density[i], score[i] = _log_mass(y, n, a, b), a * b / total * (by_a - by_b)
        both = digamma(total) - digamma(n + total)
        by_shape[0, i] = -total * (a * by_a + b * by_b + total * both)
    return density, score, by_shape


@kernel
def _up_to(y: float, n: float, a: float, b: float) -> float:
    term = total = _log_mass(0.0, n, a, b)
    for k in range(int(y)):
        term += math.log((n - k) * (k + a) / ((k + 1.0) * (n - k - 1.0 + b)))
        total = log_sum(total, term)
    return total


@kernel
def tails(logit: float, y: float, trials: float, shape: Array) -> Tails:
    if y >= trials:
        return 0.0, -math.inf
    a, b = shapes(logit, 1.0 / shape[0])
    below = _up_to(y, trials, a, b)
    return below, log_complement(below) if below < -1e-3 else _up_to(trials - y - 1.0, trials, b, a)


class BetaBinomial(Binomial):
    label, kernel, tails = "BetaBinomial", beta_binomial, tails
    equation = "BetaBinomial({size}, mean share = logistic(η), sum of shapes = 1 / dispersion)"

    def own_parameters(self, priors: Priors, prefix: str) -> list[Parameter]:
        if self.size.max() <= 1:
            raise DataError("One trial cannot be overdispersed. Give trials=, or use 'binomial'.")
        return [priors.parameter(f"{prefix}dispersion", Prior("Exponential", lam=2.0))]

    def guess(self) -> tuple[Array, Array]:
        predictor, weight = super().guess()
        return predictor, weight / (1.0 + 0.5 * weight)

    def scatter(self, values: Values) -> Any:
        dispersion, share = values[self.parameters[0].name], special.expit(self.level())
        return dispersion / (1 + dispersion) / float(share * (1 - share))

    def moments(self, predictor: Array, size: Array, shape: Array) -> tuple[Array, Array]:
        mean, variance = super().moments(predictor, size, shape)
        return mean, variance * (1 + size * shape[0]) / (1 + shape[0])

    def draw(self, rng: np.random.Generator, predictor: Array, size: Array, shape: Array) -> Array:
        return rng.binomial(np.asarray(size, np.int64), draw_shares(rng, predictor, shape[0]))
