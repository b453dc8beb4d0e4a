import numpy as np
import pytest
from scipy import special, stats
from support import numerical_jacobian

from spatialbayes.latent.families.registry import FAMILIES
from spatialbayes.parameters.priors import Priors

Y, SIZE = np.array([0.0, 1, 2, 3, 0, 3]), np.array([3.0, 4, 5, 3, 9, 2000])


def ordinal(eta, shape):
    below = special.expit(np.r_[-np.inf, 0, shape, np.inf] - eta[:, None])
    return np.log(np.diff(below)[np.arange(6), Y.astype(int)])


CASES = {
    "gaussian": ([0.7], lambda eta, s: stats.norm(eta, s[0]).logpdf(Y)),
    "poisson": ([], lambda eta, s: stats.poisson(SIZE * np.exp(eta)).logpmf(Y)),
    "binomial": ([], lambda eta, s: stats.binom(SIZE, special.expit(eta)).logpmf(Y)),
    "negative_binomial": (
        [0.4],
        lambda eta, s: stats.nbinom(1 / s[0], 1 / (1 + s[0] * SIZE * np.exp(eta))).logpmf(Y),
    ),
    "zero_inflated_poisson": (
        [0.3],
        lambda eta, s: np.log(
            s[0] * (Y == 0) + (1 - s[0]) * stats.poisson(SIZE * np.exp(eta)).pmf(Y)
        ),
    ),
    "ordinal": ([0.8, 2.1], ordinal),
}
ETA = np.array([0.3, -0.5, 1.1, 0.2, -1.0, -5.0])


@pytest.mark.parametrize("name", FAMILIES)
def test_density_and_derivatives_match_scipy(name):
    family, (shape, formula) = FAMILIES[name](Y, SIZE, Priors(None), ""), CASES[name]
    shape = np.array(shape, dtype=float)
    density, score, by_shape = FAMILIES[name].kernel(ETA, Y, family.kernel_size(SIZE), shape)
    np.testing.assert_allclose(density, formula(ETA, shape), rtol=1e-10)
    np.testing.assert_allclose(
        score, np.diag(numerical_jacobian(lambda e: formula(e, shape), ETA)), atol=1e-6
    )
    if shape.size:
        np.testing.assert_allclose(
            by_shape.T, numerical_jacobian(lambda s: formula(ETA, s), shape), atol=1e-6
        )


@pytest.mark.parametrize("name", FAMILIES)
def test_draws_have_the_stated_moments(name, rng):
    family, shape = FAMILIES[name](Y**2, SIZE, Priors(None), ""), np.array(CASES[name][0])
    draws = family.draw(rng, np.tile(ETA, (100_000, 1)), SIZE, shape)
    mean, variance = family.moments(ETA, SIZE, shape)
    assert np.all(np.abs(draws.mean(axis=0) - mean) < 4.5 * np.sqrt(variance / 100_000))
    np.testing.assert_allclose(draws.var(axis=0), variance, rtol=0.05, atol=0.02)
