"""Normal effects of each level of a column: an intercept, slopes, or both."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatialbayes.data import columns
from spatialbayes.data.rows import SITES, Rows
from spatialbayes.errors import DataError, examples, suggest, warn
from spatialbayes.formula.slopes import Slopes
from spatialbayes.latent.terms.base import Predicted, Term
from spatialbayes.latent.terms.correlation import Correlation, innovation_sd
from spatialbayes.latent.terms.effect import Effect
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.fields import Independent
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.outputs.surfaces import Draws, Units, common_normals, draw_count, take
from spatialbayes.parameters.priors import Prior, Priors


class Group(Term):
    """``stream`` numbers the groups, so that their unseen levels are drawn independently."""

    def __init__(
        self,
        rows: Rows,
        column: str,
        priors: Priors,
        unit: float,
        stream: int,
        prefix: str = "",
        slopes: Slopes | None = None,
        correlated: bool = False,
    ) -> None:
        super().__init__()
        self.column, self.stream, self.slopes, self._rows = column, stream, slopes, rows
        self.name = name = f"{prefix}group_{columns.variable_name(column)}"
        self.levels = pd.Index(columns.labels(np.unique(rows.column(column)))).unique()
        if len(self.levels) < 2:
            raise DataError(f"The group {column!r} has a single level. Leave it out of groups=.")
        terms, self.correlation = slopes.terms if slopes else ["Intercept"], None
        if correlated and len(terms) > 1:
            self.correlation = Correlation(f"{name}_correlation", terms, priors)
        coords, node = {f"{name}_level": self.levels.to_numpy()}, self.nodes(rows)[name]
        self.symbols, self.equations = [], []
        for k, term in enumerate(terms):
            suffix, width, loading = "", unit, None
            if slopes and term != "Intercept":
                suffix, width = f"[{columns.variable_name(term)}]", unit / slopes.sds[k]
                loading = slopes.at(rows)[:, k]
            elif slopes:  # far from the data, the groups' lines are further apart
                width = unit * np.sqrt(1 + np.sum((slopes.means[1:] / slopes.sds[1:]) ** 2))
            sd = priors.parameter(f"{name}_sd{suffix}", Prior("HalfNormal", sigma=width))
            scale = innovation_sd(sd.name, bool(k and self.correlation))
            field = Independent(len(self.levels), lambda values, own=scale: values[own] ** 2)  # type: ignore[misc]
            self.parameters.append(sd)
            self.effects.append(Effect(name + suffix, coords, field, node, loading, sd.name))
            self.symbols.append(name + suffix + f" · {term}" * bool(suffix))
            self.equations.append(f"{name}{suffix} ~ Normal(0, {sd.name}²)")
        self.words = [f"an independent effect of each {column}"]
        if slopes:
            varying = " and ".join(term for term in terms if term != "Intercept")
            self.words = [f"slopes of {varying} that vary by {column}"]
        if self.correlation:
            self.effects = self.correlation.link(self.effects)
            self.parameters.append(self.correlation.parameter)
            self.equations.append(f"Within a level, these have the {name}_correlation.")

    @cached_property
    def local(self) -> bool:
        """Whether each level stays at one place, as a station does and a boat does not.

        Then new places have new levels.
        """
        pairs = np.unique([self.effects[0].node, _places(self._rows)], axis=1)
        return len(pairs.T) == len(self.levels)

    def derived(self, values: Values, xp: Any = np) -> dict[str, Any]:
        return self.correlation.derived(values) if self.correlation else {}

    def absent(self, rows: Rows) -> bool:
        return columns.match(self.column, rows.data.variables) is None

    def nodes(self, rows: Rows) -> dict[str, Array]:
        if self.absent(rows):
            return {}
        named = columns.labels(rows.column(self.column))
        node = self.levels.get_indexer(named)
        if len(unseen := pd.unique(named[node < 0])):
            raise DataError(
                f"{self.column!r} has levels that the fit never saw: {examples(unseen)}. "
                f"{suggest(unseen[0], self.levels)}"
            )
        return {self.name: np.asarray(node)}

    def dependent(self, rows: Rows) -> bool:
        return self.absent(rows) and self.local

    def predicted(self, rows: Rows, draws: Draws, field_only: bool) -> Predicted:
        count = draw_count(draws)
        if self.absent(rows):
            sharing = "Each place has its own." if self.local else "All places share that one."
            warn(
                f"The new data lack {self.column!r}, so the prediction is for a level that the fit "
                f"has not seen, with that added uncertainty. {sharing}"
            )
            node = np.zeros(len(rows), int)
            values = self._unseen(
                draws, slice(None), lambda k: common_normals(count, self.stream + 1000 * k)[None]
            )
        else:
            node, values = self.nodes(rows)[self.name], [draws[e.name] for e in self.effects]
        matrix = self.slopes.at(rows) if self.slopes else np.ones((len(rows), 1))

        def total(units: Units, keep: Units = slice(None)) -> Array:
            pairs = zip(values, matrix[units].T, strict=True)
            return np.sum([take(own[keep], node[units]) * by for own, by in pairs], axis=0)

        if not self.dependent(rows):
            return total, lambda keep, _: total(slice(None), keep)
        place = _places(rows)

        def by_place(keep: Array, rng: np.random.Generator) -> Array:
            shape = place.max(initial=-1) + 1, len(keep)
            fresh = self._unseen(draws, keep, lambda _: rng.standard_normal(shape))
            return np.sum([own[:, place] * by for own, by in zip(fresh, matrix.T, strict=True)], 0)

        return total, by_place

    def _unseen(self, draws: Draws, keep: Units, normals: Callable[[int], Array]) -> list[Array]:
        """Each effect of new levels as (draws, levels), from its normals as (levels, draws)."""
        names = {name for p in self.parameters for name in (p.name, p.sampled) if name in draws}
        kept = {name: draws[name][keep] for name in names}
        values, innovations, found = kept | self.derived(kept), dict[str, Array](), []
        for k, effect in enumerate(self.effects):
            sd = values[innovation_sd(effect.sd, bool(effect.follows))]
            innovations[effect.name] = sd * normals(k)
            found.append((innovations[effect.name] + effect.centre(values, innovations)).T)
        return found


def _places(rows: Rows) -> Array:
    """Numbers that are equal for rows at the same place."""
    places = rows.places[None]
    if rows.place_dims == SITES:
        places = np.array([rows.data[axis].values[rows.places] for axis in "xy"])
    return np.unique(places, axis=1, return_inverse=True)[1].ravel()
