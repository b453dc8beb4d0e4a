import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import spatialbayes as sb
from spatialbayes.data.derive.classes import predictors
from spatialbayes.datasets.landcover import CLASSES, log_odds

PERIODS = [("cover_2000", "cover_2010"), ("cover_2010", "cover_2020")]


@pytest.fixture(scope="module")
def land():
    return sb.datasets.load("landcover")


def test_it_is_reproducible_and_says_that_it_is_simulated(land):
    xr.testing.assert_identical(land, sb.datasets.load("landcover"))
    assert "Simulated" in land.attrs["title"]
    assert land["cover_2020"].rio.crs.is_projected
    lake = land["elevation"].isnull()
    assert lake.any()
    assert (land.isnull().to_dataarray() == lake).all()
    with pytest.raises(sb.DataError, match="simulated and has no files"):
        sb.datasets.path("landcover")


@pytest.mark.parametrize(("first", "second"), PERIODS)
def test_change_is_rare_and_clumped(land, first, second):
    before, after = land[first].values, land[second].values
    assert 0.05 < np.mean(after[before == 1] != 1) < 0.1
    assert 0.05 < np.mean(after[before == 2] != 2) < 0.1
    assert (after[before == 3] == 3).all()
    changed = np.abs(after - before) > 0
    assert 2 < changed.sum() / ndimage.label(changed)[1] < 10


@pytest.mark.parametrize(("first", "second"), PERIODS)
def test_change_follows_the_stated_odds(land, first, second):
    odds = log_odds(land.assign(predictors(land[first], classes=CLASSES)))
    for (start, end), value in odds.items():
        total = 1 + sum(np.exp(other) for key, other in odds.items() if key[0] == start)
        at_risk = land[first].values == CLASSES[start]
        chance = (np.exp(value) / total).values[at_risk]
        happened = land[second].values[at_risk] == CLASSES[end]
        for half in (chance > np.median(chance), chance <= np.median(chance)):
            expected = chance[half].sum()
            # Clumped counts vary more than Poisson ones.
            assert abs(happened[half].sum() - expected) < 5 * np.sqrt(expected)
