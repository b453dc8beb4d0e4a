"""The grid of covariates under a point pattern."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import shapely
import xarray as xr

from spatialbayes.data import columns
from spatialbayes.data.constructors import grids
from spatialbayes.data.derive.layers import distance
from spatialbayes.data.geometry import cells, projections
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.pattern.windows import Window
from spatialbayes.data.read import vectors
from spatialbayes.errors import DataError, warn

CELLS = 256
_MOST_CELLS = 4096
_NO_OVERLAP = "The covariates cover little or none of the window. Check their CRS and units."
_VECTOR_FILES = {".shp", ".gpkg", ".geojson", ".json", ".fgb", ".kml", ".gml", ".gdb", ".zip"}


def read_covariates(
    covariates: Any, crs: pyproj.CRS | None
) -> tuple[xr.Dataset | None, dict[str, Any]]:
    """The raster layers on one grid, and the features to measure distances from."""
    if covariates is None:
        return None, {}
    if isinstance(covariates, xr.DataArray) and covariates.name is not None:
        covariates = {covariates.name: covariates}
    if isinstance(covariates, xr.Dataset):
        data = cells.standardise(covariates)
        own = Cells.of(data).crs
        layers = xr.Dataset(coords={axis: data[axis].values for axis in ("y", "x")})
        for name, layer in data.data_vars.items():
            if {"y", "x"} < set(layer.dims):
                raise DataError(
                    f"{name!r} has dimensions {layer.dims}, but a covariate has only y and x. "
                    "Pick one slice with .isel()."
                )
            if {"y", "x"} == set(layer.dims):
                layer = columns.mask_nodata(layer, str(name)).transpose("y", "x")
                layers[name] = (("y", "x"), layer.values, layer.attrs)
        return projections.with_crs(layers, own or crs), {}
    if not isinstance(covariates, Mapping):
        raise DataError(
            "covariates must be a grid from sb.data.grid, or name its layers, as in "
            "{'elevation': 'dem.tif', 'fault': 'faults.gpkg'}."
        )
    features, rasters = {}, {}
    for name, source in covariates.items():
        if isinstance(source, shapely.Geometry):
            source = gpd.GeoSeries([source])
        if isinstance(source, gpd.GeoDataFrame | gpd.GeoSeries) or (
            isinstance(source, str | PathLike) and Path(source).suffix.lower() in _VECTOR_FILES
        ):
            features[str(name)] = vectors.read_vector(source, None)
        else:
            rasters[name] = source
    return (grids.grid(rasters, crs=crs) if rasters else None), features


def covariate_grid(
    layers: xr.Dataset | None,
    features: dict[str, Any],
    window: Window,
    crs: pyproj.CRS | None,
    plane: pyproj.CRS | None,
) -> xr.Dataset:
    """A grid on the plane that covers the window. ``crs`` is that of features that state none."""
    if layers is None:
        data = tiling(window, plane)
    elif (own := projections.crs_of(layers) or crs) == plane:
        data = _extended(projections.with_crs(layers, plane), window)
    else:
        data = _resampled(projections.with_crs(layers, own), window, plane)
    for name, frame in features.items():
        if name in data.coords:
            raise DataError(f"{name!r} names a coordinate of the grid. Rename that covariate.")
        frame = frame if frame.crs or crs is None else frame.set_crs(crs)
        data[name] = distance(frame, like=data).variable
    return data


def tiling(window: Window, crs: pyproj.CRS | None = None, count: int = CELLS) -> xr.Dataset:
    """Near-square cells that tile the window's bounds, ``count`` along the longer side."""
    left, _, _, top = window.bounds
    across, down = np.maximum(np.round(count * window.sides / window.sides.max()), 2)
    coords = {
        "y": top - (np.arange(down) + 0.5) * window.sides[1] / down,
        "x": left + (np.arange(across) + 0.5) * window.sides[0] / across,
    }
    return projections.with_crs(xr.Dataset(coords=coords), crs)


def _extended(layers: xr.Dataset, window: Window) -> xr.Dataset:
    grid, coords = Cells.of(layers), {}
    for name, axis, k in (("x", grid.x, 0), ("y", grid.y, 1)):
        low, high = (np.array(window.bounds[k::2]) - axis.start) / axis.step + 0.5
        first, last = int(np.floor(low + 1e-6)), int(np.ceil(high - 1e-6))
        if last <= 0 or first >= axis.span:
            raise DataError(_NO_OVERLAP)
        if first < 0 or last > axis.span or len(axis.position) < axis.span:
            if last - first > max(2 * axis.span, _MOST_CELLS):
                raise DataError(_NO_OVERLAP)
            centres = axis.start + axis.step * np.arange(min(first, 0), max(last, axis.span))
            coords[name] = centres[:: -1 if axis.position[0] else 1]
    if not coords:
        return layers
    target = xr.Dataset(coords={axis: coords.get(axis, layers[axis].values) for axis in "yx"})
    return _nearest(layers, projections.with_crs(target, grid.crs), window)


def _resampled(layers: xr.Dataset, window: Window, plane: pyproj.CRS | None) -> xr.Dataset:
    """On cells no larger than the layers' own, as they are in the middle of the window."""
    grid, middle = Cells.of(layers), window.shape.centroid
    transformer = pyproj.Transformer.from_crs(grid.crs, plane, always_xy=True)
    x, y = transformer.transform(middle.x, middle.y, direction="INVERSE")
    ends = np.transpose(transformer.transform([x + grid.x.step, x], [y, y - grid.y.step]))
    count = np.ceil(window.sides.max() / np.hypot(*(ends - [middle.x, middle.y]).T).min())
    if not np.isfinite(count):
        raise DataError(_NO_OVERLAP)
    if count > _MOST_CELLS:
        warn(
            f"The covariates were thinned from {count:.0f} to {_MOST_CELLS} cells across the "
            "window. To keep them all, give the points and the layers in one projected CRS."
        )
    return _nearest(layers, tiling(window, plane, int(np.clip(count, CELLS, _MOST_CELLS))), window)


def _nearest(layers: xr.Dataset, target: xr.Dataset, window: Window) -> xr.Dataset:
    """Each cell takes the value under its centre, so classes and text are safe."""
    index = Cells.of(layers).find(target)
    x, y = np.meshgrid(target["x"].values, target["y"].values)
    inside = window.contains(np.column_stack([x.ravel(), y.ravel()]))
    lacking = np.sum(inside & (index.ravel() < 0))
    if lacking and lacking == inside.sum():
        raise DataError(_NO_OVERLAP)
    if lacking:
        warn(
            f"The covariates miss {lacking} of the {inside.sum()} cells in the window, which are "
            "left empty. Use larger layers or a smaller window."
        )
    for name, layer in layers.data_vars.items():
        text = layer.dtype.kind in "OUT"
        values = layer.values.astype(object if text else float).ravel()[index]
        values[index < 0] = "" if text else np.nan
        target[name] = (("y", "x"), values, layer.attrs)
    return target
