"""Adjacency of areas, from their polygons."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely

from spatialbayes.data.geometry import projections
from spatialbayes.errors import examples, warn
from spatialbayes.numerics import Array, graphs


def from_polygons(
    shapes: Array, crs: Any, ids: Array, rook: bool, snap: float | None
) -> sp.csr_array:
    """Contiguity by shared vertices, plus boundaries that meet without sharing any."""
    from libpysal.graph import Graph  # takes seconds to import

    shared = Graph.build_contiguity(gpd.GeoSeries(shapes), rook=rook).sparse.nonzero()
    original, asked = shapes, snap is not None
    if crs is not None and crs.is_geographic:
        plane = projections.local_plane(crs, *shapely.get_coordinates(shapes).T)
        shapes = shapely.make_valid(projections.reproject(shapes, crs, plane), method="structure")
    typical = float(np.median(np.sqrt(shapely.area(shapes))))
    snap = 1e-6 * typical if snap is None else snap
    tree = shapely.STRtree(shapes)
    first, second = tree.query(shapes, "dwithin", distance=snap)
    if rook:
        first, second = first[first < second], second[first < second]
        reach = max(snap, 1e-9 * typical)
        fringe = shapely.buffer(shapes, reach)[second]
        # Two corners that merely touch put a few times `reach` of boundary in the fringe.
        along = shapely.length(shapely.intersection(shapely.boundary(shapes)[first], fringe))
        linked = along > 8 * reach
        if not asked:  # where shapes meet at a vertex and along no line, libpysal's verdict stands
            vertices, outlines = shapely.extract_unique_points(original), shapely.boundary(original)
            common = shapely.length(shapely.intersection(outlines[first], outlines[second]))
            linked &= (common > 0) | ~shapely.intersects(vertices[first], vertices[second])
        first, second = first[linked], second[linked]
    adjacency = graphs.from_edges(np.r_[shared[0], first], np.r_[shared[1], second], len(shapes))
    _flag_near_misses(adjacency, tree, ids, 0.01 * typical)
    return adjacency


def _flag_near_misses(
    adjacency: sp.csr_array, tree: shapely.STRtree, ids: Array, reach: float
) -> None:
    labels, shapes = graphs.components(adjacency), tree.geometries
    outlying = np.flatnonzero(labels != np.bincount(labels).argmax())
    first, second = tree.query(shapes[outlying], "dwithin", distance=reach)
    first = outlying[first]
    first, second = (index[labels[first] != labels[second]] for index in (first, second))
    gaps = shapely.distance(shapes[first], shapes[second])
    if np.any(gaps > 0):
        warn(
            f"Areas {examples(pd.unique(ids[first[gaps > 0]]))} nearly touch areas that they are "
            f"not linked to. If those gaps are digitising errors, pass snap={1.1 * gaps.max():.2g}."
        )


def warn_if_nested(shapes: Array, ids: Array) -> None:
    """A state among its counties is everyone's neighbour, and counts their cases again."""
    inner, outer = shapely.STRtree(shapes).query(shapely.point_on_surface(shapes), "within")
    inner, outer = inner[inner != outer], outer[inner != outer]
    # Not `covers`, since outlines from two sources seldom agree to the last vertex.
    shared = shapely.area(shapely.intersection(shapes[inner], shapes[outer]))
    nested = shared > 0.95 * shapely.area(shapes[inner])
    if nested.any():
        inner, outer = inner[nested], outer[nested]
        warn(
            f"Areas {examples(pd.unique(ids[outer]))} contain or duplicate others, such as "
            f"{examples(ids[inner[:1]])}, and count as their neighbours. Drop them if they are "
            "totals or copies, or cut the inner areas out of them."
        )
