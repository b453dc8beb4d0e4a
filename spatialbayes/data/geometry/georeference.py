"""What a raster's metadata say about where its cells are."""

from typing import Any

import numpy as np
import pyproj
import xarray as xr

from spatialbayes.data import stored
from spatialbayes.errors import DataError
from spatialbayes.numerics import Array

METRES = {
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0),
    **dict.fromkeys(("km", "kilometre", "kilometres", "kilometer", "kilometers"), 1000.0),
    **dict.fromkeys(("ft", "foot", "feet", "international foot", "international feet"), 0.3048),
    **dict.fromkeys(("us survey foot", "us survey feet", "us-ft", "ftus", "foot us"), 1200 / 3937),
    "dm": 0.1,
    "cm": 0.01,
    "mm": 0.001,
}
# Arithmetic keeps a layer's units, so only its former size can show that it was converted.
PEAK = "peak_in_metres"
_DEGREES = {"y": ("degreenorth", "degreen"), "x": ("degreeeast", "degreee")}
_UNPLACED = ["0.0", "1.0", "0.0", "0.0", "0.0", "1.0"]  # what GDAL gives for lack of a transform
_WARP = "Warp it to a north-up grid first (gdalwarp, or .rio.reproject)."


def metres(layer: xr.DataArray) -> float | None:
    """Metres in the unit that a layer or axis states, if that is a length."""
    return METRES.get(str(layer.attrs.get("units")).strip().lower().replace("_", " "))


def height_unit(layer: xr.DataArray, crs: pyproj.CRS | None) -> float | None:
    """Metres in a unit of height, by the layer's units or else the CRS's vertical axis."""
    upward = [axis for axis in (crs.axis_info if crs else []) if axis.direction == "up"]
    return metres(layer) or (float(upward[0].unit_conversion_factor) if upward else None)


def peak(layer: xr.DataArray) -> float:
    """The greatest magnitude among its values."""
    return float(np.fmax.reduce(np.abs(layer.values), axis=None, initial=0.0))


def in_degrees(data: xr.Dataset | xr.DataArray, dim: Any, axis: str) -> bool:
    """Whether a dimension has one of CF's spellings of degrees_north (y) or degrees_east (x)."""
    units = str(data[dim].attrs.get("units")) if dim in data.coords else ""
    return units.lower().replace("degrees", "degree").replace("_", "") in _DEGREES[axis]


def require_north_up(data: xr.Dataset | xr.DataArray, dims: list[Any], located: bool) -> None:
    """Refuse a raster whose rows and columns would be mistaken for its coordinates."""
    name = repr(data.name) if isinstance(data, xr.DataArray) and data.name else "The raster"
    bare = any(dim not in data.coords for dim in dims)
    for attrs in (c.attrs for c in data.coords.values() if not c.ndim):
        terms = str(attrs.get("GeoTransform", "")).split()
        if len(terms) == 6 and (float(terms[2]) or float(terms[4])):
            raise DataError(f"{name} is rotated. {_WARP}")
        if bare and "gcps" in attrs:
            raise DataError(f"{name} is placed by control points, not on a grid. {_WARP}")
        if not bare and terms == _UNPLACED and _numbered_by_gdal(data, dims):
            raise DataError(
                f"{name} has row and column numbers for coordinates, because open_rasterio did "
                "not find the netCDF file's axes. Pass the file's path, or use xarray.open_dataset."
            )
    if bare and located:
        raise DataError(
            f"{name} has a CRS but no coordinates along {dims[0]!r} and {dims[1]!r}, as when it "
            f"is rotated or curved. Assign them with .assign_coords. Or: {_WARP}"
        )


def _numbered_by_gdal(data: xr.Dataset | xr.DataArray, dims: list[Any]) -> bool:
    layers = data.data_vars.values() if isinstance(data, xr.Dataset) else [data]
    return any(map(stored.is_netcdf_through_gdal, layers)) and all(
        (data[dim].values % 1 == 0.5).all() for dim in dims
    )


def require_north_up_file(file: Any, name: str) -> None:
    if file.transform.b or file.transform.d:
        raise DataError(f"{name} is rotated. {_WARP}")
    if file.transform.is_identity and (file.gcps[0] or file.rpcs):
        raise DataError(f"{name} is placed by control points, not on a grid. {_WARP}")


def in_units_of[T: (xr.Dataset, xr.DataArray)](data: T, crs: pyproj.CRS | None) -> T:
    """CF lets axes be in km under a grid mapping in metres."""
    if crs is None or not crs.is_projected:
        return data
    for axis in ("y", "x"):
        own = crs.axis_info[0]
        ratio = (metres(data[axis]) or own.unit_conversion_factor) / own.unit_conversion_factor
        if not np.isclose(ratio, 1, rtol=1e-4) and metres(data[axis]) != 1:
            values = data[axis].values.astype(float) * ratio
            data = data.assign_coords({axis: (axis, values, {"units": own.unit_name})})
    return data


def distortion(crs: pyproj.CRS, x: Array, y: Array) -> Array:
    """On a grid: map area over true area, map over true length along x, and the shear.

    The shear is how far a column leans towards higher x, per unit of ground between rows.
    """
    projection, result = pyproj.Proj(crs), np.empty((3, len(y), len(x)))
    step = max(1, 200_000 // len(x))  # PROJ returns twelve arrays
    for start in range(0, len(y), step):
        places = np.meshgrid(x, y[start : start + step])
        f = projection.get_factors(*projection(*places, inverse=True))
        with np.errstate(all="ignore"):  # corners may lie off the globe
            east, north = np.array([f.dx_dlam, f.dy_dlam]), np.array([f.dx_dphi, f.dy_dphi])
            a, c = east * f.parallel_scale / np.hypot(*east)
            b, d = north * f.meridional_scale / np.hypot(*north)
            area = np.abs(a * d - b * c)
            parts = f.areal_scale, area / np.hypot(c, d), -(a * b + c * d) / area
        result[:, start : start + step] = parts
    return result
