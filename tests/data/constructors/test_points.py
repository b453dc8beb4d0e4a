import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from scipy.spatial.distance import pdist

import spatialbayes as sb
from spatialbayes.data.rows import Rows
from spatialbayes.data.space import Space, TimeScale

FRAME = pd.DataFrame({"x": [1.5, 2.5, 2.5], "y": [7.0, 8.25, 8.25], "zinc": [3.0, np.nan, 5.0]})


def positions(data):
    rows = Rows.over(data, ["site"])
    return Space.of(rows).positions(rows).T


@pytest.mark.parametrize("form", ["csv", "semicolons", "xlsx", "gpkg", "geo"])
def test_every_source_gives_the_same_points(form, tmp_path):
    shaped = gpd.GeoDataFrame(
        FRAME[["zinc"]], geometry=shapely.points(FRAME[["x", "y"]]), crs=28992
    )
    source = shaped if form == "geo" else tmp_path / f"p.{form.replace('semicolons', 'csv')}"
    if form == "gpkg":
        shaped.to_file(source)
    elif form == "xlsx":
        FRAME.to_excel(source, index=False)
    elif form != "geo":
        dialect = {"sep": ";", "decimal": ",", "encoding": "utf-16"} if form != "csv" else {}
        FRAME.to_csv(source, index=False, **dialect)
    xr.testing.assert_equal(sb.data.points(source, crs=28992), sb.data.points(FRAME, crs=28992))
    assert sb.data.points(source, crs=28992)["zinc"].rio.crs == "EPSG:28992"


def test_columns_named_y_or_site_keep_their_meaning():
    frame = FRAME.rename(columns={"x": "east", "y": "north", "zinc": "y"}).assign(
        site=["07", "b", "b"]
    )
    data = sb.data.points(frame, "east", "north")
    np.testing.assert_array_equal(data["y"], FRAME["zinc"])
    assert list(data["site"].values) == ["07", "b", "b"]
    np.testing.assert_allclose(
        pdist(positions(data.where(data["y"] > 4))), pdist(FRAME[["x", "y"]])
    )


def test_degrees_give_true_kilometres_across_the_date_line():
    lon, lat = [179.5, -179.2, 178.9], [-60.0, -60.5, -61.2]
    data = sb.data.points(pd.DataFrame({"lon": lon, "lat": lat}), "lon", "lat", "EPSG:4326")
    true = [
        pyproj.Geod(ellps="WGS84").inv(lon[a], lat[a], lon[b], lat[b])[2]
        for a, b in [(0, 1), (0, 2), (1, 2)]
    ]
    np.testing.assert_allclose(pdist(positions(data)), np.divide(true, 1000), rtol=1e-4)
    east, north, _ = positions(data)[1] - positions(data)[0]
    assert east > 0 > north


def test_dates_count_in_their_commonest_step():
    days = ["2006-07-01", "2006-07-08", "2006-07-15", "2006-08-05"]
    data = sb.data.points(pd.DataFrame({"x": 0, "y": range(4), "day": days}), time="day")
    clock = TimeScale.of(rows := Rows.over(data, ["site"]))
    assert (list(clock.steps(rows)), str(clock)) == ([0, 1, 2, 5], "7 days")


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (FRAME, {"x": "eastng"}, "no column"),
        (FRAME.assign(x=[1, np.nan, 2]), {}, "missing or not a number at 1 sites: 1"),
        (FRAME.assign(x=["1", "2 E", "2"]), {}, "'2 E'"),
        (FRAME.assign(x=[1, -9999, 2]), {}, "nodata"),
        (FRAME.assign(y=120.0), {"crs": 4326}, "x is longitude"),
        (FRAME.assign(day="01/02/2006"), {"time": "day"}, "ambiguous"),
        (FRAME.iloc[:0], {}, "no points"),
        (gpd.GeoDataFrame(geometry=[shapely.box(0, 0, 1, 1)]), {}, "not single points"),
        (gpd.GeoDataFrame(geometry=[shapely.Point(0, 0)], crs=4326), {"crs": 28992}, "to_crs"),
    ],
)
def test_bad_points_are_refused(source, options, message):
    with pytest.raises(sb.DataError, match=message):
        sb.data.points(source, **options)


def test_coordinates_that_distort_distances_are_warned_of():
    with pytest.warns(sb.DataWarning, match="look like degrees"):
        sb.data.points(FRAME.rename(columns={"x": "lon", "y": "lat"}), "lon", "lat")
    with pytest.warns(sb.DataWarning, match="stretches distances here by 100%"):
        sb.data.points(FRAME.assign(y=8_399_738.0), crs=3857)


def test_irregular_times_count_in_the_time_between_visits(rng):
    hours = np.repeat(np.arange(6) * 168.0, 5) + rng.uniform(0, 9, 30)
    rows = Rows.over(
        sb.data.points(pd.DataFrame({"x": np.tile(range(5), 6), "y": 0, "t": hours}), time="t"),
        ["site"],
    )
    assert TimeScale.of(rows).step == pytest.approx(168, abs=5)


@pytest.mark.parametrize("times", [[20060730, 20060731, 20060801], [200611, 200612, 200701]])
def test_packed_dates_are_not_taken_for_numbers(times):
    with pytest.warns(sb.DataWarning, match="was read as dates"):
        rows = Rows.over(sb.data.points(FRAME.assign(t=times), time="t"), ["site"])
    np.testing.assert_allclose(TimeScale.of(rows).steps(rows), [0, 1, 2], atol=0.05)


@pytest.mark.parametrize("mark", "-/")
def test_seasons_are_not_silently_months(mark):
    seasons = [f"{year}{mark}{year - 1999:02}" for year in (2001, 2002, 2003)]
    with pytest.warns(sb.DataWarning, match="look like seasons"):
        sb.data.points(FRAME.assign(t=seasons), time="t")
    for months in (["2001-02", "2001-03", "2001-04"], ["2001-02"] * 3):
        read = sb.data.points(FRAME.assign(t=months), time="t")
        np.testing.assert_array_equal(read["t"], np.array(months, "datetime64[M]"))
