"""A Gaussian process at points, and perhaps an effect of each site."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from spatialbayes.data import space
from spatialbayes.data.rows import Rows
from spatialbayes.data.space import Space
from spatialbayes.latent.terms.base import Predicted, Term
from spatialbayes.latent.terms.effect import Effect
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf import fields
from spatialbayes.numerics.gp import inverse_cholesky, ordering, solvers
from spatialbayes.numerics.gp.covariances import Sites
from spatialbayes.numerics.gp.latent_process import Process
from spatialbayes.outputs import surfaces
from spatialbayes.outputs.check_results import Check
from spatialbayes.outputs.surfaces import Draws, Units
from spatialbayes.parameters.covariance import CovarianceParameters
from spatialbayes.parameters.priors import Priors

TABULATED = "tabulated_log_density"
MOST_EXACT, NEIGHBOURS, MOST_DENSE = 250, 15, 600
_BIN = 0.05  # of log lengthscale; the draws in one share their kriging weights


class GaussianProcess(Term):
    """Its nodes are the places that have a response. Everywhere else is predicted by kriging."""

    dependent = True

    def __init__(
        self,
        rows: Rows,
        observed: Array,
        kind: str,
        site_effect: bool,
        neighbours: Any,
        priors: Priors,
        unit: float,
    ) -> None:
        seen, self.data = rows.keep(observed), rows.data
        self.space, node = Space.of(seen), np.full(len(rows), -1)
        space.warn_if_pooled(seen, timed=False)
        positions = self.space.positions(seen)
        first, node[observed] = ordering.distinct(positions.T)
        self.positions, self.extent = positions[:, first], space.extent(positions)
        self.covariance = CovarianceParameters(
            priors, kind, self.extent, {"": unit}, "site_sd" if site_effect else None
        )
        self.neighbours = solvers.neighbours_for(
            neighbours, len(first), MOST_EXACT, NEIGHBOURS, MOST_DENSE
        )
        self.process = Process(self.positions, self.covariance.shape, self.neighbours)
        coords = {"place": seen.labels[first]}
        super().__init__([Effect("field", coords, self.process, node)], self.covariance.parameters)
        word = f"a Gaussian process with {kind} covariance (Diggle et al. 1998)"
        if self.neighbours:
            word += f", conditioned on {self.neighbours} neighbours (Datta et al. 2016)"
        self.words = [word] + ["an independent effect of each site"] * site_effect
        if site_effect:
            own = fields.Independent(len(first), lambda values: values["site_sd"] ** 2)
            self.effects.append(Effect("site_effect", coords, own, node))
        self.spatial = self.symbols = [effect.name for effect in self.effects]
        self.equations = self.covariance.equations(self.space.unit)

    def predicted(self, rows: Rows, draws: Draws, field_only: bool) -> Predicted:
        positions = self.space.positions(rows)
        if rows.data is not self.data:
            space.warn_if_far(rows, positions, self.positions)
        kriged = _Kriged(self, positions, draws, len(self.effects) > 1 and not field_only)
        return kriged, kriged.joint

    def checks(self, draws: Draws) -> list[Check]:
        lengths, process = draws["lengthscale"], self.process
        ranks = np.array([0.005, 0.25, 0.5, 0.75, 0.995]) * len(lengths)
        picked = np.argsort(lengths)[ranks.astype(int)]
        errors = []
        for k in picked:
            sd, factor = draws["field_sd"][k], process.factor(lengths[k])
            standard = draws["field"][k].astype(float) / sd
            exact = inverse_cholesky.log_density(standard, factor, *process.pattern)
            errors.append(abs(exact[0][0] - process.size * np.log(sd) - draws[TABULATED][k]))
        error = max(errors)
        message = f"The process's tabulated log density is within {error:.1g} of exact values."
        advice = (
            "lengthscale is poorly approximated. Tighten its prior, or use field='exponential'."
        )
        checks = [Check.of("process table", error < 0.5, "warn", message, advice)]
        if self.neighbours is not None:
            finer_count = 2 * self.neighbours
            finer = Process(self.positions, process.shape, finer_count)
            ours, best = (p.factor(np.median(lengths))[-p.size :] for p in (process, finer))
            gain = np.mean(ours - best)
            message = (
                f"The process conditions on {self.neighbours} neighbours. Twice as many would cut "
                f"a place's conditional sd by {-np.expm1(-gain):.1%} on average."
            )
            advice = f"Fit again with neighbours={finer_count}, or use a rougher covariance."
            checks.append(Check.of("neighbours", gain < 0.05, "warn", message, advice))
        return checks


class _Kriged:
    """The process, and perhaps the site effect, at any positions."""

    def __init__(
        self, latent: GaussianProcess, positions: Array, draws: Draws, with_sites: bool
    ) -> None:
        self.process, self.draws, self.with_sites = latent.process, draws, with_sites
        gap, node = KDTree(latent.positions.T).query(positions.T)
        self.node = np.where(gap < 1e-8 * latent.extent, node, -1)
        self.targets = Sites.at(positions)
        self.bins = np.round(np.log(draws["lengthscale"] / latent.extent) / _BIN)
        self.lengths = {k: latent.extent * np.exp(k * _BIN) for k in np.unique(self.bins)}

    def _at(self, units: Units, keep: Array) -> tuple[Array, Array, Array]:
        """Mean and sd of the process given each kept draw, and which units are new places."""
        node, field = self.node[units], self.draws["field"]
        names = ["field", "site_effect"][: 1 + self.with_sites]
        mean = np.sum([surfaces.take(self.draws[name], node)[keep] for name in names], axis=0)
        sd, new = np.zeros(mean.shape), np.flatnonzero(node < 0)
        if new.size:
            predict = self.process.solver_of_sites.predictor(self.targets.take(units).take(new))
            for k in np.unique(self.bins[keep]):
                own = np.flatnonzero(self.bins[keep] == k)
                covariance = self.process.covariance(self.lengths[k])
                found, variance = predict(covariance, field[keep[own]].T)
                mean[np.ix_(own, new)], sd[np.ix_(own, new)] = found.T, np.sqrt(variance)
        return mean, sd * self.draws["field_sd"][keep, None], node < 0

    def __call__(self, units: Units) -> Array:
        mean, sd, new = self._at(units, np.arange(len(self.bins)))
        if self.with_sites:
            sd = np.hypot(sd, self.draws["site_sd"][:, None] * new)
        return np.asarray(mean + sd * surfaces.common_normals(len(mean))[:, None])

    def joint(self, keep: Array, rng: np.random.Generator) -> Array:
        starts = range(0, len(self.node), 2000)
        values = np.hstack([self._at(slice(start, start + 2000), keep)[0] for start in starts])
        if (new := np.flatnonzero(self.node < 0)).size:
            targets = self.targets.take(new)
            errors = solvers.prediction_errors(self.process.solver_of_sites, targets)
            for k in np.unique(self.bins[keep]):
                own = np.flatnonzero(self.bins[keep] == k)
                drawn = errors(self.process.covariance(self.lengths[k]), rng, len(own))
                values[np.ix_(own, new)] += (drawn * self.draws["field_sd"][keep[own]]).T
            if self.with_sites:
                place = ordering.distinct(targets.points.T)[1]
                normals = rng.standard_normal((len(keep), place.max() + 1))[:, place]
                values[:, new] += self.draws["site_sd"][keep, None] * normals
        return values
