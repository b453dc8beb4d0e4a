"""Censored responses, from the cell to the prediction and the comparison."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import support
from hypothesis import given, strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import spatialbayes as sb
from spatialbayes.data import censored_values
from spatialbayes.data.rows import Rows

INF = np.inf


def sites(**columns):
    rng, count = np.random.default_rng(0), len(next(iter(columns.values())))
    return sb.data.points(
        pd.DataFrame({"x": rng.uniform(size=count), "y": rng.uniform(size=count)} | columns)
    )


def bounds(cells, option=None, counts=True):
    data = sites(n=[0] * len(cells)).assign(n=("site", np.array(cells, object)))
    return censored_values.bounds(Rows.of(data, "n"), "n", censored_values.plain(option), counts).T


def test_cells_give_their_bounds():
    cells = ["<5", "≤ 5", ">100", "100+", "1-9", "1\N{EN DASH}9", "1,200", "suppressed", "", "7"]
    found = bounds(cells, {"Suppressed": (0, 9), None: (None, 3)})
    exact = [-INF, 4, -INF, 5, 101, INF, 100, INF, 1, 9, 1, 9, 1200, 1200, 0, 9, -INF, 3, 7, 7]
    assert found.ravel().tolist() == exact
    assert bounds(["<0,25", "1,5", "-3--1"], counts=False).tolist() == [
        [-INF, 0.25],
        [1.5, 1.5],
        [-3, -1],
    ]


@pytest.mark.parametrize("ending", [".xlsx", ".csv"])
def test_a_limit_with_a_decimal_comma_leaves_decimal_points_alone(tmp_path, ending):
    path, values = tmp_path / f"lab{ending}", [1.25, 3.412, 12.0, 0.75]
    table = pd.DataFrame({"x": range(5), "y": range(5), "lead": ["<0,5", *values]})
    (table.to_excel if ending == ".xlsx" else table.to_csv)(path, index=False)
    model = sb.models.glmm(sb.data.points(path), "lead ~ 1", "gaussian", None)
    assert model._specification.scored[0].ends[1].tolist() == [0.5, *values]


def test_each_cell_shows_its_own_decimal_mark():
    cells = ["<0.5", "1,25", "1.234,5", "1,234.5"]
    assert bounds(cells, counts=False)[:, 1].tolist() == [0.5, 1.25, 1234.5, 1234.5]
    assert bounds(["<0,5", "1,5", "1.200"], counts=False)[:, 1].tolist() == [0.5, 1.5, 1200]
    with pytest.warns(sb.DataWarning, match="'1.200' was read as having a thousands"):
        bounds(["<0,5", "1.200"], counts=False)


def test_a_point_before_three_digits_separates_the_thousands_of_a_count():
    cells = ["<5", "340", "2.000", ">1.000"]
    with pytest.warns(sb.DataWarning, match="'2.000' was read as having a thousands"):
        assert bounds(cells)[1:, 0].tolist() == [340, 2000, 1001]
    with pytest.warns(sb.DataWarning, match="'2.000' was read as a decimal"):
        assert bounds(cells, counts=False)[2, 0] == 2
    assert bounds(["<5", "12.000", "7.000"])[1:, 0].tolist() == [12, 7]


@pytest.mark.parametrize(
    ("cells", "code"),
    [
        (["0.00", "1.5", "2.5", "3 to 3"], 0),
        (np.float32([0.05, 1.5, 2.5, 3]), 0.05),
        ([-999, 1.5, 2.5, 3], -999),
    ],
)
def test_a_code_is_found_by_its_value(cells, code):
    model = sb.models.glmm(sites(n=cells), "n ~ 1", "gaussian", None, censored={code: (0, 0.1)})
    ends = model._specification.scored[0].ends
    assert ends.T.tolist() == [[0, 0.1], [1.5, 1.5], [2.5, 2.5], [3, 3]]


def test_values_that_columns_of_bounds_leave_out_are_counted():
    data = sites(n=["<5", "12", "7", ""], low=[0, None, 7, None], high=[4, None, 7, None])
    with pytest.warns(sb.DataWarning, match="1 values without bounds count as missing: 'site 1'"):
        censored_values.bounds(Rows.of(data, "n"), "n", ["low", "high"], True)


def test_a_nodata_code_among_censored_cells_is_not_fitted_silently(tmp_path):
    path = tmp_path / "lab.csv"
    cells = ["<0.5", 1.2, -9999, 3.3, 4.1]
    pd.DataFrame({"x": range(5), "y": range(5), "lead": cells}).to_csv(path, index=False)
    with pytest.warns(sb.DataWarning, match="-9999 in 1 places.*missing="):
        sb.models.glmm(sb.data.points(path), "lead ~ 1", "gaussian", None)
    model = sb.models.glmm(sb.data.points(path, missing=["-9999"]), "lead ~ 1", "gaussian", None)
    assert model._specification.scored[0].ends[1].tolist() == [0.5, 1.2, 3.3, 4.1]


def test_a_word_that_was_read_as_missing_is_not_ignored_silently(tmp_path):
    cells = ["N/A", "12", "N/A", "31", "17", "10"]
    pd.DataFrame({"x": range(6), "y": range(6), "n": cells}).to_csv(tmp_path / "n.csv", index=False)
    data = sb.data.points(tmp_path / "n.csv")
    with pytest.warns(sb.DataWarning, match="censored as 'N/A', but 2 are empty"):
        sb.models.glmm(data, "n ~ 1", field=None, censored={"N/A": (0, 9)})
    model = sb.models.glmm(data, "n ~ 1", field=None, censored={"": (0, 9)})
    assert model._specification.scored[0].censored.sum() == 2


@given(
    st.lists(
        st.tuples(st.floats(allow_nan=False), st.floats(allow_nan=False)), min_size=2, max_size=6
    )
)
def test_any_bounds_survive_as_text(pairs):
    ends = np.sort(pairs, axis=1)
    np.testing.assert_array_equal(bounds(list(censored_values.as_text(ends.T)), counts=False), ends)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["3", "4", "Suppressed"], {}, "censored={'Suppressed'"),
        (["3", "4", "9-2"], {}, "site 2.*lower bound first"),
        (["3", "4", "<0"], {}, "out of range"),
        (["3", "0", "<2"], {"family": "hurdle_gamma"}, "whether a value is zero"),
        (["1", "2", "3", ">3"], {"family": "ordinal"}, "exact values only"),
        ([3.5, 0, 2], {"family": "gamma"}, "site 1.*'tweedie'"),
        ([3.5, 1, 2], {}, "site 0.*'gamma'"),
        ([0.5, 1, 0.2], {"family": "beta"}, "site 1.*'beta_binomial'"),
        ([0.5, -1, 0], {"family": "tweedie"}, "site 1.*'gaussian'"),
    ],
)
def test_impossible_values_name_the_rows_and_a_remedy(cells, options, message):
    with pytest.raises(sb.DataError, match=message):
        sb.models.glmm(sites(n=cells), "n ~ 1", field=None, **options)


def test_an_interval_enters_by_its_probability(rng):
    model = sb.models.glmm(sites(n=["3", "<5", ">6", "2-4", "8"]), "n ~ 1", field=None)
    prior = support.to_scipy(model._specification.priors["coef_at_mean"])

    def formula(v):
        own = stats.poisson(np.exp(v["coef"][0]))
        chances = [own.pmf(3), own.cdf(4), own.sf(6), own.cdf(4) - own.cdf(1), own.pmf(8)]
        return np.log(chances).sum() + prior.logpdf(v["coef"][0])

    support.Density(model).assert_equals(formula, np.array([0.7]))


def test_a_process_behind_bounds_keeps_its_density(rng):
    data = sites(z=["1.2", "<0.5", ">2", "0.8-1.1", "1.9", "0.7"])
    model = sb.models.kriging(data, "z ~ 1", censored={})
    density, priors = support.Density(model, deterministics=True), model._specification.priors
    distances = cdist(*[np.c_[data["x"], data["y"]]] * 2)

    def formula(v):
        own = stats.norm(v["coef"][0] + v["field"], v["noise_sd"])
        inside = own.cdf([0, 0.5, INF, 1.1, 0, 0]) - own.cdf([0, -INF, 2, 0.8, 0, 0])
        exact = own.logpdf([1.2, 0, 0, 0, 1.9, 0.7])[[0, 4, 5]].sum()
        covariance = v["field_sd"] ** 2 * np.exp(-distances / v["lengthscale"])
        return (
            np.log(inside[1:4]).sum()
            + exact
            + stats.multivariate_normal(cov=covariance).logpdf(v["field"])
            + support.to_scipy(priors["coef_at_mean"]).logpdf(v["coef"][0])
            + sum(support.to_scipy(priors[name]).logpdf(v[name]) for name in density.names[2:])
        )

    density.names = ["coef", "field", "field_sd", "lengthscale", "noise_sd"]
    density.assert_equals(formula, rng.normal(0, 0.5, density.size), 1e-2)


@pytest.mark.filterwarnings("ignore::spatialbayes.errors.FitWarning")
def test_detection_limits_are_kriged_scored_and_predicted_inside():
    data = sb.data.points(Path(__file__).parents[2] / "data/read/tables/arsenic.csv")
    short = {"draws": 300, "tune": 200, "chains": 1}
    fit = support.quick_fit(sb.models.kriging(data, "log(arsenic) ~ 1"), **short)
    below = data["arsenic"].values == "<0.25"
    found = fit.predict(draws=20)
    assert (found["upper"][below] < 0.25).all() and (found["draws"][:, below] < 0.25).all()
    assert (fit.predict(data)["upper"][below] > 0.25).all()  # a new sample there need not be
    assert np.isnan(fit.residuals()[below]).all() and (fit.loo().elpd_i[below] < 0).all()
    folds = fit.cross_validate(2, progress=False).pointwise
    assert np.array_equal(folds["crps"].isna(), below) and np.isfinite(folds["elpd"]).all()
    plain = support.quick_fit(sb.models.glmm(data, "arsenic ~ 1", "lognormal", None), **short)
    assert len(sb.compare({"kriging": fit, "plain": plain})) == 2


@pytest.mark.filterwarnings("ignore::spatialbayes.errors.FitWarning")
def test_only_a_common_base_measure_is_ranked(rng):
    data = sites(z=rng.gamma(2, 1, 30) * (np.arange(30) % 3 > 0))
    fits = {
        family: support.quick_fit(
            sb.models.glmm(data, "z ~ 1", family, None), draws=100, tune=100, chains=1
        )
        for family in ("tweedie", "hurdle_gamma", "gaussian")
    }
    with pytest.raises(sb.DataError, match="for 10 observations, one gives probabilities"):
        sb.compare(fits)
    del fits["gaussian"]
    assert set(sb.compare(fits).index) == set(fits)


def test_georgias_suppressed_deaths_converge(shared_data):
    data = sb.data.areas(shared_data / "georgia" / "counties.gpkg", id="GEOID")
    options = {"exposure": "pop.at.risk.female", "censored": {None: (0, 9)}}
    fit = support.converged_fit(sb.models.glmm(data, "deaths.female ~ ICE", **options))
    hidden = data["deaths.female"].isnull()
    assert hidden.sum() == 3 and (fit.predict()["upper"][hidden] <= 9).all()
    slope, effects = fit.summary().loc["coef[ICE]"], fit.effects()
    assert list(effects["measure"]) == ["rate ratio"]
    np.testing.assert_allclose(
        effects.iloc[0, 1:4].astype(float), np.exp(slope[["median", "lower", "upper"]])
    )
    risk, rate = (
        fit.predict(target="relative_risk"),
        fit.predict(scale="expected")["mean"] / data["pop.at.risk.female"],
    )
    overall = data["deaths.female"].sum() / data["pop.at.risk.female"].sum()
    np.testing.assert_allclose(risk["mean"], rate / overall, rtol=1e-3)
