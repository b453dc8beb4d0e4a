"""A simulated survey that is large enough for the serial root."""

import numpy as np
import pandas as pd
import support

import spatialbayes as sb
from spatialbayes.latent.reparameterisation.serial import SerialRoot
from spatialbayes.latent.reparameterisation.time_totals import rotations

TRUTH = {"field_sd": 0.9, "time_field_sd": 0.7, "lengthscale": 0.08, "time_correlation": 0.5}
# From 3,000 draws without the serial root. The true correlation is 2.8 sd above this mean.
POSTERIOR = pd.DataFrame(
    {"mean": [0.983, 0.622, 0.087, 0.169], "sd": [0.093, 0.054, 0.007, 0.118]}, list(TRUTH)
)


def survey(seed=1, **truth):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(size=(1000, 2)), columns=["x", "y"])
    table = table.assign(year=np.arange(1000) % 4, n=rng.poisson(3, 1000))
    options = {"time": "year", "spacing": 0.06}
    source = sb.models.glmm(sb.data.points(table), "n ~ 1", **options)
    data = sb.simulate(source, TRUTH | truth | {"coef": [2.0]}, seed=seed)
    return sb.models.glmm(data, "n ~ 1", **options)


def test_short_paths_give_the_posterior_of_the_usual_coordinates(tmp_path):
    fit = support.quick_fit(survey(), draws=300, chains=1)
    stats, table = fit.idata["sample_stats"], fit.summary().loc[list(TRUTH)]
    assert stats["n_steps"].mean() < 20 and not stats["diverging"].any()
    assert (abs(table["mean"] - POSTERIOR["mean"]) < 0.5 * POSTERIOR["sd"]).all(), table
    np.testing.assert_allclose(table["sd"], POSTERIOR["sd"], rtol=0.3)
    fit.save(tmp_path / "fit.nc")
    assert sb.load(tmp_path / "fit.nc").summary().equals(fit.summary())


def test_a_lasting_field_that_may_vanish_keeps_short_paths():
    """The data still fix the sum. Without the root or the rotation, the two trade places slowly."""
    model = survey(10)
    stats = support.quick_fit(model, draws=100, chains=1).idata["sample_stats"]
    assert stats["n_steps"].mean() < 20 and not stats["diverging"].any()
    for own, rotated in ((model, 1), (survey(), 0)):
        regression = own._specification.regressions[0]
        assert len(rotations(regression, regression.pilot.values)) == rotated


def test_a_changing_field_that_may_vanish_keeps_the_other_coordinates():
    assert SerialRoot.of(survey(time_field_sd=0.01)._specification.regressions[0]) is None
