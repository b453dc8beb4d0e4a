import numpy as np
import pytest

import spatialbayes as sb
from spatialbayes.formula.designs import Design, require_full_rank
from spatialbayes.formula.syntax import Formula

X = np.array([1.0, 2.0, 4.0, 8.0, 3.0])
TABLE = {
    **dict.fromkeys(("y", "yield", "dist.m", "área", "forest cover", "log"), X),
    "soil": np.array(["clay", "sand", "clay", "peat", "sand"], dtype=object),
    "flat": np.ones(5),
}


def design(text):
    formula = Formula(text, TABLE)
    return Design(formula, {name: TABLE[name] for name in formula.covariates}, 5, str)


@pytest.mark.parametrize(
    ("term", "label", "column"),
    [
        ("yield", "yield", X),
        ("log(dist.m)", "log(dist.m)", np.log(X)),
        ("np.sqrt(área)", "sqrt(área)", np.sqrt(X)),
        ("`forest cover`", "forest cover", X),
        ("log(log)", "log(log)", np.log(X)),
        ("YIELD:área", "yield:área", X * X),
        ("I(yield ** 2 / 1e3)", "I(yield ** 2 / 1000.0)", X * X / 1000),
        ("I(soil == 'clay')", "I(soil == 'clay')", [1, 0, 1, 0, 0]),
    ],
)
def test_awkward_names_work(term, label, column):
    built = design(f"y ~ {term}")
    assert built.terms == ["Intercept", label]
    np.testing.assert_allclose(built.matrix[:, 1], column)


@pytest.mark.parametrize(
    "term",
    [
        "I(open('x', 'w'))",
        "I(yield.__class__)",
        "I((yield).real)",
        "I(yield[0])",
        "{[x for x in yield]}",
        "I(lambda: 1)",
        "I(9**9**9)",
        "I('a' * 999)",
        "(1 | soil)",
        "yield +",
        "y",
    ],
)
def test_only_listed_syntax_is_evaluated(term):
    with pytest.raises(sb.DataError):
        design(f"y ~ {term}")


def test_new_data_reuse_levels_and_scales():
    built = design("y ~ scale(yield) + soil")
    assert built.terms[2:] == ["soil[T.peat]", "soil[T.sand]"]
    last = {name: TABLE[name][3:] for name in ("yield", "soil")}
    np.testing.assert_allclose(built.on(last, 2, str), built.matrix[3:])
    with pytest.raises(sb.DataError, match="never saw: 'snad'. Did you mean 'sand'"):
        built.on(last | {"soil": np.array(["snad", "clay"], dtype=object)}, 2, str)


def test_numeric_classes_are_labelled_as_whole_numbers():
    assert design("y ~ C(yield)").terms[1] == "C(yield)[T.2]"


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("flat", "'flat' never varies"),
        ("soil + yield + área", "'área' is collinear with 'yield'\\."),
    ],
)
def test_columns_that_cannot_be_told_apart(terms, message):
    built = design(f"y ~ {terms}")
    with pytest.raises(sb.DataError, match=message):
        require_full_rank(built.matrix, built.terms)


@pytest.mark.parametrize("cell", ["#DIV/0!", "1\xa0200"])
def test_a_spoilt_column_of_numbers_does_not_become_categories(cell):
    table = {"y": X, "depth": np.array(["1.5", cell, "2", "7", "2"], dtype=object)}
    with pytest.raises(sb.DataError, match="'depth' holds mostly numbers"):
        Design(Formula("y ~ depth", table), {"depth": table["depth"]}, 5, str)
    assert len(Design(Formula("y ~ C(depth)", table), {"depth": table["depth"]}, 5, str).terms) == 4


def test_a_comparison_warns_of_a_category_that_new_data_spell_otherwise():
    built = design("y ~ I(soil == 'clay')")
    assert built.on({"soil": np.array(["clay", "loam"], object)}, 2, str)[:, 1].tolist() == [1, 0]
    with pytest.warns(sb.DataWarning, match="both 'clay' and 'Clay'"):
        built.on({"soil": np.array(["Clay", "sand"], object)}, 2, str)
