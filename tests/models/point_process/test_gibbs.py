import numpy as np
import pytest
import shapely
from hypothesis import given, strategies as st
from scipy.spatial.distance import pdist, squareform

from spatialbayes.models.point_process.gibbs import sufficient_statistics
from spatialbayes.models.point_process.gibbs.interactions import (
    AreaInteraction,
    Geyer,
    Hybrid,
    MultiStrauss,
    Strauss,
)
from spatialbayes.models.point_process.loglinear import Loglinear

RADII, CORES = np.array([[3.0, 1.0], [1.0, 2.0]]), np.array([[0.5, 0.0], [0.0, 0.0]])


def distances(xy):
    return squareform(pdist(xy)) + np.diag(np.full(len(xy), np.inf))


def strauss(xy, marks):
    return np.array([np.sum(pdist(xy) <= 2.0) if pdist(xy).min() >= 0.3 else np.nan])


def multitype(xy, marks):
    pair, apart = np.ix_(marks, marks), distances(xy)
    close = np.bincount(np.add.outer(marks, marks)[apart <= RADII[pair]], minlength=3) / 2
    return close + (np.nan if (apart < CORES[pair]).any() else 0)


def geyer(xy, marks):
    return np.array([np.minimum((distances(xy) <= 2.0).sum(axis=1), 2.5).sum()])


def area(xy, marks):
    discs = shapely.buffer(shapely.points(xy), 2.0, quad_segs=256)
    return np.array([len(xy) - shapely.union_all(discs).area / discs[0].area])


HYBRID = Hybrid(Geyer(1.0, 1), MultiStrauss(RADII, CORES), AreaInteraction(2.0), Geyer(2.0, 2.5))


def hybrid(xy, marks):
    paired = np.sum((distances(xy) <= 1.0).any(axis=1))
    found = np.r_[paired, multitype(xy, marks), area(xy, marks), geyer(xy, marks)]
    return found + 0 * found.sum()  # a hard core bars them all


@pytest.mark.parametrize(
    ("interaction", "exponent"),
    [
        (Strauss(2.0, hard_core=0.3), strauss),
        (MultiStrauss(RADII, CORES), multitype),
        (Geyer(2.0, 2.5), geyer),
        (AreaInteraction(2.0), area),
        (HYBRID, hybrid),
    ],
)
@given(seed=st.integers(0, 999), count=st.integers(4, 25), whole=st.booleans())
def test_a_conditional_intensity_is_a_ratio_of_densities(interaction, exponent, seed, count, whole):
    """A density is exp(log gamma @ exponent), so their log ratio is a difference of exponents."""
    rng, rule = np.random.default_rng(seed), interaction._rule(("a", "b"))
    xy = np.transpose(np.divmod(rng.permutation(100)[:count], 10)) * 1.0  # distances tie
    xy += 0 if whole else rng.uniform(0, 0.9, xy.shape)
    marks = rng.integers(0, 2, count)
    if np.isnan(exponent(xy[1:], marks[1:])).any():
        return

    def added(first):
        return exponent(xy[first:], marks[first:]) - exponent(xy[first + 1 :], marks[first + 1 :])

    bounds = np.array([0, 0, 10, 10])
    others, every = (
        sufficient_statistics.cell_list(rule, xy[k:], marks[k:], bounds) for k in (1, 0)
    )
    for points, skip in ((others, None), (every, np.array([0]))):
        found, allowed = sufficient_statistics.statistics(rule, points, xy[:1], marks[:1], skip)
        np.testing.assert_allclose(np.where(allowed, found[0], np.nan), added(0), atol=2e-5)
    found = sufficient_statistics.without(rule, every, np.array([0]), np.array([1]), rule.size)
    np.testing.assert_allclose(found[0], added(1), atol=2e-5)


def test_a_condensed_quadrature_keeps_the_function_near_its_maximum(rng):
    rows = np.c_[np.ones(50_000), rng.normal(size=(50_000, 2)), rng.poisson(0.05, 50_000)]
    whole = Loglinear(np.array([300.0, 150, -60, 5]), rows, np.full(50_000, 0.01))
    top, exists = whole.maximise(np.zeros(4))
    covariance = np.linalg.inv(whole.curvature(top))
    small = whole.condensed(top, covariance, 2000)
    assert exists and len(small.rows) <= 2001
    np.testing.assert_allclose(small.curvature(top), whole.curvature(top), rtol=1e-6, atol=1e-6)
    for at in rng.multivariate_normal(top, 4 * covariance, 30):
        assert small.value(at) == pytest.approx(whole.value(at), abs=0.1)  # the check's limit
