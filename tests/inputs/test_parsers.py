"""Any formula or recipe gives a result or a DataError, and runs only the listed functions."""

import builtins
import json
import sys
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import spatialbayes as sb
from spatialbayes import recipes
from spatialbayes.formula import syntax
from spatialbayes.formula.designs import Design
from spatialbayes.models.base import KINDS, SpatialModel

pytestmark = pytest.mark.filterwarnings("ignore::spatialbayes.errors.DataWarning")

TABLE = {
    "z": np.arange(8.0),
    "a": np.array([1.0, 2, 4, 8, 3, 5, 7, 6]),
    "b c": np.array([0.0, 1, 1, 0, 2, 2, 0, 1]),
    "soil": np.array(["clay", "sand"] * 4, dtype=object),
}
ATOMS = ["a", "`b c`", "soil", "0", "1", "3", "2.5", "1e999", "99999999999", "'clay'", "'_v7_'"]
ATOMS += ["True", "[1, 2]", "df=4", "k=3", "_state=1", "levels=[0]", "Treatment('sand')", "."]
OPERATORS = ["+", "-", "*", ":", "/", "**", "^", ",", "==", "<", " %in% ", " ", "|", "~", "="]
expressions = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: (
        st.tuples(inner, st.sampled_from(OPERATORS), inner).map("".join)
        | st.builds("{}({})".format, st.sampled_from([*syntax.FUNCTIONS, "", "-", "trap"]), inner)
        | st.builds("{}({}, {})".format, st.sampled_from(syntax.FUNCTIONS), inner, inner)
    ),
    max_leaves=6,
)
scraps = st.lists(
    st.sampled_from([*ATOMS, *OPERATORS, *"(){}[]`'\"\\\n#;%\0", "I(", "C(", "trap(", "1trap("])
    | st.text(max_size=2),
    max_size=7,
).map("".join)


def design(terms):
    formula = syntax.Formula(f"z ~ {terms}", TABLE)
    return Design(formula, {name: TABLE[name] for name in formula.covariates}, 8, str)


@settings(max_examples=150)
@given(expressions | scraps)
def test_any_formula_gives_a_matrix_or_a_data_error(terms):
    before, calls = {name: values.copy() for name, values in TABLE.items()}, []
    with pytest.MonkeyPatch.context() as patch, suppress(sb.DataError):
        patch.setattr(builtins, "trap", lambda *values: calls.append(values), raising=False)
        built = design(terms)
        assert built.matrix.shape == (8, len(built.terms))
        assert np.isfinite(built.matrix).all()
    assert not calls
    np.testing.assert_equal(TABLE, before)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(soil * 9)", "cannot enter arithmetic"),
        ("I(I('a') * 9)", "not allowed"),
        ("log(a, `b c`)", "not allowed"),
        ("center(a, _state=1)", "not allowed"),
        ("poly(a, 2 * 2)", "plain numbers"),
        ("(a + soil) ** (2 + 3)", "power"),
        ("I(" * 400 + "a" + ")" * 400, "cannot be read|not allowed"),
        ("a + " * 3000 + "a", "at most 10,000 characters"),
    ],
    ids=lambda text: text[:20],
)
def test_formulas_that_would_run_away_or_overwrite_data(terms, message):
    with pytest.raises(sb.DataError, match=message):
        design(terms)


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("C(soil, Treatment('sand'))", 2),
        ("C(soil, Treatment(reference='sand'))", 2),
        ("C(a > 3)", 2),
        ("bs(a, knots=[3, 5.5], lower_bound=-1)", 6),
        ("cr(a, df=3, constraints='center')", 4),
        ("poly(log(a), degree=2) * soil", 6),
        ("(a + soil + `b c`) ** 2 - 1", 7),
        ("I((soil == 'clay') * -a)", 2),
    ],
)
def test_options_and_operators_that_are_listed_work(terms, columns):
    assert len(design(terms).terms) == columns


def test_a_name_typed_with_decomposed_accents_is_found():
    assert syntax.Formula("z ~ log(a\u0301rea)", ["z", "área"]).covariates == ["área"]


def test_categories_that_differ_only_in_spelling_are_pointed_out():
    table = {"soil": np.array(["clay", "sand", "Clay"], dtype=object)}
    with pytest.warns(sb.DataWarning, match="both 'clay' and 'Clay'"):
        Design(syntax.Formula("z ~ soil", ["z", "soil"]), table, 3, str)


CELLS = "x,y,z,a\n" + "".join(f"{k % 4},{k // 4},{k * 7 % 5},{k * k % 7}\n" for k in range(16))
COMMON = {"priors.coef.distribution": "Normal", "priors.coef.mu": 0, "priors.coef.sigma": 1}
COMMON |= {"arguments.formula": "z ~ a", "sampling.seed": 1}
RECIPES = [
    COMMON | {"model": "kriging", "data.points.source": "cells.csv"},
    COMMON | {"model": "glmm", "data.grid.source": "cells.csv"},
    COMMON
    | {"model": "point_process", "arguments.formula": "~ x", "arguments.quadrature": 8}
    | {"data.pattern.source": "cells.csv", "data.pattern.window": [-1, 4, -1, 4]},
]
KEYS = {
    "": "model data arguments priors sampling",
    "data.": "dataset rule table areas grid points",
    "data.points.": "source x crs time layer",
    "data.grid.": "source like kinds crs source.a source.a.slope source.a.distance",
    "data.pattern.": "source window mark crs duplicates seed",
    "arguments.": "formula covariance neighbours anisotropy family field exposure trials groups "
    "time interaction interaction.kind border quadrature",
    "priors.": "coef coef.distribution coef.sigma coef.self field_sd",
}
values = st.recursive(
    st.sampled_from(["", "a", "z", "x", "cells.csv", ".", "~nobody_/a", "\0", "a" * 300, "auto"])
    | st.sampled_from([True, False, 0, -1, 3, 2**63 - 1, 0.5, float("inf"), float("nan")]),
    lambda inner: (
        st.lists(inner, max_size=4)
        | st.dictionaries(
            st.sampled_from(["a", "slope", "kind", "distribution"]), inner, max_size=2
        )
    ),
    max_leaves=4,
)


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value)


def written(recipe):
    return "".join(f"{key} = {toml(value)}\n" for key, value in recipe.items())


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Reads a recipe's bytes as far as the model's specification, without a PyMC graph."""
    folder = tmp_path_factory.mktemp("recipe")
    (folder / "data").mkdir()
    for name in "cells.csv", "data/cells.csv":
        (folder / name).write_text(CELLS)

    def run(raw):
        (folder / "recipe.toml").write_bytes(raw)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(SpatialModel, "__init__", lambda it, own: vars(it).update(own=own))
            return recipes.read(folder / "recipe.toml")[0].own

    return run


@pytest.mark.parametrize("recipe", RECIPES, ids=lambda recipe: recipe["model"])
def test_a_recipe_from_windows_or_a_web_page(read, recipe):
    text = written(recipe).replace("cells", r"data\\cells").replace(" = ", "\xa0= ")
    own = read(text.replace("\n", "\r").encode("utf-16"))
    assert own.kind == recipe["model"]
    assert own.data.identical(read(f"```toml\n{text}```\n".encode()).data)
    assert own.data.identical(read(written(recipe).encode()).data)


@settings(max_examples=150)
@given(st.sampled_from(RECIPES), st.data(), values)
def test_any_value_in_a_recipe_gives_a_model_or_a_data_error(read, recipe, choice, value):
    tables = [table for table in KEYS if any(key.startswith(table) for key in recipe)]
    key = choice.draw(st.sampled_from([t + name for t in tables for name in KEYS[t].split()]))
    kept = {k: v for k, v in recipe.items() if not (k.startswith(f"{key}.") or f"{k}." in key)}
    with suppress(sb.DataError):
        assert read(written(kept | {key: value}).encode()).kind in KINDS


@settings(max_examples=40)
@given(st.integers(0, 200), st.integers(0, 5), st.binary(max_size=4))
def test_any_damage_to_a_recipe_gives_a_model_or_a_data_error(read, start, length, raw):
    whole = written(RECIPES[0]).encode()
    with suppress(sb.DataError):
        assert read(whole[:start] + raw + whole[start + length :]).kind == "kriging"


def test_a_recipe_that_is_a_folder_or_nested_without_end(read, tmp_path):
    with pytest.raises(sb.DataError, match="folder"):
        recipes.read(tmp_path)
    with pytest.raises(sb.DataError, match="not valid TOML"):
        read(b"model = " + b"[" * sys.getrecursionlimit())
