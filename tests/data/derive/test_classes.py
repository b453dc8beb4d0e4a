import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from support import layer

import spatialbayes as sb
from spatialbayes.data.derive.classes import Classes, derive, predictors
from spatialbayes.data.geometry.cells import Cells

COVER = np.array([[1, 1, 2, 2, 2], [1, np.nan, 2, 7, 2], [2, 2, 2, 2, 2], [2, 2, 1, 2, 2]])
NAMED = {"built": 7, "forest": 1, "farm": 2}
SHAPES = array_shapes(min_dims=2, max_dims=2, min_side=2, max_side=9)
MAPS = arrays(float, SHAPES, elements=st.sampled_from([1, 2, 2, 2, np.nan])).filter(
    lambda values: (values == 1).any()
)


def placed(values, y, x, crs=None):
    result = xr.DataArray(values, {"y": y, "x": x}, ("y", "x"))
    return result.rio.write_crs(crs) if crs else result


def shortest(cover, measure):
    x, y = np.meshgrid(cover["x"], cover["y"])
    inside = cover.values == 1
    lengths = measure(*np.broadcast_arrays(x[..., None], y[..., None], x[inside], y[inside]))
    return np.where(cover.isnull(), np.nan, lengths.min(axis=-1))


def geodesic(*ends):
    return pyproj.Geod(ellps="WGS84").inv(*ends)[2] / 1000


@given(MAPS, st.sampled_from([-30, 1e-3, 7]), st.sampled_from([-10, 7, 1e5]))
def test_plane_distances_match_brute_force(values, height, width):
    cover = placed(values, height * np.arange(len(values)), width * np.arange(values.shape[1]))
    expected = shortest(cover, lambda x, y, u, v: np.hypot(x - u, y - v))
    np.testing.assert_allclose(predictors(cover)["distance_to_1"], expected)


@given(MAPS, st.sampled_from([-0.01, -2]), st.sampled_from([-3, 0.02, 5]), st.floats(-60, 89))
def test_distances_across_the_date_line_match_geodesics(values, height, width, top):
    x = (179.99 + width * np.arange(values.shape[1]) + 180) % 360 - 180
    cover = placed(values, top + height * np.arange(len(values)), x, "EPSG:4326")
    found = predictors(cover)["distance_to_1"]
    np.testing.assert_allclose(found, shortest(cover, geodesic), rtol=2e-5)
    assert found.attrs["units"] == "km"


def test_distances_go_round_the_globe_and_over_the_poles(rng):
    values = np.where(rng.random((37, 72)) < 0.004, 1, 2)
    cover = placed(values, np.linspace(90, -90, 37), np.arange(-177.5, 180, 5), "EPSG:4326")
    np.testing.assert_allclose(
        predictors(cover)["distance_to_1"], shortest(cover, geodesic), rtol=1e-3, atol=1e-6
    )


@given(MAPS, st.sampled_from([3, 5, 7, 41]))
def test_counts_match_brute_force(values, window):
    rows, columns = np.indices(values.shape)
    expected = np.full(values.shape, np.nan)
    for row, column in np.argwhere(~np.isnan(values)):
        apart = np.maximum(abs(rows - row), abs(columns - column))
        expected[row, column] = np.sum(values[(apart > 0) & (apart <= window // 2)] == 1)
    np.testing.assert_array_equal(
        predictors(layer(values), neighbourhood=window)["count_of_1"], expected
    )


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:32631"])
def test_layout_and_nodata_convention_do_not_change_a_place(crs, tmp_path):
    plain = layer(COVER, 0.5, (10, 50), crs)
    expected = predictors(plain, classes=NAMED)
    assert expected.rio.crs == crs
    coded = plain.fillna(255).astype("uint8").rio.write_nodata(255)
    coded.rio.to_raster(tmp_path / "cover.tif")
    for source in (
        plain[::-1, ::-1],
        plain[[2, 0, 3, 1]].T,
        plain.rename(y="lat", x="lon").expand_dims(band=[1]),
        coded,
        tmp_path / "cover.tif",
    ):
        xr.testing.assert_allclose(
            predictors(source, classes=NAMED).reindex_like(expected).reset_coords(drop=True),
            expected.reset_coords(drop=True),
        )


def test_a_skipped_column_is_as_wide_as_a_masked_one():
    plain = layer(COVER)
    kept = {"x": [0, 2, 3, 4]}
    masked = predictors(plain.where(plain["x"] != plain["x"][1]))
    xr.testing.assert_allclose(predictors(plain.isel(kept)), masked.isel(kept))


def test_the_legend_joins_layers_and_names():
    assert Classes.of([layer(COVER), layer([[4, 1]])]).names == ("1", "2", "4", "7")
    classes = Classes.of([layer(COVER)], NAMED | {"water": 0})
    assert classes == Classes((0, 1, 2, 7), ("water", "forest", "farm", "built"))
    assert classes.position("built") == classes.position(np.uint8(7)) == 3
    positions = classes.positions(layer(COVER).T)
    assert positions.dtype == np.int8
    assert positions[1].tolist() == [1, -1, 2, 3, 2]
    grid = Cells.of(layer(COVER))
    assert np.nanmax(derive("count_of_water", positions, classes, grid, 3)) == 0
    with pytest.raises(sb.DataError, match="no cell of class 'water'"):
        derive("distance_to_water", positions, classes, grid, 3)
    with pytest.raises(sb.DataError, match="Did you mean 'count_of_farm'"):
        derive("count_farm", positions, classes, grid, 3)
    with pytest.raises(sb.DataError, match="Did you mean 'forest'"):
        classes.position("forrest")
    with pytest.raises(sb.DataError, match="holds 9, but"):
        classes.positions(layer([[1, 9]]))


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (COVER / 2, {}, "not whole numbers"),
        ([[1, 2, np.inf]], {}, "not whole numbers"),
        (np.arange(21).reshape(3, 7), {}, "21 different values"),
        (COVER * np.nan, {}, "only nodata"),
        (np.nan_to_num(COVER, nan=-9999), {}, "not declared"),
        (np.nan_to_num(COVER), {"classes": NAMED}, "holds 0, but.*nodata"),
        (COVER, {"classes": NAMED | {"wood": 1}}, "'forest' and 'wood' both"),
        (COVER, {"classes": {1: "forest"}}, "Map each name"),
        (COVER, {"classes": ["forest"]}, "Map each name"),
        (COVER, {"neighbourhood": 4}, "odd"),
        (COVER, {"neighbourhood": 1}, "at least 3"),
    ],
)
def test_bad_maps_and_options_are_refused(values, options, message):
    with pytest.raises(sb.DataError, match=message):
        predictors(layer(values), **options)
