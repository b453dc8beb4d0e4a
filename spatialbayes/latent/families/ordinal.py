"""Ordered classes, by a cumulative logit."""

from itertools import pairwise

import numpy as np
from scipy import special

from spatialbayes.backend.ops import Tensor
from spatialbayes.data import validation
from spatialbayes.data.validation import Namer
from spatialbayes.errors import DataError
from spatialbayes.latent.families.base import Family, LogDensity, blank
from spatialbayes.numerics import Array
from spatialbayes.numerics.elementary import logistic
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.numerics.jit import kernel
from spatialbayes.parameters.priors import Increasing, Parameter, Prior, Priors


@kernel
def cumulative_logit(latent: Array, classes: Array, size: Array, shape: Array) -> LogDensity:
    """Cumulative logit for classes 0, 1, ... ``shape`` is the cutpoints after the first, at 0."""
    density, score, by_shape = blank(latent, shape)
    cuts = np.zeros(shape.shape[0] + 1)
    cuts[1:] = shape
    gaps = cuts[1:] - cuts[:-1]
    # P(class) = P(below its top) P(above its bottom) (1 - exp(-gap)), which never cancels.
    log_width, by_gap = np.log(-np.expm1(-gaps)), 1.0 / np.expm1(gaps)
    for i in range(latent.shape[0]):
        k, value, by_top, by_bottom = int(classes[i]), 0.0, 0.0, 0.0
        if k < cuts.shape[0]:
            softplus, by_top = logistic(latent[i] - cuts[k])
            value -= softplus
        if k > 0:
            softplus, below = logistic(cuts[k - 1] - latent[i])
            value, by_bottom = value - softplus, -below
        score[i] = -by_top - by_bottom
        if 0 < k < cuts.shape[0]:
            value += log_width[k - 1]
            by_shape[k - 1, i], by_bottom = by_top + by_gap[k - 1], by_bottom - by_gap[k - 1]
        if k > 1:
            by_shape[k - 2, i] = by_bottom
        density[i] = value
    return density, score, by_shape


class Ordinal(Family):
    """The class is how many cutpoints lie below the predictor plus logistic noise.

    Inside PyMC classes count from 0; predictions and simulations use the data's own codes.
    """

    label, link, kernel = "OrderedLogistic", "logit", cumulative_logit
    ordinal, ratio = True, "odds ratio"
    equation = "the class whose cutpoints enclose η + logistic noise; the first is 0"

    @classmethod
    def validate(cls, y: Array, size: Array, name: str, namer: Namer) -> Array:
        advice = "Code the classes as whole numbers."
        validation.refuse(y % 1 > 0, name, "fractional", advice, namer)
        if not 3 <= (count := len(np.unique(y[~np.isnan(y)]))) <= 30:
            raise DataError(
                f"{name!r} has {count} classes, but an ordinal response needs 3 to 30. Use the "
                "binomial family for two, or merge classes."
            )
        return y

    def own_parameters(self, priors: Priors, prefix: str) -> list[Parameter]:
        self.codes, classes = np.unique(self.y, return_inverse=True)
        self.y = classes.astype(float)
        labels = tuple(f"{low:.0f}|{high:.0f}" for low, high in pairwise(self.codes[1:]))
        gaps = priors.parameter(f"{prefix}cutpoint_gap", Prior("HalfNormal", sigma=5.0))
        return [Increasing(f"{prefix}cutpoint", gaps.prior, gaps.name, gaps.limits, labels)]

    def _thresholds(self) -> Array:
        """The logit of the share of observations at or below each class but the last."""
        counts = np.bincount(self.y.astype(int))
        return special.logit(np.cumsum(counts)[:-1] / len(self.y))

    def guess(self) -> tuple[Array, Array]:
        cuts = self._thresholds() - self._thresholds()[0]
        middles = np.r_[-1.0, (cuts[1:] + cuts[:-1]) / 2, cuts[-1] + 1.0]
        return middles[self.y.astype(int)], np.full(len(self.y), 0.3)

    def level(self) -> float:
        return float(-self._thresholds()[0])

    def shape(self, values: Values) -> Array:
        return np.ascontiguousarray(np.transpose(values[self.parameters[0].name]), dtype=float)

    def symbolic_shape(self, values: Values) -> Tensor:
        return values[self.parameters[0].name]

    def moments(self, predictor: Array, size: Array, shape: Array) -> tuple[Array, Array]:
        steps, mean, square = self.codes - self.codes[0], 0.0 * predictor, 0.0 * predictor
        for cut, (low, high) in zip([0.0, *shape], pairwise(steps), strict=True):
            above = special.expit(predictor - cut)
            mean, square = mean + (high - low) * above, square + (high**2 - low**2) * above
        return self.codes[0] + mean, np.maximum(square - mean**2, 0.0)

    def draw(self, rng: np.random.Generator, predictor: Array, size: Array, shape: Array) -> Array:
        latent = rng.logistic(predictor)
        return np.asarray(self.codes[sum(latent > cut for cut in [0.0, *shape])])

    def encode(self, drawn: Array) -> Array:
        return np.searchsorted(self.codes, drawn)
