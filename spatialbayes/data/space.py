"""Where and when rows lie, in a frame in which straight lines are true distances."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr

from spatialbayes.data import columns, stored
from spatialbayes.data.geometry import projections
from spatialbayes.data.read import vectors
from spatialbayes.data.rows import AREAS, GRID, SITES, Rows
from spatialbayes.errors import DataError, warn
from spatialbayes.numerics import Array

FAR = 0.25  # of the fitted sites' extent, beyond their bounding box


def axis(data: xr.Dataset | xr.DataArray, letter: str) -> str | None:
    """The coordinate of sites that is marked as this axis: X, Y or T."""
    marked = (str(n) for n, c in data.coords.items() if c.attrs.get("axis") == letter)
    return next((name for name in marked if data[name].dims == SITES), None)


def names(data: xr.Dataset | xr.DataArray) -> tuple[str, str]:
    """The variables that hold the sites' x and y."""
    return axis(data, "X") or "x", axis(data, "Y") or "y"


def coordinates(rows: Rows, centroids: bool = False) -> Array:
    """x and y of each row, as (2, rows)."""
    if centroids and rows.place_dims == AREAS:
        shapes, crs = vectors.shapes_of(rows.data), projections.crs_of(rows.data)
        centres = shapely.centroid(shapes)
        if crs is not None and crs.is_geographic and not stored.first_reading(rows.data):
            left, _, right, _ = shapely.bounds(shapes).T
            for k in np.flatnonzero(right - left > 180):  # cut in two at the seam of longitude
                joined = projections.written_near(shapes[k], left[k])
                if 0 < joined.bounds[2] - joined.bounds[0] < 180:
                    centres[k] = joined.centroid
        return shapely.get_coordinates(centres[rows.places]).T
    if rows.place_dims not in (SITES, GRID):
        raise DataError(
            "This needs points or a grid, not areas. Read the areas' centroids with sb.data.points."
        )
    own = names(rows.data) if rows.place_dims == SITES else ("x", "y")
    values = [rows.column(name) for name in own]
    if any(v.dtype.kind != "f" or not np.isfinite(v).all() for v in values):
        raise DataError(f"The coordinates {own} must be finite numbers. Correct or drop the rest.")
    return np.array(values)


@dataclass(frozen=True)
class Space:
    """East, north and up from the middle of some rows.

    Degrees become km through the ellipsoid. Such a chord is 0.1% shorter than the surface at
    1,000 km, and unlike that distance it keeps every covariance valid.
    """

    crs: pyproj.CRS | None
    middle: Array
    centroids: bool = False  # whether areas may stand at theirs
    degrees: float = 1.0  # in a unit of longitude and latitude

    @classmethod
    def of(cls, rows: Rows, centroids: bool = False) -> "Space":
        (x, y), crs = coordinates(rows, centroids), projections.crs_of(rows.data)
        x, y = np.sort(x), np.sort(y)  # so that rounding does not depend on the rows' order
        if crs is not None and crs.is_geographic:
            projections.require_plausible(crs, x, y)
            unit = 1.0 if stored.first_reading(rows.data) else projections.degrees_per_unit(crs)
            middle = np.array([projections.central_longitude(x * unit), y.mean() * unit])
            return cls(crs, middle, centroids, unit)
        return cls(crs, np.array([x.mean(), y.mean()]), centroids)

    @property
    def unit(self) -> str:
        if self.crs is None:
            return "coordinate units"
        name = "km" if self.crs.is_geographic else self.crs.axis_info[0].unit_name
        return "m" if name == "metre" else name

    def positions(self, rows: Rows) -> Array:
        """As (3, rows). The rows may be in another CRS."""
        places, crs = coordinates(rows, self.centroids), projections.crs_of(rows.data)
        projections.require_both_or_neither(self.crs, crs, ("the fitted data", "the new data"))
        if crs != self.crs:
            moved = projections.reproject(shapely.points(places.T), crs, self.crs)
            places = shapely.get_coordinates(moved).T
        if self.crs is None or not self.crs.is_geographic:
            return np.vstack([places - self.middle[:, None], np.zeros(len(rows))])
        offsets = self._geocentric(*places * self.degrees) - self._geocentric(*self.middle[:, None])
        sin, cos = np.sin(np.radians(self.middle[1])), np.cos(np.radians(self.middle[1]))
        outward, east, polar = offsets
        return np.array([east, cos * polar - sin * outward, sin * polar + cos * outward])

    def _geocentric(self, longitude: Array, latitude: Array) -> Array:
        assert self.crs is not None
        globe, latitude = self.crs.get_geod(), np.radians(latitude)
        assert globe is not None
        longitude = np.radians(longitude % 360 - self.middle[0])
        normal = globe.a / 1000 / np.sqrt(1 - globe.es * np.sin(latitude) ** 2)
        ring, height = normal * np.cos(latitude), normal * (1 - globe.es) * np.sin(latitude)
        return np.array([ring * np.cos(longitude), ring * np.sin(longitude), height])


def extent(positions: Array) -> float:
    """The diagonal of the bounding box."""
    length = float(np.linalg.norm(np.ptp(positions[:3], axis=1)))
    if not length:
        raise DataError("All the sites are at one place. Check the coordinate columns.")
    return length


def warn_if_far(rows: Rows, positions: Array, fitted: Array) -> None:
    low, high = fitted[:3].min(axis=1)[:, None], fitted[:3].max(axis=1)[:, None]
    beyond = np.linalg.norm(positions[:3] - np.clip(positions[:3], low, high), axis=0)
    if (far := beyond > FAR * extent(fitted)).any():
        warn(
            f"{far.sum()} of {len(rows)} {rows.noun} lie far outside the fitted sites, such as "
            f"{rows.names(np.flatnonzero(far))}. There the prediction is mostly the trend, "
            "extrapolated. If that is a surprise, check their CRS and units."
        )


def warn_if_pooled(rows: Rows, timed: bool) -> None:
    """A Gaussian process takes whatever else the rows vary along as repeated measurements."""
    further = [dim for dim in rows.dims if dim not in rows.place_dims and rows.data.sizes[dim] > 1]
    further += [times.name] if not timed and (times := TimeScale.of(rows)) else []
    if further:
        warn(
            f"The field is the same at every {' and '.join(map(repr, further))}, whose values "
            "count as replicates. For a field that changes, use kriging on sb.data.points(..., "
            "time=)."
        )


@dataclass(frozen=True)
class TimeScale:
    """Times in steps since the first. A step is the commonest gap between successive times.

    If no gap is common, it is the median time between visits to a place, or else a tenth of the
    whole period.
    """

    name: str
    start: np.generic
    step: np.generic

    @classmethod
    def of(cls, rows: Rows) -> "TimeScale | None":
        if (name := axis(rows.data, "T")) is None:
            return None
        distinct = np.unique(_raw(rows, name))
        if len(distinct) < 2:
            return None
        gaps = np.diff(distinct)
        size = np.round(np.log(gaps / gaps.min()), 6)  # decimal steps differ in their last digits
        sizes, first, counts = np.unique(size, return_index=True, return_counts=True)
        step = gaps[first[np.lexsort((sizes, -counts))[0]]]
        if counts.max() < 0.3 * len(gaps):
            x, y = coordinates(rows)
            visits = pd.DataFrame({"x": x, "y": y, "at": _raw(rows, name)}).drop_duplicates()
            returns = np.sort(visits.sort_values("at").groupby(["x", "y"])["at"].diff().dropna())
            step = returns[len(returns) // 2] if len(returns) else max(np.ptp(distinct) / 10, step)
        return cls(name, distinct[0], step)

    def steps(self, rows: Rows) -> Array:
        name = axis(rows.data, "T") or columns.match(self.name, rows.data.variables)
        if name is None:
            raise DataError(
                f"The fit is in space and time, so the new data need {self.name!r}. Pass time= to "
                f"sb.data.points, or use .assign_coords({self.name}=...)."
            )
        values, dated = _raw(rows, name), isinstance(self.start, np.datetime64)
        if values.dtype.kind not in ("M" if dated else "iuf") or pd.isna(values).any():
            raise DataError(
                f"{name!r} must hold {'dates (np.datetime64)' if dated else 'numbers'} as in the "
                "fit, with none missing."
            )
        return np.asarray((values - self.start) / self.step, dtype=float)

    def __str__(self) -> str:
        if isinstance(self.step, np.timedelta64):
            return str(pd.Timedelta(self.step)).removesuffix(" 00:00:00").replace("1 days", "1 day")
        return f"{self.step:g} in {self.name!r}"


def _raw(rows: Rows, name: str) -> Array:
    values = rows.raw(name)
    return values.astype(float) if values.dtype.kind in "iu" else values
