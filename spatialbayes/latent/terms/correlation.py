"""Effects that are correlated node by node, such as a group's slopes or several responses' fields.

Each is a regression on the innovations of those before it, plus an innovation of its own. That has
the effect's usual distribution, with a smaller sd.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from spatialbayes.latent.terms.effect import Effect
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.parameters.correlations import Lkj
from spatialbayes.parameters.priors import Priors


def innovation_sd(sd: str, follows: bool) -> str:
    """The name under which a field finds its scale."""
    return f"{sd} given earlier" if follows else sd


class Correlation:
    def __init__(self, name: str, labels: list[str], priors: Priors) -> None:
        self.parameter, self._sds = Lkj.among(labels, name, priors), set[tuple[str, ...]]()

    def link(self, effects: Sequence[Effect]) -> list[Effect]:
        """One effect for each label. All but the first must read `innovation_sd`."""
        self._sds.add(tuple(effect.sd for effect in effects))
        return [
            replace(own, follows=tuple((e.name, f"{own.sd} on {e.sd}") for e in effects[:k]))
            for k, own in enumerate(effects)
        ]

    def derived(self, values: Values) -> dict[str, Any]:
        """The innovations' sds, and the regressions' slopes."""
        root, found = self.parameter.cholesky(values[self.parameter.name]), {}
        for names in sorted(self._sds):
            sds = [values[name] * row[-1] for name, row in zip(names, root, strict=True)]
            for k, name in enumerate(names[1:], 1):
                found[innovation_sd(name, True)] = sds[k]
                found |= {
                    f"{name} on {names[j]}": values[name] * root[k][j] / sds[j] for j in range(k)
                }
        return found
