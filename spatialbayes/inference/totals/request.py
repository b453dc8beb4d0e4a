"""From a request for totals to its labelled result."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
import xarray as xr

from spatialbayes.data import columns, space, stored
from spatialbayes.data.geometry import cells, lattice, projections
from spatialbayes.data.pattern import collection
from spatialbayes.data.read import vectors
from spatialbayes.errors import DataError, choose, examples, warn, whole_number
from spatialbayes.inference.prediction import MOST_JOINT_VALUES
from spatialbayes.inference.totals import regions as region_reader, sums, times, weighting
from spatialbayes.inference.totals.regions import Regions
from spatialbayes.inference.totals.times import Slices
from spatialbayes.models import original_units
from spatialbayes.models.base import Specification
from spatialbayes.numerics import Array
from spatialbayes.outputs.summands import Summand
from spatialbayes.outputs.surfaces import SCALES, Draws, draw_count, thinned

AFFORDABLE, LEAST_DRAWS = 100_000_000, 400  # draws times units; and draws, however many units
_COVERED = 0.999  # of a region, above which the rest is taken for a mismatch of outlines


@dataclass
class Request:
    """The arguments of ``fit.totals``. Making one checks all that needs no draws."""

    specification: Specification
    regions: Any = None
    new: xr.Dataset | None = None
    id: str | None = None
    weights: weighting.Weights = None
    how: str = "sum"
    scale: str = "observation"
    draws: int = 0
    target: str | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        own = self.specification
        self._target = choose("target", self.target or own.targets[0], own.targets)
        choose("how", self.how, ("sum", "mean"))
        choose("scale", self.scale, SCALES)
        whole_number("draws", self.draws, 0)
        whole_number("seed", self.seed, 0)
        data = (
            own.data if self.new is None else lattice.prepare(stored.as_fitted(self.new, own.data))
        )
        self._times = own.fitted_times()
        if self.new is not None:
            times.require_distinct(self._times, data)
        self._data = data = times.at_every(self._times, data)
        # The areas of an overlay also serve a new grid.
        spare = [own.data] if "overlap" in own.data.dims and "area" not in data.dims else []
        known = [
            *data.variables,
            *(n for d in spare for n in d.variables if d[n].dims == ("area",)),
        ]
        if collection.is_packed(data):
            known = [*{n: None for own in collection.split(data).values() for n in own.data_vars}]
        number = isinstance(self.weights, Real) and not isinstance(self.weights, bool)
        if isinstance(self.weights, str):
            self.weights = columns.find(self.weights, known)
        elif self.weights is not None and not (number and 0 < self.weights < np.inf):
            raise DataError(
                "weights must be a positive number, or the name of a layer or column. Put arrays "
                "in the Dataset with .assign(...) and give their names."
            )
        self._name: str | None = None
        self._polygons: Regions | None = None
        if self.regions is not None and not region_reader.is_name(self.regions, data, *spare):
            self._polygons = region_reader.polygons(self.regions, self.id, projections.crs_of(data))
        elif self.id is not None:
            raise DataError(
                "id= names a column of polygons. Give those as regions, or leave it out."
            )
        elif self.regions is not None:
            self._name = columns.find(self.regions, known)
            if self._times is not None and self._name == self._times.name:
                raise DataError(f"Totals are by {self._name!r} already. Leave out regions.")

    def totals(self, posterior: Draws) -> xr.Dataset:
        posterior = thinned(posterior, self._affordable(draw_count(posterior)))
        summand = original_units.summand(self.specification, self._target, self._data, posterior)
        surface, count, adding = summand.surface, draw_count(posterior), self.how == "sum"
        rows, regions = surface.rows, self._regions(summand)
        parts = surface.parts() if surface.parts and adding and self.scale != "link" else None
        given_area = summand.integral and self.weights is not None
        if adding and summand.refusal and self.scale != "link" and not given_area:
            raise DataError(summand.refusal)
        if parts is not None:
            slices = Slices({}, np.zeros(0, int))
            found = weighting.of_parts(parts, rows.data, regions, self.weights)
        elif rows.dims == ("overlap",):
            raise DataError(
                "Overlaps differ in size, so they can only be summed, and not on the link scale. "
                "Use target='population'."
            )
        else:
            slices = Slices.of(rows, self._times)
            found = weighting.of_rows(summand, regions, slices, self.weights, self.how)
        if len(found.coverage) * count > MOST_JOINT_VALUES:
            raise DataError(
                f"{count} draws of {len(found.coverage):,} totals exceed the limit of "
                f"{MOST_JOINT_VALUES:,} values. Pass fewer regions or times at once."
            )
        if parts is not None:
            summed = sums.of_parts(parts, found.matrix, count, self.scale, self.seed)
        else:
            with np.errstate(invalid="ignore"):
                summed = sums.of_surface(
                    surface, found.matrix, posterior, self.scale, self.seed, summand.order
                )
        if adding and summand.caveat:
            warn(summand.caveat)
        lost = self._lost(found, summed, regions, "cells" if parts else rows.noun)
        result = _summarised(summed, lost, found.coverage, regions, slices, self.draws)
        names = {"target": self._target, "scale": self.scale, "how": self.how}
        return result.assign_attrs(long_name=self._label(summand), **names, posterior_draws=count)

    def centre(self, posterior: Draws) -> xr.Dataset:
        """The sums of the amounts times each coordinate, over their plain sum."""
        posterior = thinned(posterior, self._affordable(draw_count(posterior)))
        summand = original_units.summand(self.specification, self._target, self._data, posterior)
        rows, slices = summand.surface.rows, Slices.of(summand.surface.rows, self._times)
        matrix = weighting.of_rows(
            summand, self._regions(summand), slices, self.weights, "sum"
        ).matrix
        (x, y), crs = space.coordinates(rows, centroids=True), projections.crs_of(rows.data)
        if crs is not None and crs.is_geographic:
            x = projections.near_longitude(x, projections.central_longitude(x))
        stacked = sp.vstack([matrix, matrix * x, matrix * y], format="csc")
        found = sums.of_surface(
            summand.surface, stacked, posterior, "expected", self.seed, summand.order
        )
        amount, *moments = found.draws.reshape(3, len(slices), -1)
        if summand.refusal or not (amount > 0).all():
            raise DataError(summand.refusal or "Only a positive amount has a centre of gravity.")
        drawn = np.stack([own / amount for own in moments], axis=1).reshape(*slices.shape, 2, -1)
        table = {"mean": drawn.mean(axis=-1), "sd": drawn.std(axis=-1)}
        table["lower"], table["upper"] = np.quantile(drawn, [0.025, 0.975], axis=-1)
        layers = {name: ((*slices.coords, "axis"), values) for name, values in table.items()}
        label = f"centre of gravity of {summand.surface.label}"
        result = xr.Dataset(
            layers, slices.coords | {"axis": np.array(["x", "y"])}, {"long_name": label}
        )
        return projections.with_crs(result, crs)

    def _affordable(self, count: int) -> int:
        """From sizes alone, so that a result does not depend on the machine or the regions."""
        if self.draws > count:
            raise DataError(
                f"The fit has {count} draws, so it cannot give {self.draws}. Ask for fewer."
            )
        sizes, time = self._data.sizes, None if self._times is None else str(self._times.name)
        places = [sizes.get(dim, 1) for dim in ("site", "area", "row")]
        places.append(sizes.get("y", 1) * sizes.get("x", 1))
        units = max(places) * sizes.get(time, 1)
        units = max(units, *(values.size for values in self._data.variables.values()))
        cells.require_room(units, "The prediction", "Give new= fewer times, or larger cells.")
        return min(count, max(AFFORDABLE // units, LEAST_DRAWS, self.draws))

    def _regions(self, summand: Summand) -> Regions:
        rows = summand.surface.rows
        if self._polygons is not None:
            return self._polygons
        if self._name is None and summand.window is not None:
            labels, crs = (
                np.array([region_reader.EVERYTHING], object),
                projections.crs_of(rows.data),
            )
            return Regions(labels, np.array([summand.window]), crs)
        packed = collection.is_packed(self._data)
        if self._name is None or self._name in rows.data.variables or packed:
            return region_reader.named(self._name, rows, rows.data)
        return region_reader.named(self._name, rows, self.specification.data)

    def _lost(
        self, found: weighting.Weighting, summed: sums.Sums, regions: Regions, noun: str
    ) -> Array:
        """Which totals are unknown, with warnings about those and any that are incomplete."""
        count, coverage = len(regions.labels), found.coverage

        def counted(which: Array) -> str:
            by_region = which.reshape(-1, count)
            when = "" if (by_region == by_region[0]).all() else ", at some times"
            names = examples(regions.labels[by_region.any(axis=0)])
            return f"{by_region.any(axis=0).sum()} of {count} regions ({names}{when})"

        if (off := coverage == 0).any():
            warn(
                f"{counted(off)} hold none of the predicted {noun}, so their totals are NaN. If "
                "that is a surprise, check their CRS, or pass new= that covers them."
            )
        if (partly := ~off & (coverage < _COVERED)).any():
            warn(
                f"{counted(partly)} lie partly off the predicted {noun}, with as little as "
                f"{np.floor(1000 * coverage[partly].min()) / 10:g}% on them. Only that part "
                "counts; the coordinate 'coverage' gives each one's share."
            )
        weightless = ~off & (found.matrix.sum(axis=1) == 0) & (self.how == "mean")
        if weightless.any():
            warn(f"{counted(weightless)} have no weight, so their means are NaN.")
        if (endless := ~np.isfinite(summed.mean)).any():
            raise DataError(
                f"In {counted(endless)} the prediction is infinite on the {self.scale} scale, as "
                "the link of a certain or impossible outcome is. Use scale='expected', and look "
                "at fit.predict()."
            )
        return np.asarray(off | weightless)

    def _label(self, summand: Summand) -> str:
        label = summand.surface.label
        if self.scale == "link":
            label = f"linear predictor of {label}"
        elif self.how == "sum" and summand.area is not None and self.weights is None:
            return summand.integral
        elif self.how == "sum" and summand.surface.parts:
            label = label.rpartition(" per ")[0] or label  # no longer per pixel
        if self.how == "mean":
            by = f", weighted by {self.weights}" * isinstance(self.weights, str)
            return f"mean of {label}{by}"
        return f"sum of {label}" + f" times {self.weights}" * (self.weights is not None)


def _summarised(
    summed: sums.Sums, lost: Array, coverage: Array, regions: Regions, slices: Slices, draws: int
) -> xr.Dataset:
    dims, shape = (*slices.coords, "region"), (*slices.shape, len(regions.labels))
    count, result = summed.draws.shape[1], xr.Dataset(coords=slices.coords)
    kept = summed.draws[:, thinned({"index": np.arange(count)}, draws)["index"]].T
    summed.draws.sort(axis=1)
    tail = int(0.025 * count)  # order statistics keep a count's bounds whole
    lower, upper = summed.draws[:, tail], summed.draws[:, -1 - tail]
    # A known total should come back as it was given, not with the rounding of its parts.
    known = (summed.draws[:, 0] == summed.draws[:, -1]) & np.isclose(summed.mean, lower, 1e-9, 0)
    mean, sd = np.where(known, lower, summed.mean), np.sqrt(summed.variance)
    for name, values in {"mean": mean, "sd": sd, "lower": lower, "upper": upper}.items():
        result[name] = dims, np.where(lost, np.nan, values).reshape(shape)
    if draws:
        result["draws"] = ("draw", *dims), np.where(lost, np.nan, kept).reshape(draws, *shape)
    result.coords["region"] = regions.labels
    result.coords["coverage"] = dims, np.minimum(coverage, 1.0).round(6).reshape(shape)
    if regions.shapes is not None:
        result.coords["geometry"] = "region", vectors.encode(regions.shapes)
    return projections.with_crs(result, regions.crs)
