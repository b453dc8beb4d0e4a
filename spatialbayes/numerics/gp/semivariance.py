"""Sums over pairs of points by distance, without a matrix of pairs."""

import math

import numpy as np

from spatialbayes.numerics import Array, kernel

MOST_POINTS = 20_000


def semivariogram(
    points: Array,
    first: Array,
    second: Array,
    edges: Array,
    direction: float | None = None,
    tolerance: float = 22.5,
) -> Array:
    """Pairs, mean distance and semivariance in each bin, among (4, n) points at equal times.

    Beyond `MOST_POINTS`, only the pairs among a fixed random sample count.
    """
    used = np.flatnonzero(np.isfinite(first + second))
    if len(used) > MOST_POINTS:
        used = used[np.lexsort(points[:, used])]
        used = np.random.default_rng(0).choice(used, MOST_POINTS, replace=False)
    used = used[np.lexsort((points[0, used], points[3, used]))]
    angle = math.radians(direction or 0.0)
    narrowest = -1.0 if direction is None else math.cos(math.radians(tolerance)) - 1e-12
    cone = np.array([math.sin(angle), math.cos(angle), narrowest])
    sums = _sums(np.ascontiguousarray(points.T[used]), first[used], second[used], edges, cone)
    with np.errstate(invalid="ignore"):
        return np.array([sums[0], sums[1] / sums[0], sums[2] / sums[0] / 2])


@kernel
def _sums(points: Array, first: Array, second: Array, edges: Array, cone: Array) -> Array:
    sums = np.zeros((3, len(edges) - 1))
    for i in range(len(points)):
        for j in range(i + 1, len(points)):
            dx, dy = points[j, 0] - points[i, 0], points[j, 1] - points[i, 1]
            if dx > edges[-1] or points[j, 3] != points[i, 3]:
                break
            distance = math.sqrt(dx * dx + dy * dy + (points[j, 2] - points[i, 2]) ** 2)
            if not edges[0] < distance <= edges[-1]:
                continue
            if abs(dx * cone[0] + dy * cone[1]) >= cone[2] * math.sqrt(dx * dx + dy * dy):
                slot = np.searchsorted(edges, distance) - 1
                sums[0, slot] += 1.0
                sums[1, slot] += distance
                sums[2, slot] += (first[i] - first[j]) * (second[i] - second[j])
    return sums
