"""Totals against dense formulas and known sums. Nothing here samples or compiles a model."""

import warnings
from functools import cache
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import support
import xarray as xr
from hypothesis import given, settings, strategies as st
from scipy.spatial.distance import cdist

import spatialbayes as sb
from spatialbayes.inference.totals import request, sums
from spatialbayes.models.car.model import CarRegression
from spatialbayes.models.glmm.model import Glmm
from spatialbayes.models.kriging.model import Kriging
from spatialbayes.models.point_process.single import PointProcess

FIXTURES = Path(__file__).parents[2] / "fixtures" / "v1"
UTM = "EPSG:32631"


@cache
def saved(name):
    """A Gaussian process keeps few draws, since each costs a factorisation."""
    fit = sb.load(FIXTURES / f"{name}.nc")
    if "lengthscale" not in fit.idata["posterior"]:
        return fit
    return sb.Fit(fit.idata.isel(draw=slice(3)), fit._specification, fit._record)


def fixed(specification, count, **values):
    """A fit whose draws all have these values."""
    posterior = {
        name: (
            ("chain", "draw", *(f"{name}_{k}" for k in range(np.ndim(value)))),
            np.broadcast_to(value, (1, count, *np.shape(value))).copy(),
        )
        for name, value in values.items()
    }
    idata = xr.DataTree.from_dict({"posterior": xr.Dataset(posterior)})
    return sb.Fit(idata, specification, {"interrupted": False})


def identity(data):
    """A fit that predicts the variable ``value`` exactly."""
    data = data.assign(z=data["value"] ** 2)
    own = Glmm(
        data,
        None,
        formula="z ~ value",
        family="gaussian",
        field=None,
        exposure=None,
        trials=None,
        groups=[],
        time=None,
    )
    return fixed(own, 4, coef=[0.0, 1.0], noise_sd=1e-12)


def quietly(call, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.DataWarning)
        return call(*arguments, **options)


def cell_boxes(grid):
    x, y = (own.ravel() for own in np.meshgrid(grid["x"], grid["y"]))
    half = abs(float(grid["x"][1] - grid["x"][0])) / 2
    return shapely.box(x - half, y - half, x + half, y + half)


@pytest.mark.parametrize("name", sorted(path.stem for path in FIXTURES.glob("*.nc")))
def test_the_total_of_every_target_has_the_mean_of_its_prediction(name):
    fit = saved(name)
    for target in fit._specification.targets:
        predicted = fit.predict(target=target)["mean"]
        how = "mean" if name.endswith("ordinal") else "sum"
        found = quietly(fit.totals, target=target, how=how, draws=3)
        assert found["region"].values.tolist() == ["all"]
        assert np.isfinite(found["draws"]).all() and (found["lower"] <= found["upper"]).all()
        if name != "point_process":  # whose cells count for their area
            expected = float(getattr(predicted, how)())
            assert float(found["mean"].sum()) == pytest.approx(expected, abs=1e-9), target


@pytest.mark.parametrize(("side", "neighbours"), [(12, None), (36, None), (12, 20)])
def test_kriging_is_dense_block_kriging(side, neighbours, rng, monkeypatch):
    monkeypatch.setattr(sums, "_HELD", 1_000_000)
    xy, z = rng.uniform(0, 12, (40, 2)), rng.normal(3, 2, 40)
    data = sb.data.points(pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "z": z}))
    options = {"covariance": "exponential", "anisotropy": False, "neighbours": neighbours}
    own = Kriging(data, None, formula="z ~ 1", **options)
    fit = fixed(own, 4000, coef=[3.0], field_sd=2.0, lengthscale=4.0, noise_sd=1.5)
    grid = sb.data.grid({"one": support.layer(np.ones((side, side)), 12 / side)})
    regions = [
        shapely.Point(4, 5).buffer(3.3),
        shapely.box(0, 0, 12, 12),
        shapely.box(2, 2, 9, 3.4),
    ]
    boxes = cell_boxes(grid)
    weights = np.array([shapely.area(r & boxes) / r.area for r in regions])
    cells = shapely.get_coordinates(shapely.centroid(boxes))

    def covariance(a, b):
        return 4 * np.exp(-cdist(a, b) / 4)

    pull = np.linalg.solve(covariance(xy, xy) + 1.5**2 * np.eye(40), covariance(xy, cells)).T
    left = covariance(cells, cells) - pull @ covariance(xy, cells)
    for scale, nugget in (("expected", 0.0), ("observation", 1.5**2)):
        found = fit.totals(regions, grid, how="mean", scale=scale, draws=4000)
        dense = weights @ (left + nugget * np.eye(len(cells))) @ weights.T
        mean, sd = weights @ (3 + pull @ (z - 3)), np.sqrt(np.diag(dense))
        np.testing.assert_allclose(found["mean"], mean, atol=0.02 if neighbours else 1e-7)
        np.testing.assert_allclose(found["sd"], sd, rtol=0.04)  # the Monte Carlo sd is 1.1%
        np.testing.assert_allclose((found["upper"] - mean) / sd, 1.96, atol=0.16)
        np.testing.assert_allclose(
            np.corrcoef(found["draws"].T), dense / np.outer(sd, sd), atol=0.05
        )


def test_a_latent_process_is_summed_jointly(rng):
    xy, field = rng.uniform(0, 8, (15, 2)), rng.normal(0, 0.5, 15)
    data = sb.data.points(pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "n": rng.poisson(3, 15)}))
    none = {"exposure": None, "trials": None, "groups": [], "time": None}
    own = Glmm(data, None, formula="n ~ 1", family="poisson", field="exponential", **none)
    length = own.regressions[0].terms[0].extent * np.exp(-1.5)
    fit = fixed(own, 4000, coef=[1.0], field_sd=0.6, lengthscale=length, field=field)
    grid = sb.data.grid({"one": support.layer(np.ones((8, 8)))})
    cells = shapely.get_coordinates(shapely.centroid(cell_boxes(grid)))
    among, cross, new = (
        0.36 * np.exp(-cdist(a, b) / length) for a, b in ((xy, xy), (cells, xy), (cells, cells))
    )
    left = new - cross @ np.linalg.solve(among, cross.T)
    mean = np.exp(1 + cross @ np.linalg.solve(among, field) + np.diag(left) / 2)
    for scale, noise in (("expected", 0), ("observation", mean.sum())):
        found = fit.totals(new=grid, scale=scale)
        assert found["mean"].item() == pytest.approx(mean.sum(), rel=0.002)
        variance = mean @ np.expm1(left) @ mean + noise
        assert found["sd"].item() == pytest.approx(variance**0.5, rel=0.04)


def test_car_errors_in_a_gap_are_summed_jointly(rng):
    values, gap = rng.normal(size=(6, 6)), np.zeros((6, 6), bool)
    gap[1:5, 1:5] = True
    layers = {"z": np.where(gap, np.nan, values), "gap": 1.0 * gap}
    grid = sb.data.grid({name: support.layer(own) for name, own in layers.items()})
    own = CarRegression(grid, None, formula="z ~ 1")
    found = fixed(own, 2000, coef=[0.0], dependence=0.24, noise_sd=1.0).totals("gap").sel(region=1)
    precision, gap = np.eye(36) - 0.24 * support.rook(np.ones((6, 6))), gap.ravel()
    left = np.linalg.inv(precision[gap][:, gap])
    mean = -left @ precision[gap][:, ~gap] @ values.ravel()[~gap]
    assert found["sd"] == pytest.approx(left.sum() ** 0.5, rel=0.06)
    assert found["mean"] == pytest.approx(mean.sum(), abs=0.07 * left.sum() ** 0.5)


def test_independent_noise_adds_in_variance():
    fit = saved("transitions_multinomial")
    many = sb.Fit(fit.idata.isel(draw=[0] * 2000, chain=[0]), fit._specification, fit._record)
    chance, found = many.predict()["mean"], many.totals(draws=2000)
    assert found["sd"].item() == pytest.approx(float((chance * (1 - chance)).sum()) ** 0.5)
    assert found["draws"].std().item() == pytest.approx(found["sd"].item(), rel=0.06)
    assert many.totals(scale="expected")["sd"].item() < 1e-9


def test_an_intensity_integrates_to_the_expected_number_in_the_window(rng):
    window = shapely.Polygon([(5e5, 0), (5e5 + 90, 10), (5e5 + 30, 70)])
    xy = np.array([5e5 + 30, 20]) + rng.uniform(0, 15, (30, 2))
    layers = sb.data.grid({"wet": support.layer(rng.random((7, 9)), 10, (5e5, 0), UTM)})
    data = sb.data.pattern(xy, window, layers, crs=UTM)
    own = PointProcess(data, None, formula="~ 1", interaction=None, border="auto", quadrature=16)
    fit, part = fixed(own, 4, coef=[np.log(0.02)]), shapely.box(5e5, 0, 5e5 + 44, 70)
    assert fit.totals()["mean"].item() == pytest.approx(0.02 * window.area)
    assert fit.totals(how="mean")["mean"].item() == pytest.approx(0.02)
    with pytest.warns(sb.DataWarning, match="partly off"):
        assert fit.totals(part)["mean"].item() == pytest.approx(0.02 * (window & part).area)
    degrees = sb.data.grid({"wet": support.layer(np.ones((4, 4)), 1e-4, (3, 0), "EPSG:4326")})
    ground = gpd.GeoSeries([shapely.box(3, 0, 3.0004, 0.0004)], crs=4326).to_crs(UTM).area[0]
    assert fit.totals(new=degrees)["mean"].item() == pytest.approx(0.02 * ground)
    sites = sb.data.points(pd.DataFrame(xy, columns=["x", "y"]), crs=UTM)
    with pytest.raises(sb.DataError, match="per unit of area"):
        fit.totals(new=sites)
    assert fit.totals(new=sites, weights=5)["mean"].item() == pytest.approx(3)
    with pytest.warns(sb.DataWarning, match="points interact"):
        saved("point_process").totals()


def test_a_trend_in_the_coordinates_is_integrated_inside_coarse_pixels(rng):
    layers = sb.data.grid({"wet": support.layer(rng.random((2, 2)), 5)})
    data = sb.data.pattern(rng.uniform(0, 10, (30, 2)), (0, 10, 0, 10), layers)
    options = {"interaction": None, "border": "auto", "quadrature": 16}
    fit = fixed(PointProcess(data, None, formula="~ x + wet", **options), 4, coef=[0.0, -0.5, 0.0])
    regions, exact = [shapely.box(0, 0, x, 10) for x in (2, 10)], 20 * (1 - np.exp([-1, -5]))
    for weights in (None, 25):
        np.testing.assert_allclose(fit.totals(regions, weights=weights)["mean"], exact, rtol=1e-3)


@pytest.mark.parametrize("name", ["disaggregation", "two_stage"])
@pytest.mark.parametrize("target", ["population", "overlaps"])
@pytest.mark.parametrize("scale", ["observation", "expected"])
def test_the_fitted_areas_get_their_observed_totals(name, target, scale):
    fit, frame = saved(name), support.frame(crs=UTM)
    known = fit.data["people"].notnull().values
    for regions in ("area", "code", fit.data, frame.to_crs(4326), frame.to_crs(3857)):
        found = fit.totals(regions, target=target, scale=scale)
        for statistic in ("mean", "lower", "upper"):
            np.testing.assert_allclose(found[statistic][known], fit.data["people"][known], 1e-7)
        assert found["sd"][known].max() <= (1e-6 if scale == "expected" else 0)
        assert found["sd"][~known].min() > 1


def test_a_part_of_a_cell_counts_by_its_own_polygon():
    fit = saved("disaggregation")
    parts = fit.predict(target="overlaps", scale="expected")["mean"]
    own = parts[(parts.overlap_x == 2.5) & (parts.overlap_y == 0.5)].values  # areas 01 and 02
    found = fit.totals(shapely.box(2.25, 0, 2.6, 1))["mean"].item()
    assert found == pytest.approx(own @ [0.5, 0.2])
    with pytest.warns(sb.DataWarning, match="hold none"):  # in a fitted cell, but in no area
        assert np.isnan(fit.totals(shapely.box(5.2, 0, 5.8, 1))["mean"].item())
    new = fit.data.assign(side=("area", list("aabbccc")), share=fit.data["forest"].variable / 8)
    assert fit.totals("side", new)["mean"].values.tolist()[1:] == [660, 243]
    weighted = float((fit.predict()["mean"] * new["share"]).sum())
    assert fit.totals("side", new, weights="share")["mean"].sum() == pytest.approx(weighted)


def test_new_cells_serve_the_fitted_areas():
    fit = saved("disaggregation")
    finer = sb.data.grid({"height": support.layer(np.full((8, 20), 100.0), 0.5, crs=UTM)})
    np.testing.assert_allclose(fit.totals("code", finer)["mean"][2:], fit.data["people"][2:])
    west = fit.data[["height"]].isel(x=slice(2))
    with pytest.warns(sb.DataWarning) as caught:
        found = fit.totals("area", west)
    assert [str(w.message)[:14] for w in caught] == ["4 of 7 regions", "2 of 7 regions"]
    assert found["mean"].sum() == pytest.approx(float(fit.predict(west)["mean"].sum()))


@settings(max_examples=20)
@given(
    st.sampled_from(["disaggregation", "cover", "kriging", "areas", "sites"]),
    st.sampled_from([0.3, 1.0, 2.5, 3.0, 4.71]),
    st.floats(0.2, 3.8),
    st.permutations(range(4)),
    st.sampled_from([4326, 3857, 32632]),
)
def test_a_partition_adds_up_in_any_order_and_crs(case, x, y, order, crs):
    grid = sb.data.grid({"value": support.layer(np.arange(40).reshape(4, 10), crs=UTM)})
    if case in ("areas", "sites"):
        frame = support.frame(crs=UTM, value=np.arange(7.0))
        sites = frame.set_geometry(frame.centroid.translate(0.011, 0.013))
        fit, new = (
            identity(sb.data.areas(frame) if case == "areas" else sb.data.points(sites)),
            None,
        )
    else:
        fit, new = (
            saved({"cover": "two_stage"}.get(case, case)),
            grid if case == "kriging" else None,
        )
    left, right = [(-1, -1), (x, -1), (x + 1, y), (-1, y)], shapely.box(-1, -1, 11, 5)
    first, top = shapely.Polygon(left), shapely.box(-1, y, 11, 5)
    regions = gpd.GeoSeries([first, top, right - top - first, right], list("abcd"), UTM)
    found = quietly(fit.totals, regions, new, draws=4)
    whole = quietly(fit.totals, None, new, draws=4)
    for total in (found.isel(region=[3]), found.isel(region=slice(3)).sum("region")):
        np.testing.assert_allclose(total["draws"].squeeze(), whole["draws"].squeeze(), rtol=1e-6)
    again = quietly(fit.totals, regions.iloc[order].to_crs(crs), new, draws=4)
    assert again["region"].values.tolist() == ["abcd"[k] for k in order]
    for name in found.data_vars:
        np.testing.assert_allclose(again[name], found[name][..., order], rtol=1e-5, atol=1e-5)


def test_cells_count_by_exact_overlap_in_any_layout(rng):
    values = rng.random((140, 135))  # more than one tile
    grid = sb.data.grid({"value": support.layer(values)})
    ring = shapely.Point(67, 70).buffer(66) - shapely.box(30.2, 40.7, 50.1, 55)
    regions = [ring, shapely.box(3.2, 3.2, 3.3, 3.3), shapely.box(0, 0, 135, 140)]
    expected = [shapely.area(r & cell_boxes(grid)) @ values.ravel() for r in regions]
    fit = identity(grid)
    for new in (None, grid.isel(y=slice(None, None, -1)).transpose("x", "y")):
        np.testing.assert_allclose(fit.totals(regions, new, scale="expected")["mean"], expected)


@pytest.mark.parametrize("west", [-180, 0])
def test_degrees_have_true_areas_and_no_seam(west):
    latitude = np.broadcast_to(np.arange(5.0, 90, 10)[:, None], (9, 36))
    grid = sb.data.grid({"value": support.layer(latitude, 10, (west, 0), "EPSG:4326")})
    fit, globe = identity(grid.assign(one=grid["value"] * 0 + 1)), pyproj.Geod(ellps="WGS84")
    bands = [shapely.box(0, y, 10, y + 10).segmentize(0.1) for y in range(0, 90, 10)]
    true = np.average(latitude[:, 0], weights=[globe.geometry_area_perimeter(b)[0] for b in bands])
    assert fit.totals(how="mean")["mean"].item() == pytest.approx(true, rel=1e-3)
    assert fit.totals(how="mean", weights="one")["mean"].item() == pytest.approx(45)
    for box in (shapely.box(-15, 0, 15, 10), shapely.box(165, 0, 195, 10)):
        for crs in (4326, 3857):
            found = fit.totals(gpd.GeoSeries([box], crs=4326).to_crs(crs))
            assert found["mean"].item() == pytest.approx(15)
    areas = support.frame({"a": (0, 0, 10, 60), "b": (10, 0, 20, 60)}, "EPSG:4326", value=[1.0, 2])
    share = identity(sb.data.areas(areas)).totals(shapely.box(0, 0, 10, 30))["mean"].item()
    assert share == pytest.approx(0.5 / 0.75**0.5, rel=0.003)


def test_a_point_on_a_border_counts_once():
    x, y = (own.ravel() for own in np.meshgrid([0.0, 1, 2], [0.0, 1, 2]))
    fit = identity(sb.data.points(pd.DataFrame({"x": x, "y": y, "value": 2.0 ** np.arange(9)})))
    squares = [shapely.box(a, b, a + 1, b + 1) for a in (0, 1) for b in (0, 1)]
    found = fit.totals([*squares, shapely.box(0, 0, 2, 2)], scale="expected")["mean"]
    assert found[:4].sum() == found[4] == 511


def test_a_model_in_time_gives_totals_by_time():
    fit = saved("glmm_leroux_time_negative_binomial")
    table = fit.predict().assign(year=fit.data["year"], clinic=fit.data["clinic"]).to_dataframe()
    found = quietly(fit.totals, "clinic", draws=2)
    assert found["draws"].dims == ("draw", "year", "region")
    np.testing.assert_allclose(
        found["mean"], table.groupby(["year", "clinic"])["mean"].sum().unstack()
    )
    areas = fit.data.drop_dims("row").assign(x=("area", np.zeros(16)), births=("area", [9] * 16))
    grid = sb.data.grid({"wet": support.layer(np.ones((3, 4)))})
    for own, new in ((fit, areas), (saved("kriging_space_time"), grid)):
        every = quietly(own.totals, new=new)
        assert every["year"].values.tolist() == np.unique(own.data["year"]).tolist()
        for year in every["year"].values:
            one = new.assign_coords(year=year)
            expected = float(quietly(own.predict, one)["mean"].sum())
            assert every["mean"].sel(year=year).item() == pytest.approx(expected)
        assert quietly(own.totals, new=one)["year"].values.tolist() == [year]


def test_a_repeated_time_is_not_counted_twice():
    fit, grid = saved("kriging_space_time"), sb.data.grid({"wet": support.layer(np.ones((3, 4)))})
    with pytest.raises(sb.DataError, match="'year' repeats"):
        fit.totals(new=grid.assign_coords(year=np.repeat(np.unique(fit.data["year"]), 2)))


def test_dates_label_the_times_and_a_missing_row_is_noticed(rng):
    table = pd.DataFrame(rng.random((12, 3)), columns=["x", "y", "z"])
    data = sb.data.points(table.assign(day=["2020-01-01", "2020-01-08"] * 6), time="day")
    options = {"covariance": "exponential", "anisotropy": False, "neighbours": None}
    values = {"field_sd": 1.0, "lengthscale": 1.0, "noise_sd": 0.1, "time_correlation": 0.5}
    fit = fixed(Kriging(data, None, formula="z ~ 1", **options), 4, coef=[0.0], **values)
    for new in (None, sb.data.grid({"one": support.layer(np.ones((2, 2)), 0.5)})):
        np.testing.assert_array_equal(fit.totals(new=new)["day"], np.unique(data["day"]))
    fit = saved("glmm_leroux_time_negative_binomial")
    with pytest.warns(sb.DataWarning, match="at some times.*partly off"):
        fit.totals(new=fit.data.isel(row=slice(1, None)))


def test_regions_off_the_map_are_counted_and_never_zero():
    fit = identity(sb.data.grid({"value": support.layer([[1, 2], [3, np.nan]], crs=UTM)}))
    boxes = {"in": (0, 0, 1, 1), "half": (0, 1, 2, 2), "gap": (1, 1, 2, 2), "beside": (2, 0, 3, 1)}
    frame = support.frame(boxes, UTM).to_crs(4326)
    frame.loc[4] = "far side", shapely.box(-179, -10, -90, 10)
    with pytest.warns(sb.DataWarning) as caught:
        found = fit.totals(frame.set_crs(4326, allow_override=True), id="code")
    assert "3 of 5 regions ('gap', 'beside', 'far side') hold none" in str(caught[0].message)
    assert "1 of 5 regions ('half') lie partly off" in str(caught[1].message)
    np.testing.assert_allclose(found["upper"], [1, 3, np.nan, np.nan, np.nan], rtol=1e-6)
    np.testing.assert_allclose(found["coverage"], [1, 0.5, 0, 0, 0], atol=1e-6)


def test_large_maps_use_an_even_subset_of_draws(monkeypatch):
    monkeypatch.setattr(request, "AFFORDABLE", 10)
    monkeypatch.setattr(request, "LEAST_DRAWS", 7)
    fit = saved("glmm_car_binomial")
    assert [fit.totals(draws=n).attrs["posterior_draws"] for n in (0, 30)] == [7, 30]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("glmm_leroux_ordinal", {}, "codes of classes"),
        ("glmm_leroux_ordinal", {"regions": "height", "how": "mean"}, "holds fractions"),
        ("glmm", {"regions": "year"}, "by 'year' already"),
        ("glmm", {"regions": "sexx"}, "Did you mean 'sex'"),
        ("glmm", {"regions": "absent.gpkg"}, "There is no file"),
        ("glmm", {"regions": shapely.Point(1, 1)}, "points or lines"),
        ("glmm", {"regions": support.frame(crs=UTM)}, "a CRS for the regions but none"),
        ("glmm", {"how": "median"}, "Unknown how"),
        ("glmm", {"id": "code"}, "id= names"),
        ("glmm", {"weights": np.ones(42)}, "weights must be"),
        ("glmm", {"weights": "x", "how": "mean"}, "'x' is negative"),
        ("glmm", {"draws": 21}, "has 20 draws"),
        ("disaggregation", {"target": "overlaps", "how": "mean"}, "only be summed"),
        ("disaggregation_missing", {"regions": "area", "weights": "people"}, "is missing"),
        ("transitions", {"scale": "link"}, "infinite on the link scale"),
    ],
)
def test_what_makes_no_sense_is_refused(name, options, message):
    with pytest.raises(sb.DataError, match=message):
        saved(name).totals(**options)


def test_totals_are_exported_and_mapped(tmp_path):
    support.frame(crs=UTM).to_crs(4326).to_file(tmp_path / "zones.gpkg")
    found = saved("disaggregation").totals(tmp_path / "zones.gpkg", id="code", draws=2)
    timed = saved("glmm").totals("area", draws=1)
    for result, crs in ((found, "EPSG:4326"), (timed, None)):
        for ending in ("csv", "gpkg", "zarr"):
            quietly(sb.export, result, tmp_path / f"totals.{ending}")
        frame = gpd.read_file(tmp_path / "totals.gpkg")
        assert frame.crs == crs and frame["region"][0] == "01" and "draws_draw_0" in frame
        for table in (frame, pd.read_csv(tmp_path / "totals.csv")):
            np.testing.assert_allclose(table["mean"], result["mean"].values.ravel())
        np.testing.assert_array_equal(xr.open_zarr(tmp_path / "totals.zarr")["sd"], result["sd"])
    assert "year" in sb.plot.totals(timed).axes[0].get_title()
    with pytest.raises(sb.DataError, match="no outlines"):
        sb.plot.totals(quietly(saved("glmm").totals, "sex"))
