"""The geometry of a regular grid, read from its coordinates."""

from dataclasses import dataclass, replace

import numpy as np
import pyproj
import xarray as xr
from affine import Affine

from spatialbayes.data import stored
from spatialbayes.data.geometry import georeference, projections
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
    """Like `named`, with packed and masked layers in their real values."""
    for layer in data.data_vars.values() if isinstance(data, xr.Dataset) else [data]:
        if stored.is_packed(layer) and not layer.chunks:
            require_room(layer.size, repr(layer.name or "The layer"))
    # Unpacking drops the name of the file, in which the CRS may have been left.
    real = stored.decoded(data)
    if real is not data and (crs := projections.crs_of(data)) and not projections.crs_of(real):
        real = projections.with_crs(real, crs)
    return named(real)


def _axis_of(data: xr.Dataset | xr.DataArray, dim: object) -> str | None:
    for axis, names in _NAMES.items():
        if str(dim).lower() in names or georeference.in_degrees(data, dim, axis):
            return axis
    return None


def named[T: (xr.Dataset, xr.DataArray)](data: T) -> T:
    """Name the grid's dimensions y and x and drop a single band. Other data pass unchanged."""
    found = {
        axis: next((dim for dim in data.dims if _axis_of(data, dim) == axis), None)
        for axis in _NAMES
    }
    if None in found.values():
        return data
    crs, current = projections.crs_of(data), not stored.first_reading(data)
    georeference.require_north_up(data, list(found.values()), crs is not None)
    in_degrees = current and georeference.in_degrees(data, found["y"], "y")
    if crs is None and (in_degrees or str(found["y"]).lower().startswith("lat")):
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
    data = data.assign_coords(bare)
    return projections.with_crs(georeference.in_units_of(data, crs) if current else data, crs)


def axes_of(data: xr.Dataset | xr.DataArray) -> dict[str, str]:
    """The user's name for each axis of a grid, in the order that their layers have them."""
    layers = [v.dims for v in data.data_vars.values()] if isinstance(data, xr.Dataset) else []
    for dims in [*layers, tuple(data.dims)]:
        axes = {axis: str(dim) for dim in dims if (axis := _axis_of(data, dim))}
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
            unit = projections.degrees_per_unit(crs)
            if np.abs(y).max() * unit > 90:
                raise DataError(
                    f"The CRS is in degrees but y reaches {np.abs(y).max():g}. Set the right CRS, "
                    "and check that x is longitude and y latitude."
                )
            x = np.unwrap(x, period=360 / unit)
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
        return float(self.x.start + self.x.step * (self.x.span - 1) / 2)

    @property
    def circle(self) -> float:
        """A whole turn of longitude."""
        return 360 / projections.degrees_per_unit(self.crs)

    @property
    def wraps(self) -> bool:
        """Whether the last column borders the first."""
        return self.geographic and abs(self.circle / self.x.step - self.x.span) < _TOLERANCE

    def facing(self, other: "Cells") -> "Cells":
        """The same cells, with their longitudes written near those of another grid."""
        if not self.geographic or other.crs is None:
            return self
        centre = other.middle
        if other.crs != self.crs:
            move = pyproj.Transformer.from_crs(other.crs, self.crs, always_xy=True)
            centre = move.transform(centre, other.y.centres.mean())[0]
        if not np.isfinite(centre):
            return self
        if not self.wraps:
            turns = round((centre - self.middle) / self.circle)
            return replace(self, x=replace(self.x, start=self.x.start + turns * self.circle))
        shift = round((centre - self.middle) / self.x.step)
        position = (self.x.position - shift) % self.x.span
        start = self.x.start + (shift + position.min()) * self.x.step
        return replace(self, x=Axis(start, self.x.step, position - position.min()))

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
        x = projections.near_longitude(x, self.middle, self.circle) if self.geographic else x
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
            x = projections.near_longitude(x, self.middle, self.circle)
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
        area, across, _ = self._distortion()
        return height * unit * across / area, width * unit / across

    def row_areas(self) -> Array:
        """The area of a cell in each row, up to a constant. Only in degrees do rows differ."""
        if not self.geographic:
            return np.ones(self.shape[0])
        column = replace(self, x=replace(self.x, position=np.zeros(1, int)))
        return np.asarray(np.multiply(*column.steps())[:, 0])

    def shear(self) -> Array:
        """How far columns lean on the ground, as they do in the sinusoidal projection."""
        projected = self.crs is not None and self.crs.is_projected
        return np.zeros(self.shape) + (self._distortion()[2] if projected else 0.0)

    def _distortion(self) -> list[Array | float]:
        """Map units stand for ground units, unless they are over 2% off somewhere."""
        assert self.crs is not None
        x, y = (np.quantile(axis.centres, [0, 0.25, 0.5, 0.75, 1]) for axis in (self.x, self.y))
        probes, true = georeference.distortion(self.crs, x, y), (1.0, 1.0, 0.0)
        off = [np.any(abs(p[np.isfinite(p)] - t) > 0.02) for p, t in zip(probes, true, strict=True)]
        if not any(off):
            return list(true)
        area, across, shear = georeference.distortion(self.crs, self.x.centres, self.y.centres)
        across, shear = (np.where(np.isfinite(v), v, t) for v, t in ((across, 1), (shear, 0)))
        return [area if off[0] else 1.0, across, shear]
