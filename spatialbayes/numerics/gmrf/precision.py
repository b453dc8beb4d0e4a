"""Gaussian Markov random fields whose precision is a weighted sum of fixed sparse pieces."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from spatialbayes.numerics import Array, dots, graphs, kernel
from spatialbayes.numerics.gmrf.factorisation import ConstrainedSolver

type Values = Mapping[str, Any]
type Lines = Callable[[Array, Array], tuple[Array, Array]]


class Gmrf:
    """A zero-mean Gaussian with precision ``sum_k weights[k] * roots[k].T @ roots[k]``.

    It lives on the subspace ``constraints @ x = 0``; the constraints' rows do not overlap.
    ``weights`` and ``log_determinant`` read parameter values by name, and take the array module
    ``xp`` so that the same formula serves NumPy and PyTensor.
    """

    def __init__(self, roots: Sequence[sp.csr_array], constraints: sp.csr_array | None) -> None:
        self.roots = list(roots)
        self.pieces = [sp.csr_array(root.T @ root) for root in roots]
        self.size: int = roots[0].shape[1]
        self.constraints = sp.csr_array((0, self.size)) if constraints is None else constraints
        self.rank: int = self.size - self.constraints.shape[0]

    def weights(self, values: Values, xp: Any = np) -> list[Any]:
        """The positive weight of each piece."""
        raise NotImplementedError

    def log_determinant(self, values: Values, xp: Any = np) -> Any:
        """Log determinant of the precision within the constrained subspace."""
        raise NotImplementedError

    def variance(self, values: Values) -> Any:
        """Each node's variance if the field has no spatial structure, else None."""
        return None

    def precision(self, weights: Sequence[float] | Array) -> sp.csr_array:
        return sp.csr_array(sum(w * piece for w, piece in zip(weights, self.pieces, strict=True)))

    def draw(self, weights: Sequence[float] | Array, rng: np.random.Generator, count: int) -> Array:
        """Exact draws, one per column: the covariance applied to noise of covariance Q."""
        factor = self.solver.factor(self.precision(weights))
        return self.solver.solve(factor, self.noise(weights, rng, count))

    def noise(
        self, weights: Sequence[float] | Array, rng: np.random.Generator, count: int
    ) -> Array:
        """Columns whose covariance is the precision matrix."""
        parts = [
            np.sqrt(weight) * (root.T @ rng.standard_normal((root.shape[0], count)))
            for weight, root in zip(weights, self.roots, strict=True)
        ]
        return np.sum(parts, axis=0)

    def lines(self, values: Values, x: Array) -> Lines:
        """For draws ``x``: ``d' Q x`` and ``d' Q d`` as (draws, nodes), given nodes and shares.

        The direction d is 1 at a node, less its share on every node of its constraint. With u the
        indicator of those, ``Q u`` is in the constraints' span in all our fields: ``u' Q x = 0``.
        """
        weights = np.broadcast_arrays(*self.weights(values))
        members = sp.csr_array(self.constraints != 0).astype(float)
        own = [(members.T * (piece @ members.T)).sum(axis=1) for piece in self.pieces]
        whole = [members.T @ (members @ part) for part in own]
        diagonals = [piece.diagonal() for piece in self.pieces]

        def along(nodes: Array, share: Array) -> tuple[Array, Array]:
            rows = [piece[nodes] for piece in self.pieces]
            used = np.unique(np.concatenate([part.indices for part in rows]))
            near, pull, precision = x[:, used].T.astype(float), 0.0, 0.0
            for k, weight in enumerate(weights):
                bend = diagonals[k][nodes] + share * (share * whole[k][nodes] - 2 * own[k][nodes])
                pull = pull + weight[:, None] * (rows[k][:, used] @ near).T
                precision = precision + weight[:, None] * bend
            return np.asarray(pull), np.asarray(precision)

        return along

    def along(self, values: Values, x: Array, directions: Array, mix: Array) -> Array:
        """``d' Q x`` and ``d' Q d`` as (draws, lines), for ``d = sum_j mix[j] * directions[j]``.

        ``x`` is (draws, nodes), ``directions`` (j, lines, nodes) and ``mix`` (j, draws).
        """
        found = np.zeros((2, len(x), directions.shape[1]))
        for weight, piece in zip(self.weights(values), self.pieces, strict=True):
            pushed = np.array([(piece @ own.T).T for own in directions])
            found += np.asarray(weight)[..., None] * paired_forms(x, directions, pushed, mix)
        return found

    def prior_draws(self, values: Values, rng: np.random.Generator) -> Array:
        """One for each draw of the parameters. Those whose weights agree to 2% share a factor."""
        weights = np.array(np.broadcast_arrays(*self.weights(values)))
        scale, found = weights[0], np.empty((weights.shape[1], self.size))
        shapes, owner = np.unique(
            np.round(25 * np.log(weights / scale)), axis=1, return_inverse=True
        )
        for k, shape in enumerate(shapes.T):
            found[owner == k] = self.draw(np.exp(shape / 25), rng, np.sum(owner == k)).T
        return found / np.sqrt(scale)[:, None]

    def measured_log_determinant(self, weights: Sequence[float] | Array) -> float:
        """``log_determinant`` by factorisation, for fields that have no closed form."""
        lengths = (self.constraints**2).sum(axis=1)
        bordered = self.solver.factor(self.precision(weights)).log_determinant
        return bordered - float(np.log(lengths).sum())

    @cached_property
    def unit_log_determinant(self) -> float:
        return self.measured_log_determinant(np.ones(len(self.pieces)))

    @cached_property
    def solver(self) -> ConstrainedSolver:
        return ConstrainedSolver(sum(abs(piece) for piece in self.pieces), self.constraints)


def paired_forms(x: Array, directions: Array, pushed: Array, mix: Array) -> Array:
    """`Gmrf.along` for one matrix, which takes ``directions`` to ``pushed``."""
    pull = sum(own[:, None] * (x @ d.T) for own, d in zip(mix, pushed, strict=True))
    grams = np.einsum("jln,kln->jkl", directions, pushed)
    return np.array([pull, np.einsum("js,ks,jkl->sl", mix, mix, grams, optimize=True)])


class Icar(Gmrf):
    """Intrinsic CAR: a node given the rest is N(mean of its neighbours, sd^2 / their number).

    Each connected component sums to zero. An island has no neighbours to borrow from and would
    be pinned at zero by its constraint, so it is an independent N(0, sd^2) instead.
    """

    def __init__(self, adjacency: sp.csr_array, sd: str) -> None:
        self.sd = sd
        labels = graphs.components(adjacency)
        sizes = np.bincount(labels)
        islands = graphs.selector(np.flatnonzero(sizes[labels] == 1), len(labels))
        sums = sp.csr_array(graphs.selector(labels, len(sizes)).T)[np.flatnonzero(sizes > 1)]
        super().__init__([sp.vstack([graphs.incidence(adjacency), islands], format="csr")], sums)

    def weights(self, values: Values, xp: Any = np) -> list[Any]:
        return [values[self.sd] ** -2]

    def log_determinant(self, values: Values, xp: Any = np) -> Any:
        return self.unit_log_determinant - 2.0 * self.rank * xp.log(values[self.sd])


@kernel
def quadratic_forms(x: Array, indptr: Array, indices: Array, data: Array) -> tuple[Array, Array]:
    """``x' Q_k x`` and ``Q_k x`` for square matrices stacked into one CSR matrix."""
    size = x.shape[0]
    count = (indptr.shape[0] - 1) // size
    forms = np.zeros(count)
    products = np.empty((count, size))
    for piece in range(count):
        for node in range(size):
            row = piece * size + node
            total = 0.0
            for entry in range(indptr[row], indptr[row + 1]):
                total += data[entry] * x[indices[entry]]
            products[piece, node] = total
        forms[piece] = dots(x, (products[piece],))[0]
    return forms, products
