"""The distribution of distances that are known only up to a margin."""

import numpy as np

from spatialbayes.numerics import Array


def at_least(values: Array, r: Array) -> Array:
    """How many of the values reach each r."""
    return np.asarray(len(values) - np.searchsorted(np.sort(values), r))


def reduced_sample(distances: Array, margins: Array, r: Array) -> Array:
    """Among those with a margin of at least r, the share within r. NaN if there are none."""
    seen = distances <= margins
    reached = np.searchsorted(np.sort(distances[seen]), r, side="right")
    expired = np.searchsorted(np.sort(margins[seen]), r)
    with np.errstate(invalid="ignore"):
        return np.asarray((reached - expired) / at_least(margins, r))


def kaplan_meier(distances: Array, margins: Array, r: Array) -> Array:
    """The product-limit estimate, without bins. A distance equal to its margin is observed."""
    times, events = np.unique(distances[distances <= margins], return_counts=True)
    survival = np.cumprod(1 - events / at_least(np.minimum(distances, margins), times))
    return np.asarray(1 - np.append(1.0, survival)[np.searchsorted(times, r, side="right")])
