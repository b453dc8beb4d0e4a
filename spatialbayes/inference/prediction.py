"""Reducing a model's posterior draws to predictions, a few units at a time."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import xarray as xr

from spatialbayes.data import stored
from spatialbayes.data.geometry import cells, lattice
from spatialbayes.errors import DataError, choose, warn, whole_number
from spatialbayes.inference.parallel import lazy_grids, locks
from spatialbayes.models import original_units
from spatialbayes.models.base import Specification
from spatialbayes.numerics import Array
from spatialbayes.outputs.surfaces import SCALES, Block, Draws, chunks, draw_count, thinned

_IN_CACHE = 40_000  # draws times units reduced at once

MOST_JOINT_VALUES = 250_000_000


@dataclass(frozen=True)
class Predictor:
    specification: Specification
    posterior: Draws
    target: str
    scale: str
    exceed: float | None
    seed: int

    def predict(self, new: xr.Dataset | None, draws: int) -> xr.Dataset:
        specification, count = self.specification, draw_count(self.posterior)
        choose("target", self.target, specification.targets)
        choose("scale", self.scale, SCALES)
        whole_number("seed", self.seed, 0)
        if whole_number("draws", draws, 0) > count:
            raise DataError(f"The fit has {count} draws, so it cannot give {draws}. Ask for fewer.")
        if not isinstance(self.exceed, Real | None):
            raise DataError(f"exceed must be a number, not {self.exceed!r}.")
        if new is None:
            return cells.like(self.at(specification.data, draws), specification.axes)
        new = stored.as_fitted(new, specification.data)
        if isinstance(new, xr.Dataset) and lazy_grids.is_lazy(grid := cells.standardise(new)):
            if not specification.cellwise(grid):
                cause = f"{specification.kind} needs the whole map"
                remedy = "Pass new.compute() to accept that"
            elif draws:
                cause = "Joint draws tie all cells together"
                remedy = "Leave out draws= for a lazy result"
            else:
                return cells.like(lazy_grids.mapped(self.at, grid), cells.axes_of(new))
            warn(f"{cause}, so the new data are loaded and predicted in memory. {remedy}.")
        return cells.like(self.at(lattice.prepare(new), draws), cells.axes_of(new))

    def at(self, data: xr.Dataset, draws: int = 0) -> xr.Dataset:
        scale, count = self.scale, draw_count(self.posterior)
        surface = original_units.surface(self.specification, self.target, data, self.posterior)
        names = ["mean", "sd", "lower", "upper"] + ([] if self.exceed is None else ["exceedance"])
        table = np.empty((len(names), len(surface.rows)))
        keep = thinned({"index": np.arange(count)}, draws)["index"]
        if draws * len(surface.rows) > MOST_JOINT_VALUES:
            raise DataError(
                f"{draws} draws of {len(surface.rows):,} {surface.rows.noun} exceed the limit of "
                f"{MOST_JOINT_VALUES:,} values. Ask for fewer draws, or predict a part of the map."
            )
        joint, rng = np.empty((draws, len(surface.rows))), np.random.default_rng([self.seed, 1])
        normals = self.specification.normals(count, self.seed)
        with locks.released():
            for units in chunks(surface, self.posterior):
                block = surface.block(units)
                table[:, units] = _reduce(block, scale, self.exceed, self.seed, normals)
                if not draws or scale in surface.joint:
                    continue
                if scale != "observation":
                    joint[:, units] = block.on(scale)[keep]
                else:
                    drawn = [block.draw(i, rng)[keep] for i in range(block.mean.shape[1])]
                    joint[:, units] = np.transpose(drawn)
        layers = map(surface.rows.spread, table)
        result = xr.Dataset(dict(zip(names, layers, strict=True)))
        if draws:
            if scale in surface.joint and len(surface.rows):
                joint = surface.joint[scale](keep, rng)
            result["draws"] = surface.rows.spread(joint, ("draw",))
        return result.assign_attrs(long_name=surface.label, target=self.target, scale=scale)


def _reduce(
    block: Block, scale: str, exceed: float | None, seed: int, normals: Array | None
) -> Array:
    """By statistic and unit. Every unit gets the same random numbers, whatever its batch."""
    every, rng = block.on(scale), np.random.default_rng(seed)
    (count, size), start = every.shape, rng.bit_generator.state
    table, width = np.empty((4 + (exceed is not None), size)), max(_IN_CACHE // count, 64)
    tail = int(0.025 * count)  # order statistics keep a count's bounds whole
    for first in range(0, size, width):
        part = slice(first, first + width)
        drawn = values = every[:, part]
        mean, variance = values.mean(axis=0), values.var(axis=0)
        if scale == "observation" and (noise := block.variance[:, part]).any():
            variance += noise.mean(axis=0)
            if normals is not None:
                drawn = block.at_normals(part, normals)
            else:  # a count uses up as many random numbers as it needs, so each starts afresh
                drawn = np.empty(values.shape, order="F")
                for unit in range(len(mean)):
                    rng.bit_generator.state = start
                    drawn[:, unit] = block.draw(first + unit, rng)
        ordered = drawn.T.copy()
        ordered.sort(axis=1)
        rest = [] if exceed is None else [np.mean(ordered > exceed, axis=1)]
        table[:, part] = mean, np.sqrt(variance), ordered[:, tail], ordered[:, -1 - tail], *rest
    return table
