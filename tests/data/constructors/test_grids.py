import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from hypothesis import given, strategies as st
from support import frame, layer

import spatialbayes as sb
from spatialbayes.data.geometry.cells import Cells

UTM, CORNER = "EPSG:32631", (500_000, 5_000_000)
VALUES = np.arange(24.0).reshape(4, 6)


def test_declared_nodata_is_masked_and_undeclared_is_caught(tmp_path):
    holed = layer(np.where(VALUES == 7, -9999, VALUES), crs=UTM)
    holed.rio.write_nodata(-9999).rio.to_raster(tmp_path / "a.tif")
    for source in (tmp_path / "a.tif", holed.rio.write_nodata(-9999), holed.where(holed >= 0)):
        np.testing.assert_array_equal(
            sb.data.grid({"a": source})["a"], np.where(VALUES == 7, np.nan, VALUES)
        )
    for value in (-9999, -3.4e38):
        with pytest.raises(sb.DataError, match="'height' holds"):
            sb.data.grid({"height": holed.where(holed >= 0, value)})


@pytest.mark.parametrize(
    "rearrange",
    [
        lambda a: a[::-1],
        lambda a: a.T,
        lambda a: a.rename(y="lat", x="lon"),
        lambda a: a.expand_dims(band=[1]),
    ],
)
def test_layout_does_not_change_the_value_at_a_place(rearrange):
    plain = layer(VALUES, crs="EPSG:4326")
    np.testing.assert_array_equal(sb.data.grid({"a": plain, "b": rearrange(plain)})["b"], VALUES)


def test_resampling_keeps_classes_and_conserves_counts(rng):
    target = layer(np.zeros((12, 14)), 130, (CORNER[0] - 250, CORNER[1] - 250), UTM)
    classes = layer(rng.choice([1, 5, 9], (10, 10)), 100, CORNER, UTM)
    people = layer(rng.poisson(30, (10, 10)), 100, CORNER, UTM)
    degrees = classes.rio.reproject("EPSG:4326", nodata=np.nan)
    grid = sb.data.grid(
        {"use": degrees, "people": people}, target, kinds={"use": "class", "people": "count"}
    )
    assert set(np.unique(grid["use"].fillna(1))) == {1, 5, 9}
    assert grid["people"].sum() == pytest.approx(people.sum())
    with pytest.warns(sb.DataWarning, match="'use' is on another grid"):
        sb.data.grid({"use": classes}, target)
    with pytest.raises(sb.DataError, match="none for 'use'"):
        sb.data.grid({"use": layer(VALUES)}, target)


def test_cell_areas_in_degrees_are_true():
    height, width = Cells.of(layer(np.zeros((3, 3)), 0.1, (10, 60), "EPSG:4326")).steps()
    true = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shapely.box(10, 60, 10.1, 60.1))[0]
    assert height[0, 0] * width[0, 0] == pytest.approx(true, rel=1e-5)


@pytest.mark.parametrize(
    ("how", "expected"),
    [
        ("mean", [1.0, 7 / 3]),
        ("sum", [4, 7]),
        ("count", [3, np.nan]),
        ("valid", [4, 3]),
        ("majority", [1, 3]),
    ],
)
def test_coarsening(how, expected):
    coarse = sb.data.coarsen(layer([[0, 1, 3, 3], [1, 2, np.nan, 1]]), 2, how)
    np.testing.assert_allclose(coarse, [expected])
    np.testing.assert_allclose(coarse["x"], [1, 3])


@given(st.floats(-2, 2), st.floats(-2, 2))
def test_a_plane_has_its_slope_everywhere_on_oblong_cells(east, north):
    y, x = xr.DataArray(np.arange(4.0) * 30, dims="y"), xr.DataArray(np.arange(5.0) * 10, dims="x")
    plane = (north * y + east * x).assign_coords(y=y, x=x)
    np.testing.assert_allclose(
        sb.data.slope(plane), np.degrees(np.arctan(np.hypot(east, north))), atol=1e-9
    )


def test_slope_matches_terra(reference):
    known = reference("olinda")["slope"]["cells"]
    slope = sb.data.slope(sb.datasets.path("olinda") / "dem.tif").values
    np.testing.assert_allclose(slope[known["row"], known["col"]], known["slope_degrees"], rtol=1e-6)


def test_distance_in_the_plane_and_across_the_date_line():
    road = gpd.GeoSeries([shapely.LineString([(0, -5), (0, 9)])])
    np.testing.assert_allclose(sb.data.distance(road, layer(VALUES))[2], np.arange(6) + 0.5)
    town = gpd.GeoSeries([shapely.Point(-179.5, 0.5)], crs="EPSG:4326")
    far = sb.data.distance(town, layer(VALUES[:, :2], 1, (178, 0), "EPSG:4326"))
    np.testing.assert_allclose(far[0], [222.63, 111.31], rtol=1e-3)


@given(st.floats(0, 4), st.floats(0, 2), st.floats(0.01, 2), st.floats(0.01, 2))
def test_overlaps_add_up_to_the_polygon(left, bottom, width, height):
    areas = sb.data.areas(frame({"a": (left, bottom, left + width, bottom + height)}))
    data = sb.data.overlay(areas, sb.data.grid({"a": layer(VALUES)}))
    assert data["overlap_fraction"].sum() == pytest.approx(width * height, rel=1e-6)


def test_majority_rule_gives_each_pixel_to_one_area_and_loses_none():
    boxes = {"big": (0, 0, 2.7, 2), "next": (2.7, 0, 5, 2), "tiny": (5, 0, 5.2, 0.2)}
    with pytest.warns(sb.DataWarning, match="majority of no pixel: 'tiny'"):
        data = sb.data.overlay(
            sb.data.areas(frame(boxes), id="code"), sb.data.grid({"a": layer(VALUES)}), "majority"
        )
    assert data["overlap_area"].to_pandas().value_counts().to_dict() == {
        "big": 6,
        "next": 4,
        "tiny": 1,
    }


def test_areas_off_the_grid_are_reported():
    grid = sb.data.grid({"a": layer(VALUES)})
    with pytest.warns(sb.DataWarning, match="partly off the grid.*50%"):
        sb.data.overlay(sb.data.areas(frame({"a": (5, 0, 7, 1)})), grid)
    with pytest.raises(sb.DataError, match="wholly off the grid"):
        sb.data.overlay(sb.data.areas(frame({"a": (15, 0, 17, 1)})), grid)


def test_overlay_across_the_date_line():
    areas = sb.data.areas(
        frame({"west": (179, 0, 180, 1), "east": (-180, 0, -178, 1)}, "EPSG:4326"), id="code"
    )
    data = sb.data.overlay(areas, sb.data.grid({"a": layer(VALUES, 1, (178, 0), "EPSG:4326")}))
    assert list(data["overlap_x"].values) == [179.5, 180.5, 181.5]
    assert sb.data.graph(data).n_edges == 2


def test_olinda_is_built_from_its_raw_layers(olinda):
    with xr.open_dataarray(sb.datasets.path("olinda") / "landsat.tif", engine="rasterio") as image:
        red, infrared = image.values[2:4, 40:44, 80:84].astype(float)
    assert olinda["vegetated"][10, 20] == np.sum((infrared - red) / (infrared + red) > 0.2)
    assert (olinda.sizes["area"], int(olinda["residents"].sum())) == (470, 377_779)


def test_relief_by_blocks_and_on_another_grid():
    heights = layer([[0, 1, 3, 9, np.nan, np.nan], [5, 2, np.nan, 4, np.nan, np.nan]])
    blocks = sb.data.relief(heights, 2)
    np.testing.assert_array_equal(blocks, [[5, 6, np.nan]])
    np.testing.assert_array_equal(sb.data.relief(heights, blocks), blocks)
    with pytest.raises(sb.DataError, match="several elevations per cell"):
        sb.data.relief(heights, heights)
