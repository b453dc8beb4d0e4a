"""Overdispersed counts."""

import math
from typing import Any

import numpy as np

from spatialbayes.latent.families.base import LogDensity, blank, log_factorial
from spatialbayes.latent.families.poisson import Poisson, poisson_draw
from spatialbayes.numerics import Array
from spatialbayes.numerics.elementary import logistic
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.numerics.jit import kernel
from spatialbayes.numerics.special import Tails, beta_tails, digamma
from spatialbayes.parameters.priors import Parameter, Prior, Priors


@kernel
def negative_binomial(
    log_rate: Array, counts: Array, log_exposure: Array, shape: Array
) -> LogDensity:
    """``shape`` is k in variance = mean + k mean^2."""
    density, score, by_shape = blank(log_rate, shape)
    size, log_k = 1.0 / shape[0], math.log(shape[0])
    log_gamma, at_size = math.lgamma(size), digamma(size)
    for i in range(log_rate.shape[0]):
        y, logit = float(counts[i]), log_rate[i] + log_exposure[i] + log_k
        softplus, share = logistic(logit)
        ways = math.lgamma(y + size) - log_gamma - log_factorial(y)
        density[i] = ways + y * logit - (y + size) * softplus
        score[i] = y - (y + size) * share
        by_shape[0, i] = size * (score[i] - size * (digamma(y + size) - at_size - softplus))
    return density, score, by_shape


@kernel
def negative_binomial_tails(log_rate: float, y: float, log_exposure: float, shape: Array) -> Tails:
    return beta_tails(1.0 / shape[0], y + 1.0, -(log_rate + log_exposure + math.log(shape[0])))


class NegativeBinomial(Poisson):
    label, kernel, tails = "NegativeBinomial", negative_binomial, negative_binomial_tails
    equation = "NegativeBinomial(mean = {size} · exp(η), variance = mean + overdispersion · mean²)"

    def own_parameters(self, priors: Priors, prefix: str) -> list[Parameter]:
        return [priors.parameter(f"{prefix}overdispersion", Prior("Exponential", lam=1.0))]

    def guess(self) -> tuple[Array, Array]:
        predictor, weight = super().guess()
        return predictor, weight / (1.0 + 0.5 * weight)

    def scatter(self, values: Values) -> Any:
        return values[self.parameters[0].name]

    def moments(self, predictor: Array, size: Array, shape: Array) -> tuple[Array, Array]:
        mean = size * np.exp(predictor)
        return mean, mean + shape[0] * mean**2

    def draw(self, rng: np.random.Generator, predictor: Array, size: Array, shape: Array) -> Array:
        return poisson_draw(rng, rng.gamma(1 / shape[0], shape[0] * size * np.exp(predictor)))
