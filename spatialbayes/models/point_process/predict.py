"""Maps of a point process's trend and conditional intensity."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
import xarray as xr
from scipy.special import logsumexp

from spatialbayes.data import space
from spatialbayes.data.geometry import projections, shares
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.pattern.point_pattern import Pattern
from spatialbayes.data.rows import GRID, SITES, Rows
from spatialbayes.errors import DataError, warn
from spatialbayes.models.point_process.pseudolikelihood import ConditionalIntensity
from spatialbayes.models.point_process.trend import Places, Trend
from spatialbayes.numerics import Array
from spatialbayes.outputs.summands import Summand
from spatialbayes.outputs.surfaces import Block, Surface, Units

_KINDS, FIELD = ("intensity", "trend"), "field"
_MOST_SUMMED = 1_000_000  # cells into which totals divide a coarse grid

# The rows that a field reaches, and its draws there.
type Field = Callable[[Rows], tuple[Rows, Callable[[Units], Array]]]


def targets(pattern: Pattern) -> list[str]:
    """For all types together, and then for each."""
    return [
        f"{prefix}{kind}" for prefix in ("", *(f"{t}_" for t in pattern.types)) for kind in _KINDS
    ]


def surface(
    given: ConditionalIntensity,
    target: str,
    new: xr.Dataset,
    standard: Array,
    field: Field | None = None,
    rim: bool = False,
) -> Surface:
    """``standard`` holds draws of the pseudolikelihood's arguments, and ``field`` a Cox process's.

    With ``rim``, a cell whose centre is outside a pattern's window stands for its part inside.
    """
    trend, fitted = given.trend, given.trend.pattern
    which, plain = (0, 0) if target == FIELD else divmod(targets(fitted).index(target), 2)
    interacting = bool(given.rule.search) and not plain
    rows = Rows.over(new, SITES if "site" in new.dims else GRID)
    names = trend.given_by(new)
    rows = rows.complete(names * (target != FIELD), np.full(len(rows), False), "")
    pattern, places = Pattern.of(new) if "point" in new.dims else fitted, space.coordinates(rows).T
    inside = pattern.window.contains(places)
    if rim:
        cells, window = Cells.of(new), pattern.window.shape
        touched = np.isin(rows.index, shares.of_cells(np.array([window]), cells).indices)
        cut = shapely.intersection(shares.boxes(cells, rows.index[touched & ~inside]), window)
        places[touched & ~inside] = shapely.get_coordinates(shapely.point_on_surface(cut))
        inside = touched
    xy, crs = _in_plane(places, new, fitted), projections.crs_of(fitted.data)
    if pattern is not fitted and new is not fitted.data and interacting:
        given = ConditionalIntensity(trend, given.rule, _like(pattern, fitted))
    if "point" not in new.dims:
        inside = fitted.window.contains(xy) | (not interacting)
        if not inside.all():
            warn(f"{np.sum(~inside)} {rows.noun} lie outside the window and are predicted as NaN.")
    rows, xy, parts = rows.keep(inside), xy[inside], []
    if new is not fitted.data:
        space.warn_if_far(rows, xy.T, np.reshape(fitted.window.bounds, (2, 2)).T)
    effect: Callable[[Units], Any] = lambda _: 0.0  # noqa: E731
    if field is not None and not plain:
        kept, effect = field(rows)
        rows, xy = kept, xy[np.isin(rows.index, kept.index)]
    if target == FIELD:
        return Surface(rows, "field (log scale)", lambda units: Block.certain(effect(units)))
    layers = rows.table(names)
    for mark in [which - 1] if which else range(trend.types):
        at = Places(xy, np.full(len(xy), mark))
        found, allowed = (
            given.statistics(at) if interacting else (np.zeros((len(at), given.rule.size)), True)
        )
        matrix = trend.coefficients.standardise(trend.matrix(at, layers)[0])
        parts.append((np.c_[matrix, found], np.where(allowed, trend.offset(at, layers), -np.inf)))

    def block(units: Units) -> Block:
        logs = [standard @ matrix[units].T + shift[units] for matrix, shift in parts]
        link = effect(units) + (logsumexp(logs, axis=0) if len(logs) > 1 else logs[0])
        rate = np.exp(link)
        return Block(link, rate, np.zeros(rate.shape), lambda i, _: rate[:, i])

    unit = f"square {crs.axis_info[0].unit_name}" if crs else "unit area"
    name = target.replace("intensity", "conditional intensity") if interacting else target
    return Surface(rows, f"{name},\npoints per {unit}", block)


def summand(
    given: ConditionalIntensity,
    target: str,
    new: xr.Dataset,
    standard: Array,
    field: Field | None = None,
    widest: float = np.inf,
) -> Summand:
    """An intensity integrates to an expected number, within the window if there is one.

    Cells are divided to about the ``widest`` side that follows the field, or the coordinates.
    """
    parts = 1 if target == FIELD else _division(new, given.trend, widest)
    new = _divided(new, parts)
    window = Pattern.of(new).window.shape if "point" in new.dims else None
    found = surface(given, target, new, standard, field, rim=window is not None)
    if target == FIELD:
        return Summand(found, window=window)
    integral, caveat = "expected number of points", ""
    if given.rule.search:
        integral = f"integral of {found.label.partition(',')[0]}"
        caveat = (
            "These points interact, so the trend does not integrate to their expected number, and "
            "the conditional intensity does so only roughly, given the pattern seen. Count the "
            "points of patterns from sb.simulate instead."
        )
    elif (kind := targets(given.trend.pattern).index(target) // 2 - 1) >= 0:
        integral += f" of type {given.trend.pattern.types[kind]}"
    if found.rows.dims == SITES:
        refusal = (
            "An intensity is per unit of area, and points have none. Pass a grid as new=, or the "
            "area that each point stands for as weights=."
        )
        return Summand(found, integral=integral, refusal=refusal, caveat=caveat)
    area = cell_areas(found.rows, given.trend.pattern)
    return Summand(
        found, window=window, area=area, parts=parts**2, integral=integral, caveat=caveat
    )


def _division(new: xr.Dataset, trend: Trend, widest: float) -> int:
    """Into how many parts a side of a new cell is cut."""
    if not set(GRID) <= set(new.dims) or "site" in new.dims:
        return 1
    rows = Rows.over(new, GRID)
    side = np.sqrt(cell_areas(rows.keep(np.array([len(rows) // 2])), trend.pattern)[0])
    wanted = np.ceil(side / min(widest, trend.widest_cell) - 0.25)
    return int(max(min(wanted, np.sqrt(_MOST_SUMMED / len(rows))), 1))


def _divided(grid: xr.Dataset, parts: int) -> xr.Dataset:
    """The same layers on smaller cells."""
    if parts == 1:
        return grid
    cells, shifts = Cells.of(grid), (np.arange(parts) + 0.5) / parts - 0.5
    for name, axis in (("x", cells.x), ("y", cells.y)):
        step = axis.step * (1 if axis.position[0] <= axis.position[-1] else -1)
        centres = (axis.centres[:, None] + step * shifts).ravel()
        grid = grid.isel({name: np.arange(len(centres)) // parts}).assign_coords({name: centres})
    return grid


def cell_areas(rows: Rows, fitted: Pattern) -> Array:
    """In the fitted plane, whose units the intensity has."""
    cells, centres = Cells.of(rows.data), space.coordinates(rows).T
    across, up = (
        _in_plane(centres + half, rows.data, fitted) - _in_plane(centres - half, rows.data, fitted)
        for half in np.diag([cells.x.step, cells.y.step]) / 2
    )
    return np.asarray(np.abs(across[:, 0] * up[:, 1] - across[:, 1] * up[:, 0]))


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
