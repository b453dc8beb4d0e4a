"""The formula term ``s(x)``: a line, and wiggles whose coefficients share a standard deviation."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from formulaic.utils.stateful_transforms import stateful_transform

from spatialbayes.errors import DataError, whole_number
from spatialbayes.formula.spline_basis import Wiggles

KNOTS, MOST_KNOTS = 10, 40
_WIGGLE = re.compile(r"(s\(.*\))\[\d+\]")


@stateful_transform
def columns(x: Any, k: int = KNOTS, _state: Any = None) -> dict[Any, Any]:
    """The line under the key 0, then the wiggles from the broadest to the finest."""
    if np.asarray(x).dtype.kind not in "biuf":
        raise DataError("s() needs numbers. Use a category without it.")
    values = np.asarray(x, dtype=float)
    if "wiggles" not in _state:
        if whole_number("k of s()", k, 3) > MOST_KNOTS:
            raise DataError(f"s() takes at most k={MOST_KNOTS} knots, not {k}.")
        if not np.isfinite(values).all() or not np.ptp(values):
            return {0: values}  # the design's own checks say what is wrong with it
        _state["wiggles"] = Wiggles.of(values, k)
    return dict(enumerate([values, *_state["wiggles"](values).T]))


def is_smooth(expression: str) -> bool:
    return re.search(r"(?<![\w.])s\s*\(", expression) is not None


def smooths_of(terms: Sequence[str]) -> list[str | None]:
    """By column of a design, the smooth that it is a wiggle of."""
    return [found[1] if (found := _WIGGLE.fullmatch(term)) else None for term in terms]
