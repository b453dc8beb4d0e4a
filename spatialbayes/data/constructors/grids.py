"""Aligned layers on one grid."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatialbayes.data import columns, stored
from spatialbayes.data.geometry import cells, projections
from spatialbayes.data.geometry.cells import Axis, Cells
from spatialbayes.data.read import netcdf, rasters, tables, windows
from spatialbayes.data.read.rasters import Raster
from spatialbayes.errors import DataError, choose, examples, warn


def grid(
    source: Mapping[str, Raster] | xr.Dataset | pd.DataFrame | tables.Source,
    like: Raster | xr.Dataset | None = None,
    *,
    x: str = "x",
    y: str = "y",
    crs: Any = None,
    kinds: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """Build a grid with dimensions ``(y, x)`` from raster layers or from a table of cells.

    Nodata becomes NaN. Models link the cells they use to their four edge neighbours.

    Parameters
    ----------
    source
        ``{name: file or DataArray}``, a Dataset, a netCDF file, or a table with one row per cell.
    like
        The grid to align to: a raster, a grid, or a layer's name. Default: the first layer.
    x, y
        A table's columns of cell centres.
    crs
        The CRS of a table, or of layers that state none.
    kinds
        What a layer holds, which decides how it is resampled: ``"continuous"``, ``"class"``
        (never interpolated) or ``"count"`` (its total is kept). A layer that needs resampling
        and has no stated kind gets a guess and a warning.
    """
    if isinstance(source, pd.DataFrame) or tables.is_table(source):
        table = _from_table(tables.read_table(source), x, y, projections.parse_crs(crs))
        return table if like is None else grid(table, like, kinds=kinds)
    if isinstance(source, str | PathLike) and stored.netcdf_engine(tables.existing(source)):
        with windows.opened(source) as opened:
            assert isinstance(opened, xr.Dataset)
            return grid(opened, like, crs=crs, kinds=kinds)
    if isinstance(source, xr.Dataset):
        source = netcdf.layers(source, "The Dataset")
    if not isinstance(source, Mapping) or not source:
        raise DataError("Name the layers, as in sb.data.grid({'elevation': 'dem.tif'}).")
    if reserved := {"x", "y", "spatial_ref"} & set(source):
        raise DataError(f"{examples(reserved)} names a coordinate of the grid. Rename that layer.")

    def placed(layer: Any) -> Any:
        if projections.crs_of(layer):
            return layer
        return projections.with_crs(layer, projections.parse_crs(crs))

    given = projections.parse_crs(crs)
    layers = {
        str(name): rasters.read(layer, str(name), crs=given) for name, layer in source.items()
    }
    kinds = {
        choose("layer", name, layers): choose("kind", kind, rasters.KINDS)
        for name, kind in (kinds or {}).items()
    }
    if like is None or (isinstance(like, str) and like in layers):
        template = layers[like or next(iter(layers))]
    else:
        template = placed(rasters.template(like))
    target = Cells.of(template)
    result = xr.Dataset(coords={axis: template[axis].values for axis in ("y", "x")})
    for name, layer in layers.items():
        values = rasters.align(layer, target, name, kinds.get(name))
        result[name] = (("y", "x"), values, layer.attrs)
        if kinds.get(name) == "class":  # so that `extract` does not average it
            result[name].attrs["kind"] = "class"
        if kinds.get(name) == "count":
            before, after = np.nansum(layer.values), np.nansum(values)
            if abs(after - before) > 1e-3 * abs(before):
                warn(f"Of the total {before:g} in {name!r}, {after:g} falls on the grid.")
    return projections.with_crs(result, target.crs)


def _from_table(table: pd.DataFrame, x: str, y: str, crs: Any) -> xr.Dataset:
    if not len(table):
        raise DataError("There are no cells in the table. Check the file or the selection.")
    names = {"y": columns.find(y, table), "x": columns.find(x, table)}
    centres, index = {}, {}
    for axis, name in names.items():
        values = columns.plain(table[name])
        if axis == "x" and crs is not None and crs.is_geographic and values.dtype.kind == "f":
            values = projections.near_longitude(values, projections.central_longitude(values))
        if values.dtype.kind == "f" and np.isfinite(values).all() and np.ptp(values) > 0:
            # Centres computed row by row differ in their last digits.
            values = np.round(values, 9 - int(np.log10(np.ptp(values))))
        found = Axis.of(values if values.dtype.kind not in "iuf" else np.unique(values), name)
        centres[axis] = found.start + found.step * np.arange(found.span)
        index[axis] = np.round((values - found.start) / found.step).astype(int)
        centres[axis][index[axis]] = values
    shape = len(centres["y"]), len(centres["x"])
    cells.require_room(
        shape[0] * shape[1],
        "The rectangle around the table's places",
        "Correct any stray coordinate, or read scattered places with sb.data.points.",
    )
    repeated = pd.DataFrame(index).duplicated().to_numpy()
    if repeated.any():
        places = zip(*(table[names[axis]][repeated].tolist() for axis in "xy"), strict=True)
        raise DataError(
            f"{repeated.sum()} rows repeat a cell, such as ({x}, {y}) = {examples(places)}. "
            "Keep one row per cell."
        )
    result = xr.Dataset(coords=centres)
    for name in table.columns.difference([*names.values(), "geometry"], sort=False):
        values = columns.plain(table[name])
        blank = {"O": "", "M": np.datetime64("NaT", "s")}.get(values.dtype.kind, np.nan)
        layer = np.full(shape, blank, values.dtype if values.dtype.kind in "OM" else float)
        layer[index["y"], index["x"]] = values
        kept = columns.free_name(name, ("x", "y", "spatial_ref"), table)
        result[kept] = columns.mask_nodata(xr.DataArray(layer, dims=("y", "x")), name)
        result[kept].attrs.update(columns.attributes(table[name]))
    return projections.with_crs(result, crs if crs is not None else getattr(table, "crs", None))
