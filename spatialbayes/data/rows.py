"""The observations of a Dataset, flattened to rows that each know their place."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from spatialbayes.data import columns
from spatialbayes.data.geometry import lattice, projections
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.geometry.lattice import Lattice
from spatialbayes.errors import DataError, examples, warn
from spatialbayes.numerics import Array

GRID, AREAS, SITES = ("y", "x"), ("area",), ("site",)


def flat_values(values: xr.DataArray, name: str) -> Array:
    """Floats with NaN, or text with None, in one dimension."""
    flat = values.values.ravel()
    if flat.dtype.kind in "biuf":
        return flat.astype(float)
    if flat.dtype.kind in "mM":
        raise DataError(f"{name!r} holds dates. Turn them into numbers, such as years.")
    ranked = flat.dtype.kind == "O" and any(isinstance(value, columns.Level) for value in flat)
    texts = flat if ranked else flat.astype(str).astype(object)
    return np.where(columns.is_missing(flat), None, texts)  # type: ignore[call-overload]


@dataclass(frozen=True)
class Rows:
    """Some positions of the array that has these dimensions."""

    data: xr.Dataset
    dims: tuple[str, ...]
    index: Array

    @classmethod
    def over(cls, data: xr.Dataset, dims: Sequence[str]) -> "Rows":
        return cls(data, tuple(dims), np.arange(np.prod([data.sizes[dim] for dim in dims])))

    @classmethod
    def of(cls, data: xr.Dataset, name: str) -> "Rows":
        """Every position of a response."""
        values = columns.variable(data, name)
        rows = cls._spanning(data, set(map(str, values.dims)))
        joined = {"row", "area"} <= set(values.dims)
        for dim in rows.dims if joined else rows.dims[: -len(rows.place_dims)]:
            if values.dtype.kind in "iuf" and values.sizes[dim] > 1 and values.max() > values.min():
                varies = (values.max(dim) > values.min(dim)).any()
                if not varies and (values.count(dim) > 1).any():
                    raise DataError(
                        f"{name!r} repeats itself along {dim!r}, so each observation would count "
                        f"several times. Dataset.where spreads variables like this; select one "
                        f"{dim}, or mask only the variables that need it."
                    )
        return rows

    def alike(self, new: xr.Dataset, names: Iterable[str], places_only: bool = False) -> "Rows":
        """The rows of new data that has these variables, laid out like ours as far as it can be."""
        spanned = {str(dim) for name in names for dim in columns.variable(new, name).dims}
        ours = self.place_dims if places_only else (*self.place_dims, *self.dims)
        spanned |= {dim for dim in ours if dim in new.dims}
        if not spanned & {*GRID, *AREAS, *SITES, "row"}:  # points and grids predict each other
            spanned |= {dim for dim in (SITES if "site" in new.dims else GRID) if dim in new.dims}
        return self._spanning(new, spanned).inside()

    @classmethod
    def _spanning(cls, data: xr.Dataset, spanned: set[str]) -> "Rows":
        place: tuple[str, ...]
        if spanned & set(GRID):
            place = GRID
        elif "row" in spanned and "row_area" in data.coords:
            place, spanned = ("row",), spanned - {"area"}
        elif "area" in spanned:
            place = AREAS
        elif "site" in spanned:
            place = SITES
        else:
            raise DataError(
                f"Expected data at points, on areas or on a (y, x) grid, but the dimensions are "
                f"{sorted(spanned)}. Build the Dataset with sb.data.points, areas or grid."
            )
        return cls.over(data, [*sorted(spanned - set(place)), *place])

    def __len__(self) -> int:
        return len(self.index)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.sizes[dim] for dim in self.dims)

    @property
    def place_dims(self) -> tuple[str, ...]:
        return GRID if self.dims[-2:] == GRID else SITES if self.dims[-1] == "site" else AREAS

    @cached_property
    def places(self) -> Array:
        """The flat position of each row's area or cell, or -1 if its area was taken out."""
        if self.dims[-1] == "row":
            return self._area_of_row[self.index % self.shape[-1]]
        return self.index % int(np.prod(self.shape[-len(self.place_dims) :]))

    @cached_property
    def _area_of_row(self) -> Array:
        named = columns.labels(self.data["row_area"].values)
        return np.asarray(lattice.area_labels(self.data).get_indexer(named))

    @property
    def labels(self) -> Array:
        """The ids of areas or sites if each has one row, else flat positions."""
        if self.dims in (AREAS, SITES) and self.data.get_index(self.dims[0]).is_unique:
            return self.data[self.dims[0]].values[self.index]
        return self.index

    def lattice(self) -> Lattice:
        """All areas, since each links its neighbours; or the cells that hold a row."""
        if self.place_dims == SITES:
            raise DataError(
                "This needs areas or a grid, since points have no borders to share. For points, "
                "use sb.models.kriging, or glmm with a covariance such as field='exponential'."
            )
        if self.place_dims == AREAS:
            return Lattice(self.data, AREAS, np.arange(self.data.sizes["area"]))
        return Lattice(self.data, GRID, np.unique(self.places))

    def keep(self, mask: Array) -> "Rows":
        return replace(self, index=self.index[mask])

    def column(self, name: str) -> Array:
        """A variable's value at each row."""
        return flat_values(self._spread(name), name)[self.index]

    def times(self, name: str) -> Array:
        """Like `column`, but it may hold dates."""
        values = self._spread(name)
        flat = values.values.ravel() if values.dtype.kind == "M" else flat_values(values, name)
        return np.asarray(flat[self.index])

    def _spread(self, name: str) -> xr.DataArray:
        values = columns.variable(self.data, name)
        if self.dims[-1] == "row" and "area" in values.dims:
            values = values.isel(area=xr.DataArray(self._area_of_row, dims="row"))
        if not set(values.dims) <= set(self.dims):
            raise DataError(
                f"{name!r} varies along {values.dims}, but it is needed along {self.dims}. "
                "Summarise it to those dimensions, or use another variable."
            )
        return xr.DataArray(values.variable.set_dims(dict(zip(self.dims, self.shape, strict=True))))

    def raw(self, name: str) -> Array:
        """A coordinate's value at each row, in its own dtype."""
        sizes = dict(zip(self.dims, self.shape, strict=True))
        return np.asarray(self.data[name].variable.set_dims(sizes).values.ravel()[self.index])

    def table(self, names: Iterable[str]) -> dict[str, Array]:
        """Covariates for a formula."""
        found = {name: self.data[columns.find(name, self.data.variables)] for name in names}
        return {name: columns.as_typed(self.column(name), found[name]) for name in found}

    def inside(self) -> "Rows":
        """Without cells that are nodata in every layer, and rows of areas that were taken out."""
        if self.place_dims != GRID:
            return self.keep(self.places >= 0)
        layers = [
            columns.variable(self.data, str(name), check=False)
            for name, layer in self.data.data_vars.items()
            if set(GRID) <= set(layer.dims)
        ]
        filled = [
            layer.notnull().any(set(layer.dims) - set(GRID)).transpose(*GRID).values.ravel()
            for layer in layers
            if set(GRID) <= set(layer.dims)
        ]
        return self.keep(np.any(filled, axis=0)[self.places]) if filled else self

    def complete(self, names: Sequence[str], matter: Array, fate: str) -> "Rows":
        """The rows that have all these variables. Losing one that would ``matter`` warns."""
        missing = {name: columns.is_missing(self.times(name)) for name in names}
        lost = np.any([np.zeros(len(self), bool), *missing.values()], axis=0)
        if (lost & matter).any():
            counts = {name: int(np.sum(gaps & matter)) for name, gaps in missing.items()}
            warn(
                f"{np.sum(lost & matter)} of {matter.sum()} {self.noun} lack a covariate and "
                f"{fate} ({', '.join(f'{name}: {n}' for name, n in counts.items() if n)}), such "
                f"as {self.names(np.flatnonzero(lost & matter))}. Fill them in to keep them."
            )
        return self.keep(~lost)

    @property
    def noun(self) -> str:
        return {GRID: "cells", AREAS: "areas", SITES: "sites"}.get(self.dims, "rows")

    def names(self, rows: Array) -> str:
        """The first few of these rows, as a user would look them up."""
        if self.place_dims == SITES:
            return examples(f"site {s}" for s in self.data["site"].values[self.places[rows[:6]]])
        if self.dims[-1] == "row":
            first = rows[:6]
            areas = self.data["area"].values[self.places[first]]
            numbers = self.data["row"].values[self.index[first] % self.shape[-1]]
            return examples(f"row {n} in {a}" for n, a in zip(numbers, areas, strict=True))
        return Lattice(self.data, self.place_dims, self.places).names(rows)

    def nodes(self, fitted: Lattice) -> Array:
        """The node of a fitted lattice at each row's place, or -1."""
        if self.place_dims != fitted.dims:
            raise DataError(f"The fit is on {fitted.dims}, so the new data must be too.")
        if fitted.dims == GRID:
            positions = Cells.of(fitted.data).find(self.data).ravel()
        else:
            positions = lattice.area_labels(fitted.data).get_indexer(lattice.area_labels(self.data))
        return fitted.node_at(positions[self.places])

    def spread(self, values: Array, extra: tuple[str, ...] = ()) -> xr.DataArray:
        """Values by row, after any ``extra`` dimensions, on the full layout with NaN elsewhere."""
        full = np.full((*values.shape[:-1], int(np.prod(self.shape))), np.nan)
        full[..., self.index] = values
        layout = lattice.layout_of(self.data, self.dims)
        full = full.reshape(values.shape[:-1] + self.shape)
        result = xr.DataArray(full, layout.coords, extra + self.dims)
        return projections.with_crs(result, projections.crs_of(layout))

    def replaced(self, name: str, values: Array) -> xr.DataArray:
        """A variable with these values at the rows, missing elsewhere, in its own axis order."""
        order = [dim for dim in self.data[name].dims if dim in self.dims]
        spread = self.spread(values).transpose(*order, ...)
        return xr.DataArray(spread.variable, attrs=self.data[name].attrs)
