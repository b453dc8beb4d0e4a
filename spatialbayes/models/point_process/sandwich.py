"""The covariance of a maximum pseudolikelihood estimate, after Coeurjolly and Rubak (2013)."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import eigvalsh
from scipy.spatial import KDTree

from spatialbayes.models.point_process.trend import Places
from spatialbayes.numerics import Array

if TYPE_CHECKING:
    from spatialbayes.models.point_process.pseudolikelihood import Pseudolikelihood

_LEAST_SEEN = 0.1  # of the curvature, in any direction, that the data points must show
_PAIRS = 300_000  # held at once
_GOLDEN = np.pi * (3 - np.sqrt(5))


def covariance(pseudo: "Pseudolikelihood") -> tuple[Array, bool]:
    """Every integral is estimated by a sum over the data points, if those suffice."""
    seen, curvature = pseudo.rows.T @ pseudo.rows + np.diag(pseudo.ridge), pseudo.curvature
    pairs = _close_pairs(pseudo) + (_hard_cores(pseudo) if pseudo.rule.hard.any() else 0.0)
    enough = bool(eigvalsh(seen, curvature)[0] > _LEAST_SEEN)
    inverse = np.linalg.inv(seen if enough else curvature)
    return inverse + inverse @ ((pairs + pairs.T) / 2) @ inverse, enough


def _close_pairs(pseudo: "Pseudolikelihood") -> Array:
    """What points that change each other's statistics add to the variance of the score."""
    points, rows, size = pseudo.given.points[pseudo.counted], pseudo.rows, pseudo.rule.size
    tree, reach = KDTree(points.xy), pseudo.rule.reach * (1 + 1e-9)
    load = np.cumsum(tree.query_ball_point(points.xy, reach, return_length=True)) // _PAIRS
    total = np.zeros((rows.shape[1],) * 2)
    for batch in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(load)) + 1):
        found = KDTree(points.xy[batch]).sparse_distance_matrix(tree, reach, output_type="ndarray")
        found = np.sort(found[batch[found["i"]] != found["j"]], order=["i", "j"])
        first, second = batch[found["i"]], found["j"]
        change = np.zeros((len(found), rows.shape[1]))
        change[:, -size:] = rows[second, -size:] - pseudo.given.without(
            pseudo.counted[first], pseudo.counted[second]
        )
        weight = np.expm1(-change @ pseudo.centre)
        total += ((rows[first] - change).T * weight) @ (rows[second] - change) + change.T @ change
    return total


def _hard_cores(pseudo: "Pseudolikelihood") -> Array:
    """No pair of data points shows this part, so one of the two runs over a spiral in the core."""
    given, rows, core = pseudo.given, pseudo.rows, pseudo.rule.hard.max()
    types, rng = pseudo.trend.types, np.random.default_rng(0)
    count = int(np.clip(_PAIRS / (types * len(rows)), 4, 200))
    shift, turn = rng.random((2, len(rows), 1))
    spiral = np.arange(count)
    offset = (
        core
        * np.sqrt((spiral + shift) / count)
        * np.exp(1j * (_GOLDEN * spiral + 2 * np.pi * turn))
    )
    row, offset = np.repeat(np.arange(len(rows)), count), offset.ravel()
    xy = given.points.xy[pseudo.counted[row]] + np.c_[offset.real, offset.imag]
    inside = pseudo.region.contains(xy)
    at = Places.for_each_type(xy[inside], types)
    row, distance = np.tile(row[inside], types), np.tile(np.abs(offset[inside]), types)
    barred = distance < pseudo.rule.hard[at.marks, given.points.marks[pseudo.counted[row]]]
    without, known, free = given.rows(at[barred], pseudo.counted[row[barred]])
    mass = np.exp(np.where(free, without @ pseudo.centre, -np.inf)) * np.pi * core**2 / count
    return np.asarray((without.T * mass) @ rows[row[barred][known]])
