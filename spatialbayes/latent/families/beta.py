"""Shares strictly between 0 and 1."""

import math
from typing import Any

import numpy as np
from scipy import special

from spatialbayes.data import validation
from spatialbayes.data.validation import Namer
from spatialbayes.latent.families.base import (
    Family,
    LogDensity,
    blank,
    other_families,
)
from spatialbayes.numerics import Array
from spatialbayes.numerics.elementary import logistic
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.numerics.jit import kernel
from spatialbayes.numerics.special import (
    Tails,
    beta_tails,
    digamma,
)
from spatialbayes.parameters.priors import Parameter, Prior, Priors


@kernel
def shapes(logit: float, total: float) -> tuple[float, float]:
    """A beta distribution's two shapes, which add up to ``total``."""
    return total * logistic(logit)[1], total * logistic(-logit)[1]


@kernel
def beta(logit: Array, y: Array, size: Array, shape: Array) -> LogDensity:
    """``shape`` is 1 over the sum of the two shapes."""
    density, score, by_shape = blank(logit, shape)
    total = 1.0 / shape[0]
    constant, at_total = math.lgamma(total), digamma(total)
    for i in range(logit.shape[0]):
        (a, b), log_y, log_rest = shapes(logit[i], total), math.log(y[i]), math.log1p(-y[i])
        density[i] = constant - math.lgamma(a) - math.lgamma(b)
        density[i] += (a - 1.0) * log_y + (b - 1.0) * log_rest
        by_a, by_b = log_y - digamma(a), log_rest - digamma(b)
        score[i] = a * b / total * (by_a - by_b)
        by_shape[0, i] = -total * (a * by_a + b * by_b + total * at_total)
    return density, score, by_shape


@kernel
def tails(logit: float, y: float, size: float, shape: Array) -> Tails:
    a, b = shapes(logit, 1.0 / shape[0])
    return beta_tails(a, b, math.log(y) - math.log1p(-y))


def draw_shares(rng: np.random.Generator, logit: Array, dispersion: Array) -> Array:
    tiny = np.finfo(float).tiny
    a, b = (np.maximum(special.expit(sign * logit) / dispersion, tiny) for sign in (1, -1))
    return np.asarray(np.clip(rng.beta(a, b), tiny, 1 - 2.0**-53))


class Beta(Family):
    label, link, kernel, tails = "Beta", "logit", beta, tails
    discrete, limits, ratio = False, (0.0, 1.0), "odds ratio"
    equation = "Beta(mean = logistic(η), sum of shapes = 1 / dispersion)"

    @classmethod
    def validate(cls, y: Array, size: Array, name: str, namer: Namer) -> Array:
        advice = (
            "Divide percentages by 100. For successes out of trials, use family='binomial' or "
            f"'beta_binomial'. {other_families(y)}"
        )
        validation.refuse((y <= 0) | (y >= 1), name, "not strictly between 0 and 1", advice, namer)
        return y

    def own_parameters(self, priors: Priors, prefix: str) -> list[Parameter]:
        validation.spread(self.y)
        return [priors.parameter(f"{prefix}dispersion", Prior("Exponential", lam=2.0))]

    def guess(self) -> tuple[Array, Array]:
        share = 0.99 * self.y + 0.01 * self.y.mean()
        return special.logit(share), np.ones(len(share))

    def level(self) -> float:
        return float(special.logit(self.y.mean()))

    def scatter(self, values: Values) -> Any:
        dispersion = values[self.parameters[0].name]
        return dispersion / (1 + dispersion) / float(np.mean(self.y) * np.mean(1 - self.y))

    def moments(self, predictor: Array, size: Array, shape: Array) -> tuple[Array, Array]:
        share = special.expit(predictor)
        return share, share * (1 - share) * shape[0] / (1 + shape[0])

    def draw(self, rng: np.random.Generator, predictor: Array, size: Array, shape: Array) -> Array:
        return draw_shares(rng, predictor, shape[0])
