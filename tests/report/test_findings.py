"""The sentences that open a report, on draws whose meaning is known."""

import re
from pathlib import Path

import numpy as np
import pytest
import support
import xarray as xr
from invented_draws import invented_fit

import spatialbayes as sb
from spatialbayes.criticism import model_checks
from spatialbayes.report import findings

SPREAD = np.linspace(-1, 1, 400)[:, None]  # its 95% interval is ±0.95


@pytest.fixture(scope="module")
def grid():
    rng, (row, _) = np.random.default_rng(0), np.indices((8, 8))
    layers = {"n": rng.poisson(np.exp(row / 2)), "metres": rng.normal(0, 300, row.shape)}
    layers |= {"size": rng.uniform(1, 9, row.shape), "wet": rng.integers(2, size=row.shape)}
    layers |= {"noise": rng.normal(size=row.shape)}
    return sb.data.grid({name: support.layer(values) for name, values in layers.items()})


def said(model, **draws):
    return " ".join(findings.paragraphs(invented_fit(model, **draws)))


def test_slopes_are_given_for_a_change_that_the_data_span(grid):
    model = sb.models.glmm(grid, "n ~ metres + log(size) + wet + noise", field=None)
    coef = np.array([0, 0.001, 1, -1, 0.1]) + SPREAD * [1, 0.0002, 0.2, 0.2, 0.2]
    text = said(model, coef=coef)
    assert "A rise of 100 in metres goes with 1.105 (1.084 to 1.126) times the rate of n." in text
    assert "Twice the size goes with 2.00 (1.75 to 2.28) times" in text
    assert "A rise from 0 to 1 in wet goes with 0.37 (0.30 to 0.44) times" in text
    assert "direction open for noise." in text and "no spatial term" in text


def test_a_hurdles_slope_is_said_to_be_that_of_its_positive_part(grid):
    data = grid.assign(catch=grid["size"] * grid["wet"])
    model = sb.models.glmm(data, "catch ~ noise", "hurdle_gamma", None)
    text = said(model, coef=[0, 1] + 0.1 * SPREAD, presence_coef=[0, -3] + 0.1 * SPREAD)
    assert "times the mean of the positive part of catch." in text
    assert "times the odds of presence." in text
    curves = model._specification.partial_effects(invented_fit(model)._draws)
    labels = [curve.y_label.splitlines()[1] for curve in curves]
    assert labels == ["log of positive catch", "logit of presence of catch"]


def test_a_variable_and_its_square_are_given_as_one_curve(grid):
    data = grid.assign(step=grid["noise"] * 0 + np.arange(8))
    model = sb.models.glmm(data, "n ~ step + I(step^2) + log(size)", field=None)
    text = said(model, coef=np.array([0, 2, -0.25, 1]) + SPREAD * [1, 0.01, 0, 0.2])
    assert "A rise of" not in text and "Twice the size" in text
    assert "From step = 0.0 to 4.0, the log of n rises by 4.0" in text


@pytest.mark.parametrize("name", ["sea depth", "depth [m]", "a:b"])
def test_a_curve_is_found_whatever_its_variable_is_called(grid, name):
    data = grid.assign({name: grid["noise"] * 0 + np.arange(8)})
    model = sb.models.glmm(data, f"n ~ `{name}` + I(`{name}`^2)", field=None)
    text = said(model, coef=np.array([0, 2, -0.25]) + SPREAD * [1, 0.01, 0])
    assert "A rise" not in text  # 2x - x²/4 peaks at x = 4, where it is 4
    assert f"From {name} = 0.0 to 4.0, the log of n rises by 4.0" in text


def test_comparisons_with_categories_are_no_curve(grid):
    data = grid.assign(soil=(("y", "x"), np.resize(np.array(["a", "b", "c"], object), (8, 8))))
    model = sb.models.glmm(data, "n ~ I(soil == 'a') + I(soil == 'b')", field=None)
    assert "curves" not in said(model, coef=np.array([0, 1, 2]) + 0.1 * SPREAD)


def test_a_tiny_covariate_is_not_taken_for_an_indicator(grid):
    data = grid.assign(tiny=1e-5 * (grid["noise"] - grid["noise"].mean()))
    text = said(sb.models.glmm(data, "n ~ tiny", field=None), coef=np.array([0, 1e5]) + SPREAD)
    assert "A rise of 1e-05 in tiny goes with 2.718" in text


def test_cox_patterns_on_different_grids_have_their_field_stated():
    xy = np.random.default_rng(0).uniform(0, 4, (20, 2))
    flat = xr.Dataset({"wet": support.layer(np.zeros((6, 6)))})
    data = {k: sb.data.pattern(xy, (0, k, 0, 4), flat.sel(x=slice(0, k))) for k in (4, 6)}
    model = sb.models.point_process(data, field="matern32", spacing=1)
    fit = invented_fit(model, 20)
    each = [fit._specification.surface(f"{k}_field", fit.data, fit._draws) for k in data]
    sd = np.hstack([own.block(slice(None)).link for own in each]).std(axis=1)
    stated = re.search(r"with an sd of (\S+)", " ".join(findings.paragraphs(fit)))
    assert float(stated[1]) == pytest.approx(np.median(sd), abs=0.05)


def test_a_fields_share_is_of_its_variance_between_places(grid):
    model = sb.models.glmm(grid, "n ~ noise", field="icar")
    field = np.tile([-2.0, 2.0], (400, 32))
    coef = np.tile([0, 1 / grid["noise"].std().item()], (400, 1))
    text = said(model, coef=coef, field=field)
    assert "an sd of 2.00 (2.00 to 2.00)" in text and "That is 80% (80% to 80%)" in text


def test_a_smooth_is_given_from_its_lowest_point_to_its_highest(grid):
    model = sb.models.glmm(
        grid.assign(step=grid["noise"] * 0 + np.arange(8)), "n ~ s(step)", field=None
    )
    coef = np.zeros((400, len(model._specification.predictors[0].coefficients.labels)))
    coef[:, 1:2] = -0.5 + 0.1 * SPREAD
    assert "From step = 7.0 to 0.0, the log of n rises by 3.5 (2.8 to 4.2)." in said(
        model, coef=coef
    )
    coef[:, 1:2] = -0.5 + SPREAD
    assert "rises" not in said(model, coef=coef)


def test_two_fields_have_their_correlation_stated():
    fit = sb.load(Path(__file__).parents[1] / "fixtures" / "v2" / "joint.nc")
    table = fit.summary().filter(like="field_correlation", axis=0)
    text = " ".join(findings.paragraphs(fit))
    stated = re.search(r"The fields of (\w+) and (\w+) have a correlation of (\S+)", text)
    median = table.loc[f"field_correlation[{stated[1]}, {stated[2]}]", "median"]
    assert float(stated[3]) == pytest.approx(median, abs=0.05)


def test_each_responses_equations_name_its_own_sd(grid):
    model = sb.models.joint(grid, ["n ~ 1", "wet ~ 1"], field="icar")
    assert "wet_field ~ Normal(0, precision (D - W) / wet_field_sd²)" in str(model)


@pytest.mark.parametrize("field", [None, "icar"])
def test_only_a_model_without_a_spatial_term_is_told_to_add_one(grid, field):
    model = sb.models.glmm(grid, "n ~ 1", field=field)
    fit = invented_fit(model, **({"field": np.zeros((400, 64))} if field else {}))
    check = fit.check()[model_checks.CORRELATION]
    assert check.status == "note" and ("Add a spatial term" in check.advice) == (field is None)


def test_neighbours_that_differ_too_much_get_a_note(grid):
    board = grid.assign(z=grid["noise"] / 5 + (grid["x"] + grid["y"]) % 2)
    fit = invented_fit(sb.models.glmm(board, "z ~ 1", "gaussian", None))
    assert "differ more" in fit.check()[model_checks.CORRELATION].advice


def test_car_residuals_are_standard_normal_against_what_the_model_implies():
    values = np.where(np.random.default_rng(0).uniform(size=(16, 16)) < 0.1, np.nan, 1.0)
    data = sb.data.grid({"z": support.layer(values * np.arange(16))})
    car, rng = (
        sb.models.car_regression(data, "z ~ 1")._specification.noise.car,
        np.random.default_rng(1),
    )
    links = car.adjacency[: car.observed, : car.observed]
    seen = np.linalg.inv(car.precision(0.2).toarray())[: car.observed, : car.observed]
    residuals = rng.multivariate_normal(np.zeros(car.observed), np.linalg.inv(seen), 2000)
    moran = np.sum(residuals * (residuals @ links), 1) / np.sum(residuals**2, 1)
    mean, sd = car.moran(0.2)
    scores = (moran * car.observed / links.sum() - mean) / sd
    assert mean < -3 * sd and abs(scores.mean()) < 0.3 and 0.9 < scores.std() < 1.1
