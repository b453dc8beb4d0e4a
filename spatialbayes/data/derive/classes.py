"""The legend of a class map, and the predictors that follow from the map itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import xarray as xr
from scipy import ndimage

from spatialbayes.data.derive import distance_transform
from spatialbayes.data.geometry import projections
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.read import rasters
from spatialbayes.data.read.rasters import Raster
from spatialbayes.errors import DataError, choose, examples, suggest, whole_number
from spatialbayes.numerics import Array

MOST_CLASSES = 20
_DISTANCE, _COUNT = "distance_to_", "count_of_"
# Up to this many metres, a chord bent to the equator's radius is within 1e-5 of the geodesic.
_SHORT_CHORD = 500e3


@dataclass(frozen=True)
class Classes:
    """The codes that stand for classes in a map, ascending, and their names."""

    codes: tuple[int, ...]
    names: tuple[str, ...]

    @classmethod
    def of(
        cls, layers: Sequence[xr.DataArray], named: Mapping[str, int] | None = None
    ) -> "Classes":
        """The classes found in the layers, together with any that are only ``named``."""
        legend = {} if named is None else _legend(named)
        for layer in layers:
            found = _codes_in(layer)
            if named is None:
                legend |= {code: str(code) for code in found}
            elif unnamed := [code for code in found if code not in legend]:
                raise _unknown_codes(layer, unnamed, sorted(legend))
        if not 0 < len(legend) <= MOST_CLASSES:
            raise DataError(
                f"There are {len(legend)} classes, but there must be 1 to {MOST_CLASSES}. "
                "Check that the maps share a legend, and merge similar classes."
            )
        codes = tuple(sorted(legend))
        return cls(codes, tuple(legend[code] for code in codes))

    def positions(self, layer: xr.DataArray) -> Array:
        """Each cell's index into ``codes`` as int8 on ``(y, x)``, with -1 for nodata."""
        values = rasters.raster(layer).values
        result = np.full(values.shape, -1, np.int8)
        for position, code in enumerate(self.codes):
            result[values == code] = position
        if (unknown := values[(result < 0) & ~np.isnan(values)]).size:
            shown = [int(v) if v.is_integer() else v for v in np.unique(unknown)[:6].tolist()]
            raise _unknown_codes(layer, shown, self.codes)
        return result

    def position(self, name_or_code: str | int) -> int:
        """The index of one class, given its name or its code."""
        if name_or_code in self.names:
            return self.names.index(name_or_code)
        if name_or_code in self.codes:
            return self.codes.index(name_or_code)
        raise DataError(
            f"Unknown class {name_or_code!r}. {suggest(name_or_code, self.names)} "
            f"Their codes are {examples(self.codes, MOST_CLASSES)}."
        )

    @property
    def predictor_names(self) -> list[str]:
        """The layers that `derive` computes."""
        return [kind + name for name in self.names for kind in (_DISTANCE, _COUNT)]


def _label(layer: xr.DataArray) -> str:
    return "The map" if layer.name is None else repr(str(layer.name))


def _legend(named: Mapping[str, int]) -> dict[int, str]:
    usage = "Map each name to a whole number, as in classes={'forest': 1, 'farm': 2}."
    if not isinstance(named, Mapping):
        raise DataError(f"The classes are a {type(named).__name__}. {usage}")
    legend: dict[int, str] = {}
    for name, code in named.items():
        if not (isinstance(name, str) and name and isinstance(code, Real) and code % 1 == 0):
            raise DataError(f"The classes hold {name!r}: {code!r}. {usage}")
        if code in legend:
            raise DataError(
                f"{legend[code]!r} and {name!r} both have code {code}. Give each code one name."
            )
        legend[int(code)] = name
    return legend


def _codes_in(layer: xr.DataArray) -> list[int]:
    values = rasters.raster(layer).values
    found = np.unique(values[~np.isnan(values)])
    remedy = "Pass a map of classes, and align it with kinds={name: 'class'} to keep its codes."
    if not found.size:
        raise DataError(f"{_label(layer)} holds only nodata. Check its extent and nodata value.")
    if (fractional := found[np.isinf(found) | (found != np.round(found))]).size:
        raise DataError(
            f"{_label(layer)} holds codes that are not whole numbers, such as "
            f"{examples(fractional)}, so it is continuous or was interpolated. {remedy}"
        )
    if found.size > MOST_CLASSES:
        raise DataError(
            f"{_label(layer)} holds {found.size} different values, more than {MOST_CLASSES} "
            f"classes, so it may be continuous or interpolated. {remedy} Merge similar classes."
        )
    return [int(code) for code in found]


def _unknown_codes(layer: xr.DataArray, codes: Sequence[float], known: Sequence[int]) -> DataError:
    return DataError(
        f"{_label(layer)} holds {examples(codes)}, but the classes' codes are "
        f"{examples(known, MOST_CLASSES)}. If that is nodata, declare it with "
        "layer.rio.write_nodata(value) or replace it with NaN. Otherwise add it to the classes."
    )


def predictors(
    source: Raster, *, classes: Mapping[str, int] | None = None, neighbourhood: int = 5
) -> xr.Dataset:
    """The layers ``distance_to_NAME`` and ``count_of_NAME`` for each class of a map.

    A distance runs from a cell's centre to that of the nearest cell of the class, so it is 0
    inside the class. It is in the units of the CRS, or in km along the ellipsoid if those are
    degrees. A count is of the cells of the class in the square around a cell, without the cell
    itself. Nodata and places off the map belong to no class, so counts are lower beside them.

    Parameters
    ----------
    source
        A map of whole-number codes, as a file or a DataArray.
    classes
        ``{name: code}`` for every class. By default the codes are the names.
    neighbourhood
        The side of the square, in cells: an odd number.
    """
    layer = rasters.raster(source)
    legend, grid = Classes.of([layer], classes), Cells.of(layer)
    positions = legend.positions(layer)
    result = xr.Dataset(coords={axis: layer[axis].values for axis in ("y", "x")})
    for name in legend.predictor_names:
        attrs = {}
        if name.startswith(_COUNT):
            attrs["units"] = "cells"
        elif grid.crs:
            attrs["units"] = "km" if grid.geographic else grid.crs.axis_info[0].unit_name
        result[name] = (("y", "x"), derive(name, positions, legend, grid, neighbourhood), attrs)
    return projections.with_crs(result, grid.crs)


def derive(name: str, positions: Array, classes: Classes, grid: Cells, neighbourhood: int) -> Array:
    """One layer of `predictors` from `Classes.positions`, with NaN at nodata."""
    choose("predictor", name, classes.predictor_names)
    if whole_number("neighbourhood", neighbourhood, 3) % 2 == 0:
        raise DataError(
            f"neighbourhood must be odd to be centred on a cell. Use {neighbourhood + 1}."
        )
    counting = name.startswith(_COUNT)
    label = name.removeprefix(_COUNT if counting else _DISTANCE)
    # The whole lattice from the south-west, so that skipped or shuffled rows keep their places.
    own = np.ix_(grid.y.position, grid.x.position)
    members = np.zeros((grid.y.span, grid.x.span), bool)
    members[own] = positions == classes.position(label)
    if counting:
        values = _counts(members, neighbourhood)
    elif not members.any():
        raise DataError(
            f"The map has no cell of class {label!r}, so {name} is undefined. Leave that class "
            f"or that predictor out, or use {_COUNT}{label}."
        )
    elif grid.geographic:
        values = _kilometres(members, grid)
    else:
        values = ndimage.distance_transform_edt(~members, (grid.y.step, grid.x.step))
    result = np.asarray(values[own], float)
    result[positions < 0] = np.nan
    return result


def _counts(members: Array, neighbourhood: int) -> Array:
    total = members
    for _ in range(2):  # running sums cost the same for any neighbourhood
        side = min(neighbourhood, 2 * total.shape[1] + 1)
        running = np.pad(total, [(0, 0), (side // 2 + 1, side // 2)]).cumsum(1, dtype=np.int32)
        total = (running[:, side:] - running[:, :-side]).T
    return np.asarray(total - members)


def _kilometres(members: Array, grid: Cells) -> Array:
    assert grid.crs is not None
    globe, unit = grid.crs.get_geod(), grid.crs.axis_info[0].unit_conversion_factor
    assert globe is not None
    latitude = (grid.y.start + grid.y.step * np.arange(grid.y.span)) * unit
    latitude = np.clip(latitude, -np.pi / 2, np.pi / 2)
    normal = globe.a / np.sqrt(1 - globe.es * np.sin(latitude) ** 2)
    turn = distance_transform.turns(members, grid.x.step * unit)
    radius, height = normal * np.cos(latitude), normal * (1 - globe.es) * np.sin(latitude)
    chord, end = distance_transform.chords(turn, radius, height)
    metres = 2 * globe.a * np.arcsin(np.minimum(chord / (2 * globe.a), 1))
    rows, columns = np.nonzero(chord > _SHORT_CHORD)
    ends = end[rows, columns]
    metres[rows, columns] = globe.inv(
        np.zeros(rows.size), latitude[rows], turn[ends, columns], latitude[ends], radians=True
    )[2]
    return np.asarray(metres / 1000)
