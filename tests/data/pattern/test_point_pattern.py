import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from scipy.spatial.distance import pdist
from support import layer

import spatialbayes as sb
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.pattern.point_pattern import Pattern, sample
from spatialbayes.data.pattern.windows import Window
from spatialbayes.fitting import storage

BOX = (0, 4, 0, 3)
TABLE = pd.DataFrame({"x": [0, 1.5, 4], "y": [0, 1.0, 3], "tree size": [10, 2, 10], "other": 1})
VALUES = np.arange(12.0).reshape(3, 4)
ISLANDS = shapely.Point(0, 0).buffer(5).difference(shapely.box(0, 0, 2, 1)) | shapely.box(
    6, 0, 9, 1
)
UTM = "EPSG:32633"


def under_points(data, name):
    return sample(data[name].values, Cells.of(data), Pattern.of(data).xy)


def test_a_pattern_survives_subsetting_extension_and_saving(tmp_path):
    data = sb.data.pattern(TABLE, BOX, mark="tree size").isel(point=[0, 2])
    line = gpd.GeoSeries([shapely.LineString([(0, 0), (0, 3)])])
    data = data.assign(fault=sb.data.distance(line, like=data))
    storage.write(tmp_path / "fit.nc", xr.DataTree(), data, {})
    found = Pattern.of(storage.read(tmp_path / "fit.nc")[1])
    assert (found.mark, found.types, found.marks.tolist()) == ("tree size", ("2", "10"), [1, 1])
    assert found.window.bounds == (0, 0, 4, 3)
    assert dict(found.data.sizes) == {"point": 2, "y": 192, "x": 256}
    assert "other" not in found.data.variables
    np.testing.assert_allclose(under_points(found.data, "fault"), [1 / 128, 4 - 1 / 128])
    assert Pattern.of(found.with_points([[1, 1]], [0]).data).marks.tolist() == [0]
    assert Pattern.of(sb.data.pattern(TABLE[:0], BOX)).xy.shape == (0, 2)


@pytest.mark.parametrize(
    "turn",
    [lambda a: a, lambda a: a[::-1], lambda a: a.T, lambda a: a[:, ::-1].expand_dims("band")],
)
def test_the_pixel_rule_holds_in_any_layout(turn):
    data = sb.data.pattern(TABLE, BOX, xr.Dataset({"a": turn(layer(VALUES))}))
    assert under_points(data, "a").tolist() == [0, 1, 11]
    places, grid = np.array([[1, 2], [4.01, 1], [np.nan, 1]]), Cells.of(data)
    np.testing.assert_equal(sample(data["a"].values, grid, places), [5, np.nan, np.nan])
    assert sample(data["a"].values.astype(str), grid, places).tolist() == ["5.0", None, None]


def test_a_window_with_a_hole_and_an_island_agrees_with_shapely(rng):
    window = Window(ISLANDS)
    xy = window.uniform(20_000, rng)
    exact = shapely.distance(shapely.points(xy), ISLANDS.boundary)
    assert window.contains(xy).all()
    assert window.contains(np.array([[1, 0.5], [1, 1], [5.5, 0.5]])).tolist() == [0, 1, 0]
    np.testing.assert_allclose(window.edge_distance(xy), exact, atol=1e-12)
    assert np.mean(xy[:, 0] > 6) == pytest.approx(3 / window.area, abs=0.005)
    assert np.mean(exact > 0.7) == pytest.approx(window.eroded(0.7).area / window.area, abs=0.012)
    assert Window(shapely.box(0, 0, 4, 3)).eroded(1).bounds == (1, 1, 3, 2)
    with pytest.raises(sb.DataError, match="smaller distance"):
        window.eroded(3)


def test_degrees_across_the_date_line_become_kilometres():
    table = pd.DataFrame({"x": [179, -179.5, 179.3], "y": [61.2, 60.5, 62]})
    classes = layer(10 * np.arange(16).reshape(4, 4), corner=(178.1, 59.1), crs=4326)
    covariates = {"soil": classes, "town": shapely.Point(-179.5, 60.5)}
    data = sb.data.pattern(table, (179, -179, 60, 62), covariates, crs=4326)
    found, globe = Pattern.of(data), pyproj.Geod(ellps="WGS84")
    azimuth, _, metres = globe.inv(179, 61.2, -179.5, 60.5)
    outline = shapely.box(179, 60, 181, 62).segmentize(0.01)
    assert pdist(found.xy)[0] == pytest.approx(metres / 1e3, rel=1e-4)
    assert found.window.area == pytest.approx(
        abs(globe.geometry_area_perimeter(outline)[0]) / 1e6, rel=1e-4
    )
    assert under_points(data, "soil").tolist() == [80, 60, 90]
    assert set(np.unique(data["soil"].fillna(0))) <= set(classes.values.ravel())
    assert under_points(data, "town")[0] == pytest.approx(metres / 1e3, abs=1)
    assert sb.patterns.directions(data, (179, 61.2))["bearing"][0] == pytest.approx(azimuth)


def test_files_in_other_systems_come_to_the_points(tmp_path):
    shapes = gpd.GeoSeries.from_xy([500_100, 500_900], [100, 100], crs=UTM)
    halves = [shapely.box(500_000 + k, 0, 500_600 + k, 1000) for k in (0, 400)]
    gpd.GeoSeries(halves, crs=UTM).to_crs(3857).to_file(tmp_path / "window.gpkg")
    shapes[:1].to_crs(4326).to_file(tmp_path / "well.geojson")
    side = layer([[1, 2], [1, 2]], 0.02, (14.9845, -0.01), 4326)
    covariates = {"side": side, "well": tmp_path / "well.geojson"}
    data = sb.data.pattern(shapes, tmp_path / "window.gpkg", covariates)
    assert Pattern.of(data).window.area == pytest.approx(1e6, rel=1e-4)
    assert under_points(data, "side").tolist() == [1, 2]
    np.testing.assert_allclose(under_points(data, "well"), [0, 800], atol=4)


def test_repairs_and_assumptions_are_announced():
    bow = shapely.Polygon([(0, 0), (4, 4), (4, 0), (0, 4)])
    with pytest.warns(sb.DataWarning, match="repaired"):
        assert Pattern.of(sb.data.pattern([[0.5, 2]], bow)).window.area == 8
    with pytest.warns(sb.DataWarning, match="miss 3 of the 15 cells"):
        assert sb.data.pattern(TABLE, (0, 5, 0, 3), {"a": layer(VALUES)})["a"][:, 4].isnull().all()
    with pytest.warns(sb.DataWarning, match="state no CRS"):
        assert sb.data.pattern(TABLE, BOX, {"a": layer(VALUES, crs=UTM)})["a"].rio.crs == UTM


def test_repeated_coordinates_need_a_choice():
    table = TABLE.iloc[[0, 0, 0, 1, 2, 2]]
    with pytest.raises(sb.DataError, match="3 of 6 points repeat.*duplicates="):
        sb.data.pattern(table, BOX)
    with pytest.warns(sb.DataWarning, match="3 of 6"):
        dropped, moved, again = (
            Pattern.of(sb.data.pattern(table, BOX, mark="tree size", duplicates=rule))
            for rule in ("drop", "jitter", "jitter")
        )
    assert dropped.marks.tolist() == [1, 0, 1]
    assert pdist(moved.xy).min() > 0
    assert np.abs(moved.xy - table[["x", "y"]].values).max() < pdist(dropped.xy).min() / 2
    np.testing.assert_array_equal(moved.xy, again.xy)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"window": (0, 3, 0, 3)}, r"outside the window: rows 2, at \(4, 3\)"),
        ({"window": (0, 0, 4, 3)}, "The order is"),
        ({"window": None}, "window must be"),
        ({"window": shapely.LineString([(0, 0), (1, 1)])}, "no polygons"),
        ({"window": (-180, 180, 0, 3), "crs": 4326}, "too much for one plane"),
        ({"mark": "tree sise"}, "Did you mean 'tree size'"),
        ({"mark": "x"}, "is taken"),
        ({"source": TABLE.assign(m=["a", None, "b"]), "mark": "m"}, "missing in rows 1"),
        ({"source": pd.DataFrame({"x": 1, "y": 1, "m": range(11)}), "mark": "m"}, "Bin them"),
        ({"source": TABLE.assign(x=[0, np.inf, 1])}, "not a number"),
        ({"covariates": {"a": layer(VALUES, corner=(50, 50))}}, "little or none"),
        ({"covariates": {"a": layer(np.where(VALUES, VALUES, -9999))}}, "'a' holds -9999"),
        ({"covariates": "dem.tif"}, "name its layers"),
        ({"duplicates": "jiter"}, "Did you mean 'jitter'"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(sb.DataError, match=message):
        sb.data.pattern(**{"source": TABLE, "window": BOX} | change)


def test_other_things_are_not_patterns():
    for other in (TABLE, sb.data.points(TABLE), sb.data.pattern(TABLE, BOX).isel(point=0)):
        with pytest.raises(sb.DataError, match="pattern"):
            Pattern.of(other)
