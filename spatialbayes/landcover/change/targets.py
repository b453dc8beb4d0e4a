"""The semivariograms of change that a simulation aims for, from the maps of one or two periods."""

import numpy as np

from spatialbayes.data.derive.classes import Classes
from spatialbayes.errors import DataError, examples, warn
from spatialbayes.landcover.change import indicators, maps
from spatialbayes.landcover.change.annealing import Pattern
from spatialbayes.landcover.change.semivariograms import Lags
from spatialbayes.models.transitions.soft_maps import softened
from spatialbayes.numerics import Array

type Maps = tuple[Array, Array]

_FEW = 20  # cells, whose pattern is too rough to lend to another period
_NOISIEST = 0.1  # standard error of a semivariance from soft maps, over its sill


def pattern(
    fitted: Maps, other: Maps | None, kinds: Array, classes: Classes, lags: Lags
) -> Pattern:
    """That of the other period wherever it shows one, and otherwise that of the fitted maps."""
    names = np.array(maps.change_names(classes, kinds))
    found, cells = _modelled(fitted, kinds, len(classes.codes), lags)
    if other is not None:
        given, theirs = _modelled(other, kinds, len(classes.codes), lags)
        shown = (theirs > 0) & (theirs >= np.minimum(cells, _FEW))
        if not shown.any():
            raise DataError(
                f"The maps of variograms_of show too little of {examples(names)} to give a "
                "pattern. Check that they are of two dates, earlier first, and cover the grid."
            )
        if (kept := ~shown & (cells > 0)).any():
            warn(
                f"The maps of variograms_of show too little of {examples(names[kept])}, so those "
                "changes keep the semivariograms of the fitted period."
            )
        shares = np.where(shown, given.shares, found.shares)
        curves = np.where(np.outer(shown, shown), given.semivariances, found.at(shares))
        found = Pattern(kinds, lags.offsets, curves, shares)
    if (unknown := found.shares == 0).any() and any(own.ndim == 3 for own in fitted):
        warn(
            f"The pattern of {examples(names[unknown])} is lost in the soft maps' uncertainty, so "
            "those changes are simulated without clumps. Give surer maps as variograms_of."
        )
    return found


def _modelled(period: Maps, kinds: Array, count: int, lags: Lags) -> tuple[Pattern, Array]:
    """With the number of cells that make each change."""
    measured, pairs, shares = measure(*period, kinds, count, lags)
    known = [~np.isnan(own[..., 0]) if own.ndim == 3 else own >= 0 for own in period]
    found = Pattern(kinds, lags.offsets, lags.fit(measured, pairs)[1], shares)
    return found, np.round(shares * np.sum(known[0] & known[1]))


def measure(
    before: Array, after: Array, kinds: Array, count: int, lags: Lags
) -> tuple[Array, Array, Array]:
    """Semivariances of the changes between two maps, their pairs, and the changes' shares."""
    if before.ndim == 3 or after.ndim == 3:
        first, second = (_unbiased(softened(own, count)) for own in (before, after))
        return _deconvolved(first[..., kinds[:, 0]] * second[..., kinds[:, 1]], lags)
    labels = indicators.changes(before, after, kinds, count)
    sums, pairs = indicators.hard(labels, len(kinds), lags.offsets)
    return indicators.semivariances(sums, pairs), pairs, indicators.shares_of(labels, len(kinds))


def _unbiased(chances: Array) -> Array:
    """Values whose mean, given a cell's true class, is that class's indicator.

    Calibrated probabilities tell their own mean within each true class, which is inverted here.
    """
    valid = chances[~np.isnan(chances[..., 0])]
    confusion = valid.T @ valid / np.maximum(valid.sum(axis=0), 1e-300)[:, None]
    return np.asarray(chances @ np.linalg.pinv(confusion))


def _deconvolved(values: Array, lags: Lags) -> tuple[Array, Array, Array]:
    """`measure` of true indicators, from unbiased values whose errors are independent.

    Products between cells are unbiased too. Within a cell, an indicator is its own square.
    """
    count, valid = values.shape[-1], ~np.isnan(values[..., 0])
    sums, pairs = np.empty((len(lags.offsets), count, count)), np.empty(len(lags.offsets), int)
    for j, offset in enumerate(lags.offsets):
        both = np.logical_and(*indicators.ends(valid, offset))
        first, second = (end[both] for end in indicators.ends(values, offset))
        products, pairs[j] = first.T @ second, both.sum()
        sums[j] = np.diag((first + second).sum(axis=0)) - products - products.T
    sums = np.where(np.eye(count, dtype=bool), np.maximum(sums, 0), np.minimum(sums, 0))
    own, size = values[valid], max(valid.sum(), 1)
    shares, squares = own.sum(axis=0) / size, (own**2).sum(axis=0) / size
    error = np.sqrt((np.maximum(squares - shares, 0) + squares**2) / size)
    clear = error < _NOISIEST * shares * (1 - shares)
    return indicators.semivariances(sums, pairs), pairs, np.where(clear, shares, 0.0)
