"""A penalised cubic spline as a line plus columns whose coefficients are independent normals."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_triangular

from spatialbayes.numerics import Array

_TAIL = 0.025  # of the data beyond each outer knot, as Harrell advises
_REACH = 0.15  # as a share of the knots' range


@dataclass(frozen=True)
class SplineBasis:
    """Natural cubic splines that are orthogonal to a line on the data, and to each other.

    The sum of squared coefficients is in proportion to the integral of the squared second
    derivative. With standard normal coefficients the mean square over the data is 1.
    """

    low: float
    span: float
    knots: Array  # between 0 and 1
    values: Array  # of each spline at the knots
    line: Array  # the intercepts and slopes to take from them

    @classmethod
    def of(cls, x: Array, most_knots: int) -> "SplineBasis":
        distinct, counts = np.unique(x, return_counts=True)
        # A few far values would let the curve swing wildly, so the knots leave them out.
        low, high = np.quantile(x, [_TAIL, 1 - _TAIL], method="nearest")
        low, high = (low, high) if low < high else distinct[[0, -1]]
        at, span = (distinct - low) / (high - low), high - low
        # Values that differ only by rounding must not get a knot each.
        apart = np.unique(np.round(np.clip(at, 0.0, 1.0), 9))
        knots = np.quantile(apart, np.linspace(0, 1, min(most_knots, len(apart))))
        if len(knots) < 3:
            return cls(low, span, knots, np.zeros((2, 0)), np.zeros((2, 0)))
        gaps = np.diff(knots)
        gram = np.diag(gaps[:-1] + gaps[1:]) / 3 + np.diag(gaps[1:-1], -1) / 6  # its lower half
        bends = solve_triangular(np.linalg.cholesky(gram).T, np.eye(len(gram)))
        # The second derivative of a natural spline fixes the change in its chords' slopes.
        slopes = np.cumsum((gram + np.tril(gram, -1).T) @ bends, axis=0)
        values = np.r_[np.zeros((2, len(gram))), np.cumsum(gaps[1:, None] * slopes, axis=0)]
        # Each spline loses its trend over the knots, so that only its bends level off beyond.
        ends = np.c_[np.ones(len(knots)), knots]
        values -= ends @ np.linalg.lstsq(ends, values)[0]
        root = np.sqrt(counts / counts.sum())[:, None]
        on_data = root * cls(0.0, 1.0, knots, values, np.zeros((2, 1)))(at)
        line = root * np.c_[np.ones(len(at)), at]
        trend = np.linalg.lstsq(line, on_data)[0]
        _, sizes, turn = np.linalg.svd(on_data - line @ trend, full_matrices=False)
        # A saved fit rebuilds these columns, so their signs must not be left to LAPACK.
        signs = np.where((values[0] - trend[0]) @ turn.T < 0, -1.0, 1.0)
        mix = turn.T * signs / np.linalg.norm(sizes)
        return cls(low, span, knots, values @ mix, trend @ mix)

    def __call__(self, x: Array) -> Array:
        """The columns at ``x``. Past the outer knots their slopes soon settle."""
        if not self.values.size:
            return np.zeros((len(x), 0))
        spline, at = CubicSpline(self.knots, self.values, bc_type="natural"), x - self.low
        inside = np.clip(at / self.span, 0.0, 1.0)
        result = spline(inside)
        if (beyond := np.flatnonzero(at / self.span != inside)).size:
            further = _REACH * np.tanh((at / self.span - inside)[beyond, None] / _REACH)
            result[beyond] += further * spline(inside[beyond], 1)
        return np.asarray(result - self.line[0] - (at / self.span)[:, None] * self.line[1])
