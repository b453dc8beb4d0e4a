"""A quick Gaussian approximation of a latent Gaussian model's posterior.

It only chooses the sampler's coordinates and starting point; no reported number comes from it.
Each observation is replaced by a Gaussian pseudo-observation that matches the log likelihood's
slope and curvature averaged over the current posterior of its linear predictor (Gaussian
variational inference). Unlike expansion at the mode, this stays close for 0/1 data.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.factorisation import ConstrainedSolver
from spatialbayes.numerics.gmrf.precision import Gmrf, Values

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_NODE_WEIGHTS = _NODE_WEIGHTS / _NODE_WEIGHTS.sum()
_PROBES = 24
_MOST_SWEEPS = 20
_MOST_SETTLING_SWEEPS = 12


class Hyperparameter(Protocol):
    """A scalar or vector parameter seen on an unbounded scale."""

    @property
    def name(self) -> str: ...
    @property
    def start(self) -> Array: ...
    def value(self, unbounded: Array) -> Any: ...
    def log_prior(self, unbounded: Array) -> float: ...


def unpack(parameters: Sequence[Hyperparameter], point: Array) -> tuple[dict[str, Any], float]:
    """The values at a point of the unbounded space, and the log prior density there."""
    values, log_prior, used = {}, 0.0, 0
    for parameter in parameters:
        own = point[used : used + parameter.start.size].reshape(parameter.start.shape)
        values[parameter.name], used = parameter.value(own), used + own.size
        log_prior += parameter.log_prior(own)
    return values, log_prior


def _start(parameters: Sequence[Hyperparameter]) -> Array:
    return np.concatenate([np.zeros(0), *(parameter.start.ravel() for parameter in parameters)])


@dataclass(frozen=True)
class Problem:
    """``y_i ~ likelihood(predictor(coef)_i + sum of effects)``, with Gaussian coefficients."""

    log_likelihood: Callable[[Array, Values], Array]
    guess: tuple[Array, Array]  # rough linear predictors, and their precisions
    predictor: Callable[[Array], tuple[Array, Array]]  # coef -> value, Jacobian
    coef_mean: Array
    coef_precision: Array
    effects: Sequence[tuple[Gmrf, sp.csr_array]]  # each with its loadings on the observations
    hyperparameters: Sequence[Hyperparameter]  # of the effects, and the noise if there is one
    shapes: Sequence[Hyperparameter] = ()  # of a likelihood that is not Gaussian
    noises: Sequence[tuple[Array, str]] = ()  # rows with a Gaussian likelihood, and its sd's name
    complete: Callable[[Values], dict[str, Any]] = dict  # adds the values that effects derive
    mixing: Callable[[Values], Array] | None = None  # from the effects' innovations to the effects
    heavy_tails: Array | bool = False  # by row


@dataclass(frozen=True)
class Pilot:
    """The Gaussian model that pseudo-observations and hyperparameter values define."""

    values: dict[str, Any]
    pseudo: Array
    weight: Array  # precision of each pseudo-observation
    coef: Array
    coef_precision: Array  # with the effects integrated out
    offset: Array  # the predictor at coef, without the effects
    jacobian: Array
    latent: Array  # the effects, end to end
    response: Array  # d latent / d coef
    log_evidence: float
    covariance: Callable[[Array], Array]  # multiplies by the covariance of latent given coef
    loading: sp.csr_array  # from latent to the observations
    nudged: tuple["Pilot", ...] = ()  # the same with each hyperparameter raised a little
    information: Array | None = None  # about the unbounded hyperparameters, if it is known
    mode_only: bool = False  # then the evidence, precision and response are left out


def approximate(model: "GaussianModel", nudge: bool = True) -> Pilot:
    """Alternate between the pseudo-observations and the hyperparameters until both settle."""
    problem = model.problem
    point = _start(problem.hyperparameters)
    pseudo, weight = problem.guess
    pilot = model.mode(point, pseudo, weight, problem.coef_mean)
    last, gaussian = (
        np.zeros(len(point)),
        sum(len(rows) for rows, _ in problem.noises) == len(weight),
    )
    for _ in range(_MOST_SWEEPS):
        pilot = model.refine(pilot, point)
        step, gain = model.newton_step(pilot, point)
        # The pseudo-observations lag behind, so short steps that keep their sign fall short.
        lagging = (step * last > 0) & (np.abs(step) < 0.1) & (not gaussian)
        previous, point, last = pilot, point + np.where(lagging, 2.5, 1.0) * step, step
        pilot = model.mode(point, *model.match(pilot), pilot.coef)
        if gain < 0.02 * model.slack and _movement(previous, pilot) < 1e-4 * model.slack:
            break
    if not nudge:
        return pilot
    if pilot.mode_only:
        pilot = model.solve(point, pilot.pseudo, pilot.weight, pilot.coef)
    # With one scale, the pseudo-observations settle again: a rougher field makes 0/1 data less
    # telling and the whole predictor larger. With more, that costs more than it saves.
    pilot = model.settle(pilot, point) if len(point) == 1 else model.refine(pilot, point)
    nudged = [
        model.settle(pilot, at) if len(point) == 1 else model.nudge(pilot, at)
        for at in point + 0.2 * np.eye(len(point))
    ]
    return replace(pilot, nudged=tuple(nudged), information=model.information)


def _movement(before: Pilot, after: Pilot) -> float:
    moved = after.offset - before.offset + after.loading @ (after.latent - before.latent)
    return float(np.mean(after.weight * moved**2))


def spread_over(matrix: Array, sizes: Sequence[int]) -> sp.csr_array:
    """A matrix between effects, as one between their nodes."""
    starts = np.cumsum([0, *sizes])
    entries = [
        (
            np.full(sizes[k], matrix[k, j]),
            starts[k] + np.arange(sizes[k]),
            starts[j] + np.arange(sizes[k]),
        )
        for k, j in np.argwhere(matrix)
    ]
    data, first, second = map(np.concatenate, zip(*entries, strict=True))
    return sp.csr_array((data, (first, second)), shape=(starts[-1],) * 2)


class GaussianModel:
    """The effects are integrated out by a sparse factorisation."""

    slack = 1.0  # on the tolerances
    information: Array | None = None  # as `newton_step` last found it

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.fields = [field for field, _ in problem.effects]
        self.shape_point = _start(problem.shapes)
        count = len(problem.guess[0])
        blocks = [loadings for _, loadings in problem.effects]
        self.loading = sp.hstack([sp.csr_array((count, 0)), *blocks], format="csr")

    @cached_property
    def solver(self) -> ConstrainedSolver:
        pattern = sp.block_diag([sum(map(abs, field.pieces)) for field in self.fields])
        if self.problem.mixing is not None:
            start = _start(self.problem.hyperparameters) + 0.1  # where no correlation is 0
            links = abs(self._unmixing(self.values_at(start)[0]))
            pattern = links.T @ pattern @ links
        return ConstrainedSolver(
            pattern + abs(self.loading.T) @ abs(self.loading),
            sp.block_diag([field.constraints for field in self.fields], format="csr"),
        )

    def values_at(self, point: Array) -> tuple[dict[str, Any], float]:
        """All the parameters, and the hyperparameters' log prior."""
        values, log_prior = unpack(self.problem.hyperparameters, point)
        return self.problem.complete(
            values | unpack(self.problem.shapes, self.shape_point)[0]
        ), log_prior

    def exact_rows(self, values: Values, pseudo: Array, weight: Array) -> tuple[Array, Array]:
        """A Gaussian likelihood needs no pseudo-observations."""
        pseudo, weight = pseudo.copy(), weight.copy()
        for rows, name in self.problem.noises:
            pseudo[rows], weight[rows] = self.problem.guess[0][rows], values[name] ** -2
        return pseudo, weight

    def _unmixing(self, values: Values) -> sp.csr_array:
        assert self.problem.mixing is not None
        inverse = np.linalg.inv(self.problem.mixing(values))
        sizes = [field.size for field in self.fields]
        return spread_over(np.where(np.equal.outer(sizes, sizes), inverse, 0.0), sizes)

    def posterior(self, values: Values, weight: Array) -> tuple[Callable[[Array], Array], float]:
        """The effects' covariance as a map, and half the log determinant relative to the prior."""
        if not self.fields:
            return lambda right: right, 0.0
        prior = sp.block_diag([f.precision(f.weights(values)) for f in self.fields], "csr")
        if self.problem.mixing is not None:
            prior = (unmixing := self._unmixing(values)).T @ prior @ unmixing
        factor = self.solver.factor(prior + self.loading.T @ sp.diags_array(weight) @ self.loading)
        gain = sum(field.log_determinant(values) for field in self.fields) - factor.log_determinant
        self._prior = prior
        return partial(self.solver.solve, factor), 0.5 * gain

    def absorb(self, covariance: Any, weight: Array, columns: Array) -> tuple[Array, Array]:
        """The effects' means for columns of data, and the Gram matrix of those under the prior."""
        absorbed = covariance(self.loading.T @ (weight[:, None] * columns))
        return absorbed, absorbed.T @ (self._prior @ absorbed if self.fields else absorbed)

    def solve(self, point: Array, pseudo: Array, weight: Array, around: Array) -> Pilot:
        """The exact posterior of the Gaussian model, with the predictor linear near ``around``."""
        problem, loading = self.problem, self.loading
        values, evidence = self.values_at(point)
        pseudo, weight = self.exact_rows(values, pseudo, weight)
        offset, jacobian = problem.predictor(around)
        covariance, gain = self.posterior(values, weight)
        columns = np.column_stack([pseudo - offset, jacobian])
        absorbed, penalty = self.absorb(covariance, weight, columns)
        left, evidence = columns - loading @ absorbed, evidence + gain
        # A sum of two Gram matrices stays positive where the textbook difference cancels.
        gram = left.T @ (weight[:, None] * left) + penalty
        pull = problem.coef_precision @ (problem.coef_mean - around)
        precision = gram[1:, 1:] + problem.coef_precision
        cholesky = cho_factor(precision)
        step = cho_solve(cholesky, gram[1:, 0] + pull)
        misfit = gram[0, 0] + pull @ (problem.coef_mean - around) - step @ (gram[1:, 0] + pull)
        evidence += 0.5 * (np.log(weight).sum() - misfit) - np.log(np.diag(cholesky[0])).sum()
        return Pilot(
            values=values,
            pseudo=pseudo,
            weight=weight,
            coef=around + step,
            coef_precision=precision,
            offset=offset + jacobian @ step,
            jacobian=jacobian,
            latent=absorbed[:, 0] - absorbed[:, 1:] @ step,
            response=-absorbed[:, 1:],
            log_evidence=float(evidence),
            covariance=covariance,
            loading=loading,
        )

    def mode(self, point: Array, pseudo: Array, weight: Array, around: Array) -> Pilot:
        """Like `solve`, but it may find only the mode, to save time."""
        return self.solve(point, pseudo, weight, around)

    def nudge(self, pilot: Pilot, point: Array) -> Pilot:
        """The same pseudo-observations under nearby hyperparameters."""
        return self.solve(point, pilot.pseudo, pilot.weight, pilot.coef)

    def settle(self, pilot: Pilot, point: Array) -> Pilot:
        """The pseudo-observations that belong to fixed hyperparameters."""
        pilot = self.solve(point, pilot.pseudo, pilot.weight, pilot.coef)
        for _ in range(_MOST_SETTLING_SWEEPS):
            previous = self.refine(pilot, point)
            pilot = self.solve(point, *self.match(previous), previous.coef)
            if _movement(previous, pilot) < 1e-6:
                break
        return self.refine(pilot, point)

    def refine(self, pilot: Pilot, point: Array) -> Pilot:
        """Damped Gauss-Newton steps until a curved predictor agrees with its linearisation."""
        for _ in range(10):
            error = self.problem.predictor(pilot.coef)[0] - pilot.offset
            if np.mean(pilot.weight * error**2) < 1e-3:
                break
            ahead = self.solve(point, pilot.pseudo, pilot.weight, pilot.coef)
            pilot = self.solve(point, pilot.pseudo, pilot.weight, (pilot.coef + ahead.coef) / 2)
        return pilot

    def newton_step(self, pilot: Pilot, point: Array) -> tuple[Array, float]:
        """A bounded Newton step along each hyperparameter in turn, and the evidence it promises."""
        # A curved predictor's evidence moves with the coefficients at which it is made linear.
        linear = np.array_equal(self.problem.predictor(pilot.coef)[1], pilot.jacobian)

        def evidence(at: Array) -> float:
            if linear and np.array_equal(at, point):
                return pilot.log_evidence
            return self.solve(at, pilot.pseudo, pilot.weight, pilot.coef).log_evidence

        step, gain, width = np.zeros(len(point)), 0.0, 0.05
        for axis, unit in enumerate(np.eye(len(point))):
            low, middle, high = (evidence(point + step + k * width * unit) for k in (-1, 0, 1))
            slope, curvature = (high - low) / (2 * width), (2 * middle - high - low) / width**2
            step[axis] = slope / max(curvature, abs(slope), 1e-9)
            gain += 0.5 * slope * step[axis]
        return step, gain

    def match(self, pilot: Pilot) -> tuple[Array, Array]:
        """New pseudo-observations, from Stein's identities and Gauss-Hermite quadrature."""
        mean = pilot.offset + self.loading @ pilot.latent
        sd = np.sqrt(self._variance(pilot) + 1e-4 / self.problem.guess[1])
        nodes = _NODES[:, None]
        shapes = self._fit_shapes(mean + sd * nodes, pilot.values)
        density = self.problem.log_likelihood(mean + sd * nodes, pilot.values | shapes)
        density = density - density[len(_NODES) // 2]
        slope = _NODE_WEIGHTS @ (density * nodes) / sd
        curvature = -(_NODE_WEIGHTS @ (density * (nodes**2 - 1))) / sd**2
        # Halving the change in weight stops zero counts from oscillating; the floors bound the
        # step where the likelihood is flat or not concave.
        weight = np.sqrt(pilot.weight * np.maximum(curvature, 1e-4 * self.problem.guess[1]))
        weight = np.maximum(weight, curvature / 1.5)
        # In a heavy tail the curvature vanishes, and would put a pseudo-observation far beyond
        # its datum.
        gap = self.problem.guess[0] - mean
        far = self.problem.heavy_tails & (gap**2 * self.problem.guess[1] > 1.0)
        weight[far] = np.maximum(weight[far], slope[far] / gap[far])
        return mean + slope / weight, weight

    def _fit_shapes(self, predictors: Array, others: Values) -> dict[str, Any]:
        """Move the likelihood's own parameters up the expected log likelihood."""
        problem = self.problem

        def loss(point: Array) -> float:
            values, log_prior = unpack(problem.shapes, point)
            expected = _NODE_WEIGHTS @ problem.log_likelihood(predictors, {**others, **values}).sum(
                axis=1
            )
            return float(-(expected + log_prior) / predictors.shape[1])

        if problem.shapes:
            bounds = [(at - 1.0, at + 1.0) for at in self.shape_point]
            self.shape_point = minimize(loss, self.shape_point, bounds=bounds, tol=1e-6).x
        return unpack(problem.shapes, self.shape_point)[0]

    def _variance(self, pilot: Pilot) -> Array:
        """Posterior variance that the effects give each predictor, from a few exact draws."""
        rng = np.random.default_rng(0)  # the same probes in every sweep let the sweeps settle
        prior = [field.noise(field.weights(pilot.values), rng, _PROBES) for field in self.fields]
        data = np.sqrt(pilot.weight)[:, None] * rng.standard_normal((len(pilot.weight), _PROBES))
        noise = np.vstack([np.zeros((0, _PROBES)), *prior])
        noise = self._unmixing(pilot.values).T @ noise if self.problem.mixing else noise
        noise = noise + self.loading.T @ data
        return np.asarray(np.mean((self.loading @ pilot.covariance(noise)) ** 2, axis=1))
