"""A fit described in a TOML file. The format is in docs/recipes.md."""

import inspect
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from types import UnionType
from typing import Any, Union, get_args, get_origin

import pymc as pm
import xarray as xr

from spatialbayes import data, datasets, models
from spatialbayes.data import columns
from spatialbayes.data.pattern import collection
from spatialbayes.data.read import tables, vectors
from spatialbayes.errors import DataError, choose
from spatialbayes.fitting.fits import fit
from spatialbayes.inference.posterior import Posterior
from spatialbayes.inference.totals.request import Request
from spatialbayes.models.base import KINDS, specification_of

MOST_BYTES = 1_000_000

_LAYERS: dict[str, Callable[..., xr.DataArray]] = {
    "raster": data.raster,
    "slope": data.slope,
    "southness": data.southness,
    "curvature": data.curvature,
    "wetness": data.wetness,
    "coarsen": data.coarsen,
    "relief": data.relief,
    "distance": data.distance,
}
_TYPES = {str: "text", bool: "true or false", int: "a whole number", float: "a number"}


def read(source: tables.Source) -> tuple[pm.Model, dict[str, Any]]:
    """The recipe's model, and its arguments for ``sb.fit``."""
    recipe, folder = _parsed(source)
    factory = getattr(models, choose("model", recipe["model"], KINDS))
    arguments = _arguments(recipe.get("arguments", {}), factory, folder)
    sampling = _options(recipe.get("sampling", {}), "[sampling]", fit, "model", "progress")
    dataset = _dataset(recipe["data"], folder)
    return factory(dataset, **arguments, priors=recipe.get("priors")), sampling


def totals(source: tables.Source, model: pm.Model) -> dict[str, Any] | None:
    """The recipe's arguments for ``fit.totals``, if any, checked before anything is sampled."""
    recipe, folder = _parsed(source)
    if "totals" not in recipe:
        return None
    known = [*list(inspect.signature(Posterior.totals).parameters)[1:], "layer"]
    table, own = _keys(recipe["totals"], "[totals]", known), specification_of(model)
    new, layer = table.pop("new", None), table.pop("layer", None)
    options = _options(table, "[totals]", Posterior.totals, "self")
    if new is not None:
        options["new"] = _dataset(new, folder)
    regions, names = options.get("regions"), [*own.data.variables, *options.get("new", ())]
    named = isinstance(regions, str) and (columns.match(regions, names) or "." not in regions)
    if regions is not None and not named:
        options["regions"] = vectors.read_vector(_file(regions, folder), layer)
    elif layer is not None:
        raise DataError("layer = picks from a vector file. Name one as regions in [totals].")
    Request(own, **options)
    return options


def _parsed(source: tables.Source) -> tuple[dict[str, Any], Path]:
    """The recipe's tables, and the folder that its paths start from."""
    path = tables.existing(source)
    if not path.is_file() or path.stat().st_size > MOST_BYTES:
        raise DataError(f"{path.name} is a folder or too large for a recipe. Name the TOML file.")
    text = re.sub(r"\r\n?", "\n", tables.decode(path.read_bytes(), path.name))
    try:
        recipe = tomllib.loads(tables.unfenced(text).replace("\xa0", " "))
    except (ValueError, RecursionError) as error:
        raise DataError(
            f"{path.name} is not valid TOML: {error}. Put text in straight quotes, and use "
            "forward slashes in paths."
        ) from error
    required = ("model", "data")
    _keys(recipe, "the recipe", (*required, "arguments", "priors", "sampling", "totals"), required)
    return recipe, path.parent


def _arguments(table: Any, factory: Any, folder: Path) -> dict[str, Any]:
    known = inspect.signature(factory).parameters
    table = _keys(table, "[arguments]", [key for key in known if key not in ("data", "priors")])
    also = table.pop("also", None)
    arguments = _options(table, "[arguments]", factory, "data", "priors")
    for key, value in arguments.items():
        # TOML has no None. Where that is the default, "none" can only be a column's name.
        optional = type(None) in _alternatives(known[key].annotation)
        if value in ("none", "None") and optional and known[key].default is not None:
            arguments[key] = None
    if also is not None:
        also = also if isinstance(also, dict) else {"source": also}
        arguments["also"] = _areas(also, "also", folder)
    return arguments


def _areas(table: Any, where: str, folder: Path) -> xr.Dataset:
    options = _options(table, where, data.areas)
    if "graph" in options:
        options["graph"] = _file(options["graph"], folder)
    return data.areas(_file(options.pop("source"), folder), **options)


def _keys(
    table: Any, where: str, allowed: Iterable[str], required: Iterable[str] = ()
) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise DataError(f"{where} must be a table of keys and values, not {table!r}.")
    for key in table:
        choose(f"key in {where}:", key, allowed)
    if absent := [key for key in required if key not in table]:
        raise DataError(f"Add {' and '.join(map(repr, absent))} to {where}.")
    return dict(table)


def _options(table: Any, where: str, function: Any, *supplied: str) -> dict[str, Any]:
    """The table, if it holds keyword arguments for the function."""
    known = {k: p for k, p in inspect.signature(function).parameters.items() if k not in supplied}
    options = _keys(table, where, known, [k for k, p in known.items() if p.default is p.empty])
    for key, value in options.items():
        if key not in ("source", "like") and not _fits(value, hint := known[key].annotation):
            raise DataError(f"{key} must be {_wanted(hint)}, not {value!r}. Correct it in {where}.")
    return options


def _alternatives(hint: Any) -> list[Any]:
    hint = getattr(hint, "__value__", hint)  # of a type alias
    if get_origin(hint) in (Union, UnionType):
        return [one for part in get_args(hint) for one in _alternatives(part)]
    return [hint]


def _fits(value: Any, hint: Any) -> bool:
    """Whether a TOML value has the type that a function's signature asks for."""
    for one in _alternatives(hint):
        if get_origin(one) is Sequence and isinstance(value, list | str):
            items = [value] if isinstance(value, str) else value
        elif get_origin(one) is Mapping and isinstance(value, dict):
            items = list(value.values())
        elif one in (Any, type(value)) or (one is float and type(value) is int):
            return True
        else:
            continue
        if all(_fits(item, get_args(one)[-1]) for item in items):
            return True
    return False


def _wanted(hint: Any) -> str:
    words = []
    for one in _alternatives(hint):
        if kind := {Sequence: "a list", Mapping: "a table"}.get(get_origin(one)):
            inner = _wanted(get_args(one)[-1])
            words.append(f"{kind} in which each value is {inner}" if inner else kind)
        elif one in _TYPES:
            words.append(_TYPES[one])
    return " or ".join(words)


def _file(name: Any, folder: Path) -> Path:
    if not isinstance(name, str):
        raise DataError(f"Expected a file's name, not {name!r}.")
    # Windows writes backslashes, and a recipe should run wherever its folder is copied.
    path = name if Path(name).is_absolute() else name.replace("\\", "/")
    return tables.existing(path if path.startswith("~/") else folder / path)


def _dataset(table: Any, folder: Path) -> xr.Dataset:
    known = ("dataset", "points", "pattern", "areas", "table", "grid", "rule", "extract")
    if "patterns" in (table := _keys(table, "[data]", (*known, "patterns"))):
        return _patterns(_keys(table, "[data] with patterns", ("patterns", "grid")), folder)
    if "pattern" in table:
        return _pattern(_keys(table, "[data] with a pattern", ("pattern", "grid")), folder)
    if ("dataset" in table) + ("points" in table) + ("areas" in table or "grid" in table) != 1:
        raise DataError(
            "[data] needs one of dataset =, [data.points], [data.pattern], or [data.areas], "
            "[data.grid] or both."
        )
    if "rule" in table and not {"areas", "grid"} <= set(table):
        raise DataError("rule = needs both [data.areas] and [data.grid].")
    parts = []
    if "dataset" in table:
        parts = [datasets.load(table["dataset"])]
    if "points" in table:
        options = _options(table["points"], "[data.points]", data.points)
        parts.append(data.points(_file(options.pop("source"), folder), **options))
    if "areas" in table:
        parts.append(_areas(table["areas"], "[data.areas]", folder))
    if "table" in table:
        if not parts:
            raise DataError("[data.table] is joined to areas. Add [data.areas].")
        options = _options(table["table"], "[data.table]", data.join, "areas")
        parts = [data.join(parts[0], _file(options.pop("source"), folder), **options)]
    if "extract" in table:
        if not parts:
            raise DataError("[data.extract] adds layers to points or areas. Add one of them.")
        options = _keys(table["extract"], "[data.extract]", ("grid", "how"), ("grid",))
        source = options.pop("grid")
        options = _options(options, "[data.extract]", data.extract, "data", "grid")
        if isinstance(source, dict):
            source = {name: _layer(layer, folder) for name, layer in source.items()}
        else:
            source = _file(source, folder)
        parts = [data.extract(parts[0], source, **options)]
    if "grid" in table:
        parts.append(_grid(table["grid"], folder))
    if len(parts) == 1:
        return parts[0]
    return data.overlay(parts[0], parts[1], table.get("rule", "fraction"))


def _pattern(table: dict[str, Any], folder: Path) -> xr.Dataset:
    options = _options(table["pattern"], "[data.pattern]", data.pattern, "covariates")
    source, window = _file(options.pop("source"), folder), options.pop("window")
    window = tuple(window) if isinstance(window, list) else _file(window, folder)
    covariates = _grid(table["grid"], folder) if "grid" in table else None
    return data.pattern(source, window, covariates, **options)


def _patterns(table: dict[str, Any], folder: Path) -> xr.Dataset:
    """Each may have a ``grid`` of its own, in place of the common one."""
    labelled, common, found = table.pop("patterns"), table, {}
    for label in _keys(labelled, "[data.patterns]", labelled):
        own = _keys(labelled[label], f"[data.patterns.{label}]", labelled[label])
        grid = {"grid": own.pop("grid")} if "grid" in own else common
        found[label] = _pattern({"pattern": own} | grid, folder)
    return collection.pack(found)


def _grid(table: Any, folder: Path) -> xr.Dataset:
    options = _options(table, "[data.grid]", data.grid)
    source, like = options.pop("source"), options.pop("like", None)
    names_a_layer = isinstance(source, dict) and isinstance(like, str) and like in source
    if like is not None and not names_a_layer:
        like = _file(like, folder)
    if not isinstance(source, dict):
        return data.grid(_file(source, folder), like, **options)
    distances = [key for key, own in source.items() if isinstance(own, dict) and "distance" in own]
    layers = {name: _layer(source[name], folder) for name in source if name not in distances}
    if distances and (like in distances or (not layers and like is None)):
        raise DataError("A distance layer has no cells of its own. Name a raster as like.")
    if distances and not layers:
        grid = data.grid({"cells": like}, **options).drop_vars("cells")
    else:
        grid = data.grid(layers, like, **options)
    return grid.assign({name: _layer(source[name], folder, like=grid) for name in distances})


def _layer(layer: Any, folder: Path, **supplied: Any) -> Any:
    """A file's name, or ``{ function = layer, option = value }``."""
    if not isinstance(layer, dict):
        return _file(layer, folder)
    named = next((key for key in layer if key in _LAYERS), next(iter(layer), ""))
    name = choose("layer function", named, _LAYERS)
    function, rest = _LAYERS[name], {key: value for key, value in layer.items() if key != name}
    first_parameter = next(iter(inspect.signature(function).parameters))
    options = _options(rest, f"a {name} layer", function, first_parameter, "like")
    if name == "distance" and not supplied:
        raise DataError(
            "A distance layer cannot be extracted, or be the input of another. Give it its own "
            "name in [data.grid.source]."
        )
    if isinstance(options.get("cell"), str):
        options["cell"] = _file(options["cell"], folder)
    return function(_layer(layer[name], folder), **options, **supplied)
