"""The parameters of a Gaussian process, and one unbounded vector that holds them all.

The data pin down a response's total variance far better than its parts. So the vector holds each
response's log ratio of noise to field, after the log of the first response's total sd.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from spatialbayes.errors import DataError, choose
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.numerics.gp.covariances import FORMULAS, REACH, SHAPES, Covariance
from spatialbayes.parameters.coefficients import PRIOR_WIDTH
from spatialbayes.parameters.correlations import Correlations
from spatialbayes.parameters.priors import POSITIVE, REAL, UNIT, Parameter, Prior, Priors, to_scipy

_HALF_TURN = Prior("Uniform", lower=0, upper=180)


class _Ratio(Parameter):
    """At least 1, with the prior on its logarithm."""

    def _to_sampled(self, value: Any) -> Any:
        return np.log(value)

    def _from_sampled(self, value: Any, xp: Any = np) -> Any:
        return xp.exp(value)

    def require_valid(self, value: Array) -> None:
        if value < 1:
            raise DataError(f"{self.name} is the longer range over the shorter, so at least 1.")


class _Angle(Parameter):
    def aligned(self, prior: Array, posterior: Array) -> Array:
        return np.asarray((prior - posterior.min()) % 180 + posterior.min())


class CovarianceParameters:
    """``units`` has each response's prefix and typical size. ``noise`` names its nugget."""

    def __init__(
        self,
        priors: Priors,
        kind: str,
        extent: float,
        units: Mapping[str, float],
        noise: str | None = "noise_sd",
        *,
        paired: bool = False,
        anisotropy: bool = False,
        timed: bool = False,
    ) -> None:
        self.kind, self.shape = kind, SHAPES[choose("covariance", kind, SHAPES)]
        self.field = [_sd(priors, f"{a}field_sd", PRIOR_WIDTH * u) for a, u in units.items()]
        self.noise = [_sd(priors, f"{a}{noise}", u) for a, u in units.items() if noise]
        self.typical = 0.3 * extent / REACH[kind]
        self.length = lengthscale(priors, "lengthscale", kind, extent)
        names = [prefix.removesuffix("_") for prefix in units]
        self.correlations = {
            part: Correlations.among(names, f"{part}_correlation", priors)
            for part in ("field", "noise")[: (len(names) > 1) + paired]
        }
        self.time = None
        if timed:
            self.time = priors.parameter("time_correlation", Prior("Beta", alpha=1, beta=1), UNIT)
        self.stretch = stretch_parameters(priors, "") if anisotropy else []
        # Angles are reported within 90 degrees of this, so that their mean is meaningful.
        self.middle_angle = 90.0
        self._own = [self.length, *self.correlations.values(), *([self.time] if self.time else [])]
        self.parameters = [*self.field, *self.noise, *self._own, *self.stretch]
        self.size = sum(int(np.prod(parameter.shape)) for parameter in self.parameters)

    def values(self, point: Any, xp: Any = np) -> tuple[dict[str, Any], Any]:
        """The parameters, also as their priors take them, and the log Jacobian of the latter."""
        entries, values, slopes = iter([point[..., k] for k in range(1, self.size)]), {}, []
        for parameter in self._own:
            parts = [parameter.bounded(next(entries), xp) for _ in parameter.labels or [None]]
            own = [part[0] for part in parts]
            values[parameter.sampled] = xp.stack(own, axis=-1) if parameter.labels else own[0]
            slopes += [part[1] for part in parts]
        if self.stretch:
            a, b, turn = next(entries), next(entries), np.radians(2 * self.middle_angle)
            along, across = a * np.cos(turn) + b * np.sin(turn), b * np.cos(turn) - a * np.sin(turn)
            values["anisotropy_log_ratio"] = radius = xp.sqrt(a**2 + b**2 + 1e-300)
            values["anisotropy_angle"] = self.middle_angle + 90 / np.pi * xp.arctan2(across, along)
            slopes.append(np.log(90 / np.pi) - xp.log(radius))
        for k, field in enumerate(self.field):
            logs = [point[..., 0] + (next(entries) if k else 0.0)]
            if self.noise:
                ratio = next(entries)
                logs = [logs[0] - 0.5 * xp.logaddexp(0.0, sign * ratio) for sign in (2.0, -2.0)]
            for parameter, log_sd in zip([field, *self.noise[k:]], logs, strict=False):
                power = 1.0 if parameter.sampled == parameter.name else 2.0
                values[parameter.sampled] = xp.exp(power * log_sd)
                slopes.append(power * log_sd + np.log(power))
        for parameter in self.parameters:
            if parameter.name != parameter.sampled:
                values[parameter.name] = parameter._from_sampled(values[parameter.sampled], xp)
        return values, xp.stack(slopes).sum(axis=0)

    def point(self, values: Values) -> Array:
        """The inverse of ``values``."""
        entries: list[Any] = []
        for parameter in self._own:
            own = parameter.unbounded(values[parameter.name])
            entries += list(np.moveaxis(own, -1, 0)) if parameter.labels else [own]
        if self.stretch:
            radius = np.log(values["anisotropy_ratio"])
            turn = np.radians(2 * values["anisotropy_angle"])
            entries += [radius * np.cos(turn), radius * np.sin(turn)]
        totals = []
        for k, field in enumerate(self.field):
            noise = values[self.noise[k].name] if self.noise else 0.0
            totals.append(np.log(np.hypot(values[field.name], noise)))
            entries += [totals[k] - totals[0]] if k else []
            entries += [np.log(noise / values[field.name])] if self.noise else []
        return np.stack([totals[0], *entries], axis=-1)

    def starts(self, sds: Sequence[float]) -> list[Array]:
        """Starting points for a search, given each response's residual sd."""
        values: dict[str, Any] = {p.name: p.value(p.start) for p in self._own}
        values |= {"anisotropy_ratio": 1.1, "anisotropy_angle": 30.0}
        starts = []
        for factor in (0.02, 0.1, 0.3, 0.6, 1.0, 2.0):
            values["lengthscale"] = self.length.nearest(factor * self.typical)
            for ratio, lasting in product((0.2, 1.0), (0.5, 0.99) if self.time else (0.5,)):
                values["time_correlation"] = self.time and self.time.nearest(lasting)
                for field, noise, sd in zip(self.field, self.noise, sds, strict=True):
                    values |= {field.name: sd, noise.name: ratio * sd}
                starts.append(self.point(values))
        return starts

    def covariance(self, values: Values, xp: Any = np) -> Covariance:
        even, odd, cos, sin = 1.0, 0.0, 0.0, 0.0
        if self.stretch:
            ratio, turn = values["anisotropy_ratio"], np.pi / 90 * values["anisotropy_angle"]
            even, odd = (ratio + 1 / ratio) / 2, (ratio - 1 / ratio) / 2
            cos, sin = xp.cos(turn), xp.sin(turn)
        metric = [even + odd * cos, -2 * odd * sin, even - odd * cos, 1.0]
        decay = -xp.log(values["time_correlation"]) if self.time else np.float64(0)
        matrices = []
        for part, parameters in (("field", self.field), ("noise", self.noise)):
            sds = xp.stack([values[parameter.name] for parameter in parameters])
            matrix = np.eye(len(parameters))
            if pairs := self.correlations.get(part):
                matrix = xp.stack([xp.stack(row) for row in pairs.matrix(values[pairs.name])])
            matrices.append(sds[:, None] * matrix * sds)
        metric = xp.stack([*(entry / values["lengthscale"] ** 2 for entry in metric), decay])
        return Covariance(self.shape, metric, *matrices)

    def of_draw(self, draws: Values, k: int) -> Covariance:
        return self.covariance({p.name: draws[p.name][k] for p in self.parameters})

    def equations(self, unit: str) -> list[str]:
        size, times = "field_sd²", " · time_correlation^steps" * bool(self.time)
        lines = [
            f"{p.name.removesuffix('_sd').replace('site', 'site_effect')} ~ Normal(0, {p.name}²)"
            for p in self.noise
        ]
        if len(self.field) > 1:
            size = "a_field_sd · b_field_sd · field_correlation[a, b]"
            lines = [
                "noise of a ~ Normal(0, a_noise_sd²)"
                + ", with noise_correlation[a, b] in one sample" * ("noise" in self.correlations)
            ]
        stretch = ", on an ellipse whose long axis is at anisotropy_angle from north"
        return [
            f"Cov(field) = {size} · {FORMULAS[self.kind]}{times}",
            f"d = distance / lengthscale, in {unit}{stretch if self.stretch else ''}",
            *lines,
        ]

    def log_prior(self, point: Array) -> Any:
        values, total = self.values(point)
        for parameter in self.parameters[: -1 if self.stretch else None]:
            density = parameter.log_density(values[parameter.sampled])
            total = total + (density.sum(axis=-1) if parameter.labels else density)
        return total - np.log(180.0) * bool(self.stretch)


def stretch_parameters(priors: Priors, prefix: str) -> list[Parameter]:
    """The ratio and the angle of anisotropy."""
    ratio = priors.parameter(f"{prefix}anisotropy_log_ratio", Prior("Gamma", alpha=2, beta=2.5))
    angle = f"{prefix}anisotropy_angle"
    return [
        _Ratio(f"{prefix}anisotropy_ratio", ratio.prior, ratio.name, POSITIVE),
        _Angle(angle, _HALF_TURN, angle, REAL),
    ]


def lengthscale(priors: Priors, name: str, kind: str, extent: float) -> Parameter:
    """By default, the range is typically 0.3 of the extent."""
    usual = Prior("LogNormal", mu=np.log(0.3 * extent / REACH[kind]), sigma=1)
    return priors.lengthscale(name, usual, REACH[kind])


def _sd(priors: Priors, name: str, width: float) -> Parameter:
    parameter = priors.parameter(name, Prior("HalfNormal", sigma=width))
    if np.isfinite(to_scipy(parameter.prior).support()[1]):
        raise DataError(
            f"At points, the prior on {parameter.sampled} cannot have an upper bound, which the "
            "sampler would hit as a wall. Use a HalfNormal, LogNormal, Gamma or InverseGamma."
        )
    return parameter
