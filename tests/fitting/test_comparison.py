import re

import arviz as az
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rioxarray
import support
import xarray as xr
from scipy import stats

import spatialbayes as sb
from spatialbayes.cli import main
from spatialbayes.criticism import alignment, folds
from spatialbayes.inference import cross_validation
from spatialbayes.models.car.model import CarRegression

pytestmark = pytest.mark.filterwarnings("ignore:The log density of .* WAIC is unreliable")
ODD = "<b>x</b>"


@pytest.fixture(scope="module")
def counties():
    data = sb.datasets.load("nc_sids")
    return data.assign({ODD: data["NWBIR74"] / data["BIR74"]})


@pytest.fixture(scope="module")
def spatial(counties):
    return support.quick_fit(
        sb.models.glmm(counties, f"SID74 ~ `{ODD}`", field="icar", exposure="BIR74")
    )


@pytest.fixture(scope="module")
def plain(counties):
    backwards = counties.isel(area=slice(None, None, -1))
    return support.quick_fit(sb.models.glmm(backwards, "SID74 ~ 1", field=None, exposure="BIR74"))


def test_loo_agrees_with_refits(spatial):
    loo = spatial.loo()
    assert (loo.unit, loo.warning) == ("one area", False)
    units = np.argsort(loo.elpd_i.values)[[2, 30, 90]].tolist()
    exact = cross_validation.leave_out(spatial, units, progress=False)
    np.testing.assert_allclose(loo.elpd_i[units], [exact[unit] for unit in units], atol=0.1)


def test_doubtful_units_warn_and_can_be_refitted(plain, monkeypatch):
    doubted = plain._pointwise.k.copy()
    doubted[4] = 0.9
    monkeypatch.setattr(plain._pointwise, "k", doubted)
    with pytest.warns(sb.FitWarning, match="1 of 100 observations have Pareto k above 0.7"):
        rough = plain.loo()
    exact = plain.loo(refit=True, progress=False)
    assert (rough.warning, exact.warning, exact.refitted) == (True, False, 1)
    assert 0 < abs(exact.elpd - rough.elpd) < 0.05


def test_arviz_fails_or_gives_the_same_numbers(spatial):
    with pytest.raises(TypeError, match="log.likelihood"):
        az.loo(spatial.idata)
    idata = spatial.idata.copy()
    idata["log_likelihood"] = spatial.log_likelihood()
    ours, theirs = spatial.loo(), az.loo(idata, reff=1.0)
    assert (ours.elpd, ours.se, ours.p) == pytest.approx((theirs.elpd, theirs.se, theirs.p))
    np.testing.assert_allclose(ours.pareto_k, theirs.pareto_k, atol=1e-4)


@pytest.mark.parametrize("method", ["loo", "waic"])
def test_compare_pairs_units_by_label(spatial, plain, method):
    table = sb.compare({"plain": plain, "spatial": spatial}, method)
    gaps = getattr(plain, method)().elpd_i - getattr(spatial, method)().elpd_i  # aligned by xarray
    assert list(table.index) == ["spatial", "plain"]
    assert table.loc["plain", "elpd_diff"] == pytest.approx(gaps.sum().item())
    assert table.loc["plain", "dse"] == pytest.approx(10 * gaps.std().item())
    assert table.loc["spatial", "weight"] > 0.7


def test_predictive_checks_expose_a_missing_field(spatial, plain):
    outside = [np.mean(abs(fit.loo_pit().values - 0.5) > 0.45) for fit in (spatial, plain)]
    assert outside[0] < 0.16 < outside[1]
    table = spatial.predictive_checks().loc["SID74"]
    counts = spatial.data["SID74"].values
    np.testing.assert_allclose(
        table["observed"], [counts.mean(), counts.std(), 0, counts.max(), np.mean(counts == 0)]
    )
    assert table["p_above"].between(0.02, 0.98).all()


def test_blocks_score_what_a_fit_without_them_predicts(plain):
    table = sb.compare({"a": plain, "b": plain}, "block", folds=3, progress=False)
    found = plain.cross_validate(3, progress=False)
    assert table.loc["a", ["elpd", "crps"]].tolist() == [found.elpd, found.crps]
    # Without a field or covariates, the rate's posterior is all but a gamma.
    rows = found.pointwise.assign(births=plain.data["BIR74"].values)
    for name, held in rows.groupby("fold"):
        rest = rows[rows["fold"] != name]
        deaths, births = rest["observed"].sum(), rest["births"].sum()
        distribution = stats.nbinom(deaths, births / (births + held["births"].values))
        np.testing.assert_allclose(held["elpd"], distribution.logpmf(held["observed"]), atol=0.15)
        np.testing.assert_allclose(held["mean"], distribution.mean(), rtol=0.01)
        counts = np.arange(200)[:, None]
        crps = np.sum((distribution.cdf(counts) - (counts >= held["observed"].values)) ** 2, axis=0)
        assert held["crps"].mean() == pytest.approx(crps.mean(), rel=0.02)
    assert found.coverage == rows["covered"].mean() > 0.75


def test_folds_are_compact_even_and_buffered():
    wheat = sb.datasets.load("wheat")
    specification = CarRegression(wheat, None, formula="yield ~ 1")
    x, y = (folds.observed_rows(specification).column(axis) for axis in "xy")
    for fold in folds.divide(specification, 4, 3.0):
        assert len(fold.held) == 125
        assert np.ptp(x[fold.held]) * np.ptp(y[fold.held]) < 0.3 * np.ptp(x) * np.ptp(y)
        gap = np.hypot(x[:, None] - x[fold.held], y[:, None] - y[fold.held]).min(axis=1)
        np.testing.assert_array_equal(fold.hidden, np.flatnonzero(gap <= 3))
        reduced = cross_validation._without(specification, fold)
        assert (reduced.noise.car.size, reduced.noise.car.observed) == (500, 500 - len(fold.hidden))
    assert [len(fold.held) for fold in folds.divide(specification, wheat["row"] > 5, 0)] == [
        125,
        375,
    ]
    flipped = CarRegression(wheat.isel(y=slice(None, None, -1)), None, formula="yield ~ 1")
    both = {"a": specification, "b": flipped}
    orders = alignment.align(both)
    np.testing.assert_array_equal(
        specification.scored[0].y[orders["a"]], flipped.scored[0].y[orders["b"]]
    )
    alignment.require_same_folds(both, orders, 5, 0)


def test_repeat_visits_with_one_value_are_paired_in_any_row_order(rng):
    table = pd.DataFrame(rng.uniform(size=(4, 2)).repeat(10, axis=0), columns=["x", "y"])
    table = table.assign(seen=rng.integers(2, size=40), by=rng.choice(["a", "b", None], 40))
    table = table.assign(wind=rng.normal(size=40))
    tables = {"a": table, "b": table.sample(frac=1, random_state=0)}
    both = {}
    for name, own in tables.items():
        data = sb.data.points(own.reset_index(drop=True).assign(noise=rng.normal(size=40)))
        data = data[["noise", "seen", "by", "wind"]]
        both[name] = sb.models.glmm(data, "seen ~ wind", "binomial", None)._specification
    orders = alignment.align(both)
    np.testing.assert_array_equal(*(own.index[orders[name]] for name, own in tables.items()))


def test_a_fold_that_cannot_be_fitted_stops_all_before_any_sampling(plain, counties, monkeypatch):
    data = counties.assign(
        kind=("area", np.repeat(["a", "b"], 50)), half=("area", np.arange(100) // 50)
    )
    specification = sb.models.glmm(data, "SID74 ~ kind", field=None)._specification
    monkeypatch.setattr(cross_validation, "compile_model", None)
    fit = sb.Fit(plain.idata, specification, plain._record)
    with pytest.raises(sb.DataError, match="Without '0' the model cannot be fitted.*never varies"):
        fit.cross_validate("half")
    with pytest.raises(sb.DataError, match="50 observations have no fold"):
        fit.cross_validate(data["half"].where(data["half"] > 0))


@pytest.mark.parametrize(
    ("change", "family", "message"),
    [
        (lambda d: d.isel(area=slice(1, None)), "poisson", "different data"),
        (lambda d: d.assign(SID74=d["SID79"]), "poisson", "different responses"),
        (lambda d: d.assign(SID74=np.log1p(d["SID74"])), "gaussian", "transformed"),
        (lambda d: d, "gaussian", "different response scales"),
    ],
)
def test_fits_that_cannot_be_compared_are_refused(plain, counties, change, family, message):
    other = sb.models.glmm(change(counties), "SID74 ~ 1", family, field=None)._specification
    with pytest.raises(sb.DataError, match=message):
        sb.compare({"a": plain, "b": sb.Fit(plain.idata, other, plain._record)})


def test_reports_are_whole_offline_and_escaped(spatial, plain, tmp_path, capsys):
    spatial.report(tmp_path / "fit.html")
    for name, fit in {"spatial": spatial, "plain": plain}.items():
        fit.save(tmp_path / f"{name}.nc")
    assert (
        main(
            [
                "compare",
                str(tmp_path / "plain.nc"),
                str(tmp_path / "spatial.nc"),
                "--out",
                str(tmp_path),
            ]
        )
        == 0
    )
    assert f"{spatial.loo().elpd:.1f}" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "comparison.csv", index_col=0).index[0] == "spatial"
    pages = [(tmp_path / name).read_text() for name in ("fit.html", "comparison.html")]
    for text in [*pages, spatial._repr_html_(), spatial.model._repr_html_()]:
        assert ODD not in text
        assert "&lt;b&gt;x&lt;/b&gt;" in text
        assert "SID74 ~ Poisson(BIR74 · exp(η))" in text
        assert not re.search(r'<script|url\(|(src|href)="(?!data:)', text)
    for text in pages:
        assert all(
            part in text
            for part in ("HalfNormal(sigma=2.5)", "seed 1", "pymc 6", "Besag, J., York")
        )


def test_an_effect_plot_has_the_coefficients_slope(spatial):
    (axes,) = spatial.plot.effects().axes
    slope = np.polyfit(*axes.lines[0].get_data(), 1)[0]
    assert slope == pytest.approx(spatial.summary().loc[f"coef[{ODD}]", "median"], rel=1e-3)


def test_tables_export_as_text(tmp_path):
    table = pd.DataFrame(
        {"mean": -1.23456, "sd": 0.0123, "median": 0.0, "lower": -1.3, "upper": -1.2}, ["a_b|<i>%"]
    )
    for suffix in ("md", "tex", "csv"):
        sb.export(table, tmp_path / f"t.{suffix}")
    assert "| a_b\\|\\<i\\>% | -1.235 | 0.012 |" in (tmp_path / "t.md").read_text()
    assert (
        r"a\_b\textbar{}\textless{}i\textgreater{}\% & $-$1.235 & 0.012"
        in (tmp_path / "t.tex").read_text()
    )
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "t.csv", index_col=0), table)
    with pytest.raises(sb.DataError, match="'.md'"):
        sb.export(table, tmp_path / "t.tif")


def test_predictions_export_with_their_place(spatial, tmp_path, rng):
    predicted = spatial.predict(draws=2)
    sb.export(predicted, tmp_path / "p.gpkg")
    back = gpd.read_file(tmp_path / "p.gpkg")
    assert back.crs == "EPSG:4267"
    assert back.geom_equals(gpd.read_file(sb.datasets.path("nc_sids") / "counties.gpkg")).all()
    np.testing.assert_array_equal(
        back[["mean", "draws_draw_1"]].T, [predicted["mean"], predicted["draws"][1]]
    )
    layer = support.layer(rng.normal(size=(3, 4)), 30, (5e5, 4e6), "EPSG:32631").where(
        lambda v: v > -1
    )
    sb.export(xr.Dataset({"mean": layer, "sd": 2 * layer}).transpose("x", "y"), tmp_path / "p.tif")
    raster = rioxarray.open_rasterio(tmp_path / "p.tif").sortby("y")
    assert (raster.rio.crs, raster.long_name) == ("EPSG:32631", ("mean", "sd"))
    xr.testing.assert_allclose(raster[1].reset_coords(drop=True), 2 * layer.reset_coords(drop=True))
    sales = sb.datasets.load("house").isel(site=slice(3))
    sb.export(sales["price"], tmp_path / "s.gpkg")
    np.testing.assert_array_equal(gpd.read_file(tmp_path / "s.gpkg").geometry.x, sales["x"])


def test_a_raster_with_one_layer_keeps_its_held_out_cells():
    specification = CarRegression(sb.datasets.load("wheat")[["yield"]], None, formula="yield ~ 1")
    reduced = cross_validation._without(specification, folds.divide(specification, 2, 0)[1])
    assert (reduced.noise.car.size, reduced.noise.car.observed) == (500, 250)


def test_an_export_survives_columns_that_differ_only_in_case(tmp_path):
    sb.export(
        sb.data.points(pd.DataFrame({"X": [1.0], "Y": [2.0], "z": [3.0]}), crs=32631),
        tmp_path / "p.gpkg",
    )
    assert gpd.read_file(tmp_path / "p.gpkg").geometry[0].wkt == "POINT (1 2)"
