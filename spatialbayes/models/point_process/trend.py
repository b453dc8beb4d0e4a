"""The log-linear trend of a point process, at any location, and grids to integrate it on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from spatialbayes.data import columns
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.pattern import point_pattern
from spatialbayes.data.pattern.collection import LABEL
from spatialbayes.data.pattern.point_pattern import Pattern
from spatialbayes.data.pattern.windows import Window
from spatialbayes.data.rows import GRID
from spatialbayes.errors import DataError, examples, warn
from spatialbayes.formula import designs, offsets
from spatialbayes.formula.designs import Design
from spatialbayes.formula.syntax import Formula
from spatialbayes.models.point_process.gibbs.birth_death import Proposals
from spatialbayes.numerics import Array
from spatialbayes.outputs.descriptions import linear
from spatialbayes.parameters.coefficients import Coefficients
from spatialbayes.parameters.priors import Priors

_BASE, _FINEST_BASE = 128, 1000  # cells along the window's longer side
_PROPOSAL_CELLS = 48


@dataclass(frozen=True)
class Places:
    xy: Array
    marks: Array

    def __getitem__(self, which: Array | slice) -> "Places":
        return Places(self.xy[which], self.marks[which])

    def __len__(self) -> int:
        return len(self.marks)

    def joined(self, other: "Places") -> "Places":
        return Places(np.r_[self.xy, other.xy], np.r_[self.marks, other.marks])

    @classmethod
    def for_each_type(cls, xy: Array, types: int) -> "Places":
        return cls(np.tile(xy, (types, 1)), np.repeat(np.arange(types), len(xy)))

    def names(self, which: Array) -> str:
        return examples(f"x={x:.10g} y={y:.10g}" for x, y in self.xy[which[:6]])


class Trend:
    """Of one pattern. `share_design` completes it with the design and the coefficients.

    ``constants`` are covariates that have one value throughout the window, and ``label`` tells
    the pattern from others.
    """

    design: Design
    coefficients: Coefficients
    typical: dict[str, Array]  # the covariates on a coarse grid over every window
    widest_cell: float  # the side within which any terms in x and y are nearly constant
    _matrix: Array

    def __init__(
        self,
        pattern: Pattern,
        formula: str,
        constants: Mapping[str, Any] | None = None,
        label: str | None = None,
    ) -> None:
        self.pattern, self.types, data = pattern, max(len(pattern.types), 1), pattern.data
        left, tilde, right = str(formula).partition("~")
        if not (isinstance(formula, str) and tilde and right.strip()) or left.strip():
            raise DataError(f"The formula has no left side, as in '~ elevation'. Got {formula!r}.")
        layers = [str(name) for name, layer in data.items() if set(layer.dims) == set(GRID)]
        self.constants, self._label = dict(constants or {}), label
        names = [*layers, "x", "y", *filter(None, [pattern.mark]), *self.constants]
        response = "points" + "_" * max(map(len, names)) * bool(columns.match("points", names))
        self.formula = Formula(f"{response} ~ {right.strip()}", [response, *names], ["offset"])
        self.grid, self.longest = Cells.of(data), pattern.window.sides.max()
        self.needed = list(dict.fromkeys([*self.formula.covariates, *self.formula.offset_columns]))
        self.layers = {
            name: columns.variable(data, name).transpose(*GRID).values
            for name in self.needed
            if name in layers
        }
        self.pixels = int(np.ceil(self.longest / self.grid.x.step - 1e-6)) if self.layers else 0
        nodes, weight = self.nodes(pattern.window, max(_BASE, min(self.pixels, _FINEST_BASE)))
        known, points = self.table(nodes)[1], Places(pattern.xy, pattern.marks)
        usable = self.table(points)[1]
        self._warn_of_gaps(weight, known, points, usable)
        self.base, self.points = nodes[known], points[usable]
        self._weight = weight[known] * np.exp(self.offset(self.base))
        self._gaps = nodes.xy[~known], weight[~known] / self.types

    def _extremes(self) -> Places:
        """Where each covariate is least and greatest on the edge, so that splines reach there."""
        edge = shapely.segmentize(self.pattern.window.shape.boundary, self.longest / _FINEST_BASE)
        places = Places.for_each_type(shapely.get_coordinates(edge), 1)
        table, known = self.table(places)
        numbers = [own for own in table.values() if own.dtype.kind != "O" and own.size]
        extremes = [f(own) for own in numbers for f in (np.argmin, np.argmax)]
        return places[known][np.array(extremes, int)]

    def known_share(self, region: Window) -> float:
        """Of the region's area, where no covariate is missing."""
        xy, weight = self._gaps
        return float(1 - weight[region.contains(xy)].sum() / region.area)

    def _warn_of_gaps(self, weight: Array, known: Array, points: Places, usable: Array) -> None:
        if not known.any():
            lacking = self.layers or self.needed
            raise DataError(f"{examples(lacking)} have no data in the window. Check the CRS.")
        if not (known.all() and usable.all()):
            such = "" if usable.all() else f", such as {points.names(np.flatnonzero(~usable))}"
            lead = "" if self._label is None else f"Pattern {self._label!r}: "
            warn(
                f"{lead}{weight[~known].sum() / weight.sum():.2%} of the window and "
                f"{np.sum(~usable)} of {len(points)} points lack a covariate and are left "
                f"out{such}. Such points still count as neighbours. Fill the gaps to keep them."
            )

    def edges(self, region: Window, cells: int) -> list[Array]:
        """Of a grid's columns and rows, with ``cells`` along the window's longer side, or more.

        Cells that are near a covariate's pixels in size, or smaller, divide those evenly.
        """
        edges, size, whole = [], self.longest / cells, self.pattern.window.bounds
        for k, axis in enumerate((self.grid.x, self.grid.y)):
            span = whole[k + 2] - whole[k]
            origin, step = whole[k], span / max(np.ceil(span / size - 1e-6), 1)
            if self.layers and size <= 1.5 * axis.step:
                origin = axis.start - axis.step / 2
                step = axis.step / np.ceil(axis.step / size - 0.05)
            low, high = region.bounds[k], region.bounds[k + 2]
            first = np.floor((low - origin) / step + 1e-9)
            last = np.ceil((high - origin) / step - 1e-9)
            edges.append(np.clip(origin + step * np.arange(first, last + 1), low, high))
        return edges

    def nodes(self, region: Window, cells: int) -> tuple[Places, Array]:
        """The midpoints and areas of those cells."""
        edges = self.edges(region, cells)
        xy = np.stack(np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges)), -1).reshape(-1, 2)
        weight = np.outer(np.diff(edges[1]), np.diff(edges[0])).ravel()
        if not region.rectangular:
            if not (inside := region.contains(xy)).any():
                raise DataError("The window is too thin to integrate over. Raise quadrature=.")
            xy, weight = xy[inside], weight[inside] * region.area / weight[inside].sum()
        return Places.for_each_type(xy, self.types), np.tile(weight, self.types)

    def given_by(self, new: xr.Dataset) -> list[str]:
        """The covariates to read from new data: the layers, and any constants that it has too."""
        own = [name for name in self.needed if name in self.constants and name != LABEL]
        return [*self.layers, *(name for name in own if columns.match(name, new.variables))]

    def table(
        self, at: Places, given: dict[str, Array] | None = None
    ) -> tuple[dict[str, Array], Array]:
        """The covariates where all are known, and those places. ``given`` replace the layers."""
        table, known = {}, np.ones(len(at), bool)
        for name in self.needed:
            if given and name in given:
                table[name] = given[name]
                known &= ~columns.is_missing(table[name])
            elif name in self.layers:
                table[name] = point_pattern.sample(self.layers[name], self.grid, at.xy)
                known &= ~columns.is_missing(table[name])
            elif name == self.pattern.mark:
                table[name] = np.array(self.pattern.types, object)[at.marks]
            elif name in self.constants:
                value = self.constants[name]
                known &= not pd.isna(value)
                table[name] = np.full(len(at), value, object if isinstance(value, str) else float)
            else:
                table[name] = at.xy[:, "xy".index(name)]
        return {name: values[known] for name, values in table.items()}, known

    def matrix(self, at: Places, given: dict[str, Array] | None = None) -> tuple[Array, Array]:
        """The design where the covariates are known, and those places."""
        table, known = self.table(at, given)
        if not (table := self.covariates(table)):
            return np.ones((known.sum(), 1)), known
        return self.design.on(table, int(known.sum()), at[known].names), known

    def covariates(self, table: dict[str, Array]) -> dict[str, Array]:
        """Without the columns that only the offset uses."""
        return {name: table[name] for name in self.formula.covariates}

    def offset(self, at: Places, given: dict[str, Array] | None = None) -> Array:
        """The known part of the log trend, at places that have every covariate."""
        if not self.formula.offsets:
            return np.zeros(len(at))
        return offsets.of_table(self.formula, self.table(at, given)[0], len(at), at.names)

    @property
    def mean_row(self) -> Array:
        """Of the design, over the window."""
        return np.asarray(self._matrix.mean(axis=0))

    @property
    def equation(self) -> str:
        shift = [offsets.label(self.formula)] if self.formula.offsets else []
        return " + ".join([linear("coef", self.design.terms), *shift])

    def proposer(
        self, coef: Array, region: Window, rng: np.random.Generator
    ) -> Callable[[int], Proposals]:
        """Draws places roughly in proportion to the trend, by cells."""
        corner, side = np.array(self.pattern.window.bounds[:2]), _PROPOSAL_CELLS
        size, shape = self.pattern.window.sides / side, (side, side, self.types)
        index = np.minimum((self.base.xy - corner) // size, side - 1).astype(int)
        logs = self._matrix @ coef
        flat = np.ravel_multi_index((*index.T, self.base.marks), shape)
        chance = np.bincount(flat, self._weight * np.exp(logs - logs.max()), np.prod(shape))
        chance = 0.9 * chance / chance.sum() + 0.1 / len(chance)

        def propose(count: int) -> Proposals:
            counts = rng.multinomial(count, chance)
            cell = rng.permutation(np.repeat(np.arange(len(chance)), counts))
            *index, marks = np.unravel_index(cell, shape)
            at = Places(corner + size * (np.transpose(index) + rng.random((count, 2))), marks)
            inside, weight = np.flatnonzero(region.contains(at.xy)), np.full(count, -np.inf)
            matrix, known = self.matrix(at[inside])
            usable = inside[known]
            logs = matrix @ coef + self.offset(at[usable])
            weight[usable] = logs - np.log(chance / size.prod())[cell[usable]]
            return Proposals(np.ascontiguousarray(at.xy), np.ascontiguousarray(marks), weight)

        return propose


def share_design(members: Sequence[Trend], priors: Priors) -> Coefficients:
    """Give them one design. Knots, scales and priors come from coarse grids over the windows."""
    first, places = members[0], [own.base for own in members]
    places += [own.points.joined(own._extremes()) for own in members]
    tables = [own.table(at)[0] for own, at in zip([*members] * 2, places, strict=True)]
    for name in first.needed:
        if len({table[name].dtype.kind == "O" for table in tables}) > 1:
            raise DataError(f"{name!r} is text in some patterns and numbers in others. Use one.")
    table = {name: np.concatenate([own[name] for own in tables]) for name in first.needed}
    every, ends = reduce(Places.joined, places), np.cumsum([len(own.base) for own in members])
    design = Design(first.formula, first.covariates(table), len(every), every.names)
    if not design.intercept:
        raise DataError("A point process needs its intercept. Take the '0 +' or '- 1' out.")
    matrix = design.matrix[: ends[-1]]
    designs.require_full_rank(matrix, design.terms)
    count, area = np.sum([(len(own.points), own._weight.sum()) for own in members], axis=0)
    level = np.log(max(count, 1) / area)
    coefficients = Coefficients("coef", design.terms, matrix, priors, level, 1.0)
    typical = {name: values[: ends[-1]] for name, values in first.covariates(table).items()}
    positional = {"x", "y"} & set(first.needed)
    widest = max(own.longest for own in members) / _BASE if positional else np.inf
    for own, rows in zip(members, np.split(matrix, ends[:-1]), strict=True):
        own.design, own.coefficients, own.typical, own._matrix = design, coefficients, typical, rows
        own.widest_cell = widest
    return coefficients
