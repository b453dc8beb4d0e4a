import numpy as np
from scipy import special

from spatialbayes.numerics import elementary

POINTS = np.r_[0.0, np.geomspace(1e-300, 699, 2000), np.linspace(0, 40, 2000)]


def test_exp_matches_the_c_library():
    found = [elementary.exp_unguarded(-x) for x in POINTS]
    np.testing.assert_allclose(found, np.exp(-POINTS), rtol=1e-15)


def test_exp_holds_above_zero_until_it_overflows():
    np.testing.assert_allclose([elementary.exp(x) for x in POINTS], np.exp(POINTS), rtol=1e-15)
    assert elementary.exp(710.0) == elementary.exp(np.inf) == np.inf
    assert np.isnan(elementary.exp(np.nan))


def test_logistic_matches_scipy_in_both_tails():
    points = np.r_[POINTS, -POINTS]
    softplus, share = np.transpose([elementary.logistic(x) for x in points])
    np.testing.assert_allclose(softplus, np.logaddexp(0, points), rtol=2e-15)
    np.testing.assert_allclose(share, special.expit(points), rtol=2e-15)


def test_values_that_are_not_finite_are_passed_on():
    assert np.isnan(elementary.logistic(np.nan)).all()
    assert elementary.logistic(np.inf) == (np.inf, 1.0)


def test_a_log_product_holds_where_the_product_leaves_the_floats(rng):
    large = rng.uniform(2, 50, 1000)
    for factors in (large, 1 / large, large[:0]):
        np.testing.assert_allclose(elementary.log_product(factors), np.log(factors).sum())
