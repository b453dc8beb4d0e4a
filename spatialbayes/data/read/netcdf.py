"""Choosing one variable and one time of a netCDF file or Dataset."""

import re
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatialbayes.data.geometry import cells
from spatialbayes.errors import DataError, choose, examples

_SINCE = re.compile(
    r"\s*(\w+?)s? since (\d+)-(\d+)-(\d+)(?:[ T]+(\d+)(?::(\d+))?(?::(\d+))?)?", re.IGNORECASE
)
_SECONDS = {"second": 1, "sec": 1, "minute": 60, "min": 60, "hour": 3600, "hr": 3600, "day": 86400}
_COMMON = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
_MONTHS = {
    **dict.fromkeys(("noleap", "365_day"), _COMMON),
    **dict.fromkeys(("all_leap", "366_day"), (31, 29, *_COMMON[2:])),
    "360_day": [30] * 12,
}


def layers(data: xr.Dataset, name: str) -> dict[str, xr.DataArray]:
    """The variables on the grid, without bounds and grid mappings."""
    data = cells.named(data)
    found = {str(n): v for n, v in data.data_vars.items() if {"y", "x"} <= set(v.dims)}
    if not found:
        raise DataError(
            f"{name} has no variable on a grid: its dimensions are {tuple(data.dims)}. Rename "
            "the axes to y and x, or warp a curved or rotated grid to a regular one (gdalwarp)."
        )
    return found


def variable(data: xr.Dataset, name: str, wanted: str | None) -> xr.DataArray:
    found = layers(data, name)
    if wanted is None and len(found) > 1:
        raise DataError(
            f"{name} holds several variables: {examples(found, 20)}. Pick one with "
            "sb.data.raster(source, variable=...)."
        )
    return found[next(iter(found)) if wanted is None else choose("variable", wanted, found)]


def time_dimension(layer: xr.DataArray) -> str | None:
    for dim in map(str, layer.dims):
        dated = layer[dim].dtype.kind == "M" or " since " in str(layer[dim].attrs.get("units"))
        if dated or dim.lower() in ("time", "valid_time", "date", "year", "month"):
            return dim
    return None


def at_time(layer: xr.DataArray, name: str, time: Any) -> xr.DataArray:
    """The one step whose date starts with ``time``."""
    if (dim := time_dimension(layer)) is None:
        raise DataError(f"{name!r} has no time axis. Leave out time=.")
    known = labels(layer[dim])
    wanted = (time.isoformat() if isinstance(time, date) else str(time)).strip().replace("T", " ")
    wanted = re.sub(r"\.0+$", "", wanted)
    found = [k for k, label in enumerate(known) if re.match(re.escape(wanted) + r"(?!\d)", label)]
    if len(found) != 1:
        raise DataError(
            f"time={wanted!r} matches {len(found)} of the times of {name!r}, which run from "
            f"{known[0]} to {known[-1]}. Name exactly one, or count from 1 with band=."
        )
    return layer.isel({dim: found[0]}, drop=True)


def labels(times: xr.DataArray) -> list[str]:
    """As '2020-01-31 12:00:00' in the axis's own calendar, or its numbers if they are no dates."""
    if times.dtype.kind == "M":
        return list(pd.DatetimeIndex(times.values).strftime("%Y-%m-%d %H:%M:%S"))
    since = _SINCE.match(str(times.attrs.get("units")))
    if since is None or times.dtype.kind not in "iuf" or not np.isfinite(times.values).all():
        return [str(value) for value in times.values]
    unit, calendar = since[1].lower(), str(times.attrs.get("calendar", "standard")).lower()
    year, month, day, *clock = (int(part or 0) for part in since.groups()[1:])
    if unit in ("month", "year"):
        months = np.floor(times.values * (12 if unit == "year" else 1)).astype(int) + month - 1
        return [f"{year + m // 12:04}-{m % 12 + 1:02}-{day:02} 00:00:00" for m in months]
    if unit not in _SECONDS or calendar == "julian" or not 1 <= month <= 12:
        return [str(value) for value in times.values]
    seconds = np.round(times.values.astype(float) * _SECONDS[unit]) + np.dot(clock, [3600, 60, 1])
    days, seconds = np.divmod(seconds.astype(np.int64), 86400)
    if calendar in _MONTHS:
        starts = np.cumsum([0, *_MONTHS[calendar]])
        years, days = np.divmod(days + starts[month - 1] + day - 1, starts[-1])
        months = np.asarray(np.searchsorted(starts, days, "right"))
        parts = zip(year + years, months, days - starts[months - 1] + 1, strict=True)
        dates = [f"{y:04}-{m:02}-{d:02}" for y, m, d in parts]
    else:
        if calendar != "proleptic_gregorian" and (year, month, day) < (1582, 10, 15):
            century = (year - (month < 3)) // 100  # the origin is a Julian date, as in NCEP's files
            days = days + century - century // 4 - 2
        dates = list(map(str, np.datetime64(f"{year:04}-{month:02}-01") + (day - 1 + days)))
    return [
        f"{d} {s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}"
        for d, s in zip(dates, seconds, strict=True)
    ]
