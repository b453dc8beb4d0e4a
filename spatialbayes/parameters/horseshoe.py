"""The regularised horseshoe on slopes (Piironen and Vehtari 2017), with a slab of fixed width."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.parameters.priors import POSITIVE, Parameter, Prior, Priors

SCALE, SLAB = 0.1, 2.0  # on the link scale, per standard deviation of a covariate
TARGET_ACCEPT = 0.95  # a clear slope bounds its local scale sharply from below


class Horseshoe:
    """A standardised slope is normal with precision ``1 / (overall * local)^2 + 1 / slab^2``."""

    def __init__(self, prefix: str, terms: Sequence[str], columns: Array, prior: Prior) -> None:
        self.columns, self.slab = columns, prior.parameters["slab"]
        self._members = np.eye(len(terms))[columns]

        def half_cauchy(name: str, scale: float, labels: Any = None) -> Parameter:
            return Parameter(name, Prior("HalfCauchy", beta=scale), name, POSITIVE, labels)

        self.overall = half_cauchy(f"{prefix}horseshoe_global", prior.parameters["scale"])
        self.local = half_cauchy(f"{prefix}horseshoe_local", 1.0, tuple(compress(terms, columns)))

    @classmethod
    def if_chosen(
        cls, name: str, terms: Sequence[str], slopes: Array, unit: float, priors: Priors
    ) -> "Horseshoe | None":
        """Over the ``slopes`` that have no prior of their own, if the user asked for it."""
        stated = priors.given.get(name)
        columns = slopes & np.array([f"{name}[{term}]" not in priors.given for term in terms])
        if stated is None or stated.distribution != "Horseshoe" or not columns.any():
            return None
        priors.pick(name)
        # The defaults follow the response, so a refit needs them on record.
        numbers = {"scale": SCALE * unit, "slab": SLAB * unit} | stated.parameters
        priors.used[name] = Prior("Horseshoe", **numbers)
        return cls(name.removesuffix("coef"), terms, columns, priors.used[name])

    def sd_ratio(self, values: Values) -> Any:
        """By coefficient, its prior sd over the slab's; 1 outside the horseshoe."""
        free = values[self.overall.name] * values[self.local.name]
        ratio = (1.0 + (self.slab / free) ** 2) ** -0.5
        return (ratio[:, None] * self._members).sum(axis=0) + 1.0 * ~self.columns
