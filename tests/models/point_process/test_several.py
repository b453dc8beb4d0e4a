"""Several patterns in one model. benchmarks/pattern_coverage.py has the coverage."""

import numpy as np
import pandas as pd
import pytest
import shapely
import support
import xarray as xr
import yearly_scenes
from invented_draws import invented_fit
from scipy import stats

import spatialbayes as sb
from spatialbayes import recipes
from spatialbayes.criticism import alignment
from spatialbayes.patterns import Geyer, Hybrid, Strauss

WINDOWS = {2001: (0, 10, 0, 10), 2002: shapely.Point(5, 5).buffer(4.5), 2004: (2, 10, 0, 7)}


def uniform(count, seed=0, window=(0, 10, 0, 10), **options):
    """Simulated, with no interaction, over a layer of its own."""
    rng = np.random.default_rng(seed)
    wet = xr.Dataset({"wet": support.layer(rng.normal(size=(10, 10)))})
    return sb.data.pattern(rng.uniform(3, 7, (count, 2)), window, wet, **options)


def years(count=20):
    return {year: uniform(count, year, window) for year, window in WINDOWS.items()}


def typed():
    table = pd.DataFrame({"x": [0.2, 0.7], "y": [0.4, 0.6], "species": [1, 2]})
    return sb.data.pattern(table, (0, 1, 0, 1), mark="species")


def process(data, formula="~ 1", interaction=None, quadrature=40, **options):
    return sb.models.point_process(data, formula, interaction, quadrature=quadrature, **options)


def test_the_density_is_the_sum_of_each_patterns_own_under_cut_priors(rng):
    hybrid, varying = Hybrid(Strauss(0.3), Strauss(0.6)), ["Intercept", "wet", "interaction"]
    truth = {"coef": [0.3, 0.2], "interaction": [-0.3, -0.2]}
    data = {k: sb.simulate(process(d, "~ wet", hybrid), truth, k) for k, d in years().items()}
    model = process(data, "~ wet", hybrid, 10, varying=varying)
    alone = [process(own, "~ wet", hybrid, 10)._specification for own in data.values()]
    own, names = (
        model._specification,
        ["Intercept", "wet", *(f"interaction Strauss {k}" for k in (1, 2))],
    )
    centre, scale = own.trend.coefficients.centres[1], own.trend.coefficients.scales[1]

    def formula(v):
        near, far = v["log_gamma_0"], v["log_gamma_1"]
        sds = np.array([v[f"pattern_sd[{name}]"] for name in names])
        level, slope, nearer, further = (v[f"pattern_effect[{name}]"] for name in names)
        total = stats.halfnorm.logpdf(sds, scale=[1, 1 / scale, 1, 1]).sum()
        total += stats.truncnorm.logpdf([near, far], -np.inf, [-far / 5, 0], scale=5).sum()
        total += support.to_scipy(own.priors["coef_at_mean"]).logpdf(v["coef"] @ [1, centre])
        total += stats.norm.logpdf(v["coef"][1], 0, 2.5 / scale)
        total += stats.norm.logpdf([level, slope], 0, sds[:2, None]).sum()
        tops = np.array([-(far + further) - near, np.full(3, -far)]) / sds[2:, None]
        total += stats.truncnorm.logpdf([nearer, further], -np.inf, tops, 0, sds[2:, None]).sum()
        for k, one in enumerate(alone):
            coef = v["coef"] + [level[k] - centre * slope[k], slope[k]]
            values = {"coef": coef, "interaction": [near + nearer[k], far + further[k]]}
            at = own.members[k].to_user @ own.adjusted[k].moved(own.members[k].standard(values))
            total += one.pseudo.objective.value(np.linalg.solve(one.to_user, at))
        return total

    density = support.Density(model)
    density.assert_equals(formula, 0.5 * rng.normal(size=density.size))


def test_many_small_patterns_give_the_estimate_and_sandwich_of_one_that_holds_them_all():
    # Far enough apart that none feels another, and with no border, they are the same data.
    truth, geyer = {"coef": [np.log(0.12)], "interaction": 0.4}, Geyer(0.6, 2)
    boxes = [shapely.box(12 * k, 0, 12 * k + 10, 10) for k in range(20)]
    blank = sb.data.pattern(np.array([[5.0, 5.0]]), shapely.MultiPolygon(boxes))
    whole = sb.simulate(process(blank, "~ 1", geyer), truth, seed=1)
    xy = np.c_[whole["point_x"], whole["point_y"]]
    parts = {k: sb.data.pattern(xy[xy[:, 0] // 12 == k], box) for k, box in enumerate(boxes)}
    pooled = process(parts, "~ 1", geyer, 50, border=0, varying=[])
    fit = support.quick_fit(pooled, draws=1000, chains=1).summary()
    one = process(whole, "~ 1", geyer, 5 * 238, border=0)
    errors = np.sqrt(np.diag(np.linalg.inv(one._specification.pseudo.precision)))
    assert np.all(np.abs(fit["mean"] - sb.mle(one).params) < 0.25 * errors)
    np.testing.assert_allclose(fit["sd"], errors, rtol=0.2)


@pytest.fixture(scope="module")
def poisson(tmp_path_factory):
    """Saved and opened again. One year has no points."""
    truth = {"coef": [0.5, 0.4], "pattern_sd[Intercept]": 0.3, "pattern_sd[wet]": 0.3}
    truth |= {"pattern_effect[Intercept]": [0.3, 0, -0.3], "pattern_effect[wet]": [-0.4, 0, 0.4]}
    options = {"formula": "~ wet", "varying": ["Intercept", "wet"]}
    data = sb.patterns.split(sb.simulate(process(years(), **options), truth, seed=1))
    data["2005"], path = uniform(0, 5, (0, 1, 0, 1)), tmp_path_factory.mktemp("years") / "fit.nc"
    support.quick_fit(process(data, **options), draws=300, chains=2).save(path)
    return sb.load(path)


def test_each_pattern_gets_its_own_slope_total_and_envelope(poisson):
    table, counts = sb.patterns.table(poisson), sb.patterns.split(poisson.data)
    np.testing.assert_allclose(table["coef[wet]"][:3], [0.0, 0.4, 0.8], atol=0.2)
    assert table["points"].tolist() == [own.sizes["point"] for own in counts.values()]
    with pytest.warns(sb.DataWarning, match="partly off"):
        totals = poisson.totals()["mean"].squeeze("region")
    np.testing.assert_allclose(totals[:3], table["points"][:3], rtol=0.06)
    one = poisson.totals(target="2002_intensity")["mean"].item()
    assert one == pytest.approx(totals.sel(pattern="2002"))
    maps = poisson.predict()["mean"]
    np.testing.assert_allclose(
        maps.sel(pattern="2004"), poisson.predict(target="2004_trend")["mean"]
    )
    assert sb.patterns.envelope(poisson, "L", 19, pattern=2004, seed=1)["p_value"] > 0.05
    with pytest.raises(sb.DataError, match="Name one with pattern="):
        sb.patterns.envelope(poisson, "L")


@pytest.mark.filterwarnings("ignore:.*(partly off|hold none)")
@pytest.mark.parametrize("options", [{"how": "mean"}, {"weights": 2.0}, {"target": "trend"}])
def test_totals_of_all_patterns_are_cut_to_each_ones_window(poisson, options):
    regions = [shapely.box(0, 0, 3.5, 10), shapely.box(2.5, 5.5, 10, 9.5)]
    together = poisson.totals(regions, **options)
    for year in WINDOWS:
        target = f"{year}_{options.get('target', 'intensity')}"
        alone = poisson.totals(regions, **options | {"target": target})
        for name in ("mean", "sd", "coverage"):
            np.testing.assert_allclose(together[name].sel(pattern=str(year)), alone[name])


@pytest.mark.filterwarnings("ignore:.*partly off")
def test_each_patterns_own_layers_serve_as_regions_and_weights():
    data = {
        year: own.assign(east=(own["x"] > 5) + 0 * own["wet"], soaked=own["wet"] > 0)
        for year, own in years().items()
    }
    fit = invented_fit(process(data, "~ wet"), 5)
    for options in ({"regions": "east"}, {"regions": "soaked"}, {"weights": "soaked"}):
        alone = [fit.totals(target=f"{year}_intensity", **options)["mean"] for year in data]
        np.testing.assert_allclose(fit.totals(**options)["mean"], alone)


def test_the_tiles_of_all_patterns_are_scored_and_the_report_shows_the_course(poisson, tmp_path):
    own, exact = poisson._specification, 0.0
    first = {name: values[0] for name, values in poisson._draws.items()}
    for member, values in own.each(first):
        exact += member.pseudo.objective.value(member.standard(values))
    assert poisson.log_likelihood()["response"][0, 0].sum() == pytest.approx(exact, abs=0.01)
    with pytest.warns(sb.FitWarning):  # the chains are short
        assert poisson.cross_validate(2, progress=False).coverage > 0.93
    assert [axes.get_ylabel() for axes in poisson.plot.curves().axes] == [
        "mean log trend",
        "coef[wet]",
    ]
    poisson.report(tmp_path / "fit.html")
    assert "Posterior means by pattern" in (tmp_path / "fit.html").read_text()


def test_a_comparison_pairs_tiles_by_pattern_in_any_order():
    data = {"few": uniform(10, 1), "many": uniform(200, 2)}
    models = {"a": process(data), "b": process(dict(reversed(data.items())))}
    own = {name: model._specification for name, model in models.items()}
    orders = alignment.align(own)
    first, second = (own[n].scored[0].rows.raw("pattern")[orders[n]] for n in own)
    np.testing.assert_array_equal(first, second)


def test_cox_patterns_share_one_field_and_have_another_each(tmp_path):
    options = {"formula": "~ wet", "field": "matern32", "spacing": 1.2, "quadrature": 20}
    options["priors"] = {"lengthscale": sb.Prior("LogNormal", mu=0.7, sigma=0.2)}
    truth = {"coef[Intercept]": 0.5, "coef[wet]": 0.5, "field_sd": 0.7, "time_field_sd": 0.5}
    truth |= {"lengthscale": 2.0, "pattern_sd[Intercept]": 0.5}
    data = sb.simulate(process(years(), **options), truth, seed=1)
    support.quick_fit(process(data, **options), draws=150, chains=1, tune=150).save(
        tmp_path / "f.nc"
    )
    fit = sb.load(tmp_path / "f.nc")
    support.assert_recovers(fit, truth)
    for label, own in sb.patterns.split(data).items():
        count, total = own.sizes["point"], fit.totals(target=f"{label}_intensity")["mean"].item()
        assert abs(total - count) < 0.5 * np.sqrt(count) + 0.02 * count


def test_yearly_scenes_run_from_raw_numbers_to_the_trend_that_was_planted():
    patterns = yearly_scenes.new_clearings(yearly_scenes.simulate(trend=0.2))
    fit = support.converged_fit(process(patterns, "~ pattern", quadrature=64))
    trend = fit.summary().loc["coef[pattern]"]
    assert 0 < trend["lower"] < 0.2 < trend["upper"] and abs(trend["mean"] - 0.2) < 0.05


def test_a_recipe_names_its_patterns(tmp_path, rng):
    text = "model = 'point_process'\n[arguments]\nvarying = ['interaction']\nquadrature = 20\n"
    text += "interaction = { kind = 'Hybrid', parts = [{ kind = 'Strauss', r = 0.1 }, "
    text += "{ kind = 'Geyer', r = 0.15, saturation = 1 }] }\n"
    for year in (2001, 2002):
        pd.DataFrame(rng.random((60, 2)), columns=["x", "y"]).to_csv(tmp_path / f"{year}.csv")
        text += f"[data.patterns.{year}]\nsource = '{year}.csv'\nwindow = [0, 1, 0, 1]\n"
    (tmp_path / "recipe.toml").write_text(text)
    own = recipes.read(tmp_path / "recipe.toml")[0]._specification
    assert own.names == ["2001", "2002"]
    assert own.parameter_labels[-2:] == [
        f"pattern_sd[interaction {n}]" for n in ("Strauss", "Geyer")
    ]


def test_a_value_of_each_pattern_is_a_covariate():
    data = {year: own.assign(rain=year % 7) for year, own in years().items()}
    fit = support.quick_fit(process(data, "~ rain", varying=[]), draws=20, chains=1, tune=20)
    for new, rain in ((None, 2002 % 7), (data[2002].assign(rain=9.0), 9)):
        found = fit.predict(new, target="2002_intensity")["mean"].max()
        assert found == pytest.approx(np.exp(fit._draws["coef"] @ [1, rain]).mean())
    xr.testing.assert_allclose(fit.predict(fit.data), fit.predict())


def test_dates_written_as_numbers_are_no_scale_of_time():
    data = dict(zip([20201215, 20210115, 20210215], years().values(), strict=True))
    assert len(process(data, "~ pattern").coords["term"]) == 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: process({2001: uniform(9)}), "Give 2 to 100 patterns"),
        (lambda: process({1: uniform(9), "1": uniform(9)}), "different labels"),
        (lambda: process({1: uniform(9), 2: "trees.csv"}), "Pattern '2': Expected"),
        (lambda: process({1: uniform(9), 2: uniform(9, crs=32633)}), "different units"),
        (lambda: process({1: uniform(9), 2: uniform(9).drop_vars("wet")}, "~ wet"), "Pattern '2'"),
        (lambda: process({1: uniform(0), 2: uniform(0)}), "None of the patterns"),
        (lambda: process({1: typed(), 2: typed()}), "'1_intensity' would have two meanings"),
        (lambda: process({1: uniform(1), 2: uniform(0)}, "~ 1", Strauss(4.9)), "at least 4.9"),
        (lambda: process(years(), varying=["interaction"]), "Unknown varying"),
        (lambda: sb.mle(process(years())), "one pattern at a time"),
        (lambda: sb.plot.pattern(sb.simulate(process(years()), {"coef": [0]}, 1)), "split"),
        (
            lambda: sb.simulate(
                process(years(), "~ 1", Strauss(0.5)),
                {"interaction": -0.1, "pattern_effect[interaction]": [0, 0.2, 0]},
            ),
            "valid range",
        ),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(sb.DataError, match=message):
        make()
