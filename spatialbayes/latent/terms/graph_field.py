"""The random effects of a GLMM: a spatial field, its course in time, and groups."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatialbayes.data import columns
from spatialbayes.data.columns import variable_name
from spatialbayes.data.geometry.lattice import Lattice
from spatialbayes.data.rows import AREAS, Rows
from spatialbayes.errors import DataError, examples, suggest, warn
from spatialbayes.latent.terms.base import Effect
from spatialbayes.latent.terms.gaussian_process import Latent
from spatialbayes.latent.terms.time_steps import numbered, time_steps
from spatialbayes.numerics import Array, graphs
from spatialbayes.numerics.gmrf import fields
from spatialbayes.numerics.gmrf.precision import Gmrf, Icar
from spatialbayes.outputs import surfaces
from spatialbayes.outputs.check_results import Check, graph_check, table_check
from spatialbayes.outputs.surfaces import Draws, Joint, Units
from spatialbayes.parameters.coefficients import PRIOR_WIDTH
from spatialbayes.parameters.priors import UNIT, Parameter, Prior, Priors

# Each one's equation, with W the adjacency and D its row sums, and its name in a sentence.
FIELDS = {
    "bym2": (
        "field = field_sd · (√spatial_share · scaled ICAR + √(1 - spatial_share) · Normal(0, 1))",
        "a BYM2 field (Riebler et al. 2016)",
    ),
    "icar": (
        "field ~ Normal(0, precision (D - W) / field_sd²)",
        "an intrinsic CAR field (Besag et al. 1991)",
    ),
    "leroux": (
        "field ~ Normal(0, precision (dependence · (D - W) + (1 - dependence) · I) / field_sd²)",
        "a Leroux field (Leroux et al. 2000)",
    ),
    "car": (
        "field ~ Normal(0, precision (D - dependence · W) / field_sd²)",
        "a proper CAR field (Besag 1974)",
    ),
}


def parts_of(field: str, adjacency: Any, sd: str, share: str) -> dict[str, Gmrf]:
    """The effects that add up to a field, given the names of its parameters."""
    if field == "bym2":
        return {
            "field_structured": fields.ScaledIcar(adjacency, lambda v: v[sd] ** 2 * v[share]),
            "field_unstructured": fields.Independent(
                adjacency.shape[0], lambda v: v[sd] ** 2 * (1 - v[share])
            ),
        }
    if field == "icar":
        return {"field": Icar(adjacency, sd)}
    return {"field": fields.Proper(adjacency, sd, share, field == "leroux")}


class Structure:
    """``effects`` are ordered for sampling; ``spatial`` names those that make up the field."""

    def __init__(
        self,
        rows: Rows,
        field: str | None,
        time: str | None,
        groups: Sequence[str],
        priors: Priors,
        unit: float,
        latent: Latent | None = None,
    ) -> None:
        self.rows, self.field, self.time, self._priors, self._unit = rows, field, time, priors, unit
        self.parameters: list[Parameter] = []
        self.effects: list[Effect] = []
        self._locators: dict[str, Callable[[Rows], Array]] = {}
        if time is not None and field is None:
            raise DataError("time= puts an AR(1) on the field, so it needs a field.")
        self.latent, self._groups = latent, dict[str, str]()
        if latent is not None:
            self.parameters, self.effects = [*latent.covariance.parameters], [*latent.effects]
        elif field is not None:
            self._add_field(field)
        self.spatial = [effect.name for effect in self.effects if effect.name != "time_effect"]
        for group in groups:
            self._add_group(group)
        # Correlated effects first, then independent ones from coarse to fine.
        self.effects.sort(key=lambda e: e.field.size if self._is_independent(e) else 0)

    def _is_independent(self, effect: Effect) -> bool:
        return isinstance(getattr(effect.field, "space", effect.field), fields.Independent)

    @cached_property
    def lattice(self) -> Lattice:
        return self.rows.lattice()

    def predicted(
        self, rows: Rows, draws: Draws, field_only: bool
    ) -> tuple[Rows, Callable[[Units], Array], Joint | None]:
        """The rows that can be predicted, the effects' sum there, and at points joint draws."""
        absent = (
            []
            if field_only
            else [
                n for n, g in self._groups.items() if columns.match(g, rows.data.variables) is None
            ]
        )
        if absent:
            warn(
                f"The new data lack {examples(self._groups[name] for name in absent)}, so the "
                "prediction is for a level that the fit has not seen, with that added uncertainty."
            )
        names = [
            n for n in self._locators if n not in absent and (n in self.spatial or not field_only)
        ]
        lowest = np.min(
            [np.zeros(len(rows)), *(self._locators[name](rows) for name in names)], axis=0
        )
        rows = surfaces.within(rows, lowest, self.rows.data)[0]
        nodes, count = {name: self._locators[name](rows) for name in names}, len(draws["coef"])
        unseen = sum(
            (
                draws[f"{name}_sd"] * surfaces.common_normals(count, k)
                for k, name in enumerate(absent, 1)
            ),
            np.zeros(count),
        )[:, None]

        def stored(units: Units, keep: Any = slice(None)) -> Array:
            parts = (surfaces.take(draws[name][keep], node[units]) for name, node in nodes.items())
            return np.asarray(sum(parts, unseen[keep]))

        if self.latent is None:
            return rows, stored, None
        kriged = self.latent.predicted(rows, draws, with_sites=not field_only)
        return (
            rows,
            lambda units: stored(units) + kriged(units),
            lambda keep, rng: stored(slice(None), keep) + kriged.joint(keep, rng),
        )

    def _add(
        self, name: str, coords: dict[str, Any], field: Gmrf, locate: Callable[[Rows], Array]
    ) -> None:
        self.effects.append(Effect(name, coords, field, locate(self.rows)))
        self._locators[name] = locate

    def _scale(self, name: str, width: float = PRIOR_WIDTH) -> str:
        self.parameters.append(
            self._priors.parameter(name, Prior("HalfNormal", sigma=width * self._unit))
        )
        return name

    def _share(self, name: str) -> str:
        self.parameters.append(self._priors.parameter(name, Prior("Beta", alpha=1, beta=1), UNIT))
        return name

    def _add_field(self, field: str) -> None:
        adjacency, sd = self.lattice.linked(), self._scale("field_sd")
        share = {"icar": "", "bym2": "spatial_share"}.get(field, "dependence")
        parts = parts_of(field, adjacency, sd, share and self._share(share))
        self._spaces = list(parts.values())
        coords = {"area" if self.lattice.dims == AREAS else "pixel": self.lattice.labels}
        if self.time is not None:
            self.times = time_steps(self.rows.column(self.time), self.time)
            steps, correlation = self.times.span, self._share("time_correlation")
            clock = {"time": self.times.start + self.times.step * np.arange(steps)}
            # The field sums to zero at each time, so the common course needs a term of its own.
            self._add(
                "time_effect",
                clock,
                Icar(graphs.path(steps), self._scale("time_sd", 1.0)),
                self._step,
            )
            parts = {
                name: fields.Autoregressive(part, steps, correlation)
                for name, part in parts.items()
            }
            coords = clock | coords
        for name, part in parts.items():
            self._add(name, coords, part, self._field_nodes)

    def _step(self, rows: Rows) -> Array:
        assert self.time is not None
        steps = (numbered(rows.column(self.time), self.time) - self.times.start) / self.times.step
        whole = np.round(steps)
        fitted = (np.abs(steps - whole) < 0.02) & (whole >= 0) & (whole < self.times.span)
        return np.where(fitted, whole, -1).astype(int)

    def _field_nodes(self, rows: Rows) -> Array:
        node = rows.nodes(self.lattice)
        if self.time is None:
            return node
        step = self._step(rows)
        return np.where((node < 0) | (step < 0), -1, step * len(self.lattice.index) + node)

    def _add_group(self, group: str) -> None:
        levels = pd.Index(columns.labels(np.unique(self.rows.column(group)))).unique()
        if len(levels) < 2:
            raise DataError(f"The group {group!r} has a single level. Leave it out of groups=.")

        def locate(rows: Rows) -> Array:
            named = columns.labels(rows.column(group))
            node = levels.get_indexer(named)
            if len(unseen := pd.unique(named[node < 0])):
                raise DataError(
                    f"{group!r} has levels that the fit never saw: {examples(unseen)}. "
                    f"{suggest(unseen[0], levels)}"
                )
            return np.asarray(node)

        name = f"group_{variable_name(group)}"
        sd, self._groups[name] = self._scale(f"{name}_sd", 1.0), group
        field = fields.Independent(len(levels), lambda values: values[sd] ** 2)
        self._add(name, {f"{name}_level": levels.to_numpy()}, field, locate)

    def describe(self) -> tuple[list[str], list[str], list[str]]:
        """The predictor's terms, their equations, and their names in a sentence."""
        terms = [e.name for e in self.effects if not e.name.startswith("field")]
        equations, words = [], []
        if self.latent is not None:
            equations = self.latent.covariance.equations(self.latent.space.unit)
            count = self.latent.neighbours
            words = [f"a Gaussian process with {self.field} covariance (Diggle et al. 1998)"]
            words[0] += f", conditioned on {count} neighbours (Datta et al. 2016)" * bool(count)
            words += ["an independent effect of each site"] * ("site_effect" in terms)
        elif self.field is not None:
            equation, word = FIELDS[self.field]
            equations, words = (
                [equation],
                [word + f" that follows an AR(1) in {self.time}" * bool(self.time)],
            )
            equations += ["W is the adjacency and D its row sums."] * (self.field != "bym2")
        if self.time is not None:
            equations.append("Cor(field one step apart) = time_correlation")
            equations.append("time_effect is a random walk with steps of sd time_sd.")
        equations += [f"{name} ~ Normal(0, {name}_sd²)" for name in self._groups]
        words += [f"an independent effect of each {group}" for group in self._groups.values()]
        return ["field"] * bool(self.field) + terms, equations, words

    def checks(self, draws: Draws) -> list[Check]:
        if self.latent is not None:
            return self.latent.checks(draws)
        if self.field is None:
            return []
        tables = [
            table_check(s.table, draws["dependence"])
            for s in self._spaces
            if isinstance(s, fields.Proper)
        ]
        return [
            graph_check("graph", self.lattice, intrinsic=self.field in ("icar", "bym2")),
            *tables,
        ]
