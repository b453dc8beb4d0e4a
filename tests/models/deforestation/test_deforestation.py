import numpy as np
import pytest
import support
from scipy import stats

import spatialbayes as sb
from benchmarks import forests, landscapes
from benchmarks.forests import LAYERS, MODEL_11
from spatialbayes.parameters.priors import to_scipy

EDGES = {"population_edges": [5, 50], "relief_edges": [30, 90]}


@pytest.fixture(scope="module")
def small():
    rng = np.random.default_rng(4)
    mask = rng.random((6, 7)) < 0.85
    people, relief = (
        rng.choice([0, 2, 20, 70, 400], mask.shape),
        rng.choice([0, 10, 45, 120, 500], mask.shape),
    )
    return landscapes.on_grid(
        mask, forest=np.clip(rng.normal(0.5, 0.4, mask.shape), 0, 1), people=people, relief=relief
    )


@pytest.mark.parametrize(
    ("g", "h", "errors"),
    [
        ("power", "log_ratio", "car"),
        ("quadratic", "log_shift", "independent"),
        ("steps", "steps", "car"),
    ],
)
def test_density_and_gradient_equal_the_formula_with_zeros_and_the_cap(small, g, h, errors, rng):
    mask = (small["forest"] > 0).values
    y, n, r = (small[name].values[mask] for name in LAYERS.values())
    model = sb.models.deforestation(
        small, **LAYERS, g=g, h=h, errors=errors, forested_only=True, **EDGES
    )
    priors, capped = model._specification.priors, []

    def formula(v):
        if g == "steps":
            trend = v["baseline_cover"] + np.r_[0, v["population_step"]][np.digitize(n, [5, 50])]
            trend = trend + np.r_[0, v["relief_step"]][np.digitize(r, [30, 90])]
        else:
            beta, theta = v.get("cohort_spurt", 2), v["relief_threshold"]
            alpha, above = v["base_trend_at_mean"] / n[n > 0].mean() ** beta, np.maximum(r, theta)
            shape = np.log(above / theta) if h == "log_ratio" else np.log(above - theta + 1)
            trend = v["baseline_cover"] * np.exp(-alpha * n**beta) + v["relief_gain"] * shape
        capped.append((trend > 1).any() and (trend < 1).any())
        precision = (np.eye(len(y)) - v.get("dependence", 0) * support.rook(mask)) / v[
            "noise_sd"
        ] ** 2
        prior = sum(np.sum(to_scipy(priors[name]).logpdf(value)) for name, value in v.items())
        return prior + stats.multivariate_normal(
            np.minimum(trend, 1), np.linalg.inv(precision)
        ).logpdf(y)

    density = support.Density(model)
    position = rng.uniform(-0.5, 0.5, density.size)
    for sign in (1, -1):
        density.assert_equals(formula, sign * position)
    assert any(capped)


@pytest.fixture(scope="module")
def paper_sized():
    return forests.simulated(8697)


def test_aic_ranks_model_11_first(paper_sized):
    table = sb.models.deforestation_table(paper_sized, **LAYERS)
    assert table.loc[11, "rank"] == 1
    assert list(table["parameters"]) == [19, 12, 12, 5, 5, 5, 5, 6, 6, 7, 7]
    # A model can be no less likely than one nested in it.
    for wide, narrow in [(8, 4), (8, 6), (9, 5), (9, 7), (10, 8), (11, 9)]:
        assert table.loc[wide, "loglik"] >= table.loc[narrow, "loglik"]
    np.testing.assert_allclose(
        table.loc[11, list(MODEL_11)].astype(float), list(MODEL_11.values()), rtol=0.2
    )


def test_model_11_is_recovered(paper_sized):
    fit = support.converged_fit(sb.models.deforestation(paper_sized, **LAYERS))
    assert fit.idata["observed_data"].sizes["observation"] == 8697
    support.assert_recovers(fit, MODEL_11, within=3)
    assert fit.check()["identification"].status == "pass"
    for axes in fit.plot.curves().axes:
        curve, points = (line.get_xydata() for line in axes.lines)
        assert np.median(np.abs(np.interp(points[:, 0], *curve.T) - points[:, 1])) < 0.015
    arrows = sb.plot.parameters({("a", 1): fit, ("a", 2): fit, ("b", 1): fit}).axes[0].texts
    assert [text.get_text() for text in arrows] == ["a 1", "a 2", "", "b 1"]


def test_sibuyan_converges_and_says_what_it_cannot_identify(shared_data):
    fit = support.converged_fit(
        sb.models.deforestation(forests.sibuyan(shared_data / "sibuyan"), **LAYERS)
    )
    assert "cohort_spurt" in fit.check()["identification"].message


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda d: d.assign(forest=100 * d["forest"]), {}, "not a fraction"),
        (lambda d: d.assign(forest=d["forest"].fillna(-1)).fillna(1), {}, "not a fraction"),
        (lambda d: d.assign(people=d["people"] - 1), {}, "'people' is negative"),
        (lambda d: d.assign(relief=0 * d["relief"]), {}, "'relief' never varies"),
        (lambda d: d, {"h": "logratio"}, "Did you mean 'log_ratio'"),
        (lambda d: d, {"h": "steps", "relief_edges": [9, 3]}, "must be increasing"),
    ],
)
def test_bad_input(small, change, arguments, message):
    with pytest.raises(sb.DataError, match=message):
        sb.models.deforestation(change(small), **LAYERS, **arguments)


def test_empty_steps_are_merged_with_a_warning(small):
    with pytest.warns(sb.DataWarning, match="edges '20', '60'"):
        model = sb.models.deforestation(small, **LAYERS, h="steps")
    assert model.coords["relief_step_index"] == ("40", "120", "300")


def test_treeless_areas_leave_the_graph_and_the_residuals():
    columns = {
        "forest": [0.5, 0, 0.2, 0.9, 0.4, 0.3, 0.7],
        "people": [3, 1, 4, 1, 5, 9, 2],
        "relief": [2, 7, 1, 8, 2, 8, 1],
    }
    data = sb.data.areas(support.frame(**columns), id="code")
    specification = sb.models.deforestation(data, **LAYERS, forested_only=True)._specification
    assert "02" not in specification.noise.lattice.labels
    assert (
        "02"
        not in specification.surface(
            "trend", specification.data, {"noise_sd": np.ones(1)}
        ).rows.labels
    )
