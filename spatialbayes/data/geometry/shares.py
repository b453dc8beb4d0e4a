"""The share of each cell, area or point that lies in each of some polygons."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyproj
import scipy.sparse as sp
import shapely
from shapely.affinity import translate

from spatialbayes.data.geometry import projections
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.errors import DataError
from spatialbayes.numerics import Array

type Bounds = tuple[float, float, float, float]

MOST_OVERLAPS = 30_000_000
SLIVER = 1e-7  # a share that comes of rounding a common border
_TILE = 128  # cells a side, whose boxes are held at once
_MARGIN = 10.0  # degrees around the data, beyond which their projection may not be defined


def bounds_of(cells: Cells) -> Bounds:
    x, y, half_x, half_y = cells.x.centres, cells.y.centres, cells.x.step / 2, cells.y.step / 2
    return x.min() - half_x, y.min() - half_y, x.max() + half_x, y.max() + half_y


def boxes(cells: Cells, index: Array) -> Array:
    """The outlines of the cells at some flat positions."""
    rows, across = np.unravel_index(index, cells.shape)
    x, y = cells.x.centres[across], cells.y.centres[rows]
    half_x, half_y = cells.x.step / 2, cells.y.step / 2
    return np.asarray(shapely.box(x - half_x, y - half_y, x + half_x, y + half_y))


def moved(
    shapes: Array, source: pyproj.CRS | None, target: pyproj.CRS | None, near: Bounds
) -> Array:
    """Polygons in the CRS of data that have the bounds ``near``. Edges stay straight."""
    if source is None or target is None:
        return shapes
    if source != target:
        if source.is_geographic and not target.is_geographic:
            shapes = _cropped(shapes, source, target, near)
        shapes = projections.reproject(shapes, source, target)
        if target.is_geographic and not source.is_geographic:
            shapes = np.array([_unbroken(shape, target) for shape in shapes], object)
        shapes = shapely.make_valid(shapes, method="structure", keep_collapsed=False)
    return _turned(shapes, near[0], near[2]) if target.is_geographic else shapes


def _cropped(shapes: Array, source: pyproj.CRS, target: pyproj.CRS, near: Bounds) -> Array:
    """A local projection would fold the far side of the globe onto the data."""
    back = pyproj.Transformer.from_crs(target, source, always_xy=True)
    left, bottom, right, top = back.transform_bounds(*near)
    right += 360 * (right < left)
    if not right - left < 180:
        return shapes
    around = shapely.box(left - _MARGIN, bottom - _MARGIN, right + _MARGIN, top + _MARGIN)
    shapes = _turned(shapes, left, right)
    beyond = ~shapely.contains(around, shapes)
    shapes[beyond] = shapely.intersection(shapes[beyond], around)
    return shapes


def _unbroken(shape: shapely.Geometry, crs: pyproj.CRS) -> shapely.Geometry:
    """With no jump of longitude at the date line."""
    longitudes = shapely.get_coordinates(shape)[:, 0]
    centre = projections.central_longitude(longitudes)
    if np.ptp(projections.near_longitude(longitudes, centre)) < 180 < np.ptp(longitudes):
        return projections.reproject(shape, crs, crs, centre)
    return shape


def _turned(shapes: Array, west: float, east: float) -> Array:
    """Each polygon, turned by whole circles wherever that brings it between two longitudes."""
    result = shapes.copy()
    for k, (left, _, right, _) in enumerate(shapely.bounds(shapes)):
        turns = [turn for turn in (-360, 0, 360) if left + turn <= east and right + turn >= west]
        if any(turns):
            copies = shapely.union_all([translate(shapes[k], turn) for turn in turns])
            if len(turns) > 1:  # it lies across the data's own seam, and must not count twice
                middle = (west + east) / 2
                copies = copies.intersection(shapely.box(middle - 180, -90, middle + 180, 90))
            result[k] = copies
    return result


def of_cells(shapes: Array, cells: Cells) -> sp.csr_array:
    """By polygon and flat position."""
    columns, values, starts = [np.zeros(0, np.int32)], [np.zeros(0)], [0]
    for shape in shapes:
        least, count = SLIVER * min(1.0, shape.area / (cells.x.step * cells.y.step)), starts[-1]
        for index, share in tiles(shape, cells) if shape.area else ():
            columns.append(index[share > least].astype(np.int32))
            values.append(share[share > least])
            count += len(values[-1])
        if count > MOST_OVERLAPS + np.prod(cells.shape):
            raise DataError(
                f"The regions lie on top of each other in over {MOST_OVERLAPS:,} cells in all. "
                "Pass fewer of them at a time."
            )
        starts.append(count)
    parts = np.concatenate(values), np.concatenate(columns), np.array(starts, np.int32)
    return sp.csr_array(parts, (len(shapes), int(np.prod(cells.shape))))


def tiles(shape: shapely.Geometry, cells: Cells) -> Iterator[tuple[Array, Array]]:
    """Flat positions and their shares. A long border is cut down to each tile first."""
    left, bottom, right, top = shape.bounds
    runs = []
    for axis, low, high in ((cells.y, bottom, top), (cells.x, left, right)):
        near = np.flatnonzero(
            np.abs(axis.centres - (low + high) / 2) < (high - low + axis.step) / 2
        )
        runs.append([near[start : start + _TILE] for start in range(0, len(near), _TILE)])
    for rows in runs[0]:
        for across in runs[1]:
            y = replace(cells.y, position=cells.y.position[rows])
            x = replace(cells.x, position=cells.x.position[across])
            tile = shapely.box(*bounds_of(Cells(y, x, cells.crs)))
            index = (rows[:, None] * cells.shape[1] + across).ravel()
            if shape.contains(tile):
                yield index, np.ones(len(index))
            elif (own := shapely.intersection(shape, tile)).area:
                yield index, inside(polygonal(own), boxes(cells, index))


def polygonal(shape: shapely.Geometry) -> shapely.Geometry:
    """Without the lines and points that an intersection can leave."""
    if not isinstance(shape, shapely.GeometryCollection):
        return shape
    parts = shapely.get_parts(shapely.get_parts(shape))
    return shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))


def inside(shape: shapely.Geometry, pieces: Array, crs: pyproj.CRS | None = None) -> Array:
    """The share of each piece that lies in a polygon: of its true area, if given a CRS."""
    shapely.prepare(shape)
    share = shapely.contains(shape, pieces).astype(float)
    cut = np.flatnonzero(share == 0)
    cut = cut[shapely.intersects(shape, pieces[cut])]
    common = true_area(shapely.intersection(shape, pieces[cut]), crs)
    share[cut] = common / np.maximum(true_area(pieces[cut], crs), 1e-300)
    shapely.destroy_prepared(shape)
    return np.where(share > 1 - SLIVER, 1.0, share)


def true_area(shapes: Array, crs: pyproj.CRS | None) -> Array:
    """In arbitrary units. Degrees go through the ellipsoid's cylindrical equal-area projection."""
    if crs is None or not crs.is_geographic:
        return np.asarray(shapely.area(shapes))
    globe = crs.get_geod()
    assert globe is not None
    e = max(globe.es**0.5, 1e-8)

    def project(x: Array, y: Array) -> tuple[Array, Array]:
        sine = np.sin(np.radians(y))
        return x, sine / (1 - (e * sine) ** 2) + np.arctanh(e * sine) / e

    dense = shapely.segmentize(shapes, 0.02)
    return np.asarray(shapely.area(shapely.transform(dense, project, interleaved=False)))


def of_areas(shapes: Array, areas: Array, crs: pyproj.CRS | None) -> sp.csr_array:
    """By polygon and area."""
    tree, sizes, rows = shapely.STRtree(areas), shapely.area(areas), []
    for shape in shapes:
        near = tree.query(shape)
        share = inside(polygonal(shape), areas[near], crs)
        real = share > SLIVER * np.minimum(1.0, shape.area / sizes[near])
        rows.append(sp.csr_array((share[real], near[real], [0, real.sum()]), (1, len(areas))))
    return sp.csr_array(sp.vstack(rows))


def of_points(shapes: Array, xy: Array) -> sp.csr_array:
    """By polygon and point. One on a border goes to one side, so a partition counts it once."""
    tree = shapely.STRtree(shapely.points(xy))
    region, point = tree.query(shapes, "intersects")
    shapely.prepare(shapes)
    kept = shapely.contains_xy(shapes[region], *xy[point].T)
    waiting, step = np.flatnonzero(~kept), 1e-11 * (np.abs(xy).max() or 1.0)
    for angle in 0.5 + np.arange(8) * np.pi / 4:  # no border is likely to run these ways
        nudged = xy[point[waiting]] + step * np.array([np.cos(angle), np.sin(angle)])
        kept[waiting] = shapely.contains_xy(shapes[region[waiting]], *nudged.T)
        waiting = waiting[~np.isin(point[waiting], point[waiting[kept[waiting]]])]
    kept[waiting] = True
    shapely.destroy_prepared(shapes)
    return sp.csr_array((np.ones(kept.sum()), (region[kept], point[kept])), (len(shapes), len(xy)))
