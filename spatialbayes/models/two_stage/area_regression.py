"""The regression of area totals on covariates by pixel."""

from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialbayes.latent.families.poisson import Poisson
from spatialbayes.latent.regression import Regression
from spatialbayes.latent.supports.area_sums import AreaSums
from spatialbayes.latent.terms.graph_field import icar
from spatialbayes.models.two_stage import within_scaling
from spatialbayes.models.two_stage.area_noise import NoisyOrEmptyPoisson, NoisyPoisson, has_parks
from spatialbayes.models.two_stage.imputation import Imputation
from spatialbayes.models.two_stage.pieces import Pieces
from spatialbayes.models.two_stage.second_layer import Margins
from spatialbayes.models.two_stage.within_field import WithinField
from spatialbayes.numerics import Array
from spatialbayes.outputs.surfaces import Draws
from spatialbayes.parameters.coefficients import PRIOR_WIDTH, Coefficients
from spatialbayes.parameters.priors import Parameter, Prior, Priors


@dataclass(frozen=True)
class WithinRules:
    """What the data decide about variation inside areas. A fit records it, so it loads as it was.

    ``scaling`` is a name in `within_scaling`, and ``parks`` allows for nearly empty areas. None
    leaves either to the data.
    """

    scaling: str | None = None
    parks: bool | None = None


class AreaRegression(Regression):
    """``graph`` is the areas' labels and adjacency. Variable names start with ``prefix``.

    If rates vary inside areas, ``within`` has the rules for that, and the slopes of the ``shrunk``
    columns are shrunk.
    """

    def __init__(
        self,
        pieces: Pieces,
        design: tuple[list[str], Array],
        totals: Array,
        graph: tuple[Array, Any],
        priors: Priors,
        prefix: str,
        within: WithinRules | None,
        shrunk: Container[int] = (),
    ) -> None:
        (terms, self.matrix), self.pieces, self.prefix = design, pieces, prefix
        self.sizes = np.bincount(pieces.area, pieces.weight)
        observed = np.flatnonzero(
            ~np.isnan(totals) & (np.bincount(pieces.area, pieces.exposed) > 0)
        )
        given = within or WithinRules("rate", False)
        scaling, parks = given.scaling or within_scaling.usual(pieces), given.parks
        if parks is None:
            counts, links = totals[observed], graph[1][observed][:, observed]
            parks = scaling == "density" and has_parks(counts, self.sizes[observed], links)
        self.rules = WithinRules(scaling, parks)
        kind = NoisyOrEmptyPoisson if parks else NoisyPoisson if within else Poisson
        family = kind(totals[observed], self.sizes[observed], priors, prefix)
        counted = self.matrix[np.isin(pieces.area, observed) & pieces.exposed]
        coefficients = Coefficients(
            f"{prefix}coef", terms, counted, priors, family.level(), 1.0, shrunk if within else ()
        )
        self.sd = priors.parameter(f"{prefix}field_sd", Prior("HalfNormal", sigma=PRIOR_WIDTH))
        node = np.arange(len(totals))
        field = icar(f"{prefix}field", {"area": graph[0]}, graph[1], node, self.sd)
        self.sums = AreaSums(coefficients, self.matrix, pieces.weight, pieces.starts, observed)
        super().__init__([field], self.sums, family, observed)
        self.scale: Parameter | None = None
        if within:
            self.scaling = within_scaling.named(scaling, pieces)
            default = Prior("LogNormal", mu=float(np.log(self.scaling.median)), sigma=0.1)
            self.scale = priors.parameter(f"{prefix}within_scale", default)
        self.within = WithinField(pieces) if within else None

    def imputation(
        self,
        draws: Draws,
        totals: Array,
        margins: Margins | None = None,
        scene: tuple[Pieces, Array] | None = None,
        whole: bool = True,
    ) -> Imputation:
        """On the fitted pieces, or on a ``scene`` of others with their design matrix.

        What the sampler does not draw, because no data bear on it, is drawn here from its prior.
        """
        pieces, matrix = scene or (self.pieces, self.matrix)
        coef, field = draws[self.coefficients.name], draws[self.effects[0].name]
        if self.within is None or self.scale is None or not isinstance(self.family, NoisyPoisson):
            return Imputation(pieces, matrix, totals, coef, field, margins=margins, whole=whole)
        rng, shape = np.random.default_rng([0, 7]), self.family.shape(draws)[..., None]
        spread = draws.get(f"{self.prefix}within_spread", rng.standard_normal(field.shape))
        scale, field_sd = (draws[parameter.name][:, None] for parameter in (self.scale, self.sd))
        sds = self.scaling.area_sds(scale, field_sd, spread)
        same = pieces.same_as(self.pieces)
        within = self.within if same else WithinField(pieces)
        standard = draws.get(f"{self.prefix}within") if same else None
        rates = within.log_rates(field * self.scaling.trend(field_sd), sds, standard)
        noise = (
            self.family.effects(rng, field.shape, shape)
            if whole
            else np.log(self.family.growth(shape))
        )
        noise = draws.get(f"{self.prefix}area_effect", noise)
        return Imputation(pieces, matrix, totals, coef, field, rates, noise, margins, whole)
