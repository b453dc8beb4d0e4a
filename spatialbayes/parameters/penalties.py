"""Coordinates for a Gaussian vector after a diagonal penalty has been added to its precision.

Without the penalty, ``centre + root @ z`` has a standard normal z. With it, z has precision
``M = I + root.T @ diag(penalty) @ root``, and ``penalise`` maps a standard normal w to that z.
"""

import numpy as np

from spatialbayes.numerics import Array, dots, kernel


@kernel
def _inverse_cholesky(matrix: Array) -> Array:
    """Unlike LAPACK's wrapper it gives NaN, not an exception, where a trajectory has diverged."""
    size = len(matrix)
    lower, inverse = np.zeros((size, size)), np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            total = matrix[i, j] - dots(lower[i, :j], (lower[j],))[0]
            lower[i, j] = np.sqrt(total) if i == j else total / lower[j, j]
        inverse[i, i] = 1.0 / lower[i, i]
        for k in range(i):
            factor = lower[i, k] * inverse[i, i]
            for j in range(k + 1):
                inverse[i, j] -= factor * inverse[k, j]
    return inverse


@kernel
def penalise(w: Array, centre: Array, root: Array, penalty: Array) -> tuple[Array, Array, Array]:
    """z, the log Jacobian, and for the gradient the inverse of M's Cholesky factor L."""
    w, root = w.copy(), root.copy()  # BLAS needs them contiguous
    inverse = _inverse_cholesky(np.eye(len(w)) + (root.T * penalty) @ root)
    z = (w - inverse @ ((penalty * centre) @ root)) @ inverse
    return z, np.full(1, np.log(np.diag(inverse)).sum()), inverse


@kernel
def penalise_transposed(
    by_z: Array,
    by_volume: Array,
    w: Array,
    centre: Array,
    root: Array,
    penalty: Array,
    inverse: Array,
) -> tuple[Array, Array, Array, Array]:
    root, inverse, size = root.copy(), inverse.copy(), len(w)
    shift = inverse @ ((penalty * centre) @ root)
    by_w = inverse @ by_z.copy()
    by_pull = -(by_w @ inverse)
    # L.T times the gradient in L, as the symmetric matrix that Cholesky's derivative needs.
    inner = np.empty((size, size))
    for i in range(size):
        for j in range(i + 1):
            entry = by_w[i] * shift[j] - (w[i] - shift[i]) * by_w[j] - (i == j) * by_volume[0]
            inner[i, j] = inner[j, i] = 0.5 * entry
    turned = root @ (inverse.T @ inner @ inverse)
    pulled = root @ by_pull
    by_root = (2.0 * turned.T * penalty).T + np.outer(penalty * centre, by_pull)
    return by_w, penalty * pulled, by_root, (turned * root).sum(axis=1) + centre * pulled
