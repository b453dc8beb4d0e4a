"""A second set of polygons whose totals count the same people as the areas' do."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import xarray as xr
from scipy.sparse import csgraph

from spatialbayes.backend import ops
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.data import columns, validation
from spatialbayes.data.constructors.overlaps import LOW_COVERAGE
from spatialbayes.data.geometry import lattice, projections
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.read import vectors
from spatialbayes.data.rows import AREAS, Rows
from spatialbayes.errors import DataError, examples, warn
from spatialbayes.formula.syntax import Formula
from spatialbayes.models.two_stage import raking
from spatialbayes.models.two_stage.pieces import Pieces
from spatialbayes.numerics import Array

DIM, TOTAL, SHAPES = "also_area", "also_total", "also_geometry"
_SLIVER, _DENSEST = (
    0.01,
    20,
)  # under this share of both its polygons, at most so many times as dense

_transposed = ops.Kernel(raking.rake_transposed, (1,))
_rake = ops.Kernel(raking.rake, (1,), lambda x, out, by: [_transposed(by[0], out[0], *x[1:])])


def attach(data: Any, also: Any, formula: str) -> Any:
    """The data with the second layer's ids, polygons and totals, so that a saved fit holds them."""
    if also is None:
        return data
    data = lattice.prepare(data).drop_dims(DIM, errors="ignore")
    if not isinstance(also, xr.Dataset) or "area" not in also.dims:
        raise DataError("also= takes polygons with totals, from sb.data.overlay or sb.data.areas.")
    if TOTAL in also:  # as sb.simulate and fit.data return it
        return data.assign({TOTAL: also[TOTAL].drop_vars("spatial_ref", errors="ignore")})
    name, rows = Formula(formula, data.variables).response, Rows.over(also, AREAS)
    if columns.match(name, also.variables) is None:
        raise DataError(f"also= needs its totals under the same name, {name!r}. Use .rename(...).")
    ours, theirs = Cells.of(data), projections.crs_of(also)
    projections.require_both_or_neither(theirs, ours.crs, ("the also= layer", "the data"))
    shapes = projections.reproject(vectors.shapes_of(also), theirs, ours.crs, ours.middle)
    totals = validation.counts(rows.column(name), name, rows.names)
    coords = {DIM: lattice.area_labels(also).to_numpy(), SHAPES: (DIM, vectors.encode(shapes))}
    return data.assign({TOTAL: (DIM, totals)}).assign_coords(coords)


class Margins:
    """Both layers' totals, as the row and column sums of a table of their intersections."""

    def __init__(self, pieces: Pieces, totals: Array, second: xr.DataArray) -> None:
        self.pieces, self._labels = pieces, second[DIM].values
        self.second = second.values.copy()
        if (cut := (pieces.second_coverage < LOW_COVERAGE) & ~np.isnan(self.second)).any():
            warn(
                f"{cut.sum()} polygons of also= reach beyond the areas' usable pixels, so their "
                f"totals are not used: {examples(self._labels[cut])}."
            )
            self.second[cut] = np.nan
        every = np.r_[totals, self.second, np.nan]
        column = np.where(pieces.zone_second < 0, len(every) - 1, len(totals) + pieces.zone_second)
        ends = np.c_[pieces.zone_area, column]
        self.known = ~np.isnan(every[ends]).all(axis=1)
        size = np.bincount(pieces.zone, pieces.weight * pieces.exposed)
        self._live = self.known & ~(every[ends] == 0).any(axis=1) & (size > 0)
        self._require_consistent(every, ends, size, len(totals))
        positive, ends = np.flatnonzero(every > 0), ends[self._live]
        links = sp.csr_array((np.ones(len(ends)), ends.T), (len(every),) * 2)[positive][:, positive]
        order = positive[csgraph.reverse_cuthill_mckee(links)] if positive.size else positive
        number = np.full(len(every), -1)
        number[order] = np.arange(len(order))
        self._ends, self._sums = number[ends], every[order]

    def _require_consistent(self, totals: Array, ends: Array, size: Array, areas: int) -> None:
        """Each layer's people must fit into the other's polygons, which a maximum flow decides."""
        share = size[:, None] / np.maximum(np.bincount(ends.ravel(), size.repeat(2))[ends], 1e-300)
        share[ends == len(totals) - 1] = 0.0
        if np.nanmax(totals) >= (most := np.iinfo(np.int32).max):
            raise DataError(f"With also=, each total must be below {most:,}. Count in thousands.")
        fair = np.ceil(_DENSEST * np.nan_to_num(share * totals[ends]).max(axis=1))
        room = np.where(share.max(axis=1) < _SLIVER, np.minimum(fair, most), most) * (size > 0)
        count, nodes = len(totals), np.arange(len(totals))
        for side in (0, 1):
            own = (nodes >= areas) == side
            supply = np.nan_to_num(totals) * own
            tails = np.r_[ends[:, side], np.full(count, count), nodes]
            heads = np.r_[ends[:, 1 - side], nodes, np.full(count, count + 1)]
            limits = np.r_[room, supply, np.nan_to_num(totals, nan=most) * ~own].astype(np.int32)
            graph = sp.csr_array((limits, (tails, heads)), (count + 2, count + 2))
            flow = csgraph.maximum_flow(graph, count, count + 1)
            if flow.flow_value < supply.sum():
                left = sp.csr_array(graph.astype(float) - flow.flow) > 0
                full = np.sort(csgraph.breadth_first_order(left, count)[0][1:])
                raise DataError(
                    self._contradiction(totals, full[own[full]], full[~own[full]], areas)
                )

    def _contradiction(self, totals: Array, many: Array, few: Array, areas: int) -> str:
        def named(nodes: Array) -> str:
            if nodes.size and nodes[0] < areas:
                return f"the areas {self.pieces.areas.names(nodes)}"
            return f"the also= polygons {examples(self._labels[nodes - areas]) or 'there'}"

        return (
            f"The totals contradict each other: {named(many)} hold {totals[many].sum():,.0f}, but "
            f"{named(few)}, which cover their usable pixels, hold {totals[few].sum():,.0f}. "
            "Correct a total, or set the doubtful ones to NaN."
        )

    def expected(self, log_amount: Array) -> Array:
        """Each intersection's amount, raked to both layers' totals."""
        result = np.where(self.known, 0.0, np.exp(log_amount))
        result[self._live] = raking.rake(log_amount[self._live], self._ends, self._sums)
        if np.isnan(result).any():
            raise DataError(
                "The two layers' totals could not be met together. Look for one that is far too "
                "large for the ground that it shares with the other layer, and set it to NaN."
            )
        return result

    def symbolic(self, log_amount: Tensor) -> Tensor:
        live, count = np.flatnonzero(self._live), len(self._live)
        raked = _rake(ops.gather(log_amount, live, count), shared(self._ends), shared(self._sums))
        return ops.scatter(raked, live, count) + shared(1.0 * ~self.known) * log_amount.exp()

    def counts(self, expected: Array, rng: np.random.Generator) -> Array:
        """Whole people in the intersections that a known total bears on, with Poisson spread."""
        mean, result = expected[self._live], expected.copy()
        # Below a mean of 1, rounding alone gives about that spread.
        noisy = np.where(mean > 1, rng.standard_gamma(np.maximum(mean, 1)), mean)
        table = raking.rake(np.log(noisy), self._ends, self._sums)
        uniforms = rng.uniform(size=len(table) + 1)
        result[self._live] = raking.rounded(table, self._ends, len(self._sums), uniforms)
        return result
