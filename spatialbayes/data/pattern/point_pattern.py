"""Point patterns: every location at which something occurred within a window."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr
from scipy.spatial import cKDTree

from spatialbayes.data import columns, space
from spatialbayes.data.constructors.points import coordinate_names, points
from spatialbayes.data.geometry import projections
from spatialbayes.data.geometry.cells import Axis, Cells, standardise
from spatialbayes.data.pattern import windows
from spatialbayes.data.pattern.covariates import covariate_grid, read_covariates
from spatialbayes.data.pattern.windows import Window
from spatialbayes.data.read import tables, vectors
from spatialbayes.errors import DataError, choose, examples, warn
from spatialbayes.numerics import Array

MOST_TYPES = 10
_RESERVED = ("point", "point_x", "point_y", "window", "x", "y", "spatial_ref")


def pattern(
    source: tables.Source | pd.DataFrame | gpd.GeoSeries | Array,
    window: Any,
    covariates: xr.Dataset | Mapping[str, Any] | None = None,
    x: str = "x",
    y: str = "y",
    mark: str | None = None,
    crs: Any = None,
    *,
    duplicates: str | None = None,
    seed: int | None = 0,
) -> xr.Dataset:
    """Read a point pattern into a Dataset with dimension ``point`` and a ``(y, x)`` grid.

    Parameters
    ----------
    source
        A CSV, Excel or vector file, a DataFrame, a GeoDataFrame or an array of (x, y) rows.
    window
        The region that was searched: ``(xmin, xmax, ymin, ymax)``, a shapely polygon, a
        GeoDataFrame or a vector file. Several polygons are merged, and holes are kept.
    covariates
        A grid, or ``{name: layer}``. A layer of points, lines or polygons means the distance to
        them. Rasters in another CRS than the points' are resampled to the nearest cell.
    x, y
        A table's coordinate columns. Vector data bring their own coordinates and CRS.
    mark
        A column that sorts the points into at most 10 types. Other columns are dropped.
    crs
        None means plane coordinates in your own units. Longitude and latitude, as in
        ``"EPSG:4326"``, are projected to a local equal-area plane in km.
    duplicates
        For points that repeat a place: ``"drop"`` keeps the first, and ``"jitter"`` moves the
        others by less than half the smallest distance between two different places.
    seed
        For the jitter.
    """
    choose("duplicates", duplicates, (None, "drop", "jitter"))
    frame = _table(source, x, y)
    xy, crs = _places(frame, x, y, projections.parse_crs(crs))
    mark = None if mark is None else columns.find(mark, frame.columns)
    marks, types = (np.zeros(len(xy), int), ()) if mark is None else _types(frame[mark])
    shapes, window_crs = windows.read(window, crs)
    layers, features = read_covariates(covariates, crs)
    stated = [window_crs, None if layers is None else projections.crs_of(layers)]
    stated += [own.crs for own in features.values()]
    if crs is None and (crs := next(filter(None, stated), None)):
        warn(f"The points state no CRS, so they are taken to be in {crs.name!r}. Set it with crs=.")
        xy, crs = _places(frame, x, y, crs)
        shapes, window_crs = windows.read(window, crs)
    outline, plane, given = windows.merge(shapes, window_crs), crs, xy
    if crs is not None and window_crs is not None and crs.is_geographic:
        plane = windows.equal_area_plane(outline, window_crs, crs)
        xy = shapely.get_coordinates(projections.reproject(shapely.points(xy), crs, plane))
    region = windows.project(outline, window_crs, plane)
    if window_crs != plane:
        region = _widened(region, xy)
    _require_inside(region, xy, given, frame.index)
    xy, kept = _distinct(xy, given, region, duplicates, seed)
    data = covariate_grid(layers, features, region, crs, plane)
    names = [*data.data_vars, *([mark] if mark else [])]
    if taken := [name for name in names if name in _RESERVED or names.count(name) > 1]:
        raise DataError(f"The name {taken[0]!r} is taken. Rename that mark or covariate.")
    data = data.assign_coords(window=((), vectors.encode(region.shape)))
    return Pattern(xy, marks, types, mark, region, data).with_points(xy[kept], marks[kept]).data


@dataclass(frozen=True, eq=False)
class Pattern:
    """A pattern's Dataset as arrays. ``marks`` index ``types``, and are zero without them."""

    xy: Array
    marks: Array
    types: tuple[str, ...]
    mark: str | None
    window: Window
    data: xr.Dataset

    @classmethod
    def of(cls, data: Any) -> "Pattern":
        if isinstance(data, Pattern):
            return data
        if isinstance(data, xr.Dataset) and not {"y", "x"} <= set(data.dims):
            data = standardise(data)
        if isinstance(data, xr.Dataset) and "window@0" in data.coords:
            raise DataError("This holds several patterns. Take one from sb.patterns.split(data).")
        needed = {"point_x", "point_y", "window", "y", "x"}
        if not isinstance(data, xr.Dataset) or not needed <= set(data.variables):
            raise DataError(
                "Expected a point pattern, which has points and the window they were sought in. "
                "Build one with sb.data.pattern(source, window)."
            )
        spread = any({"point", "x"} <= set(layer.dims) for layer in data.data_vars.values())
        if spread or data["point_x"].dims != ("point",) or data["window"].ndim:
            raise DataError(
                "The pattern has lost its layout. Select points with data.isel(point=...) and a "
                "list or mask, not with a single number or .where()."
            )
        try:
            window = Window.decode(str(data["window"].item()))
        except shapely.errors.ShapelyError as error:
            raise DataError("The window is damaged. Rebuild with sb.data.pattern.") from error
        xy = np.column_stack([data["point_x"].values, data["point_y"].values]).astype(float)
        _require_inside(window, xy, xy, pd.RangeIndex(len(xy)))
        mark = next((str(n) for n, v in data.coords.items() if v.attrs.get("role") == "mark"), None)
        if mark is None:
            return cls(xy, np.zeros(len(xy), int), (), None, window, data)
        types = tuple(str(name) for name in np.atleast_1d(data[mark].attrs["types"]))
        marks = pd.Index(types).get_indexer(pd.Index(data[mark].values))
        if (marks < 0).any():
            raise DataError(
                f"{mark!r} holds {examples(pd.unique(data[mark].values[marks < 0]))}, but its "
                f"types are {examples(types, MOST_TYPES)}. Rebuild with sb.data.pattern."
            )
        return cls(xy, marks.astype(int), types, mark, window, data)

    def with_points(self, xy: Array, marks: Array | None = None) -> "Pattern":
        """Other points in the same window, over the same covariates."""
        xy = np.array(xy, dtype=float).reshape(-1, 2)
        marks = np.zeros(len(xy), int) if marks is None else np.array(marks, dtype=int)
        coords: dict[str, Any] = {"point_x": ("point", xy[:, 0]), "point_y": ("point", xy[:, 1])}
        if self.mark is not None:
            labels = np.array(self.types, dtype=object)[marks]
            coords[self.mark] = ("point", labels, {"role": "mark", "types": list(self.types)})
        data = self.data.drop_dims("point", errors="ignore").assign_coords(coords)
        return replace(self, xy=xy, marks=marks, data=data)

    @property
    def units(self) -> str:
        crs = projections.crs_of(self.data)
        return "" if crs is None else str(crs.axis_info[0].unit_name)


def sample(layer_values: Array, grid: Cells, xy: Array) -> Array:
    """The value of the pixel that holds each location; NaN, or None for text, off the grid.

    A location on a line between pixels belongs to the one to its right or below it.
    """
    corner = grid.transform
    rows = _cell((corner.f - xy[:, 1]) / grid.y.step, grid.y, grid.y.span - 1 - grid.y.position)
    across = _cell((xy[:, 0] - corner.c) / grid.x.step, grid.x, grid.x.position)
    text = layer_values.dtype.kind in "OUT"
    values = layer_values[rows, across].astype(object if text else float, copy=False)
    values[(rows < 0) | (across < 0)] = None if text else np.nan
    return np.asarray(values)


def _cell(steps: Array, axis: Axis, order: Array) -> Array:
    lookup = np.full(axis.span + 1, -1)
    lookup[order] = np.arange(len(order))
    # The outer edges are rebuilt from cell centres, so they carry rounding error.
    within = (steps >= -1e-6) & (steps <= axis.span + 1e-6)
    return np.asarray(lookup[np.where(within, np.clip(steps, 0, axis.span - 1), -1).astype(int)])


def _table(source: Any, x: str, y: str) -> pd.DataFrame:
    if isinstance(source, np.ndarray | list | tuple):
        if np.shape(source)[1:] != (2,):
            raise DataError(f"Give one (x, y) row per point, not the shape {np.shape(source)}.")
        return pd.DataFrame(source, columns=[x, y])
    tabular = isinstance(source, pd.DataFrame) or tables.is_table(source)
    if isinstance(source, pd.DataFrame) and not len(source):
        return source  # finding nothing is an observation too
    return tables.read_table(source if tabular else vectors.read_vector(source, None), truths=False)


def _places(
    frame: pd.DataFrame, x: str, y: str, crs: pyproj.CRS | None
) -> tuple[Array, pyproj.CRS | None]:
    shaped = isinstance(frame, gpd.GeoDataFrame)
    names = [frame.geometry.name] if shaped else coordinate_names(frame, x, y)
    if not len(frame):
        return np.empty((0, 2)), (frame.crs if shaped else None) or crs
    sites = points(frame[list(dict.fromkeys(names))], x, y, crs)
    xy = np.column_stack([sites[name].values for name in space.names(sites)])
    return xy.astype(float), projections.crs_of(sites)


def _types(column: pd.Series) -> tuple[Array, tuple[str, ...]]:
    values = columns.plain(column)
    if (blank := columns.is_missing(values)).any():
        raise DataError(
            f"The mark {column.name!r} is missing in rows {examples(column.index[blank])}. Fill "
            "or drop them."
        )
    known = np.unique(values)
    if isinstance(column.dtype, pd.CategoricalDtype):
        known = np.array([str(name) for name in column.cat.categories], dtype=object)
    types = tuple(dict.fromkeys(columns.labels(known)))
    if len(types) > MOST_TYPES:
        raise DataError(
            f"The mark {column.name!r} has {len(types)} different values, and a pattern takes at "
            f"most {MOST_TYPES} types. Bin them, for example with pd.cut."
        )
    columns.warn_if_respelt(types, str(column.name))
    return pd.Index(types).get_indexer(pd.Index(columns.labels(values))), types


def _widened(window: Window, xy: Array) -> Window:
    """Chords stand for a projected edge, and can leave a point on it just outside."""
    gaps = shapely.distance(window.shape, shapely.points(xy[~window.contains(xy)]))
    size = window.sides.max()
    if not len(gaps) or gaps.min() > 1e-4 * size:
        return window
    margin = 1.1 * gaps[gaps <= 1e-4 * size].max() + 1e-9 * size
    return Window(window.shape.buffer(margin, join_style="mitre"))


def _named(places: Array) -> str:
    return examples(f"({x:.10g}, {y:.10g})" for x, y in places).replace("'", "")


def _require_inside(window: Window, xy: Array, given: Array, rows: pd.Index) -> None:
    if (outside := ~window.contains(xy)).any():
        raise DataError(
            f"{outside.sum()} of {len(xy)} points are outside the window: rows "
            f"{examples(rows[outside])}, at {_named(given[outside])}. Drop them or enlarge the "
            "window, and check its CRS. A rectangle is (xmin, xmax, ymin, ymax)."
        )


def _distinct(
    xy: Array, given: Array, window: Window, rule: str | None, seed: int | None
) -> tuple[Array, Array]:
    """The locations, and which of them to keep."""
    repeats = pd.DataFrame(xy).duplicated().to_numpy()
    if not repeats.any():
        return xy, ~repeats
    found = f"{repeats.sum()} of {len(xy)} points repeat an earlier one's coordinates"
    if rule is None:
        raise DataError(
            f"{found}: {_named(given[repeats])}. A point process has one point at a place. Pass "
            "duplicates='drop' for double entries, or 'jitter' for rounded coordinates."
        )
    if rule == "drop":
        warn(f"{found}, and were dropped.")
        return xy, ~repeats
    gap = cKDTree(xy[~repeats]).query(xy[~repeats], [2])[0].min()
    reach = min(gap / 2, np.sqrt(window.area) / 100)
    rng, moved, waiting = np.random.default_rng(seed), xy.copy(), np.flatnonzero(repeats)
    for _ in range(10_000):
        step = reach * np.sqrt(rng.random(len(waiting)))
        angle = rng.uniform(0, 2 * np.pi, len(waiting))
        moved[waiting] = xy[waiting] + (step * [np.cos(angle), np.sin(angle)]).T
        waiting = waiting[~window.contains(moved[waiting])]
        if not len(waiting):
            break
    if len(waiting) or pd.DataFrame(moved).duplicated().any():
        raise DataError(
            f"{found}, and there is no room to move them apart. Round the coordinates to their "
            "true precision, or pass duplicates='drop'."
        )
    warn(f"{found}, and were moved by less than {reach:.3g}.")
    return moved, np.ones(len(xy), bool)
