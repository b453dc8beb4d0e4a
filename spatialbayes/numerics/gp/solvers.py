"""Linear algebra with the covariance matrix of some sites: exact, or by Vecchia's approximation."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, solve_triangular

from spatialbayes.errors import DataError, whole_number
from spatialbayes.numerics import Array
from spatialbayes.numerics.gp import inverse_cholesky, ordering
from spatialbayes.numerics.gp.covariances import JITTER, Sites
from spatialbayes.numerics.gp.inverse_cholesky import Pattern
from spatialbayes.numerics.gp.local_covariances import AnyCovariance
from spatialbayes.numerics.gp.neighbour_regressions import regress

MOST_EXACT = 2000
NEIGHBOURS, MOST_NEIGHBOURS = 30, 200
_MOST_TARGETS = 60_000
_PREDICTION_FACTOR = 4  # a prediction is made once, so it can afford more neighbours

# Of a covariance and columns of values at the sites: their predictions, and the error's variance.
type Predictor = Callable[[AnyCovariance, Array], tuple[Array, Array]]


class Solver:
    neighbours: int | None = None

    def __init__(self, sites: Sites) -> None:
        self.sites = sites

    @property
    def pattern(self) -> Pattern:
        raise NotImplementedError

    def factor(self, covariance: AnyCovariance) -> Array:
        """As in `inverse_cholesky`."""
        raise NotImplementedError

    def whiten(self, covariance: AnyCovariance, columns: Array) -> tuple[float, Array]:
        """The log determinant, and the columns' innovations."""
        raise NotImplementedError

    def precision(self, covariance: AnyCovariance, columns: Array) -> tuple[Array, Array]:
        """The precision matrix times the columns, and its diagonal."""
        raise NotImplementedError

    def predictor(self, targets: Sites) -> Predictor:
        raise NotImplementedError

    def draw(self, covariance: AnyCovariance, rng: np.random.Generator, count: int) -> Array:
        """One draw per column."""
        raise NotImplementedError


def neighbours_for(
    given: Any, count: int, most_exact: int, usual: int, most_dense: int
) -> int | None:
    """The number that ``neighbours=`` stands for, or None for the exact likelihood."""
    if given == "auto":
        return None if count <= most_exact else usual
    if given is None and count > most_dense:
        raise DataError(
            f"The exact likelihood is limited to {most_dense:,} values, but there are {count:,}. "
            "Leave neighbours='auto' for the nearest-neighbour approximation."
        )
    if given is not None and whole_number("neighbours", given) > MOST_NEIGHBOURS:
        raise DataError(f"neighbours is limited to {MOST_NEIGHBOURS}. Use None for all of them.")
    return None if given is None else int(given)


class Exact(Solver):
    def _cholesky(self, covariance: AnyCovariance) -> Array:
        """Upper triangular, in Fortran's order."""
        upper, status = lapack.dpotrf(covariance.lower(self.sites).T, overwrite_a=True, clean=False)
        if status:
            raise np.linalg.LinAlgError("The covariance matrix is not positive definite.")
        return np.asarray(upper)

    @cached_property
    def pattern(self) -> Pattern:
        steps = np.arange(self.sites.size + 1)
        parts = steps[:-1], steps * (steps - 1) // 2, np.tril_indices(self.sites.size, -1)[1]
        return Pattern(*(part.astype(np.uint32) for part in parts))

    def factor(self, covariance: AnyCovariance) -> Array:
        upper = self._cholesky(covariance)
        weights = -(lapack.dtrtri(upper)[0] * np.diag(upper)).T
        return np.r_[weights[np.tril_indices(len(upper), -1)], np.log(np.diag(upper))]

    def whiten(self, covariance: AnyCovariance, columns: Array) -> tuple[float, Array]:
        upper = self._cholesky(covariance)
        return 2 * np.log(np.diag(upper)).sum(), _forward(upper, columns)

    def precision(self, covariance: AnyCovariance, columns: Array) -> tuple[Array, Array]:
        root = lapack.dtrtri(self._cholesky(covariance), overwrite_c=True)[0]
        return root @ (root.T @ columns), np.einsum("ij,ij->i", root, root)

    def predictor(self, targets: Sites) -> Predictor:
        def predict(covariance: AnyCovariance, columns: Array) -> tuple[Array, Array]:
            upper = self._cholesky(covariance)
            white, variance = _forward(upper, columns), covariance.variance(targets)
            means = np.empty((targets.size, columns.shape[1]))
            for start in range(0, targets.size, 1000):
                part = slice(start, start + 1000)
                cross = _forward(upper, covariance.between(targets.take(part), self.sites).T)
                means[part] = cross.T @ white
                variance[part] -= np.einsum("ij,ij->j", cross, cross)
            return means, np.maximum(variance, 0.0)

        return predict

    def draw(self, covariance: AnyCovariance, rng: np.random.Generator, count: int) -> Array:
        return self._cholesky(covariance).T @ rng.standard_normal((self.sites.size, count))


def _forward(upper: Array, columns: Array) -> Array:
    return np.asarray(solve_triangular(upper, columns, trans="T", check_finite=False))


class Vecchia(Solver):
    """Each site depends on its nearest earlier ones only, in equal numbers of each variable."""

    neighbours: int

    def __init__(self, sites: Sites, neighbours: int) -> None:
        self.sites, self.neighbours = sites, neighbours
        self._variables = np.unique(sites.variable)
        # For finding neighbours, a time step counts as the usual distance between places.
        timed = np.ptp(sites.points[3]) > 0
        self._units = np.r_[1.0, 1.0, 1.0, ordering.spacing(sites.points[:3].T) if timed else 0.0]
        self._points = sites.points[:4].T * self._units

    @cached_property
    def _members(self) -> Array:
        order = ordering.coarse_to_fine(self._points)
        points, variable = self._points[order], self.sites.variable[order]
        count = self.neighbours // len(self._variables) or 1
        if self.neighbours >= self.sites.size - 1:
            count = self.sites.size
        earlier = [
            ordering.earlier_neighbours(points, min(count, own.sum()), own)
            for own in (variable == label for label in self._variables)
        ]
        members = np.column_stack([*earlier, np.arange(len(order), dtype=np.int32)])
        return np.asarray(np.append(order, -1).astype(np.int32)[members])

    @cached_property
    def _linked(self) -> Array:
        return self._members[:, :-1] >= 0

    @cached_property
    def pattern(self) -> Pattern:
        indptr = np.r_[0, np.cumsum(self._linked.sum(axis=1))]
        parts = self._members[:, -1], indptr, self._members[:, :-1][self._linked]
        return Pattern(*(part.astype(np.uint32) for part in parts))

    def factor(self, covariance: AnyCovariance) -> Array:
        starts, size = self.pattern.indptr, self.sites.size
        result = np.empty(int(starts[-1]) + size)
        for first in range(0, size, _MOST_TARGETS):  # so that the weights are held only once
            rows = slice(first, min(first + _MOST_TARGETS, size))
            weights, variances = regress(self.sites, self._members[rows], covariance)
            result[starts[first] : starts[rows.stop]] = weights[self._linked[rows]]
            result[starts[-1] :][rows] = 0.5 * np.log(variances)
        return result

    def whiten(self, covariance: AnyCovariance, columns: Array) -> tuple[float, Array]:
        weights, variances = regress(self.sites, self._members, covariance)
        left = columns[self._members[:, -1]] - _weighted(weights, self._members, columns)
        return np.log(variances).sum(), left / np.sqrt(variances)[:, None]

    def precision(self, covariance: AnyCovariance, columns: Array) -> tuple[Array, Array]:
        root = self.pattern.root(self.factor(covariance))
        return root.T @ (root @ columns), (root**2).sum(axis=0)

    @cached_property
    def _prediction_neighbours(self) -> list[tuple[Array, ordering.PredictionNeighbours]]:
        count = _PREDICTION_FACTOR * self.neighbours // len(self._variables)
        owns = [np.flatnonzero(self.sites.variable == label) for label in self._variables]
        return [
            (own, ordering.PredictionNeighbours(self._points[own], max(count, 4))) for own in owns
        ]

    def predictor(self, targets: Sites) -> Predictor:
        if targets.size > _MOST_TARGETS:  # all their neighbours at once would not fit in memory
            starts = range(0, targets.size, _MOST_TARGETS)
            parts = [targets.take(slice(start, start + _MOST_TARGETS)) for start in starts]

            def in_turn(covariance: AnyCovariance, columns: Array) -> tuple[Array, Array]:
                found = [self.predictor(part)(covariance, columns) for part in parts]
                return np.vstack([one[0] for one in found]), np.hstack([one[1] for one in found])

            return in_turn
        points, both = targets.points[:4].T * self._units, self.sites.joined(targets)
        found = [np.r_[own, -1][around.of(points)] for own, around in self._prediction_neighbours]
        members = np.column_stack([*found, np.arange(self.sites.size, both.size)]).astype(np.int32)

        def predict(covariance: AnyCovariance, columns: Array) -> tuple[Array, Array]:
            weights, variances = regress(both, members, covariance)
            return _weighted(weights, members, columns), variances

        return predict

    def draw(self, covariance: AnyCovariance, rng: np.random.Generator, count: int) -> Array:
        factor, noise = self.factor(covariance), rng.standard_normal((count, self.sites.size))
        return np.transpose(
            [inverse_cholesky.from_innovations(z, factor, *self.pattern) for z in noise]
        )


def _weighted(weights: Array, members: Array, columns: Array) -> Array:
    """Padding has no weight, so it may point anywhere."""
    indptr = np.arange(len(weights) + 1) * weights.shape[1]
    parts = weights.ravel(), np.maximum(members[:, :-1], 0).ravel(), indptr
    return np.asarray(sp.csr_array(parts, (len(weights), len(columns))) @ columns)


class Simulator:
    """Joint draws at targets: a simulated field, plus the prediction of what it got wrong."""

    def __init__(self, solver: Solver, targets: Sites) -> None:
        both, self._known = solver.sites.joined(targets), solver.sites.size
        first, self._place = ordering.distinct(np.vstack([both.points, both.variable]).T)
        # Noise would blur what a site passes on to its neighbours, so it is added afterwards.
        places = both.take(first)._replace(sample=np.full(len(first), -1))
        small = places.size <= MOST_EXACT // 2
        self._field = Exact(places) if small else Vecchia(places, NEIGHBOURS)
        self._predict, self._noisy = solver.predictor(targets), both.sample >= 0
        self._samples, sample = np.unique(both.sample[self._noisy], return_inverse=True)
        self._noise_at = sample, both.variable[self._noisy]

    def given(self, known: Array, covariance: AnyCovariance, rng: np.random.Generator) -> Array:
        """One draw for each column of values at the solver's sites."""
        values = self._field.draw(covariance, rng, known.shape[1])[self._place]
        root = np.linalg.cholesky(covariance.noise + JITTER * np.diag(np.diag(covariance.field)))
        noise = root @ rng.standard_normal((len(self._samples), len(root), known.shape[1]))
        values[self._noisy] += noise[self._noise_at]
        values[self._known :] += self._predict(covariance, known - values[: self._known])[0]
        return np.asarray(values[self._known :])


def prediction_errors(
    solver: Solver, targets: Sites
) -> Callable[[AnyCovariance, np.random.Generator, int], Array]:
    """Joint draws of what the predictor misses."""
    simulator, size = Simulator(solver, targets), solver.sites.size
    return lambda covariance, rng, count: simulator.given(np.zeros((size, count)), covariance, rng)
