"""Reading vector files, and keeping their shapes in a Dataset."""

import geopandas as gpd
import numpy as np
import pyogrio
import shapely
import xarray as xr

from spatialbayes.data.read.tables import Source, existing
from spatialbayes.errors import DataError, examples
from spatialbayes.numerics import Array


def read_vector(
    source: Source | gpd.GeoDataFrame | gpd.GeoSeries, layer: str | None
) -> gpd.GeoDataFrame:
    if isinstance(source, gpd.GeoSeries):
        return gpd.GeoDataFrame(geometry=source)
    if isinstance(source, gpd.GeoDataFrame):
        return source
    path = existing(source)
    try:
        layers = [name for name, shape in pyogrio.list_layers(path) if shape is not None]
        if layer not in layers and (layer is not None or len(layers) != 1):
            raise DataError(
                f"{path.name} has the layers [{examples(layers)}]. Pick one with layer=."
            )
        return gpd.read_file(path, layer=layer or layers[0])
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise DataError(
            f"{path.name} is not a vector file that GDAL reads ({error}). "
            "Use a GeoPackage, GeoJSON, or a shapefile with its .shx and .dbf."
        ) from error


def encode(shapes: Array) -> Array:
    """Hexadecimal WKB: exact, and plain text to netCDF."""
    return np.asarray(shapely.to_wkb(shapes, hex=True, output_dimension=2), dtype=object)


def shapes_of(data: xr.Dataset | xr.DataArray) -> Array:
    if "geometry" not in data.coords:
        raise DataError("These areas have no polygons. Build them from a vector file.")
    return np.asarray(shapely.from_wkb(data["geometry"].values.astype(object)))
