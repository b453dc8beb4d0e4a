"""A lattice field at the cells of a grid, where its interpolation goes by columns and then rows."""

from dataclasses import dataclass, field, fields

import numpy as np

from spatialbayes.backend import ops
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.latent.terms.effect import Effect
from spatialbayes.numerics import Array, kernel


@kernel
def to_grid(x: Array, shape: Array, node: Array, weight: Array, columns: Array) -> Array:
    """``node`` and ``weight`` have a row for each of the grid's columns, and then its rows."""
    width, lattice = columns[0], x.reshape(shape[0], shape[1])
    half, found = np.zeros((shape[0], width)), np.zeros((len(node) - width, width))
    for a in range(shape[0]):
        for j in range(width):
            total = 0.0
            for k in range(node.shape[1]):
                total += weight[j, k] * lattice[a, node[j, k]]
            half[a, j] = total
    for i in range(len(found)):
        for k in range(node.shape[1]):
            out, own, factor = found[i], half[node[width + i, k]], weight[width + i, k]
            for j in range(width):
                out[j] += factor * own[j]
    return found.ravel()


@kernel
def from_grid(by: Array, shape: Array, node: Array, weight: Array, columns: Array) -> Array:
    """The transpose of `to_grid`."""
    width = columns[0]
    grid, half = by.reshape(-1, width), np.zeros((shape[0], width))
    for i in range(len(grid)):
        for k in range(node.shape[1]):
            out, own, factor = half[node[width + i, k]], grid[i], weight[width + i, k]
            for j in range(width):
                out[j] += factor * own[j]
    turned, found = np.ascontiguousarray(half.T), np.zeros((shape[1], shape[0]))
    for j in range(width):
        for k in range(node.shape[1]):
            out, own, factor = found[node[j, k]], turned[j], weight[j, k]
            for a in range(shape[0]):
                out[a] += factor * own[a]
    return np.ascontiguousarray(found.T).ravel()


_to_grid, _ = ops.linear_pair(to_grid, from_grid)


@dataclass(frozen=True)
class GridEffect(Effect):
    """The same effect, with a cheaper graph. Each of its rows lies at a ``column`` and ``row``."""

    column: Array = field(kw_only=True)
    row: Array = field(kw_only=True)

    @classmethod
    def of(cls, effect: Effect, xy: Array) -> "GridEffect":
        column, row = (np.unique(own, return_inverse=True)[1] for own in xy.T)
        same = {own.name: getattr(effect, own.name) for own in fields(Effect)}
        return cls(**same, column=column, row=row)

    def at(self, values: Tensor, rows: Array) -> Tensor:
        shape, weights = self.field.shape, list[Array]()  # type: ignore[attr-defined]
        for line, along in zip(
            (self.row, self.column), np.divmod(self.node, shape[1]), strict=True
        ):
            # Along the other axis, the weights sum to 1.
            first = np.unique(line, return_index=True)[1]
            own = np.zeros((len(first), max(shape)))
            np.add.at(own, (np.arange(len(first))[:, None], along[first]), self.on(first))
            weights.insert(0, own)
        width, dense = len(weights[0]), np.vstack(weights)
        node = np.argsort(dense == 0, axis=1, kind="stable")[:, : (dense != 0).sum(axis=1).max()]
        tables = shared(node.astype(np.uint32)), shared(np.take_along_axis(dense, node, 1))
        grid = _to_grid(values, np.array(shape), *tables, np.array([width]))
        return ops.gather(grid, (self.row * width + self.column)[rows], len(weights[1]) * width)
