"""Quick estimates of other covariances for a fit's residuals, by Fisher scoring."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from spatialbayes.numerics import Array
from spatialbayes.numerics.gp import solvers
from spatialbayes.numerics.gp.covariances import REACH, SHAPES
from spatialbayes.numerics.gp.local_covariances import AnyCovariance
from spatialbayes.numerics.gp.neighbour_regressions import regress

MOST_EXACT = 400  # up to here a factorisation is cheap, and spares compiling Vecchia's kernel
_COARSE, _FINE = 1000, 3000  # the terms of a large likelihood that are kept
_STEP, _MOST_STEPS, _SETTLED = 1e-4, 12, 0.1
# A point holds the logs of factors on both variances, the noise variance, the range and the decay
# in time, and then the ellipse as a vector. A weak pull to the start holds flat directions.
_SCALE, _NOISE, _RANGE, _DECAY, _ELLIPSE = 0, 1, 2, 3, slice(4, 6)
_PULL = np.array([0.01, 0.05, 0.1, 0.1, 1.0, 1.0])


class Rival(NamedTuple):
    kind: str
    point: Array
    covariance: AnyCovariance
    terms: Array  # of the log likelihood, weighted

    @property
    def ratio(self) -> float:
        return float(np.exp(np.hypot(*self.point[_ELLIPSE])))

    @property
    def angle(self) -> float:
        return float(90 / np.pi * np.arctan2(*self.point[_ELLIPSE][::-1]) % 180)


class Rivals:
    """The likelihood is a sum over sites, each given earlier ones, so it can be subsampled.

    A sampled site keeps its true neighbours. Thinning the sites would lose the short distances,
    which are what tells covariances apart.
    """

    def __init__(
        self, solver: solvers.Solver, residuals: Array, kind: str, fitted: AnyCovariance
    ) -> None:
        self.sites, self.residuals, self.kind, self.fitted = solver.sites, residuals, kind, fitted
        size = self.sites.size
        self.weights, self._members = np.ones(size), None
        if size > MOST_EXACT:
            if solver.neighbours != solvers.NEIGHBOURS:
                solver = solvers.Vecchia(self.sites, solvers.NEIGHBOURS)
            rows = np.arange(size)
            if size > _COARSE + _FINE:  # the few coarse terms say most about the range
                rows = np.r_[:_COARSE, np.linspace(_COARSE, size - 1, _FINE).astype(int)]
                self.weights = np.where(rows < _COARSE, 1.0, (size - _COARSE) / _FINE)
            order, starts, earlier = solver.pattern
            self._members = np.full((len(rows), solvers.NEIGHBOURS + 1), -1, np.int32)
            self._members[:, -1] = order[rows]
            for members, row in zip(self._members, rows, strict=True):
                own = earlier[starts[row] : starts[row + 1]]
                members[: len(own)] = own

    def fit(self, kind: str, anisotropy: bool, near: Rival | None = None) -> Rival:
        start = self._fitted_point() if near is None else near.point
        free = np.flatnonzero([1, 1, 1, self.fitted.metric[4] > 0, anisotropy, anisotropy])
        pull, weights = _PULL[free] * self.weights.max(), self.weights

        def at(point: Array) -> tuple[Array, Array, Array, Array, float]:
            errors, logs = self._innovations(self._covariance(kind, point))
            shift = np.log(np.average(errors**2 / np.exp(logs), weights=weights))
            point, logs = point + shift * np.eye(6)[_SCALE], logs + shift  # the best scale
            terms = -0.5 * weights * (logs + errors**2 / np.exp(logs))
            return point, errors, logs, terms, terms.sum() - 0.5 * pull @ (point - start)[free] ** 2

        point, errors, logs, terms, height = at(start)
        for _ in range(_MOST_STEPS):
            slopes = [np.array([0 * errors, np.ones(len(logs))])]  # in the scale
            for nudge in _STEP * np.eye(6)[free[1:]]:
                moved = self._innovations(self._covariance(kind, point + nudge))
                slopes.append((np.array(moved) - [errors, logs]) / _STEP)
            by_error, by_log = np.swapaxes(slopes, 0, 1)
            trust = weights / np.exp(logs)
            score = 0.5 * by_log @ (trust * errors**2 - weights) - by_error @ (trust * errors)
            information = (by_error * trust) @ by_error.T + 0.5 * (by_log * weights) @ by_log.T
            step = np.zeros(6)
            score -= pull * (point - start)[free]
            step[free] = np.linalg.solve(information + np.diag(pull), score)
            step /= max(1.0, np.abs(step[1:]).max() / 2)
            trials = (at(point + share * step) for share in (1.0, 0.4, 0.1))
            if (better := next((t for t in trials if t[-1] > height), None)) is None:
                break
            gain, (point, errors, logs, terms, height) = better[-1] - height, better
            if gain < _SETTLED * weights.max():
                break
        return Rival(kind, point, self._covariance(kind, point), terms)

    def evidence(self, rival: Rival, base: Rival) -> float:
        """The gain in log likelihood, on the scale of an unweighted one."""
        gains = rival.terms - base.terms
        if (gain := gains.sum()) <= 0:
            return 0.0
        # If the model holds, the variance is twice the gain. Outliers inflate it.
        return float(min(gain / self.weights.max(), 2 * gain**2 / (len(gains) * gains.var())))

    def _fitted_point(self) -> Array:
        xx, xy, yy, zz, _ = self.fitted.metric
        odd = np.array([xx - yy, -xy]) / (2 * zz)
        size = np.hypot(*odd)
        return np.r_[np.zeros(4), odd * np.arcsinh(size) / (size or 1.0)]

    def _covariance(self, kind: str, point: Array) -> AnyCovariance:
        fitted, factors, size = self.fitted, np.exp(point), np.hypot(*point[_ELLIPSE])
        even, (cos, sin) = np.cosh(size), point[_ELLIPSE] * np.sinh(size) / (size or 1.0)
        unit = fitted.metric[3] * (REACH[kind] / REACH[self.kind] / factors[_RANGE]) ** 2
        space = unit * np.array([even + cos, -2 * sin, even - cos, 1.0])
        metric = np.r_[space, fitted.metric[4] * factors[_DECAY]]
        shape, noise = np.r_[SHAPES[kind], fitted.shape[6:]], fitted.noise * factors[_NOISE]
        return fitted._replace(shape=shape, metric=metric, noise=noise).scaled(factors[_SCALE])

    def _innovations(self, covariance: AnyCovariance) -> tuple[Array, Array]:
        """Each residual less its prediction from earlier ones, and the log of that variance."""
        if self._members is None:
            upper = lapack.dpotrf(covariance.lower(self.sites).T, overwrite_a=True, clean=False)[0]
            white = solve_triangular(upper, self.residuals, trans="T", check_finite=False)
            return white * np.diag(upper), 2 * np.log(np.diag(upper))
        weights, variances = regress(self.sites, self._members, covariance)
        values = self.residuals[self._members]  # padding has no weight
        return values[:, -1] - np.sum(weights * values[:, :-1], axis=1), np.log(variances)
