import numpy as np
import pymc as pm
import pytest
import support
from scipy import special, stats

import spatialbayes as sb
from spatialbayes.landcover.change import annealing
from spatialbayes.models.transitions import (
    classification_skill,
    covariate_tables,
    multinomial_logit,
)

CLASSES = {"forest": 1, "farm": 2, "town": 5}
TRUTH = {
    "forest_to_farm_coef[Intercept]": -1.0,
    "forest_to_farm_coef[s(height, k=5)]": -0.8,
    "forest_to_farm_coef[count_of_town]": 0.0,
    "forest_to_town_coef[Intercept]": -2.5,
    "forest_to_town_coef[s(height, k=5)]": 0.5,
    "forest_to_town_coef[count_of_town]": 0.4,
}


def landscape(shape=(48, 48), farms_change=True):
    """Simulated: forest may become farm or town, farm may become town, and town stays."""
    rng = np.random.default_rng(5)
    old, height = rng.choice([1.0, 2, 5], shape, p=[0.6, 0.25, 0.15]), rng.normal(size=shape)
    old[0, :2] = np.nan
    towns = sb.landcover.predictors(support.layer(old), neighbourhood=3)["count_of_5"].values
    noise = rng.gumbel(size=(3, *shape))
    from_forest = np.argmax(
        noise + np.array([0 * old, -1 - 0.8 * height, -2.5 + 0.5 * height + 0.4 * towns]), 0
    )
    new = np.where(old == 1, np.array([1, 2, 5])[from_forest], old)
    new[(old == 2) & (noise[0] > 1) & farms_change] = 5
    layers = {"old": old, "new": new, "height": height, "noise": rng.normal(size=shape)}
    return sb.data.grid({name: support.layer(values) for name, values in layers.items()})


def transitions(data, terms="s(height, k=5) + count_of_town", **options):
    return sb.models.transitions(
        data, "old", "new", terms, **{"classes": CLASSES, "neighbourhood": 3} | options
    )


@pytest.fixture(scope="module")
def fit():
    return support.converged_fit(transitions(landscape(farms_change=False)))


def test_the_kernel_matches_a_dense_formula_and_its_slopes(rng):
    matrix, node, y = rng.normal(size=(500, 6)), rng.integers(0, 3, 500), rng.integers(4, 7, 600)
    rows, point = rng.permutation(600)[:500], rng.normal(size=18)

    def dense(at):
        coef, field = at[:12].reshape(2, 6), at[12:].reshape(2, 3)
        logs = special.log_softmax(np.r_[np.zeros((1, 500)), coef @ matrix.T + field[:, node]], 0)
        return logs[y[rows] - 4, np.arange(500)].sum()

    fixed = 1.0 * y, rows, np.array([5.0, 6.0]), node, multinomial_logit.in_blocks(matrix)
    value, *slopes = multinomial_logit.log_likelihood(
        point[:12].reshape(2, 6), point[12:].reshape(2, 3), *fixed
    )
    assert value[0] == pytest.approx(dense(point), rel=1e-12)
    found = np.concatenate([slope.ravel() for slope in slopes])
    np.testing.assert_allclose(found, support.numerical_jacobian(dense, point), atol=1e-6)


@pytest.mark.parametrize("scale", [1.0, 25.0, 400.0])  # the last would overflow the odds
def test_tables_of_covariates_match_a_dense_formula_and_its_slopes(rng, scale):
    count, point = 10_100, scale * rng.normal(size=(3, 8))
    a, b, c, node = rng.integers(0, [700, 9, 4, 3], (count, 4)).T
    matrix = np.c_[np.ones(count), a / 700, b / 9, np.sin(a), c / 4]
    y, rows = rng.integers(4, 8, 11_000), rng.permutation(11_000)[:count]
    logs = special.log_softmax(np.r_[[0 * a], point[:, :5] @ matrix.T + point[:, 5 + node]], 0)
    errors = (y[rows] == np.c_[5:8]) - np.exp(logs[1:])

    spans, values, levels = covariate_tables.tabulate(matrix, node)
    assert len(levels) == 3 and len(values) == 3 * 700 + 2 * 36
    size = np.array([spans.max() + 3])
    counts = covariate_tables.outcome_counts(1.0 * y, rows, np.arange(5.0, 8), size, *levels)
    value, by_coef, by_field = covariate_tables.log_likelihood(
        point[:, :5].copy(), point[:, 5:].copy(), counts, spans, values, *levels
    )
    assert value[0] == pytest.approx(logs[y[rows] - 4, np.arange(count)].sum(), rel=1e-11)
    np.testing.assert_allclose(by_coef, errors @ matrix, atol=1e-8)
    np.testing.assert_allclose(by_field, errors @ np.eye(3)[node], atol=1e-8)
    assert covariate_tables.tabulate(rng.normal(size=(count, 2)), node) is None


@pytest.mark.parametrize("tabulated", [False, True])
def test_the_density_with_fields_matches_a_dense_formula(rng, monkeypatch, tabulated):
    if tabulated:
        monkeypatch.setattr(covariate_tables, "LEAST_CELLS", 0)
        monkeypatch.setattr(covariate_tables, "LARGEST_SHARE", 1.0)
    data = landscape((6, 9))
    data["new"][3, 3] = np.nan
    model = transitions(data, {"forest": "height"}, field=3)
    old, new, height = (data[name].values for name in ("old", "new", "height"))
    block = (np.arange(6)[::-1, None] // 3) * 3 + np.arange(9) // 3  # from the top left
    covariance = support.icar_covariance(support.rook(np.ones((2, 3))))

    def formula(v):
        total = 0.0
        for origin, targets in (("forest", ["farm", "town"]), ("farm", ["town"])):
            own = (old == CLASSES[origin]) & ~np.isnan(new)
            logits = [np.zeros(own.sum())]
            for name in (f"{origin}_to_{target}" for target in targets):
                coef, sd, field = (v[f"{name}_{part}"] for part in ("coef", "field_sd", "field"))
                logits.append(coef[0] + coef[1:].sum() * height[own] + field[block[own]])
                level = support.to_scipy(model._specification.priors[f"{name}_coef_at_mean"])
                total += level.logpdf(coef[0] + coef[1:].sum() * height[own].mean())
                total += stats.norm.logpdf(coef[1:], 0, 2.5 / height[own].std()).sum()
                total += stats.halfnorm.logpdf(sd) + support.singular_normal(
                    field, sd**2 * covariance
                )
            outcome = np.searchsorted([CLASSES[n] for n in (origin, *targets)], new[own])
            total += special.log_softmax(logits, 0)[outcome, np.arange(own.sum())].sum()
        return total

    density = support.Density(model)
    density.assert_equals(formula, rng.normal(0, 0.3, density.size))


def test_a_fit_recovers_the_simulated_effects(fit):
    support.assert_recovers(fit, TRUTH)
    assert "'town to forest'" in fit.check()["transitions"].message


def test_probabilities_sum_to_one_and_impossible_ones_are_zero(fit):
    old = fit.data["old"]
    chances = {n: fit.predict(target=n, scale="expected")["mean"] for n in (*CLASSES, "change")}
    np.testing.assert_allclose(sum(chances[n] for n in CLASSES), old * 0 + 1)
    assert chances["change"].where(old != 1).max() == 0
    np.testing.assert_allclose(
        chances["change"].where(old == 1), 1 - chances["forest"].where(old == 1)
    )
    built = fit.predict(target="forest_to_town", scale="expected")["mean"]
    np.testing.assert_allclose(built, chances["town"].where(old == 1))
    assert abs(built.sum() / ((old == 1) & (fit.data["new"] == 5)).sum() - 1) < 0.03


def test_prediction_recomputes_the_neighbourhood_in_any_layout(fit):
    data = fit.data.isel(y=slice(12), x=slice(12))
    data["old"] = data["old"].where(data["x"] < 6, 5).transpose("y", "x")
    data["old"][5, 5] = 1
    turned = data.isel(y=slice(None, None, -1)).transpose("x", "y")
    with pytest.warns(sb.DataWarning, match="differs near the cut"):
        found = fit.predict(turned, target="town", scale="expected")["mean"].sel(x=5.5, y=5.5)
    towns = (data["old"][4:7, 4:7] == 5).sum().item()
    splines = fit._specification.origins[0].design.on(
        {"height": data["height"].values[5, 5:6], "count_of_town": np.array([towns])}, 1, str
    )[0]
    odds = [np.exp(fit._draws[f"forest_to_{n}_coef"] @ splines) for n in ("farm", "town")]
    assert found == pytest.approx(np.mean(odds[1] / (1 + sum(odds))))
    with pytest.raises(sb.DataError, match="cells of another size"):
        fit.predict(data.assign_coords(x=2 * data["x"], y=2 * data["y"]))


def test_selection_finds_the_true_terms_and_its_loo_is_that_of_the_posterior(fit):
    candidates = ["noise", "count_of_town", "s(height, k=5)", "distance_to_forest"]
    chosen = sb.landcover.select(
        fit.data, "old", "new", candidates, classes=CLASSES, neighbourhood=3
    )
    assert chosen.terms == {"forest": "s(height, k=5) + count_of_town"}
    assert chosen.path.query("added")["elpd"].iloc[-1] == pytest.approx(fit.loo().elpd, abs=1.5)
    shares = fit.predictive_checks().loc["new"]
    assert list(shares.index) == [f"share of {name}" for name in CLASSES]
    assert shares["observed"].between(shares["lower"], shares["upper"]).all()


def test_held_out_classes_have_an_elpd_but_no_mean(fit):
    found = support.quick_fit(fit.model, draws=100).cross_validate
    with pytest.warns(sb.FitWarning):
        scores = found(2, progress=False)
    assert scores.elpd == pytest.approx(fit.loo().elpd, abs=25)
    assert np.isnan([scores.rmse, scores.crps, scores.coverage]).all()


def test_simulated_responses_follow_the_given_odds():
    data = landscape()
    model = transitions(data, "1")
    odds = {"forest_to_farm_coef": [0.0], "forest_to_town_coef": [np.log(2)]}
    drawn = sb.simulate(model, odds | {"farm_to_town_coef": [-30.0]}, seed=1)["new"]
    shares = [(drawn.values[data["old"] == 1] == code).mean() for code in (1, 2, 5)]
    np.testing.assert_allclose(shares, [0.25, 0.25, 0.5], atol=0.04)
    np.testing.assert_array_equal(
        drawn.where(data["old"] != 1), data["old"].where(data["old"] != 1)
    )
    forward = pm.draw(pm.do(model, odds)["response"], random_seed=1, mode="FAST_COMPILE")
    forest = data["old"].values.ravel()[list(model.coords["observation"])] == 1
    assert np.mean(forward[forest] == 5) == pytest.approx(0.5, abs=0.04)


def test_a_class_that_vanishes_is_measured_against_its_commonest_fate():
    data = landscape()
    data["new"] = data["new"].where(data["new"] != 1, 5)
    counts = [((data["old"] == 1) & (data["new"] == code)).sum() for code in (2, 5)]
    found = sb.mle(transitions(data, "1")).params["forest_to_farm_coef[Intercept]"]
    assert found == pytest.approx(np.log(counts[0] / counts[1]))


def test_a_class_that_vanishes_never_stays_and_a_new_category_warns():
    data = landscape()
    data["new"], data["wet"] = (
        data["new"].where(data["new"] != 1, 5),
        (data["old"] == 2) * data["noise"] > 0,
    )
    own = transitions(data, "wet")._specification
    draws = {p.name: np.zeros((1, *p.shape)) for p in own.parameters}
    start = own.landscape.earlier
    chances = own.probabilities(start, own.data, draws).reshape(*start.shape, 3)
    kinds = np.argwhere(own.allowed & ~np.eye(3, dtype=bool))
    pattern = annealing.Pattern(
        kinds, np.array([[0, 1]]), np.full((1, 3, 3), 0.01), np.full(3, 0.1)
    )
    annealer = annealing.Annealer(start, chances, pattern, np.random.default_rng(0))
    annealer.run()
    assert not (annealer.classes == 0).any()
    with pytest.warns(
        sb.DataWarning, match="'wet' never varied among the fitted cells of class 'forest'"
    ):
        own.probabilities(np.minimum(start, 0), own.data, draws)


def test_a_systematic_sample_starts_at_the_top_left_whatever_the_layout():
    data = landscape()
    kept = data.isel(y=slice(None, None, -3), x=slice(None, None, 3))
    expected = sb.mle(transitions(kept, "height"))
    for layout in (data, data.isel(y=slice(None, None, -1)).transpose("x", "y")):
        found = sb.mle(transitions(layout, "height", stride=3))
        assert found.n == 256
        np.testing.assert_allclose(found.params, expected.params)


def test_skill_by_hand():
    found = classification_skill.skill(
        np.array([0.9, 0.6, 0.6, 0.2, 0.1]), np.array([1, 1, 0, 0, 0], bool)
    )
    assert (found["threshold"], found["percent_correct"]) == (0.6, 80)  # half a tie is wrong
    assert found["odds_ratio"] == pytest.approx(1.5 * 2.5 / 0.5**2)
    assert found["auc"] == pytest.approx(5.5 / 6)
    likelihoods = 0.9 * 0.6 * 0.4 * 0.8 * 0.9, 0.4**2 * 0.6**3
    assert found["deviance_explained"] == pytest.approx(1 - np.divide(*np.log(likelihoods)))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(new=d["old"]), {}, "nothing to model"),
        (lambda d: d.assign(new=d["height"]), {}, "not whole numbers"),
        (lambda d: d.assign(count_of_town=d["height"]), {}, "Rename your layer"),
        (lambda d: d, {"terms": "hieght"}, "Did you mean 'height'"),
        (lambda d: d, {"terms": "C(old)"}, "a model of its own"),
        (lambda d: d, {"terms": "0 + height"}, "needs its intercept"),
        (lambda d: d, {"terms": {"forrest": "height"}}, "Did you mean 'forest'"),
        (lambda d: d, {"field": 4, "stride": 2}, "at least 6"),
        (lambda d: d, {"classes": {"forest": 1, "farm": 2}}, "holds 5"),
        (lambda d: d, {"classes": {"a": 1, "change": 2, "town": 5}}, "Rename it"),
    ],
)
def test_bad_input_is_refused(change, options, message):
    with pytest.raises(sb.DataError, match=message):
        transitions(change(landscape((12, 12))), **options)


def test_cells_that_lack_a_covariate_are_counted_and_left_out():
    data = landscape((12, 12))
    data["height"][4, :3] = np.nan
    with pytest.warns(sb.DataWarning, match="3 of 142 cells lack a covariate"):
        assert len(transitions(data, "height").coords["observation"]) == 139


def test_separated_outcomes_have_no_maximum():
    data = landscape((12, 12))
    with pytest.raises(sb.DataError, match="no maximum"):
        sb.mle(transitions(data.assign(noise=1.0 * (data["new"] == 5)), "noise"))
