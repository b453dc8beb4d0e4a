"""Reading one raster layer, and moving it to another grid."""

from datetime import date, datetime

import numpy as np
import pyproj
import rasterio.warp
import xarray as xr
from rasterio.enums import Resampling

from spatialbayes.data.geometry import cells, projections
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.read import netcdf, windows
from spatialbayes.data.read.tables import Source, existing
from spatialbayes.errors import DataError, warn
from spatialbayes.numerics import Array

type Raster = Source | xr.DataArray

KINDS = {
    "continuous": "interpolated or averaged",
    "class": "given its nearest or commonest value",
    "count": "shared out so that its total is kept",
}


def raster(
    source: Raster | xr.Dataset,
    band: int | None = None,
    *,
    variable: str | None = None,
    time: str | int | date | datetime | None = None,
) -> xr.DataArray:
    """Read one layer with dimensions ``(y, x)``, as floats with NaN for nodata.

    Parameters
    ----------
    source
        A GeoTIFF, netCDF or other file that GDAL reads, a DataArray or a Dataset.
    band
        Which band, time or level to read, counting from 1. Needed only if there are several.
    variable
        Which variable of a netCDF file or Dataset. Needed only if there are several.
    time
        A date, or as much of it as picks one time: ``"2020-07"`` in monthly data.
    """
    if isinstance(source, xr.DataArray):
        name = str(source.name or "the layer")
    else:
        name = "the Dataset" if isinstance(source, xr.Dataset) else existing(source).name
    with windows.opened(source) as data:
        return windows.Layer(data, name, band, variable, time).whole()


def template(like: Raster | xr.Dataset) -> xr.DataArray | xr.Dataset:
    """Something that has the cells of ``like``, whatever its values are."""
    if isinstance(like, xr.Dataset):
        return cells.named(like)
    if isinstance(like, xr.DataArray):
        return cells.named(like)
    name = existing(like).name
    with windows.opened(like) as data:
        first = next(iter(netcdf.layers(data, name))) if isinstance(data, xr.Dataset) else None
        layer = windows.Layer(data, name, 1, first)
    cells.require_room(np.prod(layer.cells.shape, dtype=float), repr(name))
    return layer.blank()


def read(
    source: Raster, name: str, band: int | None = None, crs: pyproj.CRS | None = None
) -> xr.DataArray:
    """``crs`` is for a layer that states none."""
    with windows.opened(source) as data:
        return windows.Layer(data, name, band, crs=crs).whole()


def align(layer: xr.DataArray, target: Cells, name: str, kind: str | None) -> Array:
    """The layer's values on the target's cells."""
    source = Cells.of(layer).facing(target)
    cells.require_room(target.y.span * target.x.span, "The grid to align to")
    projections.require_both_or_neither(source.crs, target.crs, (repr(name), "the grid"))
    same_size = np.allclose([source.y.step, source.x.step], [target.y.step, target.x.step], 0.02)
    if same_size and source.coincides(target):
        index = source.locate(target)
        values = np.where(index >= 0, layer.values.ravel()[index], np.nan)
    else:
        values = _resample(layer.values, source, target, kind or _guess_kind(layer.values, name))
    if np.isnan(values).all():
        raise DataError(f"{name!r} has no values on the grid. Check its CRS, extent and nodata.")
    return values


def _guess_kind(values: Array, name: str) -> str:
    levels = np.unique(values[np.isfinite(values)])
    # Any byte-sized legend is treated as classes, since that never invents a value.
    kind = "class" if len(levels) <= 256 and np.all(levels % 1 == 0) else "continuous"
    warn(
        f"{name!r} is on another grid and was {KINDS[kind]}. Say what it holds with "
        f"kinds={{{name!r}: ...}}: 'continuous', 'class', or 'count' to keep its total."
    )
    return kind


def _resample(values: Array, source: Cells, target: Cells, kind: str) -> Array:
    source_area, target_area = (np.multiply(*grid.steps()) for grid in (source, target))
    coarser = target_area.mean() > 1.5 * source_area.mean()
    method = {
        "continuous": Resampling.average if coarser else Resampling.bilinear,
        "class": Resampling.mode if coarser else Resampling.nearest,
        "count": Resampling.sum,
    }[kind]
    result = np.full((target.y.span, target.x.span), np.nan)
    plane = "EPSG:3857"  # GDAL needs a CRS; the same on both sides changes nothing
    rasterio.warp.reproject(
        source.north_up(values),
        result,
        src_transform=source.transform,
        src_crs=source.crs.to_wkt() if source.crs else plane,
        dst_transform=target.transform,
        dst_crs=target.crs.to_wkt() if target.crs else plane,
        src_nodata=np.nan,
        dst_nodata=np.nan,
        resampling=method,
    )
    return np.asarray(result[target.window])
