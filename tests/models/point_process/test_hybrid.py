"""Products of interactions, offsets, and the table of gammas."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import support
import xarray as xr
from hypothesis import given, strategies as st
from scipy import stats

import spatialbayes as sb
from spatialbayes.models.point_process.gibbs.strengths import Strength, log_normal_cdf
from spatialbayes.parameters.priors import Priors
from spatialbayes.patterns import AreaInteraction, Geyer, Hybrid, MultiStrauss, Strauss

PEER = json.loads(Path(__file__).with_name("spatstat.json").read_text())
CASES = {
    "redwood_strauss_geyer": Hybrid(Strauss(0.025), Geyer(0.0725, 2)),
    "redwood_two_geyers": Hybrid(Geyer(0.0325, 1), Geyer(0.0725, 3)),
    "swedishpines_two_strauss": Hybrid(Strauss(4.3), Strauss(9.3)),
    "swedishpines_core_geyer": Hybrid(Strauss(6.2, hard_core=2.1), Geyer(9.3, 2)),
}


def uniform(count=120, **options):
    """Simulated, with no interaction."""
    table = pd.DataFrame(np.random.default_rng(0).uniform(0, 10, (count, 2)), columns=["x", "y"])
    return sb.data.pattern(table.assign(kind=["a", "b"] * (count // 2)), (0, 10, 0, 10), **options)


def process(data, interaction=None, formula="~ 1", quadrature=40, **options):
    return sb.models.point_process(data, formula, interaction, quadrature=quadrature, **options)


@pytest.mark.parametrize("case", CASES)
def test_hybrids_match_ppm(shared_data, case):
    folder, expected = shared_data / case.partition("_")[0], PEER[case]
    window = pd.read_csv(folder / "window.csv").loc[0, ["xmin", "xmax", "ymin", "ymax"]]
    model = process(sb.data.pattern(folder / "points.csv", tuple(window)), CASES[case], "~ 1", 512)
    found, own = sb.mle(model), model._specification
    assert found.n == expected["points"]
    np.testing.assert_allclose(found.params, expected["coef"], atol=0.03)
    if own.pseudo.adjustment.reliable:
        errors = np.sqrt(np.diag(np.linalg.inv(own.pseudo.precision)))
        np.testing.assert_allclose(errors, expected["se"], rtol=0.25)


def test_a_hybrid_is_recovered_profiled_saved_and_tabulated(tmp_path):
    right = Hybrid(Strauss(0.15), AreaInteraction(0.25))
    truth = {"coef[Intercept]": 0.3, "interaction[Strauss]": -1.5}
    truth["interaction[AreaInteraction]"] = 2.0
    data = sb.simulate(process(uniform(), right), truth, seed=1)
    support.quick_fit(process(data, right, quadrature=200), draws=300).save(tmp_path / "fit.nc")
    fit = sb.load(tmp_path / "fit.nc")
    support.assert_recovers(fit, truth)
    assert (
        sb.patterns.envelope(fit, "L", 19, r=np.linspace(0.05, 0.6, 12), seed=1)["p_value"] > 0.05
    )
    assert (
        sb.patterns.profile(data, "~ 1", [None, *right.parts, right], quadrature=100).index[0]
        == right
    )
    strauss, area = (row for _, row in sb.patterns.table({"one": fit}).iterrows())
    eta = np.exp(fit.summary().loc["interaction[AreaInteraction]", ["median", "lower", "upper"]])
    np.testing.assert_allclose(area[["gamma", "lower", "upper"]].astype(float), eta)  # as released
    gammas = area[["gamma_per_area", "gamma_per_area_lower", "gamma_per_area_upper"]].astype(float)
    np.testing.assert_allclose(gammas ** (np.pi * 0.25**2), eta)
    assert area["eta"] == pytest.approx(eta["median"]) and np.isnan(strauss["eta"])
    assert (strauss["r"], area["r"]) == (0.15, 0.25)


@given(radii=st.permutations([1.0, 2.0, 3.0]), seed=st.integers(0, 999))
def test_strauss_parts_are_valid_just_when_no_pair_attracts(radii, seed):
    hybrid, rng = Hybrid(Geyer(1, 2), *map(Strauss, radii)), np.random.default_rng(seed)
    strength = Strength.of(hybrid, (), Priors(None))
    drawn, free = strength.sampled_prior(rng, 20), rng.normal(-0.5, 1, (20, 4))
    within = np.array([0.5, 1.5, 2.5])[:, None] <= radii  # by a pair's distance, and part
    assert (drawn[:, 1:] @ within.T <= 0).all() and (drawn[:, 0] > 0).any()
    for value in free:
        assert (value <= strength.highest(value)).all() == (within @ value[1:] <= 0).all()


def test_a_hard_core_frees_the_other_parts():
    attracting = {"coef": [-1.0], "interaction": [-2.0, 0.05]}
    with pytest.raises(sb.DataError, match="outside the valid range"):
        sb.simulate(process(uniform(), Hybrid(Strauss(0.3), Strauss(0.6))), attracting)
    cored = process(uniform(10), Hybrid(Strauss(0.3, hard_core=0.2), Strauss(0.6)))
    assert 10 < sb.simulate(cored, attracting, seed=1).sizes["point"] < 70


def test_the_normal_cdf_holds_far_into_the_tail():
    z = np.array([-200.0, -31.0, -29.0, 0.0, 9.0])
    found = log_normal_cdf(z).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(found, stats.norm.logcdf(z), atol=0.002)


def test_an_offset_carries_search_effort():
    effort = support.layer([[1.0, 4.0], [1.0, 4.0]], 5.0)
    model = process(
        uniform(covariates=xr.Dataset({"effort": effort})), None, "~ offset(log(effort))"
    )
    found, right = sb.mle(model), int((uniform()["point_x"] > 5).sum())
    assert found.params.item() == pytest.approx(np.log(120 / 250))
    assert found.loglik == pytest.approx(120 * np.log(120 / 250) + right * np.log(4) - 120)
    drawn = sb.simulate(model, {"coef": [3.0]}, seed=1)
    assert float((drawn["point_x"] > 5).mean()) == pytest.approx(0.8, abs=0.02)
    fit = support.quick_fit(model, draws=100, chains=1)
    rates = fit.predict()["mean"].values / np.exp(fit._draws["coef"]).mean()
    np.testing.assert_allclose(rates, effort)
    coef = fit._draws["coef"][0, 0]
    exact = 120 * coef + right * np.log(4) - 250 * np.exp(coef)
    assert fit.log_likelihood()["response"][0, 0].sum() == pytest.approx(exact)


def test_a_constant_offset_only_moves_a_gibbs_intercept():
    data = uniform(20, covariates=xr.Dataset({"effort": support.layer(np.full((2, 2), 3.0), 5.0)}))
    plain, shifted = (
        process(data, Strauss(1.5, hard_core=0.15), formula, border=0)._specification.pseudo
        for formula in ("~ 1", "~ offset(log(effort))")
    )
    np.testing.assert_allclose(plain.centre - shifted.centre, [np.log(3), 0], atol=1e-6)
    np.testing.assert_allclose(plain.precision, shifted.precision, rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Hybrid(Strauss(1)), "two or more"),
        (lambda: Hybrid(Strauss(1), None), "two or more"),
        (lambda: Hybrid(Geyer(1, 2), Hybrid(Strauss(1), Geyer(1, 2))), "repeats an earlier part"),
        (lambda: Hybrid(Strauss(1), MultiStrauss(1)), "repeats an earlier part"),
        (lambda: Hybrid(Strauss(1, hard_core=0.5), Geyer(0.4, 1)), "only within another"),
        (lambda: {"kind": "Hybrid", "parts": "Strauss"}, "Hybrid takes"),
    ],
)
def test_bad_hybrids_are_refused(make, message):
    with pytest.raises(sb.DataError, match=message):
        process(uniform(mark="kind"), make())
