"""What every response distribution knows, given a linear predictor.

A family's kernel takes the predictor, the response, its size (trials, or log exposure) and the
family's own parameters. In one pass it returns the log density, its derivative in the predictor,
and a row of derivatives for each of those parameters. Its ``tails`` take one of each, and give the
logs of the distribution function and of its complement.
"""

import math
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from spatialbayes.backend import ops
from spatialbayes.backend.distributions import Distribution
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.data import validation
from spatialbayes.data.validation import Namer
from spatialbayes.latent.families.censoring import Censoring, Likelihood
from spatialbayes.numerics import Array, quadrature
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.numerics.jit import kernel
from spatialbayes.parameters.priors import Parameter, Priors

type LogDensity = tuple[Array, Array, Array]

# The data are swappable, so these constants are met at every gradient; a table makes them free.
_LOG_FACTORIALS = np.array([math.lgamma(count + 1.0) for count in range(1024)])


@kernel
def log_factorial(count: float) -> float:
    if 0.0 <= count < 1024.0:
        return float(_LOG_FACTORIALS[int(count)])
    return math.lgamma(count + 1.0)


@kernel
def blank(predictor: Array, shape: Array) -> LogDensity:
    count = predictor.shape[0]
    return np.empty(count), np.empty(count), np.zeros((shape.shape[0], count))


def other_families(y: Array) -> str:
    """Names families that can produce all these values."""
    y = y[~np.isnan(y)]
    if (y < 0).any():
        return "For measurements of either sign, use family='gaussian' or 'student'."
    if not (y % 1).any():
        return (
            "For counts, use family='poisson' or 'negative_binomial', or 'binomial' with trials=."
        )
    if (y == 0).any():
        return "For amounts with zeros, use family='tweedie' or 'hurdle_gamma'."
    shares = " For shares between 0 and 1, use 'beta'." * bool((y < 1).all())
    return f"For positive amounts, use family='gamma' or 'lognormal'.{shares}"


class Family:
    """A family fitted to a response ``y``. ``size`` is each row's trials or exposure.

    ``shape`` is the family's own parameters along a first axis, as its kernel takes them.
    """

    label: ClassVar[str]
    link: ClassVar[str]
    kernel: ClassVar[Any]
    tails: ClassVar[Any] = None  # without them, values cannot be censored
    equation: ClassVar[str]  # given the predictor η
    sized_by: ClassVar[str | None] = None  # "trials", "exposure" or "known_sd"
    limits = (0.0, np.inf)  # of the values
    discrete = True  # the base measure: counting, or else length
    heavy_tails = False  # so that the log density is not concave
    zero_mass = False  # whether length has a point mass at 0 added
    normal = False  # whether a new observation is normal
    ratio: str | None = "rate ratio"  # what exp(slope) is
    ordinal = False  # whether the classes that occur decide the parameters
    noise: str | None = None  # the name of the sd, if the likelihood of η is Gaussian
    censoring: Censoring | None = None
    unit = 1.0  # a large effect on the link scale
    nodes = quadrature.NODES  # that integrate it over a normal shift of the predictor
    longest_step = 1.5  # that Newton's method may take on that scale

    def __init__(self, y: Array, size: Array, priors: Priors, prefix: str) -> None:
        self.y, self.size = y, size
        self.parameters = self.own_parameters(priors, prefix)

    @classmethod
    def validate(cls, y: Array, size: Array, name: str, namer: Namer) -> Array:
        y = validation.numbers(y, name, namer)
        advice = f"Counts start at 0; mark missing ones with NaN. {other_families(y)}"
        validation.refuse(y < 0, name, "negative", advice, namer)
        advice = f"Give whole counts, not rates or shares. {other_families(y)}"
        validation.refuse(np.abs(y - np.round(y)) > 1e-6, name, "fractional", advice, namer)
        return np.round(y)

    def censor(self, bounds: Array) -> None:
        """Rows whose bounds are not NaN are only known to lie within them, ends included."""
        self.censoring = Censoring(self, bounds)

    def own_parameters(self, priors: Priors, prefix: str) -> list[Parameter]:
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

    def peak(self, y: Array, shape: Array) -> tuple[Array, Array] | None:
        """If the likelihood has heavy tails in the predictor: where it peaks, and how widely."""
        return None

    def convolved(
        self, rows: Array, mean: Array, variance: Array, shape: Array, nodes: int
    ) -> Array | None:
        """Log densities, as (draws, rows), if the family can integrate over a normal predictor."""
        return None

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
        found = np.array([type(self).kernel(row, self.y, size, shape)[0] for row in predictors])
        if (censoring := self.censoring) is not None:
            rows = censoring.rows
            found[:, rows] = censoring.likelihood(rows, shape)(predictors[:, rows])[0]
        return found

    def of_rows(self, rows: Array, shape: Array) -> Likelihood:
        """`log_likelihood` of some fitted rows, censored ones included."""
        exact, censoring = self.log_likelihood(self.y[rows], self.size[rows], shape), self.censoring
        if censoring is None or not (inexact := np.isin(rows, censoring.rows)).any():
            return exact
        interval = censoring.likelihood(rows[inexact], shape)

        def at(predictor: Array) -> tuple[Array, Array]:
            density, slope = exact(predictor)
            density[:, inexact], slope[:, inexact] = interval(predictor[:, inexact])
            return density, slope

        return at

    def log_likelihood(self, y: Array, size: Array, shape: Array) -> Likelihood:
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

    @classmethod
    def symbolic_density(cls, predictor: Tensor, y: Tensor, size: Tensor, shape: Tensor) -> Tensor:
        return ops.likelihood(cls.kernel)(predictor, y, size, shape)[0]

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
        self.censored = family.censoring.symbolic() if family.censoring else None

    def log_density(self, value: Tensor, *inputs: Tensor) -> Tensor:
        exact = self.family.symbolic_density(inputs[0], value, self.size, inputs[1])
        return exact if self.censored is None else self.censored(exact, *inputs)

    def draw(self, rng: np.random.Generator, *inputs: Array) -> Array:
        return self.family.encode(self.family.draw(rng, inputs[0], self.family.size, inputs[1]))
