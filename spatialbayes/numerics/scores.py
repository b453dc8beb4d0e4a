"""Proper scores of draws."""

import numpy as np

from spatialbayes.numerics import Array


def crps(draws: Array, y: Array) -> Array:
    """The continuous ranked probability score of each column of draws."""
    count = len(draws)
    spread = (
        (2 * np.arange(count) + 1 - count) @ np.sort(draws, axis=0) / count**2
    )  # half the mean gap
    return np.asarray(np.abs(draws - y).mean(axis=0) - spread)
