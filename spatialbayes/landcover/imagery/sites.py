"""Detected sites against those of earlier dates, and against reference sites."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import scipy.sparse as sp
import shapely
import xarray as xr
from scipy import stats
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.spatial import KDTree

from spatialbayes.data.geometry import projections
from spatialbayes.data.pattern import windows
from spatialbayes.data.pattern.point_pattern import Pattern
from spatialbayes.data.pattern.windows import Window
from spatialbayes.data.read import vectors
from spatialbayes.errors import DataError, examples, warn
from spatialbayes.numerics import Array


def ground_plane(pattern: Pattern) -> pyproj.CRS | None:
    """A CRS whose units are metres on the ground around the pattern, if it has a place."""
    crs = projections.crs_of(pattern.data)
    if crs is None or not crs.is_projected:
        return crs
    middle = shapely.centroid(shapely.envelope(np.array([pattern.window.shape], dtype=object)))
    centre = projections.reproject(middle, crs, crs.geodetic_crs)
    return projections.local_plane(crs, *shapely.get_coordinates(centre).T)


@dataclass(frozen=True)
class _Sites:
    """A pattern, and its points on a plane that it shares with others."""

    pattern: Pattern
    crs: pyproj.CRS | None
    xy: Array

    def window_in(self, other: "_Sites") -> Window:
        return windows.project(self.pattern.window.shape, self.crs, other.crs)


def _together(named: Mapping[str, Any], within: float) -> tuple[list[_Sites], pyproj.CRS | None]:
    if not isinstance(within, Real) or not 0 < within < np.inf:
        raise DataError(f"within must be a distance above 0, such as 45, not {within!r}.")
    patterns = {name: Pattern.of(data) for name, data in named.items()}
    first, found = next(iter(patterns)), []
    plane = ground_plane(patterns[first])
    for name, pattern in patterns.items():
        crs = projections.crs_of(pattern.data)
        projections.require_both_or_neither(crs, plane, (name, first))
        points = projections.reproject(shapely.points(pattern.xy), crs, plane)
        found.append(_Sites(pattern, crs, shapely.get_coordinates(points)))
    return found, plane


def new_sites(
    patterns: Mapping[Any, xr.Dataset], within: float, *, trim: bool = True
) -> dict[Any, xr.Dataset]:
    """For each date but the first, the sites that were not seen at any earlier one.

    The first date is only the baseline, since its sites are of unknown age.

    Parameters
    ----------
    patterns
        ``{year or date: pattern}``, as from `detect`.
    within
        A site this near an earlier one is the same site: in metres on the ground, or without a
        CRS in the units of the coordinates. Allow for a pixel and the scenes' misregistration.
    trim
        Cuts each window down to where a site could be told to be new: ground that was searched at
        the date before too, and is not that near an earlier site. False keeps the windows.

    Returns
    -------
    dict
        The patterns in order of date, with their covariates.

    Examples
    --------
    >>> new = sb.landcover.new_sites({2006: first, 2007: second, 2008: third}, within=45)
    """
    dates = _in_order(patterns)
    series, plane = _together({f"the pattern of {d}": patterns[d] for d in dates}, within)
    result, seen = {}, np.empty((0, 2))
    for date, (last, own) in zip(dates[1:], pairwise(series), strict=True):
        seen = np.vstack([seen, last.xy])
        new = KDTree(seen).query(own.xy)[0] > within
        data, searched = own.pattern.data, last.window_in(own)
        if trim:
            discs = shapely.buffer(shapely.points(seen), within, quad_segs=8)
            taken = shapely.disjoint_subset_union_all(projections.reproject(discs, plane, own.crs))
            parts = shapely.get_parts((own.pattern.window.shape & searched.shape) - taken)
            if not len(parts := parts[shapely.area(parts) > 0]):
                raise DataError(
                    f"No ground of {date} was searched at the date before and is over {within:g} "
                    "from an earlier site. Check that the scenes overlap, and the units of within."
                )
            window = Window(shapely.multipolygons(parts))
            new &= window.contains(own.pattern.xy)
            data = data.assign_coords(window=((), vectors.encode(window.shape)))
        elif unsure := np.sum(new & ~searched.contains(own.pattern.xy)):
            warn(
                f"{unsure} of the {new.sum()} new sites of {date} are on ground that was not "
                "searched at the date before, so they may be older. trim=True leaves them out."
            )
        result[date] = data.isel(point=new)
    return result


def _in_order(patterns: Any) -> list[Any]:
    if isinstance(patterns, xr.Dataset) or not isinstance(patterns, Mapping) or len(patterns) < 2:
        raise DataError("Give the patterns of at least two dates, as {2007: first, 2008: second}.")
    labels = list(patterns)
    texts = pd.Series([str(label) for label in labels])
    times = pd.to_numeric(texts, errors="coerce")
    if times.isna().any() or times.max() > 9999:  # as 20080721 is a date
        days = pd.to_datetime(texts, errors="coerce", format="ISO8601")
        times = (days - days.min()).dt.total_seconds()
    if times.isna().any() or times.duplicated().any():
        raise DataError(
            f"The labels {examples(labels)} do not say which pattern came first. Use different "
            "years, or dates such as '2008-07-21'."
        )
    ordered, gaps = [labels[k] for k in np.argsort(times.to_numpy())], np.diff(np.sort(times))
    if late := [ordered[k + 1] for k in np.flatnonzero(gaps > 1.5 * gaps.min())]:
        warn(
            f"The interval before {examples(late)} is over 1.5 times the shortest, so more sites "
            "had time to appear and to fade. Allow for that before reading a trend."
        )
    return ordered


def detection_accuracy(detected: xr.Dataset, reference: xr.Dataset, within: float) -> pd.DataFrame:
    """The share of detections that are real, and the share of real sites that were detected.

    Only sites inside both windows are scored. As many as possible are paired, one to one, with a
    site of the other pattern, which may lie just outside.

    Parameters
    ----------
    detected, reference
        Patterns, as from `detect` and `sb.data.pattern`. The reference's window is the ground on
        which every real site was recorded.
    within
        The greatest distance in a pair, in the units of `new_sites`.

    Returns
    -------
    pandas.DataFrame
        The rows ``precision`` (of detections) and ``recall`` (of reference sites). Each has the
        ``estimate`` with Wilson's 95% interval, the ``matched`` and scored ``sites`` behind it,
        and the number ``outside`` the other's window.

    Examples
    --------
    >>> surveyed = sb.data.pattern("landings.gpkg", window="surveyed.gpkg")
    >>> sb.landcover.detection_accuracy(landings, surveyed, within=45)
    """
    both, _ = _together({"detected": detected, "reference": reference}, within)
    rows = {}
    for name, (own, other) in (("precision", both), ("recall", both[::-1])):
        window = other.window_in(own)
        if not (window.shape & own.pattern.window.shape).area > 0:
            raise DataError("The two windows do not overlap. Check their extents and CRS.")
        inside = window.contains(own.pattern.xy)
        sites, matched = int(inside.sum()), _most_pairs(own.xy[inside], other.xy, within)
        shares = [np.nan] * 3
        if sites:
            shares = [
                matched / sites,
                *stats.binomtest(matched, sites).proportion_ci(0.95, "wilson"),
            ]
        rows[name] = [*shares, matched, sites, len(inside) - sites]
    names = ["estimate", "lower", "upper", "matched", "sites", "outside"]
    return pd.DataFrame(list(rows.values()), list(rows), names)


def _most_pairs(first: Array, second: Array, within: float) -> int:
    near = KDTree(first).sparse_distance_matrix(KDTree(second), within, output_type="ndarray")
    if not len(near):
        return 0
    ends = near["i"].astype(np.int32), near["j"].astype(np.int32)
    links = sp.csr_array((np.ones(len(near)), ends), (len(first), len(second)))
    return int(np.sum(maximum_bipartite_matching(links) >= 0))
