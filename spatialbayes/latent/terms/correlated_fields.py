"""The correlation between the fields of several responses."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spatialbayes.latent.terms.base import Term
from spatialbayes.latent.terms.correlation import Correlation
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.parameters.priors import Priors


class CorrelatedFields(Term):
    """It has no effect of its own, but links those of like terms, one for each response."""

    words = ("correlations between the responses' fields (Wikle and Royle)",)
    equations = ("Cor(field of a, field of b, at one place) = field_correlation[a, b]",)

    def __init__(self, labels: list[str], fields: Sequence[Any], priors: Priors) -> None:
        self.correlation = Correlation("field_correlation", labels, priors)
        super().__init__([], [self.correlation.parameter])
        for k, effect in enumerate(fields[0].effects):
            if effect.sd:
                linked = self.correlation.link([field.effects[k] for field in fields])
                for field, own in zip(fields, linked, strict=True):
                    field.effects[k] = own

    def derived(self, values: Values, xp: Any = np) -> dict[str, Any]:
        return self.correlation.derived(values)
