"""Sums over the points within a distance of each origin, one origin at a time.

Memory is linear in the number of points. ``own`` gives each origin's index among the targets, so
that it is not its own neighbour, or -1. ``strips`` are the targets `in_strips` of the largest r.
"""

import math

import numpy as np

from spatialbayes.numerics import Array, kernel

type Strips = tuple[Array, Array, Array, Array, float, float]

BORDER, ISOTROPIC, TRANSLATION = range(3)
LARGEST_WEIGHT = 100.0  # a pair that could hardly have been seen would swamp the rest
_GAUSSIAN_REACH = 7.0


def in_strips(targets: Array, reach: float) -> Strips:
    """Targets in level strips at least ``reach`` high, each sorted by x."""
    x, y = targets.T
    height = float(max(reach * (1 + 1e-9), np.ptp(y) / len(y)) or 1.0)
    strip = ((y - y.min()) / height).astype(int)
    order = np.lexsort((x, strip))
    starts = np.searchsorted(strip[order], np.arange(strip.max() + 2))
    return x[order], y[order], order, starts, float(y.min()), height


@kernel
def _near(
    x: float, y: float, own: int, strips: Strips, reach: float, found: Array, gaps: Array
) -> int:
    """Writes the index and distance of each neighbour, and returns their number."""
    xs, ys, order, starts, bottom, height = strips
    middle, count, slack = math.floor((y - bottom) / height), 0, reach * (1 + 1e-9)
    for strip in range(max(middle - 1, 0), min(middle + 2, len(starts) - 1)):
        low, high = starts[strip], starts[strip + 1]
        for k in range(low + np.searchsorted(xs[low:high], x - slack), high):
            if xs[k] - x > slack:
                break
            gap = math.sqrt((xs[k] - x) ** 2 + (ys[k] - y) ** 2)
            if gap <= reach and order[k] != own:
                found[count], gaps[count] = order[k], gap
                count += 1
    return count


def gaussian_sums(xy: Array, rows: Array, bandwidth: float) -> Array:
    """At each of ``xy[rows]``, the sum of exp(-d^2 / 2 bandwidth^2) over the other points."""
    return np.asarray(_gaussians(xy, rows, in_strips(xy, _GAUSSIAN_REACH * bandwidth), bandwidth))


@kernel
def _gaussians(xy: Array, rows: Array, strips: Strips, bandwidth: float) -> Array:
    sums, found, gaps = np.zeros(len(rows)), np.empty(len(xy), np.int64), np.empty(len(xy))
    reach = _GAUSSIAN_REACH * bandwidth
    for k, i in enumerate(rows):
        for j in range(_near(xy[i, 0], xy[i, 1], i, strips, reach, found, gaps)):
            sums[k] += math.exp(-0.5 * (gaps[j] / bandwidth) ** 2)
    return sums


@kernel
def products(
    origins: Array, own: Array, margins: Array, strips: Strips, factors: Array, r: Array
) -> Array:
    """Sum, over origins with a margin of at least r, of the product of the factors within r."""
    sums, rings = np.zeros(len(r)), np.empty(len(r))
    found, gaps = np.empty(len(factors), np.int64), np.empty(len(factors))
    for i in range(len(origins)):
        rings[:] = 1.0
        for j in range(_near(origins[i, 0], origins[i, 1], own[i], strips, r[-1], found, gaps)):
            rings[np.searchsorted(r, gaps[j])] *= factors[found[j]]
        product = 1.0
        for k in range(len(r)):
            if r[k] > margins[i]:
                break
            product *= rings[k]
            sums[k] += product
    return sums


@kernel
def pair_sums(
    origins: Array,
    own: Array,
    margins: Array,
    targets: Array,
    strips: Strips,
    weights: tuple[Array, Array],
    r: Array,
    correction: int,
    edges: Array,
    overlap: tuple[Array, Array],
) -> Array:
    """Sum over pairs within r of the origin's weight times the target's and the edge correction.

    ``edges`` are as in `Window.edges`. ``overlap`` is a table of the share of the window that a
    shifted copy covers, by (y, x) shift with none in the middle, and the table's (x, y) steps.
    """
    (first, second), (shares, steps) = weights, overlap
    sums, rings, close = np.zeros(len(r)), np.empty(len(r)), np.empty((len(edges), 3))
    found, gaps = np.empty(len(targets), np.int64), np.empty(len(targets))
    for i in range(len(origins)):
        x, y = origins[i, 0], origins[i, 1]
        rings[:] = 0.0
        count, angle = 0, 2 * math.pi
        if correction == ISOTROPIC and margins[i] < r[-1]:
            count, angle = _close_edges(x, y, edges, r[-1], close)
        for k in range(_near(x, y, own[i], strips, r[-1], found, gaps)):
            j, seen = found[k], 1.0
            if correction == ISOTROPIC and gaps[k] > margins[i]:
                seen = (angle - _angle_within(close, count, gaps[k])) / (2 * math.pi)
            elif correction == TRANSLATION:
                across, up = (targets[j, 0] - x) / steps[0], (targets[j, 1] - y) / steps[1]
                seen = _bilinear(shares, up, across)
            rings[np.searchsorted(r, gaps[k])] += second[j] / max(seen, 1 / LARGEST_WEIGHT)
        total = 0.0
        for k in range(len(r)):
            if correction == BORDER and r[k] > margins[i]:
                break
            total += rings[k]
            sums[k] += first[i] * total
    return sums


@kernel
def _close_edges(x: float, y: float, edges: Array, reach: float, close: Array) -> tuple[int, float]:
    """Writes each edge in reach as a signed distance to its line and two positions along it.

    The signed triangles from (x, y) to the edges add up to the window. A circle leaves a triangle
    where the edge is within its radius, so the arc inside is the angle of all edges, which is
    returned, less the angle of their parts within the radius.
    """
    count, angle = 0, 0.0
    for k in range(len(edges)):
        ax, ay, bx, by = edges[k, 0] - x, edges[k, 1] - y, edges[k, 2] - x, edges[k, 3] - y
        dx, dy = edges[k, 2] - edges[k, 0], edges[k, 3] - edges[k, 1]
        length = math.sqrt(dx * dx + dy * dy)
        height = (ax * by - ay * bx) / length
        if height != 0:
            start, end = (ax * dx + ay * dy) / length, (bx * dx + by * dy) / length
            angle += math.atan(end / height) - math.atan(start / height)
            if height**2 + max(start, -end, 0.0) ** 2 < reach**2:
                close[count, 0], close[count, 1], close[count, 2] = height, start, end
                count += 1
    return count, angle


@kernel
def _angle_within(close: Array, count: int, radius: float) -> float:
    angle = 0.0
    for k in range(count):
        height = close[k, 0]
        if abs(height) < radius:
            half = math.sqrt(radius**2 - height**2)
            start, end = max(close[k, 1], -half), min(close[k, 2], half)
            if start < end:
                angle += math.atan(end / height) - math.atan(start / height)
    return angle


@kernel
def _bilinear(table: Array, up: float, across: float) -> float:
    up, across = up + table.shape[0] // 2, across + table.shape[1] // 2
    i = min(max(int(up), 0), table.shape[0] - 2)
    j = min(max(int(across), 0), table.shape[1] - 2)
    v, u = up - i, across - j
    lower = (1 - u) * table[i, j] + u * table[i, j + 1]
    return float((1 - v) * lower + v * ((1 - u) * table[i + 1, j] + u * table[i + 1, j + 1]))
