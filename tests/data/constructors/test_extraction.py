import json
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from support import frame, layer

import spatialbayes as sb
from spatialbayes import recipes
from spatialbayes.data.read import windows

VALUES = np.arange(24.0).reshape(4, 6)


def sites(x, y, crs=None):
    return sb.data.points(pd.DataFrame({"x": x, "y": y}), crs=crs)


def test_points_in_another_crs_get_terras_values(reference, monkeypatch):
    monkeypatch.setattr(windows, "_WINDOW", 16)
    known, dem = reference("olinda")["slope"]["cells"], sb.datasets.path("olinda") / "dem.tif"
    places = gpd.points_from_xy(known["x"], known["y"], crs=sb.data.raster(dem).rio.crs)
    points = sb.data.points(gpd.GeoDataFrame(geometry=places).to_crs(4326))
    found = sb.data.extract(points, {"height": dem, "slope": sb.data.slope(dem)})
    np.testing.assert_array_equal(found["height"], known["elevation"])
    np.testing.assert_allclose(found["slope"], known["slope_degrees"], 1e-6)
    np.testing.assert_array_equal(sb.data.extract(points, dem)["dem"], known["elevation"])


@pytest.mark.parametrize(("name", "file", "band"), [("dem", "dem", 1), ("infrared", "landsat", 4)])
def test_olinda_equals_terra(name, file, band):
    """olinda_terra.R made the values."""
    known = json.loads(Path(__file__).with_name("olinda_terra.json").read_text())
    folder = sb.datasets.path("olinda")
    values, tracts = (
        sb.data.raster(folder / f"{file}.tif", band),
        gpd.read_file(folder / "tracts.gpkg"),
    )
    with pytest.warns(sb.DataWarning, match="1 off the raster"):
        found = sb.data.extract(
            sites(known["points"]["lon"], known["points"]["lat"], tracts.crs), {name: values}
        )
    np.testing.assert_array_equal(found[name], np.array(known["points"][name], float))

    known = known["tracts"]
    areas = sb.data.areas(tracts).isel(area=known["row"])
    layers = {"mean": values, "sum": values, "majority": values // 10}
    found = sb.data.extract(areas, layers, {how: how for how in layers})
    for how in layers:
        np.testing.assert_allclose(found[how], known[name][how], 1e-6)


def test_tracts_match_a_direct_intersection():
    folder = sb.datasets.path("olinda")
    tracts = gpd.read_file(folder / "tracts.gpkg")[:8]
    with rasterio.open(folder / "dem.tif") as file:
        values, (rows, across) = file.read(1).ravel(), np.indices(file.shape).reshape(2, -1)
        boxes = shapely.box(
            *file.transform * (across, rows + 1), *file.transform * (across + 1, rows)
        )
        shapes = tracts.to_crs(file.crs).geometry
    shares = (
        np.array([shapely.area(shapely.intersection(s, boxes)) for s in shapes]) / boxes[0].area
    )
    layers = dict.fromkeys(("mean", "sum"), folder / "dem.tif")
    found = sb.data.extract(sb.data.areas(tracts), layers, {"sum": "sum"})
    np.testing.assert_allclose(found["sum"], shares @ values, 1e-6)
    np.testing.assert_allclose(found["mean"], shares @ values / shares.sum(axis=1), 1e-6)


def test_points_off_the_raster_or_on_nodata_are_counted():
    holed = {"a": layer(np.where(VALUES == 0, np.nan, VALUES))}
    with pytest.warns(sb.DataWarning, match="3 of 6 points.*2 off the raster and 1 on nodata"):
        found = sb.data.extract(sites([0.5, 7, -1, 6, 2, 0], [0.5, 1, 1, 4, 2, 1.5]), holed)
    np.testing.assert_array_equal(found["a"], [np.nan, np.nan, np.nan, 23, 8, 6])
    with pytest.raises(sb.DataError, match="All 2 points lie off"):
        sb.data.extract(sites([9, 8], [1, 1]), holed)
    with pytest.raises(sb.DataError, match="already have 'a'"):
        sb.data.extract(found, holed)


def test_counts_are_conserved_and_classes_are_kept():
    boxes = {"a": (0, 0, 2.3, 4), "tiny": (2.3, 0, 2.4, 4), "c": (2.4, 0, 6, 4)}
    areas = sb.data.areas(frame(boxes), id="code")
    layers = {"people": layer(VALUES), "use": layer(np.tile([1, 1, 9, 5, 5, 9], (4, 1)))}
    grid = sb.data.grid(layers, kinds={"use": "class"})
    found = sb.data.extract(areas, grid, {"people": "sum", "use": "majority"})
    assert found["people"].sum() == pytest.approx(VALUES.sum())
    assert list(found["use"]) == [1, 9, 5]
    with pytest.raises(sb.DataError, match="holds classes"):
        sb.data.extract(areas, grid)
    with pytest.warns(sb.DataWarning, match="partly off.*50%"):
        sb.data.extract(sb.data.areas(frame({"a": (5, 0, 7, 1)})), grid[["people"]])


def test_a_mean_in_degrees_weighs_cells_by_their_true_area():
    area = sb.data.areas(frame({"a": (0, 0, 30, 60)}, "EPSG:4326"))
    found = sb.data.extract(area, {"a": layer([[0], [1]], 30, crs="EPSG:4326")})
    assert found["a"].item() == pytest.approx(1 - 0.5 / np.sin(np.pi / 3), abs=0.003)


def test_text_layers_stay_text():
    table = pd.DataFrame({"x": [0, 1, 0, 1], "y": [0, 0, 1, 1], "soil": list("abca")})
    assert list(sb.data.extract(sites([1, 0], [0, 1]), sb.data.grid(table))["soil"]) == ["b", "c"]


def test_a_recipe_extracts(tmp_path):
    layer(VALUES, 30, (5e5, 4e6), "EPSG:32633").rio.to_raster(tmp_path / "a.tif")
    (tmp_path / "p.csv").write_text("x,y,v\n500010,4000010,1\n500040,4000040,2\n")
    table = {"points": {"source": "p.csv", "crs": 32633}, "extract": {"grid": {"a": "a.tif"}}}
    assert list(recipes._dataset(table, tmp_path)["a"]) == [0, 7]
