"""The parts of R's formulas that formulaic lacks or reads otherwise, found in the text."""

import re
from itertools import pairwise
from typing import NamedTuple

from spatialbayes.errors import DataError

_QUOTED = re.compile(r"""'[^'\\]*'|"[^"\\]*"|`[^`]+`""")
_NAME = r"`[^`]+`|[^\W\d][\w.\u0300-\u036f]*"
_GROUP = re.compile(
    rf"\(([^|]+)(\|\|?)\s*(?:({_NAME})|(?:C|(?:as\.)?factor)\(\s*({_NAME})\s*\))\s*\)"
)


class Grouped(NamedTuple):
    """``(terms | group)``, or with ``||`` if the effects are not correlated."""

    terms: str
    group: str
    correlated: bool


class Parts(NamedTuple):
    terms: str
    offsets: list[str]  # what is inside each offset()
    groups: list[Grouped]
    fields: list[str]  # what is inside each field()


def masked(text: str) -> str:
    """The text at the same positions, with nothing in quotes that could pass for syntax."""
    return _QUOTED.sub(lambda found: "_" * len(found[0]), text)


def _depths(plain: str) -> list[int]:
    """How many brackets are open after each character."""
    depths, depth = [], 0
    for character in plain:
        depth += (character in "([{") - (character in ")]}")
        depths.append(depth)
    return depths


def split(right: str) -> Parts:
    """Take out each offset, group and field that is added as a term of its own."""
    plain = masked(right)
    depths = _depths(plain)
    # A sign after an operator belongs to that operator's operand.
    signs = (found.end() - 1 for found in re.finditer(r"[\w.)\]}]\s*[-+]", plain))
    cuts = [0, *(at for at in signs if not depths[at]), len(right)]
    terms, offsets, groups, fields = "", list[str](), [], list[str]()
    for start, end in pairwise(cuts):
        term = right[start:end].strip().removeprefix("+").strip()
        call = re.fullmatch(r"(offset|field)\s*\((.*)\)", term, re.DOTALL)
        if group := _GROUP.fullmatch(term):
            name = (group[3] or group[4]).strip("`")
            groups.append(Grouped(group[1].strip(), name, group[2] == "|"))
        elif call and min(_depths(masked(call[2])), default=0) >= 0:
            (offsets if call[1] == "offset" else fields).append(call[2].strip())
        else:
            terms += right[start:end]
            continue
        terms = terms or "1 "  # the intercept, which a later 0 or -1 still removes
    # A field has a mean of zero, so a slope that varies needs a fixed part too.
    return Parts(" + ".join([terms, *fields]), offsets, groups, fields)


def with_powers(text: str) -> str:
    """In a call ``^`` becomes ``**``, which has R's precedence. Outside, it crosses terms."""
    plain, characters, in_call = masked(text), list(text), [False]
    calls = {found.end() - 1 for found in re.finditer(r"\w\s*\(", plain)}
    for at, character in enumerate(plain):
        if character == "(":
            in_call.append(in_call[-1] or at in calls)
        elif character == ")" and len(in_call) > 1:
            in_call.pop()
        elif character == "^" and in_call[-1]:
            characters[at] = "**"
    return "".join(characters)


def require_plain_factors(text: str) -> None:
    """R's second argument is the levels, which ``C`` would take for contrasts."""
    plain = masked(text)
    depths = _depths(plain)
    for found in re.finditer(r"(?<!\w)factor\s*\(", plain):
        inside = depths[found.end() - 1]
        for at in range(found.end(), len(plain)):
            if depths[at] < inside:
                break
            if plain[at] == "," and depths[at] == inside:
                raise DataError(
                    "factor() takes one column and no options. To choose the reference level, "
                    "write C(x, Treatment('level'))."
                )
