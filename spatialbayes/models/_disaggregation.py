"""Area totals shared among pixels by a Poisson regression."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from spatialbayes.parts.findings import Check
from spatialbayes.parts.population import Population
from spatialbayes.parts.priors import PriorMap, Priors
from spatialbayes.parts.specification import SpatialModel, Specification, Start, starts_at
from spatialbayes.parts.surfaces import Draws, Surface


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

    def read(self, priors: Priors, formula: str) -> None:
        self.stage = Population(self.data, formula, priors, "")
        self.parameters, self.effects = self.stage.parameters, [self.stage.effect]
        self.response = "totals", self.stage.response

    def build(self) -> dict[str, Start]:
        self.stage.add("population", self.stage.slope_belief())
        return starts_at(self.stage.pilot.values)

    def surface(self, target: str, new: xr.Dataset, draws: Draws) -> Surface:
        return self.stage.surface(target, new, draws)

    def simulate(self, values: dict[str, Any], rng: np.random.Generator) -> xr.Dataset:
        return self.data.assign({self.stage.response: self.stage.simulate(values, rng)[0]})

    def checks(self, draws: Draws) -> list[Check]:
        return self.stage.checks()
