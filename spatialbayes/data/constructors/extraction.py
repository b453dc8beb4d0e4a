"""Raster layers at points, or summarised over areas."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import rasterio
import shapely
import xarray as xr

from spatialbayes.data import columns, space
from spatialbayes.data.constructors.overlaps import LOW_COVERAGE
from spatialbayes.data.geometry import lattice, projections, shares
from spatialbayes.data.geometry.cells import Axis, Cells
from spatialbayes.data.read import netcdf, vectors, windows
from spatialbayes.data.read.rasters import Raster
from spatialbayes.data.read.windows import Layer
from spatialbayes.data.rows import SITES, Rows
from spatialbayes.errors import DataError, choose, examples, warn
from spatialbayes.numerics import Array

_HOW = ("mean", "sum", "majority")
_BATCH = 1_000_000  # overlaps held at once
_GDAL_CACHE = 64 << 20  # the default is a share of the machine's memory


def extract(
    data: xr.Dataset,
    grid: xr.Dataset | Mapping[str, Raster] | Raster,
    how: str | Mapping[str, str] = "mean",
) -> xr.Dataset:
    """Add a grid's layers to points or areas.

    A point takes the value of the cell that holds it, so nothing is interpolated. Places are
    reprojected to each layer's CRS. Those off a layer or on nodata get NaN, with a warning.

    Parameters
    ----------
    data
        From `points` or `areas`.
    grid
        A grid, ``{name: file or DataArray}``, or one file or named DataArray. Of a file, only
        the windows that hold the places are read.
    how
        Over areas, by exact overlap and without nodata: the ``"mean"``, the ``"sum"``, which
        shares each cell's count among its areas, or the ``"majority"`` class (ties go to the
        lowest code). ``{layer: how}`` sets it by layer, and the others take the mean.
    """
    data = lattice.prepare(data)
    dim = "site" if "site" in data.dims else "area"
    if dim not in data.dims:
        raise DataError(
            "The first argument must be from sb.data.points or sb.data.areas. To put layers on "
            "another grid, use sb.data.grid(layers, like=...)."
        )
    crs = projections.crs_of(data)
    with rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE), ExitStack() as files:
        sources = _sources(grid, files)
        given = how if isinstance(how, Mapping) else dict.fromkeys(sources, how)
        rules = {choose("layer", n, sources): choose("how", h, _HOW) for n, h in given.items()}
        if taken := [name for name in sources if name in data.variables or name in data.dims]:
            raise DataError(
                f"The data already have {examples(taken)}. Drop that with .drop_vars, or give the "
                "layer another name: {'new_name': layer}."
            )
        for name, source in sources.items():
            with windows.opened(source) as found:
                coded, texts = _coded(found)
                layer, rule = Layer(coded, name), rules.get(name, "mean")
                projections.require_both_or_neither(crs, layer.cells.crs, ("the data", repr(name)))
                if texts is not None:
                    layer.attrs["kind"] = "text"
                values = _at(data, layer) if dim == "site" else _over(data, layer, rule)
            if texts is not None:
                values = np.append(texts, "")[np.nan_to_num(values, nan=-1).astype(int)]
            data[name] = (dim, values, {k: v for k, v in layer.attrs.items() if k != "kind"})
    return data


def _sources(grid: Any, files: ExitStack) -> dict[str, Any]:
    if isinstance(grid, str | PathLike):
        found = files.enter_context(windows.opened(grid))
        if isinstance(found, xr.DataArray):
            return {Path(grid).stem: grid}
        grid = found
    if isinstance(grid, xr.Dataset):
        return netcdf.layers(grid, "The grid")
    if isinstance(grid, xr.DataArray) and grid.name is not None:
        return {str(grid.name): grid}
    if not isinstance(grid, Mapping) or not grid:
        raise DataError("Name the layers, as in sb.data.extract(data, {'elevation': 'dem.tif'}).")
    return {str(name): source for name, source in grid.items()}


def _coded(layer: xr.DataArray | xr.Dataset) -> tuple[xr.DataArray | xr.Dataset, Array | None]:
    """A layer of text, from a table of cells, as codes and what they stand for."""
    if isinstance(layer, xr.Dataset) or layer.dtype.kind not in "OUT":
        return layer, None
    flat = layer.values.astype(object).ravel()
    flat[columns.is_missing(flat)] = None
    codes, texts = pd.factorize(flat, sort=True)
    return layer.copy(data=np.where(codes < 0, np.nan, codes).reshape(layer.shape)), texts


def _located(axis: Axis, values: Array, towards: int) -> Array:
    """A point on a border goes one way, as in GDAL, unless that is off the grid."""
    nudge = 1e-7 * towards * axis.step
    index = axis.locate(values + nudge)
    return np.where(index >= 0, index, axis.locate(values - nudge))


def _at(data: xr.Dataset, layer: Layer) -> Array:
    (x, y), grid = space.coordinates(Rows.over(data, SITES)), layer.cells
    if (crs := projections.crs_of(data)) != grid.crs:
        x, y = pyproj.Transformer.from_crs(crs, grid.crs, always_xy=True).transform(x, y)
    x, y = (np.where(np.isfinite(v), v, np.nan) for v in (x, y))  # beyond the projection
    if grid.geographic:
        x = projections.near_longitude(x, grid.middle + 1e-9, grid.circle)
    rows, across = _located(grid.y, y, -1), _located(grid.x, x, 1)
    off, values = (rows < 0) | (across < 0), np.full(len(x), np.nan)
    values[~off] = layer.at(rows[~off], across[~off])
    _report(data["site"].values, "points", layer.name, off, np.isnan(values))
    return values


def _report(ids: Array, noun: str, name: str, off: Array, missing: Array) -> None:
    if off.size and off.all():
        raise DataError(
            f"All {len(ids)} {noun} lie off the raster {name!r}. Check both CRSs, and that x and "
            "y are not swapped."
        )
    if missing.any():
        warn(
            f"{missing.sum()} of {len(ids)} {noun} have no value of {name!r}: {off.sum()} off "
            f"the raster and {np.sum(missing & ~off)} on nodata, such as {examples(ids[missing])}."
        )


def _overlaps(shapes: Array, grid: Cells) -> Iterator[list[Array]]:
    """Batches of area, flat cell and the share of that cell."""
    held, count = [], 0
    for area, shape in enumerate(shapes):
        least = shares.SLIVER * min(1.0, shape.area / (grid.x.step * grid.y.step))
        for cell, share in shares.tiles(shape, grid) if shape.area else ():
            real = share > least
            held.append((np.full(real.sum(), area), cell[real], share[real]))
            if (count := count + int(real.sum())) > _BATCH:
                yield [np.concatenate(part) for part in zip(*held, strict=True)]
                held, count = [], 0
    if held:
        yield [np.concatenate(part) for part in zip(*held, strict=True)]


def _over(data: xr.Dataset, layer: Layer, how: str) -> Array:
    grid, ids, name = layer.cells, data["area"].values, layer.name
    shapes = vectors.shapes_of(data)
    shapes = projections.reproject(shapes, projections.crs_of(data), grid.crs, grid.middle)
    shapes = shapely.make_valid(shapes, method="structure", keep_collapsed=False)
    on_grid, known, weights, totals = np.zeros((4, len(ids)))
    votes: defaultdict[int, Any] = defaultdict(Counter)
    kind = layer.attrs.get("kind")
    for area, cell, share in _overlaps(shapes, grid):
        rows, across = np.divmod(cell, grid.shape[1])
        values = layer.at(rows, across)
        on_grid += np.bincount(area, share, len(ids))
        area, rows, share, values = (v[~np.isnan(values)] for v in (area, rows, share, values))
        # The mean of a map of 0 and 1 is a share, but that of other codes is no class.
        coded = kind == "text" or (kind == "class" and not np.isin(values, (0, 1)).all())
        if coded and how != "majority":
            raise DataError(
                f"{name!r} holds classes, which have no {how}. Pass how={{{name!r}: 'majority'}}."
            )
        weight = share if how == "sum" else share * grid.row_areas()[rows]
        known += np.bincount(area, share, len(ids))
        weights += np.bincount(area, weight, len(ids))
        totals += np.bincount(area, weight * values, len(ids))
        if how == "majority":
            if (values % 1 != 0).any():
                raise DataError(f"{name!r} holds fractions, not classes. Use how='mean' for it.")
            for (k, code), size in pd.Series(weight).groupby([area, values]).sum().items():
                votes[k][code] += size
    _report(ids, "areas", name, on_grid == 0, known == 0)
    coverage = known * grid.x.step * grid.y.step / np.maximum(shapely.area(shapes), 1e-300)
    if (low := (known > 0) & (coverage < LOW_COVERAGE)).any():
        warn(
            f"{low.sum()} of {len(ids)} areas are partly off the raster {name!r} or on its nodata: "
            f"{examples(ids[low])} (down to {coverage[low].min():.0%} with values). Their {how} "
            "is of the part that has values."
        )
    if how == "mean":
        totals /= np.where(known > 0, weights, 1)
    for k, sizes in votes.items():
        most = max(sizes.values()) * (1 - 1e-9)
        totals[k] = min(code for code, size in sizes.items() if size >= most)
    return np.where(known > 0, totals, np.nan)
