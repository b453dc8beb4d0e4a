import json
import tempfile
from pathlib import Path

import geopandas as gpd
import h5netcdf
import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from affine import Affine
from hypothesis import given, strategies as st
from scipy.spatial.distance import pdist
from support import frame, layer

import spatialbayes as sb
from spatialbayes.data import columns, stored
from spatialbayes.data.geometry import lattice
from spatialbayes.data.read import netcdf
from spatialbayes.data.rows import AREAS, SITES, Rows
from spatialbayes.data.space import Space
from spatialbayes.fitting import storage
from spatialbayes.landcover.imagery.images import Image

CASES = Path(__file__).parent / "rasters"
NORTH_UP = Affine(30, 0, 500_000, 0, -30, 4_000_000)


def write(path, values, transform=NORTH_UP, mask=None, nodata=None, **properties):
    count, height, width = values.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, "EPSG:32633", transform, values.dtype, nodata
    ) as file:
        file.write(values)
        for key, value in properties.items():
            setattr(file, key, value)
        if mask is not None:
            file.write_mask(mask)
    return path


def pixels(source):
    return next(Image(source, background=False).blocks())[1]


def test_a_packed_raster_has_its_real_values_wherever_it_enters(tmp_path):
    known = sb.data.raster(CASES / "packed.tif")
    assert known[0, 0] == pytest.approx(0.1)
    for options in ({}, {"masked": True}, {"mask_and_scale": True}, {"chunks": 2}):
        opened = rioxarray.open_rasterio(CASES / "packed.tif", **options)
        new = opened.to_dataset(name="a")
        sb.export(new, tmp_path / "out.tif")
        for found in (opened, tmp_path / "out.tif"):
            np.testing.assert_allclose(sb.data.raster(found), known, 1e-6)
        np.testing.assert_allclose(columns.variable(lattice.prepare(new), "a"), known, 1e-6)
        np.testing.assert_allclose(pixels(opened)[0], known, 1e-6)


def test_a_scale_is_not_applied_twice():
    opened = rioxarray.open_rasterio(CASES / "packed.tif", masked=True)
    with xr.set_options(keep_attrs=True), pytest.warns(sb.DataWarning, match="already scaled"):
        assert sb.data.raster(opened * 1e-4)[0, 0] == pytest.approx(0.1)


@pytest.mark.filterwarnings("ignore:.* differ across bands")
def test_each_band_has_its_own_scale(tmp_path):
    path = write(tmp_path / "a.tif", np.full((2, 2, 3), 10, "int16"), scales=(0.5, 3))
    opened = rioxarray.open_rasterio(path)
    assert sb.data.raster(path, 2)[0, 0] == sb.data.raster(opened.sel(band=2))[0, 0] == 30
    assert list(pixels(opened)[:, 0, 0]) == [5, 30]


@given(
    st.sampled_from(["uint8", "int16", "float32"]),
    st.sampled_from([1, 0.01, -2.5]),
    st.sampled_from([0, 273.15]),
    st.sampled_from(["nodata", "mask", None]),
    st.sampled_from([{}, {"chunks": 2}]),
)
def test_a_path_and_its_object_give_one_dataset(dtype, scale, offset, gaps, options):
    values = np.arange(12).reshape(1, 3, 4).astype(dtype)
    hiding = {"nodata": {"nodata": 5}, "mask": {"mask": values[0] != 5}, None: {}}[gaps]
    known = np.where((values[0] == 5) & bool(gaps), np.nan, values[0] * float(scale) + offset)
    with tempfile.TemporaryDirectory() as folder:
        path = write(Path(folder) / "a.tif", values, scales=[scale], offsets=[offset], **hiding)
        with rioxarray.open_rasterio(path, **options) as opened:
            by_path = sb.data.grid({"a": path})
            xr.testing.assert_identical(sb.data.grid({"a": opened}), by_path)
            np.testing.assert_allclose(by_path["a"], known, 1e-6)
            np.testing.assert_allclose(pixels(opened)[0], known, 1e-6)
            part = lattice.prepare(opened.to_dataset(name="a").isel(x=slice(1, None)))
            np.testing.assert_allclose(columns.variable(part, "a"), known[:, 1:], 1e-6)


def test_transparent_pixels_are_masked_and_infrared_is_not_alpha(tmp_path, rng):
    values = rng.integers(1, 200, (4, 3, 4)).astype("uint8")
    assert len(pixels(write(tmp_path / "infrared.tif", values))) == 4
    sparse = np.concatenate([values[:3], np.eye(3, 4, dtype="uint8")[None] * (values[:1] > 100)])
    assert len(pixels(write(tmp_path / "flags.tif", sparse))) == 4
    values[3] = 255
    values[3, 0, 0] = 0
    path = write(tmp_path / "rgba.tif", values)
    for source in (path, rioxarray.open_rasterio(path)):
        np.testing.assert_array_equal(pixels(source), np.where(values[3], values[:3], np.nan))
        assert sb.data.raster(source, 1).isnull().sum() == 1


def test_a_grid_mapping_is_read():
    with xr.open_dataset(CASES / "dem.nc") as opened:
        xr.testing.assert_identical(sb.data.grid(opened), sb.data.grid(CASES / "dem.nc"))
        for source in (CASES / "dem.nc", opened, opened["height"], sb.data.grid(opened)["height"]):
            assert sb.data.slope(source).mean() == pytest.approx(7.94, abs=0.005)
        orphan = opened["height"].load().drop_encoding()
    with pytest.warns(sb.DataWarning, match="left behind"):
        sb.data.raster(orphan)
    orphan["y"].attrs["units"] = "degrees_north"
    assert sb.data.slope(orphan).mean() == pytest.approx(7.94, abs=0.005)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_netcdf_axes_that_gdal_did_not_find_are_not_invented(tmp_path):
    with xr.open_dataset(CASES / "dem.nc") as data:
        data.assign(twice=data["height"]).to_netcdf(tmp_path / "two.nc", engine="scipy")
    for path in CASES / "dem.nc", tmp_path / "two.nc":
        with rioxarray.open_rasterio(path) as opened, pytest.raises(sb.DataError, match="path"):
            sb.data.slope(opened["height"] if isinstance(opened, xr.Dataset) else opened)


@given(
    st.sampled_from(["scipy", "h5netcdf"]),
    st.sampled_from([{}, {"dtype": "int16", "scale_factor": 0.25, "_FillValue": -32767}]),
    st.sampled_from([("lat", "lon"), ("longitude", "latitude")]),
    st.sampled_from([-170.0, -1.0, 350.0]),
    st.sampled_from([1, -1]),
)
def test_a_netcdf_file_and_its_dataset_give_one_grid(engine, packing, dims, west, north):
    values = np.where(np.eye(3, k=1), np.nan, np.arange(9.0).reshape(3, 3) / 4)
    axes = {"lat": 40.0 + north * np.arange(3), "lon": west + np.arange(3)}
    data = xr.Dataset({"t": (dims, values)}, {dim: axes[dim[:3]] for dim in dims})
    with tempfile.TemporaryDirectory() as folder:
        data.to_netcdf(path := Path(folder) / "a.nc", engine=engine, encoding={"t": packing})
        with xr.open_dataset(path) as opened:
            xr.testing.assert_identical(sb.data.grid(opened), found := sb.data.grid(path))
    np.testing.assert_array_equal(found["t"], values if dims[0] == "lat" else values.T)


def test_axes_in_km_follow_the_crs():
    heights = layer(np.arange(12).reshape(3, 4), 1, (500, 4000), "EPSG:32633")
    heights["x"].attrs["units"] = heights["y"].attrs["units"] = "km"
    assert sb.data.raster(heights)["x"][0] == 500_500


@pytest.mark.parametrize("turn", [None, 30, 90])
def test_control_points_and_rotation_are_refused(tmp_path, turn):
    path, cause = CASES / "control_points.tif", "control points"
    if turn:
        values, cause = np.ones((1, 3, 4), "int16"), "rotated"
        path = write(tmp_path / "a.tif", values, NORTH_UP * Affine.rotation(turn))
    for source in (path, rioxarray.open_rasterio(path)):
        for reader in (sb.data.slope, Image):
            with pytest.raises(sb.DataError, match=cause):
                reader(source)


@pytest.mark.parametrize("crs", ["EPSG:6933", "ESRI:54008", "EPSG:4807"])
@pytest.mark.parametrize("azimuth", [0, 90, 40])
def test_slope_is_true_in_any_projection(crs, azimuth):
    corner = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(20, 60)
    blank = layer(np.zeros((5, 5)), 0.001 if crs == "EPSG:4807" else 30, corner, crs)
    ground = pyproj.Transformer.from_crs(crs, "+proj=aeqd +lon_0=20 +lat_0=60", always_xy=True)
    east, north = ground.transform(*np.meshgrid(blank["x"], blank["y"]))
    along = east * np.sin(np.radians(azimuth)) + north * np.cos(np.radians(azimuth))
    slope = sb.data.slope(blank.copy(data=along * np.tan(np.radians(9.8))))
    np.testing.assert_allclose(slope, 9.8, atol=0.01)


def test_heights_in_feet():
    ramp = layer(np.tile(np.arange(4.0), (3, 1)), 1, (1e6, 2e5), "EPSG:2263")
    for stated in (ramp.assign_attrs(units="ft"), ramp.rio.write_crs("EPSG:2263+6360")):
        np.testing.assert_allclose(sb.data.slope(stated), 45, atol=1e-3)
    with pytest.warns(sb.DataWarning, match="taken as metres"):
        sb.data.slope(ramp)


def test_a_grad_is_100_km():
    sites = gpd.GeoDataFrame(geometry=gpd.points_from_xy([0.5, 0.5], [50.5, 51.5]), crs=4807)
    rows = Rows.over(sb.data.points(sites), SITES)
    assert np.linalg.norm(np.diff(Space.of(rows).positions(rows))) == pytest.approx(100, abs=0.2)
    far = sb.data.distance(sites[:1], layer(np.zeros((2, 2)), 1, (0, 50), "EPSG:4807"))
    assert far[1, 0] == pytest.approx(100, abs=0.2)


def squares(west, south=40):
    corners = [(west + i, south + j) for j in range(4) for i in range(4)]
    boxes = {f"a{k}": (x, y, x + 1, y + 1) for k, (x, y) in enumerate(corners)}
    return sb.data.areas(frame(boxes, "EPSG:4326"), id="code")


def test_polygons_across_greenwich_on_a_raster_from_0_to_360():
    grid = sb.data.grid({"a": CASES / "east_0_360.tif"})
    data = sb.data.overlay(squares(-2.5), grid)
    assert data.sizes["overlap"] == 64
    np.testing.assert_allclose(data["coverage"], 1)
    assert lattice.Lattice(grid, ("y", "x"), np.array([0, 719])).adjacency().nnz == 2


@given(st.sampled_from([-182, -180, -2, -1, 0, 177, 179, 358]), st.sampled_from([0, -180]))
def test_shifting_longitudes_changes_no_overlap_value_or_distance(shift, west):
    def measured(shift, west):
        world = layer(np.zeros((6, 360)), 1, (west, 39), "EPSG:4326")
        world = world + (world["x"] - shift + 20) % 360
        grid, areas = sb.data.grid({"a": world}), squares(shift + 0.25)
        data = sb.data.overlay(areas, grid)
        table = data[["overlap_area", "overlap_y", "overlap_fraction"]].to_dataframe()
        table["overlap_x"] = (table["overlap_x"] - shift) % 360
        table = table.sort_values(["overlap_area", "overlap_y", "overlap_x"])
        rows = Rows.over(data, AREAS)
        near = layer(np.zeros((4, 8)), 0.5, (shift - 1, 40), "EPSG:4326")
        own = np.flatnonzero(world.values.ravel() < 30)
        own = own[np.lexsort((world.values.ravel()[own], own // 360))]
        town = gpd.GeoSeries([shapely.Point(shift, 41)], crs=4326)
        return (
            table[["overlap_x", "overlap_y", "overlap_fraction"]].to_numpy(),
            sb.data.extract(areas, grid)["a"].values,
            sb.data.grid(grid, near, kinds={"a": "continuous"})["a"].values,
            lattice.Lattice(grid, ("y", "x"), own).adjacency().toarray(),
            Space.of(rows, True).positions(rows),
            np.sort(sb.data.distance(town, near).values.ravel()),
        )

    for found, known in zip(measured(shift, west), measured(90, 0), strict=True):
        np.testing.assert_allclose(found, known, atol=1e-6)


@given(st.integers(-3, 0), st.sampled_from([0, 180]), st.sampled_from([0, -180]))
def test_wrapped_longitudes_change_no_neighbour_or_distance(shift, meridian, west):
    def measured(start, west):
        lon, lat = start + np.arange(8) % 4, 40.0 + np.arange(8) // 4
        left, right = ((lon + side - west) % 360 + west for side in (0, 1))
        areas = sb.data.areas(
            gpd.GeoDataFrame(geometry=shapely.box(left, lat, right, lat + 1), crs=4326)
        )
        sites = sb.data.points(gpd.GeoDataFrame(geometry=shapely.points(left, lat), crs=4326))
        rows = Rows.over(sites, SITES)
        return list(areas["neighbours"].values), pdist(Space.of(rows).positions(rows))

    found, known = measured(meridian + shift - 0.5, west), measured(90, 0)
    assert found[0] == known[0]
    np.testing.assert_allclose(found[1], known[1])


def test_climate_file():
    grid = sb.data.grid(CASES / "climate.nc")
    assert grid["t2m"].shape == (12, 12)
    assert grid.rio.crs == "EPSG:4326"
    xr.testing.assert_identical(grid, sb.data.grid({"t2m": CASES / "climate.nc"}))
    with xr.open_dataset(CASES / "climate.nc") as opened:
        xr.testing.assert_identical(grid, sb.data.grid(opened))


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_a_variable_and_a_time_are_chosen(tmp_path, engine):
    values, dims = 280 + np.arange(36.0).reshape(3, 3, 4) / 4, ("time", "lat", "lon")
    values[1, 0, 0] = np.nan
    time = ("time", [15, 45, 75], {"units": "days since 2020-01-01", "calendar": "360_day"})
    data = xr.Dataset(
        {"t": (dims, values), "rain": (dims, values), "bounds": (("time", "n"), np.ones((3, 2)))},
        {"time": time, "lat": [1.0, 2, 3], "lon": [350.0, 351, 352, 353]},
    )
    packing = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 280.0, "_FillValue": -32767}
    data.to_netcdf(path := tmp_path / "a.nc", engine=engine, encoding={"t": packing})
    for choice in ({"time": "2020-02"}, {"time": "2020-02-16"}, {"band": 2}):
        np.testing.assert_allclose(sb.data.raster(path, variable="t", **choice), values[1])
    for choice, message in (
        ({}, "variable="),
        ({"variable": "t"}, "time='2020-01-16'"),
        ({"variable": "t", "time": 2020}, "matches 3"),
    ):
        with pytest.raises(sb.DataError, match=message):
            sb.data.raster(path, **choice)
    data.assign_coords(lat=[1, 2, 3.4]).to_netcdf(path, engine=engine)
    with pytest.raises(sb.DataError, match="not evenly spaced"):
        sb.data.raster(path, 1, variable="t")
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(sb.DataError, match="damaged"):
        sb.data.raster(path)


@pytest.mark.parametrize(
    ("value", "units", "calendar", "label"),
    [
        (17067072, "hours since 1-1-1 00:00:0.0", "standard", "1948-01-01 00:00:00"),
        (59.5, "days since 2020-01-01", "noleap", "2020-03-01 12:00:00"),
        (59, "days since 2020-01-01T06:00:00Z", "gregorian", "2020-02-29 06:00:00"),
        (13.5, "months since 1960-01-01", "360", "1961-02-01 00:00:00"),
    ],
)
def test_calendars(value, units, calendar, label):
    times = xr.DataArray([value], attrs={"units": units, "calendar": calendar})
    assert netcdf.labels(times) == [label]


def test_a_saved_fit_keeps_the_reading_it_was_made_with(tmp_path):
    data = layer(np.full((2, 2), 1000)).assign_attrs(scale_factor=1e-4).to_dataset(name="a")
    storage.write(path := tmp_path / "fit.nc", xr.DataTree(), data, {})
    with h5netcdf.File(path, "a") as file:
        header = json.loads(file.attrs["spatialbayes"])
        header["format_version"] = 1
        file.attrs["spatialbayes"] = json.dumps(header)
    with pytest.warns(sb.DataWarning, match="without their scale_factor"):
        fitted = lattice.prepare(storage.read(path)[1])
    assert fitted["a"][0, 0] == lattice.prepare(stored.as_fitted(data, fitted))["a"][0, 0] == 1000
    assert lattice.prepare(data)["a"][0, 0] == pytest.approx(0.1)
