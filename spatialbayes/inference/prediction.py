"""Reducing a model's posterior draws to predictions, a few units at a time."""

from numbers import Real

import numpy as np
import xarray as xr

from spatialbayes.data import cells, lattice
from spatialbayes.errors import DataError, choose, whole_number
from spatialbayes.numerics import Array
from spatialbayes.parts.specification import Specification
from spatialbayes.parts.surfaces import SCALES, Block, Draws, chunks, thinned


def predict(
    specification: Specification,
    posterior: Draws,
    new: xr.Dataset | None,
    target: str | None,
    scale: str,
    draws: int,
    exceed: float | None,
    seed: int,
) -> xr.Dataset:
    target = choose("target", target or specification.targets[0], specification.targets)
    choose("scale", scale, SCALES)
    count, seed = len(next(iter(posterior.values()))), whole_number("seed", seed, 0)
    if whole_number("draws", draws, 0) > count:
        raise DataError(f"The fit has {count} draws, so it cannot give {draws}. Ask for fewer.")
    if not isinstance(exceed, Real | None):
        raise DataError(f"exceed must be a number, not {exceed!r}.")
    data = specification.data if new is None else lattice.prepare(new)
    surface = specification.surface(target, data, posterior)
    names = ["mean", "sd", "lower", "upper"] + ([] if exceed is None else ["exceedance"])
    table = np.empty((len(names), len(surface.rows)))
    keep = thinned({"index": np.arange(count)}, draws)["index"]
    joint, rng = np.empty((draws, len(surface.rows))), np.random.default_rng([seed, 1])
    for units in chunks(surface, posterior):
        block = surface.block(units)
        table[:, units] = _reduce(block, scale, exceed, seed)
        if not draws or scale in surface.joint:
            continue
        if scale != "observation":
            joint[:, units] = block.on(scale)[keep]
        else:
            joint[:, units] = np.transpose(
                [block.draw(i, rng)[keep] for i in range(block.mean.shape[1])]
            )
    result = xr.Dataset(
        {name: surface.rows.spread(row) for name, row in zip(names, table, strict=True)}
    )
    if draws:
        if scale in surface.joint and len(surface.rows):
            joint = surface.joint[scale](keep, rng)
        result["draws"] = surface.rows.spread(joint, ("draw",))
    result = cells.like(result, specification.axes if new is None else cells.axes_of(new))
    return result.assign_attrs(long_name=surface.label, target=target, scale=scale)


def _reduce(block: Block, scale: str, exceed: float | None, seed: int) -> list[Array]:
    values = block.on(scale)
    mean, variance = values.mean(axis=0), values.var(axis=0)
    if scale == "observation":
        variance = variance + block.variance.mean(axis=0)
        # Every unit gets the same random numbers, so its result does not depend on its batch.
        rng = np.random.default_rng(seed)
        start, ordered = rng.bit_generator.state, np.empty(values.shape[::-1])
        for unit in range(len(ordered)):
            rng.bit_generator.state = start
            ordered[unit] = block.draw(unit, rng)
    else:
        ordered = values.T.copy()
    ordered.sort(axis=1)
    tail = int(0.025 * ordered.shape[1])  # order statistics keep a count's bounds whole
    rest = [] if exceed is None else [np.mean(ordered > exceed, axis=1)]
    return [mean, np.sqrt(variance), ordered[:, tail], ordered[:, -1 - tail], *rest]
