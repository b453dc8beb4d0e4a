"""Dates as times give the model that their step numbers give."""

import numpy as np
import pandas as pd
import pytest
import support
import xarray as xr
from invented_draws import invented_fit

import spatialbayes as sb

STEPS = np.array([0, 1, 2, 4])
CALENDARS = {
    "12 months": pd.date_range("2001-07-01", periods=7, freq="12MS"),
    "1 month": pd.date_range("2001-02-28", periods=7, freq="ME"),
    "7 days": pd.date_range("2001-02-01 09:30", periods=7, freq="7D"),
}


def model(place, times):
    rng = np.random.default_rng(0)
    if place == "grid":
        grid = sb.data.grid({"cell": support.layer(np.ones((3, 3)))}).assign_coords(when=times)
        data = grid.assign(n=(("when", "y", "x"), rng.poisson(5, (4, 3, 3))))
        return sb.models.glmm(data, "n ~ 1", time="when")
    table = pd.DataFrame(rng.uniform(0, 3, (40, 2)), columns=["x", "y"])
    data = sb.data.points(table.assign(n=rng.poisson(5, 40), when=np.tile(times, 10)))
    return sb.models.glmm(data, "n ~ 1", time="when", spacing=1.0)


@pytest.mark.parametrize("place", ["grid", "points"])
@pytest.mark.parametrize("step", CALENDARS)
def test_dates_predict_as_their_numbers_do(place, step):
    dates, sea = CALENDARS[step].values, sb.data.grid({"cell": support.layer(np.ones((3, 3)))})
    dated, numbered = (invented_fit(model(place, own), 10) for own in (dates[STEPS], STEPS))
    assert f"{step} apart" in " ".join(dated._specification.describe().equations)
    np.testing.assert_array_equal(
        dated.predict(sea.assign_coords(when=dates), scale="link")["mean"],
        numbered.predict(sea.assign_coords(when=np.arange(7)), scale="link")["mean"],
    )
    totals = numbered.totals(new=sea, scale="link").assign_coords(when=dates[STEPS])
    xr.testing.assert_equal(dated.totals(new=sea, scale="link"), totals)
    with pytest.raises(sb.DataError, match=f"steps of {step}"):
        dated.predict(sea.assign(when=dates[1] + np.timedelta64(1, "D")))
    with pytest.raises(sb.DataError, match="must hold dates"):
        dated.predict(sea.assign(when=2001))


def test_uneven_dates_are_refused_with_the_remedy():
    dates = pd.to_datetime(["2001-06-14", "2002-06-20", "2003-07-01", "2004-06-11"]).values
    with pytest.raises(sb.DataError, match=r"data\['when'\].dt.year"):
        model("points", dates)
