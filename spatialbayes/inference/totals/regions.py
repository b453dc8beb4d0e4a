"""Reading the regions that totals are wanted for: polygons, or the values of a layer."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr
from rasterio import features

from spatialbayes.data import columns, space
from spatialbayes.data.constructors import areas
from spatialbayes.data.geometry import projections, shares
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.read import vectors
from spatialbayes.data.rows import AREAS, GRID, SITES, Rows
from spatialbayes.errors import DataError
from spatialbayes.numerics import Array

EVERYTHING = "all"


@dataclass(frozen=True)
class Regions:
    """Polygons, or with ``member``, the region of each position along ``dims``, or -1."""

    labels: Array
    shapes: Array | None
    crs: pyproj.CRS | None
    member: Array | None = None
    dims: tuple[str, ...] = ()

    def near(self, bounds: shares.Bounds, crs: pyproj.CRS | None) -> Array:
        """The polygons, in the CRS of data with these bounds."""
        if self.shapes is None:
            raise DataError("These areas have no polygons. Build them from a vector file.")
        projections.require_both_or_neither(self.crs, crs, ("the regions", "the data"))
        return shares.moved(self.shapes, self.crs, crs, bounds)


def is_name(regions: Any, *datasets: xr.Dataset) -> bool:
    """Whether text names a layer or column, not a file."""
    if not isinstance(regions, str):
        return False
    known = any(columns.match(regions, data.variables) for data in datasets)
    return known or not (Path(regions).suffix or Path(regions).is_file())


def polygons(source: Any, id: str | None, crs: pyproj.CRS | None) -> Regions:
    """Bare shapely geometry has no CRS of its own, and is taken to be in ``crs``."""
    if isinstance(source, xr.Dataset):
        source, id = _frame(source, id), None
    elif isinstance(source, shapely.Geometry):
        source = gpd.GeoSeries([source], crs=crs)
    elif isinstance(source, list | tuple | np.ndarray | gpd.array.GeometryArray):
        if not all(isinstance(shape, shapely.Geometry) for shape in source):
            raise DataError("A list of regions must hold shapely polygons, and nothing else.")
        source = gpd.GeoSeries(list(source), crs=getattr(source, "crs", None) or crs)
    elif not isinstance(source, str | os.PathLike | gpd.GeoDataFrame | gpd.GeoSeries):
        raise DataError(
            f"regions cannot be a {type(source).__name__}. Give polygons, or put the labels in the "
            "Dataset with .assign(...) and give their name."
        )
    frame = vectors.read_vector(source, None)
    if not len(frame):
        raise DataError("There are no regions in the source. Check the file or the selection.")
    if id is None:
        labels = (frame.index if frame.index.is_unique else pd.RangeIndex(len(frame))).to_series()
    else:
        key = columns.find(id, [*frame.columns, frame.index.name])
        labels = frame[key] if key in frame else frame.index.to_series()
    ids = areas.unique_ids(labels)
    return Regions(ids, shapely.force_2d(areas.valid_polygons(frame, ids)), frame.crs)


def _frame(data: xr.Dataset, id: str | None) -> gpd.GeoDataFrame:
    if "area" not in data.dims:
        raise DataError(
            "A Dataset of regions must come from sb.data.areas. To predict on a grid or at "
            "points, pass them as new=."
        )
    labels = columns.variable(data, id or "area")
    if labels.dims != AREAS:
        raise DataError(f"{id!r} does not have one value per area. Name a column of the areas.")
    shapes, crs = vectors.shapes_of(data), projections.crs_of(data)
    return gpd.GeoDataFrame(geometry=list(shapes), index=labels.values, crs=crs)


def named(name: str | None, rows: Rows, data: xr.Dataset) -> Regions:
    """One region for each value of a variable of ``data``, or without a name, one for all rows."""
    if name is None:
        dims = rows.place_dims
        labels, shape = np.array([EVERYTHING], object), [data.sizes[dim] for dim in dims]
        member = np.zeros(int(np.prod(shape)), int)
        if dims == GRID:  # a grid's empty cells are part of nothing
            member[np.bincount(rows.places, minlength=len(member)) == 0] = -1
    else:
        values = columns.variable(data, name)
        dims = next((d for d in (GRID, AREAS, SITES) if set(values.dims) == set(d)), rows.dims)
        labels, member = _distinct(Rows.over(data, dims).column(name), name, dims != GRID)
    outlines = _outlines(data, dims, member, len(labels))
    return Regions(labels, outlines, projections.crs_of(data), member, dims)


def _distinct(values: Array, name: str, may_be_ids: bool) -> tuple[Array, Array]:
    """Sorted, unless each unit has its own."""
    known = values[~columns.is_missing(values)]
    if not len(known):
        raise DataError(f"{name!r} is missing everywhere, so it makes no regions.")
    if known.dtype.kind == "f" and np.any(known % 1 != 0):
        raise DataError(
            f"{name!r} holds fractions, such as {known[known % 1 != 0][0]:g}, so its values are no "
            "regions. Sort it into classes first, or pass it as weights=."
        )
    member, labels = pd.factorize(values, sort=not (may_be_ids and pd.Index(known).is_unique))
    return np.asarray(labels, int if known.dtype.kind == "f" else object), member


def _outlines(data: xr.Dataset, dims: tuple[str, ...], member: Array, count: int) -> Array | None:
    """For maps and exports, where each place is in one region."""
    found: list[list[Any]] = [[] for _ in range(count)]
    if dims == GRID:
        cells = Cells.of(data)
        image = np.nan_to_num(cells.north_up(member.reshape(cells.shape)), nan=-1).astype(np.int32)
        for outline, k in features.shapes(image, image >= 0, transform=cells.transform):
            found[int(k)].append(shapely.geometry.shape(outline))
        return np.array([shapely.MultiPolygon(parts) for parts in found], object)
    if dims == SITES:
        pieces = shapely.points(space.coordinates(Rows.over(data, SITES)).T)
    elif dims == AREAS and "geometry" in data.coords:
        pieces = vectors.shapes_of(data)
    else:
        return None
    for piece, k in zip(pieces[member >= 0], member[member >= 0], strict=True):
        found[k].append(piece)
    return np.array([own[0] if len(own) == 1 else shapely.union_all(own) for own in found], object)
