"""Predictions of a Gaussian process model at new sites, for all posterior draws."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from spatialbayes.models.kriging.marginal_likelihood import Marginal
from spatialbayes.numerics import Array
from spatialbayes.numerics.gp import solvers
from spatialbayes.numerics.gp.covariances import Sites
from spatialbayes.numerics.gp.local_covariances import AnyCovariance
from spatialbayes.outputs.predictive_densities import Conditional, batches
from spatialbayes.outputs.surfaces import Block, Draws, Units, common_normals

_HELD = 10_000_000  # values of the representatives' predictions
_SIMULATED = 2_000_000  # representatives times targets, when the whole field is simulated


class RepresentativeDraws:
    """Some draws of the covariance parameters, each of which stands in for the draws nearest it.

    Every one costs a factorisation. Large data get few, but they also leave little uncertainty.
    """

    def __init__(self, marginal: Marginal, draws: Draws, most: int) -> None:
        parameters = marginal.covariance
        points = parameters.point(draws)
        chosen = np.unique(np.linspace(0, len(points) - 1, most).astype(int))
        spread = np.atleast_2d(np.cov(points.T, bias=True)) + 1e-12 * np.eye(points.shape[1])
        white = np.linalg.solve(np.linalg.cholesky(spread), points.T).T
        used, self.owner = np.unique(KDTree(white[chosen]).query(white)[1], return_inverse=True)
        self.covariances = [parameters.of_draw(draws, k) for k in chosen[used]]
        self.members = [np.flatnonzero(self.owner == k) for k in range(len(used))]


def representatives(marginal: Marginal) -> int:
    """How many a prediction can afford."""
    exact, count = marginal.solver.neighbours is None, marginal.count
    return int(np.clip(4e7 / count**2, 16, 200) if exact else np.clip(2e5 / count, 8, 32))


class KrigingPredictor:
    """``targets`` carry a sample where other responses were measured, whose noise bears on them.

    ``matrix`` is their standardised design, among the columns of all responses. If ``thrifty``,
    many targets get fewer representatives, so a target's result depends on their number.
    """

    def __init__(
        self, marginal: Marginal, draws: Draws, targets: Sites, matrix: Array, thrifty: bool
    ) -> None:
        self.marginal, self.targets, self.matrix = marginal, targets, matrix
        most = representatives(marginal)
        if thrifty:
            most = min(most, max(16, _SIMULATED // max(targets.size, 1)))
        self.chosen = RepresentativeDraws(marginal, draws, most)
        self.change = marginal.change(draws)
        self.noise_sd = draws[marginal.covariance.noise[targets.variable[:1].sum()].name]
        self._latent = targets._replace(sample=np.full(targets.size, -1))
        self._field = self._moments(self._latent)
        self._simulators: dict[bool, solvers.Simulator] = {}  # by whether noise is shared

    def _moments(self, targets: Sites) -> Callable[[Units], tuple[Array, Array]]:
        """Mean and variance as (draws, units). Many chunks share one factorisation."""
        marginal, chosen = self.marginal, self.chosen
        span = min(50_000, _HELD // (len(chosen.covariances) * (marginal.width + 2)))
        held, predictions = np.zeros(0, int), []

        def moments(units: Units) -> tuple[Array, Array]:
            nonlocal held, predictions
            wanted = np.arange(*units.indices(targets.size)) if isinstance(units, slice) else units
            if not np.isin(wanted, held).all():
                ahead = np.arange(wanted[0], min(targets.size, wanted[0] + span))
                held = np.union1d(wanted, ahead) if isinstance(units, slice) else np.unique(wanted)
                predict = marginal.solver.predictor(targets.take(held))
                predictions = [predict(c, marginal.columns) for c in chosen.covariances]
            part, matrix = np.searchsorted(held, wanted), self.matrix[units]
            mean, variance = np.empty((2, len(self.change), len(wanted)))
            for own, (columns, spread) in zip(chosen.members, predictions, strict=True):
                base = matrix @ marginal.origin + columns[part, -1]
                mean[own] = base + self.change[own] @ (matrix - columns[part, :-1]).T
                variance[own] = spread[part]
            return mean, variance

        return moments

    @cached_property
    def _paired(self) -> Callable[[Units], tuple[Array, Array]]:
        return self._moments(self.targets)

    def latent(self, units: Units) -> Block:
        """Of the surface itself, which has no noise on any scale."""
        mean, variance = self._field(units)
        return Block.certain(mean + np.sqrt(variance) * common_normals(len(mean))[:, None])

    def block(self, units: Units) -> Block:
        mean, variance = self._field(units)
        link = mean + np.sqrt(variance) * common_normals(len(mean))[:, None]
        variance += self.noise_sd[:, None] ** 2
        if (paired := self.targets.sample[units] >= 0).any():
            given = self._paired(units)
            mean, variance = np.where(paired, given[0], mean), np.where(paired, given[1], variance)
        normals = common_normals(len(mean))
        return Block(
            link, mean, variance, lambda i, _: mean[:, i] + variance[:, i] ** 0.5 * normals, link
        )

    def joint(self, keep: Array, rng: np.random.Generator, noisy: bool) -> Array:
        targets = self.targets if noisy else self._latent
        marginal, paired = self.marginal, bool((targets.sample >= 0).any())
        if paired not in self._simulators:
            self._simulators[paired] = solvers.Simulator(marginal.solver, targets)
        change, owner = self.change[keep], self.chosen.owner[keep]
        values = (marginal.origin + change) @ self.matrix.T
        for k in np.unique(owner):
            residuals = marginal.columns[:, -1:] - marginal.columns[:, :-1] @ change[owner == k].T
            covariance = self.chosen.covariances[k]
            values[owner == k] += self._simulators[paired].given(residuals, covariance, rng).T
        if noisy:
            values += rng.normal(0, self.noise_sd[keep, None] * (targets.sample < 0))
        return values


def conditionals(marginal: Marginal, draws: Draws) -> Iterator[Conditional]:
    """Each value given all the others, from a row of the precision matrix."""
    exact, count = marginal.solver.neighbours is None, marginal.count
    change = marginal.change(draws)
    most = np.clip(2e8 / count**2, 32, 4000) if exact else np.clip(2e6 / count, 16, 400)
    chosen = RepresentativeDraws(marginal, draws, int(most))
    rows = [marginal.solver.precision(c, marginal.columns) for c in chosen.covariances]
    pulls, precisions = (np.array(part) for part in zip(*rows, strict=True))
    weights = np.column_stack([-change, np.ones(len(change))])
    for units in batches(count, len(change)):
        precision, y = precisions[:, units][chosen.owner], marginal.y[units]
        pull = np.einsum("duk,dk->du", pulls[:, units][chosen.owner], weights)
        yield Conditional.normal(units, y, y - pull / precision, 1 / precision)


def blup(marginal: Marginal, covariance: AnyCovariance, targets: Sites, matrix: Array) -> Array:
    """Mean and variance of the universal kriging predictor of a new observation."""
    upper = marginal.triangle(covariance)[1]
    columns, variance = marginal.solver.predictor(targets)(covariance, marginal.columns)
    lever = np.linalg.solve(upper[:-1, :-1].T, (matrix - columns[:, :-1]).T)
    noise = np.diag(covariance.noise)[targets.variable] * (targets.sample < 0)
    mean = matrix @ marginal.origin + columns[:, -1] + upper[:-1, -1] @ lever
    return np.array([mean, variance + noise + np.sum(lever**2, axis=0)])
