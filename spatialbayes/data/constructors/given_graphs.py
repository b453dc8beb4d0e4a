"""Adjacency of areas from the user's own graph, whose labels may mean ids, an index or rows."""

from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely

from spatialbayes.data import columns, identifiers
from spatialbayes.data.read import graph_files
from spatialbayes.errors import DataError, examples, warn
from spatialbayes.numerics import Array, graphs

READINGS = ("id", "index", "position")


def adjacency_of(
    graph: Any, ids: Array, index: pd.Index, shapes: Array | None, by: str | None
) -> sp.csr_array:
    """Binary symmetric adjacency in the order of ``ids``. Bare matrices go by position."""
    if (sp.issparse(graph) or isinstance(graph, np.ndarray)) and graph.shape == (len(ids),) * 2:
        try:
            matrix, rows = sp.csr_array(graph.astype(float)), np.arange(len(ids))
        except (TypeError, ValueError) as error:
            raise DataError("The graph must hold numbers: 1 for neighbours, else 0.") from error
    else:
        own, on_disk = _labelled(graph, len(ids)), isinstance(graph, str | PathLike)
        matrix, rows = own.weights, _rows(own, columns.labels(ids), index, shapes, by, on_disk)
    if not np.all(np.isfinite(matrix.data) & (matrix.data >= 0)):
        raise DataError("The graph has negative or missing weights. Use 1 for neighbours, else 0.")
    first, second = matrix.nonzero()
    adjacency = graphs.from_edges(rows[first], rows[second], len(ids))
    if not np.isin(matrix.data, (0, 1)).all():
        warn("The graph's weights are not all 1. Only its links are used, each with weight 1.")
    if one_way := adjacency.nnz - np.sum(first != second):
        warn(f"{one_way} links of the graph go one way only. Each now goes both ways.")
    return adjacency


def _labelled(graph: Any, count: int) -> graph_files.GraphFile:
    if isinstance(graph, str | PathLike):
        return graph_files.read(graph)
    from libpysal.graph import Graph  # takes seconds to import
    from libpysal.weights import W

    if not isinstance(graph, Graph | W):
        raise DataError(
            f"graph must be a libpysal Graph or W, a graph file, or a {count} x {count} matrix in "
            f"the order of the rows, not a {type(graph).__name__} {getattr(graph, 'shape', '')}."
        )
    labels = list(graph.id_order if isinstance(graph, W) else graph.unique_ids)
    return graph_files.GraphFile(labels, sp.csr_array(graph.sparse, dtype=float), graph.n, False)


def _rows(
    graph: graph_files.GraphFile,
    ids: Array,
    index: pd.Index,
    shapes: Array | None,
    by: str | None,
    on_disk: bool,
) -> Array:
    """The row of each of the graph's nodes."""
    labels = columns.labels(graph.labels)
    readings = _readings(labels, ids, index, on_disk) if graph.size == len(ids) else {}
    readings = {name: rows for name, rows in readings.items() if by in (None, name)}
    first, second = graph.weights.nonzero()
    touching = {
        name: float(np.mean(shapely.intersects(shapes[rows[first]], shapes[rows[second]])))
        for name, rows in readings.items()
        if shapes is not None and len(first) and list(readings) != ["id"]
    }
    if list(readings) == ["position"] and not (
        by or graph.numbered or touching.get("position", 0) > 0.5
    ):
        if on_disk:
            warn(
                "The graph's labels are not the areas' ids, and were taken as the numbers of "
                "their rows. Pass graph_by='position' to confirm."
            )
        else:
            readings = {}
    if not readings:
        absent, extra = pd.Index(ids).difference(labels), pd.Index(labels).difference(ids)
        raise DataError(
            f"The graph and the areas have different ids. Not in the graph: [{examples(absent)}]. "
            f"Not in the data: [{examples(extra)}]. Build the graph from the same ids, or pass "
            "graph_by='position' if its labels number the rows."
        )
    distinct: dict[str, sp.csr_array] = {}
    for name, rows in readings.items():
        links = graphs.from_edges(rows[first], rows[second], len(ids))
        if all((links != other).nnz for other in distinct.values()):
            distinct[name] = links
    chosen = next(iter(distinct))
    if len(distinct) > 1:
        # A graph that lists the ids in the rows' own, unsorted order was built from them.
        listed = np.array_equal(labels, ids) and not pd.Index(graph.labels).is_monotonic_increasing
        chosen = _settled(list(distinct), touching, listed)
    if chosen == "id":
        identifiers.warn_if_respelt(labels, ids[readings["id"]], "graph")
    return readings[chosen]


def _readings(labels: Array, ids: Array, index: pd.Index, on_disk: bool) -> dict[str, Array]:
    """Each way in which every label names a row of its own."""
    start = int("0" not in labels)  # Python counts from 0, and R and GeoDa from 1
    found = {"id": identifiers.locate(labels, ids)}
    if not on_disk and (names := pd.Index(columns.labels(index))).is_unique:
        found["index"] = names.get_indexer(pd.Index(labels))
    if on_disk or not start:
        numbers = pd.Index(columns.labels(range(start, start + len(ids))))
        found["position"] = numbers.get_indexer(pd.Index(labels))
    return {
        name: rows
        for name, rows in found.items()
        if (rows >= 0).all() and len(set(rows)) == len(rows)
    }


def _settled(names: list[str], touching: dict[str, float], listed: bool) -> str:
    """The reading under which neighbours touch, if one stands out."""
    if touching:
        best, second = sorted(names, key=touching.__getitem__, reverse=True)[:2]
        if touching[best] == 1 > touching[second]:
            return best
        if touching[best] > max(0.5, touching[second] + 0.25):
            warn(
                f"The graph's labels fit the areas in more than one way. They were matched by "
                f"{best}, under which {touching[best]:.0%} of neighbours touch. Pass "
                f"graph_by={best!r} to confirm."
            )
            return best
    if listed:
        return "id"
    raise DataError(
        f"The graph's labels fit the areas by {' and by '.join(names)}, which give different "
        "neighbours. libpysal labels a Graph by the frame's index, and a W by position. Pass "
        f"{' or '.join(f'graph_by={name!r}' for name in names)}."
    )
