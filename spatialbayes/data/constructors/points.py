"""Observations at points, from tables and vector files."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from spatialbayes.data import columns
from spatialbayes.data.geometry import projections
from spatialbayes.data.read import tables, vectors
from spatialbayes.errors import DataError, examples, warn
from spatialbayes.numerics import Array


def points(
    source: tables.Source | pd.DataFrame,
    x: str = "x",
    y: str = "y",
    crs: Any = None,
    time: str | None = None,
    *,
    layer: str | None = None,
) -> xr.Dataset:
    """Read one observation per row into a Dataset with dimension ``site``.

    Rows may repeat a place. They are labelled by a column ``site`` if there is one, and otherwise
    by the frame's index.

    Parameters
    ----------
    source
        A CSV, Excel or vector file, a DataFrame or a GeoDataFrame.
    x, y
        A table's coordinate columns. Vector data bring their own coordinates and CRS.
    crs
        None means plane coordinates in your own units. Longitude and latitude, as in
        ``"EPSG:4326"``, give distances in km.
    time
        A column of numbers or dates. It makes ``kriging`` a space-time model.
    layer
        The layer to read from a file that has several.
    """
    tabular = isinstance(source, pd.DataFrame) or tables.is_table(source)
    frame = tables.read_table(source if tabular else vectors.read_vector(source, layer))
    if not len(frame):
        raise DataError("There are no points in the source. Check the file or the selection.")
    crs, label = projections.parse_crs(crs), columns.match("site", frame.columns)
    ids = columns.plain(frame[label] if label == "site" else frame.index.to_series())
    if isinstance(frame, gpd.GeoDataFrame):
        crs, found = _agreed(crs, frame.crs), _from_shapes(frame, ids)
        frame = pd.DataFrame(frame.drop(columns=frame.geometry.name))
        places = _named(found, frame)
    else:
        names = [columns.find(name, frame.columns) for name in (x, y)]
        if names[0] == names[1]:
            raise DataError(f"x and y are both {names[0]!r}. Name two columns.")
        places = {name: _coordinate(frame[name], name, ids) for name in names}
    east, north = places.values()
    projections.require_plausible(crs, east, north, list(places))
    result = xr.Dataset(coords={"site": ids})
    for (name, values), axis in zip(places.items(), "XY", strict=True):
        result.coords[name] = ("site", values, {"axis": axis})
    if not {"x", "y"} & {*frame.columns, *places}:
        result = result.assign_coords(x=("site", east), y=("site", north))
    if time is not None:
        time = columns.find(time, [name for name in frame.columns if name not in result.coords])
        result.coords[time] = ("site", _times(frame[time], time, ids), {"axis": "T"})
    for name in frame.columns:
        if name not in result.coords:
            kept = columns.free_name(name, ["spatial_ref"], frame)
            result[kept] = ("site", columns.plain(frame[name]))
    return projections.with_crs(result, crs)


def _agreed(given: Any, own: Any) -> Any:
    if given is not None and own is not None and not given.equals(own, ignore_axis_order=True):
        raise DataError(
            f"The points are in {own.name!r}, but crs= says {given.name!r}. Leave out crs=, or "
            "convert them with .to_crs(...)."
        )
    return own or given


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


def _times(column: pd.Series, name: str, ids: Array) -> Array:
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
    if values.dtype.kind != "O":
        return values
    dates = pd.to_datetime(pd.Series(values), format="ISO8601", errors="coerce", utc=True)
    if dates.hasnans:
        raise DataError(
            f"{name!r} holds {examples(pd.unique(values[dates.isna()]), 3)}. Write dates as "
            "2006-07-31, since other orders are ambiguous, or convert them with pd.to_datetime."
        )
    return np.asarray(dates.dt.tz_localize(None))
