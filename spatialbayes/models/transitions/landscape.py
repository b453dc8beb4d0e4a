"""The cells of a land-cover model: their starting classes, covariates, sample and blocks."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from spatialbayes.data import columns
from spatialbayes.data.derive.classes import derive
from spatialbayes.data.geometry import cells
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.geometry.lattice import Lattice
from spatialbayes.data.rows import GRID, Rows
from spatialbayes.errors import DataError, warn, whole_number
from spatialbayes.formula.designs import Design
from spatialbayes.formula.syntax import Formula
from spatialbayes.models.transitions import soft_maps
from spatialbayes.numerics import Array, graphs

_USUAL_BLOCKS = 1200


def class_map(data: xr.Dataset, name: str) -> xr.DataArray:
    layer = columns.variable(data, name)
    if set(layer.dims) - {"class"} != set(GRID):
        raise DataError(
            f"{name!r} must be a map of class codes on (y, x), or of probabilities on (class, y, "
            f"x), but lies along {layer.dims}. Build the data with sb.data.grid."
        )
    return layer.transpose(..., *GRID)


@dataclass(frozen=True)
class Start:
    """The cells of a starting map that have every covariate."""

    rows: Rows
    position: Array  # of each one's class
    table: dict[str, Array]
    chances: Array | None = None  # of each class in a soft map, whose likeliest is `position`

    def keep(self, mask: Array | slice) -> "Start":
        table = {name: values[mask] for name, values in self.table.items()}
        chances = None if self.chances is None else self.chances[mask]
        return Start(self.rows.keep(mask), self.position[mask], table, chances)  # type: ignore[arg-type]

    def given(self, position: int) -> "Start":
        """With this class in every cell that may have it, and -1 in the rest."""
        may = self.position == position if self.chances is None else self.chances[:, position] > 0
        return Start(self.rows, np.where(may, position, -1), self.table)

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
        self.classes = soft_maps.legend(maps, classes)
        self.maps = [self.read(data, name) for name in (self.before, self.after)]
        self.soft = any(values.ndim == 3 for values in self.maps)
        self.earlier, self.later = map(soft_maps.likeliest, self.maps)
        self.covariates: list[str] = []

    def read(self, data: xr.Dataset, name: str) -> Array:
        """`Classes.positions`, or probabilities along a last axis if any cell is uncertain."""
        layer = class_map(data, name)
        if not soft_maps.is_soft(layer):
            return self.classes.positions(layer)
        values = soft_maps.probabilities(layer, self.classes, name, lambda one: one.values)
        return soft_maps.hard_if_certain(values)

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

    def start(self, cover: Array, data: xr.Dataset, matter: Array, fate: str) -> Start:
        """``cover`` is as from `read`. Losing a cell that would ``matter`` warns."""
        positions = soft_maps.likeliest(cover)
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
            if cover.ndim == 3:
                layer = self._soft_predictor(name, cover, grid)
            table[name] = layer.ravel()[rows.index]
        chances = cover.reshape(len(flat), -1)[rows.index] if cover.ndim == 3 else None
        return Start(rows, flat[rows.index], table, chances)

    def _soft_predictor(self, name: str, cover: Array, grid: Cells) -> Array:
        if not name.startswith("count_of_"):
            raise DataError(
                f"{name!r} is undefined where the starting map is uncertain. Use count_of_NAME, "
                "which is then the expected count, or start from a map of classes."
            )
        own = cover[..., self.classes.position(name.removeprefix("count_of_"))]
        return soft_maps.expected_count(own, grid, self.neighbourhood)

    def fitted(self) -> tuple[Start, Array]:
        """The systematic sample, counted from the top left, and its later classes or -1."""
        down, across = self.grid.window
        chosen = (down % self.stride == 0) & (across % self.stride == 0)
        start = self.start(self.maps[0], self.data, chosen & (self.later >= 0), "are left out")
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
