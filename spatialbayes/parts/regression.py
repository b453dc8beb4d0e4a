"""A latent Gaussian regression: coefficients, random effects and a family, joined in PyMC."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor.tensor as pt

from spatialbayes.numerics import Array, coordinates, graphs
from spatialbayes.numerics import pilot as piloting
from spatialbayes.numerics.gmrf import Values
from spatialbayes.numerics.pilot import Pilot
from spatialbayes.parts import ops
from spatialbayes.parts.coefficients import Coefficients
from spatialbayes.parts.effects import Effect
from spatialbayes.parts.families import Family
from spatialbayes.parts.ops import Tensor
from spatialbayes.parts.pools import shared
from spatialbayes.parts.priors import Parameter


@dataclass(frozen=True)
class Regression:
    """Effects come coarse to fine: each is sampled given those before it."""

    coefficients: Coefficients
    family: Family
    effects: Sequence[Effect]
    effect_parameters: Sequence[Parameter]
    observed: Array  # the rows that have a response
    strong: dict[str, bool] = field(default_factory=dict)  # the coordinates each effect was given

    @property
    def parameters(self) -> list[Parameter]:
        return [*self.effect_parameters, *self.family.parameters]

    def approximate(
        self, predictor: Callable[[Array], tuple[Array, Array]], mean: Array, precision: Array
    ) -> Pilot:
        """The pilot, given the predictor at observed rows and a prior on its arguments."""
        family = self.family
        return piloting.approximate(
            piloting.Problem(
                log_likelihood=family.log_density,
                guess=family.guess(),
                predictor=predictor,
                coef_mean=mean,
                coef_precision=precision,
                effects=[piloting.Effect(e.field, e.node[self.observed]) for e in self.effects],
                hyperparameters=self.parameters if family.noise else self.effect_parameters,
                shapes=() if family.noise else family.parameters,
                noise=family.noise,
            )
        )

    def add_parameters(self) -> dict[str, Tensor]:
        return {parameter.name: parameter.add() for parameter in self.parameters}

    def add_effects(
        self, pilot: Pilot, values: Values, change: Tensor, curved: Tensor = None
    ) -> tuple[Tensor, list[Tensor]]:
        """Add the effects; return their sum at the observed rows, and each one whole.

        ``change`` is how far the predictor's arguments are from the pilot's. A predictor that is
        far from linear in them is passed as ``curved``, so that the effects can follow it exactly.
        """
        means = np.column_stack([pilot.latent, pilot.response])
        known, expected = curved, np.zeros((len(self.observed), means.shape[1]))
        if curved is not None:
            expected = np.column_stack([pilot.offset, pilot.jacobian])
        total, whole, used = 0.0, [], 0
        for position, effect in enumerate(self.effects):
            size, node = effect.field.size, effect.node[self.observed]
            mean, used = means[used : used + size], used + size
            weight, trust = self._weights(pilot, position, values)
            at_pilot = np.array(effect.field.weights(pilot.values), dtype=float)
            chosen = coordinates.choose(
                effect.field, at_pilot, np.bincount(node, weight, size), mean
            )
            if self._rescales(pilot) and curved is None:
                chosen, trust = self._follow_scale(chosen, pilot, values)
            force = None
            if known is not None:
                force = ops.scatter(shared(-weight) * known, node, size)
                chosen = chosen.anticipating(
                    graphs.selector(node, size).T @ (weight[:, None] * expected)
                )
            whole.append(effect.add(chosen, values, change, force, trust))
            own = ops.gather(whole[-1], node, size)
            total, known = total + own, own if known is None else known + own
            expected, self.strong[effect.name] = expected + mean[node], chosen.strong
        return total, whole

    def _rescales(self, pilot: Pilot) -> bool:
        return pilot.wider is not None and not self.family.scatter(pilot.values)

    def _progress(self, pilot: Pilot, values: Values) -> Tensor:
        """0 at the pilot's field sd and 1 at the wider pilot's, bounded beyond."""
        assert pilot.wider is not None
        name = self.effect_parameters[0].name
        full = coordinates.contrast(pilot.wider.values[name] / pilot.values[name])
        return coordinates.contrast(values[name] / shared(pilot.values[name])) / shared(full)

    def drift(self, pilot: Pilot, values: Values) -> Tensor:
        """How the predictor's arguments follow the field's sd.

        With 0/1 data a rougher field makes the whole predictor larger and each observation less
        telling, which fixed pseudo-observations do not show.
        """
        if pilot.wider is None or not self._rescales(pilot):
            return np.zeros(len(pilot.coef))
        return self._progress(pilot, values) * shared(pilot.wider.coef - pilot.coef)

    def _follow_scale(
        self, chosen: coordinates.Coordinates, pilot: Pilot, values: Values
    ) -> tuple[coordinates.Coordinates, Tensor]:
        wider, weights = pilot.wider, self.effects[0].field.weights
        assert wider is not None
        trust = wider.weight.sum() / pilot.weight.sum()
        ratio = weights(wider.values)[0] / weights(pilot.values)[0] / trust
        chosen = chosen.passing_through(wider.latent, wider.coef - pilot.coef, ratio)
        return chosen, pt.exp(shared(np.log(trust)) * self._progress(pilot, values))

    def _weights(self, pilot: Pilot, position: int, values: Values) -> tuple[Array, Tensor]:
        """Each row's precision as an effect sees it, and how the parameters scale them all.

        Later unstructured effects that are nested in this one blur its data like extra noise.
        """
        node, weight = self.effects[position].node[self.observed], pilot.weight
        nested: list[tuple[Any, float]] = []
        for later in reversed(self.effects[position + 1 :]):
            variance, inner = later.field.variance(pilot.values), later.node[self.observed]
            levels = len(np.unique(inner))
            if variance is not None and np.unique([inner, node], axis=1).shape[1] == levels:
                weight = weight / (1.0 + variance * np.bincount(inner, weight)[inner])
                nested.append((later.field, len(np.unique(node)) / levels))
        at_pilot = self.family.scatter(pilot.values)
        if not nested and not at_pilot:
            return weight, pt.constant(1.0, dtype="float64")
        by_row = max(1.0 / np.median(pilot.weight), at_pilot)
        by_node = 1.0 / np.median(np.bincount(node, pilot.weight)[np.unique(node)])

        def noise(at: Values) -> Any:
            own = by_node / by_row * (by_row - at_pilot + self.family.scatter(at))
            return own + sum(share * inner.variance(at) for inner, share in nested)

        return weight, noise(pilot.values) / noise(values)

    def draw_effects(self, values: dict[str, Any], rng: np.random.Generator) -> Any:
        """The effects' sum by row, drawing those that ``values`` does not hold into it."""
        for effect in self.effects:
            if effect.name not in values:
                values[effect.name] = effect.draw(values, rng)
        return sum((values[effect.name].ravel()[effect.node] for effect in self.effects), 0.0)
