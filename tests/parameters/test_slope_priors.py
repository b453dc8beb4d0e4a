import json

import numpy as np
import pandas as pd
import pytest
import support
from pytensor.compile import Mode
from scipy import special, stats

import spatialbayes as sb
from spatialbayes.formula.spline_basis import SplineBasis
from spatialbayes.inference.simulation import values_from

HORSESHOE = sb.Prior("Horseshoe", scale=0.3, slab=1.5)
STUDENT = sb.Prior("StudentT", nu=3, mu=0, sigma=0.2)


def grid_of(layers):
    return sb.data.grid({name: support.layer(1.0 * values) for name, values in layers.items()})


@pytest.fixture
def layers(rng):
    own = {name: rng.normal(2, sd, (4, 5)) for name, sd in zip("abc", (1, 10, 0.5), strict=True)}
    return own | {"z": own["a"] + rng.normal(size=(4, 5))}


def as_sites(layers):
    row, column = np.indices(layers["z"].shape)
    table = {name: values.ravel() for name, values in (layers | {"x": column, "y": row}).items()}
    return sb.data.points(pd.DataFrame(table))


def paper_sd(overall, local, slab):
    return overall * np.sqrt(slab**2 * local**2 / (slab**2 + overall**2 * local**2))


def test_the_density_of_a_horseshoe_beside_a_smooth_and_an_unshrunk_slope(layers, rng):
    unit = sb.Prior("Normal", mu=0, sigma=1)
    priors = {"coef": HORSESHOE, "coef[a]": unit, "coef[Intercept]": unit}
    formula = "z ~ a + b + s(c, k=4)"
    model = sb.models.glmm(grid_of(layers), formula, family="gaussian", field=None, priors=priors)
    a, b, c, z = (values.ravel() for values in layers.values())
    matrix = np.c_[np.ones(20), a, b, c, SplineBasis.of(c, 4)(c)]

    def dense(v):
        coef, overall, local = v["coef"], v["horseshoe_global"], v["horseshoe_local"]
        return (
            stats.norm.logpdf(coef[:2]).sum()
            + stats.norm.logpdf(
                coef[2:4], 0, paper_sd(overall, local, 1.5) / np.std([b, c], 1)
            ).sum()
            + stats.halfcauchy.logpdf(overall, scale=0.3)
            + stats.halfcauchy.logpdf(local).sum()
            + stats.norm.logpdf(coef[4:], 0, v["smooth_sd"]).sum()
            + stats.halfnorm.logpdf([v["noise_sd"], *v["smooth_sd"]], scale=z.std()).sum()
            + stats.norm.logpdf(z, matrix @ coef, v["noise_sd"]).sum()
        )

    density = support.Density(model)
    density.assert_equals(dense, rng.normal(0, 0.5, density.size))


def test_simulated_slopes_follow_the_horseshoe(layers, rng):
    model = sb.models.car_regression(grid_of(layers), "z ~ a + b", priors={"coef": HORSESHOE})
    own = model._specification
    drawn = [values_from(own, {}, rng)[0]["coef"][2] for _ in range(1000)]
    overall, local = np.abs(rng.standard_cauchy((2, 20_000)))
    expected = rng.normal(0, paper_sd(0.3 * overall, local, 1.5))
    assert stats.ks_2samp(np.array(drawn) * layers["b"].std(), expected).pvalue > 0.001


def test_a_horseshoe_finds_three_effects_among_thirty_beside_a_field(rng, tmp_path):
    common = rng.normal(size=(10, 10))
    layers = {f"v{k}": rng.normal(size=(10, 10)) + 0.5 * common for k in range(30)}
    formula, priors = "z ~ " + " + ".join(layers), {"coef": sb.Prior("Horseshoe")}
    blank = sb.models.glmm(grid_of(layers | {"z": rng.poisson(5, (10, 10))}), formula)
    truth = {"coef": [2.5, 0.6, -0.4, 0.3] + [0] * 27, "field_sd": 0.3, "spatial_share": 0.7}
    fit = support.converged_fit(
        sb.models.glmm(sb.simulate(blank, truth, seed=1), formula, priors=priors)
    )
    support.assert_recovers(fit, {"coef[v0]": 0.6, "coef[v1]": -0.4, "coef[v2]": 0.3})
    table = fit.summary()
    slopes = table.loc[[f"coef[{name}]" for name in layers]]
    assert list(slopes.lower * slopes.upper > 0) == [True] * 3 + [False] * 27
    assert slopes["sd"].iloc[3:].mean() < 0.7 * slopes["sd"].iloc[:3].mean()
    assert list(table.index[31:]) == ["horseshoe_global", "field_sd", "spatial_share"]
    fit.save(tmp_path / "fit.nc")
    loaded = sb.load(tmp_path / "fit.nc")
    assert loaded.priors["coef"] == sb.Prior("Horseshoe", scale=0.1, slab=2)
    pd.testing.assert_frame_equal(loaded.summary(), table)
    used = json.loads(sb.simulate(loaded.model, table["mean"], seed=1).attrs["simulated_from"])
    assert used["coef[v0]"] == table.loc["coef[v0]", "mean"]


@pytest.mark.parametrize("factory", ["glmm", "kriging", "car_regression"])
def test_student_t_under_the_group_key(factory, layers, rng):
    data = as_sites(layers) if factory == "kriging" else grid_of(layers)
    options = {"family": "gaussian", "field": None} if factory == "glmm" else {}
    priors = {"coef": STUDENT, "coef[Intercept]": sb.Prior("Normal", mu=0, sigma=1)}
    model = getattr(sb.models, factory)(data, "z ~ a + b", priors=priors, **options)
    density = support.Density(model)
    position = rng.normal(0, 0.5, density.size)
    point = dict(zip(model.value_vars, density._split(position), strict=True))
    found = model.logp([model["coef"]], jacobian=False)
    coef = density.values(position)["coef"]
    expected = stats.norm.logpdf(coef[0]) + stats.t.logpdf(coef[1:], 3, scale=0.2).sum()
    found = found.eval(point, mode=Mode("py", "merge"), on_unused_input="ignore")
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("prior", [STUDENT, HORSESHOE])
def test_loo_equals_integration_over_the_prior(prior, layers, rng):
    priors = {"coef": prior, "noise_sd": sb.Prior("Uniform", lower=1.499, upper=1.501)}
    model = sb.models.glmm(
        grid_of(layers), "z ~ 0 + a", family="gaussian", field=None, priors=priors
    )
    a, z = layers["a"].ravel(), layers["z"].ravel()
    overall, local = np.abs(rng.standard_cauchy((2, 100_000)))
    slopes = rng.normal(0, paper_sd(0.3 * overall, local, 1.5)) / np.sqrt(np.mean(a**2))
    slopes = 0.2 * rng.standard_t(3, 100_000) if prior == STUDENT else slopes
    each = stats.norm.logpdf(z, slopes[:, None] * a, 1.5)
    whole = each.sum(axis=1, keepdims=True)
    exact = np.sum(special.logsumexp(whole) - special.logsumexp(whole - each, axis=0))
    assert support.quick_fit(model, chains=2).loo().elpd == pytest.approx(exact, abs=0.1)


def test_plug_in_estimates_ignore_a_horseshoe(layers):
    plain, shrunk = (
        sb.models.kriging(as_sites(layers), "z ~ a + b", priors=priors)
        for priors in (None, {"coef": sb.Prior("Horseshoe", scale=0.01)})
    )
    assert shrunk._specification.priors["coef"].parameters == pytest.approx(
        {"scale": 0.01, "slab": 2 * layers["z"].std()}
    )
    params = {"field_sd": 1, "noise_sd": 0.5, "lengthscale": 2}
    np.testing.assert_allclose(*(sb.blup(m, params=params)["mean"] for m in (plain, shrunk)))


@pytest.mark.parametrize(
    ("name", "message"), [("coef[a]", "to all slopes, as 'coef'"), ("noise_sd", "not on noise_sd")]
)
def test_a_misplaced_horseshoe_is_refused(layers, name, message):
    with pytest.raises(sb.DataError, match=message):
        sb.models.car_regression(grid_of(layers), "z ~ a + b", priors={name: HORSESHOE})
