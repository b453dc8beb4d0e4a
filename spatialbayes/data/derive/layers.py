"""Layers derived from other layers: blocks, relief and distance."""

import math
from collections.abc import Callable

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from spatialbayes.data.geometry import georeference, projections
from spatialbayes.data.geometry.cells import Cells, require_room
from spatialbayes.data.read import rasters, vectors
from spatialbayes.data.read.rasters import Raster
from spatialbayes.data.read.tables import Source
from spatialbayes.errors import DataError, choose, whole_number
from spatialbayes.numerics import Array


def _majority(blocks: Array) -> Array:
    ordered = np.sort(blocks, axis=-1)
    position = np.arange(ordered.shape[-1])
    opens = np.diff(ordered, axis=-1, prepend=np.nan) != 0
    run_length = position - np.maximum.accumulate(np.where(opens, position, 0), axis=-1)
    return np.take_along_axis(ordered, run_length.argmax(axis=-1)[..., None], axis=-1)[..., 0]


_REDUCERS: dict[str, Callable[[Array], Array]] = {
    "mean": lambda blocks: np.nanmean(blocks, axis=-1),
    "sum": lambda blocks: np.nansum(blocks, axis=-1),
    "count": lambda blocks: np.count_nonzero(blocks, axis=-1),
    "valid": lambda blocks: np.sum(~np.isnan(blocks), axis=-1),
    "majority": _majority,
}


def coarsen(source: Raster, factor: int, how: str = "mean") -> xr.DataArray:
    """Merge blocks of ``factor`` by ``factor`` cells, starting at the top left.

    Parameters
    ----------
    how
        ``"mean"``, ``"sum"``, ``"majority"`` (ties go to the lowest code), ``"count"`` of cells
        that are not zero, or the number of ``"valid"`` cells. Nodata is skipped, and a block
        with nothing else is NaN. A count is the exception: it is NaN unless the whole block has
        data, because it would not be out of ``factor**2`` trials. To keep such blocks, take the
        ``"sum"`` of a 0/1 layer and use ``"valid"`` as its trials.
    """
    reduce = _REDUCERS[choose("how", how, _REDUCERS)]
    layer = rasters.raster(source)
    blocks, coarse = _blocks(layer, whole_number("factor", factor))
    # Slopes depend on the unit of heights, and `extract` must not average classes.
    unit = "units", georeference.PEAK
    kept = {"mean": unit, "majority": (*unit, "kind")}.get(how, ())
    coarse.attrs |= {key: layer.attrs[key] for key in kept if key in layer.attrs}
    present = ~np.isnan(blocks)
    usable = present.all(axis=-1) if how == "count" else present.any(axis=-1)
    coarse.values[usable] = reduce(blocks[usable])
    return coarse


def _blocks(layer: xr.DataArray, factor: int) -> tuple[Array, xr.DataArray]:
    """The cells of each block along a last axis, and an empty layer with one cell per block."""
    grid = Cells.of(layer)
    values = grid.north_up(layer.values)
    padded = math.prod(size + -size % factor for size in values.shape)
    require_room(padded, f"The grid, filled out to blocks of {factor},", "Use a smaller factor.")
    values = np.pad(values, [(0, -size % factor) for size in values.shape], constant_values=np.nan)
    rows, across = (size // factor for size in values.shape)
    blocks = values.reshape(rows, factor, across, factor).swapaxes(1, 2).reshape(rows, across, -1)
    corner = grid.transform
    y = corner.f + corner.e * factor * (np.arange(rows) + 0.5)
    x = corner.c + corner.a * factor * (np.arange(across) + 0.5)
    down, right = (1 if a[0] == 0 else -1 for a in (grid.window[0][:, 0], grid.x.position))
    coords = {"y": y[::down], "x": x[::right]}
    empty = xr.DataArray(np.full((rows, across), np.nan), coords, ("y", "x"), layer.name)
    return blocks[::down, ::right], projections.with_crs(empty, grid.crs)


def relief(elevation: Raster, cell: int | Raster | xr.Dataset) -> xr.DataArray:
    """Relief energy: the highest less the lowest elevation in each cell. Nodata is skipped.

    Parameters
    ----------
    cell
        A block size as for `coarsen`, or a coarser grid, each of whose cells takes the elevations
        that have their centres in it.
    """
    layer = rasters.raster(elevation)
    if isinstance(cell, int | float | np.number):
        blocks, result = _blocks(layer, whole_number("cell", cell, 2))
        result.values = np.fmax.reduce(blocks, axis=-1) - np.fmin.reduce(blocks, axis=-1)
    else:
        template = rasters.template(cell)
        target = Cells.of(template)
        index = target.locate(Cells.of(layer)).ravel()
        groups = pd.Series(layer.values.ravel(), index)[index >= 0].dropna().groupby(level=0)
        if not groups.ngroups or groups.size().median() < 2:
            raise DataError(
                "Relief needs several elevations per cell. Use a finer raster over the grid."
            )
        ranges = (groups.max() - groups.min()).reindex(range(np.prod(target.shape))).to_numpy()
        coords = {axis: template[axis].values for axis in ("y", "x")}
        result = xr.DataArray(ranges.reshape(target.shape), coords, ("y", "x"))
        result = projections.with_crs(result, target.crs)
    return result.rename("relief")


def distance(
    features: Source | gpd.GeoDataFrame | gpd.GeoSeries,
    like: Raster | xr.Dataset,
    *,
    layer: str | None = None,
) -> xr.DataArray:
    """Distance from each cell's centre to the nearest point, line or polygon.

    It is in the units of the grid's CRS, or in km along the ellipsoid if those are degrees.
    """
    template = rasters.template(like)
    grid, frame = Cells.of(template), vectors.read_vector(features, layer)
    projections.require_both_or_neither(frame.crs, grid.crs, ("the features", "the grid"))
    shapes = np.array(frame.geometry.values, dtype=object)
    shapes = shapes[~shapely.is_missing(shapes) & ~shapely.is_empty(shapes)]
    if not len(shapes):
        raise DataError("There are no features to measure from. Check the file or the selection.")
    x, y = (axis.ravel() for axis in np.meshgrid(grid.x.centres, grid.y.centres))
    plane = projections.local_plane(grid.crs, x, y) if grid.crs and grid.geographic else grid.crs
    if frame.crs != plane:  # straight edges bend when reprojected
        shapes = shapely.segmentize(shapes, np.maximum(shapely.length(shapes) / 200, 1e-9))
    shapes = projections.reproject(shapes, frame.crs, plane)
    centres = projections.reproject(shapely.points(x, y), grid.crs, plane)
    lines = shapely.shortest_line(centres, shapes[shapely.STRtree(shapes).nearest(centres)])
    attrs = {}
    if grid.crs and grid.geographic and (globe := grid.crs.get_geod()):
        ends = shapely.get_coordinates(projections.reproject(lines, plane, grid.crs)).reshape(-1, 4)
        ends = ends * projections.degrees_per_unit(grid.crs)
        values, attrs["units"] = globe.inv(*ends.T)[2] / 1000, "km"
    else:
        values = shapely.length(lines)
        if grid.crs:
            attrs["units"] = grid.crs.axis_info[0].unit_name
    coords = {axis: template[axis].values for axis in ("y", "x")}
    result = xr.DataArray(values.reshape(grid.shape), coords, ("y", "x"), "distance", attrs)
    return projections.with_crs(result, grid.crs)
