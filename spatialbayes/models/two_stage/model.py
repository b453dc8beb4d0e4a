"""Population counted in areas and land cover seen in pixels, in one posterior."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatialbayes.errors import choose
from spatialbayes.latent import conditional_densities
from spatialbayes.latent.families.registry import FAMILIES
from spatialbayes.latent.observations import Size, size_for
from spatialbayes.models.base import SpatialModel, Specification, Start, starts_at
from spatialbayes.models.two_stage import second_layer
from spatialbayes.models.two_stage.area_regression import WithinRules
from spatialbayes.models.two_stage.cover import Cover
from spatialbayes.models.two_stage.population import Population
from spatialbayes.models.two_stage.predict import population_surface
from spatialbayes.outputs.check_results import Check
from spatialbayes.outputs.descriptions import Description
from spatialbayes.outputs.predictive_densities import Conditional
from spatialbayes.outputs.surfaces import Curve, Draws, Surface
from spatialbayes.parameters.priors import PriorMap, Priors


def two_stage(
    data: xr.Dataset,
    population: str,
    cover: str,
    trials: int | str | None = None,
    cover_field: bool = True,
    *,
    cover_family: str = "binomial",
    within: str | None = None,
    also: xr.Dataset | None = None,
    priors: PriorMap | None = None,
) -> pm.Model:
    """Regress land cover in pixels on a population that was counted in areas.

    For pixel j in area i, with intrinsic CAR fields over the areas and over the pixels::

        people_ij ~ Poisson(exp(x_ij @ population_coef + population_field_i))
        cover_j ~ Binomial(trials, logistic(z_j @ cover_coef + cover_field_j))

    Only the sums of ``people`` by area are observed. NUTS cannot sample integers, so the
    population in ``z`` is its expectation given those sums; ``fit.check()`` warns when the spread
    left out matters. From Agarwal, Gelfand and Silander (2002), doi:10.1198/108571102348.

    Parameters
    ----------
    data
        From ``sb.data.overlay``.
    population
        ``"total ~ covariates"``, for a count by area.
    cover
        ``"layer ~ covariates"``. Here the total's name means its share in each pixel.
    trials
        What cover is counted out of: a number or a layer. Default: 1.
    cover_field
        True is the paper's model M2, and False its M1.
    cover_family
        ``"ordinal"`` is for ordered classes coded as whole numbers, with a cumulative logit link.
    within, also
        As in `disaggregation`. With ``within="field"``, cover sees the uncertainty in each pixel's
        population. None is the paper's model.
    priors
        By name, for each of ``population_`` and ``cover_``: ``coef[term]``, ``coef`` (all slopes),
        ``coef_at_mean``, and ``field_sd`` or ``field_variance``. The defaults are N(0, 2.5) per
        standard deviation of a covariate, N(link of the overall mean, 5) at the mean covariates,
        and HalfNormal(2.5).

    Examples
    --------
    >>> data = sb.datasets.load("olinda")
    >>> model = sb.models.two_stage(data, "residents ~ slope", "vegetated ~ residents", trials=16)
    >>> model.coords["cover_term"]
    ('Intercept', 'residents')
    """
    stages = {"population": population, "cover": cover, "trials": trials}
    options = {"cover_field": cover_field, "cover_family": cover_family, "within": within}
    data = second_layer.attach(data, also, population)
    options |= {"also": also is not None, "scaling": None, "parks": None}
    return SpatialModel(TwoStage(data, priors, **stages, **options))


class TwoStage(Specification):
    kind, title = "two_stage", "Two-stage regression of cover on misaligned population"
    additive = "cover"
    unit, discrete = "one pixel's cover, with all population totals kept", True

    def read(
        self,
        priors: Priors,
        population: str,
        cover: str,
        trials: Size,
        cover_field: bool,
        cover_family: str,
        within: str | None = None,
        also: bool = False,
        scaling: str | None = "rate",
        parks: bool | None = False,
    ) -> None:
        choose("cover_field", cover_field, (True, False))
        rules = WithinRules(scaling, parks)
        self.first = Population(
            self.data, population, priors, "population_", rules, within, None, also
        )
        self.arguments |= asdict(self.first.regression.rules)
        family = FAMILIES[choose("cover_family", cover_family, ("binomial", "ordinal"))]
        size = size_for(family, trials=trials)
        self.second = Cover(self.first, cover, family, size, cover_field, priors)
        self.scored, self.ordinal = [self.second.seen.scored("cover")], family.ordinal
        first_stage = [self.first.response, *self.first.formula.covariates]
        self.covariates = [*first_stage, *self.second.seen.needed]
        self.parameters = [*self.first.parameters, *self.second.parameters]
        self.measures = {
            self.first.coefficients.name: "rate ratio",
            self.second.coefficients.name: "odds ratio",
        }
        self.effects = [self.first.effect, *self.second.effects]
        self.maps = ["cover", "population", *(effect.name for effect in self.effects)]
        self.targets = [*self.maps, "overlaps", "totals"]
        self.effects += self.first.within_effects
        self.sampler = {"target_accept": 0.95} if within else {}

    def build(self) -> dict[str, Start]:
        self.second.add(self.first.add("population", self.second.slope_belief()))
        return starts_at(self.first.starts | self.second.pilot.values)

    def surface(self, target: str, new: xr.Dataset, draws: Draws) -> Surface:
        if target.startswith("cover"):
            return self.second.surface(target, new, draws)
        return population_surface(self.first, target, new, draws)

    def simulate(self, values: dict[str, Any], rng: np.random.Generator) -> xr.Dataset:
        totals, people = self.first.simulate(values, rng)
        cover = self.second.simulate(values, self.first.pieces.by_pixel(people), rng)
        return self.data.assign(totals | {self.second.seen.response: cover})

    def checks(self, draws: Draws) -> list[Check]:
        return [
            *self.first.checks("note"),
            *self.first.unknown_totals(draws),
            *self.second.checks(draws),
        ]

    def tables(self, draws: Draws) -> dict[str, pd.DataFrame]:
        return self.first.tables()

    def conditionals(self, draws: Draws) -> Iterator[Conditional]:
        regression, blocks = self.second.regression, self.fitted_blocks(draws)
        return conditional_densities.conditionals(regression, draws, lambda rows: blocks(rows).link)

    def partial_effects(self, draws: Draws) -> list[Curve]:
        return [*self.first.partial_effects(draws), *self.second.partial_effects(draws)]

    def describe(self) -> Description:
        people = self.first.response
        fields = "Both stages have" if self.second.effects else "The first stage has"
        return Description(
            [*self.first.equations(), *self.second.equations()],
            f"We shared each area's {people} among pixels by a Poisson regression, and in the same "
            f"posterior regressed {self.second.seen.response} on covariates, using each pixel's "
            f"expected {people} given the totals (Agarwal et al. 2002). {fields} an intrinsic CAR "
            "field (Besag et al. 1991).",
        )
