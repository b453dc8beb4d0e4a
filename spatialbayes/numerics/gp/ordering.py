"""Coarse-to-fine orders of points, and the neighbours that each is conditioned on."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from spatialbayes.numerics import Array, graphs

_QUERIED = 30_000  # points whose candidate neighbours are held at once


def distinct(points: Array) -> tuple[Array, Array]:
    """The first of the rows at each place, in their order, and the place of every row."""
    _, first, place = np.unique(points + 0.0, axis=0, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[place.ravel()]


def spacing(points: Array) -> float:
    """The median distance from a place to the next."""
    places = np.unique(points, axis=0)
    return float(np.median(KDTree(places).query(places, 2)[0][:, 1])) if len(places) > 1 else 1.0


def coarse_to_fine(points: Array) -> Array:
    """An order in which every start is spread evenly. It does not depend on the order given.

    Cells halve at each level, and one that holds no earlier point gives its most central one.
    """
    shuffled = np.lexsort(points.T)[np.random.default_rng(0).permutation(len(points))]
    unit = (points[shuffled] - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0)
    unit = unit[:, np.ptp(unit, axis=0) > 0.01] * (1 - 1e-9)
    level, waiting = np.full(len(points), 99), np.ones(len(points), bool)
    for depth in range(15):
        scaled = unit * 2**depth
        cell = scaled.astype(int) @ (2**15) ** np.arange(unit.shape[1])
        free = np.flatnonzero(~np.isin(cell, cell[~waiting]))
        offset = np.round(((scaled[free] % 1 - 0.5) ** 2).sum(axis=1), 6)
        free = free[np.argsort(offset, kind="stable")]
        chosen = free[np.unique(cell[free], return_index=True)[1]]
        level[chosen], waiting[chosen] = depth, False
        if not waiting.any():
            break
    return shuffled[np.argsort(level, kind="stable")]


def earlier_neighbours(points: Array, count: int, eligible: Array) -> Array:
    """For each point, the nearest eligible ones before it, padded with -1."""
    result, end = np.full((len(points), count), -1, np.int32), len(points)
    while end > 1:
        start, pool = end // 2, np.flatnonzero(eligible[:end])
        tree = KDTree(points[pool])
        for batch in range(start, end, _QUERIED):
            rows, asked = np.arange(batch, min(batch + _QUERIED, end)), 2 * count + 1
            while len(rows) and len(pool):
                asked = min(asked, len(pool))
                found = pool[tree.query(points[rows], range(1, asked + 1), workers=-1)[1]]
                before = found < rows[:, None]
                first = np.argsort(~before, axis=1, kind="stable")[:, :count]
                kept = np.take_along_axis(np.where(before, found, -1), first, axis=1)
                result[rows, : kept.shape[1]] = kept
                rows = rows[(before.sum(axis=1) < count) & (asked < len(pool))]
                asked *= 2
        end = start
    return result


class PredictionNeighbours:
    """Picks the points to predict from: the nearest, and ever sparser ones further out.

    Inside a gap the nearest alone would all lie on one side of it.
    """

    THINNING, LEVELS = 3, 4

    def __init__(self, points: Array, count: int) -> None:
        order, self.levels = coarse_to_fine(points), []
        sizes = [len(points) // self.THINNING**k for k in range(self.LEVELS)]
        sizes = sizes[:1] + [size for size in sizes[1:] if size >= count / 4]
        for size, share in zip(sizes, np.array_split(np.arange(count), len(sizes)), strict=True):
            self.levels.append((order[:size], KDTree(points[order[:size]]), len(share)))

    def of(self, targets: Array) -> Array:
        """Distinct points for each target, padded with -1."""
        if len(targets) > 2000:
            return np.vstack([self.of(part) for part in np.array_split(targets, 2)])
        chosen = np.zeros((len(targets), 0), int)
        for pool, tree, count in self.levels:
            asked = min(len(pool), 2 * count if chosen.size else count)
            found = pool[tree.query(targets, range(1, asked + 1), workers=-1)[1]]
            fresh = ~(found[:, :, None] == chosen[:, None, :]).any(axis=2)
            first = np.argsort(~fresh, axis=1, kind="stable")[:, :count]
            chosen = np.hstack([chosen, np.take_along_axis(np.where(fresh, found, -1), first, 1)])
        return chosen


def nearest_graph(points: Array, count: int = 6) -> sp.csr_array:
    """Links from each of some distinct points to its nearest, made mutual."""
    found = KDTree(points).query(points, range(1, min(count + 1, len(points)) + 1))[1]
    own = np.repeat(np.arange(len(points)), found.shape[1])
    return graphs.from_edges(
        own[own != found.ravel()], found.ravel()[own != found.ravel()], len(points)
    )
