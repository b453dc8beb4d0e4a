import doctest

import numpy as np
import pymc as pm
import pytest
import support
from scipy import stats

import spatialbayes as sb


@pytest.fixture
def towns():
    people = [31, 9, 24, np.nan, 13, 8, 2]
    return sb.data.areas(support.frame(people=people, height=np.arange(7.0)), id="code")


@pytest.mark.parametrize("function", [sb.extend.add_term, sb.extend.field])
def test_the_examples_run(function):
    (example,) = doctest.DocTestFinder().find(function, globs={"sb": sb, "pm": pm})
    result = doctest.DocTestRunner().run(example)
    assert result.attempted and not result.failed


def test_an_added_term_enters_the_predictor_and_the_library_then_stands_back(towns, rng):
    model = sb.models.glmm(towns, "people ~ 1", field=None)
    level = support.to_scipy(model._specification.priors["coef_at_mean"])
    sb.extend.add_term(model, lambda column: pm.math.tanh(pm.Normal("gain") * column("height")))
    seen = towns.dropna("area")

    def formula(v):
        mean = np.exp(v["coef"][0] + np.tanh(v["gain"] * seen["height"].values))
        prior = level.logpdf(v["coef"][0]) + stats.norm.logpdf(v["gain"])
        return prior + stats.poisson.logpmf(seen["people"], mean).sum()

    support.Density(model).assert_equals(formula, rng.normal(size=2))
    for refused in (sb.fit, sb.simulate):
        with pytest.raises(sb.DataError, match="pm.sample"):
            refused(model)
    with pytest.raises(sb.DataError, match="needs \\(6,\\)"):
        sb.extend.add_term(model, lambda _: np.ones(7))


def test_a_term_in_a_model_with_car_errors_acts_like_a_covariate():
    wheat = sb.datasets.load("wheat").isel(x=slice(5), y=slice(4))
    wheat["yield"][1, 2] = np.nan
    models = [sb.models.car_regression(wheat, f"yield ~ {terms}") for terms in ("1", "col")]
    sb.extend.add_term(models[0], lambda column: 0.3 * column("col"))
    found = [
        pm.logp(model["response"], model.rvs_to_values[model["response"]]).eval(
            {model["coef"]: coef, model["noise_sd"]: 0.5, model["dependence"]: 0.1}
            | {rv: np.full(rv.type.shape, 0.2) for rv in model.free_RVs if "missing" in rv.name},
            mode="FAST_COMPILE",
        )
        for model, coef in zip(models, ([3.0], [3.0, 0.3]), strict=True)
    ]
    assert found[0] == pytest.approx(found[1])


def test_a_field_in_a_model_of_ones_own_has_the_dense_density(towns, rng):
    with pm.Model() as model:
        sb.extend.field("u", towns, pm.Normal("log_sd").exp(), information=towns["people"])
    covariance = support.icar_covariance(support.adjacency(support.LINKS, 7))

    def formula(v):
        scaled = np.exp(2 * v["log_sd"]) * covariance
        return stats.norm.logpdf(v["log_sd"]) + support.singular_normal(v["u"], scaled)

    density = support.Density(model)
    density.assert_equals(formula, rng.normal(0, 0.5, density.size))


def test_a_field_on_a_masked_grid_recovers_a_robust_regression(rng):
    slope = np.add.outer(np.arange(6.0), np.arange(7.0)) / 4
    y = np.where(slope == 0.5, np.nan, slope + rng.normal(0, 0.1, slope.shape))
    known = ~np.isnan(y)
    with pm.Model():
        u = sb.extend.field(
            "u", sb.data.grid({"z": support.layer(y)}), 0.3, "leroux", share=0.9, information=100
        )
        mean = pm.Deterministic("mean", pm.Normal("level", 0, 5) + u)
        pm.StudentT("z", nu=5, mu=mean[known], sigma=0.1, observed=y[known])
        posterior = pm.sample(200, tune=200, chains=1, random_seed=1, progressbar=False)[
            "posterior"
        ]
    assert np.abs(posterior["mean"].mean(("chain", "draw")).values - slope)[known].max() < 0.3
    assert (posterior["mean"].values[..., ~known] == posterior["level"].values[..., None]).all()


def test_misuse_is_refused(towns):
    with pytest.raises(sb.DataError, match="inside `with pm.Model"):
        sb.extend.field("u", towns, 1.0)
    with pm.Model(), pytest.raises(sb.DataError, match="Give share="):
        sb.extend.field("u", towns, 1.0, "bym2")
    with pytest.raises(sb.DataError, match="built into its likelihood"):
        sb.extend.add_term(sb.models.disaggregation(support.archipelago(), "people ~ 1"), sum)
