import numpy as np
import pytest
import support
from hypothesis import given, strategies as st
from scipy import special, stats
from scipy.spatial.distance import cdist

from spatialbayes.numerics.gp import covariances, inverse_cholesky, ordering, solvers
from spatialbayes.numerics.gp.covariances import SHAPES, Covariance, Sites
from spatialbayes.numerics.tables import bicubic
from spatialbayes.numerics.tables.polynomials import Polynomial


def matern(nu):
    def correlation(d):
        scaled = np.sqrt(2 * nu) * np.maximum(d, 1e-12)
        return 2 ** (1 - nu) / special.gamma(nu) * scaled**nu * special.kv(nu, scaled)

    return correlation


TEXTBOOK = {
    "exponential": matern(0.5),
    "matern32": matern(1.5),
    "matern52": matern(2.5),
    "gaussian": lambda d: np.exp(-(d**2)),
    "spherical": lambda d: np.where(d < 1, 1 - 1.5 * d + 0.5 * d**3, 0),
}
FIELD, NOISE = np.array([[1.0, 0.6], [0.6, 2.0]]), np.array([[0.2, -0.1], [-0.1, 0.3]])


def problem(kind, seed=0, size=24):
    """Two variables in space and time, some sharing a sample, under a sheared metric."""
    rng, shear = np.random.default_rng(seed), np.array([[2.0, 0.5, 0], [0, 1.5, 0], [0, 0, 1]])
    sample = np.r_[np.arange(size // 2), size // 4 + np.arange(size // 2)]
    points = np.vstack([rng.uniform(size=(3, size)), rng.integers(0, 3, size)])[:, sample].copy()
    sites, g = Sites(points, np.arange(size) // (size // 2), sample), shear.T @ shear
    metric = np.array([g[0, 0], 2 * g[0, 1], g[1, 1], 1.0, -np.log(0.7)])
    moved, pairs = (shear @ points[:3]).T, np.ix_(sites.variable, sites.variable)
    correlation = TEXTBOOK[kind](cdist(moved, moved)) * 0.7 ** abs(points[3, :, None] - points[3])
    dense = FIELD[pairs] * correlation + NOISE[pairs] * (sample[:, None] == sample)
    return sites, Covariance(SHAPES[kind], metric, FIELD, NOISE), dense, rng.normal(size=(size, 2))


@given(st.sampled_from(list(SHAPES)), st.integers(0, 99), st.booleans())
def test_exact_and_vecchia_with_all_neighbours_equal_the_dense_formulas(kind, seed, exact):
    sites, covariance, dense, columns = problem(kind, seed)
    solver = solvers.Exact(sites) if exact else solvers.Vecchia(sites, sites.size - 1)
    inverse, (log_determinant, white) = np.linalg.inv(dense), solver.whiten(covariance, columns)
    assert log_determinant == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-6)
    np.testing.assert_allclose(white.T @ white, columns.T @ inverse @ columns, atol=1e-5)
    product, diagonal = solver.precision(covariance, columns)
    np.testing.assert_allclose(
        np.c_[product, diagonal], np.c_[inverse @ columns, np.diag(inverse)], atol=1e-5
    )
    root = solver.pattern.root(solver.factor(covariance)).toarray()
    np.testing.assert_allclose(root.T @ root, inverse, atol=1e-5)
    rest = sites.take(slice(1, None))
    predict = (solvers.Exact(rest) if exact else solvers.Vecchia(rest, 30)).predictor(
        sites.take([0])
    )
    mean, variance = predict(covariance, columns[1:])
    np.testing.assert_allclose(mean[0], columns[0] - product[0] / diagonal[0], atol=1e-6)
    assert variance[0] == pytest.approx(1 / diagonal[0])


@pytest.mark.parametrize("kind", SHAPES)
def test_the_direct_density_and_its_gradient(kind):
    sites, covariance, dense, columns = problem(kind)
    inputs = [columns[:, 0].copy(), *covariance[1:]]
    value, *gradients = covariances.log_density(*inputs, covariance.shape, *sites)
    assert value[0] == pytest.approx(stats.multivariate_normal(cov=dense).logpdf(inputs[0]))
    for k, gradient in enumerate(gradients):

        def moved(at, k=k):
            changed = [*inputs[:k], at.reshape(inputs[k].shape), *inputs[k + 1 :]]
            return covariances.log_density(*changed, covariance.shape, *sites)[0][0]

        numerical = support.numerical_jacobian(moved, inputs[k].ravel(), 1e-6)
        np.testing.assert_allclose(gradient.ravel(), numerical, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("neighbours", [None, 30])
def test_prediction_errors_have_the_conditional_covariance(neighbours, rng):
    sites, covariance, dense, _ = problem("exponential")
    known, new = sites.take(slice(20)), sites.take(slice(20, None))
    solver = solvers.Exact(known) if neighbours is None else solvers.Vecchia(known, neighbours)
    errors = solvers.prediction_errors(solver, new)(covariance, rng, 40_000)
    expected = np.linalg.inv(np.linalg.inv(dense)[20:, 20:])
    np.testing.assert_allclose(np.cov(errors), expected, atol=0.05)


@given(st.integers(0, 99), st.integers(1, 8))
def test_neighbours_are_the_nearest_earlier_points_in_any_row_order(seed, count):
    rng = np.random.default_rng(seed)
    points, shuffle = rng.normal(size=(60, 2)) ** 3, rng.permutation(60)
    order = ordering.coarse_to_fine(points)
    np.testing.assert_array_equal(shuffle[ordering.coarse_to_fine(points[shuffle])], order)
    found = ordering.earlier_neighbours(points[order], count, np.ones(60, bool))
    for k, distances in enumerate(cdist(points[order], points[order])):
        assert set(found[k]) - {-1} == set(np.argsort(distances[:k])[:count])


def test_a_factor_given_data_is_the_posteriors(rng):
    sites, covariance, dense, _ = problem("matern32")
    solver, information = solvers.Vecchia(sites, 23), rng.gamma(1, 5, 24)
    given = inverse_cholesky.given_data(solver.factor(covariance), information, *solver.pattern)
    root = solver.pattern.root(given).toarray()
    np.testing.assert_allclose(
        root.T @ root, np.linalg.inv(dense) + np.diag(information), atol=1e-5
    )


def test_interpolation_is_exact_for_cubics():
    def cubic(a, b):
        return a**3 - 2 * a * b**2 + b**3

    table = cubic(*np.indices((7, 5)))[..., None] * 1.0
    at = np.array([5.3, 0.4])
    assert bicubic.interpolate(at, table)[0] == pytest.approx(cubic(*at))
    slope = support.numerical_jacobian(lambda x: cubic(*x), at)
    np.testing.assert_allclose(bicubic.interpolate_transposed(np.ones(1), at, table), slope)


def test_a_polynomial_spends_its_terms_on_the_axes_that_need_them(rng):
    def function(x):
        return np.array([np.cos(4 * x[0]) + 0.1 * x[0] * x[1] + x[2]])

    table, points = Polynomial(function, 3, lambda c: abs(c[0])), rng.uniform(-1, 1, (50, 3))
    table.grow(120)
    np.testing.assert_allclose(table(points), [function(x) for x in points], atol=1e-8)
