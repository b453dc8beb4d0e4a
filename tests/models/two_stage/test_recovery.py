import numpy as np
import support

import spatialbayes as sb
from benchmarks import disaggregation, landscapes


def test_the_papers_table_1_is_recovered_and_totals_are_kept():
    data = landscapes.province(1652, 50)
    fit = support.converged_fit(sb.models.two_stage(data, **landscapes.FORMULAS, trials=16))
    assert (fit.idata["posterior"].sizes["pixel"], data.sizes["area"]) == (1652, 50)
    support.assert_recovers(fit, landscapes.TABLE_1, within=3)
    assert fit.check()["multinomial spread"].status == "pass"
    people = fit.predict(target="population", draws=5)
    by_town = people.sel(y=data["overlap_y"], x=data["overlap_x"]).groupby("overlap_area").sum()
    by_town = by_town.sel(overlap_area=data["area"].values)
    np.testing.assert_allclose(by_town["mean"], data["people"])
    assert (by_town["draws"].transpose("draw", ...).values == data["people"].values).all()


def test_madagascar_converges_and_keeps_its_totals(shared_data):
    data, (_, formula), _ = disaggregation.madagascar()
    model = sb.models.disaggregation(data, formula)
    fit = support.converged_fit(model)
    assert "Islands: 3" in fit.check()["area graph"].message
    totals = fit.predict(target="totals", scale="expected")["mean"]
    np.testing.assert_allclose(totals, data["population"], rtol=0.02)


def test_ordinal_cover_is_recovered(rng):
    blank = landscapes.province(700, 25)
    blank["forest"] = 0 * blank["forest"] + rng.integers(1, 5, blank["forest"].shape)
    truth = landscapes.TABLE_1 | {
        "cover_field_sd": 1.2,
        "cover_cutpoint[2|3]": 1.5,
        "cover_cutpoint[3|4]": 3.0,
    }
    data = sb.simulate(
        sb.models.two_stage(blank, **landscapes.FORMULAS, cover_family="ordinal"), truth, 1
    )
    fit = support.converged_fit(
        sb.models.two_stage(data, **landscapes.FORMULAS, cover_family="ordinal")
    )
    support.assert_recovers(fit, truth)
    assert set(np.unique(fit.predict(draws=3)["draws"].fillna(1))) == {1, 2, 3, 4}
