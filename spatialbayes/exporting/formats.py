"""Tables and predictions, written for other programs."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
import xarray as xr

from spatialbayes.data import columns, space
from spatialbayes.data.geometry import cells, projections
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.errors import DataError, choose, examples, warn
from spatialbayes.exporting import raster_writers
from spatialbayes.files import Target, replacing, write_csv
from spatialbayes.report.tables import formatted

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "k̂": r"$\hat k$",
}


def export(result: pd.DataFrame | xr.Dataset | xr.DataArray, path: Target) -> None:
    """Write a table or a prediction, in the format that the file's ending names.

    Parameters
    ----------
    result
        A table, such as ``fit.summary()``, goes to ``.csv`` in full precision, or rounded to
        ``.md`` or ``.tex`` (which needs booktabs). A prediction goes to ``.csv``, or with its CRS:
        a grid to ``.tif`` with a named band per variable, and points or areas to ``.gpkg``.
        The result of ``fit.totals`` goes to ``.csv`` or ``.gpkg``, a row per region and time.
        Any of them goes to ``.zarr``. A lazy grid reaches ``.tif`` and ``.zarr`` chunk by chunk.
    """
    suffix = Path(path).suffix.lower()
    if isinstance(result, pd.DataFrame):
        if choose("ending for a table:", suffix, (".csv", ".md", ".tex")) == ".csv":
            return write_csv(result, path)
        text = (_markdown if suffix == ".md" else _latex)(formatted(result))
        with replacing(path) as scratch:
            scratch.write_text(text, encoding="utf-8")
        return None
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "value")
    if not isinstance(result, xr.Dataset) or not result.data_vars:
        raise DataError("Export a table such as fit.summary(), or a Dataset such as fit.predict().")
    choose("ending for a prediction:", suffix, (".csv", ".tif", ".tiff", ".gpkg", ".zarr"))
    if suffix == ".zarr":
        return raster_writers.write_zarr(result, path)
    result = cells.standardise(result if suffix in (".tif", ".tiff") else result.compute())
    if suffix == ".csv":
        return write_csv(_frame(result).drop(columns=["geometry"] * _has_shapes(result)), path)
    target = Path(path).expanduser().resolve()
    if suffix == ".gpkg":
        _refuse_other_layers(target)
    with replacing(target) as scratch:
        (_geopackage if suffix == ".gpkg" else _geotiff)(result, scratch)
    for ending in (".ovr", ".aux.xml", ".msk"):  # a GIS would show the old map's pyramids
        target.with_name(target.name + ending).unlink(missing_ok=True)
    return None


def _markdown(table: pd.DataFrame) -> str:
    def line(texts: Any) -> str:
        escaped = (
            re.sub(r"([\\`*<>|&]|(?<=\])\(|\b_|_\b)", r"\\\1", " ".join(str(t).split()))
            for t in texts
        )
        return f"| {' | '.join(escaped)} |\n"

    rule = "| --- |" + " ---: |" * len(table.columns) + "\n"
    return line([table.index.name or "", *table]) + rule + "".join(map(line, table.itertuples()))


def _latex(table: pd.DataFrame) -> str:
    def line(texts: Any) -> str:
        escaped = [
            re.sub(r"k̂|^\[|[\\~^<>|&%$#_{}]", lambda m: _LATEX.get(m[0], "\\" + m[0]), str(t))
            for t in texts
        ]
        return " & ".join(re.sub(r"^-(?=\d)", "$-$", text) for text in escaped) + " \\\\\n"

    head = f"\\begin{{tabular}}{{l{'r' * len(table.columns)}}}\n\\toprule\n"
    body = "\\midrule\n" + "".join(map(line, table.itertuples()))
    return head + line([table.index.name or "", *table]) + body + "\\bottomrule\n\\end{tabular}\n"


def _layers(result: xr.Dataset, place: tuple[str, ...]) -> dict[str, xr.DataArray]:
    """Each variable, split along any further dimension such as time or draw."""
    layers = {}
    for name, layer in result.data_vars.items():
        if not set(place) <= set(layer.dims):
            raise DataError(f"{name!r} does not lie along {place}. Drop it, or export it apart.")
        others = [dim for dim in layer.dims if dim not in place]
        for at in np.ndindex(*(layer.sizes[dim] for dim in others)):
            position = dict(zip(others, at, strict=True))
            label = str(name) + "".join(f"_{d}_{layer[d].values[k]}" for d, k in position.items())
            if label in layers:
                raise DataError(f"Two layers would be named {label}. Give each its own label.")
            layers[label] = layer.isel(position).transpose(*place)
    return layers


def _frame(result: xr.Dataset) -> pd.DataFrame:
    if "draw" in result.dims:
        place = tuple(str(dim) for dim in result["draws"].dims if dim != "draw")
        layers = _layers(result, place)
        result = xr.Dataset({k: v.drop_vars("draw", errors="ignore") for k, v in layers.items()})
    table = result.drop_vars(["spatial_ref", "neighbours"], errors="ignore").to_dataframe()
    return table.dropna(how="all", subset=list(result.data_vars)) if "x" in result.dims else table


def _geotiff(result: xr.Dataset, path: Path) -> None:
    if not {"y", "x"} <= set(result.dims):
        raise DataError("Only a grid can be a GeoTIFF. Export points and areas to .gpkg.")
    layers = {name: columns.mask_declared(own) for name, own in _layers(result, ("y", "x")).items()}
    raster_writers.write_geotiff(layers, Cells.of(result), path)


def _refuse_other_layers(path: Path) -> None:
    with suppress(pyogrio.errors.DataSourceError):
        if others := [name for name, _ in pyogrio.list_layers(path) if name != path.stem]:
            raise DataError(
                f"{path.name} also holds the layers {examples(others)}, which would be lost. "
                "Export to a file of its own."
            )


def _has_shapes(result: xr.Dataset) -> bool:
    """Polygons travel as hexadecimal WKB. Anything else of that name is the user's own column."""
    if "geometry" not in result.variables:
        return False
    values = result["geometry"].values.ravel()
    return "geometry" in result.coords or all(
        re.fullmatch("0[01][0-9A-F]{16,}", str(v)) for v in values
    )


def _with_field_names(table: pd.DataFrame) -> pd.DataFrame:
    """A GeoPackage ignores case in names, and keeps some for its row numbers and shapes."""
    taken, renamed = {"fid", "geom", "geometry"}, {}
    own = {str(name).casefold() for name in table}
    for name in list(table):
        if name in ("x", "y") and name.upper() in table and table[name].equals(table[name.upper()]):
            table = table.drop(columns=name)  # the alias that points give a column X or Y
            continue
        field = str(name)
        while field.casefold() in taken or (field != str(name) and field.casefold() in own):
            field = renamed[name] = field + "_"
        taken.add(field.casefold())
    if renamed:
        warn(
            f"A GeoPackage reserves or confuses the names {examples(renamed)}, so those columns "
            f"are called {examples(renamed.values())}."
        )
    return table.rename(columns=renamed)


def _geopackage(result: xr.Dataset, path: Path) -> None:
    table = _frame(result).reset_index()
    if _has_shapes(result):
        shapes = shapely.from_wkb(table.pop("geometry").to_numpy(object))
    elif set(names := space.names(result)) <= set(table):
        shapes = shapely.points(table[list(names)].to_numpy())
    else:
        raise DataError(
            "These rows have no polygons or coordinates. Export to .csv, and join that by id."
        )
    table, crs = _with_field_names(table), projections.crs_of(result)
    gpd.GeoDataFrame(table, geometry=shapes, crs=crs).to_file(path, driver="GPKG")
