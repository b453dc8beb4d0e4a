"""How well covariances predict blocks of the fitted sites from the sites around them."""

from collections.abc import Sequence

import numpy as np

from spatialbayes.models.kriging.rival_fits import MOST_EXACT
from spatialbayes.numerics import Array
from spatialbayes.numerics.gp import solvers
from spatialbayes.numerics.gp.covariances import Sites
from spatialbayes.numerics.gp.local_covariances import AnyCovariance

_FOLDS, _MOST_TARGETS, _NEIGHBOURS = 5, 4000, 15
_LEAST_PLACES, _MOST_HALVINGS = 4, 9  # of a block; large data have 512


def squared_errors(sites: Sites, residuals: Array, covariances: Sequence[AnyCovariance]) -> Array:
    """Summed within blocks, as (covariances, blocks). Each response counts in its own sd."""
    rng, block = np.random.default_rng(0), _blocks(sites.points[:2].T)
    fold = (rng.permutation(block.max() + 1) % _FOLDS)[block]
    variances = np.bincount(sites.variable, residuals**2) / np.bincount(sites.variable)
    totals = np.zeros((len(covariances), block.max() + 1))
    folds = int(np.clip(_FOLDS * _MOST_TARGETS // sites.size, 1, fold.max() + 1))
    for k in range(folds):
        hidden, kept = np.flatnonzero(fold == k), np.flatnonzero(fold != k)
        hidden, rest = hidden[:: -(-len(hidden) // _MOST_TARGETS)], sites.take(kept)
        small = sites.size <= MOST_EXACT
        solver = solvers.Exact(rest) if small else solvers.Vecchia(rest, _NEIGHBOURS)
        predict = solver.predictor(sites.take(hidden))
        for total, covariance in zip(totals, covariances, strict=True):
            errors = residuals[hidden] - predict(covariance, residuals[kept, None])[0][:, 0]
            np.add.at(total, block[hidden], errors**2 / variances[sites.variable[hidden]])
    return totals[:, totals.any(axis=0)]


def _blocks(points: Array) -> Array:
    """Equally many places in each. A place's repeats, times and responses stay together."""
    places, place = np.unique(points, axis=0, return_inverse=True)
    parts = [np.arange(len(places))]
    for _ in range(min(_MOST_HALVINGS, int(np.log2(len(places) / _LEAST_PLACES)))):
        along = [places[part, np.ptp(places[part], axis=0).argmax()] for part in parts]
        ordered = [p[np.argsort(a, kind="stable")] for p, a in zip(parts, along, strict=True)]
        parts = [half for part in ordered for half in np.array_split(part, 2)]
    block = np.empty(len(places), int)
    for k, part in enumerate(parts):
        block[part] = k
    return block[place.ravel()]
