"""Coordinates for the sampler where no table stands in for the likelihood.

A polynomial that fails as a table swings by many sds between its nodes, and a sampler that follows
it diverges. A regression on bounded functions of the covariance parameters cannot swing.
"""

from typing import Any, NamedTuple

import numpy as np

from spatialbayes.numerics import Array
from spatialbayes.numerics.tables.tabulation import Box, Likelihood

_POINTS = 20  # for each parameter
_WIDENING, _LEVELS_OFF = 1.5, 3.0  # in the sds that the curvature at the mode implies
_LONG = 8.0  # a tail, on the unbounded scale


class LinearGuide(NamedTuple):
    centre: Any
    reach: Any
    level: Any
    slopes: Any  # (parameters, outputs)

    @classmethod
    def fitted(cls, target: Likelihood, box: Box) -> "LinearGuide":
        size, rng = len(box.centre), np.random.default_rng(0)
        u = _WIDENING * rng.standard_normal((_POINTS * size // 2, size))
        points = box.point(np.vstack([u, -u]))
        outputs = np.array([target.exact(point) for point in points])
        heights = target.log_posterior(points, outputs)
        # Points far down the posterior count for less, but half of them always count in full.
        weights = np.exp(np.minimum(heights - np.median(heights), 0.0) / 4)[:, None]
        reach = _LEVELS_OFF * np.linalg.norm(box.root, axis=1)
        design = np.c_[np.ones(len(points)), np.tanh((points - box.centre) / reach)]
        found = np.linalg.lstsq(weights * design, weights * outputs)[0]
        return cls(box.centre, reach, found[0], found[1:])

    def at(self, point: Any, xp: Any = np) -> Any:
        bounded = xp.tanh((point - self.centre) / self.reach)
        return self.level + (bounded[:, None] * self.slopes).sum(axis=0)


def root(box: Box) -> Array:
    """The box's root, without the correlations of any parameter that has a long tail.

    Those hold only near the mode. Followed down the tail, they drag the others off their ridge.
    """
    short = np.maximum(-box.low, box.high) * np.diag(box.root) < _LONG
    kept = np.outer(short, short) | np.eye(len(short), dtype=bool)
    return np.linalg.cholesky(box.root @ box.root.T * kept)
