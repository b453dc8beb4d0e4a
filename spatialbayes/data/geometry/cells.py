"""The geometry of a regular grid, read from its coordinates."""

from dataclasses import dataclass

import numpy as np
import pyproj
import xarray as xr
from affine import Affine

from spatialbayes.data.geometry import projections
from spatialbayes.errors import DataError, examples
from spatialbayes.numerics import Array

_NAMES = {
    "y": ("y", "lat", "latitude", "northing"),
    "x": ("x", "lon", "long", "longitude", "easting"),
}
# Coordinates stored in single precision or rounded in a table are off by about this much.
_TOLERANCE = 0.02
MOST_CELLS = 100_000_000  # 800 MB a layer, of which reading and aligning make several copies


def require_room(count: float, what: str, remedy: str | None = None) -> None:
    """Refuse a grid before it is allocated."""
    if count > MOST_CELLS:
        remedy = remedy or (
            "Crop it or use larger cells (gdalwarp -te, -tr). To predict on all of it, open it "
            "with chunks=, as in rioxarray.open_rasterio(path, chunks=True)."
        )
        raise DataError(
            f"{what} has {count:,.0f} cells, above the limit of {MOST_CELLS:,} in memory. {remedy}"
        )


def standardise[T: (xr.Dataset, xr.DataArray)](data: T) -> T:
    """Name the grid's dimensions y and x and drop a single band. Other data pass unchanged."""
    found = {
        axis: next((dim for dim in data.dims if str(dim).lower() in names), None)
        for axis, names in _NAMES.items()
    }
    if None in found.values():
        return data
    crs = projections.crs_of(data)
    if crs is None and str(found["y"]).lower().startswith("lat"):
        crs = pyproj.CRS("EPSG:4326")
    if data.sizes.get("band") == 1:
        data = data.squeeze("band", drop=True)
    renamed = {old: new for new, old in found.items() if old != new}
    held = {*data.coords, *(data.data_vars if isinstance(data, xr.Dataset) else ())}
    if taken := held & set(renamed.values()):
        raise DataError(f"{examples(sorted(taken))} is needed for the grid's axes. Rename it.")
    data = data.rename(renamed)
    # Formulas may still use the user's names for the axes.
    data = data.assign_coords({old: (new, data[new].values) for old, new in renamed.items()})
    bare = {axis: np.arange(data.sizes[axis]) for axis in found if axis not in data.coords}
    return projections.with_crs(data.assign_coords(bare), crs)


def axes_of(data: xr.Dataset) -> dict[str, str]:
    """The user's name for each axis of a grid, in the order that their layers have them."""
    layers = [layer.dims for layer in data.data_vars.values()]
    for dims in [*layers, tuple(data.dims)]:
        axes = {
            axis: str(d) for d in dims for axis, names in _NAMES.items() if str(d).lower() in names
        }
        if len(axes) == 2:
            return axes
    return {}


def like(data: xr.Dataset, axes: dict[str, str]) -> xr.Dataset:
    """Undo ``standardise``: a grid's axes as the user named and ordered them."""
    if not axes or not set(axes) <= set(data.dims):
        return data
    renamed = {old: new for old, new in axes.items() if old != new}
    ordered = data.transpose(..., *axes)
    return ordered.drop_vars(list(renamed.values()), errors="ignore").rename(renamed)


def require_same_coordinates(fitted: xr.Dataset, new: xr.Dataset, covariates: list[str]) -> None:
    """A coordinate used as a covariate means something else in another CRS."""
    used = [name for name in covariates if name in fitted.coords and _is_axis(fitted[name])]
    if used and projections.crs_of(fitted) != projections.crs_of(new):
        raise DataError(
            f"The formula uses the coordinates {examples(used)}, so the new data must be in the "
            "CRS of the fit. Reproject them, for example with sb.data.grid(new, like=fit.data)."
        )


def _is_axis(coordinate: xr.DataArray) -> bool:
    marked = coordinate.attrs.get("axis") in ("X", "Y") or coordinate.name in ("x", "y")
    return marked or coordinate.dims in (("x",), ("y",))


@dataclass(frozen=True)
class Axis:
    """Cell centres at ``start + step * position``. Positions may be in any order or skip cells."""

    start: float
    step: float
    position: Array

    @classmethod
    def of(cls, centres: Array, name: str, lone_step: float = 1.0) -> "Axis":
        if centres.dtype.kind not in "iuf" or not np.isfinite(centres).all() or not centres.size:
            raise DataError(f"The {name} coordinates must be finite numbers. Check that column.")
        centres = centres.astype(float)
        start, gaps = centres.min(), np.diff(np.sort(centres))
        if not gaps.size:
            return cls(start, lone_step, np.zeros(1, int))
        if gaps.min() > 0:
            step = np.ptp(centres) / np.round(gaps / np.mean(gaps[gaps < 1.5 * gaps.min()])).sum()
            position = np.round((centres - start) / step).astype(int)
            on_lattice = np.abs(centres - start - step * position).max() < _TOLERANCE * step
            if on_lattice and position.max() < 100 * len(centres):
                return cls(start, step, position)
            if on_lattice:
                raise DataError(
                    f"The {name} coordinates run from {start:g} to {centres.max():g} in steps of "
                    f"{step:g}, but over 99% of those steps are empty. Correct any stray "
                    "coordinate, or read scattered places with sb.data.points."
                )
        raise DataError(
            f"The {name} coordinates are not evenly spaced (steps from {gaps.min():g} to "
            f"{gaps.max():g}), so they are not a grid. Resample the data to a regular grid."
        )

    @property
    def centres(self) -> Array:
        return np.asarray(self.start + self.step * self.position)

    @property
    def span(self) -> int:
        return int(self.position.max()) + 1

    def locate(self, values: Array) -> Array:
        """Index of the cell that holds each value, or -1."""
        lookup = np.full(self.span + 1, -1)
        lookup[self.position] = np.arange(len(self.position))
        steps = np.floor(np.nan_to_num((values - self.start) / self.step + 0.5, nan=-1.0))
        return np.asarray(lookup[np.clip(steps, -1, self.span).astype(int)])

    def coincides(self, other: "Axis") -> bool:
        """Whether the other's cells are cells of this lattice, within its extent or not."""
        steps = (other.centres - self.start) / self.step
        adjacent = len(steps) == 1 or abs(other.step / self.step - 1) < _TOLERANCE
        return bool(adjacent and np.abs(steps - np.round(steps)).max() < _TOLERANCE)


@dataclass(frozen=True)
class Cells:
    y: Axis
    x: Axis
    crs: pyproj.CRS | None

    @classmethod
    def of(cls, data: xr.Dataset | xr.DataArray) -> "Cells":
        if not {"y", "x"} <= set(data.dims):
            raise DataError(
                f"Expected a grid with dimensions (y, x), but got {tuple(data.dims)}. "
                "Build one with sb.data.grid."
            )
        crs, x, y = projections.crs_of(data), data["x"].values, data["y"].values
        if crs is not None and crs.is_geographic:
            if np.abs(y).max() > 90:
                raise DataError(
                    f"The CRS is in degrees but y reaches {np.abs(y).max():g}. Set the right CRS, "
                    "and check that x is longitude and y latitude."
                )
            x = np.unwrap(x, period=360)
        across = Axis.of(x, "x", Axis.of(y, "y").step)
        return cls(Axis.of(y, "y", across.step), across, crs)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y.position), len(self.x.position)

    @property
    def geographic(self) -> bool:
        return self.crs is not None and self.crs.is_geographic

    @property
    def middle(self) -> float:
        return float(self.x.centres.mean())

    @property
    def transform(self) -> Affine:
        """Georeferencing of the array that ``north_up`` returns."""
        top = self.y.centres.max() + self.y.step / 2
        return Affine(self.x.step, 0, self.x.start - self.x.step / 2, 0, -self.y.step, top)

    @property
    def window(self) -> tuple[Array, Array]:
        """Index that takes this grid's own layout out of a north-up array."""
        return (self.y.span - 1 - self.y.position)[:, None], self.x.position[None, :]

    def north_up(self, values: Array) -> Array:
        """Values on the full lattice, top row first, with NaN in skipped rows and columns."""
        require_room(self.y.span * self.x.span, "The rectangle around the grid")
        full = np.full((self.y.span, self.x.span), np.nan)
        full[self.window] = values
        return full

    def coincides(self, other: "Cells") -> bool:
        return self.crs == other.crs and self.y.coincides(other.y) and self.x.coincides(other.x)

    def holds(self, data: xr.Dataset) -> bool:
        """Whether the data are some of this lattice's own cells, however sparse, not a new grid."""
        if projections.crs_of(data) != self.crs or not {"y", "x"} <= set(data.dims):
            return False
        x = data["x"].values.astype(float)
        x = projections.near_longitude(x, self.middle) if self.geographic else x
        strided = []
        for axis, values in ((self.y, data["y"].values), (self.x, x)):
            steps = (np.sort(values) - axis.start) / axis.step
            if not np.abs(steps - np.round(steps)).max() < _TOLERANCE:
                return False
            gaps = np.unique(np.diff(np.round(steps)))
            strided.append(len(steps) > 2 and len(gaps) == 1 and gaps[0] > 1)
        return not all(strided)  # evenly spaced further apart, they are larger cells

    def find(self, data: xr.Dataset | xr.DataArray) -> Array:
        """Flat index of the cell that holds each of the data's cell centres, or -1."""
        return self._at(data["x"].values, data["y"].values, projections.crs_of(data))

    def locate(self, other: "Cells") -> Array:
        return self._at(other.x.centres, other.y.centres, other.crs)

    def _at(self, x: Array, y: Array, crs: pyproj.CRS | None) -> Array:
        projections.require_both_or_neither(self.crs, crs, ("the fitted grid", "the new grid"))
        x, y = np.meshgrid(x, y)
        if self.crs != crs:
            x, y = pyproj.Transformer.from_crs(crs, self.crs, always_xy=True).transform(x, y)
        if self.geographic:
            x = projections.near_longitude(x, self.middle)
        rows, columns = self.y.locate(y), self.x.locate(x)
        return np.where((rows < 0) | (columns < 0), -1, rows * self.shape[1] + columns)

    def steps(self) -> tuple[Array, Array]:
        """Height and width of each cell on the ground: metres, or plane units without a CRS."""
        height, width = np.full(self.shape, self.y.step), np.full(self.shape, self.x.step)
        if self.crs is None or not (self.crs.is_geographic or self.crs.is_projected):
            return height, width
        unit = self.crs.axis_info[0].unit_conversion_factor  # to metres or radians
        if self.geographic:
            globe = self.crs.get_geod()
            assert globe is not None
            latitude = self.y.centres[:, None] * unit
            normal = globe.a / np.sqrt(1 - globe.es * np.sin(latitude) ** 2)
            meridian = normal**3 * (1 - globe.es) / globe.a**2
            return height * unit * meridian, width * unit * normal * np.cos(latitude)
        scale = self._map_scale()
        return height * unit / scale, width * unit / scale

    def _map_scale(self) -> Array | float:
        """Map units stand for ground units, unless areas are over 2% off, as in Web Mercator."""
        projection = pyproj.Proj(self.crs)

        def areal(x: Array, y: Array) -> Array:
            degrees = projection(*np.meshgrid(x, y), inverse=True)
            return np.asarray(projection.get_factors(*degrees).areal_scale)

        probes = areal(*(np.quantile(axis.centres, [0, 0.5, 1]) for axis in (self.x, self.y)))
        if not np.any(np.abs(probes[np.isfinite(probes)] - 1) > 0.02):
            return 1.0
        return np.asarray(np.sqrt(areal(self.x.centres, self.y.centres)))
