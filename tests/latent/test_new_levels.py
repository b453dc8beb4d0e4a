"""Joint draws at new places, for a group whose column the new data lack."""

import numpy as np
import pandas as pd
import pytest
import support
from invented_draws import invented_fit

import spatialbayes as sb

NEW = pd.DataFrame({"x": [0.1, 0.1, 0.5, 0.9], "y": [0.2, 0.2, 0.2, 0.7], "z": [1.0, 3, 1, 2]})


def model(term, sd=0.0):
    rng, station = np.random.default_rng(0), np.arange(40) % 10
    table = pd.DataFrame(rng.uniform(size=(10, 2))[station], columns=["x", "y"])
    table = table.assign(station=station, boat=np.arange(40) % 3, z=rng.normal(size=40))
    effect = sd * rng.normal(size=10)[station] * (1 + table["z"] / 2)
    data = sb.data.points(table.assign(n=rng.poisson(30 * np.exp(effect))))
    return sb.models.glmm(data, f"n ~ {term}", field=None)


def links(fit, words):
    with pytest.warns(sb.DataWarning, match=words):
        found = fit.predict(sb.data.points(NEW), scale="link", draws=4000)
    return found["draws"].transpose(..., "draw").values


@pytest.mark.parametrize(
    ("group", "same", "words"),
    [("station", [0, 0, 1, 2], "its own"), ("boat", [0, 0, 0, 0], "share that one")],
)
def test_new_places_are_new_stations_but_one_boat_visits_all(group, same, words):
    values = {"coef": np.zeros((4000, 1)), f"group_{group}_sd": np.full(4000, 0.7)}
    fit = invented_fit(model(f"(1 | {group})"), 4000, **values)
    expected = 0.49 * np.equal.outer(same, same)
    np.testing.assert_allclose(np.cov(links(fit, words)), expected, atol=0.04)
    with pytest.warns(sb.DataWarning, match=words):
        total = fit.totals(new=sb.data.points(NEW), scale="link")
    assert total["sd"].item() == pytest.approx(expected.sum() ** 0.5, rel=0.05)


def test_a_new_stations_slope_is_correlated_with_its_level():
    fit = support.quick_fit(model("(1 + z | station)", 0.7), draws=4000, chains=1)
    draws, z = fit._draws, NEW["z"].to_numpy()
    level, slope = draws["group_station_sd"], draws["group_station_sd[z]"]
    both = np.mean(level * slope * draws["group_station_correlation"][:, 0])
    own = np.mean(level**2) + both * np.add.outer(z, z) + np.mean(slope**2) * np.outer(z, z)
    expected = own * np.equal.outer(*[[0, 0, 1, 2]] * 2)
    found = np.cov(links(fit, "its own"))
    expected += draws["coef"].var()
    assert both > 0.1
    np.testing.assert_allclose(found, expected, atol=0.08 * expected.max())
