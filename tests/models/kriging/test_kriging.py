from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import support
import xarray as xr
from invented_draws import invented_fit
from scipy import stats
from scipy.spatial.distance import cdist

import spatialbayes as sb
from spatialbayes import recipes
from spatialbayes.criticism import folds
from spatialbayes.models.kriging.marginal_likelihood import Marginal

FORMULA = "log_zinc ~ sqrt(dist)"
FIXED = {"field_sd": 0.15**0.5, "noise_sd": 0.05**0.5, "lengthscale": 200}


@pytest.fixture(scope="module")
def fit(meuse):
    return support.converged_fit(sb.models.kriging(meuse, FORMULA))


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_maximum_likelihood_matches_nlme(fit, reference, method):
    found, known = sb.mle(fit.model, method), reference("meuse")["likelihood"][method]
    expected = [
        *known["beta"].values(),
        known["sigma2"] ** 0.5,
        known["tau2"] ** 0.5,
        known["range"],
    ]
    np.testing.assert_allclose(found.params, expected, rtol=1e-4)
    assert (found.loglik, found.aic) == pytest.approx((known["loglik"], known["aic"]), abs=1e-6)


def test_variograms_match_gstat(meuse, reference):
    known, design = reference("meuse")["variogram"], np.c_[np.ones(155), np.sqrt(meuse["dist"])]
    residual = meuse["log_zinc"] - design @ np.linalg.lstsq(design, meuse["log_zinc"].values)[0]
    for name, values in {"log_zinc": meuse["log_zinc"], "residual": residual}.items():
        found = sb.explore.variogram(values, bins=known["bin_edges"])
        for ours, theirs in {"pairs": "np", "distance": "dist", "semivariance": "gamma"}.items():
            np.testing.assert_allclose(found[ours], known[name][theirs], rtol=1e-8)


def test_the_blup_matches_gstat(fit, meuse_cells, reference):
    found, known = sb.blup(fit.model, meuse_cells, FIXED), reference("meuse")["universal_kriging"]
    np.testing.assert_allclose(
        [found["mean"], found["sd"] ** 2], [known["mean"], known["variance"]], rtol=1e-8
    )
    with pytest.raises(sb.DataError, match="lacks 'noise_sd', 'lengthscale'"):
        sb.blup(fit.model, params={"field_sd": 1})


def test_the_tabulated_posterior_is_the_direct_gradient_one(fit, meuse, monkeypatch):
    monkeypatch.setattr(Marginal, "tabulated", False)
    direct = support.quick_fit(sb.models.kriging(meuse, FORMULA), draws=500, chains=2)
    assert "tabulated_log_density" not in direct.idata["posterior"]
    for name in fit.summary().index[2:]:
        ours, theirs = (f.idata["posterior"][name].values.ravel()[::4] for f in (fit, direct))
        assert stats.ks_2samp(ours, theirs).pvalue > 0.001
    support.assert_recovers(direct, fit.summary()["mean"][:2].to_dict(), within=0.2)


def test_prediction_mixes_the_dense_formula_over_the_draws(fit, meuse, meuse_cells):
    draws = (
        fit.idata["posterior"]
        .to_dataset()
        .stack(sample=["chain", "draw"])
        .isel(sample=slice(0, None, 4))
    )
    places = np.r_[np.c_[meuse.x, meuse.y], np.c_[meuse_cells.x, meuse_cells.y]]
    distance, root = cdist(places, places), np.sqrt(np.r_[meuse.dist, meuse_cells.dist])
    means, covariance = [], 0.0
    for coef, sd, noise, length in zip(
        draws["coef"].T.values, *(draws[n].values for n in FIXED), strict=True
    ):
        joint, trend = (
            sd**2 * np.exp(-distance / length) + noise**2 * np.eye(175),
            coef[0] + coef[1] * root,
        )
        weights = np.linalg.solve(joint[:155, :155], joint[:155, 155:])
        means.append(trend[155:] + (meuse["log_zinc"].values - trend[:155]) @ weights)
        covariance += (joint[155:, 155:] - joint[155:, :155] @ weights) / 1000
    mean, covariance = np.mean(means, axis=0), covariance + np.cov(np.transpose(means))
    found, sd = fit.predict(meuse_cells, draws=4000, exceed=6), np.sqrt(np.diag(covariance))
    np.testing.assert_allclose([found["mean"], found["sd"]], [mean, sd], atol=0.01)
    np.testing.assert_allclose(found["upper"], mean + 1.96 * sd, atol=0.04)
    np.testing.assert_allclose(found["exceedance"], stats.norm.sf(6, mean, sd), atol=0.02)
    np.testing.assert_allclose(np.cov(found["draws"].T), covariance, atol=0.015)


def test_a_place_is_predicted_alike_in_any_batch_layout_or_crs(fit, meuse_cells, shared_data):
    expected = fit.predict(meuse_cells)
    xr.testing.assert_allclose(
        fit.predict(meuse_cells.isel(site=[7, 2])), expected.isel(site=[7, 2])
    )
    grid = sb.data.grid(shared_data / "meuse" / "grid.csv", crs="EPSG:28992")
    on_grid = fit.predict(grid)
    assert (int(on_grid["mean"].count()), on_grid["mean"].rio.crs) == (3103, "EPSG:28992")
    at_cells = on_grid.sel(x=meuse_cells.x.variable, y=meuse_cells.y.variable)
    np.testing.assert_allclose(at_cells["upper"], expected["upper"])
    degrees = sb.data.points(support.shaped(meuse_cells).to_crs(4326)[["dist", "geometry"]])
    np.testing.assert_allclose(fit.predict(degrees)["mean"], expected["mean"], atol=1e-4)
    with pytest.warns(sb.DataWarning, match="20 of 20 sites lie far outside"):
        fit.predict(meuse_cells.assign_coords(x=meuse_cells.x / 1000))


def test_joint_draws_of_nearby_places_move_together(fit, meuse_cells):
    pair = meuse_cells.isel(site=[3, 3, 15]).assign_coords(site=[0, 1, 2])
    correlation = np.corrcoef(fit.predict(pair, scale="expected", draws=1000)["draws"].T)
    assert correlation[0, 1] > 0.999
    assert abs(correlation[0, 2]) < 0.15


def test_pymc_simulates_from_the_fit(fit):
    with pytest.warns(UserWarning, match="object mode"):
        drawn = pm.sample_posterior_predictive(
            fit.idata.isel(draw=slice(50)), fit.model, random_seed=1, progressbar=False
        )
    names = "coef", "field_sd", "noise_sd"
    given = {name: fit.idata["posterior"][name].values[:, :50, None] for name in names}
    trend = given["coef"][..., 0] + given["coef"][..., 1] * np.sqrt(fit.data["dist"].values)
    errors = drawn["posterior_predictive"]["response"].values - trend
    standard = errors / np.hypot(given["field_sd"], given["noise_sd"])
    assert standard.std() == pytest.approx(1, abs=0.06)


def test_the_variogram_band_holds_the_empirical_one(fit):
    (axes,) = fit.plot.variogram().axes
    median, empirical = axes.lines
    assert axes.get_xlabel() == "distance (m)"
    np.testing.assert_allclose(
        np.interp(empirical.get_xdata(), *median.get_data()), empirical.get_ydata(), atol=0.08
    )


def test_units_and_row_order_do_not_change_the_fit(fit, meuse):
    other = meuse.assign_coords(x=meuse.x / 1e3, y=meuse.y / 1e3).assign(
        log_zinc=1e6 * meuse.log_zinc
    )
    model = sb.models.kriging(other.isel(site=slice(None, None, -1)), FORMULA)
    factors = np.array([1e6, 1e6, 1e6, 1e6, 1e-3])
    np.testing.assert_allclose(sb.mle(model).params / factors, sb.mle(fit.model).params, rtol=1e-3)
    support.assert_recovers(
        support.quick_fit(model), (fit.summary()["mean"] * factors).to_dict(), 0.15
    )


@pytest.mark.parametrize("absent", ["noise_sd", "field_sd"])
def test_data_without_a_nugget_or_a_field_converge(absent, rng):
    data = sb.data.points(pd.DataFrame(rng.uniform(size=(155, 4)), columns=[*"xyaz"]))
    truth = {"coef[Intercept]": 1, "coef[a]": 2, "field_sd": 1, "noise_sd": 1, "lengthscale": 0.2}
    simulated = sb.simulate(sb.models.kriging(data, "z ~ a"), truth | {absent: 1e-9}, seed=1)
    fit = support.converged_fit(sb.models.kriging(simulated, "z ~ a"))
    support.assert_recovers(fit, truth | {absent: 0})


def test_the_house_recipe_converges_with_vecchia():
    model, sampling = recipes.read(Path(__file__).parents[3] / "models/kriging/recipe.toml")
    fit = support.converged_fit(model, **sampling)
    assert "30 neighbours" in fit.check()["neighbours"].message
    assert {fit.check()[name].status for name in ("neighbours", "likelihood table")} == {"pass"}


def test_ozone_converges_and_forecasts(shared_data):
    days = sb.data.points(shared_data / "ny_ozone" / "ozone.csv", crs="EPSG:32618", time="date")
    past, future = days.isel(site=slice(-28)), days.isel(site=slice(-28, None))
    fit = support.converged_fit(sb.models.kriging(past, "o3 ~ tmax + wind + rh"))
    assert "1 day" in fit.check()["time step"].message
    assert fit.predict()["mean"].count() == 61 * 28  # the gaps too
    tomorrow = fit.predict(future)
    assert ((tomorrow["lower"] < future["o3"]) & (future["o3"] < tomorrow["upper"])).mean() > 0.8
    later = fit.predict(future.assign_coords(date=future["date"] + np.timedelta64(60, "D")))
    assert (later["sd"] > 1.2 * tomorrow["sd"]).all()
    np.testing.assert_allclose(
        later["mean"], fit.predict(future, target="trend")["mean"], atol=0.01
    )
    with pytest.raises(sb.DataError, match="need 'date'"):
        fit.predict(future.drop_vars("date"))


@pytest.mark.parametrize("tabulated", [True, False])
def test_the_density_in_time_with_anisotropy_and_replicates(tabulated, rng, monkeypatch):
    monkeypatch.setattr(Marginal, "tabulated", tabulated)
    monkeypatch.setattr(Marginal, "most_terms", 60)
    places = np.tile(rng.uniform(size=(6, 2)), (4, 1))
    frame = pd.DataFrame(places, columns=["x", "y"]).assign(
        t=np.repeat([1, 2, 2, 5], 6), z=rng.normal(size=24)
    )
    priors = {
        "noise_variance": sb.Prior("InverseGamma", alpha=3, beta=1),
        "lengthscale": sb.Prior("Uniform", lower=0.1, upper=2),
    }
    model = sb.models.kriging(
        sb.data.points(frame, time="t"), "z ~ 1", anisotropy=True, priors=priors
    )
    density, chosen = support.Density(model, deterministics=True), model._specification.priors

    def formula(v):
        angle, ratio = np.radians(v["anisotropy_angle"]), v["anisotropy_ratio"]
        axes = np.array(
            [[np.sin(angle), np.cos(angle)], [ratio * np.cos(angle), -ratio * np.sin(angle)]]
        )
        moved, lags = (
            places @ axes.T / v["lengthscale"] / ratio**0.5,
            abs(frame.t.values[:, None] - frame.t.values),
        )
        field = v["field_sd"] ** 2 * np.exp(-cdist(moved, moved)) * v["time_correlation"] ** lags
        data = stats.multivariate_normal(
            np.full(24, v["coef"][0]), field + v["noise_variance"] * np.eye(24)
        )
        return (
            (v["tabulated_log_density"] if tabulated else data.logpdf(frame.z))
            + stats.norm(*chosen["coef_at_mean"].parameters.values()).logpdf(v["coef"][0])
            + stats.halfnorm(scale=2.5 * frame.z.std(ddof=0)).logpdf(v["field_sd"])
            + stats.invgamma(3).logpdf(v["noise_variance"])
            + stats.gamma(2, scale=0.4).logpdf(np.log(ratio))
            - np.log(1.9 * 180)
        )

    density.names = ["coef", *(p.sampled for p in model._specification.parameters[1:])]
    density.assert_equals(formula, rng.normal(0, 0.5, density.size))


def test_anisotropy_is_recovered_across_north(rng):
    data = sb.data.points(pd.DataFrame(rng.uniform(size=(400, 3)), columns=[*"xyz"]))
    truth = {
        "field_sd": 1,
        "noise_sd": 0.1,
        "lengthscale": 0.15,
        "anisotropy_ratio": 3,
        "anisotropy_angle": 0,
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Marginal, "most_terms", 1)  # simulation and maximum likelihood need no table
        simulated = sb.simulate(sb.models.kriging(data, "z ~ 1", anisotropy=True), truth, seed=1)
        found = sb.mle(sb.models.kriging(simulated, "z ~ 1", anisotropy=True)).params
    assert found["anisotropy_ratio"] == pytest.approx(3, rel=0.3)
    assert abs((found["anisotropy_angle"] + 90) % 180 - 90) < 8
    rise = sb.explore.variogram(simulated["z"], bins=[0, 0.1], directions=[0, 90])["semivariance"]
    assert rise.sel(direction=90) > 1.5 * rise.sel(direction=0)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"covariance": "matern3"}, "Did you mean 'matern32'"),
        (None, {"priors": {"field_sd": sb.Prior("Uniform", lower=0, upper=9)}}, "upper bound"),
        (None, {"neighbours": 0}, "whole number"),
        (lambda d: d, {"neighbours": None}, "limited to 6,000"),
        (lambda d: d.assign_coords(x=0 * d.x, y=0 * d.y), {}, "at one place"),
        (lambda d: d.isel(site=[0, 1, 2]), {}, "only 3 values"),
        (lambda d: d.assign(price=2.0 * d.TLA), {}, "exactly"),
    ],
)
def test_bad_input_is_refused(change, options, message):
    data = sb.datasets.load("house")
    with pytest.raises(sb.DataError, match=message):
        sb.models.kriging(
            change(data) if change else data.isel(site=slice(50)), "price ~ TLA", **options
        )


def test_dates_leave_out_whole_times(rng):
    table = pd.DataFrame(rng.random((12, 3)), columns=["x", "y", "z"])
    days = ["2020-01-01", "2020-01-08", "2020-01-15"] * 4
    model = sb.models.kriging(sb.data.points(table.assign(day=days), time="day"), "z ~ 1")
    found = folds.divide(model._specification, "day", 0.0)
    assert [(fold.name[:10], fold.held.tolist()) for fold in found] == [
        (day, list(range(k, 12, 3))) for k, day in enumerate(days[:3])
    ]


def test_the_time_of_a_new_grid_may_differ_in_case(rng):
    table = pd.DataFrame(rng.random((12, 3)), columns=["x", "y", "z"]).assign(year=[1, 2, 3] * 4)
    model = sb.models.kriging(sb.data.points(table, time="year"), "z ~ 1")
    params = {"field_sd": 1, "noise_sd": 0.3, "lengthscale": 0.5, "time_correlation": 0.6}
    grid = sb.data.grid({"cell": support.layer(np.ones((2, 2)), 0.5)})
    found, same = (
        sb.blup(model, grid.assign_coords({n: [2, 4]}), params) for n in ("Year", "year")
    )
    xr.testing.assert_equal(found.rename(Year="year"), same)


@pytest.mark.parametrize(("then", "later"), [(2020, 2021), ("2020-05-01", "2020-06-01")])
def test_a_fit_at_one_time_warns_about_others(then, later):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(size=(20, 3)), columns=["x", "y", "z"])
    now, other = (sb.data.points(frame.assign(t=t), time="t") for t in (then, later))
    fit = invented_fit(sb.models.kriging(now, "z ~ 1"))
    for target in ("response", "field"):
        timeless = fit.predict(sb.data.points(frame), target=target)["mean"]
        np.testing.assert_allclose(fit.predict(now.copy(), target=target)["mean"], timeless)
        with pytest.warns(sb.DataWarning, match=f"predictions at '{later}' are those for"):
            np.testing.assert_allclose(fit.predict(other, target=target)["mean"], timeless)
