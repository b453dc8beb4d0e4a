import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import arrays
from scipy import linalg
from support import icar_covariance, numerical_jacobian, rook

from spatialbayes.numerics import graphs
from spatialbayes.numerics.gmrf import coordinates, whitening
from spatialbayes.numerics.gmrf.precision import Icar

masks = arrays(bool, (5, 6), elements=st.booleans(), fill=st.nothing()).filter(
    lambda m: m.sum() > 2
)


@given(masks)
def test_rook_adjacency_links_cells_one_step_apart(mask):
    np.testing.assert_array_equal(graphs.rook(*np.nonzero(mask)).toarray(), rook(mask))


@given(masks)
def test_icar_log_determinant_is_the_pseudo_determinant(mask):
    eigenvalues = np.linalg.eigvalsh(1.7**2 * icar_covariance(rook(mask)))
    field = Icar(sp.csr_array(rook(mask)), "sd")
    expected = -np.log(eigenvalues[eigenvalues > 1e-9]).sum()
    assert field.log_determinant({"sd": 1.7}) == pytest.approx(expected)


@given(masks, st.sampled_from([0.0, 0.05, 300.0]))
def test_the_map_is_invertible_meets_constraints_and_knows_its_volume(mask, information):
    field = Icar(sp.csr_array(rook(mask)), "sd")
    data = information * np.linspace(0.5, 2, field.size)
    chosen = coordinates.choose(field, np.ones(1), data, np.zeros((field.size, 1)))
    matrix = np.transpose([whitening.colour(unit, *chosen.map) for unit in np.eye(field.rank)])
    transposed = [whitening.colour_transposed(unit, *chosen.map) for unit in np.eye(field.size)]
    inverse = [whitening.whiten(column.copy(), *chosen.map) for column in matrix.T]
    assert chosen.strong == (information > 1)
    np.testing.assert_allclose(field.constraints @ matrix, 0, atol=1e-8)
    np.testing.assert_allclose(transposed, matrix, atol=1e-8)
    np.testing.assert_allclose(inverse, np.eye(field.rank), atol=1e-7)
    assert chosen.log_volume == pytest.approx(np.log(linalg.svdvals(matrix)).sum(), abs=1e-6)


def test_weak_data_coordinates_whiten_the_posterior():
    field, data = Icar(sp.csr_array(rook(np.ones((20, 20), bool))), "sd"), np.full(400, 0.05)
    chosen = coordinates.choose(field, np.ones(1), data, np.zeros((400, 1)))
    matrix = np.transpose([whitening.colour(unit, *chosen.map) for unit in np.eye(399)])
    precision = field.precision([1.0]).toarray() + np.diag(data)
    assert np.linalg.cond(precision) > 100
    assert np.linalg.cond(matrix.T @ precision @ matrix) < 1.5


def test_gradient_of_placing(rng):
    shares, shift, by_u = rng.uniform(0, 0.5, (2, 6)), rng.normal(size=(3, 6)), rng.normal(size=6)

    def run(flat):
        return coordinates.shift_scale(*np.split(flat, [6, 8, 11]), shares, shift)

    point = rng.uniform(0.5, 2, 17)
    gradient = coordinates.shift_scale_transposed(
        by_u, np.array([0.7]), point[:6], *run(point)[2:], shares, shift
    )
    expected = numerical_jacobian(lambda x: by_u @ run(x)[0] + 0.7 * run(x)[1][0], point)
    np.testing.assert_allclose(np.concatenate(gradient), expected, rtol=1e-6)
