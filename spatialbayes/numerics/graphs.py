"""Binary symmetric adjacency matrices and what is derived from them."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from spatialbayes.numerics import Array


def from_edges(first: Array, second: Array, size: int) -> sp.csr_array:
    """Adjacency from pairs in either direction. Repeats and self-links are ignored."""
    distinct = first != second
    first, second = first[distinct], second[distinct]
    pairs = (np.r_[first, second], np.r_[second, first])
    matrix = sp.csr_array((np.ones(2 * len(first)), pairs), shape=(size, size))
    matrix.data[:] = 1.0
    return matrix


def from_links(links: sp.sparray) -> sp.csr_array:
    """Adjacency wherever a square matrix has an entry."""
    first, second = links.nonzero()
    return from_edges(first, second, links.shape[0])


def rook(rows: Array, columns: Array) -> sp.csr_array:
    """Adjacency of the grid cells at these non-negative integer positions."""
    width = columns.max() + 2  # the spare column keeps a row's end from the next row's start
    keys = rows * width + columns
    _, left, right = np.intersect1d(keys + 1, keys, assume_unique=True, return_indices=True)
    _, above, below = np.intersect1d(keys + width, keys, assume_unique=True, return_indices=True)
    return from_edges(np.r_[left, above], np.r_[right, below], len(keys))


def path(size: int) -> sp.csr_array:
    return from_edges(np.arange(size - 1), np.arange(1, size), size)


def components(adjacency: sp.sparray) -> Array:
    """Label of each node's connected component."""
    return np.asarray(connected_components(adjacency, directed=False)[1])


def incidence(adjacency: sp.csr_array) -> sp.csr_array:
    """The matrix that takes the difference along each edge; its Gram matrix is the Laplacian."""
    first, second = sp.triu(adjacency, k=1).nonzero()
    size = adjacency.shape[0]
    return selector(first, size) - selector(second, size)


def selector(index: Array, size: int) -> sp.csr_array:
    """The matrix for which ``matrix @ x == x[index]``."""
    count = len(index)
    return sp.csr_array((np.ones(count), (np.arange(count), index)), shape=(count, size))


def loadings(index: Array, weights: Array, size: int) -> sp.csr_array:
    """The matrix that takes each row's weighted sum of ``x[index]``."""
    starts = np.arange(len(index) + 1) * int(np.prod(index.shape[1:]))
    return sp.csr_array((weights.ravel(), index.ravel(), starts), shape=(len(index), size))
