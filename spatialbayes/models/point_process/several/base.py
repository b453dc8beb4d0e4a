"""What models of several patterns share: reading them, and handing each its own parameters."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from spatialbayes.data import columns, space
from spatialbayes.data.geometry import lattice, projections
from spatialbayes.data.pattern import collection
from spatialbayes.data.pattern.collection import LABEL
from spatialbayes.data.pattern.point_pattern import Pattern
from spatialbayes.data.rows import GRID, SITES, Rows
from spatialbayes.errors import DataError, choose, examples, suggest
from spatialbayes.models.point_process import tiles
from spatialbayes.models.point_process.base import OnePattern, PatternModel
from spatialbayes.models.point_process.gibbs import strengths
from spatialbayes.models.point_process.several.departures import Departures
from spatialbayes.models.point_process.trend import Trend, share_design
from spatialbayes.numerics import Array
from spatialbayes.outputs.check_results import Check
from spatialbayes.outputs.predictive_densities import Scored
from spatialbayes.outputs.summands import Summand
from spatialbayes.outputs.surfaces import Block, Curve, Draws, Surface, Units
from spatialbayes.parameters.priors import Priors

LEVEL = "mean log trend"
_ORDER = ("pass", "note", "warn", "fail")


class SeveralPatterns(PatternModel):
    """``members`` are models of one pattern each, which share a design."""

    members: Sequence[Any]
    departures: Departures

    def read_trends(self, priors: Priors, formula: str) -> list[Trend]:
        patterns = collection.split(self.data)
        self.names, found = list(patterns), []
        for (name, data), constants in zip(
            patterns.items(), collection.constants(patterns), strict=True
        ):
            with named(name):
                found.append(Trend(Pattern.of(data), formula, constants, name))
        self.trend = found[0]
        self.one_plane = len({projections.crs_of(own) for own in patterns.values()}) == 1
        if not self.one_plane and {"x", "y"} & set(self.trend.needed):
            raise DataError(
                "The formula uses x or y, but the patterns lie on different planes. Give them one "
                "projected CRS."
            )
        if not any(len(own.points) for own in found):
            raise DataError("None of the patterns has a point with every covariate.")
        share_design(found, priors)
        return found

    def read_varying(self, priors: Priors, varying: Any, gammas: Sequence[str]) -> None:
        """``gammas`` are the labels of the interaction, whose entries vary together."""
        own = self.trend.coefficients
        known = {term: [k] for k, term in enumerate(own.labels) if not own.scaled[k]}
        for term, (k,) in list(known.items()):  # a category's name stands for all its levels
            if "[" in term and ":" not in term:
                known.setdefault(term.partition("[")[0], []).append(k)
        if gammas:
            known[strengths.NAME] = [own.shape[0] + k for k in range(len(gammas))]
        varying = ["Intercept", *[strengths.NAME] * bool(gammas)] if varying is None else varying
        if not isinstance(varying, list):
            raise DataError(f"varying must be a list among {list(known)}, not {varying!r}.")
        chosen = sorted({k for name in varying for k in known[choose("varying", name, known)]})
        self.arguments["varying"] = varying
        self.departures = Departures(self.names, own, gammas, chosen, priors)

    def name_results(self) -> None:
        own = self.members[0].targets
        self.targets = [*own, *(f"{name}_{target}" for name in self.names for target in own)]
        if repeated := [name for name, count in Counter(self.targets).items() if count > 1]:
            raise DataError(
                f"The target {repeated[0]!r} would have two meanings, since the labels of the "
                "patterns overlap with the types or each other. Label them otherwise, as in "
                "{'plot 1': first, 'plot 2': second}."
            )
        self.maps = [
            f"{name}_{self.members[0].maps[0]}" for name in self.names[:: len(self.names) - 1]
        ]
        self.observed_area = sum(member.observed_area for member in self.members)
        parts = [member.tiles.rows for member in self.members]
        self.starts = np.cumsum([0, *map(len, parts)])
        x, y = np.hstack([space.coordinates(rows) for rows in parts])
        coords = {"site": np.arange(len(x)), "x": ("site", x), "y": ("site", y)}
        coords[LABEL] = "site", np.repeat(np.array(self.names, object), np.diff(self.starts))
        layers = {tiles.COLUMN: ("site", np.hstack([own.column(tiles.COLUMN) for own in parts]))}
        self.covariates = [name for name in self.trend.layers if name in self.trend.typical]
        layers |= {name: ("node", self.trend.typical[name]) for name in self.covariates}
        data = projections.with_crs(xr.Dataset(layers, coords), projections.crs_of(self.data))
        self.scored = [Scored("", tiles.COLUMN, Rows.over(data, SITES))]

    def each(self, draws: Draws) -> Iterator[tuple[Any, Draws]]:
        for k, member in enumerate(self.members):
            yield member, self.departures.of_pattern(k, draws)

    def member(self, label: Any, draws: Draws) -> tuple[OnePattern, Draws]:
        if (name := columns.labels([label])[0]) not in self.names:
            hint = "" if label is None else f" {suggest(name, self.names)}"
            raise DataError(
                f"This fit has the patterns {examples(self.names)}. Name one with pattern=.{hint}"
            )
        k = self.names.index(name)
        return self.members[k], self.departures.of_pattern(k, draws)

    def by_member(self, units: Array) -> list[Array]:
        """Scored tiles, each numbered within its own pattern."""
        pairs = zip(self.starts[:-1], self.starts[1:], strict=True)
        return [units[(first <= units) & (units < last)] - first for first, last in pairs]

    def _asked(self, method: str, target: str, new: xr.Dataset, draws: Draws) -> list[Any]:
        """The surface or summand of the pattern that the target names, or else of each."""
        own = self.members[0].targets
        position, kind = divmod(self.targets.index(target), len(own))
        each, alike = [new] * len(self.members), "point" not in new.dims
        if collection.is_packed(new):
            each = [member.data for member in self.members]
            each = each if new is self.data else self._unpacked(new)
            grids = [lattice.layout_of(data, GRID) for data in each]
            planes = {projections.crs_of(data) for data in each}
            alike = len(planes) == 1 and all(grid.equals(grids[0]) for grid in grids)
        if not (position or alike):
            raise DataError(
                "The patterns have different grids, or new= is one pattern. Name which is meant, "
                f"as in target='{self.names[0]}_{target}'."
            )
        return [
            getattr(member, method)(own[kind], each[k], values)
            for k, (member, values) in enumerate(self.each(draws))
            if position in (0, k + 1)
        ]

    def _unpacked(self, new: xr.Dataset) -> list[xr.Dataset]:
        patterns = collection.split(new)
        if set(patterns) != set(self.names):
            raise DataError(
                f"new= has the patterns {examples(patterns)}, but the fit has "
                f"{examples(self.names)}. Pass one from sb.patterns.split(new), and name a fitted "
                "one in target=."
            )
        return [patterns[name] for name in self.names]

    def surface(self, target: str, new: xr.Dataset, draws: Draws) -> Surface:
        if not target:
            parts = [member.surface("", member.data, own) for member, own in self.each(draws)]
            return Surface(self.scored[0].rows, tiles.COLUMN, _end_to_end(parts))
        found = self._asked("surface", target, new, draws)
        return self._stacked(found) if found[1:] else found[0]

    def parts_of(self, target: str) -> list[str]:
        return [f"{name}_{target}" for name in self.names]  # each may have its own grid

    def _stacked(self, parts: Sequence[Surface]) -> Surface:
        first = parts[0].rows
        size, names = int(np.prod(first.shape)), np.array(self.names, object)
        data = first.data.drop_vars(LABEL, errors="ignore").assign_coords({LABEL: names})
        index = np.concatenate([k * size + own.rows.index for k, own in enumerate(parts)])
        return Surface(Rows(data, (LABEL, *first.dims), index), parts[0].label, _end_to_end(parts))

    def summand(self, target: str, new: xr.Dataset, draws: Draws) -> Summand:
        first, *rest = found = self._asked("summand", target, new, draws)
        if not rest:
            return first
        windows = [own.window for own in found if own.window is not None]
        surface = self._stacked([own.surface for own in found])
        if collection.is_packed(new):
            layers = _stacked_layers([own.surface.rows.data for own in found])
            data = surface.rows.data.drop_vars(list(surface.rows.data.data_vars)).assign(layers)
            surface = replace(surface, rows=replace(surface.rows, data=data))
        return replace(
            first,
            surface=surface,
            window=shapely.union_all(windows) if windows else None,
            windows=windows,
            area=None if first.area is None else np.concatenate([own.area for own in found]),
        )

    def cellwise(self, new: xr.Dataset) -> bool:
        return False

    def residuals(self, draws: Draws) -> tuple[Rows, Array]:
        found = [member.residuals(own)[1] for member, own in self.each(draws)]
        return self.scored[0].rows, np.concatenate(found)

    def worst(self, found: Sequence[Sequence[Check]]) -> list[Check]:
        """Of each kind of check, the first pattern to do worst, and which others do as badly."""
        result = []
        for alike in zip(*found, strict=True):
            check = max(alike, key=lambda own: _ORDER.index(own.status))
            names = [n for n, c in zip(self.names, alike, strict=True) if c.status == check.status]
            lead = "All patterns pass" if check.status == "pass" else f"For {examples(names)}"
            result.append(replace(check, message=f"{lead}. In {names[0]}: {check.message}"))
        return result

    def course(self, draws: Draws) -> dict[str, Array]:
        """The level and whatever varies, as (draws, patterns)."""
        each = [own for _, own in self.each(draws)]
        pairs = zip(self.members, each, strict=True)
        found = {LEVEL: np.transpose([own["coef"] @ m.trend.mean_row for m, own in pairs])}
        for column, label in zip(self.departures.columns, self.departures.labels, strict=True):
            if column:
                found[label] = np.transpose([self.departures.entry(own, column) for own in each])
        return found

    def curves(self, draws: Draws) -> list[Curve]:
        names = np.array(self.names, object)
        return [Curve(LABEL, label, names, own) for label, own in self.course(draws).items()]

    def tables(self, draws: Draws) -> dict[str, pd.DataFrame]:
        table: dict[str, Any] = {"points": [len(member.pattern.xy) for member in self.members]}
        for label, own in self.course(draws).items():
            table |= {label: own.mean(axis=0), f"sd of {label}": own.std(axis=0)}
        caption = "Posterior means by pattern. The level is averaged over the pattern's window."
        return {caption: pd.DataFrame(table, pd.Index(self.names, name=LABEL))}

    def packed(self, patterns: Sequence[xr.Dataset]) -> xr.Dataset:
        return collection.pack(dict(zip(self.names, patterns, strict=True)))


@contextmanager
def named(label: str) -> Iterator[None]:
    """Say which pattern an error is about."""
    try:
        yield
    except DataError as error:
        raise DataError(f"Pattern {label!r}: {error}") from error


def _stacked_layers(grids: Sequence[xr.Dataset]) -> dict[str, xr.Variable]:
    """Those that every pattern has, for regions and weights. Any that differ lie along `LABEL`."""
    found = {}
    for name in map(str, grids[0].data_vars):
        if all(name in grid and set(grid[name].dims) == set(GRID) for grid in grids):
            own = [columns.variable(grid, name, check=False).variable for grid in grids]
            same = all(layer.equals(own[0]) for layer in own)
            found[name] = own[0] if same else xr.Variable.concat(own, LABEL)
    return found


def _end_to_end(parts: Sequence[Surface]) -> Callable[[Units], Block]:
    """Only tiles have noise, and theirs is Poisson."""
    starts = np.cumsum([0, *(len(own.rows) for own in parts)])

    def block(units: Units) -> Block:
        units = np.arange(starts[-1])[units]
        part = np.searchsorted(starts, units, "right") - 1
        blocks = [parts[k].block(units[part == k] - starts[k]) for k in np.unique(part)]
        back = np.argsort(np.argsort(part, kind="stable"))
        link, mean = (np.hstack([getattr(b, n) for b in blocks])[:, back] for n in ("link", "mean"))
        if blocks[0].density is not None:
            return tiles.poisson_block(mean)
        return Block(link, mean, np.zeros(mean.shape), lambda i, _: mean[:, i])

    return block
