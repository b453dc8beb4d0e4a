"""An intercept for each connected part of a map, as a column of categories."""

import numpy as np
import xarray as xr

from spatialbayes.data.rows import Rows
from spatialbayes.errors import DataError
from spatialbayes.numerics import graphs

COLUMN = "graph_component"


class Components:
    """Numbered from the largest. An island has an effect of its own, and joins the first."""

    def __init__(self, rows: Rows) -> None:
        self.lattice = rows.lattice()
        labels = graphs.components(self.lattice.adjacency())
        sizes = np.bincount(labels)
        rank = np.argsort(np.argsort(-sizes, kind="stable"))
        self.number = 1.0 + np.where(sizes > 1, rank, 0)[labels]
        if self.number.max() == 1:
            raise DataError("The map has one component. Leave out component_intercepts=.")

    def added_to(self, data: xr.Dataset) -> xr.Dataset:
        if not set(self.lattice.dims) <= set(data.dims):
            raise DataError(f"The fit is on {self.lattice.dims}, so the new data must be too.")
        places = Rows.over(data, self.lattice.dims)
        number = np.r_[self.number, np.nan][places.nodes(self.lattice)]
        return data.assign({COLUMN: (places.dims, number.reshape(places.shape))})
