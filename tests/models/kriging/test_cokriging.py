import numpy as np
import pandas as pd
import pytest
import support
from scipy import stats
from scipy.spatial.distance import cdist

import spatialbayes as sb
from spatialbayes.models.kriging.marginal_likelihood import Marginal

FORMULAS = ["log_zinc ~ sqrt(dist)", "log_lead ~ sqrt(dist)"]


def thinned(meuse):
    return meuse.assign(log_zinc=meuse["log_zinc"].where(meuse["site"] % 3 == 0))


@pytest.fixture
def no_table(monkeypatch):
    monkeypatch.setattr(Marginal, "most_terms", 30)


@pytest.mark.parametrize("design", ["isotopic", "heterotopic"])
def test_the_blup_matches_gstat(design, meuse, meuse_cells, reference, no_table):
    known, params = reference("meuse")["cokriging"], {"lengthscale": 200}
    for part, ((a, c), (_, b)) in {"field": known["B"], "noise": known["N"]}.items():
        params |= {f"log_zinc_{part}_sd": a**0.5, f"log_lead_{part}_sd": b**0.5}
        params[f"{part}_correlation"] = [c / (a * b) ** 0.5]
    model = sb.models.cokriging(meuse if design == "isotopic" else thinned(meuse), FORMULAS)
    for name in ("log_zinc", "log_lead"):
        found, expected = sb.blup(model, meuse_cells, params, target=name), known[design]
        np.testing.assert_allclose(found["mean"], expected[f"{name}_mean"], rtol=1e-8)
        np.testing.assert_allclose(found["sd"] ** 2, expected[f"{name}_variance"], rtol=1e-8)


def test_lead_improves_held_out_zinc(meuse):
    data, held = thinned(meuse), meuse["site"] % 3 > 0
    both = support.quick_fit(sb.models.cokriging(data, FORMULAS), draws=200, chains=2, tune=200)
    alone = sb.blup(sb.models.kriging(data, FORMULAS[0]))
    found = both.predict(target="log_zinc", draws=400)
    errors = [(meuse["log_zinc"] - p["mean"])[held] for p in (found, alone)]
    assert np.mean(errors[0] ** 2) < 0.4 * np.mean(errors[1] ** 2)
    assert 0.6 < (errors[0] / found["sd"][held]).std() < 1.4
    np.testing.assert_allclose(found["draws"].std("draw"), found["sd"], rtol=0.2)
    assert len(both.plot.variogram().axes) == 3
    with pytest.warns(sb.DataWarning, match="log_lead at 155 new sites are not used"):
        both.predict(meuse.assign_coords(x=meuse.x + 5))


def test_the_density_of_three_responses(rng, no_table):
    frame = pd.DataFrame(rng.normal(size=(9, 6)), columns=[*"xyuabc"])
    frame.loc[:2, "a"] = frame.loc[7:, "c"] = np.nan
    model = sb.models.cokriging(sb.data.points(frame), ["a ~ 1", "b ~ u", "c ~ 1"])
    density, specification = support.Density(model, deterministics=True), model._specification
    y, distance = frame[[*"abc"]].values.T.ravel(), cdist(*[frame[["x", "y"]]] * 2)

    def matrix(v, part):
        correlation, sds = np.eye(3), [v[f"{name}_{part}_sd"] for name in "abc"]
        correlation[np.triu_indices(3, 1)] = v[f"{part}_correlation"]
        return np.outer(sds, sds) * (correlation + correlation.T - np.eye(3))

    def formula(v):
        joint = np.kron(matrix(v, "field"), np.exp(-distance / v["lengthscale"])) + np.kron(
            matrix(v, "noise"), np.eye(9)
        )
        mean = np.r_[
            np.full(9, v["a_coef"]),
            v["b_coef"][0] + v["b_coef"][1] * frame.u,
            np.full(9, v["c_coef"]),
        ]
        known, at = (
            ~np.isnan(y),
            v | {f"{name}_coef_at_mean": v[f"{name}_coef"][0] for name in "ac"},
        )
        at |= {"b_coef_at_mean": mean[9:18].mean(), "b_coef[u]": v["b_coef"][1]}
        priors = sum(
            support.to_scipy(prior).logpdf(at[name]).sum()
            for name, prior in specification.priors.items()
        )
        return priors + stats.multivariate_normal(mean[known], joint[np.ix_(known, known)]).logpdf(
            y[known]
        )

    density.names, position = (
        [p.sampled for p in specification.parameters],
        rng.normal(0, 0.5, density.size),
    )
    density.assert_equals(formula, position)
    values = density.values(position)
    back = specification.covariance.point(values)
    np.testing.assert_allclose(back, values["covariance_coordinates"])


def test_the_cross_variogram_follows_from_those_of_the_sum_and_difference(meuse):
    a, b = meuse["log_zinc"], meuse["log_lead"]
    plus, minus, cross = (
        sb.explore.variogram(*v)["semivariance"] for v in ([a + b], [a - b], [a, b])
    )
    np.testing.assert_allclose(cross, (plus - minus) / 4)
    halves = sb.explore.variogram(a, directions=[10, 100], tolerance=45)
    np.testing.assert_array_equal(
        halves["pairs"].sum("direction"), sb.explore.variogram(a)["pairs"]
    )
    assert len(sb.plot.variogram(halves).axes[0].get_legend().texts) == 2


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        ("zinc ~ 1", "list of 2"),
        (["zinc ~ lead", "lead ~ 1"], "another formula"),
        (["zinc ~ 1"] * 2, "another formula"),
    ],
)
def test_bad_formulas_are_refused(meuse, formulas, message):
    with pytest.raises(sb.DataError, match=message):
        sb.models.cokriging(meuse, formulas)


def test_a_row_at_a_repeated_place_is_predicted_with_its_own_noise(rng, no_table):
    frame = pd.DataFrame(rng.normal(size=(8, 4)), columns=[*"xyab"]).assign(
        x=[0, 0, 1, 2, 3, 4, 5, 6], y=0
    )
    frame = frame.assign(b=frame["a"], a=frame["a"].where(frame.index > 0))
    params = {f"{name}_{part}_sd": 1 for name in "ab" for part in ("field", "noise")}
    params |= {"lengthscale": 1, "field_correlation": [0.9999], "noise_correlation": [0.9999]}
    found = sb.blup(sb.models.cokriging(sb.data.points(frame), ["a ~ 1", "b ~ 1"]), params=params)
    assert found["mean"][0] == pytest.approx(frame["b"][0], abs=0.01)


def test_non_detects_are_sent_to_a_model_that_keeps_them():
    frame = pd.DataFrame(np.random.default_rng(0).uniform(size=(20, 4)), columns=[*"xyab"])
    low = frame["a"] < 0.7
    data = sb.data.points(frame.assign(a=frame["a"].astype(str).mask(low, "<0.7")))
    with pytest.raises(sb.DataError, match=r"'<0\.7'.*biases.*joint") as error:
        sb.models.cokriging(data, ["a ~ 1", "b ~ 1"])
    assert "coerce" not in str(error.value)
    advised = sb.models.joint(data, ["a ~ 1", "b ~ 1"], "gaussian", "exponential")
    np.testing.assert_array_equal(advised._specification.scored[0].censored, low)
