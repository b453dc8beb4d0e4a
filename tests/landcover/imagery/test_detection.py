"""From simulated images to fractions, and from fractions to point patterns."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from hypothesis import assume, given, settings, strategies as st
from scipy import linalg, ndimage, optimize
from support import layer

import spatialbayes as sb
from spatialbayes.data.pattern.point_pattern import Pattern
from spatialbayes.landcover import (
    affected_area,
    detect,
    endmembers,
    noise_fractions,
    purity,
    unmix,
)
from spatialbayes.landcover.imagery import patches, simplex_least_squares, spectra

PURE = pd.DataFrame(
    [
        [0.03, 0.025, 0.02, 0.02, 0.015, 0.012],
        [0.045, 0.08, 0.045, 0.5, 0.2, 0.08],
        [0.14, 0.2, 0.27, 0.33, 0.46, 0.4],
    ],
    ["shade", "vegetation", "soil"],
    range(1, 7),
)
UTM = {"step": 30.0, "corner": (5e5, 9e6), "crs": "EPSG:32720"}


def stack(values):
    bands = pd.Index(range(1, len(values) + 1), name="band")
    return xr.concat([layer(band, **UTM) for band in values], bands)


@pytest.fixture(scope="module")
def truth():
    fields = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(3, 48, 40)), (0, 3, 3))
    shares = np.exp(3 * fields / fields.std())
    return shares / shares.sum(axis=0)


@pytest.fixture(scope="module")
def image(truth):
    """With a wedge of background, and one pixel that lacks one band."""
    values = np.tensordot(PURE.T, truth, 1) + np.random.default_rng(2).normal(0, 1e-3, (6, 48, 40))
    values[:, np.add(*np.indices((48, 40))) < 9] = values[2, 20, 20] = np.nan
    return stack(values)


def results(source, **options):
    return [
        noise_fractions(source, **options)["score"],
        purity(source, projections=50, **options),
        unmix(source, endmembers(source, projections=50, **options), **options).to_dataarray(),
    ]


def written(array, path):
    array.rio.to_raster(path)
    return path


def test_known_fractions_are_recovered(truth, image):
    exact = unmix(stack(np.tensordot(PURE.T, truth, 1)), PURE)
    np.testing.assert_allclose(exact.to_dataarray(), [*truth, 0 * truth[0]], atol=1e-6)
    noisy = unmix(image, PURE)
    assert abs(noisy.to_dataarray()[:3] - truth).max() < 0.02
    assert (noisy.isnull() == image.isnull().any("band")).to_dataarray().all()
    assert noisy["soil"].dtype == np.float32
    assert noisy.rio.crs == image.rio.crs


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(2, 7), st.sampled_from([1e-6, 1.0, 1e6]))
def test_unmixing_agrees_with_scipy(seed, count, scale):
    rng = np.random.default_rng(seed)
    pure, pixels = rng.random((count, 6)), rng.normal(0.5, 0.7, (6, 3))
    pixels[:, 0] = pure[:2].mean(axis=0)  # on an edge, where multipliers and fractions both vanish
    assume(simplex_least_squares.flatness(pure) > 0.01)
    found = simplex_least_squares.Simplex(pure * scale)(pixels * scale)
    for pixel, (*shares, rmse) in zip(pixels.T, found.T, strict=True):
        best = optimize.minimize(
            lambda f, p: (np.sum((f @ pure - p) ** 2), 2 * pure @ (f @ pure - p)),
            np.full(count, 1 / count),
            (pixel,),
            "SLSQP",
            jac=True,
            bounds=[(0, 1)] * count,
            constraints=optimize.LinearConstraint(np.ones(count), 1, 1),
            tol=1e-15,
        )
        np.testing.assert_allclose(shares, best.x, atol=1e-5)
        assert rmse / scale == pytest.approx(np.sqrt(best.fun / 6), abs=1e-6)
        assert min(shares) >= 0


def test_noise_fractions_solve_the_dense_eigenproblem(image):
    values = image.where(image.notnull().all("band")).values
    pixels = values[:, np.isfinite(values[0])]
    steps = np.hstack([d[:, np.isfinite(d[0])] for d in (np.diff(values, axis=k) for k in (1, 2))])
    eigenvalues, vectors = linalg.eigh(np.cov(pixels), steps @ steps.T / (2 * steps.shape[1]))
    found = noise_fractions(image + 1e4)
    np.testing.assert_allclose(found["eigenvalue"], eigenvalues[::-1], rtol=1e-6)
    scores = np.tensordot(vectors.T[::-1], values - pixels.mean(axis=1)[:, None, None], 1)
    np.testing.assert_allclose(abs(found["score"]), abs(scores), atol=1e-4)


@pytest.mark.parametrize("size", [1, 2, 4])
def test_skipping_inner_pixels_changes_no_extreme(size, rng):
    scores, lines = rng.normal(0, 2, (size, 20_000)), rng.normal(size=(30, size))
    lines /= np.linalg.norm(lines, axis=1, keepdims=True)
    search = spectra.Extremes(lines, 3)
    for part in np.split(scores, 4, axis=1):
        search.add(part)
    expected = np.unique(np.argsort(lines @ scores)[:, -3:], return_counts=True)
    np.testing.assert_array_equal(search.tally(), expected)


def test_pure_pixels_and_endmembers_are_found(truth, image):
    index = purity(image, projections=100, extremes=2)
    assert index.sum() == 400
    assert np.average(truth.max(axis=0), weights=index.fillna(0)) > 0.97
    assert not index.equals(purity(image, projections=100, extremes=2, seed=1))
    found = endmembers(image, red=3, infrared=4)
    assert list(found.index) == list(PURE.index)
    np.testing.assert_allclose(found, PURE, atol=0.005)


def test_surf_is_not_taken_for_an_endmember():
    path = sb.datasets.path("olinda") / "landsat.tif"
    found = endmembers(path, red=3, infrared=4, projections=100)
    assert found.loc["shade"].sum() < found.loc["vegetation"].sum() < found.loc["soil"].sum()


def test_endmembers_at_places_and_from_tables(image, tmp_path):
    x, y = image["x"].values, image["y"].values
    found = endmembers(image, {"a": (x[30], y[5]), "b": [(x[3], y[40]), (x[9], y[12])]})
    np.testing.assert_allclose(found, [image[:, 5, 30], (image[:, 40, 3] + image[:, 12, 9]) / 2])
    PURE.rename_axis("name").to_csv(tmp_path / "pure.csv")
    lists = {name: list(row) for name, row in PURE.iterrows()}
    for table in (tmp_path / "pure.csv", lists, PURE.iloc[:, ::-1]):
        xr.testing.assert_allclose(unmix(image, table), unmix(image, PURE))


def test_chunks_layouts_and_backgrounds_change_nothing(image, tmp_path):
    expected, filled = results(image), image.fillna(-9999).rio.write_nodata(-9999)
    files = [written(band, tmp_path / f"{k}.tif") for k, band in enumerate(filled)]
    shuffled = image.isel(y=np.random.default_rng(0).permutation(48), x=slice(None, None, -1))
    for source, options in [
        (image, {"chunk_rows": 1}),
        (filled, {"chunk_rows": 7}),
        (image.fillna(0), {"background": 0}),
        (shuffled.transpose("x", "band", "y"), {"chunk_rows": 11}),
        (written(filled[:, ::-1], tmp_path / "all.tif"), {"chunk_rows": 13}),
        (files, {"chunk_rows": 30}),
    ]:
        for found, wanted in zip(results(source, **options), expected, strict=True):
            assert found.rio.crs == image.rio.crs
            np.testing.assert_array_equal(found.sortby(["y", "x"]).transpose(*wanted.dims), wanted)
    own = unmix(shuffled.rename(x="easting").transpose("easting", "band", "y"), PURE)["soil"]
    assert own.dims == ("easting", "y")
    np.testing.assert_array_equal(own["y"], shuffled["y"])


def test_named_bands_scales_and_mask_bands(image, tmp_path):
    expected = unmix(image, PURE)
    named = dict(zip("abcdef", image, strict=True))
    xr.testing.assert_equal(unmix(named, PURE.set_axis(list("ABCDEF"), axis=1).T[::-1].T), expected)
    path = written(((image[:, ::-1] + 0.2) * 5e4).fillna(7).astype("uint16"), tmp_path / "a.tif")
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = [2e-5] * 6, [-0.2] * 6
        file.write_mask(image.notnull().all("band").values[::-1])
    xr.testing.assert_allclose(unmix(path, PURE).sortby("y"), expected, atol=1e-3)


def test_streaming_gives_the_same_and_leaves_no_half_file(image, tmp_path):
    path = tmp_path / "fractions.tif"
    streamed = unmix(image, PURE, path=path, chunk_rows=5)
    xr.testing.assert_equal(streamed.sortby("y"), unmix(image, PURE))
    assert streamed.rio.crs == image.rio.crs
    before = path.read_bytes()
    with pytest.raises(sb.DataError, match="background=0"):
        unmix(image.where(image["y"] > image["y"][3], 0), PURE, path=path, chunk_rows=5)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: purity(a.where(a.notnull().all("band"), 0)), "background=0"),
        (lambda a: unmix(a.fillna(-9999), PURE), "background=-9999"),
        (lambda a: unmix(a.fillna(255), PURE), "background=255"),
        (lambda a: unmix(a.fillna(np.inf), PURE), "infinite"),
        (lambda a: unmix(a * np.nan, PURE), "Every pixel"),
        (lambda a: unmix(a.expand_dims(time=2), PURE), "dimensions"),
        (lambda a: unmix([a[0], a[1, 1:]], PURE), "not on the grid"),
        (lambda a: unmix(a[:5], PURE), "a column for each band"),
        (lambda a: unmix(a[:1], PURE[[1]]), "2 to 2 endmembers"),
        (lambda a: unmix(a, PURE.T.assign(mix=PURE.mean()).T), "collinear: 'mix'"),
        (lambda a: unmix(a, PURE.rename(index={"soil": "rmse"})), "reserved"),
        (lambda a: unmix(a, PURE.replace(0.5, np.nan)), "'vegetation' has gaps"),
        (lambda a: unmix(__file__, PURE), "not a raster"),
        (lambda a: endmembers(a, 8), "2 to 7 endmembers"),
        (lambda a: endmembers([a[0], a[3], a[0] + a[3]], 4), "only 2 independent"),
        (lambda a: endmembers(a, red=3), "infrared band"),
        (lambda a: endmembers(a, red=4, infrared=3), "do not look like"),
        (lambda a: endmembers(a, {"a": (3, 4)}), "outside the image"),
        (lambda a: noise_fractions(a * 0 + 1), "noise cannot be estimated"),
        (lambda a: detect(a[0] * 100, a[0] > 0), "percentages"),
        (lambda a: detect(a[0], a[0]), "only 0 and 1"),
        (lambda a: detect(a, a[0] > 0), "one layer"),
        (lambda a: detect(a[0], a[0] > 0, edge=1e4), "No forest"),
        (lambda a: detect(a[0], a[0] > 0, threshold=20), "threshold"),
        (lambda a: detect(a[0], a[0] > 0, pixels=(4, 1)), "at least 4"),
    ],
)
def test_bad_input_is_refused(image, call, message):
    with pytest.raises(sb.DataError, match=message):
        call(image)


def test_black_pixels_can_be_declared_real(image):
    assert unmix(image.fillna(0), PURE, background=False)["shade"][0, 0] == 1


@pytest.fixture
def soil():
    values = np.zeros((30, 40))
    values[:, 35:] = values[20:23, 20:23] = 0.9  # a field, and a clearing that is too large
    values[5, 5] = values[10:12, 10:12] = values[20, 8] = 0.5
    values[21, 9] = 0.25  # joined at a corner
    values[10, 34] = values[0, 15] = values[15, 26] = 0.5  # by the field, the border and a cloud
    values[15, 27] = np.nan
    return values


def test_planted_patches_are_detected_in_the_searched_area(soil):
    values = layer(soil, **UTM)
    found = detect(values, values < 0.2)
    pattern = Pattern.of(found)
    places = (pattern.xy - UTM["corner"]) / 30
    np.testing.assert_allclose(places, [(8.5 + 1 / 3, 20.5 + 1 / 3), (11, 11), (5.5, 5.5)])
    assert list(found["patch_pixels"]) == [2, 4, 1]
    other = np.zeros(soil.shape, bool)
    other[:, 35:] = other[20:23, 20:23] = other[10, 34] = other[0, 15] = other[15, 26:28] = True
    assert pattern.window.area == 900 * ndimage.binary_erosion(~other, np.ones((3, 3))).sum()
    turned = values[::-1, ::-1].T
    xr.testing.assert_identical(detect(turned, values < 0.2, chunk_rows=4), found)
    for options, count in [
        ({"holes": 0}, 0),
        ({"contiguity": "rook"}, 4),
        ({"pixels": (2, 9)}, 3),
        ({"threshold": 0.95}, 0),
    ]:
        assert detect(values, values < 0.2, **options).sizes["point"] == count


def test_the_forest_may_be_polygons_or_on_another_grid(soil):
    values = layer(soil, **UTM)
    expected = detect(values, (values["x"] < 5e5 + 600) & xr.ones_like(values, bool))
    coarse = layer(np.tile(np.arange(20) < 10, (15, 1)), **UTM | {"step": 60.0})
    outline = gpd.GeoSeries([shapely.box(5e5, 9e6, 5e5 + 600, 9e6 + 900)], crs=UTM["crs"])
    for forest in (coarse, outline.to_crs(4326)):
        xr.testing.assert_identical(detect(values, forest), expected)
    with pytest.warns(sb.DataWarning, match="only 1 and nodata"):
        detect(values, xr.ones_like(values).where(values < 0.2))


def test_a_ring_around_another_patch_is_not_a_repeated_point():
    soil = np.zeros((15, 15))
    soil[5:10, 5:10] = 1
    soil[6:9, 6:9], soil[7, 7] = 0, 1
    values = layer(soil, **UTM)
    with pytest.warns(sb.DataWarning, match="same centre"):
        found = detect(values, values < 0.2, pixels=(1, 16), covariates={"soil": values})
    assert list(found["patch_pixels"]) == [17]
    assert found["soil"].sum() == 17


@given(st.integers(0, 1000), st.floats(0, 9))
def test_the_edge_strip_is_a_true_distance(seed, distance):
    mask = np.random.default_rng(seed).random((14, 19)) > 0.03
    gaps = abs(np.argwhere(np.ones_like(mask))[:, None] + 1 - np.argwhere(~np.pad(mask, 1)))
    nearest = np.linalg.norm(np.maximum(gaps - 0.5, 0) * [2.1, 1.3], axis=-1).min(axis=1)
    found = patches.interior(mask, distance, np.full(14, 2.1), np.full(14, 1.3))
    np.testing.assert_array_equal(found, mask & (nearest.reshape(mask.shape) >= distance))


def test_degrees_give_true_sizes_across_the_date_line():
    soil = np.zeros((20, 40))
    soil[10, [10, 30]] = 1
    values = layer(soil, 3e-4, (179.994, 60), "EPSG:4326")
    found = detect(values, values < 0.2)  # cells are 33 m high and 17 m wide
    searched = shapely.box(0, 60 + 3e-4, 36 * 3e-4, 60 + 19 * 3e-4)
    true = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(searched)[0]
    assert Pattern.of(found).window.area == pytest.approx(true / 1e6, rel=1e-4)
    np.testing.assert_allclose(affected_area(found, 100)["extent"], [np.pi] * 2, rtol=1e-3)


def test_the_affected_area_counts_overlaps_once():
    points = np.array([(0.0, 5), (1, 5), (8, 5)])
    found = sb.data.pattern(points, (0, 10, 0, 10))
    area = affected_area(found, 1).sort_values("points")
    lens = 2 * np.pi / 3 - np.sqrt(3) / 2
    np.testing.assert_allclose(area["extent"], [np.pi, 2 * np.pi - lens], rtol=1e-3)
    assert list(area["points"]) == [1, 2]
    clipped = affected_area(found, 1, clip=True)["extent"].sum()
    assert clipped == pytest.approx(2.5 * np.pi - lens, rel=1e-3)
    assert affected_area(found)["radius"].iloc[0] == 1.5
    assert affected_area(found.isel(point=[]), 1).empty
