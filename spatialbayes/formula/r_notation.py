"""The parts of R's formulas that formulaic lacks or reads otherwise, found in the text."""

import re
from itertools import pairwise
from typing import NamedTuple

from spatialbayes.errors import DataError

_QUOTED = re.compile(r"""'[^'\\]*'|"[^"\\]*"|`[^`]+`""")
_NAME = r"`[^`]+`|[^\W\d][\w.\u0300-\u036f]*"
_GROUP = re.compile(rf"\(\s*1\s*\|\s*(?:({_NAME})|(?:C|(?:as\.)?factor)\(\s*({_NAME})\s*\))\s*\)")


class Parts(NamedTuple):
    terms: str
    offsets: list[str]  # what is inside each offset()
    groups: list[str]  # the g of each (1 | g)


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
    """Take out each offset and group that is added as a term of its own."""
    plain = masked(right)
    depths = _depths(plain)
    # A sign after an operator belongs to that operator's operand.
    signs = (found.end() - 1 for found in re.finditer(r"[\w.)\]}]\s*[-+]", plain))
    cuts = [0, *(at for at in signs if not depths[at]), len(right)]
    terms, offsets, groups = "", [], []
    for start, end in pairwise(cuts):
        term = right[start:end].strip().removeprefix("+").strip()
        call = re.fullmatch(r"offset\s*\((.*)\)", term, re.DOTALL)
        if group := _GROUP.fullmatch(term):
            groups.append((group[1] or group[2]).strip("`"))
        elif call and min(_depths(masked(call[1])), default=0) >= 0:
            offsets.append(call[1].strip())
        else:
            terms += right[start:end]
            continue
        terms = terms or "1 "  # the intercept, which a later 0 or -1 still removes
    return Parts(terms, offsets, groups)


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
