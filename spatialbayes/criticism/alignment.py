"""Pairing the observations of several fits, and refusing fits that cannot be compared."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from spatialbayes.criticism.folds import Folds, divide, observed_rows
from spatialbayes.data import columns, space
from spatialbayes.data.geometry import projections
from spatialbayes.data.pattern import collection
from spatialbayes.data.rows import AREAS
from spatialbayes.errors import DataError
from spatialbayes.models.base import Specification
from spatialbayes.numerics import Array


def align(specifications: Mapping[str, Specification]) -> dict[str, Array]:
    """By fit, the order that puts its observations beside those of the others."""
    (first, base), *others = specifications.items()
    systems = [projections.crs_of(s.data) for s in specifications.values()]
    timed = all(space.axis(s.data, "T") for s in specifications.values())
    tables = {
        name: _keys(s, all(crs == systems[0] for crs in systems), timed)
        for name, s in specifications.items()
    }
    for name, other in others:
        ours, theirs, both = tables[first], tables[name], f"{first!r} and {name!r}"
        places = list(ours.columns[:-2])
        alike = len(ours) == len(theirs) and list(ours) == list(theirs)
        if not (alike and np.array_equal(ours[places], theirs[places])):
            raise DataError(
                f"{both} were fitted to different data: {len(ours)} observations, each "
                f"{base.unit}, against {len(theirs)}, each {other.unit}. Fit both to the same "
                "units, without those that lack any covariate of either."
            )
        ends = [table[["low", "high"]] for table in (ours, theirs)]
        if not (same := np.isclose(ends[0], ends[1], rtol=1e-6, atol=0).all(axis=1)).all():
            names = " and ".join(repr(s.scored[0].column) for s in (base, other))
            raise DataError(
                f"{both} have different responses or response scales: {names} differ in "
                f"{np.sum(~same)} observations. Densities of transformed values are not "
                "comparable. Transform in the formula instead, as in 'log(y) ~ x'."
            )
        if not np.isclose(base.observed_area, other.observed_area, 1e-9, 0):
            raise DataError(
                f"{both} were fitted to different ground, as when one's covariate has gaps. Cut "
                "those out of the window, and give both the same border."
            )
        if (odd := base.masses()[ours.index] != other.masses()[theirs.index]).any():
            raise DataError(
                f"{both} have different response scales: for {odd.sum()} observations, one gives "
                "probabilities of whole numbers or of zero, and the other a density. Compare the "
                "RMSE and CRPS of fit.cross_validate()."
            )
    orders = {name: table.index.to_numpy() for name, table in tables.items()}
    return _untied(specifications, orders, np.cumsum(~tables[first].duplicated().to_numpy()))


def _untied(
    specifications: Mapping[str, Specification], orders: dict[str, Array], tie: Array
) -> dict[str, Array]:
    """Repeat visits can share a place and a value. Columns on which the fits agree pair those."""
    rows = {name: observed_rows(s) for name, s in specifications.items()}
    first = next(iter(rows))
    for column in map(str, rows[first].data.data_vars):
        if tie[-1] == len(tie):
            break
        try:
            keys = {n: pd.util.hash_array(rows[n].column(column))[orders[n]] for n in rows}
        except DataError:  # some fit lacks it, or has it along other dimensions
            continue
        moves = {name: np.lexsort((key, tie)) for name, key in keys.items()}
        key = keys[first][moves[first]]
        if all(np.array_equal(keys[name][move], key) for name, move in moves.items()):
            orders = {name: orders[name][move] for name, move in moves.items()}
            tie = np.cumsum(np.r_[True, (np.diff(tie) > 0) | (key[1:] != key[:-1])])
    return orders


def standard_order(specification: Specification) -> Array:
    """The order that `align` gives a fit among others with its CRS and times."""
    timed = bool(space.axis(specification.data, "T"))
    return np.asarray(_keys(specification, True, timed).index)


def _keys(specification: Specification, one_crs: bool, timed: bool) -> pd.DataFrame:
    """Where and when each observation lies and then its value, sorted by those and its label."""
    rows, scored = observed_rows(specification), specification.scored
    keys: dict[str, Array] = {}
    if len(scored) > 1:
        keys["response"] = np.concatenate([np.full(len(s.rows), s.column) for s in scored])
    if rows.place_dims == AREAS:
        keys["area"] = columns.labels(rows.data["area"].values[rows.places])
    elif one_crs:
        for axis, values in zip("xy", space.coordinates(rows), strict=True):
            keys[axis] = np.round(values / (np.ptp(values) or 1.0), 7)
    else:
        keys["label"] = columns.labels(rows.labels)
    further = [dim for dim in rows.dims if dim not in (*rows.place_dims, "row")]
    for k, name in enumerate([*further, *([str(space.axis(rows.data, "T"))] if timed else [])]):
        keys[f"time {k}"] = rows.raw(name)
    low, high = np.hstack([s.ends for s in scored])
    if np.all(high > 0):  # then "<5" is one interval, whether or not a family reaches below 0
        low = np.maximum(low, 0.0)
    table = pd.DataFrame(keys | {"low": low, "high": high})
    patterns = collection.is_packed(specification.data)  # whose tiles can share a place
    ties = rows.raw(collection.LABEL) if patterns else columns.labels(rows.labels)
    return table.assign(tie=ties).sort_values([*table, "tie"]).drop(columns="tie")


def require_same_folds(
    specifications: Mapping[str, Specification],
    orders: Mapping[str, Array],
    folds: Folds,
    buffer: float,
) -> None:
    seen = []
    for name, specification in specifications.items():
        rank = np.argsort(orders[name])
        divided = divide(specification, folds, buffer)
        seen.append({(frozenset(rank[f.held]), frozenset(rank[f.hidden])) for f in divided})
    if any(other != seen[0] for other in seen):
        raise DataError(
            "The folds differ between the fits, whose data differ in their CRS or that column. "
            "Give folds= as one DataArray, and fit all in one CRS."
        )
