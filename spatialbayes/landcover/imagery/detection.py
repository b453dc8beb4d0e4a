"""Small bare patches in a forest, as a point pattern, and the area that they affect."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio.features
import shapely
import xarray as xr
from scipy.spatial import KDTree

from spatialbayes.data.geometry import projections
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.pattern import point_pattern, windows
from spatialbayes.data.read import rasters
from spatialbayes.data.read.rasters import Raster
from spatialbayes.errors import DataError, choose, examples, warn, whole_number
from spatialbayes.landcover.imagery import patches
from spatialbayes.landcover.imagery.images import Image, same_cells
from spatialbayes.landcover.imagery.sites import ground_plane
from spatialbayes.numerics import Array

_VECTOR_FILES = (".gpkg", ".shp", ".geojson", ".json", ".fgb")


def detect(
    soil: Raster,
    forest: Raster | gpd.GeoDataFrame | gpd.GeoSeries | shapely.Geometry,
    *,
    threshold: float = 0.2,
    pixels: tuple[int, int] = (1, 4),
    edge: float = 30.0,
    holes: int | None = None,
    contiguity: str = "queen",
    covariates: xr.Dataset | Mapping[str, Any] | None = None,
    chunk_rows: int | None = None,
) -> xr.Dataset:
    """A point for each small patch of bare soil that lies inside the forest, away from its edges.

    Parameters
    ----------
    soil
        The soil fraction of `unmix`, or a single-band file of it.
    forest
        A raster with 1 or True for forest and 0 or False for the rest, or the forest's polygons.
    threshold
        A pixel with at least this fraction of soil is bare.
    pixels
        The least and greatest size of a patch. Larger ones, such as roads, are not forest.
    edge
        The strip that is left out along other land, background and the image's border: in metres,
        or without a CRS in the units of the coordinates.
    holes
        Holes in the forest of up to this many pixels count as forest, since a patch and its mixed
        rim make such a hole in a mask from the same image. By default, four times the largest
        patch.
    contiguity
        ``"queen"`` joins cells that share a corner into a patch, and ``"rook"`` needs an edge.
    covariates
        As for `sb.data.pattern`.

    Returns
    -------
    xarray.Dataset
        That of `sb.data.pattern`. Its window is the area that was searched, and each point is its
        patch's centre of soil, with the size of the patch in ``patch_pixels``.

    Examples
    --------
    >>> fractions = sb.landcover.unmix("scene.tif", pure)
    >>> sb.landcover.detect(fractions["soil"], fractions["vegetation"] > 0.4)
    """
    diagonal = choose("contiguity", contiguity, ("queen", "rook")) == "queen"
    if not isinstance(threshold, Real) or not 0 < threshold <= 1:
        raise DataError(f"threshold must be a fraction above 0, such as 0.2, not {threshold!r}.")
    if not isinstance(edge, Real) or not 0 <= edge < np.inf:
        raise DataError(f"edge must be a distance of at least 0, not {edge!r}.")
    if np.shape(pixels) != (2,):
        raise DataError(f"pixels must be (least, most), such as (1, 4), not {pixels!r}.")
    least = whole_number("The least of pixels", pixels[0])
    most = whole_number("The most of pixels", pixels[1], least)
    holes = 4 * most if holes is None else whole_number("holes", holes, 0)

    layer = _layer(soil, "soil", chunk_rows)
    grid = layer.grid
    searched, known = _forest(forest, grid, chunk_rows)
    bare = _bare(layer, threshold, known)
    searched = patches.fill_holes(searched, known, holes, diagonal)
    del known
    members, patch, large = patches.split(bare, least, most, diagonal)
    searched[large] = False
    del bare, large
    middle = replace(grid.x, position=np.array([grid.x.span // 2]))
    steps = (step[np.argsort(-grid.y.position), 0] for step in replace(grid, x=middle).steps())
    searched = patches.interior(searched, float(edge), *steps)
    if not searched.any():
        raise DataError(
            f"No forest is at least {edge:g} from its edge and from large bare patches. Check the "
            "mask and the threshold, or lower edge."
        )

    weights = layer.at(members)[:, 0]
    row, column = (
        np.bincount(patch, weights * index) / np.bincount(patch, weights) + 0.5
        for index in np.divmod(members, grid.shape[1])
    )
    # A centre on the line between two pixels needs both, or rounding could put it outside.
    nudges = [(down, across) for down in (-1e-3, 1e-3) for across in (-1e-3, 1e-3)]
    kept = np.all([searched[(row + a).astype(int), (column + b).astype(int)] for a, b in nudges], 0)
    x = grid.transform.c + grid.x.step * column[kept]
    y = grid.transform.f - grid.y.step * row[kept]
    table = pd.DataFrame({"x": x, "y": y, "pixels": np.bincount(patch)[kept]})
    table = table.groupby(["x", "y"], sort=False, as_index=False).sum()
    if len(table) < len(x):
        warn(f"{len(x) - len(table)} patches have the same centre as another, and were joined.")
    window = _outline(searched, grid)
    del searched
    found = point_pattern.pattern(table, window, covariates, crs=grid.crs)
    return found.assign_coords(patch_pixels=("point", table["pixels"].to_numpy()))


def _layer(source: Raster, name: str, chunk_rows: int | None) -> Image:
    if isinstance(source, xr.Dataset):
        raise DataError(f"{name} must be one layer. Pick one of {examples(source.data_vars)}.")
    layer = Image(source, False, chunk_rows)
    if len(layer.bands) > 1:
        raise DataError(
            f"{name} has the bands {examples(layer.bands)}, but must be one layer. Pick it from "
            "the result of unmix, or with sb.data.raster(source, band=...)."
        )
    return layer


def _bare(layer: Image, threshold: float, known: Array) -> Array:
    """Which pixels are bare. Those of the background are struck from ``known``."""
    bare = np.empty(layer.grid.shape, bool)
    for rows, (block,) in layer.blocks():
        # Fractions from unconstrained unmixing stray a little beyond 0 and 1.
        if (wild := (block < -1) | (block > 2)).any():
            raise DataError(
                f"soil holds {examples(np.unique(block[wild]))}, which are not fractions. Divide "
                "percentages by 100, and declare nodata."
            )
        bare[rows] = block.astype(np.float32) >= np.float32(threshold)
        known[rows] &= ~np.isnan(block)
    return bare


def _forest(source: Any, grid: Cells, chunk_rows: int | None) -> tuple[Array, Array]:
    """North-up masks of the forest, and of where it is known whether there is any."""
    known = np.ones(grid.shape, bool)
    filed = isinstance(source, str | Path) and Path(source).suffix.lower() in _VECTOR_FILES
    if filed or isinstance(source, gpd.GeoDataFrame | gpd.GeoSeries | shapely.Geometry):
        shapes, crs = windows.read(source, grid.crs)
        projections.require_both_or_neither(crs, grid.crs, ("forest", "soil"))
        shapes = projections.reproject(shapes, crs, grid.crs, grid.middle)
        inside = rasterio.features.geometry_mask(shapes, grid.shape, grid.transform, invert=True)
        return inside, known
    layer, forest = _layer(source, "forest", chunk_rows), np.empty(grid.shape, bool)
    if same_cells(layer.grid, grid):
        blocks: Any = layer.blocks()
    else:
        aligned = rasters.align(rasters.read(source, "forest"), grid, "forest", "class")
        blocks = [(slice(None), [grid.north_up(aligned)])]
    for rows, (block,) in blocks:
        forest[rows], known[rows] = block == 1, ~np.isnan(block)
        if (other := known[rows] & ~forest[rows] & (block != 0)).any():
            raise DataError(
                f"forest holds {examples(np.unique(block[other]))}, but a mask has only 0 and 1. "
                "Compare it with a class or a limit, as in cover == 3."
            )
    # A mask that declares 0 as nodata would otherwise lose its holes without a word.
    if not known.all() and np.array_equal(forest, known):
        warn(
            "forest holds only 1 and nodata. Holes of nodata are not searched, so patches in them "
            "are missed. If nodata means other land, pass forest == 1."
        )
    return forest, known


def _outline(mask: Array, grid: Cells) -> shapely.Geometry:
    traced = rasterio.features.shapes(mask.view(np.uint8), mask, 4, grid.transform)
    shape = shapely.MultiPolygon([shapely.geometry.shape(part) for part, _ in traced])
    return shape if shape.is_valid else shapely.make_valid(shape, method="structure")


def affected_area(
    data: xr.Dataset, radius: float | None = None, *, clip: bool = False
) -> gpd.GeoDataFrame:
    """The land within a radius of any point of a pattern, as polygons that do not overlap.

    Parameters
    ----------
    radius
        In metres on the ground, or without a CRS in the units of the coordinates. By default, half
        the mean distance from a point to its nearest neighbour.
    clip
        Whether to leave out what lies beyond the pattern's window.

    Returns
    -------
    geopandas.GeoDataFrame
        A row for each connected piece, in the pattern's CRS: its ``extent`` in hectares (without
        a CRS, in squared units), the number of ``points`` in it, and the ``radius`` used.
    """
    found = point_pattern.Pattern.of(data)
    crs, plane = projections.crs_of(data), ground_plane(found)
    sites = projections.reproject(shapely.points(found.xy), crs, plane)
    if radius is None:
        if len(sites) < 2:
            raise DataError("Fewer than two points have no nearest neighbours. Give a radius.")
        xy = shapely.get_coordinates(sites)
        radius = float(KDTree(xy).query(xy, [2])[0].mean() / 2)
    if not isinstance(radius, Real) or not 0 < radius < np.inf:
        raise DataError(f"radius must be a distance above 0, not {radius!r}.")
    whole = shapely.disjoint_subset_union_all(shapely.buffer(sites, radius, quad_segs=32))
    if clip:
        whole = whole.intersection(windows.project(found.window.shape, crs, plane).shape)
    pieces = shapely.get_parts(whole)
    pieces = pieces[shapely.area(pieces) > 0]
    holder = shapely.STRtree(sites).query(pieces, "intersects")[0]
    table = {
        "extent": shapely.area(pieces) / (1e4 if crs is not None and crs.is_projected else 1),
        "points": np.bincount(holder, minlength=len(pieces)),
        "radius": np.full(len(pieces), float(radius)),
    }
    return gpd.GeoDataFrame(table, geometry=projections.reproject(pieces, plane, crs), crs=crs)
