"""A family made of a user's functions, which PyTensor differentiates."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, ClassVar

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy import special

from spatialbayes.backend.ops import Tensor
from spatialbayes.data import validation
from spatialbayes.errors import DataError, choose
from spatialbayes.latent.families.base import Family
from spatialbayes.latent.families.registry import FAMILIES, HURDLES
from spatialbayes.numerics import Array
from spatialbayes.parameters.priors import Parameter, Prior, Priors, to_scipy

LINKS: dict[str, Any] = {"identity": float, "log": np.log, "logit": special.logit}
REGISTERED: dict[str, type["UserFamily"]] = {}


class UserFamily(Family):
    functions: ClassVar[Mapping[str, Callable[..., Any]]]  # log_density, draw and moments
    defaults: ClassVar[Mapping[str, Prior]]

    @classmethod
    def _call(cls, function: str, first: tuple[Any, ...], shape: Any) -> Any:
        own = {name: shape[k] for k, name in enumerate(cls.defaults)}
        return cls.functions[function](*first, **own)

    @classmethod
    def symbolic_density(cls, predictor: Tensor, y: Tensor, size: Tensor, shape: Tensor) -> Tensor:
        return cls._call("log_density", (y, predictor + size if cls.sized_by else predictor), shape)

    @classmethod
    @cache
    def _compiled(cls) -> Any:
        inputs = pt.dvectors("predictor", "y", "size", "shape")
        density = cls.symbolic_density(*inputs)
        outputs = [density, pt.grad(density.sum(), inputs[0])]
        with pytensor.config.change_flags(numba__fastmath=False):  # it would vary between runs
            return pytensor.function(inputs, outputs, "NUMBA", on_unused_input="ignore")

    @classmethod
    def kernel(cls, *arrays: Array) -> list[Array]:
        return cls._compiled().vm.jit_fn(*(np.array(a, float) for a in arrays))

    @classmethod
    def _typical(cls) -> Array:
        return np.array([to_scipy(prior).median() for prior in cls.defaults.values()])

    @classmethod
    def fingerprint(cls) -> list[float]:
        """Finite log densities at a few fixed points, by which a saved fit knows its family."""
        y = np.array([0.0, 0.5, 1.0, 3.0])
        found = cls.kernel(y / 7 + 0.1, y, 0 * y, cls._typical() * 0.9)[0]
        return found[np.isfinite(found)].tolist()

    @classmethod
    def validate(cls, y: Array, size: Array, name: str, namer: validation.Namer) -> Array:
        y = validation.counts(y, name, namer) if cls.discrete else y
        density = cls.kernel(np.zeros(len(y)), y, np.zeros(len(y)), cls._typical())[0]
        impossible, fault = ~np.isfinite(density) & ~np.isnan(y), f"impossible for {cls.label}"
        validation.refuse(impossible, name, fault, "Correct them, or change the family.", namer)
        return y

    def own_parameters(self, priors: Priors, prefix: str) -> list[Parameter]:
        if self.link == "identity":
            self.unit = validation.spread(self.y)
            self.longest_step *= self.unit
        self._information = self._require_consistent()
        limits = {name: to_scipy(prior).support() for name, prior in self.defaults.items()}
        return [priors.parameter(prefix + n, p, limits[n]) for n, p in self.defaults.items()]

    def _require_consistent(self) -> float:
        """Fisher's information. Draws must average the stated mean, and a score of zero."""
        at, size, shape = np.full(20_000, self.level()), np.ones(20_000), self._typical()
        drawn = self.draw(np.random.default_rng(0), at, size, shape)
        score = self.kernel(at, drawn, 0 * size, shape)[1]
        errors = {"log_density": score, "moments": drawn - self.moments(at, size, shape)[0]}
        for name, error in errors.items():
            if not abs(error.mean()) <= 5 * error.std() / len(at) ** 0.5:
                raise DataError(
                    f"draw and {name} of the family {self.label!r} describe different "
                    "distributions. Check their parameterisations, such as a rate for a scale."
                )
        return float(score.var())

    def level(self) -> float:
        mean = self.y.sum() / self.size.sum()
        bounds = {"log": (1e-300, np.inf), "logit": (1e-3, 1 - 1e-3)}.get(self.link, (None, None))
        return float(LINKS[self.link](np.clip(mean, *bounds)))

    def guess(self) -> tuple[Array, Array]:
        at, reach = np.full(len(self.y), self.level()), 2 * self.unit
        step = self.kernel(at, self.y, self.kernel_size(self.size), self._typical())[1]
        weight = np.full(len(at), self._information)
        return at + np.clip(step / weight, -reach, reach), weight

    def moments(self, predictor: Array, size: Array, shape: Array) -> tuple[Array, Array]:
        found = self._call("moments", (predictor + np.log(size),), shape)
        return found[0] + 0 * predictor, found[1] + 0 * predictor

    def draw(self, rng: np.random.Generator, predictor: Array, size: Array, shape: Array) -> Array:
        return np.asarray(self._call("draw", (rng, predictor + np.log(size)), shape))


def find(family: Any) -> tuple[type[Family], Any]:
    """A family by its name or by what a saved fit recorded of it, and what to record."""
    if not isinstance(family, dict):
        if choose("family", family, [*FAMILIES, *HURDLES, *REGISTERED]) not in REGISTERED:
            return (FAMILIES | HURDLES)[family], family
        family = {"registered": family, "fingerprint": REGISTERED[family].fingerprint()}
    name, saved = family.get("registered", ""), family.get("fingerprint", [])
    kind = REGISTERED.get(name)
    if kind is None or len(now := kind.fingerprint()) != len(saved) or not np.allclose(now, saved):
        raise DataError(
            f"This fit needs the family {name!r}, with the density that it had then. Import the "
            "file that calls sb.extend.register_family first, in every process that uses the fit."
        )
    return kind, family
