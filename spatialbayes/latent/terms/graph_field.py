"""A Gaussian Markov random field on areas or cells, perhaps with an AR(1) in time."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spatialbayes.data.rows import AREAS, Rows
from spatialbayes.latent.terms.base import Domain, Names, Predicted, Term
from spatialbayes.latent.terms.correlation import innovation_sd
from spatialbayes.latent.terms.effect import Effect
from spatialbayes.latent.terms.time_steps import Times, stream
from spatialbayes.numerics import Array, graphs
from spatialbayes.numerics.gmrf import fields
from spatialbayes.numerics.gmrf.precision import Gmrf, Icar
from spatialbayes.numerics.gmrf.spectral import GraphSpectrum
from spatialbayes.numerics.gmrf.time_series import OverTime, Transition, at_steps, transition
from spatialbayes.outputs.check_results import Check, graph_check, table_check
from spatialbayes.outputs.surfaces import Draws, Units, take
from spatialbayes.parameters.coefficients import PRIOR_WIDTH
from spatialbayes.parameters.penalised_complexity import bym2_share
from spatialbayes.parameters.priors import POSITIVE, UNIT, Parameter, Prior, Priors

MOST_DENSE = 1000  # nodes, for an eigenbasis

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
    """As a ``slope``, BYM2 has no independent part, which one row per area could not tell apart.

    In its ``eigenbasis`` BYM2 is one effect, so precise data need not be split between two.
    ``levels`` says that the formula gives each connected component an intercept.
    """

    def __init__(
        self,
        domain: Domain,
        kind: str,
        time: str | None,
        priors: Priors,
        unit: float,
        names: Names,
        slope: bool = False,
        eigenbasis: bool = False,
        levels: bool = False,
    ) -> None:
        super().__init__()
        self._one_level = kind in ("icar", "bym2") and not levels
        self.lattice, self.kind, self.time, self.names = domain.every.lattice(), kind, time, names

        def declare(label: str, width: float | None = None) -> str:
            prior = (
                Prior("HalfNormal", sigma=width * unit) if width else Prior("Beta", alpha=1, beta=1)
            )
            self.parameters.append(priors.parameter(label, prior, POSITIVE if width else UNIT))
            return label

        adjacency, name = self.lattice.linked(), names("field")
        self._sd = declare(names("field_sd"), 1.0 if slope else PRIOR_WIDTH)
        self._scale, (equation, word) = innovation_sd(self._sd, names.follows), FIELDS[kind]
        parts: dict[str, Gmrf]
        if slope and kind == "bym2":
            parts = {"": fields.ScaledIcar(adjacency, lambda v: v[self._scale] ** 2)}
            equation, word = "field = field_sd · scaled ICAR", FIELDS["icar"][1]
        else:
            share = {"icar": "", "bym2": "spatial_share"}.get(kind, "dependence")
            if kind == "bym2":
                self.parameters.append(bym2_share(priors, names.shared(share), adjacency))
            elif share:
                declare(names.shared(share))
            parts = parts_of(kind, adjacency, self._scale, names.shared(share))
        if eigenbasis:
            own_names = [self._scale, *([] if slope else [names.shared("spatial_share")])]
            parts = {"": GraphSpectrum(next(iter(parts.values())), own_names)}
        self._parts = parts = {names(f"field{part}"): own for part, own in parts.items()}
        coords = {"area" if self.lattice.dims == AREAS else "pixel": self.lattice.labels}
        self.spatial, self.symbols = list(parts), [name]
        equations = [equation] + ["W is the adjacency and D its row sums."] * (kind != "bym2")
        self.words, node = (
            [word + f" that follows an AR(1) in {time}" * bool(time)],
            domain.rows.nodes(self.lattice),
        )
        if time is not None:
            self.times = Times.of(domain.every, time)
            steps, correlation = self.times.span, declare(names.shared("time_correlation"))
            clock = {"time": self.times.at(np.arange(steps))}
            step = self.times.steps(domain.rows)
            # The field sums to zero at each time, so the common course needs a term of its own.
            walk: Gmrf = Icar(graphs.path(steps), declare(names("time_sd"), 1.0))
            walk = GraphSpectrum(walk, [names("time_sd")]) if eigenbasis else walk
            self.effects.append(Effect(names("time_effect"), clock, walk, step))
            parts = {
                k: OverTime(own, np.arange(steps), "ar1", correlation)
                if eigenbasis
                else fields.Autoregressive(own, steps, correlation)
                for k, own in parts.items()
            }
            coords, node = clock | coords, step * len(self.lattice.index) + node
            self.symbols = [name, names("time_effect")]
            apart = "one step" if self.times.first is None else self.times.interval
            equations.append(f"Cor(field {apart} apart) = time_correlation")
            equations.append("time_effect is a random walk with steps of sd time_sd.")
        kept = ("field_structured", "field_unstructured") if eigenbasis and names == Names() else ()
        self.hidden = [*kept, "field_split"] if kept else []
        self.effects += [
            Effect(k, coords, own, node, sd=self._sd, parts=kept) for k, own in parts.items()
        ]
        self.equations = [names.in_text(line) for line in equations]

    def nodes(self, rows: Rows) -> dict[str, Array]:
        return dict.fromkeys(self.spatial, rows.nodes(self.lattice))

    def predicted(self, rows: Rows, draws: Draws, field_only: bool) -> Predicted:
        if self.time is None:
            return super().predicted(rows, draws, field_only)
        steps = self.times.steps(rows)
        (wanted, step), node = np.unique(steps, return_inverse=True), rows.nodes(self.lattice)
        known, values = np.arange(self.times.span), {**draws, self._scale: draws[self._sd]}
        rho = draws[self.names.shared("time_correlation")][:, None]

        def course(name: str, over: Transition, fresh: Callable[..., Array]) -> list[Array]:
            stored = draws[name].reshape(len(rho), len(known), -1)
            return at_steps(stored, known, wanted, over, lambda k: fresh(stream(name, k)))

        courses = [
            course(name, transition("ar1", rho), partial(own.prior_draws, values))
            for name, own in self._parts.items()
        ]
        sd = draws[self.names("time_sd")][:, None]
        common = course(
            self.names("time_effect"), transition("random_walk"), lambda rng: rng.normal(0, sd)
        )

        def total(units: Units, keep: Units = slice(None)) -> Array:
            own_step, own_node = step[units], node[units]
            found = np.zeros((len(rho[keep]), len(own_step)))
            for k in np.unique(own_step):
                parts = [take(own[k][keep], own_node[own_step == k]) for own in courses]
                found[:, own_step == k] = sum(parts) + (0.0 if field_only else common[k][keep])
            return found

        return total, lambda keep, _: total(slice(None), keep)

    def checks(self, draws: Draws) -> list[Check]:
        proper = [part for part in self._parts.values() if isinstance(part, fields.Proper)]
        tables = [table_check(s.table, draws[s.dependence]) for s in proper]
        tables = [replace(own, name=self.names.shared(own.name)) for own in tables]
        return [graph_check("graph", self.lattice, self._one_level), *tables]
