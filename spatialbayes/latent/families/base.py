"""Response distributions given a linear predictor."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from scipy import special

from spatialbayes.backend import ops
from spatialbayes.backend.distributions import Distribution
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.data import validation
from spatialbayes.data.validation import Namer
from spatialbayes.errors import DataError
from spatialbayes.latent.families import likelihoods
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.parameters.priors import UNIT, Increasing, Parameter, Prior, Priors

_LARGEST_MEAN = 1e15  # NumPy cannot draw counts much beyond this, and floats cannot hold them


class Family:
    """A family fitted to a response ``y``. ``size`` is each row's trials or exposure.

    ``shape`` is the family's own parameters along a first axis, as its kernel takes them.
    """

    label: ClassVar[str]
    link: ClassVar[str]
    kernel: ClassVar[Any]
    equation: ClassVar[str]  # given the predictor η
    sized_by: ClassVar[str | None] = None  # "trials" or "exposure"
    discrete = True
    noise: str | None = None  # the name of the sd, if the family is Gaussian
    unit = 1.0  # a large effect on the link scale
    longest_step = 1.5  # that Newton's method may take on that scale

    def __init__(self, y: Array, size: Array, priors: Priors, prefix: str) -> None:
        self.y, self.size = y, size
        self.parameters = self.describe(priors, prefix)

    @classmethod
    def validate(cls, y: Array, size: Array, name: str, namer: Namer) -> Array:
        return validation.counts(y, name, namer)

    def describe(self, priors: Priors, prefix: str) -> list[Parameter]:
        return []

    def guess(self) -> tuple[Array, Array]:
        """A rough linear predictor for each observation, and its precision."""
        raise NotImplementedError

    def level(self) -> float:
        """The linear predictor of the overall mean."""
        raise NotImplementedError

    def moments(self, predictor: Array, size: Array, shape: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, predictor: Array, size: Array, shape: Array) -> Array:
        raise NotImplementedError

    def scatter(self, values: Values) -> Any:
        """The variance on the link scale that the family's own parameters add."""
        return 0.0

    def shape(self, values: Values) -> Array:
        """From single values, or from draws along a first axis."""
        return np.array([values[parameter.name] for parameter in self.parameters], dtype=float)

    def symbolic_shape(self, values: Values) -> Tensor:
        own = [values[parameter.name] for parameter in self.parameters]
        return pt.stack(own) if own else np.zeros(0)

    def encode(self, drawn: Array) -> Array:
        """Responses as the kernel takes them."""
        return drawn

    def kernel_size(self, size: Array) -> Array:
        return np.log(size) if self.sized_by == "exposure" else size

    def log_density(self, predictors: Array, values: Values) -> Array:
        """Of the response, for each row of ``predictors``."""
        size, shape = self.kernel_size(self.size), self.shape(values)
        return np.array([type(self).kernel(row, self.y, size, shape)[0] for row in predictors])

    def terms(self, y: Array, size: Array, shape: Array) -> Callable[[Array], tuple[Array, Array]]:
        """From predictors of shape (draws, *y.shape) to the log density and its slope."""
        kernel, y, size = type(self).kernel, y.ravel() * 1.0, self.kernel_size(size).ravel()
        shapes, tiled = np.ascontiguousarray(shape.T), list[Array]()

        def at(predictor: Array) -> tuple[Array, Array]:
            flat = np.ascontiguousarray(predictor).reshape(len(predictor), -1)
            if shape.size:
                rows = zip(flat, shapes, strict=True)
                found = np.swapaxes([kernel(row, y, size, own)[:2] for row, own in rows], 0, 1)
            else:
                tiled[:] = tiled or [np.tile(part, len(flat)) for part in (y, size)]
                found = kernel(flat.ravel(), *tiled, shape)
            return found[0].reshape(predictor.shape), found[1].reshape(predictor.shape)

        return at

    def observe(self, name: str, predictor: Tensor, values: Values, dim: str) -> None:
        """Add the response to the model in context."""
        distribution = _Response(self)
        observed = shared(self.y.astype(distribution.dtype), pooled=False)
        distribution.add(name, [predictor, self.symbolic_shape(values)], (dim,), observed)


class _Response(Distribution):
    def __init__(self, family: Family) -> None:
        self.family, self.label, self.shape = family, family.label, family.y.shape
        self.dtype = "int64" if family.discrete else "float64"
        self.size = shared(family.kernel_size(family.size))

    def log_density(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return ops.likelihood(type(self.family).kernel)(inputs[0], value, self.size, inputs[1])[0]

    def draw(self, rng: np.random.Generator, *inputs: Array) -> Array:
        return self.family.encode(self.family.draw(rng, inputs[0], self.family.size, inputs[1]))


class Binomial(Family):
    label, link, kernel, sized_by = "Binomial", "logit", likelihoods.binomial, "trials"
    equation = "Binomial({size}, logistic(η))"

    @classmethod
    def validate(cls, y: Array, size: Array, name: str, namer: Namer) -> Array:
        y = validation.counts(y, name, namer)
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


def poisson_draw(rng: np.random.Generator, mean: Array) -> Array:
    return rng.poisson(np.minimum(mean, _LARGEST_MEAN))


class Poisson(Family):
    label, link, kernel, sized_by = "Poisson", "log", likelihoods.poisson, "exposure"
    equation = "Poisson({size} · exp(η))"

    def guess(self) -> tuple[Array, Array]:
        # Shrunk towards the overall rate, so that a zero at a tiny exposure implies no huge rate.
        typical = np.exp(self.level())
        return np.log((self.y + 0.5) / (self.size + 0.5 / typical)), self.y + 0.5

    def level(self) -> float:
        return float(np.log((self.y.sum() + 0.5) / self.size.sum()))

    def moments(self, predictor: Array, size: Array, shape: Array) -> tuple[Array, Array]:
        mean = size * np.exp(predictor)
        return mean, mean

    def draw(self, rng: np.random.Generator, predictor: Array, size: Array, shape: Array) -> Array:
        return poisson_draw(rng, size * np.exp(predictor))


class NegativeBinomial(Poisson):
    label, kernel = "NegativeBinomial", likelihoods.negative_binomial
    equation = "NegativeBinomial(mean = {size} · exp(η), variance = mean + overdispersion · mean²)"

    def describe(self, priors: Priors, prefix: str) -> list[Parameter]:
        return [priors.parameter(f"{prefix}overdispersion", Prior("Exponential", lam=1.0))]

    def guess(self) -> tuple[Array, Array]:
        predictor, weight = super().guess()
        return predictor, weight / (1.0 + 0.5 * weight)

    def scatter(self, values: Values) -> Any:
        return values[self.parameters[0].name]

    def moments(self, predictor: Array, size: Array, shape: Array) -> tuple[Array, Array]:
        mean = size * np.exp(predictor)
        return mean, mean + shape[0] * mean**2

    def draw(self, rng: np.random.Generator, predictor: Array, size: Array, shape: Array) -> Array:
        return poisson_draw(rng, rng.gamma(1 / shape[0], shape[0] * size * np.exp(predictor)))


class ZeroInflatedPoisson(Poisson):
    label, kernel = "ZeroInflatedPoisson", likelihoods.zero_inflated_poisson
    equation = "0 with zero_probability, else Poisson({size} · exp(η))"

    def describe(self, priors: Priors, prefix: str) -> list[Parameter]:
        return [priors.parameter(f"{prefix}zero_probability", Prior("Beta", alpha=1, beta=1), UNIT)]

    def guess(self) -> tuple[Array, Array]:
        predictor, weight = super().guess()
        return np.where(self.y > 0, predictor, self.level()), np.where(self.y > 0, weight, 0.1)

    def moments(self, predictor: Array, size: Array, shape: Array) -> tuple[Array, Array]:
        rate = size * np.exp(predictor)
        return (1 - shape[0]) * rate, (1 - shape[0]) * rate * (1 + shape[0] * rate)

    def draw(self, rng: np.random.Generator, predictor: Array, size: Array, shape: Array) -> Array:
        return super().draw(rng, predictor, size, shape) * (rng.random(predictor.shape) >= shape[0])


class Gaussian(Family):
    label, link, kernel, discrete = "Normal", "identity", likelihoods.gaussian, False
    equation = "Normal(η, noise_sd²)"
    longest_step = np.inf

    @classmethod
    def validate(cls, y: Array, size: Array, name: str, namer: Namer) -> Array:
        return y

    def describe(self, priors: Priors, prefix: str) -> list[Parameter]:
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


class Ordinal(Family):
    """The class is how many cutpoints lie below the predictor plus logistic noise.

    Inside PyMC classes count from 0; predictions and simulations use the data's own codes.
    """

    label, link, kernel = "OrderedLogistic", "logit", likelihoods.ordinal
    equation = "the class whose cutpoints enclose η + logistic noise; the first is 0"

    @classmethod
    def validate(cls, y: Array, size: Array, name: str, namer: Namer) -> Array:
        validation.refuse(
            y % 1 > 0, name, "fractional", "Code the classes as whole numbers.", namer
        )
        if not 3 <= (count := len(np.unique(y[~np.isnan(y)]))) <= 30:
            raise DataError(
                f"{name!r} has {count} classes, but an ordinal response needs 3 to 30. Use the "
                "binomial family for two, or merge classes."
            )
        return y

    def describe(self, priors: Priors, prefix: str) -> list[Parameter]:
        self.codes, classes = np.unique(self.y, return_inverse=True)
        self.y = classes.astype(float)
        labels = tuple(f"{low:.0f}|{high:.0f}" for low, high in pairwise(self.codes[1:]))
        gaps = priors.parameter(f"{prefix}cutpoint_gap", Prior("HalfNormal", sigma=5.0))
        return [Increasing(f"{prefix}cutpoint", gaps.prior, gaps.name, gaps.limits, labels)]

    def _thresholds(self) -> Array:
        """The logit of the share of observations at or below each class but the last."""
        return np.asarray(
            special.logit(np.cumsum(np.bincount(self.y.astype(int)))[:-1] / len(self.y))
        )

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


FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "zero_inflated_poisson": ZeroInflatedPoisson,
    "binomial": Binomial,
    "ordinal": Ordinal,
}
