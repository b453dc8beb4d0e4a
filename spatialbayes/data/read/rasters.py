"""Reading one raster layer, and moving it to another grid."""

import warnings

import numpy as np
import rasterio
import rasterio.warp
import rioxarray
import xarray as xr
from rasterio.enums import Resampling

from spatialbayes.data import columns
from spatialbayes.data.geometry import cells, projections
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.read.tables import Source, existing
from spatialbayes.errors import DataError, choose, warn
from spatialbayes.numerics import Array

type Raster = Source | xr.DataArray

KINDS = {
    "continuous": "interpolated or averaged",
    "class": "given its nearest or commonest value",
    "count": "shared out so that its total is kept",
}


def raster(source: Raster, band: int | None = None) -> xr.DataArray:
    """Read one layer with dimensions ``(y, x)``, as floats with NaN for nodata.

    Parameters
    ----------
    source
        A GeoTIFF or other file that GDAL reads, or a DataArray.
    band
        Which band to read, counting from 1. Needed only if there are several.
    """
    if isinstance(source, xr.DataArray):
        return read(source, str(source.name or "the layer"), band)
    return read(source, existing(source).name, band)


def template(like: Raster | xr.Dataset) -> xr.DataArray | xr.Dataset:
    """Something that has the cells of ``like``, whatever its values are."""
    if isinstance(like, xr.Dataset):
        return cells.standardise(like)
    return cells.standardise(like) if isinstance(like, xr.DataArray) else raster(like, 1)


def read(source: Raster, name: str, band: int | None = None) -> xr.DataArray:
    if isinstance(source, xr.DataArray):
        return _cleaned(source, name, band)
    with _open(source) as layer:
        try:
            return _cleaned(layer, name, band)
        except rasterio.errors.RasterioIOError as error:
            raise DataError(
                f"The file of {name!r} is cut short or damaged. Copy it again."
            ) from error


def _cleaned(layer: xr.DataArray, name: str, band: int | None) -> xr.DataArray:
    count = layer.sizes.get("band", 1)
    if band is not None:
        position = choose("band", band, range(1, count + 1)) - 1
        layer = layer.isel(band=[position], missing_dims="ignore")
    layer = cells.standardise(layer)
    if set(layer.dims) != {"y", "x"}:
        raise DataError(
            f"{name!r} has dimensions {dict(layer.sizes)}, but a layer has only y and x. "
            "Pick one band with sb.data.raster(source, band=...), or use .isel()."
        )
    if layer.dtype.kind not in "biuf":
        raise DataError(f"{name!r} holds {layer.dtype} values. Code its classes as numbers.")
    cells.require_room(layer.size, repr(name))
    Cells.of(layer)
    layer = columns.mask_nodata(layer.compute(), name).transpose("y", "x")
    attrs = {key: layer.attrs[key] for key in ("units", "long_name") if key in layer.attrs}
    coords = {axis: layer[axis].values for axis in ("y", "x")}
    clean = xr.DataArray(layer.values.astype(float), coords, ("y", "x"), layer.name, attrs)
    return projections.with_crs(clean, projections.crs_of(layer))


def _open(source: Source) -> xr.DataArray:
    path = existing(source)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            layer = rioxarray.open_rasterio(path, mask_and_scale=True)
    except rasterio.errors.RasterioIOError as error:
        raise DataError(f"{path.name} is not a raster that GDAL reads. Use a GeoTIFF.") from error
    if not isinstance(layer, xr.DataArray):
        raise DataError(f"{path.name} holds several variables. Open it with xarray and pass one.")
    if not layer.rio.transform().is_rectilinear:
        raise DataError(f"{path.name} is rotated. Warp it to a north-up grid first (gdalwarp).")
    return layer


def align(layer: xr.DataArray, target: Cells, name: str, kind: str | None) -> Array:
    """The layer's values on the target's cells."""
    source = Cells.of(layer)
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
