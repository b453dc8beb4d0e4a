"""What each part of a hurdle needs of new data."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from invented_draws import invented_fit
from scipy.special import expit

import spatialbayes as sb


@pytest.fixture(scope="module")
def tows():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(1, 2, (40, 5)), columns=["x", "y", "a", "b", "effort"])
    catch = rng.gamma(2, size=40) * (rng.random(40) < 0.6)
    return sb.data.points(table.assign(catch=catch, boat=list("pqrs") * 10), crs="EPSG:3857")


def hurdle(data, formula, **options):
    return invented_fit(sb.models.glmm(data, formula, "hurdle_gamma", None, **options), 20)


def test_presence_needs_only_its_own_columns(tows):
    fit = hurdle(tows, "catch ~ a + b + offset(log(effort))", presence="~ a")
    intercept, slope = fit.idata["posterior"]["presence_coef"].values[0].T[..., None]
    found = fit.predict(tows[["a"]], target="presence")["mean"]
    np.testing.assert_allclose(found, expit(intercept + slope * tows["a"].values).mean(axis=0))
    with pytest.raises(sb.DataError, match="'effort'"):
        fit.predict(tows[["a", "b"]])
    with pytest.raises(sb.DataError, match="'a'"):
        fit.predict(tows[["b"]], target="presence")


def test_the_response_does_without_a_group_of_presence(tows):
    fit = hurdle(tows, "catch ~ a", presence="~ b + (1 | boat)")
    with pytest.warns(sb.DataWarning, match="boat"):
        assert fit.predict(tows[["a", "b"]])["mean"].notnull().all()
    with pytest.raises(sb.DataError, match="'b'"):
        fit.predict(tows[["a", "boat"]])


@pytest.mark.parametrize(
    ("formula", "presence"), [("catch ~ a", "~ x"), ("catch ~ a + (1 + x || boat)", "~ a")]
)
def test_a_coordinate_in_any_term_ties_the_fit_to_its_crs(tows, formula, presence):
    fit = hurdle(tows, formula, presence=presence)
    table = tows.to_dataframe().drop(columns="spatial_ref")
    places = gpd.points_from_xy(table.pop("x"), table.pop("y"), crs="EPSG:3857")
    frame = gpd.GeoDataFrame(table, geometry=places)
    np.testing.assert_allclose(fit.predict(sb.data.points(frame))["mean"], fit.predict()["mean"])
    with pytest.raises(sb.DataError, match="CRS of the fit"):
        fit.predict(sb.data.points(frame.to_crs("EPSG:32631")))
