"""A latent Gaussian regression: terms, a support and a family."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from spatialbayes.latent import pilot
from spatialbayes.latent.families.base import Family
from spatialbayes.latent.pilot import Pilot
from spatialbayes.latent.supports.base import Support
from spatialbayes.latent.terms.base import Term
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.fields import Independent


class Regression:
    """``observed`` are the rows that have a response."""

    def __init__(
        self, terms: Sequence[Term], support: Support, family: Family, observed: Array
    ) -> None:
        self.terms, self.support, self.family, self.observed = terms, support, family, observed
        self.coefficients = support.coefficients
        self.term_parameters = [parameter for term in terms for parameter in term.parameters]
        self.parameters = [*self.term_parameters, *family.parameters]
        # Each is sampled given those before it: correlated ones, then the rest from coarse to fine.
        self.effects = sorted(
            (effect for term in terms for effect in term.effects),
            key=lambda e: (
                e.field.size * isinstance(getattr(e.field, "space", e.field), Independent)
            ),
        )

    @cached_property
    def pilot(self) -> Pilot:
        family, (mean, precision) = self.family, self.support.prior()
        return pilot.approximate(
            pilot.Problem(
                log_likelihood=family.log_density,
                guess=family.guess(),
                predictor=self.support.predictor,
                coef_mean=mean,
                coef_precision=precision,
                effects=[(effect.field, effect.loadings(self.observed)) for effect in self.effects],
                hyperparameters=self.parameters if family.noise else self.term_parameters,
                shapes=() if family.noise else family.parameters,
                noise=family.noise,
            )
        )

    def approximate_draws(self, rng: np.random.Generator, count: int) -> dict[str, Array]:
        """From the pilot, with the scales fixed. They serve checks, never reported estimates."""
        pilot, fields = self.pilot, [effect.field for effect in self.effects]
        root = np.linalg.cholesky(pilot.coef_precision).T
        change = np.linalg.solve(root, rng.standard_normal((len(root), count)))
        data = np.sqrt(pilot.weight)[:, None] * rng.standard_normal((len(pilot.weight), count))
        prior = np.vstack(
            [field.noise(field.weights(pilot.values), rng, count) for field in fields]
        )
        latent = pilot.response @ change + pilot.covariance(prior + pilot.loading.T @ data)
        parts = np.split(pilot.latent + latent.T, np.cumsum([f.size for f in fields])[:-1], axis=1)
        return (
            {self.coefficients.name: (pilot.coef + change.T) @ self.coefficients.to_user.T}
            | {name: np.full(count, value) for name, value in pilot.values.items()}
            | {effect.name: part for effect, part in zip(self.effects, parts, strict=True)}
        )

    def draw_effects(self, values: dict[str, Any], rng: np.random.Generator) -> Any:
        """The effects' sum by row, drawing those that ``values`` does not hold into it."""
        for effect in self.effects:
            if effect.name not in values:
                values[effect.name] = effect.draw(values, rng)
        return sum((values[e.name].ravel()[e.node] * e.on(slice(None)) for e in self.effects), 0.0)

    def draw_response(
        self, fixed: Array, values: dict[str, Any], rng: np.random.Generator
    ) -> Array:
        """At the observed rows, given the predictor's fixed part at all rows."""
        predictor = (fixed + self.draw_effects(values, rng))[self.observed]
        return self.family.draw(rng, predictor, self.family.size, self.family.shape(values))
