"""Which part of which pixel belongs to which area."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from spatialbayes.data import columns
from spatialbayes.data.geometry import lattice, projections
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.read import vectors
from spatialbayes.errors import DataError, choose, examples, warn
from spatialbayes.numerics import Array

LOW_COVERAGE = 0.9


def overlay(areas: xr.Dataset, grid: xr.Dataset, rule: str = "fraction") -> xr.Dataset:
    """Put areas and a grid in one Dataset, with their overlaps along the dimension ``overlap``.

    The polygons are reprojected to the grid's CRS. The coordinate ``coverage`` is the share of
    each polygon that lies on the grid.

    Parameters
    ----------
    areas, grid
        From `areas` and `grid`.
    rule
        ``"fraction"`` shares a pixel between areas by exact overlap. ``"majority"`` gives each
        pixel that is at least half covered to the area with most of it. An area that wins no
        pixel takes the one it overlaps most, so that none is lost.
    """
    choose("rule", rule, ("fraction", "majority"))
    areas, grid = lattice.prepare(areas), lattice.prepare(grid)
    if "area" not in areas.dims:
        raise DataError(
            "The first argument must be areas, from sb.data.areas, and the second a grid."
        )
    cells, crs = Cells.of(grid), projections.crs_of(areas)
    projections.require_both_or_neither(crs, cells.crs, ("the areas", "the grid"))
    areas = areas.drop_dims(["y", "x", "overlap"], errors="ignore")
    grid = grid.drop_dims(["area", "overlap"], errors="ignore")
    shapes = projections.reproject(vectors.shapes_of(areas), crs, cells.crs, cells.middle)
    shapes = shapely.make_valid(shapes, method="structure", keep_collapsed=False)
    table = pd.concat([intersect(shape, cells).assign(area=i) for i, shape in enumerate(shapes)])
    ids = areas["area"].values
    on_grid = np.bincount(table["area"], table["fraction"], len(ids))
    coverage = np.minimum(on_grid * cells.x.step * cells.y.step / shapely.area(shapes), 1.0)
    if (outside := on_grid == 0).any():
        raise DataError(
            f"{outside.sum()} of {len(ids)} areas lie wholly off the grid: "
            f"{examples(ids[outside])}. "
            "Check both CRSs, use a larger grid, or leave them out with areas.drop_sel(area=...)."
        )
    if (low := coverage < LOW_COVERAGE).any():
        warn(
            f"{low.sum()} areas are partly off the grid: {examples(ids[low])} (down to "
            f"{coverage.min():.0%} on it). Each one's whole total goes to its part on the grid."
        )
    if crowded := int((table.groupby("cell")["fraction"].sum() > 1.05).sum()):
        warn(f"Polygons overlap one another in {crowded} pixels. Check for duplicated areas.")
    if rule == "majority":
        table = _majority(table.reset_index(drop=True), ids)
    rows, across = np.unravel_index(table["cell"].to_numpy(), cells.shape)
    areas = areas.drop_vars({"coverage", "spatial_ref"} & set(areas.coords))
    taken = [*grid.variables, "coverage", "overlap"]
    areas = areas.rename({n: columns.free_name(str(n), taken, areas) for n in areas.data_vars})
    merged = xr.merge([projections.with_crs(grid, None), areas], compat="no_conflicts")
    merged = merged.assign_coords(
        geometry=("area", vectors.encode(shapes)),
        coverage=("area", coverage),
        overlap_area=("overlap", ids[table["area"]]),
        overlap_y=("overlap", grid["y"].values[rows]),
        overlap_x=("overlap", grid["x"].values[across]),
        overlap_fraction=("overlap", table["fraction"].to_numpy()),
    )
    return projections.with_crs(merged, cells.crs)


def intersect(shape: shapely.Geometry, cells: Cells) -> pd.DataFrame:
    """The cells that a polygon overlaps, and the fraction of each that it covers."""
    left, bottom, right, top = shape.bounds
    x, y, half_x, half_y = cells.x.centres, cells.y.centres, cells.x.step / 2, cells.y.step / 2
    near_y = np.flatnonzero((y + half_y > bottom) & (y - half_y < top))
    near_x = np.flatnonzero((x + half_x > left) & (x - half_x < right))
    if cells.geographic and right - left > cells.circle / 2:  # its parts may lie at either end
        spans = shapely.bounds(shapely.get_parts(shape))[:, ::2]
        near_x = np.flatnonzero(((x + half_x > spans[:, :1]) & (x - half_x < spans[:, 1:])).any(0))
    rows, across = (index.ravel() for index in np.meshgrid(near_y, near_x, indexing="ij"))
    boxes = shapely.box(x[across] - half_x, y[rows] - half_y, x[across] + half_x, y[rows] + half_y)
    shapely.prepare(shape)
    fraction = shapely.contains(shape, boxes).astype(float)
    cut = shapely.intersects(shape, boxes) & (fraction == 0)
    fraction[cut] = shapely.area(shapely.intersection(shape, boxes[cut])) / (4 * half_x * half_y)
    real = fraction > 1e-7 * fraction.max(initial=0.0)  # drops slivers of rounding error
    return pd.DataFrame({"cell": (rows * len(x) + across)[real], "fraction": fraction[real]})


def _majority(table: pd.DataFrame, ids: Array) -> pd.DataFrame:
    covered = table.groupby("cell")["fraction"].transform("sum") >= 0.5
    winners = table.loc[table[covered].groupby("cell")["fraction"].idxmax()]
    owner = dict(zip(winners["cell"], winners["area"], strict=True))
    held = np.bincount(winners["area"], minlength=len(ids))
    landless, shared = np.flatnonzero(held == 0), []
    for area in landless:
        own = table[table["area"] == area].sort_values("fraction", ascending=False)
        spare = [cell for cell in own["cell"] if cell not in owner or held[owner[cell]] > 1]
        if not spare:
            shared.append(own.head(1))
            continue
        if spare[0] in owner:
            held[owner[spare[0]]] -= 1
        owner[spare[0]], held[area] = area, 1
    if landless.size:
        warn(
            f"{landless.size} areas hold the majority of no pixel: {examples(ids[landless])}. "
            f"Each was given one that it overlaps ({len(shared)} have to share theirs). "
            "rule='fraction' avoids this."
        )
    whole = pd.DataFrame({"cell": list(owner), "fraction": 1.0, "area": list(owner.values())})
    result = pd.concat([whole, *shared]).astype({"cell": int, "area": int})
    return result.sort_values(["area", "cell"])


@dataclass(frozen=True)
class Overlaps:
    """The overlaps of an overlay as it stands after any subsetting, sorted by area."""

    index: Array  # position along `overlap`
    area: Array  # position along `area`
    cell: Array  # flat position in the grid
    fraction: Array
    whole: Array  # by area: the pixels it would cover if nothing were cut off

    @classmethod
    def of(cls, data: xr.Dataset) -> "Overlaps":
        if "overlap_fraction" not in data.coords or "area" not in data.dims:
            raise DataError(
                "This model needs areas and a grid together. Build the data with "
                "sb.data.overlay(areas, grid)."
            )
        names = lattice.area_labels(data)
        area = names.get_indexer(columns.labels(data["overlap_area"].values))
        rows, across = (
            pd.Index(data[a].values).get_indexer(data[f"overlap_{a}"].values) for a in "yx"
        )
        fraction = data["overlap_fraction"].values
        on_grid = np.bincount(area[area >= 0], fraction[area >= 0], len(names))
        whole = on_grid / data["coverage"].values
        kept = np.flatnonzero((area >= 0) & (rows >= 0) & (across >= 0))
        kept = kept[np.argsort(area[kept], kind="stable")]
        return cls(kept, area[kept], (rows * data.sizes["x"] + across)[kept], fraction[kept], whole)
