"""Formulas as an R user types them."""

import numpy as np
import pandas as pd
import pytest
from invented_draws import invented_fit
from scipy import special, stats
from support import quick_fit

import spatialbayes as sb
from spatialbayes.formula.designs import Design
from spatialbayes.formula.syntax import Formula

A, B = np.array([1.0, 2, 4, 3, 2]), np.array([0.5, 1, 2, 1.5, 0.7])
TABLE = {"y": A, "a": A, "b": B, "g h": A, "mark": np.array(list("^|^||"), dtype=object)}
EVERYTHING = ("offset", "groups", "transform")


def design(terms):
    formula = Formula(f"y ~ {terms}", TABLE, EVERYTHING)
    return Design(formula, {name: TABLE[name] for name in formula.covariates}, 5, str)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I(-a^2)", -(A * A)),
        ("I(2*a^2)", 2 * A * A),
        ("I(a^-1)", 1 / A),
        ("I(a^-b*2)", 2 / A**B),
        ("I(a^b^2)", A ** (B * B)),
        ("I(a^2^0.5)", A ** np.sqrt(2)),
        ("I((a + b)^2 + 1)", (A + B) ** 2 + 1),
        ("I(a / 10^3)", A / 1000),
        ("I(a^10)", A**10),
        ("log(a^2)", 2 * np.log(A)),
        ("I(mark == '^')", [1, 0, 1, 0, 0]),
        ("I(mark == '|')", [0, 1, 0, 1, 1]),
    ],
)
def test_powers_have_the_precedence_of_r(term, column):
    np.testing.assert_allclose(design(term).matrix[:, 1], column)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("factor(a)", "C(a)"),
        ("as.factor(a):b", "C(a):b"),
        ("(a + log(b))^2", "a * log(b)"),
        ("(1 | `g h`)", "1"),
        ("(1|factor(a)) + b", "b"),
        ("offset(log(a)) + b - 1", "0 + b"),
        ("0 + b + offset(a) + (1 | mark)", "0 + b"),
        ("-1 + offset(a - b) + b", "0 + b"),
    ],
)
def test_the_same_terms(typed, meant):
    assert design(typed).terms == design(meant).terms


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(1 | a/b)", "nested"),
        ("a - (1 | mark)", "term of its own"),
        ("a:(1 | mark)", "term of its own"),
        ("a - offset(b)", "term of its own"),
        ("a * +offset(b)", "term of its own"),
        ("offset(a):offset(b)", "term of its own"),
        ("offset(scale(a))", "only arithmetic"),
        ("offset()", "not allowed"),
        ("offset(a, b)", "not allowed"),
        ("offset(a.real())", "no function"),
        ("offset(y)", "both sides"),
        ("(1 | y)", "both sides"),
        ("factor(a, [1, 2, 3, 4])", "no options"),
        ("I(a * 9^9^9)", "not allowed"),
        ("I(a * (10^20 + 9 - 10^20)^10^12)", "not allowed"),
        ("I(a * (('_v0_' == 'b') + 9)^99999999999)", "not allowed"),
        ("I(a * (-8)^0.5)", "not allowed"),
    ],
)
def test_what_is_refused(terms, message):
    with pytest.raises(sb.DataError, match=message):
        design(terms)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.uniform(1, 3, (30, 4)), columns=["x", "y", "a", "effort"])
    table = table.assign(n=rng.integers(0, 4, 30), g=np.arange(30) % 5)
    return sb.data.points(table, crs=32631)


@pytest.mark.parametrize("term", ["offset(a)", "(1 | g)"])
def test_other_models_refuse_offsets_and_groups(data, term):
    with pytest.raises(sb.DataError, match="Only sb.models.glmm"):
        sb.models.kriging(data, f"n ~ {term}")


def test_an_offset_is_an_exposure_and_a_bar_is_a_group(data):
    models = [
        sb.models.glmm(data, "n ~ a", exposure="effort", groups="g", field=None),
        sb.models.glmm(data, "n ~ a + offset(log(effort)) + (1 | g)", field=None),
        sb.models.glmm(data, "n ~ (1 | g) + offset(log(effort^2) / 2) + a", field=None),
    ]
    new = data.assign(effort=data["effort"] * 3)
    first, *others = map(invented_fit, models)
    for other in others:
        for scale in ("expected", "link"):
            ours, theirs = (fit.predict(new, scale=scale)["mean"] for fit in (first, other))
            np.testing.assert_allclose(ours, theirs)
        np.testing.assert_allclose(*(fit.log_likelihood()["response"] for fit in (first, other)))


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_an_offset_shifts_the_predictor(data, family):
    options = {"trials": 3} if family == "binomial" else {}
    model = sb.models.glmm(data, "n ~ a + offset(effort - 2)", family, None, **options)
    fit, n = invented_fit(model), data["n"].values
    coef = fit._draws["coef"]
    link = coef[:, :1] + coef[:, 1:] * data["a"].values + data["effort"].values - 2
    moved = data.assign(effort=data["effort"] + 1)
    np.testing.assert_allclose(fit.predict(moved, scale="link")["mean"], link.mean(axis=0) + 1)
    if family == "binomial":
        density = stats.binom.logpmf(n, 3, special.expit(link))
    else:
        density = stats.norm.logpdf(n, link, fit._draws["noise_sd"][:, None])
    np.testing.assert_allclose(fit.log_likelihood()["response"].values.reshape(-1, 30), density)


def test_an_offset_is_sampled_and_simulated(data):
    model = sb.models.glmm(data, "n ~ a + offset(100 * effort)", "gaussian", None)
    drawn = sb.simulate(model, {"coef": [1.0, 2.0], "noise_sd": 0.1}, seed=1)
    np.testing.assert_allclose(drawn["n"], 1 + 2 * data["a"] + 100 * data["effort"], atol=0.5)
    model = sb.models.glmm(drawn, "n ~ a + offset(100 * effort) + (1 | g)", "gaussian")
    means = quick_fit(model, draws=200, tune=200, chains=1).summary()["mean"]
    np.testing.assert_allclose(means[["coef[a]", "noise_sd"]], [2, 0.1], atol=0.15)
    assert abs(means["coef[Intercept]"] - 1) < 1
