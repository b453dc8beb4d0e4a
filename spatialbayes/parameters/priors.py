"""Priors as plain data, and the parameters that carry them."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
from scipy import special, stats

from spatialbayes.backend.ops import Tensor
from spatialbayes.errors import DataError, choose, suggest
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values

# Names and parameters are PyMC's; SciPy's version serves everything outside the graph.
_SCIPY: dict[str, tuple[tuple[str, ...], Callable[..., Any]]] = {
    "Normal": (("mu", "sigma"), stats.norm),
    "StudentT": (("nu", "mu", "sigma"), stats.t),
    "HalfNormal": (("sigma",), lambda sigma: stats.halfnorm(scale=sigma)),
    "HalfCauchy": (("beta",), lambda beta: stats.halfcauchy(scale=beta)),
    "Exponential": (("lam",), lambda lam: stats.expon(scale=1 / lam)),
    "Gamma": (("alpha", "beta"), lambda alpha, beta: stats.gamma(alpha, scale=1 / beta)),
    "InverseGamma": (("alpha", "beta"), lambda alpha, beta: stats.invgamma(alpha, scale=beta)),
    "LogNormal": (("mu", "sigma"), lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu))),
    "Beta": (("alpha", "beta"), stats.beta),
    "LKJ": (("eta",), lambda eta: stats.beta(eta, eta, -1, 2)),  # of one correlation
    "Uniform": (("lower", "upper"), lambda lower, upper: stats.uniform(lower, upper - lower)),
}
# These become distributions only once they meet a parameter. Each has its ways to be stated.
_BELIEFS: dict[str, list[tuple[str, ...]]] = {
    "PC": [("above", "probability"), ("below", "probability")],
    "Horseshoe": [("scale", "slab"), ("scale",), ("slab",), ()],
}
POSITIVE, REAL, UNIT = (0.0, np.inf), (-np.inf, np.inf), (0.0, 1.0)


class Prior:
    """A prior distribution in the user's units, named and parameterised as in PyMC.

    ``Prior("InverseGamma", alpha=2, beta=0.23)`` may also be written as the dict
    ``{"distribution": "InverseGamma", "alpha": 2, "beta": 0.23}``. The distributions are
    Normal, StudentT, HalfNormal, HalfCauchy, Exponential, Gamma, InverseGamma, LogNormal, Beta and
    Uniform.

    ``Prior("PC", above=1, probability=0.05)``, or with ``below``, is the penalised-complexity prior
    that holds this belief about an sd, a ``lengthscale`` or ``range``, or BYM2's ``spatial_share``.

    ``Prior("Horseshoe", scale=0.1, slab=2)``, as the prior on ``coef``, is the regularised
    horseshoe. Both numbers are optional, and are per standard deviation of a covariate.
    """

    def __init__(self, /, distribution: str, **parameters: float) -> None:
        choose("distribution", distribution, [*_SCIPY, *_BELIEFS])
        forms = _BELIEFS.get(distribution) or [_SCIPY[distribution][0]]
        names = next((form for form in forms if set(form) == set(parameters)), None)
        if names is None:
            wanted = " or ".join(str(list(form)) for form in forms)
            raise DataError(f"A {distribution} prior takes {wanted}, not {list(parameters)}.")
        for name, value in parameters.items():
            least = -np.inf if name in ("mu", "lower", "upper") else 0.0
            if not isinstance(value, Real) or not least < float(value) < np.inf:
                kind = "finite" if least else "positive"
                raise DataError(f"{name} of a {distribution} must be a {kind} number: {value!r}.")
        if parameters.get("lower", -np.inf) >= parameters.get("upper", np.inf):
            raise DataError("A Uniform prior needs lower below upper.")
        if parameters.get("probability", 0.0) >= 1:
            raise DataError("probability must lie between 0 and 1. Write 5% as 0.05.")
        self.distribution = distribution
        self.parameters = {name: float(parameters[name]) for name in names}

    def to_dict(self) -> dict[str, Any]:
        """The prior as data for JSON or TOML."""
        return {"distribution": self.distribution, **self.parameters}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.parameters.items())
        return f"{self.distribution}({values})"

    def _frozen(self) -> Any:
        if self.distribution not in _SCIPY:
            raise DataError(f"{self} cannot be used here. Choose one of {', '.join(_SCIPY)}.")
        return _SCIPY[self.distribution][1](*self.parameters.values())

    def _add(self, name: str, **options: Any) -> Tensor:
        return getattr(pm, self.distribution)(name, **self.parameters, **options)


type PriorMap = Mapping[str, Prior | Mapping[str, Any]]


def to_scipy(prior: Prior) -> Any:
    """The prior as a frozen SciPy distribution."""
    return prior._frozen()


def belief_of(prior: Prior) -> tuple[float, float, float]:
    """A PC prior's threshold, and the logs of the probabilities below and above it."""
    threshold, probability = prior.parameters.values()
    stated, other = np.log(probability), np.log1p(-probability)
    return (threshold, stated, other) if "below" in prior.parameters else (threshold, other, stated)


@dataclass(frozen=True)
class Parameter:
    """A scalar, or a labelled vector whose entries share one prior.

    The prior is on the variable ``sampled``. Here that is the parameter itself.
    """

    name: str
    prior: Prior
    sampled: str
    limits: tuple[float, float]
    labels: tuple[str, ...] | None = None

    @cached_property
    def _scipy(self) -> Any:
        return to_scipy(self.prior)

    @cached_property
    def _support(self) -> list[float]:
        return [float(end) for end in self._scipy.support()]

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.labels is None else (len(self.labels),)

    @cached_property
    def start(self) -> Array:
        return np.full(self.shape, self._unbounded(self._scipy.median()))

    def _to_sampled(self, value: Any) -> Any:
        return value

    def _from_sampled(self, value: Any, xp: Any = np) -> Any:
        return value

    def _report(self, sampled: Any, others: Values) -> Any:
        return self._from_sampled(sampled)

    def nearest(self, value: Any) -> Any:
        """The value, moved if need be to where the prior has some mass."""
        low, high = self._scipy.ppf([1e-6, 1 - 1e-6])
        return self._from_sampled(np.clip(self._to_sampled(value), low, high))

    def unbounded(self, value: Any) -> Any:
        """The value on the scale where PyMC samples it."""
        return self._unbounded(self._to_sampled(value))

    def _unbounded(self, sampled: Any) -> Any:
        low, high = self._support
        if np.isfinite(high):
            return special.logit((sampled - low) / (high - low))
        return np.log(sampled) if np.isfinite(low) else sampled

    def bounded(self, unbounded: Any, xp: Any = np) -> tuple[Any, Any]:
        """The sampled variable, and the log of its slope."""
        low, high = self._support
        if np.isfinite(high):
            below, above = (xp.logaddexp(0.0, sign * unbounded) for sign in (-1.0, 1.0))
            return low + (high - low) * xp.exp(-below), np.log(high - low) - below - above
        return (xp.exp(unbounded), unbounded) if np.isfinite(low) else (unbounded, 0.0)

    def value(self, unbounded: Array) -> Any:
        return self._from_sampled(self.bounded(unbounded)[0])

    def log_density(self, sampled: Any) -> Any:
        return self._scipy.logpdf(sampled)

    def log_prior(self, unbounded: Array) -> float:
        value, log_slope = self.bounded(unbounded)
        return float(np.sum(self.log_density(value) + log_slope))

    def log_spread(self) -> tuple[float, float]:
        """Roughly the prior mean and sd of a positive parameter's logarithm."""
        low, high = np.log(self._from_sampled(self._scipy.ppf([0.16, 0.84])))
        return (low + high) / 2, (high - low) / 2

    def sampled_prior(self, rng: np.random.Generator, count: int) -> Array:
        return np.asarray(self._scipy.rvs(size=(count, *self.shape), random_state=rng))

    def aligned(self, prior: Array, posterior: Array) -> Array:
        """Prior draws on the posterior's branch, which matters for an angle."""
        return prior

    def draw(self, rng: np.random.Generator, others: Values) -> Any:
        return self._report(self.sampled_prior(rng, 1)[0], others)

    def require_valid(self, value: Array) -> None:
        (low, high), sampled = self.limits, self._to_sampled(value)
        if np.any((value <= low) | (value >= high) | (sampled <= min(low, 0))):
            order = " and increase" if isinstance(self, Increasing) else ""
            raise DataError(f"{self.name} must lie strictly between {low:g} and {high:g}{order}.")

    def _sampling(self) -> dict[str, Any]:
        return {}

    def add(self, others: Values | None = None, transform: Any = None) -> Tensor:
        """Add the parameter to the PyMC model in context, perhaps with a ``transform`` to use."""
        sampling = self._sampling() if transform is None else {"default_transform": transform}
        dims = None if self.labels is None else f"{self.name}_index"
        if dims is not None:
            pm.modelcontext(None).add_coord(dims, self.labels)
        variable = self.prior._add(self.sampled, dims=dims, **sampling)
        if self.sampled == self.name:
            return variable
        return pm.Deterministic(self.name, self._report(variable, others or {}), dims=dims)


class Squared(Parameter):
    """A standard deviation whose variance has the prior."""

    def _to_sampled(self, value: Any) -> Any:
        return value**2

    def _from_sampled(self, value: Any, xp: Any = np) -> Any:
        return value**0.5


class Excess(Parameter):
    """The prior is on how far it lies above its lower limit."""

    def _to_sampled(self, value: Any) -> Any:
        return value - self.limits[0]

    def _from_sampled(self, value: Any, xp: Any = np) -> Any:
        return value + self.limits[0]


class Increasing(Parameter):
    """A positive increasing vector whose gaps have the prior."""

    def _to_sampled(self, value: Any) -> Any:
        return np.diff(value, prepend=0.0)

    def _from_sampled(self, value: Any, xp: Any = np) -> Any:
        return value.cumsum(axis=-1)


@dataclass(frozen=True)
class Rescaled(Parameter):
    """The sampled variable times a ``factor`` of other parameters. It starts as the former."""

    factor: Callable[[Values], Any] = field(kw_only=True)

    def _report(self, sampled: Any, others: Values) -> Any:
        return sampled * self.factor(others)


class Priors:
    """The user's priors, handed out by name with the model's defaults filling the gaps."""

    def __init__(self, given: PriorMap | None) -> None:
        if not isinstance(given, Mapping | None):
            raise DataError("priors must be a dict, as in {'field_sd': sb.Prior(...)}.")
        self.given = {name: _parse(name, prior) for name, prior in (given or {}).items()}
        self.used: dict[str, Prior] = {}
        self._known: list[str] = []

    def pick(self, *names: str) -> str | None:
        """Which of these rival names the user set, if any."""
        self._known += names
        present = [name for name in names if name in self.given]
        if len(present) > 1:
            raise DataError(f"Priors on {present} contradict each other. Keep one.")
        return present[0] if present else None

    def take(self, name: str, default: Prior, group: str | None = None) -> Prior:
        self._known += [name, group or name]
        self.used[name] = self.given.get(name) or self.given.get(group or name) or default
        return self.used[name]

    def parameter(
        self,
        name: str,
        default: Prior,
        limits: tuple[float, float] = POSITIVE,
        labels: Sequence[str] | None = None,
    ) -> Parameter:
        """A parameter within ``limits``. One named ``*_sd`` also takes a ``*_variance`` prior."""
        sampled = name
        if name.endswith("_sd"):
            sampled = self.pick(name, name.removesuffix("sd") + "variance") or name
        prior = _distribution(sampled, self.take(sampled, default))
        low, high = to_scipy(prior).support()
        slack = 1e-9 * (high - low) if np.isfinite(high - low) else 0.0
        if low < limits[0] - slack or high > limits[1] + slack:
            raise DataError(
                f"{sampled} lies between {limits[0]:.6g} and {limits[1]:.6g}, but {prior} "
                "reaches outside. Choose a prior within that range."
            )
        kind = Parameter if sampled == name else Squared
        return kind(name, prior, sampled, limits, None if labels is None else tuple(labels))

    def lengthscale(self, name: str, default: Prior, reach: float) -> Parameter:
        """One that also takes a PC prior on its ``range``, which is ``reach`` lengthscales."""
        rival = "range".join(name.rsplit("lengthscale", 1))
        if self.pick(name, rival) != rival:
            return self.parameter(name, default)
        belief = self.take(rival, default)
        if belief.distribution != "PC":
            raise DataError(
                f"{rival} takes only a PC prior. Put {belief.distribution} on {name}, which is "
                f"{rival} / {reach:g}."
            )
        return Parameter(name, _distribution(name, belief, reach), name, POSITIVE)

    def finish(self) -> dict[str, Prior]:
        """Every prior in use. A given one that nothing asked for is an error."""
        for name in self.given:
            if name not in self._known:
                known = dict.fromkeys(self._known)
                raise DataError(f"This model has no prior named {name!r}. {suggest(name, known)}")
        return self.used


def _distribution(name: str, prior: Prior, reach: float = 1.0) -> Prior:
    """The distribution that a belief about this parameter amounts to."""
    if prior.distribution == "Horseshoe":
        raise DataError(f"A Horseshoe is a prior on all slopes, under 'coef', not on {name}.")
    if prior.distribution != "PC":
        return prior
    threshold, log_below, log_above = belief_of(prior)
    if re.search(r"_sd(\[.*\])?$", name):
        return Prior("Exponential", lam=-log_above / threshold)
    if re.search(r"lengthscale(\[.*\])?$", name):
        # In two dimensions the reciprocal is exponential (Fuglstad et al. 2019).
        return Prior("InverseGamma", alpha=1, beta=-log_below * threshold / reach)
    raise DataError(
        f"A PC prior is for an sd, a lengthscale or range, or BYM2's spatial_share, not {name}. "
        "State the belief about one of those, or choose a distribution."
    )


def _parse(name: str, prior: Any) -> Prior:
    if isinstance(prior, Prior):
        return prior
    if isinstance(prior, Mapping) and "distribution" in prior:
        return Prior(**prior)
    raise DataError(
        f"The prior for {name!r} must be data that can be saved, such as "
        f"sb.Prior('HalfNormal', sigma=1), not a {type(prior).__name__}."
    )
