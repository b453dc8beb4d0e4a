"""Covariance parameters with a lengthscale for each field, or with slopes on covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spatialbayes.errors import DataError
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.numerics.gp.covariances import FORMULAS
from spatialbayes.numerics.gp.local_covariances import LocalCovariance
from spatialbayes.parameters.covariance import CovarianceParameters
from spatialbayes.parameters.priors import REAL, Parameter, Prior, Priors

VARYING = ("field_sd", "lengthscale")
_FREEDOM, _SCALE = 4, 0.3  # of a lone slope, per sd of its covariate


class LocalParameters(CovarianceParameters):
    """Parameters whose `covariance` is a `LocalCovariance`."""

    def _extend(self, own: list[Parameter], dimension: int = 2) -> None:
        """``own`` are the parameters that take one entry of the vector for each of their values."""
        self._own, self.shape = own, np.r_[self.shape, dimension]
        self.parameters = [*self.field, *self.noise, *own, *self.stretch]
        self.size = sum(int(np.prod(parameter.shape)) for parameter in self.parameters)


class SeparateRanges(LocalParameters):
    """Response k loads on fields 1 to k, by the Cholesky factor of the responses' covariance.

    Field k's lengthscale is named after response k. A prior on ``lengthscale`` serves them all.
    """

    def __init__(self, priors: Priors, *, units: Mapping[str, float], **options: Any) -> None:
        super().__init__(priors, units=units, **options)
        usual = priors.used.pop("lengthscale")
        self.lengths = [priors.parameter(f"{prefix}lengthscale", usual) for prefix in units]
        self.length = self.lengths[0]
        self._extend([*self.lengths, *self._own[1:]])

    def starts(self, sds: Sequence[float]) -> list[Array]:
        others, starts = np.unique(super().starts(sds), axis=0), []
        for factor in (0.02, 0.1, 0.3, 0.6, 1.0, 2.0):
            lengths = [p.unbounded(p.nearest(factor * self.typical)) for p in self.lengths]
            starts += [np.r_[start[0], lengths, start[1 + len(lengths) :]] for start in others]
        return starts

    def covariance(self, values: Values, xp: Any = np) -> Any:
        first = values[self.length.name]
        base = super().covariance({**values, "lengthscale": first}, xp)
        logs = xp.stack([xp.log(values[p.name] / first) for p in self.lengths])[:, None]
        loadings = _upper_root(base.field, len(self.lengths), xp)
        return LocalCovariance(self.shape, base.metric, loadings, base.noise, 0.0 * logs, logs)

    def equations(self, unit: str) -> list[str]:
        _, distance, *noise = super().equations(unit)
        times = " · time_correlation^steps" * bool(self.time)
        return [
            "field of a = Σ L[a, b] · w_b, over a and the responses b before it",
            "(L Lᵀ)[a, b] = a_field_sd · b_field_sd · field_correlation[a, b]",
            f"Cov(w_b) = {FORMULAS[self.kind]}{times}",
            distance.replace("lengthscale", "b_lengthscale"),
            *noise,
        ]


def _upper_root(matrix: Any, size: int, xp: Any) -> Any:
    """Cholesky's factor by scalar operations, which the graph's compiler can translate."""
    rows = [[0.0 * matrix[0, 0]] * size for _ in range(size)]
    for k in range(size):
        left = [matrix[k, b] - sum(row[k] * row[b] for row in rows[:k]) for b in range(size)]
        pivot = xp.sqrt(xp.maximum(left[k], 1e-14 * matrix[k, k]))
        rows[k][k:] = [pivot, *(entry / pivot for entry in left[k + 1 :])]
    return xp.stack([xp.stack(row) for row in rows])


@dataclass(frozen=True)
class Slopes(Parameter):
    """In the covariates' units. The prior is on the slopes per sd of each."""

    sds: tuple[float, ...] = field(kw_only=True)

    def _to_sampled(self, value: Any) -> Any:
        return value * np.array(self.sds)

    def _from_sampled(self, value: Any, xp: Any = np) -> Any:
        return value / np.array(self.sds)

    def bounded(self, unbounded: Any, xp: Any = np) -> tuple[Any, Any]:
        return unbounded, 0.0 * unbounded


class VaryingParameters(LocalParameters):
    """``terms`` has, for each parameter that varies, the sd of each of its covariates by label.

    The sites carry those covariates in the same order, standardised. ``dimension`` is that of the
    space in which distances are straight lines.
    """

    def __init__(
        self,
        priors: Priors,
        *,
        terms: Mapping[str, Mapping[str, float]],
        dimension: int,
        **options: Any,
    ) -> None:
        super().__init__(priors, **options)
        if self.kind == "spherical" and "lengthscale" in terms:
            raise DataError(
                "A spherical covariance is not valid if its lengthscale varies. Use "
                "covariance='exponential', or vary only field_sd."
            )
        self.slopes = {name: _slopes(priors, name, sds) for name, sds in terms.items()}
        self._extend([*self._own, *self.slopes.values()], dimension)

    def covariance(self, values: Values, xp: Any = np) -> Any:
        base = super().covariance(values, xp)
        standard = {name: p._to_sampled(values[p.name]) for name, p in self.slopes.items()}
        sd_terms, length_terms = (
            xp.concatenate([np.zeros(1), *(float(n == own) * s for n, s in standard.items())])[None]
            for own in VARYING
        )
        loadings = xp.sqrt(base.field)
        return LocalCovariance(
            self.shape, base.metric, loadings, base.noise, sd_terms, length_terms
        )

    def equations(self, unit: str) -> list[str]:
        _, distance, *noise = super().equations(unit)
        times, power = (
            " · time_correlation^steps" * bool(self.time),
            "^1.5" * int(self.shape[6] > 2),
        )
        lines = []
        for symbol, name in zip("sr", VARYING, strict=True):
            slopes = self.slopes.get(name)
            labels = slopes.labels or () if slopes else ()
            terms = " + ".join(f"{name}_slope[{term}] · ({term} - its mean)" for term in labels)
            lines.append(f"{symbol} = {name}" + f" · exp({terms})" * bool(terms))
        return [
            f"Cov(field) = s₁ s₂ · (r₁ r₂ / m){power} · {FORMULAS[self.kind]}{times}",
            distance.replace("lengthscale", "√m"),
            "m = (r₁² + r₂²) / 2",
            *lines,
            *noise,
        ]


def _slopes(priors: Priors, name: str, sds: Mapping[str, float]) -> Slopes:
    """More terms each get less room, so that the whole stays as near to stationary."""
    sampled = f"{name}_standard_slope"
    usual = Prior("StudentT", nu=_FREEDOM, mu=0.0, sigma=_SCALE / len(sds) ** 0.5)
    prior = priors.take(sampled, usual)
    if prior.distribution not in ("Normal", "StudentT"):
        raise DataError(
            f"The prior on {sampled} must be Normal or StudentT, not {prior.distribution}."
        )
    return Slopes(f"{name}_slope", prior, sampled, REAL, tuple(sds), sds=tuple(sds.values()))
