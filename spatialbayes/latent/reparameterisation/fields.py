"""Adding a regression's effects to a model, in coordinates that follow the other parameters.

Nothing here changes the posterior. docs/methods.md explains the coordinates.
"""

from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spatialbayes.backend import ops
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.latent.regression import Regression
from spatialbayes.latent.reparameterisation.information import marginal_information, row_weights
from spatialbayes.latent.reparameterisation.matern_scales import matern_scales
from spatialbayes.latent.reparameterisation.scales import transform_for
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf import coordinates
from spatialbayes.numerics.gmrf.coordinates import Coordinates, contrast
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.parameters.anisotropy import Anisotropy
from spatialbayes.parameters.coefficients import add_conditional, pack_guide
from spatialbayes.parameters.priors import UNIT

_FEW = 5  # levels; the sd of so few has two long tails, which its logarithm suits best


class Reparameterisation:
    """Adds the hyperparameters to the model in context, as ``values``, bar those ``added``."""

    def __init__(self, regression: Regression, added: Values | None = None) -> None:
        self.regression, self.pilot = regression, regression.pilot
        values = dict(added or {})
        small = [t for t in regression.terms if all(e.field.rank <= _FEW for e in t.effects)]
        usual = {p.name for term in small for p in term.parameters}
        joint = matern_scales(regression)
        usual |= {p.name for scales in joint for p in scales.parameters}
        pm.modelcontext(None)._joint_scales += joint
        for p in regression.parameters:
            if isinstance(p, Anisotropy):
                values[p.name] = p.add_near(self.pilot.values[p.name])
            elif p.name not in values:
                transform = None if p.name in usual else transform_for(p, self.pilot.values[p.name])
                values[p.name] = p.add(transform=transform)
        self.values = regression.complete(values, pt)
        # By hyperparameter: 0 at the pilot's value, 1 at the nudged one's, and bounded beyond.
        self.progress, nudged = list[Tensor](), iter(self.pilot.nudged)
        for parameter in regression.hyperparameters:
            now, then = values[parameter.name], self.pilot.values[parameter.name]
            if parameter.shape:  # a correlation or a direction, which is of order 1
                now, then = pm.modelcontext(None)[parameter.sampled], parameter._to_sampled(then)
                for k in range(len(then)):
                    ahead = parameter._to_sampled(next(nudged).values[parameter.name])[k]
                    self.progress.append((now[k] - shared(then[k])) / shared(ahead - then[k]))
                continue
            own = [now, then, next(nudged).values[parameter.name]]
            now, then, ahead = [v / (1 - v) for v in own] if parameter.limits == UNIT else own
            self.progress.append(contrast(now / shared(then)) / shared(contrast(ahead / then)))

    def add_coefficients(self) -> Tensor:
        """Those of all members, whose mean and spread follow the nudged pilots; standardised."""
        owners = [member.coefficients for member in self.regression.members]
        ends = pairwise(accumulate((own.shape[0] for own in owners), initial=0))
        blocks, pilots = [slice(*own) for own in ends], (self.pilot, *self.pilot.nudged)
        guides = np.array([pack_guide(p.coef, p.coef_precision, blocks) for p in pilots])
        guides[1:] -= guides[0]
        guide = ops.combine(pt.stack([1.0, *self.progress]), shared(guides))
        return add_conditional(list(zip(owners, blocks, strict=True)), guide)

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
            noise = regression.family.scatter(at) / len(regression.observed)
            return noise + sum(field.variance(at) / field.size for field in loose)

        total, then = 1.0 / pilot.coef_precision[0, 0], variance(pilot.values)
        if not then or not regression.coefficients.intercept:
            return 1.0
        rest = max(total - then, 1e-6 * total)
        return pt.sqrt((shared(rest) + variance(self.values)) / shared(rest + then))

    def add_effects(
        self, change: Tensor, curved: Tensor = None, first: Tensor = None
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Add the effects; return their sum at each member's observed rows, and each one whole.

        ``change`` is how far the predictor's arguments are from the pilot's. A predictor that is
        far from linear in them is passed as ``curved``, so that the effects can follow it exactly.
        ``first`` is the first effect, if that has been added in coordinates of its own.
        """
        pilot, regression = self.pilot, self.regression
        means = np.column_stack([pilot.latent, pilot.response])
        # By member: what is known of its predictor so far, and what the pilot expects of that.
        known = dict.fromkeys(regression.members, curved)
        expected = dict.fromkeys(
            known, 0.0 if curved is None else np.c_[pilot.offset, pilot.jacobian]
        )
        totals, whole, used = dict.fromkeys(known, 0.0), [] if first is None else [first], 0
        innovations, typical = dict[str, Tensor](), dict[str, Array]()
        marginal = None if regression.simple else marginal_information(regression)
        for position, effect in enumerate(regression.effects):
            member, size = regression.home(effect)[0], effect.field.size
            observed, mean, used = member.observed, means[used : used + size], used + size
            node, matrix, on = effect.node[observed], effect.loadings(observed), effect.on(observed)
            centre = effect.centre(self.values, innovations) if effect.follows else None
            typical[effect.name] = mean - effect.centre(pilot.values, typical)
            before, hoped = known[member], expected[member]
            if centre is not None:
                before = effect.at(centre, observed) + (0.0 if before is None else before)
                hoped = hoped + matrix @ (mean - typical[effect.name])
            if position or first is None:
                weight, trust = row_weights(regression, position, self.values)
                information = np.bincount(node, weight * on**2, size)
                if marginal is not None:
                    weight = (
                        weight * np.minimum(marginal[position] / (information + 1e-300), 1)[node]
                    )
                    information = marginal[position]
                at_pilot = np.array(effect.field.weights(pilot.values), dtype=float)
                chosen = coordinates.choose(
                    effect.field, at_pilot, information, typical[effect.name]
                )
                loadings, force = change, None
                if before is not None:
                    force = ops.scatter(shared(-weight * on) * before, node, size)
                    chosen = chosen.without_push(matrix.T @ (weight[:, None] * hoped))
                elif not position:
                    chosen, loadings, trust = self._lead(chosen, change, trust)
                whole.append(effect.add(chosen, self.values, loadings, force, trust, centre))
            own, sofar = effect.at(whole[position], observed), known[member]
            innovations[effect.name] = (
                whole[position] if centre is None else whole[position] - centre
            )
            totals[member], known[member] = (
                totals[member] + own,
                own if sofar is None else sofar + own,
            )
            expected[member] = expected[member] + matrix @ mean
        return list(totals.values()), whole

    def _ratios(self, chosen: Coordinates, values: Values, xp: Any = np) -> Any:
        weights = xp.stack(self.regression.effects[0].field.weights(values, xp))
        return weights / (chosen.weights * row_weights(self.regression, 0, values)[1])

    def _lead(
        self, chosen: Coordinates, change: Tensor, trust: Tensor
    ) -> tuple[Coordinates, Tensor, Tensor]:
        """Make the first effect follow its mean in the nudged pilots, which see all the rest."""
        pilot, size = self.pilot, self.regression.effects[0].field.size
        progress = pt.stack(self.progress)
        regression, families = self.regression, [m.family for m in self.regression.members]
        alone = regression.simple and len(regression.effects) == 1 and not families[0].censoring
        if families[0].noise and alone and (near := self._near_data(chosen, change)):
            return *near, trust
        rows, gains, loadings = [], [], [change]
        for nudged in pilot.nudged:
            moved = {p.name: nudged.values[p.name] for p in regression.hyperparameters}
            moved, noisy = regression.complete(pilot.values | moved), any(f.noise for f in families)
            gains.append(1.0 if noisy else nudged.weight.sum() / pilot.weight.sum())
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
