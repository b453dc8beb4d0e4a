"""Attaching a table to areas by id."""

import numpy as np
import pandas as pd
import xarray as xr

from spatialbayes.data import columns
from spatialbayes.data.geometry import lattice
from spatialbayes.data.read import tables
from spatialbayes.errors import DataError, examples, warn


def join(
    areas: xr.Dataset, source: tables.Source | pd.DataFrame, on: str, *, several: bool = False
) -> xr.Dataset:
    """Add a table's columns to areas, matching its column ``on`` to their ids.

    An area without a row stays in the graph, with missing values.

    Parameters
    ----------
    source
        A CSV or Excel file, or a DataFrame.
    several
        Whether an area may have several rows, such as years or age groups. The columns then lie
        along a new dimension ``row``, whose coordinate ``row_area`` holds each row's area.
    """
    areas, table = lattice.prepare(areas), tables.read_table(source)
    if "area" not in areas.dims or (several and "row" in areas.dims):
        raise DataError("Join to areas from sb.data.areas, with at most one table of several rows.")
    key, names = columns.find(on, table), lattice.area_labels(areas)
    ids = columns.labels(columns.plain(table[key]))
    position = names.get_indexer(ids)
    if (position < 0).any():
        raise DataError(
            f"{np.sum(position < 0)} rows have an id that no area has: "
            f"{examples(pd.unique(ids[position < 0]))}. The areas' ids look like "
            f"{examples(names, 2)}; check id= and any leading zeros."
        )
    if not several and (repeated := pd.Index(ids).duplicated()).any():
        raise DataError(
            f"The ids {examples(pd.unique(ids[repeated]))} have more than one row. "
            "Pass several=True if that is meant."
        )
    if len(absent := names.difference(ids)):
        warn(f"{len(absent)} of {len(names)} areas have no row in the table: {examples(absent)}.")
    table = table.drop(columns=[key, "geometry"], errors="ignore").reset_index(drop=True)
    if clashing := [name for name in table if name in areas.data_vars]:
        warn(
            f"The table's {examples(clashing)} replace the areas' own, which now end in '_of_area'."
        )
        areas = areas.rename({name: f"{name}_of_area" for name in clashing})
    if several:
        rows = {"row": np.arange(len(table)), "row_area": ("row", areas["area"].values[position])}
        areas = areas.assign_coords(rows)
    else:
        table = table.set_index(position).reindex(range(len(names)))
    for name in table:
        kept = columns.free_name(name, areas.coords, [*table, *areas.data_vars])
        areas[kept] = ("row" if several else "area", columns.plain(table[name]))
    return areas
