"""From simulated raw scenes to the new sites of each year, and their accuracy."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
import yearly_scenes
from hypothesis import given, strategies as st
from scipy import ndimage, optimize, spatial
from support import layer

import spatialbayes as sb
from spatialbayes.data.pattern.point_pattern import Pattern
from spatialbayes.landcover import detection_accuracy, forest_mask, new_sites, reflectance
from spatialbayes.landcover.imagery import forest, radiometry

SQUARE = (0, 100, 0, 100)


def sites(points, window=SQUARE, **options):
    return sb.data.pattern(np.reshape(points, (-1, 2)).astype(float), window, **options)


def bands(*values):
    return xr.concat([layer(band) for band in values], "band")


@pytest.fixture(scope="module")
def scene():
    (raw,) = yearly_scenes.simulate([2000], first=6, side=60).values()
    return reflectance(raw.numbers, **raw.calibration)


def test_yearly_scenes_give_the_planted_clearings_and_their_trend():
    scenes = yearly_scenes.simulate(trend=0.2)
    found = yearly_scenes.new_clearings(scenes)
    assert list(found) == list(scenes)[1:]
    whole = (5e5, 5.06e5, 9e6, 9.006e6)
    tables = []
    for year, pattern in found.items():
        planted = sites(np.unique(scenes[year].planted, axis=0), whole, crs=yearly_scenes.CRS)
        tables.append(detection_accuracy(pattern, planted, 45))
    total = sum(tables)
    assert (total["matched"] / total["sites"] > 0.95).all() and (total["sites"] > 350).all()

    counts = np.array([pattern.sizes["point"] for pattern in found.values()])
    areas, t = np.array([Pattern.of(p).window.area for p in found.values()]), np.arange(6)
    slope = optimize.brentq(  # the Poisson likelihood's equation
        lambda b: np.average(t, weights=areas * np.exp(b * t)) - np.average(t, weights=counts),
        -1,
        1,
    )
    assert abs(slope - 0.2) < 3 / np.sqrt(counts.sum() * np.cov(t, fweights=counts))


def test_reflectance_by_hand(tmp_path):
    numbers = bands([[100, 0], [40, 60]], [[50, 0], [20, 30]]).assign_coords(band=["red", "nir"])
    direct = reflectance(numbers, {"nir": 4e-3, "red": 1e-3}, -0.01, sun_elevation=30, background=0)
    np.testing.assert_allclose(direct[:, 0], [[0.18, np.nan], [0.38, np.nan]], rtol=1e-6)
    options = {"sun_elevation": 30, "irradiance": [1500, 1000], "date": "2008-07-04"}
    found = reflectance(numbers, [1, 2], [-2, 0], **options, background=0, path=tmp_path / "r.tif")
    expected = 2 * np.pi * 1.0167**2 * np.array([98 / 1500, 100 / 1000])  # at aphelion
    np.testing.assert_allclose(found.sel(x=0.5, y=0.5, band=["red", "nir"]), expected, rtol=1e-4)


def test_the_distance_to_the_sun_solves_keplers_equation():
    for days in range(0, 365, 20):
        mean, e = 2 * np.pi * days / 365.2596, 0.0167
        angle = optimize.brentq(lambda a, m=mean, e=e: a - e * np.sin(a) - m, -1, 7)
        date = pd.Timestamp("2008-01-04") + pd.Timedelta(days=days)
        assert radiometry.sun_distance(date) == pytest.approx(1 - e * np.cos(angle), abs=2e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gain": [1, 2, 3]}, "gain has 3 values"),
        ({"gain": {1: 1, 2: 1, 7: 1}}, "gain is for the bands"),
        ({"gain": -1}, "above 0"),
        ({"sun_elevation": 0.8}, "Convert radians"),
        ({"irradiance": 1000}, "both irradiance and date"),
        ({"irradiance": 1000, "date": 203}, "must be a day"),
    ],
)
def test_bad_calibration_is_refused(options, message):
    usual = {"gain": 1e-3, "bias": 0, "sun_elevation": 40}
    with pytest.raises(sb.DataError, match=message):
        reflectance(bands(*np.full((2, 2, 2), 90)), **usual | options)


def test_gains_of_the_wrong_kind_and_scaled_images_are_noticed():
    numbers = bands(*np.full((2, 2, 2), 90))
    with pytest.warns(sb.DataWarning, match="100% of a band's pixels"):
        reflectance(numbers, 0.8, -2, sun_elevation=40)
    with pytest.warns(sb.DataWarning, match="nowhere above"):
        reflectance(numbers, 1e-3, 0, sun_elevation=40, irradiance=1500, date="2008-07-21")
    with pytest.raises(sb.DataError, match="declares a scale"):
        reflectance(numbers.assign_attrs(scale_factor=1e-3), 1e-3, 0, sun_elevation=40)


def test_the_mask_is_the_simulated_forest_without_its_small_gaps(scene):
    row, column = np.indices((60, 60)) / 60
    other = (np.hypot(row - 0.8, column - 0.2) < 0.08) | ((row < 0.2) & (column > 0.7))
    found, valid = forest_mask(scene, red=3, infrared=4), scene[0].notnull().values
    raw = forest_mask(scene, red=3, infrared=4, median=1)
    assert np.array_equal(found["forest"].notnull(), valid)
    assert (found["forest"].values != ~other)[valid].sum() <= 4  # corners are rounded off
    assert (raw["forest"].values != ~other)[valid].sum() > 10
    for k in found["cluster"].values:
        own = found["label"].values == k
        assert own.sum() == found["pixels"].sel(cluster=k)
        mean = scene.values[:, own].mean(axis=1)
        np.testing.assert_allclose(found["spectrum"].sel(cluster=k), mean, atol=2e-3)


def test_the_mask_ignores_layout_and_takes_chosen_clusters(scene, rng):
    found = forest_mask(scene, red=3, infrared=4)
    turned = scene.isel(y=rng.permutation(60), x=slice(None, 50)).transpose("x", "band", "y")
    upright = forest_mask(scene.isel(x=slice(None, 50)), red=3, infrared=4)["forest"]
    other = forest_mask(turned, red=3, infrared=4, chunk_rows=7)["forest"]
    np.testing.assert_array_equal(other.sortby("y").transpose("y", "x"), upright)
    chosen = forest_mask(scene, red=3, infrared=4, forest=[1, 12], median=1)
    np.testing.assert_array_equal(chosen["forest"] == 1, found["label"].isin([1, 12]))
    for options, message in [
        ({"red": 4, "infrared": 3}, "Check red and infrared"),
        ({"median": 4}, "Use 5"),
        ({"forest": [13]}, "cluster"),
        ({"clusters": 5000}, "too few"),
    ]:
        with pytest.raises(sb.DataError, match=message):
            forest_mask(scene, **{"red": 3, "infrared": 4} | options)
    with pytest.warns(sb.DataWarning, match="not reflectance"):
        forest_mask(255 * scene, red=3, infrared=4)


@given(st.integers(0, 10**6), st.sampled_from([1, 3, 5]))
def test_the_median_filter_is_the_median_of_the_known_pixels(seed, side):
    mask, known = np.random.default_rng(seed).random((2, 7, 9)) < [[[0.5]], [[0.8]]]

    def median(square):
        return np.nan if np.isnan(square[len(square) // 2]) else np.nanmedian(square)

    values = np.where(known, mask, np.nan)
    expected = ndimage.generic_filter(values, median, side, mode="constant", cval=np.nan)
    found = forest.median_filter(mask, known, side)
    np.testing.assert_array_equal(found, np.where(expected == 0.5, mask, expected == 1))


def test_new_sites_by_hand():
    series = {
        2002: sites([[21, 20], [51, 50], [70, 70], [90, 90]]),  # the first was missed in 2001
        2000: sites([[20, 20]]),
        2001: sites([[50, 50]], (0, 80, 0, 100)),
    }
    found = new_sites(series, 5)
    assert {year: Pattern.of(p).xy.tolist() for year, p in found.items()} == {
        2001: [[50, 50]],
        2002: [[70, 70]],
    }
    assert 8000 - Pattern.of(found[2002]).window.area == pytest.approx(2 * np.pi * 25, rel=0.01)
    with pytest.warns(sb.DataWarning, match="1 of the 2 new sites of 2002"):
        kept = Pattern.of(new_sites(series, 5, trim=False)[2002])
    assert (len(kept.xy), kept.window.area) == (2, 1e4)
    bare = new_sites(
        {"2000-07-01": sites([]), "2001-07-09": series[2000], "2002-06-20": sites([])}, 5
    )
    assert [p.sizes["point"] for p in bare.values()] == [1, 0]
    with pytest.warns(sb.DataWarning, match="interval before 2005"):
        new_sites(series | {2005: series[2000]}, 5)
    for patterns, within, message in [
        ({2000: series[2000]}, 5, "at least two dates"),
        ({"wet": series[2000], "dry": series[2001]}, 5, "which pattern came first"),
        (series, 0, "above 0"),
        (series, 500, "units of within"),
    ]:
        with pytest.raises(sb.DataError, match=message):
            new_sites(patterns, within)


def test_distances_are_metres_on_the_ground_in_any_crs():
    def placed(points, crs):
        move = pyproj.Transformer.from_crs(32633, crs, always_xy=True).transform
        box = shapely.transform(shapely.box(5e5, 7e6, 5.01e5, 7.001e6), move, interleaved=False)
        return sites(np.transpose(move(*(np.add(points, (5e5, 7e6)).T))), box, crs=crs)

    with pytest.warns(sb.DataWarning, match="stretches distances"):
        first = placed([[200, 200], [700, 700]], 3857)
    second = placed([[255, 200], [700, 765]], 4326)
    assert detection_accuracy(first, second, 60)["matched"].tolist() == [1, 1]
    found = Pattern.of(new_sites({1: first, 2: second}, 60)[2])  # in km
    assert len(found.xy) == 1
    assert found.window.area == pytest.approx(1 - 2 * np.pi * 0.06**2, rel=2e-3)


def test_accuracy_counts_the_common_ground_and_gives_wilsons_interval():
    places = np.c_[np.arange(50) * 1.5 + 1, np.full(50, 10)]
    reference = sites([*places[:44], [5, 50]], (0, 80, 0, 100))
    found = detection_accuracy(sites([*places + 0.1, [90, 90]]), reference, 0.5)
    assert found[["matched", "sites", "outside"]].values.tolist() == [[44, 50, 1], [44, 45, 0]]
    for end in found.loc["precision", ["lower", "upper"]]:
        assert abs(0.88 - end) == pytest.approx(1.959964 * np.sqrt(end * (1 - end) / 50))
    assert detection_accuracy(sites([]), reference, 1)["estimate"].fillna(-1).tolist() == [-1, 0]
    with pytest.raises(sb.DataError, match="do not overlap"):
        detection_accuracy(sites([], (200, 300, 0, 100)), reference, 1)


@given(st.integers(0, 10**6))
def test_as_many_sites_as_possible_are_paired_one_to_one(seed):
    first, second = np.split(100 * np.random.default_rng(seed).random((21, 2)), [9])
    near = spatial.distance.cdist(first, second) <= 25
    most = near[optimize.linear_sum_assignment(near, maximize=True)].sum()
    assert detection_accuracy(sites(first), sites(second), 25)["matched"].tolist() == [most, most]
