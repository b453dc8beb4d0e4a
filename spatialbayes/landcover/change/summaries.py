"""Summaries that need only the maps."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy import ndimage

from spatialbayes.data.geometry import cells, lattice
from spatialbayes.data.read.rasters import Raster
from spatialbayes.errors import DataError, choose
from spatialbayes.landcover.change.maps import Stack, code_table, legend_attribute, north_up
from spatialbayes.numerics import Array


def most_likely(maps: xr.DataArray) -> xr.Dataset:
    """Each cell's commonest class over the realisations. Ties go to the lowest code.

    This map has far less change than any realisation, so measure patterns on those instead.

    Returns
    -------
    xarray.Dataset
        The code in ``most_likely``, its ``frequency``, and the ``probability`` of each ``class``,
        which is a soft map that `simulate` can start from.
    """
    stack = Stack(maps)
    if "realisation" not in stack.dims:
        raise DataError("The maps have no realisation dimension. Pass those of `simulate`.")
    axis, legend = stack.dims.index("realisation"), stack.classes
    dims = (*(dim for dim in stack.dims if dim != "realisation"), "y", "x")
    tally = np.zeros((len(legend.codes), *(stack.maps.sizes[dim] for dim in dims)), np.float32)
    for index in np.ndindex(stack.shape):
        positions = legend.positions(stack.maps[index])
        for k, own in enumerate(tally):
            own[index[:axis] + index[axis + 1 :]] += positions == k
    total = tally.sum(axis=0)
    winner = code_table(legend)[np.where(total > 0, tally.argmax(axis=0), -1)]
    tally /= np.where(total > 0, total, np.nan)
    layout = lattice.layout_of(stack.maps.to_dataset(name="maps"), tuple(map(str, dims)))
    result = layout.assign_coords({"class": list(legend.names)}).assign(
        most_likely=(dims, winner, legend_attribute(legend)),
        frequency=(dims, tally.max(axis=0)),
        probability=(("class", *dims), tally),
    )
    return cells.like(result, stack.axes)


def fragmentation(
    maps: Raster, *, contiguity: str = "queen", classes: Mapping[str, int] | None = None
) -> xr.Dataset:
    """Patch statistics of each class, in each simulated map or in one observed map.

    Parameters
    ----------
    contiguity
        ``"queen"`` joins cells that share a corner into a patch, and ``"rook"`` needs an edge.
    classes
        ``{name: code}`` for every class. Simulated maps carry their own.

    Returns
    -------
    xarray.Dataset
        By ``class`` and the maps' other dimensions: its ``share`` of the area with data, the number
        of ``patches``, their ``mean_size`` in hectares, and ``edge_density`` in metres per hectare
        of that area. Sides on nodata or the border are not edges. Without a CRS, sizes and lengths
        are in the units of the coordinates.

    Examples
    --------
    >>> sb.landcover.fragmentation(maps).quantile([0.025, 0.5, 0.975], "realisation")
    """
    diagonal = choose("contiguity", contiguity, ("queen", "rook")) == "queen"
    touching = ndimage.generate_binary_structure(2, 1 + diagonal)
    stack = Stack(maps, classes)
    height, width = (north_up(stack.grid, step, 0) for step in stack.grid.steps())
    area = height * width / (1e4 if stack.grid.crs else 1)
    table = np.empty((*stack.shape, len(stack.classes.codes), 3))
    for index in np.ndindex(stack.shape):
        positions = stack[index]
        for k in range(table.shape[-2]):
            members = positions == k
            edge = _edge_length(members, positions >= 0, height, width)
            table[index][k] = area[members].sum(), ndimage.label(members, touching)[1], edge
    covered, count, edges = np.moveaxis(table, -1, 0)
    whole, dims = covered.sum(axis=-1, keepdims=True), (*stack.dims, "class")
    size, density = ("ha", "m/ha") if stack.grid.crs else ("map units^2", "1/map units")
    coords = {dim: stack.maps[dim].values for dim in stack.dims}
    with np.errstate(invalid="ignore"):  # an absent class has no mean size
        statistics = {
            "share": (dims, covered / whole),
            "patches": (dims, count.astype(int)),
            "mean_size": (dims, covered / count, {"units": size}),
            "edge_density": (dims, edges / whole, {"units": density}),
        }
    return xr.Dataset(statistics, coords | {"class": list(stack.classes.names)})


def _edge_length(members: Array, valid: Array, height: Array, width: Array) -> float:
    """Of the sides between members and other valid cells. Nodata and the border make no edge."""
    total = 0.0
    for inside, known, side in ((members, valid, width), (members.T, valid.T, height.T)):
        edge = (inside[1:] != inside[:-1]) & known[1:] & known[:-1]
        total += float(np.sum(side[1:][edge]) + np.sum(side[:-1][edge])) / 2
    return total
