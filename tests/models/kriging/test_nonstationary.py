"""Kriging whose sd and range vary, cokriging with separate ranges, and the target "field"."""

import numpy as np
import pandas as pd
import pytest
import support
import xarray as xr
from invented_draws import invented_fit
from scipy import stats
from scipy.spatial.distance import cdist

import spatialbayes as sb
from spatialbayes import recipes
from spatialbayes.models.kriging import predict, snapping
from spatialbayes.models.kriging.marginal_likelihood import Marginal
from spatialbayes.models.kriging.model import Kriging

VARYING = {"field_sd": "~ h", "lengthscale": "~ x + y"}
TRUTH = {
    "coef": np.array([1.0, 0.5]),
    "field_sd": 1.0,
    "noise_sd": 0.15,
    "lengthscale": 0.12,
    "field_sd_slope": np.array([0.02]),
    "lengthscale_slope": np.array([3.0, 0.0]),
}


def table(count, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(size=(count, 2)), columns=["x", "y"])
    height = 100 + 40 * np.sin(6 * frame.y) * np.cos(3 * frame.x)
    return frame.assign(h=height, **{name: rng.normal(size=count) for name in "azw"})


def local(frame, fitted, v):
    centred = frame[[*"hxy"]].values - fitted[[*"hxy"]].values.mean(axis=0)
    sd = v["field_sd"] * np.exp(centred[:, :1] @ v["field_sd_slope"])
    return sd, v["lengthscale"] * np.exp(centred[:, 1:] @ v["lengthscale_slope"])


def dense(frame, fitted, v):
    sd, length = local(frame, fitted, v)
    mean, distance = np.add.outer(length**2, length**2) / 2, cdist(*[frame[["x", "y"]]] * 2)
    return np.outer(sd * length, sd * length) / mean * np.exp(-distance / np.sqrt(mean))


def simulated(count, truth):
    """From the dense formula, so that recovery does not rest on the library's own simulation."""
    frame = table(count)
    root = np.linalg.cholesky(dense(frame, frame, truth) + truth["noise_sd"] ** 2 * np.eye(count))
    return frame.assign(z=1 + 0.5 * frame.a + root @ frame.z.values)


def priors_at(model, values):
    chosen = model._specification.priors.items()
    return sum(support.to_scipy(prior).logpdf(values[name]).sum() for name, prior in chosen)


@pytest.fixture(scope="module")
def frame():
    return simulated(200, TRUTH)


@pytest.fixture(scope="module")
def fit(frame):
    model = sb.models.kriging(sb.data.points(frame), "z ~ a", varying=VARYING)
    return support.quick_fit(model, draws=200, chains=2, tune=150)


@pytest.fixture(scope="module")
def fixed():
    """A small fit whose draws are all the truth."""
    frame = table(30)
    model = sb.models.kriging(sb.data.points(frame), "z ~ a", varying=VARYING)
    return frame, invented_fit(model, 400, **{k: np.array([v] * 400) for k, v in TRUTH.items()})


def test_the_varying_density_is_the_dense_one(fixed, rng):
    frame, model = fixed[0], fixed[1].model
    density, data = support.Density(model, deterministics=True), frame[[*"hxy"]].std(ddof=0).values

    def formula(v):
        trend = v["coef"][0] + v["coef"][1] * frame.a
        matrix = dense(frame, frame, v) + v["noise_sd"] ** 2 * np.eye(30)
        at = v | {"coef_at_mean": trend.mean(), "coef[a]": v["coef"][1]}
        at["field_sd_standard_slope"] = v["field_sd_slope"] * data[:1]
        at["lengthscale_standard_slope"] = v["lengthscale_slope"] * data[1:]
        return priors_at(model, at) + stats.multivariate_normal(trend, matrix).logpdf(frame.z)

    density.names = [p.sampled for p in model._specification.parameters]
    density.assert_equals(formula, rng.normal(0, 0.5, density.size))


def test_predictions_totals_and_loo_are_the_dense_ones(fixed):
    (frame, fit), new = fixed, table(6, seed=1)
    joint, points = dense(pd.concat([frame, new]), frame, TRUTH), sb.data.points(new)
    inverse = np.linalg.inv(joint[:30, :30] + 0.15**2 * np.eye(30))
    residual, weights = frame.z.values - 1 - 0.5 * frame.a.values, joint[30:, :30] @ inverse
    mean, covariance = weights @ residual, joint[30:, 30:] - weights @ joint[:30, 30:]
    found, variance = fit.predict(points), np.diag(covariance)
    np.testing.assert_allclose(found["mean"], mean + 1 + 0.5 * new.a, atol=1e-6)
    np.testing.assert_allclose(found["sd"] ** 2, variance + 0.15**2, atol=1e-6)
    field = fit.predict(points.drop_vars("a"), target="field")
    np.testing.assert_allclose([field["mean"], field["sd"] ** 2], [mean, variance], atol=1e-6)
    total = fit.totals(new=points, target="field")
    assert total["mean"].item() == pytest.approx(mean.sum())
    assert total["sd"].item() == pytest.approx(covariance.sum() ** 0.5, rel=0.12)
    for target, expected in zip(VARYING, local(new, frame, TRUTH), strict=True):
        np.testing.assert_allclose(fit.predict(points, target=target)["mean"], expected)
    precision = np.diag(inverse)
    expected = stats.norm.logpdf(inverse @ residual / precision, scale=precision**-0.5)
    np.testing.assert_allclose(fit.log_likelihood()["response"][0, 0], expected, atol=1e-6)
    with pytest.raises(sb.DataError, match="means nothing"):
        fit.totals(target="lengthscale")
    with pytest.warns(sb.DataWarning, match="extrapolated exponentially"):
        fit.predict(points.assign(h=points["h"] * 3.28))
    with pytest.raises(sb.DataError, match=r"lacks 'field_sd_slope\[h\]'"):
        sb.blup(fit.model, params={k: v for k, v in TRUTH.items() if k != "field_sd_slope"})


def test_simulation_has_the_dense_covariance(fixed, rng):
    frame, own = fixed[0], fixed[1]._specification
    drawn = np.array([own.simulate(TRUTH, rng)["z"].values for _ in range(100)])
    root = np.linalg.cholesky(dense(frame, frame, TRUTH) + 0.15**2 * np.eye(30))
    white = np.linalg.solve(root, (drawn - 1 - 0.5 * frame.a.values).T)
    assert np.mean(white**2) == pytest.approx(1, abs=0.08)
    assert (abs(np.mean(white**2, axis=1) - 1) < 0.55).all()


def test_variation_is_recovered(fit):
    support.assert_recovers(fit, fit._specification.labelled(TRUTH), within=3)
    assert (fit.summary().loc[["field_sd_slope[h]", "lengthscale_slope[x]"], "lower"] > 0).all()
    assert fit.check()["prediction covariances"].status == "pass"


def test_none_is_found_in_stationary_data():
    truth = TRUTH | {"field_sd_slope": np.zeros(1), "lengthscale_slope": np.zeros(2)}
    model = sb.models.kriging(sb.data.points(simulated(150, truth)), "z ~ a", varying=VARYING)
    slopes = (
        support.quick_fit(model, draws=300, chains=1, tune=150)
        .summary()
        .filter(like="slope", axis=0)
    )
    assert len(slopes) == 3
    # The limit of the recovery test. By the dense likelihood, these data put one slope at 2.1 sds.
    assert (slopes["mean"].abs() < 3 * slopes["sd"]).all()


def test_a_varying_fit_is_saved_and_reported(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = sb.load(tmp_path / "fit.nc")
    for target in ("response", "lengthscale"):
        xr.testing.assert_allclose(again.predict(target=target), fit.predict(target=target))
    again.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert all(text in page for text in ("target &quot;field_sd", "Environmetrics", "slope[h]"))


def test_a_recipe_varies_the_covariance_and_cross_validates(tmp_path):
    table(30).to_csv(tmp_path / "sites.csv", index=False)
    (tmp_path / "recipe.toml").write_text(
        'model = "kriging"\n[data.points]\nsource = "sites.csv"\n'
        '[arguments]\nformula = "z ~ 1"\nvarying = { field_sd = "~ h + a" }\n'
    )
    fit = support.quick_fit(recipes.read(tmp_path / "recipe.toml")[0], draws=50, chains=1, tune=50)
    assert "field_sd_slope[a]" in fit.summary().index
    with pytest.warns(sb.FitWarning, match="failed their checks"):  # so few draws
        assert 0.7 < fit.cross_validate(2, progress=False).rmse < 1.6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"varying": "~ h"}, "must be a dict"),
        ({"varying": {"noise_sd": "~ h"}}, "key of varying"),
        ({"varying": {"field_sd": "z ~ h"}}, "no left side"),
        ({"varying": {"field_sd": "~ 1"}}, "needs a covariate"),
        ({"varying": {"field_sd": "~ 0 + h + x"}}, "keeps its intercept"),
        ({"varying": {"field_sd": "~ z"}}, "both sides"),
        ({"varying": {"field_sd": "~ s(h)"}}, "bs"),
        ({"varying": {"field_sd": "~ h + I(2 * h)"}}, "collinear"),
        ({"varying": VARYING, "covariance": "spherical"}, "not valid"),
    ],
)
def test_bad_variation_is_refused(options, message):
    with pytest.raises(sb.DataError, match=message):
        sb.models.kriging(sb.data.points(table(20)), "z ~ 1", **options)


def test_separate_ranges_are_a_dense_coregionalisation(rng):
    frame, names = table(9), "zwa"
    frame.loc[:2, "z"] = frame.loc[7:, "a"] = np.nan
    formulas, priors = [f"{n} ~ 1" for n in names], {"lengthscale": sb.Prior("Exponential", lam=2)}
    model = sb.models.cokriging(sb.data.points(frame), formulas, ranges="separate", priors=priors)
    assert model._specification.priors["w_lengthscale"] == priors["lengthscale"]
    y, distance = frame[[*names]].values.T.ravel(), cdist(*[frame[["x", "y"]]] * 2)
    density, known = support.Density(model, deterministics=True), ~np.isnan(y)

    def matrix(v, part):
        correlation, sds = np.eye(3), [v[f"{name}_{part}_sd"] for name in names]
        correlation[np.triu_indices(3, 1)] = v[f"{part}_correlation"]
        return np.outer(sds, sds) * (correlation + correlation.T - np.eye(3))

    def parts(v):
        field = sum(
            np.kron(np.outer(column, column), np.exp(-distance / v[f"{name}_lengthscale"]))
            for name, column in zip(names, np.linalg.cholesky(matrix(v, "field")).T, strict=True)
        )
        joint = (field + np.kron(matrix(v, "noise"), np.eye(9)))[np.ix_(known, known)]
        return field, joint, (y - np.repeat([v[f"{name}_coef"][0] for name in names], 9))[known]

    def formula(v):
        at, (_, joint, residual) = {f"{n}_coef_at_mean": v[f"{n}_coef"] for n in names}, parts(v)
        return priors_at(model, v | at) + stats.multivariate_normal(cov=joint).logpdf(residual)

    density.names = [p.sampled for p in model._specification.parameters]
    density.assert_equals(formula, position := rng.normal(0, 0.5, density.size))
    values = density.values(position)
    fit = invented_fit(model, 20, **{name: np.array([v] * 20) for name, v in values.items()})
    field, joint, residual = parts(values)
    expected = field[18:, known] @ np.linalg.solve(joint, residual)
    np.testing.assert_allclose(fit.predict(target="a_field")["mean"], expected, atol=1e-6)
    assert len(fit.plot.variogram().axes) == 6
    with pytest.raises(sb.DataError, match="ranges"):
        sb.models.cokriging(sb.data.points(frame), formulas, ranges="own")


def test_trend_and_field_add_up_on_the_modelled_scale(monkeypatch):
    monkeypatch.setattr(Marginal, "most_terms", 1)
    data = sb.data.points(table(25))
    fit = invented_fit(sb.models.kriging(data, "log(h) ~ a"), 50)
    trend, field = (fit.predict(target=target)["mean"] for target in ("trend", "field"))
    np.testing.assert_allclose(trend + field, fit.predict(scale="link")["mean"])
    with pytest.raises(sb.DataError, match="no amount of h"):
        fit.totals(target="field")


def test_the_check_measures_the_error_of_few_representatives(rng, monkeypatch):
    frame, options = table(40), {"covariance": "exponential", "anisotropy": False}
    own = Kriging(sb.data.points(frame), None, formula="z ~ 1", neighbours=None, **options)
    draws = {name: rng.lognormal(-1, 0.8, 60) for name in ("field_sd", "noise_sd", "lengthscale")}
    draws["coef"] = rng.normal(0, 0.2, (60, 1))
    assert snapping.check(own.marginal, draws).message.endswith("change is 0.0%.")
    targets = snapping.probes(own.sites)[1]

    def predicted():
        block = predict.KrigingPredictor(own.marginal, draws, targets, np.ones((48, 1)), False)
        mean, variance = block._field(slice(None))
        return np.array([mean.mean(axis=0), np.sqrt(mean.var(axis=0) + variance.mean(axis=0))])

    exact = predicted()
    monkeypatch.setattr(predict, "representatives", lambda _: 1)
    found = snapping.errors(
        own.marginal, draws, predict.RepresentativeDraws(own.marginal, draws, 1)
    )
    np.testing.assert_allclose(found, abs(predicted() - exact) / exact[1], atol=1e-9)
    assert snapping.check(own.marginal, draws).status == "warn"


@pytest.mark.parametrize("censored", [False, True])
def test_the_field_of_a_logarithm_is_no_amount(monkeypatch, censored):
    monkeypatch.setattr(Marginal, "most_terms", 1)
    frame = table(25)
    if censored:
        frame["h"] = [f"<{frame['h'].max():.3f}", *map(str, frame["h"][1:])]
    fit = invented_fit(sb.models.kriging(sb.data.points(frame), "log(h) ~ a"), 50)
    with pytest.raises(sb.DataError, match=r"field is that of log\(h\).*no amount of h"):
        fit.totals(target="field")
    summed, field = fit.totals(target="field", scale="link"), fit.predict(target="field")
    assert abs(summed["mean"].item() - field["mean"].sum()) < 0.5 * summed["sd"].item()
