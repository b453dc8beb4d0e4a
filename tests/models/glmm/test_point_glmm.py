import numpy as np
import pandas as pd
import pytest
import support
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

import spatialbayes as sb
from benchmarks import surveys


@pytest.fixture(scope="module")
def routes(shared_data):
    return sb.data.points(shared_data / "pa_birds" / "routes.csv", crs="ESRI:102003")


@pytest.mark.parametrize("species", ["BTNW", "HOWA"])
def test_birds_converge_around_glmmtmb(routes, reference, species):
    fit = support.converged_fit(sb.models.glmm(routes, f"{species} ~ forest", field="exponential"))
    known, table = reference("pa_birds")[species], fit.summary()
    values = [*known["beta"].values(), known["sigma"], 1000 * known["range_km"]]
    assert ((table["lower"] < values) & (values < table["upper"])).all()
    link = fit.predict(scale="link")
    assert (abs(link["mean"] - known["fitted_log_mean"]) < link["sd"]).all()
    assert fit.check()["process table"].status == "pass"


def test_rongelap_converges_and_maps_rates(shared_data):
    data = sb.data.points(shared_data / "rongelap" / "points.csv")
    fit = support.converged_fit(sb.models.glmm(data, "count ~ 1", exposure="time"))
    np.testing.assert_allclose(fit.predict()["mean"], data["count"], rtol=0.15)
    with pytest.raises(sb.DataError, match="used 'time' as its exposure"):
        fit.predict(data.drop_vars("time"))


def test_a_nearest_neighbour_field_recovers_its_parameters():
    data, truth = surveys.counts(400)
    fit = support.quick_fit(sb.models.glmm(data, "count ~ forest"), chains=2, draws=400)
    support.assert_recovers(fit, truth)
    assert fit.summary()["ess_bulk"].min() > 200
    assert "15 neighbours" in fit.check()["neighbours"].message


@pytest.fixture(scope="module")
def visits():
    """Twelve places, visited twice by different observers. One has no count."""
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(np.tile(rng.uniform(size=(12, 2)), (2, 1)), columns=["x", "y"])
    frame = frame.assign(n=rng.poisson(4, 24) * 1.0, who=rng.integers(0, 3, 24))
    frame.loc[[11, 23], "n"] = np.nan
    return frame


@pytest.mark.parametrize(("family", "neighbours"), [("poisson", None), ("gaussian", 10)])
def test_the_density_is_the_dense_formula(visits, family, neighbours, rng):
    model = sb.models.glmm(
        sb.data.points(visits),
        "n ~ 1",
        family,
        "matern32",
        groups=["who"],
        site_effect=True,
        neighbours=neighbours,
    )
    density, seen, priors = (
        support.Density(model, deterministics=True),
        visits.dropna(),
        model._specification.priors,
    )
    distance, place = cdist(*[seen[["x", "y"]][:11]] * 2), np.tile(np.arange(11), 2)

    def process(v):
        d = 3**0.5 * distance / v["lengthscale"]
        covariance = v["field_sd"] ** 2 * ((1 + d) * np.exp(-d) + 1e-6 * np.eye(11))
        return stats.multivariate_normal(cov=covariance).logpdf(v["field"])

    def formula(v):
        link = v["coef"] + (v["field"] + v["site_effect"])[place] + v["group_who"][seen.who]
        data = (
            stats.poisson(np.exp(link)).logpmf(seen.n)
            if family == "poisson"
            else stats.norm(link, v["noise_sd"]).logpdf(seen.n)
        )
        assert v["tabulated_log_density"] == pytest.approx(process(v), abs=0.01)
        return (
            data.sum()
            + v["tabulated_log_density"]
            + stats.norm(0, v["site_sd"]).logpdf(v["site_effect"]).sum()
            + stats.norm(0, v["group_who_sd"]).logpdf(v["group_who"]).sum()
            + sum(
                support.to_scipy(p).logpdf(v[name.removesuffix("_at_mean")]).sum()
                for name, p in priors.items()
            )
        )

    density.names = [
        *(p.sampled for p in model._specification.parameters),
        "field",
        "site_effect",
        "group_who",
    ]
    density.assert_equals(formula, rng.normal(0, 0.5, density.size))


def test_maps_krige_each_draw_of_the_field(visits, tmp_path):
    model = sb.models.glmm(sb.data.points(visits), "n ~ 1", groups=["who"], site_effect=True)
    support.quick_fit(model, chains=2).save(tmp_path / "fit.nc")
    assert (tmp_path / "fit.nc").stat().st_size < 2e6  # the tables are rebuilt, not saved
    fit, grid = sb.load(tmp_path / "fit.nc"), xr.Dataset(coords={"y": [0.4, 0.5], "x": [0.3, 0.4]})
    places = np.r_[visits[["x", "y"]][:11], [[0.3, 0.4], [0.4, 0.4], [0.3, 0.5], [0.4, 0.5]]]
    draws, means, covariance = fit._draws, [], 0.0
    for k, field in enumerate(draws["field"]):
        joint = draws["field_sd"][k] ** 2 * np.exp(-cdist(places, places) / draws["lengthscale"][k])
        weights = np.linalg.solve(joint[:11, :11], joint[:11, 11:])
        means.append(draws["coef"][k] + field @ weights)
        own = draws["site_sd"][k] ** 2 * np.eye(4) + draws["group_who_sd"][k] ** 2
        covariance += (joint[11:, 11:] - joint[11:, :11] @ weights + own) / 2000
    with pytest.warns(sb.DataWarning, match="lack 'who'"):
        found = fit.predict(grid, scale="link", draws=2000).stack(cell=["y", "x"])
    covariance += np.cov(np.transpose(means))
    np.testing.assert_allclose(found["mean"], np.mean(means, axis=0), atol=0.03)
    np.testing.assert_allclose(found["sd"], np.diag(covariance) ** 0.5, rtol=0.1)
    np.testing.assert_allclose(np.cov(found["draws"].T), covariance, rtol=0.2)
    assert fit.predict(draws=3)["draws"].notnull().all()  # the place without a count too


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"field": "bym2"}, "field='exponential'"),
        ({"time": "who", "site_effect": True}, "lies on a lattice"),
        ({"field": None, "site_effect": True}, "need a field"),
    ],
)
def test_options_for_areas_are_refused(visits, options, message):
    with pytest.raises(sb.DataError, match=message):
        sb.models.glmm(sb.data.points(visits), "n ~ 1", **options)


def test_a_time_that_the_field_ignores_is_warned_of(visits):
    with pytest.warns(sb.DataWarning, match="same at every 'who'"):
        sb.models.glmm(sb.data.points(visits, time="who"), "n ~ 1")
