"""Adjacency of areas: from their polygons, or from the user's own weights."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely

from spatialbayes.data import columns
from spatialbayes.data.geometry import projections
from spatialbayes.errors import DataError, examples, warn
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


def from_weights(graph: Any, ids: Array, index: pd.Index) -> sp.csr_array:
    """Binary symmetric adjacency in the order of ``ids``. Bare matrices go by position."""
    from libpysal.graph import Graph
    from libpysal.weights import W

    if isinstance(graph, Graph | W):
        own_ids = graph.id_order if isinstance(graph, W) else graph.unique_ids
        known, wanted = pd.Index(columns.labels(own_ids)), columns.labels(ids)
        if set(known) != set(wanted) and set(known) == set(columns.labels(index)):
            wanted = columns.labels(index)  # built from the frame before an id was chosen
        absent, extra = pd.Index(wanted).difference(known), known.difference(wanted)
        if len(absent) or len(extra):
            raise DataError(
                f"The graph and the areas have different ids. "
                f"Not in the graph: [{examples(absent)}]. "
                f"Not in the data: [{examples(extra)}]. Build the graph from the same ids."
            )
        order = known.get_indexer(wanted)
        matrix = sp.csr_array(graph.sparse)[order][:, order]
    elif (sp.issparse(graph) or isinstance(graph, np.ndarray)) and graph.shape == (len(ids),) * 2:
        matrix = sp.csr_array(graph)
    else:
        raise DataError(
            f"graph must be a libpysal Graph or W, or a {len(ids)} x {len(ids)} matrix in the "
            f"order of the rows, not a {type(graph).__name__} {getattr(graph, 'shape', '')}."
        )
    matrix = sp.csr_array(matrix.astype(float))
    if not np.all(np.isfinite(matrix.data) & (matrix.data >= 0)):
        raise DataError("The graph has negative or missing weights. Use 1 for neighbours, else 0.")
    first, second = matrix.nonzero()
    adjacency = graphs.from_edges(first, second, len(ids))
    if not np.isin(matrix.data, (0, 1)).all():
        warn("The graph's weights are not all 1. Only its links are used, each with weight 1.")
    if one_way := adjacency.nnz - np.sum(first != second):
        warn(f"{one_way} links of the graph go one way only. Each now goes both ways.")
    return adjacency
