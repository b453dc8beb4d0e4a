"""Positive amounts whose sd is proportional to their mean."""

import math
from typing import Any

import numpy as np

from spatialbayes.data import validation
from spatialbayes.data.validation import Namer
from spatialbayes.latent.families.base import (
    Family,
    LogDensity,
    blank,
    other_families,
)
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.numerics.jit import kernel
from spatialbayes.numerics.special import (
    Tails,
    digamma,
    gamma_tails,
)
from spatialbayes.parameters.priors import Parameter, Prior, Priors


@kernel
def gamma(log_rate: Array, y: Array, log_exposure: Array, shape: Array) -> LogDensity:
    """``shape`` is the squared coefficient of variation."""
    density, score, by_shape = blank(log_rate, shape)
    a = 1.0 / shape[0]
    constant, by_a = a * math.log(a) - math.lgamma(a), math.log(a) + 1.0 - digamma(a)
    for i in range(log_rate.shape[0]):
        log_y = math.log(y[i])
        log_ratio = log_y - log_rate[i] - log_exposure[i]
        ratio = math.exp(log_ratio)
        density[i], score[i] = constant + a * (log_ratio - ratio) - log_y, a * (ratio - 1.0)
        by_shape[0, i] = -a * a * (by_a + log_ratio - ratio)
    return density, score, by_shape


@kernel
def tails(log_rate: float, y: float, log_exposure: float, shape: Array) -> Tails:
    return gamma_tails(1.0 / shape[0], math.log(y / shape[0]) - log_rate - log_exposure)


class Gamma(Family):
    label, link, kernel, tails, sized_by = "Gamma", "log", gamma, tails, "exposure"
    discrete, ratio = False, "ratio of means"
    equation = "Gamma(mean = {size} · exp(η), variance = dispersion · mean²)"

    @classmethod
    def validate(cls, y: Array, size: Array, name: str, namer: Namer) -> Array:
        advice = f"The {cls.label} family is positive. {other_families(y)}"
        validation.refuse(y <= 0, name, "zero or negative", advice, namer)
        return y

    def own_parameters(self, priors: Priors, prefix: str) -> list[Parameter]:
        validation.spread(self.y)
        return [priors.parameter(f"{prefix}dispersion", Prior("Exponential", lam=1.0))]

    def guess(self) -> tuple[Array, Array]:
        return np.maximum(np.log(self.y / self.size), self.level() - 5), np.ones(len(self.y))

    def level(self) -> float:
        return float(np.log(self.y.sum() / self.size.sum()))

    def scatter(self, values: Values) -> Any:
        return values[self.parameters[0].name]

    def moments(self, predictor: Array, size: Array, shape: Array) -> tuple[Array, Array]:
        mean = size * np.exp(predictor)
        return mean, shape[0] * mean**2

    def draw(self, rng: np.random.Generator, predictor: Array, size: Array, shape: Array) -> Array:
        drawn = rng.gamma(1 / shape[0], shape[0] * size * np.exp(predictor))
        return np.maximum(drawn, np.finfo(float).tiny * (size > 0))  # a tiny shape underflows
