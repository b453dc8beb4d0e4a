"""Maps of a point process's trend and conditional intensity."""

from dataclasses import replace

import numpy as np
import shapely
import xarray as xr
from scipy.special import logsumexp

from spatialbayes.data import space
from spatialbayes.data.geometry import projections
from spatialbayes.data.pattern.point_pattern import Pattern
from spatialbayes.data.rows import GRID, SITES, Rows
from spatialbayes.errors import DataError, warn
from spatialbayes.models.point_process.pseudolikelihood import ConditionalIntensity
from spatialbayes.models.point_process.trend import Places
from spatialbayes.numerics import Array
from spatialbayes.outputs.surfaces import Block, Surface, Units

_KINDS = ("intensity", "trend")


def targets(pattern: Pattern) -> list[str]:
    """For all types together, and then for each."""
    return [
        f"{prefix}{kind}" for prefix in ("", *(f"{t}_" for t in pattern.types)) for kind in _KINDS
    ]


def surface(given: ConditionalIntensity, target: str, new: xr.Dataset, standard: Array) -> Surface:
    """``standard`` holds draws of the pseudolikelihood's arguments."""
    trend, fitted = given.trend, given.trend.pattern
    which, plain = divmod(targets(fitted).index(target), 2)
    interacting = bool(given.rule.search) and not plain
    rows = Rows.over(new, SITES if "site" in new.dims else GRID)
    rows = rows.complete(list(trend.layers), np.full(len(rows), False), "")
    xy, crs = _in_plane(space.coordinates(rows).T, new, fitted), projections.crs_of(fitted.data)
    pattern = Pattern.of(new) if "point" in new.dims else fitted
    if pattern is not fitted and new is not fitted.data and interacting:
        given = ConditionalIntensity(trend, given.rule, _like(pattern, fitted))
    if "point" in new.dims:
        inside = pattern.window.contains(space.coordinates(rows).T)
    else:
        inside = fitted.window.contains(xy) | (not interacting)
        if not inside.all():
            warn(f"{np.sum(~inside)} {rows.noun} lie outside the window and are predicted as NaN.")
    rows, xy, parts = rows.keep(inside), xy[inside], []
    if new is not fitted.data:
        space.warn_if_far(rows, xy.T, np.reshape(fitted.window.bounds, (2, 2)).T)
    layers = rows.table(trend.layers)
    for mark in [which - 1] if which else range(trend.types):
        at = Places(xy, np.full(len(xy), mark))
        found, allowed = (
            given.statistics(at) if interacting else (np.zeros((len(at), given.rule.size)), True)
        )
        matrix = trend.coefficients.standardise(trend.matrix(at, layers)[0])
        parts.append((np.c_[matrix, found], np.where(allowed, np.zeros(len(at)), -np.inf)))

    def block(units: Units) -> Block:
        logs = [standard @ matrix[units].T + barred[units] for matrix, barred in parts]
        link = logsumexp(logs, axis=0) if len(logs) > 1 else logs[0]
        rate = np.exp(link)
        return Block(link, rate, np.zeros(rate.shape), lambda i, _: rate[:, i])

    unit = f"square {crs.axis_info[0].unit_name}" if crs else "unit area"
    name = target.replace("intensity", "conditional intensity") if interacting else target
    return Surface(rows, f"{name},\npoints per {unit}", block)


def _in_plane(xy: Array, source: xr.Dataset, fitted: Pattern) -> Array:
    theirs, ours = projections.crs_of(source), projections.crs_of(fitted.data)
    projections.require_both_or_neither(ours, theirs, ("the fitted pattern", "the new data"))
    if theirs == ours:
        return xy
    return shapely.get_coordinates(projections.reproject(shapely.points(xy), theirs, ours))


def _like(pattern: Pattern, fitted: Pattern) -> Pattern:
    """Another pattern's points in the fitted one's plane and order of types."""
    marks = pattern.marks * 0
    if fitted.types:
        if not pattern.types or not set(pattern.types) <= set(fitted.types):
            raise DataError(f"The new pattern's types must be among {list(fitted.types)}.")
        marks = np.array([fitted.types.index(name) for name in pattern.types])[pattern.marks]
    return replace(fitted, xy=_in_plane(pattern.xy, pattern.data, fitted), marks=marks)
