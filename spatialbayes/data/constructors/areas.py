"""Areas with their attributes, polygons and neighbours."""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from spatialbayes.data import columns
from spatialbayes.data.constructors import given_graphs
from spatialbayes.data.geometry import neighbours, projections
from spatialbayes.data.read import tables, vectors
from spatialbayes.errors import DataError, choose, examples, warn
from spatialbayes.numerics import Array

_RESERVED = ("area", "geometry", "neighbours", "spatial_ref")


def areas(
    source: tables.Source | pd.DataFrame,
    id: str | None = None,
    contiguity: str = "queen",
    graph: Any = None,
    *,
    snap: float | None = None,
    layer: str | None = None,
    crs: Any = None,
    graph_by: str | None = None,
    missing: Sequence[str] | None = None,
) -> xr.Dataset:
    """Read polygons and their attributes into a Dataset with dimension ``area``.

    Polygons and neighbours travel as coordinates, so they survive subsetting and saving.

    Parameters
    ----------
    source
        A vector file, which may be zipped, a GeoDataFrame, or a table with polygons as WKT. With
        ``graph``, a table without polygons also serves.
    id
        The column that labels the areas. Default: the frame's index.
    contiguity
        ``"queen"`` links areas that share a point, ``"rook"`` those that share an edge.
    graph
        Your own neighbours: a libpysal ``Graph`` or ``W``, a GAL, GWT or INLA graph file, or a
        matrix in the order of the rows.
    snap
        Gaps up to this width count as touching; in metres if coordinates are degrees, else in
        their units. Default: a millionth of a typical area's width.
    layer
        The layer to read from a file that has several.
    crs
        The CRS of polygons that do not state one.
    graph_by
        What the graph's labels are: the areas' ``"id"``, the frame's ``"index"``, or the
        ``"position"`` of rows. Needed only if several fit and the polygons do not tell.
    missing
        The words that mark a missing value, such as ``["NA", "-"]``. Any other word in a column
        of text is then a category.
    """
    choose("contiguity", contiguity, ("queen", "rook"))
    choose("graph_by", graph_by, (None, *given_graphs.READINGS))
    if snap is not None and not (isinstance(snap, int | float) and snap >= 0):
        raise DataError(f"snap must be a distance of zero or more, not {snap!r}.")
    tabular = isinstance(source, pd.DataFrame) or tables.is_table(source)
    frame = tables.read_table(
        source if tabular else vectors.read_vector(source, layer), id, missing
    )
    frame = vectors.with_shapes(frame) if graph is None else _with_any_polygons(frame)
    if not len(frame):
        raise DataError("There are no areas in the source. Check the file or the selection.")
    key = None if id is None else columns.find(id, [*frame.columns, frame.index.name])
    ids = unique_ids(frame[key] if key in frame else frame.index.to_series())
    result, crs, shapes = xr.Dataset(coords={"area": ids}), projections.parse_crs(crs), None
    if isinstance(frame, gpd.GeoDataFrame):
        crs = vectors.agreed_crs(crs, frame.crs, "areas")
        shapes = valid_polygons(frame.set_crs(crs, allow_override=True), ids)
        neighbours.warn_if_nested(shapes, ids)
        result.coords["geometry"] = ("area", vectors.encode(shapes))
        frame = pd.DataFrame(frame.drop(columns=frame.geometry.name))
    elif graph is None:
        raise DataError("The table has no polygons. Read a vector file, or pass graph=.")
    if graph is None and shapes is not None:
        adjacency = neighbours.from_polygons(shapes, crs, ids, contiguity == "rook", snap)
    else:
        adjacency = given_graphs.adjacency_of(graph, ids, frame.index, shapes, graph_by)
    names = columns.labels(ids)
    rows = np.split(adjacency.indices, adjacency.indptr[1:-1])
    lists = [json.dumps(sorted(names[row])) for row in rows]
    result.coords["neighbours"] = ("area", np.array(lists, dtype=object))
    for name in frame.columns:
        if not (name == key == "area"):
            kept = columns.free_name(name, _RESERVED, frame)
            result[kept] = ("area", columns.plain(frame[name]), columns.attributes(frame[name]))
    return projections.with_crs(result, crs)


def _with_any_polygons(table: pd.DataFrame) -> pd.DataFrame:
    """A graph needs no polygons, so other shapes, such as centroids, stay an ordinary column."""
    with suppress(DataError):
        shaped = vectors.with_shapes(table)
        if shaped is table or (shapely.area(np.asarray(shaped.geometry.values)) > 0).all():
            return shaped
    return table


def unique_ids(column: pd.Series) -> Array:
    ids = columns.plain_ids(column)
    if (blank := columns.is_missing(ids)).any():
        raise DataError(f"Rows {examples(np.flatnonzero(blank))} have no id. Fill in or drop them.")
    if ids.dtype.kind not in "iu":
        ids = columns.labels(ids)
    if (repeated := pd.Index(ids).duplicated()).any():
        raise DataError(
            f"The ids {examples(pd.unique(ids[repeated]))} occur more than once. Use a column "
            "with one value per area, or merge the parts with GeoDataFrame.dissolve."
        )
    return ids


def valid_polygons(frame: gpd.GeoDataFrame, ids: Array) -> Array:
    shapes = np.array(frame.geometry.values, dtype=object)
    if frame.crs is not None and frame.crs.is_geographic:
        longitudes = shapely.get_coordinates(shapes)[:, 0]
        centre = projections.central_longitude(longitudes)
        recentred = projections.near_longitude(longitudes, centre)
        if longitudes.size and np.ptp(recentred) < 180 < np.ptp(longitudes):
            shapes = projections.reproject(shapes, frame.crs, frame.crs, centre % 360)
    invalid = ~shapely.is_valid(shapes) & ~shapely.is_missing(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    collections = shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    for mixed in np.flatnonzero(collections):
        parts = shapely.get_parts(shapes[mixed])
        shapes[mixed] = shapely.union_all(parts[shapely.area(parts) > 0])
    if (flat := ~(shapely.area(shapes) > 0)).any():
        raise DataError(
            f"Areas {examples(ids[flat])} are empty, or points or lines. Give every area a polygon."
        )
    if invalid.any():
        warn(f"{invalid.sum()} invalid polygons were repaired: {examples(ids[invalid])}.")
    return shapes
