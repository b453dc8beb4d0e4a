"""A latent Gaussian process at some places, and its posterior given Gaussian data on them."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from spatialbayes.numerics import Array, kernel, threads
from spatialbayes.numerics.gmrf.precision import Gmrf, Lines, Values
from spatialbayes.numerics.gp import inverse_cholesky, solvers
from spatialbayes.numerics.gp.covariances import Covariance, Sites

ROUGHNESS = 1e-6  # independent variance, which lets a smooth process be held in single precision


class Process(Gmrf):
    """Its ``weights`` are its sd and lengthscale, since its precision is no sum of fixed pieces."""

    def __init__(self, positions: Array, shape: Array, neighbours: int | None) -> None:
        self.shape, sites = shape, Sites.at(positions)
        sites = sites._replace(sample=np.arange(sites.size))
        self.solver_of_sites = (
            solvers.Exact(sites) if neighbours is None else solvers.Vecchia(sites, neighbours)
        )
        self.pattern = self.solver_of_sites.pattern
        self._root = lru_cache(4)(lambda length: self.pattern.root(self.factor(length)))
        super().__init__(
            [abs(self.pattern.root(np.ones(len(self.pattern.indices) + sites.size)))], None
        )

    def covariance(self, length: float) -> Covariance:
        metric = np.array([1.0, 0.0, 1.0, 1.0, 0.0]) / length**2
        return Covariance(self.shape, metric, np.ones((1, 1)), np.full((1, 1), ROUGHNESS))

    def factor(self, length: float) -> Array:
        """At an sd of 1."""
        return self.solver_of_sites.factor(self.covariance(length))

    def weights(self, values: Values, xp: Any = np) -> list[Any]:
        return [float(values["field_sd"]), float(values["lengthscale"])]

    def precision(self, weights: Any) -> sp.csr_array:
        root = self._root(weights[1]) / weights[0]
        if self.solver_of_sites.neighbours is None:
            return sp.csr_array((dense := root.toarray()).T @ dense)
        return sp.csr_array(root.T @ root)

    def log_determinant(self, values: Values, xp: Any = np) -> Any:
        sd, length = self.weights(values)
        return 2.0 * np.log(self._root(length)[np.arange(self.size), self.pattern.order] / sd).sum()

    def lines(self, values: Values, x: Array) -> Lines:
        """Draws whose lengthscales are within 0.25% of a common one share its precision."""
        bins = np.round(200 * np.log(values["lengthscale"]))
        found = np.empty((2, *x.shape), x.dtype)
        for k in np.unique(bins):
            own, root = bins == k, self._root(np.exp(k / 200))
            found[0, own], found[1, own] = (root.T @ (root @ x[own].T)).T, (root**2).sum(axis=0)
        scale = values["field_sd"][:, None] ** -2
        return lambda nodes, _: (scale * found[0][:, nodes], scale * found[1][:, nodes])

    def noise(self, weights: Any, rng: np.random.Generator, count: int) -> Array:
        return self._root(weights[1]).T @ rng.standard_normal((self.size, count)) / weights[0]

    def draw(self, weights: Any, rng: np.random.Generator, count: int) -> Array:
        return weights[0] * self.solver_of_sites.draw(self.covariance(weights[1]), rng, count)


@dataclass(frozen=True)
class Posteriors:
    """Along the first two axes, by lengthscale and sd."""

    factors: Array
    means: Array  # of each column of data, end to end
    grams: Array  # of the columns, under their marginal precision
    log_determinants: Array  # of that precision, up to a constant


def posteriors(
    process: Process, priors: Array, sds: Array, information: Array, columns: Array
) -> Posteriors:
    """For prior factors and sds, when each row of ``columns`` is seen with this precision."""
    shape, entries = (len(priors), len(sds)), len(process.pattern.indices)
    found = Posteriors(
        np.empty((*shape, priors.shape[1]), np.float32),
        np.empty((*shape, columns.size)),
        np.empty((*shape, len(columns), len(columns))),
        np.empty(shape),
    )

    def fill(at: tuple[int, ...]) -> None:
        prior = priors[at[0]].astype(float)
        prior[entries:] += np.log(sds[at[1]])
        found.factors[at] = given = inverse_cholesky.given_data(
            prior, information, *process.pattern
        )
        means, white = _means(columns, information, prior, given, *process.pattern)
        found.means[at], left = means.ravel(), columns - means
        found.grams[at] = (left * information) @ left.T + white @ white.T
        found.log_determinants[at] = 2.0 * np.sum(given[entries:] - prior[entries:])

    threads.for_each(fill, np.ndindex(shape))
    return found


@kernel
def _means(
    columns: Array, information: Array, prior: Array, given: Array, *pattern: Array
) -> tuple[Array, Array]:
    """Posterior means by conjugate gradients, and their innovations under the prior."""
    means, white = np.zeros(columns.shape), np.empty(columns.shape)
    for k in range(len(columns)):
        residual, direction = information * columns[k], np.zeros(len(information))
        previous = math.inf
        for _ in range(100):
            half = inverse_cholesky.from_innovations_transposed(
                residual, residual, residual, given, *pattern
            )[0]
            length = np.sum(half**2)  # about the squared error, in posterior sds
            if not length > 1e-6:
                break
            turn = inverse_cholesky.from_innovations(half, given, *pattern)
            direction = turn + length / previous * direction
            pull = inverse_cholesky.log_density(direction, prior, *pattern)[1]
            product = information * direction - pull
            step, previous = length / np.sum(direction * product), length
            means[k] += step * direction
            residual -= step * product
        white[k] = inverse_cholesky.innovations(means[k], prior, *pattern)
    return means, white
