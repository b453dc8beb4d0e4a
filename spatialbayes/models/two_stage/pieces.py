"""The area-pixel overlaps that a model can share totals among."""

from collections.abc import Sequence
from copy import copy

import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely
import xarray as xr

from spatialbayes.data import columns, validation
from spatialbayes.data.constructors.overlaps import Overlaps, intersect
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.geometry.lattice import Lattice
from spatialbayes.data.read import vectors
from spatialbayes.data.rows import AREAS, GRID, Rows
from spatialbayes.errors import DataError
from spatialbayes.numerics import Array, graphs

_NO_EXPOSURE = 1e-200  # a weight that stands for zero where logarithms are taken


class Pieces:
    """Overlaps whose pixel has every covariate, sorted by area and then by ``zone``.

    A piece's ``ground`` is its area in units of ``pixel_area``, by default the mean pixel's. Its
    ``weight`` is that, or its share of the pixel's exposure. A zone is an area or, given the shapes
    of a ``second`` layer, the part of an area in one of those or in none.
    """

    def __init__(
        self,
        data: xr.Dataset,
        covariates: Sequence[str],
        exposure: str | None = None,
        second: Array | None = None,
        pixel_area: float | None = None,
    ) -> None:
        overlaps = Overlaps.of(data)
        self.data, self.areas = data, Rows.over(data, AREAS)
        by_area = [name for name in covariates if columns.variable(data, name).dims == AREAS]
        by_pixel = [name for name in covariates if name not in by_area]
        cells = Rows(data, GRID, np.unique(overlaps.cell)).inside()
        needed = [*by_pixel, *filter(None, [exposure])]
        self.cells = cells.complete(needed, np.ones(len(cells), bool), "get no population")
        kept = np.flatnonzero(np.isin(overlaps.cell, self.cells.index))
        self.zone_area = np.arange(len(self.areas))
        self.zone, fraction = overlaps.area[kept], overlaps.fraction[kept]
        self._shapes: Array | None = None
        if second is not None:
            source, share = self._divide(second, overlaps.area[kept], overlaps.cell[kept])
            kept, fraction = kept[source], fraction[source] * share
        self.index, self.area = overlaps.index[kept], overlaps.area[kept]
        self.pixel = np.searchsorted(self.cells.index, overlaps.cell[kept])
        self.starts = np.searchsorted(self.area, np.arange(len(self.areas) + 1))
        if (empty := np.flatnonzero(np.diff(self.starts) == 0)).size:
            raise DataError(
                f"{empty.size} areas have no pixel with every covariate: "
                f"{self.areas.names(empty)}. "
                "Fill the layers there, or leave the areas out with data.drop_sel(area=...)."
            )
        self.table = {name: self.cells.column(name)[self.pixel] for name in by_pixel}
        for name in by_area:
            values = self.areas.column(name)
            if (gaps := np.flatnonzero(columns.is_missing(values))).size:
                raise DataError(
                    f"{name!r} is missing in areas {self.areas.names(gaps)}. Fill it in, or leave "
                    "them out with data.drop_sel(area=...)."
                )
            self.table[name] = values[self.area]
        ground = np.multiply(*Cells.of(data).steps()).ravel()[self.cells.index]
        self.pixel_area = pixel_area or float(ground.mean())
        self.weight = self.ground = fraction * ground[self.pixel] / self.pixel_area
        if exposure is not None:
            values = validation.numbers(self.cells.column(exposure), exposure, self.cells.names)
            remedy = "Set it to 0 where nobody is exposed."
            validation.refuse(values < 0, exposure, "negative", remedy, self.cells.names)
            self.weight = fraction * values[self.pixel]
        self.exposed, self.weight = self.weight > 0, np.maximum(self.weight, _NO_EXPOSURE)
        self.coverage = np.bincount(self.area, fraction) / overlaps.whole

    def _divide(self, second: Array, area: Array, cell: Array) -> tuple[Array, Array]:
        """Set the zones. By new piece, the overlap that it is part of, and its share of that."""
        first, grid = vectors.shapes_of(self.data), Cells.of(self.data)
        second = shapely.make_valid(second, method="structure", keep_collapsed=False)
        i, j = shapely.STRtree(second).query(first, "intersects")
        rest = [s.difference(shapely.union_all(second[j[i == k]])) for k, s in enumerate(first)]
        shapes = np.r_[shapely.intersection(first[i], second[j]), np.array(rest, object)]
        i, j = np.r_[i, self.zone_area], np.r_[j, np.full(len(first), -1)]
        share = shapely.area(shapes) / shapely.area(first)[i]
        if (crowded := np.flatnonzero(np.bincount(i, share) > 1.05)).size:
            raise DataError(
                "The polygons of also= overlap one another in the areas "
                f"{self.areas.names(crowded)}. Remove any that contain or repeat others."
            )
        real = [k for k in np.argsort(i, kind="stable") if share[k] > 1e-7]
        parts = pd.concat(intersect(shapes[k], grid).assign(area=i[k], zone=k) for k in real)
        whole = pd.DataFrame({"area": area, "cell": cell, "source": np.arange(len(area))})
        # A pixel that a neighbour won by majority still counts as covered.
        usable = parts[parts["cell"].isin(cell)]
        parts = parts.merge(whole, on=["area", "cell"])
        self.zone, used = pd.factorize(parts["zone"].to_numpy())
        self.zone_area, self.zone_second, self._shapes = i[used], j[used], shapes[used]
        source, fraction = parts["source"].to_numpy(), parts["fraction"].to_numpy()
        inside = np.bincount(j[usable["zone"]] + 1, usable["fraction"], len(second) + 1)[1:]
        self.second_coverage = inside * grid.x.step * grid.y.step / shapely.area(second)
        return source, fraction / np.bincount(source, fraction)[source]

    @property
    def zone_starts(self) -> Array:
        return np.searchsorted(self.zone, np.arange(len(self.zone_area) + 1))

    @property
    def zone_shapes(self) -> Array:
        return vectors.shapes_of(self.data) if self._shapes is None else self._shapes

    def same_as(self, other: "Pieces") -> bool:
        return other is self or (
            Cells.of(self.data).holds(other.data)
            and all(
                np.array_equal(*(getattr(p, n) for p in (self, other))) for n in ("index", "weight")
            )
        )

    def adjacency(self) -> sp.csr_array:
        """Between pieces in the same pixel or in touching ones."""
        pixels = Lattice(self.data, GRID, self.cells.index).adjacency()
        select = graphs.selector(self.pixel, len(self.cells))
        links = select @ (pixels + sp.eye_array(len(self.cells))) @ select.T
        return graphs.from_links(links)

    def merged(self, group: Array) -> tuple["Pieces", Array]:
        """With each area replaced by its group, and the order that the pieces then take."""
        result, order = copy(self), np.argsort(group[self.area], kind="stable")
        for name in ("index", "pixel", "ground", "weight", "exposed"):
            setattr(result, name, getattr(self, name)[order])
        result.area = result.zone = group[self.area][order]
        result.zone_area = np.arange(group.max() + 1)
        result.starts = result.zone_starts
        return result, order

    def __len__(self) -> int:
        return len(self.area)

    def names(self, pieces: Array) -> str:
        return self.cells.names(self.pixel[pieces])

    def by_pixel(self, values: Array) -> Array:
        return np.bincount(self.pixel, values, len(self.cells))


def overwritten(fitted: xr.Dataset, new: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """The fitted overlay with the values that ``new``, on the same cells and areas, holds."""
    changed = {}
    for name in names:
        dims = AREAS if columns.variable(fitted, name).dims == AREAS else GRID
        if dims == AREAS and columns.match(name, new.variables) is None:
            continue  # a grid alone leaves the areas as they were
        if dims == AREAS and "area" not in new.dims:
            raise DataError(
                f"{name!r} was fitted by area, but the new data have no areas. Drop it to keep the "
                "fitted values, or change it in fit.data and pass that."
            )
        old, rows = Rows.over(fitted, dims), Rows.over(new, dims)
        values, given = old.column(name), rows.column(name)
        if values.dtype != given.dtype:
            raise DataError(f"{name!r} must hold the same type, text or numbers, as in the fit.")
        node = rows.nodes(Lattice(fitted, dims, old.index))
        if dims == AREAS and (node < 0).any():
            raise DataError(
                f"The areas {rows.names(np.flatnonzero(node < 0))} were not in the fit. Use its "
                "ids, or pass the grid alone to keep the fitted totals."
            )
        usable = (node >= 0) & ~columns.is_missing(given)
        values[node[usable]] = given[usable]
        if name not in fitted.dims:
            changed[name] = (dims, values.reshape(old.shape))
    return fitted.assign(changed)
