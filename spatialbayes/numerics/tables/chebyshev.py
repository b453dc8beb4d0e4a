"""A costly smooth function of a bounded parameter, replaced by a polynomial."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.fft import dct

from spatialbayes.numerics import Array

TOLERANCE = 1e-5
_MOST_INTERVALS = 256


class Table:
    """Interpolates a log determinant in ``x = log((p - below) / (above - p))``.

    In that variable the singularities at and beyond both ends move far from the real line, so the
    series converges fast. Nodes double until its tail is below the tolerance. Outside ``span``
    the table continues linearly, as the function does in the limit.
    """

    def __init__(
        self, exact: Callable[[float], float], below: float, above: float, span: tuple[float, float]
    ) -> None:
        self.exact, self.below, self.above = exact, below, above
        self.middle, self.half = (span[1] + span[0]) / 2, (span[1] - span[0]) / 2
        intervals = 16
        values = self._at(np.arange(intervals + 1) / intervals)
        while True:
            series = dct(values, type=1) / intervals
            series[[0, -1]] /= 2
            if np.abs(series[-4:]).max() < TOLERANCE / 4 or intervals == _MOST_INTERVALS:
                break
            between = self._at((np.arange(intervals) + 0.5) / intervals)
            values = np.insert(values, np.arange(1, intervals + 1), between)
            intervals *= 2
        self.series, self.orders = series, np.arange(len(series), dtype=float)
        self.slopes = np.polynomial.Chebyshev(series).deriv()(np.array([-1.0, 1.0]))

    def parameter(self, x: Any) -> Any:
        return self.below + (self.above - self.below) / (1.0 + np.exp(-x))

    def _at(self, turns: Array) -> Array:
        nodes = self.parameter(self.middle + self.half * np.cos(np.pi * turns))
        return np.array([self.exact(node) for node in nodes])

    def __call__(self, p: Any, xp: Any = np) -> Any:
        u = (xp.log((p - self.below) / (self.above - p)) - self.middle) / self.half
        inside = xp.clip(u, -1.0 + 1e-12, 1.0 - 1e-12)
        beyond = xp.where(u < 0, self.slopes[0], self.slopes[1]) * (u - inside)
        return (self.series * xp.cos(self.orders * xp.arccos(inside))).sum() + beyond

    def error(self, draws: Array) -> float:
        """The largest error at the extremes and the median of some draws."""
        return float(max(abs(self(p) - self.exact(p)) for p in np.quantile(draws, [0, 0.5, 1])))
