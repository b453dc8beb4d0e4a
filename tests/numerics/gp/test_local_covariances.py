import numpy as np
import pytest
import support
from scipy import stats

from spatialbayes.numerics.gp import local_covariances, solvers
from spatialbayes.numerics.gp.covariances import SHAPES, Sites
from spatialbayes.numerics.gp.local_covariances import LocalCovariance

CASES = [("exponential", 2), ("matern32", 3), ("gaussian", 2)]
TEXTBOOK = {
    "exponential": lambda d: np.exp(-d),
    "matern32": lambda d: (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d),
    "gaussian": lambda d: np.exp(-(d**2)),
}


def problem(kind, dimension, size=20):
    """Two fields and variables in time. The dense matrix is from kernel matrices, as published."""
    rng, shear = np.random.default_rng(0), np.array([[2.0, 0.5, 0], [0, 1.5, 0], [0, 0, 1]])
    sample = np.r_[np.arange(size // 2), size // 4 + np.arange(size // 2)]
    places = rng.uniform(size=(3, size)) * (np.arange(3) < dimension)[:, None]
    points = np.vstack([places, rng.integers(0, 3, size), rng.normal(size=(2, size))])[:, sample]
    sites, g = Sites(points.copy(), np.arange(size) // (size // 2), sample), shear.T @ shear
    metric = np.array([g[0, 0], 2 * g[0, 1], g[1, 1], 1.0, -np.log(0.7)])
    loadings, noise = np.array([[1.0, -0.6], [0, 0.8]]), np.array([[0.2, -0.1], [-0.1, 0.3]])
    terms = rng.normal(0, 0.4, (2, 2, 3))
    sds, lengths = np.exp(terms @ np.vstack([np.ones(size), points[4:]]))
    dense = noise[np.ix_(sites.variable, sites.variable)] * (sample[:, None] == sample)
    ellipse, det = np.linalg.inv(g[:dimension, :dimension]), np.linalg.det
    for k, i, j in np.ndindex(2, size, size):
        first, second = lengths[k, i] ** 2 * ellipse, lengths[k, j] ** 2 * ellipse
        mean, gap = (first + second) / 2, points[:dimension, i] - points[:dimension, j]
        factor = det(first) ** 0.25 * det(second) ** 0.25 / det(mean) ** 0.5
        factor *= np.prod(sds[k, [i, j]] * loadings[k, sites.variable[[i, j]]])
        factor *= 0.7 ** abs(points[3, i] - points[3, j])
        dense[i, j] += factor * TEXTBOOK[kind](np.sqrt(gap @ np.linalg.solve(mean, gap)))
    covariance = LocalCovariance(np.r_[SHAPES[kind], dimension], metric, loadings, noise, *terms)
    return sites, covariance, dense, rng.normal(size=(size, 2))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("exact", [True, False])
def test_exact_and_vecchia_with_all_neighbours_equal_the_dense_formula(case, exact):
    sites, covariance, dense, columns = problem(*case)
    solver = solvers.Exact(sites) if exact else solvers.Vecchia(sites, sites.size - 1)
    inverse, root = np.linalg.inv(dense), solver.pattern.root(solver.factor(covariance)).toarray()
    np.testing.assert_allclose(root.T @ root, inverse, atol=1e-6)
    rest = sites.take(slice(-1))
    solver = solvers.Exact(rest) if exact else solvers.Vecchia(rest, 30)
    mean, variance = solver.predictor(sites.take([-1]))(covariance, columns[:-1])
    np.testing.assert_allclose(mean[0], -inverse[-1, :-1] @ columns[:-1] / inverse[-1, -1], 1e-6)
    assert variance[0] == pytest.approx(1 / inverse[-1, -1])
    np.testing.assert_allclose(covariance.scaled(3).lower(sites), 3 * np.tril(dense), atol=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_the_direct_density_and_its_gradient(case):
    sites, covariance, dense, columns = problem(*case)
    inputs = [columns[:, 0].copy(), *covariance[1:]]
    value, *gradients = local_covariances.log_density(*inputs, covariance.shape, *sites)
    assert value[0] == pytest.approx(stats.multivariate_normal(cov=dense).logpdf(inputs[0]))
    for k, gradient in enumerate(gradients):

        def moved(at, k=k):
            changed = [*inputs[:k], at.reshape(inputs[k].shape), *inputs[k + 1 :]]
            return local_covariances.log_density(*changed, covariance.shape, *sites)[0][0]

        numerical = support.numerical_jacobian(moved, inputs[k].ravel(), 1e-6)
        np.testing.assert_allclose(gradient.ravel(), numerical, rtol=1e-5, atol=1e-6)
