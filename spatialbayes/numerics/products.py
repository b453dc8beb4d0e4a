"""Products with short, wide matrices. BLAS gains nothing on them, and its threads fight chains."""

import numpy as np

from spatialbayes.numerics import Array, dots, kernel


@kernel
def times(vector: Array, matrix: Array) -> Array:
    """``matrix @ vector``."""
    result = np.empty(matrix.shape[0])
    for row in range(matrix.shape[0]):
        result[row] = dots(vector, (matrix[row],))[0]
    return result


@kernel
def combine(weights: Array, matrix: Array) -> Array:
    """``weights @ matrix``."""
    result = np.zeros(matrix.shape[1])
    for row in range(matrix.shape[0]):
        weight = weights[row]
        for i in range(matrix.shape[1]):
            result[i] += weight * matrix[row, i]
    return result


@kernel
def gather(vector: Array, index: Array, size: Array) -> Array:
    """``vector[index]``. ``size`` holds the vector's length, for the transposed map."""
    result = np.empty(index.shape[0])
    for i in range(index.shape[0]):
        result[i] = vector[index[i]]
    return result


@kernel
def scatter(vector: Array, index: Array, size: Array) -> Array:
    """The sums of ``vector`` by ``index``."""
    result = np.zeros(size[0])
    for i in range(index.shape[0]):
        result[index[i]] += vector[i]
    return result
