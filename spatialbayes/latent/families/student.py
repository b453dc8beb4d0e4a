"""Measurements with outliers."""

import math

import numpy as np

from spatialbayes.data import validation
from spatialbayes.latent.families.base import (
    LogDensity,
    blank,
)
from spatialbayes.latent.families.gaussian import Gaussian
from spatialbayes.numerics import Array
from spatialbayes.numerics.jit import kernel
from spatialbayes.numerics.special import (
    Tails,
    beta_tails,
    digamma,
    log_beta,
    log_complement,
)
from spatialbayes.parameters.priors import Excess, Parameter, Prior, Priors


@kernel
def student(mean: Array, y: Array, size: Array, shape: Array) -> LogDensity:
    """``shape`` is the scale and the degrees of freedom."""
    density, score, by_shape = blank(mean, shape)
    scale, nu = shape[0], shape[1]
    constant = -log_beta(0.5 * nu, 0.5) - 0.5 * math.log(nu) - math.log(scale)
    by_nu = 0.5 * (digamma(0.5 * nu + 0.5) - digamma(0.5 * nu))
    for i in range(mean.shape[0]):
        z = (y[i] - mean[i]) / scale
        spread, pull = math.log1p(z * z / nu), (nu + 1.0) * z / (nu + z * z)
        density[i], score[i] = constant - 0.5 * (nu + 1.0) * spread, pull / scale
        by_shape[0, i] = (pull * z - 1.0) / scale
        by_shape[1, i] = by_nu - 0.5 * spread + 0.5 * (pull * z - 1.0) / nu
    return density, score, by_shape


@kernel
def tails(mean: float, y: float, size: float, shape: Array) -> Tails:
    z = (y - mean) / shape[0]
    far = beta_tails(0.5 * shape[1], 0.5, math.log(shape[1]) - 2.0 * math.log(abs(z)))[0]
    far -= math.log(2.0)
    return (far, log_complement(far)) if z < 0.0 else (log_complement(far), far)


class Student(Gaussian):
    """Its degrees of freedom exceed 2, so that predictions have an sd."""

    label, kernel, tails, normal, nodes = "StudentT", student, tails, False, 41
    heavy_tails = True
    equation = "StudentT(degrees_of_freedom, location = η, scale = dispersion)"

    def own_parameters(self, priors: Priors, prefix: str) -> list[Parameter]:
        self.unit = self.longest_step = validation.spread(self.y)
        name, usual = f"{prefix}degrees_of_freedom", Prior("Gamma", alpha=2, beta=0.1)
        excess = priors.parameter(f"{name}_above_2", usual)
        return [
            priors.parameter(f"{prefix}dispersion", Prior("HalfNormal", sigma=self.unit)),
            Excess(name, excess.prior, excess.name, (2.0, np.inf)),
        ]

    def peak(self, y: Array, shape: Array) -> tuple[Array, Array] | None:
        return y, shape[0]

    def moments(self, predictor: Array, size: Array, shape: Array) -> tuple[Array, Array]:
        variance = shape[0] ** 2 * shape[1] / (shape[1] - 2)
        return predictor, np.broadcast_to(variance, predictor.shape)

    def draw(self, rng: np.random.Generator, predictor: Array, size: Array, shape: Array) -> Array:
        return predictor + shape[0] * rng.standard_t(shape[1], predictor.shape)
