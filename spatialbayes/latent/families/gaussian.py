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
from spatialbayes.numerics.special import Tails, normal_tails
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


@kernel
def gaussian_tails(mean: float, y: float, size: float, shape: Array) -> Tails:
    return normal_tails((y - mean) / shape[0])


@kernel
def known_sd(mean: Array, response: Array, sd: Array, shape: Array) -> LogDensity:
    density, score, by_shape = blank(mean, shape)
    for i in range(mean.shape[0]):
        z = (response[i] - mean[i]) / sd[i]
        density[i] = -0.5 * (z * z + math.log(2.0 * math.pi * sd[i] * sd[i]))
        score[i] = z / sd[i]
    return density, score, by_shape


@kernel
def known_sd_tails(mean: float, y: float, sd: float, shape: Array) -> Tails:
    return normal_tails((y - mean) / sd)


class Gaussian(Family):
    label, link, kernel, discrete = "Normal", "identity", gaussian, False
    equation = "Normal(η, noise_sd²)"
    tails, limits, normal, ratio = gaussian_tails, (-np.inf, np.inf), True, None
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


class KnownSd(Gaussian):
    """Estimates with their own standard errors, as in Fay and Herriot's model."""

    kernel, tails, sized_by = known_sd, known_sd_tails, "known_sd"
    equation = "Normal(η, {size}²)"

    def own_parameters(self, priors: Priors, prefix: str) -> list[Parameter]:
        self.unit = validation.spread(self.y)
        return []

    def guess(self) -> tuple[Array, Array]:
        return self.y, self.size**-2

    def scatter(self, values: Values) -> Any:
        return 0.0

    def moments(self, predictor: Array, size: Array, shape: Array) -> tuple[Array, Array]:
        return predictor, np.broadcast_to(size**2, predictor.shape)

    def draw(self, rng: np.random.Generator, predictor: Array, size: Array, shape: Array) -> Array:
        return rng.normal(predictor, size)
