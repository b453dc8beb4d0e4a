"""How much each predicted row, or each part of a cell, counts towards each total."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import shapely
import xarray as xr

from spatialbayes.data import columns, space, validation
from spatialbayes.data.geometry import projections, shares
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.read import vectors
from spatialbayes.data.rows import AREAS, GRID, SITES, Rows
from spatialbayes.errors import DataError
from spatialbayes.inference.totals.regions import Regions
from spatialbayes.inference.totals.times import Slices
from spatialbayes.numerics import Array, graphs
from spatialbayes.outputs.summands import Summand
from spatialbayes.outputs.surfaces import Parts

type Weights = str | float | None


@dataclass(frozen=True)
class Weighting:
    matrix: sp.csc_array  # (slices times regions, units)
    coverage: Array  # the share of each of those regions that is predicted


@dataclass(frozen=True)
class _Membership:
    share: sp.csr_array  # (regions, places)
    place: Array  # of every row of the layout, or -1
    size: Array | float = 1.0  # of each place
    whole: Array | None = None  # of each region; None if that is only the rows that it has


def of_rows(
    summand: Summand, regions: Regions, slices: Slices, weights: Weights, how: str
) -> Weighting:
    rows = summand.surface.rows
    every = Rows.over(rows.data, rows.dims)
    found = _membership(regions, every, summand.window)
    share, count = found.share, found.share.shape[1]
    place, slice_of = found.place[rows.index], slices.index[rows.index]
    if isinstance(weights, str):
        used = np.bincount(share.indices, minlength=count)[place] > 0
        weight = _checked(rows.column(weights), used, weights, how, rows.names)
    elif how == "mean" and rows.place_dims == GRID:
        weight = np.multiply(*Cells.of(rows.data).steps()).ravel()[rows.places]
    elif weights is None and summand.area is not None:
        weight = summand.area
    else:
        weight = np.full(len(rows), 1.0 if weights is None else weights)
    weight = weight if weights is None else weight / summand.parts
    blocks, coverage = [], []
    for k in range(len(slices)):
        own = np.flatnonzero(slice_of == k)
        if summand.windows:
            found = _membership(regions, every, summand.windows[k])
            share = found.share
        blocks.append(share @ sp.csr_array((weight[own], (place[own], own)), (count, len(rows))))
        present = np.bincount(found.place[(slices.index == k) & (found.place >= 0)], None, count)
        predicted = np.bincount(place[own], None, count) / np.maximum(present, 1)
        whole = share @ (1.0 * (present > 0)) if found.whole is None else found.whole
        coverage.append(share @ (predicted * found.size) / np.maximum(whole, 1e-300))
    matrix = sp.vstack(blocks, "csr") if len(blocks) > 1 else blocks[0]
    if how == "mean":
        matrix.data /= np.repeat(matrix.sum(axis=1), np.diff(matrix.indptr))
    return Weighting(matrix.tocsc(), np.concatenate(coverage))


def _checked(values: Array, used: Array, name: str, how: str, namer: validation.Namer) -> Array:
    values = validation.numbers(values, name, namer)
    remedy = "Fill in the weights; a weight of 0 leaves a place out."
    validation.refuse(np.isnan(values) & used, name, "missing", remedy, namer)
    if how == "mean":
        remedy = "A mean needs weights of 0 or more."
        validation.refuse((values < 0) & used, name, "negative", remedy, namer)
    return np.where(used, values, 0.0)


def _indicator(member: Array, count: int) -> sp.csr_array:
    own = np.flatnonzero(member >= 0)
    return sp.csr_array((np.ones(len(own)), (member[own], own)), (count, len(member)))


def _membership(regions: Regions, every: Rows, window: shapely.Geometry | None) -> _Membership:
    data, dims, crs = every.data, every.place_dims, projections.crs_of(every.data)
    if regions.member is not None and regions.dims in (dims, every.dims):
        share = _indicator(regions.member, len(regions.labels))
        if window is not None:
            inside = shares.of_cells(np.array([window]), Cells.of(data)).toarray()[0]
            share = sp.csr_array(share * (inside if regions.dims == dims else inside[every.places]))
            share.eliminate_zeros()
        if regions.dims != dims:
            return _Membership(share, np.where(every.places < 0, -1, every.index))
        return _Membership(share, every.places, whole=None if dims == SITES else share.sum(axis=1))
    if regions.member is not None and (regions.dims, dims) != (AREAS, GRID):
        raise DataError(
            f"The regions vary along {regions.dims}, but the target along {every.dims}. Give them "
            "as polygons, or choose another target."
        )
    if dims == GRID:
        cells = Cells.of(data)
        shapes = regions.near(shares.bounds_of(cells), crs)
        share = shares.of_cells(shapes if window is None else shapes & window, cells)
        return _Membership(share, every.places, cells.x.step * cells.y.step, shapely.area(shapes))
    if dims == AREAS:
        areas = vectors.shapes_of(data)
        shapes = regions.near(tuple(shapely.total_bounds(areas)), crs)
        size, whole = shares.true_area(areas, crs), shares.true_area(shapes, crs)
        return _Membership(shares.of_areas(shapes, areas, crs), every.places, size, whole)
    xy = space.coordinates(Rows.over(data, SITES)).T
    (left, bottom), (right, top) = xy.min(axis=0), xy.max(axis=0)
    shapes = regions.near((left, bottom, right, top), crs)
    return _Membership(shares.of_points(shapes, xy), every.places)


def of_parts(parts: Parts, new: xr.Dataset, regions: Regions, weights: Weights) -> Weighting:
    """For sums of amounts that each fill only a cell's part in some polygon."""
    cells, count = Cells.of(parts.data), len(regions.labels)
    total = int(np.prod(cells.shape))
    if regions.member is None:
        shapes = regions.near(shares.bounds_of(cells), cells.crs)
        by_cell = shares.of_cells(shapes, cells)
        filled = (np.bincount(parts.cell, minlength=total) > 0) * cells.x.step * cells.y.step
        coverage = by_cell @ filled / np.maximum(shapely.area(shapes), 1e-300)
        share = _cut(by_cell @ graphs.selector(parts.cell, total).T, shapes, parts, cells)
        coverage[share.sum(axis=1) == 0] = 0.0
    else:
        labelled = parts.data if regions.dims == AREAS and "area" not in new.dims else new
        unit = _units(parts, labelled, regions.dims)
        share = _indicator(np.where(unit < 0, -1, regions.member[unit]), count)
        coverage = _labelled_coverage(regions, unit, parts, new is parts.data)
    if isinstance(weights, str):
        source = new if columns.match(weights, new.variables) else parts.data
        dims = AREAS if columns.variable(source, weights).dims == AREAS else GRID
        rows, unit = Rows.over(source, dims), _units(parts, source, dims)
        used = np.isin(rows.index, unit[share.indices])
        weight = _checked(rows.column(weights), used, weights, "sum", rows.names)
        share.data *= np.where(unit < 0, 0.0, weight[unit])[share.indices]
    elif weights is not None:
        share.data *= weights
    return Weighting(share.tocsc(), coverage)


def _cut(share: sp.csr_array, shapes: Array, parts: Parts, cells: Cells) -> sp.csr_array:
    """From the shares of the parts' cells to those of the parts, where a border crosses a cell."""
    share = sp.csr_array(share)
    shapely.prepare(parts.shapes)
    for shape, start, end in zip(shapes, share.indptr[:-1], share.indptr[1:], strict=True):
        cut = start + np.flatnonzero(share.data[start:end] < 1)
        part = share.indices[cut]
        pieces, polygons = shares.boxes(cells, parts.cell[part]), parts.shapes[parts.polygon[part]]
        edge = ~shapely.contains(polygons, pieces)
        common = shapely.intersection(polygons[edge], pieces[edge])
        found = shares.inside(shape, np.array([shares.polygonal(c) for c in common], object))
        # A region smaller than a part keeps its share, however small.
        least = shares.SLIVER * np.minimum(1.0, shape.area / (cells.x.step * cells.y.step))
        share.data[cut[edge]] = np.where(found > least, found, 0.0)
    share.eliminate_zeros()
    return share


def _units(parts: Parts, data: xr.Dataset, dims: tuple[str, ...]) -> Array:
    """Each part's area or cell in ``data``, or -1."""
    if dims == GRID:
        cells = Cells.of(parts.data)
        lookup = np.full(int(np.prod(cells.shape)) + 1, -1)
        found = cells.find(data).ravel()
        lookup[found] = np.arange(len(found))
        return np.asarray(lookup[parts.cell])
    if dims != AREAS:
        raise DataError(f"The regions vary along {dims}. Name a layer, or a column of the areas.")
    areas, points = vectors.shapes_of(parts.data), shapely.point_on_surface(parts.shapes)
    owner = np.arange(len(areas))
    if len(areas) != len(points) or not shapely.equals_exact(areas, parts.shapes, 0).all():
        polygon, area = shapely.STRtree(areas).query(points, "intersects")
        owner = np.full(len(points), -1)
        owner[polygon] = area
    ours, theirs = (columns.labels(own["area"].values) for own in (parts.data, data))
    position = {label: k for k, label in enumerate(theirs)}
    return np.array([*(position.get(label, -1) for label in ours), -1])[owner][parts.polygon]


def _labelled_coverage(regions: Regions, unit: Array, parts: Parts, whole: bool) -> Array:
    """With the ``whole`` grid, an area's total is complete even if its polygon reaches beyond."""
    assert regions.member is not None
    by_unit = _indicator(regions.member, len(regions.labels))
    predicted = 1.0 * (np.bincount(unit[unit >= 0], minlength=len(regions.member)) > 0)
    if whole or regions.dims == GRID:
        return np.asarray(by_unit @ predicted / np.maximum(by_unit.sum(axis=1), 1))
    # New data may hold only some of an area's cells.
    cells = Cells.of(parts.data)
    shapes = regions.near(shares.bounds_of(cells), cells.crs)
    filled = np.bincount(parts.cell, minlength=int(np.prod(cells.shape))) > 0
    covered = shares.of_cells(shapes, cells) @ (filled * cells.x.step * cells.y.step)
    return np.asarray(covered / shapely.area(shapes) * (by_unit @ predicted > 0))
