"""Rates that vary inside areas, exposure, and the check on merged areas."""

import numpy as np
import pytest
import support
from scipy import integrate, stats
from support import made_up

import spatialbayes as sb
from benchmarks import landscapes
from spatialbayes.models.two_stage import area_noise
from spatialbayes.parameters.priors import Priors, to_scipy

PEOPLE = (310, 95, np.nan, 420, 0, 88, 25)


def components(field_sd, count):
    """Chances, means and sds, as the card gives them."""
    plain = field_sd * np.array([0.3, 1.2, 4.8])
    sds = [*(plain / np.hypot(1, plain / 2)), 2.5]
    chances = [0.79, 0.15, 0.05, 0.01] if count == 4 else [0.8, 0.15, 0.05, 0]
    return np.array([chances, [0, 0, 0, -7], sds])[:, :count]


def noisy_poisson(y, log_mean, field_sd, power=0, count=3):
    """The integral of the effect to a power, times its prior and the count's probability."""
    effect, (chances, *normals) = np.linspace(-26, 14, 300_001), components(field_sd, count)
    prior = stats.norm.pdf(effect[:, None], *normals) @ chances
    return integrate.trapezoid(
        effect**power * prior * stats.poisson.pmf(y, np.exp(log_mean + effect)), effect
    )


@pytest.mark.parametrize("field_sd", [0.02, 0.4, 3.0])
@pytest.mark.parametrize("count", [3, 4])
def test_the_mixture_matches_brute_force_integration(field_sd, count):
    y, eta = np.array([0.0, 0, 1, 7, 300, 20_000]), np.array([-3, 2, 0, 2.2, 5.5, 9.8])
    if count == 4:
        y, eta = np.r_[y, 0, 12], np.r_[eta, 10, 9]
    sds = area_noise.sds(np.array(field_sd), count)

    def density(eta, sds):
        return area_noise.mixture(eta, y, 0 * y, sds)

    exact = np.log([noisy_poisson(*pair, field_sd, 0, count) for pair in zip(y, eta, strict=True)])
    value, score, by_sd = density(eta, sds)
    np.testing.assert_allclose(value, exact, atol=1e-3)
    by_eta = support.numerical_jacobian(lambda e: density(e, sds)[0], eta)
    np.testing.assert_allclose(score, np.diag(by_eta), atol=5e-3, rtol=1e-4)
    numerical = support.numerical_jacobian(lambda s: density(eta, s)[0], sds, 1e-6)
    np.testing.assert_allclose(by_sd.T, numerical, atol=5e-3, rtol=1e-3)


def test_a_normal_predictor_is_integrated_out_as_by_brute_force():
    y, mean, variance = np.array([0.0, 6, 900]), np.array([1.0, 0.5, 6.0]), np.array([2, 0.3, 0.8])
    family = area_noise.NoisyOrEmptyPoisson(y, np.array([1.0, 2, 3]), Priors(None), "")
    shape = family.shape({"field_sd": np.array([0.7])})
    found = family.convolved(np.arange(3), mean[None], variance[None], shape, family.nodes)
    z = np.linspace(-6, 6, 2001)
    density = family.of_rows(np.arange(3), np.tile(shape, len(z)))(
        mean + np.outer(z, variance**0.5)
    )
    exact = integrate.trapezoid(np.exp(density[0].T) * stats.norm.pdf(z), z)
    np.testing.assert_allclose(found[0], np.log(exact), atol=2e-3)


def test_effects_given_counts_have_the_posteriors_moments(rng):
    y, eta = np.array([0.0, 3, 40, 900, 2]), np.array([1.0, 0.0, 3.5, 4.0, 6.0])
    sds = np.tile(area_noise.sds(np.array(0.6), 4), (40_000, 1))
    drawn = area_noise._given_counts(np.tile(eta, (40_000, 1)), y, sds, rng)
    mass, first, second = (
        np.array([noisy_poisson(*pair, 0.6, power, 4) for pair in zip(y, eta, strict=True)])
        for power in range(3)
    )
    sd = np.sqrt(second / mass - (first / mass) ** 2)
    assert np.all(np.abs(drawn.mean(axis=0) - first / mass) < 4 * sd / 200)
    np.testing.assert_allclose(drawn.std(axis=0), sd, rtol=0.04)


@pytest.mark.parametrize(("field_sd", "status"), [(0.05, "pass"), (1.0, "note")])
def test_the_inflated_mean_of_an_unknown_total_is_named(field_sd, status):
    stage = sb.models.disaggregation(support.archipelago(PEOPLE), "people ~ 1")._specification.stage
    (check,) = stage.unknown_totals({"field_sd": np.full(3, field_sd)})
    chances, means, sds = components(field_sd, stage.regression.family.components)
    growth = chances @ stats.lognorm.mean(sds, scale=np.exp(means))
    assert check.status == status and f"by {growth - 1:.0%}." in check.message


def test_the_density_is_the_dense_one(rng):
    data = support.archipelago(PEOPLE)
    model = sb.models.disaggregation(data, "people ~ height")
    own, covariance = (
        model._specification,
        support.icar_covariance(support.adjacency(support.LINKS, 7)),
    )
    prior, pieces = {n: to_scipy(p).logpdf for n, p in own.priors.items()}, own.stage.pieces
    height, count = pieces.table["height"], own.stage.regression.family.components
    assert own.priors["coef[height]"].distribution == "StudentT"

    def formula(v):
        level, slope = v["coef"]
        means = np.bincount(
            pieces.area, pieces.weight * np.exp(level + slope * height + v["field"][pieces.area])
        )
        counted = [(y, np.log(mean)) for y, mean in zip(PEOPLE, means, strict=True) if y >= 0]
        return (
            prior["coef_at_mean"](level + slope * height[pieces.area != 2].mean())
            + prior["coef[height]"](slope)
            + sum(prior[name](v[name]) for name in ("field_sd", "within_scale"))
            + support.singular_normal(v["field"], v["field_sd"] ** 2 * covariance)
            + sum(np.log(noisy_poisson(*pair, v["field_sd"], 0, count)) for pair in counted)
        )

    density = support.Density(model)
    density.assert_equals(formula, rng.normal(0, 0.3, density.size), tolerance=2e-3)


def test_the_field_has_the_dense_covariance_whatever_the_order(rng):
    data = support.archipelago()
    fields = [
        sb.models.disaggregation(d, "people ~ 1")._specification.stage.regression.within
        for d in (data, data.isel(area=slice(None, None, -1), y=slice(None, None, -1)))
    ]
    field, pieces = fields[0], fields[0].pieces
    covariance = support.icar_covariance(field.adjacency.toarray())
    np.testing.assert_allclose(np.cov(field.standard(rng, 40_000)), covariance, atol=0.03)
    same = pieces.area[:, None] == pieces.area
    centring = np.eye(len(pieces)) - same * pieces.weight / (same @ pieces.weight)[:, None]
    np.testing.assert_allclose(
        field.variance, np.diag(centring @ covariance @ centring.T), atol=1e-9
    )
    np.testing.assert_allclose(field.trend.sum(axis=1), 0, atol=1e-12)  # a level is no trend
    first, second = (np.argsort(f.pieces.index) for f in fields)
    np.testing.assert_allclose(field.variance[first], fields[1].variance[second], atol=1e-9)
    np.testing.assert_allclose(
        field.trend.toarray()[first], fields[1].trend.toarray()[second, ::-1], atol=1e-9
    )


def test_variation_keeps_totals_and_mean_shares_and_the_trend_leans_to_dense_neighbours():
    data = support.archipelago(PEOPLE)
    model = sb.models.disaggregation(data, "people ~ 1")
    found = made_up(model, 2000).predict(target="overlaps", draws=50)
    by_area = found["draws"].groupby("overlap_area").sum().transpose("draw", ...).values
    known = ~np.isnan(PEOPLE)
    assert (by_area[:, known] == np.array(PEOPLE)[known]).all()
    assert by_area[:, 2].std() > 0
    first = data["overlap_area"].values == "01"
    even = 310 * data["overlap_fraction"].values[first] / 5
    np.testing.assert_allclose(found["mean"][first], even, rtol=0.07)
    assert (found["sd"][first] > 2 * np.sqrt(even)).all()
    leaning = made_up(model, field=np.array([0, 1.0, 0, 0, 0, 0, 0])).predict()["mean"]
    assert leaning.sel(x=1.5, y=0.5) > 1.1 * leaning.sel(x=0.5, y=0.5)


def test_exposure_shares_the_cases_and_masks_pixels_without_any():
    data = support.archipelago((31, 9, 24, 0, 13, 8, 0))
    exposure = 10.0 * data["forest"].where(data["x"] < 9, 0)
    data = data.assign(residents=exposure)
    fit = made_up(sb.models.disaggregation(data, "people ~ 1", None, "residents"), coef=[-3.0])
    cases, rate = fit.predict(draws=20), fit.predict(target="rate")["mean"]
    empty = (exposure == 0) & cases["mean"].notnull()
    assert (
        empty.any() and not cases["draws"].where(empty).max() and rate.where(empty).isnull().all()
    )
    inside = {"x": [6.5, 7.5], "y": 0.5}
    weights = exposure.sel(x=[6.5, 7.5], y=[0.5, 1.5]) * [[1], [0.5]]
    np.testing.assert_allclose(cases["mean"].sel(inside), 13 * exposure.sel(inside) / weights.sum())
    np.testing.assert_allclose(rate.values[rate.notnull()], np.exp(-3))

    varying = made_up(
        sb.models.disaggregation(data, "people ~ 1", exposure="residents"), 4000, coef=[-3.0]
    )
    mean = (varying.predict(target="rate")["mean"].sel(x=weights.x, y=weights.y) * weights).sum()
    at = np.log(float(weights.sum())) - 3
    exact = 14 * noisy_poisson(14, at, 0.5) / noisy_poisson(13, at, 0.5)
    assert varying.predict(target="totals", scale="expected")["mean"].sel(
        area="05"
    ) == pytest.approx(exact, rel=0.02)
    assert mean == pytest.approx(exact, rel=0.1)  # two of its pixels are half in another area


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(e=d["forest"] - 1), "'e' is negative"),
        (lambda d: d.assign(e=d["forest"].where(d["x"] < 9, 0)), "positive with no 'e'.*07"),
        (lambda d: d.assign(e=d["people"]), "layer of the grid"),
    ],
)
def test_bad_exposure_is_named(change, message):
    with pytest.raises(sb.DataError, match=message):
        sb.models.disaggregation(change(support.archipelago()), "people ~ 1", exposure="e")


def test_a_suppressed_total_is_told_to_be_missing_and_not_a_number():
    data = support.archipelago()
    people = np.array(["<10", *data["people"].values[1:].astype(str)], object)
    with pytest.raises(sb.DataError, match=r"'<10'.*NaN for any that are unknown or suppressed"):
        sb.models.disaggregation(data.assign(people=("area", people)), "people ~ 1")


@pytest.mark.parametrize("seed", range(3))
def test_dense_towns_do_not_inflate_the_pilots_field(seed):
    """The check on merged areas takes its scale from there."""
    rng, model = np.random.default_rng(seed), sb.models.disaggregation
    source = model(landscapes.province(900, 60), "people ~ 1", None)
    data = sb.simulate(source, {"coef": [7.0], "field_sd": 0.5}, seed=seed)
    towns = np.where(rng.permutation(data.sizes["area"]) < 8, 30, 1)
    stage = model(data.assign(people=data["people"] * towns), "people ~ 1")._specification.stage
    assert 0.35 < stage.pilot.values["field_sd"] < 0.9


def test_parks_that_are_areas_of_their_own_do_not_inflate_the_field(tmp_path):
    source = sb.models.disaggregation(landscapes.province(900, 60), "people ~ 1", None)
    data = sb.simulate(source, {"coef": [7.0], "field_sd": 0.5}, seed=0)
    people = data["people"].values.copy()
    people[::7] = np.resize([0, 0, 3, 20], len(people[::7]))
    model = sb.models.disaggregation(data.assign(people=("area", people)), "people ~ 1")
    assert model._specification.stage.pilot.values["field_sd"] < 0.8
    support.quick_fit(model, draws=200, tune=200, chains=2).save(tmp_path / "fit.nc")
    fit = sb.load(tmp_path / "fit.nc")
    found = fit.summary().loc["field_sd"]
    assert 0.25 < found["lower"] < found["upper"] < 0.8
    totals = fit.predict(target="totals")["mean"].values
    np.testing.assert_allclose(totals[::7], people[::7], atol=1.5)


def test_a_desert_is_left_to_the_field():
    data = landscapes.province(900, 60)
    x = data["overlap_x"].groupby("overlap_area").mean().sel(overlap_area=data["area"].values)
    data["people"] = "area", np.where(x > x.quantile(0.75), 2.0, 10_000)
    own = sb.models.disaggregation(data, "people ~ 1")._specification
    assert not own.arguments["parks"] and "empty" not in " ".join(own.describe().equations)


def test_merging_areas_exposes_intervals_that_are_too_narrow(olinda):
    found = {
        within: sb.models.disaggregation(olinda, "residents ~ 1", within)._specification.checks({})[
            0
        ]
        for within in ("field", None)
    }
    assert found[None].status == "warn" and 'within="field"' in found[None].advice
    assert found["field"].status != "warn"


def test_merging_says_when_the_model_does_no_better():
    data = landscapes.province(900, 60)
    sizes = (
        data["overlap_fraction"].groupby("overlap_area").sum().sel(overlap_area=data["area"].values)
    )
    even = data.assign(people=("area", np.round(50 * sizes.values)))
    check = sb.models.disaggregation(even, "people ~ 1")._specification.checks({})[0]
    assert check.status == "warn" and "no better than area weighting" in check.advice
    few = sb.models.disaggregation(support.archipelago(), "people ~ 1")._specification.checks({})[0]
    assert few.status == "note" and "Too few" in few.message
