"""The saved form of a fit: one netCDF file, described in docs/file-format.md."""

import json
from typing import Any

import numpy as np
import xarray as xr

from spatialbayes.backend.shared_data import TABLE
from spatialbayes.data import columns
from spatialbayes.data.read import tables
from spatialbayes.data.stored import keep_first_reading
from spatialbayes.errors import DataError
from spatialbayes.files import Target, replacing

FORMAT_VERSION = 2
_HEADER, _DATA = "spatialbayes", "spatialbayes_data"


def write(target: Target, idata: xr.DataTree, data: xr.Dataset, header: dict[str, Any]) -> None:
    stored, layout = _pack(data)
    header = {"format_version": FORMAT_VERSION, **header, "data": layout}
    groups = {node.path: node.to_dataset(inherit=False) for node in idata.subtree}
    if (constants := groups.get("/constant_data")) is not None:
        rebuilt = [name for name in constants if str(name).startswith(TABLE)]
        groups["/constant_data"] = constants.drop_vars(rebuilt)
    groups["/"] = groups["/"].assign_attrs({_HEADER: json.dumps(header, default=_jsonable)})
    squeezed = {
        name: {"zlib": True} for name, v in stored.items() if v.size > 99 and v.dtype.kind == "f"
    }
    with replacing(target) as scratch:
        tree = xr.DataTree.from_dict(groups | {f"/{_DATA}": stored})
        tree.to_netcdf(scratch, engine="h5netcdf", encoding={f"/{_DATA}": squeezed})


def read(source: Target) -> tuple[xr.DataTree, xr.Dataset, dict[str, Any]]:
    path = tables.existing(source)
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            tree = opened.load()
        header = json.loads(tree.attrs.pop(_HEADER))
        version = header["format_version"]
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise DataError(
            f"{path.name} is not a saved fit, or is damaged. sb.load opens files from fit.save."
        ) from error
    if version > FORMAT_VERSION:
        raise DataError(
            f"{path.name} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade spatialbayes."
        )
    data = _unpack(tree.children[_DATA].to_dataset(), header.pop("data"))
    if version == 1:
        data = keep_first_reading(data)
    return tree.drop_nodes(_DATA), data, header


def _jsonable(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _pack(data: xr.Dataset) -> tuple[xr.Dataset, dict[str, Any]]:
    """Names and attributes go into JSON, because netCDF refuses or alters many of them."""
    stored, entries = {}, []
    dims = {dim: f"d{position}" for position, dim in enumerate(data.dims)}
    for position, (name, variable) in enumerate(data.variables.items()):
        values = np.asarray(variable.values)
        if values.dtype.kind == "O":
            values = np.where(columns.is_missing(values), "", np.frompyfunc(str, 1, 1)(values))
        stored[f"v{position}"] = ([dims[dim] for dim in variable.dims], values)
        entry = {"name": name, "dims": variable.dims, "attrs": variable.attrs}
        entries.append(entry | {"coordinate": name in data.coords})
    return xr.Dataset(stored), {"variables": entries, "attrs": data.attrs}


def _unpack(stored: xr.Dataset, layout: dict[str, Any]) -> xr.Dataset:
    variables: dict[str, Any] = {}
    coords: dict[str, Any] = {}
    for position, entry in enumerate(layout["variables"]):
        values = stored[f"v{position}"].values
        values = values.astype(object) if values.dtype.kind in "UT" else values
        home = coords if entry["coordinate"] else variables
        home[entry["name"]] = (entry["dims"], values, entry["attrs"])
    return xr.Dataset(variables, coords, layout["attrs"])
