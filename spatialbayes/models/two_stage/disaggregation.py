"""Area totals shared among pixels by a Poisson regression."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from spatialbayes.latent import conditional_densities
from spatialbayes.models.base import SpatialModel, Specification, Start, starts_at
from spatialbayes.models.two_stage.population import Population
from spatialbayes.outputs.check_results import Check
from spatialbayes.outputs.descriptions import Description
from spatialbayes.outputs.predictive_densities import Conditional, Scored
from spatialbayes.outputs.surfaces import Curve, Draws, Surface
from spatialbayes.parameters.priors import PriorMap, Priors


def disaggregation(data: xr.Dataset, formula: str, *, priors: PriorMap | None = None) -> pm.Model:
    """Share counts known by area among pixels: the first stage of `two_stage`, alone.

    The count in the part of pixel j that lies in area i is Poisson with mean
    ``size_ij * exp(x_ij @ coef + field_i)``, where size is in pixels and the field is an intrinsic
    CAR over the areas. Only the areas' totals are observed.

    Parameters
    ----------
    data
        From ``sb.data.overlay``.
    formula
        ``"total ~ covariates"``. Covariates may be by pixel or by area.
    priors
        By name: ``coef[term]``, ``coef`` (all slopes), ``coef_at_mean``, and ``field_sd`` or
        ``field_variance``. The defaults are N(0, 2.5) per standard deviation of a covariate,
        N(log of the mean count per pixel, 5) at the mean covariates, and HalfNormal(2.5).

    Examples
    --------
    >>> model = sb.models.disaggregation(sb.datasets.load("olinda"), "residents ~ elevation")
    >>> model.coords["term"]
    ('Intercept', 'elevation')
    """
    return SpatialModel(Disaggregation(data, priors, formula=formula))


class Disaggregation(Specification):
    kind, title = "disaggregation", "Disaggregation regression"
    targets = ("population", "overlaps", "totals", "field")
    maps = ("population", "field")
    unit, discrete = "one area's total", True

    def read(self, priors: Priors, formula: str) -> None:
        self.stage = Population(self.data, formula, priors, "")
        self.parameters, self.effects = self.stage.parameters, [self.stage.effect]
        counted = self.stage.pieces.areas.keep(self.stage.regression.observed)
        self.scored = [Scored("totals", self.stage.response, counted)]
        self.covariates = self.stage.formula.covariates

    def build(self) -> dict[str, Start]:
        self.stage.add("population", self.stage.slope_belief())
        return starts_at(self.stage.pilot.values)

    def surface(self, target: str, new: xr.Dataset, draws: Draws) -> Surface:
        return self.stage.surface(target, new, draws)

    def simulate(self, values: dict[str, Any], rng: np.random.Generator) -> xr.Dataset:
        return self.data.assign({self.stage.response: self.stage.simulate(values, rng)[0]})

    def checks(self, draws: Draws) -> list[Check]:
        return self.stage.checks()

    def conditionals(self, draws: Draws) -> Iterator[Conditional]:
        regression, observed = self.stage.regression, self.stage.regression.observed
        rates = self.stage.imputation(draws, self.data).log_rate - np.log(self.stage.sizes)
        return conditional_densities.conditionals(
            regression, draws, lambda rows: rates[:, observed[rows]]
        )

    def partial_effects(self, draws: Draws) -> list[Curve]:
        return self.stage.partial_effects(draws)

    def describe(self) -> Description:
        return Description(
            self.stage.equations(),
            f"We shared each area's {self.stage.response} among pixels by a Poisson regression "
            "(Agarwal et al. 2002) with an intrinsic CAR field over the areas (Besag et al. 1991).",
        )
