"""The public functions, on simulated maps with known probabilities in place of a sampled fit."""

from types import SimpleNamespace

import numpy as np
import pytest
import rioxarray
import xarray as xr
from scipy import ndimage, special

import spatialbayes as sb
from spatialbayes.data.derive.classes import Classes
from spatialbayes.data.geometry import cells, lattice
from spatialbayes.landcover.change import scenarios

NAMES = {"forest": 1, "built": 2, "farm": 7}
CLEARING = "forest to built"


def layer(values, height=30.0, width=30.0, crs="EPSG:32619"):
    values = np.asarray(values, float)
    y, x = 4.7e6 - height * np.arange(len(values)), 5e5 + width * np.arange(values.shape[1])
    return xr.DataArray(values, {"y": y, "x": x}).rio.write_crs(crs)


def soft(hard):
    bands = [(hard == code).where(hard.notnull()) for code in NAMES.values()]
    return xr.concat(bands, "class").assign_coords({"class": list(NAMES)})


class Known:
    """Built land never changes, and each draw shifts the odds of all other changes."""

    before, after = "before", "after"
    allowed = np.array([[1, 1, 1], [0, 1, 0], [0, 1, 1]], bool)

    def __init__(self, data):
        self.data, self.axes = lattice.prepare(data), cells.axes_of(data)
        self.classes, self.starts = Classes.of([], NAMES), []

    def probabilities(self, start, data, draws):
        self.starts.append(start)
        start, access = start.ravel(), data["access"].transpose("y", "x").values.reshape(-1, 1)
        logits = draws["shift"][:, None, None] + access * [0, 1, -1] + [0, -2.5, -3.5]
        logits = np.where(np.eye(3, dtype=bool)[start], 0, logits)
        chances = special.softmax(np.where(self.allowed[start], logits, -np.inf), axis=-1)
        chances[:, (start < 0) | np.isnan(access[:, 0])] = np.nan
        return chances.astype(np.float32)


def fit_of(data):
    return SimpleNamespace(_specification=Known(data), _draws={"shift": np.linspace(-0.3, 0.3, 50)})


def simulate(fit, count=3, **options):
    return sb.landcover.simulate(fit, count, **{"seed": 1, "progress": False} | options)


@pytest.fixture(scope="module")
def data():
    rng, codes = np.random.default_rng(3), np.array([1, 2, 7])

    def field(scale):
        values = ndimage.gaussian_filter(rng.normal(size=(60, 80)), scale)
        return values / values.std()

    start = np.array([0, 2, 1])[np.digitize(field(3), [0.2, 1.0])]
    data = xr.Dataset({"access": layer(field(5))})
    chances = Known(data).probabilities(start, data, {"shift": np.zeros(1)})[0].reshape(60, 80, 3)
    later = (chances.cumsum(axis=-1)[..., :2] < special.ndtr(field(0.7))[..., None]).sum(axis=-1)
    data = data.assign(before=layer(codes[start]), after=layer(codes[later]))
    return data.where(layer(field(4) < 1.5) > 0)


@pytest.fixture(scope="module")
def fit(data):
    return fit_of(data)


@pytest.fixture(scope="module")
def maps(fit):
    return simulate(fit, 30)


@pytest.mark.parametrize("part", ["window", "whole_map"])
def test_semivariograms_match_the_reference(shared_data, reference, part):
    table = reference("plum_island")["indicator_semivariograms"][part]["values"]
    cover = sb.data.raster(shared_data / "plum_island" / "landuse_1985.tif")
    cover = cover[150:250, 200:300] if part == "window" else cover
    found = sb.landcover.variograms(cover, classes={"forest": 1, "built": 2, "other": 3})
    assert found["pairs"].values.ravel().tolist() == table["n_pairs"]
    for key in ("forest", "built", "forest_built"):
        curve = found.sel(indicator=key.split("_")[0], other=key.split("_")[-1])
        np.testing.assert_allclose(curve["semivariance"].values.ravel(), table[key], rtol=1e-10)
        np.testing.assert_allclose(curve["fitted"], curve["semivariance"], rtol=0.05)


def test_semivariograms_of_change_worked_by_hand():
    before, after = layer([[1, 1, 2], [1, np.nan, 2]], 40), layer([[2, 1, 1], [2, 1, 2]], 40)
    ways = ["east_west", "north_south", "northeast_southwest"]
    found = sb.landcover.variograms(before, after, lags=2, directions=ways)
    assert found["indicator"].values.tolist() == ["1 to 2", "2 to 1"]
    assert found["pairs"].values.tolist() == [[2, 2], [2, 0], [1, 0]]
    np.testing.assert_allclose(found["distance"][:, 0], [30, 40, 50])
    np.testing.assert_allclose(found["share"], [2 / 5, 1 / 5])
    curves = found["semivariance"].values
    np.testing.assert_allclose(curves[0, 0], [[1 / 4, 1 / 2], [0, np.nan], [1 / 2, np.nan]])
    np.testing.assert_allclose(curves[0, 1, 0], [0, -1 / 4])


def test_semivariograms_ignore_layout_and_accept_soft_maps(data):
    options = {"classes": NAMES, "directions": ["east_west", "northwest_southeast"]}
    found = sb.landcover.variograms(data["before"], data["after"], **options)
    turned = data.isel(y=slice(None, None, -1)).transpose("x", "y")
    for pair in [(turned["before"], data["after"]), (soft(data["before"]), turned["after"])]:
        xr.testing.assert_allclose(sb.landcover.variograms(*pair, **options), found)
    sharp = sb.landcover.variograms(soft(data["before"]))
    blurred = sb.landcover.variograms(0.7 * soft(data["before"]) + 0.1)
    xr.testing.assert_allclose(blurred["semivariance"], 0.49 * sharp["semivariance"])


def test_maps_keep_nodata_and_make_only_changes_that_occur(maps, data):
    assert maps.dims == ("realisation", "y", "x") and maps.rio.crs == data.rio.crs
    assert (maps.isnull() == data["before"].isnull()).all()
    changed = (maps != data["before"]) & maps.notnull()
    assert not (changed & (data["before"] == 2)).any() and not (changed & (maps == 1)).any()
    assert (changed[0] & changed[1]).sum() < 0.5 * changed[0].sum()
    assert len(set(maps["draw"].values)) == 30


def test_maps_reproduce_their_targets_and_follow_their_own_draws(maps, fit):
    scores = sb.landcover.evaluate(maps, fit)
    assert scores["variogram_error"].max() < 0.1
    assert (scores["variogram_error"] < scores["independent_error"]).all()
    np.testing.assert_allclose(scores["cells"], scores["expected_cells"], atol=3)
    clearing = scores.sel(indicator=CLEARING)
    assert clearing["rank_correlation"] > 0.7
    assert np.corrcoef(clearing["cells"], maps["draw"])[0, 1] > 0.99


def test_evaluation_measures_the_maps_themselves(maps, fit, data):
    scores = sb.landcover.evaluate(maps.isel(realisation=4), fit)
    direct = sb.landcover.variograms(data["before"], maps[4], classes=NAMES)
    xr.testing.assert_allclose(scores["semivariance"], direct["semivariance"])
    unchanged = maps[:1].copy(data=data["before"].values[None])
    assert sb.landcover.evaluate(unchanged, fit)["variogram_error"].min() > 0.7


def test_a_realisation_depends_only_on_the_seed_and_its_number(maps, fit, data, monkeypatch):
    monkeypatch.setattr(scenarios, "_BATCH", 1)
    xr.testing.assert_identical(simulate(fit), maps[:3])
    assert not simulate(fit, seed=2).equals(maps[:3])
    turned = simulate(fit_of(data.isel(y=slice(None, None, -1)).transpose("x", "y")))
    assert turned.dims == ("realisation", "x", "y")
    np.testing.assert_array_equal(turned.transpose(*maps.dims)[:, ::-1], maps[:3])


def test_amounts_and_locks_are_kept_and_the_sills_follow(fit, data):
    options = {"amount": {("forest", "built"): 600, (1, 7): 0}, "locked": data["access"] < -1}
    maps = simulate(fit, **options)
    assert ((maps == data["before"]) | ~options["locked"]).all()
    scores = sb.landcover.evaluate(maps, fit, **options)
    np.testing.assert_allclose(scores["cells"].sel(indicator=CLEARING), 600, atol=3)
    assert not scores["cells"].sel(indicator="forest to farm").any()
    assert scores["variogram_error"].max() < 0.1
    with pytest.raises(sb.DataError, match="other conditions"):
        sb.landcover.evaluate(maps, fit)


def test_each_step_begins_from_the_last(data):
    fit = fit_of(data)
    maps = simulate(fit, 1, steps=3, start="after")
    assert maps.dims == ("realisation", "step", "y", "x")
    for seen, begun in zip(fit._specification.starts, [data["after"], *maps[0, :2]], strict=True):
        np.testing.assert_array_equal(seen, fit._specification.classes.positions(begun))
    assert ((maps == 2).sum(["y", "x"]).diff("step") > 0).all()
    scores = sb.landcover.evaluate(maps, fit)
    np.testing.assert_allclose(scores["cells"], scores["expected_cells"], atol=6)
    assert sb.landcover.most_likely(maps)["frequency"].dims == ("step", "y", "x")
    with pytest.raises(sb.DataError, match="none may be skipped"):
        sb.landcover.evaluate(maps.sel(step=2), fit)


def test_a_soft_start_mixes_the_probabilities_of_its_classes(fit, data):
    start = 0.7 * soft(data["before"]) + 0.1
    maps, model = simulate(fit, 20, start=start), fit._specification
    draws = {"shift": fit._draws["shift"][maps["draw"]]}
    expected = sum(
        start[k].values.reshape(-1, 1) * model.probabilities(np.full((60, 80), k), data, draws)
        for k in range(3)
    ).mean(axis=0)
    found = sb.landcover.most_likely(maps)["probability"].values.reshape(3, -1).T
    for code in NAMES.values():
        own = data["before"].values.ravel() == code
        # Not exact: patches of change form more easily where the drawn start is unbroken.
        np.testing.assert_allclose(found[own].mean(axis=0), expected[own].mean(axis=0), atol=0.025)
    scores = sb.landcover.evaluate(maps[5:7], fit, start=start)
    np.testing.assert_allclose(scores["cells"], scores["expected_cells"], atol=3)


def test_cells_without_a_covariate_keep_their_class(data):
    gaps = data["y"] > data["y"][5]
    with pytest.warns(sb.DataWarning, match=f"^{data['before'][:5].count().item()} cells lack"):
        maps = simulate(fit_of(data.assign(access=data["access"].where(~gaps))), 1)
    np.testing.assert_array_equal(maps[0, :5], data["before"][:5])


def test_an_unreachable_pattern_is_reported(fit, capsys):
    chequers = layer(np.indices((60, 80)).sum(axis=0) % 2)  # no two changes can touch
    with pytest.warns(sb.FitWarning, match="2 of 2 realisations miss.*forest to built"):
        simulate(fit, 2, locked=chequers, progress=True)
    assert "Simulated 2 of 2 maps" in capsys.readouterr().err


def test_figure_of_merit_against_counting_and_shuffling(maps, fit, data, rng):
    was, became = data["before"].values.ravel(), data["after"].values.ravel()
    said = maps[0].values.ravel()[was > 0]
    was, became = was[was > 0], became[was > 0]

    def merit(said):
        return np.sum((said == became) & (said != was)) / np.sum((said != was) | (became != was))

    scores = sb.landcover.evaluate(maps[0], fit, "after").isel(realisation=0)
    assert scores["figure_of_merit"] == pytest.approx(merit(said))
    assert scores["misses"] == np.sum((said == was) & (became != was))
    assert scores["false_alarms"] == np.sum((said != was) & (became == was))
    assert scores["wrong_hits"] == np.sum((said != was) & (became != was) & (said != became))
    merits = []
    for _ in range(300):
        for code in NAMES.values():
            said[was == code] = rng.permutation(said[was == code])
        merits.append(merit(said))
    assert scores["random_merit"].item() == pytest.approx(np.mean(merits), rel=0.03)


def test_most_likely_class_worked_by_hand():
    rows = [[1, 5, np.nan], [1, 2, np.nan], [2, 5, np.nan], [1, 2, np.nan]]
    found = sb.landcover.most_likely(xr.concat([layer([row]) for row in rows], "realisation"))
    np.testing.assert_array_equal(found["most_likely"], [[1, 2, np.nan]])
    np.testing.assert_array_equal(found["frequency"], [[0.75, 0.5, np.nan]])
    assert found.rio.crs == "EPSG:32619"


def test_fragmentation_worked_by_hand():
    cover = layer([[1, 1, 2], [2, 2, 1], [1, np.nan, 2]], height=100, width=200)
    found = sb.landcover.fragmentation(cover, classes=NAMES)
    assert found["patches"].values.tolist() == [2, 1, 0]
    np.testing.assert_allclose(found["mean_size"], [4, 8, np.nan])
    np.testing.assert_allclose(found["share"], [0.5, 0.5, 0])
    np.testing.assert_allclose(found["edge_density"], np.array([1, 1, 0]) * (1000 + 200) / 16)
    assert sb.landcover.fragmentation(cover.T, contiguity="rook")["patches"].values.tolist() == [
        3,
        3,
    ]


def test_fragmentation_in_degrees_is_in_true_units():
    cover = xr.DataArray([[1, 2], [1, 2]], {"lat": [60.005, 59.995], "lon": [179.995, -179.995]})
    # At 60 degrees, a degree is 111,412 m northwards and 55,800 m eastwards.
    size = sb.landcover.fragmentation(cover)["mean_size"]
    np.testing.assert_allclose(size, 2 * 1114.12 * 558.0 / 1e4, rtol=1e-4)


def test_maps_survive_geotiff_and_netcdf(maps, fit, tmp_path):
    maps.rio.to_raster(tmp_path / "maps.tif")
    with rioxarray.open_rasterio(tmp_path / "maps.tif") as read:
        np.testing.assert_array_equal(read, maps)
        assert read.rio.crs == maps.rio.crs and np.isnan(read.rio.nodata)
        np.testing.assert_allclose(read["y"], maps["y"])
    maps[:2].to_netcdf(tmp_path / "maps.nc")
    loaded = xr.load_dataarray(tmp_path / "maps.nc")
    xr.testing.assert_equal(*(sb.landcover.evaluate(m, fit) for m in (loaded, maps[:2])))


def test_the_plot_draws_each_curve_over_its_model(maps, fit, data):
    found = sb.landcover.variograms(data["before"], data["after"], classes=NAMES)
    figure = sb.plot.indicator_variograms(found, cross=True)
    assert len(figure.axes) == 6 and figure.axes[0].get_title() == CLEARING
    np.testing.assert_array_equal(figure.axes[0].lines[1].get_ydata(), found["fitted"][0, 0, 0])
    assert len(sb.plot.indicator_variograms(sb.landcover.evaluate(maps[:1], fit)).axes) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0}, "realisations must be"),
        ({"start": "aftr"}, "Did you mean 'after'"),
        ({"start": np.ones((60, 80))}, "start is a ndarray"),
        ({"start": layer(np.full((60, 80), 4))}, "'start' holds 4"),
        ({"start": 2 * soft(layer(np.ones((60, 80))))}, "do not sum to 1"),
        ({"start": soft(layer(np.ones((60, 80)))).drop_vars("class")}, "which class is which"),
        ({"directions": ["north"]}, "Did you mean 'north_south'"),
        ({"amount": 5}, "numbers of cells"),
        ({"amount": {("forest", "built"): -1}}, "numbers of cells"),
        ({"amount": {("forrest", "built"): 1}}, "Did you mean 'forest'"),
        ({"amount": {("built", "farm"): 1}}, "not a change that the fitted maps show"),
        ({"amount": {("forest", "built"): 1e5}}, "cannot supply"),
    ],
)
def test_bad_options_are_refused(fit, options, message):
    with pytest.raises(sb.DataError, match=message):
        simulate(fit, **options)


def test_other_bad_input_is_refused(data, maps, fit):
    with pytest.raises(sb.DataError, match="sb.models.transitions"):
        simulate(data)
    with pytest.raises(sb.DataError, match="changes class"):
        sb.landcover.variograms(data["before"], data["before"])
    with pytest.raises(sb.DataError, match="cropped"):
        sb.landcover.evaluate(maps[:, 5:], fit)
    with pytest.raises(sb.DataError, match="simulate returned"):
        sb.landcover.evaluate(data["after"], fit)
    with pytest.raises(sb.DataError, match="no realisation"):
        sb.landcover.most_likely(data["after"])
