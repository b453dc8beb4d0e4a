"""Positive amounts whose logarithm is normal."""

import math
from typing import Any

import numpy as np

from spatialbayes.data import validation
from spatialbayes.latent.families.base import (
    LogDensity,
)
from spatialbayes.latent.families.gamma import Gamma
from spatialbayes.latent.families.gaussian import gaussian
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.numerics.jit import kernel
from spatialbayes.numerics.special import (
    Tails,
    normal_tails,
)
from spatialbayes.parameters.priors import Parameter, Prior, Priors


@kernel
def lognormal(log_rate: Array, y: Array, log_exposure: Array, shape: Array) -> LogDensity:
    """``shape`` is the sd of the logarithm."""
    log_y = np.log(y)
    density, score, by_shape = gaussian(log_rate, log_y - log_exposure, log_exposure, shape)
    return density - log_y, score, by_shape


@kernel
def tails(log_rate: float, y: float, log_exposure: float, shape: Array) -> Tails:
    return normal_tails((math.log(y) - log_rate - log_exposure) / shape[0])


class Lognormal(Gamma):
    label, kernel, tails, longest_step = "LogNormal", lognormal, tails, np.inf
    equation = "LogNormal(median = {size} · exp(η), sd of the log = dispersion)"

    def own_parameters(self, priors: Priors, prefix: str) -> list[Parameter]:
        self.noise, self._spread = f"{prefix}dispersion", validation.spread(np.log(self.y))
        return [priors.parameter(self.noise, Prior("HalfNormal", sigma=self._spread))]

    def guess(self) -> tuple[Array, Array]:
        return np.log(self.y / self.size), np.full(len(self.y), self._spread**-2)

    def level(self) -> float:
        return float(np.mean(np.log(self.y / self.size)))

    def scatter(self, values: Values) -> Any:
        return values[self.parameters[0].name] ** 2

    def moments(self, predictor: Array, size: Array, shape: Array) -> tuple[Array, Array]:
        mean = size * np.exp(predictor + shape[0] ** 2 / 2)
        return mean, mean**2 * np.expm1(shape[0] ** 2)

    def draw(self, rng: np.random.Generator, predictor: Array, size: Array, shape: Array) -> Array:
        return size * np.exp(rng.normal(predictor, shape[0]))
