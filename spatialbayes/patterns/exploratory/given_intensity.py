"""An intensity that the user supplies, to weight a summary and to simulate under."""

from collections.abc import Callable
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from spatialbayes.data import columns
from spatialbayes.data.geometry import cells, projections
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.pattern.point_pattern import Pattern, sample
from spatialbayes.data.read import rasters
from spatialbayes.errors import DataError, examples, warn
from spatialbayes.numerics import Array
from spatialbayes.patterns.estimators import masks
from spatialbayes.patterns.estimators.kernel_smoothing import centres

type Surface = Callable[[Array], Array]

_MOST_PROPOSALS = 2e7


class Trend:
    """An intensity for each type, or only ``values`` at the observed points.

    One surface for a marked pattern is the total, which the types share as they do the points.
    """

    def __init__(self, source: Any, pattern: Pattern) -> None:
        self.pattern, self.values = pattern, np.empty(0)
        self.surfaces: list[Surface] = []
        self._peak = 0.0
        if isinstance(source, str):
            source = pattern.data[columns.find(source, pattern.data.data_vars)]
        elif isinstance(source, PathLike):
            source = rasters.raster(source)
        layer = cells.standardise(source) if isinstance(source, xr.DataArray) else None
        if layer is not None and {"y", "x"} <= set(layer.dims):
            if pattern.mark in layer.dims:
                for name in pattern.types:
                    label = columns.find(name, layer[pattern.mark].values.tolist())
                    self.surfaces.append(self._raster(layer.sel({pattern.mark: label}, drop=True)))
            else:
                self.surfaces = self._shared(self._raster(layer))
        elif callable(source):
            self.surfaces = self._shared(lambda xy: _numbers(source(xy[:, 0], xy[:, 1]), len(xy)))
        else:
            self.values = _numbers(source, len(pattern.xy))
            if np.ndim(source) == 0:
                self.surfaces = self._shared(lambda xy: np.full(len(xy), float(source)))

    def _shared(self, total: Surface) -> list[Surface]:
        counts = np.bincount(self.pattern.marks, minlength=len(self.pattern.types) or 1)
        shares = counts / counts.sum() if counts.any() else np.full(len(counts), 1 / len(counts))

        def part(share: float) -> Surface:
            return lambda xy: share * total(xy)

        return [part(share) for share in shares]

    def _raster(self, source: xr.DataArray) -> Surface:
        layer = rasters.read(source, "intensity")
        grid, values = Cells.of(layer), layer.values
        if grid.crs is not None and grid.crs != projections.crs_of(self.pattern.data):
            raise DataError(
                "The intensity is in another CRS than the pattern, so its unit of area may differ. "
                "Convert it, and align it with sb.data.grid({'intensity': layer}, like=pattern)."
            )
        # A cell whose centre is outside the window is often blank, yet part of it is inside.
        blank = np.isnan(values)
        if blank.any() and not blank.all():
            inside = self.pattern.window.contains(centres(grid)).reshape(grid.shape)
            nearest = ndimage.distance_transform_edt(blank, None, False, True)
            values = np.where(inside, values, values[tuple(nearest)])
        self._peak += float(np.nanmax(values, initial=0))
        return lambda xy: sample(values, grid, xy)

    def _surface(self, xy: Array, kind: int | None) -> Array:
        parts = self.surfaces if kind is None else [self.surfaces[kind]]
        values = np.sum([surface(xy) for surface in parts], axis=0)
        if (bad := ~(np.isfinite(values) & (values >= 0))).any():
            x, y = xy[bad][0]
            raise DataError(
                f"The intensity is {values[bad][0]:g} at ({x:g}, {y:g}). It must be finite and not "
                "negative throughout the window. Fill its gaps, or shrink the window."
            )
        return np.asarray(values)

    def at(self, pattern: Pattern, rows: Array, kind: int | None) -> Array:
        """The intensity of one type, or of all, at some of the points."""
        values = self._surface(pattern.xy[rows], kind) if self.surfaces else self.values[rows]
        if (bad := ~(np.isfinite(values) & (values > 0))).any():
            raise DataError(
                f"The intensity must be positive at every point, but is {values[bad][0]:g} at "
                f"points {examples(rows[bad])}. Use a larger bandwidth or a fitted trend."
            )
        return values

    @cached_property
    def _on_lattice(self) -> Array:
        places = masks.query_locations(self.pattern.window)[0]
        return np.array([self._surface(places, kind) for kind in range(len(self.surfaces))])

    def lowest(self, kind: int | None) -> float:
        """The least value on a fine grid, or infinity if only the points' values are known."""
        if not self.surfaces:
            return np.inf
        values = self._on_lattice.sum(axis=0) if kind is None else self._on_lattice[kind]
        return float(values.min())

    def check_scale(self) -> None:
        """Catches a covariate, a density or another unit of area passed as an intensity."""
        count, area = len(self.pattern.xy), self.pattern.window.area
        if self.surfaces and count >= 10:
            expected = self._on_lattice.sum(axis=0).mean() * area
            if not count / 5 < expected < count * 5:
                warn(
                    f"The intensity implies {expected:.3g} points, but there are {count}. It "
                    "should be points per unit area, in the units of the pattern's coordinates."
                )

    def simulate(self, rng: np.random.Generator) -> Pattern:
        """A Poisson pattern, by thinning a uniform one."""
        window = self.pattern.window
        self._peak = self._peak or 1.2 * float(self._on_lattice.sum(axis=0).max())
        while True:
            if self._peak * window.area > _MOST_PROPOSALS:
                raise DataError(
                    f"The intensity reaches {self._peak:.3g}, too high to simulate over an area "
                    f"of {window.area:.3g}. Check its units, or smooth it more."
                )
            xy = window.uniform(rng.poisson(self._peak * window.area), rng)
            levels = np.cumsum([self._surface(xy, k) for k in range(len(self.surfaces))], axis=0)
            if levels.max(initial=0) <= self._peak * (1 + 1e-9):
                break
            self._peak = 1.2 * levels.max()  # a function peaked between the lattice's locations
        marks = np.sum(rng.uniform(0, self._peak, len(xy)) >= levels, axis=0)
        kept = marks < len(self.surfaces)
        return self.pattern.with_points(xy[kept], marks[kept])


def _numbers(values: Any, count: int) -> Array:
    try:
        return np.array(np.broadcast_to(np.asarray(values, dtype=float), count))
    except (TypeError, ValueError) as error:
        raise DataError(
            "intensity must be a layer or its name, a function of arrays x and y, or one number "
            f"for each of the {count} locations."
        ) from error
