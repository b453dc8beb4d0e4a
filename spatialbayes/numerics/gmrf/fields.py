"""The Gaussian fields of the GLMMs, beyond the plain intrinsic CAR."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from spatialbayes.numerics import Array, graphs, kernel
from spatialbayes.numerics.gmrf.factorisation import Factor
from spatialbayes.numerics.gmrf.precision import Gmrf, Icar, Values
from spatialbayes.numerics.tables.chebyshev import Table

type Variance = Callable[[Values], Any]


class Independent(Gmrf):
    def __init__(self, size: int, variance: Variance) -> None:
        self._variance = variance
        super().__init__([sp.eye_array(size, format="csr")], None)

    def variance(self, values: Values) -> Any:
        return self._variance(values)

    def weights(self, values: Values, xp: Any = np) -> list[Any]:
        return [1.0 / self._variance(values)]

    def log_determinant(self, values: Values, xp: Any = np) -> Any:
        return -self.size * xp.log(self._variance(values))

    def sd(self, values: Values) -> Any:
        return self._variance(values) ** 0.5

    def spreads(self, values: Values) -> Array:
        return np.ones(self.size)

    def colour(self, values: Values, w: Array, transposed: bool = False) -> Array:
        return w

    def whiten(self, values: Values, x: Array) -> Array:
        return x


class ScaledIcar(Gmrf):
    """An intrinsic CAR whose marginal variances have this geometric mean in every component."""

    def __init__(self, adjacency: sp.csr_array, variance: Variance) -> None:
        self._variance, plain = variance, Icar(adjacency, "")
        scales = scale_factors(adjacency)[graphs.components(adjacency)] ** 0.5
        super().__init__([sp.csr_array(plain.roots[0] @ sp.diags_array(scales))], plain.constraints)

    def weights(self, values: Values, xp: Any = np) -> list[Any]:
        return [1.0 / self._variance(values)]

    def log_determinant(self, values: Values, xp: Any = np) -> Any:
        return self.unit_log_determinant - self.rank * xp.log(self._variance(values))


class Proper(Gmrf):
    """Precision ``(rho * Laplacian + (1 - rho) * M) / sd^2``; an island is N(0, sd^2).

    M is the identity for Leroux's field, and the degrees for the proper CAR. The field's
    M-weighted mean is independent of the rest and cannot be told from an intercept, so it is zero.
    """

    def __init__(self, adjacency: sp.csr_array, sd: str, dependence: str, leroux: bool) -> None:
        self.sd, self.dependence, intrinsic = sd, dependence, Icar(adjacency, sd)
        degree = adjacency.sum(axis=1)
        mass = np.ones(len(degree)) if leroux else np.maximum(degree, 1.0)
        roots = [intrinsic.roots[0], sp.diags_array(mass**0.5, format="csr")]
        super().__init__(roots, sp.csr_array((mass * (degree > 0))[None, :]))
        # Each further component has a level that only M holds. Its term has a closed form.
        self._levels = intrinsic.constraints.shape[0] - 1
        self._largest = 2.0 * np.max(degree / mass)

    @cached_property
    def table(self) -> Table:
        def exact(rho: float) -> float:
            gap = max(1.0 - rho, 1e-9 if self._levels else 0.0)
            return self.measured_log_determinant([rho, gap]) - self._levels * np.log(gap or 1.0)

        below, above = -1.0 / self._largest, 1.0 + 0.1 / self.size
        top = 1.0 - 1e-7  # nearer to 1, rounding spoils the factorisation
        span = np.log(-below / above), np.log((top - below) / (above - top))
        return Table(exact, below, above, span)

    def weights(self, values: Values, xp: Any = np) -> list[Any]:
        rho, precision = values[self.dependence], values[self.sd] ** -2
        return [rho * precision, (1.0 - rho) * precision]

    def log_determinant(self, values: Values, xp: Any = np) -> Any:
        rho = values[self.dependence]
        levels = self._levels * xp.log1p(-rho) if self._levels else 0.0
        return self.table(rho, xp) + levels - 2.0 * self.rank * xp.log(values[self.sd])


class Autoregressive(Gmrf):
    """A field at equal time steps, time varying slowest, with correlation in (0, 1) between steps.

    At each time it has the distribution of ``space``.
    """

    def __init__(self, space: Gmrf, steps: int, correlation: str) -> None:
        self.space, self.steps, self.correlation = space, steps, correlation
        differences = graphs.incidence(graphs.path(steps))
        ends = graphs.selector(np.array([0, steps - 1]), steps)
        times = [differences, sp.eye_array(steps), ends]
        roots = [sp.kron(time, root, format="csr") for time in times for root in space.roots]
        constraints = sp.csr_array(sp.kron(sp.eye_array(steps), space.constraints, format="csr"))
        super().__init__(roots, constraints)

    def variance(self, values: Values) -> Any:
        return self.space.variance(values)

    def weights(self, values: Values, xp: Any = np) -> list[Any]:
        r = values[self.correlation]
        times = [r / (1.0 - r**2), (1.0 - r) / (1.0 + r), r / (1.0 + r)]
        return [time * weight for time in times for weight in self.space.weights(values, xp)]

    def log_determinant(self, values: Values, xp: Any = np) -> Any:
        time = -(self.steps - 1) * xp.log1p(-(values[self.correlation] ** 2))
        return self.steps * self.space.log_determinant(values, xp) + self.space.rank * time


class IcarCovariance:
    """The pseudo-inverse of a graph's Laplacian, with a variance of 1 for an island.

    One node of each component is tied to zero, which makes the matrix invertible. Centring that
    inverse gives the pseudo-inverse.
    """

    def __init__(self, adjacency: sp.csr_array) -> None:
        self.labels = labels = graphs.components(adjacency)
        self.sizes, tie = np.bincount(labels), np.zeros(len(labels))
        tie[np.unique(labels, return_index=True)[1]] = 1.0
        self._factor = Factor(sp.diags_array(adjacency.sum(axis=1) + tie) - adjacency)
        members = graphs.selector(labels, len(self.sizes))
        self._means = sp.csr_array(members.T * ((self.sizes > 1) / self.sizes)[:, None])

    def times(self, right: Array) -> Array:
        solved = self._factor.solve(right - (self._means @ right)[self.labels])
        return np.asarray(solved - (self._means @ solved)[self.labels])

    def diagonal(self) -> Array:
        factor, lower, diagonal = self._factor, self._factor.lower, np.empty(len(self.labels))
        diagonal[factor.order] = _inverse_diagonal(
            lower.indptr, lower.indices, lower.data, factor.pivots[factor.order]
        )
        means = factor.solve(self._means.sum(axis=0))
        return np.asarray(diagonal - 2.0 * means + (self._means @ means)[self.labels])


def scale_factors(adjacency: sp.csr_array) -> Array:
    """By component, the geometric mean of an ICAR's marginal variances."""
    covariance = IcarCovariance(adjacency)
    return np.exp(np.bincount(covariance.labels, np.log(covariance.diagonal())) / covariance.sizes)


@kernel
def _inverse_diagonal(indptr: Array, indices: Array, data: Array, pivots: Array) -> Array:
    """Takahashi's recursion, which needs the inverse only where L has entries."""
    size = len(pivots)
    diagonal, inverse, slot = np.empty(size), np.zeros(len(data)), np.full(size, -1)
    for column in range(size - 1, -1, -1):
        entries = range(indptr[column], indptr[column + 1])
        for entry in entries:
            slot[indices[entry]] = entry
        for entry in entries:
            row = indices[entry]
            inverse[entry] -= data[entry] * diagonal[row]
            for known in range(indptr[row], indptr[row + 1]):
                other = slot[indices[known]]
                if other >= 0:
                    inverse[other] -= data[entry] * inverse[known]
                    inverse[entry] -= data[other] * inverse[known]
        diagonal[column] = 1.0 / pivots[column]
        for entry in entries:
            diagonal[column] -= data[entry] * inverse[entry]
            slot[indices[entry]] = -1
    return diagonal
