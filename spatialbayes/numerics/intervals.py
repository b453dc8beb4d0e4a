"""The probability of an interval, and draws inside it, from any family's tails.

``tails(predictor, y, size, shape)`` is a kernel. The rows of ``bounds`` are a and b in a < Y <= b,
and then a small step in the predictor.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from spatialbayes.numerics import Array, kernel
from spatialbayes.numerics.special import log_complement, log_sum


def _compiled(function: Any, tails: Any) -> Any:
    function.__name__ = f"{function.__name__}_{tails.__module__}_{tails.__name__}".replace(".", "_")
    return kernel(function, cache=False)  # numba cannot cache a closure over another kernel


@cache
def _ends(tails: Any) -> Any:
    def ends(at: float, a: float, b: float, size: float, shape: Array) -> tuple[float, ...]:
        """The log probabilities below a, above b and between them."""
        below, over_a = tails(at, a, size, shape) if a > -math.inf else (-math.inf, 0.0)
        under_b, above = tails(at, b, size, shape) if b < math.inf else (0.0, -math.inf)
        if under_b < over_a:  # of the two differences, the one that does not cancel
            return below, above, under_b + log_complement(below - under_b)
        return below, above, over_a + log_complement(above - over_a)

    return _compiled(ends, tails)


@cache
def probability(tails: Any) -> Any:
    """A family's kernel for intervals. Few tails have closed derivatives, so it takes differences.

    Their error, about 1e-9, cannot bias NUTS, which weighs its moves by the density itself.
    """
    ends = _ends(tails)

    def interval(predictor: Array, bounds: Array, size: Array, shape: Array) -> tuple[Array, ...]:
        count, moved = len(predictor), shape.copy()
        density, score, by_shape = np.empty(count), np.empty(count), np.empty((len(shape), count))
        for i in range(count):
            at, a, b, step = predictor[i], bounds[0, i], bounds[1, i], bounds[2, i]
            density[i] = ends(at, a, b, size[i], moved)[2]
            rise = ends(at + step, a, b, size[i], moved)[2]
            score[i] = (rise - ends(at - step, a, b, size[i], moved)[2]) / (2.0 * step)
            for k in range(len(shape)):
                moved[k] = shape[k] * (1.0 + 1e-6)
                rise = ends(at, a, b, size[i], moved)[2]
                moved[k] = shape[k] * (1.0 - 1e-6)
                by_shape[k, i] = (rise - ends(at, a, b, size[i], moved)[2]) / (2e-6 * shape[k])
                moved[k] = shape[k]
        return density, score, by_shape

    return _compiled(interval, tails)


@cache
def quantile(tails: Any) -> Any:
    """By bisection, the value that has a given share of one interval's probability below it."""
    ends = _ends(tails)

    def inside(
        shares: Array,
        predictors: Array,
        shapes: Array,
        a: float,
        b: float,
        size: float,
        span: Array,
    ) -> Array:
        """``span`` is the least possible value, a typical width, and 1 for counts or else 0."""
        found = np.empty(len(shares))
        for i in range(len(shares)):
            at, shape = predictors[i], shapes[i]
            below, above, within = ends(at, a, b, size, shape)
            upper = above < below
            goal = log_sum(
                above if upper else below,
                within + math.log(1.0 - shares[i] if upper else shares[i]),
            )
            low, high, reach = max(a, span[0] - span[2]), b, span[1]
            for _ in range(200):
                if high - low <= max(span[2], 1e-9 * min(reach, span[1])):
                    break
                middle = 0.5 * (low + high)
                if math.isinf(middle):
                    middle, reach = (low + reach if middle > 0 else high - reach), 2.0 * reach
                middle = np.floor(middle) if span[2] else middle
                under, over = tails(at, middle, size, shape)
                if over <= goal if upper else under >= goal:
                    high = middle
                else:
                    low = middle
            atom = low == span[0] and a < low and tails(at, low, size, shape)[0] >= goal
            found[i] = low if atom and not upper else high
        return found

    return _compiled(inside, tails)
