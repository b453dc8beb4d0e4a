import re
from xml.etree import ElementTree

import pytest

from spatialbayes.outputs.descriptions import estimate
from spatialbayes.outputs.equations import mathml


def outline(line):
    """The typeset line, with each structure written as name{child|child}."""

    def read(node):
        parts = [read(child) for child in node]
        if node.tag in ("mfrac", "msqrt", "msub", "msup"):
            return f"{node.tag[1:]}{{{'|'.join(parts)}}}"
        return (node.text or "") + "".join(parts)

    return read(ElementTree.fromstring(mathml(line))).replace("\N{MINUS SIGN}", "-")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("(D - W) / sd²", "frac{D-W|sup{sd|2}}"),
        ("a + b / c + d", "a+frac{b|c}+d"),
        ("a / b / c", "frac{frac{a|b}|c}"),
        ("log(P(a) / P(b))", "log(frac{P(a)|P(b)})"),
        ("√(1 - p) · √n", "sqrt{1-p}·sqrt{n}"),
        ("(r₁ / m)^1.5", "sup{(frac{sub{r|1}|m})|1.5}"),
        ("coef[C(g)[T.b]] · x", "sub{coef|C(g)[T.b]}·x"),
        ("I(a / b ** 2)", "I(a/b**2)"),  # a fraction would square a as well
        ("`a / b` + (c", "`a / b`+(c"),
        ("<b>&x", "<b>&x"),
    ],
)
def test_structure(line, expected):
    assert outline(line) == expected


def test_a_long_bracket_can_wrap():
    line = f"exp({' + '.join(f'term_{k}' for k in range(20))})"
    assert max(map(len, re.findall("<math.*?</math>", mathml(line)))) < 400


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ([1.00011, 1.00021, 1.00031], "1.00021 (1.00011 to 1.00031)"),
        ([0.004, 2, 300], "2.000 (0.004 to 300.000)"),
        ([-1200, 40, 3500], "40 (-1,200 to 3,500)"),
    ],
)
def test_an_estimate_keeps_the_digits_that_matter(values, text):
    assert estimate(sorted(values * 100)) == text
