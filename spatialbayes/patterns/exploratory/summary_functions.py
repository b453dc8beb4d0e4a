"""The G, F, J, K and L functions of a pattern."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from spatialbayes.data import columns
from spatialbayes.data.pattern.point_pattern import Pattern
from spatialbayes.errors import DataError, choose, positive, warn
from spatialbayes.numerics import Array
from spatialbayes.patterns.estimators import masks, ripley
from spatialbayes.patterns.exploratory.given_intensity import Trend

_PAIRS = {"isotropic": ripley.ISOTROPIC, "translation": ripley.TRANSLATION, "border": ripley.BORDER}
_ALIASES = {"km": "kaplan-meier", "rs": "border", "reduced-sample": "border"}
_NO_OVERLAP = np.ones((3, 3)), np.ones(2)


def summary(
    data: xr.Dataset,
    statistic: str,
    r: Sequence[float] | Array | None = None,
    *,
    correction: str | None = None,
    intensity: Any = None,
    between: tuple[Any, Any] | None = None,
    lowest: float | None = None,
    spacing: float | None = None,
) -> xr.Dataset:
    """A summary function along ``r``: ``observed``, and its value for a ``poisson`` process.

    Parameters
    ----------
    statistic
        ``"G"`` and ``"F"`` are the distributions of the distance to the nearest point, from a
        point and from any location. ``"J"`` is (1 - G) / (1 - F). ``"K"`` is the number of
        neighbours within r over the intensity, and ``"L"`` is sqrt(K / pi).
    r
        Increasing distances. The default suits the window and the number of points.
    correction
        For K and L: ``"isotropic"`` (default), ``"translation"`` or ``"border"``. For G, F and J:
        ``"kaplan-meier"`` (default) or ``"border"``, also called ``"reduced-sample"``, which is
        the only one with an intensity. The result is NaN where no location qualifies.
    intensity
        Gives the inhomogeneous function. A layer or its name, a function of arrays x and y, or
        the values at the points, in points per unit area. It is not rescaled.
    between
        Two types, for the function from points of the first to points of the second.
    lowest
        For inhomogeneous G, F and J, a lower bound of the intensity. Default: its least value.
    spacing
        For F and J, the side of the pixels whose centres stand for all locations. The default
        is a slanted lattice of about 65,000 locations.
    """
    found = Pattern.of(data)
    return Statistic(found, statistic, r, correction, intensity, between, lowest, spacing).table()


class Statistic:
    """One summary function with its settings fixed, to apply to simulated patterns too."""

    def __init__(
        self,
        pattern: Pattern,
        name: str,
        r: Any,
        correction: str | None,
        intensity: Any,
        between: Any,
        lowest: float | None,
        spacing: float | None,
    ) -> None:
        self.pattern, self.name = pattern, choose("statistic", str(name).upper(), "GFJKL")
        paired = self.name in "KL"
        allowed = list(_PAIRS if paired else _NEAREST if intensity is None else ["border"])
        wanted = str(correction or allowed[0]).lower().replace("_", "-")
        self.correction = choose("correction", _ALIASES.get(wanted, wanted), allowed)
        if lowest is not None and (paired or intensity is None):
            raise DataError("lowest applies to G, F and J with an intensity. Leave it out.")
        if spacing is not None and self.name not in "FJ":
            raise DataError("spacing applies to F and J. Leave it out.")
        self.spacing = None if spacing is None else positive("spacing", spacing)
        self.kinds = _kinds(pattern, between)
        first, second = self._rows(pattern)
        if not self._defined(first, second):
            counts = f"{len(first)} and {len(second)} of those types" if between else len(first)
            raise DataError(f"{self.name} needs more points: the pattern has {counts}.")
        self.trend = None if intensity is None else Trend(intensity, pattern)
        self.rate = len(second) / pattern.window.area
        if self.trend is not None:
            least = self.trend.at(pattern, second, self.kinds[1]).min()
            self.trend.check_scale()
            if not paired:
                self.rate = self._lowest(lowest, least, self.trend.lowest(self.kinds[1]))
        self.r = self._default_r(len(second)) if r is None else _distances(r)

    def _lowest(self, given: float | None, at_points: float, overall: float) -> float:
        if given is not None:
            if positive("lowest", given) > at_points:
                raise DataError(f"lowest must not exceed {at_points:g}, the least at the points.")
            return float(given)
        if (least := min(at_points, overall)) * self.pattern.window.area < 1:
            warn(
                f"The intensity falls to {least:.3g}, so the inhomogeneous {self.name} is nearly "
                "flat. Use a smoother intensity, a smaller window, or K."
            )
        return float(least)

    def _default_r(self, count: int) -> Array:
        """Up to a quarter of the window's width, or until little more can be learnt."""
        window = self.pattern.window
        neighbours = 500.0 if self.name in "KL" else 2.5 if self.name == "J" else 5.0
        rate = max(self.rate, neighbours / 500 * count / window.area)
        width = min(window.sides.min(), np.sqrt(window.area))
        return np.linspace(0, min(width / 4, np.sqrt(neighbours / (np.pi * rate))), 101)

    def _rows(self, pattern: Pattern) -> list[Array]:
        every = np.arange(len(pattern.xy))
        return [every if kind is None else every[pattern.marks == kind] for kind in self.kinds]

    def _defined(self, first: Array, second: Array) -> bool:
        if self.name == "F":
            return len(second) > 0
        return len(first) > 0 and len(second) > (self.kinds[0] == self.kinds[1])

    def __call__(self, pattern: Pattern) -> Array:
        first, second = self._rows(pattern)
        if not self._defined(first, second):
            return np.full(len(self.r), np.nan)
        origins, window = pattern.xy[first], pattern.window
        own = np.arange(len(first)) if self.kinds[0] == self.kinds[1] else np.full(len(first), -1)
        if self.name in "KL":
            k = self._k(pattern, first, second, own)
            return k if self.name == "K" else np.asarray(np.sqrt(k / np.pi))
        if self.name != "F":
            g = self._nearest(pattern, origins, own, window.edge_distance(origins), second)
            if self.name == "G":
                return g
        places, margins = masks.query_locations(window, self.spacing)
        f = self._nearest(pattern, places, np.full(len(places), -1), margins, second)
        return f if self.name == "F" else np.asarray((1 - g) / np.where(f < 1, 1 - f, np.nan))

    def _nearest(
        self, pattern: Pattern, origins: Array, own: Array, margins: Array, rows: Array
    ) -> Array:
        targets = pattern.xy[rows]
        if self.trend is None:
            distances = cKDTree(targets).query(origins, [2 if own[0] >= 0 else 1])[0][:, 0]
            return _NEAREST[self.correction](distances, margins, self.r)
        factors = 1 - self.rate / self.trend.at(pattern, rows, self.kinds[1])
        strips = ripley.in_strips(targets, self.r[-1])
        sums = ripley.products(origins, own, margins, strips, factors, self.r)
        with np.errstate(invalid="ignore"):
            return np.asarray(1 - sums / _at_least(margins, self.r))

    def _k(self, pattern: Pattern, first: Array, second: Array, own: Array) -> Array:
        window, origins, border = pattern.window, pattern.xy[first], self.correction == "border"
        if self.trend is None:
            others = len(second) - (own[0] >= 0 and not border)
            outer = np.full(len(first), window.area / len(first))
            inner = np.full(len(second), window.area / others)
        else:
            outer = 1 / self.trend.at(pattern, first, self.kinds[0])
            inner = 1 / self.trend.at(pattern, second, self.kinds[1])
        margins, targets = window.edge_distance(origins), pattern.xy[second]
        strips, code = ripley.in_strips(targets, self.r[-1]), _PAIRS[self.correction]
        overlap = masks.overlap(window) if self.correction == "translation" else _NO_OVERLAP
        weights, edges = (outer, inner), window.edges
        sums = ripley.pair_sums(
            origins, own, margins, targets, strips, weights, self.r, code, edges, overlap
        )
        if not border:
            return sums / window.area
        deepest_first = np.append(np.nan, np.cumsum(outer[np.argsort(-margins)]))
        return np.asarray(sums / deepest_first[_at_least(margins, self.r)])

    def table(self) -> xr.Dataset:
        disc = np.pi * self.r**2
        known = {"K": disc, "L": self.r, "J": np.ones(len(disc))}
        poisson = known.get(self.name, -np.expm1(-self.rate * disc))
        attrs: dict[str, Any] = {"statistic": self.name, "correction": self.correction}
        attrs["intensity"] = "homogeneous" if self.trend is None else "inhomogeneous"
        if self.kinds[0] is not None:
            attrs["between"] = [self.pattern.types[kind] for kind in self.kinds]
        if self.trend is not None and self.name in "GFJ":
            attrs["lowest"] = self.rate
        return xr.Dataset(
            {"observed": ("r", self(self.pattern)), "poisson": ("r", poisson)},
            {"r": ("r", self.r, {"units": self.pattern.units})},
            attrs,
        )


def _kinds(pattern: Pattern, between: Any) -> list[Any]:
    if between is None:
        return [None, None]
    if not pattern.types:
        raise DataError("between needs types. Name their column with sb.data.pattern(mark=...).")
    if np.shape(between) != (2,):
        raise DataError(f"between must be two types, from and to, not {between!r}.")
    return [pattern.types.index(choose("type", n, pattern.types)) for n in columns.labels(between)]


def _distances(r: Any) -> Array:
    try:
        values = np.array(r, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.empty(0)
    usable = values.ndim == 1 and values.size and np.isfinite(values).all()
    if not usable or values[0] < 0 or (np.diff(values) <= 0).any():
        raise DataError("r must be increasing distances of 0 or more, as from np.linspace(0, 5).")
    return values


def _at_least(values: Array, r: Array) -> Array:
    """How many of the values reach each r."""
    return np.asarray(len(values) - np.searchsorted(np.sort(values), r))


def _reduced_sample(distances: Array, margins: Array, r: Array) -> Array:
    """Among those with a margin of at least r, the share within r. NaN if there are none."""
    seen = distances <= margins
    reached = np.searchsorted(np.sort(distances[seen]), r, side="right")
    expired = np.searchsorted(np.sort(margins[seen]), r)
    with np.errstate(invalid="ignore"):
        return np.asarray((reached - expired) / _at_least(margins, r))


def _kaplan_meier(distances: Array, margins: Array, r: Array) -> Array:
    """The product-limit estimate, without bins. A distance equal to its margin is observed."""
    times, events = np.unique(distances[distances <= margins], return_counts=True)
    survival = np.cumprod(1 - events / _at_least(np.minimum(distances, margins), times))
    return np.asarray(1 - np.append(1.0, survival)[np.searchsorted(times, r, side="right")])


# Estimators of the distribution of distances that are known only up to a margin.
_NEAREST = {"kaplan-meier": _kaplan_meier, "border": _reduced_sample}
