"""Every cell of the table in docs/combinations.md is built, or refused."""

import re
from pathlib import Path

import numpy as np
import pytest
import support

import spatialbayes as sb
from benchmarks import designs
from spatialbayes.latent.families.registry import FAMILIES, HURDLES

PAGE = (Path(__file__).parents[3] / "docs" / "combinations.md").read_text()
ROWS = re.findall(r"^\| `(.*?)` \|.*\| (yes|no) \| (yes|no) \| (yes|no) \|$", PAGE, re.MULTILINE)
CELLS = [
    (row.replace("\\|", "|"), place, cell == "yes")
    for row, *cells in ROWS
    for place, cell in zip(("areas", "grid", "points"), cells, strict=True)
]
NAMES = {
    "s(x)": "smooth",
    "(1 | g)": "group",
    "(1 + x | g)": "group_slopes",
    "field(x)": "field_slope",
    "over_time=": "random_walk",
}


def built(row, place):
    options = designs.TERMS.get(NAMES.get(row, row.removesuffix("=")), {})
    data = designs.design(place, 4, 2 if "time" in options else 1)
    if row in FAMILIES | HURDLES:
        return designs.glmm(data, row)
    if row == "known_sd=":
        return designs.glmm(data, "gaussian", known_sd="se")
    if row == "censored=":
        return designs.glmm(data.assign(poisson=data["poisson"] * 1.0), censored={1: (0, 2)})
    if row == "joint":
        return sb.models.joint(
            data, ["poisson ~ a", "hurdle_gamma ~ 1"], ["poisson", "hurdle_gamma"]
        )
    coarse = {"spacing": 1.0} if place == "points" and {"time", "anisotropy"} & set(options) else {}
    return designs.glmm(data, **options | coarse)


def test_the_table_has_every_family():
    assert {row[0] for row in ROWS} >= {*FAMILIES, *HURDLES}


@pytest.mark.parametrize(("row", "place", "combines"), CELLS)
def test_a_cell_builds_and_simulates(row, place, combines):
    if not combines:
        with pytest.raises(sb.DataError):
            built(row, place)
        return
    model = built(row, place)
    own = model._specification
    values = {p.name: own.regressions[0].pilot.values.get(p.name) for p in own.parameters}
    drawn = sb.simulate(model, {name: v for name, v in values.items() if v is not None}, seed=1)
    assert np.isfinite(drawn[own.scored[0].column]).sum() == len(own.scored[0].rows)


@pytest.mark.filterwarnings("ignore::spatialbayes.errors.FitWarning")
@pytest.mark.parametrize(
    ("row", "place"),
    [
        ("hurdle_gamma", "points"),
        ("student", "grid"),
        ("field(x)", "areas"),
        ("censored=", "grid"),
        ("known_sd=", "areas"),
        ("component_intercepts=", "areas"),
        ("anisotropy=", "points"),
        ("time=", "points"),
        ("joint", "areas"),
    ],
)
def test_a_fit_predicts_scores_reports_and_loads(row, place, tmp_path):
    fit = support.quick_fit(built(row, place), draws=100, tune=60, chains=1)
    fit.save(tmp_path / "fit.nc")
    loaded = sb.load(tmp_path / "fit.nc")
    for target in fit._specification.targets:
        assert loaded.predict(target=target, draws=2).equals(fit.predict(target=target, draws=2))
    assert np.isfinite(fit.predict(fit.data)["sd"]).sum() == len(fit._specification.scored[0].rows)
    assert np.isfinite(fit.loo().elpd) and fit.totals()["mean"].notnull().all()
    assert 0.5 < np.nanstd(fit.residuals()) * 2 < 5
    loaded.report(tmp_path / "report.html")
    assert "Predictive performance" in (tmp_path / "report.html").read_text()


def test_responses_without_any_effect_have_their_separate_levels():
    data = sb.datasets.load("nc_sids")
    model = sb.models.joint(
        data, ["SID74 ~ 1", "SID79 ~ 1"], exposure=["BIR74", "BIR79"], field=None
    )
    table = support.quick_fit(model, draws=300, chains=1).summary()
    rates = [data[f"SID{year}"].sum() / data[f"BIR{year}"].sum() for year in (74, 79)]
    np.testing.assert_allclose(table["mean"], np.log(rates), atol=0.015)
