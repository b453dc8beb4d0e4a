"""A latent Gaussian regression: coefficients, random effects and a family."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialbayes.latent import pilot
from spatialbayes.latent.families.base import Family, Ordinal
from spatialbayes.latent.pilot import Pilot
from spatialbayes.latent.terms.base import Effect
from spatialbayes.numerics import Array
from spatialbayes.parameters.coefficients import Coefficients
from spatialbayes.parameters.priors import Parameter


@dataclass(frozen=True)
class Regression:
    """Effects come coarse to fine: each is sampled given those before it."""

    coefficients: Coefficients
    family: Family
    effects: Sequence[Effect]
    effect_parameters: Sequence[Parameter]
    observed: Array  # the rows that have a response

    @property
    def parameters(self) -> list[Parameter]:
        return [*self.effect_parameters, *self.family.parameters]

    def approximate(
        self, predictor: Callable[[Array], tuple[Array, Array]], mean: Array, precision: Array
    ) -> Pilot:
        """The pilot, given the predictor at observed rows and a prior on its arguments."""
        family = self.family
        return pilot.approximate(
            pilot.Problem(
                log_likelihood=family.log_density,
                guess=family.guess(),
                predictor=predictor,
                coef_mean=mean,
                coef_precision=precision,
                effects=[pilot.Effect(e.field, e.node[self.observed]) for e in self.effects],
                hyperparameters=self.parameters if family.noise else self.effect_parameters,
                shapes=() if family.noise else family.parameters,
                noise=family.noise,
            )
        )

    @property
    def ordinal(self) -> bool:
        return isinstance(self.family, Ordinal)

    def draw_effects(self, values: dict[str, Any], rng: np.random.Generator) -> Any:
        """The effects' sum by row, drawing those that ``values`` does not hold into it."""
        for effect in self.effects:
            if effect.name not in values:
                values[effect.name] = effect.draw(values, rng)
        return sum((values[effect.name].ravel()[effect.node] for effect in self.effects), 0.0)
