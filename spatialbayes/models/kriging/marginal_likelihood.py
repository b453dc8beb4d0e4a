"""The likelihood of a linear model with Gaussian process errors, the process integrated out.

With the covariance written ``s^2 K``, the data enter only through ``log|K|`` and the triangle R of
``K^(-1/2) [X y] = QR``. Neither depends on ``s`` or the coefficients, and both are smooth in the
few parameters of K, so they are tabulated. docs/methods.md has more.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import block_diag

from spatialbayes.backend import ops
from spatialbayes.backend.distributions import Distribution
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared, table
from spatialbayes.errors import DataError
from spatialbayes.models.kriging import linear_guide
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.numerics.gp import local_covariances
from spatialbayes.numerics.gp.covariances import Covariance
from spatialbayes.numerics.gp.local_covariances import AnyCovariance, LocalCovariance
from spatialbayes.numerics.gp.solvers import Solver
from spatialbayes.numerics.tables import find_mode, tabulation
from spatialbayes.parameters import covariance_prior
from spatialbayes.parameters.coefficients import Coefficients, add_conditional, pack_guide
from spatialbayes.parameters.covariance import CovarianceParameters
from spatialbayes.parameters.covariance_prior import Guide
from spatialbayes.parameters.local_covariance import LocalParameters

TABULATED = "tabulated_log_density"

_local_density = ops.Kernel(local_covariances.log_density, (1, 1, 1, 2, 2, 2, 2), ops.by_products)


class Marginal:
    """``columns`` holds the standardised design and what least squares leaves of the response."""

    def __init__(
        self,
        solver: Solver,
        covariance: CovarianceParameters,
        coefficients: Sequence[Coefficients],
        matrix: Array,
        y: Array,
    ) -> None:
        self.solver, self.covariance, self.coefficients = solver, covariance, coefficients
        self.y, self.origin = y, np.linalg.lstsq(matrix, y)[0]
        self.columns = np.column_stack([matrix, y - matrix @ self.origin])
        self.count, self.width = matrix.shape
        owns = [solver.sites.variable == k for k in range(len(coefficients))]
        self.residual_sds = [float(self.columns[own, -1].std()) for own in owns]
        if any(sd <= 1e-10 * y[own].std() for sd, own in zip(self.residual_sds, owns, strict=True)):
            raise DataError("The trend fits the response exactly, so there is no noise to model.")
        means, precisions = zip(*(c.standard_prior for c in coefficients), strict=True)
        self._prior = np.concatenate(means) - self.origin, block_diag(*precisions)
        self._to_standard = block_diag(*(c.to_standard for c in coefficients))
        self._triangle_end = 4 + (self.width + 1) * (self.width + 2)
        # A tight prior on an sd bears on s as much as the data do.
        logs = {p.name: p.log_spread() for p in (*covariance.field, *covariance.noise)}
        self._tight = {name: pair for name, pair in logs.items() if pair[1] < 0.5}

    def change(self, values: Values) -> Array:
        """The standardised coefficients, less those of least squares."""
        coef = np.concatenate([values[c.name] for c in self.coefficients], axis=-1)
        return np.asarray(coef @ self._to_standard.T - self.origin)

    def triangle(
        self, covariance: AnyCovariance, solver: Solver | None = None
    ) -> tuple[float, Array]:
        log_determinant, white = (solver or self.solver).whiten(covariance, self.columns)
        return log_determinant, np.linalg.qr(white, mode="r")

    def log_density(self, values: Values, solver: Solver | None = None) -> float:
        log_determinant, upper = self.triangle(self.covariance.covariance(values), solver)
        squares = np.sum((upper @ np.r_[-self.change(values), 1.0]) ** 2)
        return float(-0.5 * (self.count * np.log(2 * np.pi) + log_determinant + squares))

    def maximise(self, plain: CovarianceParameters, restricted: bool) -> tuple[Values, float]:
        """``plain`` has no priors that bound the parameters."""
        freedom = self.count - restricted * self.width
        units = np.linalg.slogdet(self._to_standard)[1]  # REML's constant depends on them

        def profile(point: Array) -> tuple[float, Array, float]:
            values = plain.values(np.r_[0.0, point])[0]
            log_determinant, upper = self.triangle(plain.covariance(values))
            variance = upper[-1, -1] ** 2 / freedom
            penalty = restricted * (np.log(np.abs(np.diag(upper)[:-1])).sum() + units)
            total = log_determinant + freedom * np.log(2 * np.pi * np.exp(1) * variance)
            return -0.5 * total - penalty, upper, variance

        starts = [start[1:] for start in plain.starts(self.residual_sds)]
        point, _ = find_mode.maximise(lambda at: profile(at)[0], starts, 1e-12 * self.count)
        loglik, upper, variance = profile(point)
        values = plain.values(np.r_[0.5 * np.log(variance), point])[0]
        standard = self.origin + np.linalg.solve(upper[:-1, :-1], upper[:-1, -1])
        coef = np.linalg.solve(self._to_standard, standard)
        return values | {c.name: coef[own] for c, own in self._blocks}, loglik

    @property
    def _blocks(self) -> list[tuple[Coefficients, slice]]:
        ends = pairwise(accumulate((c.shape[0] for c in self.coefficients), initial=0))
        return [(c, slice(*own)) for c, own in zip(self.coefficients, ends, strict=True)]

    # The next three make this a `tabulation.Likelihood`. Its points lack the first entry, log s.

    def exact(self, point: Array) -> Array:
        """Log evidence; mean and log sd of log s; log|K|; R; and the coefficients' guide."""
        values = self.covariance.values(np.r_[0.0, point])[0]
        log_determinant, upper = self.triangle(self.covariance.covariance(values))
        gram, (mean, prior) = upper.T @ upper, self._prior
        weight = total = 2.0 * (self.count - self.width)
        pull, squares = 0.0, upper[-1, -1] ** 2
        for name, (middle, sd) in self._tight.items():
            total, pull = total + sd**-2, pull + (middle - np.log(values[name])) / sd**2
        for _ in range(2):
            log_scale = (0.5 * weight * np.log(2 * squares / weight) + pull) / total
            trust = np.exp(-2 * log_scale)
            precision = trust * gram[:-1, :-1] + prior
            change = np.linalg.solve(precision, trust * gram[:-1, -1] + prior @ mean)
            squares = np.sum((upper @ np.r_[-change, 1.0]) ** 2)
        misfit = trust * squares + (change - mean) @ prior @ (change - mean)
        guide = pack_guide(self.origin + change, precision, [own for _, own in self._blocks])
        evidence = -0.5 * (log_determinant + misfit + np.linalg.slogdet(precision)[1])
        head = [evidence - self.count * log_scale, log_scale, -0.5 * np.log(total), log_determinant]
        diagonal = np.diag(upper)
        rows = np.log(np.abs(diagonal)), (upper / diagonal[:, None]).ravel()
        return np.concatenate([head, *rows, guide])

    def log_posterior(self, points: Array, outputs: Array) -> Any:
        whole = np.concatenate([outputs[..., 1:2], points], axis=-1)
        return outputs[..., 0] + self.covariance.log_prior(whole)

    def error(self, outputs: Array, exact: Array) -> float:
        """At the guide's mean, and two sds from it in the scale and in the coefficients."""
        guide, width = exact[self._triangle_end :], self.width
        change = guide[:width] - self.origin
        moved = change + guide[2 * width :].reshape(width, width) @ np.exp(guide[width : 2 * width])
        log_scale, step = exact[1], 2 * np.exp(exact[2])
        return max(
            abs(self._from_outputs(outputs, *at) - self._from_outputs(exact, *at))
            for at in ((change, log_scale - step), (moved, log_scale + step))
        )

    def _from_outputs(self, outputs: Any, change: Any, log_scale: Any, xp: Any = np) -> Any:
        side = self.width + 1
        rows = outputs[4 + side : self._triangle_end].reshape((side, side))
        white = (rows * xp.concatenate([-change, np.ones(1)])).sum(axis=1)
        squares = ((xp.exp(outputs[4 : 4 + side] - log_scale) * white) ** 2).sum()
        return -0.5 * (outputs[3] + squares) - self.count * (log_scale + 0.5 * np.log(2 * np.pi))

    @property
    def scarce(self) -> bool:
        """Whether there are so few data that the covariance's posterior is far from normal."""
        return self.count < 20 * self.covariance.size

    @property
    def most_terms(self) -> int:
        """Few data in many dimensions defeat a table, so there little is spent on trying one."""
        size = self.covariance.size
        if self.solver.neighbours is None and self.count < 60 * size and size > 4:
            return 1 if self.scarce else 30 * size
        return 4000 if self.count < 20_000 else 1000

    @cached_property
    def table(self) -> tabulation.Tabulation:
        starts = [start[1:] for start in self.covariance.starts(self.residual_sds)]
        return tabulation.tabulate(self, starts, self.most_terms)

    @property
    def tabulated(self) -> bool:
        """If not, every gradient factors the covariance matrix."""
        return self.table.accurate or self.solver.neighbours is not None

    def observe(self, name: str, dim: str) -> None:
        """Add the parameters and the response to the model in context."""
        box, covariance = self.table.box, self.covariance
        if covariance.stretch:
            angle = covariance.values(np.r_[0.0, box.centre])[0]["anisotropy_angle"]
            covariance.middle_angle = float(angle)
        inputs = self._add_tabulated() if self.tabulated else self._add_direct()
        _Response(self).add(name, inputs, (dim,), shared(self.y, pooled=False))

    def _add_tabulated(self) -> list[Tensor]:
        box, polynomial, covariance = self.table.box, self.table.polynomial, self.covariance
        degrees, outputs = table(polynomial.degrees), table(polynomial.coefficients)
        centre, inverse = shared(box.centre), shared(np.linalg.inv(box.root))
        warp, low, high = list(map(shared, box.warp)), shared(box.low), shared(box.high)
        nodes = shared(polynomial.nodes)

        def look_up(point: Tensor) -> tuple[Tensor, Tensor]:
            """The outputs, and how far the point lies outside the box."""
            u = ops.times(point - centre, inverse)
            inside = pt.clip(u, low, high)
            basis = ops.terms(tabulation.to_cube(inside, warp, pt), degrees, nodes)[0]
            return ops.combine(basis, outputs), u - inside

        def scale(rest: Tensor) -> tuple[Tensor, Tensor]:
            found = look_up(rest)[0]
            return found[1], pt.exp(found[2])

        guide = Guide(box.centre, box.root, np.array([box.low, box.high]), scale)
        point, values = covariance_prior.add(covariance, guide)
        found, beyond = look_up(ops.rest(point))
        change = add_conditional(self._blocks, found[self._triangle_end :]) - shared(self.origin)
        density = self._from_outputs(found, change, point[0], pt) - 0.5 * (beyond**2).sum()
        parts = covariance.covariance(values, pt)[1:]
        return [change, *parts, pm.Deterministic(TABULATED, density)]

    def _add_direct(self) -> list[Tensor]:
        box, covariance = self.table.box, self.covariance
        linear = linear_guide.LinearGuide(*map(shared, linear_guide.LinearGuide.fitted(self, box)))

        def scale(rest: Tensor) -> tuple[Tensor, Tensor]:
            found = linear.at(rest, pt)
            return found[1], pt.exp(found[2])

        reach = tabulation.NORMAL_REACH * np.sign([box.low, box.high])
        guide = Guide(box.centre, linear_guide.root(box), reach, scale)
        point, values = covariance_prior.add(covariance, guide)
        found = linear.at(ops.rest(point), pt)
        spread = pt.exp(point[0] - found[1])
        standard = add_conditional(self._blocks, found[self._triangle_end :], spread)
        return [standard - shared(self.origin), *covariance.covariance(values, pt)[1:]]


class _Response(Distribution):
    """Its inputs are the coefficients' change, the covariance, and any tabulated density."""

    label = "GaussianProcess"

    def __init__(self, owner: Marginal) -> None:
        self.owner, self.shape = owner, (owner.count,)
        self.local = isinstance(owner.covariance, LocalParameters)
        if owner.tabulated:
            self.y = shared(owner.y, pooled=False)
        else:
            self.matrix, self.origin = shared(owner.columns[:, :-1].T), shared(owner.origin)
            self.fixed = [shared(array) for array in (owner.covariance.shape, *owner.solver.sites)]

    def log_density(self, value: Tensor, *inputs: Tensor) -> Tensor:
        if self.owner.tabulated:
            return inputs[-1] + ops.require_same(value, self.y)[0]
        residual = value - ops.combine(inputs[0] + self.origin, self.matrix)
        density = _local_density if self.local else ops.process_density
        return density(residual, *inputs[1:], *self.fixed)[0][0]

    def draw(self, rng: np.random.Generator, *inputs: Array) -> Array:
        owner = self.owner
        parts = map(np.array, inputs[1 : len(inputs) - owner.tabulated])
        covariance = (LocalCovariance if self.local else Covariance)(owner.covariance.shape, *parts)
        trend = owner.columns[:, :-1] @ (inputs[0] + owner.origin)
        return np.asarray(trend + owner.solver.draw(covariance, rng, 1)[:, 0])
