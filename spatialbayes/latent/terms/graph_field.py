"""A Gaussian Markov random field on areas or cells, perhaps with an AR(1) in time."""

import re
from typing import Any

import numpy as np

from spatialbayes.data.rows import AREAS, Rows
from spatialbayes.latent.terms.base import Term
from spatialbayes.latent.terms.effect import Effect
from spatialbayes.latent.terms.time_steps import numbered, time_steps
from spatialbayes.numerics import Array, graphs
from spatialbayes.numerics.gmrf import fields
from spatialbayes.numerics.gmrf.precision import Gmrf, Icar
from spatialbayes.outputs.check_results import Check, graph_check, table_check
from spatialbayes.outputs.surfaces import Draws
from spatialbayes.parameters.coefficients import PRIOR_WIDTH
from spatialbayes.parameters.penalised_complexity import bym2_share
from spatialbayes.parameters.priors import POSITIVE, UNIT, Parameter, Prior, Priors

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
    """The effects that add up to a field, by suffix, given the names of its parameters."""
    if field == "bym2":
        return {
            "_structured": fields.ScaledIcar(adjacency, lambda v: v[sd] ** 2 * v[share]),
            "_unstructured": fields.Independent(
                adjacency.shape[0], lambda v: v[sd] ** 2 * (1 - v[share])
            ),
        }
    if field == "icar":
        return {"": Icar(adjacency, sd)}
    return {"": fields.Proper(adjacency, sd, share, field == "leroux")}


def icar(name: str, coords: dict[str, Any], adjacency: Any, node: Array, sd: Parameter) -> Term:
    """An intrinsic CAR on any graph, for a model that finds the rows' nodes itself."""
    return Term([Effect(name, coords, Icar(adjacency, sd.name), node)], [sd])


class GraphField(Term):
    """The parameters of a field that is not called ``field`` start with its name."""

    def __init__(
        self,
        rows: Rows,
        kind: str,
        time: str | None,
        priors: Priors,
        unit: float,
        name: str = "field",
    ) -> None:
        super().__init__()
        self.lattice, self.kind, self.time, self.name = rows.lattice(), kind, time, name
        self._prefix = prefix = "" if name == "field" else f"{name}_"

        def declare(label: str, width: float | None = None) -> str:
            prior = (
                Prior("HalfNormal", sigma=width * unit) if width else Prior("Beta", alpha=1, beta=1)
            )
            self.parameters.append(priors.parameter(label, prior, POSITIVE if width else UNIT))
            return label

        adjacency, sd = self.lattice.linked(), declare(f"{name}_sd", PRIOR_WIDTH)
        share = {"icar": "", "bym2": "spatial_share"}.get(kind, "dependence")
        if kind == "bym2":
            self.parameters.append(bym2_share(priors, prefix + share, adjacency))
        elif share:
            declare(prefix + share)
        parts = parts_of(kind, adjacency, sd, share and prefix + share)
        self._proper = [part for part in parts.values() if isinstance(part, fields.Proper)]
        coords = {"area" if self.lattice.dims == AREAS else "pixel": self.lattice.labels}
        self.spatial, self.symbols = [name + suffix for suffix in parts], [name]
        equation, word = FIELDS[kind]
        equations = [equation] + ["W is the adjacency and D its row sums."] * (kind != "bym2")
        self.words, common = [word + f" that follows an AR(1) in {time}" * bool(time)], []
        if time is not None:
            self.times = time_steps(rows.column(time), time)
            steps, correlation = self.times.span, declare(f"{prefix}time_correlation")
            clock = {"time": self.times.start + self.times.step * np.arange(steps)}
            # The field sums to zero at each time, so the common course needs a term of its own.
            walk = Icar(graphs.path(steps), declare(f"{prefix}time_sd", 1.0))
            common = [Effect(f"{prefix}time_effect", clock, walk, self._step(rows))]
            parts = {
                k: fields.Autoregressive(part, steps, correlation) for k, part in parts.items()
            }
            coords, self.symbols = clock | coords, [name, f"{prefix}time_effect"]
            equations.append("Cor(field one step apart) = time_correlation")
            equations.append("time_effect is a random walk with steps of sd time_sd.")
        node = self.nodes(rows)[self.spatial[0]]
        self.effects = common + [Effect(name + k, coords, part, node) for k, part in parts.items()]
        self.equations = [
            re.sub(r"\b(?=spatial_share|dependence|time_)", prefix, line).replace("field", name)
            for line in equations
        ]

    def _step(self, rows: Rows) -> Array:
        assert self.time is not None
        steps = (numbered(rows.column(self.time), self.time) - self.times.start) / self.times.step
        whole = np.round(steps)
        fitted = (np.abs(steps - whole) < 0.02) & (whole >= 0) & (whole < self.times.span)
        return np.where(fitted, whole, -1).astype(int)

    def nodes(self, rows: Rows) -> dict[str, Array]:
        node, common = rows.nodes(self.lattice), {}
        if self.time is not None:
            step = common[f"{self._prefix}time_effect"] = self._step(rows)
            node = np.where((node < 0) | (step < 0), -1, step * len(self.lattice.index) + node)
        return common | dict.fromkeys(self.spatial, node)

    def checks(self, draws: Draws) -> list[Check]:
        tables = [table_check(s.table, draws[s.dependence]) for s in self._proper]
        intrinsic = self.kind in ("icar", "bym2")
        return [graph_check(f"{self._prefix}graph", self.lattice, intrinsic), *tables]
