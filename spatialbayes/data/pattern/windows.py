"""The region in which a point pattern was observed."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from os import PathLike
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import shapely

from spatialbayes.data.geometry import projections
from spatialbayes.data.read import vectors
from spatialbayes.errors import DataError, warn
from spatialbayes.numerics import Array, kernel

LOCAL_PLANE = "Local equal-area plane"
_BLOCK = 32  # consecutive edges lie close together, so one box can rule out many


@dataclass(frozen=True)
class Window:
    """A valid polygon or multipolygon on a plane. Its boundary belongs to it."""

    shape: Any

    @staticmethod
    @lru_cache(maxsize=16)
    def decode(text: str) -> "Window":
        """From hexadecimal WKB. Patterns that share a window share what is cached on it."""
        return Window(shapely.from_wkb(text))

    @cached_property
    def area(self) -> float:
        return float(self.shape.area)

    @cached_property
    def bounds(self) -> tuple[float, float, float, float]:
        """xmin, ymin, xmax, ymax."""
        return self.shape.bounds

    @cached_property
    def sides(self) -> Array:
        """Width and height of the bounds."""
        return np.subtract(self.bounds[2:], self.bounds[:2])

    @cached_property
    def rectangular(self) -> bool:
        return bool(self.shape.equals(shapely.box(*self.bounds)))

    @cached_property
    def edges(self) -> Array:
        """Rows of (x0, y0, x1, y1), with the inside on their left."""
        rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(self.shape)))
        corners, ring = shapely.get_coordinates(rings, return_index=True)
        real = (ring[:-1] == ring[1:]) & (corners[:-1] != corners[1:]).any(axis=1)
        return np.hstack([corners[:-1], corners[1:]])[real]

    def contains(self, xy: Array) -> Array:
        x, y = xy[:, 0], xy[:, 1]
        if self.rectangular:
            left, bottom, right, top = self.bounds
            return np.asarray((x >= left) & (x <= right) & (y >= bottom) & (y <= top))
        shapely.prepare(self.shape)
        return np.asarray(shapely.intersects_xy(self.shape, x, y))

    def edge_distance(self, xy: Array) -> Array:
        """Distance from locations in the window to its boundary, that of holes included."""
        if self.rectangular:
            (left, bottom, right, top), x, y = self.bounds, xy[:, 0], xy[:, 1]
            return np.minimum(np.minimum(x - left, right - x), np.minimum(y - bottom, top - y))
        edges, starts = self.edges, np.arange(0, len(self.edges), _BLOCK)
        low = np.minimum.reduceat(np.minimum(edges[:, :2], edges[:, 2:]), starts)
        high = np.maximum.reduceat(np.maximum(edges[:, :2], edges[:, 2:]), starts)
        return np.asarray(_edge_distances(np.ascontiguousarray(xy, float), edges, low, high))

    def eroded(self, r: float) -> "Window":
        """The part at least ``r`` from the boundary. Arcs are chords, within 1e-4 r of them."""
        if r == 0:
            return self
        left, bottom, right, top = self.bounds
        if 2 * r < self.sides.min():
            if self.rectangular:
                return Window(shapely.box(left + r, bottom + r, right - r, top - r))
            if (core := self.shape.buffer(-r, quad_segs=64)).area > 0:
                return Window(core)
        raise DataError(
            f"No part of the window ({right - left:g} by {top - bottom:g}) is {r:g} from its "
            "edge. Use a smaller distance, in the units of the coordinates."
        )

    def uniform(self, count: int, rng: np.random.Generator) -> Array:
        """Independent uniform locations, as rows."""
        shares = rng.random((count, 2))
        if self.rectangular:
            return np.asarray(self.bounds[:2] + shares * self.sides)
        # By triangles, since rejection would stall on a thin or scattered window.
        corners, weights = self._triangles
        a, b, c = corners[rng.choice(len(weights), count, p=weights)].swapaxes(0, 1)
        shares = np.where(shares.sum(axis=1, keepdims=True) > 1, 1 - shares, shares)
        return np.asarray(a + shares[:, :1] * (b - a) + shares[:, 1:] * (c - a))

    @cached_property
    def _triangles(self) -> tuple[Array, Array]:
        parts = shapely.get_parts(shapely.constrained_delaunay_triangles(self.shape))
        areas = shapely.area(parts)
        return shapely.get_coordinates(parts).reshape(-1, 4, 2)[:, :3], areas / areas.sum()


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
    """Distance from each location to the nearest edge."""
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


def read(source: Any, crs: pyproj.CRS | None) -> tuple[Array, pyproj.CRS | None]:
    """The polygons of a user's window, and their CRS, which is ``crs`` unless they state one."""
    if isinstance(source, shapely.Geometry):
        shapes = np.array([source], dtype=object)
    elif isinstance(source, str | PathLike | gpd.GeoDataFrame | gpd.GeoSeries):
        frame = vectors.read_vector(source, None)
        shapes, crs = np.array(frame.geometry.values, dtype=object), frame.crs or crs
    else:
        shapes = np.array([_rectangle(source, crs)], dtype=object)
    shapes = shapely.force_2d(shapely.get_parts(shapely.get_parts(shapes)))
    shapes = shapes[(shapely.get_dimensions(shapes) == 2) & ~shapely.is_empty(shapes)]
    if not len(shapes):
        raise DataError("The window has no polygons. Give the outline of the surveyed region.")
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise DataError("The window has missing or infinite coordinates. Correct them.")
    return shapes, crs


def _rectangle(source: Any, crs: pyproj.CRS | None) -> Any:
    try:
        left, right, bottom, top = np.asarray(source, dtype=float).ravel()
    except (TypeError, ValueError) as error:
        raise DataError(
            "window must be (xmin, xmax, ymin, ymax), a polygon, a GeoDataFrame or a vector "
            f"file, not {source!r}."
        ) from error
    if crs is not None and crs.is_geographic:
        right += 360 * (right < left)  # across the date line
        _require_regional(right - left)
    if not (left < right and bottom < top and np.isfinite([left, right, bottom, top]).all()):
        raise DataError(
            f"The window ({left:g}, {right:g}, {bottom:g}, {top:g}) is not a finite rectangle. "
            "The order is (xmin, xmax, ymin, ymax), unlike that of shapely's bounds."
        )
    return shapely.box(left, bottom, right, top)


def _require_regional(span: float) -> None:
    if span >= 180:
        raise DataError(
            f"The window spans {span:g} degrees of longitude, too much for one plane. Check that "
            "it is (xmin, xmax, ymin, ymax), and analyse smaller regions or project the data."
        )


def merge(shapes: Array, crs: pyproj.CRS | None) -> Any:
    """One valid shape from the polygons, in one piece across the date line."""
    if crs is not None and crs.is_geographic:
        x, y = shapely.get_coordinates(shapes).T
        projections.require_plausible(crs, x, y, ("the window's x", "its y"))
        shapes = projections.reproject(shapes, crs, crs, projections.central_longitude(x))
        _require_regional(np.ptp(shapely.get_coordinates(shapes)[:, 0]))
    invalid = ~shapely.is_valid(shapes)
    reasons = shapely.is_valid_reason(shapes[invalid])
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    shape = shapes[0] if len(shapes) == 1 else shapely.union_all(shapes)
    if not shape.area > 0:
        raise DataError("The window has no area. Give the outline of the surveyed region.")
    if invalid.any():
        warn(f"{invalid.sum()} invalid polygons of the window were repaired ({reasons[0]}).")
    return shape


def project(shape: Any, source: pyproj.CRS | None, target: pyproj.CRS | None) -> Window:
    """The window on the target's plane, where its straight edges become curves."""
    if source != target:
        dense = np.array([shapely.segmentize(shape, shape.length / 400)], dtype=object)
        shape = projections.reproject(dense, source, target)[0]
        shape = shapely.make_valid(shape, method="structure", keep_collapsed=False)
    return Window(shape)


def equal_area_plane(shape: Any, source: pyproj.CRS, geographic: pyproj.CRS) -> pyproj.CRS:
    """Lambert's azimuthal equal-area projection in km, centred on the shape."""
    middle = np.array([shape.envelope.centroid], dtype=object)
    middle = projections.reproject(middle, source, geographic, 0.0)
    x, y = shapely.get_coordinates(middle)[0].round(6)
    conversion = pyproj.crs.coordinate_operation.LambertAzimuthalEqualAreaConversion(y, x)
    metric = pyproj.crs.ProjectedCRS(conversion, LOCAL_PLANE, geodetic_crs=geographic.geodetic_crs)
    plane = metric.to_json_dict()
    for axis in plane["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": "kilometre", "conversion_factor": 1000}
    return pyproj.CRS.from_json_dict(plane)
