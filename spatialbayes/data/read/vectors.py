"""Reading vector files, and keeping their shapes in a Dataset."""

import re
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
import xarray as xr

from spatialbayes.data.geometry import projections
from spatialbayes.data.read.tables import Source, existing, is_table, read_table
from spatialbayes.errors import DataError, examples
from spatialbayes.numerics import Array

_PACKED = (".shp", ".gpkg", ".geojson", ".fgb")
_WKT = re.compile(
    r"(?i)\s*(SRID=\d+;)?(MULTI)?(POINT|POLYGON|LINESTRING|GEOMETRYCOLLECTION)[ ZM]*\("
)


def read_vector(
    source: Source | gpd.GeoDataFrame | gpd.GeoSeries, layer: str | None
) -> gpd.GeoDataFrame:
    if isinstance(source, gpd.GeoSeries):
        return gpd.GeoDataFrame(geometry=source)
    if isinstance(source, gpd.GeoDataFrame):
        return source
    path = existing(source)
    if is_table(path) and isinstance(frame := with_shapes(read_table(path)), gpd.GeoDataFrame):
        return frame
    try:
        inner, layer = _unzipped(path, layer)
        layers = [name for name, shape in pyogrio.list_layers(inner) if shape is not None]
        if layer not in layers and (layer is not None or len(layers) != 1):
            raise DataError(
                f"{path.name} has the layers [{examples(layers)}]. Pick one with layer=."
            )
        return gpd.read_file(inner, layer=layer or layers[0])
    except (
        pyogrio.errors.DataSourceError,
        pyogrio.errors.DataLayerError,
        shapely.errors.GEOSException,
        zipfile.BadZipFile,
        UnicodeDecodeError,
    ) as error:
        raise DataError(
            f"{path.name} is not a vector file that GDAL reads ({error}). "
            "Use a GeoPackage, GeoJSON, or a shapefile with its .shx and .dbf."
        ) from error


def _unzipped(path: Path, layer: str | None) -> tuple[Path | str, str | None]:
    """GDAL's name for the vector file in a zip, and the layer that is left to pick from it."""
    if path.suffix.lower() != ".zip" or not path.is_file():
        return path, layer
    with zipfile.ZipFile(path) as archive:
        members = [PurePosixPath(name) for name in archive.namelist()]
    # macOS adds a hidden twin of every file.
    files = [m for m in members if m.suffix.lower() in _PACKED and not m.name.startswith("._")]
    if not files:
        return path, layer
    if named := [file for file in files if layer in (file.stem, str(file))]:
        files, layer = (
            named,
            layer if named[0].suffix.lower() == ".gpkg" and layer == named[0].stem else None,
        )
    if len(files) > 1:
        raise DataError(f"{path.name} holds {examples(map(str, files))}. Pick one with layer=.")
    return f"/vsizip/{path.resolve()}/{files[0]}", layer


def with_shapes(table: pd.DataFrame) -> pd.DataFrame:
    """A GeoDataFrame if a column holds shapes or WKT, and otherwise the table as it is."""
    if isinstance(table, gpd.GeoDataFrame):
        return table
    firsts = {name: next(iter(table[name].dropna()), None) for name in table}
    names = [
        name
        for name, first in firsts.items()
        if isinstance(first, shapely.Geometry) or (isinstance(first, str) and _WKT.match(first))
    ]
    usual = [name for name in names if str(name).casefold() in ("geometry", "geom", "wkt")]
    if not names:
        return table
    if len(names) > 1 and len(usual) != 1:
        raise DataError(
            f"The columns {examples(names)} all hold shapes. Name the one to use 'geometry'."
        )
    name = (usual or names)[0]
    if not isinstance(firsts[name], str):
        return gpd.GeoDataFrame(table, geometry=name)
    texts = table[name].fillna("").astype(str)
    shapes = shapely.from_wkt(
        texts.str.replace(r"(?i)^\s*SRID=\d+;", "", regex=True).to_numpy(object),
        on_invalid="ignore",
    )
    if (broken := shapely.is_missing(shapes)).any():
        raise DataError(
            f"{name!r} is not valid WKT in rows {examples(np.flatnonzero(broken))}. Spreadsheets "
            "cut long cells short; export the shapes again, or use a GeoPackage."
        )
    codes = texts.str.extract(r"(?i)^\s*SRID=(\d+);")[0].dropna().unique()
    if len(codes) > 1:
        raise DataError(f"{name!r} mixes the SRIDs {examples(codes)}. Convert the shapes to one.")
    crs = projections.parse_crs(f"EPSG:{codes[0]}" if len(codes) else None)
    return gpd.GeoDataFrame(table.assign(**{name: shapes}), geometry=name, crs=crs)


def agreed_crs(given: Any, own: Any, noun: str) -> Any:
    if given is not None and own is not None and not given.equals(own, ignore_axis_order=True):
        raise DataError(
            f"The {noun} are in {own.name!r}, but crs= says {given.name!r}. Leave out crs=, or "
            "convert them with .to_crs(...)."
        )
    return own or given


def encode(shapes: Array) -> Array:
    """Hexadecimal WKB: exact, and plain text to netCDF."""
    return np.asarray(shapely.to_wkb(shapes, hex=True, output_dimension=2), dtype=object)


def shapes_of(data: xr.Dataset | xr.DataArray) -> Array:
    if "geometry" not in data.coords:
        raise DataError("These areas have no polygons. Build them from a vector file.")
    return np.asarray(shapely.from_wkb(data["geometry"].values.astype(object)))
