"""Values that are only known to lie in an interval, and enter through its probability."""

from collections.abc import Callable
from typing import Any

import numpy as np

from spatialbayes.backend import ops
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.numerics import Array, intervals

# From predictors, with draws along the first axis, to the log likelihood and its slope.
type Likelihood = Callable[[Array], tuple[Array, Array]]

_REJECTIONS = 8  # rounds, after which the rest are found by bisection


class Censoring:
    """``bounds`` is (2, the family's rows), and NaN where a value is exact."""

    def __init__(self, family: Any, bounds: Array) -> None:
        self.family, self.bounds, self.rows = family, bounds, np.flatnonzero(~np.isnan(bounds[0]))

    def likelihood(self, rows: Array, shape: Array) -> Likelihood:
        return of_intervals(self.family, self.bounds[:, rows], self.family.size[rows], shape)

    def symbolic(self) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
        """From the log densities as if exact, the predictor and the shape, to the right ones."""
        family, rows, count = self.family, self.rows, len(self.family.y)
        interval = ops.likelihood(intervals.probability(type(family).tails))
        bounds = shared(_for_kernel(family, self.bounds[:, rows]))
        size, exact = shared(family.kernel_size(family.size[rows])), np.isnan(self.bounds[0]) * 1.0

        def density(as_exact: Tensor, predictor: Tensor, shape: Tensor) -> Tensor:
            inside = interval(predictor[rows], bounds, size, shape)[0]
            return as_exact * exact + ops.scatter_rows(inside, rows, np.array([count]))

        return density


def _for_kernel(family: Any, bounds: Array) -> Array:
    low, high = bounds
    low = np.where(low <= family.limits[0], -np.inf, low - family.discrete)
    high = np.where(high >= family.limits[1], np.inf, high)
    return np.array([low, high, np.full(len(low), 1e-6 * family.unit)])


def of_intervals(family: Any, bounds: Array, size: Array, shape: Array) -> Likelihood:
    """``shape`` is (parameters, draws)."""
    kernel = intervals.probability(type(family).tails)
    given = _for_kernel(family, bounds), np.ascontiguousarray(family.kernel_size(size))

    def at(predictor: Array) -> tuple[Array, Array]:
        pairs = zip(np.ascontiguousarray(predictor), _by_draw(shape, len(predictor)), strict=True)
        found = np.array([kernel(row, *given, own)[:2] for row, own in pairs])
        return found[:, 0], found[:, 1]

    return at


def draw_inside(
    family: Any,
    rng: np.random.Generator,
    predictor: Array,
    size: float,
    shape: Array,
    bounds: Array,
) -> Array:
    """For one row, a value within its bounds for each draw of the predictor."""
    shapes, found = _by_draw(shape, len(predictor)), np.empty(len(predictor))
    left = np.arange(len(predictor))
    for _ in range(_REJECTIONS):
        found[left] = family.draw(rng, predictor[left], size, shapes[left].T)
        left = left[(found[left] < bounds[0]) | (found[left] > bounds[1])]
        if not len(left):
            return found
    a, b, _ = _for_kernel(family, bounds[:, None])[:, 0]
    finite = np.abs(bounds[np.isfinite(bounds)])
    width = 1.0 if family.discrete else family.unit if family.link == "identity" else finite.max()
    span = np.array([family.limits[0], width or 1.0, family.discrete], float)
    own = rng.uniform(size=len(left)), predictor[left], shapes[left], a, min(b, family.limits[1])
    found[left] = intervals.quantile(type(family).tails)(*own, family.kernel_size(size), span)
    return found


def _by_draw(shape: Array, count: int) -> Array:
    return np.broadcast_to(shape.T if shape.size else 0.0, (count, len(shape))).copy()
