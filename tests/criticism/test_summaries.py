import numpy as np
import pytest
from arviz_stats.base import array_stats

from spatialbayes.criticism import summaries


@pytest.mark.parametrize(("chains", "draws"), [(4, 101), (2, 4), (2, 8), (1, 50)])
def test_diagnostics_match_arviz_on_ties_constants_and_gaps(rng, chains, draws):
    values = rng.normal(size=(6, chains, draws))
    values[0], values[1], values[2] = values[0].cumsum(axis=1), values[1].round(), 3.0
    values[3, 0] *= 5
    values[4, 0, 1] = np.nan
    ours = summaries.diagnostics(np.moveaxis(values, 0, -1))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(ours["ess_bulk"], array_stats.ess(values, method="bulk"))
        np.testing.assert_allclose(ours["r_hat"], array_stats.rhat(values))
