"""One layer of a file or array, of which only the cells that are asked for are read."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import rasterio
import rioxarray
import xarray as xr

from spatialbayes.data import columns, stored
from spatialbayes.data.geometry import cells, georeference, projections
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.read import netcdf
from spatialbayes.data.read.tables import Source, existing
from spatialbayes.errors import DataError, choose, warn
from spatialbayes.numerics import Array

_WINDOW = 1024  # cells a side, or as many in another shape


@contextmanager
def opened(source: Source | xr.DataArray | xr.Dataset) -> Iterator[xr.DataArray | xr.Dataset]:
    """The object that xarray or rioxarray makes of a file, with nothing read yet."""
    if isinstance(source, xr.DataArray | xr.Dataset):
        yield source
        return
    path = existing(source)
    with stored.open_netcdf(path) if stored.netcdf_engine(path) else _through_gdal(path) as data:
        try:
            yield data
        except OSError as error:
            raise DataError(f"{path.name} is cut short or damaged. Copy it again.") from error


def _through_gdal(path: Path) -> xr.DataArray:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            warnings.filterwarnings("ignore", "(Scales|Offsets) differ")  # `stored` applies them
            with rasterio.open(path) as file:
                georeference.require_north_up_file(file, path.name)
            layer = rioxarray.open_rasterio(path, cache=False, decode_times=False)
    except rasterio.errors.RasterioIOError as error:
        raise DataError(f"{path.name} is not a raster that GDAL reads. Use a GeoTIFF.") from error
    if not isinstance(layer, xr.DataArray):
        raise DataError(f"{path.name} holds several variables. Open it with xarray and pass one.")
    return layer


def _single(layer: xr.DataArray, name: str, band: int | None) -> xr.DataArray:
    """With only the grid's two dimensions."""
    axes = cells.axes_of(layer).values()
    others = [dim for dim in layer.dims if dim not in axes]
    several = [dim for dim in others if layer.sizes[dim] != 1]
    picked = dict.fromkeys(others, 0)
    if band is not None and len(several) < 2:
        count = layer.sizes[several[0]] if several else 1
        position = int(choose("band", band, range(1, count + 1))) - 1
        picked, several = picked | dict.fromkeys(several, position), []
    if several or not axes:
        remedy = "Pick one band with sb.data.raster(source, band=...), or use .isel()."
        if (dim := netcdf.time_dimension(layer)) in several and layer.size:
            first = netcdf.labels(layer[dim])[0].removesuffix(" 00:00:00")
            remedy = f"Pick one time with sb.data.raster(source, time={first!r}), or use .isel()."
        raise DataError(
            f"{name!r} has dimensions {dict(layer.sizes)}, but a layer has only y and x. {remedy}"
        )
    return layer.isel(picked)


class Layer:
    """Values come as floats in their real units, with NaN for nodata."""

    def __init__(
        self,
        data: xr.DataArray | xr.Dataset,
        name: str,
        band: int | None = None,
        variable: str | None = None,
        time: Any = None,
        crs: pyproj.CRS | None = None,
    ) -> None:
        if isinstance(data, xr.Dataset):
            data = netcdf.variable(data, repr(name), variable)
        elif variable not in (None, data.name):
            raise DataError(f"{name!r} has no variables to choose from. Leave out variable=.")
        data = _single(data if time is None else netcdf.at_time(data, name, time), name, band)
        if data.dtype.kind not in "biuf":
            raise DataError(f"{name!r} holds {data.dtype} values. Code its classes as numbers.")
        if not set(data.dims) <= set(data.coords) and any(c.ndim > 1 for c in data.coords.values()):
            georeference.require_north_up(data, list(data.dims), located=True)
        self.name, self.attrs = name, {}
        for key in ("units", "long_name", "kind"):
            value = data.attrs.get(key)
            if isinstance(value, tuple):
                value = (stored.by_band(data, value) or [None])[0]
            if value:
                self.attrs[key] = value
        self._stored = cells.named(data).transpose("y", "x")
        if projections.crs_of(self._stored) is None:
            if crs is None and "grid_mapping" in data.attrs:
                warn(
                    f"The CRS of {name!r} is in the variable {data.attrs['grid_mapping']!r}, which "
                    "was left behind, so it is taken as a plane. Pass the whole Dataset, or open "
                    "it with decode_coords='all'."
                )
            self._stored = projections.with_crs(self._stored, crs)
        self.cells = Cells.of(self._stored)
        self._scaling, self._mask = stored.scaling(data, name), stored.Mask.of(data)

    def blank(self) -> xr.Dataset:
        """The cells, without values."""
        coords = {axis: self._stored[axis].values for axis in ("y", "x")}
        return projections.with_crs(xr.Dataset(coords=coords), self.cells.crs)

    def whole(self) -> xr.DataArray:
        cells.require_room(self._stored.size, repr(self.name))
        values = self._real(*self._window(slice(None), slice(None)))
        layer = xr.DataArray(values, self.blank().coords, ("y", "x"), self._stored.name, self.attrs)
        if (unit := georeference.height_unit(layer, self.cells.crs)) and unit != 1:
            earlier = self._stored.attrs.get(georeference.PEAK)
            layer.attrs[georeference.PEAK] = earlier or unit * georeference.peak(layer)
        return layer

    def at(self, rows: Array, across: Array) -> Array:
        """The values of some cells, read a window at a time."""
        # A file in strips decodes whole rows, so its windows are wide and low.
        block = self._stored.encoding.get("preferred_chunks", {}).get("x", 1)
        width = max(_WINDOW, block)
        window = rows // max(1, _WINDOW**2 // width) * self.cells.shape[1] + across // width
        order = np.argsort(window, kind="stable")
        values, hidden = np.empty(len(rows), self._stored.dtype), np.zeros(len(rows), bool)
        for own in np.split(order, np.flatnonzero(np.diff(window[order])) + 1) if len(rows) else ():
            r, c = rows[own], across[own]
            found, gaps = self._window(slice(r.min(), r.max() + 1), slice(c.min(), c.max() + 1))
            values[own] = found[r - r.min(), c - c.min()]
            if gaps is not None:
                hidden[own] = gaps[r - r.min(), c - c.min()]
        return self._real(values, hidden)

    def _window(self, rows: slice, across: slice) -> tuple[Array, Array | None]:
        mask = self._mask
        hidden = None if mask is None else mask.read(mask.rows[rows], mask.across[across])
        return self._stored.variable[rows, across].values, hidden

    def _real(self, values: Array, hidden: Array | None) -> Array:
        layer = xr.DataArray(values, attrs=self._stored.attrs)
        # An undeclared nodata value can be recognised only before it is scaled.
        shown = layer if hidden is None else xr.DataArray(values[~hidden], attrs=layer.attrs)
        columns.mask_nodata(shown, self.name)
        real = stored.unpacked(layer, self._scaling).values
        return real if hidden is None else np.where(hidden, np.nan, real)
