"""Coordinate reference systems, and true lengths when coordinates are degrees."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyproj
import rioxarray  # noqa: F401 - registers the .rio accessor
import shapely
import xarray as xr
from shapely.affinity import translate

from spatialbayes.data import stored
from spatialbayes.errors import DataError, warn
from spatialbayes.numerics import Array


def parse_crs(crs: Any) -> pyproj.CRS | None:
    try:
        return None if crs is None else pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise DataError(f"{crs!r} is not a known CRS. Give a code such as 'EPSG:4326'.") from error


def crs_of(data: xr.Dataset | xr.DataArray) -> pyproj.CRS | None:
    if isinstance(data, xr.DataArray):
        return parse_crs(data.rio.crs) or _left_in_file(data)
    # xarray's defaults leave a CF grid mapping among the data variables.
    named = [layer.attrs.get("grid_mapping") for layer in data.data_vars.values()]
    for name in (*named, "spatial_ref"):
        if isinstance(name, str) and name in data.data_vars and (crs := _mapped(data[name])):
            return crs
    # Layer by layer, since rioxarray fails on a Dataset with a column called "name".
    layers = [data[name] for name in ("spatial_ref", *data.data_vars) if name in data.variables]
    bare = xr.DataArray(0, attrs=data.attrs)
    return next(filter(None, map(crs_of, [*layers, bare])), None)


def _mapped(mapping: xr.DataArray) -> pyproj.CRS | None:
    if not {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(mapping.attrs):
        return None
    try:
        return pyproj.CRS.from_cf(mapping.attrs)
    except (pyproj.exceptions.CRSError, KeyError, ValueError) as error:
        raise DataError(
            f"The grid mapping {mapping.name!r} is incomplete or unknown ({error}). Open the file "
            "with xarray, drop that variable and set the CRS with .rio.write_crs(...)."
        ) from error


def _left_in_file(layer: xr.DataArray) -> pyproj.CRS | None:
    """Taking a layer out of a Dataset leaves its grid mapping behind."""
    name = layer.attrs.get("grid_mapping")
    path = stored.source_of(layer) if isinstance(name, str) else None
    if path is None or not stored.netcdf_engine(path):
        return None
    with stored.open_netcdf(path) as file:
        return _mapped(file[name]) if name in file.variables else None


def degrees_per_unit(crs: pyproj.CRS | None) -> float:
    """0.9 for longitude and latitude in grads, and 1 for degrees or a plane."""
    if crs is None or not crs.is_geographic:
        return 1.0
    return round(float(np.degrees(crs.axis_info[0].unit_conversion_factor)), 12)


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


def near_longitude(longitudes: Array, centre: float, circle: float = 360.0) -> Array:
    """The same meridians, written within half a circle of ``centre``."""
    return np.asarray(longitudes - circle * np.round((longitudes - centre) / circle))


def written_near(shape: Any, centre: float, circle: float = 360.0) -> Any:
    return shapely.transform(
        shape, lambda x, y: (near_longitude(x, centre, circle), y), interleaved=False
    )


def _within_circle(shape: Any, centre: float, circle: float) -> Any:
    """A shape around ``centre``, cut in two if it lies across the opposite meridian."""
    west, east, pieces = centre - circle / 2, centre + circle / 2, []
    for part in shapely.get_parts(shape):
        x = shapely.get_coordinates(part)[:, 0]
        if not x.size:
            continue
        # A long edge is a jump of longitude if the part is small without it.
        for middle, most in ((x[0], circle / 4), (centre, circle / 2)):
            if 0 < np.ptp(near_longitude(x, middle, circle)) < most and np.ptp(x) > circle / 2:
                part = written_near(part, middle, circle)
                break
        left, bottom, right, top = part.bounds
        part = shapely.make_valid(part, method="structure", keep_collapsed=False)
        frame = shapely.box(west, bottom - 1, east, top + 1)
        for turn in range(int((left - west) // circle), int((right - west) // circle) + 1):
            cut = translate(part, -turn * circle).intersection(frame)
            pieces += [piece for piece in shapely.get_parts(cut) if piece.area]
    return shapely.union_all(pieces)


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
        circle = 360 / degrees_per_unit(target)
        given, shapes = shapes, written_near(shapes, centre, circle)
        if isinstance(shapes, np.ndarray):
            # Moved vertex by vertex, a polygon across the seam would wrap round the world.
            old, new = (np.diff(shapely.bounds(s)[:, ::2])[:, 0] for s in (given, shapes))
            torn = (np.maximum(old, new) > circle / 2) & (shapely.get_dimensions(given) == 2)
            for k in np.flatnonzero(torn):
                shapes[k] = _within_circle(given[k], centre, circle)
    return shapes


def local_plane(crs: pyproj.CRS, longitudes: Array, latitudes: Array) -> pyproj.CRS:
    """An azimuthal equidistant projection in metres, centred on the data."""
    unit = degrees_per_unit(crs)
    centre = float(np.mean(latitudes)) * unit, central_longitude(longitudes * unit)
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
        unit = degrees_per_unit(crs)
        if np.abs(y).max() * unit > 90 or np.abs(x).max() * unit > 360:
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
