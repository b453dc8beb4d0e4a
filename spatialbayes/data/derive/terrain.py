"""The shape of the ground: slope, aspect, curvature and wetness from elevation."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from spatialbayes.data.derive import drainage
from spatialbayes.data.geometry import georeference
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.read import rasters
from spatialbayes.data.read.rasters import Raster
from spatialbayes.errors import DataError, choose, warn
from spatialbayes.numerics import Array

_CORNERS = ((1, 1), (1, -1), (-1, 1), (-1, -1))
_FLAT = 1e-12  # a smaller gradient is rounding error, and its direction means nothing
_LEAST_GRADIENT = 1e-3


def _metres(layer: xr.DataArray, grid: Cells) -> float:
    """Metres in a unit of height: by the layer's units, or else its CRS's vertical axis."""
    if grid.crs is None:
        return 1.0
    if stated := georeference.height_unit(layer, grid.crs):
        _warn_if_converted(layer, stated)
        return stated
    axes = grid.crs.axis_info
    if grid.crs.is_projected and axes[0].unit_conversion_factor != 1:
        warn(
            f"The CRS's unit is the {axes[0].unit_name}, but the heights state none and are taken "
            "as metres. Say which with sb.data.raster(source).assign_attrs(units='ft') or 'm'."
        )
    return 1.0


def _warn_if_converted(layer: xr.DataArray, unit: float) -> None:
    """Heights look converted if, taken as metres, their peak is nearer to the one read."""
    read, now = layer.attrs.get(georeference.PEAK), georeference.peak(layer)
    if read and now and abs(np.log(now / read)) < abs(np.log(now * unit / read)):
        warn(
            f"The heights are taken in their stated unit of {unit:.4g} m, but they reached "
            f"{read / unit:.4g} when read and reach {now:.4g} now. If you converted them to "
            "metres, add .assign_attrs(units='m'), since arithmetic keeps the old unit. If you "
            f"only cropped or shifted them, delete attrs[{georeference.PEAK!r}]."
        )


@dataclass(frozen=True)
class _Surface:
    """Heights and cell sizes north up, so that no result depends on the layer's layout."""

    layer: xr.DataArray
    grid: Cells
    values: Array
    height: Array
    width: Array
    shear: Array

    @classmethod
    def of(cls, elevation: Raster) -> "_Surface":
        layer = rasters.raster(elevation)
        if infinite := np.isinf(layer.values).sum():
            raise DataError(f"The elevation is infinite in {infinite} cells. Set those to NaN.")
        grid = Cells.of(layer)
        heights = layer.values * _metres(layer, grid)
        return cls(layer, grid, *map(grid.north_up, (heights, *grid.steps(), grid.shear())))

    def rise(self, down: int, right: int) -> Array:
        """How much higher the cell at that offset is; NaN if it is missing."""
        rows, across = self.values.shape
        padded = np.pad(self.values, 2, constant_values=np.nan)
        return np.asarray(padded[2 + down :, 2 + right :][:rows, :across] - self.values)

    def gradient(self) -> tuple[Array, Array]:
        """Horn's rise per unit of length towards the east and towards the south."""

        def mirrored(down: int, right: int) -> Array:
            ahead = self.rise(down, right)
            return np.where(np.isnan(ahead), -self.rise(-down, -right), ahead)

        sides = {s: np.nan_to_num(mirrored(*s)) for s in ((0, 1), (0, -1), (1, 0), (-1, 0))}
        east, south = 2 * (sides[0, 1] - sides[0, -1]), 2 * (sides[1, 0] - sides[-1, 0])
        for down, right in _CORNERS:
            corner = mirrored(down, right)
            corner = np.where(np.isnan(corner), sides[down, 0] + sides[0, right], corner)
            east, south = east + right * corner, south + down * corner
        east = east / (8 * self.width)
        return east, south / (8 * self.height) + self.shear * east

    def second_difference(self, down: int, right: int) -> Array:
        """The second difference along an axis, one-sided at the edge of the data."""
        central = self.rise(down, right) + self.rise(-down, -right)
        for s in (1, -1):
            sided = self.rise(2 * s * down, 2 * s * right) - 2 * self.rise(s * down, s * right)
            central = np.where(np.isnan(central), sided, central)
        return np.nan_to_num(central)

    def mixed_difference(self) -> Array:
        """The mixed difference, averaged over the quadrants that have data."""
        total, count = np.zeros(self.values.shape), np.zeros(self.values.shape)
        for down, right in _CORNERS:
            mixed = self.rise(down, right) - self.rise(down, 0) - self.rise(0, right)
            total += down * right * np.nan_to_num(mixed)
            count += ~np.isnan(mixed)
        return np.asarray(total / np.maximum(count, 1))

    def result(self, values: Array, name: str, **attrs: str) -> xr.DataArray:
        masked = np.where(np.isnan(self.values), np.nan, values)
        result = self.layer.copy(data=masked[self.grid.window]).rename(name)
        result.attrs = attrs
        return result


def slope(elevation: Raster) -> xr.DataArray:
    """Slope in degrees by Horn's method, from heights in their stated unit, or else metres.

    At the edge of the data, missing neighbours are extrapolated through the cell from the
    opposite side, so a plane has the same slope everywhere and no cell is lost.
    """
    surface = _Surface.of(elevation)
    degrees = np.degrees(np.arctan(np.hypot(*surface.gradient())))
    return surface.result(degrees, "slope", units="degrees")


def southness(elevation: Raster) -> xr.DataArray:
    """Aspect relative to south: the cosine of the aspect less 180 degrees.

    It is 1 where the ground faces south, -1 where it faces north, and 0 where it faces east or
    west or is flat. South is towards lower y, and the gradient is that of `slope`.
    """
    surface = _Surface.of(elevation)
    east, south = surface.gradient()
    steepness = np.hypot(east, south)
    return surface.result(-south / np.where(steepness > _FLAT, steepness, np.inf), "southness")


def curvature(elevation: Raster, kind: str = "plan") -> xr.DataArray:
    """Minus the second derivative of elevation, per metre (without a CRS: per plane unit).

    It is positive on convex ground, such as spurs and crests, and negative in hollows.

    Parameters
    ----------
    kind
        ``"plan"`` is along the contour, ``"profile"`` is down the slope, and ``"total"`` is their
        sum. Where the ground is level and has neither direction, each is half of the total.
    """
    choose("kind", kind, ("plan", "profile", "total"))
    surface = _Surface.of(elevation)
    xx = surface.second_difference(0, 1) / surface.width**2
    yy = surface.second_difference(1, 0) / surface.height**2
    xy = surface.mixed_difference() / (surface.width * surface.height)
    yy, xy = yy + surface.shear * (2 * xy + surface.shear * xx), xy + surface.shear * xx
    second = xx + yy
    if kind != "total":
        east, south = surface.gradient()
        x, y = (east, south) if kind == "profile" else (-south, east)
        square = x**2 + y**2
        along = (xx * x**2 + 2 * xy * x * y + yy * y**2) / np.maximum(square, _FLAT**2)
        second = np.where(square > _FLAT**2, along, second / 2)
    units = {"units": "1/m"} if surface.grid.crs else {}
    return surface.result(-second, f"{kind}_curvature", **units)


def wetness(elevation: Raster) -> xr.DataArray:
    """The topographic wetness index, ``ln(specific catchment area / tan(slope))``.

    Depressions are filled and flats drained, then each cell sends its water to the steepest of
    its eight neighbours. Nodata and the edge of the map are outlets. The specific catchment area
    is the area that drains through a cell, its own included, per metre across the flow. The slope
    is Horn's on the filled surface, with a tangent of at least 0.001.
    """
    surface = _Surface.of(elevation)
    filled, order = drainage.fill(surface.values)
    receiver, length = drainage.receivers(filled, surface.height, surface.width)
    area = surface.height * surface.width
    # Parallel flow lines lie area / length apart, whatever the direction and the cells' shape.
    specific = drainage.accumulate(area, receiver, order) * length / area
    steepness = np.maximum(np.hypot(*replace(surface, values=filled).gradient()), _LEAST_GRADIENT)
    return surface.result(np.log(specific / steepness), "wetness")
