"""What `glmm` and `joint` share: responses, each with a family and a latent Gaussian predictor."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatialbayes.data import censored_values, columns
from spatialbayes.data.rows import SITES, Rows
from spatialbayes.errors import DataError, choose, positive
from spatialbayes.formula.syntax import Formula
from spatialbayes.latent import conditional_densities
from spatialbayes.latent.families import user_defined
from spatialbayes.latent.families.binomial import Binomial
from spatialbayes.latent.families.gaussian import KnownSd
from spatialbayes.latent.families.registry import HURDLES
from spatialbayes.latent.observations import Observations, size_for
from spatialbayes.latent.pymc_model import add_members
from spatialbayes.latent.regression import JointRegression, Regression
from spatialbayes.latent.reparameterisation import innovations
from spatialbayes.latent.reparameterisation.serial import SerialRoot
from spatialbayes.latent.terms.base import Domain, Names
from spatialbayes.latent.terms.correlated_fields import CorrelatedFields
from spatialbayes.latent.terms.gaussian_process import GaussianProcess
from spatialbayes.latent.terms.graph_field import FIELDS, MOST_DENSE
from spatialbayes.latent.terms.lattice_field import LatticeField, Layout
from spatialbayes.models.base import Specification, Start, starts_at, sum_of_codes
from spatialbayes.models.glmm import between_sites, components
from spatialbayes.models.glmm.outcomes import Hurdle, Outcome
from spatialbayes.models.glmm.predictor import Predictor
from spatialbayes.models.glmm.sampler import sampler_settings
from spatialbayes.models.glmm.structure import Structure, needs_lattice
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf import time_series
from spatialbayes.numerics.gp.covariances import SHAPES
from spatialbayes.outputs.check_results import Check
from spatialbayes.outputs.descriptions import Description
from spatialbayes.outputs.predictive_densities import Conditional
from spatialbayes.outputs.summands import Summand
from spatialbayes.outputs.surfaces import Curve, Draws, Surface, draw_count
from spatialbayes.parameters.priors import Priors

TAKES = ("offset", "groups", "transform")


class Mixed(Specification):
    def read_responses(
        self,
        priors: Priors,
        responses: Sequence[dict[str, Any]],
        field: str | None,
        groups: list[str],
        time: str | None,
        site_effect: bool = False,
        neighbours: Any = "auto",
        over_time: str = "ar1",
        anisotropy: bool = False,
        spacing: float | None = None,
        component_intercepts: bool = False,
        lattice: list[float] | None = None,
        eigenbasis: bool | None = False,
    ) -> list[Any]:
        """Each response holds the arguments of `_outcome`. Returns the families to be saved."""
        choose("field", field, (*FIELDS, *SHAPES, None, "auto"))
        for name, value in {"site_effect": site_effect, "anisotropy": anisotropy}.items():
            choose(name, value, (True, False))
        for own in responses:
            self.data = censored_values.with_response(self.data, own["formula"], own["censored"])
        self._time = None if time is None else columns.find(time, self.data.variables)
        groups = list(dict.fromkeys(columns.find(name, self.data.variables) for name in groups))
        self._components, self._several = None, len(responses) > 1
        if choose("component_intercepts", component_intercepts, (True, False)):
            name = Formula(responses[0]["formula"], self.data.variables, TAKES).response
            self._components = components.Components(Rows.of(self.data, name).inside())
            self.data = self._components.added_to(self.data)
        self._pairs = [
            own["censored"] if isinstance(own["censored"], list) else [] for own in responses
        ]
        read = [self._outcome(priors, groups, **own) for own in responses]
        self.outcomes = [outcome for outcome, _ in read]
        self.predictors = [own for outcome in self.outcomes for own in outcome.predictors]
        if len({own.seen.rows.dims for own in self.predictors}) > 1:
            raise DataError("The responses must lie along the same dimensions of the data.")
        self._usual = self._usual_field() if field == "auto" or field is None else field
        field = self.arguments["field"] = self._usual if field == "auto" else field
        choose("over_time", over_time, time_series.KINDS)
        structure = Structure(
            field, groups, self._time, over_time, anisotropy, site_effect, neighbours
        )
        if needs_lattice(structure, spacing):
            spacing = None if spacing is None else positive("spacing", spacing)
            layout = (
                Layout(*lattice) if lattice else self._choose_layout(structure, priors, spacing)
            )
            self.arguments["lattice"] = [layout.spacing, layout.margin]
            structure = replace(structure, layout=layout)
        if eigenbasis is None:
            # BYM2's two parts mix slowly where precise data, or several layers, tie them together.
            first = self.predictors[0]
            tied = self._several or time is not None or isinstance(first.family, KnownSd)
            few = field == "bym2" and len(self._domain(first).every.lattice().index) <= MOST_DENSE
            eigenbasis = self.arguments["eigenbasis"] = tied and few
        self._assemble(
            replace(structure, eigenbasis=eigenbasis, levels=bool(self._components)), priors
        )
        self._name_results()
        return [saved for _, saved in read]

    def _outcome(
        self,
        priors: Priors,
        groups: list[str],
        formula: str,
        family: Any,
        censored: Any,
        presence: str | None = None,
        **sizes: Any,
    ) -> tuple[Outcome, Any]:
        (kind, saved), added = (
            user_defined.find(family),
            f" + C({components.COLUMN})" * bool(self._components),
        )
        self.user_code |= isinstance(saved, dict)
        family = kind.label if isinstance(saved, dict) else family
        parsed = Formula(formula + added if added else formula, self.data.variables, TAKES)
        if sizes.get("known_sd") is not None:
            if family != "gaussian" or parsed.transform:
                raise DataError(
                    "known_sd= needs family='gaussian', and a response with no transform."
                )
            kind = KnownSd
        formulas, hurdle = [parsed], family in HURDLES
        if presence is not None and not hurdle:
            raise DataError(f"presence= is for the families {list(HURDLES)}. Leave it out.")
        if hurdle and presence is None:
            formulas.append(parsed.without_offsets())
        elif hurdle:
            text = f"`{parsed.response}` ~ {str(presence).rpartition('~')[2]}{added}"
            formulas.append(Formula(text, self.data.variables, TAKES))
        also = [*groups, *(name for own in formulas for name in own.further)]
        also += [self._time] if self._time else []
        also += [n for own in formulas for n in (*own.covariates, *own.offset_columns)] * hurdle
        rows, size = Rows.of(self.data, parsed.response).inside(), size_for(kind, **sizes)
        prefix = f"{columns.variable_name(parsed.response)}_" * self._several
        target = parsed.response if self._several else "response"

        def predictor(own: Formula, rows: Rows, part: str | None) -> Predictor:
            first = part != "presence"
            seen = Observations(
                rows, own, kind, size if first else None, also=also, censored=censored, part=part
            )
            return Predictor(
                own, seen, kind if first else Binomial, priors, prefix + "presence_" * (not first)
            )

        main = predictor(parsed, rows, "positive" if hurdle else None)
        if not hurdle:
            return Outcome(main, target, family), saved
        return Hurdle(
            main, predictor(formulas[1], main.seen.rows, "presence"), target, family
        ), saved

    def _usual_field(self) -> str:
        if self.predictors[0].seen.rows.place_dims == SITES:
            return "matern32" if self._time else "exponential"

        def noiseless(outcome: Outcome) -> bool:
            family = outcome.main.family
            counts = outcome.family in ("poisson", "zero_inflated_poisson")
            return (
                counts
                or isinstance(family, KnownSd)
                or (outcome.family == "binomial" and np.nanmax(outcome.main.seen.size) > 1)
            )

        return "leroux" if self._time else "bym2" if all(map(noiseless, self.outcomes)) else "icar"

    def _domain(self, predictor: Predictor) -> Domain:
        rows = predictor.seen.rows
        every = np.unique(np.concatenate([own.seen.rows.index for own in self.predictors]))
        known = np.unique(np.concatenate([own.scored.rows.index for own in self.outcomes]))
        return Domain(rows, replace(rows, index=every), replace(rows, index=known))

    def _assemble(self, structure: Structure, priors: Priors) -> None:
        mains, linked = [own.main for own in self.outcomes], self._several and bool(structure.field)
        for own in self.predictors:
            names = Names(own.prefix)
            if own in mains and (linked or len(self.predictors) > len(mains)):
                names = Names(own.prefix, common="", follows=own is not mains[0])
            own.assemble(structure, self._domain(own), priors, names, self._usual)
        links = (
            [CorrelatedFields([m.seen.response for m in mains], [m.field for m in mains], priors)]
            if linked
            else []
        )
        joined = [own.regression() for own in mains]
        self.regressions: list[Regression] = [
            JointRegression(joined, links) if self._several else joined[0]
        ]
        self.regressions += [own.regression() for own in self.predictors if own not in mains]
        self._members = [mains, *([own] for own in self.predictors if own not in mains)]

    def _choose_layout(self, structure: Structure, priors: Priors, spacing: float | None) -> Layout:
        """From the range that a pilot finds on a first lattice."""
        domain = self._domain(self.predictors[0])
        times = len(np.unique(domain.observed.times(self._time))) if self._time else 0
        layers = len(self.outcomes) * (1 + times)
        first = Layout.suiting(domain.every, [], layers, None)
        self._assemble(replace(structure, layout=first), priors)
        reaches = [
            term.pilot_reach(regression.problem())
            for regression in self.regressions
            for term in [next(t for t in regression.terms if isinstance(t, LatticeField))]
        ]
        return Layout.suiting(domain.every, reaches, layers, spacing)

    def _name_results(self) -> None:
        terms = [term for regression in self.regressions for term in regression.terms]
        self.parameters = []
        for regression, members in zip(self.regressions, self._members, strict=True):
            own = {p.name: p for term in regression.terms for p in term.reported}
            self.parameters += [*(m.coefficients for m in members), *own.values()]
            self.parameters += [p for member in members for p in member.family.parameters]
        self.effects = [effect for own in self.regressions for effect in own.effects]
        self.hidden = [innovations.NAME, *(n for t in terms for n in t.hidden)]
        self.hidden += [f"{own.prefix}{innovations.NAME}" for own in self.predictors]
        for term in terms:
            if isinstance(term, GaussianProcess):
                self.arguments["neighbours"] = term.neighbours
        self._makers = {
            name: maker for own in self.outcomes for name, maker in own.targets().items()
        }
        outcomes = {own.target: own.surface for own in self.outcomes}
        self._makers = outcomes | self._makers | outcomes
        self.targets = list(self._makers)
        self.maps = [
            name
            for name in self.targets
            if not re.search(r"field\[|trend$", name) or name in outcomes
        ]
        self.thresholds = {
            n: float("slope[" not in n)
            for n in self.maps
            if re.search(r"slope\[|relative_risk$", n) and n not in outcomes
        }
        self.scored = [own.scored for own in self.outcomes]
        self.covariates = list(dict.fromkeys(n for own in self.predictors for n in own.seen.needed))
        noun = self.scored[0].rows.noun.removesuffix("s")
        self.unit = f"one {'response at one ' * self._several}{noun}"
        self.discrete = all(own.main.family.discrete for own in self.outcomes)
        self.ordinal = any(own.family.ordinal for own in self.predictors)
        self.integrates_own_effect = all(own.simple for own in self.regressions)
        self.measures = {own.coefficients.name: own.seen.measure for own in self.predictors}
        self.additive = "response" if len(self.predictors) == 1 else None

    def build(self) -> dict[str, Start]:
        starts: dict[str, Any] = {}
        # A hurdle's two parts share their paths, and its binary part keeps those long.
        serial = None if self.regressions[1:] else SerialRoot.of(self.regressions[0])
        for regression, members in zip(self.regressions, self._members, strict=True):
            labels = [own.seen.rows.keep(own.seen.observed).labels for own in members]
            names = [(f"{own.prefix}response", f"{own.prefix}observation") for own in members]
            responses = [(*name, own) for name, own in zip(names, labels, strict=True)]
            add_members(
                regression, responses, None, members[0].prefix * (len(members) == 1), serial
            )
            starts |= regression.pilot.values
        self.sampler = sampler_settings(self.regressions, self.outcomes[0], bool(serial))
        return starts_at(starts)

    def cellwise(self, new: xr.Dataset) -> bool:
        return self._time is None or columns.match(self._time, new.variables) is not None

    def normals(self, count: int, seed: int) -> Array | None:
        normal = all(own.family.normal for own in self.predictors)
        return np.random.default_rng(seed).standard_normal(count) if normal else None

    def surface(self, target: str, new: xr.Dataset, draws: Draws) -> Surface:
        if self._components and new is not self.data:
            new = self._components.added_to(new)
        if (times := self.fitted_times()) is not None and not columns.match(
            str(times.name), new.variables
        ):
            new = new.assign_coords({times.name: times.to_numpy()})
        return self._makers[target](new, draws)

    def summand(self, target: str, new: xr.Dataset, draws: Draws) -> Summand:
        order = np.argsort(draws["lengthscale"], kind="stable") if "lengthscale" in draws else None
        found = replace(super().summand(target, new, draws), order=order)
        coded = any(own.target == target and own.main.family.ordinal for own in self.outcomes)
        return replace(
            found, refusal=sum_of_codes(target if self._several else self.scored[0].column) * coded
        )

    def fitted_times(self) -> pd.Index | None:
        if self._time is None:
            return None
        times = np.unique(self._domain(self.predictors[0]).every.times(self._time))
        whole = times.dtype.kind == "f" and not np.any(times % 1)
        return pd.Index(times.astype(int) if whole else times, name=self._time)

    def masses(self) -> Array:
        return np.concatenate([own.masses() for own in self.outcomes])

    def simulate(self, values: dict[str, Any], rng: np.random.Generator) -> xr.Dataset:
        for regression in self.regressions:
            regression.draw_effects(values, rng)
        drawn = {own.scored.column: own.simulate(values, rng) for own in self.outcomes}
        for pair, scored in zip(
            self._pairs, self.scored, strict=True
        ):  # simulated values are exact
            drawn |= {columns.find(n, self.data.variables): drawn[scored.column] for n in pair}
        return self.data.assign(drawn)

    def checks(self, draws: Draws) -> list[Check]:
        found = [c for own in self.regressions for term in own.terms for c in term.checks(draws)]
        return found + [c for own in self.predictors for c in between_sites.checks(own, draws)]

    def _parts(self, k: int, draws: Draws) -> Iterator[tuple[Predictor, Conditional]]:
        """Of one regression, each numbered by its own predictor's observations."""
        regression, members = self.regressions[k], self._members[k]
        starts = np.r_[0, regression.ends]
        surfaces = [own.surface(own.seen.rows, draws) for own in members]

        def link(rows: Array) -> Array:
            found, member = (
                np.empty((draw_count(draws), len(rows))),
                np.searchsorted(starts, rows, "right") - 1,
            )
            for m in np.unique(member):
                units = members[m].seen.observed[rows[member == m] - starts[m]]
                found[:, member == m] = surfaces[m].block(units).link
            return found

        for part in conditional_densities.conditionals(regression, draws, link):
            member = np.searchsorted(starts, part.units, "right") - 1
            for m in np.unique(member):
                yield members[m], part.of(member == m, -starts[m])

    def conditionals(self, draws: Draws) -> Iterator[Conditional]:
        starts = np.cumsum([0, *(len(own.rows) for own in self.scored)])
        owners = {own.main: (own, start) for own, start in zip(self.outcomes, starts, strict=False)}
        held: dict[Outcome, list[Conditional]] = {}
        for predictor, part in self._parts(0, draws):
            outcome, start = owners[predictor]
            if isinstance(outcome, Hurdle):
                held.setdefault(outcome, []).append(part)
            else:
                yield replace(part, units=part.units + start)
        for k, hurdle in enumerate((own for own in self.outcomes if isinstance(own, Hurdle)), 1):
            presence = (part for _, part in self._parts(k, draws))
            for part in hurdle.conditionals(presence, held[hurdle], draws):
                yield replace(part, units=part.units + owners[hurdle.main][1])

    def partial_effects(self, draws: Draws) -> list[Curve]:
        return [
            curve
            for own in self.predictors
            for curve in own.seen.partial_effects(draws[own.coefficients.name], own.family.link)
        ]

    def describe(self) -> Description:
        terms = [term for regression in self.regressions for term in regression.terms]
        words = list(dict.fromkeys(text for term in terms for text in term.words))
        equations = [line for own in self.outcomes for line in own.equations()]
        equations += [
            line for term in terms if isinstance(term, CorrelatedFields) for line in term.equations
        ]
        models = " and ".join(
            f"{own.main.seen.label} by {_in_words(own.family)} regression with the "
            f"{own.main.family.link} link"
            for own in self.outcomes
        )
        count = sum(int(own.censored.sum()) for own in self.scored)
        censored = (
            f" {count} censored values entered through the probability of their interval."
            * bool(count)
        )
        return Description(
            list(dict.fromkeys(equations)),
            f"We modelled {models}{' and ' * bool(words)}{', and '.join(words)}.{censored}",
        )


def _in_words(family: str) -> str:
    return re.sub(
        "poisson|gaussian|tweedie|student", lambda m: m[0].title(), family.replace("_", " ")
    )
