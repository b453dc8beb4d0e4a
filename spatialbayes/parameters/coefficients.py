"""Regression coefficients: reported in the user's units, standardised inside."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import betaln

from spatialbayes.backend import ops
from spatialbayes.backend.distributions import GuidedDistribution
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.errors import DataError
from spatialbayes.formula import smooth_terms
from spatialbayes.formula.designs import Terms
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.parameters import penalties, smoothness
from spatialbayes.parameters.horseshoe import Horseshoe
from spatialbayes.parameters.priors import Parameter, Prior, Priors

PRIOR_WIDTH = 2.5  # on the link scale, per standard deviation of a covariate
_SHRUNK = 2.0, 0.1  # the degrees of freedom and scale of a shrunk slope, on the same scale
_T_WIDTH = 3.0  # guides take a Student-t for a normal this much wider

_transposed = ops.Kernel(penalties.penalise_transposed, (1, 1, 2, 1))
_penalise = ops.Kernel(
    penalties.penalise,
    (1, 1, 2),
    lambda x, out, by: _transposed(by[0], by[1], *x, out[2]),
    public=2,
)


@dataclass(frozen=True)
class Guide:
    """A Gaussian close to the posterior of the standardised coefficients."""

    mean: Array
    precision: Array
    drift: Tensor = None  # what other variables add to the mean
    stretch: Tensor = 1.0  # and their factor on the first coefficient's conditional sd
    bend: Callable[[Tensor], Tensor] | None = None  # the user's slopes -> added to the intercept


class Coefficients:
    """Independent priors on the slopes and on the predictor at the mean covariates.

    A prior on the intercept itself replaces the latter. ``to_standard @ coef`` are the
    coefficients of the centred and scaled columns. The default for ``shrunk`` columns is a narrow
    Student-t, which holds a doubtful slope near zero and lets a clear one go.

    The prior sds of the ``scaled`` coefficients depend on ``hyperparameters``: ``smooth_sd`` for
    the spline coefficients of each ``s(x)``, and a horseshoe's scales for its slopes. Pilots and
    guides see ``unit`` or the slab instead, and the sampler's coordinates follow the difference.
    """

    def __init__(
        self,
        name: str,
        terms: list[str],
        matrix: Array,
        priors: Priors,
        level: float,
        unit: float,
        shrunk: Container[int] = (),
    ) -> None:
        self.name, self.dim = name, name.removesuffix("coef") + "term"
        # Labels that no design made are each a variable of their own.
        self.labels = (
            terms if isinstance(terms, Terms) else Terms(terms, {t: {t} for t in terms}, set())
        )
        self.shape, self.intercept = (len(terms),), terms[0] == "Intercept"
        self.sampled = name
        self.centres = matrix.mean(axis=0) * self.intercept
        self.centres[0] = 0.0
        self.scales = np.sqrt(np.mean((matrix - self.centres) ** 2, axis=0))
        self.covariance = np.atleast_2d(np.cov(matrix, rowvar=False, ddof=0))  # of the columns
        self.to_standard, self.to_user = np.diag(self.scales), np.diag(1 / self.scales)
        self.to_standard[0] += self.centres
        self.to_user[0] -= self.centres / self.scales

        self._combine = np.eye(len(terms))  # the combinations that have the priors
        width = PRIOR_WIDTH * unit if self.intercept else np.hypot(2 * PRIOR_WIDTH * unit, level)
        chosen, smooths = [], smooth_terms.smooths_of(terms)
        self.penalised, self.unit = np.array([s is not None for s in smooths]), unit
        self.smooth_sd, named = None, list(dict.fromkeys(filter(None, smooths)))
        self.members = np.array([[s == own for s in smooths] for own in named], float)
        if named:
            label = f"{name.removesuffix('coef')}smooth_sd"
            self.smooth_sd = smoothness.scale_of(label, named, unit, priors)
        self.hyperparameters: list[Parameter] = [self.smooth_sd] if self.smooth_sd else []
        self.scaled, slopes = self.penalised, ~self.penalised
        slopes[0] &= not self.intercept
        self.horseshoe = horseshoe = Horseshoe.if_chosen(name, terms, slopes, unit, priors)
        if horseshoe:
            self.hyperparameters += [horseshoe.overall, horseshoe.local]
            self.scaled = self.penalised | horseshoe.columns
        for position, (term, scale) in enumerate(zip(terms, self.scales, strict=True)):
            label = f"{name}[{term}]"
            if position == 0 and self.intercept:
                if priors.pick(label, f"{name}_at_mean") != label:
                    label, self._combine[0] = f"{name}_at_mean", self.to_standard[0]
                prior = priors.take(label, Prior("Normal", mu=level, sigma=2 * width))
            elif self.penalised[position]:
                prior = Prior("Normal", mu=0.0, sigma=unit)
            elif horseshoe and horseshoe.columns[position]:
                prior = Prior("Normal", mu=0.0, sigma=horseshoe.slab / scale)
            else:
                default = Prior("Normal", mu=0.0, sigma=width / scale)
                if position in shrunk:
                    default = Prior("StudentT", nu=_SHRUNK[0], mu=0.0, sigma=_SHRUNK[1] / scale)
                prior = priors.take(label, default, name)
            allowed = ["Normal"] + ["StudentT"] * (position >= self.intercept)
            if prior.distribution not in allowed:
                wanted = " or ".join(allowed)
                hint = f" Give it to all slopes, as {name!r}." * (prior.distribution == "Horseshoe")
                raise DataError(
                    f"The prior on {label} must be {wanted}, not {prior.distribution}.{hint}"
                )
            chosen.append([prior.parameters.get(key, np.inf) for key in ("mu", "sigma", "nu")])
        self._mu, self._sigma, nu = np.array(chosen).T
        self.heavy, self.nu = np.isfinite(nu), np.where(np.isfinite(nu), nu, 1.0)

    def standardise(self, matrix: Array) -> Array:
        return np.asarray((matrix - self.centres) / self.scales)

    @property
    def standard_prior(self) -> tuple[Array, Array]:
        """Mean and precision of the standardised coefficients."""
        return self.standard_prior_at(np.full(len(self.members), self.unit))

    def standard_prior_at(self, smooth_sd: Array) -> tuple[Array, Array]:
        sigma = self._sigma * (self.sd_ratio(smooth_sd) if self.smooth_sd else 1.0)
        root = self._combine @ self.to_user / np.where(self.heavy, _T_WIDTH * sigma, sigma)[:, None]
        return self.to_standard @ np.linalg.solve(self._combine, self._mu), root.T @ root

    def sd_ratio(self, smooth_sd: Any) -> Any:
        """The smooths' factor in `ratio_at`."""
        return (smooth_sd[:, None] / self.unit * self.members).sum(axis=0) + 1.0 * ~self.penalised

    def ratio_at(self, values: Values) -> Any:
        """By coefficient, its prior sd at these hyperparameters over the one a guide assumes."""
        ratio = self.sd_ratio(values[self.smooth_sd.name]) if self.smooth_sd else 1.0
        return ratio * self.horseshoe.sd_ratio(values) if self.horseshoe else ratio

    def draw(self, rng: np.random.Generator, others: Values) -> Array:
        return np.asarray(self.sampled_prior(rng, 1, self.ratio_at(others))[0])

    def with_level_of(self, drawn: Array, changed: Array) -> Array:
        """The changed slopes, with the intercept that keeps the drawn predictor at the means."""
        return np.r_[changed[0] + self._combine[0] @ (drawn - changed), changed[1:]]

    def sampled_prior(self, rng: np.random.Generator, count: int, factor: Any = 1.0) -> Array:
        combinations = rng.normal(self._mu, self._sigma * factor, (count, len(self._mu)))
        if self.heavy.any():
            tails = self._mu + self._sigma * rng.standard_t(self.nu, combinations.shape)
            combinations = np.where(self.heavy, tails, combinations)
        return np.asarray(np.linalg.solve(self._combine, combinations.T).T)

    @property
    def standard_score(self) -> tuple[Array, Array, float]:
        """``root @ coef - mean`` is standard; the third item is the density's constant."""
        student = betaln(self.nu / 2, 0.5) + np.log(self.nu) / 2
        constant = -np.sum(
            np.log(self._sigma) + np.where(self.heavy, student, np.log(2 * np.pi) / 2)
        )
        return self._combine / self._sigma[:, None], self._mu / self._sigma, constant

    def add(self, guide: Guide) -> tuple[Tensor, Tensor]:
        """Add the coefficients to the model in context; return them, and their standard form."""
        pm.modelcontext(None).add_coord(self.dim, self.labels)
        drift = np.zeros(self.shape) if guide.drift is None else guide.drift
        stretch = pt.as_tensor(guide.stretch, dtype="float64")
        coef = _Guided(self, guide).add(self.name, [drift, stretch], (self.dim,))
        return coef, ops.times(coef, shared(self.to_standard))


def pack_guide(mean: Array, precision: Array, blocks: Sequence[slice]) -> Array:
    """A Gaussian guide along a last axis, which can be interpolated, for `add_conditional`.

    It holds the mean, the log conditional sds and a triangular matrix. On the diagonal blocks that
    is a root of the covariance given the later blocks; above them, the regression on those.
    """
    upper = np.linalg.cholesky(precision).swapaxes(-1, -2)
    matrix, sds = np.zeros(upper.shape), 1.0 / upper.diagonal(0, -2, -1)
    for own in blocks:
        root = np.linalg.inv(upper[..., own, own])
        matrix[..., own, :] = -root @ upper[..., own, :]
        matrix[..., own, own] = root / sds[..., None, own]
    return np.concatenate([mean, np.log(sds), matrix.reshape(*mean.shape[:-1], -1)], axis=-1)


def add_conditional(
    blocks: Sequence[tuple[Coefficients, slice]], guide: Tensor, spread: Tensor = 1.0
) -> Tensor:
    """Add coefficients whose guide depends on other variables; return their standard form."""
    width = blocks[-1][1].stop
    mean, sds = guide[:width], pt.exp(guide[width : 2 * width]) * spread
    matrix, later = guide[2 * width :].reshape((width, width)), list[Tensor]()
    for coefficients, own in reversed(blocks):
        centre = mean[own]
        if later:
            moved = pt.concatenate(later) - mean[own.stop :]
            centre = centre + (matrix[own, own.stop :] * moved).sum(axis=1)
        pm.modelcontext(None).add_coord(coefficients.dim, coefficients.labels)
        inputs = [centre, matrix[own, own], sds[own]]
        coef = _Conditional(coefficients).add(coefficients.name, inputs, (coefficients.dim,))
        later.insert(0, ops.times(coef, shared(coefficients.to_standard)))
    return pt.concatenate(later)


class _Normal(GuidedDistribution):
    """The last inputs are the hyperparameters, if there are any."""

    label = "Normal"

    def __init__(self, coefficients: Coefficients) -> None:
        self.coefficients, self.names = coefficients, [p.name for p in coefficients.hyperparameters]
        self.shape, self.rank = coefficients.shape, coefficients.shape[0]
        self.prior = [shared(part) for part in coefficients.standard_score]
        self.to_user = shared(coefficients.to_user)
        if self.names:
            self.assumed = shared(coefficients.scaled / coefficients._sigma**2)

    def add(
        self, name: str, inputs: Sequence[Tensor], dims: tuple[str, ...], observed: Any = None
    ) -> Tensor:
        scales = [parameter.add() for parameter in self.coefficients.hyperparameters]
        return super().add(name, [*inputs, *scales], dims)

    def _split(self, inputs: Sequence[Any]) -> tuple[Sequence[Any], Values]:
        """The guide's inputs, and the hyperparameters by name."""
        own = len(inputs) - len(self.names)
        return inputs[:own], dict(zip(self.names, inputs[own:], strict=True))

    def log_density(self, value: Tensor, *inputs: Tensor) -> Tensor:
        root, mean, constant = self.prior
        score = ops.times(value, root) - mean
        if self.names:
            factor = self.coefficients.ratio_at(self._split(inputs)[1])
            score, constant = score / factor, constant - pt.log(factor).sum()
        squares, heavy, nu = score**2, self.coefficients.heavy, self.coefficients.nu
        if heavy.any():
            squares = pt.switch(heavy, (nu + 1) * pt.log1p(squares / nu), squares)
        return constant - 0.5 * squares.sum()

    def draw(self, rng: np.random.Generator, *inputs: Array) -> Array:
        return self.coefficients.draw(rng, self._split(inputs)[1])

    def guided(self, z: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        """`from_coordinates` under the guide's own prior."""
        raise NotImplementedError

    def unguided(self, value: Tensor, *inputs: Tensor) -> Tensor:
        raise NotImplementedError

    def affine(self, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The scaled rows of ``centre + root @ z`` are those of `guided`."""
        raise NotImplementedError

    def _penalise(self, w: Tensor, inputs: Sequence[Tensor]) -> Any:
        guide, values = self._split(inputs)
        precision = self.coefficients.ratio_at(values) ** -2
        # Near the precision's excess over the guide's, but never negative.
        penalty = precision**2 / (1.0 + precision) * self.assumed
        return _penalise(w, *self.affine(*guide), penalty)

    def from_coordinates(self, z: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        if not self.names:
            return self.guided(z, *inputs)
        z, volume, _ = self._penalise(z, inputs)
        value, rest = self.guided(z, *self._split(inputs)[0])
        return value, rest + volume[0]

    def to_coordinates(self, value: Tensor, *inputs: Tensor) -> Tensor:
        if not self.names:
            return self.unguided(value, *inputs)
        origin, _, inverse = self._penalise(pt.zeros(self.rank), inputs)
        z = self.unguided(value, *self._split(inputs)[0])
        return pt.linalg.solve_triangular(inverse.T, z - origin)


class _Conditional(_Normal):
    def __init__(self, coefficients: Coefficients) -> None:
        super().__init__(coefficients)
        self.log_volume = shared(-np.log(coefficients.scales).sum())

    def affine(self, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        (centre, matrix, sds), shrink = inputs, pt.diagonal(self.to_user)
        return centre * shrink, shrink[:, None] * matrix * sds

    def guided(self, z: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        centre, matrix, sds = inputs
        standard = centre + (matrix * (sds * z)).sum(axis=1)
        return ops.times(standard, self.to_user), self.log_volume + pt.log(sds).sum()

    def unguided(self, value: Tensor, *inputs: Tensor) -> Tensor:
        centre, matrix, sds = inputs
        standard = pt.linalg.solve_triangular(self.to_user, value)
        return pt.linalg.solve_triangular(matrix, standard - centre) / sds


class _Guided(_Normal):
    def __init__(self, coefficients: Coefficients, guide: Guide) -> None:
        super().__init__(coefficients)
        self.bend = guide.bend
        # Upper triangular, so the first coordinate moves the intercept alone.
        spread = coefficients.to_user @ np.linalg.inv(np.linalg.cholesky(guide.precision).T)
        self.spread = shared(spread)
        self.unspread = shared(np.linalg.inv(spread))
        self.mean = shared(guide.mean)
        self.log_volume = shared(np.log(np.diag(spread)).sum())

    def _frame(self, drift: Tensor, stretch: Tensor) -> tuple[Tensor, Tensor]:
        stretches = 1.0 + (stretch - 1.0) * np.eye(self.rank)[0]
        return ops.times(self.mean + drift, self.to_user), stretches

    def affine(self, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        return self._frame(*inputs)[0], self.spread  # only an intercept is stretched

    def guided(self, z: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        centre, stretches = self._frame(*inputs)
        coef = centre + ops.times(z * stretches, self.spread)
        if self.bend is not None:
            slopes = ops.rest(coef)
            coef = ops.join(coef[:1] + self.bend(slopes), slopes)
        return coef, self.log_volume + pt.log(inputs[1])

    def unguided(self, value: Tensor, *inputs: Tensor) -> Tensor:
        centre, stretches = self._frame(*inputs)
        if self.bend is not None:
            value = ops.join(value[:1] - self.bend(ops.rest(value)), ops.rest(value))
        return ops.times(value - centre, self.unspread) / stretches
