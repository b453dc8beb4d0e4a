"""Successes out of trials."""

import numpy as np
from scipy import special

from spatialbayes.data import validation
from spatialbayes.data.validation import Namer
from spatialbayes.latent.families.base import Family, LogDensity, blank, log_factorial
from spatialbayes.numerics import Array
from spatialbayes.numerics.elementary import logistic
from spatialbayes.numerics.jit import kernel
from spatialbayes.numerics.special import Tails, beta_tails


@kernel
def binomial(logit: Array, successes: Array, trials: Array, shape: Array) -> LogDensity:
    density, score, by_shape = blank(logit, shape)
    for i in range(logit.shape[0]):
        y, n = float(successes[i]), float(trials[i])
        softplus, probability = logistic(logit[i])
        density[i], score[i] = y * logit[i] - n * softplus, y - n * probability
    for i in range(logit.shape[0]):  # apart, so that the first loop has no branch
        y, n = float(successes[i]), float(trials[i])
        if n != 1.0 or y * (1.0 - y) != 0.0:
            density[i] += log_factorial(n) - log_factorial(y) - log_factorial(n - y)
    return density, score, by_shape


@kernel
def binomial_tails(logit: float, y: float, trials: float, shape: Array) -> Tails:
    return (0.0, -np.inf) if y >= trials else beta_tails(trials - y, y + 1.0, -logit)


class Binomial(Family):
    label, link, kernel, sized_by = "Binomial", "logit", binomial, "trials"
    tails, ratio = binomial_tails, "odds ratio"
    equation = "Binomial({size}, logistic(η))"

    @classmethod
    def validate(cls, y: Array, size: Array, name: str, namer: Namer) -> Array:
        y = super().validate(y, size, name, namer)
        validation.refuse(y > size, name, "above the number of trials", "Check trials=.", namer)
        return y

    def guess(self) -> tuple[Array, Array]:
        share = (self.y + 0.5) / (self.size + 1.0)
        return special.logit(share), self.size * share * (1 - share)

    def level(self) -> float:
        return float(special.logit((self.y.sum() + 0.5) / (self.size.sum() + 1.0)))

    def moments(self, predictor: Array, size: Array, shape: Array) -> tuple[Array, Array]:
        share = special.expit(predictor)
        return size * share, size * share * (1 - share)

    def draw(self, rng: np.random.Generator, predictor: Array, size: Array, shape: Array) -> Array:
        return rng.binomial(np.asarray(size, dtype=np.int64), special.expit(predictor))
