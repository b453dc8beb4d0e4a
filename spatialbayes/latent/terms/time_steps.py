"""The evenly spaced times of a field."""

import zlib

import numpy as np

from spatialbayes.data.geometry.cells import Axis
from spatialbayes.errors import DataError, examples, warn
from spatialbayes.numerics import Array

FURTHEST = 200  # steps


def numbered(values: Array, name: str) -> Array:
    if values.dtype.kind != "f":
        raise DataError(f"{name!r} holds text. Number the times, for example by year.")
    return values


def step_of(values: Array, name: str, times: Axis) -> Array:
    """Each value's whole number of steps from the first fitted time, which may be negative."""
    steps = (numbered(values, name) - times.start) / times.step
    whole = np.round(steps)
    if (
        odd := (np.abs(steps - whole) > 0.02)
        | (whole < -FURTHEST)
        | (whole > times.span + FURTHEST)
    ).any():
        raise DataError(
            f"The fit's {name!r} runs from {times.start:g} in steps of {times.step:g}, and can be "
            f"predicted at whole steps up to {FURTHEST} beyond its ends: not at "
            f"{examples(np.unique(values[odd]).tolist())}. Check that column."
        )
    return whole.astype(int)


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


def stream(effect: str, step: int) -> np.random.Generator:
    """The random numbers of an effect at a time without data, which every prediction shares."""
    return np.random.default_rng([zlib.crc32(effect.encode()), step + FURTHEST])
