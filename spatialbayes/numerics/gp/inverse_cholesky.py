"""Gaussian vectors built one node at a time, each by regression on some earlier ones.

A ``factor`` holds the regressions' weights, in the order of a `Pattern`, and then the log of each
one's residual sd.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from spatialbayes.numerics import Array, kernel, sparse_dot
from spatialbayes.numerics.elementary import exp


class Pattern(NamedTuple):
    order: Array  # the node of each step
    indptr: Array  # by step
    indices: Array  # nodes

    def root(self, factor: Array) -> sp.csr_array:
        """The matrix that takes a vector to its independent standard innovations."""
        size, entries = len(self.order), len(self.indices)
        weights = sp.csr_array((factor[:entries], self.indices, self.indptr), (size, size))
        own = sp.csr_array((np.ones(size), self.order, np.arange(size + 1)), (size, size))
        return sp.csr_array(sp.diags_array(np.exp(-factor[entries:])) @ (own - weights))


@kernel
def _sds(factor: Array, entries: int, power: float) -> Array:
    """A power of each residual sd. In a loop of their own, the exponentials are vectorised."""
    logs, result = factor[entries:], np.empty(len(factor) - entries)
    for step in range(len(result)):
        result[step] = exp(power * logs[step])
    return result


@kernel
def from_innovations(z: Array, factor: Array, order: Array, indptr: Array, indices: Array) -> Array:
    """The vector that has these innovations."""
    x, sd = np.empty(len(z)), _sds(factor, len(indices), 1.0)
    for step in range(len(z)):
        mean = sparse_dot(factor, x, indices, indptr[step], indptr[step + 1])
        x[order[step]] = mean + sd[step] * z[step]
    return x


@kernel
def from_innovations_transposed(
    by_x: Array, x: Array, z: Array, factor: Array, order: Array, indptr: Array, indices: Array
) -> tuple[Array, Array]:
    """Gradients in the first two arguments of ``from_innovations``."""
    by_x, by_z, by_factor = by_x.copy(), _sds(factor, len(indices), 1.0), np.empty(len(factor))
    for step in range(len(z) - 1, -1, -1):
        by = by_x[order[step]]
        by_z[step] *= by
        by_factor[len(indices) + step] = by_z[step] * z[step]
        for entry in range(indptr[step], indptr[step + 1]):
            node = indices[entry]
            by_x[node] += by * factor[entry]
            by_factor[entry] = by * x[node]
    return by_z, by_factor


@kernel
def with_volume(z: Array, factor: Array, *pattern: Array) -> tuple[Array, Array]:
    """``from_innovations``, and its log Jacobian."""
    return from_innovations(z, factor, *pattern), np.full(1, factor[len(pattern[2]) :].sum())


@kernel
def with_volume_transposed(
    by_x: Array, by_volume: Array, x: Array, z: Array, factor: Array, *pattern: Array
) -> tuple[Array, Array]:
    by_z, by_factor = from_innovations_transposed(by_x, x, z, factor, *pattern)
    for entry in range(len(pattern[2]), len(factor)):
        by_factor[entry] += by_volume[0]
    return by_z, by_factor


@kernel
def innovations(x: Array, factor: Array, order: Array, indptr: Array, indices: Array) -> Array:
    z = _sds(factor, len(indices), -1.0)
    for step in range(len(x)):
        mean = sparse_dot(factor, x, indices, indptr[step], indptr[step + 1])
        z[step] *= x[order[step]] - mean
    return z


@kernel
def innovations_transposed(
    by_z: Array, z: Array, x: Array, factor: Array, order: Array, indptr: Array, indices: Array
) -> tuple[Array, Array]:
    """Gradients in the first two arguments of ``innovations``."""
    by_x, by_factor = np.zeros(len(x)), np.empty(len(factor))
    for step in range(len(x)):
        by = by_z[step] * math.exp(-factor[len(indices) + step])
        by_x[order[step]] += by
        by_factor[len(indices) + step] = -by_z[step] * z[step]
        for entry in range(indptr[step], indptr[step + 1]):
            by_x[indices[entry]] -= by * factor[entry]
            by_factor[entry] = -by * x[indices[entry]]
    return by_x, by_factor


@kernel
def log_density(
    x: Array, factor: Array, order: Array, indptr: Array, indices: Array
) -> tuple[Array, Array, Array]:
    """The log density, then its gradients in ``x`` and ``factor``."""
    inverse, total = _sds(factor, len(indices), -1.0), 0.0
    by_x, by_factor = np.zeros(len(x)), np.empty(len(factor))
    for step in range(len(x)):
        mean = sparse_dot(factor, x, indices, indptr[step], indptr[step + 1])
        z = (x[order[step]] - mean) * inverse[step]
        total -= 0.5 * (z**2 + math.log(2.0 * math.pi)) + factor[len(indices) + step]
        pull, by_factor[len(indices) + step] = z * inverse[step], z**2 - 1.0
        by_x[order[step]] -= pull
        for entry in range(indptr[step], indptr[step + 1]):
            node = indices[entry]
            by_x[node] += pull * factor[entry]
            by_factor[entry] = pull * x[node]
    return np.array([total]), by_x, by_factor


@kernel
def given_data(
    factor: Array, information: Array, order: Array, indptr: Array, indices: Array
) -> Array:
    """The factor once each node is seen with some precision.

    Last step first, a node passes what the data say of it on to its parents. Terms between two
    parents that are not linked are dropped, so the result is exact only for a full pattern.
    """
    size, entries = len(order), len(indices)
    result, own, cross = np.empty(len(factor)), information.copy(), np.zeros(entries)
    step_of, slot = np.empty(size, np.int64), np.empty(size, np.int64)
    for step in range(size):  # numba takes seconds to compile a sort
        step_of[order[step]], slot[step] = step, -1
    for step in range(size - 1, -1, -1):
        node, first, last = order[step], indptr[step], indptr[step + 1]
        prior = math.exp(-2.0 * factor[entries + step])
        told = max(own[node], 0.5 * information[node])
        precision = prior + told
        result[entries + step] = -0.5 * math.log(precision)
        for a in range(first, last):
            slot[indices[a]] = a
            result[a] = (prior * factor[a] - cross[a]) / precision
        for a in range(first, last):
            # Arranged so that nothing cancels when the prior dominates.
            by_weight, by_cross = prior * (told * factor[a] + cross[a]) / precision, result[a]
            parent = step_of[indices[a]]
            own[indices[a]] += by_weight * factor[a] + by_cross * cross[a]
            for link in range(indptr[parent], indptr[parent + 1]):
                b = slot[indices[link]]
                if b >= 0:
                    cross[link] += by_weight * factor[b] + by_cross * cross[b]
        for a in range(first, last):
            slot[indices[a]] = -1
    return result
