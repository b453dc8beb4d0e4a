"""Gaussian errors with precision ``I - phi H``, seen at only some of the nodes."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

from spatialbayes.numerics import Array, graphs, kernel
from spatialbayes.numerics.gmrf.factorisation import Factor
from spatialbayes.numerics.jit import dots
from spatialbayes.numerics.tables.chebyshev import Table

REACH = 14.0  # of the table, on the logit scale of phi within its bounds


class Car:
    """The marginal of the observed nodes, whose precision is a Schur complement.

    Nodes are numbered with the observed ones first.
    """

    def __init__(self, adjacency: sp.csr_array, observed: int) -> None:
        self.adjacency, self.observed, self.size = adjacency, observed, adjacency.shape[0]
        self.arrays = adjacency.indptr.astype(np.uint32), adjacency.indices.astype(np.uint32)
        cover = sp.block_array([[None, adjacency], [adjacency, None]])
        # Then the spectrum is symmetric, as on every grid.
        self._bipartite = graphs.components(cover).max() > 2 * graphs.components(adjacency).max()
        self._known: dict[float, float] = {}

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """Between them the precision is positive definite."""
        upper = 1.0 / _largest_eigenvalue(self.adjacency)
        return -upper if self._bipartite else -1.0 / _largest_eigenvalue(-self.adjacency), upper

    def precision(self, phi: float, first: int = 0) -> sp.csr_array:
        """Of the nodes from ``first`` on, given those before."""
        return sp.csr_array(sp.eye_array(self.size - first) - phi * self.adjacency[first:, first:])

    def log_determinant(self, phi: float) -> float:
        key = round(abs(phi) if self._bipartite else phi, 14)
        if key not in self._known:
            self._known[key] = Factor(self.precision(phi)).log_determinant
            if self.observed < self.size:
                self._known[key] -= Factor(self.precision(phi, self.observed)).log_determinant
        return self._known[key]

    @cached_property
    def table(self) -> Table:
        return Table(self.log_determinant, *self.bounds, (-REACH, REACH))

    def times(self, columns: Array, phi: float) -> Array:
        """The marginal precision times each column."""
        rows = np.ascontiguousarray(columns.T)
        return np.transpose([quadratic_form(row, np.array([phi]), *self.arrays)[1] for row in rows])

    def moran(self, phi: float, probes: int = 64) -> tuple[float, float]:
        """The mean and sd of Moran's I of the errors given their neighbours.

        Those have covariance P, the marginal precision, so they are negatively correlated where
        the errors are positively. The moments are first-order ones of a ratio of quadratic
        forms, whose traces are estimated from random signs.
        """
        links = self.adjacency[: self.observed, : self.observed]
        links = links * (self.observed / links.sum())
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self.observed, probes))
        weighed = self.times(signs, phi)
        total, linked = np.sum(signs * weighed) / probes, links @ weighed
        mean = np.sum(signs * linked) / probes / total
        back = self.times(links @ signs - mean * signs, phi)
        variance = 2 * np.sum(back * (linked - mean * weighed)) / probes
        return float(mean), float(np.sqrt(variance) / total)

    def draw(self, phi: float, rng: np.random.Generator, given: Array) -> Array:
        """Errors of unit scale at all nodes, given those of the first few."""
        first = len(given)
        if first == self.size:
            return given
        factor, noise = Factor(self.precision(phi, first)), np.empty(self.size - first)
        white = np.sqrt(factor.pivots[factor.order]) * rng.standard_normal(len(noise))
        noise[factor.order] = white + factor.lower @ white
        return np.r_[given, factor.solve(noise + phi * (self.adjacency[first:, :first] @ given))]


def _largest_eigenvalue(matrix: sp.csr_array) -> float:
    size = matrix.shape[0]
    if size < 50:  # too small for ARPACK
        return float(np.linalg.eigvalsh(matrix.toarray())[-1])
    # On a large grid the top eigenvalues crowd together, and inversion pulls them apart.
    shift = abs(matrix).sum(axis=1).max() + 1e-6
    inverse = LinearOperator(
        matrix.shape, Factor(shift * sp.eye_array(size) - matrix).solve, dtype=float
    )
    start = np.random.default_rng(0).uniform(size=size)
    return float(shift - 1.0 / eigsh(inverse, 1, v0=start, return_eigenvectors=False)[0])


@kernel
def _neighbour_sums(x: Array, first: int, last: int, indptr: Array, indices: Array) -> Array:
    sums = np.empty(last - first)
    for node in range(first, last):
        total = 0.0
        for entry in range(indptr[node], indptr[node + 1]):
            total += x[indices[entry]]
        sums[node - first] = total
    return sums


@kernel
def _fill(x: Array, first: int, phi: float, indptr: Array, indices: Array) -> None:
    """Set the unobserved nodes to their conditional mean, by conjugate gradients."""
    size = x.shape[0]
    residual, direction = phi * _neighbour_sums(x, first, size, indptr, indices), np.zeros(size)
    direction[first:] = residual
    length = np.sum(residual**2)
    goal = 1e-22 * length
    for _ in range(20 * (size - first) + 100):
        if not length > goal:
            return
        product = direction[first:] - phi * _neighbour_sums(direction, first, size, indptr, indices)
        step = length / np.sum(direction[first:] * product)
        x[first:] += step * direction[first:]
        residual -= step * product
        length, previous = np.sum(residual**2), length
        direction[first:] = residual + length / previous * direction[first:]
    x[first:] = np.nan  # an unfinished solve must not pass for a density


@kernel
def quadratic_form(
    errors: Array, phi: Array, indptr: Array, indices: Array
) -> tuple[Array, Array, Array]:
    """``e' P e`` for the marginal precision P, then ``P e``, and the derivative in ``phi``.

    The form is the joint one minimised over the unobserved nodes, so its derivatives are the
    joint form's at that minimum.
    """
    seen, size = errors.shape[0], indptr.shape[0] - 1
    x = np.zeros(size)
    for node in range(seen):
        x[node] = errors[node]
    if seen < size:
        _fill(x, seen, phi[0], indptr, indices)
    sums, product = _neighbour_sums(x, 0, size, indptr, indices), np.empty(seen)
    squares, cross = dots(x, (x, sums))
    for node in range(seen):
        product[node] = x[node] - phi[0] * sums[node]
    return np.array([squares - phi[0] * cross]), product, np.array([-cross])
