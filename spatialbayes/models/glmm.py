"""Generalised linear mixed models on areas, grids and points."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatialbayes.data import columns
from spatialbayes.data.rows import SITES, Rows
from spatialbayes.errors import DataError, choose
from spatialbayes.formula import offsets
from spatialbayes.formula.syntax import Formula
from spatialbayes.latent import conditional_densities
from spatialbayes.latent.families import user_defined
from spatialbayes.latent.observations import Observations, Size, size_for
from spatialbayes.latent.predict import response_surface, sum_of_terms
from spatialbayes.latent.pymc_model import add_regression
from spatialbayes.latent.regression import Regression
from spatialbayes.latent.supports.base import Shifted, Support
from spatialbayes.latent.terms.base import Term
from spatialbayes.latent.terms.gaussian_process import TABULATED, GaussianProcess
from spatialbayes.latent.terms.graph_field import FIELDS, GraphField
from spatialbayes.latent.terms.group import Group
from spatialbayes.models.base import SpatialModel, Specification, Start, starts_at
from spatialbayes.numerics import Array
from spatialbayes.numerics.gp.covariances import SHAPES
from spatialbayes.outputs import surfaces
from spatialbayes.outputs.check_results import Check
from spatialbayes.outputs.descriptions import Description, linear
from spatialbayes.outputs.predictive_densities import Conditional
from spatialbayes.outputs.summands import Summand
from spatialbayes.outputs.surfaces import Block, Curve, Draws, Surface
from spatialbayes.parameters import covariance_prior
from spatialbayes.parameters.priors import PriorMap, Priors


def glmm(
    data: xr.Dataset,
    formula: str,
    family: str = "poisson",
    field: str | None = "auto",
    exposure: str | float | None = None,
    trials: str | int | None = None,
    groups: Sequence[str] = (),
    *,
    time: str | None = None,
    site_effect: bool = False,
    neighbours: int | str | None = "auto",
    priors: PriorMap | None = None,
) -> pm.Model:
    """A regression with a spatial random effect: ``link(mean) = x @ coef + field + groups``.

    Parameters
    ----------
    data
        Areas, a grid or points. For several rows per area, see ``sb.data.join``; a response with a
        further dimension, such as ``(year, area)``, works too.
    formula
        It may hold ``offset(...)`` and ``(1 | g)``, and for the Gaussian family ``log(y) ~`` or
        ``sqrt(y) ~``.
    family
        ``"gaussian"``, ``"poisson"``, ``"negative_binomial"``, ``"zero_inflated_poisson"``,
        ``"binomial"``, ``"ordinal"``, or a name given to ``sb.extend.register_family``.
    field
        ``"bym2"``, ``"icar"``, ``"leroux"``, ``"car"`` or None. ``"auto"`` is BYM2 for Poisson and
        binomial counts. It is ICAR for the other families and for 0/1 data, whose own noise
        cannot be told from BYM2's independent part. With ``time`` it is Leroux's. On points,
        the field is a Gaussian process: name a covariance of `kriging`, by default exponential.
    exposure
        A column that multiplies the mean of a count, such as expected cases. Not its logarithm.
    trials
        The binomial's trials: a column or a number. Default: 1.
    groups
        Columns whose levels each get an independent normal effect, as with ``(1 | g)``.
    time
        A column of evenly spaced times, over which the field follows an AR(1). Not on points.
    site_effect
        On points, whether each place also has an independent effect, with ``site_sd``.
    neighbours
        On points, how many earlier places each is conditioned on, or None for the exact process.
        ``"auto"`` is exact up to 250 places and takes 15 above.
    priors
        By parameter name. The model's card lists the defaults.

    Examples
    --------
    >>> data = sb.datasets.load("nc_sids")
    >>> model = sb.models.glmm(data, "SID74 ~ I(NWBIR74 / BIR74)", exposure="BIR74", field="bym2")
    >>> [variable.name for variable in model.free_RVs][:2]
    ['field_sd', 'spatial_share']
    """
    groups = [groups] if isinstance(groups, str) else groups or []
    response = {"formula": formula, "family": family}
    sizes = {"exposure": exposure, "trials": trials}
    terms = {"groups": groups, "time": time, "site_effect": site_effect, "neighbours": neighbours}
    return SpatialModel(Glmm(data, priors, **response, field=field, **sizes, **terms))


class Glmm(Specification):
    kind, title = "glmm", "Spatial generalised linear mixed model"
    additive = "response"

    def read(
        self,
        priors: Priors,
        formula: str,
        family: str,
        field: str | None,
        exposure: Size,
        trials: Size,
        groups: list[str],
        time: str | None,
        site_effect: bool = False,
        neighbours: Any = "auto",
    ) -> None:
        kind, self.arguments["family"] = user_defined.find(family)
        self.user_code = isinstance(self.arguments["family"], dict)
        self._family = kind.label if self.user_code else family
        parsed = Formula(formula, self.data.variables, ("offset", "groups", "transform"))
        choose("field", field, (*FIELDS, *SHAPES, None, "auto"))
        named = [columns.find(name, self.data.variables) for name in groups]
        groups = list(dict.fromkeys([*named, *parsed.groups]))
        time = None if time is None else columns.find(time, self.data.variables)
        size = size_for(kind, exposure=exposure, trials=trials)
        rows, self._groups = Rows.of(self.data, parsed.response), groups
        also = groups if time is None else [*groups, time]
        self.seen = seen = Observations(rows.inside(), parsed, kind, size, also=also)
        if field == "auto" and rows.place_dims == SITES:
            field = self.arguments["field"] = "exponential"
        elif field == "auto":
            counts = family in ("poisson", "zero_inflated_poisson")
            counts |= family == "binomial" and np.nanmax(seen.size) > 1
            field = self.arguments["field"] = "leroux" if time else "bym2" if counts else "icar"
        self.family = kind(seen.y, seen.size[seen.observed], priors, "")
        unit = self.family.unit
        shift = seen.offset(seen.rows)[seen.observed]
        self._offset = [offsets.label(parsed)] if seen.shifted else []
        level = self.family.level() - float(shift.mean())
        coefficients = seen.coefficients("coef", priors, level, unit)
        self._time, terms = time, self.spatial_terms(priors, field, time, site_effect, neighbours)
        terms += [Group(seen.rows, name, priors, unit, k) for k, name in enumerate(groups, 1)]
        support = Support(coefficients, seen.matrix)
        if seen.shifted:
            support = Shifted(coefficients, seen.matrix, shift)
        self.regression = regression = Regression(terms, support, self.family, seen.observed)
        self.parameters, self.effects = [coefficients, *regression.parameters], regression.effects
        self.targets = self.maps = ["response", *(["field"] if field else [])]
        self.scored, self.covariates = [seen.scored("response")], seen.needed
        self.unit = f"one {seen.rows.noun.removesuffix('s')}"
        self.discrete, self.ordinal = self.family.discrete, self.family.ordinal
        # Small maps leave scales uncertain, which needs shorter steps. The data say little about
        # how BYM2's two parts share the work over time, so that mixes slowly.
        plain = field in FIELDS and family in ("poisson", "gaussian") and not (time or groups)
        self.sampler = {
            "target_accept": 0.9 if len(seen.y) < (250 if plain else 1000) else 0.8,
            "thin": 4 if field == "bym2" and time else 1,
        }

    def spatial_terms(
        self,
        priors: Priors,
        field: str | None,
        time: str | None,
        site_effect: bool,
        neighbours: Any,
    ) -> list[Term]:
        rows, observed, unit = self.seen.rows, self.seen.observed, self.family.unit
        if field in SHAPES:
            if time is not None:
                raise DataError(
                    "time= needs areas or a grid. For points in time, use sb.models.kriging."
                )
            choose("site_effect", site_effect, (True, False))
            process = GaussianProcess(rows, observed, field, site_effect, neighbours, priors, unit)
            self.arguments["neighbours"] = process.neighbours
            self.hidden = covariance_prior.NAME, TABULATED
            return [process]
        if site_effect or neighbours != "auto":
            raise DataError("site_effect= and neighbours= need a field such as 'exponential'.")
        if time is not None and field is None:
            raise DataError("time= puts an AR(1) on the field, so it needs a field.")
        return [GraphField(rows, field, time, priors, unit)] if field else []

    def build(self) -> dict[str, Start]:
        add_regression(self.regression, ("response", "observation", self.labels))
        return starts_at(self.regression.pilot.values)

    def cellwise(self, new: xr.Dataset) -> bool:
        return True

    def normals(self, count: int, seed: int) -> Array | None:
        return np.random.default_rng(seed).standard_normal(count) if self.family.noise else None

    def surface(self, target: str, new: xr.Dataset, draws: Draws) -> Surface:
        if target == "field":
            return self._field(new, draws)
        absent = [name for name in self._groups if columns.match(name, new.variables) is None]
        needed = [name for name in self.seen.needed if name not in absent]
        rows = self.seen.usable(self.seen.rows.alike(new, needed), absent)
        rows, effects, joint = sum_of_terms(self.regression.terms, rows, self.data, draws)
        (_, matrix, size), coef = self.seen.at(rows), draws["coef"]
        shift = self.seen.offset(rows)
        return response_surface(
            rows,
            self.seen.response,
            lambda units: coef @ matrix[units].T + shift[units] + effects(units),
            self.family,
            size,
            draws,
            joint and (lambda keep, rng: coef[keep] @ matrix.T + shift + joint(keep, rng)),
        )

    def summand(self, target: str, new: xr.Dataset, draws: Draws) -> Summand:
        order = np.argsort(draws["lengthscale"], kind="stable") if "lengthscale" in draws else None
        return replace(super().summand(target, new, draws), order=order)

    def fitted_times(self) -> pd.Index | None:
        if self._time is None:
            return None
        times = np.unique(self.seen.rows.column(self._time))
        return pd.Index(times if np.any(times % 1) else times.astype(int), name=self._time)

    def _field(self, new: xr.Dataset, draws: Draws) -> Surface:
        time = [self._time] if self._time else []
        rows = self.seen.rows.alike(new, time, places_only=True)
        rows = rows.complete(time, np.zeros(len(rows), bool), "")
        rows, field, joint = sum_of_terms(self.regression.terms[:1], rows, self.data, draws, True)
        return Surface(
            rows,
            f"field of {self.seen.label} ({self.family.link} scale)",
            lambda units: Block.certain(field(units)),
            {} if joint is None else dict.fromkeys(surfaces.SCALES, joint),
        )

    def simulate(self, values: dict[str, Any], rng: np.random.Generator) -> xr.Dataset:
        seen = self.seen
        fixed = seen.design.matrix @ values["coef"] + seen.offset(seen.rows)
        drawn = self.regression.draw_response(fixed, values, rng)
        return self.data.assign({seen.response: seen.replaced(drawn)})

    def checks(self, draws: Draws) -> list[Check]:
        return [check for term in self.regression.terms for check in term.checks(draws)]

    def conditionals(self, draws: Draws) -> Iterator[Conditional]:
        blocks = self.fitted_blocks(draws)
        return conditional_densities.conditionals(
            self.regression, draws, lambda rows: blocks(rows).link
        )

    def partial_effects(self, draws: Draws) -> list[Curve]:
        return self.seen.partial_effects(draws["coef"], self.family.link)

    def describe(self) -> Description:
        terms, equations, words = (
            [text for term in self.regression.terms for text in getattr(term, part)]
            for part in ("symbols", "equations", "words")
        )
        predictor = " + ".join([linear("coef", self.seen.design.terms), *self._offset, *terms])
        return Description(
            [self.seen.equation(self.family), f"η = {predictor}", *equations],
            f"We modelled {self.seen.label} by {self._family.replace('_', ' ')} "
            f"regression with the {self.family.link} "
            f"link{' and ' * bool(words)}{', and '.join(words)}.",
        )
