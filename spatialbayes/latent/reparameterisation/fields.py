"""Adding a regression's effects to a model, in coordinates that follow the other parameters.

Nothing here changes the posterior. docs/methods.md explains the coordinates.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from spatialbayes.backend import ops
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.latent.regression import Regression
from spatialbayes.latent.reparameterisation.scales import transform_for
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf import coordinates
from spatialbayes.numerics.gmrf.coordinates import Coordinates, contrast
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.parameters.priors import UNIT

_FEW = 5  # levels; the sd of so few has two long tails, which its logarithm suits best


class Reparameterisation:
    """Adds the hyperparameters to the model in context, as ``values``, bar those ``added``."""

    def __init__(self, regression: Regression, added: Values | None = None) -> None:
        self.regression, self.family = regression, regression.family
        self.pilot = pilot = regression.pilot
        self.values = dict(added or {})
        small = [t for t in regression.terms if all(e.field.rank <= _FEW for e in t.effects)]
        usual = {p.name for term in small for p in term.parameters}
        for p in regression.parameters:
            if p.name not in self.values:
                transform = None if p.name in usual else transform_for(p, pilot.values[p.name])
                self.values[p.name] = p.add(transform=transform)
        # By hyperparameter: 0 at the pilot's value, 1 at the nudged one's, and bounded beyond.
        self.progress = []
        for parameter, nudged in zip(regression.parameters, pilot.nudged, strict=False):
            own = [at[parameter.name] for at in (self.values, pilot.values, nudged.values)]
            now, then, ahead = [v / (1 - v) for v in own] if parameter.limits == UNIT else own
            self.progress.append(contrast(now / shared(then)) / shared(contrast(ahead / then)))

    def drift(self) -> Tensor:
        """How the predictor's arguments follow the hyperparameters."""
        pilot = self.pilot
        if not pilot.nudged:
            return np.zeros(len(pilot.coef))
        changes = shared([nudged.coef - pilot.coef for nudged in pilot.nudged])
        return ops.combine(pt.stack(self.progress), changes)

    def stretch(self) -> Tensor:
        """The intercept is as uncertain as the mean of the noise and of independent effects."""
        regression, pilot = self.regression, self.pilot
        plain = [effect.field for effect in regression.effects if effect.loading is None]
        loose = [field for field in plain if field.variance(pilot.values) is not None]

        def variance(at: Values) -> Any:
            noise = self.family.scatter(at) / len(regression.observed)
            return noise + sum(field.variance(at) / field.size for field in loose)

        total, then = 1.0 / pilot.coef_precision[0, 0], variance(pilot.values)
        if not then or not regression.coefficients.intercept:
            return 1.0
        rest = max(total - then, 1e-6 * total)
        return pt.sqrt((shared(rest) + variance(self.values)) / shared(rest + then))

    def add_effects(
        self, change: Tensor, curved: Tensor = None, first: Tensor = None
    ) -> tuple[Tensor, list[Tensor]]:
        """Add the effects; return their sum at the observed rows, and each one whole.

        ``change`` is how far the predictor's arguments are from the pilot's. A predictor that is
        far from linear in them is passed as ``curved``, so that the effects can follow it exactly.
        ``first`` is the first effect, if that has been added in coordinates of its own.
        """
        pilot, observed = self.pilot, self.regression.observed
        means = np.column_stack([pilot.latent, pilot.response])
        known, expected = curved, np.zeros((len(observed), means.shape[1]))
        if curved is not None:
            expected = np.column_stack([pilot.offset, pilot.jacobian])
        total, whole, used = 0.0, [] if first is None else [first], 0
        for position, effect in enumerate(self.regression.effects):
            size, node = effect.field.size, effect.node[observed]
            matrix, on = effect.loadings(observed), effect.on(observed)
            mean, used = means[used : used + size], used + size
            if position or first is None:
                weight, trust = row_weights(self.regression, position, self.values)
                at_pilot = np.array(effect.field.weights(pilot.values), dtype=float)
                information = np.bincount(node, weight * on**2, size)
                chosen = coordinates.choose(effect.field, at_pilot, information, mean)
                loadings, force = change, None
                if known is None:
                    chosen, loadings, trust = self._lead(chosen, change, trust)
                else:
                    force = ops.scatter(shared(-weight * on) * known, node, size)
                    chosen = chosen.without_push(matrix.T @ (weight[:, None] * expected))
                whole.append(effect.add(chosen, self.values, loadings, force, trust))
            own = ops.gather(whole[position], node, size)
            own = own if effect.loading is None else own * shared(on)
            total, known = total + own, own if known is None else known + own
            expected = expected + matrix @ mean
        return total, whole

    def _ratios(self, chosen: Coordinates, values: Values, xp: Any = np) -> Any:
        weights = xp.stack(self.regression.effects[0].field.weights(values, xp))
        return weights / (chosen.weights * row_weights(self.regression, 0, values)[1])

    def _lead(
        self, chosen: Coordinates, change: Tensor, trust: Tensor
    ) -> tuple[Coordinates, Tensor, Tensor]:
        """Make the first effect follow its mean in the nudged pilots, which see all the rest."""
        pilot, size = self.pilot, self.regression.effects[0].field.size
        progress = pt.stack(self.progress)
        alone = [effect.loading is None for effect in self.regression.effects] == [True]
        if self.family.noise and alone and (near := self._near_data(chosen, change)):
            return *near, trust
        rows, gains, loadings = [], [], [change]
        for nudged in pilot.nudged:
            scales = self.regression.parameters[: len(pilot.nudged)]
            moved = pilot.values | {p.name: nudged.values[p.name] for p in scales}
            gains.append(1.0 if self.family.noise else nudged.weight.sum() / pilot.weight.sum())
            ratios, step = self._ratios(chosen, moved) / gains[-1], nudged.coef - pilot.coef
            linear = np.r_[1.0, step]
            if len(pilot.nudged) == 1:
                # A smooth covariate is absorbed by the field at any scale, so the response to
                # the coefficients must not shrink and grow with it as the rest does.
                factor = 1.0 + (ratios - 1.0) @ chosen.shares
                slopes = [chosen.whiten(column[:size]) * factor for column in nudged.response.T]
                chosen = chosen.extended(list(slopes - chosen.shift[1 : len(linear)]))
                linear, loadings = np.r_[linear, step], [change, change * progress[0]]
            rows.append(chosen.shift_residual(nudged.latent[:size], linear, ratios))
        gain = pt.exp((shared(np.log(gains)) * progress).sum())
        return chosen.extended(rows), pt.concatenate([*loadings, progress]), trust * gain

    def _near_data(self, usual: Coordinates, change: Tensor) -> tuple[Coordinates, Tensor] | None:
        """Coordinates and loadings for a field that may leave no room for Gaussian noise."""
        pilot, effect = self.pilot, self.regression.effects[0]
        sums = effect.loadings(self.regression.observed).T
        count = sums @ np.ones(len(pilot.weight))
        totals = sums @ np.c_[pilot.pseudo - pilot.offset, -pilot.jacobian]
        limit = totals / np.maximum(count, 1)[:, None]
        chosen = coordinates.near_data(effect.field, usual.weights, sums @ pilot.weight, limit)
        if chosen is None:
            return None
        shares, level = chosen.shares[:, 0], np.ones(len(usual.weights))

        def fade(ratios: Any) -> tuple[Any, Any]:
            """The prior's share of the precision over the pilot's, and each piece's, less 1.

            The first vanishes with the noise's variance, and the mean is a power series in it.
            """
            own = ratios / (1.0 + (shares * (ratios - 1.0)).sum())
            return (shares * own).sum() / shares.sum(), own - 1.0

        units = np.eye(limit.shape[1])
        columns = np.c_[pilot.latent, pilot.response].T
        chosen = chosen.extended(
            [chosen.shift_residual(c, unit, level) for c, unit in zip(columns, units, strict=True)]
        )
        residuals, moves = [], []
        for nudged in pilot.nudged:
            ratios = self._ratios(chosen, nudged.values)
            linear, (faded, moved) = np.r_[1.0, nudged.coef - pilot.coef], fade(ratios)
            loadings = np.r_[linear, faded * linear]
            residuals.append(chosen.shift_residual(nudged.latent, loadings, ratios) / faded)
            moves.append(moved)
        rows = np.linalg.lstsq(np.array(moves), np.array(residuals))[0]
        faded, moved = fade(self._ratios(chosen, self.values, pt))
        fading = faded * pt.concatenate([np.ones(1), change, moved])
        return chosen.extended(list(rows)), pt.concatenate([change, fading])


def row_weights(regression: Regression, position: int, values: Values) -> tuple[Array, Any]:
    """Each row's precision as an effect sees it, and how the parameters scale them all.

    Later independent effects that are nested in this one blur its data like extra noise.
    """
    family, effects, observed = regression.family, regression.effects, regression.observed
    pilot = regression.pilot
    node, weight = effects[position].node[observed], pilot.weight
    nested: list[tuple[Any, float]] = []
    for later in reversed(effects[position + 1 :]):
        variance, inner = later.field.variance(pilot.values), later.node[observed]
        levels = len(np.unique(inner))
        plain = variance is not None and later.loading is None and effects[position].loading is None
        if plain and np.unique([inner, node], axis=1).shape[1] == levels:
            weight = weight / (1.0 + variance * np.bincount(inner, weight)[inner])
            nested.append((later.field, len(np.unique(node)) / levels))
    at_pilot = family.scatter(pilot.values)
    if not nested and not at_pilot:
        return weight, np.float64(1.0)
    by_row = max(1.0 / np.median(pilot.weight), at_pilot)
    by_node = 1.0 / np.median(np.bincount(node, pilot.weight)[np.unique(node)])

    def noise(at: Values) -> Any:
        own = by_node / by_row * (by_row - at_pilot + family.scatter(at))
        return own + sum(share * inner.variance(at) for inner, share in nested)

    return weight, noise(pilot.values) / noise(values)
