"""The cells in which a Cox process counts its points, cut exactly to the window."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import shapely
from scipy.spatial import KDTree

from spatialbayes.data.pattern.windows import Window
from spatialbayes.errors import DataError
from spatialbayes.models.point_process.tiles import Tiles
from spatialbayes.models.point_process.trend import Places, Trend
from spatialbayes.numerics import Array

MOST_CELLS, _MOST_PIXELS = 1_000_000, 1_000_000  # in the window's bounds, over all types
_BLOCK = 16  # boxes a side, for which the window is cut down once


@dataclass(frozen=True)
class Pieces:
    """Boxes on which the covariates are constant. ``at`` lies in a box's part of the window."""

    corner: Array
    sides: Array
    at: Places
    area: Array  # of that part
    offset: Array
    cell: Array


class CountCells:
    """Each has an ``exposure``, its area times exp(offset), and the mean ``matrix`` of its pieces.

    No cell straddles two tiles, so a tile can be held out whole.
    """

    def __init__(self, trend: Trend, tiles: Tiles, across: int) -> None:
        self.trend, self.across, window = trend, across, trend.pattern.window
        if across > (most := self.along(trend, MOST_CELLS)):
            raise DataError(
                f"{across} cells along the window are above this model's limit of {most}. Give a "
                "larger spacing= or a smaller quadrature=."
            )
        self.size, steps = trend.longest / across, (trend.grid.x.step, trend.grid.y.step)
        self._edges = [
            _merged(tiled, own)
            if trend.layers and self.size <= 1.5 * step
            else _divided(tiled, self.size)
            for tiled, own, step in zip(
                tiles.edges, trend.edges(window, across), steps, strict=True
            )
        ]
        fine = self._edges
        if trend.layers:
            pixels = min(
                np.ceil(trend.longest / min(steps) - 1e-6), self.along(trend, _MOST_PIXELS)
            )
            fine = list(map(_merged, fine, trend.edges(window, int(pixels))))
        corner, sides, xy, area = _clipped(fine, window)
        at = Places.for_each_type(xy, trend.types)
        matrix, known = trend.matrix(at)
        box, at = np.flatnonzero(known) % len(xy), at[known]
        middles = Places((corner + sides / 2)[box], at.marks)
        self._codes, cell = np.unique(self._code(middles), return_inverse=True)
        self.pieces = Pieces(corner[box], sides[box], at, area[box], trend.offset(at), cell)
        weight = self.pieces.area * np.exp(self.pieces.offset)
        self.exposure = np.bincount(cell, weight)
        self._mean = sp.csr_array((weight / self.exposure[cell], (cell, np.arange(len(cell)))))
        x, y = self._edges
        up, right = self._codes // len(x) % len(y), self._codes % len(x)
        self.xy = np.c_[x[right] + x[right + 1], y[up] + y[up + 1]] / 2
        self.matrix, self.tile = self._mean @ matrix, tiles.holding(self.xy)
        self.counts = np.bincount(self._holding(trend.points), minlength=len(self._codes))

    @staticmethod
    def along(trend: Trend, count: int) -> int:
        """The cells along the longer side that make this many in all."""
        return int(trend.longest * np.sqrt(count / trend.types / trend.pattern.window.sides.prod()))

    def _code(self, at: Places) -> Array:
        """As with pixels, a place on a line belongs to the cell to its right or below it."""
        x, y = self._edges
        across = np.searchsorted(x[1:-1], at.xy[:, 0], "right")
        return (at.marks * len(y) + np.searchsorted(y[1:-1], at.xy[:, 1])) * len(x) + across

    def _holding(self, at: Places) -> Array:
        codes = self._code(at)
        found = np.minimum(np.searchsorted(self._codes, codes), len(self._codes) - 1)
        if (stray := self._codes[found] != codes).any():  # on the boundary, beside an empty cell
            apart, marks = 10 * self.trend.longest, self._mean @ self.pieces.at.marks
            tree = KDTree(np.c_[self.xy, apart * marks])
            found[stray] = tree.query(np.c_[at.xy, apart * at.marks][stray])[1]
        return found

    def roughness(self, coef: Array) -> float:
        """The variance of the log trend within a cell, on average over the points it implies."""
        logs = self.trend.matrix(self.pieces.at)[0] @ coef
        means = self._mean @ logs
        mass = self.exposure * (self._mean @ np.exp(logs - logs.max()))
        return float(mass @ (self._mean @ (logs - means[self.pieces.cell]) ** 2) / mass.sum())


def _divided(edges: Array, size: float) -> Array:
    parts = int(np.ceil((edges[1] - edges[0]) / size - 0.05)) or 1
    return np.linspace(edges[0], edges[-1], parts * (len(edges) - 1) + 1)


def _merged(first: Array, second: Array) -> Array:
    """Both sets of edges, but the second's alone where they differ only by rounding."""
    gaps = np.abs(first[:, None] - second).min(axis=1)
    return np.union1d(first[gaps > 1e-8 * np.ptp(first)], second)


def _clipped(edges: list[Array], window: Window) -> tuple[Array, Array, Array, Array]:
    """The boxes that meet the window: corners, sides, a place in the window, and the area there."""
    corner, sides = (
        np.stack(np.meshgrid(*own), -1).reshape(-1, 2)
        for own in ([e[:-1] for e in edges], [np.diff(e) for e in edges])
    )
    xy, area = corner + sides / 2, sides.prod(axis=1)
    if not window.rectangular:
        rim = np.flatnonzero(window.edge_distance(xy) < np.hypot(*sides.T) / 2)
        area = area * window.contains(xy)
        up, across = np.divmod(rim, len(edges[0]) - 1)
        block = up // _BLOCK * len(edges[0]) + across // _BLOCK
        for own in (rim[block == k] for k in np.unique(block)):
            boxes = shapely.box(*corner[own].T, *(corner[own] + sides[own]).T)
            cut = boxes & (window.shape & shapely.box(*shapely.total_bounds(boxes)))
            area[own] = shapely.area(cut)
            partial = (area[own] > 0) & (area[own] < (1 - 1e-9) * sides[own].prod(axis=1))
            xy[own[partial]] = shapely.get_coordinates(shapely.point_on_surface(cut[partial]))
    kept = area > 1e-9 * sides.prod(axis=1)
    return corner[kept], sides[kept], xy[kept], area[kept]
