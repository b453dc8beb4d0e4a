"""Measurements with normal noise."""

import math
from typing import Any

import numpy as np

from spatialbayes.data import validation
from spatialbayes.data.validation import Namer
from spatialbayes.latent.families.base import Family, LogDensity, blank
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.numerics.jit import kernel
from spatialbayes.parameters.priors import Parameter, Prior, Priors


@kernel
def gaussian(mean: Array, response: Array, size: Array, shape: Array) -> LogDensity:
    """``shape`` is the sd."""
    density, score, by_shape = blank(mean, shape)
    inverse, constant = 1.0 / shape[0], -math.log(shape[0]) - 0.5 * math.log(2.0 * math.pi)
    for i in range(mean.shape[0]):
        z = (response[i] - mean[i]) * inverse
        density[i], score[i] = constant - 0.5 * z * z, z * inverse
        by_shape[0, i] = (z * z - 1.0) * inverse
    return density, score, by_shape


class Gaussian(Family):
    label, link, kernel, discrete = "Normal", "identity", gaussian, False
    equation = "Normal(η, noise_sd²)"
    longest_step = np.inf

    @classmethod
    def validate(cls, y: Array, size: Array, name: str, namer: Namer) -> Array:
        return y

    def own_parameters(self, priors: Priors, prefix: str) -> list[Parameter]:
        self.noise, self.unit = f"{prefix}noise_sd", validation.spread(self.y)
        return [priors.parameter(self.noise, Prior("HalfNormal", sigma=self.unit))]

    def guess(self) -> tuple[Array, Array]:
        return self.y, np.full(len(self.y), self.unit**-2)

    def level(self) -> float:
        return float(self.y.mean())

    def scatter(self, values: Values) -> Any:
        return values[self.parameters[0].name] ** 2

    def moments(self, predictor: Array, size: Array, shape: Array) -> tuple[Array, Array]:
        return predictor, np.broadcast_to(shape[0] ** 2, predictor.shape)

    def draw(self, rng: np.random.Generator, predictor: Array, size: Array, shape: Array) -> Array:
        return rng.normal(predictor, shape[0])
