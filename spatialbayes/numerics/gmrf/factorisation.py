"""Sparse factorisation of precision matrices, with or without linear constraints."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from spatialbayes.numerics import Array


class Factor:
    """``matrix[order][:, order] = L diag(pivots[order]) L'``, with unit lower triangular L.

    Without ``order`` a fill-reducing one is chosen. Rows are never swapped, which is stable for
    the positive definite and suitably ordered saddle-point matrices used here.
    """

    def __init__(self, matrix: sp.sparray, order: Array | None = None) -> None:
        matrix = sp.csc_array(matrix)
        self._given = np.arange(matrix.shape[0]) if order is None else order
        self._lu = splu(
            matrix if order is None else matrix[:, order][order, :],
            permc_spec="MMD_AT_PLUS_A" if order is None else "NATURAL",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        self.order: Array = self._given[np.argsort(self._lu.perm_c)]
        self.pivots: Array = np.empty(matrix.shape[0])
        self.pivots[self.order] = self._lu.U.diagonal()

    @property
    def lower(self) -> sp.csc_array:
        """The part of L below its diagonal."""
        return sp.csc_array(sp.tril(self._lu.L, k=-1, format="csc"))

    @property
    def log_determinant(self) -> float:
        """Log of the absolute determinant."""
        return float(np.log(np.abs(self.pivots)).sum())

    def solve(self, right: Array) -> Array:
        solution = np.empty(right.shape)
        solution[self._given] = self._lu.solve(np.asarray(right[self._given], dtype=float))
        return solution


class ConstrainedSolver:
    """Factors precisions of one sparsity pattern on the subspace ``constraints @ x = 0``.

    Each constraint is eliminated before one of its own nodes and after all other nodes. So its
    dense row causes no fill, and an intrinsic precision needs no jitter to be factored.
    """

    def __init__(self, pattern: sp.sparray, constraints: sp.csr_array) -> None:
        self.constraints = constraints
        count, self.size = constraints.shape
        links = abs(sp.csr_array(pattern))
        order = Factor(links + sp.diags_array(links.sum(axis=1) + 1.0)).order
        anchors = constraints.indices[constraints.indptr[:-1]]
        self._order = np.r_[order[~np.isin(order, anchors)], self.size + np.arange(count), anchors]

    def factor(self, precision: sp.sparray) -> Factor:
        rows = self.constraints
        return Factor(sp.block_array([[precision, rows.T], [rows, None]]), self._order)

    def solve(self, factor: Factor, right: Array) -> Array:
        """Multiply by the covariance under the constraints."""
        padding = np.zeros((self.constraints.shape[0], *right.shape[1:]))
        return factor.solve(np.concatenate([right, padding]))[: self.size]
