import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import ndimage
from support import frame, layer

import spatialbayes as sb
from spatialbayes.data.derive import drainage

Y, X = (
    xr.DataArray(step * np.arange(-10, 11), {name: step * np.arange(-10, 11)}, name)
    for name, step in (("y", 30.0), ("x", 20.0))
)
HOLE = (Y == 90) & (X == -80)
DERIVED = [sb.data.slope, sb.data.southness, sb.data.curvature, sb.data.wetness]
ROUGH = arrays(
    float,
    array_shapes(min_dims=2, max_dims=2, max_side=10),
    elements=st.sampled_from([-1, 0, 0, 1, 2, 3, 5, 8, np.nan]),
    fill=st.nothing(),
)


@pytest.mark.parametrize("aspect", [0, 30, 90, 180, 250])
def test_southness_of_a_plane(aspect):
    angle = np.radians(aspect)
    plane = (-0.1 * (Y * np.cos(angle) + X * np.sin(angle))).where(~HOLE)
    expected = np.where(HOLE, np.nan, np.cos(angle - np.pi))
    np.testing.assert_allclose(sb.data.southness(plane), expected, atol=1e-12)


def test_flat_ground_faces_nowhere_and_drains():
    flat = layer(np.zeros((7, 7)))
    assert (sb.data.southness(flat) == 0).all()
    assert (sb.data.curvature(flat) == 0).all()
    assert sb.data.wetness(flat)[3, 3] == pytest.approx(np.log(1 / 0.001))


def test_a_dome_has_its_curvature_at_the_summit_and_at_the_edges():
    dome = (-1e-3 * (Y**2 + X**2)).where(~HOLE)
    for kind, value in {"plan": 2e-3, "profile": 2e-3, "total": 4e-3}.items():
        np.testing.assert_allclose(sb.data.curvature(dome, kind), np.where(HOLE, np.nan, value))


def test_a_trough_at_an_angle_bends_only_down_the_slope():
    trough = 1e-3 * (0.6 * Y + 0.8 * X + 1000) ** 2
    np.testing.assert_allclose(sb.data.curvature(trough, "profile")[1:-1, 1:-1], -2e-3)
    np.testing.assert_allclose(sb.data.curvature(trough)[1:-1, 1:-1], 0, atol=1e-12)


def test_a_cone_bends_only_along_the_contour():
    radius = np.hypot(Y + 1000, X - 700)
    np.testing.assert_allclose(sb.data.curvature(-0.3 * radius), 0.3 / radius, rtol=0.06)
    np.testing.assert_allclose(sb.data.curvature(-0.3 * radius, "profile"), 0, atol=1e-5)


def test_the_catchment_on_a_plane_is_the_length_of_the_slope_above():
    rows, columns = np.indices((21, 21)) + 1
    for north, east, length in [
        (-0.1, 0, 30 * rows),
        (0, -0.2, 20 * columns),
        (-0.3, -0.2, np.hypot(30, 20) * np.minimum(rows, columns)),
    ]:
        found = sb.data.wetness(north * Y + east * X).values
        expected = np.log(length / np.hypot(north, east))
        # Two corners have no neighbour on either side along the flow.
        np.testing.assert_allclose(found[1:-1, 1:-1], expected[1:-1, 1:-1])


def test_a_pit_passes_water_on_and_nodata_swallows_it():
    pit = (Y == 90) & (X == 0)
    valley = 0.1 * Y + 0.5 * abs(X)
    plain, pitted, holed = (
        float(sb.data.wetness(ground).sel(y=0, x=0))
        for ground in (valley, valley - 50 * pit, valley.where(~pit))
    )
    assert pitted == pytest.approx(plain)
    assert holed < plain - 1


@given(ROUGH)
def test_filling_reaches_the_spill_level_and_all_water_leaves(heights):
    present = ~np.isnan(heights)
    spill = np.where(present, np.inf, -np.inf)
    for _ in range(heights.size):
        lowest = ndimage.minimum_filter(spill, 3, mode="constant", cval=-np.inf)
        spill = np.where(present, np.maximum(heights, lowest), -np.inf)
    filled, order = drainage.fill(heights)
    np.testing.assert_allclose(filled[present], spill[present], atol=1e-12)
    area = 1.0 + np.arange(heights.size).reshape(heights.shape)
    receiver, _ = drainage.receivers(filled, area / 30, np.full(area.shape, 30.0))
    outlets = present & (receiver < 0)
    assert drainage.accumulate(area, receiver, order)[outlets].sum() == area[present].sum()
    assert not (outlets & ndimage.binary_erosion(present, np.ones((3, 3)))).any()


@pytest.mark.parametrize("derived", DERIVED)
def test_layout_does_not_change_the_value_at_a_place(derived, rng):
    values = np.where(rng.random((9, 8)) < 0.1, np.nan, rng.integers(0, 4, (9, 8)))
    plain = layer(values, 0.001, (10, 60), "EPSG:4326")
    expected = derived(plain)
    assert expected.rio.crs == plain.rio.crs
    np.testing.assert_array_equal(expected.isnull(), np.isnan(values))
    for other in (plain[::-1], plain[:, ::-1].T, plain.fillna(-9999).rio.write_nodata(-9999)):
        np.testing.assert_allclose(derived(other).reindex_like(plain), expected, atol=1e-12)
    kept = {"x": [0, 1, 2, 4, 5, 6, 7]}
    masked = derived(plain.where(plain["x"] != plain["x"][3]))
    np.testing.assert_allclose(derived(plain.isel(kept)), masked.isel(kept), atol=1e-12)


@pytest.mark.parametrize("derived", DERIVED)
def test_degrees_across_the_date_line_agree_with_metres(derived, rng):
    step, globe = 1e-4, pyproj.Geod(ellps="WGS84")
    height, width = globe.inv(0, 60, 0, 60 + step)[2], globe.inv(0, 60, step, 60)[2]
    values, index = rng.normal(size=(8, 8)), np.arange(8) - 3.5
    metres = xr.DataArray(values, {"y": height * index, "x": width * index})
    degrees = xr.DataArray(values, {"lat": 60 + step * index, "lon": step * index % 360 - 180})
    np.testing.assert_allclose(derived(degrees), derived(metres), rtol=1e-3, atol=1e-4)


def test_bad_input_is_refused():
    with pytest.raises(sb.DataError, match="Did you mean 'profile'"):
        sb.data.curvature(Y + X, "profil")
    with pytest.raises(sb.DataError, match="infinite in 1 cells"):
        sb.data.wetness((Y + X).where(~HOLE, np.inf))


def test_heights_in_feet_keep_their_unit_when_coarsened_or_exported(tmp_path):
    ramp = layer(np.tile(10.0 * np.arange(12), (12, 1)), 30, (5e5, 4e6), "EPSG:32631")
    ramp, path = ramp.assign_attrs(units="ft"), tmp_path / "two.tif"
    sb.export(xr.Dataset({"plain": ramp.drop_attrs(deep=False), "feet": ramp}), path)
    for heights, metres in [
        (sb.data.coarsen(ramp, 2), 0.3048),
        (sb.data.raster(path, band=2), 0.3048),
        (sb.data.raster(path, band=1), 1.0),
    ]:
        np.testing.assert_allclose(sb.data.slope(heights), np.degrees(np.arctan(metres / 3)))


@pytest.mark.parametrize("crs", ["EPSG:32631", "EPSG:32631+8228"])
def test_heights_converted_by_hand_give_no_silent_slope(crs):
    ramp = layer(np.tile(10.0 * np.arange(12), (12, 1)), 30, (5e5, 4e6), crs)
    ramp = ramp if "+" in crs else ramp.assign_attrs(units="ft")
    read, truth = sb.data.raster(ramp), np.degrees(np.arctan(0.3048 / 3))
    for feet in (read, sb.data.coarsen(ramp, 2), sb.data.grid({"dem": ramp})["dem"]):
        for metres in (feet * 0.3048, sb.data.coarsen(feet * 0.3048, 2)):
            with pytest.warns(sb.DataWarning, match=r"assign_attrs\(units='m'\)"):
                sb.data.slope(metres)
            np.testing.assert_allclose(sb.data.slope(metres.assign_attrs(units="m")), truth)
        for same in (feet, feet + 50, feet.isel(x=slice(None, -2))):
            np.testing.assert_allclose(sb.data.slope(same), truth)


def test_coarsened_classes_are_still_not_averaged(rng):
    use = layer(rng.integers(1, 5, (8, 20)), 0.5).assign_attrs(kind="class")
    with pytest.raises(sb.DataError, match="holds classes"):
        sb.data.extract(sb.data.areas(frame()), {"use": sb.data.coarsen(use, 2, "majority")})
