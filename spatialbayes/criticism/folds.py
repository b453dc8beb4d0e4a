"""Dividing a model's observations into spatial blocks, or times to forecast."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from spatialbayes.data import columns
from spatialbayes.data.geometry import cells
from spatialbayes.data.rows import Rows
from spatialbayes.data.space import Space
from spatialbayes.errors import DataError, examples, whole_number
from spatialbayes.models.base import Specification
from spatialbayes.numerics import Array

MOST_FOLDS = 50

type Folds = int | str | xr.DataArray


@dataclass(frozen=True)
class Fold:
    """The observations that a refit is scored on, and all those that it does not see."""

    name: str
    held: Array
    hidden: Array


def observed_rows(specification: Specification) -> Rows:
    first = specification.scored[0].rows
    index = np.concatenate([scored.rows.index for scored in specification.scored])
    return Rows(first.data, first.dims, index)


def divide(specification: Specification, folds: Folds, buffer: float) -> list[Fold]:
    if not (isinstance(buffer, Real) and 0 <= buffer < np.inf):
        raise DataError(f"buffer must be a distance of zero or more, not {buffer!r}.")
    rows, given = observed_rows(specification), isinstance(folds, str | xr.DataArray)
    if buffer or not given:
        positions = Space.of(rows, centroids=True).positions(rows).T
    labels = _given(rows, folds) if given else _blocks(positions, whole_number("folds", folds, 2))
    if not 2 <= len(names := np.unique(labels)) <= MOST_FOLDS:
        raise DataError(
            f"There are {len(names)} folds, and each is a refit. Give 2 to {MOST_FOLDS}."
        )
    result = []
    for name, text in zip(names, columns.labels(names), strict=True):
        hidden = held = labels == name
        if buffer:
            hidden = KDTree(positions[held]).query(positions)[0] <= buffer
        result.append(Fold(text, np.flatnonzero(held), np.flatnonzero(hidden)))
    return result


def future(specification: Specification, count: int) -> list[Fold]:
    """Each of the last times, hidden with all that come after it."""
    if (times := specification.fitted_times()) is None:
        raise DataError("future= needs a model with time. For spatial blocks, use folds=.")
    rows, name = observed_rows(specification), str(times.name)
    when = rows.times(name)
    distinct = np.unique(when)
    if whole_number("future", count) > min(len(distinct) - 2, MOST_FOLDS):
        raise DataError(
            f"There are {len(distinct)} times, and each refit needs two. Give future= at most "
            f"{min(len(distinct) - 2, MOST_FOLDS)}."
        )
    pairs = zip(distinct[-count:], columns.labels(distinct[-count:]), strict=True)
    return [
        Fold(text, np.flatnonzero(when == at), np.flatnonzero(when >= at)) for at, text in pairs
    ]


def _given(rows: Rows, folds: Folds) -> Array:
    if isinstance(folds, xr.DataArray):
        try:
            data = rows.data.assign(_fold=cells.standardise(folds).reset_coords(drop=True))
        except ValueError as error:
            raise DataError("folds must lie along the dimensions of the fitted data.") from error
        rows, folds = Rows(data, rows.dims, rows.index), "_fold"
    name = columns.find(str(folds), rows.data.variables)
    dated = rows.data[name].dtype.kind == "M" and set(rows.data[name].dims) <= set(rows.dims)
    labels = rows.raw(name) if dated else rows.column(name)
    if (blank := pd.isna(labels)).any():
        raise DataError(
            f"{blank.sum()} observations have no fold: {rows.names(np.flatnonzero(blank))}."
        )
    return labels


def _blocks(positions: Array, count: int) -> Array:
    """Equal numbers of places, by cutting the longest side again and again."""
    size = np.ptp(positions, axis=0).max() or 1.0
    rounded = np.round(positions[:, :2] / size, 9) + 0.0
    places, place = np.unique(rounded, axis=0, return_inverse=True)
    if len(places) < count:
        raise DataError(
            f"{len(places)} places cannot make {count} folds: {examples(places.tolist(), 2)}."
        )
    labels = np.empty(len(places), int)

    def cut(members: Array, first: int, parts: int) -> None:
        if parts == 1:
            labels[members] = first
            return
        along = places[members, np.argmax(np.ptp(places[members], axis=0))]
        ordered, half = members[np.argsort(along, kind="stable")], parts // 2
        middle = round(len(members) * half / parts)
        cut(ordered[:middle], first, half)
        cut(ordered[middle:], first + half, parts - half)

    cut(np.arange(len(places)), 1, count)
    return labels[place.ravel()]
