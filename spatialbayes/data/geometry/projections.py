"""Coordinate reference systems, and true lengths when coordinates are degrees."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyproj
import rioxarray  # noqa: F401 - registers the .rio accessor
import shapely
import xarray as xr

from spatialbayes.errors import DataError, warn
from spatialbayes.numerics import Array


def parse_crs(crs: Any) -> pyproj.CRS | None:
    try:
        return None if crs is None else pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise DataError(f"{crs!r} is not a known CRS. Give a code such as 'EPSG:4326'.") from error


def crs_of(data: xr.Dataset | xr.DataArray) -> pyproj.CRS | None:
    if isinstance(data, xr.DataArray):
        return parse_crs(data.rio.crs)
    # Layer by layer, since rioxarray fails on a Dataset with a column called "name".
    layers = [data[name] for name in ("spatial_ref", *data.data_vars) if name in data.variables]
    bare = xr.DataArray(0, attrs=data.attrs)
    return next(filter(None, map(crs_of, [*layers, bare])), None)


def with_crs[T: (xr.Dataset, xr.DataArray)](data: T, crs: pyproj.CRS | None) -> T:
    """Record the CRS for rioxarray, without a geotransform that subsetting would outdate."""
    data = data.drop_vars("spatial_ref", errors="ignore").copy()
    for part in [data, *(data.data_vars.values() if isinstance(data, xr.Dataset) else [])]:
        part.encoding.pop("grid_mapping", None)
        part.attrs.pop("grid_mapping", None)
    if crs is None:
        return data
    wkt = crs.to_wkt()
    return data.assign_coords(spatial_ref=((), 0, {"crs_wkt": wkt, "spatial_ref": wkt}))


def require_both_or_neither(first: Any, second: Any, names: tuple[str, str]) -> None:
    """Two layers can be matched only if both or neither say where they are."""
    if (first is None) != (second is None):
        lacking, other = names if first is None else names[::-1]
        raise DataError(
            f"There is a CRS for {other} but none for {lacking}, so they cannot be aligned. "
            "Set it with .rio.write_crs(...) on a raster or .set_crs(...) on vector data."
        )


def central_longitude(longitudes: Array) -> float:
    """The circular mean, which is right across the date line."""
    return float(np.degrees(np.angle(np.mean(np.exp(1j * np.radians(longitudes))))))


def near_longitude(longitudes: Array, centre: float) -> Array:
    """The same meridians, written within 180 degrees of ``centre``."""
    return np.asarray(longitudes - 360.0 * np.round((longitudes - centre) / 360.0))


def reproject(shapes: Array, source: Any, target: Any, centre: float | None = None) -> Array:
    """Shapes in another CRS; longitudes are written near ``centre`` if it is given."""
    if source is not None and source != target:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
        shapes = shapely.transform(shapes, transformer.transform, interleaved=False)
        if not np.isfinite(shapely.get_coordinates(shapes)).all():
            raise DataError(
                f"The coordinates do not fit their stated CRS, {source.name!r}. Correct it with "
                ".set_crs(..., allow_override=True)."
            )
    if centre is not None and target is not None and target.is_geographic:
        shapes = shapely.transform(
            shapes, lambda x, y: (near_longitude(x, centre), y), interleaved=False
        )
    return shapes


def local_plane(crs: pyproj.CRS, longitudes: Array, latitudes: Array) -> pyproj.CRS:
    """An azimuthal equidistant projection in metres, centred on the data."""
    centre = float(np.mean(latitudes)), central_longitude(longitudes)
    conversion = pyproj.crs.coordinate_operation.AzimuthalEquidistantConversion(*centre)
    return pyproj.crs.ProjectedCRS(conversion, geodetic_crs=crs.geodetic_crs)


def require_plausible(
    crs: pyproj.CRS | None, x: Array, y: Array, names: Sequence[str] = ("x", "y")
) -> None:
    """Catch coordinates of points whose distances the stated CRS would get wrong."""
    if crs is None:
        if names[1].lower().startswith("lat") and np.abs(y).max() <= 90:
            warn(
                f"{names[0]!r} and {names[1]!r} look like degrees, but without a CRS they are "
                "taken as a plane. Pass crs='EPSG:4326' for true distances in km."
            )
    elif crs.is_geographic:
        if np.abs(y).max() > 90 or np.abs(x).max() > 360:
            raise DataError(
                f"The CRS is in degrees, but {names[0]!r} reaches {np.abs(x).max():g} and "
                f"{names[1]!r} {np.abs(y).max():g}. Set the right CRS, and check that x is "
                "longitude and y latitude."
            )
    elif crs.is_projected:
        projection = pyproj.Proj(crs)
        factors = projection.get_factors(*projection(np.median(x), np.median(y), inverse=True))
        scale = max(factors.meridional_scale, factors.parallel_scale)
        if 1.1 < scale < np.inf:
            warn(
                f"{crs.name!r} stretches distances here by {scale - 1:.0%}. For true ones, convert "
                "the points to longitude and latitude or to a local projection."
            )
