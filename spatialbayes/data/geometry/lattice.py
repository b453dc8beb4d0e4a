"""The units of a Dataset of areas or cells, and their adjacency."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from spatialbayes.data import columns, stored
from spatialbayes.data.geometry import cells, projections
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.errors import DataError, examples
from spatialbayes.numerics import Array, graphs


def prepare(data: Any) -> xr.Dataset:
    """A private copy of the user's Dataset, so that later edits cannot change a model."""
    if not isinstance(data, xr.Dataset):
        raise DataError(
            f"Expected an xarray Dataset, not a {type(data).__name__}. Build one with "
            "sb.data.points, areas, grid or overlay."
        )
    for name, values in data.variables.items():
        cells.require_room(values.size, repr(name))
    return cells.standardise(data.compute().copy(deep=True))


def area_labels(data: xr.Dataset) -> pd.Index:
    names = pd.Index(columns.labels(data["area"].values))
    if names.has_duplicates:
        raise DataError(
            f"Areas {examples(names[names.duplicated()])} are repeated. Keep one of each."
        )
    return names


def layout_of(data: xr.Dataset, dims: tuple[str, ...]) -> xr.Dataset:
    """The coordinates, polygons and CRS that belong to these dimensions."""
    wanted = set(dims)
    kept = {name: c.variable for name, c in data.coords.items() if c.dims and set(c.dims) <= wanted}
    bare = {dim: np.arange(data.sizes[dim]) for dim in dims if dim not in kept}
    return projections.with_crs(xr.Dataset(coords=kept | bare), projections.crs_of(data))


@dataclass(frozen=True)
class Lattice:
    """Some of a Dataset's areas or cells, as the nodes of a graph."""

    data: xr.Dataset
    dims: tuple[str, ...]  # ("area",) or ("y", "x")
    index: Array  # flat position of each node

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.sizes[dim] for dim in self.dims)

    @property
    def labels(self) -> Array:
        """Area ids, or for cells their position counted row by row."""
        return self.data["area"].values[self.index] if self.dims == ("area",) else self.index

    def names(self, nodes: Array) -> str:
        """The first few of these nodes, as a user would look them up."""
        if self.dims == ("area",):
            return examples(self.labels[nodes])
        rows, across = np.unravel_index(self.index[nodes][:6], self.shape)
        places = zip(self.data["x"].values[across], self.data["y"].values[rows], strict=True)
        return examples(f"x={x:.10g} y={y:.10g}" for x, y in places)

    def node_at(self, positions: Array) -> Array:
        """The node at each flat position, or -1. A position of -1 also gives -1."""
        lookup = np.full(int(np.prod(self.shape)) + 1, -1)
        lookup[self.index] = np.arange(len(self.index))
        return np.asarray(lookup[positions])

    def adjacency(self) -> sp.csr_array:
        if self.dims != ("area",):
            geometry = Cells.of(self.data)
            rows, across = np.unravel_index(self.index, self.shape)
            rows, across = geometry.y.position[rows], geometry.x.position[across]
            links = graphs.rook(rows, across)
            if not geometry.wraps or geometry.x.span < 3 or stored.first_reading(self.data):
                return links
            # Turned by a column, the seam lies inside the grid.
            first, second = (links + graphs.rook(rows, (across + 1) % geometry.x.span)).nonzero()
            return graphs.from_edges(first, second, len(self.index))
        if "neighbours" not in self.data.coords:
            raise DataError(
                "These areas have no neighbours recorded. Build them with sb.data.areas."
            )
        names = area_labels(self.data)
        lists = [json.loads(text) for text in self.data["neighbours"].values]
        first = np.repeat(np.arange(len(names)), [len(row) for row in lists])
        second = names.get_indexer([name for row in lists for name in row])
        if len(second) > 10 and np.all(second < 0) and len(names) > 10:
            raise DataError(
                "No area's neighbours are among the areas. If the ids were changed, read the "
                "areas again with sb.data.areas(..., id=...)."
            )
        first, second = self.node_at(first), self.node_at(second)
        both = (first >= 0) & (second >= 0)
        return graphs.from_edges(first[both], second[both], len(self.index))

    def linked(self) -> sp.csr_array:
        """The adjacency, for a model that means nothing without links."""
        adjacency = self.adjacency()
        if not adjacency.nnz:
            raise DataError(
                "No two units are neighbours, so there is no spatial structure to fit. If polygons "
                "have gaps between them, pass snap= or graph= to sb.data.areas."
            )
        return adjacency


def graph(data: xr.Dataset) -> Any:
    """The libpysal ``Graph`` of a Dataset's areas or, if it has none, of its grid.

    A grid's nodes are the cells that have a value in every layer, numbered row by row.
    """
    from libpysal.graph import Graph  # takes seconds to import

    data = prepare(data)
    if "area" in data.dims:
        lattice = Lattice(data, ("area",), np.arange(data.sizes["area"]))
    else:
        valid = np.ones(Cells.of(data).shape, bool)
        for name, layer in data.data_vars.items():
            if set(layer.dims) == {"y", "x"}:
                valid &= columns.variable(data, str(name)).notnull().transpose("y", "x").values
        lattice = Lattice(data, ("y", "x"), np.flatnonzero(valid))
    return Graph.from_sparse(lattice.adjacency(), ids=lattice.labels)
