"""Checks on the values of a response or its size."""

import re
from collections.abc import Callable

import numpy as np

from spatialbayes.errors import DataError
from spatialbayes.numerics import Array

type Namer = Callable[[Array], str]  # row numbers -> the places a user would look up


def refuse(bad: Array, name: str, fault: str, remedy: str, namer: Namer) -> None:
    """Raise if any row is ``bad``."""
    if bad.any():
        where = namer(np.flatnonzero(bad))
        raise DataError(f"{name!r} is {fault} in {bad.sum()} places: {where}. {remedy}")


def numbers(values: Array, name: str, namer: Namer) -> Array:
    """The values, if they are finite numbers or missing."""
    if values.dtype.kind != "f":
        texts = [value for value in values if value is not None] or [""]
        censored = "sb.models.kriging, glmm and joint take a censored response"
        if limit := next((text for text in texts if re.match(r"\s*[<>≤≥]", text)), None):
            raise DataError(
                f"{name!r} holds text, such as the limit {limit!r}, which cannot be used here. "
                "Making such cells missing drops the lowest or highest values, and so biases a "
                f"fit. {censored} as it is written. A total to be shared out may instead be "
                "predicted: give NaN for any that are unknown or suppressed."
            )
        odd = next((text for text in texts if not text.replace(".", "").isdigit()), texts[0])
        raise DataError(
            f"{name!r} holds text, such as {odd!r}. Code it as numbers, with NaN for any that are "
            "unknown or suppressed, for example by pd.to_numeric(..., errors='coerce'). A "
            f"non-detect is not unknown: {censored}."
        )
    refuse(np.isinf(values), name, "infinite", "Correct the values or set them to NaN.", namer)
    return values


def counts(values: Array, name: str, namer: Namer) -> Array:
    """The values, if they are counts or missing."""
    values = numbers(values, name, namer)
    refuse(values < 0, name, "negative", "Counts start at 0; mark missing ones with NaN.", namer)
    fractional = np.abs(values - np.round(values)) > 1e-6
    refuse(fractional, name, "fractional", "Give whole counts, not rates or shares.", namer)
    return np.round(values)


def observed_rows(values: Array, name: str) -> Array:
    """The rows that have a response, if there are enough to fit anything."""
    rows = np.flatnonzero(~np.isnan(values))
    if len(rows) < 2:
        raise DataError(
            f"{name!r} is known in {len(rows)} places that have every covariate. Check that the "
            "layers overlap and are not all missing."
        )
    return rows


def spread(response: Array) -> float:
    """The sd of a continuous response, which sets the scale of its priors."""
    if not np.ptp(response):
        raise DataError(f"The response is {response[0]:g} everywhere. Check that column.")
    return float(response.std())
