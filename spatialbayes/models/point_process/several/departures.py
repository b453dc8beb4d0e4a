"""Each pattern's normal departures from the common coefficients and interaction."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from spatialbayes.data import columns
from spatialbayes.data.pattern.collection import LABEL
from spatialbayes.latent.terms.base import Term
from spatialbayes.latent.terms.effect import Effect
from spatialbayes.models.point_process.gibbs import strengths
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.fields import Independent
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.outputs.surfaces import Draws
from spatialbayes.parameters.coefficients import Coefficients
from spatialbayes.parameters.priors import Prior, Priors


def _variance(name: str, values: Values) -> Array:
    return values[name] ** 2


class Departures:
    """``columns`` count through the coefficients and then the log gammas.

    They are in the user's units, but the intercept's is that of the level at the mean covariates.
    So they do not depend on where a covariate has its zero.
    """

    def __init__(
        self,
        names: Sequence[str],
        coefficients: Coefficients,
        gammas: Sequence[str],
        chosen: Sequence[int],
        priors: Priors,
    ) -> None:
        self.coefficients, self.columns, self.width = coefficients, chosen, coefficients.shape[0]
        bare = [label.replace("[", " ").replace("]", "") for label in gammas]
        terms = [columns.variable_name([*coefficients.labels, *bare][k]) for k in chosen]
        self.labels = [[*(f"coef[{t}]" for t in coefficients.labels), *gammas][k] for k in chosen]
        self.scales = np.r_[coefficients.scales, np.ones(len(gammas))][list(chosen)]
        self.parameters = [
            priors.parameter(f"pattern_sd[{term}]", Prior("HalfNormal", sigma=1 / scale))
            for term, scale in zip(terms, self.scales, strict=True)
        ]
        coords, node = {LABEL: np.array(names, object)}, np.arange(len(names))
        self.effects = [
            Effect(
                f"pattern_effect[{term}]",
                coords,
                Independent(len(names), partial(_variance, sd.name)),
                node,
                sd=sd.name,
            )
            for term, sd in zip(terms, self.parameters, strict=True)
        ]
        self.equations = [
            f"In each pattern, {label} has {effect.name} ~ Normal(0, {effect.sd}²) added"
            + " at the mean covariates" * (column == 0)
            for label, effect, column in zip(self.labels, self.effects, chosen, strict=True)
        ]
        self.words = f"{', '.join(terms)} varied between them, with partial pooling"
        self.words = self.words if terms else "all parameters were shared"

    def of_pattern(self, k: int, values: Values) -> dict[str, Array]:
        """From single values, or from draws along a first axis."""
        found, own = dict(values), self.coefficients
        for column, scale, effect in zip(self.columns, self.scales, self.effects, strict=True):
            name = "coef" if column < self.width else strengths.NAME
            shape, step = np.shape(found[name]), values[effect.name][..., k, None]
            if name == "coef":
                found[name] = found[name] + step * scale * own.to_user[:, column]
            else:
                flat = np.reshape(found[name], (*step.shape[:-1], -1))
                unit = np.eye(flat.shape[-1])[column - self.width]
                found[name] = (flat + step * unit).reshape(shape)
        return found

    def entry(self, draws: Draws, column: int) -> Array:
        parts = [draws["coef"], *([draws[strengths.NAME]] if strengths.NAME in draws else [])]
        return np.column_stack(parts)[:, column]

    def term(self, matrix: Array, position: Array) -> list[Term]:
        """For the engine, on rows with this design in the patterns at these positions."""
        centred = matrix - self.coefficients.centres
        effects = [
            replace(effect, node=position, loading=centred[:, column] if column else None)
            for effect, column in zip(self.effects, self.columns, strict=True)
        ]
        return [Term(effects, self.parameters)] if effects else []
