"""Area totals shared among pixels by a Poisson regression."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatialbayes.latent import conditional_densities
from spatialbayes.models.base import SpatialModel, Specification, Start, starts_at
from spatialbayes.models.two_stage import second_layer
from spatialbayes.models.two_stage.area_regression import WithinRules
from spatialbayes.models.two_stage.population import Population
from spatialbayes.models.two_stage.predict import population_surface
from spatialbayes.outputs.check_results import Check
from spatialbayes.outputs.descriptions import Description
from spatialbayes.outputs.predictive_densities import Conditional, Scored
from spatialbayes.outputs.surfaces import Curve, Draws, Surface
from spatialbayes.parameters.priors import PriorMap, Priors


def disaggregation(
    data: xr.Dataset,
    formula: str,
    within: str | None = "field",
    exposure: str | None = None,
    also: xr.Dataset | None = None,
    *,
    priors: PriorMap | None = None,
) -> pm.Model:
    """Share counts known by area among pixels: the first stage of `two_stage`, alone.

    The count in the part of pixel j that lies in area i is Poisson with mean
    ``size_ij * exp(x_ij @ coef + field_i + area_effect_i + within_ij)``, where size is in pixels
    and the field is an intrinsic CAR over the areas. Only the areas' totals are observed, and every
    draw adds up to them. ``fit.totals`` then counts the people in any other polygons.

    Parameters
    ----------
    data
        From ``sb.data.overlay``.
    formula
        ``"total ~ covariates"``. Covariates may be by pixel or by area.
    within
        ``"field"`` lets the rate vary inside areas, on a scale learnt from the differences between
        them. None drops the last two terms, and then intervals by pixel are far too narrow.
    exposure
        A layer that replaces size, such as the people in each pixel when the totals are cases. A
        pixel with none gets no count. Without ``also``, it adds the target ``"rate"``.
    also
        Other polygons, as an overlay or areas, with totals of the same people under the same name.
        Every draw adds up to those too.
    priors
        By name: ``coef[term]``, ``coef`` (all slopes), ``coef_at_mean``, ``field_sd`` or
        ``field_variance``, and ``within_scale``. The model's card lists the defaults.

    Examples
    --------
    >>> model = sb.models.disaggregation(sb.datasets.load("olinda"), "residents ~ elevation")
    >>> model.coords["term"]
    ('Intercept', 'elevation')
    """
    options = {"within": within, "exposure": exposure, "also": also is not None}
    data = second_layer.attach(data, also, formula)
    return SpatialModel(
        Disaggregation(data, priors, formula=formula, **options, scaling=None, parks=None)
    )


class Disaggregation(Specification):
    kind, title = "disaggregation", "Disaggregation regression"
    unit, discrete = "one area's total", True

    def read(
        self,
        priors: Priors,
        formula: str,
        within: str | None = None,
        exposure: str | None = None,
        also: bool = False,
        scaling: str | None = "rate",
        parks: bool | None = False,
    ) -> None:
        rules = WithinRules(scaling, parks)
        self.stage = Population(self.data, formula, priors, "", rules, within, exposure, also)
        self.arguments |= asdict(self.stage.regression.rules)
        self.maps = ["population", *["rate"] * bool(exposure and not also), "field"]
        self.targets = [*self.maps[:-1], "overlaps", "totals", "field"]
        self.sampler = {"target_accept": 0.9} if within else {}
        self.parameters, self.effects = self.stage.parameters, [self.stage.effect]
        counted = self.stage.pieces.areas.keep(self.stage.regression.observed)
        self.prior_only = ["within_scale"]
        self.measures = {self.stage.coefficients.name: "rate ratio"}
        self.scored = [Scored("totals", self.stage.response, counted)]
        self.covariates = self.stage.formula.covariates

    def build(self) -> dict[str, Start]:
        self.stage.add("population", self.stage.slope_belief(), people=False)
        return starts_at(self.stage.starts)

    def surface(self, target: str, new: xr.Dataset, draws: Draws) -> Surface:
        return population_surface(self.stage, target, new, draws)

    def simulate(self, values: dict[str, Any], rng: np.random.Generator) -> xr.Dataset:
        return self.data.assign(self.stage.simulate(values, rng)[0])

    def checks(self, draws: Draws) -> list[Check]:
        return [*self.stage.checks("warn"), *self.stage.unknown_totals(draws)]

    def tables(self, draws: Draws) -> dict[str, pd.DataFrame]:
        return self.stage.tables()

    def conditionals(self, draws: Draws) -> Iterator[Conditional]:
        regression, observed = self.stage.regression, self.stage.regression.observed
        rates = self.stage.imputation(draws, self.data).log_rate - np.log(regression.sizes)
        return conditional_densities.conditionals(
            regression, draws, lambda rows: rates[:, observed[rows]]
        )

    def partial_effects(self, draws: Draws) -> list[Curve]:
        return self.stage.partial_effects(draws)

    def describe(self) -> Description:
        return Description(
            self.stage.equations(),
            f"We shared each area's {self.stage.response} among pixels by a Poisson regression "
            "(Agarwal et al. 2002) with an intrinsic CAR field over the areas (Besag et al. 1991)."
            + " Rates also varied inside areas, on a scale that followed that field's."
            * self.stage.varies,
        )
