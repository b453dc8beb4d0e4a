"""A Gaussian process at points, and perhaps an effect of each site."""

import zlib
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from spatialbayes.data import space
from spatialbayes.data.rows import Rows
from spatialbayes.data.space import Space
from spatialbayes.latent.terms.base import Domain, Names, Predicted, Term
from spatialbayes.latent.terms.correlation import innovation_sd
from spatialbayes.latent.terms.effect import Effect
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf import fields
from spatialbayes.numerics.gp import inverse_cholesky, ordering, solvers
from spatialbayes.numerics.gp.covariances import FORMULAS, SHAPES, Sites
from spatialbayes.numerics.gp.latent_process import Process
from spatialbayes.numerics.tables import bicubic
from spatialbayes.outputs import surfaces
from spatialbayes.outputs.check_results import Check
from spatialbayes.outputs.surfaces import Draws, Units
from spatialbayes.parameters import covariance_prior
from spatialbayes.parameters.coefficients import PRIOR_WIDTH
from spatialbayes.parameters.covariance import CovarianceParameters, lengthscale
from spatialbayes.parameters.priors import Prior, Priors

TABULATED = "tabulated_log_density"
MOST_EXACT, NEIGHBOURS, MOST_DENSE = 250, 15, 600
STEP = 0.25
_BIN = 0.05  # of log lengthscale; the draws in one share their kriging weights


class GaussianProcess(Term):
    """Its nodes are the places that have a response. Everywhere else is predicted by kriging."""

    def __init__(
        self,
        domain: Domain,
        kind: str,
        site_effect: bool,
        neighbours: Any,
        priors: Priors,
        unit: float,
        names: Names,
    ) -> None:
        rows, seen, self.names = domain.rows, domain.observed, names
        self.space, self.data = Space.of(seen), rows.data
        space.warn_if_pooled(seen, timed=False)
        positions, node = self.space.positions(seen), np.full(int(np.prod(rows.shape)), -1)
        first, node[seen.index] = ordering.distinct(positions.T)
        self.positions, self.extent = positions[:, first], space.extent(positions)
        self.sd, self.length = names("field_sd"), names.shared("lengthscale")
        # Only the model's one plain process has tables of its posterior, which need these.
        self.covariance = None
        if names == Names():
            noise = "site_sd" if site_effect else None
            self.covariance = CovarianceParameters(priors, kind, self.extent, {"": unit}, noise)
            parameters, self.hidden = self.covariance.parameters, (covariance_prior.NAME, TABULATED)
        else:
            widths = {self.sd: 1.0 if names.suffix else PRIOR_WIDTH}
            widths |= {names("site_sd"): 1.0} if site_effect else {}
            parameters = [
                priors.parameter(n, Prior("HalfNormal", sigma=w * unit)) for n, w in widths.items()
            ]
            parameters.append(lengthscale(priors, self.length, kind, self.extent))
        self.neighbours = solvers.neighbours_for(
            neighbours, len(first), MOST_EXACT, NEIGHBOURS, MOST_DENSE
        )
        own = innovation_sd(self.sd, names.follows), self.length
        self.process = Process(self.positions, SHAPES[kind], self.neighbours, own)
        coords, node = {names.shared("place"): seen.labels[first]}, node[rows.index]
        super().__init__(
            [Effect(names("field"), coords, self.process, node, sd=self.sd)], parameters
        )
        word = f"a Gaussian process with {kind} covariance (Diggle et al. 1998)"
        if self.neighbours:
            word += f", conditioned on {self.neighbours} neighbours (Datta et al. 2016)"
        self.words = [word] + ["an independent effect of each site"] * site_effect
        equations = [
            f"Cov(field) = field_sd² · {FORMULAS[kind]}",
            f"d = distance / lengthscale, in {self.space.unit}",
        ]
        if site_effect:
            sites = fields.Independent(len(first), lambda values: values[names("site_sd")] ** 2)
            self.effects.append(Effect(names("site_effect"), coords, sites, node))
            equations.append("site_effect ~ Normal(0, site_sd²)")
        self.spatial = self.symbols = [effect.name for effect in self.effects]
        self.equations = [names.in_text(line) for line in equations]

    def dependent(self, rows: Rows) -> bool:
        return True

    def predicted(self, rows: Rows, draws: Draws, field_only: bool) -> Predicted:
        positions = self.space.positions(rows)
        if rows.data is not self.data:
            space.warn_if_far(rows, positions, self.positions)
        kriged = _Kriged(self, positions, draws, len(self.effects) > 1 and not field_only)
        return kriged, kriged.joint

    @cached_property
    def table(self) -> tuple[float, Array]:
        """The first of some lengthscales `STEP` apart in log, and the prior's factor at each."""
        prior = next(p for p in self.parameters if p.name == self.length)
        middle = prior.value(prior.start)
        low, high = (np.log(prior.nearest(middle * np.exp(k))) for k in (-7.0, 7.0))
        lengths = np.exp(low + STEP * np.arange(max(4, (high - low) // STEP + 2)))
        return lengths[0], np.array([[self.process.factor(own)] for own in lengths], np.float32)

    def checks(self, draws: Draws) -> list[Check]:
        lengths, process = draws[self.length], self.process
        ranks = np.array([0.005, 0.25, 0.5, 0.75, 0.995]) * len(lengths)
        picked = np.argsort(lengths)[ranks.astype(int)]
        errors = []
        for k in picked:
            sd, factor = draws[self.sd][k], process.factor(lengths[k])
            standard = draws[self.spatial[0]][k].astype(float) / sd
            exact = inverse_cholesky.log_density(standard, factor, *process.pattern)[0][0]
            if self.covariance is not None and TABULATED in draws:
                used = draws[TABULATED][k] + process.size * np.log(sd)
            else:
                origin, factors = self.table
                factor = bicubic.interpolate(
                    np.array([np.log(lengths[k] / origin) / STEP, 0]), factors
                )
                used = inverse_cholesky.log_density(standard, factor, *process.pattern)[0][0]
            errors.append(abs(exact - used))
        error = max(errors)
        message = f"The process's tabulated log density is within {error:.1g} of exact values."
        advice = (
            "lengthscale is poorly approximated. Tighten its prior, or use a rougher covariance."
        )
        checks = [
            Check.of(self.names.shared("process table"), error < 0.5, "warn", message, advice)
        ]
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
            checks.append(
                Check.of(self.names.shared("neighbours"), gain < 0.05, "warn", message, advice)
            )
        return checks


class _Kriged:
    """The process, and perhaps the site effect, at any positions."""

    def __init__(
        self, latent: GaussianProcess, positions: Array, draws: Draws, with_sites: bool
    ) -> None:
        self.process, self.draws, self.with_sites = latent.process, draws, with_sites
        self.names, self.sd = latent.names, draws[latent.sd]
        gap, node = KDTree(latent.positions.T).query(positions.T)
        self.node = np.where(gap < 1e-8 * latent.extent, node, -1)
        self.targets = Sites.at(positions)
        self.bins = np.round(np.log(draws[latent.length] / latent.extent) / _BIN)
        self.lengths = {k: latent.extent * np.exp(k * _BIN) for k in np.unique(self.bins)}

    def _at(self, units: Units, keep: Array) -> tuple[Array, Array, Array]:
        """Mean and sd of the process given each kept draw, and which units are new places."""
        node, field = self.node[units], self.draws[self.names("field")]
        names = [self.names("field"), self.names("site_effect")][: 1 + self.with_sites]
        mean = np.sum([surfaces.take(self.draws[name], node)[keep] for name in names], axis=0)
        sd, new = np.zeros(mean.shape), np.flatnonzero(node < 0)
        if new.size:
            predict = self.process.solver_of_sites.predictor(self.targets.take(units).take(new))
            for k in np.unique(self.bins[keep]):
                own = np.flatnonzero(self.bins[keep] == k)
                covariance = self.process.covariance(self.lengths[k])
                found, variance = predict(covariance, field[keep[own]].T)
                mean[np.ix_(own, new)], sd[np.ix_(own, new)] = found.T, np.sqrt(variance)
        return mean, sd * self.sd[keep, None], node < 0

    def __call__(self, units: Units) -> Array:
        mean, sd, new = self._at(units, np.arange(len(self.bins)))
        if self.with_sites:
            sd = np.hypot(sd, self.draws[self.names("site_sd")][:, None] * new)
        stream = zlib.crc32(self.names("").encode())  # 0 for the plain field
        return np.asarray(mean + sd * surfaces.common_normals(len(mean), stream)[:, None])

    @cached_property
    def _errors(self) -> Any:
        return solvers.prediction_errors(
            self.process.solver_of_sites, self.targets.take(self.node < 0)
        )

    def joint(self, keep: Array, rng: np.random.Generator) -> Array:
        starts = range(0, len(self.node), 2000)
        values = np.hstack([self._at(slice(start, start + 2000), keep)[0] for start in starts])
        if (new := np.flatnonzero(self.node < 0)).size:
            targets = self.targets.take(new)
            for k in np.unique(self.bins[keep]):
                own = np.flatnonzero(self.bins[keep] == k)
                drawn = self._errors(self.process.covariance(self.lengths[k]), rng, len(own))
                values[np.ix_(own, new)] += (drawn * self.sd[keep[own]]).T
            if self.with_sites:
                place = ordering.distinct(targets.points.T)[1]
                normals = rng.standard_normal((len(keep), place.max() + 1))[:, place]
                values[:, new] += self.draws[self.names("site_sd")][keep, None] * normals
        return values
