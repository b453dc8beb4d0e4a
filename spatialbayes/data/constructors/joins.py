"""Attaching a table to areas by id."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from spatialbayes.data import columns, identifiers
from spatialbayes.data.geometry import lattice
from spatialbayes.data.read import tables
from spatialbayes.errors import DataError, choose, examples, warn


def join(
    areas: xr.Dataset,
    source: tables.Source | pd.DataFrame,
    on: str,
    *,
    several: bool = False,
    unmatched: str = "error",
    missing: Sequence[str] | None = None,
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
    unmatched
        For rows whose id no area has: ``"error"``, or ``"drop"`` to leave them out with a warning.
    missing
        The words that mark a missing value, such as ``["NA", "-"]``. Any other word in a column
        of text is then a category.
    """
    choose("unmatched", unmatched, ("error", "drop"))
    areas, table = lattice.prepare(areas), tables.read_table(source, on, missing)
    if "area" not in areas.dims or (several and "row" in areas.dims):
        raise DataError("Join to areas from sb.data.areas, with at most one table of several rows.")
    key, names = columns.find(on, table), lattice.area_labels(areas)
    given = columns.plain_ids(table[key])
    ids = np.where(columns.is_missing(given), "", columns.labels(given))
    if given.dtype.kind == "f" and isinstance(source, pd.DataFrame):
        identifiers.refuse_merged(ids, names.to_numpy(object))
    position = identifiers.locate(ids, names.to_numpy(object))
    if (stray := position < 0).any():
        found = (
            f"{stray.sum()} rows have an id that no area has: {examples(pd.unique(ids[stray]))}."
        )
        if unmatched == "error" or stray.all():
            remedy = "" if stray.all() else ', or pass unmatched="drop" to leave those rows out'
            if "NA" in names and "" in ids:
                remedy += ". pandas reads the id NA as missing unless keep_default_na=False"
            raise DataError(
                f"{found} The areas' ids look like {examples(names, 2)}; check id= and any "
                f"leading zeros{remedy}."
            )
        warn(f"{found} They were left out.")
        table, ids, position = table[~stray], ids[~stray], position[~stray]
    identifiers.warn_if_respelt(ids, matched := names.to_numpy(object)[position], "table")
    ids = matched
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
        areas[kept] = (
            "row" if several else "area",
            columns.plain(table[name]),
            columns.attributes(table[name]),
        )
    return areas
