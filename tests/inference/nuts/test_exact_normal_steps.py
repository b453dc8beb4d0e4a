"""Steps that take the normal part exactly must still sample a posterior that is not normal."""

import numpy as np
from scipy import special, stats

from spatialbayes.inference.nuts import traces
from spatialbayes.inference.nuts.compilation import Compiled

SHAPES = np.geomspace(1.5, 40, 60)


class LogGammas:
    def gradient(self, position):
        return float(SHAPES @ position - np.exp(position).sum()), SHAPES - np.exp(position)

    def variables(self, positions):
        return [positions]


def test_skewed_margins_have_their_known_moments_and_tails():
    compiled = Compiled(LogGammas(), ["x"], np.log(SHAPES), np.ones(len(SHAPES)))
    settings = {"chains": 1, "tune": 300, "draws": 3000, "seed": 1, "progress_bar": False}
    store, sampler = traces._run(compiled, 1, exact_normal_trajectory=True, **settings)
    sampler.wait()
    draws = store.values["x"][0]
    standard = (draws - special.digamma(SHAPES)) / np.sqrt(special.polygamma(1, SHAPES))
    assert abs(standard.mean()) < 0.01
    assert abs(standard.var() - 1) < 0.02
    ranks = stats.gamma.cdf(np.exp(draws), SHAPES)
    np.testing.assert_allclose([np.mean(ranks < 0.025), np.mean(ranks > 0.975)], 0.025, atol=0.003)
