"""An inverse root of ``I + G'G`` as a product of sparse rank-one maps, one for each row of G.

This is the square-root filter of Potter and Stern (1963). Row g gives ``v = S'g`` under the root S
so far, and multiplies S by ``(I + v v')^-1/2``. Any vectors v give a map with a known determinant,
so their small entries can be dropped, and they can vary with other parameters.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from spatialbayes.numerics import Array, dots, kernel, sparse_dot
from spatialbayes.numerics.elementary import log_step

LANES = 32  # rows that pass through the earlier maps together
_LEAST_ENTRIES = 100  # a vector with less than this many threshold entries' worth is left out


class Pattern(NamedTuple):
    """The vectors' entries as CSR rows, with an empty one for each that was left out."""

    indptr: Array
    indices: Array


@kernel
def apply(z: Array, values: Array, indptr: Array, indices: Array) -> tuple[Array, ...]:
    """``S @ z`` and its log determinant. Then by vector, its product and ``sqrt(1 + v'v)``."""
    count, w, total, product = len(indptr) - 1, z.copy(), 0.0, 1.0
    along, roots = np.empty(count), np.empty(count)
    for i in range(count - 1, -1, -1):
        own = values[indptr[i] : indptr[i + 1]]
        roots[i] = root = np.sqrt(1.0 + dots(own, (own,))[0])
        along[i] = sparse_dot(values, w, indices, indptr[i], indptr[i + 1])
        step = along[i] * (1.0 / (root * (root + 1.0)))
        total, product = log_step(total, product, root)
        for k in range(indptr[i], indptr[i + 1]):
            w[indices[k]] -= step * values[k]
    return w, np.full(1, -total - np.log(product)), along, roots


@kernel
def apply_transposed(
    by_w: Array,
    by_volume: Array,
    w: Array,
    along: Array,
    roots: Array,
    values: Array,
    indptr: Array,
    indices: Array,
) -> tuple[Array, Array]:
    """From the results of `apply`, whose maps it undoes."""
    by, w, by_values = by_w.copy(), w.copy(), np.empty(len(values))
    for i in range(len(along)):
        root, shrink = roots[i], 1.0 / (roots[i] * (roots[i] + 1.0))
        a, b = shrink * along[i], shrink * sparse_dot(values, by, indices, indptr[i], indptr[i + 1])
        own = a * b * (2.0 + 1.0 / root) - by_volume[0] / (root * root)
        for k in range(indptr[i], indptr[i + 1]):
            j, value = indices[k], values[k]
            before, slope = w[j] + a * value, by[j]
            by_values[k] = own * value - a * slope - b * before
            w[j], by[j] = before, slope - b * value
    return by, by_values


@kernel
def solve(w: Array, values: Array, indptr: Array, indices: Array) -> Array:
    """The inverse of `apply`."""
    z = w.copy()
    for i in range(len(indptr) - 1):
        own, at = values[indptr[i] : indptr[i + 1]], indices[indptr[i] : indptr[i + 1]]
        step = np.sum(own * z[at]) / (1.0 + np.sqrt(1.0 + np.sum(own * own)))
        for k in range(len(at)):
            z[at[k]] += step * own[k]
    return z


@kernel
def _pass(rows: Array, first: int, last: int, values: Array, indptr: Array, indices: Array) -> None:
    """Through those vectors' maps. ``rows`` has a column for each lane."""
    along = np.empty(rows.shape[1], np.float32)
    for i in range(first, last):
        along[:], square = 0.0, 1.0
        for k in range(indptr[i], indptr[i + 1]):
            value, j = values[k], indices[k]
            square += value * value
            for lane in range(len(along)):
                along[lane] += value * rows[j, lane]
        shrink = np.float32(1.0 / (square + np.sqrt(square)))
        for k in range(indptr[i], indptr[i + 1]):
            value, j = shrink * values[k], indices[k]
            for lane in range(len(along)):
                rows[j, lane] -= value * along[lane]


@kernel
def _choose(
    rows: Array, first: int, least: float, values: Array, indptr: Array, indices: Array
) -> bool:
    """Add each lane's vector, of the entries whose squares reach ``least``, if there is room."""
    _pass(rows, 0, first, values, indptr, indices)
    near, count = np.empty(len(rows), np.uint32), 0
    for j in range(len(rows)):
        square = np.float32(0.0)
        for lane in range(rows.shape[1]):
            square += rows[j, lane] * rows[j, lane]
        near[count], count = j, count + int(square >= 0.25 * least)
    for lane in range(rows.shape[1]):
        i, total = first + lane, 0.0
        end = int(indptr[i])
        if end + count > len(values):
            return False
        for j in near[:count]:
            value = rows[j, lane]
            if value * value >= least:
                values[end], indices[end] = value, j
                end, total = end + 1, total + value * value
        indptr[i + 1] = end if total > _LEAST_ENTRIES * least else indptr[i]
        _pass(rows, i, i + 1, values, indptr, indices)
    return True


@kernel
def _fill(rows: Array, first: int, values: Array, indptr: Array, indices: Array) -> None:
    _pass(rows, 0, first, values, indptr, indices)
    for lane in range(rows.shape[1]):
        for k in range(indptr[first + lane], indptr[first + lane + 1]):
            values[k] = rows[indices[k], lane]
        _pass(rows, first + lane, first + lane + 1, values, indptr, indices)


def build(
    batches: Iterable[Array], shape: tuple[int, int], least: float, most: int
) -> tuple[Array, Pattern] | None:
    """None if over ``most`` entries are needed. The batches of G's rows are transposed float32."""
    values, indices = (np.empty(most + shape[1], kind) for kind in (np.float32, np.uint32))
    indptr, first = np.zeros(shape[0] + 1, np.uint32), 0
    for rows in batches:
        if not _choose(rows, first, least, values, indptr, indices) or indptr.max() > most:
            return None
        first += rows.shape[1]
    return values[: indptr[-1]].copy(), Pattern(indptr, indices[: indptr[-1]].copy())


def refill(batches: Iterable[Array], pattern: Pattern) -> Array:
    """The values in the same places for another G."""
    values, first = np.empty(len(pattern.indices), np.float32), 0
    for rows in batches:
        _fill(rows, first, values, *pattern)
        first += rows.shape[1]
    return values
