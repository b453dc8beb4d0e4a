"""The pilot for fields that have no sparse precision, only a root of their covariance.

Systems are solved in the fields' innovations, by conjugate gradients unless they are small. The
hyperparameters follow the average information of Gilmour, Thompson and Cullis (1995), with traces
estimated from a few fixed draws.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from spatialbayes.latent.pilot import GaussianModel, Pilot, Problem
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.numerics.sparse_products import MANY_COEFFICIENTS

_PROBES, _MOST_DENSE, _MOST_STEPS = 12, 1200, 500
_AT_ONCE = 60_000  # innovations in the systems that are solved together, to stay in the cache


class Roots:
    """The linear map from standard innovations to the effects, along a last axis."""

    def __init__(self, fields: Sequence[Any], values: Values, mixing: Array | None) -> None:
        self.fields, self.values = fields, values
        self.mixing = np.eye(len(fields)) if mixing is None else mixing
        self.cuts = np.cumsum([field.size for field in fields])

    def split(self, whole: Array) -> list[Array]:
        return np.split(whole, self.cuts[:-1], axis=-1)

    def mix(self, parts: Sequence[Array], matrix: Array) -> list[Array]:
        return [
            np.asarray(sum(w * p for w, p in zip(row, parts, strict=True) if w)) for row in matrix
        ]

    def _coloured(self, parts: Sequence[Array], transposed: bool) -> list[Array]:
        pairs = zip(self.fields, parts, strict=True)
        return [f.sd(self.values) * f.colour(self.values, own, transposed) for f, own in pairs]

    def __call__(self, w: Array) -> Array:
        return np.concatenate(self.mix(self._coloured(self.split(w), False), self.mixing), axis=-1)

    def transposed(self, x: Array) -> Array:
        return np.concatenate(self._coloured(self.mix(self.split(x), self.mixing.T), True), axis=-1)

    def whitened(self, parts: Sequence[Array]) -> list[Array]:
        """The innovations of each field, from its part before any mixing."""
        return [  # a field over time takes one row at a time
            np.apply_along_axis(partial(f.whiten, self.values), -1, own) / f.sd(self.values)
            for f, own in zip(self.fields, parts, strict=True)
        ]


class Covariance:
    """The posterior covariance of the effects, given data with these weights."""

    def __init__(self, roots: Roots, loading: Any, weight: Array) -> None:
        self.roots, self.loading, self.root_weight = roots, loading, np.sqrt(weight)
        self._solve: Callable[..., Array] = self._conjugate_gradients
        if (size := roots.cuts[-1]) <= _MOST_DENSE:
            seen = self.seen(np.eye(size))
            factor = cho_factor(np.eye(size) + seen @ seen.T)
            self._solve = lambda right, _=None: cho_solve(factor, right.T).T

    def seen(self, w: Array) -> Array:
        """From innovations to the predictors, in units of the data's sds."""
        return np.asarray((self.loading @ self.roots(w).T).T * self.root_weight)

    def pulled(self, errors: Array) -> Array:
        """The transpose of that."""
        return self.roots.transposed((self.loading.T @ (errors * self.root_weight).T).T)

    def innovations(self, errors: Array, near: Array | None = None) -> Array:
        """Their posterior mean for rows of data in those units, perhaps ``near`` an earlier one."""
        return self._solve(self.pulled(errors), near)

    def __call__(self, right: Array) -> Array:
        parts = np.array_split(right.T, -(-right.shape[1] // 32))
        return np.vstack([self.roots(self._solve(self.roots.transposed(own))) for own in parts]).T

    def _conjugate_gradients(self, right: Array, near: Array | None = None) -> Array:
        count, found = max(_AT_ONCE // right.shape[1], 1), np.empty(right.shape)
        for rows in (slice(k, k + count) for k in range(0, len(right), count)):
            start = None if near is None else near[rows]
            found[rows] = conjugate_gradients(
                lambda w: self.pulled(self.seen(w)), right[rows], start
            )
        return found


def conjugate_gradients(data: Callable[[Array], Array], right: Array, near: Array | None) -> Array:
    """For each row, solve ``w + data(w) = right``."""
    # The error is at most this many posterior variances.
    goal = np.minimum(1e-2, 1e-5 * np.einsum("ij,ij->i", right, right))
    found, left = np.zeros(right.shape), right.copy()
    if near is not None:
        found, left = near.copy(), right - near - data(near)
    direction, length = left.copy(), np.einsum("ij,ij->i", left, left)
    for _ in range(_MOST_STEPS):
        if not (length > goal).any():
            break
        pushed = direction + data(direction)
        step = (length / (np.einsum("ij,ij->i", direction, pushed) + 1e-300))[:, None]
        found += step * direction
        left -= step * pushed
        previous, length = length, np.einsum("ij,ij->i", left, left)
        direction = left + (length / (previous + 1e-300))[:, None] * direction
    return found


class IterativeModel(GaussianModel):
    def __init__(self, problem: Problem, slack: float = 30.0) -> None:
        super().__init__(problem)
        self.slack, self._small = slack, self.loading.shape[1] <= _MOST_DENSE
        self._last: dict[str, Array] = {}  # each sweep's solutions start the next
        self._probed: tuple[Any, Array, Array] | None = None

    def roots(self, values: Values) -> Roots:
        return Roots(self.fields, values, self.problem.mixing and self.problem.mixing(values))

    def posterior(self, values: Values, weight: Array) -> tuple[Callable[[Array], Array], float]:
        return Covariance(self.roots(values), self.loading, weight), 0.0

    def _innovations(self, kind: str, covariance: Covariance, errors: Array) -> Array:
        self._last[kind] = covariance.innovations(errors, self._last.get(kind))
        return self._last[kind]

    def absorb(self, covariance: Any, weight: Array, columns: Array) -> tuple[Array, Array]:
        white = self._innovations("columns", covariance, columns.T * covariance.root_weight)
        return covariance.roots(white).T, white @ white.T

    def mode(self, point: Array, pseudo: Array, weight: Array, around: Array) -> Pilot:
        """With the coefficients eliminated, one system serves where `solve` has one for each."""
        if self._small:
            return self.solve(point, pseudo, weight, around)
        problem, values = self.problem, self.values_at(point)[0]
        pseudo, weight = self.exact_rows(values, pseudo, weight)
        (offset, jacobian), own = problem.predictor(around), self.posterior(values, weight)[0]
        assert isinstance(own, Covariance)
        design, errors = jacobian * own.root_weight[:, None], (pseudo - offset) * own.root_weight
        inverse = np.linalg.inv(design.T @ design + problem.coef_precision)
        alone = (errors @ design + (problem.coef_mean - around) @ problem.coef_precision) @ inverse

        def data(w: Array) -> Array:
            seen = own.seen(w)
            return own.pulled(seen - seen @ design @ inverse @ design.T)

        right = own.pulled((errors - design @ alone)[None])
        white = self._last["mode"] = conjugate_gradients(data, right, self._last.get("mode"))
        step, latent = alone - own.seen(white)[0] @ design @ inverse, own.roots(white)[0]
        return Pilot(
            values=values,
            pseudo=pseudo,
            weight=weight,
            coef=around + step,
            coef_precision=np.zeros((0, 0)),
            offset=offset + jacobian @ step,
            jacobian=jacobian,
            latent=latent,
            response=np.zeros((len(latent), 0)),
            log_evidence=np.nan,
            covariance=own,
            loading=self.loading,
            mode_only=True,
        )

    def nudge(self, pilot: Pilot, point: Array) -> Pilot:
        """Many coefficients keep their response, which gives their precision to first order."""
        if self._small or len(pilot.coef) < MANY_COEFFICIENTS or self.problem.mixing:
            return super().nudge(pilot, point)
        found = self.mode(point, pilot.pseudo, pilot.weight, pilot.coef)
        roots, left = self.roots(found.values), pilot.jacobian + self.loading @ pilot.response
        precision = self.problem.coef_precision + left.T @ (found.weight[:, None] * left)
        for white in roots.whitened(roots.split(pilot.response.T)):
            precision += white @ white.T
        return replace(found, coef_precision=precision, response=pilot.response, mode_only=False)

    def _probes(self, covariance: Any) -> tuple[Array, Array]:
        """For data simulated from the model: their residuals, and the errors of the predictors."""
        if self._probed is None or self._probed[0] is not covariance:
            rng = np.random.default_rng(0)  # the same in every sweep, so that the sweeps settle
            truth = covariance.seen(rng.standard_normal((_PROBES, self.loading.shape[1])))
            data = truth + rng.standard_normal(truth.shape)
            fitted = covariance.seen(self._innovations("probes", covariance, data))
            self._probed = covariance, data - fitted, (truth - fitted) / covariance.root_weight
        return self._probed[1:]

    def _variance(self, pilot: Pilot) -> Array:
        return np.asarray(np.mean(self._probes(pilot.covariance)[1] ** 2, axis=0))

    def newton_step(self, pilot: Pilot, point: Array) -> tuple[Array, float]:
        covariance: Any = pilot.covariance
        residual = pilot.pseudo - pilot.offset - self.loading @ pilot.latent
        root, width = covariance.root_weight, 1e-3
        residuals = np.vstack([residual * root, self._probes(covariance)[0]]) * root
        forces = (self.loading.T @ residuals.T).T

        def marginal(at: Array) -> tuple[Array, Array, float]:
            """Under the data's covariance: the residuals' squares, and the first one's product."""
            values, log_prior = self.values_at(at)
            noise, roots = (
                1 / self.exact_rows(values, pilot.pseudo, pilot.weight)[1],
                self.roots(values),
            )
            white = roots.transposed(forces)
            product = self.loading @ roots(white[0]) + noise * residuals[0]
            return (white**2).sum(axis=1) + residuals**2 @ noise, product, log_prior

        here, score, changes, prior = marginal(point), [], [], []
        for unit in np.eye(len(point)):
            squares, product, _ = marginal(point + width * unit)
            rise = (squares - here[0]) / width
            low, high = (self.values_at(point + k * unit)[1] for k in (-0.05, 0.05))
            score.append(0.5 * (rise[0] - rise[1:].mean()) + (high - low) / 0.1)
            prior.append(max((2 * here[2] - low - high) / 0.05**2, 0.5))
            changes.append((product - here[1]) / width * root)
        left = np.array(changes) - covariance.seen(covariance.innovations(np.array(changes)))
        self.information = 0.5 * left @ np.transpose(changes) + np.diag(prior)
        step = np.linalg.solve(self.information, score)
        step /= max(1.0, np.abs(step).max() / 0.7)
        return step, float(0.5 * step @ score)
