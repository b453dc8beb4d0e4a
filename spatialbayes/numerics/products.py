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


@kernel
def row_sums(vector: Array, weights: Array) -> Array:
    """``(vector.reshape(weights.shape) * weights).sum(axis=1)``."""
    result, width = np.zeros(weights.shape[0]), weights.shape[1]
    for i in range(weights.shape[0]):
        for j in range(width):
            result[i] += weights[i, j] * vector[i * width + j]
    return result


@kernel
def row_sums_transposed(vector: Array, weights: Array) -> Array:
    result, width = np.empty(weights.size), weights.shape[1]
    for i in range(weights.shape[0]):
        for j in range(width):
            result[i * width + j] = weights[i, j] * vector[i]
    return result


@kernel
def scale_layers(vector: Array, factors: Array) -> Array:
    """``vector`` times ``factors``, repeated to its length."""
    result, size = np.empty(len(vector)), len(factors)
    for start in range(0, len(vector), size):
        own, out = vector[start:], result[start:]
        for i in range(size):
            out[i] = own[i] * factors[i]
    return result


@kernel
def layer_products(first: Array, second: Array, factors: Array) -> Array:
    """The sum over layers as long as ``factors``, of ``first * second``."""
    result = np.zeros(len(factors))
    for start in range(0, len(first), len(factors)):
        own, other = first[start:], second[start:]
        for i in range(len(factors)):
            result[i] += own[i] * other[i]
    return result
