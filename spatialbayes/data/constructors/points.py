"""Observations at points, from tables and vector files."""

import re
from collections.abc import Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from spatialbayes.data import columns
from spatialbayes.data.geometry import projections
from spatialbayes.data.read import cell_types, dates, tables, vectors
from spatialbayes.errors import DataError, choose, examples, warn
from spatialbayes.numerics import Array

_DEGREES = (r"(decimal)?(lon|long|lng|longitude)(dd|deg)?", r"(decimal)?(lat|latitude)(dd|deg)?")
_PLANE = (r"(utm)?eastings?", r"(utm)?northings?")


def points(
    source: tables.Source | pd.DataFrame,
    x: str = "x",
    y: str = "y",
    crs: Any = None,
    time: str | None = None,
    *,
    layer: str | None = None,
    day_first: bool | None = None,
    missing: Sequence[str] | None = None,
) -> xr.Dataset:
    """Read one observation per row into a Dataset with dimension ``site``.

    Rows may repeat a place. They are labelled by a column ``site`` if there is one, and otherwise
    by the frame's index.

    Parameters
    ----------
    source
        A CSV, Excel or vector file, a DataFrame or a GeoDataFrame.
    x, y
        A table's coordinate columns. Vector data bring their own coordinates and CRS. A table
        without x and y may have longitude and latitude, easting and northing, or points as WKT.
    crs
        None means plane coordinates in your own units. Longitude and latitude, as in
        ``"EPSG:4326"``, give distances in km.
    time
        A column of numbers or dates. It makes ``kriging`` a space-time model.
    layer
        The layer to read from a file that has several.
    day_first
        Whether 03/07/2006 is in July. Needed only if no day in ``time`` is above 12.
    missing
        The words that mark a missing value, such as ``["NA", "-"]``. Any other word in a column
        of text is then a category.
    """
    choose("day_first", day_first, (None, True, False))
    tabular = isinstance(source, pd.DataFrame) or tables.is_table(source)
    frame = tables.read_table(
        source if tabular else vectors.read_vector(source, layer), "site", missing, exact=True
    )
    if not len(frame):
        raise DataError("There are no points in the source. Check the file or the selection.")
    crs, label = projections.parse_crs(crs), columns.match("site", frame.columns)
    if (x, y) == ("x", "y") and not _usual_names(frame):
        frame = vectors.with_shapes(frame)
    if label == "site" and tables.is_table(source) and frame[label].dtype.kind == "O":
        frame[label] = cell_types.as_floats(frame[label])
    ids = columns.plain_ids(frame[label] if label == "site" else frame.index.to_series())
    if isinstance(frame, gpd.GeoDataFrame):
        crs, found = vectors.agreed_crs(crs, frame.crs, "points"), _from_shapes(frame, ids)
        frame = pd.DataFrame(frame.drop(columns=frame.geometry.name))
        places = _named(found, frame)
    else:
        names = coordinate_names(frame, x, y)
        if names[0] == names[1]:
            raise DataError(f"x and y are both {names[0]!r}. Name two columns.")
        places = {name: _coordinate(frame[name], name, ids) for name in names}
        if crs is None and x == "x" and re.fullmatch(_DEGREES[0], _letters(names[0])):
            crs = projections.parse_crs("EPSG:4326")
            warn(
                f"{names[0]!r} and {names[1]!r} were taken as degrees in WGS 84. Pass "
                "crs='EPSG:4326' to confirm, or the CRS that they are in."
            )
    east, north = places.values()
    projections.require_plausible(crs, east, north, list(places))
    _warn_if_far(east, north, crs is not None and crs.is_geographic, ids)
    result = xr.Dataset(coords={"site": ids})
    for (name, values), axis in zip(places.items(), "XY", strict=True):
        result.coords[name] = ("site", values, {"axis": axis})
    if not {"x", "y"} & {*frame.columns, *places}:
        result = result.assign_coords(x=("site", east), y=("site", north))
    if time is not None:
        time = columns.find(time, [name for name in frame.columns if name not in result.coords])
        result.coords[time] = ("site", _times(frame[time], time, ids, day_first), {"axis": "T"})
    for name in frame.columns:
        if name not in result.coords:
            kept = columns.free_name(name, ["spatial_ref"], frame)
            result[kept] = ("site", columns.plain(frame[name]), columns.attributes(frame[name]))
    return projections.with_crs(result, crs)


def coordinate_names(frame: pd.DataFrame, x: str, y: str) -> list[str]:
    """The columns that were named or, if those are the defaults, the usual ones."""
    usual = _usual_names(frame) if (x, y) == ("x", "y") else []
    return usual or [columns.find(name, frame.columns) for name in (x, y)]


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", str(name)).casefold()


def _usual_names(frame: pd.DataFrame) -> list[str]:
    if all(own := [columns.match(name, frame.columns) or "" for name in "xy"]):
        return own
    for pair in (_DEGREES, _PLANE):
        found = [[name for name in frame if re.fullmatch(axis, _letters(name))] for axis in pair]
        if all(len(names) == 1 for names in found):
            return [str(names[0]) for names in found]
    return []


def _warn_if_far(east: Array, north: Array, degrees: bool, ids: Array) -> None:
    """A few places far beyond all the others are usually slips, and priors scale with the map."""
    places, place_of = np.unique(east + 1j * north, return_inverse=True)
    if len(places) < 8:
        return
    at = np.column_stack([places.real, places.imag])
    if degrees:
        lon, lat = np.radians(at.T)
        at = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    reach = np.linalg.norm(at - np.median(at, axis=0), axis=1)
    outer = np.sort(reach)[-2 - len(places) // 10 :]
    gaps = np.flatnonzero(outer[1:] > 10 * outer[:-1])
    far = reach > (outer[gaps[0]] if len(gaps) else np.inf)
    if degrees:  # (0, 0) stands for an unknown place, so it needs less evidence
        far |= (places == 0) & (reach > 2 * outer[-2])
    if (rows := np.flatnonzero(far[place_of])).size:
        warn(
            f"Sites {examples(ids[rows])} lie far from all the others, the first at "
            f"({east[rows[0]]:g}, {north[rows[0]]:g}). In a fit they stretch the default priors. "
            "Check their coordinates, or drop them."
        )


def _from_shapes(frame: gpd.GeoDataFrame, ids: Array) -> Array:
    shapes = np.array(frame.geometry.values, dtype=object)
    if (odd := shapely.get_num_coordinates(shapes) != 1).any():
        raise DataError(
            f"Sites {examples(ids[odd])} are not single points. Drop empty ones, .explode() "
            "multipoints, and take .centroid of polygons or read them with sb.data.areas."
        )
    return np.asarray(shapely.get_coordinates(shapes).T)


def _named(places: Array, frame: pd.DataFrame) -> dict[str, Array]:
    """Called x and y, unless attributes of those names hold something else."""
    free = all(
        name not in frame or np.array_equal(frame[name], values)
        for name, values in zip("xy", places, strict=True)
    )
    names = ["x", "y"] if free else [columns.free_name(f"point_{n}", frame, frame) for n in "xy"]
    if not free:
        warn(f"The columns x and y differ from the geometry, which is kept as {examples(names)}.")
    return dict(zip(names, places, strict=True))


def _coordinate(column: pd.Series, name: str, ids: Array) -> Array:
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := ~np.isfinite(values)).any():
        raise DataError(
            f"The coordinate {name!r} is missing or not a number at {bad.sum()} sites: "
            f"{examples(ids[bad])} (the first holds "
            f"{examples(column[bad], 1).removesuffix(' and more')}). Correct or drop them."
        )
    return np.asarray(columns.mask_nodata(xr.DataArray(values), name).values)


def _times(column: pd.Series, name: str, ids: Array, day_first: bool | None) -> Array:
    values = columns.plain(column)
    if (blank := columns.is_missing(values)).any():
        raise DataError(f"{name!r} is missing at sites {examples(ids[blank])}. Fill or drop them.")
    if values.dtype.kind in "iu":  # as a number, 20060731 lies 70 steps before 20060801
        for digits, layout in ((8, "%Y%m%d"), (6, "%Y%m")):
            packed = pd.to_datetime(pd.Series(values).astype(str), format=layout, errors="coerce")
            if np.all(abs(values // 10 ** (digits - 4) - 1950) < 200) and not packed.hasnans:
                warn(
                    f"{name!r} was read as dates, {values[0]} as {packed[0]:%Y-%m-%d}. Give "
                    "floats to keep numbers."
                )
                return np.asarray(packed)
        if "date" in name.casefold() and np.all((values > 20_000) & (values < 60_000)):
            warn(
                f"{name!r} holds numbers such as {values[0]}, which look like a spreadsheet's "
                "serial dates and were kept as numbers. Format them as 2006-07-31 to get dates."
            )
    return dates.parse(values, name, day_first) if values.dtype.kind == "O" else values
