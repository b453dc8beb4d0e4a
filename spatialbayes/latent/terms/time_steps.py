"""The evenly spaced times of a field on a graph."""

import numpy as np

from spatialbayes.data.geometry.cells import Axis
from spatialbayes.errors import DataError, examples, warn
from spatialbayes.numerics import Array


def numbered(values: Array, name: str) -> Array:
    if values.dtype.kind != "f":
        raise DataError(f"{name!r} holds text. Number the times, for example by year.")
    return values


def time_steps(values: Array, name: str) -> Axis:
    distinct = np.unique(numbered(values, name))
    if len(distinct) < 2:
        raise DataError(f"{name!r} has a single time. Leave out time=.")
    try:
        if np.any(distinct % 1):
            return Axis.of(distinct, name)
        offsets = (distinct - distinct[0]).astype(int)
        steps = Axis(distinct[0], float(np.gcd.reduce(offsets)), offsets // np.gcd.reduce(offsets))
    except DataError as error:
        raise DataError(
            f"The times in {name!r} ({examples(distinct.tolist())}) are not whole steps apart, "
            "as an AR(1) needs. Number them 1, 2, 3 and so on; gaps are allowed."
        ) from error
    if steps.span > 5 * len(distinct):
        raise DataError(
            f"The {len(distinct)} times in {name!r} span {steps.span} steps, nearly all empty. "
            "Count them in even steps, such as months since the start rather than 202101."
        )
    if np.diff(steps.position).max() > 20:
        warn(f"{name!r} skips {np.diff(steps.position).max()} steps. Check that it counts evenly.")
    return steps
