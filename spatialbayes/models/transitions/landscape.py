"""The cells of a land-cover model: their starting classes, covariates, sample and blocks."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from spatialbayes.data import columns
from spatialbayes.data.derive.classes import Classes, derive
from spatialbayes.data.geometry import cells
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.geometry.lattice import Lattice
from spatialbayes.data.rows import GRID, Rows
from spatialbayes.errors import DataError, warn, whole_number
from spatialbayes.formula.designs import Design
from spatialbayes.formula.syntax import Formula
from spatialbayes.numerics import Array, graphs

_USUAL_BLOCKS = 1200


def class_map(data: xr.Dataset, name: str) -> xr.DataArray:
    layer = columns.variable(data, name)
    if set(layer.dims) != set(GRID):
        raise DataError(
            f"{name!r} must be a map of class codes on (y, x), but lies along {layer.dims}. Build "
            "the data with sb.data.grid; to fit a soft map, take its most likely class."
        )
    return layer.transpose(*GRID)


@dataclass(frozen=True)
class Start:
    """The cells of a starting map that have every covariate."""

    rows: Rows
    position: Array  # of each one's class
    table: dict[str, Array]

    def keep(self, mask: Array | slice) -> "Start":
        table = {name: values[mask] for name, values in self.table.items()}
        return Start(self.rows.keep(mask), self.position[mask], table)  # type: ignore[arg-type]

    def table_for(self, formula: Formula) -> dict[str, Array]:
        return {name: self.table[name] for name in formula.covariates}

    def design(self, formula: Formula) -> Design:
        design = Design(formula, self.table_for(formula), len(self.rows), self.rows.names)
        if not design.intercept:
            raise DataError("Each transition needs its intercept. Take the '0 +' or '- 1' out.")
        return design


class Landscape:
    def __init__(
        self,
        data: xr.Dataset,
        before: str,
        after: str,
        classes: Mapping[str, int] | None,
        neighbourhood: int,
        stride: int,
    ) -> None:
        self.data = data
        self.neighbourhood = neighbourhood
        self.stride = whole_number("stride", stride)
        self.before, self.after = (columns.find(name, data.variables) for name in (before, after))
        if self.before == self.after:
            raise DataError(f"before and after are both {before!r}. Name maps of two dates.")
        self.grid, maps = Cells.of(data), [class_map(data, n) for n in (self.before, self.after)]
        self.classes = Classes.of(maps, classes)
        self.earlier, self.later = (self.classes.positions(layer) for layer in maps)
        self.covariates: list[str] = []

    def formula(self, terms: str) -> Formula:
        """Reads the terms, and notes their covariates."""
        if not isinstance(terms, str):
            raise DataError(f"terms look like 's(elevation) + slope', not {terms!r}.")
        known = dict.fromkeys([*self.data.variables, *self.classes.predictor_names])
        formula = Formula(f"`{self.after}` ~ {terms.strip().removeprefix('~')}", known)
        if self.before in formula.covariates:
            raise DataError(
                f"Each class of {self.before!r} has a model of its own. Take it out of the terms."
            )
        for name in formula.covariates:
            if name not in self.covariates:
                self.covariates.append(name)
                self._refuse_name_clash(name)
        return formula

    @property
    def layers(self) -> list[str]:
        """The covariates that do not follow from the class map."""
        return [name for name in self.covariates if name not in self.classes.predictor_names]

    def _refuse_name_clash(self, name: str) -> None:
        if name in self.data.variables and name in self.classes.predictor_names:
            ours = derive(name, self.earlier, self.classes, self.grid, self.neighbourhood)
            theirs = self.data[name].transpose(*GRID).values
            if not np.allclose(ours[self.earlier >= 0], theirs[self.earlier >= 0], equal_nan=True):
                raise DataError(
                    f"{name!r} is computed from the starting map, but the data hold a different "
                    "layer of that name. Rename your layer to use it as a fixed covariate."
                )

    def _is_cut(self, data: xr.Dataset) -> bool:
        """Whether the data hold some of the fitted map's cells, but not all."""
        held = np.isin(np.flatnonzero(self.earlier >= 0), self.grid.find(data))
        return bool(held.any() and not held.all())

    def start(self, positions: Array, data: xr.Dataset, matter: Array, fate: str) -> Start:
        """``positions`` and ``matter`` are by cell; losing a cell that would matter warns."""
        flat, grid = positions.ravel(), Cells.of(data)
        derived = [name for name in self.covariates if name not in self.layers]
        ours, theirs = [(own.y.step, own.x.step) for own in (grid, self.grid)]
        if derived and (grid.crs != self.grid.crs or not np.allclose(ours, theirs, 0.01, 0)):
            raise DataError(
                f"{derived[0]!r} means something else on cells of another size or CRS. Bring the "
                "new data to the fitted cell size and CRS, as with sb.data.grid(..., like=...)."
            )
        if derived and data is not self.data and self._is_cut(data):
            warn(
                f"{derived[0]!r} is computed from the new cells alone, which are only part of the "
                "fitted map, so it differs near the cut. Predict the whole map, then crop."
            )
        cells.require_same_coordinates(self.data, data, self.layers)
        rows = Rows(data, GRID, np.flatnonzero(flat >= 0))
        rows = rows.complete(self.layers, matter.ravel()[rows.index], fate)
        table = rows.table(self.layers)
        for name in derived:
            layer = derive(name, positions, self.classes, grid, self.neighbourhood)
            table[name] = layer.ravel()[rows.index]
        return Start(rows, flat[rows.index], table)

    def fitted(self) -> tuple[Start, Array]:
        """The systematic sample, counted from the top left, and its later classes or -1."""
        down, across = self.grid.window
        chosen = (down % self.stride == 0) & (across % self.stride == 0)
        start = self.start(self.earlier, self.data, chosen & (self.later >= 0), "are left out")
        start = start.keep(chosen.ravel()[start.rows.index])
        return start, self.later.ravel()[start.rows.index]


class Blocks:
    """Squares of cells, counted from the top left, that share one value of a field."""

    def __init__(self, landscape: Landscape, side: int | bool) -> None:
        self._data, self._grid, valid = landscape.data, landscape.grid, landscape.earlier >= 0
        # With few sampled cells in a block, one cell would decide its effect and spoil LOO.
        least = 3 * landscape.stride
        if side is True:
            side = max(int(np.ceil(np.sqrt(valid.sum() / _USUAL_BLOCKS))), least + landscape.stride)
        self.side = whole_number("field, the side of a block in cells,", side, least)
        down, across = (axis // self.side for axis in self._grid.window)
        width = across.max() + 1
        self.labels = np.unique((down * width + across)[valid])
        lookup = np.full((down.max() + 1) * width, -1)
        lookup[self.labels] = np.arange(len(self.labels))
        self._node = np.append(lookup[down * width + across].ravel(), -1)
        corner = self._grid.transform
        centres = {
            "y": corner.f + corner.e * self.side * (np.arange(down.max() + 1) + 0.5),
            "x": corner.c + corner.a * self.side * (np.arange(width) + 0.5),
        }
        self.lattice = Lattice(xr.Dataset(coords=centres), GRID, self.labels)
        self.adjacency = graphs.rook(*np.divmod(self.labels, width))
        if not self.adjacency.nnz:
            raise DataError(f"No two blocks of {self.side} cells touch. Use a smaller field=.")

    def nodes(self, rows: Rows) -> Array:
        """The block of each row, or -1."""
        same = rows.data is self._data
        return self._node[rows.index if same else self._grid.find(rows.data).ravel()[rows.index]]
