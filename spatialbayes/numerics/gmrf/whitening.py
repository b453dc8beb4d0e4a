"""A fixed linear map from nearly independent coordinates to a constrained Gaussian field.

The map is ``x = L^-T D^-1/2 R u``. L and D factor an approximate posterior precision. R pads
``u`` with one zero per constraint and reflects those axes onto the constraints' normals, so
that every ``u`` gives an ``x`` that meets the constraints. It is invertible on that subspace
whatever L is: a poor or truncated factor costs sampling speed and never changes the posterior.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from spatialbayes.numerics import Array, graphs, kernel, sparse_dot

# Entries of L below this are dropped, which keeps the cost of a solve linear in the field's size.
DROP_BELOW = 0.01


class Whitening(NamedTuple):
    """The arrays of the map, in the order in which the kernels take them."""

    free: Array  # the node of each coordinate
    scale: Array  # D^-1/2 by node
    order: Array  # nodes in elimination order
    indptr: Array  # columns of L in that order; indices are nodes
    indices: Array
    data: Array
    mirror_indptr: Array  # unit normals of the reflections, as CSR rows
    mirror_indices: Array
    mirror_data: Array


def build(
    order: Array, lower: sp.csc_array, pivots: Array, constraints: sp.csr_array
) -> tuple[Whitening, float]:
    """The map for a factor, and the log of the volume it gives to a unit cube."""
    size = len(order)
    lower = _truncate(lower)
    # Columns that do not depend on each other, grouped by length, let the processor predict the
    # solves' loops and overlap them.
    schedule = np.lexsort((order, np.diff(lower.indptr), _depths(lower.indptr, lower.indices)))
    order, lower = order[schedule], sp.csc_array(lower[:, schedule][schedule, :])
    index = np.uint32  # unsigned indices spare numba its checks for negative ones
    plain = Whitening(
        np.arange(size, dtype=index),
        pivots**-0.5,
        order.astype(index),
        lower.indptr.astype(index),
        order[lower.indices].astype(index),
        lower.data.astype(np.float32),  # any values give an exact map, and these are read faster
        np.zeros(1, index),
        np.zeros(0, index),
        np.zeros(0),
    )
    blocks = np.empty(size, int)
    blocks[order] = graphs.components(lower)
    pinned, mirrors, log_normals = _reflections(plain, constraints, blocks)
    lengths = (constraints**2).sum(axis=1)
    log_volume = np.log(plain.scale).sum() - log_normals + 0.5 * np.log(lengths).sum()
    whitening = plain._replace(
        free=np.delete(plain.free, pinned),
        mirror_indptr=mirrors.indptr.astype(index),
        mirror_indices=mirrors.indices.astype(index),
        mirror_data=mirrors.data,
    )
    return whitening, float(log_volume)


def _truncate(lower: sp.csc_array) -> sp.csc_array:
    """Drop small entries, moving their weight to the rest so that smooth fields stay cheap."""
    kept = lower.copy()
    kept.data[np.abs(kept.data) < DROP_BELOW] = 0.0
    kept.eliminate_zeros()
    lost, weight = lower.sum(axis=0) - kept.sum(axis=0), abs(kept).sum(axis=0)
    column = np.repeat(np.arange(kept.shape[1]), np.diff(kept.indptr))
    kept.data += np.abs(kept.data) * lost[column] / weight[column]
    return kept


@kernel
def _depths(indptr: Array, indices: Array) -> Array:
    """The length of the longest chain of columns that must come before each."""
    depth = np.zeros(indptr.shape[0] - 1, np.int64)
    for column in range(depth.shape[0]):
        for row in indices[indptr[column] : indptr[column + 1]]:
            depth[row] = max(depth[row], depth[column] + 1)
    return depth


def _reflections(
    plain: Whitening, constraints: sp.csr_array, blocks: Array
) -> tuple[Array, sp.csr_array, float]:
    """Householder QR of the constraints' normals in the whitened space, kept sparse.

    Constraints on unconnected blocks of the factor share a pass, so a mask with thousands of
    specks costs no more than one with a single component.
    """
    count, size = constraints.shape
    touched = sp.csr_array(abs(constraints) @ graphs.selector(blocks, blocks.max() + 1))
    merged = graphs.components(touched.T @ touched)
    group_of_node = merged[blocks]
    group = group_of_node[constraints.indices[constraints.indptr[:-1]]]
    late_first = plain.order[::-1].astype(int)
    by_group = late_first[np.argsort(group_of_node[late_first], kind="stable")]
    starts = np.searchsorted(group_of_node[by_group], np.arange(merged.max() + 2))
    members = [np.flatnonzero(group == label) for label in np.unique(group)]
    normals = [
        colour_transposed(constraints[[m[k] for m in members if k < len(m)]].sum(axis=0), *plain)
        for k in range(max(map(len, members), default=0))
    ]
    pinned, indices, data, log_normals = [], [np.zeros(0, int)], [np.zeros(0)], 0.0
    for rows in members:
        nodes = by_group[starts[group[rows[0]]] : starts[group[rows[0]] + 1]]
        block = np.stack([normal[nodes] for normal in normals[: len(rows)]], axis=1)
        for k in range(len(rows)):
            mirror = block[:, k].copy()
            axis, length = np.argmax(np.abs(mirror)), np.linalg.norm(mirror)
            mirror[axis] += np.copysign(length, mirror[axis])
            mirror /= np.linalg.norm(mirror)
            block -= 2.0 * np.outer(mirror, mirror @ block)
            block[axis] = 0.0
            log_normals += np.log(length)
            pinned.append(nodes[axis])
            indices.append(nodes)
            data.append(mirror)
    indptr = np.cumsum([len(nodes) for nodes in indices])
    mirrors = sp.csr_array((np.concatenate(data), np.concatenate(indices), indptr), (count, size))
    return np.array(pinned, int), mirrors, log_normals


@kernel
def _reflect(x: Array, indptr: Array, indices: Array, data: Array, reverse: bool) -> None:
    count = indptr.shape[0] - 1
    for step in range(count):
        row = count - 1 - step if reverse else step
        along = sparse_dot(data, x, indices, indptr[row], indptr[row + 1])
        for entry in range(indptr[row], indptr[row + 1]):
            x[indices[entry]] -= 2.0 * along * data[entry]


@kernel
def _pin(x: Array, free: Array, indptr: Array, indices: Array, data: Array) -> Array:
    _reflect(x, indptr, indices, data, False)
    u = np.empty(free.shape[0])
    for i in range(free.shape[0]):
        u[i] = x[free[i]]
    return u


@kernel
def colour(u: Array, *arrays: Array) -> Array:
    """The field at coordinates ``u``."""
    free, scale, order, indptr, indices, data = arrays[:6]
    if len(data) == 0 and len(free) == len(scale):  # independent effects
        return u * scale
    x = np.zeros(scale.shape[0])
    for i in range(free.shape[0]):
        x[free[i]] = u[i]
    _reflect(x, arrays[6], arrays[7], arrays[8], True)
    for column in range(order.shape[0] - 1, -1, -1):
        node = order[column]
        total = x[node] * scale[node]
        for entry in range(indptr[column], indptr[column + 1]):
            total -= data[entry] * x[indices[entry]]
        x[node] = total
    return x


@kernel
def colour_transposed(gradient: Array, *arrays: Array) -> Array:
    """Carry a gradient in the field back to the coordinates."""
    free, scale, order, indptr, indices, data = arrays[:6]
    if len(data) == 0 and len(free) == len(scale):
        return gradient * scale
    x = gradient.copy()
    for column in range(order.shape[0]):
        node = order[column]
        value = x[node]
        for entry in range(indptr[column], indptr[column + 1]):
            x[indices[entry]] -= data[entry] * value
        x[node] = value * scale[node]
    return _pin(x, free, arrays[6], arrays[7], arrays[8])


@kernel
def whiten(field: Array, *arrays: Array) -> Array:
    """The coordinates of a field that meets the constraints."""
    free, scale, order, indptr, indices, data = arrays[:6]
    x = np.empty(scale.shape[0])
    for column in range(order.shape[0]):
        node = order[column]
        total = field[node] + sparse_dot(data, field, indices, indptr[column], indptr[column + 1])
        x[node] = total / scale[node]
    return _pin(x, free, arrays[6], arrays[7], arrays[8])
