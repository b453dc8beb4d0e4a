"""The formula term ``s(x)``: a line, and a spline whose coefficients share an sd."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from formulaic.utils.stateful_transforms import stateful_transform

from spatialbayes.errors import DataError, whole_number
from spatialbayes.formula.spline_basis import SplineBasis

KNOTS, MOST_KNOTS = 10, 40
_SPLINE_COLUMN = re.compile(r"(s\(.*\))\[\d+\]")


@stateful_transform
def columns(x: Any, k: int = KNOTS, _state: Any = None) -> dict[Any, Any]:
    """The line under the key 0, then the spline columns from the broadest to the finest."""
    if np.asarray(x).dtype.kind not in "biuf":
        raise DataError("s() needs numbers. Use a category without it.")
    values = np.asarray(x, dtype=float)
    if "basis" not in _state:
        if whole_number("k of s()", k, 3) > MOST_KNOTS:
            raise DataError(f"s() takes at most k={MOST_KNOTS} knots, not {k}.")
        if not np.isfinite(values).all() or not np.ptp(values):
            return {0: values}  # the design's own checks say what is wrong with it
        _state["basis"] = SplineBasis.of(values, k)
    return dict(enumerate([values, *_state["basis"](values).T]))


def is_smooth(expression: str) -> bool:
    return re.search(r"(?<![\w.])s\s*\(", expression) is not None


def smooths_of(terms: Sequence[str]) -> list[str | None]:
    """By column of a design, the smooth that it is a spline column of."""
    return [found[1] if (found := _SPLINE_COLUMN.fullmatch(term)) else None for term in terms]
