"""Overdispersed counts above zero: the second part of a hurdle."""

import math

import numpy as np

from spatialbayes.latent.families.base import (
    LogDensity,
)
from spatialbayes.latent.families.negative_binomial import (
    NegativeBinomial,
    negative_binomial,
    negative_binomial_tails,
)
from spatialbayes.latent.families.poisson import poisson_draw
from spatialbayes.numerics import Array
from spatialbayes.numerics.elementary import logistic
from spatialbayes.numerics.jit import kernel
from spatialbayes.numerics.special import (
    Tails,
    log_complement,
)
from spatialbayes.parameters.priors import Parameter, Prior, Priors


@kernel
def truncated(log_rate: Array, counts: Array, log_exposure: Array, shape: Array) -> LogDensity:
    density, score, by_shape = negative_binomial(log_rate, counts, log_exposure, shape)
    size = 1.0 / shape[0]
    for i in range(log_rate.shape[0]):
        softplus, share = logistic(log_rate[i] + log_exposure[i] + math.log(shape[0]))
        odds = 1.0 / math.expm1(size * softplus)  # of a zero
        density[i] -= log_complement(-size * softplus)
        score[i] -= odds * size * share
        by_shape[0, i] += odds * size * size * (softplus - share)
    return density, score, by_shape


@kernel
def tails(log_rate: float, y: float, log_exposure: float, shape: Array) -> Tails:
    zero, some = negative_binomial_tails(log_rate, 0.0, log_exposure, shape)
    below, above = negative_binomial_tails(log_rate, y, log_exposure, shape)
    if below < above:
        return below + log_complement(zero - below) - some, above - some
    return log_complement(above - some), above - some


class TruncatedNegativeBinomial(NegativeBinomial):
    label, kernel, tails, limits = "TruncatedNegativeBinomial", truncated, tails, (1.0, np.inf)
    equation = "NegativeBinomial(mean = {size} · exp(η), variance = mean + dispersion · mean²) > 0"

    def own_parameters(self, priors: Priors, prefix: str) -> list[Parameter]:
        return [priors.parameter(f"{prefix}dispersion", Prior("Exponential", lam=1.0))]

    def moments(self, predictor: Array, size: Array, shape: Array) -> tuple[Array, Array]:
        mean, variance = super().moments(predictor, np.maximum(size, 1e-100), shape)
        some = -np.expm1(-np.log1p(shape[0] * mean) / shape[0])
        return mean / some, np.maximum((variance + mean**2) / some - (mean / some) ** 2, 0.0)

    def draw(self, rng: np.random.Generator, predictor: Array, size: Array, shape: Array) -> Array:
        """As a Poisson process with a gamma rate: its first event, given one, and then the rest."""
        k = shape[0] + 0 * predictor
        scale = k * np.maximum(size, 1e-100) * np.exp(predictor)
        some = -np.expm1(-np.log1p(scale) / k)
        used = np.expm1(-k * np.log1p(-some * rng.uniform(size=k.shape)))  # by the first event
        rest = np.maximum(scale - used, 0.0) / (1 + used)
        return 1 + poisson_draw(rng, rng.gamma(1 / k + 1, rest))
