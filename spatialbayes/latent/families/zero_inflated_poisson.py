"""Poisson counts with extra zeros."""

import math

import numpy as np

from spatialbayes.latent.families.base import LogDensity
from spatialbayes.latent.families.poisson import Poisson, poisson, poisson_tails
from spatialbayes.numerics import Array
from spatialbayes.numerics.jit import kernel
from spatialbayes.numerics.special import Tails, log_sum
from spatialbayes.parameters.priors import UNIT, Parameter, Prior, Priors


@kernel
def zero_inflated_poisson(
    log_rate: Array, counts: Array, log_exposure: Array, shape: Array
) -> LogDensity:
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


@kernel
def zero_inflated_tails(log_rate: float, y: float, log_exposure: float, shape: Array) -> Tails:
    (below, above), rest = poisson_tails(log_rate, y, log_exposure, shape), math.log1p(-shape[0])
    return log_sum(math.log(shape[0]), rest + below), rest + above


class ZeroInflatedPoisson(Poisson):
    label, kernel, tails = "ZeroInflatedPoisson", zero_inflated_poisson, zero_inflated_tails
    equation = "0 with zero_probability, else Poisson({size} · exp(η))"

    def own_parameters(self, priors: Priors, prefix: str) -> list[Parameter]:
        return [priors.parameter(f"{prefix}zero_probability", Prior("Beta", alpha=1, beta=1), UNIT)]

    def guess(self) -> tuple[Array, Array]:
        predictor, weight = super().guess()
        return np.where(self.y > 0, predictor, self.level()), np.where(self.y > 0, weight, 0.1)

    def moments(self, predictor: Array, size: Array, shape: Array) -> tuple[Array, Array]:
        rate = size * np.exp(predictor)
        return (1 - shape[0]) * rate, (1 - shape[0]) * rate * (1 + shape[0] * rate)

    def draw(self, rng: np.random.Generator, predictor: Array, size: Array, shape: Array) -> Array:
        return super().draw(rng, predictor, size, shape) * (rng.random(predictor.shape) >= shape[0])
