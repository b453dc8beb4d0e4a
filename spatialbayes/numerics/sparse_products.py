"""Cheaper forms of ``weights @ matrix``, for the wide matrices that a factor's levels make."""

from typing import NamedTuple

import numpy as np

from spatialbayes.numerics import Array, dots, kernel

MANY_COEFFICIENTS = 24  # from which the short cuts pay, here and in the pilot
_RANK = 4
_NEGLIGIBLE = 0.002  # a block's share of its row's squared length


class Blocks(NamedTuple):
    """A matrix that is zero but for ``data[k]`` in each ``row[k]``, from column ``start[k]`` on."""

    row: Array
    start: Array
    data: Array
    shape: Array


@kernel
def combine(weights: Array, row: Array, start: Array, data: Array, shape: Array) -> Array:
    """``weights @ matrix``, for the arrays of `Blocks`."""
    result = np.zeros(shape[1])
    for k in range(len(row)):
        weight, out = weights[row[k]], result[start[k] :]
        for i in range(data.shape[1]):
            out[i] += weight * data[k, i]
    return result


@kernel
def times(vector: Array, row: Array, start: Array, data: Array, shape: Array) -> Array:
    """``matrix @ vector``."""
    result = np.zeros(shape[0])
    for k in range(len(row)):
        result[row[k]] += dots(vector[start[k] : start[k] + data.shape[1]], (data[k],))[0]
    return result


def compressed(matrix: Array, width: int, scale: Array) -> tuple[Array, Blocks] | None:
    """``left`` and blocks, such that ``[I, left] @ blocks`` is near the matrix. None if no cheaper.

    Its large blocks of that width are kept, and the rest is cut to a low rank. Sizes are judged
    with the columns times ``scale``.
    """
    if (count := len(matrix)) < MANY_COEFFICIENTS:
        return None
    scaled = (matrix * scale).reshape(count, -1, width)
    lengths, near = np.einsum("ijk,ijk->i", scaled, scaled)[:, None], np.zeros(scaled.shape)
    for least in (20 * _NEGLIGIBLE, 4 * _NEGLIGIBLE, _NEGLIGIBLE):  # each part, given the other
        large = np.sum((scaled - near) ** 2, axis=2) > least * lengths
        rest = np.where(large[..., None], near, scaled).reshape(matrix.shape)
        left = np.linalg.eigh(rest @ rest.T)[1][:, -_RANK:]
        near = (left @ (left.T @ rest)).reshape(scaled.shape)
    if large.mean() + _RANK / count > 0.6:
        return None
    low = (left.T @ rest / scale).reshape(_RANK, -1, width)
    own = matrix.reshape(scaled.shape) - np.tensordot(left, low, 1)
    row, block = np.nonzero(np.r_[large, np.ones(low.shape[:2], bool)])
    data = np.r_[own, low][row, block].astype(np.float32)
    return left, Blocks(row, block * width, data, np.array([count + _RANK, matrix.shape[1]]))


def exceptions(matrix: Array) -> tuple[Array, Array, Array, Array] | None:
    """Each row's median, and the row, column and excess of all other entries, if those are few."""
    if len(matrix) < MANY_COEFFICIENTS:
        return None
    usual = np.median(matrix, axis=1)
    column, row = np.nonzero(usual != matrix.T)
    if 8 * len(row) > matrix.size:
        return None
    return usual, row, column, matrix[row, column] - usual[row]
