import numpy as np
import pandas as pd
import pytest
import shapely
import support
import xarray as xr
from scipy import optimize, stats

import spatialbayes as sb
from spatialbayes.data.pattern.point_pattern import Pattern
from spatialbayes.models.point_process.pseudolikelihood import ConditionalIntensity
from spatialbayes.models.point_process.trend import Places
from spatialbayes.patterns import AreaInteraction, Geyer, Hybrid, MultiStrauss, Strauss

HOLED = shapely.box(0, 0, 10, 10).difference(shapely.Point(7, 7).buffer(1.5))


def scattered(count=150, window=(0, 10, 0, 10), seed=0, **options):
    """Simulated, with no interaction."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(0, 10, (count, 2)), columns=["x", "y"])
    table["kind"] = rng.choice(["a", "b"], count)
    if window is HOLED:
        table = table[shapely.contains_xy(HOLED, table.x, table.y)]
    return sb.data.pattern(table, window, **options)


def process(data, interaction=None, formula="~ 1", quadrature=64, **options):
    return sb.models.point_process(data, formula, interaction, quadrature=quadrature, **options)


@pytest.fixture(scope="module")
def clustered():
    truth = {"coef[Intercept]": -0.7, "coef[x]": 0.1, "interaction": 0.55}
    model = process(scattered(window=HOLED), Geyer(0.3, 2), "~ x")
    data = sb.simulate(model, truth, seed=2)
    return support.converged_fit(process(data, Geyer(0.3, 2), "~ x", "auto")), truth


def test_a_fit_recovers_a_simulated_geyer_process(clustered):
    support.assert_recovers(*clustered)
    assert {check.status for check in clustered[0].check()} <= {"pass", "note"}


@pytest.mark.parametrize(
    ("interaction", "strength", "formula", "coef"),
    [
        (None, [], "~ x", [-1.0, 0.2]),
        (Strauss(0.8, hard_core=0.3), 0.3, "~ 1", [-0.8]),
        (Geyer(0.6, 2), 0.4, "~ y", [-2.0, 0.1]),
        (AreaInteraction(0.5), 1.5, "~ 1", [-1.2]),
        (Hybrid(Strauss(0.4), Geyer(0.8, 2)), [-1.0, 0.4], "~ 1", [-1.2]),
        (MultiStrauss([[1, 0.4], [0.4, 0.8]]), [-1, 0.3, -0.5], "~ kind", [0.0, -0.5]),
    ],
)
def test_simulations_satisfy_georgii_nguyen_zessin(interaction, strength, formula, coef):
    """A sum over the points has the mean of an integral against the conditional intensity."""
    mark = "kind" if "kind" in formula else None
    model = process(scattered(12, HOLED, mark=mark), interaction, formula, border=0)
    own, gaps = model._specification, []
    values = {"coef": np.array(coef)} | ({"interaction": np.array(strength)} if interaction else {})
    nodes, weight = own.trend.nodes(own.pattern.window, 60)
    rng = np.random.default_rng(0)
    for _ in range(40):
        pattern = Pattern.of(own.simulate(values, rng))
        given = ConditionalIntensity(own.trend, own.rule, pattern)
        rows, _, allowed = given.rows(nodes)
        integral = (weight * allowed * np.exp(rows @ own.standard(values))) @ rows
        gaps.append(given.own_rows(np.ones(len(pattern.xy), bool))[0].sum(axis=0) - integral)
        assert shapely.contains_xy(HOLED, *pattern.xy.T).all()
    assert np.abs(stats.ttest_1samp(gaps, 0).statistic).max() < 3.3
    assert np.std(gaps, axis=0)[0] / np.sqrt(40) < 0.04 * len(pattern.xy)  # so that has power


def test_the_density_is_the_flattened_pseudolikelihood_under_a_cut_prior(rng):
    data, radii = scattered(60, mark="kind"), np.array([[1.2, 0.5], [0.5, 1.0]])
    model = process(data, MultiStrauss(radii), quadrature=20, border=0)
    own, pattern = model._specification, Pattern.of(data)

    def design(at):
        apart = np.linalg.norm(at.xy[:, None] - pattern.xy, axis=-1)
        close = (apart > 0) & (apart <= radii[np.ix_(at.marks, pattern.marks)])
        pair = np.add.outer(at.marks, pattern.marks)
        return np.c_[
            np.ones(len(at)), np.transpose([(close & (pair == k)).sum(1) for k in range(3)])
        ]

    middles = np.stack(np.meshgrid(*[np.arange(0.25, 10, 0.5)] * 2), -1).reshape(-1, 2)
    nodes, totals = design(Places.for_each_type(middles, 2)), design(pattern_places(pattern)).sum(0)

    def formula(v):
        a, between, b = strength = v["log_gamma"]
        assert max(a, b) < 0 and between < np.sqrt(a * b)
        centre = own.pseudo.centre
        at = centre + own.pseudo.adjustment.matrix @ (np.r_[v["coef"], strength] - centre)
        prior = stats.truncnorm.logpdf(strength, -np.inf, [0, np.sqrt(a * b) / 5, 0], scale=5).sum()
        prior += stats.norm.logpdf(v["coef"][0], np.log(0.3), 5)
        return prior + totals @ at - 0.25 * np.exp(nodes @ at).sum()

    density = support.Density(model)
    density.assert_equals(formula, rng.normal(size=4))


def pattern_places(pattern):
    return Places(pattern.xy, pattern.marks)


def test_strauss_is_held_to_its_valid_range(clustered):
    model = process(clustered[0].data, Strauss(0.3), "~ x")
    with pytest.warns(sb.FitWarning, match="Geyer or AreaInteraction"):
        assert sb.mle(model).params["interaction"] == 0
    with pytest.raises(sb.DataError, match="outside the valid range"):
        sb.simulate(model, {"interaction": 0.1})
    fit = support.converged_fit(model)
    assert fit.idata["posterior"]["interaction"].max() <= 0
    assert fit.check()["valid range"].status == "warn"
    with pytest.raises(sb.DataError, match="within the hard core"):
        process(clustered[0].data, Strauss(0.3, hard_core=0.2))


def test_replicates_that_run_away_are_stopped(rng):
    own = process(scattered(40), Strauss(0.5, hard_core=0.01))._specification
    with pytest.raises(sb.DataError, match="runs away to over 1,000 points"):
        next(own.replicates({"coef": np.zeros((1, 1)), "interaction": np.ones(1)}, 1, rng))


def test_the_stopping_rule_does_not_bias_the_count(rng):
    own = process(scattered(4), Strauss(0.1))._specification
    values = {"coef": np.zeros(1), "interaction": np.array(0.0)}  # Poisson, with mean 100
    counts = [own.simulate(values, rng).sizes["point"] for _ in range(200)]
    assert np.mean(counts) == pytest.approx(100, abs=2.2)
    assert np.var(counts) == pytest.approx(100, abs=28)


def test_the_multitype_maximum_follows_a_ceiling_that_depends_on_the_rest(rng):
    first = rng.uniform(1, 9, (60, 2))
    table = pd.DataFrame(np.r_[first, first + rng.normal(0, 0.15, (60, 2))], columns=["x", "y"])
    data = sb.data.pattern(
        table.assign(kind=np.repeat(["a", "b"], 60)), (0, 10, 0, 10), mark="kind"
    )
    model = process(data, MultiStrauss([[0.7, 0.3], [0.3, 0.7]]))
    with pytest.warns(sb.FitWarning, match="edge of the valid range"):
        found = sb.mle(model)
    objective = model._specification.pseudo.objective

    def on_the_edge(at):
        return -objective.value(np.array([at[0], -(at[1] ** 2), at[1] * at[2], -(at[2] ** 2)]))

    assert found.loglik == pytest.approx(-optimize.minimize(on_the_edge, [0, 1, 1]).fun, abs=1e-3)
    assert sb.simulate(model, found.params, seed=1).sizes["point"] > 20


def test_splines_reach_the_edge_and_smooths_cost_less_than_their_columns():
    assert len(sb.mle(process(scattered(), None, "~ bs(x, df=4)", "auto")).params) == 5
    assert 2 < sb.patterns.profile(scattered(), "~ s(x)", [None])["penalty"].item() < 8


def test_a_profile_scores_every_candidate_on_the_same_points(clustered):
    data = clustered[0].data
    candidates = [None, *(Geyer(r, 2) for r in (0.1, 0.3, 0.6))]
    table = sb.patterns.profile(data, "~ x", candidates, quadrature=150)
    assert table.index[0] == Geyer(0.3, 2)
    assert table["points"].nunique() == 1
    alone = sb.mle(process(data, Geyer(0.3, 2), "~ x", 150, border=1.2))
    assert alone.method == "composite" and "pseudolikelihood" in repr(alone)
    assert table["log_pseudolikelihood"].iloc[0] == pytest.approx(alone.loglik, abs=1e-3)
    assert table["composite_score"].iloc[0] == pytest.approx(-alone.aic / 2, abs=1e-3)


@pytest.fixture(scope="module")
def poisson(clustered):
    return support.quick_fit(process(clustered[0].data, None, "~ x"), draws=300)


def test_a_pseudolikelihood_is_never_set_against_a_likelihood(clustered, poisson):
    fits = {"geyer": clustered[0], "poisson": poisson}
    for refused in (lambda: sb.compare(fits), fits["geyer"].loo, fits["geyer"].waic):
        with pytest.raises(sb.DataError, match="composite"):
            refused()
    with pytest.raises(sb.DataError, match="cannot be refitted"):
        fits["geyer"].cross_validate()
    table = sb.compare(fits, "composite")
    assert list(table.index) == ["geyer", "poisson"] and "elpd" not in table
    assert table.loc["poisson", "penalty"] == pytest.approx(2, abs=0.001)
    other = support.quick_fit(
        process(fits["geyer"].data.isel(point=slice(9, None)), None, "~ x"), draws=9
    )
    with pytest.raises(sb.DataError, match="different points"):
        sb.compare(fits | {"other": other}, "composite")
    years = sb.patterns.table(fits)
    assert years.loc["geyer", "lower"] < np.exp(0.55) < years.loc["geyer", "upper"]


def test_the_tiles_of_a_poisson_process_sum_to_its_likelihood(poisson):
    coef, x = poisson._draws["coef"][0], poisson.data["point_x"].values
    along = np.linspace(0.005, 9.995, 1000)
    chord = 10 - 2 * np.sqrt(np.maximum(1.5**2 - (along - 7) ** 2, 0))
    exact = np.sum(coef[0] + coef[1] * x) - 0.01 * chord @ np.exp(coef[0] + coef[1] * along)
    assert poisson.log_likelihood()["response"][0, 0].sum() == pytest.approx(exact, abs=0.3)
    assert 1 < poisson.loo().p < 8  # above 2, since the points are clustered


def test_predictions_are_the_trend_and_the_conditional_intensity(clustered):
    fit, place = clustered[0], np.array([[2.0, 3.0], [8.5, 1.0], [7.0, 7.0]])
    new, xy = sb.data.points(pd.DataFrame(place, columns=["x", "y"])), Pattern.of(fit.data).xy
    trend = fit._draws["coef"] @ np.c_[np.ones(3), place[:, 0]].T
    np.testing.assert_allclose(fit.predict(new, target="trend")["mean"], np.exp(trend).mean(0))

    def saturated(points):
        near = np.linalg.norm(points[:, None] - points, axis=-1) <= 0.3
        return np.minimum(near.sum(axis=1) - 1, 2).sum()

    added = np.array([saturated(np.r_[xy, [at]]) - saturated(xy) for at in place[:2]] + [np.nan])
    with pytest.warns(sb.DataWarning, match="1 sites lie outside the window"):
        found = fit.predict(new)["mean"]
    assert added[:2].any()
    np.testing.assert_allclose(
        found, np.exp(trend + fit._draws["interaction"][:, None] * added).mean(0)
    )


def test_envelopes_and_residuals_tell_the_right_model_from_the_wrong(clustered, poisson):
    r = np.linspace(0.05, 0.6, 12)
    right, wrong = (sb.patterns.envelope(f, "L", 39, r=r, seed=1) for f in (clustered[0], poisson))
    assert right["p_value"] > 0.1 and wrong["p_value"] <= 0.05
    right, wrong = (
        sb.patterns.residuals(f, 0.3, simulations=19, seed=1) for f in (clustered[0], poisson)
    )
    assert abs(right["residual"].mean()) < 0.1 * right["residual"].std()
    outside = [
        ((f["quantile"] < f["lower"]) | (f["quantile"] > f["upper"])).mean() for f in (right, wrong)
    ]
    assert outside[0] < 0.2 < 0.4 < outside[1]
    assert len(sb.plot.residuals(right).axes) == 3


def test_units_origin_and_row_order_do_not_matter():
    data = scattered()
    table = pd.DataFrame({"x": 5e5 + 1e3 * data["point_x"], "y": 6e6 + 1e3 * data["point_y"]})[::-1]
    moved = sb.data.pattern(table, (5e5, 5.1e5, 6e6, 6.01e6))
    km, m = (sb.mle(process(d, AreaInteraction(r), "~ x")) for d, r in ((data, 0.4), (moved, 400)))
    np.testing.assert_allclose(m.params[1:] * [1e3, 1], km.params[1:], rtol=1e-5)
    assert m.aic + 2 * m.loglik == pytest.approx(km.aic + 2 * km.loglik, rel=1e-5)


def test_ground_that_lacks_a_covariate_is_left_out_with_its_points():
    wet = support.layer(np.tile([0.0, 1.0, np.nan, 1.0, 0.0], (5, 1)), 2.0)
    data = scattered(covariates=xr.Dataset({"wet": wet}))
    counts = np.bincount((data["point_x"] // 2).astype(int))
    with pytest.warns(sb.DataWarning, match=f"20.00% of the window and {counts[2]} of 150 points"):
        model = process(data, None, "~ wet")
    assert model._specification.observed_area == pytest.approx(
        80
    )  # so sb.compare refuses a full window
    rates = np.log([counts[0] + counts[4], counts[1] + counts[3]]) - np.log(40)
    np.testing.assert_allclose(sb.mle(model).params, [rates[0], rates[1] - rates[0]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d: process(d, formula="count ~ x"), "no left side"),
        (lambda d: process(d, formula="~ height"), "no column or layer 'height'"),
        (lambda d: process(d, Strauss(-1)), "positive number"),
        (lambda d: process(d, Strauss(1, hard_core=2)), "below r"),
        (lambda d: process(d, "geyer"), "must be None or like"),
        (lambda d: process(d, {"kind": "Geyer", "r": 1}), "Geyer takes"),
        (lambda d: process(d, MultiStrauss([[1, 2], [3, 1]])), "symmetric matrix"),
        (lambda d: process(d, MultiStrauss({("a", "c"): 1})), "Unknown type 'c'"),
        (lambda d: process(d, Geyer(3, 1)), "window"),
        (lambda d: process(d, quadrature=10**5), "above this model's limit"),
        (lambda d: sb.mle(process(d, Strauss(0.001))), "no maximum"),
        (lambda d: sb.simulate(process(d), {"coef": [30.0]}), "over 1,000,000 points"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(sb.DataError, match=message):
        make(scattered(mark="kind"))
