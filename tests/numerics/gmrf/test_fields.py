"""Every field against a covariance built densely from its definition."""

import numpy as np
import pytest
import scipy.sparse as sp
import support
from hypothesis import given, strategies as st
from scipy import linalg, stats

import spatialbayes as sb
from spatialbayes.models.car import car_precision
from spatialbayes.numerics import graphs
from spatialbayes.numerics.gmrf import fields
from spatialbayes.numerics.gmrf.precision import Icar

LINKS = support.adjacency(support.LINKS, 7)
SPARSE, DEGREE = sp.csr_array(LINKS), LINKS.sum(axis=1)


def scaled_covariance():
    covariance = support.icar_covariance(LINKS)
    for block in (slice(0, 4), slice(4, 6)):
        covariance[block, block] /= stats.gmean(np.diag(covariance)[block])
    return covariance


def proper_covariance(mass, rho):
    """Conditioned on a zero weighted sum over the linked areas."""
    precision = rho * (np.diag(DEGREE) - LINKS) + (1 - rho) * np.diag(mass)
    precision[6, 6] = 1.0
    free = linalg.null_space([mass * (DEGREE > 0)])
    return free @ np.linalg.inv(free.T @ precision @ free) @ free.T


SPACES = {
    "icar": (lambda: Icar(SPARSE, "sd"), lambda rho: support.icar_covariance(LINKS)),
    "scaled": (
        lambda: fields.ScaledIcar(SPARSE, lambda v: v["sd"] ** 2),
        lambda rho: scaled_covariance(),
    ),
    "independent": (lambda: fields.Independent(7, lambda v: v["sd"] ** 2), lambda rho: np.eye(7)),
    "leroux": (
        lambda: fields.Proper(SPARSE, "sd", "rho", True),
        lambda rho: proper_covariance(np.ones(7), rho),
    ),
    "car": (
        lambda: fields.Proper(SPARSE, "sd", "rho", False),
        lambda rho: proper_covariance(DEGREE, rho),
    ),
}


@pytest.mark.parametrize("steps", [1, 2, 4])
@pytest.mark.parametrize("rho", [0.001, 0.6, 0.9999])
@pytest.mark.parametrize("name", SPACES)
def test_density_and_draws_have_the_dense_covariance(name, rho, steps, rng):
    values, field = {"sd": 1.3, "rho": rho, "r": 0.7}, SPACES[name][0]()
    covariance = np.kron(linalg.toeplitz(0.7 ** np.arange(steps)), 1.3**2 * SPACES[name][1](rho))
    field = field if steps == 1 else fields.Autoregressive(field, steps, "r")
    draws = field.draw(field.weights(values), rng, 40_000)
    x = draws[:, 0]
    form = x @ field.precision(field.weights(values)) @ x
    density = 0.5 * (field.log_determinant(values) - form - field.rank * np.log(2 * np.pi))
    assert density == pytest.approx(support.singular_normal(x, covariance), abs=1e-4)
    sd = np.sqrt(np.diag(covariance))
    assert np.abs((np.cov(draws) - covariance) / np.outer(sd, sd)).max() < 0.03


@pytest.mark.parametrize("contiguity", ["queen", "rook"])
@pytest.mark.parametrize("path", ["nc_sids/counties.gpkg", "glasgow/zones.gpkg"])
def test_components_and_scale_factors_match_r(shared_data, reference, path, contiguity):
    known = reference(path.split("/")[0])[contiguity]
    links = sp.csr_array(
        sb.data.graph(sb.data.areas(shared_data / path, contiguity=contiguity)).sparse
    )
    assert list(graphs.components(links)) == known["component_of_row"]
    assert list(np.diff(links.indptr)) == known["neighbour_counts"]
    np.testing.assert_allclose(
        fields.scale_factors(links), known["components"]["scaling_factor"], rtol=1e-8
    )


@given(st.integers(0, 1000), st.booleans(), st.integers(0, 30), st.floats(-13, 13))
def test_car_errors_with_gaps_are_the_marginal_normal(seed, lattice, hidden, position):
    rng = np.random.default_rng(seed)
    links = support.rook(rng.random((9, 10)) < 0.8)
    if not lattice:
        links = np.maximum(links, support.adjacency([(0, 1), (0, 2), (1, 2), (3, 9)], len(links)))
    order = rng.permutation(len(links))
    links, seen = links[np.ix_(order, order)], len(links) - hidden
    errors = car_precision.Car(sp.csr_array(links), seen)
    np.testing.assert_allclose(errors.bounds, 1 / np.linalg.eigvalsh(links)[[0, -1]], rtol=1e-10)
    phi, x = errors.table.parameter(position), rng.normal(size=seen)
    precision = np.linalg.inv(np.linalg.inv(np.eye(len(links)) - phi * links)[:seen, :seen])
    assert errors.table(phi) == pytest.approx(np.linalg.slogdet(precision)[1], abs=1e-4)
    form, product, _ = car_precision.quadratic_form(x, np.array([phi]), *errors.arrays)
    assert form[0] == pytest.approx(x @ precision @ x)
    np.testing.assert_allclose(product, precision @ x, atol=1e-6)


def test_car_draws_have_the_conditional_moments(rng):
    errors, precision = car_precision.Car(SPARSE, 7), np.eye(7) - 0.3 * LINKS
    draws = np.array([errors.draw(0.3, rng, np.array([2.0])) for _ in range(3000)])[:, 1:]
    covariance = np.linalg.inv(precision[1:, 1:])
    np.testing.assert_allclose(draws.mean(axis=0), -2 * covariance @ precision[1:, 0], atol=0.08)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.1)
