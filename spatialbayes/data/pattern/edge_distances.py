"""Lengths and areas against the edges of a polygon, given as rows of (x0, y0, x1, y1).

Edges are directed with the inside on their left.
"""

import math

import numpy as np

from spatialbayes.numerics import Array, kernel

_BLOCK = 32  # consecutive edges lie close together, so one box can rule out many


def edge_distances(xy: Array, edges: Array) -> Array:
    """Distance from each location to the nearest edge."""
    starts = np.arange(0, len(edges), _BLOCK)
    low = np.minimum.reduceat(np.minimum(edges[:, :2], edges[:, 2:]), starts)
    high = np.maximum.reduceat(np.maximum(edges[:, :2], edges[:, 2:]), starts)
    return np.asarray(_edge_distances(np.ascontiguousarray(xy, float), edges, low, high))


@kernel
def _squared_gap(x: float, y: float, edges: Array, k: int) -> float:
    ax, ay = edges[k, 0] - x, edges[k, 1] - y
    dx, dy = edges[k, 2] - edges[k, 0], edges[k, 3] - edges[k, 1]
    along, length = -(ax * dx + ay * dy), dx * dx + dy * dy
    if along <= 0:
        return float(ax * ax + ay * ay)
    if along >= length:
        return float((edges[k, 2] - x) ** 2 + (edges[k, 3] - y) ** 2)
    if dx == 0 or dy == 0:  # no rounding beside an upright or level edge, so ties hold
        return float(ax * ax if dx == 0 else ay * ay)
    return float((ax * dy - ay * dx) ** 2 / length)


@kernel
def _edge_distances(xy: Array, edges: Array, low: Array, high: Array) -> Array:
    result, bounds = np.empty(len(xy)), np.empty(len(low))
    for i in range(len(xy)):
        x, y = xy[i, 0], xy[i, 1]
        for block in range(len(low)):
            dx = max(low[block, 0] - x, x - high[block, 0], 0.0)
            dy = max(low[block, 1] - y, y - high[block, 1], 0.0)
            bounds[block] = dx * dx + dy * dy
        best, first = np.inf, int(np.argmin(bounds))
        for step in range(len(low)):
            block = (first + step) % len(low)
            if bounds[block] < best:
                for k in range(block * _BLOCK, min((block + 1) * _BLOCK, len(edges))):
                    best = min(best, _squared_gap(x, y, edges, k))
        result[i] = math.sqrt(best)
    return result
